"""Where rays meet flat triangles: what a membrane faces, and how far off."""

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import FlatLocator, even_points, plane_coordinates
from fem_crista.mesh.triangles import Triangles, dot, norm, unit

_CANDIDATES, _BLOCK = 10, 20_000
_SEAM = 1e-6  # of a face: a ray along an edge must not slip between its two faces


class Screen:
    """Rays step through empty space as far as the nearest face allows."""

    def __init__(self, mesh: Triangles) -> None:
        self._corners, self._normals = mesh.points[mesh.faces], unit(mesh.area_vectors)
        sizes = norm(mesh.sides).max(axis=1)
        self._spacing = float(max(np.quantile(sizes, 0.8), np.sqrt(np.mean(sizes**2))))
        # Large faces are stood for by several points.
        divisions = np.ceil(sizes / self._spacing).astype(np.int64)
        points, faces = [], []
        for count in np.unique(divisions[divisions > 0]):
            own, uv = np.flatnonzero(divisions == count), even_points(count)
            weights = np.column_stack([1 - uv.sum(axis=1), uv])
            points.append((weights @ self._corners[own]).reshape(-1, 3))
            faces.append(np.repeat(own, len(uv)))
        self._tree, self._faces = (
            scipy.spatial.KDTree(np.vstack(points)),
            np.concatenate(faces),
        )
        # A tree of many points is slow to search from afar.
        side = 2 * self._spacing
        self._boxes = scipy.spatial.KDTree(
            side * np.unique(np.rint(self._tree.data / side), axis=0)
        )
        self._sizes = (sizes / np.maximum(divisions, 1))[self._faces]

    def _lengths(self, starts: Floats, headings: Floats, faces: Indices) -> Floats:
        a, b, c = np.moveaxis(self._corners[faces], 2, 0)
        cosines = dot(self._normals[faces], headings[:, None])
        lengths = dot(self._normals[faces], a - starts[:, None]) / np.where(cosines, cosines, 1e-30)
        offsets = starts[:, None] + lengths[..., None] * headings[:, None] - a
        uv = plane_coordinates(b - a, c - a, offsets)
        return np.where((uv > -_SEAM).all(axis=2) & (uv.sum(axis=2) < 1 + _SEAM), lengths, np.inf)

    def _cast(self, starts: Floats, headings: Floats, span: Floats) -> tuple[Indices, Floats]:
        faces, lengths = np.zeros(len(starts), dtype=np.int64), np.full(len(starts), np.inf)
        rays, gone = np.arange(len(starts)), np.full(len(starts), span[0])
        while len(rays):
            here = starts[rays] + gone[rays, None] * headings[rays]
            steps = self._boxes.query(here)[0] - 2.5 * self._spacing
            wary = np.flatnonzero(steps < self._spacing)
            gaps, nearest = self._tree.query(here[wary], eps=0.3)
            sizes = self._sizes[nearest]
            steps[wary] = np.max([0.75 * gaps - self._spacing, 0.4 * gaps, 0.7 * sizes], axis=0)
            near = wary[gaps < 1.4 * sizes]
            close, count = rays[near], min(_CANDIDATES, self._tree.n)
            found = self._faces[self._tree.query(here[near], list(range(1, count + 1)))[1]]
            tried = self._lengths(starts[close], headings[close], found)
            tried[tried < span[0]] = np.inf
            better = tried.min(axis=1) < lengths[close]
            lengths[close[better]] = tried.min(axis=1)[better]
            faces[close[better]] = found[better, tried.argmin(axis=1)[better]]
            limits = np.minimum(lengths[rays], span[1])
            gone[rays] += steps
            rays = rays[gone[rays] < limits + (steps * np.isinf(lengths[rays]))]
        return faces, np.where(lengths <= span[1], lengths, np.inf)

    def cast(
        self, starts: Floats, headings: Floats, least: float, most: float
    ) -> tuple[Indices, Floats]:
        """The first face that each ray meets between those distances, and the distance to it.

        That is infinite if there is none.
        """
        span, count = np.array([least, most], dtype=float), 1 + len(starts) // _BLOCK
        blocks = zip(np.array_split(starts, count), np.array_split(headings, count), strict=True)
        faces, lengths = zip(*(self._cast(*block, span) for block in blocks), strict=True)
        return np.concatenate(faces), np.concatenate(lengths)


def nearest_distances(mesh: Triangles, points: Floats) -> Floats:
    """Return the distance from each point to the closest place on the mesh, in any direction."""
    faces, weights = FlatLocator(mesh, 2).locate(points, np.zeros_like(points))
    return norm((weights[:, None] @ mesh.points[mesh.faces[faces]])[:, 0] - points)
