"""Gaussian smoothing along a surface, by diffusion, which never mixes two sheets that lie close."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.surface import Surface, quadrature, sample
from fem_crista.mesh.triangles import norm

_DEGREE = 6  # of a quadrature that has points under each node's hat function
_TIME_STEPS = 12
_GAMMA = 1 - 0.5**0.5  # the diagonal coefficient of the two-stage SDIRK method


def _hat_functions(surface: Surface, degree: int) -> Floats:
    """Return the piecewise linear hat functions of a cell's nodes at the quadrature points.

    The quadratic cell is split at its mid-edge nodes, into two segments or four triangles. The
    result has the axes (point, node), with nodes in VTK's order.
    """
    reference_points = quadrature(surface, degree)[0]
    barycentric = np.column_stack([1 - reference_points.sum(axis=1), reference_points])
    if surface.is_meridian:
        middles = 2 * barycentric.min(axis=1, keepdims=True)
    else:
        ends = np.minimum(barycentric, np.roll(barycentric, -1, axis=1))
        middles = np.minimum(2 * ends, 1 - 2 * np.roll(barycentric, 1, axis=1))
    return np.maximum(np.hstack([2 * barycentric - 1, middles]), 0)


def _laplacian_weights(surface: Surface) -> tuple[Indices, Floats]:
    """Return the edges between neighbouring nodes, and each edge's weight in the Laplacian.

    These are the weights of linear finite elements on all nodes: cotangent weights on triangles,
    and 2πr over the length on a meridian.
    """
    if not surface.is_meridian:
        mesh = split_into_flat_triangles(surface)
        return mesh.edges, mesh.cotangent_weights()[0]
    edges = surface.cells[:, [[0, 2], [2, 1]]].reshape(-1, 2)
    start, end = surface.points[edges.T]
    return edges, np.pi * (start + end)[:, 0] / norm(end - start)


def _diffused(surface: Surface, values: Floats, areas: Floats, degree: int, width: float) -> Floats:
    """Return at the nodes what `gaussian_average` returns at the quadrature points.

    The field diffuses for the time width² / 2, on linear elements with a lumped mass. The time
    steps are those of the two-stage, L-stable SDIRK method of Alexander (1977), SIAM J. Numer.
    Anal. 14, 1006.
    """
    hats = _hat_functions(surface, degree)
    mass = np.bincount(surface.cells.ravel(), (areas @ hats).ravel())
    means = np.bincount(surface.cells.ravel(), ((areas * values) @ hats).ravel()) / mass
    edges, weights = _laplacian_weights(surface)
    links = sparse.coo_array((weights, edges.T), shape=(len(mass), len(mass)))
    diffusion = _GAMMA * width**2 / (2 * _TIME_STEPS) * sparse.csgraph.laplacian(links + links.T)
    solve = splu((sparse.diags_array(mass) + diffusion).tocsc()).solve
    for _ in range(_TIME_STEPS):
        first_stage = solve(mass * means)
        means = solve(mass * (means + (1 / _GAMMA - 1) * (first_stage - means)))
    return means


def gaussian_average(
    surface: Surface, values: Floats, areas: Floats, degree: int, width: float
) -> Floats:
    """Smooth a field along the surface with a Gaussian of standard deviation `width`, in nm.

    `values`, their quadrature weights `areas` and the result have the axes (cell, point), at the
    quadrature points of `degree`.
    """
    at_nodes = _diffused(surface, values, areas, degree, width)
    return at_nodes[surface.cells] @ _hat_functions(surface, degree).T


def smoothed_at_nodes(surface: Surface, in_cells: Floats, width: float) -> Floats:
    """Return at the nodes a field that is constant in each cell, smoothed by a Gaussian `width`."""
    return _diffused(surface, in_cells[:, None], sample(surface, _DEGREE).areas, _DEGREE, width)
