"""Splitting the text of a CSV table into rows and cells, and reading the numbers in the cells."""

import csv
import math
import re

from fem_crista.inputs.numerals import short_repr, split_number, to_keyboard_characters

type Line = tuple[int, str]  # a line number, counted from 1, and the text of that row or cell

_MAX_QUOTED_LINES = 50  # a quotation mark that stays open for longer is a mistake
_MAX_MAGNITUDE = 1e100


def numbered_rows(text: str) -> list[Line]:
    """Split a table's text into its non-empty rows, each with the number of its first line.

    The lines of a quoted cell are joined, and Markdown fences are skipped. Raises ValueError if a
    quotation mark is never closed.
    """
    rows: list[Line] = []
    in_quotes = False
    for number, line in enumerate(text.split("\n"), 1):
        has_odd_quotes = line.count('"') % 2 == 1
        if in_quotes:
            first_line, row = rows[-1]
            if number - first_line >= _MAX_QUOTED_LINES:
                break
            rows[-1] = first_line, f"{row} {line}"
            in_quotes = not has_odd_quotes
        elif re.search(r'[^\s,;|"]', line) and not line.startswith("```"):
            rows.append((number, line))
            in_quotes = has_odd_quotes and bool(re.search(r'(^|[,;\t])"[^"]*$', line))
    if in_quotes:
        raise ValueError(f"line {rows[-1][0]} opens a quotation mark that is not closed")
    return rows


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split one row into its cells, without their quotation marks.

    A space as the `delimiter` stands for any run of spaces and tabs.
    """
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        cells = re.findall(r'"[^"]*"|[^ \t]+(?: [(\[][^)\]]*[)\]])?', line)
        return [cell.strip('"') for cell in cells]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("'") for cell in cells]


def _with_decimal_point(cell: str, mark: str) -> str | None:
    """Rewrite a cell whose decimal `mark` is "." or "," with a point and no thousands separators.

    Return None if the cell cannot have that decimal mark, as "1,5" cannot have ".".
    """
    if not cell.isascii():
        cell = to_keyboard_characters(cell)
    other_mark = "," if mark == "." else "."
    separator = f"[{other_mark}'’ ]"
    grouped = re.fullmatch(rf"([-+]?[1-9]\d{{0,2}}(?:{separator}\d{{3}})+)(\{mark}\d*)?", cell)
    if grouped:
        cell = re.sub(separator, "", grouped[1]) + (grouped[2] or "")
    return None if other_mark in cell else cell.replace(",", ".")


def _first_conflict(cells: list[Line], mark: str) -> Line | None:
    """Return the first cell that cannot be read with the decimal `mark`, or None if all can."""
    return next((cell for cell in cells if _with_decimal_point(cell[1], mark) is None), None)


def decimal_mark(cells: list[Line], delimiter: str) -> str:
    """Return the decimal mark, "." or ",", with which all the cells of a table can be read.

    Raises ValueError if the cells disagree, or if they are ambiguous, as "1,500" alone is.
    """
    commas = [cell for cell in cells if "," in cell[1]]
    if not commas and delimiter != ";":
        return "."
    not_point, not_comma = _first_conflict(cells, "."), _first_conflict(cells, ",")
    if not_point and not_comma:
        (a, first), (b, second) = sorted([not_point, not_comma])
        raise ValueError(
            f"{short_repr(first)} on line {a} and {short_repr(second)} on line {b} do not share "
            "a decimal mark. Use points throughout, or commas throughout"
        )
    if not_point or not_comma:
        return "," if not_point else "."
    dots = [cell for cell in cells if "." in cell[1]]
    if not commas and len(dots) in (0, len(cells)):
        return "."
    if delimiter == ";" and not dots:
        return ","
    number, cell = (commas or dots)[0]
    raise ValueError(
        f"line {number}: {short_repr(cell)} is ambiguous: the mark may part decimals or thousands. "
        "Save the table with commas between the columns and decimal points"
    )


def cell_value(cell: str, mark: str) -> tuple[float, str]:
    """Return the number that starts a cell with the decimal `mark`, and any text after it.

    Raises ValueError if there is no number, or if the number is out of range.
    """
    if mark == "." and "_" not in cell:
        # Most cells are plain numbers, which `float` reads twenty times as fast.
        try:
            value = float(cell)
            if abs(value) < _MAX_MAGNITUDE:
                return value, ""
        except ValueError:
            pass
    value, rest = split_number(_with_decimal_point(cell, mark) or "")
    if not math.fabs(value) < _MAX_MAGNITUDE:
        raise ValueError("out of range")
    return value, rest
