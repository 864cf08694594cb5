"""Triangles within a plane polygon, by the Mmg library."""

from typing import Any

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.meridian import self_crossing
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.signal_handlers import signal_handlers_kept
from fem_crista.mesh.silence import silenced


def signed_area(corners: Floats) -> float:
    """Return a polygon's area, which is positive if its corners run anticlockwise."""
    x, y = (corners - corners.mean(axis=0)).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def polygon_crossing(corners: Floats) -> Floats | None:
    """Return a point at which a polygon's sides cross, or None if it is a simple polygon."""
    return self_crossing(np.vstack([corners, corners[:1]]))


def fill_polygon(corners: Floats, longest: float) -> tuple[Floats, Indices]:
    """Triangulate a simple polygon, and keep each of its sides as one edge.

    The edges grow inwards from the length of the sides, to at most about `longest`. Returns the
    points, of which the first are the corners, and the triangles, which run the way that the
    corners do. Raises RemeshingError if Mmg fails.
    """
    from mmgpy._mmgpy import MmgMesh2D

    count = len(corners)
    sides = np.column_stack([np.arange(count), np.roll(np.arange(count), -1)])
    lengths = np.linalg.norm(np.subtract(*corners[sides.T]), axis=1)
    mmg = MmgMesh2D()
    mmg.set_mesh_size(vertices=count, triangles=0, quadrilaterals=0, edges=count)
    mmg.set_vertices(np.ascontiguousarray(corners))
    mmg.set_edges(sides.astype(np.int32))
    sizes: dict[str, Any] = {"hmin": lengths.min() / 2, "hmax": max(longest, lengths.max())}
    try:
        with signal_handlers_kept(), silenced():
            mmg.remesh(verbose=-1, nosurf=1, hgrad=1.3, hgradreq=1.3, hausd=longest, **sizes)
    except RuntimeError as error:
        raise RemeshingError from error
    points, triangles = mmg.get_vertices(), mmg.get_triangles().astype(np.int64)
    a, b = points[triangles[:, 1:].T] - points[triangles[:, 0]]
    areas, area = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2, signed_area(corners)
    keeps_corners = len(points) >= count and np.allclose(points[:count], corners, 0, 1e-6 * longest)
    if not (keeps_corners and np.isclose(np.abs(areas).sum(), abs(area), 1e-6, 0)):
        raise RemeshingError
    points[:count] = corners
    return points, np.where((areas * area < 0)[:, None], triangles[:, ::-1], triangles)
