"""Sparse direct (LU) solvers from PETSc and MUMPS, with recovery from too small a workspace."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from fem_crista.errors import SolverError

# The prefix of the PETSc options that reach this package's solvers, as in -crista_pc_type.
OPTIONS_PREFIX = "crista_"

# MUMPS's control ICNTL(14) is the workspace beyond its own estimate, in percent.
_EXTRA_WORKSPACE_ICNTL = 14
# Saddle-point matrices delay pivots, and so need more workspace than MUMPS's analysis foresees.
INITIAL_EXTRA_WORKSPACE = 100
# How often the workspace may be doubled for one solve.
_WIDENINGS = 8
# MUMPS's errors for a workspace or a buffer that is too small. PETSc calls them "out of memory".
_WORKSPACE_ERRORS = (-8, -9, -11, -14, -17, -20)


@contextlib.contextmanager
def petsc_options(settings: dict[str, str]) -> Iterator[None]:
    """Set PETSc options under this package's prefix within a `with` block, for `setFromOptions`.

    The settings are only defaults: an option that the user has set stays as it is.
    """
    options = PETSc.Options(OPTIONS_PREFIX)
    unset_keys = [key for key in settings if not options.hasName(key)]
    for key in unset_keys:
        options[key] = settings[key]
    try:
        yield
    finally:
        for key in unset_keys:
            del options[key]


def mumps_options() -> dict[str, str]:
    """Return the user's PETSc options for MUMPS, without this package's prefix."""
    options = PETSc.Options(OPTIONS_PREFIX).getAll()
    return {key: value for key, value in options.items() if key.startswith("mat_mumps_")}


def _use_mumps(solver: PETSc.KSP, extra_workspace: int) -> None:
    """Make a solver, whose matrix is set already, factorise by MUMPS's LU.

    `extra_workspace` is the memory beyond MUMPS's own estimate, in percent.
    """
    solver.setType("preonly")
    factorisation = solver.getPC()
    factorisation.setType("lu")
    factorisation.setFactorSolverType("mumps")
    factorisation.setFactorSetUpSolverType()
    factorisation.getFactorMatrix().setMumpsIcntl(_EXTRA_WORKSPACE_ICNTL, extra_workspace)
    # PETSc passes its prefix on only to factors that it makes itself, at the first solve.
    factorisation.getFactorMatrix().setOptionsPrefix(OPTIONS_PREFIX)


def create_lu_solver(matrix: PETSc.Mat, pivoting: bool = True) -> PETSc.KSP:
    """Return a direct solver, which factorises `matrix` at the first solve and after each change.

    With `pivoting` the solver is MUMPS. Without, it is PETSc's own serial LU in reverse
    Cuthill–McKee order, which has less overhead.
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


def _should_widen_workspace(solver: PETSc.KSP, may_widen: bool) -> bool:
    """Return whether a failed MUMPS factorisation should be tried again with more workspace.

    Raises SolverError if MUMPS lacked memory, and either more workspace is no cure for that or
    `may_widen` is False.
    """
    factorisation = solver.getPC()
    error = factorisation.getFactorMatrix().getMumpsInfog(1)
    if error in _WORKSPACE_ERRORS and may_widen:
        return True
    if factorisation.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise SolverError(
            f"The factorisation ran out of memory (MUMPS error {error}). Raise mesh.size."
        )
    return False


def _reset_mumps(solver: PETSc.KSP, widen: bool) -> None:
    """Discard a solver's failed MUMPS factors, and double its workspace if `widen` is set.

    By itself PETSc never factorises again after a failure of MUMPS.
    """
    matrix = solver.getOperators()[1]
    factorisation = solver.getPC()
    extra_workspace = factorisation.getFactorMatrix().getMumpsIcntl(_EXTRA_WORKSPACE_ICNTL)
    if widen:
        # This doubles the whole workspace, which is 100% + the extra.
        extra_workspace = 2 * max(extra_workspace, 0) + 100
    solver.reset()
    factorisation.setFailedReason(PETSc.PC.FailedReason.NOERROR)
    solver.setOperators(matrix)
    _use_mumps(solver, extra_workspace)


def try_solve(solver: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
    """Solve a linear system for the right-hand side `load`, into `solution`, and return True.

    If the system is singular, leave infinities in `solution` and return False. If MUMPS runs out
    of workspace, it is given more and tries again.
    """
    for widenings_left in range(_WIDENINGS, -1, -1):
        solver.solve(load, solution)
        if solver.getConvergedReason() >= 0:
            return True
        if solver.getPC().getType() != "lu" or solver.getPC().getFactorSolverType() != "mumps":
            break
        widen = _should_widen_workspace(solver, may_widen=widenings_left > 0)
        _reset_mumps(solver, widen)
        if not widen:
            break
    return False


def solve(solver: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
    """Solve a linear system into `solution`, or raise SolverError if the system is singular."""
    if not try_solve(solver, load, solution):
        raise SolverError("A linear system is singular or not finite. Try another mesh.size.")
