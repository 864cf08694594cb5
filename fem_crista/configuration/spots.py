"""Proteins at single places: a Gaussian spot each."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.case.tables.placement import Place
from fem_crista.configuration.listed_proteins import ListedProteins
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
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


def _detours(mesh: Triangles, start: int, nodes: Indices, reach: float) -> Floats:
    """Return what to add to the squared distances of `nodes` from the vertex `start`, in nm².

    It is positive for a node that is much farther along the surface than through space, so that a
    spot does not jump to a facing sheet. Paths are followed only as far as a spot's `reach` needs.
    """
    paths = mesh.distances_from(np.arange(len(mesh.points)) == start, _WINDING * reach)[nodes]
    chords = norm(mesh.points[nodes] - mesh.points[start])
    return np.maximum((paths / _WINDING) ** 2 - chords**2, 0)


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
    context.listed[dotted_key], warnings = points_on(surface, context.uncut, centres, geometry, key)
    context.warnings.extend(warnings)
    return centres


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
    from scipy.spatial import KDTree

    centres = _centres(item, surface, key, geometry, context)
    key += f".{item.list_key}" if item.is_listed else ".point"
    width = float(item.width or 0)
    tree = KDTree(surface.points)
    areas = node_areas(surface)
    density = np.zeros(len(surface.points))
    mesh = split_into_flat_triangles(surface) if item.is_particle_list else None
    for centre in centres:
        place = centre[[0, 2]] if surface.is_meridian else centre
        gap, nearest = tree.query(place)
        near = np.array(tree.query_ball_point(place, math.hypot(gap, _TAIL * width)))
        # Less the gap, so that the nearest node has the value 1.
        squares = ((surface.points[near] - place) ** 2).sum(axis=1) - gap**2
        if mesh:
            squares += _detours(mesh, nearest, near, _TAIL * width)
        bell = np.exp(-squares / (2 * width**2))
        where = ", ".join(f"{x:.6g}" for x in centre)
        if gap > REACH * width and not item.is_particle_list:
            raise InputError(
                f"{key}: the point ({where}) nm is {gap:.3g} nm from the mesh, more than "
                f"{REACH:g} widths. Check its unit and its frame, or raise width."
            )
        if bell.sum() < _LEAST_NODES:
            raise InputError(
                f"{key}: the mesh is too coarse for the spot at ({where}) nm. Lower mesh.size "
                "or raise width."
            )
        density[near] += bell / (areas[near] @ bell)
    if (geometry.crop or geometry.pieces not in (None, "all")) and not item.is_particle_list:
        is_off_mesh = tree.query(centres)[0] > width
        context.warnings.extend(_cut_away_warnings(centres, is_off_mesh, geometry, key))
    return density / max(len(centres), 1), len(centres)
