"""Surfaces as pixels, with no display and no OpenGL, so that it also works on a cluster."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_crista.frames import Floats, Frame, Indices, Profile, Snapshot
from fem_crista.mesh.closest_points import QUARTERS

# ColorBrewer's RdYlBu (Cynthia Brewer), reversed. Its hue carries the value, which leaves the
# lightness to the shading.
_RAMP = ("4575b4", "74add1", "abd9e9", "e0f3f8", "fee090", "fdae61", "f46d43", "d73027")
_LAMP = np.array([-0.25, 0.4, 0.88]) / math.hypot(0.25, 0.4, 0.88)
_AMBIENT = 0.35
_PIXELS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class View:
    """An orthographic camera. The rows of `axes` point right, up and at the viewer."""

    axes: Floats
    low: Floats  # the window's corners, in nm along right and up
    high: Floats
    near: float = math.inf  # whatever lies nearer to the viewer is cut away

    def project(self, points: Floats) -> Floats:
        """Where points in space lie in the picture, in nm."""
        return points @ self.axes[:2].T

    def grid(self, width: int, height: int) -> tuple[int, int, float]:
        """The columns and rows of the largest picture that fits, and its nm per pixel."""
        span = self.high - self.low
        pitch = float(max(span / (width, height)))
        columns, rows = np.maximum(np.rint(span / pitch), 1).astype(int)
        return int(columns), int(rows), pitch


@dataclass(frozen=True)
class Picture:
    """Arrays of pixels, top row first. `light` is in (0, 1] on the surface and 0 beside it."""

    values: NDArray[np.floating]
    light: NDArray[np.floating]


SIDE_ON = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])


def view_of(points: Floats, axes: Floats | None = None) -> View:
    """A view of all the points: by default with the longest extent across, and a little turned."""
    if axes is None:
        # One point for each small box, so that a finely meshed part counts no more than others.
        boxes = np.rint((points - points.min(axis=0)) * (30 / (np.ptp(points, axis=0).max() or 1)))
        spread = np.cov(boxes[np.unique(boxes @ [1, 32, 32**2], return_index=True)[1]].T)
        # The bias settles a tie: z lies across the picture of a sphere.
        sizes, directions = np.linalg.eigh(spread + np.diag([0.04, 0, 0.08]) * np.trace(spread))
        right, up = (d * np.sign(d[np.abs(d).argmax()]) for d in directions.T[:0:-1])
        front = np.cross(right, up)
        if sizes[0] < 0.4 * sizes[1]:  # flat: show the rim beside the face
            up, front = _turned(up, front, 50)
        else:
            right, front = _turned(right, front, -15)
        axes = np.array([right, up, front])
    flat = points @ axes[:2].T
    margin = 0.02 * np.ptp(flat, axis=0).max() or 1.0
    return View(axes, flat.min(axis=0) - margin, flat.max(axis=0) + margin)


def cut_open(frame: Frame, view: View) -> View | None:
    """The view without its near half, if much is hidden inside, as cristae in a mitochondrion."""
    if isinstance(frame, Profile):
        return None
    a, b, c = frame.points[frame.cells[:, :3].T]
    layers = np.abs(np.cross(b - a, c - a) @ view.axes[2]).sum() / 2
    covered = (render(frame, frame.points[:, 0], view, 100, 100).light > 0).sum()
    # A convex shape covers its outline twice.
    if layers < 2.5 * covered * view.grid(100, 100)[2] ** 2:
        return None
    return replace(view, near=float(np.median(frame.points @ view.axes[2])))


def _turned(a: Floats, b: Floats, degrees: float) -> tuple[Floats, Floats]:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return cos * a + sin * b, cos * b - sin * a


def colours(shares: NDArray[np.floating]) -> Floats:
    """RGB in [0, 1] for values scaled to [0, 1]."""
    ramp = np.array([list(bytes.fromhex(colour)) for colour in _RAMP]) / 255
    stops = np.linspace(0, 1, len(ramp))
    return np.stack([np.interp(shares, stops, channel) for channel in ramp.T], axis=-1)


def magnitude(values: Floats) -> Floats:
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


def field_range(frame: Frame, field: str) -> tuple[float, float]:
    values = magnitude(frame.columns[field] if isinstance(frame, Profile) else frame.fields[field])
    return float(values.min()), float(values.max())


def colour_limits(low: float, high: float) -> tuple[float, float]:
    """The range of a colour scale, widened where it would show only round-off."""
    size = max(abs(low), abs(high))
    if high - low > 1e-9 * size:
        return float(low), float(high)
    return float(low - (size or 1)), float(high + (size or 1))


def round_length(limit: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is within `limit`."""
    decade = 10.0 ** math.floor(math.log10(limit))
    return max((step * decade for step in (2, 5) if step * decade <= limit), default=decade)


def flat_cells(snapshot: Snapshot) -> Indices:
    if (cells := snapshot.cells).shape[1] == 3:
        return cells
    return cells[:, QUARTERS].reshape(-1, 3)


def render(snapshot: Snapshot, values: Floats, view: View, width: int, height: int) -> Picture:
    """The nearest triangle at each pixel, smoothly shaded. `values` has one number a point."""
    columns, rows, pitch = view.grid(width, height)
    cells = flat_cells(snapshot)
    points = snapshot.points @ view.axes.T
    x = (points[:, 0] - view.low[0]) / pitch - 0.5
    y = (view.high[1] - points[:, 1]) / pitch - 0.5
    data = np.array([points[:, 2], values, _lighting(points, cells)])

    corners = cells.T[:, points[:, 2].take(cells.T).min(axis=0) <= view.near]
    (ax, bx, cx), (ay, by, cy) = xs, ys = x.take(corners), y.take(corners)
    left, top = np.ceil(xs.min(axis=0)).clip(0), np.ceil(ys.min(axis=0)).clip(0)
    across = (np.floor(xs.max(axis=0)).clip(None, columns - 1) - left + 1).clip(0)
    down = (np.floor(ys.max(axis=0)).clip(None, rows - 1) - top + 1).clip(0)
    twice_area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
    seen = np.flatnonzero((across * down > 0) & (np.abs(twice_area) > 1e-12))
    counts = (across * down).astype(int)

    pixels = np.zeros((3, rows * columns))
    pixels[0] = -np.inf
    batch_of = np.cumsum(counts[seen]) // _PIXELS_AT_ONCE
    for batch in np.split(seen, np.flatnonzero(np.diff(batch_of)) + 1):
        # Every pixel in the box around each triangle is a candidate.
        count = counts[batch]
        cell = np.repeat(batch, count)
        place = np.arange(len(cell)) - np.repeat(np.cumsum(count) - count, count)
        row, column = np.divmod(place, across.astype(int)[cell])
        dx, dy = column + (left - ax)[cell], row + (top - ay)[cell]
        b = (dx * (cy - ay)[cell] - dy * (cx - ax)[cell]) / twice_area[cell]
        c = (dy * (bx - ax)[cell] - dx * (by - ay)[cell]) / twice_area[cell]
        hit = np.flatnonzero((b >= -1e-9) & (c >= -1e-9) & (b + c <= 1 + 1e-9))
        cell, b, c = cell[hit], b[hit], c[hit]
        pixel = ((row[hit] + top[cell]) * columns + column[hit] + left[cell]).astype(int)
        first, second, third = corners.take(cell, axis=1)
        found = (
            data.take(first, 1) * (1 - b - c) + data.take(second, 1) * b + data.take(third, 1) * c
        )
        found[0, found[0] > view.near] = np.nan
        np.fmax.at(pixels[0], pixel, found[0])
        nearest = found[0] == pixels[0, pixel]
        pixels[1:, pixel[nearest]] = found[1:, nearest]
    return Picture(*pixels[1:].reshape(2, rows, columns))


def _lighting(points: Floats, cells: Indices) -> Floats:
    """Both sides are lit, and the faces need not agree on their orientation."""
    corners = np.ascontiguousarray(cells.T)
    at = np.ascontiguousarray(points.T).take(corners, axis=1)
    normals = np.cross(at[:, 1] - at[:, 0], at[:, 2] - at[:, 0], axis=0)
    facing, areas = (
        np.bincount(corners.ravel(), np.tile(weights, 3), len(points))
        for weights in (np.abs(_LAMP @ normals), np.sqrt((normals**2).sum(axis=0)))
    )
    return _AMBIENT + (1 - _AMBIENT) * facing / np.maximum(areas, 1e-300)


def is_tubular(profile: Profile) -> bool:
    """Whether a view from the side shows every point of the profile."""
    z = profile.columns["z_nm"]
    return bool((np.diff(z) > 0).all() and np.ptp(z) >= 1.5 * profile.columns["r_nm"].max())


def render_side_on(
    profile: Profile, values: Floats, view: View, width: int, height: int
) -> Picture:
    """`render` for a tubular profile and the axes SIDE_ON. It needs no triangles."""
    columns, rows, pitch = view.grid(width, height)
    z, r = profile.columns["z_nm"], profile.columns["r_nm"]
    across = view.low[0] + pitch * (np.arange(columns) + 0.5)
    up = (view.high[1] - pitch * (np.arange(rows)[:, None] + 0.5)).astype(np.float32)
    radius = np.interp(across, z, r, left=0, right=0).clip(1e-9).astype(np.float32)
    slope = np.interp(across, z, np.arctan2(np.gradient(r), np.gradient(z))).astype(np.float32)
    sine = (up / radius).clip(-1, 1)
    lamp = _LAMP.astype(np.float32)
    radial = lamp[1] * sine + lamp[2] * np.sqrt(1 - sine**2)
    facing = (np.cos(slope) * radial - np.sin(slope) * lamp[0]).clip(0)
    light = (_AMBIENT + (1 - _AMBIENT) * facing) * (np.abs(up) < radius - 1e-6)
    return Picture(np.broadcast_to(np.interp(across, z, values), light.shape), light)
