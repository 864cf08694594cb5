"""Where a surface passes through itself."""

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import quartered
from fem_crista.mesh.measures import pieces
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, dot, norm, unit


def _nearby_cells(surface: Surface, margin: float = 0.0) -> Indices:
    """Return the pairs of cells whose bounding spheres come within `margin` of each other."""
    nodes = surface.points[surface.cells]
    centres = nodes.mean(axis=1)
    radii = norm(nodes - centres[:, None]).max(axis=1) + margin / 2
    tree, found = KDTree(centres), []
    # Each cell looks as far as its own size needs, so that grading costs nothing.
    classes = np.log2(radii / radii.max() + 1e-9).astype(int)
    for size in np.unique(classes):
        members = np.flatnonzero(classes == size)
        reach = 2 * radii[members].max()
        near = KDTree(centres[members]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        i, j = members[near["i"]], near["j"]
        once = (radii[i] > radii[j]) | ((radii[i] == radii[j]) & (i < j))
        found.append(np.column_stack([i, j])[once & (near["v"] < radii[i] + radii[j])])
    return np.vstack(found)


def _chord_normals(surface: Surface) -> Floats:
    first, second, third = surface.points[surface.cells[:, :3].T]
    return np.cross(second - first, third - first)


def _separations(surface: Surface, pairs: Indices) -> Floats:
    """Return for each pair of cells the widest gap between their nodes along three axes: the line
    of their centres and their two normals. By the separating axis theorem, a positive gap is a
    lower bound of their distance."""
    nodes, gaps = surface.points[surface.cells][pairs.T], []
    for axes in np.diff(nodes.mean(axis=2), axis=0)[0], *_chord_normals(surface)[pairs.T]:
        a, b = (nodes @ unit(axes)[..., None])[..., 0]
        gaps += [b.min(axis=1) - a.max(axis=1), a.min(axis=1) - b.max(axis=1)]
    return np.asarray(np.max(gaps, axis=0))


def clearance(surface: Surface, most: float) -> float:
    """Return a lower bound, between 0 and `most`, of the distance between sheets that face each
    other. Those are cells with opposed normals, and cells of different pieces."""
    piece, normals = pieces(surface)[surface.cells[:, 0]], _chord_normals(surface)
    # Among the smallest cells, a long reach would find too many pairs.
    most = min(most, 2 * float(np.median(surface.edge_lengths())))
    first, second = (pairs := _nearby_cells(surface, most)).T
    facing = (dot(normals[first], normals[second]) < 0) | (piece[first] != piece[second])
    return max(float(_separations(surface, pairs[facing]).min(initial=most)), 0.0)


def _piercing(mesh: Triangles, needles: Indices, targets: Indices) -> Floats:
    """The points at which sides of the faces `needles` cross the faces `targets`."""
    starts = mesh.points[mesh.faces[needles]]
    corners, normals = mesh.points[mesh.faces[targets]], mesh.area_vectors[targets]
    heights = dot(starts - corners[:, :1], normals[:, None])
    ahead = np.roll(heights, -1, axis=1)
    clear = 1e-9 * mesh.areas[targets, None] ** 1.5  # faces in one plane only touch
    pairs, sides = np.nonzero((heights * ahead <= 0) & (np.abs(heights - ahead) > clear))
    t = heights[pairs, sides] / (heights - ahead)[pairs, sides]
    points = starts[pairs, sides] + t[:, None] * mesh.sides[needles[pairs], sides]
    turns = np.cross(mesh.sides[targets[pairs]], points[:, None] - corners[pairs])
    return points[(dot(turns, normals[pairs, None]) >= 0).all(axis=1)]


def find_contact(surface: Surface) -> Floats | None:
    """A point where two cells cross, each taken as four flat triangles; None if none do."""
    pairs, mesh = _nearby_cells(surface), quartered(surface)
    first, second = surface.cells[:, :3][pairs.T]
    pairs = pairs[~(first[:, :, None] == second[:, None]).any(axis=(1, 2))]
    pairs = pairs[_separations(surface, pairs) <= 0]
    quarters = np.argwhere(np.ones((4, 4)))
    for start in range(0, len(pairs), 2000):
        first, second = (4 * pairs[start : start + 2000, None] + quarters).reshape(-1, 2).T
        points = _piercing(mesh, np.append(first, second), np.append(second, first))
        if len(points):
            return points[0]
    return None
