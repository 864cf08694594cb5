"""Writing a moving surface as XDMF and HDF5 files that are valid at every moment.

An HDF5 file that is open for writing may be ruined by a kill, and cannot safely be read. So the
file that readers see is never open: it is double-buffered. Frames go into a hidden spare file, and
`publish` closes that and swaps the two. The new spare then catches up, so each frame is written at
most twice.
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
from fem_crista.results.folder import atomic_write, draft_path, sync
from fem_crista.results.revolution import as_surface

# A revolved frame is only a picture of its profile, so it is kept small.
SECTORS = 24
_RINGS = 150

_TOPOLOGIES = {3: "Triangle", 4: "Tetrahedron", 6: "Triangle_6"}  # by the nodes of a cell
_HEAD = b"""<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
<Domain>
<Grid Name="crista" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = b"</Grid>\n</Domain>\n</Xdmf>\n"


class _DeferredErrorFile(io.FileIO):
    """A file that stores a failed write's error until `check`, since HDF5 would crash on it."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all the bytes. On an OSError, store the error and report success."""
        rest = memoryview(data)
        try:
            while len(rest):
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = OSError(*error.args)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        """Resize the file. On an OSError, store the error and report success."""
        try:
            super().truncate(size)
        except OSError as error:
            self.error = OSError(*error.args)
        return size or 0

    def check(self) -> None:
        """Raise the OSError of an earlier write or truncation, if there was one."""
        if self.error is not None:
            raise self.error


class Series:
    """A time series of frames in an XDMF and an HDF5 file, which readers may open at any time.

    `append` writes into a hidden spare file, and `publish` makes the frames visible. With `kept`,
    the series goes on after that many frames of the existing files.
    """

    def __init__(self, xdmf: Path, h5: Path, kept: int = 0) -> None:
        """Start a series, or continue that in the files after its first `kept` frames."""
        self._xdmf, self._h5, self._spare = xdmf, h5, draft_path(h5)
        self._file: h5py.File | None = None
        self._raw_file: _DeferredErrorFile  # beneath the open file
        self._pending_grids: list[str] = []  # of the frames not yet published
        self._cells: Indices | None = None
        self._mesh_number = 0
        self._frames_in_spare = 0  # how many frames the closed spare holds; 0 if it is of no use
        self._published_count = self.count = kept
        self._has_extra_frames = False  # whether the published file goes on beyond the kept frames
        self.last_time_s = -np.inf
        if kept:
            self._rewind()

    def append(self, frame: Frame) -> None:
        """Write one frame into the spare HDF5 file. Readers see it only after `publish`.

        An axisymmetric frame is revolved for display, and cells are stored only when they change.
        """
        file = self._open_spare() if self._file is None else self._file
        if isinstance(frame, Profile):
            stride = 2 if len(frame.columns["r_nm"]) > 1.5 * _RINGS else 1
            surface, precision = as_surface(frame, SECTORS, stride), "f4"
        else:
            surface, precision = frame, "f8"
        if self._cells is None or not np.array_equal(surface.cells, self._cells):
            self._cells, self._mesh_number = surface.cells, self.count
            archive.write_mesh(file, self._mesh_number, surface.cells)
        arrays = {archive.POINTS: surface.points, **surface.fields}
        arrays = {name: np.asarray(values, precision) for name, values in arrays.items()}
        archive.write_frame(file, self.count, frame, arrays)
        self._raw_file.check()
        self._pending_grids.append(self._grid_xml(self.count, frame.time_s, arrays))
        self.count, self.last_time_s = self.count + 1, frame.time_s

    def publish(self, durable: bool = False) -> None:
        """Make all the frames so far visible, by replacing the HDF5 and the XDMF file atomically.

        With `durable`, wait until both are on the disk.
        """
        if self._file is None and not self._has_extra_frames:
            return
        (self._file or self._open_spare()).close()
        self._file = None
        self._raw_file.close()
        self._raw_file.check()
        if durable:
            sync(self._spare)
        # The data first, so that the XDMF file never names what is not there.
        self._swap()
        with atomic_write(self._xdmf) as draft:
            if self._published_count:
                shutil.copyfile(self._xdmf, draft)
                os.truncate(draft, draft.stat().st_size - len(_TAIL))
            else:
                draft.write_bytes(_HEAD)
            with draft.open("ab") as text:
                text.write("".join(self._pending_grids).encode() + _TAIL)
            if durable:
                sync(draft)
        self._published_count, self._pending_grids = self.count, []

    def close(self) -> None:
        """Close and delete the spare HDF5 file, with any frames that were not published."""
        if self._file is not None:
            with suppress(OSError, RuntimeError), self._raw_file:
                self._file.close()
            self._file = None
        with suppress(OSError):
            self._spare.unlink()

    def _open_spare(self) -> h5py.File:
        """Open the spare HDF5 file for writing, and copy in the published frames that it lacks.

        The previously published file is used again, unless a reader still has it open.
        """
        if self._frames_in_spare and not _is_being_read(self._spare):
            self._raw_file = _DeferredErrorFile(self._spare, "r+")
            self._file = _limit_metadata_cache(h5py.File(self._raw_file, "r+"))
        else:
            self._spare.unlink(missing_ok=True)
            self._raw_file, self._frames_in_spare = _DeferredErrorFile(self._spare, "w+"), 0
            self._file = _limit_metadata_cache(h5py.File(self._raw_file, "w"))
            archive.start(self._file, FORMAT)
        if self._frames_in_spare < self._published_count:
            with open_published(self._h5) as published:
                for index in range(self._frames_in_spare, self._published_count):
                    archive.copy_frame(published, self._file, index)
                    self._raw_file.check()
        return self._file

    def _swap(self) -> None:
        """Publish the closed spare HDF5 file, and keep the file it replaces as the next spare."""
        parked = draft_path(self._spare)
        parked.unlink(missing_ok=True)
        self._frames_in_spare = 0
        if self._published_count and not self._has_extra_frames:
            with suppress(OSError):  # with no hard links, the next spare is built anew
                parked.hardlink_to(self._h5)
                self._frames_in_spare = self._published_count
        self._spare.replace(self._h5)
        self._has_extra_frames = False
        if self._frames_in_spare:
            parked.replace(self._spare)

    def _rewind(self) -> None:
        """Resume an existing series: rewrite the XDMF file with only the first `count` frames.

        This also restores the last mesh and time. Later frames leave the HDF5 file at the next
        `publish`.
        """
        with (
            open_published(self._h5) as file,
            atomic_write(self._xdmf) as draft,
            draft.open("wb") as text,
        ):
            self._has_extra_frames = archive.frame_count(file) > self.count
            text.write(_HEAD)
            for index in range(self.count):
                if archive.mesh_name(index) in file:
                    self._mesh_number, self._cells = index, file[archive.mesh_name(index)][()]
                arrays = dict(file[archive.frame_name(index)])
                arrays.pop(archive.PROFILE, None)
                self.last_time_s = archive.read_time(file, index)
                text.write(self._grid_xml(index, self.last_time_s, arrays).encode())
            text.write(_TAIL)

    def _grid_xml(self, index: int, time_s: float, arrays: Mapping[str, Any]) -> str:
        """Return the XDMF <Grid> element of the frame `index`, which points to its `arrays`.

        One grid holds the geometry and every field, so that ParaView calls none of them partial.
        """

        def item(name: str, shape: tuple[int, ...], kind: str, size: int) -> str:
            """Return the <DataItem> for an HDF5 dataset, whose numbers have `size` bytes each."""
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
            f'<Topology TopologyType="{_TOPOLOGIES[nodes]}" '
            f'NumberOfElements="{count}">'
            f"{item(archive.mesh_name(self._mesh_number), (count, nodes), 'Int', 4)}</Topology>",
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
    """Open a result's HDF5 file for reading, with a shared lock where that is possible.

    The lock tells a running job not to use this file again as its spare.
    """
    try:
        return _limit_metadata_cache(h5py.File(h5, "r"))
    except OSError:
        return _limit_metadata_cache(h5py.File(h5, "r", locking=False))


def _limit_metadata_cache(file: h5py.File) -> h5py.File:
    """Fix an open HDF5 file's metadata cache at 128 KiB, and return the file.

    Each frame is visited only once, and the default cache would grow by tens of megabytes.
    """
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.initial_size = cache.min_size = cache.max_size = 2**17
    file.id.set_mdc_config(cache)
    return file


def _is_being_read(path: Path) -> bool:
    """Return whether a reader holds a lock on the file. Without locks, the answer is no."""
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
