"""A quadric fitted round each vertex by weighted least squares, and the surface that blends them.

The blend is a partition of unity (Ohtake et al., ACM Trans. Graph. 22, 463, 2003). Neighbours are
found along the mesh, never through space, so two facing sheets do not mix. Spheres and cylinders
are reproduced exactly.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_SUPPORT_RADIUS = 2.2  # of a patch's weight, in local edge lengths
# Ridge regularisation of the coefficients of 1, x, y, x², xy and y². Where the neighbours leave
# one open, the initial normal holds and the curvature gives way.
_RIDGE = np.diag([0, 1e-3, 1e-3, 1e-7, 1e-7, 1e-7])
_FIT_ITERATIONS = 3
_FEW_NEIGHBOURS = 11  # for the six coefficients of a quadric, as at a corner of the boundary
_SECOND_RING_WEIGHT, _THIRD_RING_WEIGHT = 0.25, 0.02
_LEAST_WEIGHT = 1e-3  # of a vertex that should not count, so that the fit stays well-posed
# The cosine to the angle-weighted normal, below which thin faces have misled Max's weights.
_MIN_NORMAL_COSINE = 0.95
_MAX_HEIGHT = 0.2  # of a patch's radius: a point higher above it may belong to another sheet
_CANDIDATE_COUNTS = 6, 48, 384  # nearest vertices that are searched, in turn, for a point's sheet
_MIN_SQUARED_GRADIENT = 0.25  # bounds a Newton step; on the surface, the gradient has length 1
# Rings of neighbours in the two fits that extrapolate a rim, and how much worse the wide may fit.
_WIDE_RINGS, _NARROW_RINGS, _WIDE_FIT_ALLOWANCE = 6, 4, 1.5
# These bound the memory of temporary arrays.
_ENTRIES_PER_BATCH, _CANDIDATES_PER_BATCH = 40_000, 200_000


class _QuadricFits(NamedTuple):
    """Implicit quadrics f(d) = constant + normal·d + d·hessian d / 2, one about each centre.

    The normals have length 1, so near the surface f = 0, f is the signed distance from it.
    """

    constants: Floats
    normals: Floats
    hessians: Floats
    residuals: Floats  # the weighted rms distance of the fitted points from each quadric


def _wendland(r: Floats) -> Floats:
    """Return Wendland's C² weight function (1 − r)⁴ (4r + 1), for distances r from 0 to 1."""
    return ((1 - r) ** 2) ** 2 * (4 * r + 1)


def _dense_row_batches(
    matrix: sparse.csr_array, rows: Indices
) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Yield the given rows of a sparse matrix as dense batches, with rows of like length together.

    A batch holds the rows' positions in `rows`, and their column indices and entries, both of
    shape (row, width). A short row repeats its last column, with entries of 0.
    """
    lengths = np.diff(matrix.indptr)[rows]
    longest_first = np.argsort(-lengths, kind="stable")
    start = 0
    while start < len(rows):
        width = lengths[longest_first[start]]
        batch = longest_first[start : start + max(1, _ENTRIES_PER_BATCH // width)]
        steps = np.arange(width)
        slots = matrix.indptr[rows[batch], None] + np.minimum(steps, lengths[batch, None] - 1)
        yield batch, matrix.indices[slots], matrix.data[slots] * (steps < lengths[batch, None])
        start += len(batch)


def _one_ring(mesh: Triangles) -> sparse.csr_array:
    """Return the sparse matrix that has a 1 for each vertex with itself and with each neighbour."""
    return (mesh.neighbours + sparse.eye_array(len(mesh.points))).tocsr()


def _initial_normals(mesh: Triangles) -> Floats:
    """Return vertex normals by Max's weights (J. Graph. Tools 4, 1, 1999), to start the fits.

    They are exact on spheres and prisms. Where they are far from the angle-weighted normals, as
    thin faces can make them, those are returned instead.
    """
    squares = np.maximum(dot(mesh.sides, mesh.sides), 1e-100)
    weights = 1 / (squares * np.roll(squares, 1, axis=1))
    normals = unit(mesh.to_vertices(weights[..., None] * mesh.area_vectors[:, None]))
    is_plausible = dot(normals, mesh.normals) > _MIN_NORMAL_COSINE
    return np.where(is_plausible[:, None], normals, mesh.normals)


def _local_frames(normals: Floats, offsets: Floats, weights: Floats) -> Floats:
    """Return an orthonormal frame for each normal, as the columns of an array (centre, 3, 3).

    The first two columns are the principal axes, in the tangent plane, of the weighted `offsets`
    to the neighbours. The third is the normal.
    """
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    second = np.cross(normals, first)
    x, y = dot(offsets, first[:, None]), dot(offsets, second[:, None])
    angle = np.arctan2(2 * dot(weights, x * y), dot(weights, x * x - y * y))[:, None] / 2
    first = np.cos(angle) * first + np.sin(angle) * second
    return np.stack([first, np.cross(normals, first), normals], axis=2)


def _fit_quadrics(offsets: Floats, weights: Floats, normals: Floats) -> _QuadricFits:
    """Fit a quadric c + g·d + d·Q d / 2 = 0 round each centre, by weighted least squares.

    Q's normal part is tied to its tangential part B as tr(B³) / tr(B²), which closes the
    paraboloid into a sphere or a cylinder where B is theirs. That tie and the normal are found by
    fixed-point iteration.

    Args:
        offsets: The vectors d from each centre to its neighbours: (centre, neighbour, 3).
        weights: The neighbours' weights, which add up to 1 for each centre.
        normals: A first guess of the unit normal at each centre.
    """
    closure = np.zeros((len(normals), 3, 3))  # B² / tr(B²), from the previous iteration
    for _ in range(_FIT_ITERATIONS):
        frames = _local_frames(normals, offsets, weights)
        tangents = frames[..., :2]
        x, y, z = np.moveaxis(offsets @ frames, 2, 0)
        local_closure = (frames.mT @ closure @ frames)[..., None]
        xx = x * x + local_closure[:, 0, 0] * z * z
        xy = x * y + local_closure[:, 0, 1] * z * z
        yy = y * y + local_closure[:, 1, 1] * z * z

        # The normal equations of z + coefficients · basis = 0.
        basis = np.stack([np.ones_like(x), x, y, xx / 2, xy, yy / 2], axis=1)
        gram = (basis * weights[:, None]) @ basis.mT
        gram += gram * _RIDGE + 1e-150 * np.eye(6)
        solution = np.linalg.solve(gram, -basis @ (weights * z)[..., None])
        coefficients = solution[..., 0]

        tangential = tangents @ coefficients[:, [[3, 4], [4, 5]]] @ tangents.mT
        normal_part = (tangential * closure).sum(axis=(1, 2))[:, None, None]
        hessians = tangential + normal_part * normals[:, :, None] * normals[:, None]
        gradients = normals + (tangents @ solution[:, 1:3])[..., 0]
        normals = unit(gradients)
        squared_norms = np.maximum((tangential**2).sum(axis=(1, 2)), 1e-200)
        closure = tangential @ tangential / squared_norms[:, None, None]
    slopes = norm(gradients)
    residuals = np.sqrt(dot(weights, ((solution.mT @ basis)[:, 0] + z) ** 2))
    return _QuadricFits(
        coefficients[:, 0] / slopes, normals, hessians / slopes[:, None, None], residuals / slopes
    )


def _steps_onto_trusted_fit(
    mesh: Triangles, trusted: Mask, vertices: Indices, rings: int
) -> tuple[Floats, Floats]:
    """Fit a quadric to the `trusted` vertices within so many `rings` of each of `vertices`.

    Returns the step from each of `vertices` onto its quadric, and the fit's rms residual.
    """
    one_ring = _one_ring(mesh)
    path_counts = one_ring[vertices]  # nearer neighbours are reached by more paths
    for _ in range(rings - 1):
        path_counts = path_counts @ one_ring
    steps, residuals = np.empty((len(vertices), 3)), np.empty(len(vertices))
    batches = _dense_row_batches(path_counts.tocsr(), np.arange(len(vertices)))
    for batch, neighbours, paths in batches:
        weights = paths**0.25 * np.where(trusted[neighbours], 1, _LEAST_WEIGHT)
        weights /= weights.sum(axis=1, keepdims=True)
        offsets = mesh.points[neighbours] - mesh.points[vertices[batch], None]
        mean_normals = unit((weights[:, None] @ mesh.normals[neighbours])[:, 0])
        fits = _fit_quadrics(offsets, weights, mean_normals)
        steps[batch] = -fits.constants[:, None] * fits.normals
        residuals[batch] = fits.residuals
    return steps, residuals


def with_rims_extrapolated(mesh: Triangles, width: float) -> Triangles:
    """Move the vertices within `width` of the boundary onto quadrics fitted to those farther in.

    A wide fit is the steadier, but is used only where it fits about as well as a narrow fit. The
    narrow fit trusts the inner half of the rim, and moves only the outer half.
    """
    depths = mesh.distances_from(mesh.on_boundary, width)
    rim = np.flatnonzero(depths <= width)
    wide, wide_residuals = _steps_onto_trusted_fit(mesh, depths > width, rim, _WIDE_RINGS)
    narrow, narrow_residuals = _steps_onto_trusted_fit(mesh, depths > width / 2, rim, _NARROW_RINGS)
    narrow *= depths[rim, None] <= width / 2
    use_wide = wide_residuals < _WIDE_FIT_ALLOWANCE * narrow_residuals
    steps = np.where(use_wide[:, None], wide, narrow)
    is_plausible = norm(steps) < width / 2  # or else too few vertices could be trusted
    points = mesh.points.copy()
    points[rim] += steps * is_plausible[:, None]
    return mesh.moved(points)


def _newton_steps(values: Floats, gradients: Floats) -> Floats:
    """Return the Newton step −f ∇f / |∇f|² towards the surface f = 0, bounded where ∇f is small."""
    squares = np.maximum(dot(gradients, gradients), _MIN_SQUARED_GRADIENT)
    return -(values / squares)[:, None] * gradients


class QuadricPatches:
    """An implicit quadric fitted round each vertex of a mesh, and projection onto their blend.

    The patch of a vertex is where constant + normal·d + d·hessian d / 2 = 0, for the offset d from
    that vertex. `residuals` holds the rms distance of each vertex's neighbours from its patch.
    """

    def __init__(self, mesh: Triangles) -> None:
        """Fit each vertex's quadric to its two rings of neighbours, or three if those are few."""
        self.mesh = mesh
        count = len(mesh.points)
        self._one_ring = _one_ring(mesh)
        two_rings = (self._one_ring @ self._one_ring).sign()
        has_few = sparse.diags_array((np.diff(two_rings.indptr) < _FEW_NEIGHBOURS) * 1.0)
        three_rings = (has_few @ two_rings @ self._one_ring).sign()
        stencil = (
            self._one_ring + _SECOND_RING_WEIGHT * two_rings + _THIRD_RING_WEIGHT * three_rings
        )
        guesses = _initial_normals(mesh)
        guesses[norm(guesses) < 0.5] = [0, 0, 1]  # where the faces' normals cancel

        self.constants = np.empty(count)
        self.normals = np.empty((count, 3))
        self.hessians = np.empty((count, 3, 3))
        self.residuals = np.empty(count)
        for vertices, neighbours, weights in _dense_row_batches(stencil.tocsr(), np.arange(count)):
            # A neighbour that faces away, as across a fold, hardly counts.
            cosines = dot(guesses[neighbours], guesses[vertices, None])
            weights = weights * (np.maximum(cosines, 0) ** 2 + _LEAST_WEIGHT)
            weights = weights / weights.sum(axis=1, keepdims=True)
            offsets = mesh.points[neighbours] - mesh.points[vertices, None]
            fits = _fit_quadrics(offsets, weights, guesses[vertices])
            self.constants[vertices] = fits.constants
            self.normals[vertices] = fits.normals
            self.hessians[vertices] = fits.hessians
            self.residuals[vertices] = fits.residuals

    @cached_property
    def curvedness(self) -> Floats:
        """√(c1² + c2²) at each vertex, where c1 and c2 are its patch's principal curvatures."""
        projectors = np.eye(3) - self.normals[:, :, None] * self.normals[:, None]
        return np.linalg.norm(projectors @ self.hessians @ projectors, axis=(1, 2))

    @cached_property
    def support_radii(self) -> Floats:
        """The distance from each vertex at which its patch's weight in the blend falls to zero.

        The local edge length in it is a mean of fourth powers, so that long edges are covered.
        """
        mesh = self.mesh
        ends = mesh.edges.ravel()
        fourth_powers = np.bincount(ends, np.repeat(mesh.edge_lengths**4, 2)) / np.bincount(ends)
        return _SUPPORT_RADIUS * mesh.neighbour_mean(fourth_powers) ** 0.25

    @cached_property
    def _three_rings(self) -> sparse.csr_array:
        """The sparse matrix that has a 1 for each pair of vertices at most three edges apart."""
        return (self._one_ring @ self._one_ring @ self._one_ring).sign()

    @cached_property
    def _vertex_tree(self) -> KDTree:
        """A k-d tree of the mesh's vertices."""
        return KDTree(self.mesh.points)

    def _best_of_nearest(self, points: Floats, normals: Floats, count: int) -> Indices:
        """Choose for each point one of its `count` nearest vertices, by a penalised distance.

        A vertex is penalised if its normal differs from the point's. In a widened search, it is
        also penalised for the point's height above its tangent plane, and heavily if it faces away.
        """
        costs, candidates = self._vertex_tree.query(points, min(count, self._vertex_tree.n))
        cosines = dot(self.normals[candidates], normals[:, None])
        costs += 2 * self.support_radii[candidates] * np.maximum(0.5 - cosines, 0)
        if count > _CANDIDATE_COUNTS[0]:
            offsets = points[:, None] - self.mesh.points[candidates]
            costs += 4 * np.abs(dot(offsets, self.normals[candidates]))
            costs += 3 * costs.max(axis=1, keepdims=True) * (cosines < 0)
        return candidates[np.arange(len(points)), costs.argmin(axis=1)]

    def nearest_vertices(self, points: Floats, normals: Floats) -> Indices:
        """Return for each point the closest vertex on a sheet that faces like the point's normal.

        The dense vertices of a sheet close by may crowd out all those of the point's own sheet.
        So the search is widened for a point whose vertex faces away, or lies far below or above.
        """
        best = np.empty(len(points), dtype=np.int64)
        unsettled = np.arange(len(points))
        for count in _CANDIDATE_COUNTS:
            batch_count = 1 + len(unsettled) * count // _CANDIDATES_PER_BATCH
            for batch in np.array_split(unsettled, batch_count):
                best[batch] = self._best_of_nearest(points[batch], normals[batch], count)
            vertices = best[unsettled]
            offsets = points[unsettled] - self.mesh.points[vertices]
            heights = np.abs(dot(offsets, self.normals[vertices]))
            faces_away = dot(self.normals[vertices], normals[unsettled]) < 0
            unsettled = unsettled[
                faces_away | (heights > _MAX_HEIGHT * self.support_radii[vertices])
            ]
            if not len(unsettled):
                break
        return best

    def project_onto_patches(self, points: Floats, vertices: Indices) -> Floats:
        """Project each point onto the quadric of its entry in `vertices`, by two Newton steps.

        That is quicker than projecting onto the blend, but jumps from one patch to the next.
        """
        for _ in range(2):
            offsets = points - self.mesh.points[vertices]
            hessian_terms = (self.hessians[vertices] @ offsets[..., None])[..., 0]
            normals = self.normals[vertices]
            values = self.constants[vertices] + dot(normals + hessian_terms / 2, offsets)
            points = points + _newton_steps(values, normals + hessian_terms)
        return points

    def project_onto_blend(self, points: Floats, normals: Floats) -> Floats:
        """Project points onto the partition-of-unity blend of the quadrics, by three Newton steps.

        Each point blends the patches within three edges of its nearest vertex. Its entry in
        `normals` serves to find that vertex on the right sheet.
        """
        projected = points.copy()
        nearest = self.nearest_vertices(points, normals)
        for batch, patches, is_present in _dense_row_batches(self._three_rings, nearest):
            centres = self.mesh.points[patches]
            constants = self.constants[patches]
            patch_normals = self.normals[patches]
            hessians = self.hessians[patches]
            radii = self.support_radii[patches]
            for _ in range(3):
                offsets = projected[batch, None] - centres
                # Just short of 1, so that a point outside every support still has some weights.
                weights = is_present * _wendland(np.minimum(norm(offsets) / radii, 0.999))
                weights /= radii**4  # where sizes mix, the small patches know better
                weights /= weights.sum(axis=1, keepdims=True)
                hessian_terms = np.einsum("nkij,nkj->nki", hessians, offsets)
                values = dot(weights, constants + dot(patch_normals + hessian_terms / 2, offsets))
                gradients = (weights[:, None] @ (patch_normals + hessian_terms))[:, 0]
                projected[batch] += _newton_steps(values, gradients)
        return projected
