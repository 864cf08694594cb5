"""A membrane's way to its steady state: which fields it follows, and how closely."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.model.kinetics import Kinetics
from fem_crista.solvers.steady import relax
from fem_crista.solvers.stepping import TimeStep
from fem_crista.terms.species.keys import mobile

if TYPE_CHECKING:
    from fem_crista.model.model import MembraneModel

# It restrains flat parts, which bend with no viscous resistance.
DRAG = 10.0
# A field's change is relative to at least this share of its scale, so that it can leave zero. Once
# its size is known, it is a share of that.
_LEAST_SIZE, _LEAST_SHARE = 1e-3, 1e-2
# An exponent's change is relative to this, so that Newton's method stays near its own range.
_EXPONENT_SIZE = 2.0
# A user's reactions are followed in steps that are this much finer, until two ways end alike.
_FINER = 2.5, 6.25
# Alike: on the initial mesh, and on one that follows the shape and so differs from way to way.
_ALIKE = {True: 1e-4, False: 2e-2}
_DOMAINS = " If a species forms domains, they may merge ever more slowly: run in time."


class _Way:
    """A `Relaxing`. `least` has, for each balanced unknown, the least size of its stored values."""

    def __init__(self, model: MembraneModel, least: Floats, finer: float = 1.0) -> None:
        self._model, self._least, self._finer = model, least, finer
        self._balanced = balanced = model.problem.balanced
        self.straighten = model.straighten
        kinetics = Kinetics(model.discretisation, model.solution)
        self.is_direct = not balanced or kinetics.drain
        # Errors in a conserved amount would add up from step to step.
        self._exact = model.problem.anchored or bool(kinetics.conserved)

    def _driven(self, step: TimeStep) -> TimeStep:
        return replace(step, drive=self._model.steady_drive)

    def attempt(self, step: TimeStep, tolerance_factor: float) -> None:
        pace = {unknown.name: 0.0 for unknown in self._balanced if self.is_direct}
        self._model.attempt(self._driven(step), tolerance_factor, pace, DRAG)

    def accept(self, step: TimeStep) -> None:
        self._model.advance(self._driven(step), "On the way to the steady state")

    def changes(self) -> tuple[float, float]:
        changes, sizes = self._model.field_changes()
        exponents = [unknown.exponent for unknown in self._balanced]
        sizes = np.where(exponents, _EXPONENT_SIZE, np.maximum(sizes, self._least))
        followed = 0.0 if self.is_direct else float((changes / sizes).max())
        return self._model.shape_change(), followed

    def slowest_time(self) -> float:
        model = self._model
        return 0.0 if self.is_direct else 1 / Kinetics(model.discretisation, model.solution).slowest

    def go(self) -> Floats:
        """For each balanced unknown, its least and its largest value at the end."""
        problem = self._model.problem
        near = problem.anchored and (self.is_direct or problem.is_monotone)
        remedy = _DOMAINS if mobile(problem.case) else ""
        relax(self, problem.scales.time, self._exact, near, self._finer, remedy)
        values = [self._model.solution.values[unknown.name] for unknown in self._balanced]
        return np.reshape([(each.min(), each.max()) for each in values], (-1, 2))


def find_steady_state(model: MembraneModel) -> None:
    """From the initial state, or SolverError if it matters how exactly the way is followed."""
    problem = model.problem
    scales = np.array([unknown.scale for unknown in problem.balanced])
    initial = np.array([abs(unknown.initial) or np.inf for unknown in problem.balanced]) / scales
    way = _Way(model, np.minimum(initial, _LEAST_SIZE))
    after = way.go()
    if way.is_direct or not problem.case.terms:
        return
    for finer in _FINER:
        before, reached = after, model.field_changes()[1]
        # A field that has stayed at round-off has no size of its own.
        least = np.where(reached > _LEAST_SIZE**4, _LEAST_SHARE * reached, _LEAST_SIZE)
        model.start()
        after = _Way(model, np.minimum(initial, least), finer).go()
        sizes = np.maximum(np.abs(after).max(axis=1), least * scales)
        differences = np.abs(after - before).max(axis=1) / sizes
        if differences.max() <= _ALIKE[problem.anchored]:
            return
    raise SolverError(
        f"Where {problem.balanced[differences.argmax()].name} comes to rest depends on the way "
        f"there: two ways end {differences.max():.2%} apart. Run in time, until nothing changes."
    )
