"""The optimum of a fit, and the combinations of its keys that the data determine there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_crista.analysis.fits.free_keys import FreeKey
from fem_crista.analysis.fits.linearised_law import linearised_material
from fem_crista.analysis.fits.result import Estimate
from fem_crista.analysis.fits.sensitivity import Sensitivity
from fem_crista.case.material import tube_radius
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats

# The names and the units of a tube's two linear couplings.
_TUBE_COUPLINGS = (("m_h", "pN"), ("w_h", "pN/nm"))
# The couplings are closed forms, so their finite differences can take a tiny step.
_COUPLING_STEP = 1e-6
# A power from finite differences counts as whole if it is this close to a whole number.
_POWER_TOLERANCE = 2e-3
# A higher whole power is more likely a coincidence than a law.
_HIGHEST_POWER = 4


@dataclass(frozen=True)
class Optimum:
    """The least-squares solution of a fit, with what is needed to give errors to its values.

    Attributes:
        free: The free keys.
        x: The optimiser's variable for each free key.
        case_at: A function that returns the case for any values of those variables.
        sensitivity: The decomposed Jacobian at `x`.
        scatter: The standard deviation of a weighted residual.
    """

    free: list[FreeKey]
    x: Floats
    case_at: Callable[[Floats], Case]
    sensitivity: Sensitivity
    scatter: float

    @property
    def values(self) -> Floats:
        """The fitted value of each free key, in the key's own unit."""
        return np.array([key.magnitude(x) for key, x in zip(self.free, self.x, strict=True)])

    @property
    def slopes(self) -> Floats:
        """The derivative of each free key's value with respect to its variable."""
        return np.array([key.slope(x) for key, x in zip(self.free, self.x, strict=True)])

    def estimate(self, value: float, gradient: Floats, unit: str) -> Estimate:
        """Give an error to a function of the variables, from its value and its gradient at `x`."""
        std = self.sensitivity.std(gradient)
        return Estimate(float(value), None if std is None else std * self.scatter, unit)


class Coupling(NamedTuple):
    """A fitted coupling of a tube, and its gradient with respect to the optimiser's variables."""

    estimate: Estimate
    gradient: Floats


def tube_couplings(optimum: Optimum) -> dict[str, Coupling]:
    """Return m_h and w_h by name, as far as the fit has varied and determined them.

    These two carry the whole linear coupling of the protons to a tube. The result is empty for
    another shape, for a case with terms of its own, or if no key of [coupling] is free.
    """
    case = optimum.case_at(optimum.x)
    fits_coupling = any(free.key.startswith("coupling.") for free in optimum.free)
    if not (fits_coupling and tube_radius(case)) or case.terms:
        return {}
    values, term_sizes = _couplings_and_term_sizes(case)
    try:
        shifted = [optimum.x + _COUPLING_STEP * unit for unit in np.eye(len(optimum.x))]
        changes = np.array([_couplings_and_term_sizes(optimum.case_at(x))[0] for x in shifted])
    except InputError:  # at the very edge of a key's range
        return {}
    changes -= values
    if not np.isfinite(changes).all():
        return {}
    couplings = {}
    for i, (name, unit) in enumerate(_TUBE_COUPLINGS):
        # Terms that cancel, as those of w_h under 'stationary', leave round-off.
        round_off = max(1e-7 * np.abs(changes[:, i]).max(), 1e-13 * term_sizes[i])
        gradient = np.where(np.abs(changes[:, i]) > round_off, changes[:, i] / _COUPLING_STEP, 0)
        if gradient.any() and optimum.sensitivity.determines(gradient):
            couplings[name] = Coupling(optimum.estimate(values[i], gradient, unit), gradient)
    return couplings


def _couplings_and_term_sizes(case: Case) -> tuple[Floats, Floats]:
    """Return a tube's pair (m_h, w_h), and for each the size of the terms that add up to it.

    All are NaN if the case's law cannot be linearised.
    """
    radius = tube_radius(case) or 0
    membrane = linearised_material(case, radius)
    if membrane is None:
        return np.full(2, np.nan), np.full(2, np.nan)
    size = (
        abs(membrane.bending_change) / radius
        + abs(membrane.tension_change) * radius
        + abs(membrane.curvature_change) * membrane.bending_modulus
    )
    couplings = membrane.moment_coupling(radius), membrane.flow_coupling(radius)
    return np.array(couplings), np.array([size, size / radius])


def named_combination(optimum: Optimum, gradient: Floats) -> tuple[str, Estimate]:
    """Return a formula in the free keys that has a gradient's direction, and its estimate.

    The formula is a product of whole powers such as "a × b^-1" if such a product fits the gradient.
    Otherwise it is a weighted sum such as "a - 0.5 b".
    """
    used = np.flatnonzero(gradient)
    keys = [optimum.free[i] for i in used]
    values = optimum.values[used]
    # These are the derivatives by the keys themselves, scaled so that the first is 1.
    weights = (gradient / optimum.slopes)[used]
    gradient, weights = gradient / weights[0], weights / weights[0]

    powers = _whole_powers(weights, values)
    if powers is not None:
        product = float(np.prod(values ** powers.astype(float)))
        exponents = ["" if power == 1 else f"^{power}" for power in powers]
        factors = list(zip(keys, exponents, strict=True))
        name = " × ".join(key.key + exponent for key, exponent in factors)
        unit = " ".join(f"({key.unit}){exponent}" for key, exponent in factors if key.unit)
        return name, optimum.estimate(product, gradient * product / values[0], unit)
    name = keys[0].key
    for weight, key in zip(weights[1:], keys[1:], strict=True):
        name += f" {'-' if weight < 0 else '+'} {abs(weight):.6g} {key.key}"
    return name, optimum.estimate(weights @ values, gradient, keys[0].unit)


def _whole_powers(weights: Floats, values: Floats) -> np.ndarray | None:
    """Return the powers of a product of `values` whose gradient is in proportion to `weights`.

    The first weight must be 1, and so is the first power. Returns None unless every power is a
    small whole number other than 0.
    """
    if not values.all():
        return None
    powers = weights * values / values[0]
    whole = np.round(powers).astype(int)
    are_whole = (np.abs(powers - whole) < _POWER_TOLERANCE).all()
    return whole if are_whole and whole.all() and np.abs(whole).max() <= _HIGHEST_POWER else None
