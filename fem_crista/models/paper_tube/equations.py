"""The force balance of a tube, to first order in its displacement and in ĥ.

Lengths are in R, energies in κ0 and viscosities in η_b. The unknowns are the normal displacement
u, the excess moment m = −u − u'' + m_h ĥ and the tangential velocity v_s. The natural end
conditions are u' = 0 and m' = 0.
"""

from typing import NamedTuple

import ufl
from ufl.core.expr import Expr


class TubeConstants(NamedTuple):
    reduced_curvature: Expr  # X
    shear_viscosity: Expr
    flow_coupling: Expr  # w_h
    moment_coupling: Expr  # m_h


def _slope(field: Expr) -> Expr:
    return field.dx(1)


def viscous(v_n: Expr, v_s: Expr, test: Expr, constants: TubeConstants) -> Expr:
    """The hoop and the axial viscous stress, against the strain of the test functions."""
    both, difference = 1 + constants.shear_viscosity, 1 - constants.shear_viscosity
    hoop = both * v_n + difference * _slope(v_s)
    axial = both * _slope(v_s) + difference * v_n
    return hoop * test[0] + axial * _slope(test[2])


def elastic(u: Expr, m: Expr, test: Expr, constants: TubeConstants) -> Expr:
    """The normal force, with u'' replaced from the definition of m, and that definition."""
    x = constants.reduced_curvature
    force = _slope(m) * _slope(test[0]) + ((1 - 2 * x) * m + 2 * (1 - x) * u) * test[0]
    return force + (m + u) * test[1] - _slope(u) * _slope(test[1])


def coupling(h: Expr, test: Expr, constants: TubeConstants) -> Expr:
    """What ĥ adds to the normal force, the moment and the axial stress."""
    x, _, w_h, m_h = constants
    return h * ((w_h - 2 * (1 - x) * m_h) * test[0] - m_h * test[1] + w_h * _slope(test[2]))


def paper_end(u: Expr, test: Expr, outwards: Expr, constants: TubeConstants) -> Expr:
    """The boundary term of the tangential equation where the axial stress N vanishes."""
    return -(1 - constants.reduced_curvature) * u * test[2] * outwards


def outwards(mesh: ufl.Mesh) -> Expr:
    """−1 at the junction and 1 at the tip."""
    return ufl.FacetNormal(mesh)[1]
