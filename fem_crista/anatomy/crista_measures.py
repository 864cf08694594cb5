"""The area, width, curvature and depth of each crista, and how much of it is in view."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fem_crista.anatomy.contours import shares_above
from fem_crista.anatomy.junction_measures import Junction
from fem_crista.anatomy.membrane import InnerMembrane
from fem_crista.anatomy.necks import BORDER_LEVEL
from fem_crista.anatomy.views import LumenViews
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.ray_hits import nearest_distances
from fem_crista.mesh.triangles import Mask, Triangles

DOUBTFUL_LEVELS = 0.02, 0.6  # of φ: a crista might as well be said to begin anywhere between these
_LEAST_SLIDE = 4.0  # nm, or a bilayer: no segmentation shows more closely where a flare ends
# A ray that is longer than this many radii of curvature has left a rim or a tip, and runs along the
# lumen. One across a tube or a sphere is two radii long.
_LONGEST_RAY = 4.0
_MOST_LENGTHWISE = 0.25  # of the rays of a crista
# Slanting rays from its rim lift a small lamella's median above the distance of its parallel walls,
# by up to this share. A larger difference is the true spread of an irregular crista's widths.
_PARALLEL_COSINE, _MOST_RIM_BIAS = 0.95, 0.05
_LEAST_FACING_SHARE = 0.1  # of a crista's area: a width over less says nothing about the crista
_FACET_ERROR = 0.005  # of an area or a width, which flat facets may cut off
# A crista's depth is found exactly at so many vertices, chosen by so many points of the outer one.
_DEPTH_CANDIDATES, _COARSE_POINTS = 40, 5000


@dataclass(frozen=True)
class Crista:
    """The measures of one crista that need no mesh of its lumen. In nm, and weighted by area.

    Attributes:
        number: From 1, by falling area.
        pieces: The numbers of the connected pieces that it lies on.
        centre: The centroid of its membrane.
        area: That of its membrane in view, up to its junctions.
        area_error: The error bar of `area`.
        border_error: The part of that bar which comes from where the crista is said to begin.
        widths: The quartiles of the lumen's width. None if hardly any of it faces another wall.
        width_error: The error bar of the median width.
        facing_vertices: The vertices of the membrane from which the widths are measured.
        facing_share: The share of the area that has a width.
        curvature: The mean of c₁ + c₂.
        curvature_spread: The standard deviation of c₁ + c₂.
        depth: The greatest distance from the outer membrane.
        cut_rim: The length of its rims in the faces of the tomogram or of a crop.
        unseen_rim: The length of its other rims, beyond which the tomogram shows no membrane.
        position_error: How far the true membrane may lie from this one.
        rim_error: How far a true rim may lie from one of these.
        guessed_share: The share of the area on which the matrix's side is a guess.
    """

    number: int
    pieces: tuple[int, ...]
    centre: Floats
    area: float
    area_error: float
    border_error: float
    widths: Floats | None
    width_error: float | None
    facing_vertices: Indices
    facing_share: float
    curvature: float
    curvature_spread: float
    depth: float
    cut_rim: float
    unseen_rim: float
    position_error: float
    rim_error: float
    guessed_share: float


def crista_areas(mesh: Triangles, levels: Floats, level: float = BORDER_LEVEL) -> Floats:
    """Return the area of crista that each vertex stands for, if cristae begin at a `level`."""
    areas = mesh.areas * shares_above(mesh, levels, level)
    is_above = levels[mesh.faces] > level
    shares = is_above / np.maximum(is_above.sum(axis=1, keepdims=True), 1)
    return np.bincount(mesh.tails, (areas[:, None] * shares).ravel())


def quartiles_by_area(values: Floats, areas: Floats) -> Floats:
    """Return the three quartiles of some values, each of which stands for an area."""
    return np.quantile(values, [0.25, 0.5, 0.75], weights=areas, method="inverted_cdf")


def _has_width(membrane: InnerMembrane, views: LumenViews, numbers: Indices, areas: Floats) -> Mask:
    """Return whether each vertex, which stands for `areas` of crista, gives a width of its own one.

    Rays from a rim run along the lumen. A few leave the median as it is. But of a lamella that lies
    flat to the beam, little else is in view, and so they are left out where they are many.
    """
    faces_own = (views.opposite >= 0) & (numbers[membrane.mesh.faces[views.opposite, 0]] == numbers)
    lengths = np.where(faces_own, views.distances, 0)
    is_lengthwise = lengths * membrane.curvatures[:, 1] > _LONGEST_RAY
    lengthwise, facing = (np.bincount(numbers, areas * m) for m in (is_lengthwise, faces_own))
    return faces_own & ~(is_lengthwise & (lengthwise > _MOST_LENGTHWISE * facing)[numbers])


def _rim_lengths(mesh: Triangles) -> Floats:
    """Return the length of the mesh's boundary that each vertex stands for."""
    on_rim = mesh.faces_per_edge == 1
    halves = np.repeat(mesh.edge_lengths[on_rim], 2) / 2
    return np.bincount(mesh.edges[on_rim].ravel(), halves, len(mesh.points))


def _depths(points: Floats, members: list[Indices], outer: Triangles) -> Floats:
    """Return for each set of `members` of the points its greatest distance from an outer membrane.

    The search is slow from afar, so a coarse one first finds the candidates.
    """
    tree = KDTree(outer.points[:: 1 + len(outer.points) // _COARSE_POINTS])
    candidates = [
        np.resize(each[np.argsort(-tree.query(points[each])[0])], _DEPTH_CANDIDATES)
        for each in members
    ]
    distances = nearest_distances(outer, points[np.concatenate(candidates)])
    return distances.reshape(len(members), -1).max(axis=1)


def crista_shapes(
    membrane: InnerMembrane,
    outer: Triangles,
    views: LumenViews,
    levels: Floats,
    numbers: Indices,
    junctions: list[Junction],
) -> list[Crista]:
    """Return the measures of each crista, in the order of their numbers.

    `levels` is the field φ of `necks.py`, and `numbers` the nearest crista of each vertex.
    """
    mesh, count = membrane.mesh, int(numbers.max())
    if not count:
        return []
    vertex_areas = crista_areas(mesh, levels)
    members = [np.flatnonzero((numbers == n + 1) & (vertex_areas > 0)) for n in range(count)]
    most, least = (np.bincount(numbers, crista_areas(mesh, levels, at)) for at in DOUBTFUL_LEVELS)
    has_width, rims = _has_width(membrane, views, numbers, vertex_areas), _rim_lengths(mesh)
    total_curvatures = membrane.curvatures.sum(axis=1)

    def quartiles(vertices: Indices) -> Floats:
        """Return the quartiles by area of the lumen's width at some vertices."""
        return quartiles_by_area(views.distances[vertices], vertex_areas[vertices])

    def measure(number: int, own: Indices, depth: float) -> Crista:
        """Measure the crista that has the vertices `own`."""
        areas, curvatures = vertex_areas[own], total_curvatures[own]
        area = float(areas.sum())
        position_error = float(np.sqrt(membrane.position_errors[own] ** 2 @ areas / area))
        curvature = float(curvatures @ areas / area)
        facing_share = float(has_width[own] @ areas / area)
        across, widths, width_error = own[has_width[own]], None, None
        if facing_share > _LEAST_FACING_SHARE:
            widths = quartiles(across)
            parallel = across[views.alignments[across] > _PARALLEL_COSINE]
            rim_bias = abs(widths[1] - quartiles(parallel)[1]) if len(parallel) else 0.0
            rim_bias = min(rim_bias, _MOST_RIM_BIAS * widths[1])
            width_error = float(2 * position_error + _FACET_ERROR * widths[1] + rim_bias)
        # A surface that moves by δ along its normal gains δ ∫ (c₁ + c₂) dA.
        area_error = (position_error * abs(curvature) + _FACET_ERROR) * area
        perimeter = sum(
            each.perimeter * each.seen_share for each in junctions if each.crista == number
        )
        border_error = max(most[number] - area, area - least[number], _LEAST_SLIDE * perimeter)
        return Crista(
            number=number,
            pieces=tuple(np.unique(membrane.pieces[own]).tolist()),
            centre=areas @ mesh.points[own] / area,
            area=area,
            area_error=float(area_error + border_error + membrane.rim_error * rims[own].sum()),
            border_error=float(border_error),
            widths=widths,
            width_error=width_error,
            facing_vertices=across,
            facing_share=facing_share,
            curvature=curvature,
            curvature_spread=float(np.sqrt((curvatures - curvature) ** 2 @ areas / area)),
            depth=float(depth),
            cut_rim=float(rims[own] @ membrane.is_on_box[own]),
            unseen_rim=float(rims[own] @ ~membrane.is_on_box[own]),
            position_error=position_error,
            rim_error=membrane.rim_error,
            guessed_share=float(membrane.is_guessed[own] @ areas / area),
        )

    depths = _depths(mesh.points, members, outer)
    return list(map(measure, range(1, count + 1), members, depths))
