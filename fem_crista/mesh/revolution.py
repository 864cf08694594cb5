"""Nearly equilateral curved triangles on a surface of revolution."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.meridian import Meridian, Spacing, piece_regions
from fem_crista.mesh.surface import Surface


def _band(low: Indices, high: Indices, low_shift: int, high_shift: int) -> Indices:
    """Triangles between two rings of vertices, each turned by `shift` half edges."""
    # Each ring edge makes a triangle. Whole-number keys keep the order of the edges' middles
    # exact, and with it the mesh's threefold symmetry.
    keys = [
        (2 * np.arange(len(ring)) + 1 + shift) * len(other) if len(ring) > 1 else ring[:0]
        for ring, other, shift in ((low, high, low_shift), (high, low, high_shift))
    ]
    on_low = np.argsort(np.concatenate(keys), kind="stable") < len(keys[0])
    i, j = np.cumsum(on_low) - on_low, np.cumsum(~on_low) - ~on_low
    ahead = np.where(on_low, low[(i + 1) % len(low)], high[(j + 1) % len(high)])
    return np.column_stack([low[i % len(low)], ahead, high[j % len(high)]])


def _placed(meridian: Meridian, t: Floats, angle: Floats) -> Floats:
    r, z = meridian.at(t).T
    return np.column_stack([r * np.cos(angle), r * np.sin(angle), z])


def _closest(meridian: Meridian, points: Floats, t: Floats) -> Floats:
    target = np.column_stack([np.hypot(points[:, 0], points[:, 1]), points[:, 2]])
    for _ in range(5):
        tangent = meridian.tangent(t)
        slide = ((target - meridian.at(t)) * tangent).sum(axis=1) / (tangent**2).sum(axis=1)
        t = np.clip(t + slide, 0, len(meridian.pieces))
    return t


def revolve(meridian: Meridian, spacing: Spacing) -> tuple[Surface, Floats]:
    """The mesh, and each node's parameter on the meridian.

    Every node lies on the exact surface, and a ring of edges follows each join of pieces.
    """
    levels = spacing.vertices(stretch=np.sqrt(3) / 2)
    radii = meridian.at(levels)[:, 0]
    girths = 2 * np.pi * radii / np.interp(levels, spacing.parameters, spacing.sizes)
    counts = np.where(radii > 0, 3 * np.maximum(2, np.ceil(girths / 3 - 0.25)), 1).astype(int)
    rings = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])
    t = np.repeat(levels, counts)
    angles = [np.pi * (2 * np.arange(n) + i % 2) / n for i, n in enumerate(counts)]
    vertices = _placed(meridian, t, np.concatenate(angles))
    triangles = np.concatenate(
        [_band(rings[i], rings[i + 1], i % 2, (i + 1) % 2) for i in range(len(rings) - 1)]
    )

    sides = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    codes, edge_of_side = np.unique(sides @ [len(t), 1], return_inverse=True)
    edges = np.column_stack(np.divmod(codes, len(t)))
    chord_middles, edge_t = vertices[edges].mean(axis=1), t[edges].mean(axis=1)
    free = (t[edges] != np.round(edge_t)[:, None]).any(axis=1)
    edge_t[free] = _closest(meridian, chord_middles[free], edge_t[free])
    middles = _placed(meridian, edge_t, np.arctan2(chord_middles[:, 1], chord_middles[:, 0]))

    node_t = np.concatenate([t, edge_t])
    surface = Surface(
        np.concatenate([vertices, middles]),
        np.column_stack([triangles, len(t) + edge_of_side.reshape(-1, 3)]),
        {
            name: np.flatnonzero(node_t == levels[ring])
            for name, ring in zip(meridian.ends, (0, -1), strict=True)
            if radii[ring] > 0
        },
        piece_regions(meridian, t[triangles].mean(axis=1)),
    )
    return surface, node_t
