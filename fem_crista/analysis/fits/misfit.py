"""How far measured points lie from one state of the membrane."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from fem_crista.errors import InputError
from fem_crista.frames import Floats, Frame, Profile, Snapshot
from fem_crista.mesh.closest_points import nearest_values
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import dot, norm, unit

# The facets near a pole lean a little either way, without being an overhang.
_LEAN = 0.05
_LEAN_OF_CELLS = 0.3
# An edge that runs round the tube, and so rises by less than this, says nothing of r(z). Beside a
# pole none rises much. Those count that lead to it by this share of their length, and rise evenly.
_LEVEL, _LEADING, _EVEN = 1e-3, 0.3, 0.05


def is_graph(frame: Frame, z: Floats) -> bool:
    """Whether r is a function of z: for a surface, over the range of the heights `z`.

    A profile's must be so everywhere, and smooth too, which a pole is not.
    """
    if isinstance(frame, Snapshot):
        corners = frame.points[frame.cells[:, :3]]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        across = corners.mean(axis=1)[:, :2]
        outwards = (normals[:, :2] * across).sum(axis=1)
        sizes = np.linalg.norm(normals, axis=1) * np.linalg.norm(across, axis=1)
        heights = corners[..., 2]
        among = (heights.max(axis=1) >= z.min()) & (heights.min(axis=1) <= z.max())
        return bool((outwards * np.sign(outwards.sum()) >= -_LEAN * sizes)[among].all())
    rises = np.diff(frame.columns["z_nm"])
    return not _poles(frame).any() and bool((rises > 0).all() or (rises < 0).all())


def _poles(frame: Profile) -> np.ndarray:
    """Whether the first and the last point lie on the axis."""
    r = np.abs(frame.columns["r_nm"])
    return r[[0, -1]] < 1e-9 * r.max()


def outline(frame: Frame) -> Floats:
    """z and r, a row each."""
    if isinstance(frame, Profile):
        return np.array([frame.columns["z_nm"], frame.columns["r_nm"]])
    return np.array([frame.points[:, 2], np.hypot(*frame.points[:, :2].T)])


def radial_misfit(frame: Frame, z: Floats, r: Floats) -> Floats:
    """Two rows: the measured radius less the frame's, and the distance beyond an end.

    Beyond an end the first row only serves to lead a search back.
    """
    heights, radii = outline(frame)
    within = np.clip(z, heights.min(), heights.max())
    if isinstance(frame, Snapshot):
        return np.array([r - _mean_radius(frame, within), np.abs(z - within)])
    order = np.argsort(heights)
    curve = CubicSpline(heights[order], radii[order])
    return np.array([r - curve(within) - curve(within, 1) * (z - within), np.abs(z - within)])


def _nearest(frame: Profile, measured: Floats) -> tuple[CubicSpline, Floats]:
    """The profile against the number of its points, and where it is closest to each (r, z)."""
    points = outline(frame)[::-1].T
    curve = CubicSpline(np.arange(len(points)), points)
    fine = np.linspace(0, len(points) - 1, 32 * len(points))
    return curve, fine[KDTree(curve(fine)).query(measured)[1]]


def normal_misfit(frame: Frame, z: Floats, r: Floats) -> Floats:
    """Two rows: the distance along the normal, and that along the tangent beyond an open end."""
    assert isinstance(frame, Profile)
    # A point with r < 0 lies by the other half of the section.
    measured = np.column_stack([np.abs(r), z])
    curve, nearest = _nearest(frame, measured)
    tangent, gap = curve(nearest, 1), measured - curve(nearest)
    tangent /= np.hypot(*tangent.T)[:, None]
    at_open_end = (nearest[:, None] == curve.x[[0, -1]]) & ~_poles(frame)
    beyond = (gap * tangent).sum(axis=1) * (at_open_end @ np.array([-1, 1]))
    return np.array([gap[:, 0] * tangent[:, 1] - gap[:, 1] * tangent[:, 0], np.maximum(beyond, 0)])


def surface_misfit(frame: Snapshot, points: Floats) -> Floats:
    """The same, from curved triangles. The normal points to the matrix."""
    surface = Surface(frame.points, frame.cells)
    found = nearest_values(surface, np.hstack([frame.points, node_normals(surface)]), points)
    gaps, normals = points - found[:, :3], unit(found[:, 3:])
    across = dot(gaps, normals)
    # The normals at the nodes lean a little against the cells'.
    along = norm(gaps - across[:, None] * normals) - _LEAN_OF_CELLS * np.abs(across)
    return np.array([across, np.maximum(along, 0)])


def ph_misfit(
    frame: Frame, places: Floats | tuple[Floats, Floats | None], ph: Floats, origin: str
) -> Floats:
    """Two rows: the measured pH less that at the closest place, and the distance to that.

    `places` are points, or for a profile z and r.
    """
    if isinstance(frame, Snapshot):
        known = np.column_stack([frame.fields["ph"], frame.points])
        found = nearest_values(Surface(frame.points, frame.cells), known, np.asarray(places))
        return np.array([ph - found[:, 0], norm(found[:, 1:] - places)])
    (z, r), heights = places, frame.columns["z_nm"]
    if r is not None:
        curve, nearest = _nearest(frame, measured := np.column_stack([np.abs(r), z]))
        tangent, gap = curve(nearest, 1), measured - curve(nearest)
        # Between the samples, or the pH would change in jumps as the shape moves.
        nearest = np.clip(nearest + dot(gap, tangent) / dot(tangent, tangent), *curve.x[[0, -1]])
        return np.array([ph - CubicSpline(curve.x, frame.columns["ph"])(nearest), norm(gap)])
    if len(set(np.sign(np.diff(heights)))) > 1:
        raise InputError(
            f"{origin}: z alone is no one place on this shape. Give x_nm and y_nm too."
        )
    order, within = np.argsort(heights), np.clip(z, heights.min(), heights.max())
    along = CubicSpline(heights[order], frame.columns["ph"][order])
    return np.array([ph - along(within), np.abs(z - within)])


def _mean_radius(frame: Snapshot, z: Floats) -> Floats:
    """The root mean square of r over the curved edges that cross each height."""
    edges = frame.points[frame.cells[:, [0, 3, 1, 1, 4, 2, 2, 5, 0]].reshape(-1, 3)]
    heights, squares = edges[..., 2], (edges[..., :2] ** 2).sum(axis=2)
    rises = np.diff(heights, axis=1)
    steep = rises.prod(axis=1) > _LEVEL * np.median(np.abs(rises).max(axis=1)) ** 2
    lengths = np.linalg.norm(edges[:, 2] - edges[:, 0], axis=1)
    leading = np.ptp(np.sqrt(squares), axis=1) > _LEADING * lengths
    steep |= leading & (rises.prod(axis=1) > _EVEN * rises.sum(axis=1) ** 2)
    heights, squares, rises = heights[steep], squares[steep], rises[steep]
    slopes = np.diff(squares, axis=1) / rises
    bends = (slopes[:, 1] - slopes[:, 0]) / rises.sum(axis=1)
    low, high, radii = heights.min(axis=1), heights.max(axis=1), []
    for level in np.clip(z, low.min(), high.max()):
        gap = np.maximum(np.maximum(low - level, level - high), 0)
        cut = gap == gap.min()
        first, second = (level - heights[cut, :2]).T
        radii.append(np.mean(squares[cut, 0] + first * (slopes[cut, 0] + second * bends[cut])))
    return np.sqrt(np.maximum(radii, 0))
