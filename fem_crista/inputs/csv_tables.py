"""Reading CSV tables as people save them: drives, profiles, protein lists and measurements.

The delimiter, the decimal mark, the header and each column's unit are found from the text.
"""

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
from fem_crista.inputs.numerals import short_repr, to_keyboard_characters
from fem_crista.inputs.text import read_text
from fem_crista.inputs.units import length_unit_in_nm, suffix, unit_factor

_DELIMITERS = ";\t,| "
_HEADER_SEARCH_LINES = 200
_COMMON_NAMES = {"t": ("time",), "r": ("radius",)}
_SUMMARY_WORD = re.compile(r"(grand |sub-?)?total|sum|mean|average|median", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column to look for in a table's header.

    Attributes:
        name: Its name in the header, without the unit.
        base: The unit to convert its values to, or "" for pure numbers.
        required: Whether the table must have it.
        aliases: Other names that the header may give it.
        unit_like: The name of an earlier column, whose unit serves if this column states none.
        endings: Words that identify it when they follow the name `unit_like` and a unit, as "error"
            would in "r_nm_error".
    """

    name: str
    base: str
    required: bool = True
    aliases: tuple[str, ...] = ()
    unit_like: str | None = None
    endings: tuple[str, ...] = ()

    @property
    def example(self) -> str:
        """A title for this column that would be accepted, such as "r_nm", for messages."""
        return self.name + self.suffix

    @property
    def suffix(self) -> str:
        """The column's unit as the end of an output's name, such as "_nm"."""
        return "_uM" if self.base == "uM" else suffix(self.base)


def read_table(
    path: str | Path, columns: Sequence[Column], default_unit: str | None = None
) -> dict[str, Floats]:
    """Read a CSV file, and return by name each of the `columns` that it has, in its base unit.

    Rows keep their order, and other columns are skipped. `default_unit` serves where a header
    states no unit, or the file has no header. Raises InputError if the table cannot be read.
    """
    return read_table_and_scales(path, columns, default_unit)[0]


def has_columns(path: str | Path, columns: Sequence[Column]) -> bool:
    """Return whether a CSV file has a header that names all the required `columns`."""
    try:
        return _find_header(numbered_rows(read_text(path, MAX_TABLE_BYTES)), columns) is not None
    except (ValueError, csv.Error):
        return False


def read_table_and_scales(
    path: str | Path, columns: Sequence[Column], default_unit: str | None
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Read the `columns` of a CSV file, and also return the size of the unit that each had.

    Both results are by name. The values are in each column's base unit, and so is its scale: 1000
    for a length in µm. `default_unit` serves where the file states no unit.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        if text.count("\n") > MAX_TABLE_ROWS + _HEADER_SEARCH_LINES:
            raise ValueError(f"it has more than the limit of {MAX_TABLE_ROWS:,} rows")
        return _parse_table(numbered_rows(text), columns, default_unit)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}.") from None


def _parse_table(
    lines: list[Line], columns: Sequence[Column], default_unit: str | None
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Parse a table's rows into each column's values in its base unit, and each unit's size.

    Raises ValueError with the cause. `default_unit` serves where the table states no unit.
    """
    layout = _find_header(lines, columns) or _assume_header(lines, columns, default_unit)
    header, delimiter, body = layout
    rows = _data_rows(header, delimiter, body)
    positions = _locate_columns(header, columns)
    if rows and (with_units := _with_unit_row(rows[0][1], positions)):
        positions, rows = with_units, rows[1:]
    if not rows:
        raise ValueError("there are no rows of numbers under the header")
    used = [(number, cells[i]) for number, cells in rows for i, _ in positions.values()]
    mark = decimal_mark(used, delimiter)
    table: dict[str, Floats] = {}
    scales: dict[str, float] = {}
    for column, (i, unit) in positions.items():
        if not unit and column.unit_like is not None:
            scale = scales.get(column.unit_like)
        elif not unit and default_unit and column.base == "nm":
            scale = length_unit_in_nm(default_unit)
        elif not unit and default_unit and column.base:
            scale = _unit_scale(default_unit, column.base)
        else:
            scale = _unit_scale(unit, column.base)
        cells = [(number, cells[i]) for number, cells in rows]
        table[column.name] = _column_values(cells, mark, column, header[i], unit, scale)
        if scale:
            scales[column.name] = scale
    return table, scales


def _data_rows(header: list[str], delimiter: str, body: list[Line]) -> list[tuple[int, list[str]]]:
    """Split the lines under the header into cells, and return them with their line numbers.

    Comments and repeated headers are dropped, and short rows are padded with empty cells. Raises
    ValueError for a row with too many cells, or for a spreadsheet's row of totals or means.
    """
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
    # A total would pass for one more point. But a word that many rows have is only a label.
    summaries = [
        row for row in rows[-20:] if any(_SUMMARY_WORD.fullmatch(c.rstrip(":")) for c in row[1])
    ]
    if 0 < len(summaries) < min(len(rows), 5):
        raise ValueError(f"line {summaries[0][0]} is a total or a mean, and no data. Delete it")
    return rows


def _column_values(
    cells: list[Line], mark: str, column: Column, title: str, unit: str, scale: float | None
) -> Floats:
    """Convert the cells of one column to numbers in the column's base unit.

    `title` is the column's header, `unit` the unit stated there, and `scale` the size of the unit
    that applies, if known. `mark` is the decimal mark. A cell may carry its own unit, unless the
    header states another. Raises ValueError with the line and the cause.
    """
    values = []
    for number, cell in cells:
        try:
            value, cell_unit = cell_value(cell, mark)
            cell_scale = _unit_scale(cell_unit, column.base) if cell_unit else scale
            if cell_unit and (
                cell_scale is None or cell_unit == "-" or (unit and cell_scale != scale)
            ):
                raise ValueError(cell_unit)
        except ValueError:
            cause = f"{short_repr(cell)} is not a number that fits" if cell else "the cell is empty"
            raise ValueError(
                f"line {number}, column {short_repr(title)}: {cause}. Correct it or delete the row"
            ) from None
        if cell_scale is None:
            cause = f"{short_repr(unit)} is not a unit that fits" if unit else "it states no unit"
            raise ValueError(
                f"column {short_repr(title)}: {cause}. Name it as in '{column.example}'"
            )
        values.append(value * cell_scale)
    return np.array(values)


def _is_comment(line: str) -> bool:
    """Return whether a line starts with #, % or //, and is no spreadsheet error such as #N/A."""
    return bool(re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)", line))


def _find_header(
    lines: list[Line], columns: Sequence[Column]
) -> tuple[list[str], str, list[Line]] | None:
    """Find a table's header, and return its cells, the delimiter and the lines below it.

    The header is the last line above the numbers that names every required column, since a title
    above it may name them too. It may be a comment. Return None if there is no such line.
    """
    best = None
    best_is_comment = False
    for index, (_, line) in enumerate(lines[:_HEADER_SEARCH_LINES]):
        starts_with_number = re.match(r"""[\s"',;|]*[-+−]?[.,]?\d""", line)
        if best and starts_with_number:
            break
        is_comment = _is_comment(line)
        if best and is_comment and not best_is_comment:
            continue
        text = re.sub(r"^\s*(#+|%|//) *(?![,;\t])", "", line[:20_000])
        delimiter = _header_delimiter(text, columns)
        if delimiter is None:
            continue
        header, body = split_cells(text, delimiter), lines[index + 1 :]
        # numpy's savetxt writes the header as it was typed, whatever parts the numbers.
        data = next((row for _, row in body[:49] if not _is_comment(row)), "")
        if is_comment and delimiter not in data:
            delimiter = next((other for other in _DELIMITERS if other in data), delimiter)
        best = header, delimiter, body
        best_is_comment = is_comment
    return best


def _header_delimiter(line: str, columns: Sequence[Column]) -> str | None:
    """Return the delimiter with which a line names all the required columns, or None."""
    required = {column for column in columns if column.required}
    matches = {}
    for delimiter in _DELIMITERS:
        titles = (_column_of_title(cell, columns) for cell in split_cells(line, delimiter))
        named = [title for title in titles if title]
        if required <= {column for column, _ in named}:
            matches[delimiter] = named

    def count_valid_units(delimiter: str) -> int:
        """Count the titles that, with this delimiter, have a fitting unit or none."""
        named = matches[delimiter]
        return sum(not unit or bool(_unit_scale(unit, column.base)) for column, unit in named)

    if matches and len(required) == 1:
        # With a wrong delimiter the whole line would pass for that one name, with a long unit.
        return max(matches, key=count_valid_units)
    return next(iter(matches), None)


def _assume_header(
    lines: list[Line], columns: Sequence[Column], default_unit: str | None
) -> tuple[list[str], str, list[Line]]:
    """Make up the header of a table that has none, and return it, the delimiter and the rows.

    That needs a `default_unit`, and a first row with just one number for each required column.
    Otherwise it raises ValueError, with an example of a header.
    """
    required = [column for column in columns if column.required]
    body = [line for line in lines if not _is_comment(line[1])]
    if body and default_unit is not None:
        for delimiter in _DELIMITERS:
            cells = split_cells(body[0][1].strip(" \t,;"), delimiter)
            if len(cells) == len(required) and all(
                re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", to_keyboard_characters(cell))
                for cell in cells
            ):
                return [column.name for column in required], delimiter, body
    start = f"It starts with {short_repr(lines[0][1])}" if lines else "The file is empty"
    example = ",".join(column.example for column in required)
    raise ValueError(f"no header names the columns and their units, as in '{example}'. {start}")


def _column_of_title(cell: str, columns: Sequence[Column]) -> tuple[Column, str] | None:
    """Return the column that a header's cell names, and the rest of the cell as its unit.

    So "Radius (nm)" gives the column r and "nm". A column's `endings` are tried first, and then the
    longest name that fits wins. Return None if the cell names none of the `columns`.
    """
    for column in (column for column in columns if column.endings):
        pattern = rf"{column.unit_like}[-_. ]*(.+?)[-_. ]+(?:{'|'.join(column.endings)})"
        match = re.fullmatch(pattern, to_keyboard_characters(cell), re.IGNORECASE)
        if match and column.base and _unit_scale(_bare_unit(match[1]), column.base):
            return column, _bare_unit(match[1])
    names = [
        (name, column)
        for column in columns
        for name in (column.name, *column.aliases, *_COMMON_NAMES.get(column.name, ()))
    ]
    for name, column in sorted(names, key=lambda pair: -len(pair[0])):
        pattern = name.replace("_", "[-_. ]?") + r"(?:$|[-_. ,/]+(?:in )?|(?=[(\[]))(.*)"
        if match := re.fullmatch(pattern, to_keyboard_characters(cell), re.IGNORECASE):
            return column, _bare_unit(match[1])
    return None


def _bare_unit(text: str) -> str:
    """Strip a unit of its brackets and of the separators around it: "_(nm)" gives "nm"."""
    text = text.strip("_. ")
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]") else text


def _locate_columns(header: list[str], columns: Sequence[Column]) -> dict[Column, tuple[int, str]]:
    """Return the index and the stated unit of each of the `columns` that the header has.

    A title with a valid unit, or none, is preferred: of `r_nm` and `r_smooth_nm`, only the first is
    r. Raises ValueError if two such titles name one column.
    """
    names = [_column_of_title(cell, columns) for cell in header]
    positions = {}
    for column in columns:
        candidates = [(i, name[1]) for i, name in enumerate(names) if name and name[0] == column]
        exact = [(i, unit) for i, unit in candidates if not unit or _unit_scale(unit, column.base)]
        if len(exact) > 1:
            duplicates = " and ".join(short_repr(header[i]) for i, _ in exact[:3])
            raise ValueError(f"the columns {duplicates} each give {column.name}. Keep one")
        if candidates:
            positions[column] = (exact or candidates)[0]
    return positions


def _with_unit_row(
    cells: list[str], positions: dict[Column, tuple[int, str]]
) -> dict[Column, tuple[int, str]] | None:
    """Merge a row of units under the header into the columns' (index, unit) `positions`.

    Return None if `cells` are no such row: if they are all empty, or if a cell is no unit of its
    column, or contradicts the header.
    """
    merged = {}
    for column, (i, unit) in positions.items():
        below = _bare_unit(cells[i]).strip("-")
        scale = _unit_scale(below, column.base)
        if below and (scale is None or (unit and scale != _unit_scale(unit, column.base))):
            return None
        merged[column] = i, unit or below
    return merged if any(cells[i] for i, _ in positions.values()) else None


@functools.lru_cache(maxsize=256)  # a table may repeat its unit in every cell
def _unit_scale(unit: str, base: str) -> float | None:
    """Return the size of a header's `unit` in the unit `base`, or None if it does not fit.

    An empty `base` means a pure number, which may be given in percent. Capitals are forgiven.
    """
    if not base:
        return {"": 1.0, "-": 1.0, "1": 1.0, "t": 1.0, "%": 0.01, "percent": 0.01}.get(unit.lower())
    # Headers are often put in capitals whole. Only "Mm" or "Ms" could then mean something else.
    spellings = [unit]
    if not re.match("M[a-z]$", unit):
        spellings += [unit.lower(), unit.lower().replace("v", "V")]
    for spelling in spellings:
        try:
            if factor := unit_factor(spelling, base):
                return float(factor)
        except ValueError:
            continue
    return None
