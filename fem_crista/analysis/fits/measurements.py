"""What was measured: radii, points of a surface, the pH at places, or totals such as ATP."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fem_crista.case.acidity import has_ph
from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.csv_tables import Column, has_columns, read_table

type Kind = Literal["radii", "points", "ph", "totals"]

ROUNDING = 1e-5  # the share by which a saved end of a range may overshoot it
_ERROR_WORDS = (
    *("err", "error", "errors", "sigma", "σ", "std", "stdev", "stddev", "stderr", "sd"),
    *("se", "sem", "unc", "uncertainty"),
)
_TIME = Column("t", "s", required=False)
_X, _Y, _Z, _R = (Column(axis, "nm") for axis in "xyzr")
_PH = Column("ph", "")
_TOTALS = (
    *(Column("atp", "1/s"), Column("pumped", "1/s"), Column("potential", "mV")),
    *(Column(f"ph_{which}", "") for which in ("min", "max", "at_pumps", "at_synthases")),
)
_LAYOUTS = "z_nm and r_nm; x_nm, y_nm and z_nm; ph with such a place; or any of " + ", ".join(
    column.example for column in _TOTALS
)


def _optional(column: Column) -> Column:
    return Column(column.name, column.base, required=False)


def _error_of(column: Column, *others: str, bare: bool = True) -> Column:
    forms = ["{}"] * bare + [f"{column.name}_{{}}", f"{{}}_{column.name}"]
    names = (*(form.format(word) for word in _ERROR_WORDS for form in forms), *others)
    return Column(f"{column.name}_err", column.base, False, names, column.name, _ERROR_WORDS)


@dataclass(frozen=True)
class _Layout:
    kind: Kind
    places: tuple[Column, ...]
    measured: tuple[Column, ...]
    errors: tuple[Column, ...]

    @property
    def columns(self) -> tuple[Column, ...]:
        return *self.places, *self.measured, _TIME, *self.errors


def _layouts(case: Case) -> Iterator[_Layout]:
    """In the order in which they are tried. A table of radii may have any other columns."""
    of_radii = (*(f"radius_{word}" for word in _ERROR_WORDS), "dr", "delta_r", "Δr")
    radii = _Layout("radii", (_Z,), (_R,), (_error_of(_R, *of_radii),))
    if case.model.mechanics != "rigid":
        yield radii
    for needed in _TOTALS:
        measured = tuple(c if c is needed else _optional(c) for c in _TOTALS)
        errors = tuple(_error_of(c, bare=c is needed) for c in _TOTALS)
        yield _Layout("totals", (), measured, errors)
    yield _Layout("ph", (*map(_optional, (_X, _Y)), _Z, _optional(_R)), (_PH,), (_error_of(_PH),))
    yield _Layout("points", (_X, _Y, _Z), (), (Column("err", "nm", False, _ERROR_WORDS, "z"),))
    yield radii


@dataclass(frozen=True)
class Measurements:
    """Without times they are of the last state. A row has a residual for each of `measured`, or
    one if it is a point."""

    origin: str
    kind: Kind
    table: dict[str, Floats]  # by the names of the outputs, in their units
    measured: tuple[Column, ...]
    errors: Floats | None  # of each residual, row by row
    warnings: list[str]

    @property
    def t(self) -> Floats | None:
        return self.table.get("t_s")

    @property
    def z(self) -> Floats:
        return self.table["z_nm"]

    @property
    def r(self) -> Floats | None:
        if "x_nm" in self.table and "y_nm" in self.table:
            return np.hypot(self.table["x_nm"], self.table["y_nm"])
        return self.table.get("r_nm")

    @property
    def points(self) -> Floats:
        return np.column_stack([self.table[f"{axis}_nm"] for axis in "xyz"])

    @property
    def shape(self) -> tuple[int, int]:
        """Of the residuals."""
        return len(next(iter(self.table.values()))), len(self.measured) or 1

    @property
    def is_of_shape(self) -> bool:
        return self.kind in ("radii", "points")

    def sizes(self, length: float) -> Floats:
        """For each residual, a change that would be large. `length` is the shape's typical one."""
        largest = [np.abs(self.table[column.example]).max() or 1.0 for column in self.measured]
        return np.broadcast_to(largest or length, self.shape).ravel()


def _from_arrays(data: Mapping[str, Any], layouts: list[_Layout]) -> tuple[_Layout, dict]:
    for layout in layouts:
        names = {column.example: column.name for column in layout.columns}
        if {c.example for c in layout.columns if c.required} <= set(data) <= set(names):
            try:
                arrays = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in data.values()))
            except (TypeError, ValueError):
                break
            if np.isfinite(arrays).all() and arrays[0].size:
                return layout, {names[key]: a.ravel() for key, a in zip(data, arrays, strict=True)}
    raise InputError(
        f"The data must be finite arrays of one shape, named {_LAYOUTS}. They may also have t_s, "
        "and errors such as r_err_nm, err_nm, ph_err or atp_err_per_s."
    )


def _from_file(path: str | Path, layouts: list[_Layout]) -> tuple[_Layout, dict[str, Floats]]:
    for layout in layouts:
        if has_columns(path, layout.columns):
            return layout, read_table(path, layout.columns)
    try:
        return layouts[-1], read_table(path, layouts[-1].columns)
    except InputError as error:
        if "no header" not in str(error):
            raise
        raise InputError(f"{error} A fit takes {_LAYOUTS}.") from None


def _unused(path: str | Path, layout: _Layout) -> list[str]:
    others = {"radii": (*_TOTALS, _PH), "totals": (_PH,)}.get(layout.kind, ())
    return [
        f"{path} also has the column {column.example}, which a fit to {layout.kind} does not use."
        for column in others
        if has_columns(path, [*layout.columns, column])
    ][:1]


def read_measurements(data: str | Path | Mapping[str, Any], case: Case) -> Measurements:
    """From a CSV file, or from arrays that are named as its columns."""
    layouts, origin = list(_layouts(case)), "the data" if isinstance(data, Mapping) else str(data)
    layout, table = (_from_arrays if isinstance(data, Mapping) else _from_file)(data, layouts)  # type: ignore[arg-type]
    measured = tuple(column for column in layout.measured if column.name in table)
    wanted = [f"{column.name}_err" for column in measured] or ["err"]
    stated = [column.name for column in layout.errors if column.name in table]
    if (stated or len(wanted) > 1) and stated != wanted:
        names = ", ".join(c.example for c in layout.errors if c.name in wanted)
        raise InputError(
            f"{origin}: each measured column needs its own errors, which weigh it against the "
            f"others. Give {names}."
        )
    if any((table[name] <= 0).any() for name in stated):
        raise InputError(f"{origin}: every error must be > 0, since a point's weight is 1/error².")
    # One order for any order of the rows.
    columns = [column for column in (_TIME, *layout.columns) if column.name in table]
    order = np.lexsort([table[column.name] for column in reversed(columns)])
    errors = np.column_stack([table[name][order] for name in stated]).ravel() if stated else None
    named = {column.example: table[column.name][order] for column in columns}
    unused = [] if isinstance(data, Mapping) else _unused(data, layout)
    return Measurements(origin, layout.kind, named, measured, errors, unused)


def _lacking(case: Case, data: Measurements) -> str | None:
    """The key that keeps the case from giving what was measured, and the remedy."""
    on_surface = case.model.domain == "surface"
    if data.is_of_shape and case.model.mechanics == "rigid":
        return f"model.mechanics: a rigid shape cannot be fitted to {data.kind}."
    if data.kind == "radii" and on_surface and case.geometry.kind not in ("tube", "capped_tube"):
        return (
            "model.domain: only a tube's surface has one radius at each z. Give points as x_nm, "
            "y_nm and z_nm, or fit this shape with 'axisymmetric'."
        )
    if not (data.is_of_shape or has_ph(case)):
        return f"protons.ph: is required, to give {data.measured[0].example}."
    has_x, has_y = (f"{axis}_nm" in data.table for axis in "xy")
    if data.kind == "ph" and (has_x != has_y or (on_surface and not has_x)):
        return f"model.domain: a place needs x_nm, y_nm and z_nm in {data.origin}."
    return None


def check_comparable(case: Case, data: Measurements) -> None:
    if lacking := _lacking(case, data):
        raise InputError(f"{case.origin}: {lacking}")
    if data.t is None:
        return
    if case.time.steady:
        if np.ptp(data.t) > 0:
            raise InputError(
                f"{data.origin} has several times, but {case.origin} is steady. Give the case "
                "a duration, or remove the column t_s."
            )
        return
    end = schedule(case).duration
    if data.t[0] < 0 or data.t[-1] > end * (1 + ROUNDING):
        raise InputError(
            f"{data.origin}: t runs from {data.t[0]:g} s to {data.t[-1]:g} s, but the run covers "
            f"0 to {end:g} s. Lengthen the run, or remove the rows outside it."
        )
