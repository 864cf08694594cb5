"""Triangles from the cells of a file: polygons, strips and cells of higher order."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import content as kinds
from fem_crista.importing.formats.content import Block, Content, FormatError
from fem_crista.importing.formats.vtk import lattices
from fem_crista.importing.repair.defects import note
from fem_crista.mesh.closest_points import QUARTERS
from fem_crista.mesh.triangles import dot, norm

_POLYGONS = (5, kinds.POLYGON, 9)
_QUAD_CORNERS = [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6]]
_PATTERNS = {
    (kinds.TRIANGLE6, 6): QUARTERS,
    (kinds.TRIANGLE7, 7): QUARTERS,
    (kinds.HIGHER_TRIANGLE, 6): QUARTERS,
    (kinds.QUAD6, 6): [[0, 4, 5], [0, 5, 3], [4, 1, 2], [4, 2, 5]],
    (kinds.PIXEL, 4): [[0, 1, 3], [0, 3, 2]],
    (kinds.QUAD8, 8): [*_QUAD_CORNERS, [4, 5, 6], [4, 6, 7]],
    (kinds.QUAD9, 9): [*_QUAD_CORNERS, [4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]],
}
_BY_CORNERS = {kinds.HIGHER_TRIANGLE: 3, kinds.HIGHER_QUAD: 4}
_MOST_CORNERS = 2000
_CLEARLY_SHORTER = 0.987  # so that round-off does not choose between equal diagonals


def _quads(points: Floats, quads: Indices) -> Indices:
    """Cut along the diagonal that lies inside, or else the clearly shorter one."""
    a, b, c, d = points[quads.T]
    first_inside = dot(np.cross(b - a, c - a), np.cross(c - a, d - a)) > 0
    second_inside = dot(np.cross(c - b, d - b), np.cross(d - b, a - b)) > 0
    turn = second_inside & (~first_inside | (norm(d - b) < _CLEARLY_SHORTER * norm(c - a)))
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


def _quadratic_polygon(points: Floats, nodes: Indices) -> Indices:
    """Cut by its corners first: a side's three nodes alone would make a sliver."""
    count = len(nodes) // 2
    faces = _clip_ears(points[nodes], np.arange(count)).tolist()
    for start in range(count):
        end = (start + 1) % count
        face = next(face for face in faces if start in face and end in face)
        faces.append([count + start if node == start else node for node in face])
        face[face.index(end)] = count + start
    return nodes[faces]


def _bezier(points: Floats, block: Block, cells: Indices) -> Indices:
    """Through all nodes, square by square of their lattice."""
    table = lattices.numbering(block.lattice())
    squares = np.stack([table[:-1, :-1], table[1:, :-1], table[1:, 1:], table[:-1, 1:]], axis=-1)
    if block.kind == kinds.BEZIER_QUAD:
        return _quads(points, cells[:, squares].reshape(-1, 4)).reshape(len(cells), -1, 3)
    halves = squares[..., [[0, 1, 3], [1, 2, 3]]].reshape(-1, 3)
    return cells[:, halves[(halves >= 0).all(axis=1)]]


def _cut(points: Floats, block: Block, cells: Indices) -> Indices:
    """The triangles of each of these cells."""
    kind, size = block.kind, cells.shape[1]
    if (kind, size) in _PATTERNS:
        return cells[:, _PATTERNS[kind, size]]
    if kind == kinds.STRIP:
        return cells[:, [[k + k % 2, k + 1 - k % 2, k + 2] for k in range(size - 2)]]
    if kind in kinds.BEZIER:
        return _bezier(points, block, cells)
    if kind in _BY_CORNERS and size >= _BY_CORNERS[kind]:
        kind, size, cells = kinds.POLYGON, _BY_CORNERS[kind], cells[:, : _BY_CORNERS[kind]]
    if kind in _POLYGONS and size <= 4:
        return cells[:, None] if size == 3 else _quads(points, cells)
    if size > _MOST_CORNERS:
        raise FormatError(f"a face has {size} corners. Triangulate the mesh before you export it")
    if kind in _POLYGONS:
        return np.array([_clip_ears(points, ring) for ring in cells])
    if kind == kinds.QUADRATIC_POLYGON and size >= 6 and size % 2 == 0:
        return np.array([_quadratic_polygon(points, nodes) for nodes in cells])
    raise FormatError(
        f"cells of VTK's type {kind} with {size} nodes are not supported. Triangulate the mesh "
        "before you export it"
    )


def unused_nodes(content: Content) -> list[str]:
    """A warning, if curved cells are cut by their corners alone."""
    count = sum(
        ((content.kinds == kind) & (content.sizes == size)).sum()
        for kind, corners in _BY_CORNERS.items()
        for size in np.unique(content.sizes).tolist()
        if size > corners and (kind, size) not in _PATTERNS
    )
    warnings: list[str] = []
    note(
        warnings,
        count,
        "Only the corners of {} Lagrange cell{s} give the shape and the fields. To use the other "
        "nodes, mesh at order 2 in Gmsh, or Tessellate in ParaView.",
    )
    return warnings


def facets(content: Content) -> tuple[Indices, Indices, list[str]]:
    """The triangles, the cell that each came from, and notes on what was done."""
    faces, origins = [], []
    for block in content.blocks():
        triangles = _cut(content.points, block, content.nodes[block.entries])
        faces.append(triangles.reshape(-1, 3))
        origins.append(np.repeat(block.cells, triangles.shape[1]))
    solid = np.isin(content.kinds, kinds.SOLIDS)
    if not faces:
        raise FormatError(
            "it holds a volume mesh. Save its surface instead: Extract Surface in ParaView, or a "
            "physical surface in Gmsh"
            if solid.any()
            else "it holds no faces. Export a surface of triangles or polygons"
        )
    notes: list[str] = []
    cut = (content.in_surface & (content.sizes > 3)).sum()
    note(notes, cut, "Cut {} quads, polygons or curved cells into triangles.")
    note(notes, solid.sum(), "Left out {} volume cells, and kept the surface cells.")
    lines = (~content.in_surface & ~solid).sum()
    note(notes, lines, "Made no faces of {} point or line cell{s}.")
    return np.vstack(faces), np.concatenate(origins), notes
