"""Which way the faces point."""

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.repair.defects import note
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.triangles import Mask, Triangles, components, dot, norm

_MOST_NESTED = 50  # pieces that are tested for lying inside one another
# Discs over the loops of a flat sheet would have all of its area, and those of a hemisphere half.
_MOST_OPEN = 0.8


def one_sided(mesh: Triangles) -> Mask:
    """The faces of pieces that cannot be oriented, like a Möbius strip."""
    as_given, turned = camps(mesh, mesh.twins)
    return as_given == turned


def camps(mesh: Triangles, twins: Indices) -> Indices:
    """Labels of each face as given and turned over. Equal labels can stand together."""
    count = len(mesh.faces)
    one, other = twins.T
    clash = count * (mesh.tails[one] == mesh.tails[other])
    first = np.concatenate([one // 3, one // 3 + count])
    second = np.concatenate([other // 3 + clash, other // 3 + count - clash])
    return components(2 * count, first, second).reshape(2, count)


def make_consistent(mesh: Triangles, notes: list[str]) -> Triangles:
    """In each piece, turn the faces that disagree with most of its area."""
    as_given, turned = camps(mesh, mesh.twins)
    camp = np.where(as_given < turned, 1, -1)
    majority = np.where(np.bincount(mesh.pieces, camp * mesh.areas) >= 0, 1, -1)
    wrong = camp != majority[mesh.pieces]
    note(notes, wrong.sum(), "Turned {} face{s} to agree with the rest.")
    return mesh.flipped(wrong)


def _is_nested(mesh: Triangles, piece: int, enclosing: Mask) -> bool:
    """Whether a piece lies inside an odd number of the `enclosing` ones, by solid angle."""
    own = mesh.faces[mesh.pieces == piece, 0]
    votes = []
    for probe in mesh.points[own[[0, len(own) // 2, -1]]]:
        a, b, c = mesh.points[mesh.faces.T] - probe
        below = (
            norm(a) * (norm(b) * norm(c) + dot(b, c)) + norm(b) * dot(a, c) + norm(c) * dot(a, b)
        )
        turns = np.bincount(mesh.pieces, np.arctan2(dot(a, np.cross(b, c)), below)) / (2 * np.pi)
        turns[piece] = 0
        votes.append((np.abs(turns[enclosing]) > 0.5).sum() % 2)
    return all(votes)


def encloses_clearly(mesh: Triangles) -> Mask:
    """Whether each piece is a bag or a tube, and not a sheet whose inside is a matter of taste."""
    boundaries = np.zeros(mesh.pieces.max() + 1)
    for sides in mesh.loops:
        girth = mesh.edge_lengths[mesh.edge_of_side[sides]].sum()
        boundaries[mesh.pieces[sides[0] // 3]] += girth**2 / (4 * np.pi)
    return boundaries < _MOST_OPEN * np.bincount(mesh.pieces, mesh.areas)


def closed(mesh: Triangles) -> Mask:
    return np.bincount(mesh.pieces, mesh.on_boundary[mesh.faces].any(axis=1)) == 0


def point_outwards(mesh: Triangles, notes: list[str], related: bool = True) -> Triangles:
    """Turn consistent pieces so that their normals leave the space that they enclose.

    If `related`, the way in which open pieces point relative to one another means something.
    """
    volumes, clear = capped_volumes(mesh), encloses_clearly(mesh)
    areas = np.bincount(mesh.pieces, mesh.areas)
    whole = closed(mesh)
    # Open pieces are cut from one membrane, and the file may know how they relate.
    one_cut = related and not clear[~whole].all()
    together = volumes[~whole].sum() < -1e-6 * areas[~whole].sum() ** 1.5
    inward = np.where(~whole & one_cut, together, volumes < 0)
    if 1 < len(areas) <= _MOST_NESTED:
        nested = np.array([own and _is_nested(mesh, k, clear) for k, own in enumerate(whole)])
        note(notes, nested.sum(), "Took {} piece{s} inside another to enclose the opposite side.")
        inward ^= nested
    note(notes, inward.sum(), "Turned {} piece{s} that faced inwards.")
    return mesh.flipped(inward[mesh.pieces])
