"""Direct solvers."""

from petsc4py import PETSc

from fem_crista.errors import SolverError

OPTIONS_PREFIX = "crista_"


def use_lu(solver: PETSc.KSP, pivoting: bool = True) -> PETSc.KSP:
    """MUMPS; or, with no `pivoting`, PETSc's own serial LU, which has less overhead."""
    solver.setType("preonly")
    solver.getPC().setType("lu")
    if pivoting:
        solver.setOptionsPrefix(OPTIONS_PREFIX)
        solver.getPC().setFactorSolverType("mumps")
        options = PETSc.Options(OPTIONS_PREFIX)
        # Saddle points delay pivots, and so need more room than MUMPS's analysis foresees.
        if not options.hasName("mat_mumps_icntl_14"):
            options["mat_mumps_icntl_14"] = 100
    else:
        solver.getPC().setFactorOrdering("rcm")
    return solver


def factorised(matrix: PETSc.Mat, pivoting: bool = True) -> PETSc.KSP:
    """It factorises at the first solve, and again only when `matrix` has changed."""
    solver = use_lu(PETSc.KSP().create(matrix.comm), pivoting)
    solver.setOperators(matrix)
    return solver


def solve(solver: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
    solver.solve(load, solution)
    if solver.getConvergedReason() < 0:
        raise SolverError("A linear system is singular, or too large for the memory.")
