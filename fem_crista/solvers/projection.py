"""A nodal function from a linear equation with a mass matrix."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from fem_crista.fem.jit_cache import compile_form
from fem_crista.solvers.direct_solver import solve


class Projection:
    """Solves a residual that is linear in `unknown`, with a negative mass matrix as its slope."""

    def __init__(self, residual: ufl.Form, unknown: fem.Function) -> None:
        self._unknown = unknown
        self._load, self._mass = (
            compile_form(residual),
            compile_form(-ufl.derivative(residual, unknown)),
        )

    def solve(self, zero_at: np.ndarray | None = None) -> None:
        unknown = self._unknown
        fixed = np.zeros(0, np.int32) if zero_at is None else zero_at.astype(np.int32)
        unknown.x.array[:] = 0
        zero = fem.Function(unknown.function_space)
        mass = petsc.assemble_matrix(self._mass, [fem.dirichletbc(zero, fixed)])
        mass.assemble()
        load = fem.assemble_vector(self._load)
        load.array.reshape(-1, load.block_size)[fixed] = 0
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
