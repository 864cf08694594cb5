"""Particles' positions and orientations, as the programs of subtomogram averaging write them.

Each convention is that of the program's own source:

- RELION (`particle_set.cpp`): a particle lies at its coordinate less its refined origin, and that
  origin is in the frame of the subtomogram. Its Euler angles are ZYZ, and turn the axes.
- Warp (`ExportParticlesTiltseries.cs`): coordinates count in the pixels of the exported particles.
- M (`Species.cs`): coordinates are in Å, with one set for each of several times in the series.
- pytom-match-pick (`extract.py`): `rlnDetectorPixelSize` is the tomogram's voxel, in Å.
- STOPGAP (`sg_motl_apply_shifts.m`, `sg_euler2matrix.m`): a particle lies at `orig` plus `shift`,
  in voxels that count from 1. Its Euler angles are ZXZ, and turn the reference.
"""

import itertools
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.star_files import StarError, read_tables

IMAGE_PIXEL = "rlnImagePixelSize"
ORIGINAL_PIXEL = "rlnMicrographOriginalPixelSize"
DETECTOR_PIXEL = "rlnDetectorPixelSize"

_NAMES = "rlnTomoName", "rlnMicrographName", "wrpSourceName", "tomo_num"
# In Å, the likeliest to be that of the coordinates first.
_PIXEL_SIZES = (
    "rlnTomoTiltSeriesPixelSize",
    "rlnMicrographPixelSize",
    "rlnPixelSize",
    IMAGE_PIXEL,
    DETECTOR_PIXEL,
    ORIGINAL_PIXEL,
)
_EULER = "Rot", "Tilt", "Psi"
_LISTED = 12


@dataclass(frozen=True)
class Particles:
    """The particles of one tomogram. Each array has a row for each, and lengths are in nm."""

    shifts: Floats  # to add to the coordinates
    rotations: Floats | None  # matrices that turn a vector of the reference into the tomogram
    pixels: Floats | None = None  # coordinates from the tomogram's first voxel, in pixels
    lengths: Floats | None = None  # the same in nm
    centred: Floats | None = None  # coordinates from the tomogram's centre
    pixel_sizes: dict[str, Floats] = field(default_factory=dict)  # by column, the likeliest first
    program: str = "RELION"


def _numbers(table: Any, columns: list[str]) -> Floats | None:
    """Return these columns as an array, or None if the table has none of them."""
    import pandas

    if not (present := [name for name in columns if name in table]):
        return None
    if missing := [name for name in columns if name not in present]:
        raise StarError(f"it has {present[0]}, but no {missing[0]}. Give a list from a tomogram")
    values = table[columns].apply(pandas.to_numeric, errors="coerce").to_numpy(dtype=float)
    if (bad := np.argwhere(~(np.abs(values) < 1e12))).size:
        row, column = table.index[bad[0, 0]] + 1, columns[bad[0, 1]]
        raise StarError(f"particle {row} has no number for {column}. Mend or remove its row")
    return values.copy()  # SciPy's rotations refuse an array that is read-only


def _triples(table: Any, pattern: str, axes: str = "XYZ") -> Floats | None:
    return _numbers(table, [pattern.format(axis) for axis in axes])


def _relion_matrices(table: Any, pattern: str) -> Floats | None:
    """Return RELION's rotation matrices for the columns of its Euler angles, if there are any."""
    from scipy.spatial.transform import Rotation

    rot, tilt, psi = map(pattern.format, _EULER)
    if tilt not in table or psi not in table:
        return None
    # Picking on a surface gives only the last two, which are enough to point the z axis.
    angles = _numbers(table if rot in table else table.assign(**{rot: 0}), [rot, tilt, psi])
    return np.asarray(Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix())


def _of_tomogram(table: Any, wanted: str | None, key: str) -> Any:
    """Return the rows of the tomogram that is named, with or without its folder and extension."""
    if (column := next((name for name in _NAMES if name in table), None)) is None:
        if wanted is not None:
            raise StarError(f"{key}.tomogram: the file names no tomograms. Remove this key")
        return table
    counts = table[column].astype(str).value_counts().sort_index()
    names = [name for name in counts.index if wanted in (None, name)] or [
        name
        for name in counts.index
        if wanted in (PureWindowsPath(name).name, PureWindowsPath(name).stem)
    ]
    if len(names) != 1:
        listed = ", ".join(f"{name!r} ({count})" for name, count in counts.iloc[:_LISTED].items())
        listed += f" and {len(counts) - _LISTED} more" * (len(counts) > _LISTED)
        fault = (
            "is required, since the file has several" if wanted is None else "names no one of them"
        )
        raise StarError(f"{key}.tomogram {fault}. Choose among {listed}")
    return table[table[column].astype(str) == names[0]]


def _with_optics(table: Any, others: list[Any]) -> Any:
    """Return the particles with the pixel sizes of their optics groups as further columns."""
    group = "rlnOpticsGroup"
    for optics in (t for t in others if any(name in t for name in _PIXEL_SIZES)):
        if len(optics) == 1 and (group not in table or group not in optics):
            rows = np.zeros(len(table), dtype=int)
        elif group in table and group in optics and optics[group].is_unique:
            if ((rows := optics.set_index(group).index.get_indexer(table[group])) < 0).any():
                raise StarError(f"a particle's {group} is not in data_optics. Export it again")
        else:
            raise StarError(
                f"its {group} does not tell the optics of each particle. Export it again"
            )
        columns = *_PIXEL_SIZES, "rlnMagnification"
        wanted = [name for name in columns if name in optics and name not in table]
        table = table.assign(**{name: optics[name].to_numpy()[rows] for name in wanted})
    return table


def _pixel_size(table: Any, name: str) -> Floats:
    size = np.asarray(_numbers(table, [name])) / 10
    if name == DETECTOR_PIXEL and "rlnMagnification" in table:  # then the pixel is in µm
        magnification = np.asarray(_numbers(table, ["rlnMagnification"]))
        size = 1e4 * size / np.where(magnification, magnification, np.inf)
    if size.min() <= 0:
        raise StarError(f"its {name} gives no positive pixel size. Mend it")
    return size


def _pixel_sizes(table: Any, program: str) -> dict[str, Floats]:
    """Return each pixel size that the table states. Only the likeliest must be valid."""
    names = dict.fromkeys([IMAGE_PIXEL] * (program == "Warp") + [*_PIXEL_SIZES])
    sizes: dict[str, Floats] = {}
    for name in (name for name in names if name in table):
        try:
            sizes[name] = _pixel_size(table, name)
        except StarError:
            if not sizes and name != ORIGINAL_PIXEL:
                raise
    return sizes


def _relion(table: Any) -> Particles:
    """Read RELION's columns, which Warp and pytom-match-pick write too."""
    names = (table[column].astype(str) for column in _NAMES if column in table)
    program = "pytom" if "rlnLCCmax" in table else "RELION"
    if any(column.str.endswith(".tomostar").all() for column in names):
        program = "Warp"
    none = np.zeros((len(table), 3))
    origins = _triples(table, "rlnOrigin{}Angst")
    in_pixels = _triples(table, "rlnOrigin{}") if origins is None else None
    shifts = [none if part is None else -part for part in (origins, in_pixels)]
    rotations = _relion_matrices(table, "rlnAngle{}")
    if (frames := _relion_matrices(table, "rlnTomoSubtomogram{}")) is not None:
        shifts = [np.einsum("pij,pj->pi", frames, part) for part in shifts]
        rotations = frames if rotations is None else frames @ rotations
    pixels = _triples(table, "rlnCoordinate{}")
    centred = _triples(table, "rlnCenteredCoordinate{}Angst")
    return Particles(
        shifts[0] / 10,
        rotations,
        pixels=None if pixels is None else pixels + shifts[1],
        centred=None if centred is None else centred / 10,
        pixel_sizes=_pixel_sizes(table, program),
        program=program,
    )


def _m(table: Any) -> Particles:
    """Read M's columns. As in its own export, a particle lies at its mean place over time."""
    times = itertools.takewhile(lambda k: f"wrpCoordinateX{k}" in table, itertools.count(1))
    places = np.array([_triples(table, f"wrpCoordinate{{}}{k}") for k in times]).mean(axis=0)
    rotations = _relion_matrices(table, "wrpAngle{}1")
    return Particles(np.zeros_like(places), rotations, lengths=places / 10, program="M")


def _stopgap(table: Any) -> Particles:
    """Read a motive list. Of a particle's rows for several classes, the best scored counts."""
    from scipy.spatial.transform import Rotation

    same = ["subtomo_num", "orig_x", "orig_y", "orig_z"]
    if all(name in table for name in [*same, "score"]):
        by_score = np.argsort(-np.asarray(_numbers(table, ["score"]))[:, 0], kind="stable")
        table = table.iloc[by_score].drop_duplicates(same).sort_index()
    pixels, shifts = (
        np.asarray(_triples(table, "orig_{}", "xyz")),
        _triples(table, "{}_shift", "xyz"),
    )
    angles = _numbers(table, ["phi", "the", "psi"])
    return Particles(
        np.zeros_like(pixels),
        None if angles is None else Rotation.from_euler("zxz", angles, degrees=True).as_matrix(),
        pixels=pixels - 1 + (0 if shifts is None else shifts),
        program="STOPGAP",
    )


_READERS = {
    "rlnCoordinateX": _relion,
    "rlnCenteredCoordinateXAngst": _relion,
    "wrpCoordinateX1": _m,
    "orig_x": _stopgap,
}


def _read(path: Path, tomogram: str | None, key: str) -> Particles:
    tables = read_tables(path, _NAMES)
    lists = [table for table in tables if any(column in table for column in _READERS)]
    if len(lists) != 1 or not len(whole := lists[0]):
        raise StarError(
            f"it needs one table of particles, with one of the columns {', '.join(_READERS)}. "
            "Give a list of particles, such as RELION's particles.star or run_data.star"
        )
    reader = next(reader for column, reader in _READERS.items() if column in whole)
    others = [table for table in tables if table is not whole]
    return reader(_with_optics(_of_tomogram(whole, tomogram, key), others))


def read_particles(path: Path, tomogram: str | None, key: str) -> Particles:
    """Read one tomogram's particles from a STAR file. `key` names the list's entry in the case."""
    try:
        return _read(path, tomogram, key)
    except StarError as fault:
        raise InputError(f"{path}: {fault}.") from None
