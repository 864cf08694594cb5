"""Parts the sheets of a membrane where they touch or just cross, so that a volume fits between.

A real membrane's sheets may lie closer than the errors of its segmentation and of its smoothing.
Where two facets meet, both are pushed back in small steps until they no longer do.
"""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.intersections import crossing_facets
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.triangles import Triangles, dot, norm, unit

LEAST_GAP = 0.2  # nm
_STEP = 0.15  # nm
_MOST_PUSH = 3.0  # nm for each sheet. Together that is over a membrane's thickness
_RINGS = 8  # of neighbours, over which a contact is smoothed away


def _touching_facets(mesh: Triangles) -> Indices:
    """Return the pairs of opposed facets that cross, or lie within `LEAST_GAP` of each other."""
    shifts = LEAST_GAP / 2 * mesh.normals
    return np.vstack([crossing_facets(mesh.moved(mesh.points + s)) for s in (shifts, -shifts)])


def _retreats(mesh: Triangles, pairs: Indices, smoothed: Floats) -> Floats:
    """Return for each vertex the share of a step to take along its normal, from −1 to 1.

    Two sheets that cross do not show on which side of them the gap belongs. But they touch where
    they bulge towards each other, so the `smoothed` points, which lack the bulges, do show it.
    """
    first, second = unit(mesh.area_vectors)[pairs.T]
    here, there = smoothed[mesh.faces[pairs.T]].mean(axis=2)
    gaps_in_front = dot(there - here, first - second)
    votes = np.zeros(len(mesh.points))
    np.add.at(votes, mesh.faces[pairs], gaps_in_front[:, None, None])
    retreats = -np.sign(votes + mesh.neighbour_mean(votes)) * (votes != 0)
    # Its neighbours follow a vertex, so that no spike forms.
    return np.where(retreats, retreats, mesh.neighbour_mean(retreats))


def parted(mesh: Triangles) -> tuple[Triangles, Floats]:
    """Return a mesh whose sheets keep `LEAST_GAP` apart, and how far each vertex has moved.

    Raises RemeshingError, with the place, if two sheets cross too deeply.
    """
    start, smoothed = mesh, mesh.points
    for _ in range(_RINGS):
        smoothed = mesh.neighbour_mean(smoothed)
    for _ in range(round(_MOST_PUSH / _STEP) + 1):
        pairs = _touching_facets(mesh)
        if not len(pairs):
            return mesh, norm(mesh.points - start.points)
        steps = _STEP * _retreats(mesh, pairs, smoothed) * ~mesh.on_boundary
        mesh = mesh.moved(mesh.points + steps[:, None] * start.normals)
    raise RemeshingError(mesh.centres[pairs[0, 0]])
