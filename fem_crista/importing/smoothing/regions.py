"""Cutting a region out of a triangle mesh, and sewing a remeshed copy of it back in.

The *seam* is the line of edges between the region and the rest of the mesh.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Indices
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.triangles import Mask, Triangles


def vertices_of(mesh: Triangles, faces: Mask) -> Mask:
    """Return a mask of the vertices that belong to any of the marked `faces`."""
    return np.bincount(mesh.faces[faces].ravel(), minlength=len(mesh.points)) > 0


def faces_at(mesh: Triangles, vertices: Mask) -> Mask:
    """Return a mask of the faces that have any of the marked `vertices`."""
    first, second, third = vertices[mesh.faces.T]
    return first | second | third


def grown(mesh: Triangles, faces: Mask, rings: int) -> Mask:
    """Return a mask of the marked `faces`, and of so many `rings` of faces round them."""
    for _ in range(rings):
        faces = faces_at(mesh, vertices_of(mesh, faces))
    return faces


class Region:
    """Some faces of an oriented manifold, as a manifold of their own.

    Attributes:
        mesh: Those faces, and any more that keep two of them from touching at a vertex only.
        vertices: The number that each vertex of `mesh` has in the whole.
        is_seam: Which of `mesh.boundary_sides` lie on the seam, and not on the whole's boundary.
    """

    def __init__(self, whole: Triangles, chosen: Mask) -> None:
        """Cut the `chosen` faces out of the `whole`."""
        faces_per_side = whole.faces_per_edge[whole.edge_of_side].reshape(-1, 3)
        while True:
            self.mesh = whole.select(chosen)
            self.vertices = np.flatnonzero(vertices_of(whole, chosen))
            starts = self.vertices[self.mesh.tails[self.mesh.boundary_sides]]
            is_pinched = np.bincount(starts, minlength=len(whole.points)) > 1
            missing = faces_at(whole, is_pinched) & ~chosen
            if not missing.any():
                break
            chosen = chosen | missing
        self.is_seam = faces_per_side[chosen].ravel()[self.mesh.boundary_sides] == 2
        self._whole, self._rest = whole, ~chosen

    @property
    def _seam_ends(self) -> Indices:
        """The two vertices of each edge of the seam, in the numbering of `mesh`: (end, edge)."""
        sides = self.mesh.boundary_sides[self.is_seam]
        return np.array([self.mesh.tails[sides], self.mesh.heads[sides]])

    @property
    def seam_vertices(self) -> Indices:
        """The vertices of `mesh` that lie on the seam."""
        return np.unique(self._seam_ends)

    def seam_vertices_in(self, remeshed: Triangles) -> Indices:
        """Return the numbers that `seam_vertices` have in a remeshed region with the same seam."""
        boundary = np.flatnonzero(remeshed.on_boundary)
        return boundary[
            KDTree(remeshed.points[boundary]).query(self.mesh.points[self.seam_vertices])[1]
        ]

    def rim_edges_in(self, remeshed: Triangles) -> Mask:
        """Return which of the edges of a remeshed region lie on the boundary of the whole."""
        new_numbers = np.zeros(len(self.mesh.points), dtype=np.int64)
        new_numbers[self.seam_vertices] = self.seam_vertices_in(remeshed)
        strides = np.array([len(remeshed.points), 1])
        seam_keys = np.sort(new_numbers[self._seam_ends].T) @ strides
        return (remeshed.faces_per_edge == 1) & ~np.isin(remeshed.edges @ strides, seam_keys)

    def replaced_by(self, remeshed: Triangles) -> Triangles:
        """Return the whole mesh, with a remeshed region that has the same seam in this one's place.

        Raises RemeshingError if the two do not join into a manifold with the same topology.
        """
        whole = self._whole
        if not self._rest.any():
            return remeshed
        numbers = len(whole.points) + np.arange(len(remeshed.points))
        numbers[self.seam_vertices_in(remeshed)] = self.vertices[self.seam_vertices]
        faces = np.vstack([numbers[remeshed.faces], whole.faces[self._rest]])
        joined = Triangles.bare(np.vstack([whole.points, remeshed.points]), faces)
        joined = replace(joined, values=np.vstack([remeshed.values, whole.values[self._rest]]))
        joined = joined.select(np.arange(len(faces)))
        # The new faces may join two vertices of the seam that the rest of the mesh joins too.
        if joined.faces_per_edge.max() > 2 or len(joined.loops) != len(whole.loops):
            raise RemeshingError
        return joined
