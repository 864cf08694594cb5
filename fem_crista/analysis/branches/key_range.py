"""The key that a branch varies, and its range."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fem_crista.analysis.sweeps.axes import Axis, make_axes, vary_errors
from fem_crista.case import keys
from fem_crista.case.placements import placements
from fem_crista.case.schema import Case
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError
from fem_crista.inputs.kinds import Number

type Ends = str | Sequence[Any]

# At the ends the key is this fraction of the range further in, since a term may vanish at zero.
_MARGIN = 1e-10
# A range whose ends have a larger ratio is followed on a logarithmic scale. On a linear scale its
# low decades would shrink to a point.
_MOST_LINEAR_RATIO = 1e3
# These tables and keys set the initial shape, the mesh or the time, which a branch cannot vary.
_FIXED_KEYS = "format", "geometry", "mesh", "time", "output", "drive", "initial", "pull.speed"


@dataclass(frozen=True)
class KeyRange:
    """The range of the key that a branch varies.

    The solver's continuation parameter is the `fraction` of this range: 0 at its start and 1 at
    its end.

    Attributes:
        axis: The key and its unit, with the start and the end as its two values.
    """

    axis: Axis

    def value(self, fraction: float) -> float:
        """Return the key's value at a fraction of its range, in the unit of the range's start."""
        start, end = self.axis.coordinates
        if start * end > 0 and not 1 / _MOST_LINEAR_RATIO <= end / start <= _MOST_LINEAR_RATIO:
            size = abs(start) ** (1 - fraction) * abs(end) ** fraction
            return float(math.copysign(size, start))
        return float((1 - fraction) * start + fraction * end)

    def settings(self, fraction: float) -> dict[str, Any]:
        """Return the argument of `with_values` that sets the key to a fraction of its range."""
        value = self.value(_MARGIN + fraction * (1 - 2 * _MARGIN))
        unit = self.axis.unit
        return {self.axis.key: f"{value!r} {unit}" if unit else value}

    def text(self, fraction: float) -> str:
        """Return a text such as "pull.height = 20 nm" for a fraction of the key's range."""
        return f"{self.axis.key} = {self.value(fraction):.6g} {self.axis.unit}".rstrip()


def _refers_to_initial_shape(case: Case) -> bool:
    """Whether the equations of a case depend on its initial shape, as a scaffold's forces do."""
    return bool(
        case.model.scaffold
        or getattr(case.membrane, "spontaneous_curvature", None) == "initial"
        or case.pull
        or (case.contact and case.contact.wall)
        or (case.protons and case.protons.prescribed and case.protons.prescribed.shape != "uniform")
        or placements(case)
    )


def _check_key(case: Case, key: str) -> None:
    """Raise ValueError, with the reason, unless a branch can vary a dotted key of a case."""
    steps, kind = keys.resolve(key, type(case))
    key = keys.dotted(steps)
    if not isinstance(kind, Number) or kind.whole:
        raise ValueError("a branch needs a key whose value is a number. Use `fem-crista sweep`")
    if key == "geometry.reduced_volume":
        if case.model.volume != "fixed" or _refers_to_initial_shape(case):
            raise ValueError(
                "this needs model.volume = 'fixed', and nothing that refers to the initial shape: "
                "no scaffold, pull, wall, prescribed field or placed proteins. Otherwise use "
                "`fem-crista sweep`"
            )
    elif steps[0] in _FIXED_KEYS or key in _FIXED_KEYS:
        raise ValueError(
            "a branch keeps its initial shape and its mesh, and has no time. For this key, use "
            "`fem-crista sweep`"
        )


def read_range(case: Case, vary: Mapping[str, Ends]) -> KeyRange:
    """Read and check the one key that a branch varies, and its range.

    The range is a pair of values, or a text "START:END". The case must be valid at both ends.
    """
    if len(vary) != 1:
        raise InputError(f"A branch varies one key, not {len(vary)}.")
    ((key, ends),) = vary.items()
    with vary_errors(case, key):
        _check_key(case, key)
        ends = [end.strip() for end in ends.split(":")] if isinstance(ends, str) else list(ends)
        if len(ends) != 2:
            raise ValueError("give a range START:END, as in 0pN:20pN")
        # The two ends are read as a sweep of two points.
        values = f"{ends[0]}:{ends[1]}:2"
        try:
            (axis,) = make_axes(case, {key: values})
        except InputError as error:
            if "occurs twice" not in str(error):
                raise
            raise ValueError("START and END are equal. Give a range") from None
    for value in axis.values:
        with_values(case, {axis.key: value})  # raises InputError for an invalid end
    return KeyRange(axis)
