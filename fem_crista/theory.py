"""The closed-form theory of an infinite tube, after Patil et al. (2020).

Any consistent units will do. X = C00 R is the reduced curvature, in (−1, 1), and ĥ is the proton
excess over its reference. The couplings are the numbers of a case file: `tension` is δσ/σ0 and
`curvature` is R δC0. A static shape exists only if δκ is `stationary_bending`. It then solves

    u + 2 X R² u'' + R⁴ u'''' = A (ĥ + R² ĥ''),    A = R [R δC0 − (1 + X) δσ/σ0].
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from fem_crista.errors import InputError
from fem_crista.frames import Floats

__all__ = [
    "decay_length",
    "equilibrium_radius",
    "green_function",
    "green_function_fourier",
    "growth_rate",
    "oscillation_length",
    "peak_amplitudes",
    "peak_position",
    "relaxation_time",
    "static_displacement",
    "stationary_bending",
]


def _require_tube(radius: float, reduced_curvature: float) -> None:
    if not (radius > 0 and -1 < reduced_curvature < 1):
        raise InputError(
            "A tube is at rest only for a positive radius and a reduced curvature X in (−1, 1), "
            f"not for R = {radius:g} and X = {reduced_curvature:g}."
        )


def equilibrium_radius(
    bending_modulus: float, tension: float, spontaneous_curvature: float
) -> float:
    """R = (C00² + 2 σ0 / κ0)^(−1/2), for the resting values κ0, σ0 and C00.

    Args:
        bending_modulus: κ0.
        tension: σ0.
        spontaneous_curvature: C00.

    Example:
        >>> round(theory.equilibrium_radius(0.02, 1e-4, 0), 3)
        10.0
    """
    if not (bending_modulus > 0 and tension > 0):
        raise InputError("A tube is at rest only for a positive bending modulus and tension.")
    return 1 / math.sqrt(spontaneous_curvature**2 + 2 * tension / bending_modulus)


def stationary_bending(
    reduced_curvature: float, *, tension: float = 0.0, curvature: float = 0.0
) -> float:
    """The δκ/κ0 for which protons drive no flow along the tube, so that it can come to rest.

    Args:
        reduced_curvature: X = C00 R.
        tension: δσ/σ0.
        curvature: R δC0.

    Example:
        >>> round(theory.stationary_bending(0.5, curvature=0.1), 3)
        0.4
    """
    _require_tube(1, reduced_curvature)
    return (2 * curvature - (1 + reduced_curvature) * tension) / (1 - reduced_curvature)


def oscillation_length(radius: float, reduced_curvature: float) -> float:
    """λ_o = R √(2 / (1 + X)). The static response has the wavelength 2π λ_o.

    Args:
        radius: R, at rest.
        reduced_curvature: X = C00 R.

    Example:
        >>> round(theory.oscillation_length(10, 0), 3)
        14.142
    """
    return radius * math.sqrt(2 / (1 + reduced_curvature)) if reduced_curvature > -1 else math.inf


def decay_length(radius: float, reduced_curvature: float) -> float:
    """λ_d = R √(2 / (1 − X)). The static response falls by a factor of e over it.

    Args:
        radius: R, at rest.
        reduced_curvature: X = C00 R.

    Example:
        >>> round(theory.decay_length(10, 0.5), 3)
        20.0
    """
    return oscillation_length(radius, -reduced_curvature)


def _gain(radius: float, reduced_curvature: float, tension: float, curvature: float) -> float:
    """A, the change of radius under a uniform ĥ = 1."""
    _require_tube(radius, reduced_curvature)
    return radius * (curvature - (1 + reduced_curvature) * tension)


def _kernel(radius: float, reduced_curvature: float) -> tuple[float, complex]:
    """c and k in G(s) = A c Im exp(−k |s|)."""
    wave = oscillation_length(radius, reduced_curvature)
    return wave / (2 * radius**2), 1 / decay_length(radius, reduced_curvature) - 1j / wave


def green_function(
    s: ArrayLike,
    radius: float,
    reduced_curvature: float,
    *,
    tension: float = 0.0,
    curvature: float = 0.0,
) -> Floats:
    """`G(s) = A λ_o / (2 R²) sin(|s| / λ_o) exp(−|s| / λ_d)`, so that u = G ∗ ĥ.

    It has no unit, and equals the paper's G_n / R.

    Args:
        s: Positions along the tube.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: δσ/σ0.
        curvature: R δC0.

    Example:
        >>> found = theory.green_function([0, 5, 10], 10, 0.8, curvature=0.1)
    """
    gain = _gain(radius, reduced_curvature, tension, curvature)
    scale, k = _kernel(radius, reduced_curvature)
    return gain * scale * np.exp(-k * np.abs(s)).imag


def green_function_fourier(
    q: ArrayLike,
    radius: float,
    reduced_curvature: float,
    *,
    tension: float = 0.0,
    curvature: float = 0.0,
) -> Floats:
    """∫ G(s) exp(iqs) ds: the amplitude of u under ĥ = cos(qs).

    Args:
        q: Wavenumbers.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: δσ/σ0.
        curvature: R δC0.

    Example:
        >>> found = theory.green_function_fourier(0, 10, 0.8, curvature=0.1)
    """
    gain = _gain(radius, reduced_curvature, tension, curvature)
    return gain * (1 - np.square(q) * radius**2) / _stiffness(q, radius, reduced_curvature)


def _stiffness(q: ArrayLike, radius: float, reduced_curvature: float) -> Floats:
    square = np.square(q) * radius**2
    return 1 - 2 * reduced_curvature * square + square**2


def peak_position(radius: float, reduced_curvature: float) -> float:
    """s_m = λ_o arcsin(R / λ_o), where the Green function is largest in magnitude.

    Args:
        radius: R, at rest.
        reduced_curvature: X = C00 R.

    Example:
        >>> round(theory.peak_position(10, 0), 3)
        11.107
    """
    _require_tube(radius, reduced_curvature)
    wave = oscillation_length(radius, reduced_curvature)
    return wave * math.asin(radius / wave)


def peak_amplitudes(reduced_curvature: float) -> tuple[float, float]:
    """The paper's A_nσ and A_nC: G(s_m) for δσ/σ0 = 1, and for R δC0 = 1.

    Args:
        reduced_curvature: X = C00 R.

    Example:
        >>> found = theory.peak_amplitudes(0.8)
    """
    peak = float(
        green_function(peak_position(1, reduced_curvature), 1, reduced_curvature, curvature=1)
    )
    return -(1 + reduced_curvature) * peak, peak


def static_displacement(
    s: ArrayLike,
    h: ArrayLike,
    radius: float,
    reduced_curvature: float,
    *,
    tension: float = 0.0,
    curvature: float = 0.0,
) -> Floats:
    """u = G ∗ ĥ at the rising positions `s`, for the values `h` of ĥ there.

    It is exact for a field that is straight between the positions and constant beyond the first
    and the last. A position given twice makes a jump.

    Args:
        s: Positions along the tube.
        h: ĥ at each position.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: δσ/σ0.
        curvature: R δC0.

    Example:
        >>> found = theory.static_displacement([-50, 0, 0, 50], [0, 0, 1, 1], 10, 0.8, tension=0.1)
    """
    gain = _gain(radius, reduced_curvature, tension, curvature)
    s, h = np.asarray(s, float), np.asarray(h, float)
    if s.ndim != 1 or s.shape != h.shape or not np.isfinite([s, h]).all() or any(np.diff(s) < 0):
        raise InputError("s and h must be finite numbers, equally many, and s must rise.")
    # By parts, each rise of ĥ leaves a tail that decays like exp(−k distance) on both sides.
    scale, k = _kernel(radius, reduced_curvature)
    spans = k * np.diff(s)
    rises = np.diff(h) * np.divide(-np.expm1(-spans), spans, np.ones_like(spans), where=spans != 0)
    decays = np.exp(-spans)
    behind, ahead = np.zeros((2, len(s)), complex)
    for i in range(len(spans)):
        behind[i + 1] = behind[i] * decays[i] + rises[i]
        ahead[-i - 2] = ahead[-i - 1] * decays[-i - 1] + rises[-i - 1]
    return gain * (h + scale * ((ahead - behind) / k).imag)


def growth_rate(
    q: ArrayLike,
    radius: float,
    reduced_curvature: float,
    tension: float,
    bulk_viscosity: float,
    shear_viscosity: float,
) -> Floats:
    """The dispersion relation: a ripple cos(qs) goes as exp(rate t).

    rate = −(1 − 2 X q²R² + q⁴R⁴) / ((1 − X²) τ0), which is negative for every q.

    Args:
        q: Wavenumbers.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: σ0.
        bulk_viscosity: η_b.
        shear_viscosity: η_s.

    Example:
        >>> found = theory.growth_rate(0.1, 10, 0.8, 1e-4, 1e-6, 5e-7)
    """
    _require_tube(radius, reduced_curvature)
    slowest = relaxation_time(tension, bulk_viscosity, shear_viscosity)
    return -_stiffness(q, radius, reduced_curvature) / ((1 - reduced_curvature**2) * slowest)


def relaxation_time(tension: float, bulk_viscosity: float, shear_viscosity: float) -> float:
    """τ0 = 2 η_s η_b / (σ0 (η_s + η_b)), the time of the slowest ripple if X ≥ 0.

    With no tension the time is infinite.

    Args:
        tension: σ0.
        bulk_viscosity: η_b.
        shear_viscosity: η_s.

    Example:
        >>> round(theory.relaxation_time(1e-4, 1e-6, 5e-7), 3)
        0.007
    """
    if tension == 0:
        return math.inf
    return 2 * shear_viscosity * bulk_viscosity / (tension * (shear_viscosity + bulk_viscosity))
