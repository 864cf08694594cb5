"""Refinement of tetrahedra by halving chosen edges, which leaves every face in its plane."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.conforming_delaunay import EDGES_OF_TETRAHEDRON, simplex_keys
from fem_crista.mesh.triangles import Mask, norm

_LONGEST = 1.4  # in wanted sizes: the halves of a longer edge are nearer to that size


def _lengths(points: Floats, edges: Indices) -> Floats:
    """Return the distance between each pair of vertices along the last axis."""
    return norm(points[edges[..., 0]] - points[edges[..., 1]])


def bisect_long_edges(
    points: Floats, cells: Indices, sizes: Floats, is_chosen: Mask, kept: Indices
) -> tuple[Floats, Indices, Floats]:
    """Halve the long edges between chosen vertices, the longest first, until none is left.

    Returns the points with the new ones last, the cells, and the sizes at the points.

    Args:
        points: Rows of (x, y, z).
        cells: Rows of four points.
        sizes: The wanted length of an edge, at each point.
        is_chosen: The points between which edges may be halved. New ones count as chosen.
        kept: Triangles, as rows of three points, whose edges stay whole.
    """
    # No edge is halved unless it is longer than the kept ones at its ends. That keeps those whole,
    # and ends the search beside a kept edge that is far too long.
    kept_edges = np.stack([kept, np.roll(kept, 1, axis=1)], axis=-1)
    floors = np.zeros(len(points))
    np.maximum.at(floors, kept_edges, _lengths(points, kept_edges)[..., None])
    finished = []
    while len(cells):
        ends = cells[:, EDGES_OF_TETRAHEDRON]
        lengths = _lengths(points, ends)
        is_long = is_chosen[ends].all(axis=-1) & (lengths > _LONGEST * sizes[ends].mean(axis=-1))
        is_long &= lengths > floors[ends].max(axis=-1)
        has_long = is_long.any(axis=1)
        finished.append(cells[~has_long])
        cells, ends = cells[has_long], ends[has_long]
        lengths, is_long = lengths[has_long], is_long[has_long]

        # An edge is halved in this round if it is the longest in all of its cells.
        keys = simplex_keys(ends[is_long], len(points))
        _, first, edges = np.unique(keys, return_index=True, return_inverse=True)
        by_length = np.argsort(lengths[is_long][first])
        ranks = np.full(is_long.shape, -1)
        ranks[is_long] = np.argsort(by_length)[edges]
        longest = ranks.max(axis=1)
        is_halved = np.bincount(longest, minlength=len(first)) == np.bincount(ranks[is_long])
        halved = ends[is_long][first[by_length[is_halved]]]

        is_split = is_halved[longest]
        numbers = len(points) - 1 + np.cumsum(is_halved)[longest[is_split]]
        halves = np.stack([cells[is_split]] * 2)
        local_ends = EDGES_OF_TETRAHEDRON[ranks[is_split].argmax(axis=1)]
        for half, corners in zip(halves, local_ends.T, strict=True):
            half[np.arange(len(half)), corners] = numbers
        cells = np.vstack([cells[~is_split], *halves])
        points = np.vstack([points, points[halved].mean(axis=1)])
        sizes = np.append(sizes, sizes[halved].mean(axis=1))
        floors = np.append(floors, np.zeros(len(halved)))
        is_chosen = np.append(is_chosen, np.ones(len(halved), dtype=bool))
    return points, np.vstack(finished), sizes
