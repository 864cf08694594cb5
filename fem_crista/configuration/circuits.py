"""Which pieces of a mesh are charged together, and so have one membrane potential."""

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.repair.holes import find_holes
from fem_crista.mesh.measures import pieces
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles

_OPEN = -1  # the label that all open pieces share


def _closed_but_for_holes(mesh: Triangles) -> Mask:
    """Return which pieces have no boundary but that of small holes, which are filled later."""
    holes = find_holes(mesh, np.zeros(len(mesh.points), dtype=bool))
    rims = np.setdiff1d(mesh.boundary_sides, [side for hole in holes for side in hole])
    return ~np.isin(np.arange(mesh.pieces.max() + 1), mesh.pieces[rims.astype(int) // 3])


def circuits(surface: Surface, uncut: Triangles | None) -> Indices:
    """Return for each piece of `surface` the number of its electrical circuit, counted from 0.

    A closed membrane seals off the solution inside it, so it is a circuit of its own. Open pieces
    are taken for fragments of one membrane. If `surface` was cropped from the larger `uncut`
    surface, each piece is judged by the whole membrane that it was cut from. `uncut` still
    has the small holes that were filled in `surface`.
    """
    piece = pieces(surface)
    membranes = np.arange(piece.max() + 1)
    is_closed = ~np.isin(membranes, [piece[nodes[0]] for nodes in surface.ends.values()])
    if uncut is not None and len(membranes) > 1:
        from scipy.spatial import KDTree

        nearest = uncut.pieces[KDTree(uncut.centres).query(surface.points)[1]]
        cut_from = np.array([np.bincount(nearest[piece == i]).argmax() for i in membranes])
        is_fragment = ~is_closed & _closed_but_for_holes(uncut)[cut_from]
        membranes = np.where(is_fragment, len(membranes) + cut_from, membranes)
        is_closed |= is_fragment
    return np.unique(np.where(is_closed, membranes, _OPEN), return_inverse=True)[1]
