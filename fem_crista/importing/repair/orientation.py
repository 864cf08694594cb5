"""Orienting the faces of a triangle mesh: consistently within each piece, and outwards."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.repair.defects import add_count_note
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.triangles import Mask, Triangles, components, dot, norm

_MAX_PIECES_FOR_NESTING = 50  # with more, no piece is tested for lying inside another
# Discs over the loops of a flat sheet would have all of its area, and those of a hemisphere half.
_MAX_OPENING_SHARE = 0.8
_NEGLIGIBLE_VOLUME = 1e-6  # over the area to the power 1.5: a flat sheet's volume is round-off


def inconsistent_twins(mesh: Triangles, twins: Indices) -> Mask:
    """Return whether each pair of `twins`, two sides on one edge, joins oppositely oriented faces.

    Faces that are oriented alike run along their common edge in opposite directions.
    """
    return mesh.tails[twins[:, 0]] == mesh.tails[twins[:, 1]]


def double_cover_labels(mesh: Triangles, twins: Indices) -> Indices:
    """Label the connected components of a mesh's orientation double cover.

    The cover has each face twice: as given, and flipped. Across each pair of sides in `twins`,
    the copies that are oriented alike are linked. The result has the shape (2, face), with the
    labels as given in the first row. Copies with equal labels form one consistent orientation.
    """
    count = len(mesh.faces)
    first_faces, second_faces = twins.T // 3
    shift = count * inconsistent_twins(mesh, twins)  # to the second face's flipped copy
    link_starts = np.concatenate([first_faces, first_faces + count])
    link_ends = np.concatenate([second_faces + shift, second_faces + count - shift])
    return components(2 * count, link_starts, link_ends).reshape(2, count)


def non_orientable_faces(mesh: Triangles) -> Mask:
    """Return a mask of the faces in pieces that cannot be oriented, like a Möbius strip."""
    as_given, flipped = double_cover_labels(mesh, mesh.twins)
    return as_given == flipped


def make_consistent(mesh: Triangles, notes: list[str]) -> Triangles:
    """In each connected piece, flip the faces whose orientation disagrees with most of its area."""
    as_given, flipped = double_cover_labels(mesh, mesh.twins)
    signs = np.where(as_given < flipped, 1, -1)
    majority_signs = np.where(np.bincount(mesh.pieces, signs * mesh.areas) >= 0, 1, -1)
    disagrees = signs != majority_signs[mesh.pieces]
    add_count_note(notes, disagrees.sum(), "Turned {} face{s} to agree with the rest.")
    return mesh.flipped(disagrees)


def winding_numbers_about(mesh: Triangles, point: Floats) -> Floats:
    """Return each piece's winding number about a point: ±1 if it encloses the point, else about 0.

    That is the solid angle of its faces over 4π, by the formula of Van Oosterom and Strackee
    (IEEE Trans. Biomed. Eng. 30, 125, 1983).
    """
    a, b, c = mesh.points[mesh.faces.T] - point
    numerators = dot(a, np.cross(b, c))
    denominators = (
        norm(a) * (norm(b) * norm(c) + dot(b, c)) + norm(b) * dot(a, c) + norm(c) * dot(a, b)
    )
    return np.bincount(mesh.pieces, np.arctan2(numerators, denominators)) / (2 * np.pi)


def _is_nested(mesh: Triangles, piece: int, enclosing: Mask) -> bool:
    """Return whether a piece lies inside an odd number of the pieces that `enclosing` marks.

    Three of its vertices are tested by their winding numbers, and all must agree.
    """
    vertices = mesh.faces[mesh.pieces == piece, 0]
    for point in mesh.points[vertices[[0, len(vertices) // 2, -1]]]:
        winding_numbers = winding_numbers_about(mesh, point)
        winding_numbers[piece] = 0
        depth = (np.abs(winding_numbers[enclosing]) > 0.5).sum()
        if depth % 2 == 0:
            return False
    return True


def encloses_clearly(mesh: Triangles) -> Mask:
    """Return whether each piece is a bag or a tube, and not an open sheet with no clear inside.

    Discs with the perimeters of the piece's boundary loops must have clearly less area than it.
    """
    opening_areas = np.zeros(mesh.pieces.max() + 1)
    for sides in mesh.loops:
        perimeter = mesh.edge_lengths[mesh.edge_of_side[sides]].sum()
        opening_areas[mesh.pieces[sides[0] // 3]] += perimeter**2 / (4 * np.pi)
    return opening_areas < _MAX_OPENING_SHARE * np.bincount(mesh.pieces, mesh.areas)


def closed_pieces(mesh: Triangles) -> Mask:
    """Return whether each connected piece of a mesh is closed, that is, has no boundary."""
    return np.bincount(mesh.pieces, mesh.on_boundary[mesh.faces].any(axis=1)) == 0


def point_outwards(mesh: Triangles, notes: list[str], related: bool = True) -> Triangles:
    """Flip whole pieces, each consistently oriented, so that normals leave the enclosed space.

    A closed piece inside another bounds a cavity, and so points inwards. With `related`, the open
    pieces keep their orientation relative to one another, unless each has a clear inside.
    """
    volumes = capped_volumes(mesh)
    areas = np.bincount(mesh.pieces, mesh.areas)
    has_clear_inside = encloses_clearly(mesh)
    is_closed = closed_pieces(mesh)
    is_open = ~is_closed
    to_flip = volumes < 0
    if related and not has_clear_inside[is_open].all():
        # Open pieces are cut from one membrane, and the file may know how they relate.
        tolerance = _NEGLIGIBLE_VOLUME * areas[is_open].sum() ** 1.5
        to_flip[is_open] = volumes[is_open].sum() < -tolerance
    if 1 < len(areas) <= _MAX_PIECES_FOR_NESTING:
        is_nested = np.zeros(len(areas), dtype=bool)
        for piece in np.flatnonzero(is_closed).tolist():
            is_nested[piece] = _is_nested(mesh, piece, has_clear_inside)
        add_count_note(
            notes, is_nested.sum(), "Took {} piece{s} inside another to enclose the opposite side."
        )
        to_flip ^= is_nested
    add_count_note(notes, to_flip.sum(), "Turned {} piece{s} that faced inwards.")
    return mesh.flipped(to_flip[mesh.pieces])
