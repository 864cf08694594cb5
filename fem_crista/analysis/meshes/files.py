"""The files of a mesh's report."""

import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from fem_crista.analysis.meshes import pictures
from fem_crista.analysis.meshes.report import figures
from fem_crista.analysis.meshes.survey import Survey
from fem_crista.frames import Floats
from fem_crista.importing.field_transfer import region_field_name
from fem_crista.importing.formats.fields import Values, are_labels
from fem_crista.importing.region_numbers import labels_at
from fem_crista.importing.repair.manifold import Cleaned
from fem_crista.mesh.silence import silenced
from fem_crista.mesh.surface import Surface
from fem_crista.results import VIEW
from fem_crista.results.folder import Claim
from fem_crista.results.tables import write_csv, write_json

FILES = "repaired.vtu", "repaired.ply", "curved.vtu", "mesh.json", "pieces.csv"
PICTURES = "mesh.png", "pieces.png", "histograms.png", VIEW


def _write_mesh(path: Path, points: Floats, cells: Any, point_data: Any, cell_data: Any) -> None:
    import meshio

    def safe(name: str) -> str:  # meshio does not escape names
        name = escape(re.sub(r"[\x00-\x1f]", "_", name), {'"': "&quot;"})
        return name.encode("ascii", "xmlcharrefreplace").decode()

    mesh = meshio.Mesh(
        points,
        [("triangle" if cells.shape[1] == 3 else "triangle6", cells.astype(np.int32))],
        {safe(name): values for name, values in point_data.items()},
        {safe(name): [values] for name, values in cell_data.items()},
    )
    with silenced():
        mesh.write(path)


def _point_data(cleaned: Cleaned) -> dict[str, Values]:
    """Whole numbers may be labels, so a vertex made by a repair copies those of the closest."""
    mesh, content = cleaned.mesh, cleaned.content
    values = np.empty((len(mesh.points), mesh.values.shape[2]))
    cells = np.empty(len(mesh.points), dtype=np.int64)
    values[mesh.faces], cells[mesh.faces] = mesh.values, mesh.origins[:, None]
    return {
        name: labels_at(content, name, cells, cleaned.in_file(mesh.points))
        if are_labels(content.labels(name))
        else values[:, column]
        for column, name in enumerate(content.point_fields)
    }


def _curved_cell_data(found: Survey, surface: Surface) -> dict[str, Floats]:
    """The shares of the regions stand in for `region_field`, whose means would be no labels."""
    wanted = found.case.geometry.region_field
    labels = wanted and region_field_name(found.cleaned.content, wanted)
    fields = {name: means for name, means in surface.cell_fields.items() if name != labels}
    return fields | {f"in {name}": share for name, share in surface.regions.items()}


def write(found: Survey, out: Claim) -> None:
    """The repaired surface is in the file's own unit, so that it can stand in for the file."""
    mesh, content = found.cleaned.mesh, found.cleaned.content
    points, point_data = found.cleaned.in_file(mesh.points), _point_data(found.cleaned)
    cell_data = {name: content.labels(name)[mesh.origins] for name in content.cell_fields}
    cell_data |= {
        f"in {n}": np.isin(mesh.origins, c).astype(float) for n, c in content.groups.items()
    }
    _write_mesh(out.path("repaired.vtu"), points, mesh.faces, point_data, cell_data)
    _write_mesh(out.path("repaired.ply"), points, mesh.faces, {}, {})
    data = figures(found)
    if found.imported and found.measures:
        surface, rows = found.imported.surface, data["measures"]
        point_data = {found.worded(key): values for key, values in found.measures.fields.items()}
        cell_data = _curved_cell_data(found, surface)
        _write_mesh(out.path("curved.vtu"), surface.points, surface.cells, point_data, cell_data)
        write_csv(out.path("pieces.csv"), {key: [row[key] for row in rows] for key in rows[0]})
        pictures.draw_histograms(found, found.measures, out.path("histograms.png"))
    write_json(out.path("mesh.json"), data)
    view = pictures.best_view(found.mesh)
    pictures.draw_whole(found, view, out.path("mesh.png"))
    pictures.draw_pieces(found, out.path("pieces.png"))
    pictures.write_view(found, view, out.path(VIEW))
