"""Proteins at single places: a Gaussian spot each."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.case.tables.placement import Place
from fem_crista.configuration.particles.selection import particles_on, point_warnings
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.inputs.csv_tables import Column, read_table
from fem_crista.mesh.closest_points import quartered
from fem_crista.mesh.measures import node_areas
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, norm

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
    """What the reading of lists needs beside the surface, and what it finds."""

    uncut: Triangles | None  # the file's whole surface, if only a part was kept
    warnings: list[str]
    particles: dict[str, dict[str, Any]] = field(default_factory=dict)  # by each STAR list's key


def _detours(mesh: Triangles, start: int, nodes: Indices, reach: float) -> Floats:
    """What to add to their squared distances, so that a spot does not jump to a facing sheet."""
    paths = mesh.distances_from(np.arange(len(mesh.points)) == start, _WINDING * reach)[nodes]
    chords = norm(mesh.points[nodes] - mesh.points[start])
    return np.maximum((paths / _WINDING) ** 2 - chords**2, 0)


def spots(
    item: Place, surface: Surface, key: str, geometry: Geometry, context: PlacementContext
) -> tuple[Floats, int]:
    """Return the sum of a Gaussian about each point, at the nodes, and the number of points.

    The sum has the integral 1, unless a list has no point on the part that was kept.
    """
    from scipy.spatial import KDTree

    if item.is_star:
        centres, figures = particles_on(
            surface, context.uncut, item, geometry, key, context.warnings
        )
        context.particles[key.rpartition(": ")[2]], key = figures, f"{key}.file"
    elif item.file is not None:
        table = read_table(item.file, [Column(axis, "nm") for axis in "xyz"], geometry.unit)
        centres = np.column_stack([table[axis] for axis in "xyz"])
        context.warnings.extend(point_warnings(surface, context.uncut, centres, geometry, key))
        key = f"{key}.file"
    else:
        centres, key = np.array([item.point], dtype=float), f"{key}.point"
    width, tree = float(item.width or 0), KDTree(surface.points)
    areas, density = node_areas(surface), np.zeros(len(surface.points))
    mesh = quartered(surface) if item.is_star else None
    for centre in centres:
        place = centre[[0, 2]] if surface.is_meridian else centre
        gap, nearest = tree.query(place)
        near = np.array(tree.query_ball_point(place, math.hypot(gap, _TAIL * width)))
        squares = ((surface.points[near] - place) ** 2).sum(axis=1) - gap**2
        if mesh:
            squares += _detours(mesh, nearest, near, _TAIL * width)
        bell = np.exp(-squares / (2 * width**2))
        where = ", ".join(f"{x:.6g}" for x in centre)
        if gap > REACH * width and not item.is_star:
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
    # A protein on a part that was cut away counts in full on the nearest part that was kept.
    if (geometry.crop or geometry.pieces not in (None, "all")) and not item.is_star:
        stray = tree.query(centres)[0] > width
        if geometry.crop:
            stray |= ((centres < geometry.crop.min) | (centres > geometry.crop.max)).any(axis=1)
        if stray.any():
            context.warnings.append(
                f"{key}: {stray.sum()} of {len(centres)} points lie off the part that was kept, "
                "and count in full at its nearest place. Remove those of a part that was cut away."
            )
    return density / max(len(centres), 1), len(centres)
