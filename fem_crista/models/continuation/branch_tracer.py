"""Steps along a branch of steady states, each with its stability."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats, under
from fem_crista.models.continuation.family import KeyFamily
from fem_crista.models.nonlinear.diagnosis import indeterminacy, require_determinacy
from fem_crista.models.nonlinear.linearisation import mesh_error
from fem_crista.models.nonlinear.safeguards import Safeguards
from fem_crista.solvers.bifurcations import Bifurcation, BranchSegment, ContinuationPoint
from fem_crista.solvers.continuation import ArclengthContinuation, CorrectorFailed
from fem_crista.solvers.rate_trend import LeadingRates, RateTrend
from fem_crista.solvers.time_stepper import StepFailed, TimeStep

# Steps, in their largest relative change. The model's own limits are sought less closely than a
# way on for Newton's method.
_FIRST, _LONGEST, _SHORTEST = 0.06, 0.25, {False: 2e-3, True: 1e-5}
# The turn of the tangent in a step, in radians: that aimed at, and the most.
_TURN, _MOST_TURN = 0.15, 0.4
_MOST_SHAPE_CHANGE, _GROWTH = 0.45, 1.6
# How far a new mesh may move the state.
_MOST_SHIFT = 0.1
# A rate that is zero to within the mesh's error for a shorter way than this is just crossing zero.
_CROSSING = 0.6
# The trend of a rate is continued over this many steps, since it may curve towards zero.
_AHEAD = 1.5
# A rate above this, in the model's own time, is far from zero, however steeply it has just fallen.
_LARGE_RATE = 30.0
_STILL = TimeStep(0.0, 1.0, (0.0, 0.0, 0.0))


class TracedPoint(NamedTuple):
    """While it is the latest, the model's outputs are its own."""

    share: float
    unstable: int
    is_neutral: bool
    bifurcation: Bifurcation | None = None
    may_hide_crossings: bool = False  # two that cancel, in the step that ends here


class StateLeftModel(Exception):
    """The state has left the model, for the reason given."""


class BranchTracer:
    """At the branch point number `switch` it leaves for the other branch, with a negative number
    in the opposite sense. Every method is collective."""

    def __init__(self, family: KeyFamily, switch: int | None) -> None:
        self._family, self._model, self._curve = family, family.model, ArclengthContinuation(family)
        self._switch, self._size, self.branch_points = switch or 0, _FIRST, 0
        self._is_forking = False  # the last place is a branch point, and its tangent the mode
        self._last: ContinuationPoint | None = None
        self._trend, self._safeguards = RateTrend(), Safeguards(self._model.problem)
        self._watch_shape = True

    @property
    def has_switched(self) -> bool:
        return 0 < abs(self._switch) <= self.branch_points

    @property
    def is_at_an_end(self) -> bool:
        """Of the range, and heading out of it."""
        return self._last is not None and self._last.position[-1] == (self._last.tangent[-1] > 0)

    def _solved(
        self, guess: Floats, normal: Floats, damp_neutral_modes: bool, reach: float
    ) -> Floats:
        """It is the model's attempted state."""
        share = guess[-1]

        def solve(flat: Floats) -> Floats:
            nonlocal share
            position = self._curve.correct(
                np.append(flat, share), normal, damp_neutral_modes, reach
            )
            share = position[-1] if normal[:-1].any() else share
            return position[:-1]

        self._model.integrator.attempt_by(solve, guess[:-1])
        return np.append(self._model.integrator.history.attempted, share)

    def _at_value(self, guess: Floats, damp_neutral_modes: bool, reach: float) -> Floats:
        return self._solved(guess, np.append(0 * guess[:-1], 1), damp_neutral_modes, reach)

    def _continuation_point(
        self, position: Floats, direction: Floats
    ) -> tuple[ContinuationPoint, LeadingRates]:
        """Return the place with its tangent and its stability, and its leading growth rates."""
        last, linearisation = self._last, self._family.linearisation(position)
        # A search that fails takes ten times as long as one that succeeds, so it is not repeated.
        growth = linearisation.growth(last.unstable if last else 0, self._watch_shape)
        surely, here, has_zero, rates, self._watch_shape = growth
        way = last.neutral_arclength + self._size if last else math.inf
        way = way if has_zero else 0.0
        is_neutral = way > _CROSSING
        tangent = self._curve.tangent(position, direction, is_neutral)
        return ContinuationPoint(
            position, tangent, surely if is_neutral else here, is_neutral, way
        ), rates

    def _accept(self, point: ContinuationPoint) -> None:
        self._family.tune(point.position[-1])
        self._model.integrator.attempt_by(np.copy, point.position[:-1])
        try:
            self._model.integrator.advance(_STILL, "Beyond it")
        except SolverError as error:
            raise StateLeftModel(str(error)) from None
        if reason := indeterminacy(self._model.problem, self._model.solution):
            raise StateLeftModel(reason)
        self._last = point

    def _point(
        self, point: ContinuationPoint, bifurcation: Bifurcation | None = None
    ) -> TracedPoint:
        position = bifurcation.position if bifurcation else point.position
        self._family.show(position)
        return TracedPoint(position[-1], point.unstable, point.is_neutral, bifurcation)

    def begin(self) -> TracedPoint:
        """Where a steady run would end."""
        self._model.solve_steady()
        require_determinacy(self._model.problem, self._model.solution)
        position = np.append(self._model.integrator.history.present, 0.0)
        try:
            if self._family.acts_on_attached:
                position = self._at_value(position, False, _MOST_SHIFT)
            point, rates = self._continuation_point(position, np.append(0 * position[:-1], 1))
            self._accept(point)
        except (StepFailed, StateLeftModel) as failure:
            raise SolverError(
                f"The branch cannot begin: {failure}. Start at another value."
            ) from None
        self._trend = RateTrend(rates)
        return self._point(point)

    def _rebased(self, last: ContinuationPoint) -> ContinuationPoint:
        """On a new reference configuration, if one is due."""
        if self._is_forking or (direction := self._family.updated(last.tangent)) is None:
            return last
        guess = np.append(self._model.integrator.history.present, last.position[-1])
        try:
            position = self._solved(guess, direction, last.is_neutral, _MOST_SHIFT)
        except StepFailed:
            # The next step may yet converge, if this place is merely too near a branch point.
            return last._replace(position=guess, tangent=self._curve.normalise(direction))
        tangent = self._curve.tangent(position, direction, last.is_neutral)
        return last._replace(position=position, tangent=tangent)

    def _attempt(self, last: ContinuationPoint) -> tuple[ContinuationPoint, LeadingRates, float]:
        """Return the next station, its leading rates, and the angle by which the curve turns."""
        curve, size = self._curve, self._size
        position = last.position + size / curve.max_norm(last.tangent) * last.tangent
        # At a fork the heading says nothing of how fast the key changes.
        reach = max(4 * size, _LONGEST) if self._is_forking else 0.6 * size
        if 0 <= position[-1] <= 1:
            position = self._solved(position, last.tangent, last.is_neutral, reach)
        if not 0 <= position[-1] <= 1:
            end, change = float(position[-1] > 1), position - last.position
            guess = last.position + (end - last.position[-1]) / change[-1] * change
            position = self._at_value(np.append(guess[:-1], end), last.is_neutral, reach)
        if self._model.integrator.shape_change() > _MOST_SHAPE_CHANGE:
            raise CorrectorFailed("the shape changes too fast")
        discretisation = self._model.integrator.discretisation
        surface = discretisation.diagnostics.surface(discretisation.reference, position[:-1])
        self._safeguards.check_no_crossing(surface, after_step=True)
        point, rates = self._continuation_point(position, last.tangent)
        turn = 0.0 if self._is_forking else curve.angle(point.tangent, last.tangent)
        if turn > _MOST_TURN and size > _SHORTEST[False]:
            raise CorrectorFailed("the branch turns too sharply")
        return point, rates, turn

    def _next(self, last: ContinuationPoint) -> tuple[ContinuationPoint, bool]:
        """Return the next station, and whether two crossings may cancel on the way there."""
        while True:
            try:
                point, rates, turn = self._attempt(last)
            except StepFailed as failure:
                self._size /= 2
                if self._size >= _SHORTEST[isinstance(failure, CorrectorFailed)]:
                    continue
                if not isinstance(failure, CorrectorFailed):
                    raise StateLeftModel(f"Beyond it {failure}.") from None
                raise SolverError(f"The branch cannot be followed further: {failure}.") from None
            length = self._curve.max_norm(point.position - last.position)
            noise, shorter = mesh_error(self._model.problem), min(self._size, length) / 2
            if shorter >= _SHORTEST[False] and self._trend.suspected_crossing(
                rates, _AHEAD * length, noise
            ):
                self._size = shorter
                continue
            doubtful = self._trend.suspected_crossing(rates, length, noise)
            self._trend = self._trend.after_step(rates, length)
            self._size = min(self._size * min(_TURN / max(turn, 1e-9), _GROWTH), _LONGEST)
            return point, doubtful is not None and doubtful < _LARGE_RATE

    def _fork(self, segment: BranchSegment, bifurcation: Bifurcation) -> ContinuationPoint:
        """The branch point, heading along the mode that turns there."""
        curve, counts = self._curve, (segment.first.unstable, segment.last.unstable)
        mode, along = (
            self._family.critical_mode(bifurcation.position, max(counts) + 1),
            segment.chord,
        )
        if counts[0] == counts[1]:
            # The mode is the way that it has come, and the other branch runs along the key.
            mode = np.append(0 * mode[:-1], 1)
        mode = curve.normalise(mode - curve.dot(mode, along) / curve.dot(along, along) * along)
        # The first of the large entries sets the sense, since round-off decides which is largest.
        sizes = mode * self._family.scales
        sense = np.sign(sizes[(np.abs(sizes) > 0.9 * np.abs(sizes).max()).argmax()] * self._switch)
        return ContinuationPoint(bifurcation.position, sense * mode, min(counts), True, math.inf)

    def step(self) -> Iterator[TracedPoint]:
        """The bifurcations within one step, and then its end. Only then can it be stored."""
        assert self._last is not None
        was_rising = self._last.tangent[-1] > 0
        self._family.show(self._last.position)
        last = self._rebased(self._last)
        point, may_hide_crossings = self._next(last)
        was_forking, self._is_forking = self._is_forking, False
        segment = BranchSegment(self._curve, last, point, self._family.rates)
        turns = was_rising != (point.tangent[-1] > 0)
        # Where a mode comes to count as neutral, the count changes though no rate crosses zero.
        is_silent = was_forking or point.is_neutral > last.is_neutral
        for found in [] if is_silent else segment.locate_bifurcations(turns):
            marginal = last._replace(unstable=min(last.unstable, point.unstable) + found.growing)
            self.branch_points += found.kind == "branch_point"
            if found.kind == "branch_point" and self.branch_points == abs(self._switch):
                self._accept(self._fork(segment, found))
                self._is_forking, self._size, self._trend = True, _FIRST, RateTrend()
                yield self._point(marginal, found)
                return
            yield self._point(marginal, found)
        self._accept(point)
        yield self._point(point)._replace(may_hide_crossings=may_hide_crossings)

    def state(self) -> dict[str, np.ndarray]:
        assert self._last is not None
        position, tangent, *counts = self._last
        numbers = [*counts, self._size, self.branch_points, self._is_forking]
        own = {"place": position, "tangent": tangent, "numbers": np.array(numbers, float)}
        own["watch_shape"] = np.array(self._watch_shape)
        own |= {f"trend.{key}": value for key, value in self._trend.state().items()}
        return own | {f"model.{key}": value for key, value in self._model.state().items()}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        unstable, is_neutral, way, self._size, met, is_forking = state["numbers"].tolist()
        self._last = ContinuationPoint(
            state["place"], state["tangent"], int(unstable), bool(is_neutral), way
        )
        self.branch_points, self._is_forking = int(met), bool(is_forking)
        self._watch_shape = bool(state.get("watch_shape", True))
        self._trend = RateTrend.restored(under("trend.", state))
        self._family.tune(state["place"][-1])
        self._model.restore(under("model.", state), 0.0)
