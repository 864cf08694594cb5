"""DOLFINx meshes from plain arrays, and data moved between the two."""

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Surface


def create_distributed_mesh(comm: MPI.Intracomm, surface: Surface) -> dolfinx.mesh.Mesh:
    """Every rank holds `surface`; DOLFINx partitions rank 0's copy."""
    points, cells = surface.points, surface.basix_cells.astype(np.int64)
    cell = "interval" if surface.is_meridian else "triangle"
    element = basix.ufl.element("Lagrange", cell, 2, shape=(points.shape[1],))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    return dolfinx.mesh.create_mesh(comm, np.ascontiguousarray(cells), element, points.copy())


class DofNumbering:
    """Which row of a whole, undistributed array each block of a space's dofs stands for."""

    def __init__(self, space: fem.FunctionSpace, rows_of_cells: Indices) -> None:
        index_map, dofs = space.dofmap.index_map, space.dofmap.list
        self._comm, self._owned = space.mesh.comm, index_map.size_local
        self.rows = np.zeros(self._owned + index_map.num_ghosts, dtype=np.int64)
        self.rows[dofs] = rows_of_cells[space.mesh.topology.original_cell_index]
        self._all_rows = np.concatenate(self._comm.allgather(self.rows[: self._owned]))
        self._shape = (int(rows_of_cells.max()) + 1, space.dofmap.index_map_bs)

    def scatter(self, whole: Floats) -> Floats:
        """The local array of a function, ghosts included."""
        return whole.take(self.rows, axis=0).ravel()

    def gather(self, local: Floats) -> Floats:
        """On every rank, one row a node and one column a component."""
        whole = np.zeros(self._shape)
        owned = local.reshape(-1, self._shape[1])[: self._owned]
        parts = self._comm.allgather(owned) if self._comm.size > 1 else [owned]
        whole[self._all_rows] = np.concatenate(parts)
        return whole

    def blocks(self, rows: Indices) -> Indices:
        """The local blocks, ghosts included, that stand for the given rows."""
        return np.flatnonzero(np.isin(self.rows, rows))
