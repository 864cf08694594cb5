"""A curve of steady states, by Keller's pseudo-arclength continuation.

A place on it is a state with the parameter appended, as the share of its range. Each step goes
along the tangent, and is corrected within the plane across it, which a fold does not upset.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_crista.frames import Floats
from fem_crista.solvers.time_stepper import StepFailed

# Of a place, in its largest relative change. Corrections that stall below the second are round-off.
_TOLERANCE, _ROUND_OFF = 1e-8, 1e-6
_MOST_ITERATIONS, _MOST_JACOBIANS = 25, 5
# A Jacobian is renewed when a correction is more than this share of the last.
_SLOW = 0.25
# Along a neutral mode each correction is the same, to this share, and at most this large.
_EVEN, _MOST_CREEP = 0.05, 0.02


class CorrectorFailed(StepFailed):
    """The fault is the method's, and not that the state has left the model."""


class LinearisedFamily(NamedTuple):
    """With one Jacobian: how the state changes with the parameter, and its Newton correction."""

    slope: Floats
    correction: Callable[[Floats], Floats]


class Family(Protocol):
    @property
    def scales(self) -> Floats:
        """Make each entry of a change of place relative. 0 for those that follow from others."""

    def linearised(
        self, position: Floats, damp_neutral_modes: bool
    ) -> AbstractContextManager[LinearisedFamily]:
        """If `damp_neutral_modes`, modes that are neutral only creep."""


@dataclass(frozen=True)
class ArclengthContinuation:
    family: Family

    def max_norm(self, change: Floats) -> float:
        """The largest relative change."""
        return float(np.abs(change * self.family.scales).max())

    def dot(self, one: Floats, other: Floats) -> float:
        """The whole state weighs as much as the parameter."""
        scales = self.family.scales
        products = one * other * scales**2
        count = max(1, int(np.count_nonzero(scales[:-1])))
        return float(products[:-1].sum() / count + products[-1])

    def normalise(self, change: Floats) -> Floats:
        return change / math.sqrt(self.dot(change, change))

    def angle(self, one: Floats, other: Floats) -> float:
        return math.acos(np.clip(self.dot(self.normalise(one), self.normalise(other)), -1, 1))

    def tangent(self, position: Floats, direction: Floats, damp_neutral_modes: bool) -> Floats:
        """Of unit length, and within a right angle of `direction`."""
        with self.family.linearised(position, damp_neutral_modes) as near:
            tangent = self.normalise(np.append(near.slope, 1))
        return tangent if self.dot(tangent, direction) >= 0 else -tangent

    def correct(
        self, guess: Floats, normal: Floats, damp_neutral_modes: bool, reach: float
    ) -> Floats:
        """The place on the curve in the plane through `guess`, if it is within `reach` of that."""
        position, before, last, jacobians = guess, math.inf, np.zeros_like(guess), 0
        with ExitStack() as factors:
            near: LinearisedFamily | None = None
            for _ in range(_MOST_ITERATIONS):
                if is_fresh := near is None:
                    if (jacobians := jacobians + 1) > _MOST_JACOBIANS:
                        break
                    factors.close()
                    near = factors.enter_context(
                        self.family.linearised(position, damp_neutral_modes)
                    )
                assert near is not None
                change, along = np.append(near.correction(position), 0), np.append(near.slope, 1)
                change -= (
                    self.dot(normal, position + change - guess) / self.dot(normal, along) * along
                )
                position, size = position + change, self.max_norm(change)
                if not self.max_norm(position - guess) < reach:
                    break
                is_slow = size > _SLOW * before
                if size < _TOLERANCE or (is_slow and is_fresh and size < _ROUND_OFF):
                    return position
                if (
                    damp_neutral_modes
                    and size < _MOST_CREEP
                    and self.max_norm(change - last) < _EVEN * size
                ):
                    return position
                if is_slow and not (damp_neutral_modes and size < _MOST_CREEP):
                    near = None
                before, last = size, change
        raise CorrectorFailed("Newton's method does not converge")
