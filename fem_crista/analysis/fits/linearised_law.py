"""A user's law to first order in the proton density ĥ, for the linear couplings m_h and w_h."""

import dataclasses
import warnings

import numpy as np

from fem_crista.case.material import Material, material
from fem_crista.case.schema import Case, law_of
from fem_crista.frames import Floats
from fem_crista.laws import Law, Moduli
from fem_crista.symbolic import symbols, ufl

# The slopes at ĥ = ± this value tell whether the law has a kink at 0.
_NEAR_ZERO = 1e-12
# Slopes count as equal if they differ by less than this fraction of the largest.
_SAME_SLOPE = 1e-6


def linearised_material(case: Case, radius: float) -> Material | None:
    """Return the material of a tube of a given radius, with its law's slopes for δκ, δσ and δC0.

    The slopes are taken at ĥ = 0. Returns None if the law is not differentiable there, or if its
    values there are not the case's κ, σ and C0.
    """
    membrane, law = material(case), law_of(case)
    if law is None:
        return membrane
    kappa = membrane.bending_modulus
    units = np.array([kappa, kappa / radius**2, 1 / radius])  # in which the solver calls a law
    rest = np.array([kappa, membrane.tension, membrane.reduced_curvature(radius) / radius]) / units
    change = [membrane.bending_change, membrane.tension_change, membrane.curvature_change] / units
    try:
        with warnings.catch_warnings(action="ignore"):
            values, slopes = _values_and_slopes(law, rest, change)
    except (ArithmeticError, TypeError, ValueError):  # as from a root of a negative ĥ
        return None
    tolerance = _SAME_SLOPE * max(np.abs(slopes).max(), np.abs(change).max())
    is_differentiable = (np.ptp(slopes, axis=0) <= tolerance).all()
    keeps_rest_state = np.allclose(values, rest, rtol=1e-9, atol=1e-9)
    if not (keeps_rest_state and is_differentiable):
        return None
    bending, tension, curvature = slopes[1] * units
    return dataclasses.replace(
        membrane, bending_change=bending, tension_change=tension, curvature_change=curvature
    )


def _values_and_slopes(law: Law, rest: Floats, change: Floats) -> tuple[Floats, Floats]:
    """Evaluate a law and its derivative with respect to ĥ just below, at and just above ĥ = 0.

    `rest` and `change` are the law's arguments, as numbers. Both returned arrays have a row for
    each ĥ, and the columns κ, σ and C0.
    """
    first, *moduli = symbols(7)
    h = ufl.variable(first)
    formulas = [ufl.as_ufl(item) for item in law(h, Moduli(*moduli[:3]), Moduli(*moduli[3:]))]
    formulas += [ufl.diff(formula, h) for formula in formulas]
    points = [(at, *rest.tolist(), *change.tolist()) for at in (-_NEAR_ZERO, 0.0, _NEAR_ZERO)]
    found = np.array([[float(formula(point)) for formula in formulas] for point in points])
    return found[:, :3], found[:, 3:]
