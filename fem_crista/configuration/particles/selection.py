"""The particles of a list that belong to the membrane of a case, and how well they fit it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.configuration.particles.frame_checks import frame_doubt
from fem_crista.configuration.particles.plausibility import (
    MANY,
    crowding_warning,
    enzyme_kind,
    side_warning,
)
from fem_crista.configuration.particles.sheets import Sheets, find_sheets, other_feet
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import SAME_PLACE, Membrane
from fem_crista.importing.particle_lists import particle_list
from fem_crista.mesh.closest_points import quartered
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles
from fem_crista.terms.placement import Place, Placement

if TYPE_CHECKING:
    from fem_crista.case.schema import Geometry

MAX_DISTANCE = 20.0  # nm: the default of the key `max_distance`


class _Parts:
    """The file's whole surface, and the part of it that `pieces` and `crop` keep."""

    def __init__(self, surface: Surface, uncut: Triangles | None, geometry: Geometry) -> None:
        self.kept = Membrane(quartered(surface))
        self.whole = self.kept if uncut is None else Membrane(uncut)
        self._margin = SAME_PLACE + abs(geometry.offset or 0)

    def is_kept(self, points: Floats) -> Mask:
        """Return which points have their closest place on the part that was kept."""
        if self.whole is self.kept:
            return np.ones(len(points), dtype=bool)
        return self.kept.distances(points) <= self.whole.distances(points) + self._margin


def _sheet_warning(
    parts: _Parts, points: Floats, sheets: Sheets, own: Mask, key: str
) -> str | None:
    """Warn if the sheet of many particles is a guess. `own` marks those that count."""
    if sheets.axis is not None:
        if sheets.rival_axis is None:
            return None
        return (
            f"{key}.reference_axis: the particles lie between two sheets, and their angles fit "
            f"either. The reference's {sheets.axis} axis was taken to point away from the "
            f"membrane, which is a guess. If {sheets.rival_axis} does, they belong to the other "
            "sheet. State this key."
        )
    unsure, feet = other_feet(parts.whole, points, sheets)
    unsure &= own | parts.is_kept(feet)
    if unsure.sum() <= MANY * (concerned := (own | unsure).sum()):
        return None
    return (
        f"{key}.file: {unsure.sum()} of {concerned} particles lie about half-way between two "
        "sheets, or within a protein's height of both. Each counts on the closer one, which may "
        "be wrong. Give a STAR list with refined angles, or recentre them on their part in the "
        "membrane."
    )


def _torn_warning(sheets: Sheets, key: str) -> str | None:
    """Warn of particles whose angles and whose height choose different sheets."""
    if not sheets.torn.any():
        return None
    winner = "that other sheet" if sheets.not_closest[sheets.torn].any() else "the closest"
    return (
        f"{key}.file: the angles of {sheets.torn.sum()} of {len(sheets.torn)} particles fit the "
        "closest sheet, but they lie at the list's usual height above another. They count on "
        f"{winner}, which is a guess. Check whether they were picked upside down."
    )


def _warnings(parts: _Parts, points: Floats, sheets: Sheets, own: Mask, key: str) -> list[str]:
    found = [_sheet_warning(parts, points, sheets, own, key), _torn_warning(sheets, key)]
    if own.any():
        kept = parts.kept, points[own], sheets.feet[own], key
        found += [side_warning(*kept), crowding_warning(*kept)]
    return [warning for warning in found if warning]


def point_warnings(
    surface: Surface, uncut: Triangles | None, points: Floats, geometry: Geometry, key: str
) -> list[str]:
    """Return the warnings for a CSV list, whose points have no angles."""
    parts = _Parts(surface, uncut, geometry)
    sheets = find_sheets(parts.whole, points, None, np.inf, None, False, key)
    return _warnings(parts, points, sheets, parts.is_kept(points), key)


def particles_on(
    surface: Surface,
    uncut: Triangles | None,
    item: Place,
    geometry: Geometry,
    key: str,
    warnings: list[str],
) -> tuple[Floats, dict[str, Any]]:
    """Return the centres of the spots of a STAR list, in nm, and the figures of the whole list.

    A centre's closest sheet is its particle's own: a particle that is closer to another sheet is
    moved onto its own. `uncut` is the file's whole surface, if `surface` is only a part of that.
    """
    found, parts = particle_list(item, geometry, key), _Parts(surface, uncut, geometry)
    points, reach = found.points, float(item.max_distance or MAX_DISTANCE)
    are_synthases = enzyme_kind(key) == "synthases"
    sheets = find_sheets(
        parts.whole, points, found.rotations, reach, item.reference_axis, are_synthases, key
    )
    doubt = frame_doubt(parts.whole, found, sheets.heights, item, key)
    centres = np.where(sheets.not_closest[:, None], sheets.feet, points)
    far = np.minimum(sheets.heights, parts.kept.distances(points)) > reach
    cut_away = ~far & ~sheets.homeless & ~parts.is_kept(centres)
    own = ~(far | sheets.homeless | cut_away)
    median, most = np.quantile(sheets.heights, [0.5, 0.9])
    # A crista may well have none of a list that fits its neighbours. But a steady state needs its
    # sinks, and a fixed species is measured against its total.
    may_be_empty = isinstance(item, Placement) and ": protons.sinks." not in key
    if not own.any() and (doubt or not cut_away.any() or not may_be_empty):
        lie = f"{key}.file: the particles lie a median of {median:.3g} nm from the membrane."
        none = f"{doubt or lie} None is on the part that was kept, within max_distance."
        guess = _sheet_warning(parts, points, sheets, own, key) if sheets.rival_axis else None
        raise InputError(f"{none} {guess}" if guess else none)
    warnings += filter(None, [found.warning, doubt])
    if not own.all():
        homeless = f"{sheets.homeless.sum()} whose angles point from a sheet that is missing, "
        rest = f"Any rate is the total of the other {own.sum()}."
        warnings.append(
            f"{key}.file: {(~own).sum()} of {len(own)} particles were left out: {far.sum()} beyond "
            f"max_distance, {reach:g} nm, {homeless * bool(sheets.homeless.any())}and "
            f"{cut_away.sum()} on parts that were not kept. "
            + (rest if own.any() else "None is left, so the rate of this entry is 0.")
        )
    warnings += _warnings(parts, points, sheets, own, key)
    figures = found.how | {
        "listed": len(own),
        "kept": int(own.sum()),
        "distance_median_nm": float(median),
        "distance_90_percent_nm": float(most),
        "distance_max_nm": float(sheets.heights.max()),
    }
    if sheets.axis is not None:
        figures |= {"reference_axis": sheets.axis, "not_on_closest": int(sheets.not_closest.sum())}
    return centres[own], figures
