"""Gaussian blur of a label, with its first and second derivatives, sampled on a cubic grid.

The convolution is separable, and is exact for voxels that are boxes, so unequal voxels need no
resampling. The grid is evaluated one *tile* at a time, and only near the label.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import ndtr

from fem_crista.frames import Floats, Indices
from fem_crista.importing.segmentations.voxels import BLOCK, Voxels

TILE = 28  # grid points along each edge of a tile
UPPER_TRIANGLE = np.triu_indices(3)  # the rows and the columns of xx, xy, xz, yy, yz and zz
_CUTOFF = 4.0  # standard deviations, beyond which the Gaussian is left out
_GRID_SHIFT = 0.2137  # of a step, so that no grid point lies in a plane of symmetry of the voxels
# The orders of the derivatives along x, y and z: in the value, the gradient and the Hessian.
_DERIVATIVE_ORDERS = (
    *[(0, 0, 0)],
    *[(1, 0, 0), (0, 1, 0), (0, 0, 1)],
    *[(2, 0, 0), (1, 1, 0), (1, 0, 1), (0, 2, 0), (0, 1, 1), (0, 0, 2)],
)


@dataclass(frozen=True)
class BlurredTile:
    """The blurred label, from 0 to 1, and its derivatives on a box of grid points."""

    corner: Indices  # the grid index of the box's first point
    value: Floats  # (x, y, z)
    gradient: Floats  # (3, x, y, z), in 1/nm
    hessian: Floats  # (6, x, y, z), in 1/nm²: the entries xx, xy, xz, yy, yz and zz

    @property
    def laplacian(self) -> Floats:
        """The Laplacian of the blurred label, which is the trace of its Hessian, in 1/nm²."""
        rows, columns = UPPER_TRIANGLE
        return self.hessian[rows == columns].sum(axis=0)


@dataclass(frozen=True)
class BlurGrid:
    """A cubic grid on which a label is evaluated after convolution with a Gaussian."""

    voxels: Voxels
    sigma: float  # the Gaussian's standard deviation, in nm
    step: float  # between grid points, in nm
    extend_beyond_box: bool = False  # whether the voxels in the box's faces continue outwards

    def positions(self, indices: Floats | Indices) -> Floats:
        """Convert grid indices, which may be fractional, to coordinates in nm."""
        return (indices + _GRID_SHIFT) * self.step

    def tile_corners(self) -> Indices:
        """Return the grid index (i, j, k) of the first point of each tile near the label."""
        corners, size = self.voxels.block_corners, self.voxels.size
        margin = 2 * self.sigma + 2 * self.step
        tile_length = TILE * self.step
        # Each block of voxels reaches the tiles from `first` to `last`.
        first = np.floor(((corners - 1) * size - margin) / tile_length).astype(np.int64)
        last = np.floor(((corners + BLOCK) * size + margin) / tile_length).astype(np.int64)
        offsets = itertools.product(*map(range, (last - first).max(axis=0) + 1))
        tiles = [np.unique(np.minimum(first + offset, last), axis=0) for offset in offsets]
        return TILE * np.unique(np.vstack(tiles), axis=0)

    def _kernel_matrices(self, coordinates: Floats, axis: int, low: int, high: int) -> Floats:
        """Return the matrices for the blur along one axis, and for its first two derivatives.

        The shape is (order of derivative, coordinate, voxel), for the `coordinates` in nm and the
        voxels from `low` up to `high`. An entry is the Gaussian's integral over the voxel's length.
        """
        voxel_faces = (np.arange(low, high + 1) - 0.5) * self.voxels.size[axis]
        if self.extend_beyond_box:
            far = 100 * TILE * self.step
            if low == 0:
                voxel_faces[0] -= far
            if high == self.voxels.shape[axis]:
                voxel_faces[-1] += far
        # With the Gaussian's tail cut off, a point's value is the same from whichever tile.
        u = np.clip((voxel_faces - coordinates[:, None]) / self.sigma, -_CUTOFF, _CUTOFF)
        density = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
        antiderivatives = [ndtr(u), -density / self.sigma, -u * density / self.sigma**2]
        return np.diff(antiderivatives, axis=2)

    def evaluate(
        self, corner: Indices, count: int, dtype: DTypeLike = np.float64
    ) -> BlurredTile | None:
        """Return the blurred label and its derivatives on `count`³ grid points from `corner` on.

        The result is trimmed to the box of points that some labelled voxel contributes to. It is
        None if there is no such point.
        """
        coordinates = self.positions(corner[:, None] + np.arange(count))  # (axis, point)
        size, shape = self.voxels.size, self.voxels.shape
        margin = _CUTOFF * self.sigma
        low = np.clip(np.floor((coordinates[:, 0] - margin) / size), 0, shape - 1).astype(np.int64)
        high = np.clip(np.ceil((coordinates[:, -1] + margin) / size) + 1, 1, shape).astype(np.int64)
        label = self.voxels.dense_window(low, high)
        projection = label.any(axis=0)
        if not projection.any():
            return None

        kernels, first_points = [], []
        has_label = label.any(axis=(1, 2)), projection.any(axis=1), projection.any(axis=0)
        for axis in range(3):
            start, stop = np.flatnonzero(has_label[axis])[[0, -1]] + [0, 1]
            label = label[(slice(None),) * axis + (slice(start, stop),)]
            matrices = self._kernel_matrices(
                coordinates[axis], axis, low[axis] + start, low[axis] + stop
            )
            reached = np.flatnonzero(matrices[0].any(axis=1))
            if not len(reached):
                return None
            kernels.append(matrices[:, reached[0] : reached[-1] + 1].astype(dtype))
            first_points.append(reached[0])
        derivatives = _convolve(label.astype(dtype), *kernels)
        return BlurredTile(corner + first_points, derivatives[0], derivatives[1:4], derivatives[4:])


def _convolve(label: Floats, x_kernels: Floats, y_kernels: Floats, z_kernels: Floats) -> Floats:
    """Return the blur of a 3D array and its derivatives, in the order of `_DERIVATIVE_ORDERS`.

    Each axis has its kernels as matrices with the axes (order of derivative, grid point, voxel).
    """
    counts = x_kernels.shape[1], y_kernels.shape[1], z_kernels.shape[1]
    derivatives = np.empty((len(_DERIVATIVE_ORDERS), counts[0], counts[1] * counts[2]), label.dtype)
    rows = label.reshape(-1, label.shape[2])
    for z_order in range(3):
        along_z = (rows @ z_kernels[z_order].T).reshape(len(label), -1, counts[2])
        for y_order in range(3 - z_order):
            along_yz = (y_kernels[y_order] @ along_z).reshape(len(label), -1)
            for x_order in range(3 - z_order - y_order):
                index = _DERIVATIVE_ORDERS.index((x_order, y_order, z_order))
                np.matmul(x_kernels[x_order], along_yz, out=derivatives[index])
    return derivatives.reshape(-1, *counts)
