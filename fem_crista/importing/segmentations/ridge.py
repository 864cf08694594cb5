"""The ridge of a blurred membrane label, as a net of triangles.

The ridge is where the label is highest along the normal, which is the axis along which it falls off
most sharply. That axis has no sign, so there is no field for marching cubes to cut. A surface net
(Gibson, MICCAI 1998) needs only to compare the two ends of each edge of the grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from fem_crista.frames import Floats, Indices
from fem_crista.importing.segmentations.gaussian_blur import TILE, UPPER, Grid
from fem_crista.mesh.triangles import Triangles, dot, norm, sum_by

# In grid steps: the Hessian is averaged over both widths, the first for tight bends and the second
# for noise and edges, and needs so many beyond a tile.
_AVERAGING, _HALO = (0.7, 1.7), 4
_FAINT = 0.03  # no edge that crosses the ridge ends at a lower value
_ALIGNED = 0.5  # the cosine between two normals, below which they belong to no one sheet
_STRIDES, _MARGIN = np.array([2**40, 2**20, 1]), 2**10  # give each grid point one number


@dataclass(frozen=True)
class _Band:
    """The grid points near the label, sorted by their numbers."""

    indices: Indices
    values: Floats
    normals: Floats
    slopes: Floats  # along the normals
    bends: Floats  # the second derivative along them


def _band(grid: Grid) -> _Band:
    inner = (slice(_HALO, -_HALO),) * 3
    parts = [(np.empty((0, 3), np.int64), *(np.empty(s) for s in (0, (0, 3), 0, 0)))]
    for first in grid.tiles():
        if (found := grid.blurred(first - _HALO, TILE + 2 * _HALO, np.float32)) is None:
            continue
        if not (near := (value := found.value[inner]) > _FAINT).any():
            continue
        # The crest weighs most, so that its normal also holds on the flanks and past an edge.
        weighted = np.maximum(found.value, _FAINT) ** 6 * found.hessian
        narrow, wide = (
            gaussian_filter(weighted, width, truncate=_HALO / max(_AVERAGING), axes=(1, 2, 3))
            for width in _AVERAGING
        )
        tensors = np.empty((2, near.sum(), 3, 3))
        for tensor, entries in zip(tensors, (narrow + wide, found.hessian), strict=True):
            tensor[:, *UPPER] = tensor[:, *UPPER[::-1]] = entries[:, *inner][:, near].T
        normals = np.linalg.eigh(tensors[0])[1][..., 0]
        slopes = dot(normals, found.gradient[:, *inner][:, near].T)
        bends = dot(normals, dot(tensors[1], normals[:, None]))
        parts.append((first + np.argwhere(near), value[near], normals, slopes, bends))
    whole = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort((whole[0] + _MARGIN) @ _STRIDES)
    return _Band(*(column[order] for column in whole))


def _crossings(band: _Band, axis: int, least: float) -> tuple[Indices, Floats]:
    """The edges along an axis that the ridge crosses: their numbers, and rows of place, height."""
    numbers = (band.indices + _MARGIN) @ _STRIDES
    b = np.minimum(np.searchsorted(numbers, numbers + _STRIDES[axis]), len(numbers) - 1)
    a = np.flatnonzero(numbers[b] == numbers + _STRIDES[axis])
    b = b[a]
    cosines = dot(band.normals[a], band.normals[b])
    start, end = band.slopes[a], np.sign(cosines) * band.slopes[b]
    crossed = (start * end < 0) & (np.abs(cosines) > _ALIGNED)
    a, b, t = a[crossed], b[crossed], start[crossed] / (start - end)[crossed]
    height, bend = ((1 - t) * field[a] + t * field[b] for field in (band.values, band.bends))
    places = band.indices[a] + np.outer(t, np.eye(3)[axis])
    kept = (height > least) & (bend < 0)  # the valley between two sheets is level too
    return numbers[a][kept], np.column_stack([places, height])[kept]


def ridge(grid: Grid, least: float) -> Triangles:
    """Where it is higher than `least`. Its `values` are the height; its faces point either way."""
    band, cubes, crossings = _band(grid), [], []
    for axis in range(3):
        edges, found = _crossings(band, axis, least)
        u, v = np.delete(_STRIDES, axis)
        cubes.append(edges[:, None] - np.array([0, u, u + v, v]))
        crossings.append(found)
    used, quads = np.unique(np.vstack(cubes), return_inverse=True)
    sums = sum_by(quads.ravel(), np.repeat(np.vstack(crossings), 4, axis=0), len(used))
    means = sums / np.bincount(quads.ravel())[:, None]
    points, quads = grid.places(means[:, :3]), quads.reshape(-1, 4)
    a, b, c, d = points[quads.T]
    quads = np.where((norm(d - b) < norm(c - a))[:, None], np.roll(quads, -1, axis=1), quads)
    faces = quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    return Triangles(points, faces, np.arange(len(faces)), means[faces, 3:])
