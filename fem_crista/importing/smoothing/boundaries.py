"""Smoothing boundary loops, from ragged polygons to splines that keep their corners and planes."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.quadrics import QuadricPatches
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

# A ragged loop turns both ways by this many radians, at this share of its vertices. A polygon does
# not, and between its corners it turns by less than `_STRAIGHT_TURN`.
_ZIGZAG_TURN, _ZIGZAG_SHARE = 0.35, 0.08
_STRAIGHT_TURN = 0.1
_MIN_RAGGED_VERTICES = 6  # fewer cannot be told from a polygon
# A corner turns by more than so many radians, and so many times more than its neighbours.
_CORNER_TURN, _CORNER_RATIO = 0.5, 4
_FLAT_LOOP = 0.05  # the thickness over the width, below which a loop is planar but for noise
_CHORDS_PER_EDGE = 64  # that stand for a spline when points are projected onto it


def ragged_vertices(mesh: Triangles, on_cut: Mask) -> Mask:
    """Return a mask of the vertices of boundary loops that zigzag along the faces' edges.

    The vertices that `on_cut` marks, which a crop has made, are ignored and never ragged.
    """
    turning = mesh.boundary_turning()
    ragged = np.zeros(len(mesh.points), dtype=bool)
    for sides in mesh.loops:
        loop = mesh.tails[sides]
        loop = loop[~on_cut[loop]]
        if len(loop) < _MIN_RAGGED_VERTICES:
            continue
        excess = turning[loop] - turning[loop].mean()
        zigzag_count = min((excess > _ZIGZAG_TURN).sum(), (excess < -_ZIGZAG_TURN).sum())
        turns_both_ways = zigzag_count >= max(2, _ZIGZAG_SHARE * len(loop))
        is_uneven = np.median(np.abs(excess)) > _STRAIGHT_TURN
        is_mostly_straight = np.quantile(np.abs(turning[loop]), 0.7) <= _STRAIGHT_TURN
        ragged[loop] = turns_both_ways and is_uneven and not is_mostly_straight
    return ragged


def dangling_faces(mesh: Triangles, ragged: Mask) -> Mask:
    """Return a mask of the faces that hang on by one edge, and whose vertices are all `ragged`."""
    boundary_side_counts = np.bincount(mesh.boundary_sides // 3, minlength=len(mesh.faces))
    return (boundary_side_counts == 2) & ragged[mesh.faces].all(axis=1)


def sharp_corners(mesh: Triangles) -> Mask:
    """Return a mask of the boundary vertices where a loop turns sharply between smooth parts."""
    turning = np.abs(mesh.boundary_turning())
    corners = np.zeros(len(mesh.points), dtype=bool)
    for sides in mesh.loops:
        loop = mesh.tails[sides]
        at_neighbours = np.maximum(np.roll(turning[loop], 1), np.roll(turning[loop], -1))
        corners[loop] = turning[loop] > np.maximum(_CORNER_TURN, _CORNER_RATIO * at_neighbours)
    return corners


def _smooth_loops(points: Floats, counts: Indices, fixed: Mask, length: float) -> Floats:
    """Smooth closed polygons by penalised least squares: minimise ∫ |x − x0|² + length⁶ |x‴|² ds.

    `points` lists one polygon after another, and `counts` says how many points each has. The
    `fixed` points stay, and the stretches between them are smoothed separately, so that a fixed
    point can be a corner. Returns the new points.
    """
    count = len(points)
    firsts = np.cumsum(counts) - counts
    following = np.arange(1, count + 1)
    following[firsts + counts - 1] = firsts

    def polygon_sums(values: Floats) -> Floats:
        """Return at each point the sum of `values` over its polygon."""
        return np.repeat(np.add.reduceat(values, firsts), counts)

    steps = norm(points[following] - points)
    mean_steps = polygon_sums(steps) / np.repeat(counts, counts)
    steps = np.maximum(steps, 0.02 * mean_steps)  # a tiny edge would make the system singular
    lengths = np.minimum(length, polygon_sums(steps) / (6 * np.pi))  # a small loop must not shrink
    next_point = sparse.csr_array((np.ones(count), following, np.arange(count + 1)))
    mass = (steps + next_point.T @ steps) / 2
    difference = next_point - sparse.eye_array(count)
    second_derivative = (
        sparse.diags_array(1 / mass) @ difference.T @ sparse.diags_array(1 / steps) @ difference
    )
    third_difference = difference @ second_derivative
    edge_weights = lengths**6 / steps * ~(fixed | fixed[following])
    penalty = (third_difference.T @ sparse.diags_array(edge_weights) @ third_difference).tocsr()
    free = np.flatnonzero(~fixed)
    smoothed = points.copy()
    if len(free):
        system = (penalty + sparse.diags_array(mass)).tocsr()[free][:, free]
        offsets = points - np.repeat(points[firsts], counts, axis=0)
        smoothed[free] -= spsolve(system.tocsc(), (penalty @ offsets)[free])
    return smoothed


def _snap_to_axis_plane(points: Floats, tolerance: float) -> None:
    """Put a loop's points exactly into a plane across an axis, in place, if they nearly lie in it.

    Their standard deviation along the axis must be below `tolerance`, and small beside the width.
    """
    spreads = points.std(axis=0)
    axis = spreads.argmin()
    if 0 < spreads[axis] < min(tolerance, _FLAT_LOOP * np.median(spreads)):
        points[:, axis] = np.median(points[:, axis])


def smooth_boundaries(mesh: Triangles, fixed: Mask, length: float) -> Floats:
    """Return a mesh's points with its boundary loops smoothed below `length`, but where `fixed`.

    The nearby inner vertices follow. A loop that has no fixed vertex, and lies in a plane across
    an axis but for noise, is put exactly into that plane.
    """
    if not mesh.loops:
        return mesh.points.copy()
    loops = [mesh.tails[sides] for sides in mesh.loops]
    vertices, counts = np.concatenate(loops), np.array([len(loop) for loop in loops])
    all_smoothed = _smooth_loops(mesh.points[vertices], counts, fixed[vertices], length)
    shift = np.zeros_like(mesh.points)
    for loop, smoothed in zip(loops, np.split(all_smoothed, np.cumsum(counts)[:-1]), strict=True):
        if not fixed[loop].any():
            noise = norm(smoothed - mesh.points[loop]).mean()
            _snap_to_axis_plane(smoothed, tolerance=2 * noise)
        shift[loop] = smoothed - mesh.points[loop]
    return extend_boundary_shift(mesh, shift)


def extend_boundary_shift(mesh: Triangles, shift: Floats) -> Floats:
    """Return a mesh's points with the boundary moved by `shift`, and the inner vertices following.

    `shift` has a vector for each vertex. A few Jacobi sweeps of Laplace's equation make it fade
    out over the next rows of vertices.
    """
    is_inner = ~mesh.on_boundary[:, None]
    for _ in range(8):
        shift = np.where(is_inner, mesh.neighbour_mean(shift), shift)
    return mesh.points + shift


def smooth_ragged_loops(mesh: Triangles, ragged: Mask) -> Triangles:
    """Slide the `ragged` boundary vertices, and those near, along the surface to smooth the loops.

    The smoothing length is the median length of the ragged edges.
    """
    patches = QuadricPatches(mesh)
    ragged_sides = mesh.boundary_sides[ragged[mesh.tails[mesh.boundary_sides]]]
    length = float(np.median(mesh.edge_lengths[mesh.edge_of_side[ragged_sides]]))
    points = smooth_boundaries(mesh, ~ragged, length)
    is_near = (mesh.neighbours @ (mesh.neighbours @ ragged) > 0) & ~mesh.on_boundary
    for _ in range(4):
        points[is_near] = (points[is_near] + mesh.neighbour_mean(points)[is_near]) / 2
    moved = np.flatnonzero((points != mesh.points).any(axis=1))
    # Each vertex keeps its own height over its patch, so that one that barely slid barely moves.
    heights = mesh.points[moved] - patches.project_onto_patches(mesh.points[moved], moved)
    points[moved] = patches.project_onto_patches(points[moved], moved) + heights
    return mesh.moved(points)


def _boundary_segments(mesh: Triangles, corners: Mask) -> list[Indices]:
    """Return the runs of boundary vertices from corner to corner, with both ends included.

    A loop with no corner gives one run, which ends with its first vertex.
    """
    segments = []
    for sides in mesh.loops:
        loop = mesh.tails[sides]
        loop = np.roll(loop, -int(corners[loop].argmax()))  # to start at a corner, if there is one
        stops = [0, *(np.flatnonzero(corners[loop[1:]]) + 1), len(loop)]
        loop = np.append(loop, loop[0])
        segments += [loop[start : stop + 1] for start, stop in pairwise(stops)]
    return segments


class BoundarySplines:
    """Cubic splines through the boundary vertices of an open mesh, with kinks at its corners.

    `curvature` holds the splines' curvature at each vertex of the mesh, and 0 off the boundary.
    """

    def __init__(self, mesh: Triangles, corners: Mask) -> None:
        """Fit a spline, parametrised by chord length, from each of the `corners` to the next."""
        self.curvature = np.zeros(len(mesh.points))
        chords = []
        for vertices in _boundary_segments(mesh, corners):
            points = mesh.points[vertices]
            steps = norm(np.diff(points, axis=0))
            knots = np.append(0, np.cumsum(np.maximum(steps, 1e-3 * steps.mean())))  # must rise
            end_condition = "not-a-knot" if corners[vertices[0]] else "periodic"
            spline = CubicSpline(knots, points, bc_type=end_condition)
            self.curvature[vertices] = norm(spline(knots, 2))
            fractional_indices = np.linspace(0, len(steps), _CHORDS_PER_EDGE * len(steps) + 1)
            samples = spline(np.interp(fractional_indices, np.arange(len(knots)), knots))
            chords.append(np.stack([samples[:-1], samples[1:]], axis=1))
        self._chords = np.vstack(chords)  # (chord, end, axis)

    @cached_property
    def _chord_tree(self) -> KDTree:
        """A k-d tree of the middles of the short chords."""
        middles = (self._chords[:, 0] + self._chords[:, 1]) / 2
        return KDTree(middles, leafsize=32, balanced_tree=False)

    def project(self, points: Floats) -> Floats:
        """Project points onto the boundary splines, each by way of the nearest short chord."""
        start, end = self._chords[self._chord_tree.query(points)[1]].swapaxes(0, 1)
        tangents = unit(end - start)
        return start + dot(points - start, tangents)[:, None] * tangents
