"""A steady state, by backward Euler steps that grow until nothing changes.

Short steps go downhill from the initial state while it changes much, which picks the branch.
Long ones are Newton's method on the steady equations. Where the energy is flat in some direction,
they follow the errors of the mesh for ever. Then shorter ones let all else come to rest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from fem_crista.errors import SolverError
from fem_crista.solvers.time_stepper import StepFailed, TimeStep

# Steps, in the model's own time. A long one ends near the steady state. The longest keeps what is
# conserved, and is exceeded, up to the last, only for what is still far from settled.
_SHORTEST, _FIRST, _AFTER_FAILURE, _LONG, _LONGEST, _LIMIT = 1e-8, 0.3, 10.0, 1e4, 1e6, 1e16
# Relative changes: that aimed at, which stays on the branch; that from which Newton's method
# finishes; and that from the reference configuration, which an update would make no better.
_AIM, _NEAR, _STRAIGHT = 0.25, 1e-2, 0.05
# While the speed falls by more than this factor from step to step, the steps grow faster.
_SLOWING = 0.8
# At rest: the share of the whole way that one step still moves, round-off, and a field's drift.
_SETTLED, _ROUND_OFF, _DRIFT = 1e-7, 1e-11, 1e-8
# The last step is about this many of the fields' slowest time, or they might only seem at rest.
_SETTLING = 100
# Where any way leads to the same state, only Newton's method limits the change of the fields.
_BOLD = 4
# States on the way need not be as accurate as the last.
_LOOSE = 1e4
_MOST_STEPS, _FEW_FAILURES, _MOST_FAILURES = 400, 3, 60
_RECOVERY = 1.5  # of the longest step after such failures, at each step
# A speed below this share of the mesh's error in the rates may be all error. After so many long
# steps at such a speed that lead nowhere, it is tested whether the speed is even to this share.
_CREEP, _WANDERINGS, _EVEN, _MOST_TESTS = 0.1, 3, 0.03, 8
_STILL = 1e-3  # the share of that error below which the shape all but stands still


class PseudoTransientModel(Protocol):
    def attempt(
        self, step: TimeStep, tolerance_factor: float, speed_up_fields: bool = False
    ) -> None:
        """With `speed_up_fields`, the fields are no slower than the shape."""

    def accept(self, step: TimeStep) -> None: ...

    def relative_changes(self) -> tuple[float, float]:
        """In the attempted step, relative: of the shape, and of the fields that take time."""

    def slowest_time(self) -> float:
        """Of those fields near the accepted state, in s."""

    def request_reference_update(self, tolerance: float) -> bool:
        """Whether the next step first updates the reference, as it does beyond `tolerance`."""


@dataclass
class PseudoTimeState:
    """How far a search has come. Steps and speeds are in the model's own time."""

    size: float = _FIRST
    longest: float = _LONGEST
    ceiling: float = math.inf
    is_last: float = False
    moved: float = 0.0
    drift: float = 0.0
    speed: float = math.inf
    attempts: float = 0
    failures: float = 0
    wanderings: float = 0
    creeps: float = False  # it has ended at that `speed`, and not at rest

    @property
    def progress(self) -> float:
        """A rough one, by the size of the steps."""
        return min(max(math.log(self.size / _FIRST) / math.log(_LONGEST / _FIRST), 0.0), 0.99)


@dataclass(frozen=True)
class PseudoTransientContinuation:
    """`noise` is the error of a rate that should be zero. `exact` solves every step in full.
    `near` begins with the longest, and takes any change of the fields that converges. `finer`
    divides the change of the fields that a step aims at."""

    model: PseudoTransientModel
    own_time: float
    noise: float
    exact: bool
    near: bool
    finer: float = 1.0
    further_steps: int = 0  # that a way which is known to be long may take
    tolerance: float = 1.0  # a factor on the change below which the shape is at rest
    quickest: float = 1.0  # the time in which the thinnest layer relaxes, over `own_time`

    def start(self) -> PseudoTimeState:
        return PseudoTimeState(_LONGEST if self.near else _FIRST)

    def _step(self, size: float) -> TimeStep:
        rate = 1 / (size * self.own_time)
        return TimeStep(0.0, 1.0, (rate, -rate, 0.0))

    def _only_creeps(self, pseudo_time: PseudoTimeState, longest: float = math.inf) -> bool:
        """Whether all modes have decayed but those too slow to tell from zero. No step of the
        test is longer than `longest`."""
        model, before = self.model, math.inf
        model.request_reference_update(_STRAIGHT)
        size = min(longest, 3 / self.noise, _NEAR / max(pseudo_time.speed, _ROUND_OFF))
        for _ in range(_MOST_TESTS):
            try:
                model.attempt(self._step(size), 1.0, speed_up_fields=True)
            except StepFailed:
                return False
            if (change := max(model.relative_changes())) > _STRAIGHT:
                return False
            model.accept(self._step(size))
            pseudo_time.speed = change / size
            if pseudo_time.speed < _CREEP * self.noise and abs(change - before) < _EVEN * change:
                return True
            before = change
        return False

    def _fail(self, pseudo_time: PseudoTimeState, failure: StepFailed) -> None:
        # Failures that recur are of steps that outlast a slow growth, as when domains merge.
        pseudo_time.ceiling = (
            pseudo_time.size / 5 if pseudo_time.failures >= _FEW_FAILURES else math.inf
        )
        pseudo_time.size, pseudo_time.is_last = min(pseudo_time.size / 5, _AFTER_FAILURE), False
        pseudo_time.failures += (
            pseudo_time.speed < math.inf
        )  # those of the first step only find its size
        if pseudo_time.size < _SHORTEST * self.quickest or pseudo_time.failures > _MOST_FAILURES:
            raise SolverError(f"No steady state was found: {failure}.") from None

    def _plan(
        self, pseudo_time: PseudoTimeState, change: float, drift: float, needed: float
    ) -> None:
        """The next step, after one that has changed the shape and the fields so much."""
        size = pseudo_time.size
        if size == pseudo_time.longest and drift > max(pseudo_time.drift / 10, _DRIFT):
            pseudo_time.longest = min(10 * pseudo_time.longest, _LIMIT)
        pseudo_time.longest, pseudo_time.drift = max(pseudo_time.longest, needed), drift
        pseudo_time.is_last = (
            size >= _LONG and change < _NEAR and not self.model.request_reference_update(_STRAIGHT)
        )
        room, is_slowing = (
            min(_AIM / (change + 1e-300), 10.0),
            change / size < _SLOWING * pseudo_time.speed,
        )
        growth, pseudo_time.speed = (
            max(room**2, 1.2) if is_slowing else max(room, 0.5),
            change / size,
        )
        stretch = _AIM / self.finer / (drift + 1e-100)
        most = size * (max(_BOLD * stretch, 2) if self.near else stretch)
        most = min(most, pseudo_time.longest, pseudo_time.ceiling)
        pseudo_time.ceiling *= _RECOVERY if max(change, drift) > _SETTLED else math.inf
        pseudo_time.size = most if pseudo_time.is_last else min(size * growth, most)

    def steps(self, pseudo_time: PseudoTimeState) -> Iterator[None]:
        """Yields after each step but the last, when `pseudo_time` and the model could be stored."""
        model, most_steps = self.model, round(self.finer * _MOST_STEPS) + self.further_steps
        while pseudo_time.attempts < most_steps:
            if pseudo_time.wanderings >= _WANDERINGS:
                pseudo_time.wanderings, pseudo_time.creeps = 0, self._only_creeps(pseudo_time)
                if pseudo_time.creeps:
                    return
            size, step, is_exact = (
                pseudo_time.size,
                self._step(pseudo_time.size),
                self.exact or pseudo_time.is_last,
            )
            may_wander = pseudo_time.speed < _CREEP * self.noise and size * self.noise > 1
            pseudo_time.attempts += 1
            try:
                model.attempt(step, 1.0 if is_exact else _LOOSE)
                change, drift = model.relative_changes()
                if change > 2 * _AIM:
                    raise StepFailed("the membrane moves too fast")
            except StepFailed as failure:
                pseudo_time.wanderings += may_wander
                self._fail(pseudo_time, failure)
                # At a threshold, the error of the mesh can leave no steady state nearby for
                # Newton's method to find, although the shape all but stands still.
                is_still = (
                    0 < pseudo_time.speed < _STILL * self.noise and pseudo_time.drift <= _DRIFT
                )
                if is_still and size >= _LONG and pseudo_time.failures > 2 * _FEW_FAILURES:
                    pseudo_time.creeps = self._only_creeps(pseudo_time, size / 100)
                    if pseudo_time.creeps:
                        return
                continue
            if drift > 2 * _AIM / self.finer and not self.near:
                pseudo_time.size /= 5
                continue
            model.accept(step)
            pseudo_time.wanderings += may_wander and change > _STRAIGHT
            pseudo_time.moved += change
            at_rest = (
                change <= _SETTLED * self.tolerance * pseudo_time.moved + _ROUND_OFF
                and drift <= _DRIFT
            )
            needed = 0.0
            if size >= _LONG:
                needed = min(_SETTLING * model.slowest_time() / self.own_time, _LIMIT)
            if is_exact and size >= max(_LONG, needed / 2) and at_rest:
                return
            self._plan(pseudo_time, change, drift, needed)
            yield
        raise SolverError(
            f"No steady state was found: after {most_steps} steps the membrane still changes. It "
            "may grow, shrink or oscillate for ever."
        )
