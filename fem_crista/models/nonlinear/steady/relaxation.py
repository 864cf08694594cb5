"""A membrane's way to its steady state: which fields it follows, and how closely."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.models.nonlinear.kinetics import Kinetics
from fem_crista.models.nonlinear.steady.linearisation import mesh_error
from fem_crista.solvers.pseudo_transient import PseudoTimeState, PseudoTransientContinuation
from fem_crista.solvers.time_stepper import TimeStep
from fem_crista.terms.pull import tether_radius
from fem_crista.terms.species.keys import mobile

if TYPE_CHECKING:
    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.model import MembraneModel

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
_STEPS_PER_RADIUS = 20  # of a tether, at most


def remedy(case: Case) -> str:
    if case.pull and case.pull.force:
        return "A force above that of a tether draws one for ever: lower it, or give pull.height."
    if mobile(case):
        return "If a species forms domains, they may merge ever more slowly: run in time."
    return (
        "A run in time shows what happens, and `fem-crista branch` from a milder value of a key "
        "shows where the steady states end. If they do not, lower mesh.size."
    )


class _Relaxing:
    """A `PseudoTransientModel`. `least` has the least stored size of each balanced unknown."""

    def __init__(self, model: MembraneModel, least: Floats, finer: float = 1.0) -> None:
        self._model, self._least, self._finer = model, least, finer
        self._balanced = balanced = model.problem.balanced
        self.request_reference_update = model.request_reference_update
        kinetics = Kinetics(model.discretisation, model.solution)
        self.is_direct = not balanced or kinetics.drain
        # Errors in a conserved amount would add up from step to step.
        self._exact = model.problem.anchored or bool(kinetics.conserved)

    def _driven(self, step: TimeStep) -> TimeStep:
        return replace(step, drive=self._model.steady_drive)

    def attempt(
        self, step: TimeStep, tolerance_factor: float, speed_up_fields: bool = False
    ) -> None:
        own = 0.0 if self.is_direct else 1.0
        if speed_up_fields and own:
            own = min(own, self._model.problem.scales.time / self.slowest_time())
        time_scaling = {unknown.name: own for unknown in self._balanced}
        self._model.attempt(self._driven(step), tolerance_factor, time_scaling, DRAG)

    def accept(self, step: TimeStep) -> None:
        self._model.advance(self._driven(step), "On the way to the steady state")

    def relative_changes(self) -> tuple[float, float]:
        changes, sizes = self._model.field_changes()
        exponents = [unknown.exponent for unknown in self._balanced]
        sizes = np.where(exponents, _EXPONENT_SIZE, np.maximum(sizes, self._least))
        followed = 0.0 if self.is_direct else float((changes / sizes).max())
        return self._model.shape_change(), followed

    def slowest_time(self) -> float:
        model = self._model
        return 0.0 if self.is_direct else 1 / Kinetics(model.discretisation, model.solution).slowest

    @property
    def relaxation(self) -> PseudoTransientContinuation:
        problem = self._model.problem
        near = problem.anchored and (self.is_direct or problem.is_monotone)
        interval = problem.numerics.update_interval
        finer = self._finer / interval
        settings = problem.scales.time, mesh_error(problem), self._exact, near, finer
        radius = min(problem.scales.length, tether_radius(problem.case))
        radii = abs(getattr(problem.case.pull, "height", None) or 0) / radius
        further = round(_STEPS_PER_RADIUS * radii / interval)
        # Against a drag, bending relaxes in a time that goes as the fourth power of the length.
        quickest = min(1.0, problem.sizing.thinnest_layer / problem.sizing.length) ** 4
        return PseudoTransientContinuation(
            self, *settings, further, problem.numerics.tolerance, quickest
        )

    def ranges(self) -> Floats:
        """For each balanced unknown, its least and its largest value."""
        values = [self._model.solution.values[unknown.name] for unknown in self._balanced]
        return np.reshape([(each.min(), each.max()) for each in values], (-1, 2))


def towards_steady_state(model: MembraneModel) -> Iterator[None]:
    """Goes on from `model.way`, or else from the initial state, and yields after each step.

    Raises SolverError if it matters how exactly the way is followed.
    """
    problem = model.problem
    scales = np.array([unknown.scale for unknown in problem.balanced])
    initial = np.array([abs(unknown.initial) or np.inf for unknown in problem.balanced]) / scales

    def go(relaxing: _Relaxing, pseudo_time: PseudoTimeState | None = None) -> Iterator[None]:
        model.pseudo_time = pseudo_time or relaxing.relaxation.start()
        try:
            yield from relaxing.relaxation.steps(model.pseudo_time)
        except SolverError as error:
            raise SolverError(f"{error} {remedy(problem.case)}") from None

    relaxing = _Relaxing(model, np.minimum(initial, _LEAST_SIZE))
    yield from go(relaxing, model.pseudo_time)
    after = relaxing.ranges()
    if relaxing.is_direct or not problem.case.terms:
        return
    for finer in _FINER:
        before, reached = after, model.field_changes()[1]
        # A field that has stayed at round-off has no size of its own.
        least = np.where(reached > _LEAST_SIZE**4, _LEAST_SHARE * reached, _LEAST_SIZE)
        model.start()
        yield from go(_Relaxing(model, np.minimum(initial, least), finer))
        after = relaxing.ranges()
        sizes = np.maximum(np.abs(after).max(axis=1), least * scales)
        differences = np.abs(after - before).max(axis=1) / sizes
        if differences.max() <= _ALIKE[problem.anchored]:
            return
    raise SolverError(
        f"Where {problem.balanced[differences.argmax()].name} comes to rest depends on the way "
        f"there: two ways end {differences.max():.2%} apart. Run in time, until nothing changes."
    )
