"""Ray casting against flat triangles: what a membrane faces, and how far away that is."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import FlatLocator, plane_coordinates
from fem_crista.mesh.threads import map_in_threads
from fem_crista.mesh.triangles import Triangles, dot, norm, unit

SELF_HIT = 0.05  # of an edge: nearer hits are on the faces that a ray starts from
_CHILDREN = 4  # of a box of the hierarchy
_RAYS_PER_BLOCK = 3000  # it bounds the memory
_EDGE_TOLERANCE = 1e-6  # of a face: a ray along an edge must not slip between its two faces


def _median_split_order(centres: Floats, halvings: int) -> Indices:
    """Order points (n, 3) as a k-d tree does, so that each half, quarter and so on is compact.

    Each group is split at the median of its widest axis. n must be a multiple of 2 ** `halvings`.
    """
    coordinates = np.ascontiguousarray(centres.T)
    order = np.arange(len(centres))
    for level in range(halvings):
        groups = order.reshape(2**level, -1)
        grouped = coordinates.take(groups, axis=1)  # (axis, group, point)
        # A few points of a group tell its widest axis well enough.
        few = np.moveaxis(grouped[..., :: 1 + groups.shape[1] // 32], 2, 0).copy()
        along_widest = grouped[np.ptp(few, axis=0).argmax(axis=0), np.arange(len(groups))]
        order = np.take_along_axis(groups, along_widest.argsort(axis=1), axis=1).ravel()
    return order


class RayCaster:
    """A ray caster for a mesh of flat triangles, by a bounding volume hierarchy.

    Each axis-aligned box of the hierarchy holds four smaller boxes, or at the lowest level a few
    faces. Many rays descend it together, one level at a time, by the slab test of Kay and Kajiya
    (1986), Computer Graphics 20, 269.
    """

    def __init__(self, mesh: Triangles) -> None:
        """Sort the faces into compact groups, and find the boxes of all the levels."""
        self._corners = mesh.points[mesh.faces]
        self._normals = unit(mesh.area_vectors)
        count = len(mesh.faces)
        depth = max(int(np.log(count / 1.5) / np.log(_CHILDREN)), 0)
        group_count = _CHILDREN**depth
        # Some faces are listed twice, so that all the groups are equally large.
        slots = group_count * -(-count // group_count)
        faces = np.arange(slots) * count // slots
        self._faces = faces[_median_split_order(mesh.centres[faces], 2 * depth)]

        a, b, c = np.moveaxis(self._corners[self._faces], 0, -1)
        low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
        margins = 4 * _EDGE_TOLERANCE * (high - low).max(axis=0)
        boxes = np.array([low - margins, high + margins])
        # From the root down, each with the axes (low or high, coordinate, child, parent).
        self._levels: list[Floats] = []
        for level in range(depth, -1, -1):
            children = boxes.reshape(2, 3, _CHILDREN**level, -1).swapaxes(2, 3).copy()
            self._levels.insert(0, children)
            boxes = np.array([children[0].min(axis=1), children[1].max(axis=1)])

    def _candidates(
        self, starts: Floats, directions: Floats, least: float, most: float
    ) -> tuple[Indices, Indices]:
        """Return each pair of a ray and a face whose box it crosses between `least` and `most`."""
        origins = np.ascontiguousarray(starts.T)
        inverse_directions = 1 / np.where(np.abs(directions) < 1e-30, 1e-30, directions).T.copy()
        rays = np.arange(len(starts))
        boxes = np.zeros(len(starts), dtype=np.int64)
        for children in self._levels:
            to_planes = children.take(boxes, axis=3)
            to_planes -= origins.take(rays, axis=1)[:, None]
            to_planes *= inverse_directions.take(rays, axis=1)[:, None]
            entries = np.minimum(*to_planes).max(axis=0, initial=least)
            exits = np.maximum(*to_planes).min(axis=0, initial=most)
            child, pair = np.divmod(np.flatnonzero(entries <= exits), max(len(rays), 1))
            rays, boxes = rays[pair], boxes[pair] * children.shape[2] + child
        return rays, self._faces[boxes]

    def _intersect(self, starts: Floats, directions: Floats, faces: Indices) -> Floats:
        """Return the signed distance along each ray to its one of `faces`, or infinity."""
        a, b, c = np.moveaxis(self._corners.take(faces, axis=0), 1, 0)
        normals = self._normals.take(faces, axis=0)
        cosines = dot(normals, directions)
        cosines[cosines == 0] = 1e-30  # a ray parallel to a face meets its plane far away
        lengths = dot(normals, a - starts) / cosines
        u, v = plane_coordinates(b - a, c - a, starts + lengths[:, None] * directions - a).T
        is_inside = (np.minimum(u, v) > -_EDGE_TOLERANCE) & (u + v < 1 + _EDGE_TOLERANCE)
        return np.where(is_inside, lengths, np.inf)

    def cast(
        self, starts: Floats, directions: Floats, least: float, most: float
    ) -> tuple[Indices, Floats]:
        """Return the first face that each ray meets, and the distance to that face.

        The rays leave `starts` along the unit vectors `directions`. Only hits at distances from
        `least` to `most` count. For a ray with no such hit the distance is infinite, and the face
        has no meaning.
        """
        first_faces = np.zeros(len(starts), dtype=np.int64)
        first_lengths = np.full(len(starts), np.inf)

        def cast_block(block: slice) -> None:
            """Fill in the first hits of some of the rays."""
            rays, faces = self._candidates(starts[block], directions[block], least, most)
            rays += block.start
            lengths = self._intersect(starts.take(rays, 0), directions.take(rays, 0), faces)
            hits = np.flatnonzero(np.isfinite(lengths) & (lengths >= least) & (lengths <= most))
            np.minimum.at(first_lengths, rays[hits], lengths[hits])
            hits = hits[lengths[hits] == first_lengths[rays[hits]]]
            first_faces[rays[hits]] = faces[hits]

        firsts = range(0, len(starts), _RAYS_PER_BLOCK)
        list(map_in_threads(cast_block, [slice(at, at + _RAYS_PER_BLOCK) for at in firsts]))
        return first_faces, first_lengths


def nearest_distances(mesh: Triangles, points: Floats) -> Floats:
    """Return the distance from each point to the closest place on the mesh, in any direction."""
    faces, weights = FlatLocator(mesh, 2).locate(points, np.zeros_like(points))
    return norm((weights[:, None] @ mesh.points[mesh.faces[faces]])[:, 0] - points)
