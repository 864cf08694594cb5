"""The weak force balance of a tube, to first order in its displacement and in ĥ.

Lengths are in R, energies in κ0 and viscosities in η_b. The unknowns are the normal displacement
u, the excess moment m = −u − u'' + m_h ĥ and the tangential velocity v_s. With m as an unknown, the
fourth-order shape equation becomes two of second order (a mixed method). The natural end
conditions are u' = 0 and m' = 0.

The test function has three components: for the normal force balance, for the definition of m, and
for the tangential force balance.
"""

from typing import NamedTuple

import ufl
from ufl.core.expr import Expr


class TubeConstants(NamedTuple):
    """The dimensionless coefficients of the linear tube's equations, as UFL constants."""

    reduced_curvature: Expr  # X = C00 R
    shear_viscosity: Expr  # η_s / η_b
    flow_coupling: Expr  # w_h, the change of the energy per area with h
    moment_coupling: Expr  # m_h, the change of the bending moment with h


def _d_ds(field: Expr) -> Expr:
    """Return a field's derivative along the tube, which is the z axis of the (r, z) mesh."""
    return field.dx(1)


def viscous_terms(v_n: Expr, v_s: Expr, test: Expr, constants: TubeConstants) -> Expr:
    """Return the integrand of a tube's viscous forces, for normal and tangential velocities.

    The hoop stress enters the normal force balance, which `test[0]` tests. The axial stress enters
    the tangential balance, which `test[2]` tests.
    """
    normal_test, _, tangential_test = test
    viscosity_sum = 1 + constants.shear_viscosity
    viscosity_difference = 1 - constants.shear_viscosity
    hoop_stress = viscosity_sum * v_n + viscosity_difference * _d_ds(v_s)
    axial_stress = viscosity_sum * _d_ds(v_s) + viscosity_difference * v_n
    return hoop_stress * normal_test + axial_stress * _d_ds(tangential_test)


def elastic_terms(u: Expr, m: Expr, test: Expr, constants: TubeConstants) -> Expr:
    """Return the integrand of a tube's elastic normal force, and of the definition of its moment.

    u is the normal displacement and m is the excess moment. `test[0]` tests the force
    −m'' + (1 − 2X) m + 2 (1 − X) u, and `test[1]` tests m + u + u''.
    """
    normal_test, moment_test, _ = test
    x = constants.reduced_curvature
    force = _d_ds(m) * _d_ds(normal_test) + ((1 - 2 * x) * m + 2 * (1 - x) * u) * normal_test
    return force + (m + u) * moment_test - _d_ds(u) * _d_ds(moment_test)


def proton_terms(h: Expr, test: Expr, constants: TubeConstants) -> Expr:
    """Return the integrand that protons h add to a tube's normal force, moment and axial stress."""
    normal_test, moment_test, tangential_test = test
    x = constants.reduced_curvature
    w_h = constants.flow_coupling
    m_h = constants.moment_coupling
    normal_force = (w_h - 2 * (1 - x) * m_h) * normal_test
    return h * (normal_force - m_h * moment_test + w_h * _d_ds(tangential_test))


def stress_free_end_term(u: Expr, test: Expr, mesh: ufl.Mesh, constants: TubeConstants) -> Expr:
    """Return the boundary term of a tube's tangential balance, at an end with no axial stress N.

    Only a `paper` end keeps the tangential equation at its node, and so this term.
    """
    outwards = ufl.FacetNormal(mesh)[1]  # −1 at the junction and 1 at the tip
    return -(1 - constants.reduced_curvature) * u * test[2] * outwards
