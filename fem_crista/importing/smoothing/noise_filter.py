"""Smoothing that does not shrink."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from fem_crista.frames import Floats
from fem_crista.importing.smoothing.quadrics import Patches
from fem_crista.importing.smoothing.subdivision import creases, halve, with_normals, without_normals
from fem_crista.mesh.isotropic import graded
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

_FOLD = 0.7  # of the smoothing length: a smaller radius of curvature is a fold
_HOPELESS = 300  # tangled vertices, past which mending is not worth the wait
_LEAST_SMOOTHING = 0.2  # edges; less would change nothing
_NO_STAIRCASE = 0.97  # the share of its area that a surface without steps keeps in a first pass
_TANGLED = 0.75  # the cosine between a face and its vertex's normal, below which it may fold


def default_smoothing(mesh: Triangles, resolution: float) -> float:
    """A length that grows with the scatter of the vertices about local quadrics.

    It is 0 for a clean sphere or tube, about 0.6 edges for a processed tomogram, and about two
    voxels for a staircase.
    """
    areas = mesh.to_vertices(np.repeat(mesh.areas[:, None], 3, axis=1))
    scatter = Patches(mesh).residuals / resolution
    # Noise is everywhere, even in the smoothest quarter. Features that the facets barely resolve
    # show only in the mean.
    noise = np.quantile(scatter, 0.25, weights=areas, method="inverted_cdf")
    edges = max(3.0 * np.sqrt(np.average(scatter, weights=areas)), min(18 * noise, 2.8))
    if creases(mesh).any():
        edges = max(edges, 0.5)
    return float(f"{edges * resolution:.2g}") if edges > _LEAST_SMOOTHING else 0.0


def _ripples(mesh: Triangles, lengths: Floats, normals: Floats | None) -> Floats:
    """The shift that minimises ∫ |shift|² + length⁶ |∇Δx|², with the loops held.

    With `normals` the shift is along them, and Δx stands for the total curvature.
    """
    weights, mass = mesh.cotangent_weights()
    inner = ~mesh.on_boundary
    count = len(mesh.edges)
    entries = np.tile([-1.0, 1.0], count), (np.repeat(np.arange(count), 2), mesh.edges.ravel())
    difference = sparse.csr_array(entries)

    def laplacian(edge_weights: Floats) -> sparse.csr_array:
        return (difference.T @ sparse.diags_array(edge_weights) @ difference).tocsr()[inner]

    on_edges = lengths[mesh.edges].mean(axis=1)
    stiffness = laplacian(weights)
    # Δx is unknown on the loops, so only edges between inner vertices compare it.
    variation = laplacian(on_edges**6 * np.abs(weights) * inner[mesh.edges].all(axis=1))[:, inner]
    square, mass = stiffness[:, inner], mass[inner, None]
    bends = stiffness @ mesh.points
    if normals is not None:
        bends = dot(bends, normals[inner])[:, None]

    def force(bends: Floats) -> Floats:
        return square @ (variation @ (bends / mass) / mass)

    def apply(flat: Floats) -> Floats:
        shift = flat.reshape(bends.shape)
        return (mass * shift + force(square @ shift)).ravel()

    # (1 + a)³ is within a factor of 4 of 1 + a³, and needs only a Laplacian's factors.
    scale = sparse.diags_array(lengths[inner])
    factors = splu(
        (scale @ square @ scale + sparse.diags_array(mass[:, 0])).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    def precondition(flat: Floats) -> Floats:
        once = factors.solve(flat.reshape(bends.shape))
        return factors.solve(mass * factors.solve(mass * once)).ravel()

    solution, _ = cg(
        LinearOperator((bends.size,) * 2, apply, dtype=float),
        -force(bends).ravel(),
        M=LinearOperator((bends.size,) * 2, precondition, dtype=float),
        rtol=0,
        atol=2e-4 * lengths.max() * np.linalg.norm(mass),
        maxiter=100,
    )
    shift = np.zeros_like(mesh.points)
    shift[inner] = solution.reshape(bends.shape) * (1 if normals is None else normals[inner])
    return shift


def curvature_radii(mesh: Triangles) -> Floats:
    """One over √(c1² + c2²) at each vertex, from how fast the normal turns."""
    weights, mass = mesh.cotangent_weights()
    turns = np.diff(mesh.normals[mesh.edges], axis=1)[:, 0]
    energy = np.bincount(mesh.edges.ravel(), np.repeat(weights * dot(turns, turns) / 2, 2))
    return np.sqrt(mesh.neighbour_mean(mass) / np.maximum(mesh.neighbour_mean(energy), 1e-100))


def _evened(mesh: Triangles, lengths: Floats) -> Triangles:
    """Even out the total curvature, by a shift that stays small beside the local radius."""
    mesh = _blunted(mesh)
    limits = graded(mesh, np.clip(0.8 * curvature_radii(mesh), 0.2 * lengths.max(), lengths.max()))
    return _blunted(
        mesh.moved(mesh.points + _ripples(mesh, np.minimum(lengths, limits), mesh.normals))
    )


def _resolve_folds(mesh: Triangles, length: float) -> Triangles:
    """Split the edges about each fold until they can follow a bend of radius `length`."""
    most = 2 * len(mesh.faces)
    for _ in range(3):
        radii = curvature_radii(mesh)
        wanted = graded(mesh, np.where(radii < _FOLD * length, 0.45 * length, 10 * length))
        chosen = mesh.edge_lengths > wanted[mesh.edges].mean(axis=1)
        chosen &= (wanted[mesh.edges] < 1.5 * length).all(axis=1)
        if not chosen.any() or len(mesh.faces) + chosen.sum() > most:
            break
        mesh = without_normals(halve(with_normals(mesh, mesh.normals[mesh.faces]), chosen))
    return mesh


def _tangled(mesh: Triangles) -> Mask:
    """The inner vertices of faces that lean far from their vertices' normals."""
    leaning = dot(mesh.normals[mesh.faces], unit(mesh.area_vectors)[:, None]).min(axis=1)
    return np.isin(np.arange(len(mesh.points)), mesh.faces[leaning < _TANGLED]) & ~mesh.on_boundary


def _blunted(mesh: Triangles) -> Triangles:
    """Average away tangles and spikes."""
    for sweep in range(30):
        tangled = _tangled(mesh)
        if not tangled.any() or (sweep > 3 and tangled.sum() > _HOPELESS):
            break
        strength = np.minimum(
            tangled + mesh.neighbour_mean(mesh.neighbour_mean(np.where(tangled, 3.0, 0.0))), 1
        )
        pull = mesh.neighbour_mean(mesh.points) - mesh.points
        mesh = mesh.moved(mesh.points + 0.6 * (strength * ~mesh.on_boundary)[:, None] * pull)
    return mesh


def _spread(mesh: Triangles, strength: Floats) -> Triangles:
    """Part the vertices, which crowd at a fold as they move along the normal."""
    for _ in range(2):
        pull = mesh.neighbour_mean(mesh.points) - mesh.points
        pull -= dot(pull, mesh.normals)[:, None] * mesh.normals
        mesh = mesh.moved(mesh.points + 0.5 * (strength * ~mesh.on_boundary)[:, None] * pull)
    return mesh


def _round_folds(mesh: Triangles, length: float) -> Triangles:
    """Go on smoothing wherever the surface still bends much more sharply than `length`."""
    for _ in range(3):
        mesh = _resolve_folds(mesh, length)
        distances = mesh.distances_from(curvature_radii(mesh) < _FOLD * length, 5 * length)
        near = np.isfinite(distances)[mesh.faces].all(axis=1)
        if not near.any() or (part := mesh.select(near)).on_boundary.all():
            break
        vertices = np.unique(mesh.faces[near])
        fading = np.clip(1.3 - distances[vertices] / (3 * length), 0.01, 1)
        for _ in range(6):
            part = _spread(part, np.clip(2 * fading - 1, 0, 1))
            part = _evened(part, length * fading)
            if _tangled(part).sum() > _HOPELESS / 3:
                return mesh
        points = mesh.points.copy()
        points[vertices] = part.points
        mesh = mesh.moved(points)
    return mesh


def squared_off(mesh: Triangles, axis: int, level: float, length: float) -> Triangles:
    """Smooth the surface together with its mirror image, so that it meets that plane squarely."""
    on_plane = mesh.on_boundary & (np.abs(mesh.points[:, axis] - level) < 1e-3 * length)
    near = np.isfinite(mesh.distances_from(on_plane, 8 * length))[mesh.faces].all(axis=1)
    vertices, part = np.unique(mesh.faces[near]), mesh.select(near)
    image = part.points.copy()
    image[:, axis] = 2 * level - image[:, axis]
    twins = np.arange(len(image)) + len(image) * ~on_plane[vertices]
    faces = np.vstack([part.faces, twins[part.faces[:, ::-1]]])
    both = Triangles.bare(np.vstack([part.points, image]), faces).select(np.arange(len(faces)))
    for _ in range(2):
        both = _evened(both, np.full(len(both.points), length))
    points = mesh.points.copy()
    points[vertices] = both.points[: len(image)]
    points[on_plane, axis] = mesh.points[on_plane, axis]
    return mesh.moved(points)


def smooth(mesh: Triangles, length: float) -> Triangles:
    """Damp a ripple of wave number q by 1 / (1 + (q length)⁶). The loops stay.

    Surfaces of uniform total curvature, such as spheres, tubes and necks, keep their size.
    """
    if mesh.on_boundary.all():
        return mesh
    lengths = np.full(len(mesh.points), length)
    # Rough normals mean nothing, so the finest ripples first go coordinate by coordinate. A
    # staircase has more area than the surface under it, misjudges lengths, and needs that twice.
    for _ in range(2):
        area = mesh.areas.sum()
        mesh = mesh.moved(mesh.points + _ripples(mesh, lengths / 2, None))
        if mesh.areas.sum() > _NO_STAIRCASE * area:
            break
    return _round_folds(_evened(mesh, lengths), length)
