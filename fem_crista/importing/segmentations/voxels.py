"""The voxels of one label, as a block-sparse array: only blocks with labelled voxels are stored."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask, norm

BLOCK = 16  # voxels along each edge of a block

_GOLDEN_RATIO_FRACTION = 0.6180339887

# A slab fills this share of a ball about a typical point of the slab, if the ball's radius is the
# slab's thickness.
_FILL_AT_THICKNESS = 0.64
_BALL_COUNT = 400
_MAX_BALL_RADIUS = 24  # voxels
_BALL_GROWTH = 1.2  # the ratio of each radius that is tried to the one before
_MAX_VOXELS_PER_BALL = 3000  # a larger ball is subsampled


@dataclass(frozen=True)
class Voxels:
    """A 3D mask of the voxels of one label, stored as blocks of 16³ with empty blocks left out.

    Voxel (i, j, k) has its centre at (i, j, k) × `size`. Outside the box no voxel is labelled.
    """

    block_table: Indices  # for each block of the box, its index in `blocks`; 0 if it is empty
    blocks: Mask  # (block, 16, 16, 16); the first block is empty
    size: Floats  # of a voxel along each axis, in nm
    shape: Indices  # the number of voxels along each axis of the box
    wrapped_by: int | None = None  # the value of another thin label that covers this label

    def transposed(self, order: Indices) -> Self:
        """Return the same label with its axes permuted: new axis i is old axis `order[i]`."""
        return replace(
            self,
            block_table=self.block_table.transpose(order),
            blocks=self.blocks.transpose(0, *(order + 1)),
            size=self.size[order],
            shape=self.shape[order],
        )

    @property
    def block_corners(self) -> Indices:
        """The index (i, j, k) of the first voxel of each block that has labelled voxels."""
        return BLOCK * np.argwhere(self.block_table)

    @property
    def _stored_blocks(self) -> Indices:
        """The index in `blocks` of each nonempty block, in the order of `block_corners`."""
        return self.block_table[self.block_table > 0]

    @cached_property
    def _count_per_block(self) -> Indices:
        """The number of labelled voxels in each nonempty block, in the order of `block_corners`."""
        return np.count_nonzero(self.blocks, axis=(1, 2, 3))[self._stored_blocks]

    @property
    def count(self) -> int:
        """The number of labelled voxels."""
        return int(self._count_per_block.sum())

    @property
    def volume(self) -> float:
        """The volume of the labelled voxels, in nm³."""
        return self.count * float(self.size.prod())

    @property
    def mean_edge(self) -> float:
        """The geometric mean of a voxel's three edge lengths, in nm."""
        return float(self.size.prod() ** (1 / 3))

    def position_variances(self) -> Floats:
        """Return the variance of the labelled voxels' positions along each axis, in nm².

        Each voxel is counted at the corner of its block, so the result is only approximate.
        """
        covariance = np.cov(self.block_corners.T, fweights=self._count_per_block, ddof=0)
        return np.diag(covariance) * self.size**2

    def sample(self, count: int) -> Indices:
        """Return the indices (count, 3) of labelled voxels that are spread evenly over the label.

        The voxels are picked by the golden-ratio low-discrepancy sequence, which keeps clear of any
        period in their order of storage.
        """
        ranks = (np.arange(count) * _GOLDEN_RATIO_FRACTION % 1 * self.count).astype(np.int64)
        count_per_block = self._count_per_block
        cumulative = np.cumsum(count_per_block)
        rows = np.searchsorted(cumulative, ranks, side="right")
        ranks_in_block = ranks - (cumulative - count_per_block)[rows]
        flat_indices = [
            np.flatnonzero(self.blocks[block])[rank]
            for block, rank in zip(self._stored_blocks[rows], ranks_in_block, strict=True)
        ]
        in_block = np.column_stack(np.unravel_index(flat_indices, (BLOCK,) * 3))
        return self.block_corners[rows] + in_block

    @cached_property
    def _flat_storage(self) -> tuple[Indices, Mask]:
        """The blocks' voxels in one row, and where each block of the box starts in that row.

        Returns the starts first. They have a layer of empty blocks round the box.
        """
        return np.pad(self.block_table, 1).ravel() * BLOCK**3, self.blocks.ravel()

    def _address_parts(self, indices: Indices, axis: int) -> tuple[Indices, Indices]:
        """Return what voxels' `indices` along one axis add to their addresses in `_flat_storage`.

        The first part counts towards the block, and the second towards the place in the block.
        """
        block_counts = np.add(self.block_table.shape, 2)
        shifted = np.clip(indices + BLOCK, 0, BLOCK * block_counts[axis] - 1)
        blocks = shifted // BLOCK
        in_block = shifted - BLOCK * blocks
        return blocks * block_counts[axis + 1 :].prod(), in_block * BLOCK ** (2 - axis)

    def is_labelled(self, indices: Indices) -> Mask:
        """Return whether each voxel of `indices` (..., 3) is labelled. None is, outside the box."""
        starts, voxels = self._flat_storage
        x, y, z = (self._address_parts(indices[..., axis], axis) for axis in range(3))
        return voxels[starts[x[0] + y[0] + z[0]] + x[1] + y[1] + z[1]]

    def interpolate(self, points: Floats) -> Floats:
        """Interpolate the label (1 inside, 0 outside) trilinearly at `points` (..., 3), in nm."""
        starts, voxels = self._flat_storage
        # For each axis, the weight and the address of the voxel below each point, and that above.
        neighbours = []
        for axis in range(3):
            position = points[..., axis] / self.size[axis]
            floor = np.floor(position)
            fraction, below = position - floor, floor.astype(np.int64)
            lower = 1 - fraction, *self._address_parts(below, axis)
            upper = fraction, *self._address_parts(below + 1, axis)
            neighbours.append((lower, upper))
        values = np.zeros(points.shape[:-1])
        for x, y in itertools.product(*neighbours[:2]):
            weight, block, in_block = x[0] * y[0], x[1] + y[1], x[2] + y[2]
            for z in neighbours[2]:
                values += weight * z[0] * voxels.take(starts.take(block + z[1]) + in_block + z[2])
        return values

    def dense_window(self, low: Indices, high: Indices) -> Mask:
        """Return the label as a dense 3D mask, from voxel `low` up to but not including `high`.

        The window must lie within the box.
        """
        first_block = low // BLOCK
        stop_block = -(-high // BLOCK)  # rounded up
        blocks = self.blocks[self.block_table[*map(slice, first_block, stop_block)]]
        dense = blocks.transpose(0, 3, 1, 4, 2, 5).reshape(BLOCK * np.array(blocks.shape[:3]))
        corner = BLOCK * first_block
        return dense[*map(slice, low - corner, high - corner)]

    def _median_ball_fill(self, centres: Indices, radius: float) -> float:
        """Return the median share that the label fills of balls about the voxels `centres`.

        The `radius` is in nm. A voxel on the surface of a ball counts in part.
        """
        half_widths = np.ceil(radius / self.size).astype(np.int64)
        offsets = np.argwhere(np.ones(2 * half_widths + 1)) - half_widths
        weights = np.clip((radius - norm(offsets * self.size)) / self.mean_edge + 0.5, 0, 1)
        in_ball = np.flatnonzero(weights)
        used = in_ball[:: 1 + len(in_ball) // _MAX_VOXELS_PER_BALL]
        labelled = self.is_labelled(centres[:, None] + offsets[used])
        return float(np.median(labelled @ weights[used] / weights[used].sum()))

    @cached_property
    def thickness(self) -> float:
        """The thickness of the label in nm, if the label is taken for a slab.

        It is the radius at which balls about labelled voxels are 64% full. Counting voxels in balls
        ignores how rough the walls are. Beyond about 22 voxels, the result is only a lower bound.
        """
        centres = self.sample(_BALL_COUNT)
        exponents = np.arange(np.log(_MAX_BALL_RADIUS) / np.log(_BALL_GROWTH))
        last_radius = self.mean_edge
        last_fill = 1.0
        for radius in self.mean_edge * _BALL_GROWTH**exponents:
            fill = self._median_ball_fill(centres, radius)
            if fill < _FILL_AT_THICKNESS:
                return float(
                    np.interp(_FILL_AT_THICKNESS, [fill, last_fill], [radius, last_radius])
                )
            last_radius, last_fill = radius, fill
        return last_radius
