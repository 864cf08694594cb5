"""How well shaped curved triangles are."""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.closest_points import NODES, on_every_cell
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, dot, norm, unit


def cell_qualities(surface: Surface) -> Floats:
    """Each cell's shape times the evenness of its Jacobian; not above 0 if it is folded."""
    flat = Triangles.bare(surface.points, surface.cells[:, :3])
    normals = on_every_cell(surface, np.vstack([NODES, [1 / 3, 1 / 3]]))[1]
    jacobians = dot(normals, unit(flat.area_vectors)[:, None])
    qualities = flat.shapes * jacobians.min(axis=1) / np.maximum(norm(normals).max(axis=1), 1e-300)
    # A cell that has turned over as a whole is sound by itself, but opposes its neighbour.
    one, other = flat.twins.T
    at_middles = unit(normals[:, 3:6]).reshape(-1, 3)
    agreement = dot(at_middles[one], at_middles[other])
    for sides in (one, other):
        np.minimum.at(qualities, sides // 3, np.where(agreement > 0.5, 1, 2 * agreement))
    return qualities


def quality(surface: Surface) -> float:
    """Of the worst cell: 1 if equilateral and undistorted, not above 0 if folded."""
    return float(cell_qualities(surface).min())
