"""A branch as far as it has been followed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_crista.frames import Floats, Frame


@dataclass(frozen=True)
class Branch:
    """Steady states in the order met. Each array, and `frames`, has an entry for each.

    Args:
        key: That which was varied.
        unit: Of its start, and of every value here.
        values: Of the key.
        measures: The figures of a steady run's summary.
        unstable_modes: How many modes grow. One that oscillates counts twice.
        frames: The shapes. The `time_s` of each is its index.
        points: The folds, branch points and Hopf points, as in branch.json.
        end: "range", "model" if the shape has left that, or "limit" of the points.
        reason: For the end, in words.
        warnings: Read them.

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
