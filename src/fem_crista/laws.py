"""How protons change the membrane. A law is a plain function that the user may replace."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Moduli(NamedTuple):
    """κ, σ and C0 of the energy per area κ/2 (C − C0)² + σ, as UFL expressions.

    They are in the solver's own units, so a law combines them with pure numbers only.
    """

    bending_modulus: Any
    tension: Any
    spontaneous_curvature: Any


# law(ĥ, rest, change): ĥ = h / reference; `rest` holds κ0, σ0, C00; `change` holds δκ, δσ, δC0.
type Law = Callable[[Any, Moduli, Moduli], Moduli]


def linear_law(h: Any, rest: Moduli, change: Moduli) -> Moduli:
    """The paper's law: κ = κ0 + ĥ δκ, and likewise for σ and C0."""
    return Moduli(*(value + h * slope for value, slope in zip(rest, change, strict=True)))
