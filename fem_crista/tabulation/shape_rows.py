"""The rows of cristae.csv and junctions.csv that the geometry alone gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_crista.anatomy.crista_measures import Crista
from fem_crista.anatomy.junction_measures import Junction
from fem_crista.anatomy.parts import Anatomy
from fem_crista.case.schema import Case
from fem_crista.configuration.walled_lumen import WalledLumen, walled_lumen
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles
from fem_crista.results.row_tables import Row, RowTable
from fem_crista.tabulation.lumen_measures import LumenMeasures, measure_lumen

CRISTA_COLUMNS = (
    *("crista", "pieces", "x_nm", "y_nm", "z_nm", "area_nm2", "area_error_nm2"),
    *("volume_nm3", "volume_error_nm3", "width_median_nm", "width_error_nm"),
    *("width_lower_quartile_nm", "width_upper_quartile_nm", "width_share"),
    *("curvature_mean_per_nm", "curvature_sd_per_nm", "depth_nm", "junctions"),
    *("diffusion_length_nm", "diffusion_length_error_nm", "diffusion_length_max_nm"),
    *("complete", "cut_rim_nm", "unseen_rim_nm", "wall_area_nm2", "opening_area_nm2", "note"),
)
JUNCTION_COLUMNS = (
    *("junction", "crista", "x_nm", "y_nm", "z_nm", "perimeter_nm", "perimeter_error_nm"),
    *("diameter_min_nm", "diameter_min_error_nm", "diameter_max_nm", "diameter_max_error_nm"),
    *("next_junction_nm", "complete", "seen_share"),
)
COLUMNS = {"cristae": CRISTA_COLUMNS, "junctions": JUNCTION_COLUMNS}
_FACET_ERROR = 0.01  # of a volume, from its flat facets and from sharing them out by their corners
_LEAST_WET_SHARE = 0.25  # of a crista's area, for its lumen to give a volume
_LEAST_SUPPLIED_SHARE = 0.8  # of the area with a lumen, for the mean of u to stand for the crista
_NOTABLE_SHARE = 0.05  # of a crista's area


@dataclass(frozen=True)
class ShapeTables:
    """The measures of an inner membrane.

    Attributes:
        cristae: A row for each crista.
        junctions: A row for each junction.
        figures: Those of the whole membrane, by name.
    """

    cristae: RowTable
    junctions: RowTable
    figures: dict[str, Any]

    @property
    def by_name(self) -> dict[str, RowTable]:
        """The two tables, by the names of their files without the extension."""
        return {"cristae": self.cristae, "junctions": self.junctions}


def _lumen_columns(crista: Crista, junctions: list[Junction], lumen: LumenMeasures | None) -> Row:
    """Return a crista's volume, walls and diffusion length, as far as its lumen gives them."""
    number, shift = crista.number, crista.position_error
    if lumen is None or lumen.wet_areas[number] < _LEAST_WET_SHARE * crista.area:
        return {}
    volume, supplied = lumen.volumes[number], lumen.supplied_areas[number]
    walls = lumen.wall_areas[number]
    row = {
        "volume_nm3": volume,
        "volume_error_nm3": shift * crista.area
        + crista.rim_error * walls
        + max(lumen.volume_doubts[number], volume * crista.border_error / crista.area)
        + _FACET_ERROR * volume,
        "wall_area_nm2": walls,
        "opening_area_nm2": lumen.opening_areas[number],
    }
    if supplied < _LEAST_SUPPLIED_SHARE * lumen.wet_areas[number]:
        return row
    # u goes as one over the cross-section of the narrowest passage, whose width is off by 2 δ.
    passages = [(each.position_error, each.least_diameter) for each in junctions]
    passages.append((shift, None if crista.widths is None else crista.widths[1]))
    relative = max((4 * error / width for error, width in passages if width), default=0.0)
    length = lumen.length_integrals[number] / supplied
    return row | {
        "diffusion_length_nm": length,
        "diffusion_length_error_nm": relative * length + lumen.length_doubts[number] / supplied,
        "diffusion_length_max_nm": lumen.length_peaks[number],
    }


def _note(crista: Crista, row: Row, wet_area: float) -> str:
    """Put into words what the tomogram does not show of the crista whose columns are `row`."""
    has_volume, is_open = "volume_nm3" in row, crista.cut_rim + crista.unseen_rim > 0
    is_opened = row.get("opening_area_nm2", 0) > 0
    dry_share = 1 - wet_area / crista.area
    notes = {
        "The box cuts it off.": crista.cut_rim > 0,
        "Part of its rim is not in view.": crista.unseen_rim > 0,
        "Straight walls close its lumen.": has_volume and is_open,
        f"{dry_share:.0%} of it has no facing wall, and adds no volume.": has_volume
        and dry_share > _NOTABLE_SHARE,
        "Too little of it faces a second wall: it may be boundary membrane.": crista.widths is None,
        "No junction is in view, so nothing diffuses into it.": not (row["junctions"] or is_opened),
        "Its opening is the one that the case names.": is_opened,
        "Its junctions lead to no outer membrane in view, so nothing diffuses into it.": has_volume
        and row["junctions"]
        and "diffusion_length_nm" not in row,
        "Its sides are a guess.": crista.guessed_share > _NOTABLE_SHARE,
    }
    return " ".join(note for note, holds in notes.items() if holds)


def _crista_row(crista: Crista, anatomy: Anatomy, lumen: LumenMeasures | None) -> Row:
    """Return the row of one crista. What cannot be measured is left out."""
    junctions = [each for each in anatomy.junctions if each.crista == crista.number]
    lower, median, upper = [None] * 3 if crista.widths is None else crista.widths
    row = {
        "crista": crista.number,
        "pieces": " ".join(map(str, crista.pieces)),
        **dict(zip(("x_nm", "y_nm", "z_nm"), crista.centre, strict=True)),
        "area_nm2": crista.area,
        "area_error_nm2": crista.area_error,
        "width_median_nm": median,
        "width_error_nm": crista.width_error,
        "width_lower_quartile_nm": lower,
        "width_upper_quartile_nm": upper,
        "width_share": crista.facing_share,
        "curvature_mean_per_nm": crista.curvature,
        "curvature_sd_per_nm": crista.curvature_spread,
        "depth_nm": crista.depth,
        "junctions": len(junctions),
        "complete": int(not (crista.cut_rim or crista.unseen_rim)),
        "cut_rim_nm": crista.cut_rim,
        "unseen_rim_nm": crista.unseen_rim,
        **_lumen_columns(crista, junctions, lumen),
    }
    return row | {"note": _note(crista, row, lumen.wet_areas[crista.number] if lumen else 0.0)}


def _junction_rows(junctions: list[Junction]) -> list[Row]:
    """Return the row of each junction, with the straight distance to the nearest other one."""
    centres = np.reshape([each.centre for each in junctions], (-1, 3))
    to_next = KDTree(centres).query(centres, [2])[0][:, 0]
    return [
        {
            "junction": junction.number,
            "crista": junction.crista,
            **dict(zip(("x_nm", "y_nm", "z_nm"), junction.centre, strict=True)),
            "perimeter_nm": junction.perimeter,
            "perimeter_error_nm": junction.perimeter_error,
            "diameter_min_nm": junction.least_diameter,
            "diameter_min_error_nm": junction.diameter_error(junction.least_diameter),
            "diameter_max_nm": junction.greatest_diameter,
            "diameter_max_error_nm": junction.diameter_error(junction.greatest_diameter),
            "next_junction_nm": distance,
            "complete": int(junction.seen_share == 1),
            "seen_share": junction.seen_share,
        }
        for junction, distance in zip(junctions, to_next, strict=True)
    ]


def shape_tables(
    case: Case,
    surface: Surface,
    outer: Triangles | None,
    anatomy: Anatomy,
    walled: WalledLumen | None = None,
) -> ShapeTables:
    """Measure the cristae and the junctions of a case's imported membrane `surface`.

    `walled` is its lumen, if a run has closed that already.
    """
    walled = (walled or walled_lumen(case, surface, outer, anatomy)) if anatomy.cristae else None
    lumen = measure_lumen(walled, anatomy) if walled else None
    figures: dict[str, Any] = {
        "crista_count": len(anatomy.cristae),
        "junction_count": len(anatomy.junctions),
        "crista_area_nm2": sum(crista.area for crista in anatomy.cristae),
    }
    if lumen and (supplied := lumen.supplied_areas.sum()):
        figures["diffusion_length_mean_nm"] = lumen.length_integrals.sum() / supplied
    return ShapeTables(
        RowTable(CRISTA_COLUMNS, [_crista_row(each, anatomy, lumen) for each in anatomy.cristae]),
        RowTable(JUNCTION_COLUMNS, _junction_rows(anatomy.junctions)),
        figures,
    )
