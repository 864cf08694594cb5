"""Which sheet of a membrane each particle stands on.

A synthase's head may be closer to the next crista than to its own. Its orientation tells them
apart: one axis of the reference points away from the sheet that it stands on. That axis is the
choice of whoever made the reference, so it is found from the list.
"""

from dataclasses import dataclass

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import (
    FEWEST,
    SAME_PLACE,
    SYNTHASE_HEIGHT,
    TALLEST,
    Membrane,
    evidence,
    sampled,
)
from fem_crista.inputs.kinds import SIGNED_AXES
from fem_crista.mesh.triangles import Mask, dot, norm, place, unit

_AXES = dict(zip(SIGNED_AXES, np.vstack([np.eye(3), -np.eye(3)]), strict=True))
# Cosines: of the most that a particle may lean on its sheet; of the angle within which two sheets
# face each other; and of that within which the list's own axis is taken for x, y or z.
_LEANING, _FACING, _SAME_AXIS = np.cos(np.radians([60, 45, 20]))
_LEAN_ERROR = np.radians(8)  # of a mean lean, by the roughness of the surface and of the angles
_IN_MEMBRANE = 2.5  # nm: a particle that is this close to a sheet belongs to it
_HEIGHT_ERROR = 2.5  # nm: by how much the height of a synthase's centre varies between references
# The shares of the particles that an axis must suit. Angles that are all alike may be placeholders.
_MOST, _NEARLY_ALL = 0.6, 0.9
# A sheet that is less than this many times as far as the closest may be the right one.
_RIVAL = 1.35
_CLEARLY_FEWER = 0.15  # of the particles
_STEEP = np.radians(35)  # a mean lean at which the ray along the axis may miss its own sheet
_SYNTHASE_MARGIN = 1.5  # nm: a list that lies this close to their height may be of synthases


@dataclass(frozen=True)
class Sheets:
    """Where each particle stands. Lengths are in nm."""

    feet: Floats  # the place on its own sheet
    heights: Floats  # above that place
    not_closest: Mask  # whether its own sheet is not the closest one
    homeless: Mask  # whether it points at the closest sheet, from one that the geometry lacks
    torn: Mask  # whether its angles choose the closest sheet, and the list's usual height another
    axis: str | None = None  # of the reference, if the angles were used
    rival_axis: str | None = None  # another that suits the list as well


@dataclass(frozen=True)
class _Stand:
    """How the particles stand if one axis of the reference points away from their sheets."""

    heights: Floats  # infinite for a particle with no sheet under it
    normals: Floats  # of those sheets, towards the particles
    cosines: Floats  # between the axis and the direction from the closest sheet
    lean: float  # the mean angle between the axis and the normals

    @property
    def on_sheet(self) -> Mask:
        return np.isfinite(self.heights)

    @property
    def height(self) -> float:
        return float(np.median(self.heights[self.on_sheet]))


def _stand(
    membrane: Membrane, points: Floats, offsets: Floats, ups: Floats, reach: float
) -> _Stand:
    heights, normals = norm(offsets), unit(offsets)
    cosines = dot(normals, ups)
    other = cosines < _LEANING
    heights[other], normals[other] = membrane.along(points[other], -ups[other], reach / _LEANING)
    upright = dot(normals, ups)
    heights[other & ((upright < _LEANING) | (heights > reach))] = np.inf
    leans = np.arccos(np.minimum(upright[np.isfinite(heights)], 1))
    return _Stand(heights, normals, cosines, float(leans.sum() / max(len(leans), 1)))


def _candidate_axes(rotations: Floats, offsets: Floats) -> dict[str, Floats]:
    """Return ±x, ±y and ±z, and the principal axis of the normals in the reference's frame."""
    normals = np.einsum("pji,pj->pi", rotations, unit(offsets))
    principal = np.linalg.eigh(normals.T @ normals)[1][:, -1]
    if len(normals) < FEWEST or np.abs(principal).max() > _SAME_AXIS:
        return _AXES
    return _AXES | {place(axis.round(2)): axis for axis in (principal, -principal)}


def _suitable_axes(
    stands: dict[str, _Stand], axes: dict[str, Floats], least_share: float
) -> list[str]:
    """Return the distinct axes that suit the list about as well as the best, most upright first."""
    scores = {
        name: evidence(stand.heights)
        for name, stand in stands.items()
        if stand.on_sheet.mean() >= least_share
    }
    best, names = max(scores.values(), default=0.0), list[str]()
    for name in sorted(scores, key=lambda name: stands[name].lean):
        is_new = all(axes[name] @ axes[other] < _LEANING for other in names)
        is_upright = not names or stands[name].lean < 1.5 * stands[names[0]].lean + _LEAN_ERROR
        if is_new and is_upright and scores[name] >= best - max(5, 0.2 * abs(best)):
            names.append(name)
    return names


def _likeliest(names: list[str], stands: dict[str, _Stand], are_synthases: bool) -> str:
    """Choose between axes that suit equally, as those between parallel sheets do.

    A synthase's known height comes first, then the custom of a reference that stands along z.
    """

    def rank(name: str) -> tuple[bool, bool, float]:
        off = abs(stands[name].height - SYNTHASE_HEIGHT) if are_synthases else 0.0
        return off > _HEIGHT_ERROR, name != "z", off or stands[name].height

    return min(names, key=rank)


def _placed(
    membrane: Membrane,
    points: Floats,
    offsets: Floats,
    ups: Floats,
    reach: float,
    are_synthases: bool,
) -> Sheets:
    """Put each particle on the sheet that `ups` points away from, if that is at the usual height.

    A false angle may point from any sheet, but seldom at the height of the others. A particle
    with such an angle goes to the sheet on either side of it that is at the usual height. If its
    angle fits the closest sheet, it is moved only if it is a synthase, since those have one height.
    """
    stand, distances = _stand(membrane, points, offsets, ups, reach), norm(offsets)
    usual, scatter = np.inf, 0.0
    if stand.on_sheet.any():
        # The median absolute deviation is not widened by a minority on the wrong sheet.
        usual = stand.height
        scatter = 2 * float(np.median(np.abs(stand.heights[stand.on_sheet] - usual)))

    def is_usual(heights: Floats, margin: float) -> Mask:
        misses = np.abs(np.where(np.isfinite(heights), heights, -np.inf) - usual)
        return misses <= max(margin, 2 * scatter)

    by_angle = (stand.cosines < _LEANING) & is_usual(stand.heights, 2 * SAME_PLACE)
    astray = ~by_angle & ~is_usual(distances, _HEIGHT_ERROR)
    beyond, normals = membrane.along(points, unit(offsets), reach)
    by_height = astray & is_usual(beyond, _HEIGHT_ERROR)
    torn = by_height & (stand.cosines >= _LEANING)
    by_height &= are_synthases | ~torn
    heights = np.select([by_angle, by_height], [stand.heights, beyond], distances)
    normals = np.select(
        [by_angle[:, None], by_height[:, None]], [stand.normals, normals], unit(offsets)
    )
    homeless = astray & ~by_height & (stand.cosines < -_LEANING)
    feet = points - heights[:, None] * normals
    return Sheets(feet, heights, by_angle | by_height, homeless, torn)


def _share_at_one_height(heights: Floats) -> float:
    return float(np.mean(np.abs(heights - np.median(heights)) <= _HEIGHT_ERROR))


def _angles_mislead(
    placed: Sheets, distances: Floats, are_alike: bool, are_synthases: bool
) -> bool:
    """Whether the closest sheets explain the list better than its angles do.

    Angles that `are_alike` may never have been refined. They are believed only if they bring
    synthases nearer to their known height, or bring any other particles to that very height.
    """
    if not (moved := placed.not_closest).any():
        return False
    if _share_at_one_height(placed.heights) < _share_at_one_height(distances) - _CLEARLY_FEWER:
        return True
    before, after = (
        abs(np.median(h[moved]) - SYNTHASE_HEIGHT) for h in (distances, placed.heights)
    )
    return are_alike and bool(after > (before if are_synthases else _SYNTHASE_MARGIN))


def find_sheets(
    membrane: Membrane,
    points: Floats,
    rotations: Floats | None,
    reach: float,
    axis: str | None,
    are_synthases: bool,
    key: str,
) -> Sheets:
    """Give each particle the sheet that its angles point away from, or else the closest one.

    `reach` is the greatest height. `axis` is the reference's, if the case states it.
    """
    offsets, nobody = membrane.closest(points)[0], np.zeros(len(points), dtype=bool)
    distances = norm(offsets)
    closest = Sheets(points - offsets, distances, nobody, nobody, nobody)
    if rotations is None:
        if axis is not None:
            raise InputError(f"{key}.reference_axis: the file has no angles. Remove this key.")
        return closest
    above = (distances > _IN_MEMBRANE) & (distances <= reach)
    if not above.any() or (axis is None and above.sum() < (distances <= reach).sum() / 2):
        return closest
    axes, rival, leans, is_stated = _AXES, None, False, axis is not None
    are_alike = not np.ptp(rotations[above], axis=0).any()
    if axis is None:
        some, away, turns = (sampled(rows[above]) for rows in (points, offsets, rotations))
        axes = _candidate_axes(turns, away)
        stands = {name: _stand(membrane, some, away, turns @ v, reach) for name, v in axes.items()}
        if not (names := _suitable_axes(stands, axes, _NEARLY_ALL if are_alike else _MOST)):
            return closest
        axis = _likeliest(names, stands, are_synthases)
        rival = next((name for name in names if name != axis), None)
        leans = stands[axis].lean > _STEEP
    ups = rotations[above] @ axes[axis]
    placed = _placed(membrane, points[above], offsets[above], ups, reach, are_synthases)
    # Steep angles that move no particle are no evidence for the closest sheets.
    if leans and not placed.not_closest.any():
        return closest
    if not is_stated and _angles_mislead(placed, distances[above], are_alike, are_synthases):
        return closest
    # Particles in the membrane, and those beyond reach, stay with the closest sheet.
    merged = {}
    for name in "feet", "heights", "not_closest", "homeless", "torn":
        merged[name] = getattr(closest, name).copy()
        merged[name][above] = getattr(placed, name)
    return Sheets(**merged, axis=axis, rival_axis=rival)


def other_feet(membrane: Membrane, points: Floats, sheets: Sheets) -> tuple[Mask, Floats]:
    """Return which particles could as well stand on a sheet on their other side, and where."""
    away = unit(points - sheets.feet)
    beyond, normals = membrane.along(points, away, 2 * TALLEST)
    possible = (beyond < np.maximum(_RIVAL * sheets.heights, TALLEST)) & (
        dot(normals, away) < -_FACING
    )
    possible &= sheets.heights > _IN_MEMBRANE
    return possible, points - np.where(possible, beyond, 0)[:, None] * normals
