"""How far the membrane is from itself along its normals, and how that distance changes.

A ray leaves a sample along the normal, to either side, and ends on a curved cell. So neighbours on
a smooth sheet never count, cells may be far larger than the gap, and the opposite wall of a thin
tube is seen. The least such distance between two sheets is the true one.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_crista.contact.cells import (
    barycentric,
    duals,
    lattice,
    neighbours,
    shape_functions,
)
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import area_vectors, pieces
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, dot, norm, unit

# A ray that meets a cell at a cosine below this only grazes it.
_GRAZING = 0.2
# In a cell's own coordinates: how far outside it a hit still counts in a search, how far a flat
# guess may be off, and how far a cell is continued beyond an end.
_INSIDE, _ROUGHLY, _BEYOND = 0.02, 0.3, 0.5
# The next of Newton's updates would be below round-off.
_CONVERGED, _MOST_UPDATES = 1e-7, 40
# Cells that face the same way, and lie less steeply than this above each other, are neighbours.
_SAME_SHEET = 0.6
_CLUSTER, _BLOCK = 16, 200_000  # cells in a cluster, and pairs of a cell and a cluster at a time


@dataclass(frozen=True)
class Images:
    """The membrane's reflections y = signs x + offsets. The first is the membrane itself."""

    signs: Floats
    offsets: Floats


@dataclass(frozen=True)
class _Rows:
    """Arrays of one length."""

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Pairs(_Rows):
    source: Indices
    target: Indices
    image: Indices
    least: Floats  # no ray between them is shorter
    ahead: Mask  # the ray from the middle of the source may hit


@dataclass(frozen=True)
class Rays(_Rows):
    source: Indices
    shapes: Floats  # the `shape_functions` at the sample
    side: Floats  # ±1, along the normal or against it
    area: Floats  # that the sample stands for
    target: Indices
    image: Indices
    place: Floats  # in the target
    length: Floats


def _clusters(centres: Floats) -> Indices:
    """Rows of cells that lie together, by halving. A few cells fill up the rows, and so recur."""
    halvings = max(0, math.ceil(math.log2(len(centres) / _CLUSTER)))
    groups = np.resize(np.arange(len(centres)), (1, -(-len(centres) >> halvings) << halvings))
    for _ in range(halvings):
        widest = np.ptp(centres[groups], axis=1).argmax(axis=1)
        order = centres[groups, widest[:, None]].argsort(axis=1, kind="stable")
        groups = np.take_along_axis(groups, order, axis=1).reshape(2 * len(groups), -1)
    return groups


def _update(start: Floats, heading: Floats, place: Floats, nodes: Floats) -> tuple[Floats, ...]:
    """To the tangent plane at `place`: the length, the change of place, and the cosine."""
    frame = shape_functions(place) @ nodes
    offset, normal = frame[:, 0] - start, area_vectors(frame[:, 1:])
    along = dot(normal, heading)
    length = dot(normal, offset) / np.where(along == 0, 1e-100, along)
    miss = length[:, None] * heading - offset
    return length, dot(duals(frame[:, 1:], normal), miss[:, None]), np.abs(along) / norm(normal)


class Tracer:
    """For one set of cells, wherever their `points` are."""

    def __init__(self, surface: Surface, images: Images) -> None:
        self._surface, self.cells, self._images = surface, surface.basix_cells, images
        self.middle, self._piece = lattice(surface, 1), pieces(surface)[surface.cells[:, 0]]

    @cached_property
    def _neighbours(self) -> Indices:
        return neighbours(self._surface)

    def _reflected(self, nodes: Floats, image: Indices) -> Floats:
        return nodes * self._images.signs[image, None] + self._images.offsets[image, None]

    def pairs(self, points: Floats) -> Pairs:
        """The cells that some ray may join."""
        nodes = points[self.cells]
        frames = shape_functions(self.middle) @ nodes
        centres, normals = frames[:, 0], unit(area_vectors(frames[:, 1:]))
        radii = norm(nodes - frames[:, :1]).max(axis=1)
        corners = np.vstack([np.zeros_like(self.middle), np.eye(self.middle.shape[1])])
        tilted = unit(area_vectors((shape_functions(corners) @ nodes[:, None])[:, :, 1:]))
        spreads = norm(tilted - normals[:, None]).max(axis=1)

        def seen(cells: Indices, offsets: Floats, sizes: Floats) -> tuple[Floats, Floats, Mask]:
            """How far balls lie along and beside the cells' normals, and if within their cones."""
            axial = np.abs(dot(offsets, normals[cells]))
            beside = np.sqrt(np.abs(dot(offsets, offsets) - axial**2))
            return axial, beside, beside < radii[cells] + sizes + (axial + sizes) * spreads[cells]

        groups, found = _clusters(centres), []
        hubs = centres[groups].mean(axis=1)
        reach = (norm(centres[groups] - hubs[:, None]) + radii[groups]).max(axis=1)
        blocks = np.array_split(np.arange(len(nodes)), 1 + len(nodes) * len(groups) // _BLOCK)
        for image, rows in itertools.product(range(len(self._images.signs)), blocks):
            signs, shift = self._images.signs[image], self._images.offsets[image]
            offsets = hubs * signs + shift - centres[rows, None]
            i, group = np.nonzero(seen(rows[:, None], offsets, reach)[2])
            i, j = rows[i, None], groups[group]
            axial, beside, within = seen(i, (centres * signs + shift)[j] - centres[i], radii[j])
            i, j, axial, beside = (a[within] for a in np.broadcast_arrays(i, j, axial, beside))
            alike = (self._piece[i] == self._piece[j]) & (dot(normals[i], normals[j] * signs) > 0)
            keep = ~(alike & (axial < _SAME_SHEET * beside)) & ((i != j) | (image > 0))
            least = np.hypot(axial, beside) - radii[i] - radii[j]
            parts = i, j, np.full_like(i, image), least, beside <= radii[j]
            found.append([part[keep] for part in parts])
        return Pairs(*map(np.concatenate, zip(*found, strict=True)))

    def cast(self, points: Floats, pairs: Pairs, places: Floats, areas: Floats) -> Rays:
        """From `places` in each source, to the first target on each side."""
        source, target, image = pairs.source, pairs.target, pairs.image
        shapes, nodes = shape_functions(places), self._reflected(points[self.cells[target]], image)
        cells, inverse = np.unique(source, return_inverse=True)
        frames = shapes @ points[self.cells[cells]][:, None]
        starts, headings = frames[inverse, :, 0], unit(area_vectors(frames[:, :, 1:]))[inverse]
        flat = shape_functions(self.middle) @ nodes
        normals, offsets = area_vectors(flat[:, 1:]), flat[:, :1] - starts
        along = dot(normals[:, None], headings)
        lengths = dot(normals[:, None], offsets) / np.where(along == 0, 1e-100, along)
        misses = lengths[..., None] * headings - offsets
        guesses = self.middle + misses @ duals(flat[:, 1:], normals).swapaxes(1, 2)
        pair, sample = np.nonzero(barycentric(guesses).min(axis=2) > -_ROUGHLY)
        start, heading, place = (part[pair, sample] for part in (starts, headings, guesses))
        for _ in range(4):
            length, change, cosine = _update(start, heading, place, nodes[pair])
            place = np.clip(place + change, -1, 2)
        hits = (barycentric(place).min(axis=1) > -_INSIDE) & (cosine > _GRAZING)
        hits &= np.abs(change).max(axis=1) < _INSIDE
        rays = Rays(
            *(source[pair], shapes[sample], np.sign(length), areas[source[pair], sample]),
            *(target[pair], image[pair], place, np.abs(length)),
        )
        order = np.flatnonzero(hits)[np.argsort(rays.length[hits], kind="stable")]
        names = (2 * (rays.source * len(places) + sample) + (length > 0))[order]
        return rays[order[np.unique(names, return_index=True)[1]]]

    def follow(self, rays: Rays, points: Floats, tolerance: float = _CONVERGED) -> Rays:
        """To where they end now, from cell to cell. A length is negative once the ray's sample
        has passed through, and infinite if the ray has lost its sheet."""
        frame = rays.shapes @ points[self.cells[rays.source]]
        heading = rays.side[:, None] * unit(area_vectors(frame[:, 1:]))
        target, place = rays.target.copy(), rays.place.copy()
        length, left = np.full(len(target), np.inf), np.arange(len(target))
        for update in range(_MOST_UPDATES):
            if not len(left):
                break
            nodes = self._reflected(points[self.cells[target[left]]], rays.image[left])
            found, change, cosine = _update(frame[left, 0], heading[left], place[left], nodes)
            place[left] = np.clip(place[left] + change, -1, 2)
            settled = np.abs(change).max(axis=1) < tolerance
            if not update and settled.all() and tolerance > _CONVERGED:
                return replace(rays, length=found)
            weights = barycentric(place[left])
            outside, beyond = (
                -weights.min(axis=1),
                self._neighbours[target[left], weights.argmin(1)],
            )
            # On an edge, a ray could go back and forth for ever.
            moves = outside > np.where(settled, tolerance * 1.3**update, _INSIDE)
            moves &= beyond != target[left]
            target[left[moves]], place[left[moves]] = beyond[moves], self.middle
            hits = settled & ~moves & (outside < _BEYOND)
            length[left[hits]] = found[hits]
            left = left[moves | ~(settled | (outside >= 1)) & (cosine > _GRAZING / 2)]
        return Rays(
            rays.source, rays.shapes, rays.side, rays.area, target, rays.image, place, length
        )

    def nodes(self, rays: Rays) -> Indices:
        """Of each ray's two cells."""
        return np.hstack([self.cells[rays.source], self.cells[rays.target]])

    def slopes(self, rays: Rays, positions: Floats) -> Floats:
        """Of each length, by the `positions` of its `nodes`, near those that it was followed to."""
        own, other = np.hsplit(positions, 2)
        frame, other = rays.shapes @ own, self._reflected(other, rays.image)
        area = area_vectors(frame[:, 1:])
        normal = unit(area)
        heading = rays.side[:, None] * normal
        length, change, _ = _update(frame[:, 0], heading, rays.place, other)
        shapes = shape_functions(rays.place + change)
        facing = area_vectors(shapes[:, 1:] @ other)
        facing /= dot(facing, heading)[:, None]
        # Turning the sample's normal swings the ray.
        swing = (dot(duals(frame[:, 1:], area), facing[:, None])[:, None] @ rays.shapes[:, 1:])[
            :, 0
        ]
        at_source = swing[..., None] * (length[:, None] * heading)[:, None]
        at_source -= rays.shapes[:, 0, :, None] * facing[:, None]
        at_target = shapes[:, 0, :, None] * (facing * self._images.signs[rays.image])[:, None]
        return np.concatenate([at_source, at_target], axis=1)
