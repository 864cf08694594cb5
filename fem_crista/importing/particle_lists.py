"""The particles of a list, placed in the frame of a case's geometry.

A particle lies at zero + scale × coordinates + shift. This module finds the zero and the scale from
the case's keys, the list's columns and the segmentation's header, in that order.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.case.tables.placement import Place
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.particle_heights import (
    DECISIVE_LOG_RATIO,
    SYNTHASE_HEIGHT,
    HeightSpread,
    MembraneLocator,
)
from fem_crista.importing.rotation_sense import are_inverted
from fem_crista.importing.segmentations.extraction import extract
from fem_crista.inputs.particle_tables import (
    DETECTOR_PIXEL,
    IMAGE_PIXEL,
    ORIGINAL_PIXEL,
    Particles,
    read_particles,
)
from fem_crista.inputs.units import length_unit_in_nm

SEGMENTATION_VOXELS = "the segmentation's voxels"  # a source of the pixel size, as messages name it
SIZE_TOLERANCE = 1e-3  # relative, within which two pixel sizes are equal
_ORIGIN_TOLERANCE = 1e-3  # nm
_CLEARLY_CLOSER = 1.0  # nm, by which a guess must come closer to a usual height than the default


@dataclass(frozen=True)
class TomogramFrame:
    """Where a tomogram lies in the frame of the geometry's file, in nm."""

    origin: Floats  # the centre of the tomogram's first voxel
    centre: Floats | None  # of the whole tomogram, if that is known
    voxel_size: Floats | None  # along x, y and z; used if nothing else gives a pixel size
    voxel_source: str  # where `voxel_size` comes from, in words for messages


@dataclass(frozen=True)
class ParticleList:
    """The particles of a list, with the map from their coordinates to the geometry's frame.

    Attributes:
        coordinates: (particle, xyz), in the list's own unit.
        scale: The length of that unit in nm. It broadcasts against `coordinates`.
        zero: The point from which the coordinates count, in nm in the frame of the geometry's file.
        frame: Where the tomogram lies.
        table: The particles as the file gives them.
        convention: How the coordinates were read, as entries for summary.json.
        warning: A message for the user, if the scale or the sense of the rotations is a guess.
    """

    coordinates: Floats
    scale: Floats
    zero: Floats
    frame: TomogramFrame
    table: Particles
    convention: dict[str, Any]
    warning: str | None = None

    @property
    def points(self) -> Floats:
        """The particles' positions (particle, xyz), in nm in the frame of the geometry's file."""
        return self.zero + self.scale * self.coordinates + self.table.shifts

    @property
    def rotations(self) -> Floats | None:
        """The particles' rotation matrices (particle, 3, 3), or None if the list has no angles.

        `rotations @ v` is the reference's vector v in the tomogram.
        """
        return self.table.rotations

    @property
    def coordinate_kind(self) -> str:
        """What the coordinates are: "pixels", "angstroms", "centred", "fractions" or "nm"."""
        return str(self.convention["coordinates"])

    @property
    def pixel_size_source(self) -> str | None:
        """The key, column or file that gave the pixel size, if the coordinates are in pixels."""
        return self.convention.get("pixel_size_from")

    @property
    def may_be_rescaled(self) -> bool:
        """Whether the pixel size is that of RELION's subtomograms, and so may be the wrong one.

        RELION 3 keeps the coordinates in the tomogram's pixels when it extracts with rescaling,
        but writes the new size in place of the old one (`preprocessing.cpp`).
        """
        is_subtomogram_pixel = self.pixel_size_source in (IMAGE_PIXEL, DETECTOR_PIXEL)
        return self.table.program == "RELION" and is_subtomogram_pixel


def _optional_point(point: Any) -> Floats | None:
    """Convert the three coordinates of a case's key to an array, and leave None as it is."""
    return None if point is None else np.array(point, dtype=float)


def _tomogram_frame(entry: Place, geometry: Geometry) -> TomogramFrame:
    """Locate a particle list's tomogram, from the keys of its `entry` or else from the geometry.

    A segmentation is taken to be the whole tomogram, unless the entry states another origin. For a
    mesh, the origin defaults to 0, and a `geometry.unit` such as "1.2 nm" is taken for the voxel.
    """
    origin = _optional_point(entry.tomogram_origin)
    centre = _optional_point(entry.tomogram_centre)
    if geometry.is_segmentation:
        try:
            segmentation = extract(geometry)
        except FormatError as error:
            raise InputError(f"{geometry.file or 'geometry.voxels'}: {error}.") from None
        if origin is None:
            origin = segmentation.origin
        if centre is None and np.allclose(origin, segmentation.origin, 0, _ORIGIN_TOLERANCE):
            centre = segmentation.origin + segmentation.shape / 2 * segmentation.voxel_size
        return TomogramFrame(origin, centre, segmentation.voxel_size, SEGMENTATION_VOXELS)

    voxel_size = None
    if geometry.unit and re.match(r"[\d.]", geometry.unit):
        voxel_size = np.full(3, length_unit_in_nm(str(geometry.unit)))
    if origin is None:
        origin = np.zeros(3)
    return TomogramFrame(origin, centre, voxel_size, "geometry.unit")


def _pixel_size(
    table: Particles, entry: Place, frame: TomogramFrame, key: str
) -> tuple[str, Floats]:
    """Return the name of the source of a list's pixel size, and that size in nm.

    The entry's `pixel_size` comes first, then the list's likeliest column, then the tomogram's
    voxels. If there is none of these, InputError names the entry's dotted `key`.
    """
    if entry.pixel_size is not None:
        return "pixel_size", np.array(float(entry.pixel_size))
    sizes = dict(table.pixel_sizes)
    original = sizes.pop(ORIGINAL_PIXEL, None)
    likeliest = next(iter(sizes), None)
    # The original pixel may be that of the unbinned images, so it counts only if the voxels agree.
    if (
        table.program == "RELION"
        and likeliest == IMAGE_PIXEL
        and original is not None
        and frame.voxel_size is not None
        and np.allclose(original, frame.voxel_size, SIZE_TOLERANCE, 0)
        and not np.allclose(original, sizes[IMAGE_PIXEL], SIZE_TOLERANCE, 0)
    ):
        return ORIGINAL_PIXEL, original
    if likeliest is not None:
        return likeliest, sizes[likeliest]
    if frame.voxel_size is not None:
        return frame.voxel_source, frame.voxel_size
    raise InputError(
        f"{key}.pixel_size is required: the file's coordinates are in pixels, and it does not say "
        "how large those are."
    )


def _coordinates_are_fractions(table: Particles, entry: Place, geometry: Geometry) -> bool:
    """Return whether a list's coordinates run from 0 to 1 across the tomogram, as Warp's can."""
    if table.pixels is None or entry.pixel_size is not None or table.program == "Portal":
        return False
    nearly_in_unit_cube = bool((np.abs(table.pixels - 0.5) < 0.55).all())
    return nearly_in_unit_cube and (table.program == "Warp" or geometry.is_segmentation)


def _required_centre(frame: TomogramFrame, key: str, reason: str) -> Floats:
    """Return the tomogram's centre in nm, or raise InputError to ask for it in the entry `key`.

    `reason` completes the words "the file's coordinates ..." in that message.
    """
    if frame.centre is None:
        raise InputError(
            f"{key}.tomogram_centre is required: the file's coordinates {reason}. Give the "
            "tomogram's centre, in the frame of the geometry."
        )
    return frame.centre


def _distance_from_usual_height(spread: HeightSpread) -> float:
    """Return how far the median height is from 0 or from a synthase's height, whichever is nearer.

    A list is usually centred either on the membrane, or on heads of about a synthase's height.
    """
    return min(spread.median, abs(spread.median - SYNTHASE_HEIGHT))


def _choose_voxels_or_cubes(in_voxels: ParticleList, geometry: Geometry, key: str) -> ParticleList:
    """Return a list read in a segmentation's unequal voxels, or in cubes, whichever fits better.

    A tomogram's voxels are cubes. So the segmentation was resampled, and the particles may have
    been picked before that or after it. The cubes have the voxels' length along x. If the heights
    above the membrane do not decide, the result carries a warning for the entry `key`.
    """
    edge = float(in_voxels.scale[0])
    cubes = {"pixel_size_nm": edge, "pixel_size_from": f"{SEGMENTATION_VOXELS} along x"}
    in_cubes = replace(in_voxels, scale=np.array(edge), convention=in_voxels.convention | cubes)

    membrane = MembraneLocator(extract(geometry).mesh)
    voxel_score, voxel_spread = membrane.score_heights(in_voxels.points)
    cube_score, cube_spread = membrane.score_heights(in_cubes.points)
    is_decided = abs(voxel_score - cube_score) > DECISIVE_LOG_RATIO
    if is_decided or voxel_spread is None or cube_spread is None:
        return in_cubes if cube_score > voxel_score else in_voxels

    voxel_misfit = _distance_from_usual_height(voxel_spread)
    take_cubes = _distance_from_usual_height(cube_spread) < voxel_misfit - _CLEARLY_CLOSER
    warning = (
        f"{key}.pixel_size: the list does not say how large its pixels are. In the segmentation's "
        f"unequal voxels its particles lie {voxel_spread.median:.3g} nm from the membrane, and in "
        f"cubes of {edge:.6g} nm they lie {cube_spread.median:.3g} nm from it. The "
        f"{'cubes' if take_cubes else 'voxels'} were taken, which is a guess. For cubes, state "
        "this key."
    )
    return replace(in_cubes if take_cubes else in_voxels, warning=warning)


def _list_from_corner(
    table: Particles, entry: Place, frame: TomogramFrame, geometry: Geometry, key: str
) -> ParticleList:
    """Place a list whose coordinates count from the tomogram's first voxel.

    The coordinates may be fractions of the tomogram's size, lengths, or pixels. `key` is the dotted
    key of the case's `entry`, for messages.
    """
    coordinates = np.asarray(table.lengths if table.pixels is None else table.pixels)

    def placed_with(scale: Floats, **convention: Any) -> ParticleList:
        return ParticleList(coordinates, scale, frame.origin, frame, table, convention)

    if _coordinates_are_fractions(table, entry, geometry):
        centre = _required_centre(frame, key, "are fractions of the tomogram's size")
        return placed_with(2 * (centre - frame.origin), coordinates="fractions")
    if entry.tomogram_centre is not None:
        raise InputError(
            f"{key}.tomogram_centre: the file's coordinates count from a corner. Remove this key, "
            "or give tomogram_origin in its place."
        )
    if table.pixels is None:
        return placed_with(np.array(1.0), coordinates="angstroms")  # already converted to nm

    source, size = _pixel_size(table, entry, frame, key)
    particles = placed_with(
        size, coordinates="pixels", pixel_size_nm=float(np.median(size)), pixel_size_from=source
    )
    if source == SEGMENTATION_VOXELS and np.ptp(size) > SIZE_TOLERANCE * size.max():
        return _choose_voxels_or_cubes(particles, geometry, key)
    return particles


def _in_fitting_sense(particles: ParticleList, geometry: Geometry, key: str) -> ParticleList:
    """Return a list of the Portal, with its matrices inverted if a segmentation clearly asks so.

    Versions of the Portal's converter differ in whether they invert the rotation that RELION's
    Euler angles give, and a file does not say which wrote it. `key` is the entry's dotted key.
    """
    rotations = particles.rotations
    if rotations is None or not geometry.is_segmentation:
        return particles
    if not are_inverted(MembraneLocator(extract(geometry).mesh), particles.points, rotations):
        return particles
    warning = (
        f"{key}.file: its matrices fit the membrane only if they turn the tomogram into the "
        "reference, which is the reverse of the Portal's convention. Their inverses were taken. "
        "Check the orientations in a viewer."
    )
    return replace(
        particles,
        table=replace(particles.table, rotations=rotations.mT),
        convention=particles.convention | {"rotations": "inverted"},
        warning=" ".join(filter(None, [particles.warning, warning])),
    )


def _list_from_arrays(entry: Place, frame: TomogramFrame) -> ParticleList:
    """Place the particles of an entry's `points`, which are in nm.

    They are in the geometry's own frame, as those of a CSV file are. So they count from 0 and not
    from a segmentation's first voxel, unless the entry states `tomogram_origin`.
    """
    if entry.tomogram_origin is None:
        frame = replace(frame, origin=np.zeros(3))
    points = entry.points
    table = Particles(np.zeros_like(points), entry.orientations, lengths=points, program="Python")
    return ParticleList(points, np.array(1.0), frame.origin, frame, table, {"coordinates": "nm"})


def particle_list(entry: Place, geometry: Geometry, key: str) -> ParticleList:
    """Read the list of a case's `entry`, and place its particles in the geometry's frame.

    No smooth surface is fitted. `key` is the entry's dotted key, for messages.
    """
    frame = _tomogram_frame(entry, geometry)
    if entry.file is None:
        return _list_from_arrays(entry, frame)
    tomogram_name = None if entry.tomogram is None else str(entry.tomogram)
    key_without_file = key.rpartition(": ")[2]
    table = read_particles(entry.file, tomogram_name, key_without_file)
    if table.pixels is None and entry.pixel_size is not None:
        raise InputError(f"{key}.pixel_size: the file's coordinates are in Å. Remove this key.")
    if table.program == "Portal":
        particles = _list_from_corner(table, entry, frame, geometry, key)
        return _in_fitting_sense(particles, geometry, key)

    # A file may have both centred coordinates and pixels. Then the centred ones are used, unless
    # the centre is unknown or the entry's keys are about the pixels.
    keys_mean_pixels = entry.pixel_size is not None or entry.tomogram_origin is not None
    prefers_pixels = table.pixels is not None and (frame.centre is None or keys_mean_pixels)
    if table.centred is None or prefers_pixels:
        return _list_from_corner(table, entry, frame, geometry, key)

    if entry.tomogram_origin is not None:
        raise InputError(
            f"{key}.tomogram_origin: the file's coordinates count from the centre of the "
            "tomogram. Give tomogram_centre in place of this key."
        )
    centre = _required_centre(frame, key, "count from the centre of the tomogram")
    convention = {"coordinates": "centred"}
    return ParticleList(table.centred, np.array(1.0), centre, frame, table, convention)
