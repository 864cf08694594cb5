"""Which facets of a membrane have a second wall behind them, and where an outer one is missing."""

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.even_points import even_points
from fem_crista.mesh.ray_hits import RayCaster, nearest_distances
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_FAR = 3.0  # times a piece's usual gap: what lies farther off is not its facing wall
# A point that stands in for the outer membrane keeps this share of the gap from both membranes.
_CLEARANCE = 0.7


def facing_facets(
    membrane: Triangles, outer: Triangles | None, groups: Indices
) -> tuple[Mask, float | None]:
    """Return whether each facet has the outer membrane behind it, or the back of another facet.

    Facets of different `groups` do not count, and the outer membrane is of group 0. Also returns
    the median distance of those that face the outer membrane, if any do.
    """
    normals = unit(membrane.area_vectors)
    parts = [membrane, outer] if outer else [membrane]
    scene = Triangles.joined([Triangles.bare(part.points, part.faces) for part in parts])
    extent = float(norm(np.ptp(scene.points, axis=0)))
    hits, lengths = RayCaster(scene).cast(membrane.centres, -normals, 1e-6 * extent, extent)
    is_outer = np.isfinite(lengths) & (hits >= len(normals))
    hits = np.where(np.isfinite(lengths) & ~is_outer, hits, 0)
    is_opposed = (dot(normals[hits], normals) < 0) & (groups[hits] == groups)
    faces = np.isfinite(lengths) & np.where(is_outer, groups == 0, is_opposed)
    kinds = 2 * membrane.pieces + is_outer
    for kind in np.unique(kinds[faces]):
        alike = faces & (kinds == kind)
        faces[alike] = lengths[alike] < _FAR * np.median(lengths[alike])
    gaps = lengths[faces & is_outer]
    return faces, float(np.median(gaps)) if len(gaps) else None


def missing_outer_points(
    membrane: Triangles, is_bare: Mask, outer: Triangles, gap: float, spacing: float
) -> tuple[Floats, Mask]:
    """Return points a `gap` behind the bare facets of a boundary membrane, and those they cover.

    The points are about `spacing` apart. They do not pass a face of the box that cuts the membrane.
    """
    points = np.zeros((0, 3))
    if is_bare.any():
        behind = membrane.moved(membrane.points - gap * membrane.normals).select(is_bare)
        points = even_points(behind, spacing)
        both = np.vstack([membrane.points, outer.points])
        clearances = np.minimum(*(nearest_distances(each, points) for each in (membrane, outer)))
        rims = membrane.points[membrane.on_boundary]
        low, high = (
            np.where((abs(rims - face) < spacing).any(axis=0), face, beyond)
            for face, beyond in ((both.min(axis=0), -np.inf), (both.max(axis=0), np.inf))
        )
        is_in_box = ((low <= points) & (points <= high)).all(axis=1)
        points = points[is_in_box & (clearances > _CLEARANCE * gap)]
    return points, is_bare & (KDTree(points).query(membrane.centres)[0] < np.hypot(gap, spacing))
