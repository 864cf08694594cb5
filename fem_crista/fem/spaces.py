"""DOLFINx meshes from plain arrays, and the transfer of nodal data between the two."""

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Surface


def create_distributed_mesh(comm: MPI.Intracomm, surface: Surface) -> dolfinx.mesh.Mesh:
    """Return a DOLFINx mesh of quadratic intervals or triangles, partitioned over the ranks.

    Every rank must pass the same `surface`. DOLFINx partitions the copy of rank 0.
    """
    points = surface.points
    cells = surface.basix_cells.astype(np.int64)
    cell_type = "interval" if surface.is_meridian else "triangle"
    element = basix.ufl.element("Lagrange", cell_type, 2, shape=(points.shape[1],))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    return dolfinx.mesh.create_mesh(comm, np.ascontiguousarray(cells), element, points.copy())


class DofNumbering:
    """The map between a function's distributed dofs and a whole array that every rank holds.

    The whole array has a row for each node and a column for each component. Its order does not
    depend on how DOLFINx has partitioned and renumbered the mesh.

    Attributes:
        rows: For each local node (block of dofs), ghosts included, its row in the whole array.
    """

    def __init__(self, space: fem.FunctionSpace, rows_of_cells: Indices) -> None:
        """Match the nodes of a function space with the rows of a whole array. This is collective.

        `rows_of_cells[c, i]` is the row of the space's node i in the undistributed mesh's cell c.
        """
        index_map = space.dofmap.index_map
        self._comm = space.mesh.comm
        self._owned_nodes = index_map.size_local
        self.rows = np.zeros(self._owned_nodes + index_map.num_ghosts, dtype=np.int64)
        self.rows[space.dofmap.list] = rows_of_cells[space.mesh.topology.original_cell_index]
        self._rows_by_rank = np.concatenate(self._comm.allgather(self.rows[: self._owned_nodes]))
        self._whole_shape = (int(rows_of_cells.max()) + 1, space.dofmap.index_map_bs)

    def scatter(self, whole: Floats) -> Floats:
        """Return this rank's flat array of a function's dofs, with ghosts, from the whole array."""
        return whole.take(self.rows, axis=0).ravel()

    def gather(self, local: Floats) -> Floats:
        """Return on every rank the whole array (nodes, components), from each rank's flat dofs."""
        whole = np.zeros(self._whole_shape)
        owned = local.reshape(-1, self._whole_shape[1])[: self._owned_nodes]
        parts = self._comm.allgather(owned) if self._comm.size > 1 else [owned]
        whole[self._rows_by_rank] = np.concatenate(parts)
        return whole

    def blocks(self, rows: Indices) -> Indices:
        """Return the local nodes (blocks of dofs), with ghosts, at some rows of the whole array."""
        return np.flatnonzero(np.isin(self.rows, rows))
