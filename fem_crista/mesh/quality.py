"""The quality of curved triangles: how near to equilateral and undistorted they are."""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.closest_points import NODES, evaluate_on_cells
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, dot, norm, unit


def cell_qualities(surface: Surface) -> Floats:
    """Return each curved triangle's quality: 1 if ideal, and 0 or less if it is folded.

    It is the mean-ratio quality of the flat triangle on the cell's corners, times the scaled
    Jacobian (the least over the largest, at the nodes and the centre). A cell whose normal opposes
    its neighbour's at their shared edge gets a negative quality.
    """
    flat = Triangles.bare(surface.points, surface.cells[:, :3])
    normals = evaluate_on_cells(surface, np.vstack([NODES, [1 / 3, 1 / 3]]))[1]
    jacobians = dot(normals, unit(flat.area_vectors)[:, None])
    qualities = flat.shapes * jacobians.min(axis=1) / np.maximum(norm(normals).max(axis=1), 1e-300)
    # A cell that has turned over as a whole is sound by itself, but opposes its neighbour.
    one, other = flat.twins.T
    mid_edge_normals = unit(normals[:, 3:6]).reshape(-1, 3)
    cosines = dot(mid_edge_normals[one], mid_edge_normals[other])
    for sides in (one, other):
        np.minimum.at(qualities, sides // 3, np.where(cosines > 0.5, 1, 2 * cosines))
    return qualities


def quality(surface: Surface) -> float:
    """Return the quality of the worst curved triangle: 1 if ideal, 0 or less if folded."""
    return float(cell_qualities(surface).min())
