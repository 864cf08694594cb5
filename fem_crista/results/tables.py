"""Writing CSV, JSON and case files. Each file appears whole or not at all."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from fem_crista.case.schema import Case
from fem_crista.case.writer import VOXELS_FILE, case_text
from fem_crista.frames import Floats
from fem_crista.results import CASE
from fem_crista.results.folder import Claim, atomic_write

DIGITS = 12

_SIGNED_VALUE = re.compile(r"[-+][\d.]+([eE][-+]?\d+)?( [\w/^*· ]+(-\d)?)?")


def write_case(out: Claim, case: Case, heading: str = "") -> None:
    """Write the case as case.toml into the claimed output folder, with any array of voxels.

    `heading` is put before the TOML, and so must be whole lines of comments.
    """
    text = heading + case_text(case, out.folder)
    if case.geometry.voxels is not None:  # first, so that a case.toml always has its array
        with atomic_write(out.path(VOXELS_FILE)) as draft:
            case.geometry.voxels.save(draft)
    with atomic_write(out.path(CASE)) as draft:
        draft.write_text(text, encoding="utf-8")


def write_csv(path: str | Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write named columns of numbers or text as CSV. None and non-finite numbers stay empty."""
    with atomic_write(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_format_cell, columns))
        writer.writerows(map(_format_cell, row) for row in zip(*columns.values(), strict=True))


def _format_cell(value: Any) -> str:
    """Format one value for a CSV cell, and escape text that a spreadsheet would evaluate."""
    if isinstance(value, float | np.floating):
        return f"{value:.{DIGITS}g}" if math.isfinite(value) else ""
    text = "" if value is None else str(value)
    # A spreadsheet would run such a text as a formula.
    if text.startswith(("=", "+", "-", "@", "\t", "\r")) and isinstance(value, str):
        return text if _SIGNED_VALUE.fullmatch(text) else "'" + text
    return text


def number_lines(rows: Floats) -> bytes:
    """Format a 2D array as CSV lines of 12 significant digits. Non-finite numbers stay empty.

    It rounds the numbers and prints them with pydantic's JSON encoder, which is two to three times
    as fast as Python's own formatting.
    """
    with np.errstate(all="ignore"):
        power = DIGITS - 1 - np.floor(np.log10(np.abs(rows)))
        up, down = 10.0 ** np.maximum(power, 0), 10.0 ** np.maximum(-power, 0)
        rounded = np.rint(rows * up / down) * down / up
    # The JSON encoder prints the shortest digits that give a number back.
    text = to_json(np.where(np.isfinite(rounded), rounded, rows).tolist(), inf_nan_mode="null")
    return text[2:-2].replace(b"],[", b"\n").replace(b"null", b"") + b"\n"


def write_json(path: str | Path, data: Any) -> None:
    """Write data as indented JSON. Arrays become lists, and non-finite numbers become null."""
    text = json.dumps(to_json_types(data), indent=2, ensure_ascii=False, allow_nan=False)
    with atomic_write(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def to_json_types(data: Any) -> Any:
    """Convert nested data to the types of JSON.

    Arrays and tuples become lists, paths and keys become strings, and non-finite numbers None.
    """
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {str(key): to_json_types(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [to_json_types(value) for value in data]
    if isinstance(data, float):
        return float(data) if math.isfinite(data) else None
    return str(data) if isinstance(data, Path) else data
