"""A quadric fitted round each vertex, and the smooth surface that blends them.

The blend is a partition of unity (Ohtake et al., ACM Trans. Graph. 22, 463, 2003). Neighbours are
found along the mesh, never through space, so two facing sheets do not mix. Spheres and cylinders
are reproduced exactly.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_SUPPORT = 2.2  # radius of a patch's weight, in local edge lengths
# Where the neighbours leave a coefficient open, the first normal holds and the curvature gives way.
_RIDGE = np.diag([0, 1e-3, 1e-3, 1e-7, 1e-7, 1e-7])
_SANE = 0.95  # the cosine to the plain normal, below which thin faces have misled Max's weights
_OFF = 0.2  # of a patch's radius: a point higher above it may belong to another sheet
_FEW_NEIGHBOURS = 11  # for the six coefficients of a quadric, as at a corner of the boundary


def _padded_rows(
    matrix: sparse.csr_array, rows: Indices
) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Blocks of similar rows: their places in `rows`, their columns, their entries (0 to pad)."""
    counts = np.diff(matrix.indptr)[rows]
    order = np.argsort(-counts, kind="stable")
    start = 0
    while start < len(rows):
        width = counts[order[start]]
        block = order[start : start + max(1, 40_000 // width)]
        offsets = np.arange(width)
        slots = matrix.indptr[rows[block], None] + np.minimum(offsets, counts[block, None] - 1)
        yield block, matrix.indices[slots], matrix.data[slots] * (offsets < counts[block, None])
        start += len(block)


def _first_normals(mesh: Triangles) -> Floats:
    """Max's weights (J. Graph. Tools 4, 1, 1999), exact on spheres and prisms, where sane."""
    squares = np.maximum(dot(mesh.sides, mesh.sides), 1e-100)
    weights = 1 / (squares * np.roll(squares, 1, axis=1))
    normals = unit(mesh.to_vertices(weights[..., None] * mesh.area_vectors[:, None]))
    return np.where(dot(normals, mesh.normals)[:, None] > _SANE, normals, mesh.normals)


def _frames(normals: Floats, offsets: Floats, weights: Floats) -> Floats:
    """Columns: the principal axes of the neighbours in the tangent plane, then the normal."""
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    second = np.cross(normals, first)
    x, y = dot(offsets, first[:, None]), dot(offsets, second[:, None])
    angle = np.arctan2(2 * dot(weights, x * y), dot(weights, x * x - y * y))[:, None] / 2
    first = np.cos(angle) * first + np.sin(angle) * second
    return np.stack([first, np.cross(normals, first), normals], axis=2)


def _fit(offsets: Floats, weights: Floats, normals: Floats) -> tuple[Floats, ...]:
    """Fit f = c + g·d + d·Q d / 2 = 0. Returns c, g, Q and the rms residual.

    Q's normal part is tied to its tangential part B as tr(B³) / tr(B²), which closes the
    paraboloid into a sphere or a cylinder where B is theirs.
    """
    tie = np.zeros((len(normals), 3, 3))
    for _ in range(3):
        frames = _frames(normals, offsets, weights)
        x, y, z = np.moveaxis(offsets @ frames, 2, 0)
        w = (frames.mT @ tie @ frames)[..., None]
        xx, xy, yy = (
            x * x + w[:, 0, 0] * z * z,
            x * y + w[:, 0, 1] * z * z,
            y * y + w[:, 1, 1] * z * z,
        )
        columns = np.stack([np.ones_like(x), x, y, xx / 2, xy, yy / 2], axis=1)
        gram = (columns * weights[:, None]) @ columns.mT
        gram += gram * _RIDGE + 1e-150 * np.eye(6)
        solution = np.linalg.solve(gram, -columns @ (weights * z)[..., None])
        c = solution[..., 0]
        bend = frames[..., :2] @ c[:, [[3, 4], [4, 5]]] @ frames[..., :2].mT
        closing = (bend * tie).sum(axis=(1, 2))[:, None, None]
        hessians = bend + closing * normals[:, :, None] * normals[:, None]
        gradients = normals + (frames[..., :2] @ solution[:, 1:3])[..., 0]
        normals = unit(gradients)
        tie = bend @ bend / np.maximum((bend**2).sum(axis=(1, 2)), 1e-200)[:, None, None]
    slope = norm(gradients)
    residuals = np.sqrt(dot(weights, ((solution.mT @ columns)[:, 0] + z) ** 2))
    return c[:, 0] / slope, normals, hessians / slope[:, None, None], residuals / slope


def _fitted_to(mesh: Triangles, sure: Mask, rows: Indices, rings: int) -> tuple[Floats, Floats]:
    """For each of `rows`, the step onto a quadric through the `sure` vertices, and its misfit."""
    ring = (mesh.neighbours + sparse.eye_array(len(sure))).tocsr()
    stencil, steps, misfits = ring[rows], np.empty((len(rows), 3)), np.empty(len(rows))
    for _ in range(rings - 1):
        stencil = stencil @ ring
    for block, others, paths in _padded_rows(stencil.tocsr(), np.arange(len(rows))):
        weights = paths**0.25 * np.where(sure[others], 1, 1e-3)
        weights /= weights.sum(axis=1, keepdims=True)
        offsets = mesh.points[others] - mesh.points[rows[block], None]
        first = unit((weights[:, None] @ mesh.normals[others])[:, 0])
        levels, normals, _, misfits[block] = _fit(offsets, weights, first)
        steps[block] = -levels[:, None] * normals
    return steps, misfits


def with_rims_extrapolated(mesh: Triangles, width: float) -> Triangles:
    """Put the vertices within `width` of a loop on quadrics through those farther in.

    A wide fit is the steadier, but serves only where it fits about as well as a narrow one.
    """
    depths = mesh.distances_from(mesh.on_boundary, width)
    rows, points = np.flatnonzero(depths <= width), mesh.points.copy()
    wide, wide_misfits = _fitted_to(mesh, depths > width, rows, 6)
    narrow, misfits = _fitted_to(mesh, depths > width / 2, rows, 4)
    narrow *= depths[rows, None] <= width / 2
    steps = np.where((wide_misfits < 1.5 * misfits)[:, None], wide, narrow)
    points[rows] += steps * (norm(steps) < width / 2)[:, None]  # or too few vertices were sure
    return mesh.moved(points)


class Patches:
    def __init__(self, mesh: Triangles) -> None:
        self.mesh = mesh
        count = len(mesh.points)
        self._ring = (mesh.neighbours + sparse.eye_array(count)).tocsr()
        two_rings = (self._ring @ self._ring).sign()
        few = sparse.diags_array((np.diff(two_rings.indptr) < _FEW_NEIGHBOURS) * 1.0)
        stencil = (
            self._ring + 0.25 * two_rings + 0.02 * (few @ two_rings @ self._ring).sign()
        ).tocsr()
        first = _first_normals(mesh)
        first[norm(first) < 0.5] = [0, 0, 1]
        self.levels, self.residuals = np.empty(count), np.empty(count)
        self.normals, self.hessians = np.empty((count, 3)), np.empty((count, 3, 3))
        for rows, others, weights in _padded_rows(stencil, np.arange(count)):
            weights = weights * (np.maximum(dot(first[others], first[rows, None]), 0) ** 2 + 1e-3)
            offsets = mesh.points[others] - mesh.points[rows, None]
            self.levels[rows], self.normals[rows], self.hessians[rows], self.residuals[rows] = _fit(
                offsets, weights / weights.sum(axis=1, keepdims=True), first[rows]
            )

    @cached_property
    def curvedness(self) -> Floats:
        """√(c1² + c2²) at each vertex."""
        tangential = np.eye(3) - self.normals[:, :, None] * self.normals[:, None]
        return np.linalg.norm(tangential @ self.hessians @ tangential, axis=(1, 2))

    @cached_property
    def radii(self) -> Floats:
        """How far each patch counts."""
        mesh = self.mesh
        ends = mesh.edges.ravel()
        quartic = np.bincount(ends, np.repeat(mesh.edge_lengths**4, 2)) / np.bincount(ends)
        return _SUPPORT * mesh.neighbour_mean(quartic) ** 0.25

    @cached_property
    def _reach(self) -> sparse.csr_array:
        return (self._ring @ self._ring @ self._ring).sign()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.mesh.points)

    def nearest(self, points: Floats, normals: Floats) -> Indices:
        """The closest vertex on a sheet that faces the same way."""
        best, left = np.empty(len(points), dtype=np.int64), np.arange(len(points))
        for count in 6, 48, 384:
            for rows in np.array_split(left, 1 + len(left) * count // 200_000):
                distances, found = self._tree.query(points[rows], min(count, self._tree.n))
                cosines = dot(self.normals[found], normals[rows, None])
                distances += 2 * self.radii[found] * np.maximum(0.5 - cosines, 0)
                if count > 6:
                    offsets = points[rows, None] - self.mesh.points[found]
                    distances += 4 * np.abs(dot(offsets, self.normals[found]))
                    distances += 3 * distances.max(axis=1, keepdims=True) * (cosines < 0)
                best[rows] = found[np.arange(len(rows)), distances.argmin(axis=1)]
            # The dense vertices of a sheet close by may crowd out all those of the point's own.
            own = self.normals[best[left]]
            heights = np.abs(dot(points[left] - self.mesh.points[best[left]], own))
            off = (dot(own, normals[left]) < 0) | (heights > _OFF * self.radii[best[left]])
            if not len(left := left[off]):
                break
        return best

    def onto_patch(self, points: Floats, vertices: Indices) -> Floats:
        """Project each point on the patch of one vertex: quick, but not smooth."""
        for _ in range(2):
            offsets = points - self.mesh.points[vertices]
            bent = (self.hessians[vertices] @ offsets[..., None])[..., 0]
            level = self.levels[vertices] + dot(self.normals[vertices] + bent / 2, offsets)
            gradient = self.normals[vertices] + bent
            points = (
                points - (level / np.maximum(dot(gradient, gradient), 0.25))[:, None] * gradient
            )
        return points

    def project(self, points: Floats, normals: Floats) -> Floats:
        """Project on the blend."""
        result = points.copy()
        for rows, others, present in _padded_rows(self._reach, self.nearest(points, normals)):
            centres, slopes = self.mesh.points[others], self.normals[others]
            hessians, levels, radii = (
                self.hessians[others],
                self.levels[others],
                self.radii[others],
            )
            for _ in range(3):
                offsets = result[rows, None] - centres
                r = np.minimum(norm(offsets) / radii, 0.999)
                weights = present * ((1 - r) ** 2) ** 2 * (4 * r + 1)  # Wendland's C² function
                weights /= radii**4  # where sizes mix, the small patches know better
                weights /= weights.sum(axis=1, keepdims=True)
                bent = np.einsum("nkij,nkj->nki", hessians, offsets)
                level = dot(weights, levels + dot(slopes + bent / 2, offsets))
                gradient = (weights[:, None] @ (slopes + bent))[:, 0]
                result[rows] -= (level / np.maximum(dot(gradient, gradient), 0.25))[
                    :, None
                ] * gradient
        return result
