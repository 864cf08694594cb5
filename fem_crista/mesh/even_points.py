"""Points that are spread evenly over a surface of any triangles, by Poisson-disc thinning."""

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats
from fem_crista.mesh.closest_points import subtriangle_centres
from fem_crista.mesh.triangles import Triangles, norm

_LEAST_DISTANCE = 0.75  # of the spacing. The points' mean distance is then about the spacing


def even_points(mesh: Triangles, spacing: float) -> Floats:
    """Return points on a mesh, about `spacing` apart. Those on its rims are chosen first."""
    candidates = [mesh.points[mesh.on_boundary], mesh.points[~mesh.on_boundary]]
    divisions = np.ceil(2 * norm(mesh.sides).max(axis=1) / spacing).astype(np.int64)
    for count in np.unique(divisions[divisions > 2]).tolist():
        uv = subtriangle_centres(count)
        weights = np.column_stack([1 - uv.sum(axis=1), uv])
        candidates.append((weights @ mesh.points[mesh.faces[divisions == count]]).reshape(-1, 3))
    points = np.vstack(candidates)
    tree, is_free, chosen = KDTree(points), np.ones(len(points), dtype=bool), []
    for index in range(len(points)):
        if is_free[index]:
            chosen.append(index)
            is_free[tree.query_ball_point(points[index], _LEAST_DISTANCE * spacing)] = False
    return points[chosen]
