"""Closest-point projection onto flat and curved triangles.

Each query point comes with a rough normal, so that it is never projected onto a nearby sheet that
faces the other way.
"""

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Surface, quadratic_element
from fem_crista.mesh.threads import map_in_threads
from fem_crista.mesh.triangles import Triangles, dot, norm, unit

# The nodes of the four flat triangles in a quadratic cell, and the nodes' reference coordinates.
QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
NODES = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]])

_TESTS_PER_BLOCK = 40_000  # of a point against a face; it bounds the memory
_SUSPECT_DISTANCE = 0.3  # in sizes of a face: a point farther from it may belong to another sheet
_FACING_AWAY = -0.1  # the cosine below which a face belongs to the opposite sheet
_OPPOSITE_PENALTY = 10  # in sizes of a face: what is added to the distance of such a face
_GAUSS_NEWTON_STEPS = 3
_MAX_STEP = 0.1  # of one such step, in reference coordinates


def _tabulate_basis(reference: Floats) -> Floats:
    """Evaluate the six shape functions of a quadratic triangle at reference coordinates.

    The result has the axes (value or either derivative, point, node), with nodes in VTK's order.
    """
    table = quadratic_element(False).tabulate(1, np.ascontiguousarray(reference, dtype=float))
    return np.asarray(table)[:, :, [0, 1, 2, 5, 3, 4], 0]


def evaluate_on_cells(surface: Surface, reference: Floats) -> tuple[Floats, Floats]:
    """Evaluate a mesh of curved triangles at the same reference coordinates in every cell.

    Return the positions, and normals whose length is the Jacobian determinant. Both have the axes
    (cell, point, component).
    """
    positions, tangent_u, tangent_v = (
        _tabulate_basis(reference)[:, None] @ surface.points[surface.cells]
    )
    return positions, np.cross(tangent_u, tangent_v)


def subtriangle_centres(divisions: int) -> Floats:
    """Return the centres of the divisions² equal triangles that tile the reference triangle."""
    grid = np.argwhere(np.ones((divisions, divisions)))
    diagonal = grid.sum(axis=1)
    upright = grid[diagonal < divisions] + 1 / 3
    inverted = grid[diagonal < divisions - 1] + 2 / 3
    return np.vstack([upright, inverted]) / divisions


def split_into_flat_triangles(surface: Surface) -> Triangles:
    """Split each curved cell into four flat triangles on its six nodes.

    Cell c becomes the faces 4c to 4c + 3.
    """
    return Triangles.bare(surface.points, surface.cells[:, QUARTERS].reshape(-1, 3))


def plane_coordinates(a: Floats, b: Floats, offset: Floats) -> Floats:
    """Return the (u, v) for which u a + v b is closest to `offset`, by the normal equations.

    Vectors lie along the last axis. The result stays finite where `a` and `b` are parallel.
    """
    aa, ab, bb, ao, bo = dot(a, a), dot(a, b), dot(b, b), dot(a, offset), dot(b, offset)
    determinant = np.maximum(aa * bb - ab**2, 1e-14 * aa * bb + 1e-200)
    return np.stack([bb * ao - ab * bo, aa * bo - ab * ao], axis=-1) / determinant[..., None]


class FlatLocator:
    """Finds the face of a mesh of flat triangles that is closest to a point.

    A k-d tree gives at least `candidates` faces with the nearest centres, which are then compared.
    """

    def __init__(self, mesh: Triangles, candidates: int = 8) -> None:
        self._corners = mesh.points[mesh.faces]
        self._normals = unit(mesh.area_vectors)
        self._sizes = norm(mesh.sides).max(axis=1)
        self._tree = scipy.spatial.KDTree(mesh.centres)
        # The centres of needles crowd together, and say less about which of them is closest.
        candidates *= int(np.clip(1 / np.quantile(mesh.shapes, 0.25), 1, 12))
        self._candidates = candidates

    def locate(self, points: Floats, normals: Floats) -> tuple[Indices, Floats]:
        """Return the face closest to each point, and the point's barycentric coordinates in it.

        Faces that oppose the point's row of `normals` are avoided. A zero normal admits any face.
        """
        faces = np.empty(len(points), dtype=np.int64)
        weights = np.empty((len(points), 3))
        pending = np.arange(len(points))

        def search(block: Indices) -> tuple[Indices, Floats, Floats]:
            """Find the closest of `count` candidates for some of the points."""
            return self._closest_candidate(points[block], normals[block], count)

        # The small faces of a sheet close by may crowd out the large one that a point lies on. So
        # points that end up far from their face try again with more candidates.
        for factor in 1, 8, 64:
            count = min(factor * self._candidates, len(self._sizes))
            limit = _SUSPECT_DISTANCE if factor == 1 else _OPPOSITE_PENALTY
            is_far = np.zeros(len(points), dtype=bool)
            blocks = np.array_split(pending, 1 + len(pending) * count // _TESTS_PER_BLOCK)
            for block, found in zip(blocks, map_in_threads(search, blocks), strict=True):
                faces[block], weights[block], distances = found
                is_far[block] = distances > limit * self._sizes[faces[block]]
            pending = np.flatnonzero(is_far)
            if not len(pending):
                break
        return faces, weights

    def _closest_candidate(
        self, points: Floats, normals: Floats, count: int
    ) -> tuple[Indices, Floats, Floats]:
        """For each point, choose the closest of the `count` faces with the nearest centres.

        Return that face, the barycentric coordinates of the point's projection (clamped into the
        face), and the distance. The distance includes a penalty if the face opposes the normal.
        """
        _, candidates = self._tree.query(points, list(range(1, count + 1)))
        a, b, c = np.moveaxis(self._corners.take(candidates, axis=0), 2, 0)
        ab, ac, offset = b - a, c - a, points[:, None] - a
        uv = plane_coordinates(ab, ac, offset)
        weights = np.maximum([1 - uv[..., 0] - uv[..., 1], uv[..., 0], uv[..., 1]], 0)
        weights /= weights.sum(axis=0)
        distances = norm(offset - weights[1, ..., None] * ab - weights[2, ..., None] * ac)
        is_opposed = dot(self._normals.take(candidates, axis=0), normals[:, None]) < _FACING_AWAY
        distances += _OPPOSITE_PENALTY * self._sizes[candidates] * is_opposed
        best = np.arange(len(candidates)), distances.argmin(axis=1)
        return candidates[best], weights[:, *best].T, distances[best]


class CurvedLocator:
    """Finds the closest point on a mesh of quadratic triangles.

    Each method takes rough `normals` at the query points, and avoids cells that oppose them.
    """

    def __init__(self, surface: Surface) -> None:
        self._nodes = surface.points[surface.cells]
        self._flat = FlatLocator(split_into_flat_triangles(surface), candidates=16)

    def locate(self, points: Floats, normals: Floats) -> tuple[Indices, Floats]:
        """Return the cell closest to each point, and its six shape functions at the closest point.

        The Gauss–Newton method starts from the closest point on the cells' flat quarters.
        """
        faces, weights = self._flat.locate(points, normals)
        cells, quarters = np.divmod(faces, 4)
        reference = (weights[:, None] @ NODES[QUARTERS][quarters])[:, 0]
        nodes = self._nodes[cells]
        for _ in range(_GAUSS_NEWTON_STEPS):
            position, tangent_u, tangent_v = (_tabulate_basis(reference)[:, :, None] @ nodes)[
                :, :, 0
            ]
            step = plane_coordinates(tangent_u, tangent_v, points - position)
            # A point just over an edge is served by this cell's own continuation.
            reference = reference + np.clip(step, -_MAX_STEP, _MAX_STEP)
        return cells, _tabulate_basis(reference)[0]

    def project(self, points: Floats, normals: Floats) -> Floats:
        """Return the closest point of the curved surface to each of `points`."""
        cells, basis = self.locate(points, normals)
        return (basis[:, None] @ self._nodes[cells])[:, 0]

    def closest_cells(self, points: Floats, normals: Floats) -> Indices:
        """Return the number of the curved cell that is closest to each of `points`."""
        return self._flat.locate(points, normals)[0] // 4


def nearest_values(surface: Surface, values: np.ndarray, points: Floats) -> np.ndarray:
    """Interpolate the nodal `values` of curved triangles at the closest point to each point."""
    cells, basis = CurvedLocator(surface).locate(points, np.zeros_like(points))
    return np.asarray(np.einsum("pn,pn...->p...", basis, values[surface.cells[cells]]))
