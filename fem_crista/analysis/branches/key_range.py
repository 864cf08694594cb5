"""The key that a branch varies, and its range."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fem_crista.analysis.sweeps.axes import Axis, make_axes, naming
from fem_crista.case import keys
from fem_crista.case.placements import placements
from fem_crista.case.schema import Case
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError
from fem_crista.inputs.kinds import Number

type Ends = str | Sequence[Any]

# At the ends the key is this share of the range further in, since a term may vanish at zero.
_MARGIN = 1e-10
# A range whose ends have a larger ratio is divided in equal ratios, or its low part is a point.
_WIDE = 1e3
_NO_PHYSICS = "format", "geometry", "mesh", "time", "output", "drive", "pull.speed"


@dataclass(frozen=True)
class KeyRange:
    axis: Axis  # with the start and the end

    def value(self, share: float) -> float:
        """In the start's unit."""
        start, end = self.axis.shown
        if start * end > 0 and not 1 / _WIDE <= end / start <= _WIDE:
            return float(math.copysign(abs(start) ** (1 - share) * abs(end) ** share, start))
        return float((1 - share) * start + share * end)

    def changes(self, share: float) -> dict[str, Any]:
        value, unit = self.value(_MARGIN + share * (1 - 2 * _MARGIN)), self.axis.unit
        return {self.axis.key: f"{value!r} {unit}" if unit else value}

    def text(self, share: float) -> str:
        return f"{self.axis.key} = {self.value(share):.6g} {self.axis.unit}".rstrip()


def _remembers_its_start(case: Case) -> bool:
    return bool(
        case.model.scaffold
        or getattr(case.membrane, "spontaneous_curvature", None) == "initial"
        or case.pull
        or (case.contact and case.contact.wall)
        or (case.protons and case.protons.prescribed and case.protons.prescribed.shape != "uniform")
        or placements(case)
    )


def _check_key(case: Case, key: str) -> None:
    steps, kind = keys.resolve(key, type(case))
    key = keys.dotted(steps)
    if not isinstance(kind, Number) or kind.whole:
        raise ValueError("a branch needs a key whose value is a number. Use `fem-crista sweep`")
    if key == "geometry.reduced_volume":
        if case.model.volume != "fixed" or _remembers_its_start(case):
            raise ValueError(
                "this needs model.volume = 'fixed', and nothing that refers to the initial shape: "
                "no scaffold, pull, wall, prescribed field or placed proteins. Otherwise use "
                "`fem-crista sweep`"
            )
    elif steps[0] in _NO_PHYSICS or key in _NO_PHYSICS:
        raise ValueError(
            "a branch keeps its initial shape and its mesh, and has no time. For this key, use "
            "`fem-crista sweep`"
        )


def read_range(case: Case, vary: Mapping[str, Ends]) -> KeyRange:
    if len(vary) != 1:
        raise InputError(f"A branch varies one key, not {len(vary)}.")
    ((key, ends),) = vary.items()
    with naming(case, key):
        _check_key(case, key)
        ends = [*map(str.strip, ends.split(":"))] if isinstance(ends, str) else [*ends]
        if len(ends) != 2:
            raise ValueError("give a range START:END, as in 0pN:20pN")
        values = f"{ends[0]}:{ends[1]}:2"
        try:
            (axis,) = make_axes(case, {key: values})
        except InputError as error:
            if "occurs twice" not in str(error):
                raise
            raise ValueError("START and END are equal. Give a range") from None
    for value in axis.values:
        with_values(case, {axis.key: value})
    return KeyRange(axis)
