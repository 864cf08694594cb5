"""From a file's cells to an oriented manifold of flat triangles, and the choices left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem_crista.case.schema import Geometry
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import read_mesh_file
from fem_crista.importing.formats.content import POLYGON, Content, FormatError
from fem_crista.importing.formats.fields import Caveat, left_out
from fem_crista.importing.repair import defects, face_removal
from fem_crista.importing.repair.box_clip import crop, on_planes
from fem_crista.importing.repair.holes import fill_holes, find_holes
from fem_crista.importing.repair.triangulation import facets, unused_nodes
from fem_crista.importing.segmentations.extraction import Segmentation, extract
from fem_crista.importing.smoothing import subdivision
from fem_crista.importing.walls import face_directions
from fem_crista.importing.walls.particle_sides import Markers
from fem_crista.inputs.limits import MAX_TRIANGLES
from fem_crista.inputs.units import length_unit_in_nm
from fem_crista.mesh.triangles import Triangles, place

_LISTED = 6  # places named in one message


@dataclass(frozen=True)
class Cleaned:
    """In nm, about `centre`. The values of `mesh` are the point fields, then the named curves."""

    mesh: Triangles
    centre: Floats
    box: Floats | None  # of the crop, about `centre`
    content: Content
    scale: float  # the file's unit, in nm
    notes: list[str]
    warnings: list[str]
    choices: list[str]  # what the user must still settle; meanwhile all was kept
    numbers: Indices  # for each cell of the file, that of its piece, as `pieces` and `flip` take it
    sides: face_directions.CellSides
    outer: Triangles | None  # the outer membrane, about `centre`
    segmentation: Segmentation | None
    uncut: Triangles | None  # the surface before `crop` and `pieces`, in its own frame, if cut

    def in_file(self, points: Floats) -> Floats:
        """Places about `centre`, in the frame and the unit of the file."""
        return (self.centre + points) / self.scale


def source_name(geometry: Geometry) -> str:
    return str(geometry.file or "geometry.points and geometry.faces")


def _listing(items: list[str]) -> str:
    more = f"; and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return "; ".join(items[:_LISTED]) + more


def _read(geometry: Geometry, segmentation: Segmentation | None) -> Content:
    if segmentation:
        mesh = segmentation.mesh
        content = Content.of_blocks(mesh.points, [(POLYGON, mesh.faces)]).checked()
        return replace(content, notes=segmentation.notes, warnings=segmentation.warnings)
    if geometry.file:
        return read_mesh_file(geometry.file)
    content = Content.of_blocks(geometry.points, [(POLYGON, np.asarray(geometry.faces))])
    if geometry.face_regions is not None:
        regions = np.asarray(geometry.face_regions).astype(np.int64)
        groups = {str(number): np.flatnonzero(regions == number) for number in np.unique(regions)}
        content = replace(content, groups=groups)
    return content.checked()


def _tidied(content: Content, scale: float, notes: list[str]) -> tuple[Triangles, Content]:
    faces, origins, done = facets(content)
    caveats = dict.fromkeys(caveat.text for caveat in content.caveats)
    notes += [*left_out(content.skipped), *caveats, *content.notes, *done]
    if len(faces) > MAX_TRIANGLES:
        raise FormatError(
            f"it has {len(faces):,} triangles, and the limit is {MAX_TRIANGLES:,}. Decimate it"
        )
    count = len(content.points)
    curves = [np.isin(np.arange(count), nodes) for nodes in content.curves.values()]
    values = np.column_stack([np.empty((count, 0)), *content.point_fields.values(), *curves])
    values[~np.isfinite(values)] = np.nan  # arithmetic on infinities would print warnings
    mesh = Triangles(content.points, faces, origins, values[faces]).select(np.arange(len(faces)))
    defects.note(notes, count - len(mesh.points), "Removed {} point{s} that no face uses.")
    mesh = defects.weld(mesh.moved(mesh.points * scale), notes)
    mesh, copies = defects.drop_repeats(mesh, notes)
    mesh = defects.drop_degenerate(mesh, notes)
    if not len(mesh.faces):
        raise FormatError("none of its faces has any area")
    # Gmsh 2.2 writes a face once for each physical group that it is in.
    groups = {
        name: np.union1d(cells, copies[np.isin(copies[:, 1], cells), 0])
        for name, cells in content.groups.items()
    }
    differing = [
        Caveat(name, f"Repeated faces differ in {name!r}. Kept the first values.", of_labels=False)
        for name, values in content.cell_fields.items()
        if not np.array_equal(values[copies[:, 0]], values[copies[:, 1]], equal_nan=True)
    ]
    return mesh, replace(
        content, groups=groups, copies=copies, caveats=[*content.caveats, *differing]
    )


def _manifold(
    mesh: Triangles, geometry: Geometry, box: Floats | None, notes: list[str], choices: list[str]
) -> Triangles:
    shared = mesh.faces_per_edge > 2
    if not shared.any():
        return defects.split_bow_ties(mesh, notes)
    middles = mesh.points[mesh.edges[shared]].mean(axis=1)
    if box is not None:
        middles = middles[((box[0] <= middles) & (middles <= box[1])).all(axis=1)]
    if geometry.shared_edges:
        verb = "Trimmed the extra faces" if geometry.shared_edges == "trim" else "Parted the sheets"
        defects.note(notes, len(middles), verb + " at {} shared edge{s}.")
    elif len(middles):
        choices.append(
            f"geometry.shared_edges: three or more faces share {len(middles)} of the edges, at "
            f"{_listing([place(at) for at in middles])}. Write 'split' to part the sheets there, "
            "or 'trim' to remove the extra faces."
        )
    return defects.separate_sheets(mesh, trim=shared & (geometry.shared_edges == "trim"))


def _canonical(mesh: Triangles, box: Floats | None) -> tuple[Triangles, Floats, Floats | None]:
    """Centre, round and sort, so that no unit, offset or numbering reaches the remesher.

    It is chaotic: the last bit of one vertex changes every cell.
    """
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    centre = (low + high) / 2
    # The odd factor keeps round extents away from the values at which the step doubles.
    step = 2.0 ** (np.floor(np.log2(1.0137 * (high - low).max())) - 23)
    points = ((mesh.points - centre) / step).round() * step + 0.0
    if box is not None:
        box = ((box - centre) / step).round() * step
    order = np.lexsort(points.T)
    faces = np.argsort(order)[mesh.faces]
    rows = np.arange(len(faces))[:, None], (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3
    mesh = Triangles(points[order], faces[rows], mesh.origins, mesh.values[rows])
    return mesh.select(np.lexsort(mesh.faces.T[::-1])), centre, box


def _cropped(mesh: Triangles, box: Floats, centre: Floats, notes: list[str]) -> Triangles:
    corners = mesh.points[mesh.faces]
    near = ((corners.max(axis=1) >= box[0]) & (corners.min(axis=1) <= box[1])).all(axis=1)
    whole = mesh
    if near.any():
        longest = subdivision.longest_edge(mesh.select(near))
        mesh = subdivision.with_normals(mesh).select(near)
        mesh = subdivision.refine(mesh.joined_only_at(mesh.twins), longest)
        mesh = subdivision.without_normals(crop(mesh, box))
    if not near.any() or not len(mesh.faces):
        low, high = (place(centre + bound(whole.points, axis=0)) for bound in (np.min, np.max))
        raise FormatError(
            f"geometry.crop holds none of the surface, which spans {low} to {high} nm"
        )
    notes.append(f"Cropped to {100 * mesh.areas.sum() / whole.areas.sum():.3g}% of the area.")
    return defects.drop_specks(mesh, notes, centre)


def _chosen_pieces(
    mesh: Triangles,
    geometry: Geometry,
    centre: Floats,
    notes: list[str],
    choices: list[str],
    outer: Triangles | None,
) -> Triangles:
    areas = np.bincount(mesh.pieces, mesh.areas)
    numbers: Indices = np.arange(len(areas)) + 1
    if outer and geometry.outer_pieces:
        numbers = np.setdiff1d(numbers, mesh.pieces[np.isin(mesh.origins, outer.origins)] + 1)
        if not len(numbers):
            raise FormatError("geometry.crop holds only the membrane of geometry.outer_pieces")
    if geometry.pieces is None and len(numbers) > 1:
        listed = [
            f"{k}: {100 * areas[k - 1] / areas.sum():.3g}% of the area, about "
            + place(centre + mesh.centres[mesh.pieces == k - 1].mean(axis=0))
            for k in numbers
        ]
        choices.append(
            f"geometry.pieces: the surface is in {len(numbers)} pieces ({_listing(listed)}). Write "
            "'largest', 'all', or a list of their numbers such as [1, 2]."
        )
    if geometry.pieces == "largest":
        numbers = numbers[:1]
    elif isinstance(geometry.pieces, tuple):
        face_directions.check_numbers("pieces", geometry.pieces, len(areas))
        if len(taken := np.setdiff1d(geometry.pieces, numbers)):
            raise FormatError(
                f"geometry.pieces names piece {taken[0]}, which is part of the membrane of "
                "geometry.outer_pieces. Both take the numbers of all the pieces"
            )
        numbers = np.unique(geometry.pieces)
    elif len(numbers) == len(areas):
        return mesh
    if len(numbers) < len(areas):
        share = 100 * areas[numbers - 1].sum() / areas.sum()
        notes.append(f"Kept {len(numbers)} of {len(areas)} pieces, with {share:.3g}% of the area.")
    if dropped := sorted(set(geometry.flip or ()) - set(numbers.tolist())):
        raise FormatError(
            f"geometry.flip names piece {dropped[0]}, which geometry.pieces leaves out. Both take "
            "the numbers of all the pieces"
        )
    return mesh.select(np.isin(mesh.pieces + 1, numbers))


def _settle_holes(cleaned: Cleaned, geometry: Geometry) -> Triangles:
    mesh = cleaned.mesh
    named = mesh.to_vertices(mesh.values[..., len(cleaned.content.point_fields) :].sum(axis=2)) > 0
    holes = find_holes(mesh, named | on_planes(mesh.points, cleaned.box).any(axis=1))
    if geometry.holes == "fill":
        defects.note(cleaned.notes, len(holes), "Filled {} hole{s}.")
        return fill_holes(mesh, holes)
    if holes and geometry.holes is None:
        places = [place(cleaned.centre + mesh.points[mesh.tails[s]].mean(axis=0)) for s in holes]
        # Gaps are the rule in a label, where in a mesh they are damage.
        (cleaned.warnings if cleaned.segmentation else cleaned.choices).append(
            f"geometry.holes: the surface has {len(holes)} small hole{'s' * (len(holes) > 1)}, at "
            f"{_listing(places)}. Write 'fill' to close holes, or 'ends' to keep them as open ends."
        )
    return mesh


def _two_sided(mesh: Triangles, warnings: list[str]) -> Triangles:
    """A piece like a Möbius strip cannot part a lumen from a matrix."""
    if not (twisted := face_removal.twists(mesh)).any():
        return mesh
    warnings.append(
        f"The piece at {place(mesh.centres[twisted][0])} nm has only one side, like a Möbius "
        "strip, so it was cut open there. Look at the place: two sheets may have been joined."
    )
    if not len((mesh := face_removal.without(mesh, twisted)).faces):
        raise FormatError("it has only one side, like a Möbius strip. Mend it in a mesh editor")
    return mesh


def _outer(geometry: Geometry, scale: float) -> Triangles | None:
    if not isinstance(geometry.outer, Path):
        return None if geometry.outer is None else extract(geometry, outer=True).mesh
    content = read_mesh_file(geometry.outer)
    try:
        return _tidied(content, scale, [])[0]
    except FormatError as error:
        raise InputError(f"{geometry.outer}: geometry.outer: {error}.") from None


def _numbered(
    mesh: Triangles, box: Floats | None, cells: int, notes: list[str]
) -> tuple[Triangles, Floats, Floats | None, Indices]:
    """Centre and crop. Also return the centre, the box about it, and each cell's piece number."""
    mesh, centre, box = _canonical(mesh, box)
    if box is not None:
        mesh = _cropped(mesh, box, centre, notes)
    numbers = np.zeros(cells, dtype=np.int64)
    numbers[mesh.origins] = mesh.pieces + 1
    return mesh, centre, box, numbers


def _clean(geometry: Geometry, lists: Sequence[Markers]) -> Cleaned:
    notes: list[str] = []
    choices: list[str] = []
    box = np.array([geometry.crop.min, geometry.crop.max], dtype=float) if geometry.crop else None
    scale = length_unit_in_nm(geometry.unit or "nm")
    segmentation = extract(geometry) if geometry.is_segmentation else None
    mesh, content = _tidied(_read(geometry, segmentation), scale, notes)
    warnings = [*content.warnings, *unused_nodes(content)]
    mesh = _two_sided(_manifold(mesh, geometry, box, notes, choices), warnings)
    mesh = defects.drop_specks(mesh, notes, np.zeros(3))
    orienter = face_directions.Orienter(mesh, geometry, _outer(geometry, scale), notes, warnings)
    numbers = np.zeros(len(content.sizes), dtype=np.int64)
    if geometry.outer_pieces or (geometry.flip and lists):
        # Sides are found before the crop, but the keys number the pieces after it.
        numbers = _numbered(orienter.mesh, box, len(numbers), [])[3]
    mesh, sides = orienter.oriented(numbers, lists, choices)
    outer, uncut = orienter.outer, None
    if geometry.crop or geometry.pieces not in (None, "all"):
        is_outer = np.isin(mesh.origins, outer.origins if outer and geometry.outer_pieces else [])
        uncut = mesh.select(~is_outer) if is_outer.any() else mesh
    mesh, centre, box, numbers = _numbered(mesh, box, len(numbers), notes)
    mesh = face_directions.flipped(mesh, geometry, sides, notes, warnings)
    mesh = _chosen_pieces(mesh, geometry, centre, notes, choices, outer)
    outer = outer and outer.moved(outer.points - centre)
    found = notes, warnings, choices, numbers, sides, outer, segmentation, uncut
    cleaned = Cleaned(mesh, centre, box, content, scale, *found)
    cleaned = replace(cleaned, mesh=_settle_holes(cleaned, geometry))
    face_directions.describe_sides(cleaned, geometry)
    return cleaned


def clean(geometry: Geometry, lists: Sequence[Markers] = ()) -> Cleaned:
    """Read and repair. A surface with no unit is taken as it is. Particle `lists` settle sides."""
    try:
        return _clean(geometry, lists)
    except FormatError as error:
        raise InputError(f"{source_name(geometry)}: {error}.") from None
