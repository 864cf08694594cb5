"""Detection of a membrane that has passed through itself, or through its image in a mirror end."""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.meridian import self_crossing
from fem_crista.mesh.surface import Surface, sample
from fem_crista.problem.problem import Problem

# Facing sheets are sought within this share of the shape's typical length.
_REACH = 0.2
# A node lies beyond a mirror plane if it is further than this share of that length behind it.
_BEYOND = 1e-4


def _crossing(surface: Surface) -> Floats | None:
    """Return a point where two cells of the surface cross, or None."""
    if surface.is_meridian:
        return self_crossing(surface.points)
    if not surface.ends:
        # A closed surface that every ray from its centre leaves just once cannot meet itself.
        at = sample(surface)
        if (((at.points - surface.points.mean(axis=0)) * at.normals).sum(axis=2) > 0).all():
            return None
    from fem_crista.mesh.intersections import find_contact

    return find_contact(surface)


class SelfContact:
    """Tests one state of a run after another. A fault that the initial shape has is not counted,
    since the import has warned of it."""

    def __init__(self, problem: Problem) -> None:
        self._initial, self._length = problem.surface, problem.sizing.length
        self._began_crossed: bool | None = None
        # The last surface that was searched, and the least distance between its facing sheets.
        self._searched, self._clearance = problem.surface, 0.0
        # For each mirror plane with the whole membrane on one side: axis, position and that side.
        self._mirrors: list[tuple[int, float, int]] = []
        for name, axis in problem.ends.mirror_axes.items():
            heights = problem.surface.points[:, axis]
            plane = float(heights[problem.surface.ends[name]].mean())
            sides = (s for s in (1, -1) if (s * (heights - plane)).min() > -_BEYOND * self._length)
            self._mirrors += [(axis, plane, side) for side in sides]

    def _beyond_a_mirror(self, surface: Surface) -> Floats | None:
        for axis, plane, side in self._mirrors:
            heights = side * (surface.points[:, axis] - plane)
            if heights.min() < -_BEYOND * self._length:
                return np.asarray(surface.points[heights.argmin()])
        return None

    def find(self, surface: Surface) -> Floats | None:
        """Return a point where the surface passes through itself or its mirror image, or None."""
        if (where := _crossing(surface)) is not None and self._began_crossed is None:
            self._began_crossed = _crossing(self._initial) is not None
        return self._beyond_a_mirror(surface) if where is None or self._began_crossed else where

    def find_after_step(self, surface: Surface) -> Floats | None:
        """Like `find`, but skip the costly search among triangles until some node has moved by
        half of the distance that last lay between facing sheets."""
        if surface.is_meridian:
            return self.find(surface)
        if self._began_crossed or (
            np.array_equal(surface.cells, self._searched.cells)
            and 2 * np.linalg.norm(surface.points - self._searched.points, axis=1).max()
            < self._clearance
        ):
            return self._beyond_a_mirror(surface)
        from fem_crista.mesh.intersections import clearance

        if (least := clearance(surface, _REACH * self._length)) == 0 and (
            where := self.find(surface)
        ) is not None:
            return where
        self._searched, self._clearance = surface, least
        return self._beyond_a_mirror(surface)
