"""The values that a sweep gives to a key."""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.case import keys
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.inputs.kinds import ANY, File, Kind, LabelOrFile, Number, Range, Surroundings
from fem_crista.inputs.limits import MAX_SWEEP_POINTS
from fem_crista.inputs.numerals import plain, shown
from fem_crista.inputs.toml import parse_value
from fem_crista.inputs.units import Quantity, parse_quantity

type Values = str | Collection[Any]


@dataclasses.dataclass(frozen=True)
class Axis:
    """`values` go into the case. `shown` are numbers in `unit`, or else texts."""

    key: str
    values: list[Any]
    shown: list[Any]
    unit: str = ""

    @property
    def column(self) -> str:
        unit = plain(self.unit).replace("µ", "u").replace("/", " per ").replace("^", "")
        return "_".join([self.key, *re.findall(r"[\w-]+", unit.removeprefix("1 "))])

    @property
    def label(self) -> str:
        unit = f"1 {self.unit}" if self.unit.startswith("/") else self.unit
        return f"{self.key} ({unit})" if unit else self.key

    @property
    def is_numeric(self) -> bool:
        return not isinstance(self.shown[0], str)


@contextlib.contextmanager
def naming(case: Case, key: str) -> Iterator[None]:
    """Turns a ValueError into an InputError about that --vary."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{case.origin}: --vary {key}: {error}".rstrip(".") + ".") from None


def make_axes(case: Case, vary: Mapping[str, Values]) -> list[Axis]:
    if not 1 <= len(vary) <= 2:
        raise InputError(f"A sweep varies one or two keys, not {len(vary)}.")
    axes: list[Axis] = []
    for key, values in vary.items():
        room = MAX_SWEEP_POINTS // (len(axes[0].values) if axes else 1)
        with naming(case, key):
            axes.append(_axis(case, key, values, room))
    if len({axis.key for axis in axes}) < len(axes):
        raise InputError(f"--vary {axes[0].key} is given twice. List all its values at once.")
    return axes


def _axis(case: Case, key: str, values: Values, room: int) -> Axis:
    steps, kind = keys.resolve(key, type(case))
    if kind is None:
        raise ValueError("this is a table. Name one of its keys")
    if isinstance(kind, Number):
        kind = dataclasses.replace(kind, range=ANY)  # a value out of range is a marked row
    around = Surroundings(temperature=case.membrane.temperature if case.membrane else None)
    if isinstance(values, str):
        if isinstance(kind, Number) and ":" in values:
            values = _spaced(values, kind, around, room)
        else:
            values = [_parsed(text) for text in _listed(values)]
    _check_count(len(values), room)
    read = [_read(case, kind, value, around) for value in values]
    first = read[0]
    labels: list[Any]
    if isinstance(first, Quantity) and all(getattr(v, "base", "") == first.base for v in read):
        labels, unit = [_in_unit_of(first, value, around) for value in read], first.unit
    elif all(type(value) in (int, float) for value in read):
        labels, unit = read, ""
    else:
        labels, unit = [_text(value) for value in read], ""
    if len(set(labels)) < len(labels):
        raise ValueError("a value occurs twice. Commas part the values; decimals take a point")
    return Axis(keys.dotted(steps), read, labels, unit)


def _listed(text: str) -> list[str]:
    """Split at the commas that lie outside brackets, so that a value may itself be a list."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "[") - (character == "]")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    if depth:
        raise ValueError(f"{shown(text)} has unmatched brackets. Write lists as in [1,2],[3]")
    return parts


def _parsed(text: str) -> Any:
    """Read one value. A list's items need no quotes, which a shell would remove."""
    value, text = parse_value(text), text.strip()
    if isinstance(value, str) and text.startswith("[") and text.endswith("]"):
        return [parse_value(item) for item in _listed(text[1:-1])]
    return value


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_text, value))}]"
    return value.text if isinstance(value, Quantity) else str(value)


def _read(case: Case, kind: Kind, value: Any, around: Surroundings) -> Any:
    beside_case = Path(case.origin).parent
    if isinstance(kind, File | LabelOrFile) and (beside_case / str(value)).is_file():
        around = Surroundings(beside_case)
    return kind.read(value, around)


def _check_count(count: int, room: int) -> None:
    if not 1 <= count <= room:
        raise ValueError(f"a sweep has from 1 to {MAX_SWEEP_POINTS:,} points in all")


def _in_unit_of(model: Quantity, value: Quantity, around: Surroundings) -> float:
    if value.unit == model.unit:
        return value.magnitude
    zero, one = (
        parse_quantity(f"{number} {model.unit}", model.base, temperature=around.temperature)
        for number in (0, 1)
    )
    return (value - zero) / (one - zero)  # °C does not start at 0 K


def _spaced(text: str, kind: Number, around: Surroundings, room: int) -> list[Any]:
    """The values of start:stop:count, or of start:stop:count:log."""
    parts = [part.strip() for part in text.split(":")]
    logarithmic = parts[-1].lower() == "log"
    if len(parts) - logarithmic != 3:
        raise ValueError(f"{shown(text)} should be start:stop:count, or start:stop:count:log")
    try:
        count = Number(range=Range(2), whole=True).read(parts[2], around)
    except ValueError as error:
        raise ValueError(f"the count of start:stop:count: {error}") from None
    _check_count(count, room)
    start, stop = (dataclasses.replace(kind, words=()).read(part, around) for part in parts[:2])
    if getattr(start, "base", "") != getattr(stop, "base", ""):
        raise ValueError("start and stop must have the same dimension")
    unit = ""
    if isinstance(start, Quantity):
        unit, stop, start = start.unit, _in_unit_of(start, stop, around), start.magnitude
    if logarithmic and not start * stop > 0:
        raise ValueError("a logarithmic range needs a start and a stop of one sign, and not 0")
    numbers = (np.geomspace if logarithmic else np.linspace)(start, stop, count)
    if not logarithmic:
        numbers[np.abs(numbers) < 1e-13 * np.abs(numbers).max()] = 0
    tidy = [round(n) if kind.whole else float(f"{n:.12g}") for n in numbers]
    return [f"{number!r} {unit}" for number in tidy] if unit else tidy
