"""The figures of a mesh, and the same as text."""

from typing import Any

import numpy as np

from fem_crista.analysis.meshes.survey import Survey
from fem_crista.importing.field_transfer import loop_centres, loop_names
from fem_crista.importing.smoothing.subdivision import plane_of
from fem_crista.mesh.enclosure import capped_volumes, enclosing_pieces
from fem_crista.mesh.triangles import place
from fem_crista.results import FORMAT

_LISTED = 20  # pieces or loops printed


def _pieces(found: Survey) -> list[dict[str, Any]]:
    unit, pieces = found.unit, []
    several_are_open = sum(bool(piece.loops) for piece in found.pieces.values()) > 1
    for rank, (number, piece) in enumerate(found.pieces.items(), start=1):
        euler = len(piece.points) - len(piece.edges) + len(piece.faces)
        encloses = enclosing_pieces(piece, several_are_open).all()
        volume = abs(capped_volumes(piece).sum()) if encloses else None
        rule, guessed = found.sides(number)
        pieces.append(
            {
                "number": rank,
                "piece": number,
                "triangles": len(piece.faces),
                "genus": (2 - euler - len(piece.loops)) // 2,
                "loops": len(piece.loops),
                f"area_{unit}2": piece.areas.sum(),
                f"volume_{unit}3": volume,
                f"centre_{unit}": piece.centres.mean(axis=0),
                "sides": rule,
                "guessed_sides_share": guessed,
            }
        )
    return pieces


def _measures(found: Survey) -> list[dict[str, Any]]:
    if not (measures := found.measures):
        return []
    return [
        {"piece": number} | {found.worded(k): value for k, value in measures.row(number).items()}
        for number in np.unique(measures.numbers).tolist()
    ]


def _table(rows: list[dict[str, Any]], unit: str) -> list[str]:
    columns = {
        "piece": "piece",
        f"area ({unit}²)": f"area_{unit}2",
        f"c₁+c₂ (1/{unit})": f"curvature_mean_per_{unit}",
        f"c₁c₂ (1/{unit}²)": f"gaussian_curvature_mean_per_{unit}2",
        f"facing ({unit})": f"facing_distance_median_{unit}",
        "on a share": "facing_distance_share",
        "energy / 8πκ": "bending_energy_over_8pi_kappa",
    }
    cells = [
        [
            "–" if row[k] is None else f"{row[k]:.{6 if 'area' in k else 3}g}"
            for k in columns.values()
        ]
        for row in rows
    ]
    widths = [len(title) + 2 * (rank > 0) for rank, title in enumerate(columns)]
    return ["".join(map(str.rjust, line, widths)) for line in [columns, *cells] if rows]


def _loops(found: Survey) -> list[dict[str, Any]]:
    mesh, unit = found.cleaned.mesh, found.unit
    names = loop_names(found.cleaned.content, mesh)
    loops = [
        {
            "name": name,
            "edges": len(sides),
            f"length_{unit}": mesh.edge_lengths[mesh.edge_of_side[sides]].sum(),
            f"centre_{unit}": found.cleaned.centre + centre,
            "planar": plane_of(mesh.points[mesh.tails[sides]]) is not None,
        }
        for name, sides, centre in zip(names, mesh.loops, loop_centres(mesh), strict=True)
    ]
    return sorted(loops, key=lambda loop: (len(loop["name"]), loop["name"]))


def figures(found: Survey) -> dict[str, Any]:
    """The content of mesh.json."""
    cleaned, imported, unit = found.cleaned, found.imported, found.unit
    mesh, content = cleaned.mesh, cleaned.content
    curved = imported and {
        "cells": len(imported.surface.cells),
        f"size_{unit}": imported.size,
        **{key.replace("_nm", f"_{unit}"): value for key, value in imported.report.items()},
    }
    return {
        "format": FORMAT,
        "triangles": len(mesh.faces),
        "vertices": len(mesh.points),
        f"bounds_{unit}": cleaned.centre + np.quantile(mesh.points, [0, 1], axis=0),
        f"area_{unit}2": mesh.areas.sum(),
        f"edge_{unit}": np.quantile(mesh.edge_lengths, [0, 0.5, 1]),
        "quality": np.quantile(mesh.shapes, [0, 0.5]),
        "pieces": _pieces(found),
        "loops": _loops(found),
        "regions": list(imported.surface.regions if imported else content.groups),
        "fields": [*content.point_fields, *content.cell_fields],
        "curved": curved,
        "measures": _measures(found),
        **({"segmentation": cleaned.segmentation.report} if cleaned.segmentation else {}),
        "notes": [found.worded(text) for text in (imported or cleaned).notes],
        "choices": cleaned.choices,
        "warnings": [found.worded(text) for text in found.warnings],
    }


def text(found: Survey) -> str:
    data, unit = figures(found), found.unit
    (low, high), (shortest, median, longest) = data[f"bounds_{unit}"], data[f"edge_{unit}"]
    worst, usual = data["quality"]
    lines = [
        f"{found.case.geometry.file}" + " (no --unit: lengths are the file's)" * (unit != "nm"),
        f"  size      {data['triangles']} triangles, {data['vertices']} vertices, "
        f"area {data[f'area_{unit}2']:.6g} {unit}²",
        f"  bounds    {place(low)} to {place(high)} {unit}",
        f"  edges     {shortest:.3g} to {longest:.3g} {unit}, median {median:.3g}",
        f"  quality   worst {worst:.2f}, median {usual:.2f} (1 is equilateral)",
        *(f"  {key:<10}{', '.join(data[key])}" for key in ("regions", "fields") if data[key]),
    ]
    if curved := data["curved"]:
        lines.append(
            f"  curved    {curved['cells']} cells of size {curved[f'size_{unit}']:g} {unit}, "
            f"worst quality {curved['worst_cell_quality']:.2f}"
        )
    sections = {
        "Pieces": [
            f"{piece['piece']}: {piece['triangles']} triangles, genus {piece['genus']}, "
            f"{'open' if piece['loops'] else 'closed'}, area {piece[f'area_{unit}2']:.6g} {unit}², "
            f"about {place(piece[f'centre_{unit}'])}, {found.sides_text(piece['piece'])}"
            for piece in data["pieces"]
        ],
        "Smoothed pieces": _table(data["measures"], unit),
        "Boundary loops": [
            f"{loop['name']}: {loop['edges']} edges, {loop[f'length_{unit}']:.4g} {unit} long, "
            f"{'planar, ' * loop['planar']}about {place(loop[f'centre_{unit}'])}"
            for loop in data["loops"]
        ],
        "Done": data["notes"],
        "Warnings": data["warnings"],
        "To settle before a run": data["choices"],
    }
    for title, items in sections.items():
        if items:
            most = {
                "Pieces": _LISTED,
                "Smoothed pieces": _LISTED + 1,
                "Boundary loops": _LISTED,
            }.get(title, len(items))
            lines += [title, *(f"  {item}" for item in items[:most])]
            lines += [f"  and {len(items) - most} more"] * (len(items) > most)
    return "\n".join(lines)
