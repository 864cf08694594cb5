"""Protons on a surface: each term is a density, to be integrated over it.

    d/dt ∫ c φ + ∫ (transport + diffusion − exchange φ) = 0

The amount c is h, or H + h with advection. With φ = 1 only the exchange is left, so the count
of protons changes by sources minus sinks on any moving mesh.
"""

import math

import ufl
from ufl.core.expr import Expr

from fem_crista.physics.calculus import Calculus


def diffusion(surface: Calculus, diffusivity: Expr, h: Expr, test: Expr) -> Expr:
    """D ∇h · ∇φ"""
    return diffusivity * ufl.dot(surface.grad(h), surface.grad(test))


def transport(surface: Calculus, amount: Expr, velocity: Expr, test: Expr) -> Expr:
    """−c u · ∇φ, for the velocity u of the amount relative to the mesh."""
    return -amount * ufl.dot(velocity, surface.grad(test))


def exchange(source: Expr, sink: Expr, baseline: Expr, h: Expr) -> Expr:
    """source − sink (H + h), at full drive."""
    return source - sink * (baseline + h)


def bell(z: Expr, position: Expr, width: Expr) -> Expr:
    """A Gaussian of peak 1."""
    return ufl.exp(-(((z - position) / width) ** 2) / 2)


def prescribed(z: Expr, position: Expr, width: Expr, amplitudes: Expr) -> Expr:
    """A Gaussian, a step from −1 to 1 and a constant, weighted so that one form serves all."""
    step = ufl.erf((z - position) / (math.sqrt(2) * width))
    return ufl.dot(amplitudes, ufl.as_vector([bell(z, position, width), step, 1]))
