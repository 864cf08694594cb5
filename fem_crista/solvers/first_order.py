"""Solves the linear equations  damping y' + stiffness y + coupling h = 0  for y, given a field h.

A factorisation is kept for as long as it serves, and iterative refinement makes up for factors
that are only approximate.
"""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to
from petsc4py import PETSc

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.solvers.jacobian_factors import Block, BlockGaussSeidel, Factors, MonolithicLU
from fem_crista.solvers.pencil import matvec, nonzero_columns

type ArrayMap = Callable[[Floats], Floats]

# Relative tolerances. The tight one serves where results are subtracted, or where the flow is far
# larger than the displacement.
_TOLERANCE = 1e-6
_TIGHT_TOLERANCE = 1e-9
_ROUND_OFF = 1e-13
_MOST_REFINEMENTS = 30
# A superposition forgets its responses when it has more than this many.
_MOST_RESPONSES = 40
# An input is new if it lies more than this many tolerances outside the span of the earlier inputs.
_NEW_INPUT_TOLERANCES = 5
# The iterations of GMRES between restarts, and the number of those cycles.
_GMRES_RESTART = 50
_GMRES_CYCLES = 4


class _Superposition:
    """A costly linear map that answers by superposing its responses to earlier inputs.

    Only the part of an input outside the span of the earlier inputs needs a solve. The inputs of a
    run in time soon bring nothing new.
    """

    def __init__(self, linear_map: ArrayMap, sum_over_ranks: ArrayMap, tolerance: float) -> None:
        """Wrap `linear_map`. A new part of an input is ignored below the relative `tolerance`."""
        self._linear_map = linear_map
        self._sum_over_ranks = sum_over_ranks
        self._tolerance = tolerance
        self._inputs: list[Floats] = []  # orthonormal
        self._responses: list[Floats] = []

    def _project(self, vector: Floats) -> tuple[Floats, Floats]:
        """Return a vector's coefficients in the basis of stored inputs, and the part outside it.

        The method is classical Gram–Schmidt, applied twice against round-off.
        """
        coefficients = np.zeros(len(self._inputs))
        if self._inputs:
            basis = np.array(self._inputs)
            for _ in range(2):
                overlaps = self._sum_over_ranks(basis @ vector)
                vector = vector - overlaps @ basis
                coefficients = coefficients + overlaps
        return coefficients, vector

    def __call__(self, vector: Floats) -> Floats:
        """Return the linear map's response to a vector, solving only for the vector's new part."""
        if len(self._inputs) > _MOST_RESPONSES:
            self._inputs = []
            self._responses = []
        coefficients, new_part = self._project(vector)
        squared_norms = self._sum_over_ranks(np.array([new_part @ new_part, vector @ vector]))
        new_norm, whole_norm = np.sqrt(squared_norms)
        # A first input of zero is solved for too, to learn the shape of a response.
        is_first_and_zero = not self._inputs and not new_norm
        if new_norm > self._tolerance * whole_norm or is_first_and_zero:
            self._inputs.append(new_part / (new_norm or 1))
            self._responses.append(self._linear_map(self._inputs[-1]))
            coefficients = np.append(coefficients, new_norm)
        total = np.zeros_like(self._responses[0])
        for coefficient, response in zip(coefficients, self._responses, strict=True):
            total += coefficient * response
        return total


class LinearEvolution:
    """The equations damping y' + stiffness y + coupling h = 0: in time, at rest, or under a wave.

    Arrays are this rank's part, and every method is collective. A *rate* is the factor of y in the
    discrete time derivative, such as 1 / Δt for backward Euler.

    Attributes:
        dynamic: The local indices of the unknowns that have a time derivative.
    """

    def __init__(
        self,
        stiffness: PETSc.Mat,
        damping: PETSc.Mat,
        coupling: PETSc.Mat,
        blocks: Callable[[float], Mapping[str, Block]],
    ) -> None:
        """Store the matrices of the linear equations. Nothing is factorised yet.

        `blocks(rate)` gives the blocks for a block Gauss–Seidel sweep, or none if the matrix at
        that rate must be factorised whole. Block factors are made from the stiffness alone, and so
        serve for all rates that have blocks.
        """
        self._stiffness = stiffness
        self._damping = damping
        self._coupling = coupling
        self._blocks = blocks
        self._comm = stiffness.comm.tompi4py()
        self._solution, self._load = stiffness.createVecs()
        self.dynamic = nonzero_columns(damping)
        self._tolerance = _TOLERANCE

        self._factors: Factors | None = None
        self._factorised_rate = np.nan  # of monolithic factors
        self._may_use_blocks = True
        self._factor_lender: Self | None = None

        self._superposition: _Superposition | None = None
        self._superposition_rate = np.nan
        self._gain = 0.0  # the size of y over that of h, in the first step where y is not zero

    def borrow_factors(self, other: Self) -> None:
        """Use the factors of nearly the same equations, until refinement fails with those."""
        self._factor_lender = other

    def use_tight_tolerance(self) -> None:
        """Solve to a relative 1e-9 from now on, as differences between two results need."""
        self._tolerance = _TIGHT_TOLERANCE

    def max_norm(self, values: Floats) -> float:
        """Return the largest magnitude in an array that is spread over the ranks."""
        return float(max(self._comm.allgather(np.abs(values).max(initial=0))))

    def _factors_at(self, rate: float) -> Factors:
        """Return exact or approximate factors of stiffness + rate damping, reused if they serve."""
        if self._factor_lender is not None:
            return self._factor_lender._factors_at(rate)
        blocks = self._blocks(rate) if self._may_use_blocks else {}
        if self._factors is not None:
            if blocks and isinstance(self._factors, BlockGaussSeidel):
                return self._factors
            if not blocks and rate == self._factorised_rate:
                return self._factors
            self._factors.destroy()
        if blocks:
            self._factors = BlockGaussSeidel(self._stiffness, blocks, 0)
            self._factorised_rate = np.nan
        else:
            matrix = self._stiffness.copy()
            matrix.axpy(rate, self._damping, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._factors = MonolithicLU(matrix)
            self._factorised_rate = rate
        return self._factors

    def _apply_factors(self, factors: Factors, load: np.ndarray) -> np.ndarray:
        """Solve once with `factors` for a real or complex load. Raise SolverError if singular."""
        if np.iscomplexobj(load):
            real = self._apply_factors(factors, load.real)
            return real + 1j * self._apply_factors(factors, load.imag)
        self._load.array[:] = load
        if not factors.try_solve(self._load, self._solution):
            raise SolverError("The linear equations are singular. Try another mesh.size.")
        return self._solution.array_r.copy()

    def _apply_matrix(self, rate: complex, state: np.ndarray) -> np.ndarray:
        """Return (stiffness + rate damping) state."""
        return matvec(self._stiffness, state) + rate * matvec(self._damping, state)

    def _refine(
        self, factors: Factors, rate: float, load: Floats, guess: Floats | None
    ) -> Floats | None:
        """Solve (stiffness + rate damping) y = load by iterative refinement with `factors`.

        Convergence is judged on the unknowns that have a time derivative, and needs at least two
        corrections. Returns None if the iteration does not converge.
        """
        state = np.zeros(len(load)) if guess is None else guess.copy()
        for iteration in range(_MOST_REFINEMENTS):
            is_zero = iteration == 0 and guess is None
            residual = load if is_zero else load - self._apply_matrix(rate, state)
            correction = self._apply_factors(factors, residual)
            state += correction
            if iteration > 0:
                allowed = self._tolerance * self.max_norm(state[self.dynamic])
                round_off = _ROUND_OFF * self.max_norm(state)
                if self.max_norm(correction[self.dynamic]) <= allowed + round_off:
                    return state
        return None

    def solve(self, rate: float, load: Floats, guess: Floats | None = None) -> Floats:
        """Return (stiffness + rate damping)⁻¹ load, by iterative refinement from `guess`.

        If the refinement fails, borrowed factors give way for good to this object's own, and block
        factors to a monolithic LU. If even that fails, SolverError is raised.
        """
        while True:
            factors = self._factors_at(rate)
            state = self._refine(factors, rate, load, guess)
            if state is not None:
                return state
            was_borrowed = self._factor_lender is not None
            if not was_borrowed and isinstance(factors, MonolithicLU):
                raise SolverError(
                    "The linear equations are all but singular. Try another mesh.size."
                )
            self._may_use_blocks = was_borrowed
            self._factor_lender = None

    def _solve_step(self, rate: float, h: Floats, history: Floats) -> Floats:
        """Solve for y under the field h, where y' = rate y + history, from the guess y' = 0."""
        load = -matvec(self._coupling, h) - matvec(self._damping, history)
        return self.solve(rate, load, -history / rate)

    def step(self, rate: float, h: Floats, history: Floats) -> Floats:
        """Return the state y after an implicit time step under the field h.

        The discrete time derivative is y' = rate y + history. With block factors each solve takes
        several sweeps, so the responses to earlier steps of the same rate are superposed.
        """
        if not self._blocks(rate):
            return self._solve_step(rate, h, history)
        if not self._gain:
            state = self._solve_step(rate, h, history)
            self._gain = self.max_norm(state[self.dynamic]) / (self.max_norm(h) or 1)
            return state
        history_scale = rate * self._gain  # makes the two parts of an input alike in size

        def respond(h_and_history: Floats) -> Floats:
            full_history = np.zeros(len(history))
            full_history[self.dynamic] = history_scale * h_and_history[len(h) :]
            return self._solve_step(rate, h_and_history[: len(h)], full_history)

        if self._superposition is None or self._superposition_rate != rate:
            tolerance = _NEW_INPUT_TOLERANCES * self._tolerance
            self._superposition = _Superposition(respond, self._comm.allreduce, tolerance)
            self._superposition_rate = rate
        return self._superposition(np.append(h, history[self.dynamic] / history_scale))

    def static_response(self, h: Floats, rate: float) -> Floats:
        """Return the state y at rest under the field h, as one very long step from y = 0.

        `rate` is 1 / that step's length. It is tiny, and only serves to keep what is conserved.
        """
        return self.solve(rate, -matvec(self._coupling, h))

    def harmonic_response(self, frequency: float, h: np.ndarray) -> np.ndarray:
        """Return the complex amplitude of y under the field h exp(iωt), where ω is `frequency`.

        The method is GMRES on (stiffness + iω damping) y = −coupling h. PETSc is real here, so the
        preconditioner is stiffness + ω damping, whose eigenvalues differ by a factor of at most √2.
        """
        factors = self._factors_at(frequency)
        owned_rows = slice(*self._stiffness.owner_range)

        # SciPy's GMRES is serial, so each rank runs it on whole vectors.
        def precondition(load: np.ndarray) -> np.ndarray:
            return np.concatenate(self._comm.allgather(self._apply_factors(factors, load)))

        def apply_operator(state: np.ndarray) -> np.ndarray:
            return precondition(self._apply_matrix(1j * frequency, state[owned_rows] + 0j))

        operator = scipy.sparse.linalg.LinearOperator(
            self._stiffness.size, apply_operator, dtype=complex
        )
        load = precondition(-matvec(self._coupling, h))
        state, failed = scipy.sparse.linalg.gmres(
            operator, load, rtol=_TIGHT_TOLERANCE, restart=_GMRES_RESTART, maxiter=_GMRES_CYCLES
        )
        if failed:
            raise SolverError("The response of the shape did not converge. Try another frequency.")
        return np.asarray(state[owned_rows])
