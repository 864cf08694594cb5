"""Direct solvers."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from fem_crista.errors import SolverError

OPTIONS_PREFIX = "crista_"


@contextlib.contextmanager
def petsc_options(settings: dict[str, str]) -> Iterator[None]:
    """Defaults under our prefix, for a call of `setFromOptions`. The user's own options win."""
    options = PETSc.Options(OPTIONS_PREFIX)
    ours = [key for key in settings if not options.hasName(key)]
    for key in ours:
        options[key] = settings[key]
    try:
        yield
    finally:
        for key in ours:
            del options[key]


def use_mumps(solver: PETSc.KSP) -> None:
    """The solver must have its operator."""
    solver.setType("preonly")
    factorisation = solver.getPC()
    factorisation.setType("lu")
    factorisation.setFactorSolverType("mumps")
    factorisation.setFactorSetUpSolverType()
    # Saddle points delay pivots, and so need more room than MUMPS's analysis foresees.
    factorisation.getFactorMatrix().setMumpsIcntl(14, 100)


def factorised(matrix: PETSc.Mat, pivoting: bool = True) -> PETSc.KSP:
    """It factorises at the first solve, and again only when `matrix` has changed.

    With no `pivoting` it is PETSc's own serial LU, which has less overhead than MUMPS.
    """
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(OPTIONS_PREFIX)
    solver.setOperators(matrix)
    if pivoting:
        use_mumps(solver)
    else:
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.getPC().setFactorOrdering("rcm")
    return solver


def solve(solver: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
    solver.solve(load, solution)
    if solver.getConvergedReason() < 0:
        raise SolverError("A linear system is singular, or too large for the memory.")
