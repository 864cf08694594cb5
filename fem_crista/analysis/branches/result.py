"""What `branch` returns: a branch of steady states, as far as it has been followed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_crista.frames import Floats, Frame


@dataclass(frozen=True)
class Branch:
    """A branch of steady states, in the order in which they were met.

    Each array, and `frames`, has an entry for each state.

    Args:
        key: The dotted key that was varied.
        unit: The unit in which the key's start was given, and of every value of the key here.
        values: The key's value at each state.
        measures: The figures of a steady run's summary.
        unstable_modes: How many modes grow. A mode that oscillates counts twice.
        frames: The shapes. The `time_s` of each is its index.
        points: The folds, branch points and Hopf points, as in branch.json.
        end: Why the branch ends: "range" at the end of the key's range, "model" where the model
            does not hold, or "limit" at the limit on the number of points.
        reason: Why the branch ends, as a sentence.
        warnings: Reasons to doubt the result, or limits to what was examined.

    Example:
        >>> found = branch(bulge, {"coupling.tension": (0, -0.1)}, axisymmetric_only=True, limit=2)
        >>> found.end, found.unstable_modes.tolist()
        ('limit', [0, 0])
    """

    key: str
    unit: str
    values: Floats
    measures: dict[str, Floats]
    unstable_modes: np.ndarray
    frames: list[Frame]
    points: list[dict[str, Any]]
    end: str
    reason: str
    warnings: list[str]

    def __repr__(self) -> str:
        return f"Branch({len(self.values)} states, points={self.points!r}, {self.reason!r})"
