"""The tables of a STAR file, read by the `starfile` library after a few repairs of its input."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fem_crista.inputs.limits import MAX_STAR_BYTES
from fem_crista.inputs.text import read_text

# A quote closes a value only before white space.
_VALUE = re.compile(r"""(["']).*?\1(?=\s|$)|\S+""")


class StarError(Exception):
    """What is wrong with a STAR file, and the remedy. The caller adds the file's name."""


def _split_values(line: str) -> Iterator[str]:
    """Yield a line's values up to its comment, which in STAR starts only after white space."""
    for match in _VALUE.finditer(line):
        if match[0].startswith("#"):
            return
        yield match[0]


def _escape_line(line: str) -> str:
    """Drop a line's comment, and quote the values that starfile would take for syntax.

    It would start a comment inside `grid#1`, and a new block at a row such as `data_1/TS.mrc 7`.
    """
    if "#" not in line and not line.startswith("data_"):
        return line
    values = list(_split_values(line))
    if len(values) == 1 and line.startswith("data_"):
        return values[0]
    return " ".join(f'"{v}"' if re.match(r"""data_|[^_"'].*#""", v) else v for v in values)


def _refuse_short_rows(lines: list[str]) -> None:
    """Raise StarError if a row of a STAR file has fewer values than its table has columns.

    starfile would put the values that follow a missing value into the wrong columns.
    """
    kind, columns, row = "particle", 0, 0
    for line in lines:
        if line.startswith("data_"):
            kind, columns, row = "optics group" if "optics" in line else "particle", 0, 0
        elif line.startswith("_"):
            columns += 1
        elif not line.startswith("loop_"):
            row += 1
            if (count := len(line.split())) < columns:
                raise StarError(
                    f"{kind} {row} has no number or name for {columns - count} of its {columns} "
                    "columns. Mend or remove its row"
                )


def read_tables(path: Path, texts: Sequence[str]) -> list[Any]:
    """Read each data block of a STAR file as a pandas table. Raises StarError if it is damaged.

    The columns named in `texts` stay strings, even if they look like numbers.
    """
    import pandas
    import starfile

    lines = map(_escape_line, map(str.strip, read_text(path, MAX_STAR_BYTES).splitlines()))
    # starfile ends a loop's header at a blank line or a comment, and caches files by name.
    kept = list(filter(None, lines))
    text = "\n".join(kept)
    _refuse_short_rows(kept)
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder) / "particles.star"
        tidy.write_text(text + "\n", encoding="utf-8")
        try:
            blocks = starfile.read(tidy, always_dict=True, parse_as_string=list(texts))
        except Exception as error:  # pandas has no one type for a damaged table
            raise StarError(
                f"this is no valid STAR file ({str(error).strip()[:80]}). Export it again"
            ) from None
    if len(blocks) < len(re.findall("^data_", text, re.MULTILINE)):
        raise StarError("two of its data blocks have one name. Merge the lists with RELION")
    tables = [pandas.DataFrame([b]) if isinstance(b, dict) else b for b in blocks.values()]
    if any(table.columns.has_duplicates for table in tables):
        raise StarError("two columns of one of its tables have one name. Remove one of them")
    return tables
