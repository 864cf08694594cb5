"""Closest points on flat and on curved triangles, never on a sheet that faces the other way."""

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Surface, quadratic_element
from fem_crista.mesh.triangles import Triangles, dot, norm, unit

QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
NODES = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]])
_THREADS = 2
_OFF = 0.3  # of a face: a point farther from it may belong to another sheet
_FACING_AWAY = -0.1  # the cosine below which a face belongs to the opposite sheet


def basis(reference: Floats) -> Floats:
    """Values and both derivatives of the six shape functions: (3, point, node), in VTK's order."""
    table = quadratic_element(False).tabulate(1, np.ascontiguousarray(reference, dtype=float))
    return np.asarray(table)[:, :, [0, 1, 2, 5, 3, 4], 0]


def on_every_cell(surface: Surface, reference: Floats) -> tuple[Floats, Floats]:
    """Positions, and normals as long as the Jacobian, at the same places in each cell."""
    x, a, b = basis(reference)[:, None] @ surface.points[surface.cells]
    return x, np.cross(a, b)


def even_points(divisions: int) -> Floats:
    """The centres of the divisions² equal triangles that tile the reference cell."""
    grid = np.argwhere(np.ones((divisions, divisions)))
    rank = grid.sum(axis=1)
    return (
        np.vstack([grid[rank < divisions] + 1 / 3, grid[rank < divisions - 1] + 2 / 3]) / divisions
    )


def quartered(surface: Surface) -> Triangles:
    """Four flat faces for each curved cell, on the same nodes."""
    return Triangles.bare(surface.points, surface.cells[:, QUARTERS].reshape(-1, 3))


def plane_coordinates(a: Floats, b: Floats, offset: Floats) -> Floats:
    """The (u, v) that brings u a + v b closest to `offset`."""
    aa, ab, bb, ao, bo = dot(a, a), dot(a, b), dot(b, b), dot(a, offset), dot(b, offset)
    determinant = np.maximum(aa * bb - ab**2, 1e-14 * aa * bb + 1e-200)
    return np.stack([bb * ao - ab * bo, aa * bo - ab * ao], axis=-1) / determinant[..., None]


class FlatLocator:
    def __init__(self, mesh: Triangles, candidates: int = 8) -> None:
        self._corners = mesh.points[mesh.faces]
        self._normals = unit(mesh.area_vectors)
        self._sizes = norm(mesh.sides).max(axis=1)
        self._tree = scipy.spatial.KDTree(mesh.centres)
        # The centres of needles crowd together, and say less about which of them is closest.
        candidates *= int(np.clip(1 / np.quantile(mesh.shapes, 0.25), 1, 12))
        self._candidates = candidates

    def locate(self, points: Floats, normals: Floats) -> tuple[Indices, Floats]:
        """The face under each point, and the barycentric coordinates in it."""
        faces, weights = np.empty(len(points), dtype=np.int64), np.empty((len(points), 3))
        left = np.arange(len(points))
        # The small faces of a sheet close by may crowd out the large one that a point lies on.
        for factor in 1, 8, 64:
            count = min(factor * self._candidates, len(self._sizes))
            off = np.zeros(len(points), dtype=bool)
            for block in np.array_split(left, 1 + len(left) * count // 40_000):
                faces[block], weights[block], gaps = self._best(
                    points[block], normals[block], count
                )
                off[block] = gaps > (_OFF if factor == 1 else 10) * self._sizes[faces[block]]
            if not len(left := np.flatnonzero(off)):
                break
        return faces, weights

    def _best(self, points: Floats, normals: Floats, count: int) -> tuple[Indices, Floats, Floats]:
        found = self._tree.query(points, list(range(1, count + 1)), workers=_THREADS)[1]
        a, b, c = np.moveaxis(self._corners[found], 2, 0)
        b, c, offset = b - a, c - a, points[:, None] - a
        uv = plane_coordinates(b, c, offset)
        inside = np.maximum(np.dstack([1 - uv[..., 0] - uv[..., 1], uv]), 0)
        inside /= inside.sum(axis=2, keepdims=True)
        gaps = norm(offset - inside[..., 1:2] * b - inside[..., 2:] * c)
        gaps += (
            10 * self._sizes[found] * (dot(self._normals[found], normals[:, None]) < _FACING_AWAY)
        )
        best = np.arange(len(found)), gaps.argmin(axis=1)
        return found[best], inside[best], gaps[best]


class CurvedLocator:
    def __init__(self, surface: Surface) -> None:
        self._nodes = surface.points[surface.cells]
        self._flat = FlatLocator(quartered(surface), candidates=16)

    def locate(self, points: Floats, normals: Floats) -> tuple[Indices, Floats]:
        """The cell under each point, and its six shape functions at the closest point."""
        faces, weights = self._flat.locate(points, normals)
        cells, quarters = np.divmod(faces, 4)
        reference = (weights[:, None] @ NODES[QUARTERS][quarters])[:, 0]
        nodes = self._nodes[cells]
        for _ in range(3):
            x, a, b = (basis(reference)[:, :, None] @ nodes)[:, :, 0]
            # A point just over an edge is served by this cell's own continuation.
            reference = reference + np.clip(plane_coordinates(a, b, points - x), -0.1, 0.1)
        return cells, basis(reference)[0]

    def project(self, points: Floats, normals: Floats) -> Floats:
        cells, shapes = self.locate(points, normals)
        return (shapes[:, None] @ self._nodes[cells])[:, 0]

    def cells_under(self, points: Floats, normals: Floats) -> Indices:
        return self._flat.locate(points, normals)[0] // 4


def nearest_values(surface: Surface, values: np.ndarray, points: Floats) -> np.ndarray:
    """Nodal values, at the place on curved triangles that is closest to each point."""
    cells, shapes = CurvedLocator(surface).locate(points, np.zeros_like(points))
    return np.asarray(np.einsum("pn,pn...->p...", shapes, values[surface.cells[cells]]))
