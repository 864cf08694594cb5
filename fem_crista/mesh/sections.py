"""The region of the (r, z) plane that a meridian encloses, with flat caps and the axis."""

from collections.abc import Collection

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.polygons import fill_polygon, polygon_crossing, signed_area
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles
from fem_crista.mesh.volume_mesh import VolumeMesh

# Fields are smoother away from the membrane, so the edges may grow to this many of its typical one.
_INNER_GROWTH = 3.0
_LEAST_CAP_EDGES = 4


def _between(start: Floats, stop: Floats, size: float, least: int = 1) -> Floats:
    """Return evenly spaced points after `start` and up to `stop`, about `size` apart."""
    count = max(least, round(float(np.linalg.norm(stop - start)) / size))
    return np.linspace(start, stop, count + 1)[1:]


def outline(curve: Surface) -> tuple[Floats, list[str]]:
    """Return the polygon round what a meridian encloses, and a name for each of its sides.

    It begins with the meridian's vertices, and comes back along a cap, the axis and the other cap.
    Side i leaves corner i. That of a cap has the name of its end, and any other has "".
    """
    vertices, lengths = curve.points[::2], curve.edge_lengths()[:, 0]
    first, last = vertices[[0, -1]]
    end_at = {int(nodes[0]): name for name, nodes in curve.ends.items()}
    on_axis = np.array([0.0, 1.0])
    paths = [(vertices[1:], "")]
    if name := end_at.get(len(curve.points) - 1):
        paths.append((_between(last, last * on_axis, lengths[-1], _LEAST_CAP_EDGES), name))
    axis_size = _INNER_GROWTH * float(np.median(lengths))
    paths.append((_between(last * on_axis, first * on_axis, axis_size, least=2), ""))
    if name := end_at.get(0):
        paths.append((_between(first * on_axis, first, lengths[0], _LEAST_CAP_EDGES), name))
    corners = np.vstack([first, *(points for points, _ in paths)])[:-1]
    return corners, [name for points, name in paths for _ in points]


def encloses_region(curve: Surface) -> bool:
    """Whether a meridian and flat caps on its ends bound one region. A disc's do not."""
    corners, _ = outline(curve)
    extent = curve.span
    has_height = abs(curve.points[-1, 1] - curve.points[0, 1]) > 1e-6 * extent
    has_area = abs(signed_area(corners)) > 1e-6 * extent * float(curve.edge_lengths().sum())
    return bool(has_height and has_area and polygon_crossing(corners) is None)


def mesh_section(curve: Surface, open_ends: Collection[str]) -> VolumeMesh:
    """Fill what a meridian encloses with quadratic triangles, which have its cells as their edges.

    The caps of `open_ends` are the mouth. Raises RemeshingError if that fails.
    """
    corners, names = outline(curve)
    longest = _INNER_GROWTH * float(np.median(curve.edge_lengths()))
    vertices, triangles = fill_polygon(corners, longest)
    flat = Triangles.bare(vertices, triangles)
    points = np.vstack([vertices, vertices[flat.edges].mean(axis=1)])
    cells = np.column_stack([triangles, len(vertices) + flat.edge_of_side.reshape(-1, 3)])

    sides = np.column_stack([np.arange(len(corners)), np.roll(np.arange(len(corners)), -1)])
    weights = [len(vertices), 1]
    middles = len(vertices) + np.searchsorted(flat.edges @ weights, np.sort(sides) @ weights)
    beside = np.empty(len(curve.points), dtype=np.int64)
    beside[::2], beside[1::2] = np.arange(len(curve.cells) + 1), middles[: len(curve.cells)]
    points[beside] = curve.points
    mouth = np.column_stack([sides, middles])[np.isin(names, list(open_ends))]
    return VolumeMesh(points, cells, beside, mouth)
