"""Readers of MRC, TIFF and NumPy volumes, and `open_volume`, which opens any segmentation.

A volume is read one 2D section at a time, so that the whole box never has to fit into memory.
"""

import logging
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.segmentations.volume import ZYX, Volume
from fem_crista.importing.segmentations.zarr_volumes import open_zarr
from fem_crista.inputs.kinds import segmentation_format
from fem_crista.inputs.label_arrays import LabelArray, shape_fault
from fem_crista.inputs.units import length_unit_in_nm

_ANGSTROMS_PER_NM = 10
_GZIP_MAGIC = b"\x1f\x8b"

# IMOD's conventions are those of `mrc_head_read` in its mrcfiles.c.
_IMOD_STAMP = 1146047817
_IMOD_STAMP_OFFSET = 152  # bytes into the header; the flags follow the stamp
_IMOD_SIGNED_BYTES_FLAG = 1
_IMOD_STANDARD_ORIGIN_FLAG = 4

_MRC2014_VERSIONS = range(20140, 30_000)
_MRC_BYTE_MODE = 0
_MRC_FOUR_BIT_MODE = 101
_MRC_MODES_WITHOUT_LABELS = {3: "complex numbers", 4: "complex numbers", 16: "colours"}
_MAX_ORIGIN = 1e9  # nm


def _raw_sections(
    stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Yield the sections of an array of `shape` that is stored as plain bytes in C order.

    Raises:
        FormatError: If the stream ends early, or goes on for over half a section more.
    """
    section_bytes = math.prod(shape[1:]) * dtype.itemsize
    for number in range(shape[0]):
        data = stream.read(section_bytes)
        if len(data) < section_bytes:
            raise FormatError(f"it ends after {number} of its {shape[0]} sections. Copy it again")
        yield np.frombuffer(data, dtype).reshape(shape[1:])
    max_padding = section_bytes // 2
    if len(stream.read(max_padding + 1)) > max_padding:
        raise FormatError("it holds more voxels than its header says. Export it again")


def _unpack_four_bit_values(section: np.ndarray, columns: int) -> np.ndarray:
    """Unpack a section whose bytes hold two 4-bit values each, the first in the low bits."""
    return np.dstack([section & 15, section >> 4]).reshape(len(section), -1)[:, :columns]


def _imod_flags(header: Any) -> int | None:
    """Return the bit flags of an MRC header that IMOD wrote, or None for any other header."""
    int32 = header.dtype["mode"]  # in the file's byte order
    stamp, flags = np.frombuffer(header.tobytes(), int32, count=2, offset=_IMOD_STAMP_OFFSET)
    return int(flags) if stamp == _IMOD_STAMP else None


def _mrc_shape(header: Any) -> tuple[int, int, int]:
    """Return the numbers of sections, rows and columns that an MRC header states."""
    return int(header.nz), int(header.ny), int(header.nx)


def _mrc_sections(stream: IO[bytes], header: Any) -> tuple[Iterator[np.ndarray], int]:
    """Return an MRC file's sections with the values that a viewer shows, and the shift to those.

    The shift is what was added to the stored values: 128 for IMOD's signed bytes, and otherwise 0.
    `stream` must stand at the first voxel.
    """
    from mrcfile.utils import data_dtype_from_header

    shape = _mrc_shape(header)
    mode = int(header.mode)
    unsigned = np.dtype(np.uint8)
    if mode == _MRC_FOUR_BIT_MODE:
        sections, rows, columns = shape
        packed = _raw_sections(stream, (sections, rows, (columns + 1) // 2), unsigned)
        return (_unpack_four_bit_values(section, columns) for section in packed), 0
    if mode in _MRC_MODES_WITHOUT_LABELS:
        content = _MRC_MODES_WITHOUT_LABELS[mode]
        raise FormatError(f"it holds {content} (mode {mode}), not labels. Save whole numbers")
    if mode != _MRC_BYTE_MODE:
        return _raw_sections(stream, shape, data_dtype_from_header(header)), 0

    # IMOD stores 0 to 255 as −128 to 127. With no value below 0, another program has reused its
    # header. Older programs mean 0 to 255 as they stand.
    flags = _imod_flags(header)
    if header.dmin < 0 and flags is not None and flags & _IMOD_SIGNED_BYTES_FLAG:
        # Flipping the top bit of a signed byte adds 128.
        return (section ^ 128 for section in _raw_sections(stream, shape, unsigned)), 128
    dtype = unsigned if header.dmin >= 0 else np.dtype(np.int8)
    return _raw_sections(stream, shape, dtype), 0


def _mrc_origin(header: Any) -> tuple[Floats, str | None]:
    """Return the origin of an MRC header in nm, and a warning if the origin's sign is in doubt.

    Before its version 4.7, IMOD stored the opposite sign. Since then a flag says that it does not.
    """
    origin = np.array(header.origin.tolist()) / _ANGSTROMS_PER_NM
    if not (np.abs(origin) < _MAX_ORIGIN).all():
        raise FormatError("its header's origin is no place. Set it to 0")
    flags = _imod_flags(header)
    if flags is None or flags & _IMOD_STANDARD_ORIGIN_FLAG or not origin.any():
        return origin, None
    if int(header.nversion) not in _MRC2014_VERSIONS:
        return 0.0 - origin, None  # plain negation would give -0.0
    return origin, (
        "The header's IMOD flags say that its origin has IMOD's old sign, and its MRC version says "
        "that it has not. As in IMOD, the version prevails. Check the places of crops and lists."
    )


def _read_mrc_header(path: Path) -> tuple[Any, bool]:
    """Return the header of an MRC file, and whether the mrcfile library found fault with it."""
    import mrcfile

    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        mrcfile.open(path, header_only=True, permissive=True) as file,
    ):
        header = file.header
    faults = [str(warning.message) for warning in caught if warning.category is RuntimeWarning]
    if header.mode == _MRC_FOUR_BIT_MODE:  # which is valid, though mrcfile does not know it
        faults = [fault for fault in faults if "mode" not in fault.lower()]
    return header, bool(faults)


def _open_mrc_data(path: Path, header: Any, stack: ExitStack) -> IO[bytes]:
    """Open an MRC file, gzipped or not, at its first voxel. `stack` will close the stream."""
    stream: Any = stack.enter_context(path.open("rb"))
    # A plain file starts with nx, whose first two bytes may equal gzip's by chance.
    nx_looks_like_gzip = header.nx % 2**16 == int.from_bytes(_GZIP_MAGIC, "little")
    if stream.peek(2)[:2] == _GZIP_MAGIC and not nx_looks_like_gzip:
        from isal import igzip  # five times as fast as zlib on labels

        stream = stack.enter_context(igzip.IGzipFile(fileobj=stream))
    stream.seek(header.nbytes + int(header.nsymbt))
    return stream


def _open_mrc(path: Path, stack: ExitStack) -> Volume:
    """Open an MRC file as a Volume, after checking its header. `stack` will close the file."""
    header, has_faults = _read_mrc_header(path)
    axes = tuple(int(axis) - 1 for axis in (header.maps, header.mapr, header.mapc))
    axes_are_unset = axes == (-1, -1, -1)
    if axes_are_unset:
        axes = ZYX
    if sorted(axes) != [0, 1, 2] or header.nsymbt < 0:
        raise FormatError("its header's mapc, mapr, maps or nsymbt make no sense. Export it again")
    angles = np.array(header.cellb.tolist())
    if not ((angles == 0) | (np.abs(angles - 90) < 1e-3)).all():
        raise FormatError("its header's axes are not at right angles. Resample it, or mend cellb")

    cell_lengths = np.array(header.cella.tolist())
    with np.errstate(all="ignore"):
        voxel_size = cell_lengths / [header.mx, header.my, header.mz] / _ANGSTROMS_PER_NM
    voxel_size[~np.isfinite(voxel_size)] = 0
    start_index = np.array([header.nzstart, header.nystart, header.nxstart], float)
    sections, value_shift = _mrc_sections(_open_mrc_data(path, header, stack), header)
    origin, origin_doubt = _mrc_origin(header)
    return Volume(
        shape=_mrc_shape(header),
        axes=axes,
        sections=sections,
        header_voxel_size=voxel_size,
        origin=origin,
        start_index=start_index[np.argsort(axes)],
        size_doubt="The header is not standard" if axes_are_unset or has_faults else None,
        origin_doubt=origin_doubt,
        value_shift=value_shift,
    )


def _ome_voxel_lengths(file: Any) -> list[tuple[Any, str]]:
    """Return a voxel's length and its unit along x, y and z, from an open OME-TIFF file."""
    import tifffile

    pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
    return [(pixels[key], pixels.get(f"{key}Unit", "um")) for key in keys]


def _imagej_voxel_lengths(file: Any) -> list[tuple[Any, str]]:
    """Return a voxel's length and its unit along x, y and z, from an open ImageJ TIFF file."""
    metadata = file.imagej_metadata or {}
    lengths = [1 / pixels_per_unit for pixels_per_unit in file.pages.first.resolution]
    lengths.append(metadata.get("spacing", 1))  # ImageJ leaves out a spacing of 1
    units = [metadata.get(key, metadata["unit"]) for key in ("unit", "yunit", "zunit")]
    # ImageJ escapes whatever is not ASCII.
    units = [unit.encode("latin-1").decode("unicode_escape") for unit in units]
    return list(zip(lengths, units, strict=True))


def _tiff_voxel_size(file: Any) -> Floats | None:
    """Return the voxel size along x, y and z of an open TIFF file in nm, or None if it has none.

    Only the descriptions of ImageJ and OME say how far apart the pages are.
    """
    try:
        lengths = _ome_voxel_lengths(file) if file.is_ome else _imagej_voxel_lengths(file)
        return np.array([float(length) * length_unit_in_nm(unit) for length, unit in lengths])
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return None


class _RaiseOnDamagedTiff(logging.Handler):
    """A log handler that turns tifffile's reports of damage into a FormatError.

    By itself, tifffile only logs a broken chain of pages, and goes on with the pages that it has.
    """

    def emit(self, record: logging.LogRecord) -> None:
        """Raise FormatError if a log record of tifffile is an error, or speaks of corruption."""
        if record.levelno >= logging.ERROR or "corrupt" in record.getMessage():
            raise FormatError("its pages are damaged or cut short. Copy or export it again")


def _open_tiff(path: Path, stack: ExitStack) -> Volume:
    """Open a stack of TIFF pages as a Volume. `stack` will close the file."""
    import tifffile

    handler = _RaiseOnDamagedTiff()
    tifffile.logger().addHandler(handler)
    stack.callback(tifffile.logger().removeHandler, handler)
    file: Any = stack.enter_context(tifffile.TiffFile(path))
    series = file.series[0]
    pages = series.pages
    shape = tuple(count for count in series.shape if count > 1)
    if series.keyframe.samplesperpixel > 1 and series.axes.endswith("S"):
        raise FormatError("it holds colours, not labels. Save one whole number for each voxel")
    if len(file.series) > 1:  # written a page at a time
        if {(other.shape, other.dtype) for other in file.series} != {(shape, series.dtype)}:
            raise FormatError("it holds images of several kinds. Save the labels alone")
        pages = file.pages
        shape = (len(file.series), *shape)

    def read_sections() -> Iterator[np.ndarray]:
        if series.is_truncated:  # ImageJ's stacks above 4 GB list only their first page
            yield from tifffile.memmap(path, mode="r").reshape(shape)
            return
        for page in pages:
            yield from page.asarray().reshape(-1, *shape[1:])

    axis_names = [name for name, count in zip(series.axes, series.shape, strict=True) if count > 1]
    axes = tuple(map("XYZ".index, axis_names)) if sorted(axis_names) == list("XYZ") else ZYX
    voxel_size = _tiff_voxel_size(file)
    size_doubt = None
    if voxel_size is not None and np.ptp(voxel_size):
        imagej_metadata = file.imagej_metadata
        if imagej_metadata and "spacing" not in imagej_metadata:
            size_doubt = "ImageJ's spacing of the sections is 1, which is also its default"
    return Volume(shape, axes, read_sections(), voxel_size, size_doubt=size_doubt)


def _open_numpy(path: Path, stack: ExitStack) -> Volume:
    """Open a .npy file, or a .npz file with one array, as a Volume. `stack` will close the file."""
    stream: IO[bytes] = stack.enter_context(path.open("rb"))
    if path.suffix.lower() == ".npz":
        archive = stack.enter_context(zipfile.ZipFile(stream))
        names = archive.namelist()
        if len(names) != 1:
            raise FormatError(f"it holds {len(names)} arrays. Save the labels alone")
        stream = stack.enter_context(archive.open(names[0]))

    if np.lib.format.read_magic(stream) == (1, 0):
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.kind not in "biuf":
        raise FormatError(f"it holds values of the type {dtype}. Save whole numbers")
    shape = tuple(count for count in shape if count != 1)
    axes = ZYX
    if fortran_order:
        shape = shape[::-1]
        axes = axes[::-1]
    return Volume(shape, axes, _raw_sections(stream, shape, dtype))


_OPENERS = {"MRC": _open_mrc, "TIFF": _open_tiff, "NumPy": _open_numpy}


def _check_shape(shape: tuple[int, ...]) -> None:
    """Raise FormatError unless `shape` is that of a 3D volume within the limits on its size."""
    if fault := shape_fault(shape):
        raise FormatError(f"it {fault}")


@contextmanager
def open_volume(source: Path | LabelArray) -> Iterator[Volume]:
    """Open an MRC, TIFF or NumPy file, a Zarr store or an array of voxels, as a context manager.

    Any error but MemoryError becomes a FormatError, also if it is raised in the `with` block, since
    that is where the sections are read.
    """
    if isinstance(source, LabelArray):
        yield Volume(source.shape, ZYX, source.sections())
        return
    file_format = str(segmentation_format(source))
    try:
        with ExitStack() as stack:
            is_zarr = file_format == "Zarr"
            volume = open_zarr(source) if is_zarr else _OPENERS[file_format](source, stack)
            _check_shape(volume.shape)
            yield volume
    except (FormatError, InputError, MemoryError):
        raise
    except Exception as error:
        # Damage can strike anywhere in a file, and each library reports it in its own way.
        raise FormatError(
            f"this is not a valid {file_format} file ({str(error)[:80]}). Copy or export it again"
        ) from error
