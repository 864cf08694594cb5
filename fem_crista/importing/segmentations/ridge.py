"""The ridge surface (height ridge) of a blurred membrane label, triangulated as a surface net.

The ridge is where the blurred label is highest along the membrane's normal. That normal is the
eigenvector of the Hessian with the most negative eigenvalue. It has no sign, so there is no scalar
field for marching cubes to cut. A surface net (Gibson, MICCAI 1998) needs only to compare the two
ends of each edge of the grid.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing import progress
from fem_crista.importing.segmentations.gaussian_blur import TILE, BlurGrid
from fem_crista.mesh.threads import map_in_threads
from fem_crista.mesh.triangles import Triangles, dot, norm, sum_by, unit

# In grid steps. For the normals, the Hessian is averaged by two Gaussians: the narrow one follows
# tight bends, and the wide one withstands noise and the edges of sheets.
_NARROW_AVERAGING = 0.7
_WIDE_AVERAGING = 1.7
_HALO = 4  # the grid points beyond a tile that this averaging needs
_TRUNCATION = _HALO / _WIDE_AVERAGING  # standard deviations, beyond which a Gaussian is left out
# In that average, a point's weight is this power of the blurred label. So the crest weighs most,
# and its normal also holds on the flanks and past the edge of a sheet.
_CREST_EXPONENT = 6
_MIN_VALUE = 0.03  # of the blurred label: no grid edge that crosses the ridge ends lower
_SAME_SHEET_COSINE = 0.5  # two normals with a smaller cosine do not belong to one sheet

# Each grid point (i, j, k) has one integer key, ((i, j, k) + offset) · strides.
_KEY_STRIDES = np.array([2**40, 2**20, 1])
_KEY_OFFSET = 2**10  # since indices may be negative


class _NarrowBand(NamedTuple):
    """The blurred label and its derivatives at the grid points near the label, a row for each."""

    indices: Indices  # (point, 3), in the grid
    values: Floats
    normals: Floats  # (point, 3), unit vectors of arbitrary sign
    slopes: Floats  # the first derivative along the normal
    second_derivatives: Floats  # along the normal


def _grid_keys(indices: Indices) -> Indices:
    """Encode grid indices (n, 3) as single integers, which sort by i, then by j, then by k."""
    return (indices + _KEY_OFFSET) @ _KEY_STRIDES


def _lowest_eigenvectors(entries: Floats) -> Floats:
    """Return the unit eigenvector (n, 3) of the lowest eigenvalue of symmetric 3 × 3 matrices.

    `entries` has the rows xx, xy, xz, yy, yz and zz. The eigenvalue comes from the trigonometric
    solution of the cubic (Smith, Commun. ACM 4, 168, 1961). With that taken off the diagonal, each
    column of the adjugate is a multiple of the eigenvector, and the longest is used.
    """
    xx, xy, xz, yy, yz, zz = entries.astype(float) / (np.abs(entries).max(axis=0) + 1e-37)
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = np.sqrt((xx**2 + yy**2 + zz**2) / 6 + (xy**2 + xz**2 + yz**2) / 3) + 1e-30
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.clip(determinant / (2 * spread**3), -1, 1)) / 3
    # A little below the eigenvalue, so that the adjugate does not vanish if that is a double one.
    lowest = 2 * spread * np.cos(angle + 2 * np.pi / 3) - 1e-7
    xx, yy, zz = xx - lowest, yy - lowest, zz - lowest
    a_xy, a_xz, a_yz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    diagonal = np.array([yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2])
    adjugate = np.array(
        [[diagonal[0], a_xy, a_xz], [a_xy, diagonal[1], a_yz], [a_xz, a_yz, diagonal[2]]]
    )
    return unit(adjugate[diagonal.argmax(axis=0), :, np.arange(len(mean))])


def _gaussian_average(fields: Floats, sigma: float, box: list[slice]) -> Floats:
    """Average `fields` (field, x, y, z) with a Gaussian of `sigma` grid steps, within a `box`.

    The fields count as 0 beyond their array. Along each axis the average is a product of matrices.
    """
    radius = round(_TRUNCATION * sigma)
    total = np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2).sum()
    matrices = []
    for count, part in zip(fields.shape[1:], box, strict=True):
        offsets = np.arange(count)[part, None] - np.arange(count)
        weights = np.exp(-((offsets / sigma) ** 2) / 2) * (np.abs(offsets) <= radius) / total
        matrices.append(weights.astype(fields.dtype))
    along_x = matrices[0] @ fields.reshape(*fields.shape[:2], -1)
    along_xy = matrices[1] @ along_x.reshape(-1, *fields.shape[2:])
    along_xyz = along_xy.reshape(-1, fields.shape[3]) @ matrices[2].T
    return along_xyz.reshape(len(fields), *(len(matrix) for matrix in matrices))


def _band_in_tile(grid: BlurGrid, corner: Indices) -> _NarrowBand | None:
    """Return the normal, and the derivatives along it, at one tile's grid points near the label.

    The normal is the eigenvector with the lowest eigenvalue of a local average of the Hessian.
    Returns None if the tile, whose first grid point is `corner`, has no such points.
    """
    tile = grid.evaluate(corner - _HALO, TILE + 2 * _HALO, np.float32)
    if tile is None:
        return None
    points = np.argwhere(tile.value > _MIN_VALUE)
    offsets = tile.corner + points - corner
    points = points[((offsets >= 0) & (offsets < TILE)).all(axis=1)]  # not those in the halo
    if not len(points):
        return None

    def at_points(fields: Floats, indices: Indices) -> Floats:
        """Return the values (field, point) of `fields` (field, x, y, z) at grid `indices`."""
        flat_indices = np.ravel_multi_index(tuple(indices.T), fields.shape[1:])
        return fields.reshape(len(fields), -1).take(flat_indices, axis=1)

    weighted_hessian = np.maximum(tile.value, _MIN_VALUE) ** _CREST_EXPONENT * tile.hessian
    low = points.min(axis=0)
    box = list(map(slice, low, points.max(axis=0) + 1))
    narrow, wide = (
        at_points(_gaussian_average(weighted_hessian, sigma, box), points - low)
        for sigma in (_NARROW_AVERAGING, _WIDE_AVERAGING)
    )
    normals = _lowest_eigenvectors(narrow + wide)
    x, y, z = normals.T
    products = np.array([x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z])
    return _NarrowBand(
        indices=tile.corner + points,
        values=tile.value[*points.T],
        normals=normals,
        slopes=dot(normals, at_points(tile.gradient, points).T),
        second_derivatives=(products * at_points(tile.hessian, points)).sum(axis=0),
    )


def _narrow_band(grid: BlurGrid) -> _NarrowBand:
    """Return the normals and derivatives at all grid points near the label, sorted by index."""
    # The empty first part gives the arrays their shapes, even if no tile has any points.
    nothing = np.empty(0)
    parts = [_NarrowBand(np.empty((0, 3), np.int64), nothing, np.empty((0, 3)), nothing, nothing)]
    corners = grid.tile_corners()
    in_tiles = map_in_threads(partial(_band_in_tile, grid), corners)
    parts += filter(None, progress.counted(progress.Stage.BLURRING, in_tiles, len(corners)))
    progress.begin(progress.Stage.EXTRACTING)
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(_grid_keys(columns[0]))
    return _NarrowBand(*(column[order] for column in columns))


def _ridge_crossings(band: _NarrowBand, axis: int, min_height: float) -> tuple[Indices, Floats]:
    """Find the grid edges along one axis that the ridge crosses.

    On such an edge the slope along the normal changes its sign, at a maximum above `min_height`.

    Returns:
        The key of each edge's first grid point, and a row for each edge with the crossing's three
        fractional grid indices and the height of the ridge there.
    """
    keys = _grid_keys(band.indices)
    neighbour_keys = keys + _KEY_STRIDES[axis]
    candidates = np.minimum(np.searchsorted(keys, neighbour_keys), len(keys) - 1)
    start = np.flatnonzero(keys[candidates] == neighbour_keys)
    end = candidates[start]

    # The normal at an edge's end is given the same sign as that at its start.
    cosines = dot(band.normals[start], band.normals[end])
    start_slopes = band.slopes[start]
    end_slopes = np.sign(cosines) * band.slopes[end]
    crossed = (start_slopes * end_slopes < 0) & (np.abs(cosines) > _SAME_SHEET_COSINE)
    start, end = start[crossed], end[crossed]
    fraction = start_slopes[crossed] / (start_slopes - end_slopes)[crossed]

    def at_crossings(field: Floats) -> Floats:
        return (1 - fraction) * field[start] + fraction * field[end]

    heights = at_crossings(band.values)
    positions = band.indices[start] + np.outer(fraction, np.eye(3)[axis])
    # The slope is 0 in the valley between two sheets too, but that is a minimum.
    is_ridge = (heights > min_height) & (at_crossings(band.second_derivatives) < 0)
    return keys[start][is_ridge], np.column_stack([positions, heights])[is_ridge]


def _split_quads(points: Floats, quads: Indices) -> Indices:
    """Split each quadrilateral (n, 4) along its shorter diagonal, and return triangles (2 n, 3)."""
    a, b, c, d = points[quads.T]
    second_is_shorter = norm(d - b) < norm(c - a)
    quads = np.where(second_is_shorter[:, None], np.roll(quads, -1, axis=1), quads)
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def ridge_surface(grid: BlurGrid, min_height: float) -> Triangles:
    """Triangulate the ridge of a blurred label, where the ridge is higher than `min_height`.

    This is a surface net. Each grid cube that the ridge passes gets one vertex, at the mean of the
    crossings on its edges, and each crossed edge joins the four cubes round it by two triangles.
    The mesh's `values` hold the ridge's height, and its faces are not consistently oriented.
    """
    band = _narrow_band(grid)
    cubes_round_edges = []
    crossings = []
    for axis in range(3):
        edge_keys, crossings_on_axis = _ridge_crossings(band, axis, min_height)
        u, v = np.delete(_KEY_STRIDES, axis)
        cubes_round_edges.append(edge_keys[:, None] - np.array([0, u, u + v, v]))
        crossings.append(crossings_on_axis)

    cubes, quads = np.unique(np.vstack(cubes_round_edges), return_inverse=True)
    sums = sum_by(quads.ravel(), np.repeat(np.vstack(crossings), 4, axis=0), len(cubes))
    means = sums / np.bincount(quads.ravel())[:, None]
    points = grid.positions(means[:, :3])
    heights = means[:, 3:]
    faces = _split_quads(points, quads.reshape(-1, 4))
    return Triangles(points, faces, np.arange(len(faces)), heights[faces])
