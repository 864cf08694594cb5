"""The layout of crista.h5.

/frames/000012/            one saved time, in the attribute `time_s`
    points, <field>...     the surface and its point data
    profile                axisymmetric runs: the frame itself, in full precision
/meshes/000000             the cells, from that frame on until the next entry
"""

from functools import lru_cache
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5s, h5t

from fem_crista.frames import Frame, Indices, Profile, Snapshot

POINTS = "points"
PROFILE = "profile"
_VELOCITY = "velocity_rz_nm_per_s"


def frame_name(index: int) -> str:
    """Return the path in crista.h5 of the group that holds the frame with this index."""
    return f"frames/{index:06d}"


def mesh_name(index: int) -> str:
    """Return the path in crista.h5 of the cells that were first used by the frame `index`."""
    return f"meshes/{index:06d}"


def frame_count(file: h5py.File) -> int:
    """Return the number of saved times in an open crista.h5."""
    return len(file["frames"])


def mesh_of(file: h5py.File, index: int) -> int:
    """Return the number of the mesh of the frame `index`: that of the first frame on that mesh."""
    return max(first for first in map(int, file["meshes"]) if first <= index)


def start(file: h5py.File, format_number: int) -> None:
    """Give a new crista.h5 its format number, and its empty groups of frames and meshes."""
    file.attrs["format"] = format_number
    file.create_group("frames")
    file.create_group("meshes")


def write_mesh(file: h5py.File, index: int, cells: Indices) -> None:
    """Store the cells that serve from the frame `index` on, until the next mesh."""
    file[mesh_name(index)] = cells.astype(np.int32)


def write_frame(file: h5py.File, index: int, frame: Frame, arrays: dict[str, np.ndarray]) -> None:
    """Store one saved time in crista.h5, as the frame `index`.

    `arrays` are the points and fields of the frame's surface. An axisymmetric frame is also stored
    itself, in full precision.
    """
    if isinstance(frame, Profile):
        arrays = {**arrays, PROFILE: _profile_records(frame)}
    # h5py's low-level calls: a short run writes thousands of small arrays.
    group = h5g.create(file.id, frame_name(index).encode())
    time_s = np.array(frame.time_s, float)
    h5_type, space, _ = _dataset_options(time_s.dtype, ())
    h5a.create(group, b"time_s", h5_type, space).write(time_s, h5_type)
    for name, values in arrays.items():
        h5_type, space, options = _dataset_options(values.dtype, values.shape)
        dataset = h5d.create(group, name.encode(), h5_type, space, options)
        dataset.write(h5s.ALL, h5s.ALL, np.ascontiguousarray(values), h5_type)


@lru_cache(maxsize=32)
def _dataset_options(dtype: np.dtype, shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """Return the HDF5 type, dataspace and creation options for an array's dtype and shape."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_obj_track_times(False)
    options.set_fill_time(h5d.FILL_TIME_NEVER)
    return h5t.py_create(dtype), h5s.create_simple(shape), options


def _profile_records(profile: Profile) -> np.ndarray:
    """Pack a profile's columns and velocity into one structured array, a record a point."""
    columns = dict(profile.columns)
    if profile.velocity is not None:
        columns[_VELOCITY] = profile.velocity
    layout = [(name, np.float64, values.shape[1:]) for name, values in columns.items()]
    return np.column_stack(list(columns.values())).astype(np.float64, order="C").view(layout)[:, 0]


def copy_frame(source: h5py.File, target: h5py.File, index: int) -> None:
    """Copy one frame to another HDF5 file, along with its mesh if that starts at this frame."""
    for name in frame_name(index), mesh_name(index):
        if name in source:
            source.copy(name, target, name)


def read_time(file: h5py.File, index: int) -> float:
    """Return the time in s of the frame `index` of an open crista.h5."""
    return float(file[frame_name(index)].attrs["time_s"])


def read_frame(file: h5py.File, index: int) -> Frame:
    """Read the frame `index` of crista.h5: a Profile if axisymmetric, and else a Snapshot."""
    group = file[frame_name(index)]
    time_s = float(group.attrs["time_s"])
    if PROFILE in group:
        table = group[PROFILE][()]
        columns = {name: table[name].copy() for name in table.dtype.names}
        velocity = columns.pop(_VELOCITY, None)
        return Profile(time_s, columns, velocity)
    fields = {name: values[()] for name, values in group.items()}
    cells = file[mesh_name(mesh_of(file, index))][()].astype(np.int64)
    return Snapshot(time_s, fields.pop(POINTS), cells, fields)
