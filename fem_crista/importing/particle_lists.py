"""The particles of a STAR file, placed in the frame of a case's geometry."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_crista.case.schema import Geometry
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.segmentations.extracting import extract
from fem_crista.inputs.star_files import Particles, read_particles
from fem_crista.inputs.units import length_unit_in_nm
from fem_crista.terms.placement import Place


@dataclass(frozen=True)
class TomogramFrame:
    origin: Floats
    centre: Floats | None
    voxel: Floats | None  # stands in for a pixel size that nothing else gives
    voxel_source: str


def _tomogram(item: Place, geometry: Geometry) -> TomogramFrame:
    centre = None if item.tomogram_centre is None else np.array(item.tomogram_centre, dtype=float)
    if geometry.is_segmentation:
        found = extract(geometry)
        middle = found.origin + found.counts / 2 * found.voxel_size
        centre = middle if centre is None else centre
        return TomogramFrame(found.origin, centre, found.voxel_size, "the segmentation's voxels")
    in_pixels = geometry.unit and re.match(r"[\d.]", geometry.unit)
    voxel = np.full(3, length_unit_in_nm(str(geometry.unit))) if in_pixels else None
    return TomogramFrame(np.zeros(3), centre, voxel, "geometry.unit")


def _places(
    read: Particles, item: Place, frame: TomogramFrame, key: str
) -> tuple[Floats, Floats, dict[str, Any]]:
    """The particles, the point from which their coordinates count, and how they were read."""
    if read.centred is not None and item.pixel_size is None and frame.centre is not None:
        return frame.centre + read.centred + read.shifts, frame.centre, {"coordinates": "centred"}
    if read.pixels is None and item.pixel_size is not None:
        raise InputError(f"{key}.pixel_size: the file's coordinates are in Å. Remove this key.")
    if read.pixels is None:
        raise InputError(
            f"{key}.tomogram_centre is required: the file's coordinates count from the centre of "
            "the tomogram. Give that point, in the frame of the geometry."
        )
    if item.tomogram_centre is not None:
        raise InputError(
            f"{key}.tomogram_centre: coordinates in pixels count from a corner. Remove this key."
        )
    given = None if item.pixel_size is None else np.array(float(item.pixel_size))
    for size, source in [
        (given, "pixel_size"),
        (read.pixel_size, read.pixel_source),
        (frame.voxel, frame.voxel_source),
    ]:
        if size is not None:
            places = frame.origin + (read.pixels + read.pixel_shifts) * size + read.shifts
            how = {"pixel_size_nm": float(np.median(size)), "pixel_size_from": source}
            return places, frame.origin, {"coordinates": "pixels", **how}
    raise InputError(
        f"{key}.pixel_size is required: the file's coordinates are in pixels, and it does not say "
        "how large those are."
    )


@dataclass(frozen=True)
class ParticleList:
    """Particles in the frame of the geometry's file, in nm."""

    points: Floats  # (particle, xyz)
    rotations: Floats | None  # (particle, 3, 3): `rotations @ v` is the reference's vector v
    zero: Floats  # the point from which the file's coordinates count
    frame: TomogramFrame
    how: dict[str, Any]  # how the coordinates were read, for summary.json


def particle_list(item: Place, geometry: Geometry, key: str) -> ParticleList:
    """Read the STAR file of a case's entry, whose dotted key is `key`. No surface is fitted."""
    assert item.file is not None
    name, frame = key.rpartition(": ")[2], _tomogram(item, geometry)
    read = read_particles(item.file, None if item.tomogram is None else str(item.tomogram), name)
    points, zero, how = _places(read, item, frame, key)
    return ParticleList(points, read.rotations, zero, frame, how)
