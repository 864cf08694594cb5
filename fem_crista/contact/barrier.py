"""The energy of contact: each sample that is nearer than the gap pays for its overlap.

A search finds what faces what on one shape, its anchor. The result serves all shapes near that.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_crista.contact.cells import lattice, shape_functions
from fem_crista.contact.rays import Images, Rays, Tracer
from fem_crista.contact.wall import Wall
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import area_vectors
from fem_crista.mesh.sizing_function import Sizing
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import dot, norm, unit

# In gaps: the overlap that is allowed, that over which the stiffness sets in, and the distance
# within which samples are watched.
MOST_OVERLAP, _ONSET, _WATCHED = 0.04, 0.01, 2.0
# A search serves until a node has moved by this share of the least distance, or an edge has turned
# by this angle.
_SERVES = 0.15
# Between samples a curved sheet may bulge by this share of the gap.
_BULGE = 0.01
_DIVISIONS = 3, 10
_CLOSEST_CELLS = 24  # in which the least distance is sampled finely, however large it is
# For the least distance, a ray may end this share of it aside. Its length errs by the square.
_ASIDE = 0.01
_PROBE = 1e-6  # in gaps, for second derivatives


class Pushing(NamedTuple):
    """Samples that overlap, with a row for each."""

    nodes: Indices
    overlap: Floats  # in gaps
    area: Floats
    slopes: Floats  # of the distance, by the position of each node


def _law(overlap: Floats) -> tuple[Floats, Floats, Floats]:
    """The energy and its two derivatives. The pressure is quadratic at first, and then linear, so
    that Newton's method returns from any overlap in one step."""
    onset = np.minimum(overlap, _ONSET)
    beyond = overlap - onset
    pressure = onset**2 / (2 * _ONSET)
    return pressure * (onset / 3 + beyond) + beyond**2 / 2, pressure + beyond, onset / _ONSET


def _extent(points: Floats) -> float:
    """The diagonal of the box around the membrane."""
    if points.shape[1] == 2:
        return math.hypot(*[2 * points[:, 0].max()] * 2, np.ptp(points[:, 1]))
    return math.hypot(*np.ptp(points, axis=0))


class Obstacles:
    """What the membrane can meet, as seen from the samples of one reference configuration."""

    def __init__(
        self, reference: Surface, sizing: Sizing, gap: float, images: Images, wall: Wall | None
    ) -> None:
        self.gap, self.wall, self.tracer = gap, wall, Tracer(reference, images)
        self.edge, bulge = sizing.size, sizing.size * sizing.coarseness / 8
        divisions = np.clip(math.ceil(math.sqrt(bulge / (_BULGE * gap))), *_DIVISIONS)
        self.places = lattice(reference, int(divisions))
        self.shapes = shape_functions(self.places)
        frames = self.shapes @ reference.points[self.tracer.cells][:, None]
        girth = 2 * np.pi * frames[:, :, 0, 0] if reference.is_meridian else 1 / 2
        self.areas = girth * norm(area_vectors(frames[:, :, 1:])) / len(self.places)


@dataclass(frozen=True)
class _Planes:
    """For samples near a wall, the planes that touch it at their closest points. Nodes move along
    normals, and so hardly at all along the wall."""

    nodes: Indices
    shapes: Floats
    area: Floats
    normal: Floats
    height: Floats

    def distances(self, points: Floats) -> Floats:
        return dot((self.shapes[:, None] @ points[self.nodes])[:, 0], self.normal) - self.height


def _planes(obstacles: Obstacles, wall: Wall, points: Floats) -> _Planes:
    cells = obstacles.tracer.cells
    centres = (shape_functions(obstacles.tracer.middle) @ points[cells])[:, :1]
    distances = norm(wall.offsets(centres[:, 0]))
    near = distances - norm(points[cells] - centres).max(axis=1) < _WATCHED * obstacles.gap
    near[np.argsort(distances, kind="stable")[:_CLOSEST_CELLS]] = True
    cell, sample = np.nonzero(near[:, None] & (obstacles.areas > 0))
    shapes = obstacles.shapes[sample, 0]
    starts = (shapes[:, None] @ points[cells[cell]])[:, 0]
    offsets = wall.offsets(starts)
    height = dot(starts - offsets, unit(offsets))
    return _Planes(cells[cell], shapes, obstacles.areas[cell, sample], unit(offsets), height)


class Barrier:
    """Its stiffness is 1: a pressure of 1 for an overlap of one gap."""

    def __init__(self, obstacles: Obstacles, anchor: Floats) -> None:
        self._edge, self.anchor, self._gap = obstacles.edge, anchor, obstacles.gap
        self._tracer = tracer = obstacles.tracer
        pairs = tracer.pairs(anchor)
        rough = tracer.cast(anchor, pairs[pairs.ahead], tracer.middle, 0 * obstacles.areas)
        closest = rough.source[np.argsort(rough.length, kind="stable")[:_CLOSEST_CELLS]]
        chosen = (pairs.least < _WATCHED * self._gap) | np.isin(pairs.source, closest)
        fine = tracer.cast(anchor, pairs[chosen], obstacles.places, obstacles.areas)
        self._watched = fine[fine.length < _WATCHED * self._gap]
        rays = rough + fine
        self._shortest = rays[rays.length < (1 + 3 * _SERVES) * rays.length.min(initial=np.inf)]
        self._planes = obstacles.wall and _planes(obstacles, obstacles.wall, anchor)
        self.least = self._least(rays, anchor)

    def _least(self, rays: Rays, points: Floats) -> float:
        least = rays.length.min(initial=max(_extent(points), _WATCHED * self._gap))
        return float(min(least, self._planes.distances(points).min()) if self._planes else least)

    def least_distance(self, points: Floats) -> float:
        """At most the membrane's own extent, which it is if nothing faces anything."""
        tolerance = min(_ASIDE * self.least / self._edge, 0.3)
        return self._least(self._tracer.follow(self._shortest, points, tolerance), points)

    @property
    def is_near(self) -> bool:
        """Whether any shape that this search serves could touch."""
        return self.least * (1 - 3 * _SERVES) < self._gap

    def strain(self, before: Floats, after: Floats) -> float:
        """The way between two shapes, over that for which a search serves."""
        cells, moved = self._tracer.cells, after - before
        corners = cells[:, : before.shape[1]]
        turns, edges = (norm(x[corners] - x[np.roll(corners, 1, axis=1)]) for x in (moved, before))
        share = norm(moved).max() / max(self.least, self._gap / 2)
        return float(max(share, (turns / edges).max()) / _SERVES)

    def _pushing(self, points: Floats) -> tuple[Rays, list[Pushing]]:
        rays = self._tracer.follow(self._watched, points)
        rays = rays[rays.length < self._gap]
        nodes, found = self._tracer.nodes(rays), []
        if len(nodes):
            # Both sheets have samples.
            slopes = self._tracer.slopes(rays, points[nodes])
            found.append(Pushing(nodes, 1 - rays.length / self._gap, rays.area / 2, slopes))
        if (planes := self._planes) and (
            overlap := 1 - planes.distances(points) / self._gap
        ).max() > 0:
            rows = overlap > 0
            slopes = planes.shapes[rows, :, None] * planes.normal[rows, None]
            found.append(Pushing(planes.nodes[rows], overlap[rows], planes.area[rows], slopes))
        return rays, found

    def energy_and_gradient(self, points: Floats) -> tuple[float, Floats]:
        """The gradient is by the position of each node."""
        total, gradient = 0.0, np.zeros_like(points)
        for nodes, overlap, area, slopes in self._pushing(points)[1]:
            energy, pressure, _ = _law(overlap)
            total += self._gap * float(area @ energy)
            np.add.at(gradient, nodes, -(area * pressure)[:, None, None] * slopes)
        return total, gradient

    def _bends(self, rays: Rays, points: Floats, director: Floats) -> Floats:
        """The second derivatives of the rays' lengths."""
        nodes, step = self._tracer.nodes(rays), _PROBE * self._gap
        positions, directions = points[nodes], director[nodes]
        moves = np.eye(nodes.shape[1] + 1, nodes.shape[1], -1)[:, :, None]
        here, *moved = (
            dot(self._tracer.slopes(rays, positions + step * move * directions), directions)
            for move in moves
        )
        return (np.stack(moved, axis=1) - here[:, None]) / step

    def hessian(
        self, points: Floats, director: Floats, exact: bool
    ) -> list[tuple[Indices, Floats]]:
        """Blocks and their nodes, by the displacements along the director. Unless `exact`, the
        pressure's own share is left out: that of a passing overshoot would buckle the sheets."""
        (rays, pushing), blocks = self._pushing(points), []
        for index, (nodes, overlap, area, slopes) in enumerate(pushing):
            along, (_, pressure, stiffness) = dot(slopes, director[nodes]), _law(overlap)
            block = (
                (area * stiffness / self._gap)[:, None, None] * along[:, :, None] * along[:, None]
            )
            if exact and index == 0 and len(rays.length):
                block -= (area * pressure)[:, None, None] * self._bends(rays, points, director)
            blocks.append((nodes, block))
        return blocks
