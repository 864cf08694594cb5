"""Newton's method with a lagged Jacobian and Broyden updates, by PETSc's SNES.

The factorised Jacobian J is kept from one iteration to the next, and from one solve to the next
(modified Newton). SNES is given the Newton correction J⁻¹F as its function, and Broyden's method
(Broyden 1965, Math. Comp. 19, 577) makes up for the age of J. A new Jacobian is assembled only
when the iteration is too slow, or when the caller asks for one.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, cast

import numpy as np
import scipy
from petsc4py import PETSc

from fem_crista.frames import Floats
from fem_crista.solvers.direct_solver import OPTIONS_PREFIX, petsc_options
from fem_crista.solvers.jacobian import with_added_entries
from fem_crista.solvers.jacobian_factors import Block, BlockGaussSeidel, Factors, MonolithicLU
from fem_crista.solvers.multigrid import LocalRows, Multigrid
from fem_crista.solvers.system import System
from fem_crista.solvers.time_stepper import StepFailed

# Takes this rank's part of a Newton correction. Returns two arrays with an entry for each field:
# the field's largest correction, and the correction below which the field has converged.
type ConvergenceNorm = Callable[[Floats], tuple[Floats, Floats]]


class _Limits(NamedTuple):
    """How long one solve may go on.

    An attempt is a run of iterations with one Jacobian. A setback is an attempt with a new
    Jacobian in which no correction is as small as the first.
    """

    attempts: int
    setbacks: int


_USUAL_LIMITS = _Limits(attempts=8, setbacks=1)
# A non-local residual, such as a contact penalty, may switch on at one place after another.
_NONLOCAL_LIMITS = _Limits(attempts=40, setbacks=15)
# No solve recovers once its corrections have grown by this factor from setback to setback.
_DIVERGENCE_FACTOR = 30.0
# A correction that no longer shrinks is round-off, if it is within this factor of the tolerance.
_ROUND_OFF_FACTOR = 300.0
# With a new Jacobian a solve takes about this many iterations.
_USUAL_ITERATIONS = 4
# Broyden's method gains little after this many iterations.
_MOST_ITERATIONS = 25
# How many Broyden updates SNES stores. To allocate them takes time, so a loose solve has few.
_BROYDEN_UPDATES_TIGHT = 15
_BROYDEN_UPDATES_LOOSE = 4
# A contraction factor is taken as at most this, so that its logarithm is negative.
_SLOWEST_CONTRACTION = 0.999

_Reason = PETSc.SNES.ConvergedReason


class NonlocalResidual(Protocol):
    """A part of the equations that no UFL form can express, such as a contact penalty.

    An implementation reads the present values of the unknowns by itself.
    """

    @property
    def is_active(self) -> bool:
        """Whether the term adds anything to the equations at present."""

    def residual(self) -> Floats:
        """Return this rank's part of the term's residual, numbered as the Jacobian's rows are."""

    def jacobian(self) -> "scipy.sparse.coo_array | None":
        """Return the term's Jacobian, whole on every rank, or None if it has no entries."""


class Newton:
    """Solves residuals = 0 by Newton's method, with a lagged Jacobian and Broyden updates.

    The present values of the unknowns are the first guess, and must satisfy the Dirichlet
    conditions. `System` says how a *solver vector* is numbered.

    Attributes that the caller may set:
        jacobian_outdated: Whether the next iteration must assemble a new Jacobian.
        nonlocal_residual: A term to add to the forms, or None.
        blocks: The blocks of rows for a block Gauss–Seidel sweep in place of one LU factorisation.
            If there are none, the next Jacobian is factorised whole.
        local_rows: The rows to eliminate before algebraic multigrid solves for the others. With
            None, that method is not used.
        likely_solves: How many linear solves the next block factors are likely to serve.
        damped_rows: The entries of a solver vector whose corrections are damped by arcsinh.
            Where the equations are exponential in an unknown, a large correction overshoots by far.
        extra_iterations: The iterations since the last Jacobian that a new one would have saved.
    """

    # Benchmarks switch this off, to compare with a new Jacobian at each iteration.
    reuses_jacobian = True

    def __init__(self, system: System, jacobian_cost: int) -> None:
        """Set up the solver for a system of equations.

        `jacobian_cost` is the number of iterations that cost about as much as a new Jacobian.
        """
        self.system = system
        self._jacobian_cost = jacobian_cost
        self._iterate = PETSc.Vec().createMPI((system.local_size, None), comm=system.comm)
        self._residual = self._iterate.duplicate()
        self.size = self._iterate.size
        self.first_row = self._iterate.owner_range[0]

        self._factors: Factors | None = None  # None also for a Jacobian that is not finite
        self._factorised_matrix: PETSc.Mat | None = None  # of monolithic factors, which need it
        self._borrowed_factors: Factors | None = None
        self._solves_with_factors = 0
        self._needs_monolithic_lu = False

        self.jacobian_outdated = True
        self.nonlocal_residual: NonlocalResidual | None = None
        self.blocks: Mapping[str, Block] = {}
        self.local_rows: LocalRows | None = None
        self.likely_solves = 0.0
        self.damped_rows = np.zeros(0, int)
        self.extra_iterations = 0

    def _active_nonlocal_residual(self) -> NonlocalResidual | None:
        """Return the non-local term of the residual, or None if there is none or it is inactive."""
        term = self.nonlocal_residual
        return term if term and term.is_active else None

    def _copy_unknowns_to_iterate(self) -> None:
        """Copy the values of the unknown functions into the vector that SNES iterates on."""
        self._iterate.array[:] = self.system.present_vector()

    def residual(self) -> PETSc.Vec:
        """Assemble the residual at the present values of the unknowns, with any non-local term.

        The forms give zero in the Dirichlet rows. The next call overwrites the returned vector.
        """
        with self._residual as array:
            array[:] = self.system.residual()
            if term := self._active_nonlocal_residual():
                array += term.residual()
        return self._residual

    def _assemble_jacobian(self) -> PETSc.Mat:
        """Assemble the Jacobian at the present values of the unknowns.

        Returns the forms' reusable matrix, or a new matrix if a non-local term adds entries.
        """
        matrix = self.system.jacobian.assemble()
        term = self._active_nonlocal_residual()
        entries = term.jacobian() if term else None
        return matrix if entries is None else with_added_entries(matrix, entries)

    def assemble_new_jacobian(self) -> PETSc.Mat:
        """Return the Jacobian at the present values of the unknowns, for the caller to destroy."""
        matrix: PETSc.Mat = self._assemble_jacobian()
        if self._factorised_matrix is not None and matrix is self._factorised_matrix:
            return matrix.copy()
        self.system.jacobian.release(matrix)
        return matrix

    def borrow_factors(self, other: "Newton") -> None:
        """Solve with the Jacobian's factors of another solver, whose equations are nearly the same.

        The factors stay the property of `other`, and serve until this solver updates its Jacobian.
        """
        self._borrowed_factors = other._factors
        self.jacobian_outdated = other._factors is None
        self.extra_iterations = 0

    def _destroy_factors(self) -> None:
        """Free the Jacobian's factors, and the factorised matrix unless assembly will reuse it."""
        if self._factors is not None:
            self._factors.destroy()
        matrix = self._factorised_matrix
        if matrix is not None and not self.system.jacobian.fills(matrix):
            matrix.destroy()
        self._factors = None
        self._factorised_matrix = None

    def update_jacobian(self) -> None:
        """Assemble the Jacobian at the present values of the unknowns, and set up its factors.

        The factors are block factors if `blocks` is set, multigrid if `local_rows` is, and else
        monolithic. A Jacobian that is not finite gets none.
        """
        if self.blocks or isinstance(self._factors, BlockGaussSeidel):
            self._destroy_factors()  # first, so that they and the matrix never need memory together
        if self._solves_with_factors:
            self.likely_solves = min(self.likely_solves, self._solves_with_factors)
        matrix = self._assemble_jacobian()
        self.jacobian_outdated = False
        self.extra_iterations = 0
        self._solves_with_factors = 0
        self._borrowed_factors = None
        # After an overflow MUMPS would search for pivots a hundred times as long, and in vain.
        is_finite = math.isfinite(matrix.norm())
        is_iterative = isinstance(self._factors, Multigrid) and not self._needs_monolithic_lu
        if is_finite and is_iterative and cast(Multigrid, self._factors).try_update(matrix):
            return
        if matrix is not self._factorised_matrix or not is_finite:
            self._destroy_factors()
        if not is_finite:
            return
        if self.blocks and not self._needs_monolithic_lu:
            self.system.jacobian.release(matrix)
            self._factors = BlockGaussSeidel(matrix, self.blocks, self.likely_solves)
            matrix.destroy()
        elif self.local_rows and not self._needs_monolithic_lu:
            self._factors = Multigrid(matrix, self.local_rows)
        elif self._factors is None:  # existing monolithic factors notice the matrix's new entries
            self._factors = MonolithicLU(matrix)
            self._factorised_matrix = matrix

    def _compute_correction(
        self, x: PETSc.Vec, correction: PETSc.Vec, before_jacobian: Callable[[], None]
    ) -> None:
        """Set the unknowns to x, and write the Newton correction J⁻¹F(x) into `correction`.

        J is renewed first if it is outdated, after a call of `before_jacobian`. If the linear
        solve fails, the correction is infinite, which stops SNES.
        """
        self.system.set_unknowns(x.array_r)
        if self.jacobian_outdated or not self.reuses_jacobian:
            before_jacobian()
            self.update_jacobian()
        factors = self._borrowed_factors or self._factors
        if factors is None:
            correction.set(math.inf)
        else:
            is_solved = factors.try_solve(self.residual(), correction)
            self._solves_with_factors += 1
            shortcut_failed = not is_solved and not isinstance(factors, MonolithicLU)
            if shortcut_failed and math.isfinite(self._residual.norm()):
                # A block may be singular, or multigrid may stall, where the whole matrix is sound.
                self._needs_monolithic_lu = True
                self.jacobian_outdated = True
                self._compute_correction(x, correction, before_jacobian)
                return
        with correction as array:
            array[self.damped_rows] = np.arcsinh(array[self.damped_rows])

    def take_linear_step(self) -> None:
        """Apply one Newton correction with a new Jacobian, which gives the linear response.

        The Jacobian is marked as outdated afterwards.
        """
        self._copy_unknowns_to_iterate()
        correction = self._iterate.duplicate()
        self.jacobian_outdated = True
        self._compute_correction(self._iterate, correction, lambda: None)
        self._iterate.axpy(-1.0, correction)
        self.system.set_unknowns(self._iterate.array_r)
        self.jacobian_outdated = True

    def _run_snes(
        self, monitor: "_ConvergenceMonitor", before_jacobian: Callable[[], None], updates: int
    ) -> bool:
        """Iterate by Broyden's method until `monitor` stops it. Return whether it has converged.

        `updates` is how many Broyden updates are stored. The SNES is new for each call, since an
        old SNES keeps the updates of its last solve.
        """
        snes = PETSc.SNES().create(self._iterate.comm)
        snes.setOptionsPrefix(OPTIONS_PREFIX)
        snes.setFunction(
            lambda _, x, correction: self._compute_correction(x, correction, before_jacobian),
            self._iterate.duplicate(),
        )
        if self.reuses_jacobian:
            settings = {
                "snes_type": "qn",
                "snes_qn_type": "broyden",
                "snes_qn_m": str(updates),
                "snes_qn_restart_type": "none",
            }
        else:
            settings = {"snes_type": "nrichardson"}  # x ← x − J⁻¹F, which is plain Newton
        with petsc_options(settings | {"snes_linesearch_type": "basic"}):
            snes.setFromOptions()
        snes.setConvergenceTest(monitor.test_convergence)
        snes.solve(None, self._iterate)
        converged = snes.getConvergedReason() > 0
        snes.destroy()
        return converged

    def solve(
        self,
        norm: ConvergenceNorm,
        before_jacobian: Callable[[], None],
        check_state: Callable[[], None],
        is_tight: bool = True,
    ) -> None:
        """Solve the nonlinear equations, and leave the solution in the unknown functions.

        An attempt that stalls or diverges is followed by another with a new Jacobian. Raises
        StepFailed if that does not help.

        Args:
            norm: Measures a correction, and gives the tolerance for it, field by field.
            before_jacobian: Is called at each state at which a Jacobian is about to be assembled.
            check_state: Is called after a setback (an attempt with a new Jacobian whose corrections
                only grew), with the first correction applied. It may raise StepFailed.
            is_tight: Whether the tolerance is near round-off, so that corrections which stall a
                little above the tolerance count as converged.
        """
        self._copy_unknowns_to_iterate()
        self.jacobian_outdated |= self.extra_iterations > self._jacobian_cost
        limits = _NONLOCAL_LIMITS if self._active_nonlocal_residual() else _USUAL_LIMITS
        updates = _BROYDEN_UPDATES_TIGHT if is_tight else _BROYDEN_UPDATES_LOOSE
        delay = int(len(self.blocks) > 1)
        setbacks = 0
        smallest_setback = math.inf
        for _ in range(limits.attempts):
            has_new_jacobian = self.jacobian_outdated
            monitor = _ConvergenceMonitor(self._iterate, norm, self._jacobian_cost, delay)
            converged = self._run_snes(monitor, before_jacobian, updates)
            is_round_off = is_tight and has_new_jacobian and monitor.best_size < _ROUND_OFF_FACTOR
            if converged or is_round_off:
                self.system.set_unknowns(monitor.best_iterate.array_r)
                self.extra_iterations += max(0, len(monitor.corrections) - _USUAL_ITERATIONS)
                return
            self.jacobian_outdated = True
            if not monitor.corrections:
                raise StepFailed("the equations are singular or not finite")
            if monitor.has_improved:
                monitor.best_iterate.copy(self._iterate)
            elif has_new_jacobian:
                # Newton's first correction often overshoots after a sudden load, and then recovers.
                self.system.set_unknowns(monitor.best_iterate.array_r)
                check_state()
                monitor.best_iterate.copy(self._iterate)
                setbacks += 1
                size = monitor.corrections[0].max()
                smallest_setback = min(smallest_setback, size)
                if setbacks > limits.setbacks or size > _DIVERGENCE_FACTOR * smallest_setback:
                    break
            else:
                monitor.first_iterate.copy(self._iterate)
        raise StepFailed("Newton's method does not converge")


class _ConvergenceMonitor:
    """The convergence test for a run of Newton iterations with one Jacobian.

    Attributes:
        first_iterate: The iterate at which the run began.
        corrections: For each iteration so far, the largest correction of each field.
        best_iterate: The iterate with the smallest correction, with that correction applied.
        best_size: That smallest correction, over its tolerance.
        has_improved: Whether the best iterate comes from a later iteration than the first.
    """

    def __init__(self, x: PETSc.Vec, norm: ConvergenceNorm, jacobian_cost: int, delay: int) -> None:
        """Begin to monitor a run of Newton iterations from the iterate x.

        `jacobian_cost` is the number of iterations that cost as much as a new Jacobian. `delay` is
        how many further iterations a correction takes to reach every unknown: 1 with block
        Gauss–Seidel, and else 0.
        """
        self._norm = norm
        self._jacobian_cost = jacobian_cost
        self._delay = delay
        self.first_iterate = x.copy()
        self.corrections: list[Floats] = []
        self.best_iterate = x.copy()
        self.best_size = math.inf
        self.has_improved = False

    def test_convergence(self, snes: PETSc.SNES, iteration: int, _: tuple[float, ...]) -> int:
        """Record the latest Newton correction, and return a `ConvergedReason` to SNES.

        The run has converged if each field's correction is within its tolerance. It is given up if
        the correction is at least as large as both of the last two, or shrinks too slowly.
        """
        correction = snes.getFunction()[0]
        by_field, tolerances = self._norm(correction.array_r)
        self.corrections.append(by_field)
        sizes = (np.array(self.corrections) / tolerances).max(axis=1)
        if sizes[-1] <= sizes.min():
            self.best_iterate.waxpy(-1.0, correction, snes.getSolution())
            self.best_size = sizes[-1]
            self.has_improved = iteration > 0
        if sizes[-1] <= 1:
            return _Reason.CONVERGED_SNORM_RELATIVE
        if iteration <= self._delay:
            return _Reason.ITERATING
        if not sizes[-1] < sizes[-3:-1].max():
            return _Reason.DIVERGED_DTOL
        if iteration > 1 + self._delay and self._is_too_slow(sizes, iteration):
            return _Reason.DIVERGED_MAX_IT
        return _Reason.ITERATING

    def _is_too_slow(self, sizes: Floats, iteration: int) -> bool:
        """Return whether a new Jacobian would cost less than the iterations that are still needed.

        `sizes` are the corrections so far, over their tolerance. They are taken to go on shrinking
        by their mean factor for each iteration.
        """
        first_size = sizes[: self._delay + 1].max()
        contraction = (sizes[-1] / first_size) ** (1 / (iteration - self._delay))
        iterations_left = math.log(sizes[-1]) / -math.log(min(contraction, _SLOWEST_CONTRACTION))
        cost_of_restart = self._jacobian_cost + _USUAL_ITERATIONS + 1
        return iterations_left > cost_of_restart or iteration > _MOST_ITERATIONS
