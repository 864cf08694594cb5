"""Repairs that change the physics, and so are the user's choice: shared edges, pieces and holes.

Each follows its key in [geometry]. If the key is needed but not set, a question is added to the
list `choices`, and everything is kept meanwhile.
"""

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.frames import Floats, Indices
from fem_crista.importing.cleaning import face_directions
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair import defects
from fem_crista.importing.repair.box_clip import on_box_planes
from fem_crista.importing.repair.holes import fill_holes, find_holes
from fem_crista.mesh.triangles import Triangles, point_text

_MAX_LISTED = 6  # places named in one message


def _short_list(items: list[str]) -> str:
    """Join the first few items with semicolons for a message, and say how many more there are."""
    more = f"; and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return "; ".join(items[:_MAX_LISTED]) + more


def make_manifold(
    mesh: Triangles, geometry: Geometry, box: Floats | None, notes: list[str], choices: list[str]
) -> Triangles:
    """Return a mesh with at most two faces on each edge, and one fan of faces at each vertex.

    Where more faces share an edge, they are split or trimmed as `geometry.shared_edges` says. If
    that is not set they are split, and those within the crop `box` raise a question in `choices`.
    """
    is_shared = mesh.faces_per_edge > 2
    if not is_shared.any():
        return defects.split_bow_ties(mesh, notes)
    midpoints = mesh.points[mesh.edges[is_shared]].mean(axis=1)
    if box is not None:
        midpoints = midpoints[((box[0] <= midpoints) & (midpoints <= box[1])).all(axis=1)]
    trims = geometry.shared_edges == "trim"
    if geometry.shared_edges:
        action = "Trimmed the extra faces" if trims else "Parted the sheets"
        defects.add_count_note(notes, len(midpoints), action + " at {} shared edge{s}.")
    elif len(midpoints):
        choices.append(
            f"geometry.shared_edges: three or more faces share {len(midpoints)} of the edges, at "
            f"{_short_list([point_text(point) for point in midpoints])}. Write 'split' to part the "
            "sheets there, or 'trim' to remove the extra faces."
        )
    return defects.separate_sheets(mesh, trim=is_shared & trims)


def _question_on_pieces(mesh: Triangles, numbers: Indices, centre: Floats) -> str:
    """Return the message that asks which of the pieces with these `numbers` (from 1) to keep."""
    areas = np.bincount(mesh.pieces, mesh.areas)
    descriptions = []
    for number in numbers:
        percent = 100 * areas[number - 1] / areas.sum()
        middle = centre + mesh.centres[mesh.pieces == number - 1].mean(axis=0)
        descriptions.append(f"{number}: {percent:.3g}% of the area, about {point_text(middle)}")
    return (
        f"geometry.pieces: the surface is in {len(numbers)} pieces ({_short_list(descriptions)}). "
        "Write 'largest', 'all', or a list of their numbers such as [1, 2]."
    )


def select_pieces(
    mesh: Triangles,
    geometry: Geometry,
    centre: Floats,
    outer: Triangles | None,
    notes: list[str],
    choices: list[str],
) -> Triangles:
    """Keep the connected pieces that `geometry.pieces` names, without `geometry.outer_pieces`.

    Pieces are numbered from 1 by falling area. If there are several and the key is not set, all
    are kept, and a question is added to `choices`. `centre` shifts the places in that message.
    """
    areas = np.bincount(mesh.pieces, mesh.areas)
    kept: Indices = np.arange(len(areas)) + 1
    if outer and geometry.outer_pieces:
        kept = np.setdiff1d(kept, mesh.pieces[np.isin(mesh.origins, outer.origins)] + 1)
        if not len(kept):
            raise FormatError("geometry.crop holds only the membrane of geometry.outer_pieces")
    if geometry.pieces is None and len(kept) > 1:
        choices.append(_question_on_pieces(mesh, kept, centre))
    if geometry.pieces == "largest":
        kept = kept[:1]
    elif isinstance(geometry.pieces, tuple):
        face_directions.check_numbers("pieces", geometry.pieces, len(areas))
        in_outer_membrane = np.setdiff1d(geometry.pieces, kept)
        if len(in_outer_membrane):
            raise FormatError(
                f"geometry.pieces names piece {in_outer_membrane[0]}, which is part of the "
                "membrane of geometry.outer_pieces. Both take the numbers of all the pieces"
            )
        kept = np.unique(geometry.pieces)
    elif len(kept) == len(areas):
        return mesh
    if len(kept) < len(areas):
        percent = 100 * areas[kept - 1].sum() / areas.sum()
        notes.append(f"Kept {len(kept)} of {len(areas)} pieces, with {percent:.3g}% of the area.")
    flipped_but_dropped = set(geometry.flip or ()) - set(kept.tolist())
    if flipped_but_dropped:
        raise FormatError(
            f"geometry.flip names piece {min(flipped_but_dropped)}, which geometry.pieces leaves "
            "out. Both take the numbers of all the pieces"
        )
    return mesh.select(np.isin(mesh.pieces + 1, kept))


def fill_or_report_holes(cleaned: Cleaned, geometry: Geometry) -> Triangles:
    """Return the repaired mesh, with its small holes filled if `geometry.holes` is "fill".

    If the key is not set, holes add a question to `cleaned.choices`, or a warning for a
    segmentation. A loop that touches a named curve or the crop box is no hole.
    """
    mesh = cleaned.mesh
    curve_indicators = mesh.values[..., len(cleaned.content.point_fields) :]
    on_named_curve = mesh.to_vertices(curve_indicators.sum(axis=2)) > 0
    on_crop = on_box_planes(mesh.points, cleaned.box).any(axis=1)
    holes = find_holes(mesh, on_named_curve | on_crop)
    if geometry.holes == "fill":
        defects.add_count_note(cleaned.notes, len(holes), "Filled {} hole{s}.")
        return fill_holes(mesh, holes)
    if holes and geometry.holes is None:
        middles = [mesh.points[mesh.tails[sides]].mean(axis=0) for sides in holes]
        places = _short_list([point_text(cleaned.centre + middle) for middle in middles])
        # Gaps are the rule in a segmentation, whereas in a mesh they are damage.
        messages = cleaned.warnings if cleaned.segmentation else cleaned.choices
        messages.append(
            f"geometry.holes: the surface has {len(holes)} small hole{'s' * (len(holes) > 1)}, at "
            f"{places}. Write 'fill' to close holes, or 'ends' to keep them as open ends."
        )
    return mesh
