"""Time stepping and time-step control, for any model. Times are in s.

- The scheme is backward Euler, or the two-step backward differentiation formula (BDF2) with
  variable steps: see `bdf_weights`.
- The predictor, which is Newton's first guess, is the polynomial through the last states: see
  `extrapolation_weights`.
- The error estimator is Milne's device, the scaled difference between the solution and the
  predictor: see `TimeStepper._estimate_local_error`.
- The controller is the elementary (integral) controller with a safety factor and a dead band: see
  `step_size_factor` and `TimeStepper._take_adaptive_step`.

Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I (Springer, 1993), describe the
controller in section II.4 and multistep methods with variable steps in chapter III.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats

# The next step aims a little below the tolerance, so that few steps are rejected.
_SAFETY_FACTOR = 0.85
# BDF2 is stable while a step is less than 1 + √2 times the step before.
_MOST_GROWTH = 2.0
# A step that could grow by less than this keeps its size, and so its factorised matrix.
_LEAST_GROWTH = 1.3
# A step that is rejected for its error is repeated with at least this share of its size.
_SMALLEST_SIZE_FACTOR = 0.1
# A step that the model fails to solve is repeated with this share of its size.
_SHARE_AFTER_FAILURE = 1 / 4
# The step after a remeshing has no error estimate, and so has this share of the planned size.
_SHARE_AFTER_REMESHING = 1 / 8
# The first adaptive step has no error estimate either. It is this share of tolerance × own time.
_FIRST_STEP_SHARE = 0.1
# A step over much of a period could miss the drive altogether.
_LEAST_STEPS_PER_PERIOD = 16
# A run fails if its step falls below this share of its first step, or of the model's own time.
_SMALLEST_STEP_SHARE = 1e-7
# A run also fails if its step falls below this share of the time, which the clock barely resolves.
_CLOCK_RESOLUTION = 1e-13
# What follows a switch of the drive within this share of the time counts as instant: a step that
# short is accepted whatever its error, for at most _MOST_INSTANT_STEPS steps after the switch.
_INSTANT_SHARE = 1e-11
_MOST_INSTANT_STEPS = 1000

# Errors are relative to the unknowns' largest values so far. A field that starts from zero has
# none yet, and takes this share of its response to one long trial step.
INITIAL_SIZE_SHARE = 0.05
# An error below this, in the solver's units, may be round-off, which no shorter step would cure.
ROUND_OFF = 3e-11


class StepFailed(Exception):
    """A step that may yet succeed if it is shorter. The message says what went wrong, and where."""


@dataclass(frozen=True)
class TimeStep:
    """The coefficients of one implicit time step, from the states y₋₁, y₋₂, y₋₃ to the state y.

    Attributes:
        time: The time at the end of the step, in s.
        drive: The drive f at that time.
        bdf: The weights in dy/dt ≈ bdf · (y, y₋₁, y₋₂), per s. All are zero for a steady state.
        predictor: The weights in the first guess, y ≈ predictor · (y₋₁, y₋₂, y₋₃). One to three.
    """

    time: float
    drive: float
    bdf: tuple[float, float, float]
    predictor: tuple[float, ...] = (1.0,)

    def extrapolate(self, past: Sequence[Floats]) -> Floats:
        """Return the predicted state at the end of the step, from the past states, newest first."""
        guess = self.predictor[0] * past[0]
        for weight, state in zip(self.predictor[1:], past[1:], strict=False):
            guess = guess + weight * state
        return guess


class Drive(Protocol):
    """The drive f(t), with the times at which it is not smooth."""

    @property
    def level(self) -> Callable[[float], float]:
        """The function f, of the time in s."""

    @property
    def period(self) -> float | None:
        """The period of f in s, or None if f is not periodic."""

    @property
    def jumps(self) -> tuple[float, ...]:
        """The times just after which f is discontinuous."""

    @property
    def kinks(self) -> tuple[float, ...]:
        """The times at which the slope of f is discontinuous."""


class Schedule(Protocol):
    """The duration of a run, and the size and number of its steps (None if they are adaptive)."""

    @property
    def duration(self) -> float: ...

    @property
    def step(self) -> float | None: ...

    @property
    def steps(self) -> int | None: ...


class StepControl(Protocol):
    """The choice of the time-stepping scheme and of its accuracy."""

    @property
    def scheme(self) -> str:
        """Either "bdf2" or "backward_euler"."""

    @property
    def tolerance(self) -> float | None:
        """The relative local error that an adaptive step may have. None for fixed steps."""


class SteppedModel(Protocol):
    """What a model must offer so that a `TimeStepper` can advance it in time."""

    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        """Set the size of each field that its first errors are relative to, by a long trial step.

        The stepper calls this once, before the first adaptive step.
        """

    def attempt(self, step: TimeStep) -> None:
        """Solve for the state at the end of a step, or raise StepFailed. Accepted states stay."""

    def extrapolation_error(self, step: TimeStep) -> float:
        """Return the largest difference between the attempted state and the step's predictor.

        Each field's difference is relative to that field's largest value so far.
        """

    def accept(self, step: TimeStep) -> bool:
        """Make the attempted state current. Return True if older states are lost, by remeshing."""


def bdf_weights(size: float, previous_size: float | None = None) -> tuple[float, float, float]:
    """Return the weights w of a backward differentiation formula, dy/dt ≈ w · (y, y₋₁, y₋₂).

    The formula is BDF2 for a step of `size` after a step of `previous_size`. With no previous size
    it is backward Euler.
    """
    if previous_size is None:
        return 1 / size, -1 / size, 0.0
    ratio = size / previous_size
    return (
        (1 + 2 * ratio) / (1 + ratio) / size,
        (-1 - ratio) / size,
        ratio**2 / (1 + ratio) / size,
    )


def extrapolation_weights(known_times: Sequence[float], time: float) -> tuple[float, ...]:
    """Return the Lagrange weights that extrapolate values at `known_times` to `time`."""
    weights = []
    for known in known_times:
        others = [other for other in known_times if other != known]
        weights.append(math.prod((time - other) / (known - other) for other in others))
    return tuple(weights)


def step_size_factor(error_ratio: float, order: int) -> float:
    """Return the factor on the step size that brings the local error a little below the tolerance.

    This is the elementary (integral) controller. `error_ratio` is the last step's local error over
    the tolerance. The local error of a scheme of that `order` goes as size^(order + 1).
    """
    nonzero_ratio = max(error_ratio, 1e-12)
    return _SAFETY_FACTOR * nonzero_ratio ** (-1 / (order + 1))


class TimeStepper:
    """Advances a model in time by backward Euler or BDF2, with fixed or adaptive steps.

    Attributes:
        index: The number of steps taken so far.
        split_steps: How many fixed steps failed at their full size, and were taken in parts.
    """

    def __init__(
        self,
        model: SteppedModel,
        drive: Drive,
        schedule: Schedule,
        control: StepControl,
        own_time: float,
        parts: int = 1,
        start: float = 0.0,
    ) -> None:
        """Prepare a run.

        Args:
            model: The model to advance, in its initial state.
            drive: The drive f(t). Adaptive steps end on its jumps and kinks.
            schedule: The duration, and the fixed steps if there are any.
            control: The scheme, and the tolerance of adaptive steps.
            own_time: The model's shortest natural time in s, which sets the first adaptive step.
            parts: An adaptive step that something other than the tolerance limits is taken in so
                many parts. Error estimates use this to refine every step of a run.
            start: The time of the initial state, in s.
        """
        self._model = model
        self._drive = drive
        self._schedule = schedule
        self._refinement = parts
        self._order = 2 if control.scheme == "bdf2" else 1
        self._tolerance = control.tolerance
        self._period = drive.period or math.inf
        self._own_time = min(own_time, self._period, schedule.duration)
        first_adaptive_size = _FIRST_STEP_SHARE * (self._tolerance or 0) * self._own_time
        self._first_size = schedule.step or first_adaptive_size
        self._next_size = self._first_size
        self._start, self._end = start, start + schedule.duration
        self._past_times = [start]  # of the states that the model holds, newest first
        self.index = 0
        self.split_steps = 0

    @property
    def time(self) -> float:
        """The time of the last accepted state, in s."""
        return self._past_times[0]

    @property
    def progress(self) -> float:
        """The share of the run's duration that has been covered, from 0 to 1."""
        return (self.time - self._start) / (self._end - self._start)

    def state(self) -> Floats:
        """Return the stepper's counters, next step size and past times, for a checkpoint."""
        return np.array([self.index, self.split_steps, self._next_size, *self._past_times])

    @staticmethod
    def time_in(state: Floats) -> float:
        """Return the time in s that a stepper had reached, from what its `state` returned."""
        _index, _split_steps, _next_size, newest, *_earlier = state
        return float(newest)

    def restore(self, state: Floats) -> None:
        """Set the stepper's counters, next step size and past times from a checkpoint's array."""
        self.index = int(state[0])
        self.split_steps = int(state[1])
        self._next_size = float(state[2])
        self._past_times = [float(time) for time in state[3:]]

    def steps(self) -> Iterator[None]:
        """Advance the model to the end of the run, and yield after each accepted step."""
        fixed_size = self._schedule.step
        breakpoints = self._breakpoints()
        if self._tolerance and self.index == 0:
            self._model.set_error_scales(self._trial_step(breakpoints), self._tolerance)
        while self.time < self._end:
            if fixed_size is None:
                following = np.searchsorted(breakpoints, self.time, side="right")
                start, stop = breakpoints[following - 1 : following + 1].tolist()
                self._take_adaptive_step(stop, stop - start)
            else:
                is_last = self.index + 1 == self._schedule.steps
                elapsed = (self.index + 1) * fixed_size
                self._take_fixed_step(self._end if is_last else self._start + elapsed)
            self.index += 1
            yield

    def _breakpoints(self) -> Floats:
        """Return the sorted times that no adaptive step may cross.

        They are the start, the jumps and the kinks of the drive, and the end of the run.
        """
        times = np.array([*self._drive.jumps, *self._drive.kinks])
        return np.union1d(
            [self._start, self._end], times[(self._start < times) & (times < self._end)]
        )

    def _trial_step(self, breakpoints: Floats) -> TimeStep:
        """Return one long backward Euler step, whose response tells how large the fields will be.

        The step spans the interval between breakpoints that is driven most, or at most half a
        period. Too weak a response does no harm: it only makes the first steps shorter.
        """
        sizes = np.minimum(np.diff(breakpoints), self._period / 2)
        levels = np.array([self._drive.level(time) for time in breakpoints[:-1] + sizes / 2])
        strongest = (sizes * levels).argmax()
        size = sizes[strongest]
        return TimeStep(self._start + size, levels[strongest], bdf_weights(size))

    def _size_between(self, later: float, earlier: float) -> float:
        """Return later − earlier, or exactly the fixed step size if only round-off parts the two.

        All whole fixed steps then have the same matrix, and share one factorisation.
        """
        size = later - earlier
        fixed_size = self._schedule.step
        round_off = 4e-15 * later
        return fixed_size if fixed_size and abs(size - fixed_size) < round_off else size

    def _step_to(self, time: float) -> TimeStep:
        """Return the BDF and predictor weights for a step from the present time to `time`.

        BDF2 falls back to backward Euler while only one past state is known.
        """
        previous_size = None
        if self._order == 2 and len(self._past_times) > 1:
            previous_size = self._size_between(self.time, self._past_times[1])
        bdf = bdf_weights(self._size_between(time, self.time), previous_size)
        # The error estimate needs a predictor of the scheme's own order. Fixed steps take the best.
        known_times = self._past_times[: self._order + 1] if self._tolerance else self._past_times
        return TimeStep(
            time, self._drive.level(time), bdf, extrapolation_weights(known_times, time)
        )

    def _next_time(self, stop: float) -> float:
        """Return the time at which the next step ends, at most `stop`.

        If less than two steps remain before `stop`, the rest is halved, so that no sliver is left.
        """
        remaining = stop - self.time
        if remaining <= self._next_size * (1 + 1e-6):
            return stop
        return self.time + min(self._next_size, remaining / 2)

    def _accept(self, step: TimeStep) -> None:
        """Make the attempted step's state current, and move the clock on.

        After a jump of the drive or a remeshing, the older states are of no use. The scheme then
        starts anew, and the next adaptive step must be short, since it has no error estimate.
        """
        slack = 1e-9 * (step.time - self.time)  # for round-off in the time of a jump
        has_jumped = any(self.time + slack < at <= step.time + slack for at in self._drive.jumps)
        has_remeshed = self._model.accept(step)
        if not (has_jumped or has_remeshed):
            self._past_times = [step.time, *self._past_times[:2]]
            return
        self._past_times = [step.time]
        if not self._tolerance:
            return
        if has_jumped:
            self._next_size = self._first_size
            return
        self._next_size *= _SHARE_AFTER_REMESHING
        if self.time + self._next_size == self.time:
            raise SolverError(
                f"At t = {self.time:.6g} s the mesh must be renewed after every step, however "
                "short. Lower mesh.size, or take fixed steps."
            )

    def _shorten_step(self, size: float, reason: str) -> None:
        """Set a smaller size for the next attempt. Raise SolverError with `reason` if too small."""
        self._next_size = size
        smallest = _SMALLEST_STEP_SHARE * min(self._first_size, self._own_time)
        if size < smallest or size < _CLOCK_RESOLUTION * self.time:
            raise SolverError(f"At t = {self.time:.6g} s no step, however short, works: {reason}.")

    def _attempt_until_solved(self, stop: float) -> tuple[TimeStep, bool]:
        """Attempt a step towards the time `stop`, ever shorter until the model can solve it.

        Returns the solved step, which is not yet accepted, and whether it had to be shortened.
        """
        was_shortened = False
        while True:
            step = self._step_to(self._next_time(stop))
            try:
                self._model.attempt(step)
            except StepFailed as failure:
                self._shorten_step(_SHARE_AFTER_FAILURE * (step.time - self.time), str(failure))
                was_shortened = True
            else:
                return step, was_shortened

    def _take_fixed_step(self, stop: float) -> None:
        """Advance to the time `stop` in one step, or in several if the model fails to take one."""
        was_split = False
        while self.time < stop:
            step, was_shortened = self._attempt_until_solved(stop)
            was_split = was_split or was_shortened
            self._next_size = _MOST_GROWTH * (step.time - self.time)
            self._accept(step)
        self.split_steps += was_split

    def _estimate_local_error(self, step: TimeStep) -> float:
        """Estimate the relative local error of the attempted step, by Milne's device.

        The solution and the predictor err in proportion to the same derivative, so their difference
        measures the error. With only one past state there is no estimate, and the result is 0.
        """
        if len(step.predictor) == 1:
            return 0.0
        predictor_span = step.time - self._past_times[len(step.predictor) - 1]
        return self._model.extrapolation_error(step) / (step.bdf[0] * predictor_span)

    def _instant_size(self, last_breakpoint: float) -> float:
        """Return the step size up to which a step is accepted whatever its error.

        Just after a switch of the drive at `last_breakpoint`, a field may change faster than the
        clock can resolve. Later on the result is 0.
        """
        size = _INSTANT_SHARE * last_breakpoint
        return size if self.time - last_breakpoint < _MOST_INSTANT_STEPS * size else 0.0

    def _take_adaptive_step(self, stop: float, interval: float) -> None:
        """Take one step whose local error is within the tolerance, and choose the next step's size.

        A step with a larger error is rejected and tried again, shorter. `stop` is the next
        breakpoint, which the step may not cross. `interval` is the time between the last breakpoint
        and `stop`.
        """
        assert self._tolerance is not None
        longest = min(interval, self._period / _LEAST_STEPS_PER_PERIOD) / self._refinement
        last_breakpoint = stop - interval
        least_size = self._instant_size(last_breakpoint)
        while True:
            self._next_size = min(max(self._next_size, least_size), longest)
            step, _ = self._attempt_until_solved(stop)
            size = step.time - self.time
            error_ratio = self._estimate_local_error(step) / self._tolerance
            factor = step_size_factor(error_ratio, order=max(1, len(step.predictor) - 1))
            cannot_be_shorter = size < 1.01 * least_size  # with room for the clock's round-off
            if error_ratio <= 1 or cannot_be_shorter:
                break
            shorter = max(size * max(factor, _SMALLEST_SIZE_FACTOR), least_size)
            self._shorten_step(shorter, "its error stays above time.tolerance")
        if 1 < factor < _LEAST_GROWTH:  # too small a gain to pay for a new factorisation
            self._next_size = size
        else:
            self._next_size = size * min(factor, _MOST_GROWTH ** (1 / self._refinement))
        self._accept(step)
