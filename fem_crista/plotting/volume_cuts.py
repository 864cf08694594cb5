"""A plane cut through a compartment, coloured by one of its fields."""

from typing import Any, NamedTuple

import numpy as np

from fem_crista.frames import Floats, Indices, Snapshot
from fem_crista.plotting import rasteriser
from fem_crista.plotting.surfaces import colour_scale, draw_scale_bar

# With a tetrahedron's vertices sorted by their height, the edges that a plane cuts if it has one,
# two or three of them below it, as the corners of triangles.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_MOST_ELONGATION = 4  # of a drawn tube. A longer one is widened, so that its inside can be seen


class Cut(NamedTuple):
    """Flat triangles in a plane, in nm, with the value of a field at their points."""

    points: Floats
    triangles: Indices
    values: Floats


def _through_tetrahedra(volume: Snapshot, field: str, centre: Floats, axes: Floats) -> Cut:
    """Cut by marching tetrahedra, in the plane of the first two `axes` through a centre."""
    *in_plane, heights = axes @ (volume.points - centre).T
    data = np.column_stack([*in_plane, volume.fields[field]])
    cells = np.take_along_axis(volume.cells, heights[volume.cells].argsort(axis=1), axis=1)
    below = (heights[cells] < 0).sum(axis=1)
    edges = np.vstack([cells[below == n][:, cut].reshape(-1, 2) for n, cut in _CUT_EDGES.items()])
    low, high = edges.T
    share = (heights[low] / (heights[low] - heights[high]))[:, None]
    corners = data[low] + share * (data[high] - data[low])
    return Cut(corners[:, :2], np.arange(len(corners)).reshape(-1, 3), corners[:, 2])


def _through_axis(section: Snapshot, field: str, lies_flat: bool) -> Cut:
    """Return an axisymmetric compartment's section with its mirror image across the axis."""
    half = section.points[:, [0, 2]]
    points, triangles = np.vstack([half, half * [-1, 1]]), rasteriser.flat_cells(section)
    return Cut(
        points[:, ::-1] if lies_flat else points,
        np.vstack([triangles, triangles + len(half)]),
        np.tile(section.fields[field], 2),
    )


def cut_through(volume: Snapshot, field: str, membrane: Floats | None) -> Cut:
    """Return a plane cut through a compartment. With no `membrane`, it is a section on the axis.

    Tetrahedra are cut by the plane in which the points of the `membrane` spread most, so that all
    compartments share it.
    """
    if membrane is None:
        width, _, height = np.ptp(volume.points, axis=0)
        return _through_axis(volume, field, lies_flat=height > 2 * width)
    centre = membrane.mean(axis=0)
    axes = np.linalg.svd(membrane - centre, full_matrices=False)[2]
    return _through_tetrahedra(volume, field, centre, axes)


def draw_cut(
    axes: Any, volume: Snapshot, field: str, membrane: Floats | None
) -> tuple[float, float]:
    """Draw `cut_through` a compartment into plain 2D axes, and return the limits of its colours."""
    cut = cut_through(volume, field, membrane)
    axes.set_axis_off()
    values = cut.values if len(cut.values) else volume.fields[field]
    limits = rasteriser.colour_limits(float(values.min()), float(values.max()))
    if not len(cut.triangles):
        axes.text(0.5, 0.5, "The middle plane misses this volume.", ha="center")
        return limits
    scale = colour_scale(limits)
    axes.tripcolor(
        *cut.points.T,
        cut.triangles,
        cut.values,
        shading="gouraud",
        cmap=scale.cmap,
        norm=scale.norm,
    )
    low, high = cut.points.min(axis=0), cut.points.max(axis=0)
    stretch = max(1, int((high - low)[0] / (high - low)[1] / (2 * _MOST_ELONGATION)))
    room = 0.08 * (high - low).max() / stretch
    axes.set(xlim=(low[0], high[0]), ylim=(low[1] - room, high[1]), aspect=stretch)
    widened = f", widened {stretch} times" * (stretch > 1)
    axes.text(
        1, 0, f"cut through the volume{widened}", transform=axes.transAxes, ha="right", va="top"
    )
    draw_scale_bar(axes, rasteriser.View(np.eye(3), low - [0, room / 2], high), "nm")
    return limits
