"""Step control that keeps a branch from stepping over two crossings which cancel.

The count of growing modes is the same before and after a step in which a rate crosses zero and
returns, or in which one mode starts to grow as another stops. But the secant through the last two
points then predicts a zero that the step's end does not show, and so the step is taken shorter.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from fem_crista.frames import Floats, State

# The secant is continued over this many steps, for a rate that curves towards zero.
_AHEAD = 1.5


def _common(*lists: Floats) -> Floats:
    """Return the lists as rows, cut to the length of the shortest."""
    return np.array([rates[: min(map(len, lists))] for rates in lists])


@dataclass(frozen=True)
class RateTrend:
    """Lists of growth rates at the last point of a branch, largest first, and their slopes along
    the last step. Both are empty where they are not known."""

    rates: list[Floats] = field(default_factory=list)
    slopes: list[Floats] = field(default_factory=list)

    def after(self, rates: list[Floats], length: float) -> Self:
        """Return the trend once a step of the given length has ended at `rates`."""
        pairs = (_common(*pair) for pair in zip(self.rates, rates, strict=False))
        return type(self)(rates, [(new - old) / max(length, 1e-300) for old, new in pairs])

    def doubtful(self, rates: list[Floats], length: float, noise: float) -> float | None:
        """Return the least size of a rate that was heading through zero within the step, and yet
        has kept its sign, or None. Rates within `noise` of zero have no sign."""
        found = []
        for lists in zip(self.rates, self.slopes, rates, strict=False):
            old, slope, new = _common(*lists)
            predicted = old + _AHEAD * length * slope
            found += [*np.abs(old[(old * predicted < 0) & (old * new > 0) & (np.abs(old) > noise)])]
        return min(found, default=None)

    def state(self) -> State:
        return {
            f"{name}{i}": row for name, rows in vars(self).items() for i, row in enumerate(rows)
        }

    @classmethod
    def restored(cls, state: State) -> Self:
        names = "rates", "slopes"
        return cls(*([state[k] for k in sorted(state) if k.startswith(name)] for name in names))
