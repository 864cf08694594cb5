"""Values with units. Everything past this module is in nm, s and pN."""

import functools
import re
from typing import Any, Self


class Quantity(float):
    """A number in nm, s and pN that remembers how the user wrote it.

    `base` is the unit of the float itself, such as "1/nm". `magnitude` and `unit` are the
    user's own.
    """

    base: str
    magnitude: float
    unit: str

    def __new__(cls, value: float, base: str, magnitude: float, unit: str) -> Self:
        self = super().__new__(cls, value)
        self.base, self.magnitude, self.unit = base, magnitude, unit
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Quantity, (float(self), self.base, self.magnitude, self.unit)

    @property
    def text(self) -> str:
        return f"{self.magnitude!r} {self.unit}"


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def parse_quantity(text: object, *bases: str) -> Quantity:
    """Read "150 nm" as whichever of `bases` has its dimension."""
    if isinstance(text, Quantity):
        text = text.text
    match = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(\S.*)", str(text))
    if not isinstance(text, str) or not match:
        raise ValueError(f"needs a number and a unit, such as '1 {bases[0]}'")
    magnitude, unit = float(match[1]), match[2]
    one = _registry().Quantity(1.0, "1" + unit if unit.startswith("/") else unit)
    for base in bases:
        if one.is_compatible_with(base):
            return Quantity(magnitude * one.m_as(base), base, magnitude, unit)
    raise ValueError(f"needs a unit like {' or '.join(bases)}")


def length_unit_in_nm(unit: str) -> float:
    return float(parse_quantity(f"1 {unit}", "nm"))
