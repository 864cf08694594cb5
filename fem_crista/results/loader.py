"""Reading a result folder, also one whose run is going on or was killed."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats, Frame, Snapshot
from fem_crista.results import FORMAT, H5, HISTORY, SUMMARY, TABLES, UNSETTLED, VOLUME_H5, archive
from fem_crista.results.folder import MANIFEST
from fem_crista.results.row_tables import read_data_frame
from fem_crista.results.xdmf import open_published

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Stored:
    """An open result: `frame(i)` reads the state at `times[i]`, and `history` is history.csv."""

    frame: Callable[[int], Frame]
    times: Floats
    history: dict[str, Floats]


def read_summary(folder: Path) -> dict[str, Any]:
    """Read a result folder's summary.json.

    A run that is going on, or was killed, has none, and gets a summary with the status
    "unfinished".
    """
    path = folder / SUMMARY
    if not path.exists():
        return {"format": FORMAT, "status": "unfinished", "warnings": []}
    try:
        summary = dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). Run the case again.") from error
    _require_format(path, summary.get("format"))
    return summary


def _require_format(path: Path, number: Any) -> None:
    """Raise InputError unless a file's format `number` is the one that this release reads."""
    if number != FORMAT:
        raise InputError(
            f"{path} has format {number}, and this release of fem-crista reads format {FORMAT}. "
            "Use the release that wrote it, or a later one."
        )


def _written(folder: Path, files: dict[str, str]) -> dict[str, str]:
    """Return those of some files, by name, that a run wrote. A user's may be called alike."""
    manifest = folder / MANIFEST
    listed = manifest.read_text(errors="replace").split() if manifest.is_file() else files.values()
    return {name: f for name, f in files.items() if f in listed and (folder / f).is_file()}


def read_row_tables(folder: Path) -> dict[str, "DataFrame"]:
    """Read a run's tables of cristae, junctions and particles, as far as it has them, by name."""
    return {name: read_data_frame(folder / file) for name, file in _written(folder, TABLES).items()}


@contextmanager
def open_stored(folder: Path) -> Iterator[Stored]:
    """Open a result folder for reading. Raises InputError if it has no result, or a damaged one."""
    summary = read_summary(folder)
    if not (folder / H5).is_file():
        reason = "Name a folder that `fem-crista run` wrote."
        if (folder / UNSETTLED).exists():
            reason = f"No steady state was reached. {UNSETTLED} has the last shape."
        elif summary.get("status") == "failed":
            reason = f"The run failed before its first state: {summary.get('message')}"
        raise InputError(f"{folder} holds no result ({H5} is missing). {reason}")
    with ExitStack() as stack:
        file = stack.enter_context(_open_series(folder / H5))
        volumes = {
            name: stack.enter_context(_open_series(folder / h5))
            for name, h5 in _written(folder, VOLUME_H5).items()
        }

        def read_frame(index: int) -> Frame:
            """Read one saved state of the membrane, with that of each resolved compartment."""
            read = {name: archive.read_frame(each, index) for name, each in volumes.items()}
            return replace(archive.read_frame(file, index), volumes=cast(dict[str, Snapshot], read))

        times = np.array([archive.read_time(file, i) for i in range(archive.frame_count(file))])
        yield Stored(read_frame, times, _read_history(folder / HISTORY, times[-1]))


@contextmanager
def _open_series(path: Path) -> Iterator[Any]:
    """Open the HDF5 file of a series. Raises InputError if it is damaged, or of another format."""
    try:
        file = open_published(path)
    except OSError as error:
        raise InputError(f"{path} is damaged ({error}). Run the case again.") from error
    with file:
        _require_format(path, file.attrs.get("format"))
        yield file


def _read_history(path: Path, end: float) -> dict[str, Floats]:
    """Read history.csv into columns by name, up to the time `end` in s.

    A last row that is still being written is skipped, and an empty cell is NaN.
    """
    try:
        with path.open(encoding="utf-8") as file:
            names = file.readline().strip().split(",")
            lines = (line for line in file if line.endswith("\n"))
            rows = np.loadtxt(
                lines, delimiter=",", ndmin=2, converters=lambda cell: float(cell or "nan")
            )
        rows = rows[rows[:, names.index("t_s")] <= end * (1 + 1e-11)]
        return dict(zip(names, rows.T, strict=True))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Run the case again.") from error
