"""The nearest of some vertices along a mesh's edges, which never jumps to a sheet close by."""

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.frames import Indices
from fem_crista.mesh.triangles import Mask, Triangles


def nearest_along_edges(mesh: Triangles, chosen: Mask) -> Indices:
    """Return for each vertex the nearest chosen one, by Dijkstra's algorithm, or −1 for none."""
    lengths = scipy.sparse.csr_array((mesh.edge_lengths, mesh.edges.T), (len(mesh.points),) * 2)
    *_, sources = scipy.sparse.csgraph.dijkstra(
        lengths, False, np.flatnonzero(chosen), return_predecessors=True, min_only=True
    )
    return np.maximum(sources, -1).astype(np.int64)
