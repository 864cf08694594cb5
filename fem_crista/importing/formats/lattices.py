"""VTK's order of the nodes of higher-order cells, as integer coordinates (i, j) on a lattice."""

import numpy as np

from fem_crista.frames import Indices

_TRIANGLE_CORNERS = np.array([[0, 0], [1, 0], [0, 1]])


def _triangle_perimeter(degree: int) -> Indices:
    """Return (i, j) for the corners of a triangle of that degree, then for each side's nodes."""
    if degree == 0:
        return _TRIANGLE_CORNERS[:1]
    corners = degree * _TRIANGLE_CORNERS
    directions = np.roll(_TRIANGLE_CORNERS, -1, axis=0) - _TRIANGLE_CORNERS
    side_nodes = corners[:, None] + np.arange(1, degree)[:, None] * directions[:, None]
    return np.vstack([corners, *side_nodes])


def triangle_lattice(degree: int) -> Indices:
    """Return (i, j) for each node of a VTK triangle of that degree.

    VTK lists the perimeter, then the perimeter of the triangle inside, whose degree is lower by
    three, and so on.
    """
    ring_degrees = range(degree, -1, -3)
    return np.vstack([_triangle_perimeter(ring) + depth for depth, ring in enumerate(ring_degrees)])


def quad_lattice(p: int, q: int) -> Indices:
    """Return (i, j) for each node of a VTK quad of degree `p` along i and `q` along j.

    VTK lists the corners, the four sides and the interior. Along every side, i and j rise.
    """
    inner_i, inner_j = range(1, p), range(1, q)
    nodes = [(0, 0), (p, 0), (p, q), (0, q)]
    nodes += [(i, 0) for i in inner_i]
    nodes += [(p, j) for j in inner_j]
    nodes += [(i, q) for i in inner_i]
    nodes += [(0, j) for j in inner_j]
    nodes += [(i, j) for j in inner_j for i in inner_i]
    return np.array(nodes)


def node_index_grid(lattice: Indices) -> Indices:
    """Invert a list of coordinates (i, j): return a grid of the node at each, or -1 for none."""
    grid = np.full(lattice.max(axis=0) + 1, -1)
    grid[*lattice.T] = np.arange(len(lattice))
    return grid
