"""The cells of all pieces as one surface, with names for its ends."""

import contextlib

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing import field_transfer
from fem_crista.importing.alarms import REMEDY, Alarms
from fem_crista.importing.repair.manifold import Cleaned
from fem_crista.importing.smoothing.curved_cells import Covered, covered
from fem_crista.importing.smoothing.smooth_surface import Target
from fem_crista.mesh import isotropic
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles


def cover_pieces(cleaned: Cleaned, whole: Target, size: float, alarms: Alarms) -> list[Covered]:
    """The parts that could be covered, each with its cells."""
    several = whole.mesh.pieces.any()
    # All at once where that is safe: it gives the cells that stored checkpoints have.
    if several and not (cleaned.segmentation or whole.mistakable()):
        with contextlib.suppress(isotropic.RemeshingError):
            return [Covered(whole, *whole.triangulate(whole.sizes(size)))]
    done, failures = [], []
    for target in whole.each_piece() if several else [whole]:
        number = cleaned.numbers[target.mesh.origins[0]]
        try:
            piece = covered(target, size)
        except isotropic.RemeshingError as error:
            failures.append(error)
            where = alarms.at(target.sharpest() if error.where is None else error.where)
            alarms.warnings.append(
                f"Piece {number}, of {target.area:.4g} nm², was left out: no smooth surface could "
                f"be fitted near {where}. {REMEDY}"
            )
            continue
        done.append(piece)
        if piece.remedy:
            end = " The cut is an end of the membrane." if piece.remedy == "cut out" else ""
            alarms.warnings.append(
                f"Piece {number} has a fold or a sharp point at {alarms.at(piece.spots)}, so "
                f"{piece.area:.3g} nm² round such places were {piece.remedy}.{end}"
            )
    if not done:
        raise failures[0]
    return done


def _votes(old: Triangles, loops: list[Indices], new: Triangles) -> Floats:
    """For each of those `loops` of `old`, how many vertices of each loop of `new` lie on it."""
    votes = np.zeros((len(loops), len(new.loops)))
    if votes.size:
        sides = np.concatenate(loops)
        owners = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])
        steps = np.linspace(0, 1, 8)[:, None, None] * old.sides.reshape(-1, 3)[sides]
        tree = KDTree((old.points[old.tails[sides]] + steps).reshape(-1, 3))
        for k, loop in enumerate(new.loops):
            gaps, found = tree.query(new.points[new.tails[loop]])
            near = found[gaps < 2 * old.edge_lengths.max()] % len(sides)
            votes[:, k] = np.bincount(owners[near], minlength=len(loops))
    return votes


def named_ends(cleaned: Cleaned, whole: Target, pieces: list[Covered]) -> dict[str, Indices]:
    """In the numbering of `joined_surface`. Loops that mending made are named `cut_1`, `cut_2`."""
    # The smoothing can reorder a label's many rims, and the report names them before it.
    old = cleaned.mesh if cleaned.segmentation else whole.mesh
    names = field_transfer.loop_names(cleaned.content, old) if old.loops else []
    owners = cleaned.numbers[old.origins[[sides[0] // 3 for sides in old.loops]]]
    ends: dict[str, Indices] = {}
    cuts = []
    for piece, nodes in zip(pieces, _node_numbers(pieces), strict=True):
        own = np.flatnonzero(np.isin(owners, cleaned.numbers[piece.target.mesh.origins]))
        votes = _votes(old, [old.loops[k] for k in own], piece.flat)
        pairs = zip(*linear_sum_assignment(votes, maximize=True), strict=True)
        matched = {new: names[own[k]] for k, new in pairs if votes[k, new]}
        for new, loop in enumerate(isotropic.loop_nodes(piece.flat)):
            if new in matched:
                ends[matched[new]] = nodes[loop]
            else:
                cuts.append(nodes[loop])
    ends |= {f"cut_{k + 1}": loop for k, loop in enumerate(cuts)}
    return dict(sorted(ends.items(), key=lambda end: (len(end[0]), end[0])))


def _node_numbers(pieces: list[Covered]) -> list[Indices]:
    counts = np.cumsum([len(piece.surface.points) for piece in pieces])
    return np.split(np.arange(counts[-1]), counts[:-1])


def joined_surface(pieces: list[Covered]) -> Surface:
    surfaces = [piece.surface for piece in pieces]
    cells = [nodes[s.cells] for s, nodes in zip(surfaces, _node_numbers(pieces), strict=True)]
    return Surface(np.vstack([surface.points for surface in surfaces]), np.vstack(cells))


def piece_numbers(cleaned: Cleaned, piece: Covered) -> Indices:
    """Of each cell, as `geometry.pieces` takes them."""
    mesh, flat = piece.target.mesh, piece.flat
    at_vertices = np.empty(len(mesh.points), dtype=np.int64)
    at_vertices[mesh.faces] = cleaned.numbers[mesh.origins, None]
    under = at_vertices[piece.target.patches.nearest(flat.points, flat.normals)[flat.faces[:, 0]]]
    votes = [np.bincount(under[flat.pieces == k]).argmax() for k in range(flat.pieces.max() + 1)]
    return np.array(votes)[flat.pieces]
