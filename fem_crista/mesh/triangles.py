"""A mesh of flat triangles, as files hold it, with its connectivity and its geometry.

Corner 3 f + k is vertex k of face f. The side (half-edge) with the same number runs from that
corner to the next corner of the face. An edge is undirected, and is shared by its faces' sides.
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

# The cached properties of a mesh that follow from its faces alone, wherever its vertices lie.
_CONNECTIVITY = "heads", "_edge_table", "twins", "boundary_sides", "loops", "neighbours"


def dot(a: Floats, b: Floats) -> Floats:
    """Return the dot products of vectors along the last axis. The other axes broadcast."""
    return np.einsum("...i,...i", a, b)


def norm(vectors: Floats) -> Floats:
    """Return the lengths of vectors along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    """Scale vectors along the last axis to length 1. A zero vector stays zero."""
    return vectors / np.maximum(norm(vectors), 1e-300)[..., None]


def sum_by(groups: Indices, values: Floats, count: int) -> Floats:
    """Sum the rows of `values` into `count` groups, where row i belongs to `groups[i]`."""
    members = np.ones(len(groups)), groups, np.arange(len(groups) + 1)  # one entry a column
    return scipy.sparse.csc_array(members, shape=(count, len(groups))) @ values


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of a graph of `count` items, with a number for each item.

    The graph links `first[i]` with `second[i]`.
    """
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def _next_corners(corners: Indices) -> Indices:
    """Return the next corner round the same face, for corners numbered 3 × face + vertex."""
    return corners - corners % 3 + (corners + 1) % 3


def point_text(point: Floats) -> str:
    """Format a point as "(x, y, z)" for a message, to five digits of its largest coordinate."""
    digits = 4 - int(np.floor(np.log10(np.abs(point).max() or 1)))
    return "(" + ", ".join(f"{round(float(x), digits) + 0.0:.6g}" for x in point) + ")"


@dataclass(frozen=True)
class Triangles:
    """A mesh of flat triangles, which need not be a manifold or be oriented.

    Side (half-edge) 3 f + k runs from vertex k of face f to the face's next vertex. The arrays must
    not be changed in place, since derived ones are cached.

    Attributes:
        points: Rows of (x, y, z).
        faces: Rows of three vertex numbers.
        origins: For each face, the number of the cell in the file that it came from.
        values: The file's point fields, with the axes (face, corner, field).
    """

    points: Floats
    faces: Indices
    origins: Indices
    values: Floats

    @classmethod
    def bare(cls, points: Floats, faces: Indices) -> Self:
        """Return a mesh with no fields, in which each face is its own origin."""
        return cls(points, faces, np.arange(len(faces)), np.zeros((len(faces), 3, 0)))

    def moved(self, points: Floats) -> Self:
        """Return the same faces and fields, with the vertices at new `points`."""
        mesh = replace(self, points=points)
        if len(points) == len(self.points):
            cached = vars(self)
            vars(mesh).update({name: cached[name] for name in _CONNECTIVITY if name in cached})
        return mesh

    def select(self, chosen: Mask | Indices) -> Self:
        """Return a mesh of the chosen faces, with only the vertices that they use, renumbered."""
        faces = self.faces[chosen]
        used, renumbered = self._used_vertices(faces)
        return type(self)(self.points[used], renumbered, self.origins[chosen], self.values[chosen])

    def _used_vertices(self, faces: Indices) -> tuple[Indices, Indices]:
        """Return the sorted vertices that some `faces` use, and the faces numbered by those."""
        if faces.size < len(self.points) // 16:  # sorting a few is quicker than marking among all
            used, renumbered = np.unique(faces, return_inverse=True)
            return used, renumbered.reshape(-1, 3)
        is_used = np.zeros(len(self.points), dtype=bool)
        is_used[faces] = True
        return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[faces]

    def flipped(self, chosen: Mask) -> Self:
        """Return a copy in which the chosen faces have the opposite orientation."""
        faces, values = self.faces.copy(), self.values.copy()
        faces[chosen], values[chosen] = faces[chosen, ::-1], values[chosen, ::-1]
        return replace(self, faces=faces, values=values)

    @property
    def tails(self) -> Indices:
        """The vertex at which each side (half-edge) starts."""
        return self.faces.ravel()

    @cached_property
    def heads(self) -> Indices:
        """The vertex at which each side (half-edge) ends."""
        return self.faces.take([1, 2, 0], axis=1).ravel()

    @cached_property
    def _edge_table(self) -> tuple[Indices, Indices, Indices]:
        """The undirected edges, the edge of each side, and the number of faces at each edge."""
        count = len(self.points)
        keys = np.minimum(self.tails, self.heads) * count + np.maximum(self.tails, self.heads)
        keys, edge_of_side, uses = np.unique(keys, return_inverse=True, return_counts=True)
        return np.column_stack(np.divmod(keys, count)), edge_of_side, uses

    @property
    def edges(self) -> Indices:
        """The two vertices of each edge, the lower number first. The rows are sorted."""
        return self._edge_table[0]

    @property
    def edge_of_side(self) -> Indices:
        """For each side (half-edge), its row in `edges`."""
        return self._edge_table[1]

    @property
    def faces_per_edge(self) -> Indices:
        """The number of faces at each edge: 1 on the boundary, and above 2 if not a manifold."""
        return self._edge_table[2]

    @cached_property
    def twins(self) -> Indices:
        """The two sides (half-edges) of each edge that has exactly two faces, as a row."""
        sides = np.arange(self.faces.size)
        first, last = np.full(len(self.edges), len(sides)), np.zeros(len(self.edges), np.int64)
        np.minimum.at(first, self.edge_of_side, sides)
        np.maximum.at(last, self.edge_of_side, sides)
        has_two_faces = self.faces_per_edge == 2
        return np.column_stack([first[has_two_faces], last[has_two_faces]])

    @cached_property
    def boundary_sides(self) -> Indices:
        """The sides (half-edges) whose edge belongs to only one face."""
        return np.flatnonzero(self.faces_per_edge[self.edge_of_side] == 1)

    @property
    def on_boundary(self) -> Mask:
        """Whether each vertex lies on a boundary edge."""
        mask = np.zeros(len(self.points), dtype=bool)
        mask[self.tails[self.boundary_sides]] = mask[self.heads[self.boundary_sides]] = True
        return mask

    @cached_property
    def loops(self) -> list[Indices]:
        """The sides (half-edges) of each boundary loop, in order. Needs an oriented manifold."""
        starts = self.tails[self.boundary_sides].tolist()
        side_from = dict(zip(starts, self.boundary_sides.tolist(), strict=True))
        loops = []
        for vertex in sorted(side_from):
            sides = []
            while vertex in side_from:
                sides.append(side_from.pop(vertex))
                vertex = self.heads[sides[-1]]
            if sides:
                loops.append(np.array(sides))
        return loops

    def _edge_matrix(self, weights: Floats) -> "scipy.sparse.csr_array":
        """Return the symmetric vertex-by-vertex matrix that has a given weight for each edge."""
        # In this order each row's columns come sorted, which spares SciPy the sorting.
        pairs = np.hstack([self.edges.T[::-1], self.edges.T])
        return scipy.sparse.csr_array((np.tile(weights, 2), pairs), shape=(len(self.points),) * 2)

    @cached_property
    def neighbours(self) -> "scipy.sparse.csr_array":
        """The adjacency matrix of the vertices: 1 where an edge joins two of them."""
        return self._edge_matrix(np.ones(len(self.edges)))

    def neighbour_mean(self, values: Floats) -> Floats:
        """Return at each vertex the mean of `values` over the vertices that share an edge."""
        return ((self.neighbours @ values).T / np.diff(self.neighbours.indptr)).T

    def distances_from(self, sources: Mask, limit: float) -> Floats:
        """Return each vertex's distance along the edges from the nearest of `sources`.

        It uses Dijkstra's algorithm. Distances beyond `limit` are returned as infinite.
        """
        starts = np.flatnonzero(sources)
        return scipy.sparse.csgraph.dijkstra(
            self._edge_length_matrix, indices=starts, min_only=True, limit=limit
        )

    def nearest_along_edges(self, chosen: Mask) -> Indices:
        """Return for each vertex the nearest chosen one, by Dijkstra's algorithm, or −1 if none."""
        starts = np.flatnonzero(chosen)
        *_, sources = scipy.sparse.csgraph.dijkstra(
            self._edge_length_matrix, indices=starts, min_only=True, return_predecessors=True
        )
        return np.maximum(sources, -1).astype(np.int64)

    def edge_lengths_among(self, vertices: Indices) -> "scipy.sparse.csr_array":
        """Return the matrix of the lengths of the edges between some sorted `vertices`."""
        rows = self._edge_length_matrix[vertices]
        # Indexing the columns too would take a time that grows with the whole mesh.
        columns = np.searchsorted(vertices, rows.indices)
        is_among = vertices.take(columns, mode="clip") == rows.indices
        starts = np.append(0, np.cumsum(is_among))[rows.indptr]
        entries = rows.data[is_among], columns[is_among].astype(np.int32), starts.astype(np.int32)
        return scipy.sparse.csr_array(entries, shape=(len(vertices),) * 2)

    @cached_property
    def _edge_length_matrix(self) -> "scipy.sparse.csr_array":
        return self._edge_matrix(self.edge_lengths)

    def pieces_and_vertices(self) -> list[tuple[Self, Indices]]:
        """Return each connected piece as a mesh, with its vertices' numbers in the whole mesh."""
        order = np.argsort(self.pieces, kind="stable")
        faces_by_piece = np.split(order, np.cumsum(np.bincount(self.pieces))[:-1])
        return [
            (self.select(faces), self._used_vertices(self.faces[faces])[0])
            for faces in faces_by_piece
        ]

    def each_piece(self) -> list[Self]:
        """Return each connected piece as a mesh of its own, the largest first."""
        return [piece for piece, _ in self.pieces_and_vertices()]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Concatenate several meshes into one, without merging any vertices."""
        starts = np.cumsum([0, *(len(part.points) for part in parts)])
        return cls(
            np.vstack([part.points for part in parts]),
            np.vstack([part.faces + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.origins for part in parts]),
            np.vstack([part.values for part in parts]),
        )

    @cached_property
    def pieces(self) -> Indices:
        """The number of each face's connected piece, counted from 0 by falling area."""
        labels = components(len(self.faces), *(self.twins // 3).T)
        areas = np.bincount(labels, self.areas)
        # Rounded, so that round-off does not decide between equal pieces.
        shares = (areas / max(areas.max(), 1e-300)).round(6)
        return np.argsort(np.argsort(-shares, kind="stable"))[labels]

    @cached_property
    def sides(self) -> Floats:
        """The vector along each side of each face, with the axes (face, side, component)."""
        vectors = self.points.take(self.heads, axis=0)
        vectors -= self.points.take(self.tails, axis=0)
        return vectors.reshape(-1, 3, self.points.shape[1])

    @cached_property
    def edge_lengths(self) -> Floats:
        starts, ends = self.points.take(self.edges.T, axis=0)
        return norm(ends - starts)

    @cached_property
    def area_vectors(self) -> Floats:
        """Each face's normal by the right-hand rule, with the face's area as its length."""
        return np.cross(self.sides[:, 0], self.sides[:, 1]) / 2

    @cached_property
    def areas(self) -> Floats:
        return norm(self.area_vectors)

    @cached_property
    def centres(self) -> Floats:
        a, b, c = self.points.take(self.faces.T, axis=0)
        return (a + b + c) / 3

    @property
    def angles(self) -> Floats:
        """The interior angles in radians, with the axes (face, corner)."""
        a, b, c = self.sides.swapaxes(0, 1)
        cosines = -np.column_stack([dot(a, c), dot(b, a), dot(c, b)])
        return np.arctan2(2 * self.areas[:, None], cosines)

    @property
    def shapes(self) -> Floats:
        """Each face's mean-ratio quality, 4√3 area / Σ side²: 1 if equilateral, 0 if no area."""
        return 4 * 3**0.5 * self.areas / np.maximum((self.sides**2).sum(axis=(1, 2)), 1e-300)

    def to_vertices(self, at_corners: Floats) -> Floats:
        """Sum values with the axes (face, corner, ...) over the corners at each vertex."""
        flat = at_corners.reshape(self.faces.size, *at_corners.shape[2:])
        return sum_by(self.tails, flat, len(self.points))

    @cached_property
    def normals(self) -> Floats:
        """The unit normal at each vertex: the faces' mean, weighted by angle to resist slivers."""
        entries = self.angles.ravel(), self.tails, np.arange(0, self.faces.size + 1, 3)
        angles = scipy.sparse.csc_array(entries, shape=(len(self.points), len(self.faces)))
        return unit(angles @ unit(self.area_vectors))

    def cotangent_weights(self) -> tuple[Floats, Floats]:
        """Return the cotangent Laplacian's weight for each edge, and each vertex's area.

        The weight is (cot α + cot β) / 2, of the angles opposite the edge. The area is the mixed
        Voronoi area of Meyer, Desbrun, Schröder and Barr (2003), Visualization and Mathematics III.
        Tiny areas are raised, so that degenerate faces give finite results.
        """
        squares = dot(self.sides, self.sides)
        a, b, c = squares.T  # NumPy is slow to reduce so short an axis
        least_areas = 1e-3 * np.maximum(np.maximum(a, b), c) + 1e-6 * self.areas.mean()
        areas = np.maximum(self.areas, least_areas)[:, None]
        half_cotangents = ((a + b + c)[:, None] - 2 * squares) / (8 * areas)
        weighted = half_cotangents * squares
        shares = (weighted + weighted.take([2, 0, 1], axis=1)) / 4
        # An obtuse face gives half its area to the obtuse corner, and a quarter to each other.
        faces, long_sides = np.nonzero(half_cotangents < 0)
        shares[faces] = areas[faces] / 4
        shares[faces, (long_sides + 2) % 3] *= 2
        vertex_areas = self.to_vertices(shares)
        weights = np.bincount(self.edge_of_side, half_cotangents.ravel())
        return weights, np.maximum(vertex_areas, 1e-2 * np.median(vertex_areas))

    def boundary_turning(self) -> Floats:
        """Return π less the sum of the faces' angles at each vertex, in radians.

        At a boundary vertex this is the angle by which the boundary turns within the surface. At
        other vertices it has no use.
        """
        return np.pi - self.to_vertices(self.angles)

    def joined_only_at(self, twins: Indices) -> Self:
        """Return the same faces, cut apart everywhere except along the given pairs of sides.

        `twins` has a row of two sides (half-edges) for each edge that stays joined. A vertex is
        duplicated for each fan of faces that those edges connect round it.
        """
        one, other = twins.T
        opposed = self.tails[one] != self.tails[other]
        first = np.concatenate([one, _next_corners(one)])
        second = np.concatenate(
            [
                np.where(opposed, _next_corners(other), other),
                np.where(opposed, other, _next_corners(other)),
            ]
        )
        fans = components(self.faces.size, first, second)
        points = np.empty((fans.max() + 1, 3))
        points[fans] = self.points[self.tails]
        return replace(self, points=points, faces=fans.reshape(-1, 3))
