"""Which side of each piece is the lumen's.

Two sheets that face each other have one compartment between them, so their normals are opposed.
That ties pieces into groups. The outer membrane, or else `geometry.inside`, then settles each group.
"""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.repair.orientation import capped_volumes, closed, encloses_clearly
from fem_crista.importing.walls.probes import NEAREST, Probes, steady_normals
from fem_crista.mesh.facing import Screen
from fem_crista.mesh.triangles import Mask, Triangles, dot, sum_by

# How a piece's sides were found. The first two are no more than guesses.
EVIDENCE = "file", "bend", "encloses", "facing", "outer", "label", "flip"
FILE, BEND, ENCLOSES, FACING, OUTER, LABEL, FLIP = range(len(EVIDENCE))

# In nm: a lumen or an intermembrane space is narrower than the first. Beyond the second, a sheet
# that was not labelled may well lie between two that were.
NARROW, _FARTHEST = 45.0, 100.0
_LEAST_SHARE, _LEAST_AGREEMENT = 0.1, 0.6  # of the smaller piece, and of the rays between two


@dataclass(frozen=True)
class _Rays:
    """From each probe along the normal, then from each against it."""

    source: Indices  # the piece
    side: Floats
    area: Floats
    target: Indices  # the piece; or one past the last, for the outer membrane
    length: Floats
    opposed: Floats  # 1 if the target's normal is opposed to the source's, or else -1


def _rays(mesh: Triangles, outer: Triangles | None, reach: float) -> _Rays:
    probes, normals = Probes.on(mesh, 6000), steady_normals(mesh)
    faces, side = np.tile(probes.faces, 2), np.repeat([1.0, -1.0], len(probes.faces))
    starts, headings = mesh.centres[faces], side[:, None] * normals[faces]
    met, length = Screen(mesh).cast(starts, headings, NEAREST, reach)
    cosine = dot(normals[met], normals[faces])
    length[np.abs(cosine) < 0.5] = np.inf
    target, opposed = mesh.pieces[met], -np.sign(cosine)
    if outer is not None:
        to_outer = Screen(outer).cast(starts, headings, NEAREST, NARROW)[1]
        first = to_outer < length
        # The normal points to the matrix, and so away from the outer membrane.
        target[first], opposed[first] = mesh.pieces.max() + 1, -side[first]
        length[first] = to_outer[first]
    return _Rays(mesh.pieces[faces], side, np.tile(probes.areas, 2), target, length, opposed)


def _links(rays: _Rays, areas: Floats) -> list[tuple[int, int, float]]:
    """Pieces that face each other, the surest first, with 1 if they agree as they are, or -1."""
    seen = np.isfinite(rays.length) & (rays.source != rays.target)
    ends = np.sort(np.column_stack([rays.source, rays.target])[seen])
    pairs, pair = np.unique(ends, axis=0, return_inverse=True)
    weights = (rays.area / (1 + (2 * rays.length / NARROW) ** 4))[seen]
    columns = np.column_stack([rays.area[seen], weights, weights * rays.opposed[seen]])
    area, weight, vote = sum_by(pair, columns, len(pairs)).T
    smaller = np.append(areas, np.inf)[pairs].min(axis=1)
    sure = (area > _LEAST_SHARE * smaller) & (np.abs(vote) > _LEAST_AGREEMENT * weight)
    order = np.argsort(-np.abs(vote) / smaller, kind="stable")
    return [(*pairs[k].tolist(), np.sign(vote[k])) for k in order[sure[order]]]


def _enclosed(mesh: Triangles, signs: Floats) -> float:
    """The volume of the cones from the centre of the pieces whose sign is not 0."""
    centre = np.average(mesh.centres, axis=0, weights=np.abs(signs[mesh.pieces]) * mesh.areas)
    return float(signs[mesh.pieces] @ dot(mesh.centres - centre, mesh.area_vectors) / 3)


def _narrow_side(rays: _Rays, signs: Floats) -> float:
    """The share of the pieces' area that has a narrow lumen, less that with a narrow matrix."""
    narrow = (rays.length < NARROW) & (rays.target < len(signs))
    areas = rays.area * signs[rays.source]
    return float(-2 * areas @ (narrow * rays.side) / np.abs(areas).sum())


def infer_sides(
    mesh: Triangles, source: int, matrix_inside: bool, outer: Triangles | None
) -> tuple[Mask, Indices]:
    """Which pieces to turn over, and the evidence for each.

    `mesh` already points as `matrix_inside` asks, as far as each piece by itself can tell. Its
    `source` is the evidence that the file gives: FILE, LABEL, or BEND for none.
    """
    areas, clear = np.bincount(mesh.pieces, mesh.areas), encloses_clearly(mesh)
    count, settled = len(areas), closed(mesh) | (source == LABEL)
    evidence = np.where(settled | (clear.all() if source == FILE else clear), ENCLOSES, source)
    evidence[:] = LABEL if source == LABEL else evidence
    if outer is None and (count == 1 or settled.all()):
        return np.zeros(count, dtype=bool), evidence
    rays = _rays(mesh, outer, NARROW if source == FILE else _FARTHEST)
    links, first = _links(rays, areas), int(settled.argmax())
    links.sort(key=lambda link: link[1] != count)
    groups, signs = np.arange(count + 1), np.ones(count + 1)
    for one, other, agree in [*((first, k, 1.0) for k in np.flatnonzero(settled)), *links]:
        if groups[one] != groups[other]:
            signs[groups == groups[other]] *= signs[one] * signs[other] * agree
            groups[groups == groups[other]] = groups[one]
    for group in np.unique(groups[:count]):
        members = (groups == group)[:count]
        own = signs[:count] * members
        if groups[count] == group:
            turn = signs[count]
            evidence[members & ~settled] = FACING
            evidence[[one for one, other, _ in links if other == count]] = OUTER
            evidence[members & settled & (turn * own < 0)] = OUTER
        elif (members & settled).any():
            turn = signs[first]
            evidence[members & ~settled & (evidence != ENCLOSES) | (turn * own < 0)] = FACING
        elif members.sum() == 1:
            continue
        else:
            volume = _enclosed(mesh, own)
            turn = np.sign(volume) * (-1 if matrix_inside else 1)
            # Among other pieces, sheets round a narrow gap are a crista, whatever those enclose.
            if not members.all() and abs(narrow := _narrow_side(rays, own)) > 0.3:
                turn = np.sign(narrow)
            told = abs(own @ capped_volumes(mesh)) > 0.05 * abs(volume) or not members.all()
            if source == FILE and told and np.ptp(own[members]) == 0 and turn * own.sum() < 0:
                turn = -turn  # the file's own orientation has no contradiction in it, and stands
            else:
                evidence[members & ((evidence != ENCLOSES) | (turn * own < 0))] = FACING
        signs[:count][members] *= turn
    return signs[:count] < 0, evidence


def matrix_is_narrow(mesh: Triangles) -> bool:
    """Whether much more of the area faces another sheet closely across the matrix than the lumen."""
    return _narrow_side(_rays(mesh, None, NARROW), np.ones(mesh.pieces.max() + 1)) < -0.3
