"""The closest points on a fixed wall, by DOLFINx's bounding-box tree."""

from mpi4py import MPI  # isort: skip (DOLFINx finds the MPI library only once this has loaded it)

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import geometry

from fem_crista.configuration.wall import Facets
from fem_crista.frames import Floats
from fem_crista.mesh.triangles import norm, unit


def _pad_to_3d(points: Floats) -> Floats:
    """Return points with three coordinates, by adding a column of zeros to (r, z) points."""
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


class Wall:
    """A fixed wall of flat triangles, or of straight (r, z) segments turned about the z axis."""

    def __init__(self, facets: Facets) -> None:
        """Make a DOLFINx mesh of the facets, with the trees for finding the closest facet."""
        self._is_profile = facets.points.shape[1] == 2
        dimension = facets.cells.shape[1] - 1
        # Each facet has corners of its own, so that the file's facets need not form a manifold.
        corners = _pad_to_3d(facets.points)[facets.cells.ravel()]
        cells = np.arange(len(corners)).reshape(facets.cells.shape)
        cell_type = "interval" if dimension == 1 else "triangle"
        element = basix.ufl.element("P", cell_type, 1, shape=(3,))
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, corners)
        self._mesh = mesh
        self._corners = corners[cells[mesh.topology.original_cell_index]]
        self._box_tree = geometry.bb_tree(mesh, dimension)
        self._midpoint_tree = geometry.create_midpoint_tree(
            mesh, dimension, np.arange(len(cells), dtype=np.int32)
        )

    def offsets(self, points: Floats) -> Floats:
        """Return the vector to each point from the closest point of the wall, in nm.

        A bounding-box tree finds the closest facet, and the Gilbert–Johnson–Keerthi (GJK) algorithm
        the closest point on that facet. The result has the shape of `points`.
        """
        is_revolved = self._is_profile and points.shape[1] == 3
        queries = np.column_stack([norm(points[:, :2]), points[:, 2]]) if is_revolved else points
        queries = _pad_to_3d(queries)
        facets = geometry.compute_closest_entity(
            self._box_tree, self._midpoint_tree, self._mesh, queries
        )
        vectors = map(geometry.compute_distance_gjk, queries[:, None], self._corners[facets])
        offsets = np.reshape(list(vectors), (-1, 3))
        if is_revolved:
            return np.column_stack([offsets[:, :1] * unit(points[:, :2]), offsets[:, 1]])
        return offsets[:, : points.shape[1]]
