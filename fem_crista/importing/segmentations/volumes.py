"""Files of voxels, read one section at a time, so that the box never has to fit into memory."""

import gzip
import logging
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError
from fem_crista.inputs.kinds import segmentation_format
from fem_crista.inputs.limits import MAX_BOX_VOXELS, MAX_SECTION_VOXELS
from fem_crista.inputs.units import length_unit_in_nm

_ZYX = 2, 1, 0
# IMOD's conventions are those of `mrc_head_read` in its mrcfiles.c.
_IMOD_STAMP, _SIGNED_BYTES, _STANDARD_ORIGIN = 1146047817, 1, 4
_FOUR_BITS, _MRC2014 = 101, 20140
_NO_LABELS = {3: "complex numbers", 4: "complex numbers", 16: "colours"}  # by MRC's mode


@dataclass(frozen=True)
class Volume:
    shape: tuple[int, ...]  # sections, rows, columns
    axes: tuple[int, ...]  # which of x, y and z each of those runs along
    sections: Iterator[np.ndarray]
    stated_size: Floats | None = None  # of a voxel along x, y and z in nm, as the header has it
    origin: Floats = field(default_factory=lambda: np.zeros(3))  # nm
    start: Floats = field(default_factory=lambda: np.zeros(3))  # the same in voxels, if that is 0
    size_doubt: str | None = None  # why the stated size may be wrong
    origin_doubt: str | None = None  # a warning about the origin
    shift: int = 0  # what was added to the stored values

    def first_centre(self, size: Floats) -> Floats:
        return self.origin if self.origin.any() else self.start * size


def _raw_sections(
    stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[np.ndarray]:
    length = math.prod(shape[1:]) * dtype.itemsize
    for number in range(shape[0]):
        if len(data := stream.read(length)) < length:
            raise FormatError(f"it ends after {number} of its {shape[0]} sections. Copy it again")
        yield np.frombuffer(data, dtype).reshape(shape[1:])
    if stream.read(length // 2 + 1)[length // 2 :]:
        raise FormatError("it holds more voxels than its header says. Export it again")


def _unpacked(section: np.ndarray, columns: int) -> np.ndarray:
    """Return a section of 4-bit values. Each byte holds two, the first in its low bits."""
    return np.dstack([section & 15, section >> 4]).reshape(len(section), -1)[:, :columns]


def _imod_flags(header: Any) -> int | None:
    """Return the flags of a header that IMOD wrote, or None for any other header."""
    stamp, flags = np.frombuffer(header.tobytes(), header.dtype["mode"], 2, offset=152)
    return int(flags) if stamp == _IMOD_STAMP else None


def _mrc_sections(stream: IO[bytes], header: Any) -> tuple[Iterator[np.ndarray], int]:
    """Return the sections with the values that a viewer shows, and what was added to get those."""
    from mrcfile.utils import data_dtype_from_header

    shape, mode = (int(header.nz), int(header.ny), int(header.nx)), int(header.mode)
    unsigned, flags = np.dtype(np.uint8), _imod_flags(header)
    if mode == _FOUR_BITS:
        packed = _raw_sections(stream, (*shape[:2], (shape[2] + 1) // 2), unsigned)
        return (_unpacked(section, shape[2]) for section in packed), 0
    if mode in _NO_LABELS:
        raise FormatError(
            f"it holds {_NO_LABELS[mode]} (mode {mode}), not labels. Save whole numbers"
        )
    if mode != 0:
        return _raw_sections(stream, shape, data_dtype_from_header(header)), 0
    # IMOD stores 0 to 255 as −128 to 127. With no value below 0, another program has reused its
    # header. Older programs mean 0 to 255 as they stand.
    if header.dmin < 0 and flags is not None and flags & _SIGNED_BYTES:
        return (section ^ 128 for section in _raw_sections(stream, shape, unsigned)), 128
    return _raw_sections(stream, shape, unsigned if header.dmin >= 0 else np.dtype(np.int8)), 0


def _mrc_origin(header: Any) -> tuple[Floats, str | None]:
    """Return the place of the first voxel in nm, and any doubt about it.

    Before its version 4.7, IMOD stored the opposite sign. Since then a flag says that it does not.
    """
    origin, flags = np.array(header.origin.tolist()) / 10, _imod_flags(header)
    if not (np.abs(origin) < 1e9).all():
        raise FormatError("its header's origin is no place. Set it to 0")
    if flags is None or flags & _STANDARD_ORIGIN or not origin.any():
        return origin, None
    if not _MRC2014 <= header.nversion < 30_000:
        return 0.0 - origin, None
    return origin, (
        "The header's IMOD flags say that its origin has IMOD's old sign, and its MRC version says "
        "that it has not. As in IMOD, the version prevails. Check the places of crops and lists."
    )


def _mrc(path: Path, stack: ExitStack) -> Volume:
    import mrcfile

    with (
        warnings.catch_warnings(record=True, action="always") as complaints,
        mrcfile.open(path, header_only=True, permissive=True) as file,
    ):
        header = file.header
    axes = tuple(int(axis) - 1 for axis in (header.maps, header.mapr, header.mapc))
    if unset := axes == (-1, -1, -1):
        axes = _ZYX
    if sorted(axes) != [0, 1, 2] or header.nsymbt < 0:
        raise FormatError("its header's mapc, mapr, maps or nsymbt make no sense. Export it again")
    angles = np.array(header.cellb.tolist())
    if not ((angles == 0) | (np.abs(angles - 90) < 1e-3)).all():
        raise FormatError("its header's axes are not at right angles. Resample it, or mend cellb")
    stream: Any = stack.enter_context(path.open("rb"))
    if stream.peek(2)[:2] == b"\x1f\x8b" and header.nx % 2**16 != 0x8B1F:
        stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
    stream.seek(header.nbytes + int(header.nsymbt))
    shape = int(header.nz), int(header.ny), int(header.nx)
    with np.errstate(all="ignore"):
        size = np.array(header.cella.tolist()) / [header.mx, header.my, header.mz] / 10
    size[~np.isfinite(size)] = 0
    start = np.array([header.nzstart, header.nystart, header.nxstart], float)[np.argsort(axes)]
    (sections, shift), (origin, origin_doubt) = _mrc_sections(stream, header), _mrc_origin(header)
    faults = [str(found.message) for found in complaints if found.category is RuntimeWarning]
    if header.mode == _FOUR_BITS:  # which mrcfile does not know
        faults = [fault for fault in faults if "mode" not in fault.lower()]
    doubt = "The header is not standard" if unset or faults else None
    return Volume(shape, axes, sections, size, origin, start, doubt, origin_doubt, shift)


def _tiff_size(file: Any) -> Floats | None:
    """Only ImageJ and OME say how far apart the pages are."""
    try:
        if file.is_ome:
            import tifffile

            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
            lengths = [(pixels[key], pixels.get(f"{key}Unit", "um")) for key in keys]
        else:
            stated = file.imagej_metadata or {}
            # ImageJ leaves out a spacing of 1.
            steps = *(1 / count for count in file.pages.first.resolution), stated.get("spacing", 1)
            units = [stated.get(key, stated["unit"]) for key in ("unit", "yunit", "zunit")]
            # ImageJ escapes whatever is not ASCII.
            units = [unit.encode("latin-1").decode("unicode_escape") for unit in units]
            lengths = list(zip(steps, units, strict=True))
        return np.array([float(step) * length_unit_in_nm(unit) for step, unit in lengths])
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return None


class _Damage(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR or "corrupt" in record.getMessage():
            raise FormatError("its pages are damaged or cut short. Copy or export it again")


def _tiff(path: Path, stack: ExitStack) -> Volume:
    import tifffile

    handler = _Damage()
    tifffile.logger().addHandler(handler)
    stack.callback(tifffile.logger().removeHandler, handler)
    file: Any = stack.enter_context(tifffile.TiffFile(path))
    series = file.series[0]
    pages, shape = series.pages, tuple(count for count in series.shape if count > 1)
    if series.keyframe.samplesperpixel > 1 and series.axes.endswith("S"):
        raise FormatError("it holds colours, not labels. Save one whole number for each voxel")
    if len(file.series) > 1:  # written a page at a time
        if {(other.shape, other.dtype) for other in file.series} != {(shape, series.dtype)}:
            raise FormatError("it holds images of several kinds. Save the labels alone")
        pages, shape = file.pages, (len(file.series), *shape)

    def sections() -> Iterator[np.ndarray]:
        if series.is_truncated:  # ImageJ's stacks above 4 GB list only their first page
            yield from tifffile.memmap(path, mode="r").reshape(shape)
            return
        for page in pages:
            yield from page.asarray().reshape(-1, *shape[1:])

    named = [axis for axis, count in zip(series.axes, series.shape, strict=True) if count > 1]
    axes = tuple(map("XYZ".index, named)) if sorted(named) == list("XYZ") else _ZYX
    size, doubt = _tiff_size(file), None
    if size is not None and np.ptp(size) and "spacing" not in (file.imagej_metadata or ["spacing"]):
        doubt = "ImageJ's spacing of the sections is 1, which is also its default"
    return Volume(shape, axes, sections(), size, size_doubt=doubt)


def _numpy(path: Path, stack: ExitStack) -> Volume:
    stream: IO[bytes] = stack.enter_context(path.open("rb"))
    if path.suffix.lower() == ".npz":
        archive = stack.enter_context(zipfile.ZipFile(stream))
        if len(names := archive.namelist()) != 1:
            raise FormatError(f"it holds {len(names)} arrays. Save the labels alone")
        stream = stack.enter_context(archive.open(names[0]))
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        stream
    )
    if dtype.kind not in "biuf":
        raise FormatError(f"it holds values of the type {dtype}. Save whole numbers")
    shape = tuple(count for count in shape if count != 1)
    shape, axes = (shape[::-1], _ZYX[::-1]) if fortran else (shape, _ZYX)
    return Volume(shape, axes, _raw_sections(stream, shape, dtype))


@contextmanager
def opened(path: Path) -> Iterator[Volume]:
    kind = str(segmentation_format(path))
    try:
        with ExitStack() as stack:
            volume = {"MRC": _mrc, "TIFF": _tiff, "NumPy": _numpy}[kind](path, stack)
            shape = " × ".join(map(str, volume.shape))
            if len(volume.shape) != 3 or min(volume.shape) < 2:
                raise FormatError(f"it holds {shape} values. Give one volume, of three dimensions")
            if (
                math.prod(volume.shape) > MAX_BOX_VOXELS
                or math.prod(volume.shape[1:]) > MAX_SECTION_VOXELS
            ):
                raise FormatError(
                    f"it has {shape} voxels, and the limits are {MAX_BOX_VOXELS:.2g} in all and "
                    f"{MAX_SECTION_VOXELS:.2g} in a section. Bin it, or cut out a part"
                )
            yield volume
    except (FormatError, MemoryError):
        raise
    except Exception as error:
        # Damage can strike anywhere in a file, and each library reports it in its own way.
        raise FormatError(
            f"this is not a valid {kind} file ({str(error)[:80]}). Copy or export it again"
        ) from error
