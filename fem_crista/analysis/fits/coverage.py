"""The check that measured places lie on the simulated membrane, and not past its ends."""

import numpy as np

from fem_crista.analysis.fits.comparison import Comparison
from fem_crista.analysis.fits.measurements import ROUNDING, Measurements
from fem_crista.errors import InputError

# Noise may carry a point past an end by five standard deviations. For Gaussian noise that is this
# many times the median size of the residuals, which stray points do not move.
_NOISE_IN_MEDIANS = 7.5
# Even without noise, a point of a surface may pass an end by this fraction of the typical length.
_LEAST_ALLOWANCE = 1e-2
# Data that reach past the shape by this fraction of its height have a wrong origin or unit.
_FAR_OUTSIDE = 1 / 4


def check_coverage(
    data: Measurements, comparison: Comparison, length: float, fitted: bool = False
) -> None:
    """Raise InputError if any row of the data lies where the simulation has no membrane.

    Args:
        data: The measurements.
        comparison: Their misfit to the simulation.
        length: The shape's typical length, in nm.
        fitted: Whether the free keys may have moved the shape's ends, for the message.
    """
    if data.kind == "radii":
        _check_heights(data, comparison, fitted)
    elif data.kind != "totals":
        _check_places(data, comparison, length, fitted)


def _check_heights(data: Measurements, comparison: Comparison, fitted: bool) -> None:
    """Raise InputError if measured radii lie past an end of the shape by more than their noise."""
    assert data.r is not None
    heights = comparison.outline[0]
    low, high = np.round([heights.min(), heights.max()], 12) + 0.0  # the sum turns -0 into 0
    allowed = (high - low) * ROUNDING
    is_far_outside = False
    if not comparison.radial:
        # With residuals along the normal, z is as noisy as r.
        allowed = max(allowed, _NOISE_IN_MEDIANS * np.median(np.abs(comparison.misfit)))
        # A point past a pole has a true distance, and so does not count as outside the shape.
        overshoot = max(low - data.z.min(), data.z.max() - high)
        is_far_outside = overshoot > _FAR_OUTSIDE * (high - low)
    if not is_far_outside and comparison.outside.max() <= allowed:
        return

    worst = comparison.outside.argmax()
    worst_row = (
        f" The row with z = {data.z[worst]:g} nm and r = {data.r[worst]:g} nm lies "
        f"{comparison.outside[worst]:.3g} nm past its end."
    )
    shape = "fitted shape" if fitted else "shape"
    remedy = "start from a larger shape, " if fitted else ""
    raise InputError(
        f"{data.origin}: z runs from {data.z.min():g} nm to {data.z.max():g} nm, but the {shape} "
        f"covers {low:.6g} nm to {high:.6g} nm.{'' if is_far_outside else worst_row} Check the "
        f"origin and the unit of z, {remedy}or remove the rows outside."
    )


def _check_places(data: Measurements, comparison: Comparison, length: float, fitted: bool) -> None:
    """Raise InputError if a measured point, or a place of a measured pH, is off the membrane."""
    distances, allowed = comparison.outside, length
    if data.kind == "points":
        median_misfit = np.median(np.abs(comparison.misfit))
        if median_misfit > length:  # most points are nowhere near the membrane
            distances = np.abs(comparison.misfit)
        else:
            # Noise along the surface is as large as across it.
            allowed = max(_NOISE_IN_MEDIANS * median_misfit, _LEAST_ALLOWANCE * length)
    if distances.max() > allowed:
        worst = distances.argmax()
        axes = [axis for axis in "xyzr" if f"{axis}_nm" in data.table]
        place = ", ".join(f"{axis} = {data.table[f'{axis}_nm'][worst]:g} nm" for axis in axes)
        membrane = "fitted membrane" if fitted else "membrane"
        raise InputError(
            f"{data.origin}: the row with {place} lies {distances.max():.3g} nm off the "
            f"{membrane}, or past its end. Check the origin and the unit, or remove the rows "
            "outside."
        )
