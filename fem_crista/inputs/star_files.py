"""Particles' positions from a STAR file, as RELION 3 to 5 write them.

As in RELION's own code, a particle lies at its coordinate less its refined origin, and that origin
is in the frame of the subtomogram.
"""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.limits import MAX_STAR_BYTES
from fem_crista.inputs.text import read_text

_NAMES = "rlnTomoName", "rlnMicrographName"
# In Å. The last may be that of binned subtomograms, so it counts only where nothing else is said.
_PIXEL_SIZES = (
    "rlnTomoTiltSeriesPixelSize",
    "rlnMicrographPixelSize",
    "rlnPixelSize",
    "rlnImagePixelSize",
)
_LISTED = 12


@dataclass(frozen=True)
class Particles:
    """Rows of (x, y, z). Lengths are in nm."""

    pixels: Floats | None  # from the tomogram's first voxel
    centred: Floats | None  # from its centre
    pixel_size: Floats | None  # of each row
    pixel_source: str  # the column that gives it
    shifts: Floats  # to add
    pixel_shifts: Floats  # and those that RELION 3.0 counts in pixels
    rotations: Floats | None  # matrices that turn a vector of the reference into the tomogram


class _Fault(Exception):
    pass


def _tables(path: Path) -> list[Any]:
    import pandas
    import starfile

    lines = read_text(path, MAX_STAR_BYTES).splitlines()
    # starfile ends a loop's header at a blank line or a comment, and caches files by name.
    text = "\n".join(line for line in map(str.strip, lines) if line and line[0] != "#")
    with tempfile.TemporaryDirectory() as folder:
        (tidy := Path(folder) / "particles.star").write_text(text + "\n", encoding="utf-8")
        try:
            blocks = starfile.read(tidy, always_dict=True, parse_as_string=list(_NAMES))
        except Exception as error:  # pandas has no one type for a damaged table
            raise _Fault(
                f"this is no valid STAR file ({str(error).strip()[:80]}). Export it again"
            ) from None
    if len(blocks) < len(re.findall("^data_", text, re.MULTILINE)):
        raise _Fault("two of its data blocks have one name. Merge the lists with RELION")
    return [pandas.DataFrame([b]) if isinstance(b, dict) else b for b in blocks.values()]


def _numbers(table: Any, columns: list[str]) -> Floats | None:
    import pandas

    if not (present := [name for name in columns if name in table]):
        return None
    if missing := [name for name in columns if name not in present]:
        raise _Fault(f"it has {present[0]}, but no {missing[0]}. Give a list from a tomogram")
    values = table[columns].apply(pandas.to_numeric, errors="coerce").to_numpy(dtype=float)
    if (bad := np.argwhere(~(np.abs(values) < 1e12))).size:
        row, column = table.index[bad[0, 0]] + 1, columns[bad[0, 1]]
        raise _Fault(f"particle {row} has no number for {column}. Mend or remove its row")
    return values


def _triples(table: Any, pattern: str) -> Floats | None:
    return _numbers(table, [pattern.format(axis) for axis in "XYZ"])


def _of_tomogram(table: Any, wanted: str | None, key: str) -> Any:
    if (column := next((name for name in _NAMES if name in table), None)) is None:
        if wanted is not None:
            raise _Fault(f"{key}.tomogram: the file names no tomograms. Remove this key")
        return table
    counts = table[column].astype(str).value_counts().sort_index()
    names = [name for name in counts.index if wanted in (None, name)] or [
        name
        for name in counts.index
        if wanted in (PurePosixPath(name).name, PurePosixPath(name).stem)
    ]
    if len(names) != 1:
        listed = ", ".join(f"{name!r} ({count})" for name, count in counts.iloc[:_LISTED].items())
        listed += f" and {len(counts) - _LISTED} more" * (len(counts) > _LISTED)
        fault = (
            "is required, since the file has several" if wanted is None else "names no one of them"
        )
        raise _Fault(f"{key}.tomogram {fault}. Choose among {listed}")
    return table[table[column].astype(str) == names[0]]


def _with_optics(table: Any, tables: list[Any]) -> Any:
    group = "rlnOpticsGroup"
    for optics in (t for t in tables if any(name in t for name in _PIXEL_SIZES)):
        if len(optics) == 1 and (group not in table or group not in optics):
            rows = np.zeros(len(table), dtype=int)
        elif group in table and group in optics and optics[group].is_unique:
            if ((rows := optics.set_index(group).index.get_indexer(table[group])) < 0).any():
                raise _Fault(f"a particle's {group} is not in data_optics. Export it again")
        else:
            raise _Fault(f"its {group} does not tell the optics of each particle. Export it again")
        wanted = [name for name in _PIXEL_SIZES if name in optics and name not in table]
        table = table.assign(**{name: optics[name].to_numpy()[rows] for name in wanted})
    return table


def _pixel_size(table: Any) -> tuple[Floats | None, str]:
    name = next((name for name in _PIXEL_SIZES if name in table), "")
    if name:
        size = np.asarray(_numbers(table, [name])) / 10
    elif "rlnMagnification" in table and (name := "rlnDetectorPixelSize") in table:
        micrometres, magnification = np.asarray(_numbers(table, [name, "rlnMagnification"])).T
        size = (1e3 * micrometres / np.where(magnification, magnification, np.inf))[:, None]
    else:
        return None, ""
    if size.min() <= 0:
        raise _Fault(f"its {name} gives no positive pixel size. Mend it")
    return size, name


def _read(path: Path, tomogram: str | None, key: str) -> Particles:
    from scipy.spatial.transform import Rotation

    tables = _tables(path)
    lists = [t for t in tables if "rlnCoordinateX" in t or "rlnCenteredCoordinateXAngst" in t]
    if len(lists) != 1 or not len(lists[0]):
        raise _Fault(
            "it needs one table of particles, with rlnCoordinateX, Y and Z or "
            "rlnCenteredCoordinateXAngst, Y and Z. Give RELION's particles.star or run_data.star"
        )
    table = _of_tomogram(lists[0], tomogram, key)
    table = _with_optics(table, [other for other in tables if other is not lists[0]])
    centred, none = _triples(table, "rlnCenteredCoordinate{}Angst"), np.zeros((len(table), 3))
    origins, in_pixels = _triples(table, "rlnOrigin{}Angst"), None
    if origins is None:
        in_pixels = _triples(table, "rlnOrigin{}")
    shifts = [none if part is None else -part for part in (origins, in_pixels)]
    angles = _numbers(table, [f"rlnTomoSubtomogram{angle}" for angle in ("Rot", "Tilt", "Psi")])
    if angles is not None:
        turns = Rotation.from_euler("ZYZ", angles.copy(), degrees=True)
        shifts = [turns.apply(part, inverse=True) for part in shifts]
    own = _numbers(table, [f"rlnAngle{angle}" for angle in ("Rot", "Tilt", "Psi")])
    rotations = None
    for part in own, angles:
        if part is not None:
            turn = Rotation.from_euler("ZYZ", part.copy(), degrees=True).inv().as_matrix()
            rotations = turn if rotations is None else turn @ rotations
    pixels, centred = _triples(table, "rlnCoordinate{}"), None if centred is None else centred / 10
    return Particles(pixels, centred, *_pixel_size(table), shifts[0] / 10, shifts[1], rotations)


def read_particles(path: Path, tomogram: str | None, key: str) -> Particles:
    """`key` is that of the list's entry in the case."""
    try:
        return _read(path, tomogram, key)
    except _Fault as fault:
        raise InputError(f"{path}: {fault}.") from None
