"""Turning a file's data arrays into scalar fields, with the reason for each that is left out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_crista.frames import Indices

type Values = NDArray[Any]  # floats, or integers too large for a float to tell apart
type Location = Literal["point", "cell"]  # what each value of an array belongs to
type Skipped = tuple[str, str]  # the name of something in a file, and why it was left out

FLOAT_INTEGER_LIMIT = 2**53  # a float holds every integer below this exactly
POINT_FIELD_SUFFIX = " (points)"  # ends the name of a point field if a cell field has that name

# Reasons for leaving an array out.
NOT_NUMBERS = "text is not a number"
WHOLE_FILE = "data of the whole file belong to no point or cell"
NOT_SCALAR = "a field has one number for each point or cell"


@dataclass(frozen=True)
class DataArray:
    """A named array of point or cell data as a file gives it, not yet checked."""

    name: str
    location: Location
    values: Values  # one row for each point or cell
    indices: Indices | None = None  # the points or cells that have a value, if not all do


class Caveat(NamedTuple):
    """A warning about the field `name`, which a run gives only if it uses that field."""

    name: str
    text: str
    affects_labels: bool = True  # whether it matters to regions too, and not only to a density


def not_scalar_reason(components: int) -> str:
    """Return the reason for leaving out an array of several components."""
    return f"{components} components, where {NOT_SCALAR}"


def are_labels(values: Values) -> bool:
    """Return whether all the values are whole numbers or NaN, which stands for no label."""
    return values.dtype.kind in "iu" or bool(((values == values.round()) | np.isnan(values)).all())


def notes_on_skipped(skipped: Iterable[Skipped]) -> list[str]:
    """Return notes that list what was left out of a file, with one note for each reason."""
    names_by_reason = defaultdict(list)
    for name, reason in dict.fromkeys(skipped):
        names_by_reason[reason].append(repr(name))
    return [f"Left out {', '.join(names)}: {reason}." for reason, names in names_by_reason.items()]


def _reason_to_skip(array: DataArray, count: int) -> str | None:
    """Return why an array cannot be a field on `count` points or cells, or None if it can."""
    if array.values.dtype.kind not in "biuf":
        return NOT_NUMBERS
    components = int(np.prod(array.values.shape[1:]))
    if components != 1:
        return not_scalar_reason(components)
    expected = count if array.indices is None else len(array.indices)
    if len(array.values) != expected:
        return f"{len(array.values)} values for {expected} {array.location}s"
    return None


@dataclass
class Fields:
    """The scalar point and cell fields of a file by name, and what to tell the user about them."""

    point: dict[str, Values] = field(default_factory=dict)
    cell: dict[str, Values] = field(default_factory=dict)
    labels: dict[str, Values] = field(default_factory=dict)  # where they differ from the field
    skipped: list[Skipped] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)

    def add(self, name: str, array: DataArray, on_surface: NDArray[np.bool_]) -> None:
        """Store a scalar array as the field `name`, with 0 where the array gives no value.

        A caveat is recorded if the name is repeated, or if a value is missing or not finite at a
        point or cell that `on_surface` marks.
        """
        subject = f"The {array.location} field {name!r}"
        values = array.values.ravel()
        largest = np.abs(values.astype(float)).max(initial=0)
        if values.dtype.kind == "f" or largest < FLOAT_INTEGER_LIMIT:
            values = values.astype(float)

        matters = on_surface if array.indices is None else on_surface[array.indices]
        not_finite = (~np.isfinite(values) & matters).sum()
        if not_finite:
            text = f"{subject} is not a finite number at {not_finite} {array.location}s."
            self.caveats.append(Caveat(name, text, affects_labels=False))

        self.labels.pop(name, None)
        if array.indices is not None:
            given = values
            values = np.zeros(len(on_surface), given.dtype)
            values[array.indices] = given
            missing = np.delete(on_surface, array.indices).sum()
            if missing:
                outcome = "They count as 0"
                if are_labels(given) and not given.all():  # they must not join the true region 0
                    self.labels[name] = np.full(len(values), np.nan)
                    self.labels[name][array.indices] = given
                    outcome += ", but are in no region"
                text = f"{subject} has no value at {missing} {array.location}s. {outcome}."
                self.caveats.append(Caveat(name, text, affects_labels=False))

        stored = self.point if array.location == "point" else self.cell
        if name in stored:
            self.caveats.append(Caveat(name, f"{subject} is given more than once. Kept the last."))
        stored[name] = values


def arrays_to_fields(
    arrays: Sequence[DataArray], on_surface: dict[Location, NDArray[np.bool_]]
) -> Fields:
    """Make a field of each numeric scalar array of the right length, and list the rest as skipped.

    `on_surface` says of each point and each cell whether it is part of the surface. A point field
    that has the name of a cell field gets a suffix.
    """
    fields = Fields()
    usable = []
    for array in arrays:
        if reason := _reason_to_skip(array, len(on_surface[array.location])):
            fields.skipped.append((array.name, reason))
        else:
            usable.append((array.name or "unnamed", array))
    cell_field_names = {name for name, array in usable if array.location == "cell"}
    for name, array in usable:
        if array.location == "point" and name in cell_field_names:
            text = (
                f"Both the cells and the points have a field {name!r}. That name means the cells' "
                f"field, and '{name}{POINT_FIELD_SUFFIX}' the points'."
            )
            fields.caveats.append(Caveat(name, text))
            name += POINT_FIELD_SUFFIX
        fields.add(name, array, on_surface[array.location])
    return fields
