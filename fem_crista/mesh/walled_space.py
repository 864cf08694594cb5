"""The space behind an open membrane, closed by the least walls that will do.

A tomogram shows a lumen between sheets whose rims are missing, or are cut off by its box. The
Delaunay tetrahedra of all vertices fill the gaps between those sheets. Which of them are lumen is
decided by a minimal cut of their adjacency graph, as in Labatut, Pons and Keriven (2009), Comput.
Graph. Forum 28, 2275. The cost of a choice is an area:

- that of each wall, which is a side of the lumen that lies on no membrane;
- that of the membrane which is left with no lumen behind it;
- and many times that of any membrane which has the lumen on its matrix's side.

The walls run straight from rim to rim, but for those that stand in for a missing outer membrane.
"""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.conforming_delaunay import (
    FACES_OF_TETRAHEDRON,
    nearly_conforming_tetrahedra,
    right_handed,
    signed_volumes,
    simplex_keys,
)
from fem_crista.mesh.even_points import even_points
from fem_crista.mesh.facing_walls import facing_facets, missing_outer_points
from fem_crista.mesh.ray_hits import nearest_distances
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.touching_sheets import parted
from fem_crista.mesh.triangles import Mask, Triangles, components, norm

# What a side of the space lies on.
MEMBRANE, OUTER, WALL = range(3)

# The cost of leaving a membrane dry, over its area. A sheet that overhangs its partner is then
# covered by a slanting wall as far as twice their distance, and a lone flat sheet gets no lumen.
_DRY_COST = 0.9
_DRY_COST_IF_FACING = 10.0
_WRONG_SIDE_COST = 30.0
_ON_SURFACE = 0.12  # of a triangle's longest edge: a triangle that is closer lies on a membrane
_LONGEST_OUTER_EDGE = 3.0  # in spacings of the outer membrane's points. A longer one spans a gap
_FEWEST_CELLS = 12  # a smaller pocket is a sliver at a rim
_LARGEST_CAPACITY = 2**30  # SciPy's flows are whole numbers of 32 bits


@dataclass(frozen=True)
class WalledSpace:
    """Tetrahedra, with no inner points, that fill the space behind a membrane. In nm.

    Attributes:
        membrane: The facets. Those of sheets that touched have been parted.
        points: The membrane's vertices, then any on its edges, and then the outer membrane's, with
            any that stand in for it.
        cells: Rows of four points, in right-handed order. Not all points are in one.
        sides: The triangles that bound the space, as rows of three points.
        kinds: For each side, what it lies on: `MEMBRANE`, `OUTER`, or nothing, as a `WALL`.
        owners: For each side, the cell that it bounds.
        first_outer: The number of the outer membrane's first point.
        outer_spacing: The distance between the outer membrane's points.
    """

    membrane: Triangles
    points: Floats
    cells: Indices
    sides: Indices
    kinds: Indices
    owners: Indices
    first_outer: int
    outer_spacing: float

    @cached_property
    def cell_volumes(self) -> Floats:
        """The volume of each cell."""
        return signed_volumes(self.points, self.cells)

    @cached_property
    def side_areas(self) -> Floats:
        """The area of each side."""
        return Triangles.bare(self.points, self.sides).areas

    @cached_property
    def regions(self) -> Indices:
        """For each point, the number of its connected region. One in no cell is a region alone."""
        first, others = np.broadcast_arrays(self.cells[:, :1], self.cells)
        return components(len(self.points), first.ravel(), others.ravel())

    @cached_property
    def is_wet(self) -> Mask:
        """Whether each vertex of the membrane is a vertex of the space."""
        return np.isin(np.arange(len(self.membrane.points)), self.cells)

    def is_joined_to(self, sides: Mask) -> Mask:
        """Return whether each point lies in a region that has one of the chosen sides."""
        return np.isin(self.regions, self.regions[self.sides[sides]])


def _lie_on(surface: Triangles, points: Floats, triangles: Indices, candidates: Mask) -> Mask:
    """Return which of the `candidates` among some triangles of points lie on a surface."""
    lie_on = np.zeros(len(triangles), dtype=bool)
    if candidates.any():
        tested = Triangles.bare(points, triangles[candidates])
        longest = norm(tested.sides).max(axis=1)
        lie_on[candidates] = nearest_distances(surface, tested.centres) < _ON_SURFACE * longest
    return lie_on


def _source_side(links: Indices, weights: Floats, sources: Floats, sinks: Floats) -> Mask:
    """Return the nodes on the source's side of a graph's minimal cut, by Dinic's algorithm.

    `links` has a row of two nodes for each of the `weights`. `sources` and `sinks` are each node's
    weights to the source and to the sink.
    """
    count = len(sources)
    nodes, source, sink = np.arange(count), np.full(count, count), np.full(count, count + 1)
    tails = np.concatenate([*links.T, source, nodes])
    heads = np.concatenate([*links.T[::-1], nodes, sink])
    scaled = np.concatenate([weights, weights, sources, sinks]) * (
        _LARGEST_CAPACITY / sources.sum()
    )
    capacities = np.ceil(np.minimum(scaled, _LARGEST_CAPACITY / 2)).astype(np.int32)
    graph = sparse.csr_array((capacities, (tails, heads)), shape=(count + 2, count + 2))
    graph.eliminate_zeros()
    residual = graph - maximum_flow(graph, count, count + 1).flow
    residual.eliminate_zeros()
    reached = breadth_first_order(residual, count, return_predecessors=False)
    return np.isin(nodes, reached)


@dataclass(frozen=True)
class _Adjacency:
    """The triangles between Delaunay tetrahedra, of those that touch none of the far corners.

    Attributes:
        triangles: Rows of three points.
        cells: The two tetrahedra at each triangle.
        apexes: The vertex of each of those that is not the triangle's.
        keys: The sorted number of each triangle, by `simplex_keys`.
    """

    triangles: Indices
    cells: Indices
    apexes: Indices
    keys: Indices


def _adjacency(tetrahedra: Indices, count: int) -> _Adjacency:
    """Pair the tetrahedra across their triangles. The points from `count` on are far corners."""
    triangles = tetrahedra[:, FACES_OF_TETRAHEDRON].reshape(-1, 3)
    near = np.flatnonzero(triangles.max(axis=1) < count)
    keys = simplex_keys(triangles[near], count)
    pairs = near[np.argsort(keys, kind="stable")].reshape(-1, 2)  # as 4 × tetrahedron + face
    return _Adjacency(
        triangles[pairs[:, 0]], pairs // 4, tetrahedra.ravel()[pairs], np.sort(keys)[::2]
    )


def _behind_and_in_front(
    facets: Triangles, points: Floats, adjacency: _Adjacency
) -> tuple[Indices, Indices, Indices]:
    """Find the facets that are triangles of the tetrahedra.

    Returns their numbers among the `facets`, their numbers in `adjacency`, and a row for each with
    the tetrahedron behind it and that in front.
    """
    keys = simplex_keys(facets.faces, len(points))
    rows = np.minimum(np.searchsorted(adjacency.keys, keys), len(adjacency.keys) - 1)
    found = np.flatnonzero(adjacency.keys[rows] == keys)
    rows = rows[found]
    apexes = adjacency.apexes[rows]
    # The lower of two apexes is no far corner, unless both are, and then neither side is lumen.
    lower = np.minimum(apexes.min(axis=1), len(points) - 1)
    lower_is_behind = signed_volumes(points, np.column_stack([facets.faces[found], lower])) < 0
    is_in_order = lower_is_behind == (apexes[:, 0] <= apexes[:, 1])
    cells = adjacency.cells[rows]
    return found, rows, np.where(is_in_order[:, None], cells, cells[:, ::-1])


def wall_in(
    membrane: Triangles,
    outer: Triangles | None = None,
    groups: Indices | None = None,
    is_boundary: Mask | None = None,
) -> WalledSpace | None:
    """Close the space behind a membrane's facets with walls. Return None if no facet faces another.

    Args:
        membrane: Flat facets, whose normals point out of the space. It may have any rims.
        outer: The outer membrane, which bounds the space too. It may be open, and face either way.
        groups: For each facet, a number. No cell joins facets of different numbers, and only those
            of number 0 are joined to the outer membrane. By default all are 0.
        is_boundary: Which facets are boundary membrane. Where the outer membrane is missing over
            these, a wall takes its place, at the usual distance.
    """
    membrane = Triangles.bare(membrane.points, membrane.faces)
    with contextlib.suppress(RemeshingError):  # sheets that cross then get a wall between them
        membrane, _ = parted(membrane)
    groups = np.zeros(len(membrane.faces), dtype=np.int64) if groups is None else groups
    faces_a_wall, usual_gap = facing_facets(membrane, outer, groups)
    if not faces_a_wall.any():
        return None
    edges = norm(membrane.sides).mean(axis=1)
    spacing = float(np.quantile(edges, 0.5, weights=membrane.areas, method="inverted_cdf"))
    others = even_points(outer, spacing) if outer else np.zeros((0, 3))
    if outer and is_boundary is not None and usual_gap:
        is_bare = is_boundary & ~faces_a_wall
        stand_ins, is_covered = missing_outer_points(membrane, is_bare, outer, usual_gap, spacing)
        others, faces_a_wall = np.vstack([others, stand_ins]), faces_a_wall | is_covered
    facets, points, tetrahedra = nearly_conforming_tetrahedra(membrane, others)
    first_outer, adjacency = len(facets.points), _adjacency(tetrahedra, len(points))
    triangles = adjacency.triangles
    found, rows, around = _behind_and_in_front(facets, points, adjacency)

    kinds = np.full(len(triangles), WALL)
    kinds[rows] = MEMBRANE
    geometry = Triangles.bare(points, triangles)
    if outer:
        is_small = norm(geometry.sides).max(axis=1) < _LONGEST_OUTER_EDGE * spacing
        is_between_outer_points = is_small & (triangles.min(axis=1) >= first_outer)
        kinds[_lie_on(outer, points, triangles, is_between_outer_points)] = OUTER

    group_of_point = np.zeros(tetrahedra.max() + 1, dtype=np.int64)
    group_of_point[facets.faces] = groups[facets.origins, None]
    is_barred = (np.ptp(group_of_point[tetrahedra], axis=1) > 0) | (
        tetrahedra.max(axis=1) >= len(points)
    )
    areas, count = facets.areas[found], len(tetrahedra)
    costs = np.where(faces_a_wall[facets.origins[found]], _DRY_COST_IF_FACING, _DRY_COST)
    sinks = np.bincount(around[:, 1], _WRONG_SIDE_COST * areas, count)
    is_link = kinds == WALL
    is_inside = _source_side(
        adjacency.cells[is_link],
        geometry.areas[is_link],
        sources=np.bincount(around[:, 0], costs * areas, count),
        sinks=np.where(is_barred, np.inf, sinks),
    )
    pockets = components(count, *adjacency.cells[is_inside[adjacency.cells].all(axis=1)].T)
    is_inside &= (np.bincount(pockets)[pockets] >= _FEWEST_CELLS) & ~is_barred
    if not is_inside.any():
        return None

    is_side = is_inside[adjacency.cells].sum(axis=1) == 1
    sides, kinds, beside = triangles[is_side], kinds[is_side], adjacency.cells[is_side]
    # Where the tetrahedra have the other diagonal of two facets, the side is membrane all the same.
    may_be_membrane = (kinds == WALL) & (sides.max(axis=1) < first_outer)
    may_be_membrane &= ~facets.on_boundary[np.minimum(sides, first_outer - 1)].all(axis=1)
    kinds[_lie_on(facets, points, sides, may_be_membrane)] = MEMBRANE
    cells = right_handed(points, tetrahedra[is_inside])
    owners = (np.cumsum(is_inside) - 1)[beside[is_inside[beside]]]
    return WalledSpace(membrane, points, cells, sides, kinds, owners, first_outer, spacing)
