"""Nearly equilateral curved triangles on a surface of revolution."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.meridian import Meridian, Spacing, piece_regions
from fem_crista.mesh.surface import Surface


def _triangulate_band(low: Indices, high: Indices, low_shift: int, high_shift: int) -> Indices:
    """Return the triangles between two rings of evenly spaced vertices, `low` and `high`.

    Each ring is turned about the axis by its shift, in half edges. A ring of one vertex is a pole.
    Each edge of a ring makes one triangle, in the order of the angles of the edges' middles.
    """

    def angle_keys(ring: Indices, other: Indices, shift: int) -> Indices:
        """Return whole numbers in proportion to the angles of the middles of a ring's edges."""
        # Whole numbers keep the order exact, and with it the mesh's threefold symmetry.
        edge_count = len(ring) if len(ring) > 1 else 0
        return (2 * np.arange(edge_count) + 1 + shift) * len(other)

    low_keys, high_keys = angle_keys(low, high, low_shift), angle_keys(high, low, high_shift)
    on_low = np.argsort(np.concatenate([low_keys, high_keys]), kind="stable") < len(low_keys)
    # How many edges of each ring come before each triangle.
    i = np.cumsum(on_low) - on_low
    j = np.cumsum(~on_low) - ~on_low
    next_vertex = np.where(on_low, low[(i + 1) % len(low)], high[(j + 1) % len(high)])
    return np.column_stack([low[i % len(low)], next_vertex, high[j % len(high)]])


def _surface_points(meridian: Meridian, t: Floats, angle: Floats) -> Floats:
    """Return (x, y, z) on the surface of revolution, at meridian parameters `t` and azimuths."""
    r, z = meridian.at(t).T
    return np.column_stack([r * np.cos(angle), r * np.sin(angle), z])


def _closest_parameters(meridian: Meridian, points: Floats, t: Floats) -> Floats:
    """Return the meridian's parameter that is closest to each (x, y, z) point.

    Five steps of the Gauss–Newton method start from the guesses `t`.
    """
    target = np.column_stack([np.hypot(points[:, 0], points[:, 1]), points[:, 2]])
    for _ in range(5):
        tangent = meridian.tangent(t)
        slide = ((target - meridian.at(t)) * tangent).sum(axis=1) / (tangent**2).sum(axis=1)
        t = np.clip(t + slide, 0, len(meridian.pieces))
    return t


def revolve(meridian: Meridian, spacing: Spacing) -> tuple[Surface, Floats]:
    """Mesh a surface of revolution with curved triangles, in rings about the z axis.

    Return the mesh, and each node's parameter on the meridian. Every node lies on the exact
    surface, and a ring of edges follows each join of the meridian's pieces.
    """
    # Rings lie one height of an equilateral triangle apart, and every other ring is turned by half
    # an edge. A ring has a multiple of three vertices, and at least six.
    ring_t = spacing.vertices(stretch=np.sqrt(3) / 2)
    radii = meridian.at(ring_t)[:, 0]
    edges_per_ring = 2 * np.pi * radii / np.interp(ring_t, spacing.parameters, spacing.sizes)
    counts = np.where(radii > 0, 3 * np.maximum(2, np.ceil(edges_per_ring / 3 - 0.25)), 1).astype(
        int
    )
    rings = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])
    t = np.repeat(ring_t, counts)
    angles = [np.pi * (2 * np.arange(n) + i % 2) / n for i, n in enumerate(counts)]
    vertices = _surface_points(meridian, t, np.concatenate(angles))
    triangles = np.concatenate(
        [
            _triangulate_band(rings[i], rings[i + 1], i % 2, (i + 1) % 2)
            for i in range(len(rings) - 1)
        ]
    )

    sides = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    edge_keys, edge_of_side = np.unique(sides @ [len(t), 1], return_inverse=True)
    edges = np.column_stack(np.divmod(edge_keys, len(t)))
    chord_middles, edge_t = vertices[edges].mean(axis=1), t[edges].mean(axis=1)
    # The middle of an edge along a join must stay on that join.
    off_joins = (t[edges] != np.round(edge_t)[:, None]).any(axis=1)
    edge_t[off_joins] = _closest_parameters(meridian, chord_middles[off_joins], edge_t[off_joins])
    middles = _surface_points(
        meridian, edge_t, np.arctan2(chord_middles[:, 1], chord_middles[:, 0])
    )

    node_t = np.concatenate([t, edge_t])
    surface = Surface(
        np.concatenate([vertices, middles]),
        np.column_stack([triangles, len(t) + edge_of_side.reshape(-1, 3)]),
        {
            name: np.flatnonzero(node_t == ring_t[ring])
            for name, ring in zip(meridian.ends, (0, -1), strict=True)
            if radii[ring] > 0
        },
        piece_regions(meridian, t[triangles].mean(axis=1)),
    )
    return surface, node_t
