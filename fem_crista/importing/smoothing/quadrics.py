"""A quadric fitted round each vertex by weighted least squares, and the surface that blends them.

The blend is a partition of unity (Ohtake et al., ACM Trans. Graph. 22, 463, 2003). Neighbours are
found along the mesh, never through space, so two facing sheets do not mix. Spheres and cylinders
are reproduced exactly.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.threads import map_in_threads
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_SUPPORT_RADIUS = 2.2  # of a patch's weight, in local edge lengths
# Ridge regularisation of the coefficients of 1, x, y, x², xy and y². Where the neighbours leave
# one open, the initial normal holds and the curvature gives way.
_RIDGE = np.array([0, 1e-3, 1e-3, 1e-7, 1e-7, 1e-7])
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
_ENTRIES_PER_BATCH, _CANDIDATES_PER_BATCH = 40_000, 60_000
_POINTS_PER_BATCH = 2000

type _Weighing = Callable[[Indices, Indices, Floats], tuple[Floats, Floats]]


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


def _dense_row_batches(matrix: sparse.csr_array) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Yield the rows of a sparse matrix as dense batches, with rows of like length together.

    A batch holds the rows' numbers, and their column indices and entries, both with the axes
    (place in the row, row). A short row repeats its last column, with entries of 0.
    """
    lengths = np.diff(matrix.indptr)
    longest_first = np.argsort(-lengths, kind="stable")
    start = 0
    while start < len(lengths):
        width = lengths[longest_first[start]]
        rows = longest_first[start : start + max(1, _ENTRIES_PER_BATCH // width)]
        steps = np.arange(width)[:, None]
        slots = matrix.indptr[rows] + np.minimum(steps, lengths[rows] - 1)
        yield (
            rows,
            matrix.indices[slots].astype(np.int64),
            matrix.data[slots] * (steps < lengths[rows]),
        )
        start += len(rows)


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


def _unit_columns(vectors: Floats) -> Floats:
    """Scale the columns of an array (3, n) to length 1. A zero column stays zero."""
    return vectors / np.maximum(np.sqrt((vectors**2).sum(axis=0)), 1e-300)


def _local_frames(normals: Floats, second_moments: Floats) -> Floats:
    """Return an orthonormal frame for each of `normals` (3, centre): (vector, component, centre).

    The first two vectors are the principal axes, in the tangent plane, of the `second_moments`
    (3, 3, centre) of the offsets to the neighbours. The third is the normal.
    """
    far_axes = np.eye(3).take(np.abs(normals).argmin(axis=0), axis=1)
    first = _unit_columns(np.cross(normals, far_axes, axis=0).copy())
    tangents = np.array([first, np.cross(normals, first, axis=0)])
    (xx, xy), (_, yy) = np.einsum("ain,bjn,ijn->abn", tangents, tangents, second_moments)
    angle = np.arctan2(2 * xy, xx - yy) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    first, second = tangents
    return np.array([cos * first + sin * second, cos * second - sin * first, normals])


def _solve_positive_definite(systems: Floats) -> Floats:
    """Solve many small linear systems by Gaussian elimination, with no pivoting, in place.

    `systems` has the axes (row, column, system), and its last column is the right-hand side.
    """
    for row in range(len(systems)):
        systems[row, row + 1 :] /= systems[row, row]
        systems[row + 1 :, row + 1 :] -= systems[row + 1 :, row, None] * systems[row, row + 1 :]
    solution = systems[:, -1]
    for row in range(len(systems) - 1, 0, -1):
        solution[:row] -= systems[:row, row] * solution[row]
    return solution


def _fit_quadrics(offsets: Floats, weights: Floats, normals: Floats) -> _QuadricFits:
    """Fit a quadric c + g·d + d·Q d / 2 = 0 round each centre, by weighted least squares.

    Q's normal part is tied to its tangential part B as tr(B³) / tr(B²), which closes the
    paraboloid into a sphere or a cylinder where B is theirs. That tie and the normal are found by
    fixed-point iteration. The centres are the last axis of the arguments, so that NumPy's inner
    loops are long, but the first of the results.

    Args:
        offsets: The vectors d from each centre to its neighbours: (3, neighbour, centre).
        weights: The neighbours' weights, which add up to 1 for each centre: (neighbour, centre).
        normals: A first guess of the unit normal: (3, centre).
    """
    second_moments = np.einsum("ikn,jkn->ijn", weights * offsets, offsets)
    closure = np.zeros_like(second_moments)  # B² / tr(B²), from the previous iteration
    roots = np.sqrt(weights)
    terms = np.empty((7, *weights.shape))  # 1, x, y, x²/2, xy, y²/2 and −z, times the roots
    terms[0] = roots
    diagonal = np.arange(6)
    for _ in range(_FIT_ITERATIONS):
        frames = _local_frames(normals, second_moments)
        tangents = frames[:2]
        x, y, z = np.einsum("ain,ikn->akn", frames, offsets)
        local_closure = np.einsum("ain,bjn,ijn->abn", tangents, tangents, closure)
        terms[1], terms[2], terms[6] = roots * x, roots * y, -roots * z
        zz = terms[6] * z
        terms[3] = (terms[1] * x - local_closure[0, 0] * zz) / 2
        terms[4] = terms[1] * y - local_closure[0, 1] * zz
        terms[5] = (terms[2] * y - local_closure[1, 1] * zz) / 2

        # The normal equations of z + coefficients · (1, x, y, x²/2, xy, y²/2) = 0.
        equations = np.empty((6, 7, weights.shape[1]))
        for row in range(6):
            equations[row, row:] = np.einsum("kn,jkn->jn", terms[row], terms[row:])
            equations[row:, row] = equations[row, row:6]
        equations[diagonal, diagonal] = (
            equations[diagonal, diagonal] * (1 + _RIDGE[:, None]) + 1e-150
        )
        coefficients = _solve_positive_definite(equations)

        local_hessians = coefficients[[[3, 4], [4, 5]]]
        tangential = np.einsum("ain,bjn,abn->ijn", tangents, tangents, local_hessians)
        hessians = tangential + (tangential * closure).sum(axis=(0, 1)) * normals[:, None] * normals
        gradients = normals + coefficients[1] * tangents[0] + coefficients[2] * tangents[1]
        normals = _unit_columns(gradients)
        squared_norms = np.maximum((tangential**2).sum(axis=(0, 1)), 1e-200)
        closure = np.einsum("ikn,kjn->ijn", tangential, tangential) / squared_norms
    slopes = norm(gradients.T)
    residuals = norm((np.einsum("jn,jkn->kn", coefficients, terms[:6]) - terms[6]).T)
    return _QuadricFits(
        coefficients[0] / slopes, normals.T, (hessians / slopes).T, residuals / slopes
    )


def _fit_round_vertices(
    mesh: Triangles, vertices: Indices, stencil: sparse.csr_array, weigh: _Weighing
) -> _QuadricFits:
    """Fit a quadric round each of `vertices`, to the neighbours in its row of the `stencil`.

    `weigh(centres, neighbours, entries)` returns the neighbours' weights, which need not add up to
    1, and a first guess of the normals (3, centre). The axes of the rest are (neighbour, centre).
    """
    count = len(vertices)
    fits = _QuadricFits(*(np.empty((count, *shape)) for shape in ((), (3,), (3, 3), ())))
    coordinates = np.ascontiguousarray(mesh.points.T)

    def fit_batch(batch: tuple[Indices, Indices, Floats]) -> tuple[Indices, _QuadricFits]:
        """Return the numbers of a batch's rows, and their quadrics."""
        rows, neighbours, entries = batch
        centres = vertices[rows]
        weights, normals = weigh(centres, neighbours, entries)
        offsets = coordinates.take(neighbours, axis=1) - coordinates.take(centres, axis=1)[:, None]
        return rows, _fit_quadrics(offsets, weights / weights.sum(axis=0), normals)

    for rows, batch_fits in map_in_threads(fit_batch, _dense_row_batches(stencil)):
        for whole, part in zip(fits, batch_fits, strict=True):
            whole[rows] = part
    return fits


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
    trust = np.where(trusted, 1, _LEAST_WEIGHT)
    normals = np.ascontiguousarray(mesh.normals.T)

    def weigh(_: Indices, neighbours: Indices, paths: Floats) -> tuple[Floats, Floats]:
        """Return the neighbours' weights, and their mean normal."""
        weights = np.sqrt(np.sqrt(paths)) * trust[neighbours]
        return weights, _unit_columns((weights * normals.take(neighbours, axis=1)).sum(axis=1))

    fits = _fit_round_vertices(mesh, vertices, path_counts.tocsr(), weigh)
    return -fits.constants[:, None] * fits.normals, fits.residuals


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
        one_ring = _one_ring(mesh)
        two_rings = one_ring @ one_ring
        two_rings.data[:] = _SECOND_RING_WEIGHT
        has_few = sparse.diags_array((np.diff(two_rings.indptr) < _FEW_NEIGHBOURS) * 1.0)
        three_rings = has_few @ two_rings @ one_ring
        three_rings.data[:] = _THIRD_RING_WEIGHT
        guesses = _initial_normals(mesh)
        guesses[norm(guesses) < 0.5] = [0, 0, 1]  # where the faces' normals cancel
        guesses = np.ascontiguousarray(guesses.T)

        def weigh(centres: Indices, neighbours: Indices, entries: Floats) -> tuple[Floats, Floats]:
            """Return weights by which a neighbour that faces away, across a fold, hardly counts."""
            normals = guesses.take(centres, axis=1)
            cosines = np.einsum("ikn,in->kn", guesses.take(neighbours, axis=1), normals)
            return entries * (np.maximum(cosines, 0) ** 2 + _LEAST_WEIGHT), normals

        stencil = (one_ring + three_rings + two_rings).tocsr()
        fits = _fit_round_vertices(mesh, np.arange(len(mesh.points)), stencil, weigh)
        self.constants, self.normals, self.hessians, self.residuals = fits

    def of_piece(self, piece: Triangles, vertices: Indices) -> Self:
        """Return the patches of a connected `piece` of the mesh, which has these `vertices`."""
        part = object.__new__(type(self))
        part.mesh = piece
        part.constants, part.normals = self.constants[vertices], self.normals[vertices]
        part.hessians, part.residuals = self.hessians[vertices], self.residuals[vertices]
        return part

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
        """A sparse matrix with an entry for each pair of vertices at most three edges apart."""
        one_ring = _one_ring(self.mesh)
        return one_ring @ one_ring @ one_ring

    @cached_property
    def _table(self) -> Floats:
        """A column for each patch: its vertex, support radius, constant, normal and Hessian."""
        columns = self.mesh.points, self.support_radii, self.constants, self.normals
        return np.column_stack([*columns, self.hessians.reshape(-1, 9)]).T.copy()

    @cached_property
    def _vertex_tree(self) -> KDTree:
        """A k-d tree of the mesh's vertices."""
        return KDTree(self.mesh.points, balanced_tree=False)

    def _best_of_nearest(self, points: Floats, normals: Floats, count: int) -> Indices:
        """Choose for each point one of its `count` nearest vertices, by a penalised distance.

        A vertex is penalised if its normal differs from the point's. In a widened search, it is
        also penalised for the point's height above its tangent plane, and heavily if it faces away.
        """
        costs, candidates = self._vertex_tree.query(points, min(count, self._vertex_tree.n))
        cosines = dot(self.normals.take(candidates, axis=0), normals[:, None])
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

        def search(batch: Indices) -> Indices:
            """Return the best vertex for some of the points, among `count` candidates each."""
            return self._best_of_nearest(points[batch], normals[batch], count)

        for count in _CANDIDATE_COUNTS:
            batch_count = 1 + len(unsettled) * count // _CANDIDATES_PER_BATCH
            batches = np.array_split(unsettled, batch_count)
            best[unsettled] = np.concatenate(list(map_in_threads(search, batches)))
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

    def _blended_patches(self, points: Floats, nearest: Indices) -> tuple[Indices, Indices]:
        """Return the pairs of a point and a patch that may weigh in its blend, sorted by point.

        Those are the patches within three edges of the point's `nearest` vertex whose support
        reaches the point's foot. A point outside the support of that vertex takes all of them.
        """
        rings = self._three_rings[nearest]
        owners = np.repeat(np.arange(len(points)), np.diff(rings.indptr))
        columns = self._table[:4].take(rings.indices, axis=1)
        offsets = points.T.take(owners, axis=1) - columns[:3]
        slack = 2 * norm(self.project_onto_patches(points, nearest) - points)
        slack[norm(points - self.mesh.points[nearest]) >= self.support_radii[nearest]] = np.inf
        # The foot lies along the normal, so it is hardly nearer to a patch than the point is.
        reaches = columns[3] ** 2 + (slack**2)[owners]
        near = np.flatnonzero(~(np.einsum("in,in->n", offsets, offsets) > reaches))
        return owners[near], rings.indices[near]

    def _project_batch(self, points: Floats, nearest: Indices) -> Floats:
        """Project points onto the blend of the patches round their `nearest` vertices."""
        owners, patches = self._blended_patches(points, nearest)
        starts = np.searchsorted(owners, np.arange(len(points)))
        centres, (radii, constants), normals, hessians = np.split(
            self._table.take(patches, axis=1), [3, 5, 8]
        )
        priorities = 1 / (radii**2) ** 2  # where sizes mix, the small patches know better
        counts = np.diff(starts, append=len(owners))
        for _ in range(3):
            offsets = np.repeat(points.T, counts, axis=1) - centres
            distances = np.sqrt(np.einsum("in,in->n", offsets, offsets))
            # Just short of 1, so that a point outside every support still has some weights.
            weights = priorities * _wendland(np.minimum(distances / radii, 0.999))
            gradients = normals + np.einsum("ijn,jn->in", hessians.reshape(3, 3, -1), offsets)
            values = constants + np.einsum("in,in->n", normals + gradients, offsets) / 2
            totals = np.add.reduceat(weights, starts)
            points = points + _newton_steps(
                np.add.reduceat(weights * values, starts) / totals,
                (np.add.reduceat(weights * gradients, starts, axis=1) / totals).T,
            )
        return points

    def project_onto_blend(self, points: Floats, normals: Floats) -> Floats:
        """Project points onto the partition-of-unity blend of the quadrics, by three Newton steps.

        Each point blends the patches within three edges of its nearest vertex. Its entry in
        `normals` serves to find that vertex on the right sheet.
        """
        nearest = self.nearest_vertices(points, normals)
        count = _POINTS_PER_BATCH
        batches = [slice(start, start + count) for start in range(0, len(points), count)]
        parts = map_in_threads(lambda at: self._project_batch(points[at], nearest[at]), batches)
        return np.vstack([points[:0], *parts])
