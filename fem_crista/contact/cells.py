"""The local geometry of quadratic cells, both curves and triangles.

Nodes are in Basix's order. Reference coordinates ξ are those of the unit interval or triangle.
"""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import subtriangle_centres
from fem_crista.mesh.surface import Surface, quadratic_element
from fem_crista.mesh.triangles import Triangles, dot


def tabulate_basis(reference_points: Floats) -> Floats:
    """Evaluate the quadratic shape functions and their derivatives in the reference cell.

    `reference_points` has one column for a curve and two for a triangle. The result has the axes
    (point, value or derivative, node). Its product with a cell's nodes is thus the position in row
    0, and the tangents in the rows after it.
    """
    table = quadratic_element(reference_points.shape[1] == 1).tabulate(
        1, np.ascontiguousarray(reference_points)
    )
    return np.asarray(table)[..., 0].swapaxes(0, 1)


def sample_points(surface: Surface, divisions: int) -> Floats:
    """Return the reference coordinates of the midpoints of equal parts of a cell.

    A curve has `divisions` parts, and a triangle has the square of that number.
    """
    if surface.is_meridian:
        return (np.arange(divisions)[:, None] + 0.5) / divisions
    return subtriangle_centres(divisions)


def dual_basis(tangents: Floats, normals: Floats) -> Floats:
    """Return the dual (contravariant) basis ∇ξ of the tangents ∂x/∂ξ of a cell.

    `tangents` and the result have the last axes (reference coordinate, component). `normals` are
    the tangents' `area_vectors`, which are not of unit length. The dot product of the result with a
    small displacement is the change of the reference coordinates.
    """
    if tangents.shape[-1] == 3:
        tangents = np.cross(tangents[..., ::-1, :], normals[..., None, :]) * [[1], [-1]]
    return tangents / dot(normals, normals)[..., None, None]


def barycentric(reference_points: Floats) -> Floats:
    """Convert reference coordinates ξ to barycentric ones, (1 − Σξ, ξ), along the last axis."""
    first = 1 - reference_points.sum(axis=-1, keepdims=True)
    return np.concatenate([first, reference_points], axis=-1)


def neighbour_cells(surface: Surface) -> Indices:
    """Return the neighbour opposite each vertex of each cell, with the axes (cell, vertex).

    Where there is no neighbour, at a boundary, the entry is the cell itself.
    """
    cells = np.arange(len(surface.cells))
    if surface.is_meridian:
        return np.clip(cells[:, None] + [1, -1], 0, cells[-1])
    shared_sides = Triangles.bare(surface.points, surface.cells[:, :3]).twins
    across_side = np.repeat(cells, 3)
    across_side[shared_sides] = shared_sides[:, ::-1] // 3
    # Side k runs from vertex k to the next, so side k + 1 lies opposite vertex k.
    return across_side.reshape(-1, 3)[:, [1, 2, 0]]
