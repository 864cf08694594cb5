"""Triangles from the cells of a file: polygons, strips and cells of higher order."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.geometry.formats import content as kinds
from fem_crista.geometry.formats.content import Content, FormatError
from fem_crista.geometry.locating import QUARTERS
from fem_crista.geometry.triangles import dot, norm

_POLYGONS = (5, kinds.POLYGON, 9)
_QUAD_CORNERS = [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6]]
_PATTERNS = {
    (kinds.TRIANGLE6, 6): QUARTERS,
    (34, 7): QUARTERS,
    (kinds.HIGHER_TRIANGLE, 6): QUARTERS,
    (kinds.PIXEL, 4): [[0, 1, 3], [0, 3, 2]],
    (kinds.QUAD8, 8): [*_QUAD_CORNERS, [4, 5, 6], [4, 6, 7]],
    (kinds.QUAD9, 9): [*_QUAD_CORNERS, [4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]],
}
_POINTS_AND_LINES = (0, 1, 2, kinds.LINE, 4, 21, 35, 68)
_MOST_CORNERS = 2000


def _quads(points: Floats, quads: Indices) -> Indices:
    """Cut along the diagonal that lies inside, or else the clearly shorter one."""
    a, b, c, d = points[quads.T]
    first_inside = dot(np.cross(b - a, c - a), np.cross(c - a, d - a)) > 0
    second_inside = dot(np.cross(c - b, d - b), np.cross(d - b, a - b)) > 0
    turn = second_inside & (~first_inside | (norm(d - b) < 0.987 * norm(c - a)))
    return np.where(turn[:, None], np.roll(quads, -1, axis=1), quads)[:, [[0, 1, 2], [0, 2, 3]]]


def _clip_ears(points: Floats, ring: Indices) -> Indices:
    """Triangulate a polygon, convex or not, by cutting off its best-shaped free corner."""
    at = points[ring] - points[ring[0]]
    normal = np.cross(at, np.roll(at, -1, axis=0)).sum(axis=0)
    faces = []
    while len(ring) > 3:
        corners = np.stack([np.roll(at, 1, axis=0), at, np.roll(at, -1, axis=0)], axis=1)
        sides = np.roll(corners, -1, axis=1) - corners
        shapes = np.cross(sides[:, 0], sides[:, 1]) @ normal / ((sides**2).sum((1, 2)) + 1e-300)
        order = np.argsort(-(shapes / (np.abs(shapes).max() + 1e-300)).round(4), kind="stable")
        for ear in order[:50]:
            others = np.roll(at, -ear - 2, axis=0)[:-3, None]
            if not (np.cross(sides[ear], others - corners[ear]) @ normal >= 0).all(axis=1).any():
                break
        else:
            ear = order[0]
        faces.append(np.roll(ring, 1 - ear)[:3])
        ring, at = np.delete(ring, ear), np.delete(at, ear, axis=0)
    return np.array([*faces, ring])


def _cut(points: Floats, kind: int, cells: Indices) -> Indices | None:
    """The triangles of each of these cells of one kind and size; None for solids."""
    size = cells.shape[1]
    if (kind, size) in _PATTERNS:
        return cells[:, _PATTERNS[kind, size]]
    if kind == kinds.STRIP:
        return cells[:, [[k + k % 2, k + 1 - k % 2, k + 2] for k in range(size - 2)]]
    if kind == kinds.HIGHER_TRIANGLE or (kind in _POLYGONS and size == 3):
        return cells[:, None, :3]
    if size >= 4 and (kind == kinds.HIGHER_QUAD or (kind in _POLYGONS and size == 4)):
        return _quads(points, cells[:, :4])
    if kind not in _POLYGONS:
        return None
    if size > _MOST_CORNERS:
        raise FormatError(f"a face has {size} corners. Triangulate the mesh before you export it")
    return np.array([_clip_ears(points, ring) for ring in cells])


def facets(content: Content) -> tuple[Indices, Indices, list[str]]:
    """The triangles, the cell that each came from, and notes on what was done."""
    starts = np.cumsum(content.sizes) - content.sizes
    flat = (content.sizes >= 3) & ~np.isin(content.kinds, _POINTS_AND_LINES)
    faces, origins, cut, solids = [], [], 0, 0
    for kind in np.unique(content.kinds[flat]).tolist():
        for size in np.unique(content.sizes[flat & (content.kinds == kind)]).tolist():
            chosen = np.flatnonzero((content.kinds == kind) & (content.sizes == size))
            cells = content.nodes[starts[chosen, None] + np.arange(size)]
            if (triangles := _cut(content.points, kind, cells)) is None:
                solids += len(chosen)
                continue
            faces.append(triangles.reshape(-1, 3))
            origins.append(np.repeat(chosen, triangles.shape[1]))
            cut += len(chosen) * (size > 3)
    if not faces:
        raise FormatError(
            "it holds a volume mesh. Save its surface instead: Extract Surface in ParaView, or a "
            "physical surface in Gmsh"
            if solids
            else "it holds no faces. Export a surface of triangles or polygons"
        )
    notes = [f"Cut {cut} quads, polygons or curved cells into triangles."] * bool(cut)
    notes += [f"Left out {solids} volume cells, and kept the surface cells."] * bool(solids)
    return np.vstack(faces), np.concatenate(origins), notes
