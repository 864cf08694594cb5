"""The place, the perimeter and the diameters of each crista junction."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fem_crista.anatomy.contours import Contours, contours
from fem_crista.anatomy.membrane import InnerMembrane
from fem_crista.anatomy.necks import JUNCTION_LEVEL
from fem_crista.anatomy.views import LumenViews
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask, components, dot, norm, sum_by, unit

_SAME_WALL_COSINE = 0.5  # between the normals of two points of a loop that are neighbours
_NEAR_BALL = 1.5  # radii: the points within this distance of a ball's centre give the plane there
# Two points lie across the opening from each other if their tangents have this cosine or less, and
# the line between them has at most that cosine with the first tangent.
_FACING_COSINE, _MOST_SLANT = -0.9, 0.2
_FACING_SHARE = 0.3  # of an arc's points, that must look at another arc of the same junction
_LOOP_ERROR = 0.015  # of a length: what the choice among nearly equal loops leaves open


@dataclass(frozen=True)
class Junction:
    """The shortest loop round the neck of a crista, or the arcs of it that are in view. In nm.

    Attributes:
        number: From 1, by crista and then by falling perimeter.
        crista: The number of its crista.
        points: Points along the loop.
        centre: The centroid of the loop.
        perimeter: Its length, with straight lines across any gaps.
        seen_share: The share of that length which lies on the membrane. It is 1 for a whole loop.
        least_diameter: That of the largest ball that passes. None if no two walls are in view.
        greatest_diameter: The greatest distance between two of its points.
        position_error: How far the true membrane may lie from the loop.
    """

    number: int
    crista: int
    points: Floats
    centre: Floats
    perimeter: float
    seen_share: float
    least_diameter: float | None
    greatest_diameter: float
    position_error: float

    @property
    def perimeter_error(self) -> float:
        """The error bar of the perimeter. A loop that moves out by δ grows by 2π δ."""
        return 2 * np.pi * self.position_error + _LOOP_ERROR * self.perimeter

    def diameter_error(self, diameter: float | None) -> float | None:
        """Return the error bar of one of the junction's diameters, if that is known."""
        return diameter and 2 * self.position_error + _LOOP_ERROR * diameter


def _largest_ball(points: Floats, normals: Floats) -> float | None:
    """Return the diameter of the largest ball that passes through a closed loop.

    Unlike a caliper's width, this is the width of a slot also if the slot is bent. A ball that is
    tangent at p and passes through q has the diameter |q − p|² / (n · (p − q)). The largest of
    those that hold no point is then moved within the loop's plane there, by Nelder and Mead's
    method, since the normals have some noise.
    """
    offsets = points[:, None] - points
    depths = dot(offsets, normals[:, None])
    counts = (depths > 0) & (normals @ normals.T < _SAME_WALL_COSINE)
    if not counts.any():
        return None
    diameters = np.where(counts, dot(offsets, offsets) / np.maximum(depths, 1e-9), np.inf)
    tightest = np.nan_to_num(diameters.min(axis=1), posinf=0)
    best, radius = tightest.argmax(), tightest.max() / 2
    centre = points[best] - radius * normals[best]
    near = points[norm(points - centre) < _NEAR_BALL * radius]
    middle, plane = near.mean(axis=0), np.linalg.svd(near - near.mean(axis=0))[2][:2]

    def clearance(place: Floats) -> float:
        """Return the distance of the nearest point from a place in the plane."""
        return float(norm(points - middle - place @ plane).min())

    start = plane @ (centre - middle)
    bounds = [(x - radius / 3, x + radius / 3) for x in start]
    simplex = start + radius / 10 * np.eye(3, 2)
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.01}
    found = minimize(
        lambda x: -clearance(x), start, (), "Nelder-Mead", bounds=bounds, options=options
    )
    return 2 * clearance(found.x)


def _distance_across(points: Floats, tangents: Floats) -> float | None:
    """Return the median distance between the facing sides of a junction that is no single loop.

    A ball could slip out through a gap, so `_largest_ball` does not serve.
    """
    offsets = points[:, None] - points
    slants = np.abs(dot(unit(offsets), tangents[:, None]))
    faces = (tangents @ tangents.T < _FACING_COSINE) & (slants < _MOST_SLANT)
    if not faces.any():
        return None
    nearest = np.arange(len(points)), np.where(faces, norm(offsets), np.inf).argmin(axis=1)
    # A circle's chord that slants from the diameter is shorter by this factor.
    across = norm(offsets)[nearest] / np.sqrt(1 - np.minimum(slants[nearest], _MOST_SLANT) ** 2)
    return float(np.median(across[faces.any(axis=1)]))


def _bridges(points: Floats, segments: Indices) -> Indices:
    """Return the straight lines of least total length that close some arcs, as further segments."""
    ends, starts = np.setdiff1d(*segments.T[::-1]), np.setdiff1d(*segments.T)
    rows, columns = linear_sum_assignment(cdist(points[ends], points[starts]))
    return np.column_stack([ends[rows], starts[columns]])


def _facing_curves(lines: Contours, cristae: Indices, distances: Floats) -> Indices:
    """Return rows of two curves that face each other across the lumen of one crista."""
    curves, looking = lines.curves, np.flatnonzero(np.isfinite(distances))
    targets = lines.points[looking] - distances[looking, None] * lines.normals[looking]
    misses, seen = KDTree(lines.points).query(targets)
    is_hit = (misses < distances[looking]) & (cristae[seen] == cristae[looking])
    links = np.column_stack([curves[looking], curves[seen]])[is_hit]
    links, votes = np.unique(links, axis=0, return_counts=True)
    return links[votes > _FACING_SHARE * np.bincount(curves)[links[:, 0]]]


def _junction_of_points(lines: Contours, cristae: Indices, distances: Floats) -> Indices:
    """Label the contours' points by junction: a loop, or curves that continue or face each other.

    `cristae` has the crista of each point, and `distances` the width of the lumen there.
    """
    curves, links = lines.curves, [_facing_curves(lines, cristae, distances)]
    for crista in np.unique(cristae):
        own = lines.segments[cristae[lines.segments[:, 0]] == crista]
        links.append(curves[_bridges(lines.points, own)])
    return components(int(curves.max()) + 1, *np.vstack(links).T)[curves]


def _measure(lines: Contours, chosen: Mask, crista: int, errors: Floats) -> Junction:
    """Measure the junction that the chosen points of some contours make up, with no number yet."""
    segments = lines.segments[chosen[lines.segments[:, 0]]]
    bridges = _bridges(lines.points, segments)
    tails, heads = lines.points[np.vstack([segments, bridges]).T]
    lengths = norm(heads - tails) + 1e-12
    points = lines.points[chosen]
    # A lamella right across the mitochondrion has a slot all round, between two loops.
    if len(bridges) or np.ptp(lines.curves[chosen]):
        steps = np.repeat((heads - tails)[: len(segments)], 2, axis=0)
        tangents = unit(sum_by(segments.ravel(), steps, len(chosen)))
        least_diameter = _distance_across(points, tangents[chosen])
    else:
        least_diameter = _largest_ball(points, lines.normals[chosen])
    return Junction(
        number=0,
        crista=crista,
        points=points,
        centre=np.average((tails + heads) / 2, axis=0, weights=lengths),
        perimeter=float(lengths.sum()),
        seen_share=float(lengths[: len(segments)].sum() / lengths.sum()),
        least_diameter=least_diameter,
        greatest_diameter=float(cdist(points, points).max()),
        position_error=float(np.sqrt(np.mean(errors[chosen] ** 2))),
    )


def measure_junctions(
    membrane: InnerMembrane, views: LumenViews, levels: Floats, numbers: Indices
) -> list[Junction]:
    """Return the junctions of a membrane, in the order of their cristae and then the longest first.

    `levels` is the field φ of `necks.py`, and `numbers` the nearest crista of each vertex.
    """
    lines = contours(membrane.mesh, membrane.normals, levels, JUNCTION_LEVEL)
    if not len(lines.points):
        return []
    cristae, errors = numbers[lines.vertices], membrane.position_errors[lines.vertices]
    labels = _junction_of_points(lines, cristae, views.distances[lines.vertices])
    junctions = [
        _measure(lines, labels == label, int(cristae[labels == label][0]), errors)
        for label in np.unique(labels)
    ]
    junctions.sort(key=lambda junction: (junction.crista, -junction.perimeter))
    return [replace(each, number=number) for number, each in enumerate(junctions, start=1)]
