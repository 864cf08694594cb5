"""A segmentation that a script gives as an array, in place of a file."""

import hashlib
import math
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.inputs.kinds import File, Kind, ParseContext
from fem_crista.inputs.limits import MAX_BOX_VOXELS, MAX_LABEL_BYTES, MAX_SECTION_VOXELS, size_text

_SLAB_BYTES = 2**26  # that are asked at once of an array, which may lie on a disk
_MEMBER = "voxels.npy"  # the one array of a saved .npz file


@dataclass(frozen=True)
class LabelArray:
    """An immutable copy of a 3D array of labels (z, y, x). `np.asarray` gives the array back.

    A case must not change when its user goes on painting the original, so it needs a copy. Labels
    compress about a hundredfold, so each section is kept compressed, in the array's own type.

    Attributes:
        digest: The SHA-256 hash of the shape, the type and the values.
        source: The file from which the array was loaded, if any.
    """

    shape: tuple[int, ...]
    dtype: str
    digest: str
    compressed: tuple[bytes, ...] = field(repr=False, compare=False)
    source: Path | None = field(default=None, repr=False, compare=False)

    def sections(self) -> Iterator[np.ndarray]:
        """Yield the 2D sections (y, x) in the order of z."""
        for data in self.compressed:
            yield np.frombuffer(zlib.decompress(data), self.dtype).reshape(self.shape[1:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Return the whole array, newly decompressed."""
        return np.stack(list(self.sections()), dtype=dtype, casting="unsafe")

    def save(self, path: Path) -> None:
        """Write the array as a compressed .npz file, a section at a time."""
        header = {"descr": self.dtype, "fortran_order": False, "shape": self.shape}
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open(_MEMBER, "w", force_zip64=True) as stream,
        ):
            np.lib.format.write_array_header_1_0(stream, header)
            for section in self.sections():
                stream.write(section.tobytes())


def shape_fault(shape: tuple[int, ...]) -> str | None:
    """Return why an array of some shape cannot be a segmentation, with the remedy, if it cannot."""
    shape_text = " × ".join(map(str, shape))
    if len(shape) != 3 or min(shape) < 2:
        return f"holds {shape_text} values. Give one volume of three dimensions, (z, y, x)"
    if math.prod(shape) > MAX_BOX_VOXELS or math.prod(shape[1:]) > MAX_SECTION_VOXELS:
        return (
            f"has {shape_text} voxels, and the limits are {MAX_BOX_VOXELS:.2g} in all and "
            f"{MAX_SECTION_VOXELS:.2g} in a section. Bin it, or cut out a part"
        )
    return None


def _check_layout(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise ValueError unless an array of this shape and type can be a segmentation."""
    if dtype.kind not in "biuf":
        raise ValueError(f"needs whole numbers or booleans, not values of the type {dtype}")
    if fault := shape_fault(shape):
        raise ValueError(fault)


def _compressed(shape: tuple[int, ...], dtype: np.dtype, sections: Iterable[bytes]) -> LabelArray:
    """Return the LabelArray whose sections have the given bytes, in C order."""
    digest = hashlib.sha256(f"{shape} {dtype.str}".encode())
    compressed, size = [], 0
    for data in sections:
        if len(data) != math.prod(shape[1:]) * dtype.itemsize:
            raise ValueError("holds fewer voxels than its shape says. Save it again")
        digest.update(data)
        compressed.append(zlib.compress(data, 1))
        size += len(compressed[-1])
        if size > MAX_LABEL_BYTES:
            raise ValueError(
                f"takes over {size_text(MAX_LABEL_BYTES)} even when compressed. Give labels, and "
                "not a greyscale image; or bin them, or cut out a part"
            )
    return LabelArray(shape, dtype.str, digest.hexdigest(), tuple(compressed))


def _from_array(array: Any) -> LabelArray:
    """Copy an array that can be sliced, such as NumPy's, Zarr's or Dask's, a slab at a time."""
    shape, dtype = tuple(map(int, array.shape)), np.dtype(array.dtype)
    _check_layout(shape, dtype)
    depth = max(1, _SLAB_BYTES // (math.prod(shape[1:]) * dtype.itemsize))
    # A masked voxel is the background, whatever value lies under the mask.
    slabs = (np.ma.filled(array[z : z + depth], 0) for z in range(0, shape[0], depth))
    sections = (section.tobytes() for slab in slabs for section in np.asarray(slab, dtype))
    return _compressed(shape, dtype, sections)


def _from_saved(path: Path) -> LabelArray:
    """Load the .npz file that `LabelArray.save` wrote, a section at a time."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open(_MEMBER) as stream:
            np.lib.format.read_magic(stream)
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            if is_fortran:
                raise ValueError("its axes are in Fortran's order")
            _check_layout(shape, dtype)
            size = math.prod(shape[1:]) * dtype.itemsize
            labels = _compressed(shape, dtype, (stream.read(size) for _ in range(shape[0])))
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            f"{path} is damaged, or is not the array that a run has stored. Give a segmentation "
            "file as geometry.file"
        ) from None
    return replace(labels, source=path)


class Labels(Kind):
    """A key that takes a 3D array of labels, or the file in which a run has stored one."""

    def read(self, value: Any, context: ParseContext) -> LabelArray:
        """Return a compressed copy of the array, once its shape and its type are checked."""
        if isinstance(value, LabelArray):
            return value
        if isinstance(value, str | os.PathLike):
            return _from_saved(File().read(value, context))
        if not isinstance(getattr(value, "dtype", None), np.dtype):
            raise ValueError(f"needs a NumPy array (z, y, x), not a {type(value).__name__}")
        return _from_array(value)

    def describe(self) -> str:
        return "a 3D array (z, y, x)"
