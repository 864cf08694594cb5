"""The files that grow during a run. Nothing is kept in memory."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats, Frame, Profile
from fem_crista.results import H5, HISTORY, PROFILES, VOLUME_H5, VOLUME_XDMF, XDMF, archive
from fem_crista.results.folder import Claim, sync
from fem_crista.results.tables import number_lines
from fem_crista.results.xdmf import Series, open_published


@dataclass(frozen=True)
class Extent:
    """How far the result files have been written: the saved frames, and each CSV file's bytes."""

    frames: int = 0
    history_bytes: int = 0
    profile_bytes: int = 0


class _Table:
    """A CSV file that only ever ends with a whole batch of rows."""

    def __init__(self, out: Claim, name: str, size: int) -> None:
        """Go on with the file `name` after its first `size` bytes, and drop whatever follows."""
        self._out = out
        self.path = out.folder / name
        self.size = size
        if name in out.files():
            os.truncate(self.path, size)

    def append(self, names: Iterable[str], rows: Floats) -> None:
        """Append rows, after a header of `names` if the file is empty. A failed write is undone."""
        text = number_lines(rows)
        if not self.size:
            self.path = self._out.path(self.path.name)
            text = ",".join(names).encode() + b"\n" + text
        try:
            with self.path.open("ab") as file:
                file.write(text)
        except OSError:
            with suppress(OSError):
                os.truncate(self.path, self.size)
            raise
        self.size += len(text)


class Recorder:
    """Writes steps to history.csv, profiles.csv and the XDMF series, from `extent` on."""

    def __init__(self, out: Claim, extent: Extent) -> None:
        self._series = Series(out.path(XDMF), out.path(H5), extent.frames)
        self._out, self._volumes = out, dict[str, Series]()
        self._history = _Table(out, HISTORY, extent.history_bytes)
        self._profiles = _Table(out, PROFILES, extent.profile_bytes)

    @property
    def last_time_s(self) -> float:
        """The time in s of the last frame that was added."""
        return self._series.last_time_s

    def add_measures(self, measures: dict[str, float]) -> None:
        """Append one step's scalar measures to history.csv as a row."""
        self._history.append(measures, np.array([list(measures.values())], float))

    def add_frame(self, frame: Frame) -> None:
        """Append a state to the XDMF series, and an axisymmetric state to profiles.csv too."""
        for name, volume in frame.volumes.items():
            if name not in self._volumes:
                paths = self._out.path(VOLUME_XDMF[name]), self._out.path(VOLUME_H5[name])
                self._volumes[name] = Series(*paths, kept=self._series.count)
            self._volumes[name].append(volume)
        self._series.append(frame)
        if isinstance(frame, Profile):
            columns = {"t_s": np.full(len(frame.columns["r_nm"]), frame.time_s), **frame.columns}
            self._profiles.append(columns, np.column_stack(list(columns.values())))

    def publish(self, durable: bool) -> Extent:
        """Make all that was added readable, and return how far the files reach.

        With `durable`, wait until the data are on the disk.
        """
        # The membrane's last, so that a reader finds the volumes of each frame that it sees.
        for series in *self._volumes.values(), self._series:
            series.publish(durable)
        for table in self._history, self._profiles:
            if durable and table.size:
                sync(table.path)
        return Extent(self._series.count, self._history.size, self._profiles.size)

    def close(self) -> None:
        """Close the XDMF series. The CSV files are open only while they are written to."""
        for series in *self._volumes.values(), self._series:
            series.close()


def _frame_count(h5: Path) -> int:
    """Return the number of frames in a series, which is 0 if its file is missing or damaged."""
    try:
        with open_published(h5) as file:
            return archive.frame_count(file)
    except (OSError, KeyError):
        return 0


def require_extent(folder: Path, extent: Extent, resolved: Collection[str]) -> None:
    """Raise InputError if a folder's result files hold less than a checkpoint counted.

    `resolved` names the compartments that have files of their own.
    """
    if not extent.frames:
        return
    volumes = [h5 for name, h5 in VOLUME_H5.items() if name in resolved]
    damaged = [name for name in (H5, *volumes) if _frame_count(folder / name) < extent.frames]
    for name, size in (HISTORY, extent.history_bytes), (PROFILES, extent.profile_bytes):
        if size and not _has_line_ending_at(folder / name, size):
            damaged.append(name)
    if damaged:
        raise InputError(
            f"Cannot resume in {folder}: {' and '.join(damaged)} went missing or changed after "
            "the checkpoint. Start again with --force in place of --resume."
        )


def _has_line_ending_at(path: Path, size: int) -> bool:
    """Whether a file exists, and its first `size` bytes end with a line break."""
    if not path.exists():
        return False
    with path.open("rb") as file:
        file.seek(size - 1)
        return file.read(1) == b"\n"
