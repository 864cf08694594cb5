"""The reader of a segmentation in a Zarr store: an OME-Zarr image, or a bare array."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.segmentations.missing_chunks import ChunkFaces
from fem_crista.importing.segmentations.ome_metadata import Level, find_level
from fem_crista.importing.segmentations.volume import ZYX, Volume
from fem_crista.inputs.limits import MAX_CHUNK_BYTES, MAX_CHUNKS, MIB, size_text

_SLAB_BYTES = 256 * MIB
# Attributes in which other conventions than OME's keep the place of a bare array.
_PLACING_ATTRIBUTES = "offset", "origin", "translation", "transform"


def _open_array(folder: Path) -> Any:
    """Open a Zarr array for reading, and raise FormatError if it cannot hold labels."""
    import zarr

    array = zarr.open_array(zarr.storage.LocalStore(folder, read_only=True), mode="r")
    if array.dtype.kind not in "biuf":
        raise FormatError(f"it holds values of the type {array.dtype}. Save whole numbers")
    codecs = {key: value for key, value in array.metadata.to_dict().items() if key != "attributes"}
    if "pickle" in json.dumps(codecs, default=repr).lower():
        raise FormatError("its chunks are pickled, so reading them could run code. Save it again")
    chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
    if chunk_bytes > MAX_CHUNK_BYTES or array.nchunks > MAX_CHUNKS:
        raise FormatError(
            f"it has {array.nchunks:,} chunks of {size_text(chunk_bytes)}, and the limits are "
            f"{MAX_CHUNKS:,} and {size_text(MAX_CHUNK_BYTES)}. Save it in chunks such as 128³"
        )
    return array


def _axis_names(array: Any, level: Level | None) -> tuple[str, ...] | None:
    """Return the names of an array's axes, or None if x, y and z are not among them."""
    own = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = tuple(str(name).lower() for name in own or ())
    has_xyz = len(names) == array.ndim and all(names.count(name) == 1 for name in "xyz")
    if level is None:
        return names if has_xyz else None
    if len(level.axes) != array.ndim or (has_xyz and names != level.axes):
        stated = f"the axes {', '.join(names)}" if has_xyz else f"{array.ndim} axes"
        raise FormatError(
            f"its 'axes' are {', '.join(level.axes)}, but its array has {stated}. Export it again"
        )
    return level.axes


def _space_dimensions(array: Any, names: tuple[str, ...] | None) -> list[int]:
    """Return which of an array's dimensions are those of space. All others must have one entry."""
    if names is None:
        return [dimension for dimension, count in enumerate(array.shape) if count != 1]
    for name, count in zip(names, array.shape, strict=True):
        if name not in ("x", "y", "z") and count != 1:
            raise FormatError(
                f"its axis {name!r} has {count} entries. Save the labels of one time and one "
                "channel alone"
            )
    return sorted(map(names.index, "xyz"))


def _lost_chunk_warning(array: Any, folder: Path, space: list[int], faces: ChunkFaces) -> list[str]:
    """Return a warning if the labels stop abruptly at chunks whose files are not in `folder`."""
    lost = set()
    for chunk in faces.chunks_beyond_cuts():
        position = dict(zip(space, chunk, strict=True))
        name = array.metadata.encode_chunk_key(tuple(position.get(d, 0) for d in range(array.ndim)))
        if not (folder / name).is_file():
            lost.add(name)
    if not lost:
        return []
    return [
        f"The labels stop abruptly at {len(lost)} of the store's chunks that have no file, such as "
        f"{folder / min(lost)}. Zarr reads those as empty. If the download or the copy was not "
        "finished, a part of the membrane is missing: copy the store again."
    ]


def _sections(
    array: Any, folder: Path, space: list[int], warnings: list[str]
) -> Iterator[np.ndarray]:
    """Yield the 2D sections of an array's `space` dimensions, reading a slab of them at a time.

    After the last, a warning is added to `warnings` if the array's `folder` seems to lack chunks.
    """
    shape = tuple(array.shape[dimension] for dimension in space)
    faces = ChunkFaces(shape, tuple((array.shards or array.chunks)[d] for d in space))
    # A chunk is decompressed once for each slab that meets it, so a slab is whole chunks if it can.
    depth = max(1, _SLAB_BYTES // (math.prod(shape[1:]) * array.dtype.itemsize))
    chunk_depth = array.chunks[space[0]]
    depth = min(depth, chunk_depth * math.ceil(16 / chunk_depth))
    selection: list[Any] = [slice(None) if d in space else 0 for d in range(array.ndim)]
    for start in range(0, shape[0], depth):
        selection[space[0]] = slice(start, start + depth)
        # Copies, since a view that the caller still holds would keep a second slab in memory.
        for number, section in enumerate(map(np.array, array[tuple(selection)]), start):
            faces.add(number, section)
            yield section
    warnings += _lost_chunk_warning(array, folder, space, faces)


def _in_frame_of(level: Level, volume: Volume) -> Volume:
    """Return a volume with the voxel size and the origin of its level of an OME-Zarr image."""
    scale, translation = level.scale[level.xyz], level.translation[level.xyz]
    # The translation shares the scale's unit. So it is kept in voxels, which stay right if that
    # unit is unknown, or if `geometry.voxel_size` corrects the scale.
    if level.units is None:
        return replace(volume, start_index=translation / scale)
    size = np.array([float(f"{length:.6g}") for length in scale * level.units])  # as it is used
    return replace(
        volume,
        header_voxel_size=size,
        start_index=translation * level.units / size,
        size_doubt="A scale of 1 is also the usual default" if (scale == 1).all() else None,
    )


def open_zarr(store: Path) -> Volume:
    """Open the folder of an OME-Zarr image, of one of its levels or of a bare array as a Volume."""
    if not store.is_dir():
        raise FormatError("a Zarr store is a folder, and this is a file. Unpack it")
    level = find_level(store)
    folder = store if level is None else level.folder
    array = _open_array(folder)
    names = _axis_names(array, level)
    space = _space_dimensions(array, names)
    warnings: list[str] = []
    volume = Volume(
        shape=tuple(array.shape[dimension] for dimension in space),
        axes=ZYX if names is None else tuple("xyz".index(names[d]) for d in space),
        sections=_sections(array, folder, space, warnings),
        reading_warnings=warnings,
    )
    if level is not None:
        return _in_frame_of(level, volume)
    if placing := [name for name in _PLACING_ATTRIBUTES if name in array.attrs]:
        doubt = (
            f"The array's attribute {placing[0]!r} is not OME-Zarr's, and was not used. The first "
            "voxel is at 0. Check the places of crops and lists."
        )
        return replace(volume, origin_doubt=doubt)
    return volume
