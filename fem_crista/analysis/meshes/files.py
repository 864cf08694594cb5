"""Writing of the folder that `fem-crista mesh` makes: surfaces, tables and pictures."""

import re
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from fem_crista.analysis.meshes import pictures
from fem_crista.analysis.meshes.report import report_data
from fem_crista.analysis.meshes.survey import MeshSurvey
from fem_crista.frames import Floats, Indices
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.fitting.field_transfer import region_field_name
from fem_crista.importing.fitting.region_numbers import labels_at
from fem_crista.importing.formats.fields import Values, are_labels
from fem_crista.mesh.second_process import in_two_processes
from fem_crista.mesh.silence import silenced
from fem_crista.mesh.surface import Surface
from fem_crista.results import TABLES, VIEW
from fem_crista.results.folder import Claim
from fem_crista.results.tables import write_csv, write_json

DATA_FILES = "repaired.vtu", "repaired.ply", "curved.vtu", "mesh.json", "pieces.csv"
ANATOMY_FILES = TABLES["cristae"], TABLES["junctions"]
PICTURE_FILES = "mesh.png", "pieces.png", "histograms.png", VIEW


def _xml_safe_name(name: str) -> str:
    """Escape a field's name for an XML attribute in ASCII, which meshio does not do itself."""
    without_control_characters = re.sub(r"[\x00-\x1f]", "_", name)
    escaped = escape(without_control_characters, {'"': "&quot;"})
    return escaped.encode("ascii", "xmlcharrefreplace").decode()


def _write_mesh(
    path: Path,
    points: Floats,
    cells: Indices,
    point_data: dict[str, Any],
    cell_data: dict[str, Any],
) -> None:
    """Write triangles of three or six nodes, with their fields, to a file by meshio."""
    import meshio

    cell_type = "triangle" if cells.shape[1] == 3 else "triangle6"
    mesh = meshio.Mesh(
        points,
        [(cell_type, cells.astype(np.int32))],
        {_xml_safe_name(name): values for name, values in point_data.items()},
        {_xml_safe_name(name): [values] for name, values in cell_data.items()},
    )
    with silenced():
        mesh.write(path)
    if path.suffix == ".ply":  # its header has the time, by which equal results would differ
        path.write_bytes(re.sub(rb"comment Created by .*\n", b"", path.read_bytes(), count=1))


def _repaired_point_data(cleaned: Cleaned) -> dict[str, Values]:
    """Return the input file's point fields at the vertices of the repaired mesh, by name.

    Whole numbers may be labels, which must not be interpolated. So for such a field, a vertex that
    a repair has made copies the value of the closest vertex of the file.
    """
    mesh, content = cleaned.mesh, cleaned.content
    interpolated = np.empty((len(mesh.points), mesh.values.shape[2]))
    interpolated[mesh.faces] = mesh.values
    file_cells = np.empty(len(mesh.points), dtype=np.int64)
    file_cells[mesh.faces] = mesh.origins[:, None]

    point_data: dict[str, Values] = {}
    for column, name in enumerate(content.point_fields):
        if are_labels(content.labels(name)):
            point_data[name] = labels_at(content, name, file_cells, cleaned.in_file(mesh.points))
        else:
            point_data[name] = interpolated[:, column]
    return point_data


def _write_repaired_mesh(cleaned: Cleaned, output: Claim) -> None:
    """Write the repaired flat triangles to repaired.vtu, with their fields, and to repaired.ply.

    They are in the input file's own unit and frame, so that they can stand in for that file.
    """
    mesh, content = cleaned.mesh, cleaned.content
    points = cleaned.in_file(mesh.points)
    point_data = _repaired_point_data(cleaned)
    cell_data = {name: content.labels(name)[mesh.origins] for name in content.cell_fields}
    for name, cells in content.groups.items():
        cell_data[f"in {name}"] = np.isin(mesh.origins, cells).astype(float)
    _write_mesh(output.path("repaired.vtu"), points, mesh.faces, point_data, cell_data)
    _write_mesh(output.path("repaired.ply"), points, mesh.faces, {}, {})


def _curved_cell_data(survey: MeshSurvey, surface: Surface) -> dict[str, Floats]:
    """Return the cell fields of the smooth surface, and each region's share of each cell, by name.

    The field `geometry.region_field` is left out, since a mean of its labels would be no label.
    """
    region_field = survey.case.geometry.region_field
    left_out = region_field_name(survey.cleaned.content, region_field) if region_field else None
    fields = {name: means for name, means in surface.cell_fields.items() if name != left_out}
    return fields | {f"in {name}": shares for name, shares in surface.regions.items()}


def _write_data(survey: MeshSurvey, output: Claim) -> None:
    """Write the surfaces and the tables of a mesh's report into the folder `output`."""
    _write_repaired_mesh(survey.cleaned, output)
    data = report_data(survey)
    if survey.imported and survey.morphometry:
        surface, fields = survey.imported.surface, survey.morphometry.fields
        point_data = {survey.with_true_unit(key): values for key, values in fields.items()}
        cell_data = _curved_cell_data(survey, surface)
        _write_mesh(output.path("curved.vtu"), surface.points, surface.cells, point_data, cell_data)

        rows = data["measures"]
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        write_csv(output.path("pieces.csv"), columns)
    for name, table in survey.shape_tables.by_name.items() if survey.shape_tables else ():
        table.write(output.path(TABLES[name]))
    write_json(output.path("mesh.json"), data)


def write_report(survey: MeshSurvey, output: Claim) -> None:
    """Write all the surfaces, tables and pictures of a mesh's report into the folder `output`.

    curved.vtu, pieces.csv and histograms.png are written only if a smooth surface was fitted.
    """
    _write_data(survey, output)
    view = pictures.best_view(survey.mesh)
    # Each with its usual share of the time.
    drawings = {
        partial(pictures.draw_pieces, survey, output.path("pieces.png")): 0.48,
        partial(pictures.draw_overview, survey, view, output.path("mesh.png")): 0.3,
        partial(pictures.write_interactive_page, survey, view, output.path(VIEW)): 0.05,
    }
    if survey.morphometry:
        path = output.path("histograms.png")
        drawings[partial(pictures.draw_histograms, survey, survey.morphometry, path)] = 0.17
    in_two_processes(list(drawings), list(drawings.values()))
