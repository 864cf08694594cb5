"""The cells of all pieces as one surface, with names for its ends."""

import contextlib

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from fem_crista.frames import Indices
from fem_crista.importing import tagging
from fem_crista.importing.alarms import REMEDY, Alarms
from fem_crista.importing.repair.manifold import Cleaned
from fem_crista.importing.smoothing.covering import Covered, covered
from fem_crista.importing.smoothing.smooth_surface import Target
from fem_crista.mesh import isotropic
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles


def cover_pieces(
    cleaned: Cleaned, whole: Target, size: float, alarms: Alarms
) -> list[tuple[Target, Covered]]:
    """The parts that could be covered, each with its cells."""
    several = whole.mesh.pieces.any()
    # All at once where that is safe: it gives the cells that stored checkpoints have.
    if several and not (cleaned.segmentation or whole.mistakable()):
        with contextlib.suppress(isotropic.RemeshingError):
            return [(whole, Covered(whole, *whole.triangulate(whole.sizes(size))))]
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
        done.append((target, piece))
        if piece.remedy:
            alarms.warnings.append(
                f"Piece {number} has a fold or a sharp point at {alarms.at(piece.spots)}, so "
                f"{piece.area:.3g} nm² round such places were {piece.remedy}."
                + " The cut is an end of the membrane."
                * (piece.remedy == "cut out")
            )
    if not done:
        raise failures[0]
    return done


def named_ends(cleaned: Cleaned, pieces: list[tuple[Target, Covered]]) -> dict[str, Indices]:
    """In the numbering of `joined_surface`. Loops that mending made are named `cut_1`, `cut_2`."""
    before = Triangles.joined([target.mesh for target, _ in pieces])
    names = iter(tagging.loop_names(cleaned.content, before) if before.loops else [])
    ends: dict[str, Indices] = {}
    cuts = []
    for (target, piece), nodes in zip(pieces, _node_numbers(pieces), strict=True):
        old, loops = target.mesh, [nodes[loop] for loop in isotropic.loop_nodes(piece.flat)]
        votes = np.zeros((len(old.loops), len(loops)))
        if votes.size:
            sides = np.concatenate(old.loops)
            owners = np.repeat(np.arange(len(old.loops)), [len(loop) for loop in old.loops])
            steps = np.linspace(0, 1, 8)[:, None, None] * old.sides.reshape(-1, 3)[sides]
            tree = KDTree((old.points[old.tails[sides]] + steps).reshape(-1, 3))
            for k, loop in enumerate(piece.flat.loops):
                gaps, found = tree.query(piece.flat.points[piece.flat.tails[loop]])
                near = found[gaps < old.edge_lengths.max()] % len(sides)
                votes[:, k] = np.bincount(owners[near], minlength=len(votes))
        matched = dict(zip(*linear_sum_assignment(votes, maximize=True), strict=True))
        own = {k: name for k, name in zip(range(len(votes)), names, strict=False)}
        matched = {new: own[k] for k, new in matched.items() if votes[k, new]}
        ends |= {name: loops[new] for new, name in matched.items()}
        cuts += [loop for new, loop in enumerate(loops) if new not in matched]
    ends |= {f"cut_{k + 1}": loop for k, loop in enumerate(cuts)}
    return dict(sorted(ends.items(), key=lambda end: (len(end[0]), end[0])))


def _node_numbers(pieces: list[tuple[Target, Covered]]) -> list[Indices]:
    counts = np.cumsum([len(piece.surface.points) for _, piece in pieces])
    return np.split(np.arange(counts[-1]), counts[:-1])


def joined_surface(pieces: list[tuple[Target, Covered]]) -> Surface:
    surfaces = [piece.surface for _, piece in pieces]
    cells = [nodes[s.cells] for s, nodes in zip(surfaces, _node_numbers(pieces), strict=True)]
    return Surface(np.vstack([surface.points for surface in surfaces]), np.vstack(cells))


def piece_numbers(cleaned: Cleaned, piece: Covered) -> Indices:
    """Of each cell, as `geometry.pieces` takes them."""
    mesh, flat = piece.target.mesh, piece.flat
    at_vertices = np.empty(len(mesh.points), dtype=np.int64)
    at_vertices[mesh.faces] = cleaned.numbers[mesh.origins, None]
    return at_vertices[piece.target.patches.nearest(flat.points, flat.normals)[flat.faces[:, 0]]]
