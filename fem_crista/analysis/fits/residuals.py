"""The residuals of a fit: their table, their statistics, and tests of whether they are noise."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_crista.analysis.fits.comparison import Comparison
from fem_crista.analysis.fits.measurements import Measurements
from fem_crista.frames import Floats

# A misfit of a shape above this fraction of its size exceeds the error of the mesh.
_VISIBLE_MISFIT = 1e-3
# Neighbouring residuals that correlate by more than this are no noise.
_SYSTEMATIC_CORRELATION = 0.3
# A statistic must lie this many of its own standard deviations from what noise would give.
_SIGNIFICANCE = 4
# Stated errors are good enough if χ² per degree of freedom is within this of 1.
_CHI_SQUARE_TOLERANCE = 0.5


def _residual_names(data: Measurements) -> list[str]:
    """Return the titles of the columns of residuals, such as "residual_nm" or "ph_min_residual".

    A title names its measured column only if there are several.
    """
    if not data.measured:
        return ["residual_nm"]
    if len(data.measured) == 1:
        return [f"residual{data.measured[0].suffix}"]
    return [f"{column.name}_residual{column.suffix}" for column in data.measured]


def residual_table(data: Measurements, comparison: Comparison) -> dict[str, Floats]:
    """Return the columns of residuals.csv: the data, the fitted values and the residuals.

    Distances along the normal have no column of fitted values.
    """
    table = dict(data.table)
    misfits = comparison.misfit.reshape(data.shape).T
    if comparison.radial or not data.is_of_shape:
        for column, misfit in zip(data.measured, misfits, strict=True):
            table[f"{column.name}_fit{column.suffix}"] = table[column.example] - misfit
    return table | dict(zip(_residual_names(data), misfits, strict=True))


def residual_statistics(data: Measurements, comparison: Comparison, rank: int) -> dict[str, Any]:
    """Return the number, kind and root mean square of a fit's residuals, and any reduced χ².

    `rank` is the number of independent quantities that the fit has determined.
    """
    misfit = comparison.misfit
    degrees_of_freedom = len(misfit) - rank
    kind: str = data.kind
    if data.is_of_shape:
        kind = "radial" if comparison.radial else "normal"
    rms = np.sqrt(np.mean(misfit.reshape(data.shape) ** 2, axis=0)).tolist()
    statistics = {
        "points": len(misfit),
        "degrees_of_freedom": degrees_of_freedom,
        "residuals": kind,
        **{f"rms_{name}": each for name, each in zip(_residual_names(data), rms, strict=True)},
        "std_from": "the residuals" if data.errors is None else "the stated errors",
    }
    if data.errors is not None and degrees_of_freedom:
        chi_square = np.sum((misfit / data.errors) ** 2)
        statistics["reduced_chi_square"] = float(chi_square / degrees_of_freedom)
    return statistics


def chi_square_warnings(statistics: dict[str, Any]) -> list[str]:
    """Return a warning if the reduced χ² shows that the stated errors do not match the scatter."""
    if "reduced_chi_square" not in statistics:
        return []
    chi_square = statistics["reduced_chi_square"]
    std_of_chi_square = np.sqrt(2 / statistics["degrees_of_freedom"])
    if abs(chi_square - 1) <= max(_CHI_SQUARE_TOLERANCE, _SIGNIFICANCE * std_of_chi_square):
        return []
    return [
        f"χ² per degree of freedom is {chi_square:.3g}, so the stated errors do not match the "
        f"scatter. The scatter would give {np.sqrt(chi_square):.3g} times each std."
    ]


def _neighbour_correlation(data: Measurements, residuals: Floats) -> float:
    """Return the autocorrelation of residuals with those of the next row, or the nearest point."""
    rows = residuals.reshape(data.shape)
    if "x_nm" not in data.table:
        return float((rows[1:] * rows[:-1]).sum() / (rows**2).sum())
    # A fourth coordinate sets the times far apart. So a point's neighbour is of its own time,
    # unless that time has just one point.
    times = np.zeros_like(data.z) if data.t is None else data.t
    time_indices = np.unique(times, return_inverse=True)[1]
    places = np.column_stack([data.points, time_indices * (np.ptp(data.points) + 1)])
    two_nearest = np.asarray(KDTree(places).query(places, 2)[1])
    is_itself = two_nearest[:, 0] == np.arange(len(places))
    neighbours = np.where(is_itself, two_nearest[:, 1], two_nearest[:, 0])
    return float((rows * rows[neighbours]).sum() / (rows**2).sum())


def trend_warnings(data: Measurements, misfit: Floats, scales: Floats) -> list[str]:
    """Return a warning if neighbouring residuals are more alike than independent noise would be.

    `scales` has the size of the measured value behind each residual. A misfit that is tiny beside
    those is numerical error, and is not tested.
    """
    # A pH is resolved far better than a thousandth of its own size.
    visible = _VISIBLE_MISFIT if data.is_of_shape else _VISIBLE_MISFIT / 100
    if np.sqrt(np.mean((misfit / scales) ** 2)) <= visible or data.shape[0] < 2:
        return []
    weighted = misfit if data.errors is None else misfit / data.errors
    correlation = _neighbour_correlation(data, weighted)
    # Nearest points often pair up, so their products are fewer than they seem.
    significance = _SIGNIFICANCE + 1.2 if "x_nm" in data.table else _SIGNIFICANCE
    if correlation <= max(_SYSTEMATIC_CORRELATION, significance / np.sqrt(len(misfit))):
        return []
    return [
        f"Neighbouring residuals are alike (correlation {correlation:.2f}): the model misses a "
        "trend, the fit is in a local minimum, or the noise is not independent. Each std is "
        "then too small."
    ]
