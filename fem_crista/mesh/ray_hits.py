"""Ray casting against flat triangles: what a membrane faces, and how far away that is."""

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import FlatLocator, plane_coordinates, subtriangle_centres
from fem_crista.mesh.triangles import Triangles, dot, norm, unit

_CANDIDATES = 10  # faces that a ray is tested against at each step near the mesh
_RAYS_PER_BLOCK = 20_000  # it bounds the memory
_EDGE_TOLERANCE = 1e-6  # of a face: a ray along an edge must not slip between its two faces


class RayCaster:
    """A ray caster for a mesh of flat triangles, by sphere tracing.

    A k-d tree holds sample points on the faces. Each ray advances by about its distance from the
    nearest sample, and is intersected exactly with the faces that it comes close to. For sphere
    tracing, see Hart (1996), The Visual Computer 12, 527.
    """

    def __init__(self, mesh: Triangles) -> None:
        """Spread sample points over the faces, and put them into a fine and a coarse k-d tree."""
        self._corners = mesh.points[mesh.faces]
        self._normals = unit(mesh.area_vectors)
        sizes = norm(mesh.sides).max(axis=1)
        self._spacing = float(max(np.quantile(sizes, 0.8), np.sqrt(np.mean(sizes**2))))
        # A face that is larger than the spacing gets several samples.
        divisions = np.ceil(sizes / self._spacing).astype(np.int64)
        samples, sampled_faces = [], []
        for count in np.unique(divisions[divisions > 0]).tolist():
            faces = np.flatnonzero(divisions == count)
            uv = subtriangle_centres(count)
            weights = np.column_stack([1 - uv.sum(axis=1), uv])
            samples.append((weights @ self._corners[faces]).reshape(-1, 3))
            sampled_faces.append(np.repeat(faces, len(uv)))
        self._tree = scipy.spatial.KDTree(np.vstack(samples))
        self._face_of_sample = np.concatenate(sampled_faces)
        self._sample_sizes = (sizes / np.maximum(divisions, 1))[self._face_of_sample]
        # A tree of many points is slow to search from afar. This one holds only the centres of the
        # boxes of a grid that have samples in them.
        box_side = 2 * self._spacing
        self._coarse_tree = scipy.spatial.KDTree(
            box_side * np.unique(np.rint(self._tree.data / box_side), axis=0)
        )

    def _intersect(self, starts: Floats, directions: Floats, faces: Indices) -> Floats:
        """Return the signed distance along each ray to each of its candidate `faces`.

        `faces` and the result have the axes (ray, candidate). A miss gives infinity.
        """
        a, b, c = np.moveaxis(self._corners[faces], 2, 0)
        cosines = dot(self._normals[faces], directions[:, None])
        cosines[cosines == 0] = 1e-30  # a ray parallel to a face meets its plane far away
        lengths = dot(self._normals[faces], a - starts[:, None]) / cosines
        offsets = starts[:, None] + lengths[..., None] * directions[:, None] - a
        uv = plane_coordinates(b - a, c - a, offsets)
        is_inside = (uv > -_EDGE_TOLERANCE).all(axis=2) & (uv.sum(axis=2) < 1 + _EDGE_TOLERANCE)
        return np.where(is_inside, lengths, np.inf)

    def _step_lengths(self, positions: Floats) -> tuple[Floats, Indices]:
        """Return how far a ray at each position may advance without skipping a face.

        Also return the indices of the positions that are so close to the mesh that their rays must
        be intersected with its faces.
        """
        steps = self._coarse_tree.query(positions)[0] - 2.5 * self._spacing
        near = np.flatnonzero(steps < self._spacing)
        # This search is approximate: a distance may be up to 1.3 times the true one.
        distances, nearest = self._tree.query(positions[near], eps=0.3)
        sizes = self._sample_sizes[nearest]
        # A step is at least half as long as the range within which faces are tested.
        steps[near] = np.max(
            [0.75 * distances - self._spacing, 0.4 * distances, 0.7 * sizes], axis=0
        )
        return steps, near[distances < 1.4 * sizes]

    def _cast_block(
        self, starts: Floats, directions: Floats, least: float, most: float
    ) -> tuple[Indices, Floats]:
        """March rays from the distance `least` to `most`, and return their first hits.

        The result is each ray's face and the distance to it, which is infinite for a miss.
        """
        faces = np.zeros(len(starts), dtype=np.int64)
        lengths = np.full(len(starts), np.inf)
        travelled = np.full(len(starts), float(least))
        ranks = list(range(1, min(_CANDIDATES, self._tree.n) + 1))
        active = np.arange(len(starts))
        while len(active):
            positions = starts[active] + travelled[active, None] * directions[active]
            steps, close = self._step_lengths(positions)
            rays = active[close]
            candidates = self._face_of_sample[self._tree.query(positions[close], ranks)[1]]
            hits = self._intersect(starts[rays], directions[rays], candidates)
            hits[hits < least] = np.inf
            is_nearer = hits.min(axis=1) < lengths[rays]
            lengths[rays[is_nearer]] = hits.min(axis=1)[is_nearer]
            faces[rays[is_nearer]] = candidates[is_nearer, hits.argmin(axis=1)[is_nearer]]
            travelled[active] += steps
            # A ray with no hit yet takes one step beyond its range, to test the faces at its end.
            limits = np.minimum(lengths[active], most) + steps * np.isinf(lengths[active])
            active = active[travelled[active] < limits]
        return faces, np.where(lengths <= most, lengths, np.inf)

    def cast(
        self, starts: Floats, directions: Floats, least: float, most: float
    ) -> tuple[Indices, Floats]:
        """Return the first face that each ray meets, and the distance to that face.

        The rays leave `starts` along the unit vectors `directions`. Only hits at distances from
        `least` to `most` count. For a ray with no such hit the distance is infinite, and the face
        has no meaning.
        """
        faces = np.empty(len(starts), dtype=np.int64)
        lengths = np.empty(len(starts))
        for block in np.array_split(np.arange(len(starts)), 1 + len(starts) // _RAYS_PER_BLOCK):
            faces[block], lengths[block] = self._cast_block(
                starts[block], directions[block], least, most
            )
        return faces, lengths


def nearest_distances(mesh: Triangles, points: Floats) -> Floats:
    """Return the distance from each point to the closest place on the mesh, in any direction."""
    faces, weights = FlatLocator(mesh, 2).locate(points, np.zeros_like(points))
    return norm((weights[:, None] @ mesh.points[mesh.faces[faces]])[:, 0] - points)
