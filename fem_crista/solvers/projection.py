"""L² projection: a finite element function from a linear equation with a mass matrix."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from fem_crista.fem.jit_cache import compile_form
from fem_crista.solvers.direct_solver import solve


class Projection:
    """Solves an equation of the form b − M u = 0 for a function u, where M is a mass matrix."""

    def __init__(self, residual: ufl.Form, unknown: fem.Function) -> None:
        """Compile `residual`, which is b − M u, and the mass matrix M. `unknown` is u."""
        self._unknown = unknown
        self._residual = compile_form(residual)
        self._mass = compile_form(-ufl.derivative(residual, unknown))

    def solve(self, zero_at: np.ndarray | None = None) -> None:
        """Overwrite the unknown function with the projection, to round-off.

        `zero_at` lists the local nodes (blocks of dofs) at which the function is held at zero. The
        method is conjugate gradients with Jacobi's preconditioner.
        """
        unknown = self._unknown
        fixed_nodes = np.zeros(0, np.int32) if zero_at is None else zero_at.astype(np.int32)
        unknown.x.array[:] = 0  # so that the residual is b
        zero = fem.Function(unknown.function_space)
        mass = petsc.assemble_matrix(self._mass, [fem.dirichletbc(zero, fixed_nodes)])
        mass.assemble()
        load = fem.assemble_vector(self._residual)
        load.array.reshape(-1, load.block_size)[fixed_nodes] = 0
        load.scatter_reverse(la.InsertMode.add)

        solver = PETSc.KSP().create(mass.comm)
        solver.setOperators(mass)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-15, atol=1e-50)
        solve(solver, load.petsc_vec, unknown.x.petsc_vec)
        unknown.x.scatter_forward()
        solver.destroy()
        mass.destroy()
