"""How protons change the membrane. A law is a plain function that the user may replace."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fem_crista.errors import InputError
from fem_crista.symbolic import ufl


class Moduli(NamedTuple):
    """κ, σ and C0 of the Helfrich energy per area, κ/2 (C − C0)² + σ, as UFL expressions.

    A `Term` gives them in nm and pN. A law gets them in the solver's own units, and so combines
    them with pure numbers only.

    Args:
        bending_modulus: κ.
        tension: σ.
        spontaneous_curvature: C0.

    Example:
        >>> def saturating(h, rest, change):
        ...     return Moduli(*(a + h / (1 + h) * b for a, b in zip(rest, change)))
    """

    bending_modulus: Any
    tension: Any
    spontaneous_curvature: Any


# law(ĥ, rest, change): ĥ is h / reference, or the rise of a buffer's protonated share; `rest`
# holds κ0, σ0, C00; `change` holds δκ, δσ, δC0.
type Law = Callable[[Any, Moduli, Moduli], Moduli]


def linear_law(h: Any, rest: Moduli, change: Moduli) -> Moduli:
    """Return the moduli under a proton excess ĥ by the paper's law: κ = κ0 + ĥ δκ, and so on.

    `rest` holds κ0, σ0 and C00, and `change` holds δκ, δσ and δC0.
    """
    return Moduli(*(value + h * slope for value, slope in zip(rest, change, strict=True)))


def apply_law(law: Any, h: Any, rest: Moduli, change: Moduli) -> Moduli:
    """Call a user's law with (ĥ, resting moduli, their changes), and return its moduli as UFL.

    Raises InputError if the law does not give three values, or uses functions that UFL lacks.
    """
    try:
        return Moduli(*map(ufl.as_ufl, law(h, rest, change)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"law: {error}. A law returns Moduli(κ, σ, C0), built with arithmetic and the "
            "functions of `ufl`, such as ufl.exp; those of math and numpy do not work."
        ) from error
