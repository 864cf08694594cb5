"""Tetrahedra that have given triangles among their faces, by conforming Delaunay refinement.

The Delaunay tetrahedra of a well-sampled surface's vertices already have nearly all of its
triangles as faces. Each edge that is missing is bisected, until none is. See Shewchuk (2002),
Proc. 11th International Meshing Roundtable, 193. The tetrahedra come from Qhull.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.triangles import Mask, Triangles, components, dot

# Face k of a tetrahedron lies opposite its vertex k.
FACES_OF_TETRAHEDRON = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
EDGES_OF_TETRAHEDRON = np.array([*itertools.combinations(range(4), 2)])
# Points on one circle, as on a tube's ring, have no unique Delaunay mesh and give tetrahedra of
# no volume. So each vertex is moved at random, by this share of its shortest edge.
_JITTER = 1e-3
_MOST_PASSES = 25
_FEW_PASSES = 3  # after which under a hundredth of a real membrane's facets are missing
_MOST_GROWTH = 4  # of the number of vertices. Beyond it, the bisections are chasing a crossing


@dataclass(frozen=True)
class ConformingMesh:
    """The tetrahedra on both sides of a closed surface.

    Attributes:
        surface: The surface with some edges bisected. Its first vertices are the given ones, and
            `origins` are those of the given faces.
        tetrahedra: Rows of four of the surface's vertices, in right-handed order.
        behind: For each face of the surface, the region that its normal points away from.
        in_front: Likewise, the region that its normal points into. The outside is −1.
        regions: The region of each tetrahedron. The surface parts the regions from each other.
    """

    surface: Triangles
    tetrahedra: Indices
    behind: Indices
    in_front: Indices
    regions: Indices


def simplex_keys(simplices: Indices, count: int) -> Indices:
    """Return one number for each edge or triangle among `count` vertices, whatever their order."""
    columns = np.moveaxis(np.sort(simplices, axis=-1), -1, 0)
    return np.asarray(np.ravel_multi_index(tuple(columns), (count,) * len(columns)))


def signed_volumes(points: Floats, tetrahedra: Indices) -> Floats:
    """Return the volume of each tetrahedron, which is positive if its vertices are right-handed."""
    a, b, c = points[tetrahedra[:, 1:].T] - points[tetrahedra[:, 0]]
    return dot(np.cross(a, b), c) / 6


def right_handed(points: Floats, tetrahedra: Indices) -> Indices:
    """Return the tetrahedra with the first two vertices of each left-handed one swapped."""
    is_left_handed = signed_volumes(points, tetrahedra) < 0
    return np.where(is_left_handed[:, None], tetrahedra[:, [1, 0, 2, 3]], tetrahedra)


def _jittered(surface: Triangles) -> Triangles:
    """Return a surface with each vertex moved by a tiny, repeatable, random amount."""
    shortest = np.full(len(surface.points), np.inf)
    np.minimum.at(shortest, surface.edges.ravel(), np.repeat(surface.edge_lengths, 2))
    noise = np.random.default_rng(0).uniform(-1, 1, surface.points.shape)
    return surface.moved(surface.points + _JITTER * shortest[:, None] * noise)


def _delaunay(points: Floats) -> Indices:
    """Return the Delaunay tetrahedra of some points and of eight far corners, which come last.

    The corners keep flat tetrahedra from forming on the convex hull.
    """
    centre, extent = points.mean(axis=0), np.ptp(points, axis=0).max()
    corners = 2 * extent * np.array([*itertools.product([-1, 1], repeat=3)])
    corners *= np.linspace(1, 1.2, 8)[:, None]
    return scipy.spatial.Delaunay(np.vstack([points - centre, corners])).simplices.astype(np.int64)


def _edges_to_bisect(surface: Triangles, tetrahedra: Indices) -> Mask:
    """Return which edges are missing, or are the longest of a missing face that has its edges."""
    count = int(tetrahedra.max()) + 1
    has_edge = np.isin(
        simplex_keys(surface.edges, count),
        simplex_keys(tetrahedra[:, EDGES_OF_TETRAHEDRON], count),
    )
    has_face = np.isin(
        simplex_keys(surface.faces, count),
        simplex_keys(tetrahedra[:, FACES_OF_TETRAHEDRON], count),
    )
    edges_of_face = surface.edge_of_side.reshape(-1, 3)
    pierced = edges_of_face[~has_face & has_edge[edges_of_face].all(axis=1)]
    longest = pierced[np.arange(len(pierced)), surface.edge_lengths[pierced].argmax(axis=1)]
    return ~has_edge | np.isin(np.arange(len(has_edge)), longest)


def _bisected(surface: Triangles, edges: Indices) -> Triangles:
    """Return a surface with new vertices at the middles of some edges, appended in their order.

    `edges` are sorted rows of two vertices. A face with several of them is split at the longest
    first.
    """
    points = np.vstack([surface.points, surface.points[edges].mean(axis=1)])
    keys = simplex_keys(edges, len(points))
    faces, origins = surface.faces, surface.origins
    while True:
        sides = np.stack([faces, np.roll(faces, -1, axis=1)], axis=2)
        side_keys = simplex_keys(sides, len(points))
        lengths = np.linalg.norm(points[sides[..., 0]] - points[sides[..., 1]], axis=2)
        lengths *= np.isin(side_keys, keys)
        split = np.flatnonzero(lengths.any(axis=1))
        if not len(split):
            return Triangles(points, faces, origins, np.zeros((len(faces), 3, 0)))
        side = lengths[split].argmax(axis=1)
        middle = len(surface.points) + np.searchsorted(keys, side_keys[split, side])
        tail, head, apex = (faces[split, (side + k) % 3] for k in range(3))
        faces = np.vstack([faces, np.column_stack([middle, head, apex])])
        faces[split] = np.column_stack([tail, middle, apex])
        origins = np.append(origins, origins[split])


def _with_regions(surface: Triangles, tetrahedra: Indices) -> ConformingMesh:
    """Group tetrahedra into the regions that a surface parts, and drop those outside it."""
    count = len(surface.points) + 8
    keys = simplex_keys(tetrahedra[:, FACES_OF_TETRAHEDRON], count).ravel()
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = np.column_stack([order[shared], order[shared + 1]])  # each as 4 × tetrahedron + face
    pair_keys, face_keys = keys[pairs[:, 0]], simplex_keys(surface.faces, count)
    regions = components(len(tetrahedra), *(pairs[~np.isin(pair_keys, face_keys)] // 4).T)
    regions[regions == regions[tetrahedra.max(axis=1).argmax()]] = -1

    at_faces = pairs[np.searchsorted(pair_keys, face_keys)]
    # The far corners come last, so the lower of a face's two apexes is a vertex of the surface.
    apexes = tetrahedra.ravel()[at_faces]
    at_faces = np.where(apexes[:, :1] < apexes[:, 1:], at_faces, at_faces[:, ::-1])
    apex = apexes.min(axis=1)
    is_in_front = signed_volumes(surface.points, np.column_stack([surface.faces, apex])) > 0
    first, second = regions[at_faces.T // 4]
    inside = right_handed(surface.points, tetrahedra[regions >= 0])
    return ConformingMesh(
        surface,
        inside,
        behind=np.where(is_in_front, second, first),
        in_front=np.where(is_in_front, first, second),
        regions=regions[regions >= 0],
    )


def conforming_tetrahedra(surface: Triangles) -> ConformingMesh:
    """Fill the regions that a closed surface bounds with tetrahedra. No inner point is added.

    Raises RemeshingError, with the place, if the surface passes through itself.
    """
    given = len(surface.points)
    surface = _jittered(surface)
    for _ in range(_MOST_PASSES):
        tetrahedra = _delaunay(surface.points)
        edges = surface.edges[_edges_to_bisect(surface, tetrahedra)]
        if not len(edges):
            return _with_regions(surface, tetrahedra)
        if len(surface.points) > _MOST_GROWTH * given:
            break
        surface = _bisected(surface, edges)
    shortest = np.linalg.norm(np.subtract(*surface.points[edges.T]), axis=1).argmin()
    raise RemeshingError(surface.points[edges[shortest, 0]])


def nearly_conforming_tetrahedra(
    surface: Triangles, others: Floats
) -> tuple[Triangles, Floats, Indices]:
    """Return Delaunay tetrahedra that have nearly all of a surface's triangles, even if it crosses.

    Returns:
        The surface with some edges bisected. Then the points: its vertices, followed by the
        `others`. Then the tetrahedra, in which the numbers beyond those are of eight far corners.
    """
    surface = _jittered(surface)
    reach = _JITTER * np.median(surface.edge_lengths)
    others = others + np.random.default_rng(0).uniform(-reach, reach, others.shape)
    for passes_left in reversed(range(_FEW_PASSES)):
        points = np.vstack([surface.points, others])
        tetrahedra = _delaunay(points)
        edges = surface.edges[_edges_to_bisect(surface, tetrahedra)] if passes_left else ()
        if not len(edges):
            break
        surface = _bisected(surface, np.asarray(edges))
    return surface, points, tetrahedra
