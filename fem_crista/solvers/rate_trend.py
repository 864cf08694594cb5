"""Step control that keeps a branch from stepping over two crossings which cancel.

The count of growing modes is the same before and after a step in which a rate crosses zero and
returns, or in which one mode starts to grow as another stops. But the secant through the last two
points then predicts a zero that the step's end does not show, and so the step is taken shorter.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from fem_crista.frames import Floats, State, under


def _common(*lists: Floats) -> Floats:
    """Return the lists as rows, cut to the length of the shortest."""
    return np.array([rates[: min(map(len, lists))] for rates in lists])


class LeadingRates(NamedTuple):
    """Lists of growth rates, largest first, in the model's own time.

    Slow fields hide the faster modes behind their own. There is then a second list, of the
    equations with the fields' time scaled by `time_scaling`. That moves no zero of a real rate.
    """

    lists: list[Floats]
    time_scaling: float = 1.0


@dataclass(frozen=True)
class RateTrend:
    """The rates at the last point of a branch, and their slopes along the last step where known."""

    rates: LeadingRates = field(default_factory=lambda: LeadingRates([]))
    slopes: list[Floats] = field(default_factory=list)

    def after_step(self, rates: LeadingRates, length: float) -> Self:
        """Return the trend once a step of the given length has ended at `rates`."""
        pairs = [_common(*pair) for pair in zip(self.rates.lists, rates.lists, strict=False)]
        comparable = pairs if rates.time_scaling == self.rates.time_scaling else pairs[:1]
        return type(self)(rates, [(new - old) / max(length, 1e-300) for old, new in comparable])

    def suspected_crossing(self, rates: LeadingRates, length: float, noise: float) -> float | None:
        """Return the least size of a rate that was heading through zero within `length`, and yet
        has kept its sign, or None. A rate within `noise` of zero at a pace of 1 has no sign."""
        found, noises = [], (noise * self.rates.time_scaling, noise)
        for *lists, least in zip(self.rates.lists, self.slopes, rates.lists, noises, strict=False):
            old, slope, new = _common(*lists)
            predicted = old + length * slope
            found += [*np.abs(old[(old * predicted < 0) & (old * new > 0) & (np.abs(old) > least)])]
        return min(found, default=None)

    def state(self) -> State:
        state = {f"rates.{i}": row for i, row in enumerate(self.rates.lists)}
        state |= {f"slopes.{i}": row for i, row in enumerate(self.slopes)}
        return state | {"pace": np.array(self.rates.time_scaling)}

    @classmethod
    def restored(cls, state: State) -> Self:
        """A checkpoint of an earlier release has no trend, and gives an empty one."""
        rates, slopes = (
            [row for _, row in sorted(under(name, state).items())] for name in ("rates.", "slopes.")
        )
        return cls(LeadingRates(rates, float(state.get("pace", 1.0))), slopes)
