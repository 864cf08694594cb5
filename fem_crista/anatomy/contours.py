"""The contours of a field that is linear on each flat triangle, and the areas that they bound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Triangles, components, dot, unit


def shares_above(mesh: Triangles, values: Floats, level: float) -> Floats:
    """Return the share of each face's area on which a field at the vertices exceeds a level."""
    low, middle, high = np.sort(values[mesh.faces] - level, axis=1).T
    with np.errstate(all="ignore"):  # each formula is used only where it is finite
        corner_above = high**2 / ((high - low) * (high - middle))
        corner_below = low**2 / ((high - low) * (middle - low))
    return np.select([low > 0, middle > 0, high > 0], [1, 1 - corner_below, corner_above], 0.0)


@dataclass(frozen=True)
class Contours:
    """The curves along which a field has one value, as points on the mesh's edges and segments.

    Attributes:
        points: One on each edge that the curves cross, lifted onto the smooth surface.
        normals: The surface's unit normals there.
        vertices: For each point, the vertex of its edge at which the field is higher.
        segments: Rows of two points. All run the same way round, with the higher side on the left.
    """

    points: Floats
    normals: Floats
    vertices: Indices
    segments: Indices

    @cached_property
    def curves(self) -> Indices:
        """For each point, the number of its connected curve."""
        return components(len(self.points), *self.segments.T)


def contours(mesh: Triangles, normals: Floats, values: Floats, level: float) -> Contours:
    """Return the contours of a field at the vertices of an oriented mesh, by marching triangles."""
    is_above = values > level
    is_crossed = is_above[mesh.edges].sum(axis=1) == 1
    start, end = mesh.edges[is_crossed].T
    t = ((level - values[start]) / (values[end] - values[start]))[:, None]
    chords = mesh.points[end] - mesh.points[start]
    between = unit((1 - t) * normals[start] + t * normals[end])
    # The height of the parabola that has the vertices' normals at its ends.
    lifts = t * (1 - t) / 2 * dot(chords, normals[end] - normals[start])[:, None]
    point_of_side = (np.cumsum(is_crossed) - 1)[mesh.edge_of_side]
    leaves = is_above[mesh.tails] & ~is_above[mesh.heads]
    enters = ~is_above[mesh.tails] & is_above[mesh.heads]
    return Contours(
        points=mesh.points[start] + t * chords + lifts * between,
        normals=between,
        vertices=np.where(is_above[start], start, end),
        segments=np.column_stack([point_of_side[leaves], point_of_side[enters]]),
    )
