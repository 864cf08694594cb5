"""A model's periodic response to the cosine drive, as complex amplitudes. No FEniCS import."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.surface import Surface

type Progress = Callable[[int, int], object]  # gets the numbers of frequencies done and in all


@dataclass(frozen=True)
class Waves:
    """The first harmonic of a periodic response: complex amplitudes, phased against the drive.

    Attributes:
        frequencies: The angular frequencies of the drive, per s.
        fields: The amplitudes of each field by its name, with the axes (frequency, point).
        measures: The amplitudes of each measure by its name, one for each frequency.
        time_scales: The model's natural times in s, by name.
        warnings: What the user should know about the response.
        points: Where the fields are: a row (r, z) or (x, y, z) for each point.
        arclengths: The points' distances along a meridian, in nm. None on triangles.
        surface: On triangles, the mesh whose nodes the points are. None on a meridian.
    """

    frequencies: Floats
    fields: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    time_scales: dict[str, float]
    warnings: list[str]
    points: Floats
    arclengths: Floats | None = None
    surface: Surface | None = None


def spanning_frequencies(times: dict[str, float], margin: int, per_decade: int) -> Floats:
    """Return angular frequencies that reach `margin` decades beyond some time scales in s."""
    low = math.floor(-math.log10(max(times.values())) - margin)
    high = math.ceil(-math.log10(min(times.values())) + margin)
    return 10 ** (np.arange(low * per_decade, high * per_decade + 1) / per_decade)
