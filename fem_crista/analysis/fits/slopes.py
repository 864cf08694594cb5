"""A law to first order in ĥ, which is all that m_h and w_h describe."""

import dataclasses
import warnings

import numpy as np

from fem_crista.case.material import Material, material
from fem_crista.case.schema import Case, law_of
from fem_crista.frames import Floats
from fem_crista.laws import Law, Moduli
from fem_crista.symbolic import symbols, ufl

_NEAR_ZERO = 1e-12


def linearised(case: Case, radius: float) -> Material | None:
    """The tube's material, with the law's slopes at ĥ = 0 for δκ, δσ and δC0.

    None if the law has no one slope there, or gives another membrane than the case's at rest.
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
            values, slopes = _near_zero(law, rest, change)
    except (ArithmeticError, TypeError, ValueError):  # as from a root of a negative ĥ
        return None
    slack = 1e-6 * max(np.abs(slopes).max(), np.abs(change).max())
    if not (np.allclose(values, rest, 1e-9, 1e-9) and (np.ptp(slopes, axis=0) <= slack).all()):
        return None
    bending, tension, curvature = slopes[1] * units
    return dataclasses.replace(
        membrane, bending_change=bending, tension_change=tension, curvature_change=curvature
    )


def _near_zero(law: Law, rest: Floats, change: Floats) -> tuple[Floats, Floats]:
    """κ, σ and C0, and their derivatives, in a row each just below, at and just above ĥ = 0."""
    first, *moduli = symbols(7)
    h = ufl.variable(first)
    formulas = [ufl.as_ufl(item) for item in law(h, Moduli(*moduli[:3]), Moduli(*moduli[3:]))]
    formulas += [ufl.diff(formula, h) for formula in formulas]
    points = [(at, *rest.tolist(), *change.tolist()) for at in (-_NEAR_ZERO, 0.0, _NEAR_ZERO)]
    found = np.array([[float(formula(point)) for formula in formulas] for point in points])
    return found[:, :3], found[:, 3:]
