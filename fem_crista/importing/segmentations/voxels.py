"""The voxels of one label, in blocks, of which only those that hold some are stored."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask, norm

BLOCK = 16

# A ball about a typical point of a slab, with the slab's thickness for its radius, is this full.
_FILLED = 0.64
_PROBES, _WIDEST_PROBE = 400, 24  # their number, and the most voxels that one reaches


@dataclass(frozen=True)
class Voxels:
    """Voxel (i, j, k) has its centre at (i, j, k) × `size`. Outside the box there is no label."""

    table: Indices  # the number of each block of the box
    blocks: Mask  # the first is empty
    size: Floats  # nm
    counts: Indices  # of voxels along the box
    wrapped_by: int | None = None  # another thin label of the file, that covers this one

    def transposed(self, order: Indices) -> Self:
        blocks = self.blocks.transpose(0, *(order + 1))
        table, size, counts = self.table.transpose(order), self.size[order], self.counts[order]
        return replace(self, table=table, blocks=blocks, size=size, counts=counts)

    @cached_property
    def corners(self) -> Indices:
        """The first voxel of each block that is stored."""
        return BLOCK * np.argwhere(self.table)

    @cached_property
    def _per_block(self) -> Indices:
        return np.count_nonzero(self.blocks, axis=(1, 2, 3))[self.table[self.table > 0]]

    @property
    def count(self) -> int:
        return int(self._per_block.sum())

    @property
    def volume(self) -> float:
        return self.count * float(self.size.prod())

    def spreads(self) -> Floats:
        """The label's variance along each axis, block by block, in nm²."""
        return np.diag(np.cov(self.corners.T, fweights=self._per_block, ddof=0)) * self.size**2

    def sample(self, count: int) -> Indices:
        """Labelled voxels, spread evenly over the label."""
        # Steps of the golden ratio keep clear of any period in the voxels' order.
        ranks = (np.arange(count) * 0.6180339887 % 1 * self.count).astype(np.int64)
        stops, numbers = np.cumsum(self._per_block), self.table[self.table > 0]
        rows = np.searchsorted(stops, ranks, side="right")
        within = [
            np.flatnonzero(self.blocks[numbers[row]])[rank - stops[row]]
            for row, rank in zip(rows, ranks, strict=True)
        ]
        return self.corners[rows] + np.column_stack(np.unravel_index(within, (BLOCK,) * 3))

    def at(self, indices: Indices) -> Mask:
        inside = ((indices >= 0) & (indices < self.counts)).all(axis=-1)
        block, within = np.divmod(np.moveaxis(indices * inside[..., None], -1, 0), BLOCK)
        return self.blocks[self.table[*block], *within] & inside

    def between(self, points: Floats) -> Floats:
        """The label, interpolated linearly."""
        low, share = np.divmod(points / self.size, 1)
        first, shares = low.astype(np.int64), (1 - share, share)
        values = np.zeros(points.shape[:-1])
        for i, j, k in itertools.product((0, 1), repeat=3):
            weights = shares[i][..., 0] * shares[j][..., 1] * shares[k][..., 2]
            values += weights * self.at(first + np.array([i, j, k]))
        return values

    def window(self, low: Indices, high: Indices) -> Mask:
        """The voxels from `low` up to `high`, which lie in the box."""
        first = low // BLOCK
        blocks = self.blocks[self.table[*map(slice, first, -(-high // BLOCK))]]
        dense = blocks.transpose(0, 3, 1, 4, 2, 5).reshape(BLOCK * np.array(blocks.shape[:3]))
        return dense[*map(slice, low - BLOCK * first, high - BLOCK * first)]

    @cached_property
    def thickness(self) -> float:
        """In nm, taking the label for a slab. Counts in balls ignore how rough its walls are."""
        probes, step = self.sample(_PROBES), float(self.size.prod() ** (1 / 3))
        last = step, 1.0
        for radius in step * 1.2 ** np.arange(np.log(_WIDEST_PROBE) / np.log(1.2)):
            reach = np.ceil(radius / self.size).astype(np.int64)
            offsets = np.argwhere(np.ones(2 * reach + 1)) - reach
            weights = np.clip((radius - norm(offsets * self.size)) / step + 0.5, 0, 1)
            kept = np.flatnonzero(weights)[:: 1 + np.count_nonzero(weights) // 3000]
            found = self.at(probes[:, None] + offsets[kept]) @ weights[kept] / weights[kept].sum()
            if (filled := float(np.median(found))) < _FILLED:
                return float(np.interp(_FILLED, [filled, last[1]], [radius, last[0]]))
            last = radius, filled
        return last[0]
