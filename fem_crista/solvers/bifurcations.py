"""The folds, branch points and Hopf points between two places on a curve of steady states."""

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

# Shares of the step: to which a point is located, and within which two are the same.
_PRECISION, _SAME = 1e-4, 0.02
_MOST_TRIALS = 12
# A frequency below this share of the rate's change in a step is a double mode that the mesh splits.
_SPLIT = 1e-3


class ContinuationPoint(NamedTuple):
    position: Floats
    tangent: Floats
    unstable: int
    is_neutral: bool  # some rate has no certain sign, and is not just crossing zero
    neutral_arclength: float  # for how far some rate has had no certain sign


class Bifurcation(NamedTuple):
    kind: Kind
    along: float  # the share of the step
    position: Floats
    modes: int  # how many cross there
    frequency: float = 0.0
    is_located: bool = True  # or else this is only the nearest place that was found
    growing: int = 0  # further modes, which have crossed within the same step


@dataclass(frozen=True)
class BranchSegment:
    """One step. `rates` gives so many of the leading ones at a place."""

    curve: ArclengthContinuation
    first: ContinuationPoint
    last: ContinuationPoint
    rates: Callable[[Floats, int], np.ndarray]

    @property
    def chord(self) -> Floats:
        return self.last.position - self.first.position

    def _place(self, along: float, damp_neutral_modes: bool) -> Floats:
        ends = self.first, self.last
        if along in (0, 1):
            return ends[int(along)].position
        length = self.curve.dot(self.chord, self.chord) ** 0.5
        places, slopes = [end.position for end in ends], [length * end.tangent for end in ends]
        guess = CubicHermiteSpline([0, 1], places, slopes)(along)
        return self.curve.correct(
            guess, self.chord, damp_neutral_modes, self.curve.max_norm(self.chord)
        )

    def _zero(
        self, test: Callable[[Floats], complex], damp_neutral_modes: bool
    ) -> tuple[float, Floats, complex, bool]:
        """Of the test's real part: where, the place, the test there, and whether it was found."""
        tried: dict[float, tuple[Floats, complex]] = {}

        def real(along: float) -> float:
            if along not in tried:
                position = self._place(along, damp_neutral_modes)
                tried[along] = position, test(position)
            return tried[along][1].real

        first, last, is_located = real(0.0), real(1.0), False
        with contextlib.suppress(StepFailed, SolverError):
            if first * last <= 0:
                found = brentq(
                    real,
                    0.0,
                    1.0,
                    xtol=_PRECISION,
                    maxiter=_MOST_TRIALS,
                    full_output=True,
                    disp=False,
                )
                is_located = found[1].converged
            else:
                # A rate counts only once it is beyond the error of the mesh, a little past zero.
                zero = first / (first - last)
                real(float(np.clip(zero, -1, 2)))
                is_located = -1 < zero < 2
        best = min(tried, key=lambda along: abs(tried[along][1].real))
        return best, *tried[best], is_located

    def _turning(self, kind: Kind) -> Bifurcation:
        damp_neutral_modes = self.first.is_neutral and self.last.is_neutral
        along, position, _, is_located = self._zero(
            lambda position: self.curve.tangent(position, self.chord, damp_neutral_modes)[-1],
            damp_neutral_modes,
        )
        return Bifurcation(kind, along, position, 1, 0.0, is_located)

    def _crossing(self, index: int) -> Bifurcation:
        rates: list[complex] = []

        def rate_at(position: Floats) -> complex:
            rates.append(self.rates(position, index + 1)[index])
            return rates[-1]

        along, position, rate, is_located = self._zero(rate_at, True)
        oscillates = abs(rate.imag) > _SPLIT * np.ptp(np.real(rates))
        kind: Kind = "hopf" if oscillates else "branch_point"
        growing = index - min(self.first.unstable, self.last.unstable)
        return Bifurcation(
            kind, along, position, 1, abs(rate.imag) * oscillates, is_located, growing
        )

    def locate_bifurcations(self, turns: bool) -> list[Bifurcation]:
        """In the order met. `turns` says whether the parameter reverses on the way."""
        counts = sorted([self.first.unstable, self.last.unstable])
        if turns and counts[1] - counts[0] <= 1:
            # With no change of stability, it passes through the branch from which it forks.
            return [self._turning("fold" if counts[1] > counts[0] else "branch_point")]
        found: list[Bifurcation] = []
        for index in range(*counts):
            new = self._crossing(index)
            if found and found[-1].kind == new.kind and abs(found[-1].along - new.along) < _SAME:
                found[-1] = found[-1]._replace(modes=found[-1].modes + 1)
            else:
                found.append(new)
        if turns:
            turning = self._turning("fold")
            same = [b for b in found if abs(b.along - turning.along) < _SAME and b.kind != "hopf"]
            found = [b for b in found if not any(b is other for other in same)]
            found.append(turning if same else turning._replace(kind="branch_point"))
        return sorted(found, key=lambda bifurcation: bifurcation.along)
