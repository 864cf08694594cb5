"""Locates the folds, branch points and Hopf points within one step along a branch.

Each is the zero of a test function, which Brent's method finds. For a fold the test function is
the parameter's entry of the tangent. For the others it is the real part of a growth rate.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.solvers.continuation import ArclengthContinuation
from fem_crista.solvers.time_stepper import StepFailed

type Kind = Literal["fold", "branch_point", "hopf"]

# A bifurcation is located to this share of the step.
_PRECISION = 1e-4
# Two bifurcations within this share of the step are the same.
_SAME_POINT = 0.02
_MOST_BRENT_ITERATIONS = 12
# A frequency below this share of the rate's change in a step is a double mode that the mesh splits.
_LEAST_FREQUENCY_SHARE = 1e-3


class ContinuationPoint(NamedTuple):
    """A steady state on a branch, with its tangent and its stability.

    Attributes:
        position: The state with the parameter appended, as a share of its range.
        tangent: The branch's unit tangent, in the direction of travel.
        unstable: The number of growing modes.
        is_neutral: Whether some growth rate has no certain sign, and is not just crossing zero.
        neutral_arclength: The length of branch over which some rate has had no certain sign.
    """

    position: Floats
    tangent: Floats
    unstable: int
    is_neutral: bool
    neutral_arclength: float


class Bifurcation(NamedTuple):
    """A fold, a branch point or a Hopf point on a branch of steady states.

    Attributes:
        kind: "fold", "branch_point" or "hopf".
        along: The share of the continuation step at which the bifurcation lies.
        position: The state there, with the parameter appended.
        modes: The number of modes whose growth rate crosses zero there.
        frequency: The angular frequency of the oscillation at a Hopf point, and else 0.
        is_located: False if the search failed, and `position` is only the nearest that was found.
        growing: The number of modes that grow here, beyond those at the step's more stable end.
    """

    kind: Kind
    along: float
    position: Floats
    modes: int
    frequency: float = 0.0
    is_located: bool = True
    growing: int = 0


class _Zero(NamedTuple):
    """The result of a search for the zero of a test function within a continuation step."""

    along: float  # the share of the step
    position: Floats
    value: complex  # of the test function there
    is_located: bool


@dataclass(frozen=True)
class BranchSegment:
    """One continuation step, from the point `first` to the point `last`.

    `rates(position, count)` gives the `count` leading growth rates at a position, largest first.
    """

    curve: ArclengthContinuation
    first: ContinuationPoint
    last: ContinuationPoint
    rates: Callable[[Floats, int], np.ndarray]

    @property
    def chord(self) -> Floats:
        """The change of position from the start of the step to its end."""
        return self.last.position - self.first.position

    def _position_at(self, along: float, damp_neutral_modes: bool) -> Floats:
        """Return the position on the branch at the share `along` of this continuation step.

        The guess comes from cubic Hermite interpolation between the step's ends, and is corrected
        within the plane across the chord.
        """
        if along == 0:
            return self.first.position
        if along == 1:
            return self.last.position
        length = self.curve.dot(self.chord, self.chord) ** 0.5
        positions = [self.first.position, self.last.position]
        slopes = [length * self.first.tangent, length * self.last.tangent]
        guess = CubicHermiteSpline([0, 1], positions, slopes)(along)
        reach = self.curve.max_norm(self.chord)
        return self.curve.correct(guess, self.chord, damp_neutral_modes, reach)

    def _find_zero(
        self, test_function: Callable[[Floats], complex], damp_neutral_modes: bool
    ) -> _Zero:
        """Find where the real part of a function of the position vanishes, along this step.

        Brent's method serves if the sign differs at the step's ends, and else one secant step
        beyond them. If a solve fails, the best position so far is returned as not located.
        """
        trials: dict[float, tuple[Floats, complex]] = {}

        def real_part_at(along: float) -> float:
            if along not in trials:
                position = self._position_at(along, damp_neutral_modes)
                trials[along] = position, test_function(position)
            return trials[along][1].real

        at_start = real_part_at(0.0)
        at_end = real_part_at(1.0)
        is_located = False
        with contextlib.suppress(StepFailed, SolverError):
            if at_start * at_end <= 0:
                _, report = brentq(
                    real_part_at,
                    0.0,
                    1.0,
                    xtol=_PRECISION,
                    maxiter=_MOST_BRENT_ITERATIONS,
                    full_output=True,
                    disp=False,
                )
                is_located = report.converged
            else:
                # A rate counts only once it is beyond the error of the mesh, a little past zero.
                # So the zero may lie up to one step outside this step.
                secant_zero = at_start / (at_start - at_end)
                real_part_at(float(np.clip(secant_zero, -1, 2)))
                is_located = -1 < secant_zero < 2
        best = min(trials, key=lambda along: abs(trials[along][1].real))
        position, value = trials[best]
        return _Zero(best, position, value, is_located)

    def _locate_turning_point(self, kind: Kind) -> Bifurcation:
        """Locate where the parameter reverses within this step, and label that point as `kind`."""
        damp_neutral_modes = self.first.is_neutral and self.last.is_neutral

        def parameter_slope(position: Floats) -> float:
            return self.curve.tangent(position, self.chord, damp_neutral_modes)[-1]

        zero = self._find_zero(parameter_slope, damp_neutral_modes)
        return Bifurcation(kind, zero.along, zero.position, modes=1, is_located=zero.is_located)

    def _locate_crossing(self, index: int) -> Bifurcation:
        """Locate where a growth rate crosses zero within this step. `index` is 0 for the largest.

        The result is a Hopf point if the mode oscillates there, and else a branch point.
        """
        rates_seen: list[complex] = []

        def rate_at(position: Floats) -> complex:
            rates_seen.append(self.rates(position, index + 1)[index])
            return rates_seen[-1]

        zero = self._find_zero(rate_at, damp_neutral_modes=True)
        frequency = abs(zero.value.imag)
        oscillates = frequency > _LEAST_FREQUENCY_SHARE * np.ptp(np.real(rates_seen))
        return Bifurcation(
            kind="hopf" if oscillates else "branch_point",
            along=zero.along,
            position=zero.position,
            modes=1,
            frequency=frequency if oscillates else 0.0,
            is_located=zero.is_located,
            growing=index - min(self.first.unstable, self.last.unstable),
        )

    def _locate_crossings(self, indices: range) -> list[Bifurcation]:
        """Locate the zero of each growth rate in `indices`, and merge the zeros that coincide."""
        crossings: list[Bifurcation] = []
        for index in indices:
            crossing = self._locate_crossing(index)
            if crossings and crossings[-1].kind == crossing.kind:
                previous = crossings[-1]
                if abs(previous.along - crossing.along) < _SAME_POINT:
                    crossings[-1] = previous._replace(modes=previous.modes + 1)
                    continue
            crossings.append(crossing)
        return crossings

    def locate_bifurcations(self, turns: bool) -> list[Bifurcation]:
        """Return the bifurcations within this continuation step, in the order in which it met them.

        `turns` says whether the parameter reverses within the step. A turning point is a fold if a
        real growth rate crosses zero there. If none does, the branch passes through another
        branch, from which it forks, and the turning point is a branch point.
        """
        fewer, more = sorted([self.first.unstable, self.last.unstable])
        if turns and more - fewer <= 1:
            return [self._locate_turning_point("fold" if more > fewer else "branch_point")]
        bifurcations = self._locate_crossings(range(fewer, more))
        if turns:
            turning = self._locate_turning_point("fold")
            elsewhere = [
                crossing
                for crossing in bifurcations
                if crossing.kind == "hopf" or abs(crossing.along - turning.along) >= _SAME_POINT
            ]
            if len(elsewhere) == len(bifurcations):
                turning = turning._replace(kind="branch_point")
            bifurcations = [*elsewhere, turning]
        return sorted(bifurcations, key=lambda bifurcation: bifurcation.along)
