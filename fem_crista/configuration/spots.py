"""Proteins at single places: a Gaussian spot each."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.case.tables.placement import Place
from fem_crista.configuration.listed_proteins import ListedProteins
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.importing import progress
from fem_crista.inputs.csv_tables import Column, read_table
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.measures import node_areas
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, norm

# A Gaussian that lies more widths than this from the membrane has been misplaced.
REACH = 4.0
# Beyond this many widths a Gaussian is below 1e-10 of its peak.
_TAIL = 7.0
# A spot whose nodes weigh less than this, together, falls between them.
_LEAST_NODES = 2.0
# On a sphere, a path along edges is less than this many times its chord.
_WINDING = 1.8
# Spots are summed in groups: within one cube with an edge of so many widths, and at most so many.
_GROUP_EDGE, _MAX_GROUP = 6.0, 64


@dataclass(frozen=True)
class PlacementContext:
    """What the placing of listed proteins reads beside the surface, and where it reports to.

    Attributes:
        uncut: The mesh file's whole surface, if only a part was kept.
        warnings: The list to which warnings are appended.
        particles: Receives the statistics of each particle list, by the dotted key of its entry.
        listed: Receives the proteins of each list, likewise.
    """

    uncut: Triangles | None
    warnings: list[str]
    particles: dict[str, dict[str, Any]] = field(default_factory=dict)
    listed: dict[str, ListedProteins] = field(default_factory=dict)


def _detours(mesh: Triangles, starts: Indices, nodes: Indices, reach: float) -> Floats:
    """Return what to add to the squared distances (start, node) from some vertices, in nm².

    It is positive for a node that is much farther along the surface than through space, so that a
    spot does not jump to a facing sheet. Paths are found by Dijkstra's algorithm among the sorted
    `nodes`, which include the `starts`, and only as far as a spot's `reach` needs.
    """
    from scipy.sparse.csgraph import dijkstra
    from scipy.spatial.distance import cdist

    distinct, rows = np.unique(starts, return_inverse=True)
    edges = mesh.edge_lengths_among(nodes)
    paths = dijkstra(edges, indices=np.searchsorted(nodes, distinct), limit=_WINDING * reach)
    squared_chords = cdist(mesh.points[distinct], mesh.points[nodes], "sqeuclidean")
    return np.maximum((paths / _WINDING) ** 2 - squared_chords, 0)[rows]


def _groups(places: Floats, edge: float) -> list[Indices]:
    """Split the numbers of `places` into small groups, each within a cube of this `edge`."""
    cubes = np.floor(places / edge)
    order = np.lexsort(cubes.T)
    in_cubes = np.split(order, np.flatnonzero(np.diff(cubes[order], axis=0).any(axis=1)) + 1)
    return [
        members[start : start + _MAX_GROUP]
        for members in in_cubes
        for start in range(0, len(members), _MAX_GROUP)
    ]


def sums_of_gaussians(
    surface: Surface, places: Floats, columns: Indices, width: float, stays_on_sheet: bool
) -> tuple[Floats, Floats, Floats]:
    """Sum Gaussians of a `width` about `places` at the nodes, each scaled to the integral 1.

    The sums have the axes (node, column), and `columns` says which one each place adds to. Also
    returns each place's distance from the nearest node, and the sum of its Gaussian over the nodes,
    with the value 1 at that node. If a Gaussian `stays_on_sheet`, it fades with the distance along
    the surface too.
    """
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    tree = KDTree(surface.points)
    gaps, nearest = tree.query(places)
    areas = node_areas(surface)
    mesh = split_into_flat_triangles(surface) if stays_on_sheet else None
    reach = _TAIL * width

    def nodes_within(points: Floats, radii: Floats | float) -> list[int]:
        """Return the nodes in one ball that holds a ball about each of the `points`."""
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        return tree.query_ball_point(middle, (norm(points - middle) + radii).max())

    densities = np.zeros((len(surface.points), columns.max(initial=0) + 1))
    node_sums = np.empty(len(places))
    groups = _groups(places, _GROUP_EDGE * width)
    for group in progress.counted(progress.Stage.PLACING, groups, len(groups)):
        near = nodes_within(places[group], np.hypot(gaps[group], reach))
        if mesh:  # a path that goes farther out and comes back is too long to matter
            near += nodes_within(surface.points[nearest[group]], reach)
        nodes = np.unique(near)
        # Less the gap, so that the nearest node has the value 1.
        squares = (
            cdist(places[group], surface.points[nodes], "sqeuclidean") - gaps[group, None] ** 2
        )
        is_reached = squares <= reach**2
        if mesh:
            squares += _detours(mesh, nearest[group], nodes, reach)
        bells = np.exp(-squares / (2 * width**2), where=is_reached, out=np.zeros_like(squares))
        node_sums[group] = bells.sum(axis=1)
        # A spot that falls between the nodes may have no integral. The caller refuses such a spot.
        integrals = np.where(node_sums[group] < _LEAST_NODES, 1, bells @ areas[nodes])
        for column in np.unique(columns[group]):
            densities[nodes, column] += (columns[group] == column) / integrals @ bells
    progress.finish()
    return densities, gaps, node_sums


def _centres(
    item: Place, surface: Surface, key: str, geometry: Geometry, context: PlacementContext
) -> Floats:
    """Return the rows (x, y, z) in nm of an entry's point, or of the points in its file."""
    # Imported here, since its parts of SciPy would double the start-up of every run.
    from fem_crista.configuration.particles.selection import particles_on, points_on

    dotted_key = key.rpartition(": ")[2]
    if item.is_particle_list:
        # The checks of a list name the key `file`, which an entry with `points` does not have.
        assumed, actual = f"{key}.file:", f"{key}.{item.list_key}:"
        warnings: list[str] = []
        try:
            centres, statistics, context.listed[dotted_key] = particles_on(
                surface, context.uncut, item, geometry, key, warnings
            )
        except InputError as error:
            raise InputError(str(error).replace(assumed, actual)) from None
        context.warnings.extend(warning.replace(assumed, actual) for warning in warnings)
        context.particles[dotted_key] = statistics
        return centres
    if item.file is None:
        return np.array([item.point], dtype=float)
    table = read_table(item.file, [Column(axis, "nm") for axis in "xyz"], geometry.unit)
    centres = np.column_stack([table[axis] for axis in "xyz"])
    listed, warnings = points_on(surface, context.uncut, centres, item, geometry, key)
    context.listed[dotted_key] = listed
    context.warnings.extend(warnings)
    return centres[listed.is_kept]


def _cut_away_warnings(
    centres: Floats, is_off_mesh: Mask, geometry: Geometry, key: str
) -> list[str]:
    """Return a warning if some points lie off the mesh or outside the crop, having been cut away.

    Such a protein counts in full on the nearest part that was kept.
    """
    stray = is_off_mesh.copy()
    if geometry.crop:
        stray |= ((centres < geometry.crop.min) | (centres > geometry.crop.max)).any(axis=1)
    if not stray.any():
        return []
    return [
        f"{key}: {stray.sum()} of {len(centres)} points lie off the part that was kept, "
        "and count in full at its nearest place. Remove those of a part that was cut away."
    ]


def spots(
    item: Place, surface: Surface, key: str, geometry: Geometry, context: PlacementContext
) -> tuple[Floats, int]:
    """Return the nodal sum of a Gaussian about each of an entry's points, and the number of points.

    The sum has the integral 1, unless a list has no point on the part that was kept. `key` is the
    case's origin and the entry's dotted key, as a message begins.
    """
    centres = _centres(item, surface, key, geometry, context)
    key += f".{item.list_key}" if item.is_listed else ".point"
    width = float(item.width or 0)
    places = centres[:, [0, 2]] if surface.is_meridian else centres
    one_column = np.zeros(len(places), dtype=np.int64)
    densities, gaps, node_sums = sums_of_gaussians(
        surface, places, one_column, width, item.is_particle_list
    )
    is_misplaced = (gaps > REACH * width) & (not item.is_particle_list)
    if (is_faulty := is_misplaced | (node_sums < _LEAST_NODES)).any():
        first = is_faulty.argmax()
        where = ", ".join(f"{x:.6g}" for x in centres[first])
        if is_misplaced[first]:
            raise InputError(
                f"{key}: the point ({where}) nm is {gaps[first]:.3g} nm from the mesh, more than "
                f"{REACH:g} widths. Check its unit and its frame, or raise width."
            )
        raise InputError(
            f"{key}: the mesh is too coarse for the spot at ({where}) nm. Lower mesh.size "
            "or raise width."
        )
    is_cut = geometry.crop or geometry.pieces not in (None, "all")
    if (is_cut or (geometry.cristae and item.point is not None)) and not item.is_particle_list:
        context.warnings.extend(_cut_away_warnings(centres, gaps > width, geometry, key))
    return densities[:, 0] / max(len(centres), 1), len(centres)
