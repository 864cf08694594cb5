"""Particles' positions and orientations, as the programs of subtomogram averaging write them.

Each convention is that of the program's own source:

- RELION (`particle_set.cpp`): a particle lies at its coordinate less its refined origin, and that
  origin is in the frame of the subtomogram. Its Euler angles are ZYZ, and turn the axes.
- Warp (`ExportParticlesTiltseries.cs`): coordinates count in the pixels of the exported particles.
- M (`Species.cs`): coordinates are in Å, with one set for each of several times in the series.
- pytom-match-pick (`extract.py`): `rlnDetectorPixelSize` is the tomogram's voxel, in Å.
- STOPGAP (`sg_motl_apply_shifts.m`, `sg_euler2matrix.m`): a particle lies at `orig` plus `shift`,
  in voxels that count from 1. Its Euler angles are ZXZ, and turn the reference.

Those are STAR files. The lists in JSON are parsed in `json_particles.py`.
"""

import itertools
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.json_particles import read_copick_picks, read_portal_points
from fem_crista.inputs.kinds import PARTICLE_FORMATS
from fem_crista.inputs.star_files import StarError, read_tables

IMAGE_PIXEL = "rlnImagePixelSize"
ORIGINAL_PIXEL = "rlnMicrographOriginalPixelSize"
DETECTOR_PIXEL = "rlnDetectorPixelSize"

_TOMOGRAM_COLUMNS = "rlnTomoName", "rlnMicrographName", "wrpSourceName", "tomo_num"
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
_MAX_LISTED_TOMOGRAMS = 12


@dataclass(frozen=True)
class Particles:
    """The particles of one tomogram, with a row for each in every array. Lengths are in nm."""

    shifts: Floats  # to add to the coordinates
    rotations: Floats | None  # matrices that turn a vector of the reference into the tomogram
    pixels: Floats | None = None  # coordinates from the tomogram's first voxel, in pixels
    lengths: Floats | None = None  # the same in nm
    centred: Floats | None = None  # coordinates from the tomogram's centre
    pixel_sizes: dict[str, Floats] = field(default_factory=dict)  # by column, the likeliest first
    program: str = "RELION"


def _numeric_columns(table: Any, columns: list[str]) -> Floats | None:
    """Return columns of a pandas table as an array, or None if the table has none of them.

    Raises StarError if only some are there, or if a cell holds no number.
    """
    import pandas

    if not (present := [name for name in columns if name in table]):
        return None
    if missing := [name for name in columns if name not in present]:
        raise StarError(f"it has {present[0]}, but no {missing[0]}. Give a list from a tomogram")
    values = table[columns].apply(pandas.to_numeric, errors="coerce").to_numpy(dtype=float)
    bad = np.argwhere(~(np.abs(values) < 1e12))
    if bad.size:
        row, column = table.index[bad[0, 0]] + 1, columns[bad[0, 1]]
        raise StarError(f"particle {row} has no number for {column}. Mend or remove its row")
    return values.copy()  # SciPy's rotations refuse an array that is read-only


def _vector_columns(table: Any, pattern: str, axes: str = "XYZ") -> Floats | None:
    """Return the three columns such as "rlnCoordinate{}" for X, Y and Z, or None if absent."""
    return _numeric_columns(table, [pattern.format(axis) for axis in axes])


def _relion_matrices(table: Any, pattern: str) -> Floats | None:
    """Return each particle's rotation matrix from RELION's ZYZ Euler angles, or None if absent.

    `pattern`, such as "rlnAngle{}", names the columns when filled with Rot, Tilt and Psi.
    """
    from scipy.spatial.transform import Rotation

    rot, tilt, psi = map(pattern.format, _EULER)
    if tilt not in table or psi not in table:
        return None
    # Picking on a surface gives only the last two, which are enough to point the z axis.
    angles = _numeric_columns(table if rot in table else table.assign(**{rot: 0}), [rot, tilt, psi])
    return np.asarray(Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix())


def _select_tomogram(table: Any, wanted: str | None, key: str) -> Any:
    """Return the rows of a particle table that belong to the tomogram named `wanted`.

    The name may lack its folder and extension, and may be None if the table has only one tomogram.
    `key` names the list's entry in the case, for the message of a StarError.
    """
    column = next((name for name in _TOMOGRAM_COLUMNS if name in table), None)
    if column is None:
        if wanted is not None:
            raise StarError(f"{key}.tomogram: the file names no tomograms. Remove this key")
        return table
    counts = table[column].astype(str).value_counts().sort_index()
    names = [name for name in counts.index if wanted in (None, name)]
    if not names:
        paths = {name: PureWindowsPath(name) for name in counts.index}
        names = [name for name, path in paths.items() if wanted in (path.name, path.stem)]
    if len(names) != 1:
        first_few = counts.iloc[:_MAX_LISTED_TOMOGRAMS]
        listed = ", ".join(f"{name!r} ({count})" for name, count in first_few.items())
        if len(counts) > len(first_few):
            listed += f" and {len(counts) - len(first_few)} more"
        fault = (
            "is required, since the file has several" if wanted is None else "names no one of them"
        )
        raise StarError(f"{key}.tomogram {fault}. Choose among {listed}")
    return table[table[column].astype(str) == names[0]]


def _with_optics(table: Any, others: list[Any]) -> Any:
    """Return the particle table with the pixel sizes of its optics groups as further columns.

    `others` are the other tables of the STAR file, among which the optics table is looked for.
    """
    group = "rlnOpticsGroup"
    for optics in (t for t in others if any(name in t for name in _PIXEL_SIZES)):
        if len(optics) == 1 and (group not in table or group not in optics):
            rows = np.zeros(len(table), dtype=int)
        elif group in table and group in optics and optics[group].is_unique:
            rows = optics.set_index(group).index.get_indexer(table[group])
            if (rows < 0).any():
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
    """Return each particle's pixel size in nm, as a column, from the table's column `name`.

    Raises StarError unless all are positive.
    """
    size = np.asarray(_numeric_columns(table, [name])) / 10
    if name == DETECTOR_PIXEL and "rlnMagnification" in table:  # then the pixel is in µm
        magnification = np.asarray(_numeric_columns(table, ["rlnMagnification"]))
        size = 1e4 * size / np.where(magnification, magnification, np.inf)
    if size.min() <= 0:
        raise StarError(f"its {name} gives no positive pixel size. Mend it")
    return size


def _pixel_sizes(table: Any, program: str) -> dict[str, Floats]:
    """Return each pixel size that the table states, in nm, by the name of its column.

    The size that is likeliest to be that of the coordinates comes first. Only that one must be
    valid; other invalid sizes are left out.
    """
    preferred = [IMAGE_PIXEL] if program == "Warp" else []
    names = dict.fromkeys([*preferred, *_PIXEL_SIZES])
    sizes: dict[str, Floats] = {}
    for name in (name for name in names if name in table):
        try:
            sizes[name] = _pixel_size(table, name)
        except StarError:
            if not sizes and name != ORIGINAL_PIXEL:
                raise
    return sizes


def _read_relion(table: Any) -> Particles:
    """Read particles from RELION's columns, which Warp and pytom-match-pick write too."""
    names = (table[column].astype(str) for column in _TOMOGRAM_COLUMNS if column in table)
    program = "pytom" if "rlnLCCmax" in table else "RELION"
    if any(column.str.endswith(".tomostar").all() for column in names):
        program = "Warp"
    # The refined origin is in Å, or in older files in pixels. It is subtracted.
    shift_angstrom = shift_pixels = np.zeros((len(table), 3))
    if (origins := _vector_columns(table, "rlnOrigin{}Angst")) is not None:
        shift_angstrom = -origins
    elif (origins := _vector_columns(table, "rlnOrigin{}")) is not None:
        shift_pixels = -origins
    rotations = _relion_matrices(table, "rlnAngle{}")
    frames = _relion_matrices(table, "rlnTomoSubtomogram{}")
    if frames is not None:
        shift_angstrom = np.einsum("pij,pj->pi", frames, shift_angstrom)
        shift_pixels = np.einsum("pij,pj->pi", frames, shift_pixels)
        rotations = frames if rotations is None else frames @ rotations
    pixels = _vector_columns(table, "rlnCoordinate{}")
    centred = _vector_columns(table, "rlnCenteredCoordinate{}Angst")
    return Particles(
        shift_angstrom / 10,
        rotations,
        pixels=None if pixels is None else pixels + shift_pixels,
        centred=None if centred is None else centred / 10,
        pixel_sizes=_pixel_sizes(table, program),
        program=program,
    )


def _read_m(table: Any) -> Particles:
    """Read particles from a table of the program M.

    As in M's own export, a particle lies at its mean position over the times of the tilt series.
    """
    times = itertools.takewhile(lambda k: f"wrpCoordinateX{k}" in table, itertools.count(1))
    places = np.array([_vector_columns(table, f"wrpCoordinate{{}}{k}") for k in times]).mean(axis=0)
    rotations = _relion_matrices(table, "wrpAngle{}1")
    return Particles(np.zeros_like(places), rotations, lengths=places / 10, program="M")


def _read_stopgap(table: Any) -> Particles:
    """Read particles from a STOPGAP motive list.

    If a particle has rows for several classes, the row with the best score counts.
    """
    from scipy.spatial.transform import Rotation

    identity = ["subtomo_num", "orig_x", "orig_y", "orig_z"]
    if all(name in table for name in [*identity, "score"]):
        by_score = np.argsort(-np.asarray(_numeric_columns(table, ["score"]))[:, 0], kind="stable")
        table = table.iloc[by_score].drop_duplicates(identity).sort_index()
    pixels = np.asarray(_vector_columns(table, "orig_{}", "xyz"))
    shifts = _vector_columns(table, "{}_shift", "xyz")
    angles = _numeric_columns(table, ["phi", "the", "psi"])
    return Particles(
        np.zeros_like(pixels),
        None if angles is None else Rotation.from_euler("zxz", angles, degrees=True).as_matrix(),
        pixels=pixels - 1 + (0 if shifts is None else shifts),
        program="STOPGAP",
    )


_READERS = {
    "rlnCoordinateX": _read_relion,
    "rlnCenteredCoordinateXAngst": _read_relion,
    "wrpCoordinateX1": _read_m,
    "orig_x": _read_stopgap,
}


def _read_particle_list(path: Path, tomogram: str | None, key: str) -> Particles:
    """Find a STAR file's table of particles, and read it by its program's conventions.

    Only the rows of `tomogram` are read. Raises StarError, whose message may name the case's `key`.
    """
    tables = read_tables(path, _TOMOGRAM_COLUMNS)
    lists = [table for table in tables if any(column in table for column in _READERS)]
    if len(lists) != 1 or not len(lists[0]):
        raise StarError(
            f"it needs one table of particles, with one of the columns {', '.join(_READERS)}. "
            "Give a list of particles, such as RELION's particles.star or run_data.star"
        )
    (particles,) = lists
    reader = next(reader for column, reader in _READERS.items() if column in particles)
    others = [table for table in tables if table is not particles]
    return reader(_with_optics(_select_tomogram(particles, tomogram, key), others))


def read_particles(path: Path, tomogram: str | None, key: str) -> Particles:
    """Read one tomogram's particles from a STAR file, or a list of the Portal or of copick.

    `key` names the list's entry in the case.
    """
    file_format = PARTICLE_FORMATS[path.suffix.lower()]
    if file_format == "Portal":
        pixels, rotations = read_portal_points(path)
        return Particles(np.zeros_like(pixels), rotations, pixels=pixels, program="Portal")
    if file_format == "copick":
        centres, rotations = read_copick_picks(path, tomogram, key)
        return Particles(np.zeros_like(centres), rotations, lengths=centres / 10, program="copick")
    try:
        return _read_particle_list(path, tomogram, key)
    except StarError as fault:
        raise InputError(f"{path}: {fault}.") from None
