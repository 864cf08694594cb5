"""Smoothing that does not shrink."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from fem_crista.frames import Floats
from fem_crista.geometry.patches import Patches
from fem_crista.geometry.refining import creases
from fem_crista.geometry.triangles import Triangles, dot


def default_smoothing(mesh: Triangles, resolution: float) -> float:
    """A length that grows with the scatter of the vertices about local quadrics.

    It is 0 for a clean sphere or tube, about half an edge for a processed tomogram, and about one
    and a half voxels for a staircase.
    """
    areas = mesh.to_vertices(np.repeat(mesh.areas[:, None], 3, axis=1))
    scatter = np.average(Patches(mesh).residuals, weights=areas) / resolution
    edges = 4 * np.sqrt(scatter)
    if creases(mesh).any():
        edges = max(edges, 0.5)
    return float(f"{edges * resolution:.2g}") if edges > 0.2 else 0.0


def _cotangent_weights(mesh: Triangles) -> tuple[Floats, Floats]:
    """The weight of each edge, and each vertex's area after Meyer et al. (2003)."""
    squares = dot(mesh.sides, mesh.sides)
    areas = np.maximum(mesh.areas, 1e-3 * squares.max(axis=1) + 1e-6 * mesh.areas.mean())[:, None]
    of_sides = (squares.sum(axis=1, keepdims=True) - 2 * squares) / (8 * areas)
    voronoi = (of_sides * squares + np.roll(of_sides * squares, 1, axis=1)) / 4
    obtuse = np.roll(of_sides, -1, axis=1) < 0
    shares = np.where(obtuse.any(axis=1, keepdims=True), areas * (1 + obtuse) / 4, voronoi)
    mass = mesh.to_vertices(shares)
    return np.bincount(mesh.edge_of_side, of_sides.ravel()), np.maximum(
        mass, 1e-2 * np.median(mass)
    )


def _filter(mesh: Triangles, points: Floats, length: float) -> Floats:
    """Minimise ∫ |x − points|² + length⁶ |∇Δx|² in the metric of `mesh`, with its loops held."""
    weights, mass = _cotangent_weights(mesh)
    inner = ~mesh.on_rim
    count = len(mesh.edges)
    entries = np.tile([-1.0, 1.0], count), (np.repeat(np.arange(count), 2), mesh.edges.ravel())
    difference = sparse.csr_array(entries)
    stiffness = (length**2 * difference.T @ sparse.diags_array(weights) @ difference).tocsr()[inner]
    # Δx is unknown on the loops, so only edges between inner vertices compare it.
    between = np.abs(weights) * inner[mesh.edges].all(axis=1)
    variation = length**2 * difference.T @ sparse.diags_array(between) @ difference
    variation, square = variation.tocsr()[inner][:, inner], stiffness[:, inner]
    mass = mass[inner, None]

    def force(laplacian: Floats) -> Floats:
        return square @ (variation @ (laplacian / mass) / mass)

    def apply(flat: Floats) -> Floats:
        shift = flat.reshape(-1, 3)
        return (mass * shift + force(square @ shift)).ravel()

    # (1 + a)³ is within a factor of 4 of 1 + a³, and needs only a Laplacian's factors.
    factors = splu(
        (square + sparse.diags_array(mass[:, 0])).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    def precondition(flat: Floats) -> Floats:
        once = factors.solve(flat.reshape(-1, 3))
        return factors.solve(mass * factors.solve(mass * once)).ravel()

    shape = (3 * len(mass),) * 2
    shift, _ = cg(
        LinearOperator(shape, apply, dtype=float),
        -force(stiffness @ points).ravel(),
        M=LinearOperator(shape, precondition, dtype=float),
        rtol=0,
        atol=1e-4 * length * np.linalg.norm(mass),
        maxiter=100,
    )
    result = points.copy()
    result[inner] += shift.reshape(-1, 3)
    return result


def smooth(mesh: Triangles, length: float) -> Triangles:
    """Damp a ripple of wave number q by 1 / (1 + (q length)⁶). The loops stay."""
    if mesh.on_rim.all():
        return mesh
    smoothed = mesh.moved(_filter(mesh, mesh.points, length))
    # A staircase has more area than the surface under it, and so misjudges lengths.
    if smoothed.areas.sum() < 0.97 * mesh.areas.sum():
        smoothed = mesh.moved(_filter(smoothed, smoothed.points, length))
    return smoothed
