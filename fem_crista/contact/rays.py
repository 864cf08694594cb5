"""How far the membrane is from itself along its normals, and how that distance changes.

A ray leaves a sample along the normal, to either side, and ends on a curved cell. So neighbours on
a smooth sheet never count, cells may be far larger than the gap, and the opposite wall of a thin
tube is seen. The least such distance between two sheets is the true one.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from fem_crista.contact.cells import (
    area_vectors,
    barycentric,
    duals,
    lattice,
    neighbours,
    shape_functions,
)
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measuring import pieces
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import dot, norm, unit

# A ray that meets a cell at a cosine below this only grazes it.
_GRAZING = 0.2
# In a cell's own coordinates: how far outside it a hit still counts in a search, how far a flat
# guess may be off, and how far a cell is continued beyond an end.
_INSIDE, _ROUGHLY, _BEYOND = 0.02, 0.3, 0.5
# The next of Newton's updates would be below round-off.
_CONVERGED, _MOST_UPDATES = 1e-7, 40
_BLOCK = 2_000_000  # pairs of cells at a time


@dataclass(frozen=True)
class Images:
    """The membrane's reflections y = signs x + offsets. The first is the membrane itself."""

    signs: Floats
    offsets: Floats


@dataclass(frozen=True)
class Rays:
    """Each array has a row for each ray."""

    source: Indices
    shapes: Floats  # the `shape_functions` at the sample
    side: Floats  # ±1, along the normal or against it
    area: Floats  # that the sample stands for
    target: Indices
    image: Indices
    place: Floats  # in the target
    length: Floats

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = (field.name for field in fields(self))
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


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
        self.middle = lattice(surface, 1)

    @cached_property
    def _neighbours(self) -> Indices:
        return neighbours(self._surface)

    def _reflected(self, nodes: Floats, image: Indices) -> Floats:
        return nodes * self._images.signs[image, None] + self._images.offsets[image, None]

    def pairs(self, points: Floats) -> tuple[Indices, Indices, Indices, Floats]:
        """Sources, targets and images that some ray may join, and the least length that it has."""
        nodes, count = points[self.cells], len(self.cells)
        frames = shape_functions(self.middle) @ nodes
        origin, normals = points.mean(axis=0), unit(area_vectors(frames[:, 1:]))
        radii = norm(nodes - frames[:, :1]).max(axis=1)
        corners = np.vstack([np.zeros_like(self.middle), np.eye(self.middle.shape[1])])
        tilted = unit(area_vectors((shape_functions(corners) @ nodes[:, None])[:, :, 1:]))
        spreads = norm(tilted - normals[:, None]).max(axis=1)
        piece, centres, found = pieces(self._surface)[self.cells[:, 0]], frames[:, 0] - origin, []
        for image, (signs, offset) in enumerate(zip(*vars(self._images).values(), strict=True)):
            others = frames[:, 0] * signs + offset - origin
            for rows in np.array_split(np.arange(count), 1 + count**2 // _BLOCK):
                own = centres[rows]
                axial = np.abs(normals[rows] @ others.T - dot(normals[rows], own)[:, None])
                squares = dot(own, own)[:, None] + dot(others, others) - 2 * own @ others.T
                cone = radii[rows, None] + radii + axial * spreads[rows, None]
                i, j = np.nonzero(squares - axial**2 < cone**2)
                distance, axial, i = np.sqrt(np.abs(squares[i, j])), axial[i, j], rows[i]
                beside = (dot(normals[i], normals[j] * signs) > 0) & (axial < distance / 2)
                keep = ~(beside & (piece[i] == piece[j])) & ((i != j) | (image > 0))
                least = distance - radii[i] - radii[j]
                found.append([part[keep] for part in (i, j, np.full_like(i, image), least)])
        source, target, images, least = map(np.concatenate, zip(*found, strict=True))
        return source, target, images, least

    def cast(
        self, points: Floats, pairs: tuple[Indices, ...], places: Floats, areas: Floats
    ) -> Rays:
        """From `places` in each source, to the first target on each side."""
        source, target, image = pairs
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

    def follow(self, rays: Rays, points: Floats) -> Rays:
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
            weights = barycentric(place[left])
            outside, beyond = (
                -weights.min(axis=1),
                self._neighbours[target[left], weights.argmin(1)],
            )
            settled = np.abs(change).max(axis=1) < _CONVERGED
            # On an edge, a ray could go back and forth for ever.
            moves = outside > np.where(settled, _CONVERGED * 1.3**update, _INSIDE)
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
