"""Particle lists in JSON: the CryoET Data Portal's .ndjson, and copick's picks.

Each convention is that of the program's own source:

- The Portal (`point_converter.py` of its backend; `cryoet_data_portal.py` of copick): a line holds
  one particle. Its `location` is in voxels of the annotated tomogram, whose size the file does not
  state. `xyz_rotation_matrix` turns the reference into the tomogram.
- copick (`CopickPoint` in `models.py`): `transformation_` takes the reference into the tomogram,
  and a particle lies at its `location` plus that matrix's translation, both in Å.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.json_values import JsonError, member, numbers, parse_json
from fem_crista.inputs.limits import MAX_TABLE_BYTES
from fem_crista.inputs.numerals import short_repr
from fem_crista.inputs.rotations import first_non_rotation
from fem_crista.inputs.text import read_text

_PORTAL_TYPES = "point", "orientedPoint", "instancePoint"
_PORTAL_MATRIX = "xyz_rotation_matrix"
_COPICK_MATRIX = "transformation_"
_NO_ROTATION = "is no rotation: it scales, shears or mirrors"


@contextmanager
def _faults_at(place: object, remedy: str) -> Iterator[None]:
    """Turn a JsonError within a `with` block into an InputError with a place and a remedy."""
    try:
        yield
    except JsonError as fault:
        raise InputError(f"{place}: {fault}. {remedy}.") from None


def _location(point: Any) -> list[Floats]:
    """Return the x, y and z of a particle's `location`."""
    location = member(point, "location")
    if not isinstance(location, dict):
        raise JsonError("'location' is missing, or is not an object with x, y and z")
    return [numbers(location, axis) for axis in "xyz"]


def _portal_matrix(point: Any) -> Floats | None:
    """Return the matrix of one of the Portal's particles, or None if its type has none."""
    kind = member(point, "type")
    if kind not in _PORTAL_TYPES:
        raise JsonError(f"'type' is {short_repr(kind)}, and not one of {', '.join(_PORTAL_TYPES)}")
    if kind == "orientedPoint":
        return numbers(point, _PORTAL_MATRIX, (3, 3))
    if member(point, _PORTAL_MATRIX) is not None:
        raise JsonError(f"it has an {_PORTAL_MATRIX!r}, but its 'type' is not 'orientedPoint'")
    return None


def read_portal_points(path: Path) -> tuple[Floats, Floats | None]:
    """Read an .ndjson file of the CryoET Data Portal.

    Returns:
        The positions (n, xyz) in voxels, and the rotations (n, 3, 3) if the points are oriented.
    """
    remedy = "Give the CryoET Data Portal's file as it is downloaded, with one point on each line"
    lines = enumerate(read_text(path, MAX_TABLE_BYTES).split("\n"), 1)
    places, matrices = [], {}
    for number, line in lines:
        if not line.strip():
            continue
        with _faults_at(f"{path}, line {number}", remedy):
            point = parse_json(line)
            if (matrix := _portal_matrix(point)) is not None:
                matrices[number] = matrix
            places.append(_location(point))
        if len(matrices) not in (0, len(places)):
            raise InputError(
                f"{path}, line {number}: some points are oriented and some are not. Give each kind "
                "in a file and an entry of its own."
            )
    if not places:
        raise InputError(f"{path}: it holds no points. {remedy}.")
    if not matrices:
        return np.array(places), None
    rotations = np.array(list(matrices.values()))
    if (index := first_non_rotation(rotations)) is not None:
        place = f"{path}, line {list(matrices)[index]}"
        raise InputError(f"{place}: {_PORTAL_MATRIX!r} {_NO_ROTATION}. {remedy}.")
    return np.array(places), rotations


def _copick_matrix(point: Any) -> Floats:
    """Return the 4 × 4 matrix of one of copick's points, which is the identity by default."""
    if member(point, _COPICK_MATRIX) is None:
        return np.eye(4)
    matrix = numbers(point, _COPICK_MATRIX, (4, 4))
    if np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise JsonError(f"the last row of {_COPICK_MATRIX!r} is not 0, 0, 0, 1")
    return matrix


def _check_run(path: Path, run_name: Any, tomogram: str | None, key: str) -> None:
    """Raise InputError if the entry `key` asks for another `tomogram` than the picks are of."""
    if tomogram is None:
        return
    if run_name is None:
        raise InputError(f"{path}: {key}.tomogram: the file has no run_name. Remove this key.")
    if str(run_name) != tomogram:
        raise InputError(
            f"{path}: {key}.tomogram is {tomogram!r}, but these are the picks of the run "
            f"{short_repr(run_name)}. Give the file of that tomogram, or correct the key."
        )


def read_copick_picks(path: Path, tomogram: str | None, key: str) -> tuple[Floats, Floats | None]:
    """Read a .json file of copick's picks, whose `run_name` must be `tomogram` if that is given.

    `key` names the list's entry in the case, for messages.

    Returns:
        The particles' centres (n, xyz) in Å, and their rotations (n, 3, 3) if those are known.
    """
    remedy = "Give a file from the Picks folder of a copick run, as copick writes it"
    with _faults_at(path, remedy):
        picks = parse_json(read_text(path, MAX_TABLE_BYTES))
        points = member(picks, "points")
        if not isinstance(points, list) or not points:
            raise JsonError("it has no list of 'points', or an empty one")
        is_trusted = member(picks, "trust_orientation", True)
        if not isinstance(is_trusted, bool | None):
            raise JsonError(f"'trust_orientation' is {short_repr(is_trusted)}, not true or false")
        unit, run_name = member(picks, "unit", "angstrom"), member(picks, "run_name")
    if str(unit).strip().lower() not in ("angstrom", "angstroms", "ångström", "å"):
        raise InputError(
            f"{path}: 'unit' is {short_repr(unit)}, but copick itself takes every location for Å, "
            "so either may be meant. Write the picks in Å, with the unit 'angstrom'."
        )
    _check_run(path, run_name, tomogram, key)

    locations, matrices = np.empty((len(points), 3)), np.empty((len(points), 4, 4))
    for index, point in enumerate(points):
        with _faults_at(f"{path}, point {index + 1}", remedy):
            locations[index], matrices[index] = _location(point), _copick_matrix(point)
    centres, rotations = locations + matrices[:, :3, 3], matrices[:, :3, :3]
    # Picks that were never oriented keep both of copick's defaults: the identity, and trust in it.
    if not is_trusted or (rotations == np.eye(3)).all():
        return centres, None
    if (faulty := first_non_rotation(rotations)) is not None:
        place = f"{path}, point {faulty + 1}"
        raise InputError(f"{place}: {_COPICK_MATRIX!r} {_NO_ROTATION}. {remedy}.")
    return centres, rotations
