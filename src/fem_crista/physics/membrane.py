"""The mechanics of a fluid membrane, with no expansion. Each term is a density on the surface.

The membrane flows with the velocity v through a mesh that moves only along a director d, by ψ d.
The bending moment m = κ (C − C0) is carried by ζ, as m = ζ d·n, and λ is the normal force that
the energy exerts on the flow. Forces are variations of the energy, so they have its sign.
"""

import ufl
from ufl.core.expr import Expr

from fem_crista.laws import Moduli
from fem_crista.physics.calculus import Calculus


def moment(surface: Calculus, director: Expr, zeta: Expr) -> Expr:
    return zeta * ufl.dot(director, surface.normal)


def mixed_energy(surface: Calculus, director: Expr, zeta: Expr, moduli: Moduli) -> Expr:
    """σ − m C0 − m²/(2κ) + div(ζ d), which is κ/2 (C − C0)² + σ where it is stationary in ζ.

    The last term is m C after integration by parts, so it needs first derivatives only. Where ζ
    is free on a boundary it keeps the surface perpendicular to d there.
    """
    kappa, sigma, spontaneous = moduli
    m = moment(surface, director, zeta)
    return sigma - m * spontaneous - m**2 / (2 * kappa) + surface.div(zeta * director)


def viscous_power(surface: Calculus, v: Expr, w: Expr, bulk: Expr, shear: Expr) -> Expr:
    """2 η_s D(v):D(w) + (η_b − η_s) div v div w"""
    dilation = surface.div(v) * surface.div(w)
    return 2 * shear * surface.strain_product(v, w) + (bulk - shear) * dilation


def force_on_flow(surface: Calculus, traction: Expr, marangoni: Expr) -> Expr:
    """λ n − ∇w, where `marangoni` is the part of ∇w that the membrane carries with it."""
    return traction * surface.normal - marangoni


def scaffold_energy(displacement: Expr, load: Expr, stiffness: Expr) -> Expr:
    """−p ξ + k ξ²/2, per initial area."""
    return (stiffness * displacement / 2 - load) * displacement


def enclosed_volume(surface: Calculus, weights: Expr) -> Expr:
    """By the divergence theorem, for any `weights` that sum to 1."""
    return ufl.dot(ufl.elem_mult(weights, surface.position), surface.normal)
