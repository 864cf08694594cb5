"""The free keys of a fit, as variables of order one that start at 0."""

import math
from dataclasses import dataclass

from fem_crista.case import keys
from fem_crista.case.material import tube_radius
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.inputs.kinds import POSITIVE, Number
from fem_crista.inputs.units import Quantity, parse_quantity

_NUMERICAL_TABLES = ("format", "time", "mesh", "output")
# A finite difference moves a switching time by a thousandth, and must cross many time steps to see
# a slope. So a fixed step may be at most this fraction of that time.
_LONGEST_STEP = 1e-4
# The optimiser may try a wild step, whose exponential must not overflow.
_LARGEST_EXPONENT = 200


@dataclass(frozen=True)
class FreeKey:
    """A key that is fitted, as a function of the optimiser's variable x, which starts at 0.

    The key's value is start + scale × x, or start × exp(x) for a key that must stay positive.

    Attributes:
        key: The dotted key.
        unit: The unit in which the case states the key, or "" for a pure number.
        start: The first guess, in that unit.
        scale: The change of the key for a change of x by 1, or None for the exponential form.
    """

    key: str
    unit: str
    start: float
    scale: float | None

    def magnitude(self, x: float) -> float:
        """Return the key's value at the variable x, as a number in the key's unit."""
        if self.scale is None:
            return self.start * math.exp(min(x, _LARGEST_EXPONENT))
        return self.start + self.scale * float(x)

    def slope(self, x: float) -> float:
        """Return the derivative of the key's magnitude with respect to the variable x."""
        return self.magnitude(x) if self.scale is None else self.scale

    def value(self, x: float) -> float | str:
        """Return the key's value at the variable x as a case takes it: with any unit, as text."""
        return f"{self.magnitude(x)!r} {self.unit}" if self.unit else self.magnitude(x)


def free_key(case: Case, name: str) -> FreeKey:
    """Return the `FreeKey` that starts from a case's value of a dotted key.

    Raises InputError unless the key is a physical number, and has a value to start from.
    """
    try:
        steps, kind = keys.resolve(name, type(case))
    except ValueError as error:
        raise InputError(f"{case.origin}: --free {name}: {error}") from None
    key = keys.dotted(steps)
    if not isinstance(kind, Number) or steps[0] in _NUMERICAL_TABLES:
        raise InputError(f"{case.origin}: --free {key}: only a physical number can be fitted.")
    value = keys.value_at(case, key)
    if value is None and key == "model.pressure":
        return FreeKey(key, "Pa", start=0.0, scale=1.0)
    if not isinstance(value, float):
        state = "has no value" if value is None else f"is '{value}'"
        raise InputError(
            f"{case.origin}: --free {key}: the key {state}, and a fit needs a number to start "
            f"from. Give one in the case, or with --set {key}=VALUE."
        )
    if key in ("drive.start", "drive.stop") and (case.time.step or 0) > _LONGEST_STEP * value:
        raise InputError(
            f"{case.origin}: --free {key}: with fixed steps the drive switches at the end of a "
            "step, whatever its time within it. Give time.tolerance in place of time.step."
        )
    if key == "coupling.curvature" and type(value) is float and not tube_radius(case):
        # Only a tube has a radius to reduce it by. Elsewhere any value but 0 needs a unit.
        return FreeKey(key, "/ nm", start=0.0, scale=1.0)
    if not isinstance(value, Quantity):
        scale = None if kind.range == POSITIVE else max(abs(value), 1.0)
        return FreeKey(key, "", value, scale)
    if kind.range.low == 0 and value > 0:
        return FreeKey(key, value.unit, value.magnitude, scale=None)
    # From zero, one of the case's own units may be absurdly much, as a joule is.
    temperature = case.membrane.temperature if case.membrane else None
    one_unit = parse_quantity(f"1 {value.unit}", value.base, temperature=temperature)
    scale = abs(value.magnitude) or min(1.0, 1 / one_unit)
    return FreeKey(key, value.unit, value.magnitude, scale)
