"""Flat triangles, as files hold them, and how they connect.

Corner 3 f + k is vertex k of face f. The side with the same number runs from it to the next corner.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to
from numpy.typing import NDArray

from fem_crista.frames import Floats, Indices

type Mask = NDArray[np.bool_]


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i", a, b)


def norm(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(norm(vectors), 1e-300)[..., None]


def sum_by(groups: Indices, values: Floats, count: int) -> Floats:
    """The sum of the rows of `values` in each of `count` groups."""
    members = (np.ones(len(groups)), (groups, np.arange(len(groups))))
    return scipy.sparse.coo_array(members, shape=(count, len(groups))).tocsr() @ values


def components(count: int, first: Indices, second: Indices) -> Indices:
    """A label for each of `count` items, shared by those that the given pairs link."""
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def following(corners: Indices) -> Indices:
    return corners - corners % 3 + (corners + 1) % 3


def place(point: Floats) -> str:
    """Coordinates for a message, to five digits of the largest."""
    digits = 4 - int(np.floor(np.log10(np.abs(point).max() or 1)))
    return "(" + ", ".join(f"{round(float(x), digits) + 0.0:.6g}" for x in point) + ")"


@dataclass(frozen=True)
class Triangles:
    """`origins` names each face's cell in the file; `values` holds point fields at its corners."""

    points: Floats
    faces: Indices
    origins: Indices
    values: Floats  # (face, corner, field)

    @classmethod
    def bare(cls, points: Floats, faces: Indices) -> Self:
        return cls(points, faces, np.arange(len(faces)), np.zeros((len(faces), 3, 0)))

    def moved(self, points: Floats) -> Self:
        moved = replace(self, points=points)
        for name in ("_edge_table", "twins", "boundary_sides", "loops", "neighbours"):
            if name in self.__dict__:
                moved.__dict__[name] = self.__dict__[name]
        return moved

    def select(self, chosen: Mask | Indices) -> Self:
        """The chosen faces, with only the vertices that they use."""
        used, faces = np.unique(self.faces[chosen], return_inverse=True)
        return type(self)(
            self.points[used], faces.reshape(-1, 3), self.origins[chosen], self.values[chosen]
        )

    def flipped(self, chosen: Mask) -> Self:
        faces, values = self.faces.copy(), self.values.copy()
        faces[chosen], values[chosen] = faces[chosen, ::-1], values[chosen, ::-1]
        return replace(self, faces=faces, values=values)

    @property
    def tails(self) -> Indices:
        return self.faces.ravel()

    @cached_property
    def heads(self) -> Indices:
        return np.roll(self.faces, -1, axis=1).ravel()

    @cached_property
    def _edge_table(self) -> tuple[Indices, Indices, Indices]:
        count = len(self.points)
        keys = np.minimum(self.tails, self.heads) * count + np.maximum(self.tails, self.heads)
        keys, edge_of_side, uses = np.unique(keys, return_inverse=True, return_counts=True)
        return np.column_stack(np.divmod(keys, count)), edge_of_side, uses

    @property
    def edges(self) -> Indices:
        return self._edge_table[0]

    @property
    def edge_of_side(self) -> Indices:
        return self._edge_table[1]

    @property
    def faces_per_edge(self) -> Indices:
        return self._edge_table[2]

    @cached_property
    def twins(self) -> Indices:
        """The two sides of each edge that has exactly two faces."""
        order = np.argsort(self.edge_of_side, kind="stable")
        starts = (np.cumsum(self.faces_per_edge) - self.faces_per_edge)[self.faces_per_edge == 2]
        return np.column_stack([order[starts], order[starts + 1]])

    @cached_property
    def boundary_sides(self) -> Indices:
        return np.flatnonzero(self.faces_per_edge[self.edge_of_side] == 1)

    @property
    def on_boundary(self) -> Mask:
        mask = np.zeros(len(self.points), dtype=bool)
        mask[self.tails[self.boundary_sides]] = mask[self.heads[self.boundary_sides]] = True
        return mask

    @cached_property
    def loops(self) -> list[Indices]:
        """The sides of each boundary loop, in order. Needs an oriented manifold."""
        leaving = dict(
            zip(self.tails[self.boundary_sides].tolist(), self.boundary_sides.tolist(), strict=True)
        )
        loops = []
        for vertex in sorted(leaving):
            sides = []
            while vertex in leaving:
                sides.append(leaving.pop(vertex))
                vertex = self.heads[sides[-1]]
            if sides:
                loops.append(np.array(sides))
        return loops

    @cached_property
    def neighbours(self) -> "scipy.sparse.csr_array":
        pairs = np.vstack([self.edges, self.edges[:, ::-1]]).T
        return scipy.sparse.csr_array(
            (np.ones(pairs.shape[1]), pairs), shape=(len(self.points),) * 2
        )

    def neighbour_mean(self, values: Floats) -> Floats:
        return ((self.neighbours @ values).T / np.diff(self.neighbours.indptr)).T

    def distances_from(self, sources: Mask, limit: float) -> Floats:
        """Of each vertex, along the edges. Beyond the `limit` they are infinite."""
        starts = np.flatnonzero(sources)
        return scipy.sparse.csgraph.dijkstra(
            self._paths, indices=starts, min_only=True, limit=limit
        )

    @cached_property
    def _paths(self) -> "scipy.sparse.csr_array":
        pairs = np.vstack([self.edges, self.edges[:, ::-1]]).T
        return scipy.sparse.csr_array((np.tile(self.edge_lengths, 2), pairs), self.neighbours.shape)

    def pieces_and_vertices(self) -> list[tuple[Self, Indices]]:
        """Each piece, with the numbers that its vertices have here."""
        order = np.argsort(self.pieces, kind="stable")
        owned = np.split(order, np.cumsum(np.bincount(self.pieces))[:-1])
        return [(self.select(own), np.unique(self.faces[own])) for own in owned]

    def each_piece(self) -> list[Self]:
        return [piece for piece, _ in self.pieces_and_vertices()]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.points) for part in parts)])
        return cls(
            np.vstack([part.points for part in parts]),
            np.vstack([part.faces + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.origins for part in parts]),
            np.vstack([part.values for part in parts]),
        )

    @cached_property
    def pieces(self) -> Indices:
        """The piece of each face, counted from 0 by falling area."""
        labels = components(len(self.faces), *(self.twins // 3).T)
        areas = np.bincount(labels, self.areas)
        # Rounded, so that round-off does not decide between equal pieces.
        shares = (areas / max(areas.max(), 1e-300)).round(6)
        return np.argsort(np.argsort(-shares, kind="stable"))[labels]

    @cached_property
    def sides(self) -> Floats:
        """The vector along each side: (face, side, axis)."""
        corners = self.points[self.faces]
        return np.roll(corners, -1, axis=1) - corners

    @cached_property
    def edge_lengths(self) -> Floats:
        return norm(self.points[self.edges[:, 1]] - self.points[self.edges[:, 0]])

    @cached_property
    def area_vectors(self) -> Floats:
        return np.cross(self.sides[:, 0], self.sides[:, 1]) / 2

    @property
    def areas(self) -> Floats:
        return norm(self.area_vectors)

    @property
    def centres(self) -> Floats:
        return self.points[self.faces].mean(axis=1)

    @property
    def angles(self) -> Floats:
        cosines = -dot(self.sides, np.roll(self.sides, 1, axis=1))
        return np.arctan2(2 * self.areas[:, None], cosines)

    @property
    def shapes(self) -> Floats:
        """1 for an equilateral face, 0 for one with no area."""
        return 4 * 3**0.5 * self.areas / np.maximum((self.sides**2).sum(axis=(1, 2)), 1e-300)

    def to_vertices(self, at_corners: Floats) -> Floats:
        """Sum values of shape (face, corner, ...) round each vertex."""
        flat = at_corners.reshape(self.faces.size, *at_corners.shape[2:])
        return sum_by(self.tails, flat, len(self.points))

    @cached_property
    def normals(self) -> Floats:
        """At the vertices, weighted by angle, which slivers do not upset."""
        return unit(self.to_vertices(self.angles[..., None] * unit(self.area_vectors)[:, None]))

    def cotangent_weights(self) -> tuple[Floats, Floats]:
        """The weight of each edge, and each vertex's area after Meyer et al. (2003)."""
        squares = dot(self.sides, self.sides)
        areas = np.maximum(self.areas, 1e-3 * squares.max(axis=1) + 1e-6 * self.areas.mean())[
            :, None
        ]
        of_sides = (squares.sum(axis=1, keepdims=True) - 2 * squares) / (8 * areas)
        voronoi = (of_sides * squares + np.roll(of_sides * squares, 1, axis=1)) / 4
        obtuse = np.roll(of_sides, -1, axis=1) < 0
        shares = np.where(obtuse.any(axis=1, keepdims=True), areas * (1 + obtuse) / 4, voronoi)
        mass = self.to_vertices(shares)
        return np.bincount(self.edge_of_side, of_sides.ravel()), np.maximum(
            mass, 1e-2 * np.median(mass)
        )

    def boundary_turning(self) -> Floats:
        """The angle by which the boundary turns within the surface, at each of its vertices."""
        return np.pi - self.to_vertices(self.angles)

    def joined_only_at(self, twins: Indices) -> Self:
        """The same faces, which share a vertex only where the given pairs of sides link them."""
        one, other = twins.T
        opposed = self.tails[one] != self.tails[other]
        first = np.concatenate([one, following(one)])
        second = np.concatenate(
            [np.where(opposed, following(other), other), np.where(opposed, other, following(other))]
        )
        fans = components(self.faces.size, first, second)
        points = np.empty((fans.max() + 1, 3))
        points[fans] = self.points[self.tails]
        return replace(self, points=points, faces=fans.reshape(-1, 3))
