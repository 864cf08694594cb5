"""The report of `fem-crista mesh`: as the data of mesh.json, and as text for the terminal."""

from typing import Any

import numpy as np

from fem_crista.analysis.meshes.survey import MeshSurvey
from fem_crista.importing.fitting.field_transfer import loop_centres, loop_names
from fem_crista.importing.smoothing.subdivision import plane_of
from fem_crista.mesh.enclosure import capped_volumes, enclosing_pieces
from fem_crista.mesh.triangles import point_text
from fem_crista.results import FORMAT

_MAX_LISTED = 20  # pieces or loops in the text


def _piece_records(survey: MeshSurvey) -> list[dict[str, Any]]:
    """Return the topology, size and sides of each piece of the repaired mesh, for mesh.json.

    The volume of a piece that encloses none is None.
    """
    unit = survey.unit
    several_are_open = sum(bool(piece.loops) for piece in survey.pieces.values()) > 1
    records = []
    for rank, (number, piece) in enumerate(survey.pieces.items(), start=1):
        euler_characteristic = len(piece.points) - len(piece.edges) + len(piece.faces)
        encloses = enclosing_pieces(piece, several_are_open).all()
        records.append(
            {
                "number": rank,
                "piece": number,
                "triangles": len(piece.faces),
                "genus": (2 - euler_characteristic - len(piece.loops)) // 2,
                "loops": len(piece.loops),
                f"area_{unit}2": piece.areas.sum(),
                f"volume_{unit}3": abs(capped_volumes(piece).sum()) if encloses else None,
                f"centre_{unit}": piece.centres.mean(axis=0),
                "sides": survey.sides_rule(number),
                "guessed_sides_share": survey.guessed_share(number),
            }
        )
    return records


def _morphometry_records(survey: MeshSurvey) -> list[dict[str, Any]]:
    """Return the curvatures and widths of each smoothed piece, or no records if the fit failed."""
    morphometry = survey.morphometry
    if not morphometry:
        return []
    records = []
    for number in np.unique(morphometry.cell_pieces).tolist():
        record = {"piece": number}
        for key, value in morphometry.piece_statistics(number).items():
            record[survey.with_true_unit(key)] = value
        records.append(record)
    return records


def _loop_records(survey: MeshSurvey) -> list[dict[str, Any]]:
    """Return the name, length, centre and planarity of each boundary loop, for mesh.json."""
    mesh, unit = survey.cleaned.mesh, survey.unit
    names = loop_names(survey.cleaned.content, mesh)
    records = [
        {
            "name": name,
            "edges": len(sides),
            f"length_{unit}": mesh.edge_lengths[mesh.edge_of_side[sides]].sum(),
            f"centre_{unit}": survey.cleaned.centre + centre,
            "planar": plane_of(mesh.points[mesh.tails[sides]]) is not None,
        }
        for name, sides, centre in zip(names, mesh.loops, loop_centres(mesh), strict=True)
    ]
    # Shorter names come first, so that "2" comes before "10".
    return sorted(records, key=lambda loop: (len(loop["name"]), loop["name"]))


def _curved_surface_record(survey: MeshSurvey) -> dict[str, Any] | None:
    """Return the number, size and quality of the curved cells, or None if the fit failed."""
    imported, unit = survey.imported, survey.unit
    if not imported:
        return None
    record: dict[str, Any] = {"cells": len(imported.surface.cells), f"size_{unit}": imported.size}
    for key, value in imported.report.items():
        record[key.replace("_nm", f"_{unit}")] = value
    return record


def report_data(survey: MeshSurvey) -> dict[str, Any]:
    """Return the content of mesh.json: the sizes, pieces, loops and messages of a surveyed mesh."""
    cleaned, imported, unit = survey.cleaned, survey.imported, survey.unit
    mesh, content = cleaned.mesh, cleaned.content
    data = {
        "format": FORMAT,
        "triangles": len(mesh.faces),
        "vertices": len(mesh.points),
        f"bounds_{unit}": cleaned.centre + np.quantile(mesh.points, [0, 1], axis=0),
        f"area_{unit}2": mesh.areas.sum(),
        f"edge_{unit}": np.quantile(mesh.edge_lengths, [0, 0.5, 1]),
        "quality": np.quantile(mesh.shapes, [0, 0.5]),
        "pieces": _piece_records(survey),
        "loops": _loop_records(survey),
        "regions": list(imported.surface.regions if imported else content.groups),
        "fields": [*content.point_fields, *content.cell_fields],
        "curved": _curved_surface_record(survey),
        "measures": _morphometry_records(survey),
    }
    if tables := survey.shape_tables:
        data |= tables.figures | {name: each.records() for name, each in tables.by_name.items()}
    if cleaned.segmentation:
        data["segmentation"] = cleaned.segmentation.report
    data["notes"] = [survey.with_true_unit(text) for text in (imported or cleaned).notes]
    data["choices"] = cleaned.choices
    data["warnings"] = [survey.with_true_unit(text) for text in survey.warnings]
    return data


def _summary_lines(data: dict[str, Any], unit: str) -> list[str]:
    """Return the report's lines on a mesh's size and quality, from the content of mesh.json."""
    low, high = data[f"bounds_{unit}"]
    shortest, median_edge, longest = data[f"edge_{unit}"]
    worst_quality, median_quality = data["quality"]
    lines = [
        f"  size      {data['triangles']} triangles, {data['vertices']} vertices, "
        f"area {data[f'area_{unit}2']:.6g} {unit}²",
        f"  bounds    {point_text(low)} to {point_text(high)} {unit}",
        f"  edges     {shortest:.3g} to {longest:.3g} {unit}, median {median_edge:.3g}",
        f"  quality   worst {worst_quality:.2f}, median {median_quality:.2f} (1 is equilateral)",
    ]
    for key in "regions", "fields":
        if data[key]:
            lines.append(f"  {key:<10}{', '.join(data[key])}")
    if curved := data["curved"]:
        lines.append(
            f"  curved    {curved['cells']} cells of size {curved[f'size_{unit}']:g} {unit}, "
            f"worst quality {curved['worst_cell_quality']:.2f}"
        )
    return lines


def _piece_line(piece: dict[str, Any], survey: MeshSurvey) -> str:
    """Return the report's line on one piece, from the piece's record in mesh.json."""
    unit, number = survey.unit, piece["piece"]
    return (
        f"{number}: {piece['triangles']} triangles, genus {piece['genus']}, "
        f"{'open' if piece['loops'] else 'closed'}, area {piece[f'area_{unit}2']:.6g} {unit}², "
        f"about {point_text(piece[f'centre_{unit}'])}, {survey.sides_text(number)}"
    )


def _loop_line(loop: dict[str, Any], unit: str) -> str:
    """Return the report's line on one boundary loop, from the loop's record in mesh.json."""
    planar = "planar, " if loop["planar"] else ""
    return (
        f"{loop['name']}: {loop['edges']} edges, {loop[f'length_{unit}']:.4g} {unit} long, "
        f"{planar}about {point_text(loop[f'centre_{unit}'])}"
    )


def _text_table(records: list[dict[str, Any]], key_of_heading: dict[str, str]) -> list[str]:
    """Return the lines of a table: a heading, and a row for each record. None with no records."""
    if not records:
        return []

    def format_value(record: dict[str, Any], key: str) -> str:
        digits = 6 if key.startswith(("area", "volume", "diffusion")) else 3
        return "–" if record[key] is None else f"{record[key]:.{digits}g}"

    headings = list(key_of_heading)
    rows = [headings]
    for record in records:
        rows.append([format_value(record, key) for key in key_of_heading.values()])
    widths = [len(headings[0]), *(len(heading) + 2 for heading in headings[1:])]
    return ["".join(map(str.rjust, row, widths)) for row in rows]


def _morphometry_table(records: list[dict[str, Any]], unit: str) -> list[str]:
    """Return the lines of a table of the smoothed pieces, from their records in mesh.json."""
    key_of_heading = {
        "piece": "piece",
        f"area ({unit}²)": f"area_{unit}2",
        f"c₁+c₂ (1/{unit})": f"curvature_mean_per_{unit}",
        f"c₁c₂ (1/{unit}²)": f"gaussian_curvature_mean_per_{unit}2",
        f"facing ({unit})": f"facing_distance_median_{unit}",
        "on a share": "facing_distance_share",
        "energy / 8πκ": "bending_energy_over_8pi_kappa",
    }
    return _text_table(records, key_of_heading)


def _crista_table(records: list[dict[str, Any]]) -> list[str]:
    """Return the lines of a table of the cristae, each with its note, from mesh.json's records."""
    key_of_heading = {
        "crista": "crista",
        "area (nm²)": "area_nm2",
        "volume (nm³)": "volume_nm3",
        "width (nm)": "width_median_nm",
        "junctions": "junctions",
        "diffusion length (nm)": "diffusion_length_nm",
    }
    notes = ["", *(record["note"] for record in records)]
    lines = _text_table(records, key_of_heading)
    return [f"{line}  {note}".rstrip() for line, note in zip(lines, notes, strict=False)]


def _section_lines(title: str, items: list[str], max_items: int | None = None) -> list[str]:
    """Return a title and up to `max_items` indented items, or no lines if there are no items."""
    if not items:
        return []
    shown = items[:max_items]
    lines = [title, *(f"  {item}" for item in shown)]
    if len(items) > len(shown):
        lines.append(f"  and {len(items) - len(shown)} more")
    return lines


def report_text(survey: MeshSurvey) -> str:
    """Return the report on a surveyed mesh as the text that `fem-crista mesh` prints."""
    data, unit = report_data(survey), survey.unit
    title = str(survey.case.geometry.file or "The array")
    if not survey.has_unit:
        title += " (no --unit: lengths are the file's)"
    piece_lines = [_piece_line(piece, survey) for piece in data["pieces"]]
    table_lines = _morphometry_table(data["measures"], unit)
    loop_lines = [_loop_line(loop, unit) for loop in data["loops"]]
    lines = [
        title,
        *_summary_lines(data, unit),
        *_section_lines("Pieces", piece_lines, _MAX_LISTED),
        *_section_lines("Smoothed pieces", table_lines, _MAX_LISTED + 1),  # with its heading
        *_section_lines("Cristae", _crista_table(data.get("cristae", [])), _MAX_LISTED + 1),
        *_section_lines("Boundary loops", loop_lines, _MAX_LISTED),
        *_section_lines("Done", data["notes"]),
        *_section_lines("Warnings", data["warnings"]),
        *_section_lines("To settle before a run", data["choices"]),
    ]
    return "\n".join(lines)
