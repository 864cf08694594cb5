"""Cut a surface by a box, cleanly along the box's planes."""

from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.smoothing.subdivision import bulges, resolution, split_edges
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_SNAP = 0.3  # of an edge: a cut this close to a vertex takes the vertex along, to leave no sliver
_COLLAPSED = 0.2  # a face that would keep less of its area is cut, and not moved


def on_planes(points: Floats, box: Floats | None) -> Mask:
    """For each point and axis, whether it lies in one of the box's planes across that axis."""
    if box is None:
        return np.zeros(points.shape, dtype=bool)
    return (np.abs(points[:, None] - box) < 1e-9 * np.ptp(points)).any(axis=1)


def box_corners(mesh: Triangles, box: Floats | None) -> Mask:
    """The boundary vertices at which a loop leaves one of the box's planes."""
    planes = on_planes(mesh.points, box)
    tails, heads = mesh.tails[mesh.boundary_sides], mesh.heads[mesh.boundary_sides]
    leaving, arriving = np.zeros((2, *planes.shape), dtype=bool)
    leaving[tails] = arriving[heads] = planes[tails] & planes[heads]
    return (leaving != arriving).any(axis=1)


def _cut(mesh: Triangles, box: Floats, axis: int, side: int) -> Triangles:
    level, sign = box[side, axis], 1 - 2 * side
    pinned = on_planes(mesh.points, box) & mesh.on_boundary[:, None]
    for snapping in (True, False):
        depths = sign * (mesh.points[:, axis] - level)[mesh.edges]
        crossing = depths[:, 0] * depths[:, 1] < 0
        edges, depths = mesh.edges[crossing], depths[crossing]
        t = depths[:, 0] / (depths[:, 0] - depths[:, 1])
        start, end = mesh.points[edges.T]
        # Lift each cut from its chord to the arc, by a move that stays in the plane.
        lift = (4 * t * (1 - t))[:, None] * bulges(mesh)[crossing]
        along = unit(end - start)
        slide = -lift[:, axis] / along[:, axis]
        sane = np.abs(slide) < 0.5 * np.minimum(t, 1 - t) * norm(end - start)
        cuts = start + t[:, None] * (end - start) + sane[:, None] * (lift + slide[:, None] * along)
        cuts[:, axis] = level
        if not snapping:
            mesh = split_edges(mesh, crossing, t, cuts)
            break
        near = np.where(t < 0.5, edges[:, 0], edges[:, 1])
        stays_on_boundary = ~mesh.on_boundary[near] | (mesh.faces_per_edge[crossing] == 1)
        stays_on_boundary &= pinned[near].sum(axis=1) < 2
        close = np.flatnonzero((np.minimum(t, 1 - t) < _SNAP) & stays_on_boundary)
        close = close[np.argsort(norm(cuts - mesh.points[near])[close], kind="stable")]
        vertices, first = np.unique(near[close], return_index=True)
        points = mesh.points.copy()
        points[vertices] = cuts[close[first]]
        while (spoilt := _spoilt(mesh, points, axis, level)).any():
            points[spoilt] = mesh.points[spoilt]
        mesh = mesh.moved(points)
    return mesh.select((sign * (mesh.points[:, axis] - level)[mesh.faces]).max(axis=1) > 0)


def _spoilt(mesh: Triangles, points: Floats, axis: int, level: float) -> Mask:
    """The moved vertices of faces that would collapse, or lie in the plane."""
    bad = dot(mesh.moved(points).area_vectors, mesh.area_vectors) < _COLLAPSED * mesh.areas**2
    bad |= (points[mesh.faces, axis] == level).all(axis=1)
    return np.isin(np.arange(len(points)), mesh.faces[bad]) & (points != mesh.points).any(axis=1)


def _without_short_cuts(mesh: Triangles, box: Floats, shortest: float) -> Triangles:
    """Collapse the tiny boundary edges that are left where a vertex could not be taken along."""
    for _ in range(3):
        points, pinned = mesh.points.copy(), on_planes(mesh.points, box)
        into, busy = np.arange(len(points)), np.zeros(len(points), dtype=bool)
        for a, b in mesh.edges[(mesh.faces_per_edge == 1) & (mesh.edge_lengths < shortest)]:
            around = mesh.neighbours[[a, b]].sum(axis=0)
            # With a second common neighbour, the collapse would pinch the surface.
            if not busy[[a, b]].any() and (around == 2).sum() == 1 and (around > 0).sum() > 3:
                points[a] = np.where(pinned[b], points[b], points[a])
                into[b] = a
                busy |= around > 0
        faces = into[mesh.faces]
        mesh = replace(mesh, points=points, faces=faces)
        mesh = mesh.select((faces != np.roll(faces, 1, axis=1)).all(axis=1))
    return mesh


def crop(mesh: Triangles, box: Floats) -> Triangles:
    """The part between `box[0]` and `box[1]`. The mesh carries its normals."""
    shortest = 0.25 * resolution(mesh)
    for axis in range(3):
        for side in range(2):
            mesh = _cut(mesh, box, axis, side)
            if not len(mesh.faces):
                return mesh
            mesh = mesh.joined_only_at(mesh.twins)
    return _without_short_cuts(mesh, box, shortest)
