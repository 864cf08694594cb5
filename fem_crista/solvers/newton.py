"""Newton's method by PETSc's SNES, with the factorised Jacobian kept for as long as it serves."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
import scipy
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.la import InsertMode
from petsc4py import PETSc

from fem_crista.fem.jit_cache import compile_form
from fem_crista.frames import Floats
from fem_crista.solvers.direct_solver import OPTIONS_PREFIX, petsc_options
from fem_crista.solvers.jacobian_factors import Block, BlockGaussSeidel, Factors, MonolithicLU
from fem_crista.solvers.time_stepper import StepFailed

# For this rank's part of a correction: each field's largest change, and what is allowed.
type ConvergenceNorm = Callable[[Floats], tuple[Floats, Floats]]

_REASON = PETSc.SNES.ConvergedReason
# The Jacobians and the setbacks in one solve. An addition may switch on from place to place.
_PATIENCE = {False: (8, 1), True: (40, 15)}
_RUNAWAY = 30.0  # the growth of the updates, from setback to setback, from which none recovers
# An update that no longer shrinks is round-off, if it is within this factor of the tolerance.
_ROUND_OFF = 300.0
# With a new Jacobian a solve takes about this many iterations. Broyden's method gains little after
# the last.
_USUAL_ITERATIONS, _MOST_ITERATIONS = 4, 25
# Those that it keeps, in a tight solve and in a loose one. Making room for them takes time.
_UPDATES = {True: 15, False: 4}


class NonlocalResidual(Protocol):
    """A part of the equations that no form can hold. It reads the unknowns by itself."""

    @property
    def is_active(self) -> bool: ...

    def residual(self) -> Floats:
        """This rank's part, in the Jacobian's numbering."""

    def jacobian(self) -> "scipy.sparse.coo_array | None":
        """Whole on every rank."""


class Jacobian:
    """The derivative of the residual, as a matrix with one block for each pair of unknowns."""

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        unknowns: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        blocks = [
            [
                compile_form(ufl.derivative(residual, unknown))
                if unknown in residual.coefficients()
                else None
                for unknown in unknowns
            ]
            for residual in residuals
        ]
        # A single block keeps its block size, which speeds up insertion and ordering.
        self._forms = blocks[0][0] if len(unknowns) == 1 else blocks
        self._bcs = bcs

    @functools.cached_property
    def matrix(self) -> PETSc.Mat:
        return petsc.create_matrix(self._forms)

    def hand_over(self, matrix: PETSc.Mat) -> None:
        """If that is its own matrix, it makes another when next it needs one."""
        if vars(self).get("matrix") is matrix:
            del self.matrix

    def assemble(self) -> PETSc.Mat:
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._forms, bcs=self._bcs)
        self.matrix.assemble()
        return self.matrix


class Newton:
    """Solves residuals = 0 for `unknowns`, from their present values, which must satisfy `bcs`.

    SNES sees Newton's correction J⁻¹F as its function, and its Broyden updates make up for an old
    J. A new one is made when they are too slow, or when the owner sets `outdated`.
    """

    # Benchmarks switch this off, to compare with a new Jacobian at each iteration.
    reuses_jacobian = True

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        unknowns: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
        lag: int,
    ) -> None:
        """`lag` is the number of iterations that cost about as much as a new Jacobian."""
        self._residuals, self._unknowns, self._bcs, self._lag = residuals, unknowns, bcs, lag
        self._fixed = np.concatenate([np.zeros(0, int), *(bc.dof_indices()[0] for bc in bcs)])
        self.nonlocal_residual: NonlocalResidual | None = None
        self._parts = [fem.create_vector(unknown.function_space) for unknown in unknowns]
        self.owned_sizes = [part.index_map.size_local * part.block_size for part in self._parts]
        comm = unknowns[0].function_space.mesh.comm
        self._x = PETSc.Vec().createMPI((sum(self.owned_sizes), None), comm=comm)
        self._residual, self.size = self._x.duplicate(), self._x.size
        self.first_row = self._x.owner_range[0]
        self._factors: Factors | None = None  # none for a Jacobian that is not finite
        self._held: PETSc.Mat | None = None  # the matrix that they need, if they need one
        self._borrowed: Factors | None = None
        # If there are any, the next Jacobian is factorised in these, for about so many solves.
        self.blocks: Mapping[str, Block] = {}
        self.likely_solves, self._solves, self._may_split = 0.0, 0, True
        # Where the equations are exponential in an unknown, a large correction overshoots by far.
        self.damped_rows = np.zeros(0, int)
        self.jacobian_outdated = True
        self.extra_iterations = (
            0  # iterations since the last Jacobian that a new one would have saved
        )

    @functools.cached_property
    def _forms(self) -> list[fem.Form]:
        return [compile_form(residual) for residual in self._residuals]

    @functools.cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._residuals, self._unknowns, self._bcs)

    def borrow_factors(self, other: "Newton") -> None:
        """For the next solve, from equations that are nearly the same. They stay `other`'s."""
        self._borrowed, self.jacobian_outdated, self.extra_iterations = (
            other._factors,
            other._factors is None,
            0,
        )

    def _iterate(self, watch: "_Watch", note: Callable[[], None], updates: int) -> bool:
        """With a new SNES, since an old one keeps the Broyden updates of its last solve."""
        snes = PETSc.SNES().create(self._x.comm)
        snes.setOptionsPrefix(OPTIONS_PREFIX)
        snes.setFunction(self._correction, self._x.duplicate(), args=(note,))
        settings = {"snes_type": "nrichardson", "snes_linesearch_type": "basic"}
        if self.reuses_jacobian:
            settings |= {"snes_type": "qn", "snes_qn_type": "broyden", "snes_qn_m": str(updates)}
            settings |= {"snes_qn_restart_type": "none"}
        with petsc_options(settings):
            snes.setFromOptions()
        snes.setConvergenceTest(watch.test)
        snes.solve(None, self._x)
        converged = snes.getConvergedReason() > 0
        snes.destroy()
        return converged

    def split_by_unknown(self, array: np.ndarray) -> list[np.ndarray]:
        """This rank's part of a vector in the Jacobian's numbering, as a view for each unknown."""
        return np.split(array, np.cumsum(self.owned_sizes[:-1]).astype(int))

    def _gather(self) -> None:
        for unknown, owned in zip(
            self._unknowns, self.split_by_unknown(self._x.array), strict=True
        ):
            owned[:] = unknown.x.array[: len(owned)]

    def set_unknowns(self, array: Floats) -> None:
        """Sets the unknowns from this rank's part of a vector in the Jacobian's numbering."""
        for unknown, owned in zip(self._unknowns, self.split_by_unknown(array), strict=True):
            unknown.x.array[: len(owned)] = owned
            unknown.x.scatter_forward()

    def residual(self) -> PETSc.Vec:
        """At the present values of the unknowns. The next call overwrites it."""
        with self._residual as array:
            for form, part, owned in zip(
                self._forms, self._parts, self.split_by_unknown(array), strict=True
            ):
                part.array[:] = 0
                fem.assemble_vector(part.array, form)
                if part is self._parts[0]:
                    part.array[self._fixed] = 0
                part.scatter_reverse(InsertMode.add)
                owned[:] = part.array[: len(owned)]
            if self.nonlocal_residual and self.nonlocal_residual.is_active:
                array += self.nonlocal_residual.residual()
        return self._residual

    def _correction(
        self, _: PETSc.SNES, x: PETSc.Vec, correction: PETSc.Vec, note: Callable[[], None]
    ) -> None:
        self.set_unknowns(x.array_r)
        if self.jacobian_outdated or not self.reuses_jacobian:
            note()
            self.update_jacobian()
        # A failed factorisation leaves infinities, at which SNES stops.
        if factors := self._borrowed or self._factors:
            is_solved, self._solves = (
                factors.try_solve(self.residual(), correction),
                self._solves + 1,
            )
            if (
                not is_solved
                and isinstance(factors, BlockGaussSeidel)
                and math.isfinite(self._residual.norm())
            ):
                # A block may be singular, or need more pivoting, where the whole is sound.
                self._may_split, self.jacobian_outdated = False, True
                self._correction(None, x, correction, note)
                return
        else:
            correction.set(math.inf)
        with correction as array:
            array[self.damped_rows] = np.arcsinh(array[self.damped_rows])

    def unconstrained_residual(self) -> Floats:
        """That of the first unknown, over this rank's cells, with its fixed rows left in."""
        return fem.assemble_vector(self._forms[0]).array

    def _assemble(self) -> PETSc.Mat:
        """The forms' own matrix, or a new one that has the addition's entries too."""
        matrix = self._jacobian.assemble()
        added = (
            self.nonlocal_residual.jacobian()
            if self.nonlocal_residual and self.nonlocal_residual.is_active
            else None
        )
        if added is None:
            return matrix
        own = added.tocsr()[slice(*matrix.owner_range)]
        parts = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        extra, total = (
            PETSc.Mat().createAIJ(matrix.sizes, csr=parts, comm=matrix.comm),
            matrix.copy(),
        )
        total.axpy(1.0, extra, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        extra.destroy()
        return total

    def assemble_new_jacobian(self) -> PETSc.Mat:
        """A Jacobian that the caller owns."""
        matrix: PETSc.Mat = self._assemble()
        if self._held is not None and matrix is self._held:
            return matrix.copy()
        self._jacobian.hand_over(matrix)
        return matrix

    def _drop_factors(self) -> None:
        if self._factors is not None:
            self._factors.destroy()
        if self._held is not None and self._held is not self._jacobian.matrix:
            self._held.destroy()
        self._factors = self._held = None

    def update_jacobian(self) -> None:
        if self.blocks or self._held is None:
            self._drop_factors()  # first, so that they and the matrix never need memory together
        if self._solves:
            self.likely_solves = min(self.likely_solves, self._solves)
        matrix = self._assemble()
        self.jacobian_outdated, self.extra_iterations, self._solves, self._borrowed = (
            False,
            0,
            0,
            None,
        )
        # After an overflow MUMPS would search for pivots a hundred times as long, and in vain.
        is_sound = math.isfinite(matrix.norm())
        if matrix is not self._held or not is_sound:
            self._drop_factors()
        if is_sound and self.blocks and self._may_split:
            self._jacobian.hand_over(matrix)
            self._factors = BlockGaussSeidel(matrix, self.blocks, self.likely_solves)
            matrix.destroy()
        elif is_sound and self._factors is None:
            self._factors, self._held = MonolithicLU(matrix), matrix

    def take_linear_step(self) -> None:
        """One update with a new Jacobian, which is not kept: the linear response."""
        self._gather()
        correction, self.jacobian_outdated = self._x.duplicate(), True
        self._correction(None, self._x, correction, lambda: None)
        self._x.axpy(-1.0, correction)
        self.set_unknowns(self._x.array_r)
        self.jacobian_outdated = True

    def solve(
        self,
        norm: ConvergenceNorm,
        note: Callable[[], None],
        inspect: Callable[[], None],
        is_tight: bool = True,
    ) -> None:
        """`note` sees each state at which a Jacobian is made. After a setback `inspect` sees the
        state one update on, and may raise StepFailed. A tight `norm` is near round-off."""
        self._gather()
        self.jacobian_outdated |= self.extra_iterations > self._lag
        setbacks, first, delay = 0, math.inf, int(len(self.blocks) > 1)
        linearisations, most_setbacks = _PATIENCE[
            bool(self.nonlocal_residual and self.nonlocal_residual.is_active)
        ]
        for _ in range(linearisations):
            fresh, watch = self.jacobian_outdated, _Watch(self._x, norm, self._lag, delay)
            if self._iterate(watch, note, _UPDATES[is_tight]) or (
                is_tight and fresh and watch.least < _ROUND_OFF
            ):
                self.set_unknowns(watch.best.array_r)
                self.extra_iterations += max(0, len(watch.changes) - _USUAL_ITERATIONS)
                return
            self.jacobian_outdated = True
            if not watch.changes:
                raise StepFailed("the equations are singular or not finite")
            if watch.improved:
                watch.best.copy(self._x)
            elif fresh:
                # Newton's first update often overshoots after a sudden load, and then recovers.
                self.set_unknowns(watch.best.array_r)
                inspect()
                watch.best.copy(self._x)
                setbacks, first = setbacks + 1, min(first, size := watch.changes[0].max())
                if setbacks > most_setbacks or size > _RUNAWAY * first:
                    break
            else:
                watch.start.copy(self._x)
        raise StepFailed("Newton's method does not converge")


class _Watch:
    """Judges one run of iterations by the size of its corrections."""

    def __init__(self, x: PETSc.Vec, norm: ConvergenceNorm, lag: int, delay: int) -> None:
        """A correction takes `delay` more iterations to reach every unknown."""
        self._norm, self._lag, self._delay = norm, lag, delay
        self.start, self.best = x.copy(), x.copy()  # `best` has its correction applied
        self.changes: list[Floats] = []
        self.least, self.improved = math.inf, False

    def test(self, snes: PETSc.SNES, iteration: int, _: tuple[float, ...]) -> int:
        correction = snes.getFunction()[0]
        change, allowed = self._norm(correction.array_r)
        self.changes.append(change)
        sizes = (np.array(self.changes) / allowed).max(axis=1)
        if sizes[-1] <= sizes.min():
            self.best.waxpy(-1.0, correction, snes.getSolution())
            self.least, self.improved = sizes[-1], iteration > 0
        if sizes[-1] <= 1:
            return _REASON.CONVERGED_SNORM_RELATIVE
        if iteration <= self._delay:
            return _REASON.ITERATING
        if not sizes[-1] < sizes[-3:-1].max():
            return _REASON.DIVERGED_DTOL
        rate = (sizes[-1] / sizes[: self._delay + 1].max()) ** (1 / (iteration - self._delay))
        to_go = math.log(sizes[-1]) / -math.log(min(rate, 0.999))
        slow = iteration > 1 + self._delay and (
            to_go > self._lag + _USUAL_ITERATIONS + 1 or iteration > _MOST_ITERATIONS
        )
        return _REASON.DIVERGED_MAX_IT if slow else _REASON.ITERATING
