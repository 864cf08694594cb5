"""The label under a Gaussian, on a cubic grid of its own, one tile at a time."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from fem_crista.frames import Floats, Indices
from fem_crista.importing.segmentations.voxels import BLOCK, Voxels

TILE = 28  # grid points along a tile
UPPER = np.triu_indices(3)
_TAIL = 4.0  # widths, beyond which the Gaussian is left out
_SHIFT = 0.2137  # of a step, so that no grid point lies in a plane of symmetry of the voxels


@dataclass(frozen=True)
class Blurred:
    value: Floats
    gradient: Floats
    hessian: Floats  # its `UPPER` entries

    @property
    def laplacian(self) -> Floats:
        return self.hessian[np.equal(*UPPER)].sum(axis=0)


@dataclass(frozen=True)
class Grid:
    """Each voxel is blurred as the box that it is, so unequal ones need no resampling."""

    voxels: Voxels
    width: float  # the Gaussian's standard deviation, in nm
    step: float  # nm
    continued: bool = False  # whether the label goes on beyond the box as it is at its faces

    def places(self, indices: Floats | Indices) -> Floats:
        return (indices + _SHIFT) * self.step

    def tiles(self) -> Iterator[Indices]:
        """The first grid point of each tile that the label may reach."""
        corners, size, reach = self.voxels.corners, self.voxels.size, 2 * self.width + 2 * self.step
        low = np.floor(((corners - 1) * size - reach) / (TILE * self.step)).astype(np.int64)
        high = np.floor(((corners + BLOCK) * size + reach) / (TILE * self.step)).astype(np.int64)
        steps = itertools.product(*map(range, (high - low).max(axis=0) + 1))
        found = [np.unique(np.minimum(low + step, high), axis=0) for step in steps]
        yield from TILE * np.unique(np.vstack(found), axis=0)

    def _weights(self, places: Floats, axis: int, low: int, high: int) -> Floats:
        """Of each voxel at each place, with the first two derivatives."""
        faces = (np.arange(low, high + 1) - 0.5) * self.voxels.size[axis]
        if self.continued:
            faces[0] -= 100 * TILE * self.step * (low == 0)
            faces[-1] += 100 * TILE * self.step * (high == self.voxels.counts[axis])
        # With its tail cut off, a point's value is the same from whichever tile.
        u = np.clip((faces - places[:, None]) / self.width, -_TAIL, _TAIL)
        bell = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
        return np.diff([ndtr(u), -bell / self.width, -u * bell / self.width**2], axis=2)

    def blurred(self, first: Indices, count: int, kind: Any = np.float64) -> Blurred | None:
        """On `count`³ grid points. None if all is 0."""
        places = self.places(first[:, None] + np.arange(count))
        size, counts, reach = self.voxels.size, self.voxels.counts, _TAIL * self.width
        low = np.clip(np.floor((places[:, 0] - reach) / size), 0, counts - 1).astype(np.int64)
        high = np.clip(np.ceil((places[:, -1] + reach) / size) + 1, 1, counts).astype(np.int64)
        if not (label := self.voxels.window(low, high)).any():
            return None
        x, y, z = (self._weights(places[a], a, low[a], high[a]).astype(kind) for a in range(3))
        along_z = [label.astype(kind).reshape(-1, label.shape[2]) @ weights.T for weights in z]

        @functools.cache
        def along_y(j: int, k: int) -> Floats:
            return (y[j] @ along_z[k].reshape(len(label), -1, count)).reshape(len(label), -1)

        def derivative(i: int, j: int, k: int) -> Floats:
            return (x[i] @ along_y(j, k)).reshape((count,) * 3)

        axes = np.eye(3, dtype=int)
        gradient = np.array([derivative(*orders) for orders in axes])
        hessian = np.array([derivative(*(axes[i] + axes[j])) for i, j in zip(*UPPER, strict=True)])
        return Blurred(derivative(0, 0, 0), gradient, hessian)
