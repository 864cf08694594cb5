"""DOLFINx meshes from plain arrays, and the transfer of nodal data between the two."""

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.volume_mesh import VolumeMesh


def _distributed(
    comm: MPI.Intracomm, points: Floats, cells: Indices, cell_type: str, degree: int
) -> dolfinx.mesh.Mesh:
    """Return a DOLFINx mesh, partitioned over the ranks from the arrays that rank 0 passes."""
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(points.shape[1],))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    return dolfinx.mesh.create_mesh(comm, cells, element, points.copy())


def create_distributed_mesh(comm: MPI.Intracomm, surface: Surface) -> dolfinx.mesh.Mesh:
    """Return a DOLFINx mesh of quadratic intervals or triangles. All ranks pass the same one."""
    cell_type = "interval" if surface.is_meridian else "triangle"
    return _distributed(comm, surface.points, surface.basix_cells, cell_type, 2)


def create_volume_mesh(
    comm: MPI.Intracomm, volume: VolumeMesh, origin: Floats
) -> dolfinx.mesh.Mesh:
    """Return a DOLFINx mesh of a compartment, with its coordinates counted from `origin`."""
    cell_type, degree = ("triangle", 2) if volume.is_section else ("tetrahedron", 1)
    return _distributed(comm, volume.points - origin, volume.basix_cells, cell_type, degree)


def tag_facets(mesh: dolfinx.mesh.Mesh, facets: Indices) -> dolfinx.mesh.MeshTags:
    """Return tags of 1 on some facets, each given by its nodes in the undistributed mesh."""
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    nodes = mesh.geometry.input_global_indices[
        dolfinx.mesh.entities_to_geometry(mesh, dimension, exterior)
    ]
    wanted = set(map(frozenset, facets.tolist()))
    is_tagged = np.array([frozenset(row) in wanted for row in nodes.tolist()], dtype=bool)
    return dolfinx.mesh.meshtags(
        mesh, dimension, exterior[is_tagged], np.ones(is_tagged.sum(), np.int32)
    )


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
