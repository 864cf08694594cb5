"""What `response` returns, and the check of the frequencies that it takes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices

MAX_FREQUENCIES = 1000


@dataclass(frozen=True)
class Response:
    """The part of each field that oscillates at the drive's own frequency.

    The fields are complex, with the axes (frequency, point). The modulus is the amplitude, and
    the angle is the phase against the drive: negative for a lag. What a case lacks is None.

    Args:
        case: The case, as it was given.
        angular_frequencies_per_s: The drive's frequencies, in rising order.
        s_nm: The arclength of each point along a meridian.
        h_per_nm: The protons, per length of a tube.
        u_n_nm: The normal displacement.
        u_n_inviscid_nm: What the same protons would do to a linear membrane with no viscosity.
        position_nm: The arclength at which response.csv and the figure are taken.
        time_scales_s: The times of relaxation, diffusion and draining.
        warnings: Reasons to doubt the result.
        fields: Every field that the case has, by name, such as `h_per_nm2`, `ph` and `u_n_nm`.
        measures: The oscillation of `area_nm2`, `volume_nm3`, `atp_per_s`, `pumped_per_s` and
            `potential_mV`, and of the solutes' means and rates, with one number for each
            frequency. The paper's tube has none.
        points_nm: Where the fields are: a row (r, z) or (x, y, z) for each point.
        cells: On a surface, the indices of the six points of each curved triangle.
        point_nm: On a surface, the point that takes the place of `position_nm`.
        at_position: The fields at that position or point, with one number for each frequency.

    Example:
        >>> amplitudes = abs(response(tube, angular_frequencies_per_s=[1, 100]).u_n_nm)
    """

    case: Case
    angular_frequencies_per_s: Floats
    s_nm: Floats | None
    h_per_nm: np.ndarray | None
    u_n_nm: np.ndarray | None
    u_n_inviscid_nm: np.ndarray | None
    position_nm: float | None
    time_scales_s: dict[str, float]
    warnings: list[str]
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    measures: dict[str, np.ndarray] = field(default_factory=dict)
    points_nm: Floats | None = None
    cells: Indices | None = None
    point_nm: Floats | None = None
    at_position: dict[str, np.ndarray] = field(default_factory=dict)


def checked_frequencies(given: Sequence[float]) -> Floats:
    """Return angular frequencies sorted and without repeats, or raise InputError for bad ones."""
    frequencies = np.unique(np.asarray(given, dtype=float))
    is_valid_count = 1 <= len(frequencies) <= MAX_FREQUENCIES
    if not (is_valid_count and 0 < frequencies[0] <= frequencies[-1] < np.inf):
        raise InputError(f"angular frequencies: give 1 to {MAX_FREQUENCIES} finite, positive ones.")
    return frequencies
