"""Reading the surface of a case as welded triangles in nm, with no repeated or degenerate face."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import read_mesh_file
from fem_crista.importing.formats.cell_types import POLYGON
from fem_crista.importing.formats.content import FileContent, FormatError
from fem_crista.importing.formats.fields import Caveat, notes_on_skipped
from fem_crista.importing.repair import defects
from fem_crista.importing.repair.triangulation import triangulate_cells
from fem_crista.importing.segmentations.extraction import Segmentation, extract
from fem_crista.importing.segmentations.outer_mask import extract_outer_mask
from fem_crista.inputs.limits import MAX_TRIANGLES
from fem_crista.mesh.triangles import Triangles


def read_content(geometry: Geometry, segmentation: Segmentation | None) -> FileContent:
    """Return the cells of a case's surface: from its segmentation, its file, or its own arrays."""
    if segmentation:
        mesh = segmentation.mesh
        content = FileContent.from_tables(mesh.points, [(POLYGON, mesh.faces)]).validated()
        return replace(content, notes=segmentation.notes, warnings=segmentation.warnings)
    if geometry.file:
        return read_mesh_file(geometry.file)
    content = FileContent.from_tables(geometry.points, [(POLYGON, np.asarray(geometry.faces))])
    if geometry.face_regions is not None:
        regions = np.asarray(geometry.face_regions).astype(np.int64)
        groups = {str(number): np.flatnonzero(regions == number) for number in np.unique(regions)}
        content = replace(content, groups=groups)
    return content.validated()


def _point_values(content: FileContent) -> Floats:
    """Return a row for each point of a file: its point fields, then 1 or 0 for each named curve."""
    count = len(content.points)
    on_curves = [np.isin(np.arange(count), nodes) for nodes in content.curves.values()]
    values = np.column_stack([np.empty((count, 0)), *content.point_fields.values(), *on_curves])
    values[~np.isfinite(values)] = np.nan  # arithmetic on infinities would print warnings
    return values


def _with_repeats_merged(content: FileContent, copies: Indices) -> FileContent:
    """Return `content` with each kept cell added to the groups of its dropped repeats.

    Each row of `copies` holds a kept cell and a dropped one. Gmsh 2.2 writes a face once for each
    physical group that it is in. A cell field that differs between repeats gets a caveat.
    """
    kept, dropped = copies.T
    groups = {
        name: np.union1d(cells, kept[np.isin(dropped, cells)])
        for name, cells in content.groups.items()
    }
    caveats = list(content.caveats)
    for name, values in content.cell_fields.items():
        if not np.array_equal(values[kept], values[dropped], equal_nan=True):
            text = f"Repeated faces differ in {name!r}. Kept the first values."
            caveats.append(Caveat(name, text, affects_labels=False))
    return replace(content, groups=groups, copies=copies, caveats=caveats)


def welded_triangles(
    content: FileContent, scale: float, notes: list[str]
) -> tuple[Triangles, FileContent]:
    """Triangulate a file's cells, weld their vertices, and drop repeated and degenerate faces.

    `scale` is the file's unit in nm. Returns the triangles in nm, and the content with a record
    of the repeated faces. What was done, or left out of the file, is added to `notes`.
    """
    faces, origins, triangulation_notes = triangulate_cells(content)
    notes += notes_on_skipped(content.skipped)
    notes += dict.fromkeys(caveat.text for caveat in content.caveats)
    notes += [*content.notes, *triangulation_notes]
    if len(faces) > MAX_TRIANGLES:
        raise FormatError(
            f"it has {len(faces):,} triangles, and the limit is {MAX_TRIANGLES:,}. Decimate it"
        )
    mesh = Triangles(content.points, faces, origins, _point_values(content)[faces])
    mesh = mesh.select(np.arange(len(faces)))  # this drops the unused points
    unused_points = len(content.points) - len(mesh.points)
    defects.add_count_note(notes, unused_points, "Removed {} point{s} that no face uses.")
    mesh = defects.weld_vertices(mesh.moved(mesh.points * scale), notes)
    mesh, copies = defects.drop_repeated_faces(mesh, notes)
    mesh = defects.drop_degenerate(mesh, notes)
    if not len(mesh.faces):
        raise FormatError("none of its faces has any area")
    return mesh, _with_repeats_merged(content, copies)


def read_outer_membrane(
    geometry: Geometry, scale: float, warnings: list[str] | None = None
) -> Triangles | None:
    """Return the outer membrane in nm, from the label, mask or mesh file in `geometry.outer`.

    `scale` is the mesh file's unit in nm. Doubts about a mask's file are added to `warnings`.
    Returns None if the key is not set.
    """
    if geometry.outer is None:
        return None
    if not isinstance(geometry.outer, Path):
        return extract(geometry, outer=True).mesh
    try:
        if not geometry.outer_is_segmentation:
            return welded_triangles(read_mesh_file(geometry.outer), scale, notes=[])[0]
        mask = extract_outer_mask(geometry)
    except FormatError as error:
        raise InputError(f"{geometry.outer}: geometry.outer: {error}.") from None
    if warnings is not None:
        warnings += [f"geometry.outer: {warning}" for warning in mask.reading_warnings]
    return mask.mesh
