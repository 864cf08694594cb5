"""Split edges along the arcs that they stand for, so that coarse facets become round."""

from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.quadrics import Patches
from fem_crista.mesh.closest_points import QUARTERS
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, sum_by, unit

_CREASE = 0.45  # cosine of the angle between two faces past which their edge is meant to be sharp

_MOST_ADDED = 25_000

# Nodes 0 to 2 are a face's corners, 3 to 5 lie on its sides. Children, by the sides that are split:
_ONE_SIDE = [[0, 3, 2], [3, 1, 2]]
_TWO_SIDES = [[3, 1, 4], [0, 3, 4], [0, 4, 2]]
_TWO_SIDES_OTHER_DIAGONAL = [[3, 1, 4], [0, 3, 2], [3, 4, 2]]
_PLANE = 1e-3  # the thickness over the width that a file's few digits give a plane curve


def split_edges(mesh: Triangles, chosen: Mask, fractions: Floats, points: Floats) -> Triangles:
    """Put `points` on the chosen edges, at `fractions` of the way from their first vertices."""
    node_of_edge = np.full(len(chosen), -1)
    node_of_edge[chosen] = len(mesh.points) + np.arange(len(points))
    of_edges = np.zeros(len(chosen))
    of_edges[chosen] = fractions
    of_sides = of_edges[mesh.edge_of_side]
    along = np.where(mesh.tails < mesh.heads, of_sides, 1 - of_sides).reshape(-1, 3, 1)
    nodes = np.hstack([mesh.faces, node_of_edge[mesh.edge_of_side].reshape(-1, 3)])
    between = (1 - along) * mesh.values + along * np.roll(mesh.values, -1, axis=1)
    values = np.hstack([mesh.values, between])
    points = np.vstack([mesh.points, points])

    split = nodes[:, 3:] >= 0
    count = split.sum(axis=1)
    patterns = [(count == 0, np.array([[0, 1, 2]])), (count == 3, np.array(QUARTERS))]
    for k in range(3):
        turned = np.concatenate([np.roll([0, 1, 2], -k), np.roll([3, 4, 5], -k)])
        at = points[nodes[:, turned]]
        shorter = norm(at[:, 0] - at[:, 4]) <= norm(at[:, 3] - at[:, 2])
        two = (count == 2) & ~split[:, (k + 2) % 3]
        patterns += [
            ((count == 1) & split[:, k], turned[_ONE_SIDE]),
            (two & shorter, turned[_TWO_SIDES]),
            (two & ~shorter, turned[_TWO_SIDES_OTHER_DIAGONAL]),
        ]
    parents = np.concatenate([np.repeat(np.flatnonzero(f), len(c)) for f, c in patterns])
    corners = parents[:, None], np.vstack([np.tile(c, (f.sum(), 1)) for f, c in patterns])
    return Triangles(points, nodes[corners], mesh.origins[parents], values[corners])


def creases(mesh: Triangles) -> Mask:
    """Which of `mesh.twins` meet at a sharp angle."""
    one, other = unit(mesh.area_vectors)[mesh.twins.T // 3]
    return dot(one, other) < _CREASE


def with_normals(mesh: Triangles, normals: Floats | None = None) -> Triangles:
    """Append the normal at each corner to `values`. By default a fit that jumps at creases."""
    if normals is None:
        # A long face beside short ones is meant to be straight, like a cylinder under its cap.
        short, long = np.sort(norm(mesh.sides).max(axis=1)[mesh.twins // 3]).T
        seams = (long > 4 * short) & (long > longest_edge(mesh))
        cut = mesh.joined_only_at(mesh.twins[~creases(mesh) & ~seams])
        normals = Patches(cut).normals[cut.faces]
    return replace(mesh, values=np.dstack([mesh.values, normals]))


def without_normals(mesh: Triangles) -> Triangles:
    return replace(mesh, values=mesh.values[..., :-3])


def _end_normals(mesh: Triangles) -> tuple[Floats, Floats]:
    normals = unit(mesh.values[..., -3:])
    return normals, np.roll(normals, -1, axis=1)


def plane_of(points: Floats) -> Floats | None:
    """The normal of the plane in which a curve lies, if it lies in just one."""
    _, spreads, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return axes[2] if len(points) > 3 and spreads[2] < _PLANE * spreads[1] else None


def _within_boundary_planes(mesh: Triangles, bulges: Floats) -> Floats:
    """Tilt the bulges of planar boundaries, so that they meet the surface in that plane."""
    for sides in mesh.loops:
        free = bulges[mesh.edge_of_side[sides]]
        normal = plane_of(mesh.points[mesh.tails[sides]])
        flat = free if normal is None else free - np.outer(free @ normal, normal)
        level = mesh.sides.reshape(-1, 3)[sides] == 0  # a cut along an axis's plane
        if normal is not None:  # a lone edge of a round loop lies along an axis only by chance
            level &= np.roll(level, 1, axis=0) | np.roll(level, -1, axis=0)
        flat = flat * ~level
        stretch = dot(free, free) / np.maximum(dot(flat, flat), dot(free, free) / 4 + 1e-300)
        bulges[mesh.edge_of_side[sides]] = stretch[:, None] * flat
    return bulges


def bulges(mesh: Triangles) -> Floats:
    """From the middle of each edge to the arc over it: exact on spheres and cylinders."""
    start, end = _end_normals(mesh)
    height = dot(mesh.sides, end - start) / (4 + 2 * norm(start + end))
    of_sides = (height[..., None] * unit(start + end)).reshape(-1, 3)
    # On a crease the two faces bulge in different directions, and both count.
    directions = unit(start + end).reshape(-1, 3)
    count = len(mesh.edges)
    overlap = norm(sum_by(mesh.edge_of_side, directions, count)) ** 2 / mesh.faces_per_edge
    free = sum_by(mesh.edge_of_side, of_sides, count) / np.maximum(overlap, 1)[:, None]
    return _within_boundary_planes(mesh, free)


def halve(mesh: Triangles, chosen: Mask) -> Triangles:
    """Split the chosen edges on their arcs. The mesh carries its normals."""
    middles = mesh.points[mesh.edges[chosen]].mean(axis=1) + bulges(mesh)[chosen]
    mesh = split_edges(mesh, chosen, np.full(len(middles), 0.5), middles)
    mesh.values[..., -3:] = unit(mesh.values[..., -3:])
    return mesh


def refine(mesh: Triangles, longest: float, turn: float = np.pi, shortest: float = 0) -> Triangles:
    """Halve the edges above `longest`, and those above `shortest` that turn by more than `turn`.

    The mesh carries its normals, from `with_normals`. Spikes could take any number of faces, so
    the splitting stops at a limit.
    """
    most = _MOST_ADDED + 8 * len(mesh.faces)
    while len(mesh.faces) < most:
        cosines = dot(*_end_normals(mesh))
        # Faces on a fold are split all round, or they would turn into needles.
        folded = (cosines < np.cos(min(2 * turn, np.pi))).any(axis=1, keepdims=True)
        turning: Indices = mesh.edge_of_side[((cosines < np.cos(turn)) | folded).ravel()]
        chosen = mesh.edge_lengths > longest
        chosen[turning] |= mesh.edge_lengths[turning] > shortest
        if not chosen.any():
            break
        mesh = halve(mesh, chosen)
    return mesh


def resolution(mesh: Triangles) -> float:
    """The file's typical edge length. Long thin faces count by their width."""
    widths = 4 / 3**0.5 * mesh.areas / np.maximum(norm(mesh.sides).max(axis=1), 1e-300)
    typical = np.quantile(widths, 0.5, weights=mesh.areas, method="inverted_cdf")
    return float(min(typical, edge_for_count(mesh.areas.sum(), 2000)))


def edge_for_count(area: float, count: float) -> float:
    """The edge of `count` equilateral triangles that cover `area`."""
    return float(np.sqrt(4 * area / (3**0.5 * count)))


def longest_edge(mesh: Triangles) -> float:
    """Edges above this are split first, so that all later steps see faces of similar size."""
    return 2.5 * max(resolution(mesh), edge_for_count(mesh.areas.sum(), 10_000))
