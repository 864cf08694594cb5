"""Curves in the (r, z) half plane, and their division into quadratic cells."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Surface, quadratic_element

# The edge length wanted at some parameters, given their (r, z) points and their curvedness.
type SizeRule = Callable[[Floats, Floats, Floats], Floats]

# Neighbouring cells differ in length by about this share at most.
GRADATION = 0.3
# A grid resolves the sizes if they change by less than this share between its points. One with
# more points than this belongs to a mesh that the cell limit will refuse.
_RESOLVED, _MOST_POINTS = 0.05, 200_000


@dataclass(frozen=True)
class Meridian:
    """A curve between two named ends, made of smooth pieces.

    Piece i spans the parameters i to i + 1 and is the region `pieces[i]`. An end at r = 0 is a
    pole; any other is a boundary loop.
    """

    at: Callable[[Floats], Floats]
    pieces: tuple[str, ...]
    ends: tuple[str, str] = ("junction", "tip")

    @classmethod
    def of(cls, curve: Surface) -> Self:
        """The curve that a mesh describes, as one piece."""

        def at(t: Floats) -> Floats:
            points = evaluate(curve, curve.points, t)
            # Round-off must not lift a pole off the axis.
            points[t <= 0], points[t >= 1] = curve.points[0], curve.points[-1]
            return points

        names = {int(nodes[0]): name for name, nodes in curve.ends.items()}
        return cls(at, ("",), (names.get(0, ""), names.get(len(curve.points) - 1, "")))

    def tangent(self, t: Floats) -> Floats:
        before, after = np.maximum(t - 1e-6, 0), np.minimum(t + 1e-6, len(self.pieces))
        return (self.at(after) - self.at(before)) / (after - before)[:, None]


@dataclass(frozen=True)
class Spacing:
    """Wanted edge lengths along a meridian, on a grid fine enough to resolve them."""

    parameters: Floats
    points: Floats
    sizes: Floats

    @property
    def segments(self) -> Floats:
        """How many cells fit in each interval of the grid."""
        return 2 * _steps(self.points) / (self.sizes[1:] + self.sizes[:-1])

    @property
    def triangles(self) -> float:
        girths = 2 * np.pi * self.points[1:, 0] / self.sizes[1:]
        return float(4 / np.sqrt(3) * self.segments @ girths)

    def vertices(self, stretch: float = 1.0) -> Floats:
        """Parameters of vertices `stretch` sizes apart, with one at each end of each piece."""
        count = np.concatenate([[0], np.cumsum(self.segments)]) / stretch
        joins = np.interp(np.arange(round(self.parameters[-1]) + 1), self.parameters, count)
        vertices = [np.zeros(1)]
        for piece, (first, last) in enumerate(pairwise(joins)):
            marks = np.linspace(first, last, max(1, int(np.ceil(last - first - 1e-6))) + 1)
            vertices += [np.interp(marks[1:-1], count, self.parameters), np.array([piece + 1.0])]
        return np.concatenate(vertices)


def _steps(points: Floats) -> Floats:
    return np.linalg.norm(np.diff(points, axis=0), axis=1)


def _curvedness(points: Floats) -> Floats:
    chords, steps = np.diff(points, axis=0), _steps(points)
    heading = np.unwrap(np.arctan2(chords[:, 1], chords[:, 0]))
    along = 2 * np.diff(heading) / (steps[1:] + steps[:-1])
    hoop = np.sin((heading[1:] + heading[:-1]) / 2) / points[1:-1, 0]
    return np.pad(np.hypot(along, hoop), 1, mode="edge")


def spacing(meridian: Meridian, rule: SizeRule, samples: int = 400) -> Spacing:
    """`samples` a piece measure the curvature; more are added only where the rule needs them."""
    coarse = np.linspace(0, len(meridian.pieces), samples * len(meridian.pieces) + 1)
    curvedness, t = _curvedness(meridian.at(coarse)), coarse
    while True:
        points = meridian.at(t)
        sizes, steps = rule(t, points, np.interp(t, coarse, curvedness)), _steps(points)
        rise = GRADATION * np.concatenate([[0], np.cumsum(steps)])
        least, sizes = sizes.min(), np.minimum.accumulate(sizes - rise) + rise
        sizes = np.maximum(np.minimum.accumulate((sizes + rise)[::-1])[::-1] - rise, least)
        rough = (np.abs(np.diff(np.log(sizes))) > _RESOLVED) | (steps > 4 * sizes[1:])
        if not rough.any() or len(t) > _MOST_POINTS:
            return Spacing(t, points, sizes)
        t = np.sort(np.concatenate([t, (t[1:] + t[:-1])[rough] / 2]))


def self_crossing(points: Floats) -> Floats | None:
    """Return a point where the polygon through the (r, z) points crosses itself, or None.

    Sweep and prune: only segments that overlap along the longer axis are compared.
    """
    starts, chords = points[:-1], np.diff(points, axis=0)
    if ((chords > 0).all(axis=0) | (chords < 0).all(axis=0)).any():
        return None
    axis = np.abs(chords).sum(axis=0).argmax()
    low, high = np.sort([points[:-1, axis], points[1:, axis]], axis=0)
    order = low.argsort()
    counts = np.searchsorted(low[order], high[order], "right") - np.arange(1, len(order) + 1)
    first = np.repeat(np.arange(len(order)), counts)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
    first, second = order[first], order[second]

    def straddles(one: Indices, other: Indices) -> np.ndarray:
        """Whether the ends of each segment `other` lie on opposite sides of the line of `one`."""
        normals = chords[one, ::-1] * [1, -1]
        sides = [((points[other + end] - starts[one]) * normals).sum(axis=1) for end in (0, 1)]
        return np.asarray(sides[0] * sides[1] < 0)

    crossed = straddles(first, second) & straddles(second, first) & (np.abs(first - second) > 1)
    return starts[first[crossed.argmax()]] if crossed.any() else None


def node_parameters(vertices: Floats) -> Floats:
    return np.interp(np.arange(2 * len(vertices) - 1) / 2, np.arange(len(vertices)), vertices)


def piece_regions(meridian: Meridian, middles: Floats) -> dict[str, Floats]:
    """The regions of cells whose middles lie at the given parameters."""
    names = np.array(meridian.pieces)[middles.astype(int)]
    return {name: (names == name).astype(float) for name in meridian.pieces if name}


def curve_mesh(meridian: Meridian, vertices: Floats) -> Surface:
    """Quadratic segments. The nodes are numbered along the curve."""
    t = node_parameters(vertices)
    points = meridian.at(t)
    cells = 2 * np.arange(len(vertices) - 1)[:, None] + np.array([0, 2, 1])
    ends = {
        name: np.array([node])
        for name, node in zip(meridian.ends, (0, len(t) - 1), strict=True)
        if points[node, 0] > 0
    }
    return Surface(points, cells, ends, piece_regions(meridian, t[1::2]))


def locate(curve: Surface, t: Floats) -> tuple[Indices, Floats]:
    """The cell and the place in it, for parameters from 0 to 1 that weigh all cells equally."""
    scaled = t * len(curve.cells)
    cells = np.clip(scaled.astype(int), 0, len(curve.cells) - 1)
    return cells, scaled - cells


def evaluate(curve: Surface, values: Floats, t: Floats, derivative: int = 0) -> Floats:
    """Nodal values, or their derivative within the cell, at the parameters of `locate`."""
    cells, local = locate(curve, t)
    table = np.asarray(quadratic_element(True).tabulate(derivative, local[:, None]))[-1, :, :, 0]
    return np.einsum("pn,pn...->p...", table, values[curve.cells[cells]])
