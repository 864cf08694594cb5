"""Selection of the particles of a list that belong to a case's membrane, with warnings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.case.tables.placement import Place, Placement
from fem_crista.configuration.listed_proteins import ListedProteins
from fem_crista.configuration.particles.frame_checks import check_frame
from fem_crista.configuration.particles.plausibility import (
    TOLERATED_SHARE,
    crowding_warning,
    enzyme_kind,
    wrong_side_warning,
)
from fem_crista.configuration.particles.sheet_assignment import (
    SheetAssignment,
    alternative_feet,
    assign_sheets,
    assign_to_closest_sheets,
)
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import POSITION_TOLERANCE, MembraneLocator
from fem_crista.importing.particle_lists import particle_list
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles

if TYPE_CHECKING:
    from fem_crista.case.tables.geometry import Geometry

_DEFAULT_MAX_DISTANCE = 20.0  # nm: the default of the key `max_distance`


class _CutMembrane:
    """The whole surface of a geometry's file, and the part of it that `pieces` and `crop` keep.

    Attributes:
        kept: The surface on which the case is solved.
        whole: The file's whole surface. It is the same object as `kept` if nothing was cut away.
    """

    def __init__(self, surface: Surface, uncut: Triangles | None, geometry: Geometry) -> None:
        self.kept = MembraneLocator(split_into_flat_triangles(surface))
        self.whole = self.kept if uncut is None else MembraneLocator(uncut)
        # The kept part has been smoothed and offset, and the whole surface has not.
        self._tolerance = POSITION_TOLERANCE + abs(geometry.offset or 0)

    def is_over_kept_part(self, points: Floats) -> Mask:
        """Return whether the closest membrane to each point is the part that was not cut away."""
        if self.whole is self.kept:
            return np.ones(len(points), dtype=bool)
        return self.kept.distances(points) <= self.whole.distances(points) + self._tolerance


def _rival_axis_warning(sheets: SheetAssignment, key: str) -> str | None:
    """Return a warning if two axes of the reference suit the list of the entry `key` equally."""
    if sheets.rival_axis is None:
        return None
    return (
        f"{key}.reference_axis: the particles lie between two sheets, and their angles fit "
        f"either. The reference's {sheets.axis} axis was taken to point away from the "
        f"membrane, which is a guess. If {sheets.rival_axis} does, they belong to the other "
        "sheet. State this key."
    )


def _between_sheets_warning(
    membrane: _CutMembrane, points: Floats, sheets: SheetAssignment, selected: Mask, key: str
) -> str | None:
    """Return a warning if many particles, placed without angles, lie between two sheets.

    A particle matters if it is in the mask `selected`, or if its other sheet was kept.
    """
    is_ambiguous, other_feet = alternative_feet(membrane.whole, points, sheets)
    is_ambiguous &= selected | membrane.is_over_kept_part(other_feet)
    relevant_count = (selected | is_ambiguous).sum()
    if is_ambiguous.sum() <= TOLERATED_SHARE * relevant_count:
        return None
    return (
        f"{key}.file: {is_ambiguous.sum()} of {relevant_count} particles lie about half-way "
        "between two sheets, or within a protein's height of both. Each counts on the closer one, "
        "which may be wrong. Give a list with refined angles, or recentre them on their part "
        "in the membrane."
    )


def _conflict_warning(sheets: SheetAssignment, key: str) -> str | None:
    """Return a warning if the angles and the heights of some particles choose different sheets."""
    conflicting = sheets.conflicting
    if not conflicting.any():
        return None
    chosen_sheet = "that other sheet" if sheets.not_closest[conflicting].any() else "the closest"
    return (
        f"{key}.file: the angles of {conflicting.sum()} of {len(conflicting)} particles fit the "
        "closest sheet, but they lie at the list's usual height above another. They count on "
        f"{chosen_sheet}, which is a guess. Check whether they were picked upside down."
    )


def _placement_warnings(
    membrane: _CutMembrane, points: Floats, sheets: SheetAssignment, selected: Mask, key: str
) -> list[str]:
    """Return the warnings on a list's guessed sheets, on heads in the lumen, and on crowding.

    `selected` marks the particles that count in the case, and `key` is their entry's dotted key.
    """
    if sheets.axis is None:
        warnings = [_between_sheets_warning(membrane, points, sheets, selected, key)]
    else:
        warnings = [_rival_axis_warning(sheets, key)]
    warnings.append(_conflict_warning(sheets, key))
    if selected.any():
        centres, feet = points[selected], sheets.feet[selected]
        warnings.append(wrong_side_warning(membrane.kept, centres, feet, key))
        warnings.append(crowding_warning(membrane.kept, centres, feet, key))
    return [warning for warning in warnings if warning]


def _may_be_empty(entry: Place, key: str) -> bool:
    """Return whether a case makes sense if the entry `key` has no protein on the part that is kept.

    A steady state needs its sinks, and a fixed species is measured against its total.
    """
    return isinstance(entry, Placement) and ": protons.sinks." not in key


def points_on(
    surface: Surface,
    uncut: Triangles | None,
    points: Floats,
    entry: Place,
    geometry: Geometry,
    key: str,
) -> tuple[ListedProteins, list[str]]:
    """Place the proteins of a CSV list, and warn if they are between sheets, misplaced or crowded.

    Args:
        surface: The membrane on which the case is solved.
        uncut: The file's whole surface, if `surface` is only a part of that.
        points: The proteins' centres (n, 3), in nm. They have no angles.
        entry: The case's entry that names the list.
        geometry: The case's [geometry].
        key: The dotted key of the list's entry.
    """
    membrane = _CutMembrane(surface, uncut, geometry)
    sheets = assign_to_closest_sheets(points, membrane.whole.offsets(points))
    is_over_kept = membrane.is_over_kept_part(points)
    warnings = _placement_warnings(membrane, points, sheets, is_over_kept, key)
    if not geometry.cristae:  # each counts in full, at the nearest place that was kept
        feet = sheets.feet if uncut is None else points - membrane.kept.offsets(points)
        return ListedProteins(points, feet, points, np.ones(len(points), dtype=bool)), warnings
    # One that is far from all membrane stays, so that it is refused as misplaced.
    is_kept = is_over_kept | (sheets.heights > _DEFAULT_MAX_DISTANCE)
    if not (is_kept.any() or _may_be_empty(entry, key)):
        raise InputError(f"{key}.file: no point lies on geometry.cristae. Keep other cristae.")
    if not is_kept.all():
        warnings.append(
            f"{key}.file: {(~is_kept).sum()} of {len(points)} points were left out, since they do "
            f"not lie on geometry.cristae. Any rate is the total of the other {is_kept.sum()}."
        )
    return ListedProteins(points, sheets.feet, points, is_kept), warnings


def _no_particle_error(sheets: SheetAssignment, frame_warning: str | None, key: str) -> InputError:
    """Return the error for a list with no particle on the case's membrane, with likely causes."""
    median = np.quantile(sheets.heights, 0.5)
    distance = f"{key}.file: the particles lie a median of {median:.3g} nm from the membrane."
    message = f"{frame_warning or distance} None is on the part that was kept, within max_distance."
    if rival_warning := _rival_axis_warning(sheets, key):
        message += f" {rival_warning}"
    return InputError(message)


def _left_out_warning(
    too_far: Mask, sheet_missing: Mask, cut_away: Mask, max_distance: float, key: str
) -> str:
    """Return the warning that counts the particles left out, given a mask for each reason."""
    left_out = (too_far | sheet_missing | cut_away).sum()
    remaining = len(too_far) - left_out
    reasons = f"{too_far.sum()} beyond max_distance, {max_distance:g} nm, "
    if sheet_missing.any():
        reasons += f"{sheet_missing.sum()} whose angles point from a sheet that is missing, "
    reasons += f"and {cut_away.sum()} on parts that were not kept"
    consequence = "None is left, so the rate of this entry is 0."
    if remaining:
        consequence = f"Any rate is the total of the other {remaining}."
    count = f"{left_out} of {len(too_far)}"
    return f"{key}.file: {count} particles were left out: {reasons}. {consequence}"


def _list_statistics(sheets: SheetAssignment, selected: Mask) -> dict[str, Any]:
    """Return the counts and the heights of a list's particles, as entries for summary.json."""
    median, ninetieth_percentile = np.quantile(sheets.heights, [0.5, 0.9])
    statistics: dict[str, Any] = {
        "listed": len(selected),
        "kept": int(selected.sum()),
        "distance_median_nm": float(median),
        "distance_90_percent_nm": float(ninetieth_percentile),
        "distance_max_nm": float(sheets.heights.max()),
    }
    if sheets.axis is not None:
        statistics["reference_axis"] = sheets.axis
        statistics["not_on_closest"] = int(sheets.not_closest.sum())
    return statistics


def particles_on(
    surface: Surface,
    uncut: Triangles | None,
    entry: Place,
    geometry: Geometry,
    key: str,
    warnings: list[str],
) -> tuple[Floats, dict[str, Any], ListedProteins]:
    """Read a particle list, check it against the membrane, and select the particles on `surface`.

    Args:
        surface: The membrane on which the case is solved.
        uncut: The file's whole surface, if `surface` is only a part of that.
        entry: The case's entry that names the list.
        geometry: The case's [geometry].
        key: The dotted key of the entry.
        warnings: Messages for the user. It is appended to.

    Returns:
        The centres (n, 3) of the selected particles in nm, the statistics of the whole list for
        summary.json, and that list. The centre of a particle that is closer to another sheet than
        to its own is moved onto its own, so that the closest sheet to each centre is the right one.
    """
    particles = particle_list(entry, geometry, key)
    membrane = _CutMembrane(surface, uncut, geometry)
    points = particles.points
    max_distance = float(entry.max_distance or _DEFAULT_MAX_DISTANCE)
    sheets = assign_sheets(
        membrane.whole,
        points,
        particles.rotations,
        max_distance,
        entry.reference_axis,
        are_synthases=enzyme_kind(key) == "synthases",
        key=key,
    )
    frame_warning = check_frame(membrane.whole, particles, sheets.heights, entry, key)

    centres = np.where(sheets.not_closest[:, None], sheets.feet, points)
    too_far = np.minimum(sheets.heights, membrane.kept.distances(points)) > max_distance
    cut_away = ~too_far & ~sheets.sheet_missing & ~membrane.is_over_kept_part(centres)
    selected = ~(too_far | sheets.sheet_missing | cut_away)
    if not selected.any():
        # A crista may well have none of a list that fits its neighbours.
        fits_neighbours = not frame_warning and cut_away.any()
        if not (fits_neighbours and _may_be_empty(entry, key)):
            raise _no_particle_error(sheets, frame_warning, key)

    warnings.extend(warning for warning in (particles.warning, frame_warning) if warning)
    if not selected.all():
        warnings.append(
            _left_out_warning(too_far, sheets.sheet_missing, cut_away, max_distance, key)
        )
    warnings.extend(_placement_warnings(membrane, points, sheets, selected, key))
    listed = ListedProteins(points, sheets.feet, centres, selected)
    return centres[selected], particles.convention | _list_statistics(sheets, selected), listed
