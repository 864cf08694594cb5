"""damping y' + stiffness y + coupling h = 0, with one factorisation for as long as it serves."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to
from petsc4py import PETSc

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.solvers.jacobian_factors import Block, BlockGaussSeidel, Factors, MonolithicLU
from fem_crista.solvers.pencil import matvec

type Map = Callable[[Floats], Floats]

_TOLERANCE, _ROUND_OFF, _MOST_SWEEPS, _FAST = 1e-6, 1e-13, 30, 1e-3
_TIGHT = 1e-9  # where results are subtracted, or the flow is far larger than the displacement
# So many responses are kept, and a cause is new from this many tolerances off theirs.
_MOST_KEPT, _NEW = 40, 5
_MOST_KRYLOV = 200


class _Superposition:
    """A linear map that keeps its answers. A field in time soon brings nothing new."""

    def __init__(self, respond: Map, total: Map, tolerance: float) -> None:
        """`total` sums over the ranks."""
        self._respond, self._total, self._tolerance = respond, total, tolerance
        self._causes: list[Floats] = []  # orthonormal
        self._effects: list[Floats] = []

    def __call__(self, cause: Floats) -> Floats:
        if len(self._causes) > _MOST_KEPT:
            self._causes, self._effects = [], []
        rest, weights = cause, np.zeros(len(self._causes))
        for _ in range(2 * bool(self._causes)):  # twice, against round-off
            shares = self._total((known := np.array(self._causes)) @ rest)
            rest, weights = rest - shares @ known, weights + shares
        new, whole = np.sqrt(self._total(np.array([rest @ rest, cause @ cause])))
        if new > self._tolerance * whole or not (self._causes or new):
            self._causes.append(rest / (new or 1))
            self._effects.append(self._respond(self._causes[-1]))
            weights = np.append(weights, new)
        found = np.zeros_like(self._effects[0])
        for weight, effect in zip(weights, self._effects, strict=True):
            found += weight * effect
        return found


class LinearEvolution:
    """Arrays are this rank's part, and every method is collective."""

    def __init__(
        self,
        stiffness: PETSc.Mat,
        damping: PETSc.Mat,
        coupling: PETSc.Mat,
        blocks: Callable[[float], Mapping[str, Block]],
    ) -> None:
        """`blocks` gives those into which the matrix at a rate may be split, if any. The
        stiffness alone then serves, for all such rates."""
        self._stiffness, self._damping, self._coupling = stiffness, damping, coupling
        self._blocks, self._comm = blocks, stiffness.comm.tompi4py()
        self._solution, self._load = stiffness.createVecs()
        weights = np.random.default_rng(0).uniform(1, 2, damping.local_size[0])
        self.dynamic = np.flatnonzero(matvec(damping, weights, transposed=True))
        self._factors: Factors | None = None
        self._factorised_rate, self._splits = np.nan, True
        self._lender: Self | None = None
        self._kept: tuple[float, _Superposition] | None = None
        self._gain = 0.0
        self._tolerance = _TOLERANCE

    def borrow_factors(self, other: Self) -> None:
        """From equations that are nearly the same, as long as those factors serve."""
        self._lender = other

    def use_tight_tolerance(self) -> None:
        self._tolerance = _TIGHT

    def _factors_at(self, rate: float) -> Factors:
        if self._lender is not None:
            return self._lender._factors_at(rate)
        blocks = self._blocks(rate) if self._splits else {}
        if self._factors is not None:
            if (
                isinstance(self._factors, BlockGaussSeidel)
                if blocks
                else rate == self._factorised_rate
            ):
                return self._factors
            self._factors.destroy()
        if blocks:
            self._factors, self._factorised_rate = (
                BlockGaussSeidel(self._stiffness, blocks, 0),
                np.nan,
            )
        else:
            matrix = self._stiffness.copy()
            matrix.axpy(rate, self._damping, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._factors, self._factorised_rate = MonolithicLU(matrix), rate
        return self._factors

    def _corrected(self, factors: Factors, load: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(load):
            return self._corrected(factors, load.real) + 1j * self._corrected(factors, load.imag)
        self._load.array[:] = load
        if not factors.try_solve(self._load, self._solution):
            raise SolverError("The linear equations are singular. Try another mesh.size.")
        return self._solution.array_r.copy()

    def _product(self, rate: complex, state: np.ndarray) -> np.ndarray:
        return matvec(self._stiffness, state) + rate * matvec(self._damping, state)

    def max_norm(self, values: Floats) -> float:
        return float(max(self._comm.allgather(np.abs(values).max(initial=0))))

    def solve(self, rate: float, load: Floats, guess: Floats | None = None) -> Floats:
        """(stiffness + rate damping)⁻¹ load."""
        factors, last = self._factors_at(rate), 0.0
        state = np.zeros(len(load)) if guess is None else guess.copy()
        for _ in range(_MOST_SWEEPS):
            left = load - self._product(rate, state) if last or guess is not None else load
            state += (change := self._corrected(factors, left))
            size, moved = (self.max_norm(each[self.dynamic]) for each in (state, change))
            # Where the corrections shrink fast, the next one is known to be small.
            to_come = moved * moved / last if moved < _FAST * last else moved
            if last and to_come <= self._tolerance * size + _ROUND_OFF * self.max_norm(state):
                return state
            last = moved or np.finfo(float).tiny
        if self._lender is None and isinstance(factors, MonolithicLU):
            raise SolverError("The linear equations are all but singular. Try another mesh.size.")
        self._splits, self._lender = self._lender is not None, None
        return self.solve(rate, load, guess)

    def step(self, rate: float, h: Floats, history: Floats) -> Floats:
        """The state whose time derivative is rate y + history."""

        def respond(h: Floats, history: Floats) -> Floats:
            load = -matvec(self._coupling, h) - matvec(self._damping, history)
            return self.solve(rate, load, -history / rate)

        if not self._blocks(rate):
            return respond(h, history)
        if not self._gain:
            found = respond(h, history)
            self._gain = self.max_norm(found[self.dynamic]) / (self.max_norm(h) or 1)
            return found
        weight = rate * self._gain  # makes the two parts of a cause alike in size

        def respond_to(cause: Floats) -> Floats:
            whole = np.zeros(len(history))
            whole[self.dynamic] = weight * cause[len(h) :]
            return respond(cause[: len(h)], whole)

        if self._kept is None or self._kept[0] != rate:
            self._kept = (
                rate,
                _Superposition(respond_to, self._comm.allreduce, _NEW * self._tolerance),
            )
        return self._kept[1](np.append(h, history[self.dynamic] / weight))

    def static_response(self, h: Floats, rate: float) -> Floats:
        """After a step so long that `rate` only serves to keep what is conserved."""
        return self.solve(rate, -matvec(self._coupling, h))

    def harmonic_response(self, frequency: float, h: np.ndarray) -> np.ndarray:
        """The complex amplitude of y for that of h. PETSc is real here, so the factors are those
        of a step at that rate, whose eigenvalues differ by a factor of at most √2."""
        factors, comm = self._factors_at(frequency), self._comm
        own = slice(*self._stiffness.owner_range)

        def preconditioned(load: np.ndarray) -> np.ndarray:
            return np.concatenate(comm.allgather(self._corrected(factors, load)))

        operator = scipy.sparse.linalg.LinearOperator(
            self._stiffness.size,
            lambda state: preconditioned(self._product(1j * frequency, state[own] + 0j)),
            dtype=complex,
        )
        load = preconditioned(-matvec(self._coupling, h))
        state, failed = scipy.sparse.linalg.gmres(
            operator, load, rtol=_TIGHT, restart=_MOST_KRYLOV // 4, maxiter=4
        )
        if failed:
            raise SolverError("The response of the shape did not converge. Try another frequency.")
        return np.asarray(state[own])
