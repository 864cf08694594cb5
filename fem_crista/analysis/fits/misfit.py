"""How far measured points, or their pH, lie from one state of the membrane.

Each `*_misfit` function returns an array of two rows, with a column for each measurement. The first
row is the residual. The second is the distance in nm by which the place lies outside the membrane.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from fem_crista.errors import InputError
from fem_crista.frames import Floats, Frame, Profile, Snapshot
from fem_crista.mesh.closest_points import nearest_values
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import dot, norm, unit

# Facets near a pole lean a little either way. Up to this cosine, leaning inwards is no overhang.
_OVERHANG_TOLERANCE = 0.05
# The normals at the nodes lean against those of the cells, by up to about this angle in radians.
_NORMAL_TOLERANCE = 0.3
# A point is on the axis if its radius is below this fraction of the largest.
_ON_AXIS = 1e-9
# The closest point on a profile is sought among this many samples for each of its points.
_SAMPLES_PER_POINT = 32
# An edge that runs round the tube says nothing of r(z). It is left out if the product of the rises
# of its halves is below this fraction of a typical rise squared.
_LEAST_RISE = 1e-3
# Beside a pole no edge rises much. There an edge counts if r changes by this fraction of its
# length, and if the product of the rises of its halves exceeds that fraction of its rise squared.
_LEAST_RADIAL_CHANGE, _LEAST_EVENNESS = 0.3, 0.05
# The nodes of a quadratic triangle's three edges, each as its start, its middle and its end.
_EDGE_NODES = [0, 3, 1, 1, 4, 2, 2, 5, 0]


def is_graph(frame: Frame, z: Floats) -> bool:
    """Whether a shape has one radius at each height, so that it is the graph of a function r(z).

    A surface is tested over the range of the heights `z`. A profile is tested everywhere, and must
    have no pole, where the slope of r(z) is infinite.
    """
    if isinstance(frame, Snapshot):
        return not _has_overhang(frame, z.min(), z.max())
    rises = np.diff(frame.columns["z_nm"])
    return not _poles(frame).any() and bool((rises > 0).all() or (rises < 0).all())


def _has_overhang(frame: Snapshot, low: float, high: float) -> bool:
    """Whether any triangle between two heights faces the z axis while most face away from it."""
    corners = frame.points[frame.cells[:, :3]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    from_axis = corners.mean(axis=1)[:, :2]
    outwards = (normals[:, :2] * from_axis).sum(axis=1)
    outwards = outwards * np.sign(outwards.sum())  # whichever way the triangles are oriented
    norms = np.linalg.norm(normals, axis=1) * np.linalg.norm(from_axis, axis=1)
    faces_outwards = outwards >= -_OVERHANG_TOLERANCE * norms
    heights = corners[..., 2]
    in_range = (heights.max(axis=1) >= low) & (heights.min(axis=1) <= high)
    return not faces_outwards[in_range].all()


def _poles(frame: Profile) -> np.ndarray:
    """Return two booleans: whether a profile's first point, and its last, lie on the axis."""
    r = np.abs(frame.columns["r_nm"])
    return r[[0, -1]] < _ON_AXIS * r.max()


def outline(frame: Frame) -> Floats:
    """Return two rows: the height z of each point of a frame, and its radius r, both in nm."""
    if isinstance(frame, Profile):
        return np.array([frame.columns["z_nm"], frame.columns["r_nm"]])
    return np.array([frame.points[:, 2], np.hypot(*frame.points[:, :2].T)])


def radial_misfit(frame: Frame, z: Floats, r: Floats) -> Floats:
    """Return two rows: each measured radius less the frame's at its z, and z's way past an end.

    Past an end the radius is extrapolated, which only serves to lead a search back.
    """
    heights, radii = outline(frame)
    clipped = np.clip(z, heights.min(), heights.max())
    past_end = z - clipped
    if isinstance(frame, Snapshot):
        return np.array([r - _rms_radius(frame, clipped), np.abs(past_end)])
    order = np.argsort(heights)
    radius = CubicSpline(heights[order], radii[order])
    return np.array([r - radius(clipped) - radius(clipped, 1) * past_end, np.abs(past_end)])


class _ClosestPoints(NamedTuple):
    """Where a profile comes closest to some measured points.

    Attributes:
        curve: The profile as a spline (r, z), whose parameter is the index of its points.
        parameters: That parameter at the closest of many samples, for each measured point.
        tangents: The derivative of the spline there, which is not of length one.
        gaps: The vector (r, z) from there to the measured point.
    """

    curve: CubicSpline
    parameters: Floats
    tangents: Floats
    gaps: Floats


def _closest_points(frame: Profile, z: Floats, r: Floats) -> _ClosestPoints:
    """Find where a profile comes closest to each measured point (r, z), by sampling it finely."""
    # A point with r < 0 lies by the other half of the section.
    measured = np.column_stack([np.abs(r), z])
    points = np.column_stack([frame.columns["r_nm"], frame.columns["z_nm"]])
    curve = CubicSpline(np.arange(len(points)), points)
    samples = np.linspace(0, len(points) - 1, _SAMPLES_PER_POINT * len(points))
    closest = samples[KDTree(curve(samples)).query(measured)[1]]
    return _ClosestPoints(curve, closest, curve(closest, 1), measured - curve(closest))


def normal_misfit(frame: Frame, z: Floats, r: Floats) -> Floats:
    """Return two rows: each point's signed distance from a profile, and its way past an open end.

    The first is taken along the normal at the closest point, and the second along the tangent.
    """
    assert isinstance(frame, Profile)
    curve, closest, tangents, gaps = _closest_points(frame, z, r)
    tangents = tangents / np.hypot(*tangents.T)[:, None]
    along_normal = gaps[:, 0] * tangents[:, 1] - gaps[:, 1] * tangents[:, 0]
    at_open_end = (closest[:, None] == curve.x[[0, -1]]) & ~_poles(frame)
    outward_sign = at_open_end @ np.array([-1, 1])  # −1 at the first end, 1 at the last, else 0
    past_end = (gaps * tangents).sum(axis=1) * outward_sign
    return np.array([along_normal, np.maximum(past_end, 0)])


def surface_misfit(frame: Snapshot, points: Floats) -> Floats:
    """Return two rows: each point's signed distance from a surface, and its way past an open end.

    The first is taken along the normal at the closest point, and is positive towards the matrix.
    """
    surface = Surface(frame.points, frame.cells)
    closest = nearest_values(surface, np.hstack([frame.points, node_normals(surface)]), points)
    gaps, normals = points - closest[:, :3], unit(closest[:, 3:])
    along_normal = dot(gaps, normals)
    sideways = norm(gaps - along_normal[:, None] * normals)
    past_end = sideways - _NORMAL_TOLERANCE * np.abs(along_normal)
    return np.array([along_normal, np.maximum(past_end, 0)])


def surface_ph_misfit(frame: Snapshot, points: Floats, ph: Floats) -> Floats:
    """Return two rows: each measured pH less a surface's at its closest point, and the distance."""
    nodal = np.column_stack([frame.fields["ph"], frame.points])
    closest = nearest_values(Surface(frame.points, frame.cells), nodal, points)
    return np.array([ph - closest[:, 0], norm(closest[:, 1:] - points)])


def profile_ph_misfit(
    frame: Profile, z: Floats, r: Floats | None, ph: Floats, origin: str
) -> Floats:
    """Return two rows: each measured pH less a profile's at its closest point, and the distance.

    Without `r`, the profile's pH is taken at the height z. If the profile turns back in z, that
    raises an InputError, which names the data by their `origin`.
    """
    if r is not None:
        curve, closest, tangents, gaps = _closest_points(frame, z, r)
        # Project between the samples, or the pH would change in jumps as the shape moves.
        closest = closest + dot(gaps, tangents) / dot(tangents, tangents)
        closest = np.clip(closest, curve.x[0], curve.x[-1])
        return np.array([ph - CubicSpline(curve.x, frame.columns["ph"])(closest), norm(gaps)])
    heights = frame.columns["z_nm"]
    if len(set(np.sign(np.diff(heights)))) > 1:
        raise InputError(
            f"{origin}: z alone is no one place on this shape. Give x_nm and y_nm too."
        )
    order = np.argsort(heights)
    ph_at_height = CubicSpline(heights[order], frame.columns["ph"][order])
    clipped = np.clip(z, heights.min(), heights.max())
    return np.array([ph - ph_at_height(clipped), np.abs(z - clipped)])


def _rising_edges(frame: Snapshot) -> tuple[Floats, Floats]:
    """Return z and r² at the three nodes of each curved edge along which z rises or falls.

    Both arrays have a row for each edge. Edges that run round the axis are left out.
    """
    edges = frame.points[frame.cells[:, _EDGE_NODES].reshape(-1, 3)]
    heights = edges[..., 2]
    squares = (edges[..., :2] ** 2).sum(axis=2)
    rises = np.diff(heights, axis=1)  # of the two halves of each edge
    typical_rise = np.median(np.abs(rises).max(axis=1))
    is_steep = rises.prod(axis=1) > _LEAST_RISE * typical_rise**2
    lengths = np.linalg.norm(edges[:, 2] - edges[:, 0], axis=1)
    is_radial = np.ptp(np.sqrt(squares), axis=1) > _LEAST_RADIAL_CHANGE * lengths
    rises_evenly = rises.prod(axis=1) > _LEAST_EVENNESS * rises.sum(axis=1) ** 2
    kept = is_steep | (is_radial & rises_evenly)
    return heights[kept], squares[kept]


def _rms_radius(frame: Snapshot, z: Floats) -> Floats:
    """Return a surface's root-mean-square radius at each height, over the edges that cross it.

    Along an edge, r² is the parabola in z through its three nodes, by divided differences.
    """
    heights, squares = _rising_edges(frame)
    rises = np.diff(heights, axis=1)
    slopes = np.diff(squares, axis=1) / rises
    second_differences = (slopes[:, 1] - slopes[:, 0]) / rises.sum(axis=1)
    low, high = heights.min(axis=1), heights.max(axis=1)
    mean_squares = []
    for level in np.clip(z, low.min(), high.max()):
        distances = np.maximum(np.maximum(low - level, level - high), 0)
        crossing = distances == distances.min()  # or the nearest edges, if none crosses
        from_start, from_middle = (level - heights[crossing, :2]).T
        secants = slopes[crossing, 0] + from_middle * second_differences[crossing]
        mean_squares.append(np.mean(squares[crossing, 0] + from_start * secants))
    return np.sqrt(np.maximum(mean_squares, 0))
