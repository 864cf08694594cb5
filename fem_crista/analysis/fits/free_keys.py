"""The free keys of a fit, as variables of order one that start at 0."""

import math
from dataclasses import dataclass

from fem_crista.case import keys
from fem_crista.case.material import tube_radius
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.inputs.kinds import POSITIVE, Number
from fem_crista.inputs.units import Quantity, parse_quantity

_NUMERICAL = ("format", "time", "mesh", "output")
# A difference moves a time by a thousandth, and must cross many steps to see a slope.
_LONGEST_STEP = 1e-4


@dataclass(frozen=True)
class FreeKey:
    """In the unit in which the case states it. A key that must be positive varies by factors."""

    key: str
    unit: str
    start: float
    scale: float | None  # None: by factors

    def magnitude(self, x: float) -> float:
        if self.scale is None:
            return self.start * math.exp(min(x, 200))
        return self.start + self.scale * float(x)

    def slope(self, x: float) -> float:
        return self.magnitude(x) if self.scale is None else self.scale

    def value(self, x: float) -> float | str:
        return f"{self.magnitude(x)!r} {self.unit}" if self.unit else self.magnitude(x)


def free_key(case: Case, name: str) -> FreeKey:
    try:
        steps, kind = keys.resolve(name, type(case))
    except ValueError as error:
        raise InputError(f"{case.origin}: --free {name}: {error}") from None
    key = keys.dotted(steps)
    if not isinstance(kind, Number) or steps[0] in _NUMERICAL:
        raise InputError(f"{case.origin}: --free {key}: only a physical number can be fitted.")
    value = keys.value_at(case, key)
    if value is None and key == "model.pressure":
        return FreeKey(key, "Pa", 0.0, 1.0)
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
        return FreeKey(key, "/ nm", 0.0, 1.0)
    if not isinstance(value, Quantity):
        return FreeKey(key, "", value, None if kind.range == POSITIVE else max(abs(value), 1.0))
    if kind.range.low == 0 and value > 0:
        return FreeKey(key, value.unit, value.magnitude, None)
    # From zero, one of the case's own units may be absurdly much, as a joule is.
    temperature = case.membrane.temperature if case.membrane else None
    one = parse_quantity(f"1 {value.unit}", value.base, temperature=temperature)
    return FreeKey(key, value.unit, value.magnitude, abs(value.magnitude) or min(1.0, 1 / one))
