"""Take parts out of a surface, and leave a manifold."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from fem_crista.frames import Floats
from fem_crista.importing.repair.orientation import camps, one_sided
from fem_crista.importing.smoothing.subdivision import split_edges
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

_SNAP = 0.25  # of an edge: a cut this close to a vertex takes the vertex along, to leave no sliver


def without(mesh: Triangles, removed: Mask) -> Triangles:
    """Less those faces, and less any that would share an edge by threes or touch at a point."""
    while len((mesh := mesh.select(~removed)).faces):
        open_ends = mesh.edges[mesh.faces_per_edge == 1].ravel()
        bad = np.bincount(open_ends, minlength=len(mesh.points)) > 2
        bad[mesh.edges[mesh.faces_per_edge > 2]] = True
        if not (removed := bad[mesh.faces].any(axis=1)).any():
            break
    return mesh


def agreements(mesh: Triangles) -> Floats:
    """The cosine between the faces of each of `mesh.twins`, were they to point the same way."""
    clash = np.equal(*mesh.tails[mesh.twins.T])
    return dot(*unit(mesh.area_vectors)[mesh.twins.T // 3]) * (1 - 2 * clash)


def twists(mesh: Triangles) -> Mask:
    """Faces without which every piece has two sides. The cut runs where the surface bends most."""
    found = np.zeros(len(mesh.faces), dtype=bool)
    if not one_sided(mesh).any():
        return found
    pairs = mesh.twins // 3
    order = np.argsort(-agreements(mesh), kind="stable")
    ranks = sparse.coo_array((np.argsort(order) + 1.0, pairs.T.astype(np.int32)), found.shape * 2)
    tree = order[minimum_spanning_tree(ranks).data.astype(np.int64) - 1]
    as_given, turned = camps(mesh, mesh.twins[tree[tree < len(order)]])
    one, other = (as_given < turned)[pairs.T]
    found[pairs[(one != other) != np.equal(*mesh.tails[mesh.twins.T])]] = True
    return found


def where_positive(mesh: Triangles, levels: Floats) -> Triangles:
    """The part where a field at the vertices is positive, cut along its zeros."""
    points, levels = mesh.points.copy(), levels.copy()
    for snapping in (True, False):
        at_ends = levels[mesh.edges]
        crossing = at_ends.prod(axis=1) < 0
        edges, t = mesh.edges[crossing], -at_ends[crossing, 0] / np.diff(at_ends[crossing])[:, 0]
        cuts = points[edges[:, 0]] + t[:, None] * np.diff(points[edges], axis=1)[:, 0]
        if snapping:
            shares = np.minimum(t, 1 - t)
            close = np.argsort(shares, kind="stable")[: (shares < _SNAP).sum()]
            vertices, first = np.unique(edges[close, (t[close] > 0.5) * 1], return_index=True)
            points[vertices], levels[vertices] = cuts[close[first]], 0
    mesh = split_edges(mesh.moved(points), crossing, t, cuts)
    return without(mesh, np.pad(levels, (0, len(cuts)))[mesh.faces].max(axis=1) <= 0)
