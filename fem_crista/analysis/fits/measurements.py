"""Reading the data of a fit: radii, points of a surface, the pH at places, or totals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fem_crista.case.acidity import has_ph
from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case
from fem_crista.chemistry.outputs import measurable_names
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.csv_tables import Column, has_columns, read_table

type Kind = Literal["radii", "points", "ph", "totals"]

# A number that was rounded for a file may pass the end of its range by this fraction.
ROUNDING = 1e-5
# The words by which a header may mark a column of errors.
_ERROR_WORDS = (
    *("err", "error", "errors", "sigma", "σ", "std", "stdev", "stddev", "stderr", "sd"),
    *("se", "sem", "unc", "uncertainty"),
)
_TIME = Column("t", "s", required=False)
_X, _Y, _Z, _R = (Column(axis, "nm") for axis in "xyzr")
_PH = Column("ph", "")
# The figures of the whole membrane that can be fitted, as in history.csv.
_TOTALS = (
    *(Column("atp", "1/s"), Column("pumped", "1/s"), Column("potential", "mV")),
    *(Column(f"ph_{which}", "") for which in ("min", "max", "at_pumps", "at_synthases")),
)
_LAYOUTS_TEXT = "z_nm and r_nm; x_nm, y_nm and z_nm; ph with such a place; or any of " + ", ".join(
    [*(column.example for column in _TOTALS), "a solute's mean or export, or a reaction's rate"]
)


def _optional(column: Column) -> Column:
    """Return a column of the same name and unit that a table need not have."""
    return Column(column.name, column.base, required=False)


def _errors_of(column: Column, *aliases: str, bare: bool = True) -> Column:
    """Return the optional column that holds the errors of a measured column.

    For the column r, a header may call it r_err, sigma_r and so on, or by any further `aliases`.
    With `bare`, a word such as sigma is enough.
    """
    patterns = [f"{column.name}_{{}}", f"{{}}_{column.name}"]
    if bare:
        patterns.insert(0, "{}")
    names = [pattern.format(word) for word in _ERROR_WORDS for pattern in patterns]
    return Column(
        f"{column.name}_err",
        column.base,
        required=False,
        aliases=(*names, *aliases),
        unit_like=column.name,
        endings=_ERROR_WORDS,
    )


@dataclass(frozen=True)
class _Layout:
    """A set of columns that a table of measurements may have.

    Attributes:
        kind: What such a table measures.
        places: The coordinates at which it measures.
        measured: The columns that are compared with the model. Points of a surface have none.
        errors: The errors of the measured columns, or of the points.
    """

    kind: Kind
    places: tuple[Column, ...]
    measured: tuple[Column, ...]
    errors: tuple[Column, ...]

    @property
    def columns(self) -> tuple[Column, ...]:
        """All the columns of the layout, with the optional time."""
        return *self.places, *self.measured, _TIME, *self.errors


def _totals(case: Case) -> tuple[Column, ...]:
    """Return the figures of a whole run that can be fitted: those of any case, and its solutes'."""
    units = {"_per_s": "1/s", "_uM": "uM", "": ""}
    columns = list(_TOTALS)
    for name in measurable_names(case):
        ending = next(filter(name.endswith, units))
        columns.append(Column(name.removesuffix(ending), units[ending]))
    # A reaction may be called "atp" only where no synthase's rate has that name.
    return tuple(dict.fromkeys(columns))


def _layouts(case: Case) -> Iterator[_Layout]:
    """Yield the layouts of the data that a case can be fitted to, in the order to try them.

    A file is read by the first layout whose required columns it has. The radii come first unless
    the shape is rigid. They also come last, to give the error for a file that fits no layout.
    """
    aliases = (*(f"radius_{word}" for word in _ERROR_WORDS), "dr", "delta_r", "Δr")
    radii = _Layout("radii", places=(_Z,), measured=(_R,), errors=(_errors_of(_R, *aliases),))
    if case.model.mechanics != "rigid":
        yield radii
    totals = _totals(case)
    for required in totals:  # a table needs any one of the totals
        measured = tuple(total if total is required else _optional(total) for total in totals)
        errors = tuple(_errors_of(total, bare=total is required) for total in totals)
        yield _Layout("totals", places=(), measured=measured, errors=errors)
    places = (_optional(_X), _optional(_Y), _Z, _optional(_R))
    yield _Layout("ph", places=places, measured=(_PH,), errors=(_errors_of(_PH),))
    point_errors = Column("err", "nm", required=False, aliases=_ERROR_WORDS, unit_like="z")
    yield _Layout("points", places=(_X, _Y, _Z), measured=(), errors=(point_errors,))
    yield radii


@dataclass(frozen=True)
class Measurements:
    """The data of a fit, with their rows sorted by time and then by place.

    Data with no times are compared with a run's last state. A row gives a residual for each
    measured column, or one residual if it is a point of a surface.

    Attributes:
        origin: What messages call the data: their file, if they have one.
        kind: What was measured.
        table: The columns, under the names and in the units of the outputs, such as r_nm.
        measured: The columns that are compared with the model. Points of a surface have none.
        errors: The stated error of each residual, row by row, or None if there are none.
        warnings: Doubts about the data, for the result of the fit.
    """

    origin: str
    kind: Kind
    table: dict[str, Floats]
    measured: tuple[Column, ...]
    errors: Floats | None
    warnings: list[str]

    @property
    def t(self) -> Floats | None:
        """The time of each row in s, in rising order, or None if the data have no times."""
        return self.table.get("t_s")

    @property
    def z(self) -> Floats:
        """The height of each row along the axis, in nm. Totals have none."""
        return self.table["z_nm"]

    @property
    def r(self) -> Floats | None:
        """The distance of each row from the z axis in nm, or None if the data do not give it."""
        if "x_nm" in self.table and "y_nm" in self.table:
            return np.hypot(self.table["x_nm"], self.table["y_nm"])
        return self.table.get("r_nm")

    @property
    def points(self) -> Floats:
        """The place (x, y, z) of each row in nm, for data that have all three coordinates."""
        return np.column_stack([self.table[f"{axis}_nm"] for axis in "xyz"])

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows, and the number of residuals in each row."""
        any_column = next(iter(self.table.values()))
        return len(any_column), len(self.measured) or 1

    @property
    def is_of_shape(self) -> bool:
        """Whether the data measure the membrane's shape, and not its pH or a total."""
        return self.kind in ("radii", "points")

    def scales(self, length: float) -> Floats:
        """Return for each residual the size of a large change: the peak of its measured column.

        Points of a surface have no such column, and take the shape's typical `length` in nm.
        """
        largest = [np.abs(self.table[column.example]).max() or 1.0 for column in self.measured]
        return np.broadcast_to(largest or length, self.shape).ravel()


def _from_arrays(
    data: Mapping[str, Any], layouts: list[_Layout]
) -> tuple[_Layout, dict[str, Floats]]:
    """Return the first layout that fits the names of some arrays, and the arrays as flat columns.

    The given names have units, such as r_nm, and the returned names have none.
    """
    for layout in layouts:
        names = {column.example: column.name for column in layout.columns}
        required = {column.example for column in layout.columns if column.required}
        if not required <= set(data) <= set(names):
            continue
        try:
            arrays = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in data.values()))
        except (TypeError, ValueError):
            break
        if arrays[0].size and all(np.isfinite(array).all() for array in arrays):
            columns = zip(data, arrays, strict=True)
            return layout, {names[title]: array.ravel() for title, array in columns}
    raise InputError(
        f"The data must be finite arrays of one shape, named {_LAYOUTS_TEXT}. They may also have "
        "t_s, and errors such as r_err_nm, err_nm, ph_err or atp_err_per_s."
    )


def _from_file(path: str | Path, layouts: list[_Layout]) -> tuple[_Layout, dict[str, Floats]]:
    """Return the first layout that fits the header of a CSV file, and the file's columns."""
    for layout in layouts:
        if has_columns(path, layout.columns):
            return layout, read_table(path, layout.columns)
    try:
        return layouts[-1], read_table(path, layouts[-1].columns)
    except InputError as error:
        if "no header" not in str(error):
            raise
        raise InputError(f"{error} A fit takes {_LAYOUTS_TEXT}.") from None


def _unused_column_warnings(path: str | Path, layout: _Layout) -> list[str]:
    """Return a warning if a file has a column that could be fitted, but that its layout ignores."""
    ignored = {"radii": (*_TOTALS, _PH), "totals": (_PH,)}.get(layout.kind, ())
    for column in ignored:
        if has_columns(path, [*layout.columns, column]):
            return [
                f"{path} also has the column {column.example}, which a fit to {layout.kind} does "
                "not use."
            ]
    return []


def _error_columns(
    origin: str, layout: _Layout, measured: tuple[Column, ...], table: dict[str, Floats]
) -> list[str]:
    """Return the names of a table's columns of errors, in the order of the measured columns.

    Raises InputError unless they are positive and complete. Only a table with a single measured
    column may have none.
    """
    wanted = [f"{column.name}_err" for column in measured] or ["err"]
    stated = [column.name for column in layout.errors if column.name in table]
    if (stated or len(wanted) > 1) and stated != wanted:
        names = ", ".join(column.example for column in layout.errors if column.name in wanted)
        raise InputError(
            f"{origin}: each measured column needs its own errors, which weigh it against the "
            f"others. Give {names}."
        )
    if any((table[name] <= 0).any() for name in stated):
        raise InputError(f"{origin}: every error must be > 0, since a point's weight is 1/error².")
    return stated


def read_measurements(data: str | Path | Mapping[str, Any], case: Case) -> Measurements:
    """Read the data of a fit from a CSV file, or from arrays that are named as its columns."""
    layouts = list(_layouts(case))
    if isinstance(data, Mapping):
        origin = "the data"
        layout, table = _from_arrays(data, layouts)
        warnings = []
    else:
        origin = str(data)
        layout, table = _from_file(data, layouts)
        warnings = _unused_column_warnings(data, layout)
    measured = tuple(column for column in layout.measured if column.name in table)
    error_names = _error_columns(origin, layout, measured, table)

    # The rows are sorted, first by time, so that the fit does not depend on their given order.
    columns = [column for column in (_TIME, *layout.columns) if column.name in table]
    order = np.lexsort([table[column.name] for column in reversed(columns)])
    errors = None
    if error_names:
        errors = np.column_stack([table[name][order] for name in error_names]).ravel()
    sorted_table = {column.example: table[column.name][order] for column in columns}
    return Measurements(origin, layout.kind, sorted_table, measured, errors, warnings)


def _why_not_comparable(case: Case, data: Measurements) -> str | None:
    """Return the key that keeps a case from giving what was measured, with the remedy, or None."""
    on_surface = case.model.domain == "surface"
    if data.is_of_shape and case.model.mechanics == "rigid":
        return f"model.mechanics: a rigid shape cannot be fitted to {data.kind}."
    if data.kind == "radii" and on_surface and case.geometry.kind not in ("tube", "capped_tube"):
        return (
            "model.domain: only a tube's surface has one radius at each z. Give points as x_nm, "
            "y_nm and z_nm, or fit this shape with 'axisymmetric'."
        )
    is_of_solutes = {column.example for column in data.measured} <= {*measurable_names(case)}
    if not (data.is_of_shape or has_ph(case) or is_of_solutes):
        return f"protons.ph: is required, to give {data.measured[0].example}."
    has_x, has_y = "x_nm" in data.table, "y_nm" in data.table
    if data.kind == "ph" and (has_x != has_y or (on_surface and not has_x)):
        return f"model.domain: a place needs x_nm, y_nm and z_nm in {data.origin}."
    return None


def check_comparable(case: Case, data: Measurements) -> None:
    """Raise InputError unless a run of a case gives what was measured, at all the data's times."""
    if reason := _why_not_comparable(case, data):
        raise InputError(f"{case.origin}: {reason}")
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
