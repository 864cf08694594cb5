"""A curve of steady states, by Keller's pseudo-arclength continuation.

See Keller (1977), in Applications of Bifurcation Theory (Academic Press), p. 359. A *position* is
the vector of a state with the parameter appended, as a share of its range. Each step predicts along
the tangent, and is corrected within the plane across the tangent, which a fold does not upset.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_crista.frames import Floats
from fem_crista.solvers.time_stepper import StepFailed

# The corrector has converged when its largest relative change is below this.
_TOLERANCE = 1e-8
# Corrections that stall below this, with a new Jacobian, are round-off.
_ROUND_OFF = 1e-6
_MOST_ITERATIONS = 25
_MOST_JACOBIANS = 5
# The Jacobian is renewed when a correction is more than this share of the last.
_SLOW_CONTRACTION = 0.25
# Along a damped neutral mode the corrections do not shrink: the state creeps. Such corrections are
# at most this large, and each equals the last to within this share.
_LARGEST_CREEP = 0.02
_CREEP_AGREEMENT = 0.05


class CorrectorFailed(StepFailed):
    """A continuation step has failed for a numerical reason, not because the model ends there."""


class LinearisedFamily(NamedTuple):
    """What one factorised Jacobian J of the steady equations F(state, parameter) = 0 provides.

    Attributes:
        slope: The derivative of the state by the parameter, −J⁻¹ ∂F/∂parameter.
        correction: Takes a position, and returns the state's Newton correction −J⁻¹F there.
    """

    slope: Floats
    correction: Callable[[Floats], Floats]


class Family(Protocol):
    """Steady equations that depend on one parameter, as continuation needs them."""

    @property
    def scales(self) -> Floats:
        """The factors that make each entry of a change of position relative.

        The factor is 0 for an unknown that follows from the others. The last is the parameter's.
        """

    def linearised(
        self, position: Floats, damp_neutral_modes: bool
    ) -> AbstractContextManager[LinearisedFamily]:
        """Factorise the Jacobian at a position, for the length of a `with` block.

        With `damp_neutral_modes` the Jacobian is shifted, so that a correction moves only a little
        along a mode whose growth rate is zero.
        """


@dataclass(frozen=True)
class ArclengthContinuation:
    """The norms, the tangent and the corrector of pseudo-arclength continuation for a family."""

    family: Family

    def max_norm(self, change: Floats) -> float:
        """Return the largest relative entry in a change of the state and the parameter."""
        return float(np.abs(change * self.family.scales).max())

    def dot(self, first: Floats, second: Floats) -> float:
        """Return the inner product that defines arclength, of two changes of position.

        The state's relative entries are averaged, so the whole state weighs as much as the
        parameter, which is the last entry.
        """
        scales = self.family.scales
        products = first * second * scales**2
        state_entries = max(1, int(np.count_nonzero(scales[:-1])))
        return float(products[:-1].sum() / state_entries + products[-1])

    def normalise(self, change: Floats) -> Floats:
        """Return a change of position scaled to unit arclength."""
        return change / math.sqrt(self.dot(change, change))

    def angle(self, first: Floats, second: Floats) -> float:
        """Return the angle between two changes of position, in radians."""
        cosine = self.dot(self.normalise(first), self.normalise(second))
        return math.acos(np.clip(cosine, -1, 1))

    def tangent(self, position: Floats, direction: Floats, damp_neutral_modes: bool) -> Floats:
        """Return the branch's unit tangent at a position, within a right angle of `direction`."""
        with self.family.linearised(position, damp_neutral_modes) as linearised:
            tangent = self.normalise(np.append(linearised.slope, 1))
        return tangent if self.dot(tangent, direction) >= 0 else -tangent

    def _correction_in_plane(
        self, linearised: LinearisedFamily, position: Floats, guess: Floats, normal: Floats
    ) -> Floats:
        """Return the Newton correction of a position that ends in a given plane.

        The plane passes through `guess`, at right angles to `normal`. This is Keller's bordering
        algorithm: correct the state at a fixed parameter, then slide along the branch's tangent.
        """
        at_fixed_parameter = np.append(linearised.correction(position), 0)
        tangent = np.append(linearised.slope, 1)
        off_plane = self.dot(normal, position + at_fixed_parameter - guess)
        return at_fixed_parameter - off_plane / self.dot(normal, tangent) * tangent

    def correct(
        self, guess: Floats, normal: Floats, damp_neutral_modes: bool, reach: float
    ) -> Floats:
        """Return the position at which the branch of steady states crosses a plane.

        The method is modified Newton: the Jacobian is kept while the corrections shrink fast.
        Raises CorrectorFailed if the iteration does not converge.

        Args:
            guess: The predicted position: a state with the parameter appended.
            normal: The normal of the plane, which passes through `guess`.
            damp_neutral_modes: Whether to damp modes of zero growth rate, and to accept a position
                that only creeps along such modes.
            reach: The largest relative distance from `guess` that an iterate may have.
        """
        position = guess
        previous_change = np.zeros_like(guess)
        previous_size = math.inf
        jacobians = 0
        needs_jacobian = True
        with ExitStack() as factors:
            for _ in range(_MOST_ITERATIONS):
                has_new_jacobian = needs_jacobian
                if needs_jacobian:
                    jacobians += 1
                    if jacobians > _MOST_JACOBIANS:
                        break
                    factors.close()
                    linearised = factors.enter_context(
                        self.family.linearised(position, damp_neutral_modes)
                    )
                change = self._correction_in_plane(linearised, position, guess, normal)
                position = position + change
                if not self.max_norm(position - guess) < reach:
                    break
                size = self.max_norm(change)
                is_slow = size > _SLOW_CONTRACTION * previous_size
                is_round_off = is_slow and has_new_jacobian and size < _ROUND_OFF
                if size < _TOLERANCE or is_round_off:
                    return position
                may_creep = damp_neutral_modes and size < _LARGEST_CREEP
                if may_creep and self.max_norm(change - previous_change) < _CREEP_AGREEMENT * size:
                    return position
                needs_jacobian = is_slow and not may_creep
                previous_change = change
                previous_size = size
        raise CorrectorFailed("Newton's method does not converge")
