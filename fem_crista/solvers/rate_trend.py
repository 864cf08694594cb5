"""Step control that keeps a branch from stepping over two crossings which cancel.

The count of growing modes is the same before and after a step in which a rate crosses zero and
returns, or in which one mode starts to grow as another stops. But the secant through the last two
points then predicts a zero that the step's end does not show, and so the step is taken shorter.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from fem_crista.frames import Floats, State, under


def _cut_to_shortest(*arrays: Floats) -> Floats:
    """Return one-dimensional arrays as the rows of a matrix, cut to the length of the shortest."""
    length = min(len(array) for array in arrays)
    return np.array([array[:length] for array in arrays])


def _stored_rows(prefix: str, state: State) -> list[Floats]:
    """Return the arrays that a checkpoint stores under a prefix, in the order of their keys."""
    arrays = under(prefix, state)
    return [arrays[key] for key in sorted(arrays)]


class LeadingRates(NamedTuple):
    """The leading growth rates of a steady state, largest first, in the model's own time.

    Attributes:
        lists: One or two arrays of rates. The first is that of the equations as they are. Slow
            fields hide the faster modes behind their own, and there is then a second array, of the
            equations with the fields' time scaled. That scaling moves no zero of a real rate.
        time_scaling: The factor on the fields' time derivatives, for the second array.
    """

    lists: list[Floats]
    time_scaling: float = 1.0


@dataclass(frozen=True)
class RateTrend:
    """The growth rates at the last point of a branch, and their secant slopes where known."""

    rates: LeadingRates = field(default_factory=lambda: LeadingRates([]))
    slopes: list[Floats] = field(default_factory=list)

    def after_step(self, rates: LeadingRates, length: float) -> Self:
        """Return the new rates and their slopes, once a step of `length` has ended at `rates`."""
        slopes = []
        for old_rates, new_rates in zip(self.rates.lists, rates.lists, strict=False):
            old, new = _cut_to_shortest(old_rates, new_rates)
            slopes.append((new - old) / max(length, 1e-300))
        if rates.time_scaling != self.rates.time_scaling:
            slopes = slopes[:1]  # rates under different time scalings cannot be compared
        return type(self)(rates, slopes)

    def suspected_crossing(self, rates: LeadingRates, length: float, noise: float) -> float | None:
        """Look for a growth rate that should have crossed zero, and yet has kept its sign.

        Each rate at the last point is extrapolated along its secant over `length`, and compared
        with the new `rates`. A rate that was within `noise` of zero, with the fields' time scaled,
        had no sign. Returns the least old magnitude of any suspect, or None if there is none.
        """
        noise_levels = noise * self.rates.time_scaling, noise
        suspects: list[float] = []
        for old_rates, slopes, new_rates, noise_level in zip(
            self.rates.lists, self.slopes, rates.lists, noise_levels, strict=False
        ):
            old, slope, new = _cut_to_shortest(old_rates, slopes, new_rates)
            should_cross = old * (old + length * slope) < 0
            keeps_sign = old * new > 0
            had_sign = np.abs(old) > noise_level
            suspects.extend(np.abs(old[should_cross & keeps_sign & had_sign]))
        return min(suspects, default=None)

    def state(self) -> State:
        """Return the rates, their slopes and the time scaling, as arrays for a checkpoint."""
        state = {f"rates.{i}": row for i, row in enumerate(self.rates.lists)}
        state |= {f"slopes.{i}": row for i, row in enumerate(self.slopes)}
        return state | {"pace": np.array(self.rates.time_scaling)}

    @classmethod
    def restored(cls, state: State) -> Self:
        """Return the trend in a checkpoint. That of an earlier release gives an empty trend."""
        rates = LeadingRates(_stored_rows("rates.", state), float(state.get("pace", 1.0)))
        return cls(rates, _stored_rows("slopes.", state))
