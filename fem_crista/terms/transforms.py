"""The changes of variable between an unknown's value and the pure number that the solver stores.

A logarithm keeps a density positive, and a logit keeps a fraction between 0 and 1, whatever
Newton's method does to the stored number.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats
from fem_crista.symbolic import Expr, expm1, ufl

type MakeConstant = Callable[[float], Expr]

# Where φ (1 − φ) is below this share of its initial value, a species counts as absent or packed.
_SATURATED = 0.03
_LARGEST_EXPONENT = 700  # exp overflows a little above this


@dataclass(frozen=True)
class Transform:
    """The linear change of variable: stored = (value − offset) / scale."""

    offset: float = 0.0

    def value(self, stored: Floats, scale: float) -> Floats:
        """Return the values that an array of stored numbers stands for."""
        return self.offset + scale * stored

    def expression(self, stored: Expr, scale: Expr, constant: MakeConstant) -> Expr:
        """Return the value as a UFL expression of the stored number."""
        return scale * stored + constant(self.offset) if self.offset else scale * stored

    def portable(self, stored: Floats, scale: float) -> Floats:
        """Return numbers for a state that mean the same under any other scale and offset."""
        return self.value(stored, scale)

    def from_portable(self, portable: Floats, scale: float) -> Floats:
        """Return the stored numbers that stand for what `portable` has returned."""
        return (portable - self.offset) / scale

    def for_error_norm(self, stored: Floats) -> Floats:
        """Return the stored numbers on the scale on which their errors and changes are judged."""
        return stored


@dataclass(frozen=True)
class Logarithm(Transform):
    """stored = ln(1 + (value − offset) / scale), so that the value stays above offset − scale."""

    def value(self, stored: Floats, scale: float) -> Floats:
        """Return offset + scale × (exp(stored) − 1), for an array of stored numbers."""
        return super().value(np.expm1(stored), scale)

    def expression(self, stored: Expr, scale: Expr, constant: MakeConstant) -> Expr:
        """Return offset + scale × (exp(stored) − 1) as UFL."""
        return super().expression(expm1(stored), scale, constant)

    def portable(self, stored: Floats, scale: float) -> Floats:
        """Return the logarithm of the whole density, which is the scale where stored = 0."""
        return stored + np.log(scale)

    def from_portable(self, portable: Floats, scale: float) -> Floats:
        """Return the stored numbers for logarithms of the whole density."""
        return portable - np.log(scale)


@dataclass(frozen=True, kw_only=True)
class Logit(Transform):
    """For a fraction φ: stored = logit(φ) − logit(mean), where logit(φ) = ln(φ / (1 − φ))."""

    mean: float

    @property
    def floor(self) -> float:
        """The value of φ (1 − φ) below which the fraction is saturated, near 0 or near 1."""
        return _SATURATED * self.mean * (1 - self.mean)

    def value(self, stored: Floats, scale: float) -> Floats:
        """Return the fractions φ that stored logits stand for, by the logistic function."""
        fraction = 1 / (1 + (1 / self.mean - 1) * np.exp(-stored))
        # Round-off would make a packed fraction exactly 1.
        return np.minimum(fraction, np.nextafter(1, 0))

    def expression(self, stored: Expr, scale: Expr, constant: MakeConstant) -> Expr:
        """Return the fraction φ as UFL: the logistic function of the stored logit."""
        return scale * (1 / (1 + constant(1 / self.mean - 1) * ufl.exp(-stored)))

    def portable(self, stored: Floats, scale: float) -> Floats:
        """Return logit(φ), which unlike φ keeps its digits where a species is packed."""
        return stored - np.log(1 / self.mean - 1)

    def from_portable(self, portable: Floats, scale: float) -> Floats:
        """Return the stored numbers for logit(φ)."""
        return portable + np.log(1 / self.mean - 1)

    def for_error_norm(self, stored: Floats) -> Floats:
        """Return a logit that levels off where the fraction saturates.

        A fraction that is all but 0 or 1 has a large logit, whose errors do not matter.
        """
        logit = np.clip(self.portable(stored, 1.0), -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        covered = 1 / (1 + np.exp(-logit)) + self.floor
        vacant = 1 / (1 + np.exp(logit)) + self.floor
        return np.log(covered / vacant * (1 - self.mean + self.floor) / (self.mean + self.floor))
