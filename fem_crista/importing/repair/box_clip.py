"""Clipping a triangle mesh to an axis-aligned box, with boundaries exactly in the box's planes.

A box is an array of shape (2, 3): its lower and its upper corner.
"""

from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.repair.defects import has_distinct_corners
from fem_crista.importing.smoothing.subdivision import arc_offsets, split_edges, typical_edge_length
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_ROUND_OFF = 1e-9  # of the mesh's extent: a point this close to a plane lies in it
# Of an edge: a vertex this close to a cut is moved onto the cut, so that no sliver is left.
_SNAP_FRACTION = 0.3
_MIN_AREA_KEPT = 0.2  # no vertex is snapped if that would leave a face less of its area
_SHORT_EDGE = 0.25  # of a typical edge: shorter boundary edges are collapsed after the clipping
_COLLAPSE_PASSES = 3


def on_box_planes(points: Floats, box: Floats | None) -> Mask:
    """Return whether each point lies in one of a box's two planes across each axis: (point, 3)."""
    if box is None:
        return np.zeros(points.shape, dtype=bool)
    return (np.abs(points[:, None] - box) < _ROUND_OFF * np.ptp(points)).any(axis=1)


def box_corners(mesh: Triangles, box: Floats | None) -> Mask:
    """Return a mask of the vertices at which a boundary loop enters or leaves a plane of a box."""
    in_planes = on_box_planes(mesh.points, box)
    tails, heads = mesh.tails[mesh.boundary_sides], mesh.heads[mesh.boundary_sides]
    edge_in_planes = in_planes[tails] & in_planes[heads]
    outgoing, incoming = np.zeros((2, *in_planes.shape), dtype=bool)
    outgoing[tails] = edge_in_planes
    incoming[heads] = edge_in_planes
    return (outgoing != incoming).any(axis=1)


def _plane_crossings(mesh: Triangles, axis: int, level: float) -> tuple[Mask, Floats, Floats]:
    """Find where the arcs over a mesh's edges cross the plane x[axis] = level.

    The mesh must carry its corner normals. Returns a mask of the edges that cross, and for each
    of those the fraction of the way from its first vertex, and the point in the plane.
    """
    heights = (mesh.points[:, axis] - level)[mesh.edges]
    is_crossed = heights[:, 0] * heights[:, 1] < 0
    heights = heights[is_crossed]
    fractions = heights[:, 0] / (heights[:, 0] - heights[:, 1])
    start, end = mesh.points[mesh.edges[is_crossed].T]
    on_chord = start + fractions[:, None] * (end - start)
    # Lift each cut from its chord to the parabolic arc, then slide it back into the plane.
    lift = (4 * fractions * (1 - fractions))[:, None] * arc_offsets(mesh)[is_crossed]
    along_edge = unit(end - start)
    slide = -lift[:, axis] / along_edge[:, axis]
    # An edge that grazes the plane would slide too far, and keeps the cut on its chord.
    is_safe = np.abs(slide) < 0.5 * np.minimum(fractions, 1 - fractions) * norm(end - start)
    cuts = on_chord + is_safe[:, None] * (lift + slide[:, None] * along_edge)
    cuts[:, axis] = level
    return is_crossed, fractions, cuts


def _harmful_moves(mesh: Triangles, new_points: Floats, axis: int, level: float) -> Mask:
    """Return the moved vertices of faces that would collapse, or lie in the plane x[axis] = level.

    `new_points` are the proposed positions of all the mesh's vertices.
    """
    new_area_vectors = mesh.moved(new_points).area_vectors
    collapses = dot(new_area_vectors, mesh.area_vectors) < _MIN_AREA_KEPT * mesh.areas**2
    lies_in_plane = (new_points[mesh.faces, axis] == level).all(axis=1)
    in_bad_face = np.isin(np.arange(len(new_points)), mesh.faces[collapses | lies_in_plane])
    return in_bad_face & (new_points != mesh.points).any(axis=1)


def _snap_to_plane(mesh: Triangles, box: Floats, axis: int, level: float) -> Triangles:
    """Move each vertex that is close to the plane x[axis] = level onto its nearest edge crossing.

    A boundary vertex moves only along the boundary, and not at all if it is on an edge of the
    `box`. Moves that would collapse a face are undone.
    """
    is_crossed, fractions, cuts = _plane_crossings(mesh, axis, level)
    edges = mesh.edges[is_crossed]
    nearer_ends = np.where(fractions < 0.5, edges[:, 0], edges[:, 1])
    on_box_edge = mesh.on_boundary & (on_box_planes(mesh.points, box).sum(axis=1) >= 2)
    may_move = ~mesh.on_boundary[nearer_ends] | (mesh.faces_per_edge[is_crossed] == 1)
    may_move &= ~on_box_edge[nearer_ends]
    close = np.flatnonzero((np.minimum(fractions, 1 - fractions) < _SNAP_FRACTION) & may_move)
    distances = norm(cuts - mesh.points[nearer_ends])
    close = close[np.argsort(distances[close], kind="stable")]
    snapped, closest_cut = np.unique(nearer_ends[close], return_index=True)
    points = mesh.points.copy()
    points[snapped] = cuts[close[closest_cut]]
    while (undone := _harmful_moves(mesh, points, axis, level)).any():
        points[undone] = mesh.points[undone]
    return mesh.moved(points)


def _clip_by_plane(mesh: Triangles, box: Floats, axis: int, side: int) -> Triangles:
    """Cut a mesh along one plane of a box, and keep the part on the box's side of it.

    `side` is 0 for the lower plane across `axis`, and 1 for the upper.
    """
    level = box[side, axis]
    mesh = _snap_to_plane(mesh, box, axis, level)
    mesh = split_edges(mesh, *_plane_crossings(mesh, axis, level))
    inward_sign = 1 if side == 0 else -1
    depths = inward_sign * (mesh.points[:, axis] - level)
    return mesh.select(depths[mesh.faces].max(axis=1) > 0)


def _collapse_short_boundary_edges(mesh: Triangles, box: Floats, min_length: float) -> Triangles:
    """Collapse the boundary edges below `min_length`, keeping their ends in the box's planes.

    The clipping leaves such edges where a vertex could not be snapped onto the cut.
    """
    for _ in range(_COLLAPSE_PASSES):
        points = mesh.points.copy()
        in_planes = on_box_planes(mesh.points, box)
        merged_into = np.arange(len(points))
        is_locked = np.zeros(len(points), dtype=bool)  # beside an edge collapsed in this pass
        is_short = (mesh.faces_per_edge == 1) & (mesh.edge_lengths < min_length)
        for kept, dropped in mesh.edges[is_short]:
            links_to_edge = mesh.neighbours[[kept, dropped]].sum(axis=0)
            # The link condition: with a second common neighbour, the collapse would pinch the
            # surface. A lone triangle would vanish.
            keeps_topology = (links_to_edge == 2).sum() == 1 and (links_to_edge > 0).sum() > 3
            if keeps_topology and not is_locked[[kept, dropped]].any():
                points[kept] = np.where(in_planes[dropped], points[dropped], points[kept])
                merged_into[dropped] = kept
                is_locked |= links_to_edge > 0
        faces = merged_into[mesh.faces]
        mesh = replace(mesh, points=points, faces=faces).select(has_distinct_corners(faces))
    return mesh


def crop(mesh: Triangles, box: Floats) -> Triangles:
    """Return the part of a mesh between the corners `box[0]` and `box[1]`, which may be empty.

    The mesh must carry its corner normals, from `subdivision.with_normals`. The new boundary
    vertices then lie on the curved surface that the faces stand for.
    """
    min_length = _SHORT_EDGE * typical_edge_length(mesh)
    for axis in range(3):
        for side in range(2):
            depths = (mesh.points[:, axis] - box[side, axis]) * (1 if side == 0 else -1)
            if depths.min() > 0:  # all of the mesh lies inside this plane
                continue
            mesh = _clip_by_plane(mesh, box, axis, side)
            if not len(mesh.faces):
                return mesh
            mesh = mesh.joined_only_at(mesh.twins)  # the cut may leave faces that touch at a point
    return _collapse_short_boundary_edges(mesh, box, min_length)
