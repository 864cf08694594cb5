"""Backward Euler and BDF2 with fixed or adaptive steps, for any model. Times are in s."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats

# BDF2 is stable while a step is less than 1 + √2 times the one before.
_MAX_GROWTH = 2.0
# The next step aims a little below the tolerance, so that few are refused. It keeps its size, and
# so its factorisation, where little would be gained.
_SAFETY, _LEAST_GROWTH = 0.85, 1.3
# Errors are relative to the unknowns' largest values so far. A field that
# starts from zero has none yet, and takes this share of its response to one long trial step.
INITIAL_SIZE_SHARE = 0.05
# An error below this, in the solver's units, may be round-off, which no shorter step would cure.
ROUND_OFF = 3e-11
# A step over much of a period could miss the drive altogether.
_STEPS_PER_PERIOD = 16
_SMALLEST_SHARE = 1e-7  # of a fixed step, or of the model's own time
# The clock cannot resolve steps below this share of the time. What follows a switch of the drive
# faster than that counts as instant, for at most so many steps.
_INSTANT, _MOST_INSTANTS = 1e-11, 1000


class StepFailed(Exception):
    """A step that may yet succeed if it is shorter. The message says what went wrong, and where."""


@dataclass(frozen=True)
class TimeStep:
    """dy/dt ≈ bdf · (y, y₋₁, y₋₂), and y is guessed as guess · (y₋₁, y₋₂, y₋₃)."""

    time: float
    drive: float
    bdf: tuple[float, float, float]
    predictor: tuple[float, ...] = (1.0,)

    def extrapolate(self, past: Sequence[Floats]) -> Floats:
        older = (w * y for w, y in zip(self.predictor[1:], past[1:], strict=False))
        return sum(older, self.predictor[0] * past[0])


class Drive(Protocol):
    """The drive f(t), with the times at which it is not smooth."""

    @property
    def level(self) -> Callable[[float], float]: ...

    @property
    def period(self) -> float | None: ...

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
    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        """Before the first adaptive step: sets the sizes that errors are at first relative to."""

    def attempt(self, step: TimeStep) -> None:
        """Solves for the new state, or raises StepFailed. The accepted states stay."""

    def extrapolation_error(self, step: TimeStep) -> float:
        """How far the new state lies from its guess, relative to each field's largest value."""

    def accept(self, step: TimeStep) -> bool:
        """Makes the new state current. True if the older ones are lost, as in remeshing."""


def _extrapolation(times: Sequence[float], time: float) -> tuple[float, ...]:
    return tuple(
        math.prod((time - other) / (own - other) for other in times if other != own)
        for own in times
    )


class TimeStepper:
    def __init__(
        self,
        model: SteppedModel,
        drive: Drive,
        schedule: Schedule,
        control: StepControl,
        own_time: float,
        parts: int = 1,
    ) -> None:
        """`own_time` is the model's shortest natural time, which sets the first adaptive step.

        An adaptive step that something other than the tolerance limits is taken in `parts`.
        """
        self._parts = parts
        self._model, self._drive, self._schedule = model, drive, schedule
        self._order = 2 if control.scheme == "bdf2" else 1
        self._tolerance = control.tolerance
        self._own_time = min(own_time, self._drive.period or math.inf, self._schedule.duration)
        self._first_size = self._schedule.step or 0.1 * (self._tolerance or 0) * self._own_time
        self._times = [0.0]  # of the states that the model holds, newest first
        self._size = self._first_size  # of the next step
        self.index = 0
        self.split_steps = 0  # fixed steps that had to be taken in parts

    @property
    def time(self) -> float:
        return self._times[0]

    @property
    def progress(self) -> float:
        return self.time / self._schedule.duration

    def state(self) -> Floats:
        return np.array([self.index, self.split_steps, self._size, *self._times])

    def restore(self, state: Floats) -> None:
        self.index, self.split_steps = int(state[0]), int(state[1])
        self._size, *self._times = map(float, state[2:])

    def steps(self) -> Iterator[None]:
        """Yields after each step of the run."""
        duration, size, count = self._schedule.duration, self._schedule.step, self._schedule.steps
        stops = np.unique([*self._drive.jumps, *self._drive.kinks, duration])
        stops = np.union1d([0.0], stops[stops <= duration])
        if self._tolerance and self.index == 0:
            self._model.set_error_scales(self._trial(stops), self._tolerance)
        while self.time < duration:
            if size is None:
                later = np.searchsorted(stops, self.time, side="right")
                self._adaptive_step(float(stops[later]), float(stops[later] - stops[later - 1]))
            else:
                self._fixed_step(duration if self.index + 1 == count else (self.index + 1) * size)
            self.index += 1
            yield

    def _trial(self, stops: Floats) -> TimeStep:
        """One step over the stretch that is driven most. Too weak a response does no harm."""
        sizes = np.minimum(np.diff(stops), (self._drive.period or math.inf) / 2)
        levels = np.array([self._drive.level(time) for time in stops[:-1] + sizes / 2])
        most = (sizes * levels).argmax()
        return TimeStep(sizes[most], levels[most], (1 / sizes[most], -1 / sizes[most], 0.0))

    def _span(self, later: float, earlier: float) -> float:
        """Free of round-off for a whole fixed step, so that all those share one factorisation."""
        span, fixed = later - earlier, self._schedule.step
        return fixed if fixed and abs(span - fixed) < 4e-15 * later else span

    def _step_to(self, time: float) -> TimeStep:
        size, bdf = self._span(time, self.time), (1.0, -1.0, 0.0)
        if self._order == 2 and len(self._times) > 1:
            ratio = size / self._span(self.time, self._times[1])
            bdf = ((1 + 2 * ratio) / (1 + ratio), -1 - ratio, ratio**2 / (1 + ratio))
        known = self._times[: self._order + 1] if self._tolerance else self._times
        return TimeStep(
            time,
            self._drive.level(time),
            (bdf[0] / size, bdf[1] / size, bdf[2] / size),
            _extrapolation(known, time),
        )

    def _next_time(self, stop: float) -> float:
        """One step on, but never so near to `stop` that a sliver would be left."""
        left = stop - self.time
        if left <= self._size * (1 + 1e-6):
            return stop
        return self.time + min(self._size, left / 2)

    def _commit(self, step: TimeStep) -> None:
        near = 1e-9 * (step.time - self.time)
        jumped = any(self.time + near < at <= step.time + near for at in self._drive.jumps)
        lost = self._model.accept(step)
        self._times = [step.time] if lost or jumped else [step.time, *self._times[:2]]
        if self._tolerance and (lost or jumped):
            # The next step has no error estimate, so it must be short.
            self._size = self._first_size if jumped else self._size / 8
            if not jumped and self.time + self._size == self.time:
                raise SolverError(
                    f"At t = {self.time:.6g} s the mesh must be renewed after every step, however "
                    "short. Lower mesh.size, or take fixed steps."
                )

    def _shorten(self, size: float, reason: str) -> None:
        self._size = size
        if size < _SMALLEST_SHARE * min(self._first_size, self._own_time) or (
            size < 1e-13 * self.time
        ):
            raise SolverError(f"At t = {self.time:.6g} s no step, however short, works: {reason}.")

    def _solved_step(self, stop: float) -> tuple[TimeStep, bool]:
        """The next step towards `stop` that the model can take, and whether it was shortened."""
        shortened = False
        while True:
            step = self._step_to(self._next_time(stop))
            try:
                self._model.attempt(step)
            except StepFailed as failure:
                self._shorten((step.time - self.time) / 4, str(failure))
                shortened = True
            else:
                return step, shortened

    def _fixed_step(self, stop: float) -> None:
        """One step of the schedule, in parts if the model cannot take it whole."""
        split = False
        while self.time < stop:
            step, shortened = self._solved_step(stop)
            self._size, split = _MAX_GROWTH * (step.time - self.time), split or shortened
            self._commit(step)
        self.split_steps += split

    def _local_error(self, step: TimeStep) -> float:
        """Milne's estimate: the departure from the guess measures the next derivative."""
        if len(step.predictor) == 1:
            return 0.0
        span = step.time - self._times[len(step.predictor) - 1]
        return self._model.extrapolation_error(step) / (step.bdf[0] * span)

    def _adaptive_step(self, stop: float, stretch: float) -> None:
        """`stretch` is the time from the stop before."""
        assert self._tolerance is not None
        longest = min(stretch, (self._drive.period or math.inf) / _STEPS_PER_PERIOD) / self._parts
        instant = _INSTANT * (stop - stretch)
        instant *= self.time - (stop - stretch) < _MOST_INSTANTS * instant
        while True:
            self._size = min(max(self._size, instant), longest)
            step, _ = self._solved_step(stop)
            size = step.time - self.time
            excess = self._local_error(step) / self._tolerance
            factor = _SAFETY * max(excess, 1e-12) ** (-1 / max(2, len(step.predictor)))
            if excess <= 1 or size < 1.01 * instant:
                growth = min(factor, _MAX_GROWTH ** (1 / self._parts))
                self._size = size if 1 < factor < _LEAST_GROWTH else size * growth
                self._commit(step)
                return
            shorter = max(size * max(factor, 0.1), instant)
            self._shorten(shorter, "its error stays above time.tolerance")
