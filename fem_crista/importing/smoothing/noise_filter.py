"""Smoothing a triangle mesh without shrinking it, by implicit fairing of sixth order.

The shift of the vertices minimises ∫ |shift|² + length⁶ |∇Δx|², with the cotangent Laplacian Δ. The
penalty is on the variation of the curvature, so spheres and tubes keep their size. Tangles and
folds, where that linear filter fails, get local Laplacian smoothing and refinement.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.quadrics import QuadricPatches
from fem_crista.importing.smoothing.regions import faces_at, grown, vertices_of
from fem_crista.importing.smoothing.subdivision import (
    bisect_edges,
    find_creases,
    with_normals,
    without_normals,
)
from fem_crista.mesh.isotropic import limit_size_gradation
from fem_crista.mesh.threads import map_in_threads
from fem_crista.mesh.triangles import Mask, Triangles, components, dot, unit

# The default smoothing length, in typical edges, is the largest of three.
_EDGES_PER_ROOT_SCATTER = 3.0  # times the root of the mean scatter about the quadrics
_EDGES_PER_NOISE, _MAX_EDGES_FOR_NOISE = (
    18,
    2.8,
)  # times the scatter's lower quartile, up to a limit
_EDGES_FOR_CREASES = 0.5  # if there is any crease
_MIN_SMOOTHING_EDGES = 0.2  # less would change nothing

_CG_TOLERANCE = 2e-4  # of the smoothing length, as the largest error of the shift
_MAX_CG_ITERATIONS = 100
_FACES_PER_SYSTEM = 10_000  # smaller pieces are solved for together
_STAIRCASE_AREA = 0.97  # a surface without steps keeps more than this of its area in a first pass
# The local smoothing length is at most this share of the radius of curvature, but at least that
# share of the full length.
_MAX_LENGTH_OVER_RADIUS, _MIN_LENGTH_SHARE = 0.8, 0.2

_TANGLED_COSINE = 0.75  # between a face and its vertex's normal: below it, the face may fold
_HOPELESS_TANGLE = 300  # tangled vertices, past which untangling is not worth the wait
_MAX_UNTANGLING_SWEEPS = 30
_UNTANGLING_RINGS = 8  # of faces round a tangle, over which it may spread while it is smoothed

# In smoothing lengths:
_FOLD_RADIUS = 0.7  # a smaller radius of curvature is a fold
_EDGE_AT_FOLD = 0.45  # short enough to follow the bend that a fold is rounded to
_FOLD_REACH = 5  # how far round a fold the surface is smoothed again
_MIRROR_REACH = 8  # how far from a mirror plane it is


def default_smoothing_length(mesh: Triangles, edge_length: float) -> float:
    """Return a smoothing length that grows with the scatter of the vertices about local quadrics.

    It is 0 for a clean sphere or tube, about 0.6 times the typical `edge_length` for a processed
    tomogram, and about two voxels for a staircase. It is rounded to two digits.
    """
    vertex_areas = mesh.to_vertices(np.repeat(mesh.areas[:, None], 3, axis=1))
    scatter = QuadricPatches(mesh).residuals / edge_length
    # Noise is everywhere, even in the smoothest quarter. Features that the facets barely resolve
    # show only in the mean.
    noise = np.quantile(scatter, 0.25, weights=vertex_areas, method="inverted_cdf")
    for_noise = min(_EDGES_PER_NOISE * noise, _MAX_EDGES_FOR_NOISE)
    for_features = _EDGES_PER_ROOT_SCATTER * np.sqrt(np.average(scatter, weights=vertex_areas))
    edges = max(for_features, for_noise)
    if find_creases(mesh).any():
        edges = max(edges, _EDGES_FOR_CREASES)
    return float(f"{edges * edge_length:.2g}") if edges > _MIN_SMOOTHING_EDGES else 0.0


def _laplacian(mesh: Triangles, edge_weights: Floats) -> sparse.csr_array:
    """Return the graph Laplacian Dᵀ W D, where D takes differences along the mesh's edges."""
    count = len(mesh.edges)
    rows = np.repeat(np.arange(count), 2)
    difference = sparse.csr_array((np.tile([-1.0, 1.0], count), (rows, mesh.edges.ravel())))
    return (difference.T @ sparse.diags_array(edge_weights) @ difference).tocsr()


def _conjugate_gradients(
    apply_system: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right_side: Floats,
    tolerance: float,
) -> Floats:
    """Solve a positive definite linear system by preconditioned conjugate gradients.

    The iteration ends once no entry of the preconditioned residual exceeds `tolerance`. That
    estimates the solution's error, which the plain residual of a stiff system overstates by far.
    """
    solution, direction = np.zeros_like(right_side), np.zeros_like(right_side)
    residual, last_product = right_side, 1.0
    for iteration in range(_MAX_CG_ITERATIONS):
        correction = precondition(residual)
        product = float((residual * correction).sum())
        if not product > 0 or (iteration and np.abs(correction).max() < tolerance):
            break
        direction = correction + product / last_product * direction
        response = apply_system(direction)
        step = product / (direction * response).sum()
        solution, residual = solution + step * direction, residual - step * response
        last_product = product
    return solution


def _fairing_shift(
    mesh: Triangles, lengths: Floats, normals: Floats | None, at_fold: bool = False
) -> Floats:
    """Return the shift of `_solve_fairing`, with a linear system for each large piece of a mesh.

    Separate systems stay in the processor's cache, and each takes only the iterations it needs.
    """
    if len(mesh.faces) < 2 * _FACES_PER_SYSTEM:
        return _solve_fairing(mesh, lengths, normals, at_fold)
    piece_of_vertex = components(len(mesh.points), *mesh.edges.T)
    piece_of_face = piece_of_vertex[mesh.faces[:, 0]]
    group_of_face = (np.cumsum(np.bincount(piece_of_face)) // _FACES_PER_SYSTEM)[piece_of_face]
    order = np.argsort(group_of_face, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(group_of_face[order])) + 1)

    def solve(faces: Indices) -> tuple[Indices, Floats]:
        """Return the vertices of a group of pieces, and their shift."""
        vertices = np.unique(mesh.faces[faces])
        their_normals = None if normals is None else normals[vertices]
        return vertices, _solve_fairing(
            mesh.select(faces), lengths[vertices], their_normals, at_fold
        )

    shift = np.zeros_like(mesh.points)
    for vertices, their_shift in map_in_threads(solve, sorted(groups, key=len, reverse=True)):
        shift[vertices] = their_shift
    return shift


def _solve_fairing(
    mesh: Triangles, lengths: Floats, normals: Floats | None, at_fold: bool
) -> Floats:
    """Return the shift of the vertices that minimises ∫ |shift|² + length⁶ |∇Δx|².

    x is the shifted position, Δ the cotangent Laplacian, and `lengths` the smoothing length at
    each vertex. The boundary stays. With `normals` the shift is along them, and Δx stands for the
    total curvature; without, each coordinate is filtered by itself. The linear system is solved
    by conjugate gradients, with another preconditioner for a part of a mesh `at_fold`.
    """
    inner = ~mesh.on_boundary
    if not inner.any():
        return np.zeros_like(mesh.points)
    cotangent_weights, vertex_areas = mesh.cotangent_weights()
    mass = vertex_areas[inner, None]
    stiffness_rows = _laplacian(mesh, cotangent_weights)[inner]
    stiffness = stiffness_rows[:, inner]
    # Δx is unknown on the boundary, so only edges between inner vertices compare it.
    length_at_edges = lengths[mesh.edges].mean(axis=1)
    penalty_weights = length_at_edges**6 * np.abs(cotangent_weights) * inner[mesh.edges].all(axis=1)
    penalty = _laplacian(mesh, penalty_weights)[inner][:, inner]
    curvature = stiffness_rows @ mesh.points  # integrated over each vertex's area
    if normals is not None:
        curvature = dot(curvature, normals[inner])[:, None]

    def penalty_gradient(integrated_curvature: Floats) -> Floats:
        """Return the derivative of half the penalty term with respect to the shift."""
        return stiffness @ (penalty @ (integrated_curvature / mass) / mass)

    def apply_system(shift: Floats) -> Floats:
        """Multiply a shift by the matrix of the minimisation's normal equations."""
        return mass * shift + penalty_gradient(stiffness @ shift)

    # With a = −length² Δ, the system is 1 + a³. (1 + a)³ is within a factor of 4 of that, and
    # needs only the LU factors of the Helmholtz operator 1 / length² − Δ.
    inner_lengths = lengths[inner, None]
    # The lengths do not commute with Δ. Placed between the solves they converge soonest. Placed
    # outside too, they do not converge at a fold within the limit on the iterations. But that
    # result rounds a knife edge further than the exact one does, and loses less of its area.
    outside = 1 / inner_lengths if at_fold else 1
    between = mass / inner_lengths ** (2 if at_fold else 3)
    helmholtz = splu(
        (stiffness + sparse.diags_array((mass / inner_lengths**2)[:, 0])).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    def precondition(residual: Floats) -> Floats:
        """Apply the inverse of (1 − length² Δ)³ to a residual, by three Helmholtz solves."""
        once = helmholtz.solve(outside * residual)
        return outside * helmholtz.solve(between * helmholtz.solve(between * once))

    tolerance = _CG_TOLERANCE * lengths.max()
    right_side = -penalty_gradient(curvature)
    solution = _conjugate_gradients(apply_system, precondition, right_side, tolerance)
    shift = np.zeros_like(mesh.points)
    shift[inner] = solution * (1 if normals is None else normals[inner])
    return shift


def curvature_radii(mesh: Triangles) -> Floats:
    """Return 1 / √(c1² + c2²) at each vertex, where c1 and c2 are the principal curvatures.

    c1² + c2² is the Dirichlet energy density |∇n|² of the normal, averaged over the neighbours.
    """
    cotangent_weights, vertex_areas = mesh.cotangent_weights()
    normal_changes = np.subtract(*mesh.normals.take(mesh.edges.T, axis=0))
    half_edge_energies = cotangent_weights * dot(normal_changes, normal_changes) / 2
    energies = np.bincount(mesh.edges.ravel(), np.repeat(half_edge_energies, 2))
    mean_energies = np.maximum(mesh.neighbour_mean(energies), 1e-100)
    return np.sqrt(mesh.neighbour_mean(vertex_areas) / mean_energies)


def _tangled_vertices(mesh: Triangles) -> Mask:
    """Return a mask of the inner vertices of faces that lean far from their vertices' normals."""
    cosines = dot(mesh.normals.take(mesh.faces.T, axis=0), unit(mesh.area_vectors))
    return vertices_of(mesh, cosines.min(axis=0) < _TANGLED_COSINE) & ~mesh.on_boundary


def _untangle(mesh: Triangles) -> Triangles:
    """Remove tangles and spikes by local Laplacian smoothing, which fades over two rings of edges.

    The boundary stays. It gives up after a few sweeps if very many vertices are still tangled.
    """
    tangled = _tangled_vertices(mesh)
    if not tangled.any():
        return mesh
    # Only the surroundings of the tangles move, so they are swept apart from the rest.
    near_faces = grown(mesh, faces_at(mesh, tangled), _UNTANGLING_RINGS)
    part, vertices = mesh.select(near_faces), vertices_of(mesh, near_faces)
    tangled = tangled[vertices]
    # Beside the cut the part's normals are one-sided, and could show tangles that are none.
    by_cut = vertices_of(part, faces_at(part, part.on_boundary & ~mesh.on_boundary[vertices]))
    for sweep in range(_MAX_UNTANGLING_SWEEPS):
        if not tangled.any() or (sweep > 3 and tangled.sum() > _HOPELESS_TANGLE):
            break
        halo = part.neighbour_mean(part.neighbour_mean(np.where(tangled, 3.0, 0.0)))
        strength = np.minimum(tangled + halo, 1) * ~part.on_boundary
        to_neighbours = part.neighbour_mean(part.points) - part.points
        part = part.moved(part.points + 0.6 * strength[:, None] * to_neighbours)
        tangled = _tangled_vertices(part) & ~by_cut
    points = mesh.points.copy()
    points[vertices] = part.points
    return mesh.moved(points)


def _smooth_along_normals(mesh: Triangles, lengths: Floats, at_fold: bool = False) -> Triangles:
    """Even out the total curvature by one fairing step along the normals, and untangle the mesh.

    `lengths` is the smoothing length at each vertex. It is lowered where the surface bends
    sharply, so that the shift stays small beside the local radius of curvature.
    """
    mesh = _untangle(mesh)
    full_length = lengths.max()
    limits = _MAX_LENGTH_OVER_RADIUS * curvature_radii(mesh)
    limits = limit_size_gradation(
        mesh, np.clip(limits, _MIN_LENGTH_SHARE * full_length, full_length)
    )
    shift = _fairing_shift(mesh, np.minimum(lengths, limits), mesh.normals, at_fold)
    return _untangle(mesh.moved(mesh.points + shift))


def _refine_at_folds(mesh: Triangles, length: float) -> Triangles:
    """Bisect the edges about each fold until they can follow a bend of radius `length`.

    A fold is where the radius of curvature is well below `length`. Refinement stops after three
    passes, or when the number of faces would be about doubled.
    """
    max_faces = 2 * len(mesh.faces)
    for _ in range(3):
        on_fold = curvature_radii(mesh) < _FOLD_RADIUS * length
        sizes = limit_size_gradation(mesh, np.where(on_fold, _EDGE_AT_FOLD * length, 10 * length))
        first, second = sizes[mesh.edges.T]
        is_too_long = mesh.edge_lengths > (first + second) / 2
        is_near_fold = np.maximum(first, second) < 1.5 * length
        chosen = is_too_long & is_near_fold
        if not chosen.any() or len(mesh.faces) + chosen.sum() > max_faces:
            break
        mesh = with_normals(mesh, mesh.normals[mesh.faces])
        mesh = without_normals(bisect_edges(mesh, chosen))
    return mesh


def _relax_tangentially(mesh: Triangles, strength: Floats) -> Triangles:
    """Spread the inner vertices evenly by tangential Laplacian smoothing, of `strength` 0 to 1.

    Vertices crowd at a fold as they move along the normal, and this parts them again.
    """
    for _ in range(2):
        pull = mesh.neighbour_mean(mesh.points) - mesh.points
        pull -= dot(pull, mesh.normals)[:, None] * mesh.normals
        mesh = mesh.moved(mesh.points + 0.5 * (strength * ~mesh.on_boundary)[:, None] * pull)
    return mesh


def _round_folds(mesh: Triangles, length: float) -> Triangles:
    """Refine and smooth again wherever the radius of curvature is still well below `length`.

    The smoothing fades with the distance from the fold. A pass that tangles the mesh is abandoned.
    """
    for _ in range(3):
        mesh = _refine_at_folds(mesh, length)
        on_fold = curvature_radii(mesh) < _FOLD_RADIUS * length
        distances = mesh.distances_from(on_fold, _FOLD_REACH * length)
        near_faces = np.isfinite(distances)[mesh.faces].all(axis=1)
        if not near_faces.any():
            break
        part = mesh.select(near_faces)
        if part.on_boundary.all():
            break
        vertices = np.unique(mesh.faces[near_faces])
        # Full strength to about one length from the fold, and next to none from about four.
        fading = np.clip(1.3 - distances[vertices] / (3 * length), 0.01, 1)
        for _ in range(6):
            part = _relax_tangentially(part, np.clip(2 * fading - 1, 0, 1))
            part = _smooth_along_normals(part, length * fading, at_fold=True)
            if _tangled_vertices(part).sum() > _HOPELESS_TANGLE / 3:
                return mesh
        points = mesh.points.copy()
        points[vertices] = part.points
        mesh = mesh.moved(points)
    return mesh


def smooth_across_mirror(mesh: Triangles, axis: int, level: float, length: float) -> Triangles:
    """Make a surface meet the mirror plane x[axis] = level, in which it ends, at a right angle.

    The part near the plane is joined to its mirror image, and both are smoothed below `length`.
    """
    on_plane = mesh.on_boundary & (np.abs(mesh.points[:, axis] - level) < 1e-3 * length)
    distances = mesh.distances_from(on_plane, _MIRROR_REACH * length)
    near_faces = np.isfinite(distances)[mesh.faces].all(axis=1)
    part = mesh.select(near_faces)
    vertices = np.unique(mesh.faces[near_faces])
    count = len(vertices)

    image_points = part.points.copy()
    image_points[:, axis] = 2 * level - image_points[:, axis]
    image_of = np.arange(count) + count * ~on_plane[vertices]  # one in the plane is its own image
    faces = np.vstack([part.faces, image_of[part.faces[:, ::-1]]])
    doubled = Triangles.bare(np.vstack([part.points, image_points]), faces)
    doubled = doubled.select(np.arange(len(faces)))  # this drops the unused images
    for _ in range(2):
        doubled = _smooth_along_normals(doubled, np.full(len(doubled.points), length))

    points = mesh.points.copy()
    points[vertices] = doubled.points[:count]
    points[on_plane, axis] = mesh.points[on_plane, axis]
    return mesh.moved(points)


def smooth(mesh: Triangles, length: float) -> Triangles:
    """Low-pass filter a surface: a ripple of wave number q is damped by 1 / (1 + (q length)⁶).

    The boundary stays. Surfaces of uniform total curvature, such as spheres, tubes and necks, keep
    their size. Vertices may be appended where a fold needs them.
    """
    if mesh.on_boundary.all():
        return mesh
    lengths = np.full(len(mesh.points), length)
    # Rough normals mean nothing, so the finest ripples first go coordinate by coordinate. A
    # staircase has more area than the surface under it, misjudges lengths, and needs that twice.
    for _ in range(2):
        area_before = mesh.areas.sum()
        mesh = mesh.moved(mesh.points + _fairing_shift(mesh, lengths / 2, normals=None))
        if mesh.areas.sum() > _STAIRCASE_AREA * area_before:
            break
    return _round_folds(_smooth_along_normals(mesh, lengths), length)
