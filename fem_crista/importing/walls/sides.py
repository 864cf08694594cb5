"""Which side of each piece is the lumen's.

Two sheets that face each other have one compartment between them, so their normals are opposed.
That ties pieces into groups. The outer membrane, a crista's narrow lumen, or else
`geometry.inside` then settles each group.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.repair.orientation import closed, encloses_clearly
from fem_crista.importing.walls.probes import NEAREST, Probes, steady_normals
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.facing import Screen
from fem_crista.mesh.triangles import Mask, Triangles, dot, sum_by

# How a piece's sides were found. The first two are no more than guesses.
EVIDENCE = "file", "bend", "encloses", "facing", "outer", "label", "flip"
FILE, BEND, ENCLOSES, FACING, OUTER, LABEL, FLIP = range(len(EVIDENCE))

# In nm: a lumen or an intermembrane space is narrower than the first. Beyond the second, a sheet
# that was not labelled may well lie between two that were.
NARROW, _FARTHEST = 45.0, 100.0
_LEAST_SHARE, _LEAST_AGREEMENT = 0.1, 0.6  # of the smaller piece, and of the rays between two
_CRISTA = 0.3  # the `_narrow_side` of one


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
        # Behind a crista's face lies its narrow lumen, and behind a boundary membrane the matrix.
        first = to_outer < np.minimum(length, np.roll(length, len(length) // 2))
        # The normal points to the matrix, and so away from the outer membrane.
        target[first], opposed[first] = mesh.pieces.max() + 1, -side[first]
        length[first] = to_outer[first]
    return _Rays(mesh.pieces[faces], side, np.tile(probes.areas, 2), target, length, opposed)


class _Link(NamedTuple):
    one: int
    other: int
    agree: float  # 1 if their sides agree as they are, or -1
    narrow: bool


def _links(rays: _Rays, areas: Floats) -> list[_Link]:
    """Pieces that face each other, the surest first."""
    seen = np.isfinite(rays.length) & (rays.source != rays.target)
    ends = np.sort(np.column_stack([rays.source, rays.target])[seen])
    pairs, pair = np.unique(ends, axis=0, return_inverse=True)
    weights = rays.area / (1 + (2 * rays.length / NARROW) ** 4)
    columns = rays.area, rays.area * (rays.length < NARROW), weights, weights * rays.opposed
    area, close, weight, vote = sum_by(pair, np.column_stack(columns)[seen], len(pairs)).T
    least = _LEAST_SHARE * np.append(areas, np.inf)[pairs].min(axis=1)
    sure = (area > least) & (np.abs(vote) > _LEAST_AGREEMENT * weight)
    order = np.lexsort([-np.abs(vote) / least, pairs[:, 1] != len(areas)])
    return [
        _Link(pairs[k, 0], pairs[k, 1], np.sign(vote[k]), close[k] > least[k])
        for k in order[sure[order]]
    ]


class _Groups:
    """Pieces whose sides are tied together. One past the last stands for the true sides."""

    def __init__(self, count: int) -> None:
        self.labels, self.signs, self.truth = np.arange(count + 1), np.ones(count + 1), count

    def tie(self, one: int, other: int, agree: float) -> None:
        if not (moved := self.labels == self.labels[other])[one]:
            self.signs[moved] *= self.signs[one] * self.signs[other] * agree
            self.labels[moved] = self.labels[one]

    def settle(self, own: Floats, turn: float) -> None:
        """The pieces of one of the `open_ones` are to point as `turn` × `own`."""
        self.tie(self.truth, first := int(np.abs(own).argmax()), turn * own[first])

    @property
    def settled(self) -> Mask:
        return self.labels[:-1] == self.labels[-1]

    def open_ones(self) -> list[Floats]:
        """For each group that is not settled, the signs of its pieces, and 0 for the others."""
        labels = self.labels[:-1]
        return [self.signs[:-1] * (labels == k) for k in np.unique(labels[~self.settled])]


def _enclosed(mesh: Triangles, signs: Floats) -> float:
    """The volume of the cones from the centre of the pieces whose sign is not 0."""
    centre = np.average(mesh.centres, axis=0, weights=np.abs(signs[mesh.pieces]) * mesh.areas)
    return float(signs[mesh.pieces] @ dot(mesh.centres - centre, mesh.area_vectors) / 3)


def _narrow_side(rays: _Rays, signs: Floats) -> float:
    """The share of the pieces' area that has a narrow lumen, less that with a narrower matrix."""
    narrow = rays.length < np.minimum(np.roll(rays.length, len(rays.length) // 2), NARROW)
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
    count, given = len(areas), closed(mesh) | (source == LABEL)
    evidence = np.where(given | (clear.all() if source == FILE else clear), ENCLOSES, source)
    evidence[:] = LABEL if source == LABEL else evidence
    if outer is None and (count == 1 or given.all()):
        return np.zeros(count, dtype=bool), evidence
    rays = _rays(mesh, outer, NARROW if source == FILE else _FARTHEST)
    links, groups, first = _links(rays, areas), _Groups(count), int(given.argmax())
    # A piece that the outer membrane would give a narrow matrix is a crista that comes close to it.
    links = [
        link
        for link in links
        if link.other < count
        or _narrow_side(rays, link.agree * (np.arange(count) == link.one)) > -_CRISTA
    ]
    for piece in np.flatnonzero(given).tolist():
        groups.tie(first, piece, 1)
    for link in links:
        if link.narrow:
            groups.tie(link.other, link.one, link.agree)
    if given.any():
        groups.tie(groups.truth, first, 1)
    for own in groups.open_ones():
        # Among other pieces, sheets round a narrow gap are a crista, whatever those enclose.
        undoubted = source == FILE and np.ptp(own[own != 0]) == 0
        if not (own.all() or undoubted) and abs(narrow := _narrow_side(rays, own)) > _CRISTA:
            groups.settle(own, np.sign(narrow))
    for link in links:
        groups.tie(link.other, link.one, link.agree)
    faced = groups.settled
    for own in groups.open_ones():
        volume, members = _enclosed(mesh, own), own != 0
        told = abs(own @ capped_volumes(mesh)) > 0.05 * abs(volume) or not members.all()
        if np.ptp(own[members]) == 0 and (members.sum() == 1 or (source == FILE and told)):
            groups.settle(own, own[members][0])  # nothing contradicts it as it is
        else:
            groups.settle(own, turn := np.sign(volume) * (-1 if matrix_inside else 1) or 1)
            faced |= members & (source != FILE or (turn * own < 0).any())
    turned = groups.signs[:-1] != groups.signs[-1]
    evidence[turned | (faced & (evidence < ENCLOSES))] = FACING
    evidence[[link.one for link in links if link.other == count]] = OUTER
    return turned, evidence


def matrix_is_narrow(mesh: Triangles, outer: Triangles | None) -> bool:
    """Whether sheets face each other closely across the matrix, rather than across the lumen."""
    return _narrow_side(_rays(mesh, outer, NARROW), np.ones(mesh.pieces.max() + 1)) < -_CRISTA
