"""A z-buffer rasteriser in NumPy. It needs no display and no OpenGL, so it works on a cluster."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_crista.frames import Floats, Frame, Indices, Profile, Snapshot
from fem_crista.mesh.closest_points import QUARTERS

# ColorBrewer's RdYlBu (Cynthia Brewer), reversed. Its hue carries the value, which leaves the
# lightness to the shading.
_COLOUR_MAP = ("4575b4", "74add1", "abd9e9", "e0f3f8", "fee090", "fdae61", "f46d43", "d73027")
_LIGHT_DIRECTION = np.array([-0.25, 0.4, 0.88]) / math.hypot(0.25, 0.4, 0.88)
_AMBIENT = 0.35
_PIXELS_AT_ONCE = 50_000  # so few that their arrays stay in the processor's cache


@dataclass(frozen=True)
class View:
    """An orthographic camera. The rows of `axes` point right, up and at the viewer."""

    axes: Floats
    low: Floats  # the window's corners, in nm along right and up
    high: Floats
    near: float = math.inf  # whatever lies nearer to the viewer is cut away

    def project(self, points: Floats) -> Floats:
        """Return the coordinates of (x, y, z) points along the picture's right and up, in nm."""
        return points @ self.axes[:2].T

    def grid(self, width: int, height: int) -> tuple[int, int, float]:
        """Fit the view into `width` by `height` pixels: return columns, rows and nm per pixel."""
        span = self.high - self.low
        nm_per_pixel = float(max(span / (width, height)))
        columns, rows = np.maximum(np.rint(span / nm_per_pixel), 1).astype(int)
        return int(columns), int(rows), nm_per_pixel


@dataclass(frozen=True)
class Picture:
    """A rendered surface: the field's value and the brightness at each pixel, top row first.

    `light` is in (0, 1] on the surface, and 0 beside it.
    """

    values: NDArray[np.floating]
    light: NDArray[np.floating]


# The camera's axes that show z to the right and x upwards.
SIDE_ON = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])


def _principal_camera_axes(points: Floats) -> Floats:
    """Return a camera's right, up and front vectors, from the points' principal components.

    The longest extent lies across the picture, and the camera is turned a little to show depth.
    """
    # One point for each small box, so that a finely meshed part counts no more than others.
    boxes = np.rint((points - points.min(axis=0)) * (30 / (np.ptp(points, axis=0).max() or 1)))
    _, distinct = np.unique(boxes @ [1, 32, 32**2], return_index=True)
    covariance = np.cov(boxes[distinct].T)
    # The bias settles a tie: z lies across the picture of a sphere.
    bias = np.diag([0.04, 0, 0.08]) * np.trace(covariance)
    variances, directions = np.linalg.eigh(covariance + bias)
    longest, second = directions[:, 2], directions[:, 1]
    right = longest * np.sign(longest[np.abs(longest).argmax()])
    up = second * np.sign(second[np.abs(second).argmax()])
    front = np.cross(right, up)
    if variances[0] < 0.4 * variances[1]:  # flat: show the rim beside the face
        up, front = _rotate_pair(up, front, 50)
    else:
        right, front = _rotate_pair(right, front, -15)
    return np.array([right, up, front])


def view_of(points: Floats, axes: Floats | None = None) -> View:
    """Return a camera whose window holds all the points, with a small margin.

    The rows of `axes` point right, up and at the viewer. By default the points' longest extent lies
    across the picture, a little turned.
    """
    if axes is None:
        axes = _principal_camera_axes(points)
    projected = axes[:2] @ points.T
    low, high = projected.min(axis=1), projected.max(axis=1)
    margin = 0.02 * (high - low).max() or 1.0
    return View(axes, low - margin, high + margin)


def cut_open(frame: Frame, view: View) -> View | None:
    """Return the view with its near half cut away, if much of the surface is hidden inside.

    That is so for the cristae in a mitochondrion. Otherwise, and for a profile, return None.
    """
    if isinstance(frame, Profile):
        return None
    a, b, c = frame.points[frame.cells[:, :3].T]
    projected_area = np.abs(np.cross(b - a, c - a) @ view.axes[2]).sum() / 2
    covered_pixels = (render(frame, frame.points[:, 0], view, 100, 100).light > 0).sum()
    # A convex shape covers its outline twice.
    if projected_area < 2.5 * covered_pixels * view.grid(100, 100)[2] ** 2:
        return None
    return replace(view, near=float(np.median(frame.points @ view.axes[2])))


def _rotate_pair(a: Floats, b: Floats, degrees: float) -> tuple[Floats, Floats]:
    """Rotate two orthonormal vectors within their plane, `a` towards `b`, by `degrees`."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return cos * a + sin * b, cos * b - sin * a


def colours(shares: NDArray[np.floating]) -> Floats:
    """Map values in [0, 1] to colours from blue to red, with RGB in [0, 1] on a new last axis."""
    ramp = np.array([list(bytes.fromhex(colour)) for colour in _COLOUR_MAP]) / 255
    stops = np.linspace(0, 1, len(ramp))
    return np.stack([np.interp(shares, stops, channel) for channel in ramp.T], axis=-1)


def magnitude(values: Floats) -> Floats:
    """Return a scalar field as it is, with its sign, and a vector field's length at each point."""
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


def field_range(frame: Frame, field: str) -> tuple[float, float]:
    """Return the least and the largest value of a frame's field, or of a vector's length."""
    values = magnitude(frame.columns[field] if isinstance(frame, Profile) else frame.fields[field])
    return float(values.min()), float(values.max())


def colour_limits(low: float, high: float) -> tuple[float, float]:
    """Return the limits of a colour scale, widened if they would span only round-off."""
    size = max(abs(low), abs(high))
    if high - low > 1e-9 * size:
        return float(low), float(high)
    return float(low - (size or 1)), float(high + (size or 1))


def round_length(limit: float) -> float:
    """Return the largest of 1, 2 or 5 times a power of ten within `limit`, for a scale bar."""
    decade = 10.0 ** math.floor(math.log10(limit))
    return max((step * decade for step in (2, 5) if step * decade <= limit), default=decade)


def flat_cells(snapshot: Snapshot) -> Indices:
    """Return a snapshot's cells as flat triangles, with each six-node cell split into four."""
    if (cells := snapshot.cells).shape[1] == 3:
        return cells
    return cells[:, QUARTERS].reshape(-1, 3)


def render(snapshot: Snapshot, values: Floats, view: View, width: int, height: int) -> Picture:
    """Rasterise a surface with a z-buffer and Gouraud shading, within `width` by `height` pixels.

    `values` has one number for each point. Each pixel gets the value and the brightness of the
    triangle that is nearest to the camera there.
    """
    columns, rows, nm_per_pixel = view.grid(width, height)
    cells = flat_cells(snapshot)
    points = snapshot.points @ view.axes.T
    # Pixel coordinates, in which the centres of pixels are whole numbers.
    x = (points[:, 0] - view.low[0]) / nm_per_pixel - 0.5
    y = (view.high[1] - points[:, 1]) / nm_per_pixel - 0.5
    # The rows are the nearness to the camera, the field's value and the brightness.
    attributes = np.array([points[:, 2], values, _vertex_brightness(points, cells)])

    # The bounding box in pixels of each triangle (a, b, c) that is not wholly cut away.
    corners = cells.T[:, points[:, 2].take(cells.T).min(axis=0) <= view.near]
    xs, ys = x.take(corners), y.take(corners)
    ax, bx, cx = xs
    ay, by, cy = ys
    left, top = np.ceil(xs.min(axis=0)).clip(0), np.ceil(ys.min(axis=0)).clip(0)
    box_widths = (np.floor(xs.max(axis=0)).clip(None, columns - 1) - left + 1).clip(0).astype(int)
    box_heights = (np.floor(ys.max(axis=0)).clip(None, rows - 1) - top + 1).clip(0).astype(int)
    box_sizes = box_widths * box_heights
    twice_area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
    visible = np.flatnonzero((box_sizes > 0) & (np.abs(twice_area) > 1e-12))

    pixels = np.zeros((3, rows * columns))
    z_buffer = pixels[0]
    z_buffer[:] = -np.inf
    batch_of = np.cumsum(box_sizes[visible]) // _PIXELS_AT_ONCE
    for batch in np.split(visible, np.flatnonzero(np.diff(batch_of)) + 1):
        # Every pixel in a triangle's box is a candidate, with the barycentric coordinates b and c.
        count = box_sizes[batch]
        cell = np.repeat(batch, count)
        index_in_box = np.arange(len(cell)) - np.repeat(np.cumsum(count) - count, count)
        row, column = np.divmod(index_in_box, box_widths[cell])
        dx, dy = column + (left - ax)[cell], row + (top - ay)[cell]
        b = (dx * (cy - ay)[cell] - dy * (cx - ax)[cell]) / twice_area[cell]
        c = (dy * (bx - ax)[cell] - dx * (by - ay)[cell]) / twice_area[cell]
        inside = np.flatnonzero((b >= -1e-9) & (c >= -1e-9) & (b + c <= 1 + 1e-9))
        cell, b, c = cell[inside], b[inside], c[inside]
        pixel = ((row[inside] + top[cell]) * columns + column[inside] + left[cell]).astype(int)

        at_a, at_b, at_c = (attributes.take(corner, 1) for corner in corners.take(cell, axis=1))
        fragments = at_a * (1 - b - c) + at_b * b + at_c * c
        fragments[0, fragments[0] > view.near] = np.nan
        np.fmax.at(z_buffer, pixel, fragments[0])
        nearest = fragments[0] == z_buffer[pixel]
        pixels[1:, pixel[nearest]] = fragments[1:, nearest]
    return Picture(*pixels[1:].reshape(2, rows, columns))


def _vertex_brightness(points: Floats, cells: Indices) -> Floats:
    """Return the brightness at each point, in camera coordinates: ambient plus Lambertian light.

    It is the area-weighted mean over the point's triangles. Both sides are lit, so the triangles
    need not agree on their orientation.
    """
    corners = np.ascontiguousarray(cells.T)
    at = np.ascontiguousarray(points.T).take(corners, axis=1)
    normals = np.cross(at[:, 1] - at[:, 0], at[:, 2] - at[:, 0], axis=0)
    facing, areas = (
        np.bincount(corners.ravel(), np.tile(weights, 3), len(points))
        for weights in (np.abs(_LIGHT_DIRECTION @ normals), np.sqrt((normals**2).sum(axis=0)))
    )
    return _AMBIENT + (1 - _AMBIENT) * facing / np.maximum(areas, 1e-300)


def is_tubular(profile: Profile) -> bool:
    """Return whether a profile is an elongated tube with no overhang, all seen from the side."""
    z = profile.columns["z_nm"]
    return bool((np.diff(z) > 0).all() and np.ptp(z) >= 1.5 * profile.columns["r_nm"].max())


def render_side_on(
    profile: Profile, values: Floats, view: View, width: int, height: int
) -> Picture:
    """Render a tubular profile from the side, straight from its radius r(z), with no triangles.

    `view` must have the axes SIDE_ON, and `values` has one number for each point of the profile.
    The picture fits within `width` by `height` pixels.
    """
    columns, rows, nm_per_pixel = view.grid(width, height)
    z, r = profile.columns["z_nm"], profile.columns["r_nm"]
    across = view.low[0] + nm_per_pixel * (np.arange(columns) + 0.5)
    up = (view.high[1] - nm_per_pixel * (np.arange(rows)[:, None] + 0.5)).astype(np.float32)
    radius = np.interp(across, z, r, left=0, right=0).clip(1e-9).astype(np.float32)
    slope = np.interp(across, z, np.arctan2(np.gradient(r), np.gradient(z))).astype(np.float32)
    sine = (up / radius).clip(-1, 1)
    lamp = _LIGHT_DIRECTION.astype(np.float32)
    radial = lamp[1] * sine + lamp[2] * np.sqrt(1 - sine**2)
    facing = (np.cos(slope) * radial - np.sin(slope) * lamp[0]).clip(0)
    light = (_AMBIENT + (1 - _AMBIENT) * facing) * (np.abs(up) < radius - 1e-6)
    return Picture(np.broadcast_to(np.interp(across, z, values), light.shape), light)
