"""The initial pattern of a mobile species that is placed as a source is.

A source's density is in proportion to a weight w, such as a Gaussian. An area fraction cannot
exceed 1, so the species fills its place as a Langmuir isotherm does:

    φ / (1 − φ) = K w

K gives the membrane the species' mean fraction. A dilute species is then in proportion to w. A
plentiful one packs the place where w is largest, and so forms a domain with a smooth edge.
"""

import numpy as np

from fem_crista.case.species import edge_width
from fem_crista.configuration.distributions import Band, band_share, cell_weights
from fem_crista.configuration.meshed_case import MeshedCase
from fem_crista.configuration.spots import PlacementContext, spots
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import exact_samples, integral_of, pieces, split_into_pieces
from fem_crista.mesh.surface import Surface

# The solver stores ln(φ / (1 − φ)), so φ stays this share of the way from 0 or 1 to its mean.
_MARGIN = 0.01
_LEAST_WEIGHT = 1e-12  # of the peak. Beyond it lies round-off, which must not place anything
_LARGEST_LOG_K = 40.0


def _cells_of_origin(problem: MeshedCase, index: int) -> Indices:
    """Return for each cell of the start's shape the cell of the geometry that it came from.

    They differ if the run in [initial] has renewed its mesh. `index` is that of the species, for
    the warning that the mesh is not the lipids.
    """
    from scipy.spatial import KDTree

    geometry = problem.surface
    if problem.start is None or not problem.start.reference:
        return np.arange(len(geometry.cells))
    if not np.array_equal(problem.start_shape.points, geometry.points):
        problem.warnings.append(
            f"species.{index} is placed on the geometry, and carried to the stored shape "
            "along the normals, as the mesh went. The lipids went otherwise, so its patch may "
            "have another area. To follow them, give the first run this species too."
        )
    came_from = problem.start.reference["origin"][problem.start_shape.cells].mean(axis=1)
    return np.asarray(KDTree(geometry.points[geometry.cells].mean(axis=1)).query(came_from)[1])


def _weights(problem: MeshedCase, index: int) -> Floats:
    """Return the weight w at the nodes, of the species that has an `index` in the case."""
    case, surface = problem.case, problem.start_shape
    species, key = case.species[index], f"{case.origin}: species.{index}"
    if species.position is not None:
        band_share(species, surface, key)
        return Band(species.position, float(species.width or 0), 0, 0).bell(surface.points[:, -1])
    if species.point is not None or species.is_listed:
        context = PlacementContext(problem.uncut, problem.warnings)
        return spots(species, surface, key, case.geometry, context)[0]
    from fem_crista.mesh.surface_means import smoothed_at_nodes

    in_cells = cell_weights(species, problem.surface, key)[_cells_of_origin(problem, index)]
    # A step from cell to cell would be no edge that the mesh resolves.
    width = edge_width(case, species)
    blur = max(problem.sizing.size, width if np.isfinite(width) else 0.0)
    return smoothed_at_nodes(surface, in_cells, blur)


def _fractions(log_odds: Floats, mean: float) -> Floats:
    """Return φ for some ln(K w): the logistic function, kept within the margins."""
    return _MARGIN * mean + (1 - _MARGIN) * (1 + np.tanh(log_odds / 2)) / 2


def _filled(piece: Surface, log_weights: Floats, mean: float, key: str) -> Floats:
    """Return logit(φ) at the nodes, with the K that gives one piece of membrane the `mean`."""
    from scipy.optimize import brentq
    from scipy.special import expit, logit

    area = exact_samples(piece).areas.sum()

    def logits(log_k: float) -> Floats:
        return np.asarray(logit(_fractions(log_k + log_weights, mean)))

    def excess(log_k: float) -> float:
        """Return the piece's mean fraction less the wanted one."""
        return integral_of(piece, logits(log_k), expit) / area - mean

    if (lacking := excess(_LARGEST_LOG_K)) < 0:
        raise InputError(
            f"{key}.fraction: even when it is packed, this place holds a mean fraction of only "
            f"{mean + lacking:.2g}. Lower the fraction, or widen the place."
        )
    return logits(brentq(excess, -_LARGEST_LOG_K, _LARGEST_LOG_K))


def pattern_logits(problem: MeshedCase, index: int) -> Floats:
    """Return ln(φ / (1 − φ)) at the start, for the mobile species that has an `index` in the case.

    Each piece of membrane has the species' mean fraction. On one that the place misses, it lies
    evenly.
    """
    surface, weights = problem.start_shape, _weights(problem, index)
    mean, key = (
        float(problem.case.species[index].fraction or 0),
        f"{problem.case.origin}: species.{index}",
    )
    is_reached = weights > _LEAST_WEIGHT * weights.max()
    log_weights = np.full(len(weights), -np.inf)
    log_weights[is_reached] = np.log(weights[is_reached] / weights.max())
    logits = np.full(len(weights), np.log(mean / (1 - mean)))
    for number, piece in enumerate(split_into_pieces(surface)):
        on_piece = pieces(surface) == number
        if is_reached[on_piece].any():
            logits[on_piece] = _filled(piece, log_weights, mean, key)[on_piece]
    return logits
