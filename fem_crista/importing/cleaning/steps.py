"""The steps of the repair in order, from a file's cells to an oriented manifold of triangles."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.importing import progress
from fem_crista.importing.cleaning import face_directions
from fem_crista.importing.cleaning.choices import fill_or_report_holes, make_manifold, select_pieces
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.cleaning.file_triangles import (
    read_content,
    read_outer_membrane,
    welded_triangles,
)
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair import defects, face_removal
from fem_crista.importing.repair.box_clip import crop
from fem_crista.importing.repair.triangulation import warnings_on_unused_nodes
from fem_crista.importing.segmentations.extraction import Segmentation, extract
from fem_crista.importing.smoothing import subdivision
from fem_crista.importing.walls.particle_sides import SideMarkers
from fem_crista.inputs.units import length_unit_in_nm
from fem_crista.mesh.second_process import in_two_processes
from fem_crista.mesh.triangles import Triangles, point_text

# Coordinates are rounded to this many bits of the extent, which is what single precision holds.
_COORDINATE_BITS = 23
# The rounding step doubles at each power of two. This factor keeps round extents away from those.
_EXTENT_BIAS = 1.0137


def source_name(geometry: Geometry) -> str:
    """Return what messages call a case's surface: its file, or the keys that hold its arrays."""
    if geometry.voxels is not None:
        return "geometry.voxels"
    return str(geometry.file or "geometry.points and geometry.faces")


def _canonical_form(mesh: Triangles, box: Floats | None) -> tuple[Triangles, Floats, Floats | None]:
    """Centre a mesh, round its coordinates, and sort its vertices and faces.

    The remesher is chaotic: the last bit of one vertex changes every cell. So the file's unit,
    offset and numbering must not reach it.

    Returns the mesh, the centre that was subtracted, and the crop `box` relative to that centre.
    """
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    centre = (low + high) / 2
    step = 2.0 ** (np.floor(np.log2(_EXTENT_BIAS * (high - low).max())) - _COORDINATE_BITS)
    points = ((mesh.points - centre) / step).round() * step + 0.0  # the sum turns -0.0 into 0.0
    if box is not None:
        box = ((box - centre) / step).round() * step
    vertex_order = np.lexsort(points.T)
    faces = np.argsort(vertex_order)[mesh.faces]
    # Each face is rotated to start at its lowest vertex.
    rows = np.arange(len(faces))[:, None]
    corners = (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3
    values = mesh.values[rows, corners]
    mesh = Triangles(points[vertex_order], faces[rows, corners], mesh.origins, values)
    return mesh.select(np.lexsort(mesh.faces.T[::-1])), centre, box


def _crop_to_box(mesh: Triangles, box: Floats, centre: Floats, notes: list[str]) -> Triangles:
    """Return the part of a mesh inside a box, without specks. Raise FormatError if there is none.

    Long edges are first subdivided along their arcs, so that the cut follows the curved surface.
    The mesh and the box are relative to `centre`, which messages add back.
    """
    corners = mesh.points[mesh.faces]
    overlaps_box = ((corners.max(axis=1) >= box[0]) & (corners.min(axis=1) <= box[1])).all(axis=1)
    part = None
    if overlaps_box.any():
        max_length = subdivision.max_edge_length(mesh.select(overlaps_box))
        part = subdivision.with_normals(mesh).select(overlaps_box)
        part = subdivision.refine(part.joined_only_at(part.twins), max_length)
        part = subdivision.without_normals(crop(part, box))
    if part is None or not len(part.faces):
        low = point_text(centre + mesh.points.min(axis=0))
        high = point_text(centre + mesh.points.max(axis=0))
        raise FormatError(
            f"geometry.crop holds none of the surface, which spans {low} to {high} nm"
        )
    notes.append(f"Cropped to {100 * part.areas.sum() / mesh.areas.sum():.3g}% of the area.")
    return defects.drop_specks(part, notes, centre)


def _centre_and_crop(
    mesh: Triangles, box: Floats | None, notes: list[str]
) -> tuple[Triangles, Floats, Floats | None]:
    """Centre, round and sort a mesh, and then crop it to the `box`, if there is one.

    Returns the mesh, the centre that was subtracted, and the box relative to that centre.
    """
    mesh, centre, box = _canonical_form(mesh, box)
    if box is not None:
        mesh = _crop_to_box(mesh, box, centre, notes)
    return mesh, centre, box


def _piece_numbers(mesh: Triangles, cell_count: int) -> Indices:
    """Return for each cell of the file the number of its piece of `mesh`, from 1; 0 if absent."""
    numbers = np.zeros(cell_count, dtype=np.int64)
    numbers[mesh.origins] = mesh.pieces + 1
    return numbers


def _make_orientable(mesh: Triangles, warnings: list[str]) -> Triangles:
    """Cut open each piece that is one-sided, like a Möbius strip, and add a warning of that.

    Such a piece could not separate a lumen from a matrix.
    """
    cut_faces = face_removal.twisting_faces(mesh)
    if not cut_faces.any():
        return mesh
    warnings.append(
        f"The piece at {point_text(mesh.centres[cut_faces][0])} nm has only one side, like a "
        "Möbius strip, so it was cut open there. Look at the place: two sheets may have been "
        "joined."
    )
    mesh = face_removal.remove_faces(mesh, cut_faces)
    if not len(mesh.faces):
        raise FormatError("it has only one side, like a Möbius strip. Mend it in a mesh editor")
    return mesh


def _uncut_surface(
    mesh: Triangles, geometry: Geometry, outer: Triangles | None
) -> Triangles | None:
    """Return `mesh` without `geometry.outer_pieces`, or None if no key crops it or picks pieces."""
    if not geometry.crop and geometry.pieces in (None, "all"):
        return None
    if outer and geometry.outer_pieces:
        is_outer = np.isin(mesh.origins, outer.origins)
        if is_outer.any():
            return mesh.select(~is_outer)
    return mesh


def _read_membranes(
    geometry: Geometry, scale: float
) -> tuple[Segmentation | None, Triangles | None, list[str]]:
    """Return the inner membrane if it is a label, any outer membrane, and warnings about that."""

    def read_outer() -> tuple[Triangles | None, list[str]]:
        warnings: list[str] = []
        return read_outer_membrane(geometry, scale, warnings), warnings

    if not geometry.is_segmentation:
        return None, *read_outer()
    # A mask of its own is checked against the inner one, which a second process would extract anew.
    if geometry.outer is None or geometry.outer_is_segmentation:
        return extract(geometry), *read_outer()
    jobs: list[Callable[[], Any]] = [lambda: extract(geometry), read_outer]
    segmentation, (outer, warnings) = in_two_processes(jobs, costs=[1, 1])
    return segmentation, outer, warnings


def _read_and_repair(geometry: Geometry, particle_lists: Sequence[SideMarkers]) -> Cleaned:
    """Read a case's surface, repair it, point its faces to the matrix, crop it and pick pieces.

    Raises FormatError, whose message does not name the file.
    """
    notes: list[str] = []
    choices: list[str] = []
    box = np.array([geometry.crop.min, geometry.crop.max], dtype=float) if geometry.crop else None
    scale = length_unit_in_nm(geometry.unit or "nm")
    progress.begin(progress.Stage.READING)
    segmentation, outer, outer_warnings = _read_membranes(geometry, scale)
    mesh, content = welded_triangles(read_content(geometry, segmentation), scale, notes)
    progress.begin(progress.Stage.REPAIRING)
    cell_count = len(content.sizes)
    warnings = [*content.warnings, *warnings_on_unused_nodes(content)]
    mesh = make_manifold(mesh, geometry, box, notes, choices)
    mesh = _make_orientable(mesh, warnings)
    mesh = defects.drop_specks(mesh, notes, np.zeros(3))

    warnings += outer_warnings
    orienter = face_directions.Orienter(mesh, geometry, outer, notes, warnings)
    numbers = np.zeros(cell_count, dtype=np.int64)
    if geometry.outer_pieces or (geometry.flip and particle_lists):
        # Sides are found before the crop, but the keys number the pieces after it.
        trial_crop, _, _ = _centre_and_crop(orienter.mesh, box, notes=[])
        numbers = _piece_numbers(trial_crop, cell_count)
    mesh, sides = orienter.oriented(numbers, particle_lists, choices)
    outer = orienter.outer
    uncut = _uncut_surface(mesh, geometry, outer)

    mesh, centre, box = _centre_and_crop(mesh, box, notes)
    numbers = _piece_numbers(mesh, cell_count)
    mesh = face_directions.with_named_pieces_flipped(mesh, geometry, sides, notes, warnings)
    mesh = select_pieces(mesh, geometry, centre, outer, notes, choices)
    cleaned = Cleaned(
        mesh=mesh,
        centre=centre,
        box=box,
        content=content,
        scale=scale,
        notes=notes,
        warnings=warnings,
        choices=choices,
        numbers=numbers,
        sides=sides,
        outer=outer.moved(outer.points - centre) if outer else None,
        segmentation=segmentation,
        uncut=uncut,
    )
    cleaned = replace(cleaned, mesh=fill_or_report_holes(cleaned, geometry))
    face_directions.describe_sides(cleaned, geometry)
    return cleaned


def clean(geometry: Geometry, particle_lists: Sequence[SideMarkers] = ()) -> Cleaned:
    """Read the surface that [geometry] names, and repair it into an oriented manifold in nm.

    A surface with no unit is taken to be in nm. The `particle_lists` help to settle which side
    of a piece is the matrix. A fault is raised as an InputError that names the file.
    """
    try:
        return _read_and_repair(geometry, particle_lists)
    except FormatError as error:
        raise InputError(f"{source_name(geometry)}: {error}.") from None
