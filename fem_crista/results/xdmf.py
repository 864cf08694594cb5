"""A moving surface as XDMF and HDF5, whole at every moment.

An HDF5 file that is open for writing may be ruined by a kill, and cannot safely be read. So the
file that readers see is never open. Frames go into a hidden spare, and `publish` closes it and
swaps the two. The new spare then catches up, so each frame is written at most twice.
"""

import fcntl
import html
import io
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fem_crista.frames import Frame, Indices, Profile
from fem_crista.results import FORMAT, archive
from fem_crista.results.folder import draft_of, replacing, sync
from fem_crista.results.revolution import as_surface

# A revolved frame is only a picture of its profile, so it is kept small.
SECTORS = 24
_RINGS = 150

_HEAD = b"""<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
<Domain>
<Grid Name="crista" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = b"</Grid>\n</Domain>\n</Xdmf>\n"


class _Sink(io.FileIO):
    """A file that keeps a failed write to itself until `check`. HDF5 would crash on one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while len(rest):
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = OSError(*error.args)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = OSError(*error.args)
        return size or 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error


class Series:
    """Appends frames. With `kept`, it goes on after that many frames of the existing files."""

    def __init__(self, xdmf: Path, h5: Path, kept: int = 0) -> None:
        self._xdmf, self._h5, self._spare = xdmf, h5, draft_of(h5)
        self._file: h5py.File | None = None
        self._sink: _Sink  # beneath the open file
        self._grids: list[str] = []  # of the frames not yet published
        self._cells: Indices | None = None
        self._mesh = 0
        self._in_spare = 0  # how many frames the closed spare holds; 0 if it is of no use
        self._published = self.count = kept
        self._surplus = False  # whether the published file goes on beyond the kept frames
        self.last_time_s = -np.inf
        if kept:
            self._rewind()

    def append(self, frame: Frame) -> None:
        file = self._open_spare() if self._file is None else self._file
        if isinstance(frame, Profile):
            stride = 2 if len(frame.columns["r_nm"]) > 1.5 * _RINGS else 1
            surface, precision = as_surface(frame, SECTORS, stride), "f4"
        else:
            surface, precision = frame, "f8"
        if self._cells is None or not np.array_equal(surface.cells, self._cells):
            self._cells, self._mesh = surface.cells, self.count
            archive.write_mesh(file, self._mesh, surface.cells)
        arrays = {archive.POINTS: surface.points, **surface.fields}
        arrays = {name: np.asarray(values, precision) for name, values in arrays.items()}
        archive.write_frame(file, self.count, frame, arrays)
        self._sink.check()
        self._grids.append(self._grid(self.count, frame.time_s, arrays))
        self.count, self.last_time_s = self.count + 1, frame.time_s

    def publish(self, durable: bool = False) -> None:
        """Show readers all the frames so far. `durable` waits for the disk."""
        if self._file is None and not self._surplus:
            return
        (self._file or self._open_spare()).close()
        self._file = None
        self._sink.close()
        self._sink.check()
        if durable:
            sync(self._spare)
        # The data first, so that the XDMF file never names what is not there.
        self._swap()
        with replacing(self._xdmf) as draft:
            if self._published:
                shutil.copyfile(self._xdmf, draft)
                os.truncate(draft, draft.stat().st_size - len(_TAIL))
            else:
                draft.write_bytes(_HEAD)
            with draft.open("ab") as text:
                text.write("".join(self._grids).encode() + _TAIL)
            if durable:
                sync(draft)
        self._published, self._grids = self.count, []

    def close(self) -> None:
        """Drop the spare, with whatever was not published."""
        if self._file is not None:
            with suppress(OSError, RuntimeError), self._sink:
                self._file.close()
            self._file = None
        with suppress(OSError):
            self._spare.unlink()

    def _open_spare(self) -> h5py.File:
        if self._in_spare and not _is_being_read(self._spare):
            self._sink = _Sink(self._spare, "r+")
            self._file = _thrifty(h5py.File(self._sink, "r+"))
        else:
            self._spare.unlink(missing_ok=True)
            self._sink, self._in_spare = _Sink(self._spare, "w+"), 0
            self._file = _thrifty(h5py.File(self._sink, "w"))
            archive.start(self._file, FORMAT)
        if self._in_spare < self._published:
            with open_published(self._h5) as published:
                for index in range(self._in_spare, self._published):
                    archive.copy_frame(published, self._file, index)
                    self._sink.check()
        return self._file

    def _swap(self) -> None:
        parked = draft_of(self._spare)
        parked.unlink(missing_ok=True)
        self._in_spare = 0
        if self._published and not self._surplus:
            with suppress(OSError):  # with no hard links, the next spare is built anew
                parked.hardlink_to(self._h5)
                self._in_spare = self._published
        self._spare.replace(self._h5)
        self._surplus = False
        if self._in_spare:
            parked.replace(self._spare)

    def _rewind(self) -> None:
        with (
            open_published(self._h5) as file,
            replacing(self._xdmf) as draft,
            draft.open("wb") as text,
        ):
            self._surplus = archive.frame_count(file) > self.count
            text.write(_HEAD)
            for index in range(self.count):
                if archive.mesh_name(index) in file:
                    self._mesh, self._cells = index, file[archive.mesh_name(index)][()]
                arrays = dict(file[archive.frame_name(index)])
                arrays.pop(archive.PROFILE, None)
                self.last_time_s = archive.read_time(file, index)
                text.write(self._grid(index, self.last_time_s, arrays).encode())
            text.write(_TAIL)

    def _grid(self, index: int, time_s: float, arrays: Mapping[str, Any]) -> str:
        """One grid holds the geometry and every field, so ParaView calls none of them partial."""

        def item(name: str, shape: tuple[int, ...], kind: str, size: int) -> str:
            return (
                f'<DataItem Dimensions="{" ".join(map(str, shape))}" NumberType="{kind}" '
                f'Precision="{size}" Format="HDF">{html.escape(f"{self._h5.name}:/{name}")}'
                "</DataItem>"
            )

        assert self._cells is not None
        count, nodes = self._cells.shape
        frame = archive.frame_name(index)
        items = {
            name: item(f"{frame}/{name}", values.shape, "Float", values.dtype.itemsize)
            for name, values in arrays.items()
        }
        lines = [
            '<Grid Name="crista" GridType="Uniform">',
            f'<Time Value="{float(time_s)!r}"/>',
            f'<Topology TopologyType="{"Triangle" if nodes == 3 else "Triangle_6"}" '
            f'NumberOfElements="{count}">'
            f"{item(archive.mesh_name(self._mesh), (count, nodes), 'Int', 4)}</Topology>",
            f'<Geometry GeometryType="XYZ">{items.pop(archive.POINTS)}</Geometry>',
        ]
        for name in sorted(items):
            kind = "Scalar" if arrays[name].ndim == 1 else "Vector"
            lines.append(
                f'<Attribute Name="{html.escape(name)}" AttributeType="{kind}" Center="Node">'
                f"{items[name]}</Attribute>"
            )
        return "\n  ".join(lines) + "\n</Grid>\n"


def open_published(h5: Path) -> h5py.File:
    """Open for reading. The lock, where there is one, tells a running job to leave it as it is."""
    try:
        return _thrifty(h5py.File(h5, "r"))
    except OSError:
        return _thrifty(h5py.File(h5, "r", locking=False))


def _thrifty(file: h5py.File) -> h5py.File:
    """Each frame is visited once, and HDF5's cache of them would grow by tens of megabytes."""
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.initial_size = cache.min_size = cache.max_size = 2**17
    file.id.set_mdc_config(cache)
    return file


def _is_being_read(path: Path) -> bool:
    with path.open("r+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def write_series(xdmf: Path, h5: Path, frames: Iterable[Frame]) -> None:
    """Write all the frames at once. The two files must lie in the same folder."""
    series = Series(xdmf, h5)
    try:
        for frame in frames:
            series.append(frame)
        series.publish()
    finally:
        series.close()
