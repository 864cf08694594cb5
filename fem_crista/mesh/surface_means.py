"""Gaussian means along a surface, which never mix two sheets that lie close."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import quartered
from fem_crista.mesh.surface import Surface, quadrature
from fem_crista.mesh.triangles import norm

# The mean is diffusion for the time width² / 2, in steps of Alexander's two-stage implicit method.
_STEPS, _STAGE = 12, 1 - 0.5**0.5


def _hats(surface: Surface, degree: int) -> Floats:
    """At each quadrature point, the weights of a cell's nodes that are linear between them."""
    places = quadrature(surface, degree)[0]
    own = np.column_stack([1 - places.sum(axis=1), places])
    if surface.is_meridian:
        middles = 2 * own.min(axis=1, keepdims=True)
    else:
        ends = np.minimum(own, np.roll(own, -1, axis=1))
        middles = np.minimum(2 * ends, 1 - 2 * np.roll(own, 1, axis=1))
    return np.maximum(np.hstack([2 * own - 1, middles]), 0)


def _conductances(surface: Surface) -> tuple[Indices, Floats]:
    if not surface.is_meridian:
        mesh = quartered(surface)
        return mesh.edges, mesh.cotangent_weights()[0]
    edges = surface.cells[:, [[0, 2], [2, 1]]].reshape(-1, 2)
    start, end = surface.points[edges.T]
    return edges, np.pi * (start + end)[:, 0] / norm(end - start)


def averaged(surface: Surface, values: Floats, areas: Floats, degree: int, width: float) -> Floats:
    """Of `values` at the samples of that `degree`, with the standard deviation `width`."""
    hats, (edges, conductances) = _hats(surface, degree), _conductances(surface)
    mass, sums = (
        np.bincount(surface.cells.ravel(), (w @ hats).ravel()) for w in (areas, areas * values)
    )
    links = sparse.coo_array((conductances, edges.T), shape=mass.shape * 2)
    step = _STAGE * width**2 / (2 * _STEPS) * sparse.csgraph.laplacian(links + links.T)
    solve, means = splu((sparse.diags_array(mass) + step).tocsc()).solve, sums / mass
    for _ in range(_STEPS):
        means = solve(mass * (means + (1 / _STAGE - 1) * (solve(mass * means) - means)))
    return means[surface.cells] @ hats.T
