"""Reading the table of a study, whose columns are keys of the case or else labels."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_crista.analysis.sweeps.axes import parse_item
from fem_crista.case import keys
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.inputs import kinds
from fem_crista.inputs.limits import MAX_SWEEP_POINTS, MAX_TABLE_BYTES
from fem_crista.inputs.numerals import short_repr
from fem_crista.inputs.text import read_text


@dataclass(frozen=True)
class TableRow:
    """One row of a study's table.

    Attributes:
        cells: The text of each cell, by its column's title. A key's title is spelt as the case's.
        values: What the row sets, by dotted key. An empty cell sets nothing.
    """

    cells: dict[str, str]
    values: dict[str, Any]


@dataclass(frozen=True)
class StudyTable:
    """The `rows` of a study's table, and the titles of the columns that are `labels`."""

    labels: list[str]
    rows: list[TableRow]


def _numbered_cells(text: str) -> list[tuple[int, list[str]]]:
    """Split a table into the cells of its rows, each with its line number. Blank rows are skipped.

    The delimiter is the first row's commonest of a comma, a semicolon and a tab. Lines before that
    row may be comments, or Excel's "sep=".
    """
    lines = text.split("\n")
    is_preamble = re.compile(r"\W*$|\s*(#|\"?sep=.\W*$)", re.IGNORECASE).match
    skipped = next((i for i, line in enumerate(lines) if not is_preamble(line)), 0)
    delimiter = max(",;\t", key=lines[skipped].count)
    body = io.StringIO("\n".join(lines[skipped:]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(skipped + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"line {skipped + reader.line_num}: {error}. Check the quotes") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _key_of_title(title: str, schema: type[Case]) -> tuple[str, kinds.Kind] | None:
    """Return the dotted key that a column's title names, and its kind; or None for a label.

    A title that only looks like a key raises ValueError, since its column would else be ignored.
    """
    table, dot, _ = title.partition(".")
    if not (dot and kinds.closest_spelling(table.strip().lower(), schema.model_fields)):
        return None
    try:
        steps, kind = keys.resolve(title, schema)
        if kind is None:
            raise ValueError("this is a table. Name one of its keys")
    except ValueError as error:
        raise ValueError(
            f"the column {short_repr(title)}: {str(error).rstrip('.')}. Units go into the cells, "
            "and a label needs a title with no dot"
        ) from None
    return keys.dotted(steps), kind


def _value(text: str, kind: kinds.Kind, folder: Path) -> Any:
    """Return the value of a cell for a key of some kind. A path counts from the table's folder."""
    is_label = isinstance(kind, kinds.LabelOrFile) and re.fullmatch(r"-?\d+(\.0*)?", text)
    if isinstance(kind, kinds.File | kinds.LabelOrFile) and not is_label:
        return text if text.startswith("~") else str(folder / text)
    # A name such as 007 or 1.10 is no number.
    return text if isinstance(kind, kinds.Name) else parse_item(text)


def _parse(text: str, schema: type[Case], folder: Path) -> StudyTable:
    """Parse the text of a study's table, or raise ValueError."""
    (_, titles), *body = _numbered_cells(text) or [(1, [])]
    if not 1 <= len(body) <= MAX_SWEEP_POINTS:
        raise ValueError(f"it needs a row of titles, and then from 1 to {MAX_SWEEP_POINTS:,} rows")
    found = [_key_of_title(title, schema) for title in titles]
    kind_of_key = dict(filter(None, found))
    titles = [key[0] if key else title for key, title in zip(found, titles, strict=True)]
    if repeated := [title for title in titles if title and titles.count(title) > 1]:
        raise ValueError(f"the column {short_repr(repeated[0])} occurs twice. Keep one")
    if not kind_of_key:
        raise ValueError(
            "no column is a key, so every row would be the same run. Name one geometry.file, say"
        )
    rows = []
    for line, texts in body:
        if any(texts[len(titles) :]):
            raise ValueError(
                f"line {line} has more cells than there are titles. Put a cell that holds a comma "
                'in quotes, as in "[1, 2]"'
            )
        texts += [""] * (len(titles) - len(texts))
        named = zip(titles, texts, strict=False)
        cells = {title or f"column {i}": text for i, (title, text) in enumerate(named, start=1)}
        try:
            values = {
                k: _value(cells[k], kind, folder) for k, kind in kind_of_key.items() if cells[k]
            }
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        rows.append(TableRow(cells, values))
    # A spreadsheet may save empty columns, with no title.
    for index, title in enumerate(titles, start=1):
        if not (title or any(row.cells[f"column {index}"] for row in rows)):
            for row in rows:
                del row.cells[f"column {index}"]
    return StudyTable([title for title in rows[0].cells if title not in kind_of_key], rows)


def read_study_table(path: Path, schema: type[Case]) -> StudyTable:
    """Read a CSV file with a row for each run. `schema` is the class of the case."""
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        return _parse(text, schema, path.parent.absolute())
    except ValueError as error:
        raise InputError(f"{path}: {error}".rstrip(".") + ".") from None
