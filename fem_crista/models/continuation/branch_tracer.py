"""Follows a branch of steady states by pseudo-arclength continuation, with step size control.

A *position* is the vector of a state with the parameter appended, as a share of its range.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats, State, under
from fem_crista.models.continuation.family import KeyFamily
from fem_crista.models.nonlinear.diagnosis import indeterminacy, require_determinacy
from fem_crista.models.nonlinear.linearisation import mesh_error
from fem_crista.models.nonlinear.safeguards import Safeguards
from fem_crista.solvers.bifurcations import Bifurcation, BranchSegment, ContinuationPoint
from fem_crista.solvers.continuation import ArclengthContinuation, CorrectorFailed
from fem_crista.solvers.rate_trend import LeadingRates, RateTrend
from fem_crista.solvers.time_stepper import StepFailed, TimeStep

# A step's size is the largest relative change in it, of the state or of the parameter.
_FIRST_STEP = 0.06
_LONGEST_STEP = 0.25
# The end of the model, a sharp turn and a crossing are resolved down to steps of this size.
_SHORTEST_STEP = 2e-3
# If Newton's method fails, the whole branch fails, so much shorter steps are tried first.
_SHORTEST_STEP_FOR_CORRECTOR = 1e-5
_MOST_STEP_GROWTH = 1.6
# The angle by which the tangent turns in a step, in radians: that aimed at, and the most.
_TARGET_TURN = 0.15
_MOST_TURN = 0.4
# The most that `Integrator.shape_change` may be in one step.
_MOST_SHAPE_CHANGE = 0.45
# The corrector may move the predicted position by this share of the step. If it moves further, it
# may have jumped to another branch.
_CORRECTOR_REACH = 0.6
# The first step from a branch point may be corrected by this many steps, since the critical mode
# says nothing of how fast the parameter changes.
_REACH_AFTER_SWITCH = 4
# The largest relative change with which a state may adapt to a new reference configuration.
_REACH_ON_NEW_REFERENCE = 0.1
# A rate that is within the mesh's error of zero for a shorter arclength is just crossing zero.
_LONGEST_CROSSING = 0.6
# The trend of a rate is continued over this many steps, since it may curve towards zero.
_STEPS_AHEAD = 1.5
# A rate above this, in the model's own time, is far from zero, however steeply it has just fallen.
_LARGE_RATE = 30.0
# A step at full drive with no time derivatives, whose equations are the steady ones.
_STEADY_STEP = TimeStep(0.0, 1.0, (0.0, 0.0, 0.0))


def _parameter_axis(position: Floats) -> Floats:
    """Return the change of position that raises the parameter by 1 and keeps the state."""
    return np.append(0 * position[:-1], 1)


class TracedPoint(NamedTuple):
    """A steady state that the tracer reports. Until the next, the model's outputs are this state's.

    Attributes:
        share: The parameter, as a share of its range.
        unstable: The number of growing modes.
        is_neutral: Whether some growth rate stays within the error of the mesh of zero.
        bifurcation: The fold, branch point or Hopf point that lies here, if any does.
        may_hide_crossings: Whether growth rates may have crossed zero twice, unseen, in the step
            that ends here.
    """

    share: float
    unstable: int
    is_neutral: bool
    bifurcation: Bifurcation | None = None
    may_hide_crossings: bool = False


class StateLeftModel(Exception):
    """The branch ends because the model no longer holds, as at a pinch-off. The text says why."""


class BranchTracer:
    """Steps along a branch of steady states, and finds their stability and their bifurcations.

    Call `begin` once, or `restore`, and then `step` until `is_at_an_end`. All is collective.

    Attributes:
        branch_points: The number of branch points that have been met so far.
    """

    def __init__(self, family: KeyFamily, switch: int | None) -> None:
        """Prepare to trace a branch.

        Args:
            family: The steady equations, with their parameter.
            switch: At which branch point, counted from 1, to leave for the other branch. A negative
                number follows the other branch in the opposite sense.
        """
        self._family = family
        self._model = family.model
        self._curve = ArclengthContinuation(family)
        self._safeguards = Safeguards(self._model.problem)
        self._switch = switch or 0
        self.branch_points = 0
        self._step_size = _FIRST_STEP
        self._last: ContinuationPoint | None = None
        # Whether the last point is a branch point, whose tangent is the critical mode.
        self._is_switching = False
        self._trend = RateTrend()
        self._watch_shape = True  # see `Linearisation.count_growing_modes`

    @property
    def has_switched(self) -> bool:
        """Whether the tracer has reached the branch point at which it changes branches."""
        return 0 < abs(self._switch) <= self.branch_points

    @property
    def is_at_an_end(self) -> bool:
        """Whether the last point is at an end of the parameter's range, with an outward tangent."""
        if self._last is None:
            return False
        end_ahead = 1 if self._last.tangent[-1] > 0 else 0
        return bool(self._last.position[-1] == end_ahead)

    # --- One point ---

    def _correct(
        self, guess: Floats, normal: Floats, damp_neutral_modes: bool, reach: float
    ) -> Floats:
        """Return the position at which the branch crosses the plane through `guess`.

        The arguments are those of `ArclengthContinuation.correct`. The solve goes through the
        integrator, which adds any contact, checks the mesh, and keeps the state as attempted.
        """
        share = guess[-1]
        is_parameter_free = normal[:-1].any()

        def solve(flat: Floats) -> Floats:
            nonlocal share
            start = np.append(flat, share)
            position = self._curve.correct(start, normal, damp_neutral_modes, reach)
            if is_parameter_free:
                share = position[-1]
            return position[:-1]

        self._model.integrator.attempt_by(solve, guess[:-1])
        return np.append(self._model.integrator.history.attempted, share)

    def _correct_at_fixed_parameter(
        self, guess: Floats, damp_neutral_modes: bool, reach: float
    ) -> Floats:
        """Return the position of the steady state near `guess` that has the same parameter."""
        return self._correct(guess, _parameter_axis(guess), damp_neutral_modes, reach)

    def _continuation_point(
        self, position: Floats, direction: Floats
    ) -> tuple[ContinuationPoint, LeadingRates]:
        """Return a position with its tangent and its stability, and its leading growth rates.

        The tangent lies within a right angle of `direction`.
        """
        last = self._last
        linearisation = self._family.linearisation(position)
        counts = linearisation.count_growing_modes(last.unstable if last else 0, self._watch_shape)
        # A search that fails takes ten times as long as one that succeeds, so it is not repeated.
        self._watch_shape = counts.watch_shape
        neutral_arclength = 0.0
        if counts.has_neutral:
            neutral_arclength = last.neutral_arclength + self._step_size if last else math.inf
        is_neutral = neutral_arclength > _LONGEST_CROSSING
        point = ContinuationPoint(
            position=position,
            tangent=self._curve.tangent(position, direction, is_neutral),
            unstable=counts.certain if is_neutral else counts.on_this_mesh,
            is_neutral=is_neutral,
            neutral_arclength=neutral_arclength,
        )
        return point, counts.rates

    def _accept(self, point: ContinuationPoint) -> None:
        """Make a point the model's present state and the next step's start, if the model holds."""
        self._family.set_parameter(point.position[-1])
        self._model.integrator.attempt_by(np.copy, point.position[:-1])
        try:
            self._model.integrator.advance(_STEADY_STEP, "Beyond it")
        except SolverError as error:
            raise StateLeftModel(str(error)) from None
        if reason := indeterminacy(self._model.problem, self._model.solution):
            raise StateLeftModel(reason)
        self._last = point

    def _report(
        self, point: ContinuationPoint, bifurcation: Bifurcation | None = None
    ) -> TracedPoint:
        """Load the model's outputs for a point, and return the point as the caller sees it.

        With a `bifurcation`, the state is the bifurcation's, and only the stability the point's.
        """
        position = bifurcation.position if bifurcation else point.position
        self._family.load_outputs(position)
        return TracedPoint(position[-1], point.unstable, point.is_neutral, bifurcation)

    def begin(self) -> TracedPoint:
        """Return the first point: the state of a steady run at the start of the range."""
        self._model.solve_steady()
        require_determinacy(self._model.problem, self._model.solution)
        position = np.append(self._model.integrator.history.present, 0.0)
        try:
            if self._family.acts_on_attached:
                position = self._correct_at_fixed_parameter(
                    position, damp_neutral_modes=False, reach=_REACH_ON_NEW_REFERENCE
                )
            point, rates = self._continuation_point(position, _parameter_axis(position))
            self._accept(point)
        except (StepFailed, StateLeftModel) as failure:
            raise SolverError(
                f"The branch cannot begin: {failure}. Start at another value."
            ) from None
        self._trend = RateTrend(rates)
        return self._report(point)

    # --- One step ---

    def _on_updated_reference(self, last: ContinuationPoint) -> ContinuationPoint:
        """Update the reference configuration if that is due, and return the last point on it."""
        if self._is_switching:
            return last
        direction = self._family.update_reference_if_due(last.tangent)
        if direction is None:
            return last
        guess = np.append(self._model.integrator.history.present, last.position[-1])
        try:
            position = self._correct(guess, direction, last.is_neutral, _REACH_ON_NEW_REFERENCE)
        except StepFailed:
            # The next step may yet converge, if this point is merely too near a branch point.
            return last._replace(position=guess, tangent=self._curve.normalise(direction))
        tangent = self._curve.tangent(position, direction, last.is_neutral)
        return last._replace(position=position, tangent=tangent)

    def _predict_and_correct(self, last: ContinuationPoint) -> Floats:
        """Return the position one step along the branch, or at the range's end if nearer."""
        size = self._step_size
        position = last.position + size / self._curve.max_norm(last.tangent) * last.tangent
        if self._is_switching:
            reach = max(_REACH_AFTER_SWITCH * size, _LONGEST_STEP)
        else:
            reach = _CORRECTOR_REACH * size
        if 0 <= position[-1] <= 1:
            position = self._correct(position, last.tangent, last.is_neutral, reach)
        if 0 <= position[-1] <= 1:
            return position
        end = float(position[-1] > 1)
        change = position - last.position
        guess = last.position + (end - last.position[-1]) / change[-1] * change
        return self._correct_at_fixed_parameter(np.append(guess[:-1], end), last.is_neutral, reach)

    def _attempt(self, last: ContinuationPoint) -> tuple[ContinuationPoint, LeadingRates, float]:
        """Try one continuation step of the present size, and raise StepFailed if it is too long.

        Returns the new point, its leading growth rates, and the tangent's turn in radians.
        """
        position = self._predict_and_correct(last)
        if self._model.integrator.shape_change() > _MOST_SHAPE_CHANGE:
            raise CorrectorFailed("the shape changes too fast")
        discretisation = self._model.integrator.discretisation
        surface = discretisation.diagnostics.surface(discretisation.reference, position[:-1])
        self._safeguards.check_no_crossing(surface, after_step=True)
        point, rates = self._continuation_point(position, last.tangent)
        turn = 0.0 if self._is_switching else self._curve.angle(point.tangent, last.tangent)
        if turn > _MOST_TURN and self._step_size > _SHORTEST_STEP:
            raise CorrectorFailed("the branch turns too sharply")
        return point, rates, turn

    def _halve_step(self, failure: StepFailed) -> None:
        """Halve the step size after a failure, and end the branch if it is then too short."""
        self._step_size /= 2
        if isinstance(failure, CorrectorFailed):
            if self._step_size < _SHORTEST_STEP_FOR_CORRECTOR:
                raise SolverError(f"The branch cannot be followed further: {failure}.") from None
        elif self._step_size < _SHORTEST_STEP:
            raise StateLeftModel(f"Beyond it {failure}.") from None

    def _next_point(self, last: ContinuationPoint) -> tuple[ContinuationPoint, bool]:
        """Attempt ever shorter steps until one succeeds, and choose the size of the next.

        Returns the new point, and whether two zeros of growth rates may cancel within the step.
        """
        while True:
            try:
                point, rates, turn = self._attempt(last)
            except StepFailed as failure:
                self._halve_step(failure)
                continue
            length = self._curve.max_norm(point.position - last.position)
            noise = mesh_error(self._model.problem)
            shorter = min(self._step_size, length) / 2
            can_shorten = shorter >= _SHORTEST_STEP
            if can_shorten and self._trend.suspected_crossing(rates, _STEPS_AHEAD * length, noise):
                self._step_size = shorter
                continue
            suspect_rate = self._trend.suspected_crossing(rates, length, noise)
            self._trend = self._trend.after_step(rates, length)
            growth = min(_TARGET_TURN / max(turn, 1e-9), _MOST_STEP_GROWTH)
            self._step_size = min(self._step_size * growth, _LONGEST_STEP)
            return point, suspect_rate is not None and suspect_rate < _LARGE_RATE

    def _start_of_other_branch(
        self, segment: BranchSegment, bifurcation: Bifurcation
    ) -> ContinuationPoint:
        """Return a branch point with a tangent that leads onto the other branch (branch switching).

        The tangent is the critical mode, made orthogonal to the step in which the point lies.
        """
        curve, chord = self._curve, segment.chord
        fewer, more = sorted([segment.first.unstable, segment.last.unstable])
        mode = self._family.critical_mode(bifurcation.position, more + 1)
        if fewer == more:
            # This branch came along the critical mode, so the other runs along the parameter.
            mode = _parameter_axis(mode)
        mode = curve.normalise(mode - curve.dot(mode, chord) / curve.dot(chord, chord) * chord)
        # The first of the large entries sets the sense, since round-off decides which is largest.
        relative = mode * self._family.scales
        is_large = np.abs(relative) > 0.9 * np.abs(relative).max()
        sense = np.sign(relative[is_large.argmax()] * self._switch)
        return ContinuationPoint(
            bifurcation.position, sense * mode, fewer, is_neutral=True, neutral_arclength=math.inf
        )

    def step(self) -> Iterator[TracedPoint]:
        """Take one continuation step. Yield each bifurcation within the step, and then its end.

        A step ends early at the branch point where the tracer switches. Call `state` only once
        all points have been yielded. Raises StateLeftModel if the branch ends here.
        """
        assert self._last is not None
        was_rising = self._last.tangent[-1] > 0
        self._family.load_outputs(self._last.position)
        last = self._on_updated_reference(self._last)
        point, may_hide_crossings = self._next_point(last)
        was_switching = self._is_switching
        self._is_switching = False
        segment = BranchSegment(self._curve, last, point, self._family.rates)
        turns = was_rising != (point.tangent[-1] > 0)
        # Where a mode comes to count as neutral, the count changes though no rate crosses zero.
        became_neutral = point.is_neutral and not last.is_neutral
        bifurcations = [] if was_switching or became_neutral else segment.locate_bifurcations(turns)
        for bifurcation in bifurcations:
            unstable = min(last.unstable, point.unstable) + bifurcation.growing
            marginal = last._replace(unstable=unstable)
            if bifurcation.kind == "branch_point":
                self.branch_points += 1
                if self.branch_points == abs(self._switch):
                    self._accept(self._start_of_other_branch(segment, bifurcation))
                    self._is_switching = True
                    self._step_size = _FIRST_STEP
                    self._trend = RateTrend()
                    yield self._report(marginal, bifurcation)
                    return
            yield self._report(marginal, bifurcation)
        self._accept(point)
        yield self._report(point)._replace(may_hide_crossings=may_hide_crossings)

    # --- Checkpoints ---

    def state(self) -> State:
        """Return the arrays from which `restore` continues exactly as this tracer would."""
        last = self._last
        assert last is not None
        numbers = [last.unstable, last.is_neutral, last.neutral_arclength]
        numbers += [self._step_size, self.branch_points, self._is_switching]
        state = {
            "place": last.position,
            "tangent": last.tangent,
            "numbers": np.array(numbers, float),
            "watch_shape": np.array(self._watch_shape),
        }
        state |= {f"trend.{key}": value for key, value in self._trend.state().items()}
        return state | {f"model.{key}": value for key, value in self._model.state().items()}

    def restore(self, state: State) -> None:
        """Take the last point, the step control and the model's state from a checkpoint."""
        numbers = state["numbers"].tolist()
        unstable, is_neutral, neutral_arclength, step_size, branch_points, is_switching = numbers
        self._last = ContinuationPoint(
            state["place"], state["tangent"], int(unstable), bool(is_neutral), neutral_arclength
        )
        self._step_size = step_size
        self.branch_points = int(branch_points)
        self._is_switching = bool(is_switching)
        self._watch_shape = bool(state.get("watch_shape", True))
        self._trend = RateTrend.restored(under("trend.", state))
        self._family.set_parameter(state["place"][-1])
        self._model.restore(under("model.", state), 0.0)
