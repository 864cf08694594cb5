"""Curves in the (r, z) half plane, and their division into quadratic cells."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Surface, quadratic_element

# Maps parameters of a meridian, their (r, z) points and their curvedness to wanted edge lengths.
type SizeRule = Callable[[Floats, Floats, Floats], Floats]

# Neighbouring cells differ in length by about this share at most.
GRADATION = 0.3
# A grid resolves the sizes if they change by less than this share between its points.
_MAX_SIZE_CHANGE = 0.05
# A grid with more points than this belongs to a mesh that the cell limit will refuse.
_MAX_GRID_POINTS = 200_000


@dataclass(frozen=True)
class Meridian:
    """The generating curve of a surface of revolution, made of smooth pieces between two ends.

    `at` maps an array of parameters to rows of (r, z) in nm. Piece i spans the parameters i to i +
    1, and belongs to the region named `pieces[i]`. An end at r = 0 is a pole; any other is a
    boundary loop, with its name in `ends`.
    """

    at: Callable[[Floats], Floats]
    pieces: tuple[str, ...]
    ends: tuple[str, str] = ("junction", "tip")

    @classmethod
    def of(cls, curve: Surface) -> Self:
        """Return the curve that an axisymmetric mesh describes, as one piece from 0 to 1."""

        def at(t: Floats) -> Floats:
            """Return the (r, z) points of the mesh at parameters from 0 to 1."""
            points = evaluate(curve, curve.points, t)
            # Round-off must not lift a pole off the axis.
            points[t <= 0], points[t >= 1] = curve.points[0], curve.points[-1]
            return points

        names = {int(nodes[0]): name for name, nodes in curve.ends.items()}
        return cls(at, ("",), (names.get(0, ""), names.get(len(curve.points) - 1, "")))

    def tangent(self, t: Floats) -> Floats:
        """Return d(r, z)/dt at the parameters `t`, by central differences (one-sided at an end)."""
        before, after = np.maximum(t - 1e-6, 0), np.minimum(t + 1e-6, len(self.pieces))
        return (self.at(after) - self.at(before)) / (after - before)[:, None]


@dataclass(frozen=True)
class Spacing:
    """The wanted edge lengths along a meridian, on a grid that is fine enough to resolve them.

    Each grid point has its parameter on the meridian, its (r, z) and its edge length, in nm.
    """

    parameters: Floats
    points: Floats
    sizes: Floats

    @property
    def segments(self) -> Floats:
        """How many cells fit in each interval of the grid."""
        return 2 * _chord_lengths(self.points) / (self.sizes[1:] + self.sizes[:-1])

    @property
    def triangles(self) -> float:
        """An estimate of how many equilateral triangles cover the surface of revolution."""
        edges_per_ring = 2 * np.pi * self.points[1:, 0] / self.sizes[1:]
        return float(4 / np.sqrt(3) * self.segments @ edges_per_ring)

    def vertices(self, stretch: float = 1.0) -> Floats:
        """Return the meridian's parameters at vertices that lie about `stretch` sizes apart.

        Each piece of the meridian gets a whole number of cells, by equidistribution, so there is a
        vertex at every join of two pieces.
        """
        cells_so_far = np.concatenate([[0], np.cumsum(self.segments)]) / stretch
        joins = np.arange(round(self.parameters[-1]) + 1)
        cells_at_joins = np.interp(joins, self.parameters, cells_so_far)
        vertices = [np.zeros(1)]
        for piece, (first, last) in enumerate(pairwise(cells_at_joins)):
            cell_count = max(1, int(np.ceil(last - first - 1e-6)))
            interior = np.linspace(first, last, cell_count + 1)[1:-1]
            vertices += [
                np.interp(interior, cells_so_far, self.parameters),
                np.array([piece + 1.0]),
            ]
        return np.concatenate(vertices)


def _chord_lengths(points: Floats) -> Floats:
    """Return the distances between successive points."""
    return np.linalg.norm(np.diff(points, axis=0), axis=1)


def _curvedness(points: Floats) -> Floats:
    """Return √(c1² + c2²) of the surface of revolution through the (r, z) points, in 1/nm.

    The principal curvatures come from finite differences. Each end copies its neighbour's value.
    """
    chords, lengths = np.diff(points, axis=0), _chord_lengths(points)
    angle = np.unwrap(np.arctan2(chords[:, 1], chords[:, 0]))
    meridional = 2 * np.diff(angle) / (lengths[1:] + lengths[:-1])
    hoop = np.sin((angle[1:] + angle[:-1]) / 2) / points[1:-1, 0]
    return np.pad(np.hypot(meridional, hoop), 1, mode="edge")


def spacing(meridian: Meridian, rule: SizeRule, samples: int = 400) -> Spacing:
    """Evaluate the wanted edge lengths along a meridian, and limit how fast they grow.

    The curvature is measured at `samples` points in each piece. That grid is then bisected wherever
    it does not resolve the sizes that `rule` asks for.
    """
    coarse = np.linspace(0, len(meridian.pieces), samples * len(meridian.pieces) + 1)
    curvedness = _curvedness(meridian.at(coarse))
    t = coarse
    while True:
        points = meridian.at(t)
        lengths = _chord_lengths(points)
        sizes = _limit_growth(rule(t, points, np.interp(t, coarse, curvedness)), lengths)
        unresolved = (np.abs(np.diff(np.log(sizes))) > _MAX_SIZE_CHANGE) | (lengths > 4 * sizes[1:])
        if not unresolved.any() or len(t) > _MAX_GRID_POINTS:
            return Spacing(t, points, sizes)
        t = np.sort(np.concatenate([t, (t[1:] + t[:-1])[unresolved] / 2]))


def _limit_growth(sizes: Floats, lengths: Floats) -> Floats:
    """Lower the sizes along a curve until they change by at most `GRADATION` per unit length.

    `lengths` are the distances between the points at which the sizes are given.
    """
    rise = GRADATION * np.concatenate([[0], np.cumsum(lengths)])
    forwards = np.minimum.accumulate(sizes - rise) + rise
    backwards = np.minimum.accumulate((forwards + rise)[::-1])[::-1] - rise
    return np.maximum(backwards, sizes.min())  # against round-off in the sums


def self_crossing(points: Floats) -> Floats | None:
    """Return a point where the polygon through the (r, z) points crosses itself, or None.

    Sweep and prune: only segments that overlap along the longer axis are compared.
    """
    starts, chords = points[:-1], np.diff(points, axis=0)
    # A curve that is monotonic in r or z cannot cross itself. A long, noisy profile of a tube would
    # otherwise compare nearly all pairs of its segments.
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
    """Return the parameters of all nodes of quadratic segments: `vertices` and their midpoints."""
    return np.interp(np.arange(2 * len(vertices) - 1) / 2, np.arange(len(vertices)), vertices)


def piece_regions(meridian: Meridian, middles: Floats) -> dict[str, Floats]:
    """Return for each named piece of the meridian an array that is 1 in its cells, and else 0.

    `middles` are the meridian's parameters at the middles of the cells.
    """
    names = np.array(meridian.pieces)[middles.astype(int)]
    return {name: (names == name).astype(float) for name in meridian.pieces if name}


def curve_mesh(meridian: Meridian, vertices: Floats) -> Surface:
    """Mesh a meridian with quadratic segments, whose vertices lie at the given parameters.

    The nodes are numbered along the curve. An end on the axis is a pole, and is not among the
    `ends`.
    """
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
    """Return the cell of an axisymmetric mesh at each parameter, and the reference coordinate.

    The parameters `t` run from 0 to 1 along the mesh, and every cell takes an equal share of them.
    """
    scaled = t * len(curve.cells)
    cells = np.clip(scaled.astype(int), 0, len(curve.cells) - 1)
    return cells, scaled - cells


def evaluate(curve: Surface, values: Floats, t: Floats, derivative: int = 0) -> Floats:
    """Interpolate the nodal `values` of an axisymmetric mesh at the parameters `t`.

    `t` runs from 0 to 1 along the mesh, with an equal share for every cell. A `derivative` above 0
    gives the derivative of that order by the cell's reference coordinate.
    """
    cells, local = locate(curve, t)
    table = np.asarray(quadratic_element(True).tabulate(derivative, local[:, None]))[-1, :, :, 0]
    return np.einsum("pn,pn...->p...", table, values[curve.cells[cells]])
