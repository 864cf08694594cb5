"""The DOLFINx mesh of a surface, its function spaces, and the passage of arrays in and out."""

import basix.ufl
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_crista.fem.calculus import Calculus
from fem_crista.fem.spaces import DofNumbering, create_distributed_mesh
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import quadrature_degree
from fem_crista.mesh.surface import Surface
from fem_crista.symbolic import Expr


class Spaces:
    """Makes functions on one mesh. A "whole" array has a row per node or cell, on all ranks."""

    def __init__(self, surface: Surface, comm: MPI.Intracomm) -> None:
        self.comm, self.surface = comm, surface
        self.mesh = create_distributed_mesh(comm, surface)
        self.dimension = surface.points.shape[1]
        self.cells = surface.basix_cells
        self._quadrature_degree = quadrature_degree(surface)
        self._spaces: dict[tuple, fem.FunctionSpace] = {}
        self._numberings: dict[int, DofNumbering] = {}  # by the identity of the space

    def calculus(self, displacement: Expr | None = None) -> Calculus:
        """Return the gradients, normals and integrals of the mesh, displaced by a UFL vector."""
        return Calculus(self.mesh.ufl_domain(), self._quadrature_degree, displacement)

    def move_to(self, points: Floats) -> None:
        """Give the mesh's nodes new positions, from a whole array."""
        geometry = self.mesh.geometry
        geometry.x[:, : self.dimension] = points[geometry.input_global_indices]

    def _function(self, element: tuple, rows_of_cells: Indices) -> fem.Function:
        """Return a new function. `rows_of_cells` gives each cell's rows in a whole array."""
        if element not in self._spaces:
            self._spaces[element] = space = fem.functionspace(self.mesh, element)
            self._numberings[id(space)] = DofNumbering(space, rows_of_cells)
        return fem.Function(self._spaces[element])

    def nodal_function(self, *shape: int) -> fem.Function:
        """Return a new continuous quadratic function: a scalar, or a vector of a given size."""
        return self._function(("Lagrange", 2, shape), self.cells)

    def vertex_function(self, *shape: int) -> fem.Function:
        """Return a new continuous linear function: a scalar, or a vector of a given size."""
        return self._function(("Lagrange", 1, shape), self.cells[:, : self.dimension])

    def cell_function(self, size: int) -> fem.Function:
        """Return a new vector function that is constant in each cell."""
        return self._function(("DG", 0, (size,)), np.arange(len(self.cells))[:, None])

    def global_function(self, size: int) -> fem.Function:
        """Return a new vector function that is constant over the whole mesh."""
        element = basix.ufl.real_element(self.mesh.basix_cell(), (size,))
        return fem.Function(fem.functionspace(self.mesh, element))

    def numbering(self, function: fem.Function) -> DofNumbering:
        """Return the map between a function's local degrees of freedom and a whole array's rows."""
        return self._numberings[id(function.function_space)]

    def put(self, function: fem.Function, whole: Floats) -> None:
        """Set a function that is not global from a whole array."""
        function.x.array[:] = self.numbering(function).scatter(whole)

    def get(self, function: fem.Function) -> Floats:
        """Return the whole array of a function that is not global. This is collective."""
        return self.numbering(function).gather(function.x.array)
