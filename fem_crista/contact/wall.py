"""The closest points on a fixed wall, by DOLFINx's bounding-box tree."""

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import geometry
from mpi4py import MPI

from fem_crista.configuration.wall import Facets
from fem_crista.frames import Floats
from fem_crista.mesh.triangles import norm, unit


def _in_space(points: Floats) -> Floats:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


class Wall:
    def __init__(self, facets: Facets) -> None:
        self._is_profile, rank = facets.points.shape[1] == 2, facets.cells.shape[1] - 1
        # Each facet has corners of its own, so that the file's need not form a manifold.
        corners = _in_space(facets.points)[facets.cells.ravel()]
        cells = np.arange(len(corners)).reshape(facets.cells.shape)
        element = basix.ufl.element("P", ["interval", "triangle"][rank - 1], 1, shape=(3,))
        self._mesh = mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, corners)
        self._corners = corners[cells[mesh.topology.original_cell_index]]
        self._trees = (
            geometry.bb_tree(mesh, rank),
            geometry.create_midpoint_tree(mesh, rank, np.arange(len(cells), dtype=np.int32)),
        )

    def offsets(self, points: Floats) -> Floats:
        """From the closest point of the wall to each of these."""
        revolved = self._is_profile and points.shape[1] == 3
        seen = np.column_stack([norm(points[:, :2]), points[:, 2]]) if revolved else points
        seen = _in_space(seen)
        closest = self._corners[geometry.compute_closest_entity(*self._trees, self._mesh, seen)]
        found = np.reshape(
            list(map(geometry.compute_distance_gjk, seen[:, None], closest)), (-1, 3)
        )
        if revolved:
            return np.column_stack([found[:, :1] * unit(points[:, :2]), found[:, 1]])
        return found[:, : points.shape[1]]
