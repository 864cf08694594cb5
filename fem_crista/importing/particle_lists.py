"""The particles of a STAR file, placed in the frame of a case's geometry.

A particle lies at zero + size × coordinates + shift. This module settles the zero and the size
from the case's keys, the list's columns and the segmentation's header, in that order.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_crista.case.schema import Geometry
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import DECISIVE, SYNTHASE_HEIGHT, Membrane
from fem_crista.importing.segmentations.extraction import extract
from fem_crista.inputs.particle_tables import (
    DETECTOR_PIXEL,
    IMAGE_PIXEL,
    ORIGINAL_PIXEL,
    Particles,
    read_particles,
)
from fem_crista.inputs.units import length_unit_in_nm
from fem_crista.terms.placement import Place

VOXELS = "the segmentation's voxels"


@dataclass(frozen=True)
class TomogramFrame:
    """Where the tomogram lies in the frame of the geometry's file, in nm."""

    origin: Floats  # the centre of its first voxel
    centre: Floats | None
    voxel: Floats | None  # stands in for a pixel size that nothing else gives
    voxel_source: str


@dataclass(frozen=True)
class ParticleList:
    """Particles in the frame of the geometry's file, in nm."""

    coordinates: Floats  # (particle, xyz), in the list's own unit
    size: Floats  # of that unit
    zero: Floats  # the point from which the coordinates count
    frame: TomogramFrame
    read: Particles
    how: dict[str, Any]  # how the coordinates were read, for summary.json
    warning: str | None = None

    @property
    def points(self) -> Floats:
        return self.zero + self.size * self.coordinates + self.read.shifts

    @property
    def rotations(self) -> Floats | None:
        """(particle, 3, 3): `rotations @ v` is the reference's vector v in the tomogram."""
        return self.read.rotations

    @property
    def may_be_rescaled(self) -> bool:
        """Whether the pixel size is that of RELION's subtomograms.

        RELION 3 keeps the coordinates in the tomogram's pixels when it extracts with rescaling,
        but writes the new size in place of the old one (`preprocessing.cpp`).
        """
        source = self.how.get("pixel_size_from")
        return self.read.program == "RELION" and source in (IMAGE_PIXEL, DETECTOR_PIXEL)


def _tomogram(item: Place, geometry: Geometry) -> TomogramFrame:
    origin, centre = (
        None if point is None else np.array(point, dtype=float)
        for point in (item.tomogram_origin, item.tomogram_centre)
    )
    if geometry.is_segmentation:
        found = extract(geometry)
        if centre is None and (origin is None or np.allclose(origin, found.origin, 0, 1e-3)):
            centre = found.origin + found.shape / 2 * found.voxel_size
        origin = found.origin if origin is None else origin
        return TomogramFrame(origin, centre, found.voxel_size, VOXELS)
    in_pixels = geometry.unit and re.match(r"[\d.]", geometry.unit)
    voxel = np.full(3, length_unit_in_nm(str(geometry.unit))) if in_pixels else None
    return TomogramFrame(np.zeros(3) if origin is None else origin, centre, voxel, "geometry.unit")


def _pixel_size(read: Particles, item: Place, frame: TomogramFrame, key: str) -> tuple[str, Floats]:
    """Return where the size of the coordinates' pixels comes from, and that size."""
    if item.pixel_size is not None:
        return "pixel_size", np.array(float(item.pixel_size))
    sizes = dict(read.pixel_sizes)
    original, likeliest = sizes.pop(ORIGINAL_PIXEL, None), next(iter(sizes), None)
    # That column may be of the unbinned images, so it counts only if the voxels bear it out.
    if read.program == "RELION" and likeliest == IMAGE_PIXEL and original is not None:
        confirmed = frame.voxel is not None and np.allclose(original, frame.voxel, 1e-3, 0)
        if confirmed and not np.allclose(original, sizes[IMAGE_PIXEL], 1e-3, 0):
            return ORIGINAL_PIXEL, original
    if likeliest is not None:
        return likeliest, sizes[likeliest]
    if frame.voxel is not None:
        return frame.voxel_source, frame.voxel
    raise InputError(
        f"{key}.pixel_size is required: the file's coordinates are in pixels, and it does not say "
        "how large those are."
    )


def _are_fractions(read: Particles, item: Place, geometry: Geometry) -> bool:
    """Whether the coordinates run from 0 to 1 across the tomogram, as in Warp's matching."""
    if read.pixels is None or item.pixel_size is not None:
        return False
    within = bool((np.abs(read.pixels - 0.5) < 0.55).all())
    return within and (read.program == "Warp" or geometry.is_segmentation)


def _centre(frame: TomogramFrame, key: str, why: str) -> Floats:
    if frame.centre is None:
        raise InputError(
            f"{key}.tomogram_centre is required: the file's coordinates {why}. Give the "
            "tomogram's centre, in the frame of the geometry."
        )
    return frame.centre


def _in_unequal_voxels(found: ParticleList, geometry: Geometry, key: str) -> ParticleList:
    """Choose between a segmentation's unequal voxels and cubes, as the pixels of a list.

    A tomogram's voxels are cubes. So the segmentation was resampled, and the particles may have
    been picked before that or after it.
    """
    edge, membrane = float(found.size[0]), Membrane(extract(geometry).mesh)
    how = {"pixel_size_nm": edge, "pixel_size_from": f"{VOXELS} along x"}
    readings = found, replace(found, size=np.array(edge), how=found.how | how)
    scores, spreads = zip(*(membrane.fit(reading.points) for reading in readings), strict=True)
    if abs(scores[0] - scores[1]) > DECISIVE or None in spreads:
        return readings[int(scores[1] > scores[0])]
    # A list is centred on the membrane, or on heads of about a synthase's height.
    misses = [min(spread.median, abs(spread.median - SYNTHASE_HEIGHT)) for spread in spreads]
    in_cubes = misses[1] < misses[0] - 1
    warning = (
        f"{key}.pixel_size: the list does not say how large its pixels are. In the segmentation's "
        f"unequal voxels its particles lie {spreads[0].median:.3g} nm from the membrane, and in "
        f"cubes of {edge:.6g} nm they lie {spreads[1].median:.3g} nm from it. The "
        f"{'cubes' if in_cubes else 'voxels'} were taken, which is a guess. For cubes, state this "
        "key."
    )
    return replace(readings[in_cubes], warning=warning)


def particle_list(item: Place, geometry: Geometry, key: str) -> ParticleList:
    """Read the STAR file of a case's entry, whose dotted key is `key`. No surface is fitted."""
    assert item.file is not None
    name, frame, one = key.rpartition(": ")[2], _tomogram(item, geometry), np.array(1.0)
    read = read_particles(item.file, None if item.tomogram is None else str(item.tomogram), name)
    if read.pixels is None and item.pixel_size is not None:
        raise InputError(f"{key}.pixel_size: the file's coordinates are in Å. Remove this key.")
    from_corner = item.pixel_size is not None or item.tomogram_origin is not None
    if read.centred is not None and (
        read.pixels is None or (frame.centre is not None and not from_corner)
    ):
        if item.tomogram_origin is not None:
            raise InputError(
                f"{key}.tomogram_origin: the file's coordinates count from the centre of the "
                "tomogram. Give tomogram_centre in place of this key."
            )
        centre = _centre(frame, key, "count from the centre of the tomogram")
        return ParticleList(read.centred, one, centre, frame, read, {"coordinates": "centred"})
    coordinates = np.asarray(read.lengths if read.pixels is None else read.pixels)
    how: dict[str, Any]
    if _are_fractions(read, item, geometry):
        centre = _centre(frame, key, "are fractions of the tomogram's size")
        size, how = 2 * (centre - frame.origin), {"coordinates": "fractions"}
    elif item.tomogram_centre is not None:
        raise InputError(
            f"{key}.tomogram_centre: the file's coordinates count from a corner. Remove this key, "
            "or give tomogram_origin in its place."
        )
    elif read.pixels is None:
        size, how = one, {"coordinates": "angstroms"}
    else:
        source, size = _pixel_size(read, item, frame, key)
        how = {"coordinates": "pixels", "pixel_size_nm": float(np.median(size))}
        how["pixel_size_from"] = source
    found = ParticleList(coordinates, size, frame.origin, frame, read, how)
    if how.get("pixel_size_from") == VOXELS and np.ptp(size) > 1e-3 * size.max():
        return _in_unequal_voxels(found, geometry, key)
    return found
