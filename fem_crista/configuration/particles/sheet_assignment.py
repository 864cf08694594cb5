"""Assignment of each particle to the sheet of membrane that it stands on.

A synthase's head may be closer to the next crista than to its own. Its orientation tells them
apart: one axis of the reference points away from the sheet that it stands on. That axis is the
choice of whoever made the reference, so it is found from the list: it is the axis under which most
particles have a sheet at one height.
"""

from dataclasses import dataclass

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import (
    MAX_PROTEIN_HEIGHT,
    MIN_PARTICLES,
    POSITION_TOLERANCE,
    SYNTHASE_HEIGHT,
    MembraneLocator,
    one_height_log_ratio,
    subsample,
)
from fem_crista.inputs.kinds import SIGNED_AXES
from fem_crista.mesh.triangles import Mask, dot, norm, point_text, unit

_COORDINATE_AXES = dict(zip(SIGNED_AXES, np.vstack([np.eye(3), -np.eye(3)]), strict=True))

_UPRIGHT_COSINE = np.cos(np.radians(60))  # of the most that a particle may tilt on its sheet
_FACING_COSINE = np.cos(np.radians(45))  # of the angle within which two sheets face each other
_SAME_AXIS_COSINE = np.cos(np.radians(20))  # within this, a list's own axis is taken for x, y or z
_TILT_ERROR = np.radians(8)  # of a mean tilt, from the roughness of the surface and of the angles
_STEEP_TILT = np.radians(35)  # a mean tilt at which the ray along the axis may miss its own sheet

_IN_MEMBRANE = 2.5  # nm: a particle that is this close to a sheet belongs to that sheet
_HEIGHT_ERROR = 2.5  # nm: by how much the height of a synthase's centre varies between references
_SYNTHASE_MARGIN = 1.5  # nm: a list that lies this close to their height may be of synthases
_RIVAL_DISTANCE_RATIO = (
    1.35  # a sheet under so many times as far as the closest may be the right one
)

# The share of the particles to which an axis must give a sheet. More is asked of angles that are
# all alike, since those may be placeholders.
_MIN_SHARE_ON_SHEET = 0.6
_MIN_SHARE_IF_ALIKE = 0.9
_CLEARLY_FEWER = 0.15  # a difference between two shares of the particles

# An axis suits as well as the best if its log-likelihood is lower by at most the larger of a fixed
# margin and a share, and if its mean tilt is at most so many times that of the most upright axis.
_SCORE_MARGIN = 5
_RELATIVE_SCORE_MARGIN = 0.2
_MAX_TILT_RATIO = 1.5


@dataclass(frozen=True)
class SheetAssignment:
    """Where on a membrane each particle of a list stands. Each array has a row for each particle.

    Attributes:
        feet: The point of the particle's own sheet under the particle, in nm.
        heights: Of the particle above its foot, in nm.
        not_closest: Whether the particle's own sheet is not the closest sheet.
        sheet_missing: Whether the particle points at the closest sheet, from a sheet that the
            geometry lacks.
        conflicting: Whether its angles choose the closest sheet, but the list's usual height
            chooses another.
        axis: The axis of the reference that points away from the sheets, if the angles were used.
        rival_axis: Another axis that suits the list as well.
    """

    feet: Floats
    heights: Floats
    not_closest: Mask
    sheet_missing: Mask
    conflicting: Mask
    axis: str | None = None
    rival_axis: str | None = None


@dataclass(frozen=True)
class _AxisFit:
    """How a list's particles stand, if one axis of the reference points away from their sheets."""

    heights: Floats  # nm; infinite for a particle with no sheet under it
    normals: Floats  # of those sheets, towards the particles
    closest_cosines: Floats  # between the axis and the direction from the closest sheet
    mean_tilt: float  # the mean angle between the axis and the normals, in radians

    @property
    def on_sheet(self) -> Mask:
        """Whether each particle has a sheet under it, against the direction of its axis."""
        return np.isfinite(self.heights)

    @property
    def median_height(self) -> float:
        """The median height, in nm, of the particles that have a sheet under them."""
        return float(np.median(self.heights[self.on_sheet]))


def _fit_axis(
    membrane: MembraneLocator, points: Floats, offsets: Floats, ups: Floats, max_height: float
) -> _AxisFit:
    """Find the sheet under each particle, if the unit vectors `ups` point away from their sheets.

    That is the closest sheet if the particle stands upright on it, and otherwise the sheet that a
    ray against `ups` hits. `offsets` are the vectors to the `points` from the closest sheets. A
    particle has no sheet if the one that is hit lies aslant, or over `max_height` nm below.
    """
    heights = norm(offsets)
    normals = unit(offsets)
    closest_cosines = dot(normals, ups)
    needs_ray = closest_cosines < _UPRIGHT_COSINE
    heights[needs_ray], normals[needs_ray] = membrane.heights_along_rays(
        points[needs_ray], -ups[needs_ray], max_height / _UPRIGHT_COSINE
    )
    cosines = dot(normals, ups)
    heights[needs_ray & ((cosines < _UPRIGHT_COSINE) | (heights > max_height))] = np.inf
    tilts = np.arccos(np.minimum(cosines[np.isfinite(heights)], 1))
    return _AxisFit(heights, normals, closest_cosines, float(tilts.sum() / max(len(tilts), 1)))


def _candidate_axes(rotations: Floats, offsets: Floats) -> dict[str, Floats]:
    """Return, by name, the unit vectors of the reference that may point away from the membrane.

    They are ±x, ±y and ±z. If the directions of the `offsets` from the membrane, turned into the
    reference's frame, have an oblique principal axis, then both senses of that axis are added.
    """
    normals = np.einsum("pji,pj->pi", rotations, unit(offsets))
    _, eigenvectors = np.linalg.eigh(normals.T @ normals)
    principal = eigenvectors[:, -1]
    if len(normals) < MIN_PARTICLES or np.abs(principal).max() > _SAME_AXIS_COSINE:
        return _COORDINATE_AXES
    return _COORDINATE_AXES | {point_text(axis.round(2)): axis for axis in (principal, -principal)}


def _suitable_axes(
    fits: dict[str, _AxisFit], axes: dict[str, Floats], min_share: float
) -> list[str]:
    """Return the names of the axes that suit a list about as well as the best, most upright first.

    An axis must give a sheet to `min_share` of the particles, and is scored by how well those lie
    at one height. Of two axes within 60° of each other, only the more upright is kept.
    """
    scores = {
        name: one_height_log_ratio(fit.heights)
        for name, fit in fits.items()
        if fit.on_sheet.mean() >= min_share
    }
    best_score = max(scores.values(), default=0.0)
    min_score = best_score - max(_SCORE_MARGIN, _RELATIVE_SCORE_MARGIN * abs(best_score))
    names: list[str] = []
    for name in sorted(scores, key=lambda name: fits[name].mean_tilt):
        is_distinct = all(axes[name] @ axes[other] < _UPRIGHT_COSINE for other in names)
        max_tilt = _MAX_TILT_RATIO * fits[names[0]].mean_tilt + _TILT_ERROR if names else np.inf
        if is_distinct and fits[name].mean_tilt < max_tilt and scores[name] >= min_score:
            names.append(name)
    return names


def _likeliest_axis(names: list[str], fits: dict[str, _AxisFit], are_synthases: bool) -> str:
    """Choose among axes that suit a list equally, as two opposite axes do between parallel sheets.

    A synthase's known height comes first, then the custom of a reference that stands along z. The
    last resort is the height nearest to a synthase's, or for other particles the lowest.
    """

    def rank(name: str) -> tuple[bool, bool, float]:
        height = fits[name].median_height
        height_error = abs(height - SYNTHASE_HEIGHT) if are_synthases else 0.0
        return height_error > _HEIGHT_ERROR, name != "z", height_error or height

    return min(names, key=rank)


@dataclass(frozen=True)
class _ReferenceAxis:
    """The axis of a list's reference that points away from the membrane."""

    name: str  # such as "-y", or the text of an oblique vector
    direction: Floats  # a unit vector in the reference's frame
    rival: str | None = None  # the name of another axis that suits the list as well
    is_steep: bool = False  # whether the particles tilt so far that rays may miss their sheets


def _are_all_alike(rotations: Floats) -> bool:
    """Return whether all particles have the same rotation, as angles that were never refined do."""
    return not np.ptp(rotations, axis=0).any()


def _find_reference_axis(
    membrane: MembraneLocator,
    points: Floats,
    offsets: Floats,
    rotations: Floats,
    max_height: float,
    are_synthases: bool,
) -> _ReferenceAxis | None:
    """Find which axis of a list's reference points away from the membrane, or None if none does.

    Each candidate is tried on a subsample of the particles. `offsets` are the vectors to the
    `points` from the closest sheets, and `max_height` is in nm.
    """
    min_share = _MIN_SHARE_IF_ALIKE if _are_all_alike(rotations) else _MIN_SHARE_ON_SHEET
    points, offsets, rotations = subsample(points), subsample(offsets), subsample(rotations)
    axes = _candidate_axes(rotations, offsets)
    fits = {
        name: _fit_axis(membrane, points, offsets, rotations @ direction, max_height)
        for name, direction in axes.items()
    }
    names = _suitable_axes(fits, axes, min_share)
    if not names:
        return None
    best = _likeliest_axis(names, fits, are_synthases)
    rival = next((name for name in names if name != best), None)
    return _ReferenceAxis(
        best, axes[best], rival, is_steep=bool(fits[best].mean_tilt > _STEEP_TILT)
    )


def _assign_by_angles(
    membrane: MembraneLocator,
    points: Floats,
    offsets: Floats,
    ups: Floats,
    max_height: float,
    are_synthases: bool,
) -> SheetAssignment:
    """Put each particle on the sheet that `ups` points away from, if that is at the usual height.

    A false angle may point from any sheet, but seldom at the height of the others. A particle
    with such an angle goes to the sheet on either side of it that is at the usual height. If its
    angle fits the closest sheet, it is moved only if it is a synthase, since those have one height.
    `offsets` are the vectors to the `points` from the closest sheets, and `max_height` is in nm.
    """
    fit = _fit_axis(membrane, points, offsets, ups, max_height)
    distances = norm(offsets)
    usual_height = np.inf
    scatter = 0.0
    if fit.on_sheet.any():
        usual_height = fit.median_height
        # The median absolute deviation is not widened by a minority on the wrong sheet.
        scatter = 2 * float(np.median(np.abs(fit.heights[fit.on_sheet] - usual_height)))

    def is_usual(heights: Floats, margin: float) -> Mask:
        """Return whether each height is within `margin`, or twice the scatter, of the usual one."""
        # The sign of an infinite height is changed, so that infinity is never taken from itself.
        errors = np.abs(np.where(np.isfinite(heights), heights, -np.inf) - usual_height)
        return errors <= max(margin, 2 * scatter)

    angle_fits_closest = fit.closest_cosines >= _UPRIGHT_COSINE
    moved_by_angle = ~angle_fits_closest & is_usual(fit.heights, 2 * POSITION_TOLERANCE)
    unexplained = ~moved_by_angle & ~is_usual(distances, _HEIGHT_ERROR)

    far_heights, far_normals = membrane.heights_along_rays(points, unit(offsets), max_height)
    fits_far_sheet = unexplained & is_usual(far_heights, _HEIGHT_ERROR)
    conflicting = fits_far_sheet & angle_fits_closest
    moved_by_height = fits_far_sheet & (are_synthases | ~conflicting)

    heights = np.select([moved_by_angle, moved_by_height], [fit.heights, far_heights], distances)
    normals = np.select(
        [moved_by_angle[:, None], moved_by_height[:, None]],
        [fit.normals, far_normals],
        unit(offsets),
    )
    points_at_closest = fit.closest_cosines < -_UPRIGHT_COSINE
    return SheetAssignment(
        feet=points - heights[:, None] * normals,
        heights=heights,
        not_closest=moved_by_angle | moved_by_height,
        sheet_missing=unexplained & ~moved_by_height & points_at_closest,
        conflicting=conflicting,
    )


def _share_at_one_height(heights: Floats) -> float:
    """Return the share of `heights` that lie within 2.5 nm of their median."""
    return float(np.mean(np.abs(heights - np.median(heights)) <= _HEIGHT_ERROR))


def _angles_mislead(
    by_angles: SheetAssignment, distances: Floats, angles_are_alike: bool, are_synthases: bool
) -> bool:
    """Return whether the closest sheets explain a list better than its assignment `by_angles` does.

    They do if the `distances` to the closest sheets are clearly more uniform. Angles that are all
    alike may never have been refined. Those are believed only if they bring synthases nearer to
    their known height, or bring any other particles to that very height.
    """
    moved = by_angles.not_closest
    if not moved.any():
        return False
    if _share_at_one_height(by_angles.heights) < _share_at_one_height(distances) - _CLEARLY_FEWER:
        return True
    if not angles_are_alike:
        return False
    error_before = abs(np.median(distances[moved]) - SYNTHASE_HEIGHT)
    error_after = abs(np.median(by_angles.heights[moved]) - SYNTHASE_HEIGHT)
    return bool(error_after > (error_before if are_synthases else _SYNTHASE_MARGIN))


def _with_rows(array: np.ndarray, rows: Mask, values: np.ndarray) -> np.ndarray:
    """Return a copy of `array` in which the rows in the mask are replaced by `values`."""
    result = array.copy()
    result[rows] = values
    return result


def assign_to_closest_sheets(points: Floats, offsets: Floats) -> SheetAssignment:
    """Put each particle on the closest sheet, given the vectors to the `points` from that sheet."""
    nobody = np.zeros(len(points), dtype=bool)
    return SheetAssignment(
        feet=points - offsets,
        heights=norm(offsets),
        not_closest=nobody,
        sheet_missing=nobody,
        conflicting=nobody,
    )


def assign_sheets(
    membrane: MembraneLocator,
    points: Floats,
    rotations: Floats | None,
    max_height: float,
    stated_axis: str | None,
    are_synthases: bool,
    key: str,
) -> SheetAssignment:
    """Put each particle on the sheet that its angles point away from, or else on the closest sheet.

    Args:
        membrane: The whole surface of the geometry's file.
        points: The particles' centres (particle, 3), in nm.
        rotations: From the reference to the tomogram (particle, 3, 3), if the list has angles.
        max_height: The most that a particle may lie above its sheet, in nm.
        stated_axis: The entry's `reference_axis`. If None, the axis is found from the list.
        are_synthases: Whether the particles are heads of ATP synthases, whose height is known.
        key: The dotted key of the list's entry, for messages.
    """
    offsets = membrane.offsets(points)
    closest = assign_to_closest_sheets(points, offsets)
    if rotations is None:
        if stated_axis is not None:
            raise InputError(f"{key}.reference_axis: the file has no angles. Remove this key.")
        return closest

    # Particles in the membrane, and those too far from it, stay with the closest sheet.
    in_range = closest.heights <= max_height
    above = in_range & (closest.heights > _IN_MEMBRANE)
    if not above.any() or (stated_axis is None and above.sum() < in_range.sum() / 2):
        return closest
    points, offsets, rotations = points[above], offsets[above], rotations[above]

    if stated_axis is None:
        axis = _find_reference_axis(membrane, points, offsets, rotations, max_height, are_synthases)
    else:
        axis = _ReferenceAxis(stated_axis, _COORDINATE_AXES[stated_axis])
    if axis is None:
        return closest
    ups = rotations @ axis.direction
    by_angles = _assign_by_angles(membrane, points, offsets, ups, max_height, are_synthases)

    # Steep angles that move no particle are no evidence for the closest sheets.
    if axis.is_steep and not by_angles.not_closest.any():
        return closest
    if stated_axis is None and _angles_mislead(
        by_angles, closest.heights[above], _are_all_alike(rotations), are_synthases
    ):
        return closest
    return SheetAssignment(
        feet=_with_rows(closest.feet, above, by_angles.feet),
        heights=_with_rows(closest.heights, above, by_angles.heights),
        not_closest=_with_rows(closest.not_closest, above, by_angles.not_closest),
        sheet_missing=_with_rows(closest.sheet_missing, above, by_angles.sheet_missing),
        conflicting=_with_rows(closest.conflicting, above, by_angles.conflicting),
        axis=axis.name,
        rival_axis=axis.rival,
    )


def alternative_feet(
    membrane: MembraneLocator, points: Floats, sheets: SheetAssignment
) -> tuple[Mask, Floats]:
    """Find the particles that could as well stand on a second sheet, opposite their assigned one.

    Returns:
        A mask of those particles, and the points (particle, 3) of the second sheet under them, in
        nm. The row of any other particle holds the particle's own position.
    """
    away = unit(points - sheets.feet)
    heights, normals = membrane.heights_along_rays(points, away, 2 * MAX_PROTEIN_HEIGHT)
    is_near = heights < np.maximum(_RIVAL_DISTANCE_RATIO * sheets.heights, MAX_PROTEIN_HEIGHT)
    faces_own_sheet = dot(normals, away) < -_FACING_COSINE
    is_ambiguous = is_near & faces_own_sheet & (sheets.heights > _IN_MEMBRANE)
    return is_ambiguous, points - np.where(is_ambiguous, heights, 0)[:, None] * normals
