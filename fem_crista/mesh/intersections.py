"""Self-intersections of a mesh of curved triangles, and a bound on its distance from itself."""

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.measures import pieces
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, dot, norm, unit

_PAIRS_PER_BLOCK = 2000  # of cells that are intersected at a time; it bounds the memory


def _nearby_cells(nodes: Floats, margin: float = 0.0) -> Indices:
    """Return the pairs of cells whose bounding spheres come within `margin` of each other.

    `nodes` has the axes (cell, node, component).
    """
    centres = nodes.mean(axis=1)
    radii = norm(nodes - centres[:, None]).max(axis=1) + margin / 2
    tree = KDTree(centres)
    pairs = []
    # Cells search in classes of like size, each only as far as it needs. Otherwise the small cells
    # of a graded mesh would each find thousands of others.
    size_classes = np.log2(radii / radii.max() + 1e-9).astype(int)
    for size_class in np.unique(size_classes):
        members = np.flatnonzero(size_classes == size_class)
        reach = 2 * radii[members].max()
        near = KDTree(centres[members]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        i, j, distances = members[near["i"]], near["j"], near["v"]
        # Each pair is listed once, from its larger cell.
        from_larger = (radii[i] > radii[j]) | ((radii[i] == radii[j]) & (i < j))
        pairs.append(np.column_stack([i, j])[from_larger & (distances < radii[i] + radii[j])])
    return np.vstack(pairs)


def _chord_normals(surface: Surface) -> Floats:
    """Return the normal of the flat triangle on each cell's corners, not of unit length."""
    first, second, third = surface.points[surface.cells[:, :3].T]
    return np.cross(second - first, third - first)


def _separations(surface: Surface, pairs: Indices) -> Floats:
    """Return, for each pair of cells, the widest gap between their nodes along three axes.

    The axes are the line between the cells' centres, and their two normals. By the separating axis
    theorem, a positive gap is a lower bound of the cells' distance.
    """
    nodes = surface.points[surface.cells][pairs.T]  # (cell of the pair, pair, node, component)
    centres = nodes.mean(axis=2)
    gaps = []
    for axes in centres[1] - centres[0], *_chord_normals(surface)[pairs.T]:
        a, b = (nodes @ unit(axes)[..., None])[..., 0]
        gaps += [b.min(axis=1) - a.max(axis=1), a.min(axis=1) - b.max(axis=1)]
    return np.asarray(np.max(gaps, axis=0))


def clearance(surface: Surface, most: float) -> float:
    """Return a lower bound, from 0 to `most` nm, of the distance between facing sheets.

    Cells face each other if their normals are opposed, or if they belong to different pieces.
    """
    piece = pieces(surface)[surface.cells[:, 0]]
    normals = _chord_normals(surface)
    # Among the smallest cells, a long reach would find too many pairs.
    most = min(most, 2 * float(np.median(surface.edge_lengths())))
    pairs = _nearby_cells(surface.points[surface.cells], most)
    first, second = pairs.T
    facing = (dot(normals[first], normals[second]) < 0) | (piece[first] != piece[second])
    return max(float(_separations(surface, pairs[facing]).min(initial=most)), 0.0)


def _crossing_points(mesh: Triangles, faces: Indices, targets: Indices) -> tuple[Floats, Indices]:
    """Return the points at which a side of one of `faces` passes through its face in `targets`.

    The second result has, for each point, the place of its pair in those two arrays.
    """
    starts = mesh.points[mesh.faces[faces]]
    corners = mesh.points[mesh.faces[targets]]
    normals = mesh.area_vectors[targets]
    start_heights = dot(starts - corners[:, :1], normals[:, None])
    end_heights = np.roll(start_heights, -1, axis=1)
    drops = start_heights - end_heights
    round_off = 1e-9 * mesh.areas[targets, None] ** 1.5  # faces in one plane only touch
    pairs, sides = np.nonzero((start_heights * end_heights <= 0) & (np.abs(drops) > round_off))
    fraction = start_heights[pairs, sides] / drops[pairs, sides]
    points = starts[pairs, sides] + fraction[:, None] * mesh.sides[faces[pairs], sides]
    # A point of the plane is in the target if it lies to the left of all three sides.
    turns = np.cross(mesh.sides[targets[pairs]], points[:, None] - corners[pairs])
    is_within = (dot(turns, normals[pairs, None]) >= 0).all(axis=1)
    return points[is_within], pairs[is_within]


def crossing_facets(mesh: Triangles) -> Indices:
    """Return the pairs of flat triangles that cross, have opposed normals and share no vertex."""
    pairs = _nearby_cells(mesh.points[mesh.faces])
    pairs = pairs[dot(*mesh.area_vectors[pairs.T]) < 0]
    first, second = mesh.faces[pairs.T]
    pairs = pairs[~(first[:, :, None] == second[:, None]).any(axis=(1, 2))]
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    return pairs[_crossing_points(mesh, *pairs.T)[1]]


def find_contact(surface: Surface) -> Floats | None:
    """Return a point at which the surface passes through itself, or None if there is none.

    Each curved cell is taken as four flat triangles. Cells that share a vertex are not compared.
    """
    pairs = _nearby_cells(surface.points[surface.cells])
    first, second = surface.cells[:, :3][pairs.T]
    share_vertex = (first[:, :, None] == second[:, None]).any(axis=(1, 2))
    pairs = pairs[~share_vertex]
    pairs = pairs[_separations(surface, pairs) <= 0]
    mesh = split_into_flat_triangles(surface)
    quarter_pairs = np.argwhere(np.ones((4, 4)))
    for start in range(0, len(pairs), _PAIRS_PER_BLOCK):
        block = pairs[start : start + _PAIRS_PER_BLOCK]
        first, second = (4 * block[:, None] + quarter_pairs).reshape(-1, 2).T
        points, _ = _crossing_points(mesh, np.append(first, second), np.append(second, first))
        if len(points):
            return points[0]
    return None
