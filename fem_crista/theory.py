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
    """Raise InputError unless a tube with this radius and reduced curvature X can be at rest."""
    if not (radius > 0 and -1 < reduced_curvature < 1):
        raise InputError(
            "A tube is at rest only for a positive radius and a reduced curvature X in (−1, 1), "
            f"not for R = {radius:g} and X = {reduced_curvature:g}."
        )


def equilibrium_radius(
    bending_modulus: float, tension: float, spontaneous_curvature: float
) -> float:
    """The radius of a membrane tube at rest, R = (C00² + 2 σ0 / κ0)^(−1/2).

    Args:
        bending_modulus: κ0, at rest.
        tension: σ0, at rest.
        spontaneous_curvature: C00, at rest.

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
    """The change of bending modulus, δκ/κ0, for which protons drive no flow along a tube.

    Only with this δκ can the membrane come to rest under an uneven proton field.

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
    """The oscillation length of a tube's static response, λ_o = R √(2 / (1 + X)).

    The response has the wavelength 2π λ_o.

    Args:
        radius: R, at rest.
        reduced_curvature: X = C00 R.

    Example:
        >>> round(theory.oscillation_length(10, 0), 3)
        14.142
    """
    return radius * math.sqrt(2 / (1 + reduced_curvature)) if reduced_curvature > -1 else math.inf


def decay_length(radius: float, reduced_curvature: float) -> float:
    """The decay length of a tube's static response, λ_d = R √(2 / (1 − X)).

    The response falls by a factor of e over this length.

    Args:
        radius: R, at rest.
        reduced_curvature: X = C00 R.

    Example:
        >>> round(theory.decay_length(10, 0.5), 3)
        20.0
    """
    return oscillation_length(radius, -reduced_curvature)


def _uniform_gain(
    radius: float, reduced_curvature: float, tension: float, curvature: float
) -> float:
    """Return A = R [R δC0 − (1 + X) δσ/σ0], a tube's change of radius under a uniform ĥ = 1.

    `tension` is δσ/σ0, and `curvature` is R δC0. Raises InputError if no such tube can be at rest.
    """
    _require_tube(radius, reduced_curvature)
    return radius * (curvature - (1 + reduced_curvature) * tension)


def _green_function_constants(radius: float, reduced_curvature: float) -> tuple[float, complex]:
    """Return c and k of a tube's Green function G(s) = A c Im exp(−k |s|), where A is the gain.

    The prefactor is c = λ_o / (2 R²), and the complex decay rate is k = 1 / λ_d − i / λ_o.
    """
    oscillation = oscillation_length(radius, reduced_curvature)
    prefactor = oscillation / (2 * radius**2)
    decay_rate = 1 / decay_length(radius, reduced_curvature) - 1j / oscillation
    return prefactor, decay_rate


def green_function(
    s: ArrayLike,
    radius: float,
    reduced_curvature: float,
    *,
    tension: float = 0.0,
    curvature: float = 0.0,
) -> Floats:
    """The Green function G of a tube's static displacement u under a proton field: u = G ∗ ĥ.

    `G(s) = A λ_o / (2 R²) sin(|s| / λ_o) exp(−|s| / λ_d)`, with A = R [R δC0 − (1 + X) δσ/σ0], the
    `oscillation_length` λ_o and the `decay_length` λ_d. G has no unit, and equals the paper's
    G_n / R.

    Args:
        s: Positions along the tube.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: δσ/σ0.
        curvature: R δC0.

    Example:
        >>> values = theory.green_function([0, 5, 10], 10, 0.8, curvature=0.1)
    """
    gain = _uniform_gain(radius, reduced_curvature, tension, curvature)
    prefactor, k = _green_function_constants(radius, reduced_curvature)
    return gain * prefactor * np.exp(-k * np.abs(np.asarray(s, float))).imag


def green_function_fourier(
    q: ArrayLike,
    radius: float,
    reduced_curvature: float,
    *,
    tension: float = 0.0,
    curvature: float = 0.0,
) -> Floats:
    """The Fourier transform of a tube's Green function, ∫ G(s) exp(iqs) ds.

    It is the amplitude of the static displacement u under the proton field ĥ = cos(qs).

    Args:
        q: Wavenumbers.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: δσ/σ0.
        curvature: R δC0.

    Example:
        >>> amplitude = theory.green_function_fourier(0, 10, 0.8, curvature=0.1)
    """
    gain = _uniform_gain(radius, reduced_curvature, tension, curvature)
    q = np.asarray(q, float)
    return gain * (1 - q**2 * radius**2) / _ripple_stiffness(q, radius, reduced_curvature)


def _ripple_stiffness(q: ArrayLike, radius: float, reduced_curvature: float) -> Floats:
    """Return 1 − 2 X (qR)² + (qR)⁴: a tube's stiffness against a ripple cos(qs), 1 for q = 0."""
    qr_squared = np.asarray(q, float) ** 2 * radius**2
    return 1 - 2 * reduced_curvature * qr_squared + qr_squared**2


def peak_position(radius: float, reduced_curvature: float) -> float:
    """The distance s_m from a point of protons at which a tube's Green function is largest.

    s_m = λ_o arcsin(R / λ_o), where λ_o is the `oscillation_length`. The peak is one of magnitude,
    and may have either sign.

    Args:
        radius: R, at rest.
        reduced_curvature: X = C00 R.

    Example:
        >>> round(theory.peak_position(10, 0), 3)
        11.107
    """
    _require_tube(radius, reduced_curvature)
    oscillation = oscillation_length(radius, reduced_curvature)
    return oscillation * math.asin(radius / oscillation)


def peak_amplitudes(reduced_curvature: float) -> tuple[float, float]:
    """The peak values of a tube's Green function for δσ/σ0 = 1, and for R δC0 = 1.

    These are the paper's A_nσ and A_nC.

    Args:
        reduced_curvature: X = C00 R.

    Example:
        >>> for_tension, for_curvature = theory.peak_amplitudes(0.8)
    """
    position = peak_position(1, reduced_curvature)
    for_curvature = float(green_function(position, 1, reduced_curvature, curvature=1))
    for_tension = -(1 + reduced_curvature) * for_curvature
    return for_tension, for_curvature


def static_displacement(
    s: ArrayLike,
    h: ArrayLike,
    radius: float,
    reduced_curvature: float,
    *,
    tension: float = 0.0,
    curvature: float = 0.0,
) -> Floats:
    """The static displacement u of a tube under a proton field ĥ: the convolution u = G ∗ ĥ.

    The result is given at the rising positions `s`. It is exact for a field that is straight
    between the positions and constant beyond the first and the last. A position given twice makes
    a jump.

    Args:
        s: Positions along the tube.
        h: ĥ at each position.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: δσ/σ0.
        curvature: R δC0.

    Example:
        >>> u = theory.static_displacement([-50, 0, 0, 50], [0, 0, 1, 1], 10, 0.8, tension=0.1)
    """
    gain = _uniform_gain(radius, reduced_curvature, tension, curvature)
    s, h = np.asarray(s, float), np.asarray(h, float)
    if s.ndim != 1 or s.shape != h.shape or not np.isfinite(s + h).all() or any(np.diff(s) < 0):
        raise InputError("s and h must be finite numbers, equally many, and s must rise.")
    # By parts, each rise of ĥ leaves a tail that decays like exp(−k distance) on both sides.
    prefactor, k = _green_function_constants(radius, reduced_curvature)
    exponents = k * np.diff(s)
    decays = np.exp(-exponents)
    # The mean of exp(−k distance) over each interval. That of a jump, which has no length, is 1.
    mean_decays = np.ones_like(exponents)
    np.divide(-np.expm1(-exponents), exponents, out=mean_decays, where=exponents != 0)
    rises = np.diff(h) * mean_decays
    from_behind = _sum_decaying_tails(rises, decays)
    from_ahead = _sum_decaying_tails(rises[::-1], decays[::-1])[::-1]
    return gain * (h + prefactor * ((from_ahead - from_behind) / k).imag)


def _sum_decaying_tails(rises: np.ndarray, decays: np.ndarray) -> np.ndarray:
    """Return at each of n + 1 points the sum of the decayed rises of the n intervals before it.

    Interval i contributes `rises[i]` at its end, and multiplies all earlier tails by `decays[i]`.
    """
    sums = np.zeros(len(rises) + 1, complex)
    for i, (rise, decay) in enumerate(zip(rises, decays, strict=True)):
        sums[i + 1] = sums[i] * decay + rise
    return sums


def growth_rate(
    q: ArrayLike,
    radius: float,
    reduced_curvature: float,
    tension: float,
    bulk_viscosity: float,
    shear_viscosity: float,
) -> Floats:
    """The dispersion relation of a tube: a ripple cos(qs) goes as exp(rate t).

    rate = −(1 − 2 X q²R² + q⁴R⁴) / ((1 − X²) τ0), which is negative for every q. τ0 is the
    `relaxation_time`.

    Args:
        q: Wavenumbers.
        radius: R, at rest.
        reduced_curvature: X = C00 R.
        tension: σ0.
        bulk_viscosity: η_b.
        shear_viscosity: η_s.

    Example:
        >>> rate = theory.growth_rate(0.1, 10, 0.8, 1e-4, 1e-6, 5e-7)
    """
    _require_tube(radius, reduced_curvature)
    slowest = relaxation_time(tension, bulk_viscosity, shear_viscosity)
    return -_ripple_stiffness(q, radius, reduced_curvature) / ((1 - reduced_curvature**2) * slowest)


def relaxation_time(tension: float, bulk_viscosity: float, shear_viscosity: float) -> float:
    """The viscous relaxation time of a tube, τ0 = 2 η_s η_b / (σ0 (η_s + η_b)).

    If the reduced curvature X is not negative, the slowest ripple decays in this time. With no
    tension the time is infinite.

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
