"""Splitting the edges of a triangle mesh along circular arcs, so that coarse facets become round.

The arcs follow from normals at the faces' corners. `with_normals` stores these as the last three
columns of `mesh.values`, so that they are interpolated along with the point fields.
"""

from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.quadrics import QuadricPatches
from fem_crista.mesh.closest_points import QUARTERS
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, sum_by, unit

_CREASE_COSINE = 0.45  # between two faces' normals: below it, their edge is meant to be sharp
_SEAM_RATIO = 4  # a face so many times longer than its neighbour is meant to be straight
_PLANAR_TOLERANCE = 1e-3  # the thickness over the width that a file's few digits give a plane curve
# Refinement stops at so many times the faces that it began with, plus so many more.
_MAX_GROWTH_FACTOR, _MAX_EXTRA_FACES = 8, 25_000
# A mesh's typical edge is taken to be no longer than in an even mesh of so many triangles.
_MIN_FACES_OF_TYPICAL_EDGE = 2000
# A long edge is so many times the typical edge, and that of an even mesh of so many triangles.
_LONG_EDGE_FACTOR, _FACES_OF_FINE_MESH = 2.5, 10_000

# The children of a face, by the sides that are split. Nodes 0 to 2 are its corners, and nodes 3 to
# 5 lie on its sides.
_ONE_SIDE = [[0, 3, 2], [3, 1, 2]]
_TWO_SIDES = [[3, 1, 4], [0, 3, 4], [0, 4, 2]]
_TWO_SIDES_OTHER_DIAGONAL = [[3, 1, 4], [0, 3, 2], [3, 4, 2]]


def _child_triangles(points: Floats, nodes: Indices) -> tuple[Indices, Indices]:
    """Cut each face into two to four triangles, according to which of its sides have a new node.

    `nodes` has six columns: a face's corners, then the node on each side, or -1 if there is none.
    Returns the parent face of each triangle, and its corners as three columns of `nodes`.
    """
    is_split = nodes[:, 3:] >= 0
    split_count = is_split.sum(axis=1)
    cases = [(np.flatnonzero(split_count == 3), np.array(QUARTERS))]
    for side in range(3):
        rotated = np.concatenate([np.roll([0, 1, 2], -side), np.roll([3, 4, 5], -side)])
        only_this_side = np.flatnonzero((split_count == 1) & is_split[:, side])
        this_and_next = np.flatnonzero((split_count == 2) & ~is_split[:, (side + 2) % 3])
        # Two split sides leave a quad, which is cut along its shorter diagonal.
        x = points[nodes[this_and_next][:, rotated]]
        first_is_shorter = norm(x[:, 0] - x[:, 4]) <= norm(x[:, 3] - x[:, 2])
        cases += [
            (only_this_side, rotated[_ONE_SIDE]),
            (this_and_next[first_is_shorter], rotated[_TWO_SIDES]),
            (this_and_next[~first_is_shorter], rotated[_TWO_SIDES_OTHER_DIAGONAL]),
        ]
    parents = [np.repeat(faces, len(children)) for faces, children in cases]
    columns = [np.tile(children, (len(faces), 1)) for faces, children in cases]
    return np.concatenate(parents), np.vstack(columns)


def split_edges(mesh: Triangles, chosen: Mask, fractions: Floats, points: Floats) -> Triangles:
    """Insert a vertex on each chosen edge, and cut the faces beside it so that the mesh conforms.

    The new vertices are appended, at `points`. Their values are interpolated linearly, at
    `fractions` of the way from each edge's first vertex to its second.
    """
    node_of_edge = np.full(len(chosen), -1)
    node_of_edge[chosen] = len(mesh.points) + np.arange(len(points))
    side_edges = mesh.edge_of_side.reshape(-1, 3)
    is_cut = (
        np.bincount(np.flatnonzero(chosen[mesh.edge_of_side]) // 3, minlength=len(side_edges)) > 0
    )
    faces, values, side_edges = mesh.faces[is_cut], mesh.values[is_cut], side_edges[is_cut]
    nodes = np.hstack([faces, node_of_edge[side_edges]])

    edge_fractions = np.zeros(len(chosen))
    edge_fractions[chosen] = fractions
    # An edge starts at its lower vertex, but a face's side may run the other way.
    along = edge_fractions[side_edges]
    along = np.where(faces < np.roll(faces, -1, axis=1), along, 1 - along)[..., None]
    values = np.hstack([values, (1 - along) * values + along * np.roll(values, -1, axis=1)])

    all_points = np.vstack([mesh.points, points])
    parents, columns = _child_triangles(all_points, nodes)
    corners = parents[:, None], columns
    return Triangles(
        all_points,
        np.vstack([mesh.faces[~is_cut], nodes[corners]]),
        np.concatenate([mesh.origins[~is_cut], mesh.origins[is_cut][parents]]),
        np.vstack([mesh.values[~is_cut], values[corners]]),
    )


def find_creases(mesh: Triangles) -> Mask:
    """Return whether each pair of adjacent faces, in `mesh.twins`, meets at a sharp angle."""
    first_normals, second_normals = unit(mesh.area_vectors)[mesh.twins.T // 3]
    return dot(first_normals, second_normals) < _CREASE_COSINE


def with_normals(mesh: Triangles, normals: Floats | None = None) -> Triangles:
    """Return the mesh with a normal at each corner of each face appended to its `values`.

    `normals` has the shape (face, corner, 3). By default they come from local quadric fits, and
    may jump at a crease or where a long face meets short ones.
    """
    if normals is None:
        # A long face beside short ones is meant to be straight, like a cylinder under its cap.
        face_lengths = norm(mesh.sides).max(axis=1)
        shorter, longer = np.sort(face_lengths[mesh.twins // 3]).T
        is_seam = (longer > _SEAM_RATIO * shorter) & (longer > max_edge_length(mesh))
        cut_open = mesh.joined_only_at(mesh.twins[~find_creases(mesh) & ~is_seam])
        normals = QuadricPatches(cut_open).normals[cut_open.faces]
    return replace(mesh, values=np.dstack([mesh.values, normals]))


def without_normals(mesh: Triangles) -> Triangles:
    """Return the mesh without its corner normals, the last three columns of its `values`."""
    return replace(mesh, values=mesh.values[..., :-3])


def _normals_at_side_ends(mesh: Triangles) -> tuple[Floats, Floats]:
    """Return the stored unit normals at the start and at the end of each side: (face, side, 3)."""
    normals = unit(mesh.values[..., -3:])
    return normals, np.roll(normals, -1, axis=1)


def plane_of(points: Floats) -> Floats | None:
    """Return the unit normal of the plane that the points of a curve lie in, found by an SVD.

    Returns None if they lie in no plane or along a line, or are fewer than four.
    """
    _, spreads, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return axes[2] if len(points) > 3 and spreads[2] < _PLANAR_TOLERANCE * spreads[1] else None


def _keep_boundaries_planar(mesh: Triangles, offsets: Floats) -> Floats:
    """Tilt the arc `offsets` of boundary edges, in place, so that a planar boundary stays planar.

    `offsets` leads from each edge's middle to the surface. A tilted offset is lengthened, up to a
    limit, so that it still reaches the surface. Returns the same array.
    """
    for sides in mesh.loops:
        edges = mesh.edge_of_side[sides]
        original = offsets[edges]
        tilted = original
        # An edge with no extent along an axis may be part of a cut in a plane across that axis.
        in_axis_plane = mesh.sides.reshape(-1, 3)[sides] == 0
        plane_normal = plane_of(mesh.points[mesh.tails[sides]])
        if plane_normal is not None:
            tilted = original - np.outer(original @ plane_normal, plane_normal)
            # A lone edge of a round loop lies along an axis only by chance.
            in_axis_plane &= np.roll(in_axis_plane, 1, axis=0) | np.roll(in_axis_plane, -1, axis=0)
        tilted = tilted * ~in_axis_plane
        squares = dot(original, original)
        stretch = squares / np.maximum(dot(tilted, tilted), squares / 4 + 1e-300)
        offsets[edges] = stretch[:, None] * tilted
    return offsets


def arc_offsets(mesh: Triangles) -> Floats:
    """Return the vector from the middle of each edge to the circular arc over it (the sagitta).

    The arc follows from the corner normals at the edge's ends, which the mesh must carry. It is
    exact on spheres and cylinders.
    """
    start, end = _normals_at_side_ends(mesh)
    heights = dot(mesh.sides, end - start) / (4 + 2 * norm(start + end))
    directions = unit(start + end).reshape(-1, 3)
    side_offsets = heights.reshape(-1, 1) * directions
    # Two faces that bulge the same way are averaged. On a crease they bulge in different
    # directions, and both count in full.
    edge_count = len(mesh.edges)
    overlap = norm(sum_by(mesh.edge_of_side, directions, edge_count)) ** 2 / mesh.faces_per_edge
    offsets = sum_by(mesh.edge_of_side, side_offsets, edge_count) / np.maximum(overlap, 1)[:, None]
    return _keep_boundaries_planar(mesh, offsets)


def bisect_edges(mesh: Triangles, chosen: Mask) -> Triangles:
    """Split each chosen edge at the middle of its arc. The mesh must carry its corner normals."""
    middles = mesh.points[mesh.edges[chosen]].mean(axis=1) + arc_offsets(mesh)[chosen]
    mesh = split_edges(mesh, chosen, np.full(len(middles), 0.5), middles)
    mesh.values[..., -3:] = unit(mesh.values[..., -3:])
    return mesh


def refine(
    mesh: Triangles, max_length: float, max_turn: float = np.pi, min_length: float = 0
) -> Triangles:
    """Bisect edges along their arcs, again and again, until none is too long or too curved.

    An edge is split if it is above `max_length`, or if it is above `min_length` and the normal
    turns along it by more than `max_turn` radians. The mesh must carry its corner normals, from
    `with_normals`. Spikes could take any number of faces, so the splitting stops at a limit.
    """
    max_faces = _MAX_EXTRA_FACES + _MAX_GROWTH_FACTOR * len(mesh.faces)
    while len(mesh.faces) < max_faces:
        cosines = dot(*_normals_at_side_ends(mesh))
        # Faces on a fold are split all round, or they would turn into needles.
        on_fold = (cosines < np.cos(min(2 * max_turn, np.pi))).any(axis=1, keepdims=True)
        curved_edges = mesh.edge_of_side[((cosines < np.cos(max_turn)) | on_fold).ravel()]
        chosen = mesh.edge_lengths > max_length
        chosen[curved_edges] |= mesh.edge_lengths[curved_edges] > min_length
        if not chosen.any():
            break
        mesh = bisect_edges(mesh, chosen)
    return mesh


def equilateral_edge(area: float, count: float) -> float:
    """Return the edge length of `count` equilateral triangles that together have this `area`."""
    return float(np.sqrt(4 * area / (3**0.5 * count)))


def typical_edge_length(mesh: Triangles) -> float:
    """Return a mesh's resolution: the median, by area, of its faces' edge lengths.

    A long thin face counts by its width. A very coarse mesh is taken to be finer than it is.
    """
    # The edge of the equilateral triangle that is as high as the face is wide.
    widths = 4 / 3**0.5 * mesh.areas / np.maximum(norm(mesh.sides).max(axis=1), 1e-300)
    median = np.quantile(widths, 0.5, weights=mesh.areas, method="inverted_cdf")
    return float(min(median, equilateral_edge(mesh.areas.sum(), _MIN_FACES_OF_TYPICAL_EDGE)))


def max_edge_length(mesh: Triangles) -> float:
    """Return the length above which edges are to be split, so that all faces are of like size.

    That is a few times the typical edge, and not the length of the mesh's longest edge.
    """
    fine_edge = equilateral_edge(mesh.areas.sum(), _FACES_OF_FINE_MESH)
    return _LONG_EDGE_FACTOR * max(typical_edge_length(mesh), fine_edge)
