"""Tables of numbers as people save them: drives, profiles, protein lists, measurements."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_crista.case.limits import MAX_TABLE_BYTES, MAX_TABLE_ROWS
from fem_crista.case.numbers import parse_number, plain, shown
from fem_crista.case.text import read_text
from fem_crista.case.units import unit_factor
from fem_crista.errors import InputError
from fem_crista.frames import Floats

_DELIMITERS = ";\t,| "
_HEADER_SEARCH_LINES = 200
_COMMON_NAMES = {"t": ("time",), "r": ("radius",)}

type Line = tuple[int, str]


@dataclass(frozen=True)
class Column:
    """A column to find by name, and the unit to convert it to; "" if it has none."""

    name: str
    base: str
    required: bool = True
    aliases: tuple[str, ...] = ()
    unit_like: str | None = None  # an earlier column whose unit serves if this one states none

    @property
    def example(self) -> str:
        return f"{self.name}_{self.base}" if self.base else self.name


def read_table(
    path: str | Path, columns: Sequence[Column], default_unit: str | None = None
) -> dict[str, Floats]:
    """The columns that the file has, converted, in the order of its rows. Others are skipped.

    `default_unit` serves where a header states no unit, or the file has no header.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        if text.count("\n") > MAX_TABLE_ROWS + _HEADER_SEARCH_LINES:
            raise ValueError(f"it has more than the limit of {MAX_TABLE_ROWS:,} rows")
        numbered = enumerate(text.split("\n"), 1)
        lines = [(number, line) for number, line in numbered if re.search(r'[^\s,;|"]', line)]
        return _read(lines, columns, default_unit)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}.".replace("?.", "?")) from None


def _read(
    lines: list[Line], columns: Sequence[Column], default_unit: str | None
) -> dict[str, Floats]:
    header, delimiter, body = _find_header(lines, columns) or _no_header(
        lines, columns, default_unit
    )
    rows = [(n, _split(line, delimiter)) for n, line in body if not _is_comment(line)]
    rows = [row for row in rows if row[1] != header]  # joined files repeat it
    places = _match(header, columns)
    if rows and _is_unit_row(rows[0][1], places):
        units = rows.pop(0)[1] + [""] * len(header)
        places = {c: (i, unit or _bare_unit(units[i])) for c, (i, unit) in places.items()}
    if not rows:
        raise ValueError("there are no rows of numbers under the header")
    # R writes row names, 1, 2, 3..., with no header of their own.
    if body[0][1].startswith('"1"') and all(len(cells) == len(header) + 1 for _, cells in rows):
        rows = [(n, cells[1:]) for n, cells in rows]
    width = max(i for i, name in enumerate(header) if name) + 1
    for number, cells in rows:
        if any(cells[width:]):
            cause = " Decimal commas need semicolons between the columns" * (delimiter == ",")
            raise ValueError(f"line {number} has more cells than the header.{cause}")
        cells += [""] * (width - len(cells))

    cells_used = [(n, cells[i]) for n, cells in rows for i, _ in places.values()]
    mark = _decimal_mark(cells_used, delimiter)
    table: dict[str, Floats] = {}
    factors: dict[str | None, float] = {}
    for column, (i, unit) in places.items():
        if not unit and column.unit_like in factors:
            factors[column.name] = factors[column.unit_like]
        else:
            factors[column.name] = _factor(column, header[i], unit, default_unit)
        values = [_number(cells[i], mark, number, header[i]) for number, cells in rows]
        table[column.name] = np.array(values) * factors[column.name]
    return table


def _is_comment(line: str) -> bool:
    return bool(re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)", line))  # not a spreadsheet's #N/A


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        cells = re.findall(r'"[^"]*"|[^ \t]+(?: [(\[][^)\]]*[)\]])?', line)
        return [cell.strip('"') for cell in cells]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("'") for cell in cells]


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
        for delimiter in _DELIMITERS:
            header = _split(re.sub(r"^\s*(#+|%|//) *(?![,;\t])", "", line[:20_000]), delimiter)
            names = [_named(cell, columns) for cell in header]
            if required <= {name[0] for name in names if name}:
                # numpy's savetxt writes the header as it was typed, whatever parts the numbers.
                if _is_comment(line) and delimiter not in data:
                    delimiter = next((d for d in _DELIMITERS if d in data), delimiter)
                found = k, header, delimiter
                break
    return found and (found[1], found[2], lines[found[0] + 1 :])


def _no_header(
    lines: list[Line], columns: Sequence[Column], default_unit: str | None
) -> tuple[list[str], str, list[Line]]:
    required = [column for column in columns if column.required]
    body = [line for line in lines if not _is_comment(line[1])]
    if body and default_unit is not None:
        for delimiter in _DELIMITERS:
            cells = _split(body[0][1].strip(" \t,;"), delimiter)
            if len(cells) == len(required) and all(
                re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", plain(cell)) for cell in cells
            ):
                return [column.name for column in required], delimiter, body
    start = f"It starts with {shown(lines[0][1])}" if lines else "The file is empty"
    example = ",".join(column.example for column in required)
    raise ValueError(f"no header names the columns and their units, as in '{example}'. {start}")


def _named(cell: str, columns: Sequence[Column]) -> tuple[Column, str] | None:
    """The column with the longest name that starts this header, and what follows the name."""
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


def _is_unit_row(cells: list[str], places: dict[Column, tuple[int, str]]) -> bool:
    units = [(cells[i], column.base) for column, (i, _) in places.items() if i < len(cells)]
    measured = [_scale(_bare_unit(unit), base) for unit, base in units if base]
    return bool(measured) and all(measured)


def _scale(unit: str, base: str) -> float | None:
    if not base:
        return {"": 1.0, "-": 1.0, "1": 1.0, "t": 1.0, "%": 0.01, "percent": 0.01}.get(unit.lower())
    # Headers are often put in capitals whole. Only "Mm" or "Ms" could then mean something else.
    for spelling in [unit] if re.match("M[a-z]$", unit) else [unit, unit.lower()]:
        try:
            if factor := unit_factor(spelling, base):
                return float(factor)
        except ValueError:
            continue
    return None


def _factor(column: Column, title: str, unit: str, default_unit: str | None) -> float:
    factor = _scale(unit or (default_unit or "" if column.base else ""), column.base)
    if factor is None:
        cause = f"{shown(unit)} is not a unit that fits" if unit else "it states no unit"
        raise ValueError(f"column {shown(title)}: {cause}. Name it as in '{column.example}'")
    return factor


def _canonical(cell: str, mark: str) -> str | None:
    """The cell with a decimal point and no grouping, or None if `mark` is not its decimal mark."""
    cell = cell if cell.isascii() else plain(cell)
    group = "[,'’ ]" if mark == "." else "[.'’ ]"
    if grouped := re.fullmatch(rf"([-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+)(\{mark}\d*)?", cell):
        cell = re.sub(group, "", grouped[1]) + (grouped[2] or "")
    return None if ("," if mark == "." else ".") in cell else cell.replace(",", ".")


def _decimal_mark(cells: list[Line], delimiter: str) -> str:
    """The one mark that fits every cell. "1,500" or "1.500" alone fits both."""
    commas = [cell for cell in cells if "," in cell[1]]
    if not commas and delimiter != ";":
        return "."
    misfit = {m: next((c for c in cells if _canonical(c[1], m) is None), None) for m in ".,"}
    if misfit["."] and misfit[","]:
        (a, first), (b, second) = sorted([misfit["."], misfit[","]])
        raise ValueError(
            f"{shown(first)} on line {a} and {shown(second)} on line {b} do not share a decimal "
            "mark. Use points throughout, or commas throughout"
        )
    if misfit["."] or misfit[","]:
        return "," if misfit["."] else "."
    dots = [cell for cell in cells if "." in cell[1]]
    if not commas and len(dots) in (0, len(cells)):
        return "."
    if delimiter == ";" and not dots:
        return ","
    number, cell = (commas or dots)[0]
    raise ValueError(
        f"line {number}: {shown(cell)} is ambiguous: the mark may part decimals or thousands. "
        "Save the table with commas between the columns and decimal points"
    )


def _number(cell: str, mark: str, line: int, title: str) -> float:
    try:
        if mark == "." and "_" not in cell and math.isfinite(value := float(cell)):
            return value
    except ValueError:
        pass
    try:
        return parse_number(_canonical(cell, mark) or "")
    except ValueError:
        cause = f"{shown(cell)} is not a number" if cell else "the cell is empty"
        raise ValueError(
            f"line {line}, column {shown(title)}: {cause}. Correct it or delete the row"
        ) from None
