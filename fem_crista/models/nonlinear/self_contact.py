"""Detection of a membrane that has passed through itself, or through its image in a mirror end."""

from typing import NamedTuple

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.meridian import self_crossing
from fem_crista.mesh.surface import Surface, sample
from fem_crista.problem.problem import Problem

# Facing sheets are sought within this share of the shape's typical length.
_SEARCH_RADIUS = 0.2
# A node lies beyond a mirror plane if it is further than this share of that length behind it.
_MIRROR_TOLERANCE = 1e-4


def _find_crossing(surface: Surface) -> Floats | None:
    """Return a point where two cells of the surface cross, or None."""
    if surface.is_meridian:
        return self_crossing(surface.points)
    if not surface.ends:
        # A closed surface that every ray from its centre leaves just once cannot meet itself.
        samples = sample(surface)
        rays = samples.points - surface.points.mean(axis=0)
        if ((rays * samples.normals).sum(axis=2) > 0).all():
            return None
    from fem_crista.mesh.intersections import find_contact

    return find_contact(surface)


class _Mirror(NamedTuple):
    """A mirror plane that has the whole initial membrane on one side."""

    axis: int  # the coordinate that is constant on the plane
    position: float  # that coordinate's value, in nm
    side: int  # 1 if the membrane lies above that value, and −1 if below


def _one_sided_mirrors(problem: Problem) -> list[_Mirror]:
    """Return the planes of the mirror ends that the initial membrane does not pass through."""
    mirrors = []
    tolerance = _MIRROR_TOLERANCE * problem.sizing.length
    for name, axis in problem.ends.mirror_axes.items():
        coordinates = problem.surface.points[:, axis]
        position = float(coordinates[problem.surface.ends[name]].mean())
        for side in 1, -1:
            if (side * (coordinates - position)).min() > -tolerance:
                mirrors.append(_Mirror(axis, position, side))
    return mirrors


class CrossingDetector:
    """Tests the surfaces of a run, one after another, for self-intersection.

    If the initial shape intersects itself, only the mirrors are tested: the import has warned.
    """

    def __init__(self, problem: Problem) -> None:
        self._initial = problem.surface
        self._length = problem.sizing.length
        self._mirrors = _one_sided_mirrors(problem)
        self._began_crossed: bool | None = None  # not tested until a crossing is found
        # The last surface that was searched, and the least distance between its facing sheets.
        self._last_searched = problem.surface
        self._clearance = 0.0

    def _node_beyond_mirror(self, surface: Surface) -> Floats | None:
        """Return the position of a node that has passed through a mirror plane, or None."""
        for axis, position, side in self._mirrors:
            heights = side * (surface.points[:, axis] - position)
            if heights.min() < -_MIRROR_TOLERANCE * self._length:
                return np.asarray(surface.points[heights.argmin()])
        return None

    def find(self, surface: Surface) -> Floats | None:
        """Return a point where the surface passes through itself or its mirror image, or None."""
        crossing = _find_crossing(surface)
        if crossing is not None:
            if self._began_crossed is None:
                self._began_crossed = _find_crossing(self._initial) is not None
            if not self._began_crossed:
                return crossing
        return self._node_beyond_mirror(surface)

    def _is_within_clearance(self, surface: Surface) -> bool:
        """Whether no node has moved far enough since the last search for two sheets to meet."""
        if not np.array_equal(surface.cells, self._last_searched.cells):
            return False
        moved = np.linalg.norm(surface.points - self._last_searched.points, axis=1).max()
        return bool(2 * moved < self._clearance)

    def find_after_step(self, surface: Surface) -> Floats | None:
        """Return a point of self-intersection or None, cheaply if the surface has hardly moved.

        The costly search among triangles is skipped until some node has moved by half of the
        distance that last lay between facing sheets.
        """
        if surface.is_meridian:
            return self.find(surface)
        if self._began_crossed or self._is_within_clearance(surface):
            return self._node_beyond_mirror(surface)
        from fem_crista.mesh.intersections import clearance

        least_distance = clearance(surface, _SEARCH_RADIUS * self._length)
        if least_distance == 0:
            crossing = self.find(surface)
            if crossing is not None:
                return crossing
        self._last_searched = surface
        self._clearance = least_distance
        return self._node_beyond_mirror(surface)
