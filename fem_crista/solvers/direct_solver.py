"""Direct solvers."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from fem_crista.errors import SolverError

OPTIONS_PREFIX = "crista_"

# MUMPS's setting for the workspace beyond its own estimate, in percent. Saddle points delay
# pivots, and so need more than its analysis foresees.
_EXTRA_WORKSPACE, INITIAL_EXTRA_WORKSPACE, _WIDENINGS = 14, 100, 8
# Its errors for a workspace or a buffer that is too small. PETSc calls them "out of memory".
_TOO_SMALL = (-8, -9, -11, -14, -17, -20)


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


def mumps_options() -> dict[str, str]:
    """Return the user's options for MUMPS, without our prefix."""
    options = PETSc.Options(OPTIONS_PREFIX).getAll()
    return {key: value for key, value in options.items() if key.startswith("mat_mumps_")}


def _use_mumps(solver: PETSc.KSP, extra: int) -> None:
    """The solver must have its operator."""
    solver.setType("preonly")
    factorisation = solver.getPC()
    factorisation.setType("lu")
    factorisation.setFactorSolverType("mumps")
    factorisation.setFactorSetUpSolverType()
    factorisation.getFactorMatrix().setMumpsIcntl(_EXTRA_WORKSPACE, extra)
    # PETSc passes its prefix on only to factors that it makes itself, at the first solve.
    factorisation.getFactorMatrix().setOptionsPrefix(OPTIONS_PREFIX)


def create_lu_solver(matrix: PETSc.Mat, pivoting: bool = True) -> PETSc.KSP:
    """It factorises at the first solve, and again only when `matrix` has changed.

    With no `pivoting` it is PETSc's own serial LU, which has less overhead than MUMPS.
    """
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(OPTIONS_PREFIX)
    solver.setOperators(matrix)
    if pivoting:
        _use_mumps(solver, INITIAL_EXTRA_WORKSPACE)
    else:
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.getPC().setFactorOrdering("rcm")
    solver.setFromOptions()
    return solver


def _needs_workspace(solver: PETSc.KSP, may_grow: bool) -> bool:
    """After a failure of MUMPS."""
    factorisation = solver.getPC()
    error = factorisation.getFactorMatrix().getMumpsInfog(1)
    if error in _TOO_SMALL and may_grow:
        return True
    if factorisation.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise SolverError(
            f"The factorisation ran out of memory (MUMPS error {error}). Raise mesh.size."
        )
    return False


def _renew_factors(solver: PETSc.KSP, widen: bool) -> None:
    """PETSc never tries again with those of MUMPS that have failed."""
    matrix, factorisation = solver.getOperators()[1], solver.getPC()
    extra = factorisation.getFactorMatrix().getMumpsIcntl(_EXTRA_WORKSPACE)
    solver.reset()
    factorisation.setFailedReason(PETSc.PC.FailedReason.NOERROR)
    solver.setOperators(matrix)
    _use_mumps(solver, 2 * max(extra, 0) + 100 if widen else extra)


def try_solve(solver: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
    """False, with infinities in `solution`, if the system is singular."""
    for widenings_left in range(_WIDENINGS, -1, -1):
        solver.solve(load, solution)
        if solver.getConvergedReason() >= 0:
            return True
        if solver.getPC().getType() != "lu" or solver.getPC().getFactorSolverType() != "mumps":
            break
        widen = _needs_workspace(solver, widenings_left > 0)
        _renew_factors(solver, widen)
        if not widen:
            break
    return False


def solve(solver: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
    if not try_solve(solver, load, solution):
        raise SolverError("A linear system is singular or not finite. Try another mesh.size.")
