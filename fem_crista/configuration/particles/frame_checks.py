"""Checks that a list of particles was read in the right scale and frame.

Each check reads the list in other ways, and asks under which reading its particles lie at one
height above the membrane. There are three checks: for settings that were left to their defaults,
for the usual mistakes of unit, binning and axes, and for a shift of the whole list.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_crista.case.tables.placement import Place
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import (
    DECISIVE_LOG_RATIO,
    MAX_PROTEIN_HEIGHT,
    MAX_SCATTER,
    MIN_PARTICLES,
    POSITION_TOLERANCE,
    HeightSpread,
    MembraneLocator,
    subsample,
)
from fem_crista.importing.particle_lists import SEGMENTATION_VOXELS, SIZE_TOLERANCE, ParticleList
from fem_crista.mesh.triangles import norm, point_text, unit

_BINNING_FACTORS = 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16
# In nm: the range of the pixels of tomograms and of their tilt images.
_MIN_PIXEL_SIZE = 0.03
_MAX_PIXEL_SIZE = 10.0
_AXIS_SWAPS = {"x and y": [1, 0, 2], "x and z": [2, 1, 0], "y and z": [0, 2, 1]}

# The scatter of a list is the interquartile range of its heights.
_CLEARLY_BETTER = 2.5  # a reading fits clearly better if its scatter is so many times smaller
_LEAD_OVER_NEXT = 1.4  # the same ratio, of the best correction against the next best
_MAX_CORRECTED_SCATTER = 4.0  # nm: particles at random among close cristae have hardly more
_MIN_SCATTER_FOR_SHIFT = 1.5  # nm: below this, a shift of the list is not worth a warning
_SURFACE_SCATTER = 0.25  # nm: the scatter that the errors of the surface itself give
_MAX_SCATTER_PER_NOISE = 1.4  # a larger ratio shows that the heights vary smoothly with position
_TRIAL_SHIFTS = 7.0 * np.array(list(itertools.product((-1, 1), repeat=3)))  # nm

_RESCALED_TEXT = "is the pixel of its subtomograms, which RELION may have extracted with rescaling"


@dataclass(frozen=True)
class _UnstatedSetting:
    """A key that neither a particle list nor the case states, and that may have another value.

    Attributes:
        key: The name of the key, such as "pixel_size".
        cause: Why the default may be wrong, as words for a message.
        default_text: The value that was taken, as it would be written in a case file.
        other_text: The other value, likewise.
        changes: The fields of `ParticleList` to replace, to read the list with the other value.
    """

    key: str
    cause: str
    default_text: str
    other_text: str
    changes: dict[str, Any]


@dataclass(frozen=True)
class _Correction:
    """The positions of a list's particles, if one possible mistake in reading it is undone."""

    text: str  # completes the words "With ..., the list would lie"
    points: Floats
    is_binning: bool = False


def _point_text(point: Floats) -> str:
    """Return a point in nm as it is written in a case file: ["1 nm", "2 nm", "3 nm"]."""
    return "[" + ", ".join(f'"{x + 0.0:.7g} nm"' for x in point) + "]"


def _size_text(size: Floats) -> str:
    """Return the median of some pixel sizes in nm as it is written in a case file: "1.2 nm"."""
    return f'"{np.median(size):.6g} nm"'


def _spread_text(spread: HeightSpread | None) -> str:
    """Return words on how far particles lie from the membrane. None means that none lies near."""
    if spread is None:
        return "no particle lies near the membrane"
    return (
        f"the particles lie {spread.median:.3g} nm from the membrane, with quartiles "
        f"{spread.scatter:.2g} nm apart"
    )


def _other_pixel_sizes(particles: ParticleList) -> dict[str, Floats]:
    """Return the pixel sizes in nm that the files state but that were not used, by their source.

    A size is left out if it is not one number, which the key `pixel_size` could give, or if it
    would hardly move any particle.
    """
    frame = particles.frame
    stated = particles.table.pixel_sizes | {frame.voxel_source: frame.voxel_size}
    others = {}
    for source, size in stated.items():
        if size is None or not np.ptp(size) < SIZE_TOLERANCE * size.max():
            continue
        moves = norm((np.median(size) - particles.scale) * particles.coordinates)
        if moves.max() > POSITION_TOLERANCE / 2:
            others[source] = np.asarray(np.median(size))
    return others


def _origin_is_from_header(particles: ParticleList, entry: Place) -> bool:
    """Return whether the tomogram's origin is not 0, and comes only from the voxels' header."""
    is_stated = entry.tomogram_origin is not None or entry.tomogram_centre is not None
    return not is_stated and bool(np.abs(particles.frame.origin).max() > POSITION_TOLERANCE / 4)


def _uncropped_tomogram(origin: Floats, centre: Floats, coordinate_kind: str) -> _UnstatedSetting:
    """Return the setting that takes a segmentation for a box cut out of a larger tomogram.

    `origin` and `centre` are the box's, in nm. The tomogram is taken to be the smallest that starts
    at 0 and holds the box. `coordinate_kind` says how the particle list gives its coordinates.
    """
    cause = (
        f"the segmentation's header puts its first voxel at {point_text(origin)} nm, so it may be "
        "a box that was cut out of the list's tomogram"
    )
    whole_origin = np.zeros(3)
    whole_centre = centre - origin / 2
    if coordinate_kind == "centred":
        default, other = _point_text(centre), _point_text(whole_centre)
        return _UnstatedSetting("tomogram_centre", cause, default, other, {"zero": whole_centre})
    changes = {"zero": whole_origin}
    if coordinate_kind == "fractions":
        changes["scale"] = 2 * whole_centre
    default, other = _point_text(origin), _point_text(whole_origin)
    return _UnstatedSetting("tomogram_origin", cause, default, other, changes)


def _unstated_settings(particles: ParticleList, entry: Place) -> list[_UnstatedSetting]:
    """List the other values that a particle list's unstated origin and pixel size may have."""
    frame = particles.frame
    settings = []
    if _origin_is_from_header(particles, entry) and frame.centre is not None:
        settings.append(_uncropped_tomogram(frame.origin, frame.centre, particles.coordinate_kind))
    if particles.may_be_rescaled:
        for source, size in _other_pixel_sizes(particles).items():
            cause = (
                f"the list's {particles.pixel_size_source} {_RESCALED_TEXT}, and the coordinates "
                f"may count in {source}"
            )
            default, other = _size_text(particles.scale), _size_text(size)
            settings.append(_UnstatedSetting("pixel_size", cause, default, other, {"scale": size}))
    return settings


def _check_unstated_settings(
    membrane: MembraneLocator, particles: ParticleList, entry: Place, key: str
) -> str | None:
    """Return a warning if another origin or pixel size fits a list as well as the default does.

    Each other value is tried alone, and then in pairs. `key` is the dotted key of the `entry`.

    Raises:
        InputError: If another value fits far better than the default.
    """
    settings = _unstated_settings(particles, entry)
    if not settings:
        return None
    combinations = [[setting] for setting in settings]
    combinations += [[a, b] for a, b in itertools.combinations(settings, 2) if a.key != b.key]

    default_score, default_spread = membrane.score_heights(particles.points)
    best_score = max(default_score - DECISIVE_LOG_RATIO, DECISIVE_LOG_RATIO)  # the least to count
    best_spread = None
    best: list[_UnstatedSetting] = []
    for combination in combinations:
        reread = particles
        for setting in combination:
            reread = replace(reread, **setting.changes)
        score, spread = membrane.score_heights(reread.points)
        if spread and spread.is_plausible and score > best_score:
            best_score, best_spread, best = score, spread, combination
    if not best:
        return None

    causes = ". Also, ".join(setting.cause for setting in best)
    default = " and ".join(f"{setting.key} = {setting.default_text}" for setting in best)
    other = " and ".join(f"{setting.key} = {setting.other_text}" for setting in best)
    comparison = (
        f"{causes}. With {default}, {_spread_text(default_spread)}. "
        f"With {other}, {_spread_text(best_spread)}."
    )
    if best_score > default_score + DECISIVE_LOG_RATIO:
        raise InputError(
            f"{key}.{best[0].key} is required: {comparison} The second fits far better. State the "
            "right one."
        )
    return (
        f"{key}.{best[0].key}: {comparison} Either may be right. The first was taken, which is a "
        "guess: state the right one."
    )


def _scale_corrections(particles: ParticleList, entry: Place) -> list[_Correction]:
    """List a particle list's positions under each other pixel size, unit and binning factor."""
    in_pixels = particles.coordinate_kind == "pixels"
    corrections = []

    def add(words: str, scale: Floats, is_binning: bool = False) -> None:
        """Add the correction to that `scale` in nm, unless it is an impossible pixel size."""
        if in_pixels and not _MIN_PIXEL_SIZE <= np.median(scale) <= _MAX_PIXEL_SIZE:
            return
        text = f"its coordinates {words}"
        if in_pixels and not np.ptp(scale):
            text += f" (pixel_size = {_size_text(scale)})"
        corrections.append(_Correction(text, replace(particles, scale=scale).points, is_binning))

    if in_pixels:
        for source, size in _other_pixel_sizes(particles).items():
            add(f"in {source}", size)
        add("in Å", np.array(0.1))
        add("in nm", np.array(1.0))
    for factor in _BINNING_FACTORS:
        add(f"multiplied by {factor:g}", particles.scale * factor, is_binning=True)
        add(f"divided by {factor:g}", particles.scale / factor, is_binning=True)

    frame = particles.frame
    if in_pixels and entry.pixel_size is not None and frame.centre is not None:
        as_fractions = replace(particles, scale=2 * (frame.centre - frame.origin))
        text = "its coordinates as fractions of the tomogram (no pixel_size)"
        corrections.append(_Correction(text, as_fractions.points))
    return corrections


def _axis_corrections(particles: ParticleList) -> list[_Correction]:
    """List a particle list's positions with two axes swapped, one mirrored, or another origin."""
    points, zero, frame = particles.points, particles.zero, particles.frame
    corrections = [
        _Correction(f"{pair} swapped", zero + (points - zero)[:, order])
        for pair, order in _AXIS_SWAPS.items()
    ]
    if frame.centre is None:
        return corrections
    for axis, name in zip(np.eye(3), "xyz", strict=True):
        mirrored = points - 2 * axis * (points - frame.centre)
        corrections.append(_Correction(f"{name} mirrored", mirrored))

    if particles.coordinate_kind == "centred":
        other_zero = frame.origin
        text = f"its origin at the tomogram's corner (tomogram_centre = {_point_text(other_zero)})"
    else:
        other_zero = frame.centre
        text = f"its origin at the tomogram's centre (tomogram_origin = {_point_text(other_zero)})"
    corrections.append(_Correction(text, points - zero + other_zero))
    return corrections


def _is_shifted(membrane: MembraneLocator, points: Floats) -> bool:
    """Return whether moving all `points` by one vector would remove most scatter of their heights.

    A small shift t adds n·t to the height over a sheet with the normal n. So t is found by the
    linear regression of the heights on the normals.
    """
    offsets = membrane.offsets(points)
    heights = norm(offsets)
    design_matrix = np.column_stack([np.ones(len(points)), unit(offsets)])
    # The cutoff drops the directions in which the normals hardly vary.
    coefficients = np.linalg.lstsq(design_matrix, heights, rcond=1e-2)[0]
    residuals = heights - design_matrix @ coefficients
    threshold = max(_CLEARLY_BETTER * HeightSpread.of(residuals).scatter, _MIN_SCATTER_FOR_SHIFT)
    return len(points) >= 2 * MIN_PARTICLES and HeightSpread.of(heights).scatter > threshold


def _fit_is_no_accident(membrane: MembraneLocator, points: Floats, scatter: float) -> bool:
    """Return whether `points` lie at one height because their frame is right, and not by chance.

    `scatter` is the interquartile range of their heights, in nm. It must grow clearly when the list
    is moved by some nm, must look like noise, and must not be due to a shift of the list.
    """
    from scipy.spatial import KDTree

    distances, indices = KDTree(points).query(points, [2])  # the nearest is the point itself
    spacings, neighbours = distances[:, 0], indices[:, 0]
    # A list that has shrunk towards a dot lies at one height wherever it is.
    if np.median(spacings) < POSITION_TOLERANCE:
        return False
    shifted_scatters = [
        HeightSpread.of(membrane.distances(points + shift)).scatter for shift in _TRIAL_SHIFTS
    ]
    if np.median(shifted_scatters) < _CLEARLY_BETTER * (scatter + _SURFACE_SCATTER):
        return False

    # In the right frame the heights vary by noise, so neighbours differ as much as any two
    # particles do (Geary's ratio). For Gaussian noise the scatter is √2 times their median step.
    heights = membrane.distances(points)
    noise = np.sqrt(2) * np.median(np.abs(heights - heights[neighbours]))
    looks_like_noise = bool(scatter < _MAX_SCATTER_PER_NOISE * noise + _SURFACE_SCATTER)
    return looks_like_noise and not _is_shifted(membrane, points)


@dataclass(frozen=True)
class _FittingCorrection:
    """A correction under which a list lies at one height, with a score that is lower if better."""

    text: str
    sample: Floats  # some of the corrected points
    median_height: float  # nm
    score: float


def _best_correction_text(
    membrane: MembraneLocator, corrections: list[_Correction], scatter: float
) -> str | None:
    """Return a sentence that names the one correction which makes a list fit, or None.

    The correction must give far less than the list's present `scatter` of heights, in nm, and be
    clearly ahead of every correction that puts the particles elsewhere.
    """
    max_scatter = min(scatter / _CLEARLY_BETTER, _MAX_CORRECTED_SCATTER)
    fits = []
    for correction in corrections:
        sample = subsample(correction.points)
        spread = HeightSpread.of(membrane.distances(sample))
        is_tight = spread.median <= MAX_PROTEIN_HEIGHT and spread.scatter <= max_scatter
        if is_tight and _fit_is_no_accident(membrane, sample, spread.scatter):
            # Among so many binnings one may come close by chance, so they must fit better.
            penalty = _LEAD_OVER_NEXT**2 if correction.is_binning else 1
            score = (spread.scatter + _SURFACE_SCATTER) * penalty
            fits.append(_FittingCorrection(correction.text, sample, spread.median, score))
    if not fits:
        return None

    # Rounded, so that round-off does not decide between two names for the same correction.
    best = min(fits, key=lambda fit: round(fit.score, 6))
    for fit in fits:
        is_distinct = np.median(norm(fit.sample - best.sample)) > POSITION_TOLERANCE
        if is_distinct and fit.score < _LEAD_OVER_NEXT * best.score:
            return None
    return f"With {best.text}, the list would lie {best.median_height:.2g} nm from it."


def _mistake_text(
    membrane: MembraneLocator, particles: ParticleList, entry: Place, spread: HeightSpread
) -> str | None:
    """Return sentences that name a wrong unit, binning, axis or origin of a list, or None.

    `spread` is that of the particles' heights as the list was read.
    """
    # The scatter of a list that has shrunk to a dot says nothing.
    scatter = np.inf if spread.median > MAX_PROTEIN_HEIGHT else spread.scatter
    corrections = _scale_corrections(particles, entry) + _axis_corrections(particles)
    text = _best_correction_text(membrane, corrections, scatter)
    if text and particles.may_be_rescaled and "pixel_size" in text:
        text += f" The list's {particles.pixel_size_source} {_RESCALED_TEXT}."
    return text


def _zero_key(particles: ParticleList) -> str:
    """Return the key of a case that places a list: "tomogram_centre" or "tomogram_origin"."""
    needs_centre = particles.coordinate_kind in ("centred", "fractions")
    return "tomogram_centre" if needs_centre else "tomogram_origin"


def _shift_warning(particles: ParticleList, entry: Place, key: str) -> str:
    """Return the warning for a list that would fit if it were shifted, in the entry `key`.

    Raises:
        InputError: If the origin comes from a segmentation's header, and so is probably wrong.
    """
    finding = "the particles would lie at one height if the whole list were shifted"
    keys = _zero_key(particles)
    if _origin_is_from_header(particles, entry):
        raise InputError(
            f"{key}.{keys} is required: {finding}. The segmentation's header has an "
            "origin, so it is probably a box that was cut out of the list's tomogram."
        )
    if particles.coordinate_kind == "pixels":
        keys += " and pixel_size"
    return f"{key}.file: {finding}, which suggests a wrong frame or scale. Check {keys}."


def _keys_to_check_text(particles: ParticleList) -> str:
    """Return a sentence that names the keys to check, if a list misfits for no known cause."""
    text = "Check tomogram"
    if particles.coordinate_kind == "pixels":
        text += ", pixel_size and the binning"
    text += f", and {_zero_key(particles)}"
    if particles.frame.voxel_source == SEGMENTATION_VOXELS:
        text += ", which a segmentation that was cut out needs"
    return f"{text}."


def check_frame(
    membrane: MembraneLocator, particles: ParticleList, heights: Floats, entry: Place, key: str
) -> str | None:
    """Return a warning if a list's scale or frame may be wrong, or None if it fits the membrane.

    Args:
        membrane: The whole surface of the geometry's file.
        particles: The list, as it was read.
        heights: Of the particles above their own sheets, in nm.
        entry: The case's entry that names the list.
        key: The dotted key of that entry, for messages.

    Raises:
        InputError: If another reading clearly fits better. For a mistake of unit, binning or axes,
            an entry that states `max_distance` gets only a warning.
    """
    misfit = (
        f"{key}.file: the particles lie a median of {np.median(heights):.3g} nm from the membrane. "
        "That suggests a wrong scale or frame."
    )
    points = particles.points
    # Most particles of a tomogram lie outside a box that was cut out of it.
    if entry.tomogram_origin or entry.tomogram_centre or particles.frame.origin.any():
        in_box = membrane.near_bounding_box(points)
        if in_box.sum() >= MIN_PARTICLES:
            points, heights = points[in_box], heights[in_box]
    spread = HeightSpread.of(heights)
    has_enough = len(points) >= MIN_PARTICLES
    is_too_high = spread.median > MAX_PROTEIN_HEIGHT
    is_implausible = is_too_high or (has_enough and spread.scatter > MAX_SCATTER)

    if has_enough and (is_implausible or spread.scatter > MAX_SCATTER / 3):
        mistake = _mistake_text(membrane, particles, entry, spread)
        if mistake and entry.max_distance is not None:
            return f"{misfit} {mistake}"
        if mistake:
            raise InputError(
                f"{misfit} {mistake} Correct that, or state max_distance to use the list as it is."
            )
    settings_warning = _check_unstated_settings(membrane, particles, entry, key)
    if spread.scatter > _MIN_SCATTER_FOR_SHIFT and _is_shifted(membrane, subsample(points)):
        return _shift_warning(particles, entry, key)
    if settings_warning:
        return settings_warning
    if is_implausible:
        return f"{misfit} {_keys_to_check_text(particles)}"
    return None
