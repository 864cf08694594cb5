"""A steady state, by backward Euler steps that grow until nothing changes.

Short steps go downhill from the initial state while it changes much, which picks the branch.
Long ones are Newton's method on the steady equations.
"""

import math
from typing import Protocol

from fem_crista.errors import SolverError
from fem_crista.solvers.stepping import StepFailed, TimeStep

# Steps, in the model's own time. A long one ends near the steady state. The longest keeps what is
# conserved, and is exceeded, up to the last, only for what is still far from settled.
_SHORTEST, _FIRST, _AFTER_FAILURE, _LONG, _LONGEST, _LIMIT = 1e-8, 0.3, 10.0, 1e4, 1e6, 1e16
# Relative changes: that aimed at, which stays on the branch; that from which Newton's method
# finishes; and that from the reference configuration, which an update would make no better.
_AIM, _NEAR, _STRAIGHT = 0.25, 1e-2, 0.05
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


class Relaxing(Protocol):
    def attempt(self, step: TimeStep, tolerance_factor: float) -> None: ...
    def accept(self, step: TimeStep) -> None: ...

    def changes(self) -> tuple[float, float]:
        """In the attempted step, relative: of the shape, and of the fields that take time."""

    def slowest_time(self) -> float:
        """Of those fields near the accepted state, in s."""

    def straighten(self, tolerance: float) -> bool:
        """Whether the next step first updates the reference, as it does beyond `tolerance`."""


def relax(
    model: Relaxing, own_time: float, exact: bool, near: bool, finer: float = 1.0, remedy: str = ""
) -> None:
    """`exact` solves every step in full. `near` begins with the longest, and takes any change of
    the fields that converges. `finer` divides the change of the fields that a step aims at.
    `remedy` ends the message if none is found."""
    size, longest, last = _LONGEST if near else _FIRST, _LONGEST, False
    moved, last_drift, failures, aim, ceiling = 0.0, 0.0, 0, _AIM / finer, math.inf
    for _ in range(most_steps := round(finer * _MOST_STEPS)):
        rate = 1 / (size * own_time)
        step = TimeStep(0.0, 1.0, (rate, -rate, 0.0))
        try:
            model.attempt(step, 1.0 if exact or last else _LOOSE)
            change, drift = model.changes()
            if change > 2 * _AIM:
                raise StepFailed("the membrane moves too fast")
        except StepFailed as failure:
            # Failures that recur are of steps that outlast a slow growth, as when domains merge.
            ceiling = size / 5 if failures >= _FEW_FAILURES else math.inf
            size, last, failures = min(size / 5, _AFTER_FAILURE), False, failures + 1
            if size < _SHORTEST or failures > _MOST_FAILURES:
                raise SolverError(f"No steady state was found: {failure}.{remedy}") from None
            continue
        if drift > 2 * aim and not near:
            size /= 5
            continue
        model.accept(step)
        moved += change
        at_rest = change <= _SETTLED * moved + _ROUND_OFF and drift <= _DRIFT
        needed = min(_SETTLING * model.slowest_time() / own_time, _LIMIT) if size >= _LONG else 0
        if (exact or last) and size >= max(_LONG, needed / 2) and at_rest:
            return
        if size == longest and drift > max(last_drift / 10, _DRIFT):
            longest = min(10 * longest, _LIMIT)
        longest = max(longest, needed)
        last = size >= _LONG and change < _NEAR and not model.straighten(_STRAIGHT)
        growth, last_drift = min(max(_AIM / (change + 1e-300), 1.0), 10.0) ** 2, drift
        stretch = aim / (drift + 1e-100)
        most = min(size * (max(_BOLD * stretch, 2) if near else stretch), longest, ceiling)
        ceiling *= _RECOVERY
        size = most if last else min(size * max(growth, 1.2), most)
    raise SolverError(
        f"No steady state was found: after {most_steps} steps the membrane still changes. It may "
        f"grow, shrink or oscillate for ever; a run in time shows which.{remedy}"
    )
