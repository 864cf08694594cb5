"""Tables of numbers as people save them: drives, profiles, protein lists, measurements."""

import csv
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.csv_rows import Line, cell_value, decimal_mark, numbered_rows, split_cells
from fem_crista.inputs.limits import MAX_TABLE_BYTES, MAX_TABLE_ROWS
from fem_crista.inputs.numerals import plain, shown
from fem_crista.inputs.text import read_text
from fem_crista.inputs.units import length_unit_in_nm, suffix, unit_factor

_DELIMITERS = ";\t,| "
_HEADER_SEARCH_LINES = 200
_COMMON_NAMES = {"t": ("time",), "r": ("radius",)}
_SUMMARY = re.compile(r"(grand |sub-?)?total|sum|mean|average|median", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column to find by name, and the unit to convert it to; "" if it has none."""

    name: str
    base: str
    required: bool = True
    aliases: tuple[str, ...] = ()
    unit_like: str | None = None  # an earlier column whose unit serves if this one states none
    endings: tuple[str, ...] = ()  # words that make it this one after that one's name and a unit

    @property
    def example(self) -> str:
        return self.name + suffix(self.base)


def read_table(
    path: str | Path, columns: Sequence[Column], default_unit: str | None = None
) -> dict[str, Floats]:
    """The columns that the file has, converted, in the order of its rows. Others are skipped.

    `default_unit` serves where a header states no unit, or the file has no header.
    """
    return read_table_and_scales(path, columns, default_unit)[0]


def has_columns(path: str | Path, columns: Sequence[Column]) -> bool:
    """Whether a header names all those that are required."""
    try:
        return _find_header(numbered_rows(read_text(path, MAX_TABLE_BYTES)), columns) is not None
    except (ValueError, csv.Error):
        return False


def read_table_and_scales(
    path: str | Path, columns: Sequence[Column], default_unit: str | None
) -> tuple[dict[str, Floats], dict[str, float]]:
    """As `read_table`, and with the size of each column's unit."""
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        if text.count("\n") > MAX_TABLE_ROWS + _HEADER_SEARCH_LINES:
            raise ValueError(f"it has more than the limit of {MAX_TABLE_ROWS:,} rows")
        return _read(numbered_rows(text), columns, default_unit)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}.") from None


def _read(
    lines: list[Line], columns: Sequence[Column], default_unit: str | None
) -> tuple[dict[str, Floats], dict[str, float]]:
    found = _find_header(lines, columns)
    header, delimiter, body = found or _no_header(lines, columns, default_unit)
    rows = _rows(header, delimiter, body)
    places = _match(header, columns)
    if rows and (with_units := _with_unit_row(rows[0][1], places)):
        places, rows = with_units, rows[1:]
    if not rows:
        raise ValueError("there are no rows of numbers under the header")
    used = [(number, cells[i]) for number, cells in rows for i, _ in places.values()]
    mark = decimal_mark(used, delimiter)
    table: dict[str, Floats] = {}
    scales: dict[str, float] = {}
    for column, (i, unit) in places.items():
        if not unit and column.unit_like is not None:
            scale = scales.get(column.unit_like)
        elif not unit and default_unit and column.base == "nm":
            scale = length_unit_in_nm(default_unit)
        else:
            scale = _scale(unit or (default_unit or "" if column.base else ""), column.base)
        cells = [(number, cells[i]) for number, cells in rows]
        table[column.name] = _numbers(cells, mark, column, header[i], unit, scale)
        scales |= {column.name: scale} if scale else {}
    return table, scales


def _rows(header: list[str], delimiter: str, body: list[Line]) -> list[tuple[int, list[str]]]:
    """The cells of each line, at least as many as the header has names."""
    rows = [(n, split_cells(line, delimiter)) for n, line in body if not _is_comment(line)]
    rows = [row for row in rows if row[1] != header]  # joined files repeat it
    # R writes row names, "1", "2"..., with no header of their own.
    if rows and body[0][1].startswith('"1"') and all(len(r[1]) == len(header) + 1 for r in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    width = max(i for i, name in enumerate(header) if name) + 1
    for number, cells in rows:
        if any(cells[width:]):
            cause = ". Decimal commas need semicolons between the columns" * (delimiter == ",")
            raise ValueError(f"line {number} has more cells than the header{cause}")
        cells += [""] * (width - len(cells))
    # Its numbers would pass for one more point. A word that other rows have too is a label.
    summaries = [
        row for row in rows[-20:] if any(_SUMMARY.fullmatch(c.rstrip(":")) for c in row[1])
    ]
    if 0 < len(summaries) < min(len(rows), 5):
        raise ValueError(f"line {summaries[0][0]} is a total or a mean, and no data. Delete it")
    return rows


def _numbers(
    cells: list[Line], mark: str, column: Column, title: str, unit: str, scale: float | None
) -> Floats:
    """A cell may carry its own unit, unless the header states another."""
    values = []
    for number, cell in cells:
        try:
            value, own_unit = cell_value(cell, mark)
            own_scale = _scale(own_unit, column.base) if own_unit else scale
            if own_unit and (own_scale is None or own_unit == "-" or (unit and own_scale != scale)):
                raise ValueError(own_unit)
        except ValueError:
            cause = f"{shown(cell)} is not a number that fits" if cell else "the cell is empty"
            raise ValueError(
                f"line {number}, column {shown(title)}: {cause}. Correct it or delete the row"
            ) from None
        if own_scale is None:
            cause = f"{shown(unit)} is not a unit that fits" if unit else "it states no unit"
            raise ValueError(f"column {shown(title)}: {cause}. Name it as in '{column.example}'")
        values.append(value * own_scale)
    return np.array(values)


def _is_comment(line: str) -> bool:
    return bool(re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)", line))  # not a spreadsheet's #N/A


def _find_header(
    lines: list[Line], columns: Sequence[Column]
) -> tuple[list[str], str, list[Line]] | None:
    """The last line above the numbers that names every required column. A title may name them."""
    required = {column for column in columns if column.required}
    found = None
    for k, (_, line) in enumerate(lines[:_HEADER_SEARCH_LINES]):
        if found and re.match(r"""[\s"',;|]*[-+−]?[.,]?\d""", line):
            break
        if found and _is_comment(line) and not _is_comment(lines[found[0]][1]):
            continue
        data = next((text for _, text in lines[k + 1 : k + 50] if not _is_comment(text)), "")
        text = re.sub(r"^\s*(#+|%|//) *(?![,;\t])", "", line[:20_000])
        headers = {delimiter: split_cells(text, delimiter) for delimiter in _DELIMITERS}
        named = {d: [n for cell in h if (n := _named(cell, columns))] for d, h in headers.items()}
        if fitting := [d for d in _DELIMITERS if required <= {column for column, _ in named[d]}]:
            if len(required) == 1:
                # The whole line would pass for that one name, with a long unit.
                fitting.sort(
                    key=lambda d: -sum(not u or bool(_scale(u, c.base)) for c, u in named[d])
                )
            header = headers[delimiter := fitting[0]]
            # numpy's savetxt writes the header as it was typed, whatever parts the numbers.
            if _is_comment(line) and delimiter not in data:
                delimiter = next((d for d in _DELIMITERS if d in data), delimiter)
            found = k, header, delimiter
    return found and (found[1], found[2], lines[found[0] + 1 :])


def _no_header(
    lines: list[Line], columns: Sequence[Column], default_unit: str | None
) -> tuple[list[str], str, list[Line]]:
    required = [column for column in columns if column.required]
    body = [line for line in lines if not _is_comment(line[1])]
    if body and default_unit is not None:
        for delimiter in _DELIMITERS:
            cells = split_cells(body[0][1].strip(" \t,;"), delimiter)
            if len(cells) == len(required) and all(
                re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", plain(cell)) for cell in cells
            ):
                return [column.name for column in required], delimiter, body
    start = f"It starts with {shown(lines[0][1])}" if lines else "The file is empty"
    example = ",".join(column.example for column in required)
    raise ValueError(f"no header names the columns and their units, as in '{example}'. {start}")


def _named(cell: str, columns: Sequence[Column]) -> tuple[Column, str] | None:
    """The column with the longest name that starts this header, and what follows the name."""
    for column in (column for column in columns if column.endings):
        pattern = rf"{column.unit_like}[-_. ]*(.+?)[-_. ]+(?:{'|'.join(column.endings)})"
        match = re.fullmatch(pattern, plain(cell), re.IGNORECASE)
        if match and column.base and _scale(_bare_unit(match[1]), column.base):
            return column, _bare_unit(match[1])
    names = [
        (name, column)
        for column in columns
        for name in (column.name, *column.aliases, *_COMMON_NAMES.get(column.name, ()))
    ]
    for name, column in sorted(names, key=lambda pair: -len(pair[0])):
        pattern = name.replace("_", "[-_. ]?") + r"(?:$|[-_. ,/]+(?:in )?|(?=[(\[]))(.*)"
        if match := re.fullmatch(pattern, plain(cell), re.IGNORECASE):
            return column, _bare_unit(match[1])
    return None


def _bare_unit(text: str) -> str:
    text = text.strip("_. ")
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]") else text


def _match(header: list[str], columns: Sequence[Column]) -> dict[Column, tuple[int, str]]:
    """Each column's place and stated unit. Of `r_nm` and `r_smooth_nm`, only the first is r."""
    names = [_named(cell, columns) for cell in header]
    places = {}
    for column in columns:
        near = [(i, name[1]) for i, name in enumerate(names) if name and name[0] == column]
        exact = [(i, unit) for i, unit in near if not unit or _scale(unit, column.base)]
        if len(exact) > 1:
            twins = " and ".join(shown(header[i]) for i, _ in exact[:3])
            raise ValueError(f"the columns {twins} each give {column.name}. Keep one")
        if near:
            places[column] = (exact or near)[0]
    return places


def _with_unit_row(
    cells: list[str], places: dict[Column, tuple[int, str]]
) -> dict[Column, tuple[int, str]] | None:
    """The places with the units in these cells, if they are a row of units under the header."""
    merged = {}
    for column, (i, unit) in places.items():
        below = _bare_unit(cells[i]).strip("-")
        scale = _scale(below, column.base)
        if below and (scale is None or (unit and scale != _scale(unit, column.base))):
            return None
        merged[column] = i, unit or below
    return merged if any(cells[i] for i, _ in places.values()) else None


def _uncapitalised(unit: str) -> list[str]:
    return [unit.lower(), unit.lower().replace("v", "V")]


@functools.lru_cache(maxsize=256)
def _scale(unit: str, base: str) -> float | None:
    if not base:
        return {"": 1.0, "-": 1.0, "1": 1.0, "t": 1.0, "%": 0.01, "percent": 0.01}.get(unit.lower())
    # Headers are often put in capitals whole. Only "Mm" or "Ms" could then mean something else.
    for spelling in [unit] if re.match("M[a-z]$", unit) else [unit, *_uncapitalised(unit)]:
        try:
            if factor := unit_factor(spelling, base):
                return float(factor)
        except ValueError:
            continue
    return None
