"""Cutting parts out of a triangle mesh, so that what remains is a manifold."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.repair.orientation import (
    double_cover_labels,
    inconsistent_twins,
    non_orientable_faces,
)
from fem_crista.importing.smoothing.subdivision import split_edges
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

# Of an edge: a vertex this close to a cut is moved onto the cut, so that no sliver is left.
_SNAP_FRACTION = 0.25


def remove_faces(mesh: Triangles, removed: Mask) -> Triangles:
    """Remove the marked faces, and then the faces round each non-manifold vertex, until none is.

    A vertex is non-manifold if more than two boundary edges meet there, or if it is on an edge of
    more than two faces. The result may be empty.
    """
    while True:
        if removed.any() or not np.bincount(mesh.tails, minlength=len(mesh.points)).all():
            mesh = mesh.select(~removed)  # not otherwise, since it would forget the mesh's edges
        if not len(mesh.faces):
            return mesh
        boundary_edge_ends = mesh.edges[mesh.faces_per_edge == 1].ravel()
        is_non_manifold = np.bincount(boundary_edge_ends, minlength=len(mesh.points)) > 2
        is_non_manifold[mesh.edges[mesh.faces_per_edge > 2]] = True
        removed = is_non_manifold[mesh.faces].any(axis=1)
        if not removed.any():
            return mesh


def neighbour_cosines(mesh: Triangles) -> Floats:
    """Return the cosine between the normals of each pair of adjacent faces in `mesh.twins`.

    The two faces are taken as if oriented consistently, so 1 is flat and -1 is folded back.
    """
    cosines = dot(*unit(mesh.area_vectors)[mesh.twins.T // 3])
    return np.where(inconsistent_twins(mesh, mesh.twins), -cosines, cosines)


def twisting_faces(mesh: Triangles) -> Mask:
    """Return the faces whose removal makes every piece orientable, as a cut does a Möbius strip.

    An orientation is spread over the minimum spanning tree of the faces that prefers flat edges,
    so that it comes to clash where the surface bends most. Both faces of each clash are marked.
    """
    face_count = len(mesh.faces)
    is_cut = np.zeros(face_count, dtype=bool)
    if not non_orientable_faces(mesh).any():
        return is_cut
    face_pairs = mesh.twins // 3
    flattest_first = np.argsort(-neighbour_cosines(mesh), kind="stable")
    # The weight of a pair is its rank from 1, so that the tree's weights identify its pairs.
    weights = np.argsort(flattest_first) + 1.0
    graph = sparse.coo_array((weights, face_pairs.T.astype(np.int32)), (face_count, face_count))
    tree = flattest_first[minimum_spanning_tree(graph).data.astype(np.int64) - 1]
    as_given, flipped = double_cover_labels(mesh, mesh.twins[tree[tree < len(flattest_first)]])
    first_is_kept, second_is_kept = (as_given < flipped)[face_pairs.T]
    clashes = (first_is_kept != second_is_kept) != inconsistent_twins(mesh, mesh.twins)
    is_cut[face_pairs[clashes]] = True
    return is_cut


def _zero_crossings(points: Floats, edges: Indices, levels: Floats) -> tuple[Mask, Floats, Floats]:
    """Find where a piecewise linear field, with `levels` at the points, changes sign on the edges.

    Returns a mask of the edges that it does so on, and for each of those the fraction of the way
    from the first vertex, and the position.
    """
    at_ends = levels[edges]
    is_crossed = at_ends.prod(axis=1) < 0
    start_level, end_level = at_ends[is_crossed].T
    fractions = -start_level / (end_level - start_level)
    start, end = points[edges[is_crossed].T]
    return is_crossed, fractions, start + fractions[:, None] * (end - start)


def clip_to_positive(mesh: Triangles, levels: Floats) -> Triangles:
    """Return the part of a mesh where the vertex field `levels` is positive, cut along its zeros.

    A vertex close to the zero contour is first moved onto it, so that the cut leaves no slivers.
    """
    points, levels = mesh.points.copy(), levels.copy()
    is_crossed, fractions, cuts = _zero_crossings(points, mesh.edges, levels)
    to_nearer_end = np.minimum(fractions, 1 - fractions)
    close = np.argsort(to_nearer_end, kind="stable")[: (to_nearer_end < _SNAP_FRACTION).sum()]
    nearer_ends = mesh.edges[is_crossed][close, (fractions[close] > 0.5).astype(int)]
    snapped, closest_cut = np.unique(nearer_ends, return_index=True)
    points[snapped] = cuts[close[closest_cut]]
    levels[snapped] = 0

    is_crossed, fractions, cuts = _zero_crossings(points, mesh.edges, levels)
    mesh = split_edges(mesh.moved(points), is_crossed, fractions, cuts)
    levels = np.pad(levels, (0, len(cuts)))
    return remove_faces(mesh, levels[mesh.faces].max(axis=1) <= 0)
