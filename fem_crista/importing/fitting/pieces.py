"""Meshing each connected piece with curved cells, joining them, and naming their boundary loops."""

import contextlib
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing import progress
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.fitting import field_transfer
from fem_crista.importing.fitting.curved_cells import CUT_OUT, MeshedPiece, mesh_with_mending
from fem_crista.importing.fitting.fit_warnings import FAILED_FIT_ADVICE, WarningLog
from fem_crista.importing.smoothing.smooth_surface import SmoothSurface
from fem_crista.mesh import isotropic
from fem_crista.mesh.second_process import in_two_processes
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles

_SAMPLES_PER_EDGE = 8  # of an old boundary loop, among which a new vertex finds its nearest


def mesh_pieces(
    cleaned: Cleaned, smooth: SmoothSurface, size: float, log: WarningLog
) -> list[MeshedPiece]:
    """Mesh every connected piece of a smooth surface with curved cells of a nominal `size` in nm.

    A piece that had to be mended, or that fails and is left out, gets a warning. If all fail, the
    first RemeshingError is raised. One entry of the result may hold several pieces.
    """
    progress.begin(progress.Stage.MESHING)
    has_several = smooth.mesh.pieces.any()
    # All at once where that is safe: it gives the cells that stored checkpoints have.
    if has_several and not (cleaned.segmentation or smooth.has_close_parallel_pieces()):
        with contextlib.suppress(isotropic.RemeshingError):
            return [MeshedPiece(smooth, *smooth.triangulate(smooth.size_field(size)))]
    parts = smooth.split_into_pieces() if has_several else [smooth]
    areas = [part.area for part in parts]

    def try_to_mesh(index: int) -> MeshedPiece | isotropic.RemeshingError:
        """Return the cells of one of the parts, or else why it has none."""
        progress.advance(sum(areas[:index]) / smooth.area)
        try:
            return mesh_with_mending(parts[index], size)
        except isotropic.RemeshingError as error:
            return error

    meshed, failures = [], []
    outcomes = in_two_processes([partial(try_to_mesh, i) for i in range(len(parts))], areas)
    for part, piece in zip(parts, outcomes, strict=True):
        number = cleaned.numbers[part.mesh.origins[0]]
        if isinstance(piece, isotropic.RemeshingError):
            failures.append(piece)
            where = log.mark(part.most_curved_points() if piece.where is None else piece.where)
            log.warnings.append(
                f"Piece {number}, of {part.area:.4g} nm², was left out: no smooth surface could "
                f"be fitted near {where}. {FAILED_FIT_ADVICE}"
            )
            continue
        meshed.append(piece)
        if piece.remedy:
            on_cut = " The cut is an end of the membrane." if piece.remedy == CUT_OUT else ""
            log.warnings.append(
                f"Piece {number} has a fold or a sharp point at {log.mark(piece.mended_spots)}, so "
                f"{piece.mended_area:.3g} nm² round such places were {piece.remedy}.{on_cut}"
            )
    if not meshed:
        raise failures[0]
    return meshed


def _loop_overlaps(old: Triangles, old_loops: list[Indices], new: Triangles) -> Floats:
    """Count how many vertices of each boundary loop of `new` lie on each of the `old_loops`.

    `old_loops` are given as sides of `old`. A vertex counts for the nearest, if that is within two
    of the longest edges. The result has the shape (old loop, new loop).
    """
    overlaps = np.zeros((len(old_loops), len(new.loops)))
    if not overlaps.size:
        return overlaps
    sides = np.concatenate(old_loops)
    loop_of_side = np.repeat(np.arange(len(old_loops)), [len(loop) for loop in old_loops])
    fractions = np.linspace(0, 1, _SAMPLES_PER_EDGE)[:, None, None]
    samples = old.points[old.tails[sides]] + fractions * old.sides.reshape(-1, 3)[sides]
    tree = KDTree(samples.reshape(-1, 3))
    for column, new_loop in enumerate(new.loops):
        distances, nearest = tree.query(new.points[new.tails[new_loop]])
        nearest_sides = nearest[distances < 2 * old.edge_lengths.max()] % len(sides)
        overlaps[:, column] = np.bincount(loop_of_side[nearest_sides], minlength=len(old_loops))
    return overlaps


def name_ends(
    cleaned: Cleaned, smooth: SmoothSurface, pieces: list[MeshedPiece]
) -> dict[str, Indices]:
    """Return the nodes of each boundary loop of the meshed pieces, by the name of that end.

    Each new loop takes the name of an old loop, by the linear assignment of greatest overlap.
    Loops that mending made are named `cut_1`, `cut_2`. Nodes are numbered as in `join_pieces`.
    """
    # The smoothing can reorder a segmentation's many rims, and the report names them before it.
    old = cleaned.mesh if cleaned.segmentation else smooth.mesh
    old_names = field_transfer.loop_names(cleaned.content, old) if old.loops else []
    piece_of_old_loop = cleaned.numbers[old.origins[[sides[0] // 3 for sides in old.loops]]]
    ends: dict[str, Indices] = {}
    cuts = []
    for piece, joined_nodes in zip(pieces, _joined_node_numbers(pieces), strict=True):
        numbers = cleaned.numbers[piece.smooth.mesh.origins]
        candidates = np.flatnonzero(np.isin(piece_of_old_loop, numbers))
        overlaps = _loop_overlaps(old, [old.loops[index] for index in candidates], piece.flat)
        name_of_new_loop = {}
        for row, column in zip(*linear_sum_assignment(overlaps, maximize=True), strict=True):
            if overlaps[row, column]:
                name_of_new_loop[column] = old_names[candidates[row]]
        for index, nodes in enumerate(isotropic.loop_nodes(piece.flat)):
            if index in name_of_new_loop:
                ends[name_of_new_loop[index]] = joined_nodes[nodes]
            else:
                cuts.append(joined_nodes[nodes])
    ends |= {f"cut_{number}": nodes for number, nodes in enumerate(cuts, start=1)}
    # Shorter names first, so that "10" follows "9".
    return {name: ends[name] for name in sorted(ends, key=lambda name: (len(name), name))}


def _joined_node_numbers(pieces: list[MeshedPiece]) -> list[Indices]:
    """Return for each piece the numbers that its nodes get when all the pieces' are stacked."""
    stops = np.cumsum([len(piece.surface.points) for piece in pieces])
    return np.split(np.arange(stops[-1]), stops[:-1])


def join_pieces(pieces: list[MeshedPiece]) -> Surface:
    """Return the curved cells of all the pieces as one surface, with no named ends yet."""
    points = [piece.surface.points for piece in pieces]
    cells = [
        joined_nodes[piece.surface.cells]
        for piece, joined_nodes in zip(pieces, _joined_node_numbers(pieces), strict=True)
    ]
    return Surface(np.vstack(points), np.vstack(cells))


def piece_numbers_of_cells(cleaned: Cleaned, piece: MeshedPiece) -> Indices:
    """Return for each new cell the number of its connected piece, as `geometry.pieces` takes it.

    Each connected set of new cells takes the number that most of the old vertices under it have.
    """
    old, new = piece.smooth.mesh, piece.flat
    at_old_vertices = np.empty(len(old.points), dtype=np.int64)
    at_old_vertices[old.faces] = cleaned.numbers[old.origins, None]
    nearest = piece.smooth.patches.nearest_vertices(new.points, new.normals)
    votes = at_old_vertices[nearest[new.faces[:, 0]]]
    winners = [np.bincount(votes[new.pieces == k]).argmax() for k in range(new.pieces.max() + 1)]
    return np.array(winners)[new.pieces]
