"""The smooth surface that a file stands for, and curved meshes of any size on it."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.boundaries import Rims, carried_along
from fem_crista.importing.smoothing.quadrics import Patches
from fem_crista.importing.smoothing.subdivision import edge_for_count
from fem_crista.mesh import isotropic
from fem_crista.mesh.quality import cell_qualities
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm

_FEWEST_CELLS = 1300  # at the default size
_LARGEST_TURN = 0.8  # radians a cell, however large the size
_GOOD_QUALITY, _USABLE_QUALITY = 0.35, 0.01
_MOST_FOLDED = 40  # a few folded cells can be mended; more mean that the surface is at fault


class Target:
    """Blended quadrics bounded by splines. Nothing in it depends on the mesh size."""

    def __init__(self, mesh: Triangles, corners: Mask, natural_size: float | None = None) -> None:
        self.mesh, self.corners = mesh, corners
        self.patches = Patches(mesh)
        self.boundaries = Rims(mesh, corners) if mesh.loops else None
        self.area = float(mesh.areas.sum())
        squares = (self.patches.curvedness[mesh.faces] ** 2).mean(axis=1)
        # A share of the radius of curvature; on a nearly flat sheet its extent stands in.
        own = 0.4 / np.sqrt(max(float(mesh.areas @ squares), 4.0) / self.area)
        self.natural_size = natural_size or float(own)

    def default_size(self) -> float:
        return float(f"{min(self.natural_size, edge_for_count(self.area, _FEWEST_CELLS)):.2g}")

    def each_piece(self) -> list["Target"]:
        """With the sizes that they have in the whole."""
        pieces = self.mesh.pieces_and_vertices()
        return [Target(piece, self.corners[own], self.natural_size) for piece, own in pieces]

    def mistakable(self) -> bool:
        """Whether a node could jump between two close pieces that face the same way."""
        patches, piece = self.patches, np.empty(len(self.mesh.points), dtype=np.int64)
        piece[self.mesh.faces] = self.mesh.pieces[:, None]
        near = KDTree(self.mesh.points).query(self.mesh.points, min(12, len(piece)))[1]
        alike = dot(patches.normals[near], patches.normals[:, None]) > 0
        return bool((alike & (piece[near] != piece[:, None])).any())

    def sharpest(self) -> Floats:
        """The few places where it bends most."""
        return self.mesh.points[np.argsort(-self.patches.curvedness)[:3]]

    def sizes(self, size: float) -> Floats:
        """The edge length wanted at each vertex. All shrink in proportion to `size`."""
        turn = min(0.45 * size / self.natural_size, _LARGEST_TURN)
        curvedness = self.patches.curvedness
        if self.boundaries:
            curvedness = np.maximum(curvedness, self.boundaries.curvature)
        largest = min(size, 2 * self.natural_size)
        wanted = turn / np.maximum(curvedness, turn / largest)
        return isotropic.graded(self.mesh, np.maximum(wanted, largest / 12))

    def _onto_boundary(self, points: Floats) -> Floats:
        return self.boundaries.project(points) if self.boundaries else points

    @cached_property
    def _boundary_gaps(self) -> tuple[KDTree, Floats, Floats]:
        """Points along the loops, the steps to them from the blend, and how far those reach."""
        mesh, sides = self.mesh, self.mesh.boundary_sides
        steps = mesh.sides.reshape(-1, 3)[sides]
        points = np.vstack([mesh.points[mesh.tails[sides]] + k / 6 * steps for k in range(6)])
        normals = np.tile(mesh.normals[mesh.tails[sides]], (6, 1))
        points = self._onto_boundary(points)
        gaps = points - self.patches.project(points, normals)
        return KDTree(points), gaps, np.tile(self.patches.radii[mesh.tails[sides]], 6)

    def _onto_surface(self, points: Floats, normals: Floats) -> Floats:
        """Project on the blend, bent slightly to meet the loops, which so keep their planes."""
        points = self.patches.project(points, normals)
        if self.boundaries:
            tree, gaps, reaches = self._boundary_gaps
            near = np.flatnonzero(
                np.isfinite(tree.query(points, distance_upper_bound=reaches.max())[0])
            )
            distances, found = tree.query(points[near], min(40, len(gaps)))
            weights = (distances + 1e-6 * reaches.min()) ** -4
            r = np.minimum(distances / reaches[found], 1)
            weights *= (1 - r) ** 4 * (4 * r + 1) / weights.sum(axis=1, keepdims=True)
            points[near] += (weights[:, None] @ gaps[found])[:, 0]
        return points

    def _slide(self, points: Floats, normals: Floats) -> Floats:
        return self.patches.onto_patch(points, self.patches.nearest(points, normals))

    def _corners_of(self, mesh: Triangles) -> Indices:
        boundary = np.flatnonzero(mesh.on_boundary)
        found = [norm(mesh.points[boundary] - at).argmin() for at in self.mesh.points[self.corners]]
        return boundary[np.array(found, dtype=np.int64)]

    def _curve(self, mesh: Triangles) -> tuple[Triangles, Surface]:
        boundary, corners = mesh.on_boundary, self._corners_of(mesh)
        points = mesh.points.copy()
        points[boundary] = self._onto_boundary(points[boundary])
        points[corners] = self.mesh.points[self.corners]
        mesh = mesh.moved(carried_along(mesh, points - mesh.points))
        mesh = isotropic.relax(mesh, ~boundary, self._slide, sweeps=4)
        points = mesh.points.copy()
        points[~boundary] = self._onto_surface(points[~boundary], mesh.normals[~boundary])
        mesh = mesh.moved(points)
        middles, normals = isotropic.chord_middles(mesh)
        boundary = mesh.faces_per_edge == 1
        middles[boundary] = self._onto_boundary(middles[boundary])
        middles[~boundary] = self._onto_surface(middles[~boundary], normals[~boundary])
        return mesh, isotropic.curved(mesh, middles)

    def triangulate(self, sizes: Floats) -> tuple[Triangles, Surface]:
        """A curved mesh, and its flat counterpart. Poor cells are refined away."""
        mesh, wanted, attempts = self.mesh, sizes, []
        for _ in range(5):
            try:
                flat = isotropic.isotropic(mesh, wanted, self._corners_of(mesh))
            except isotropic.RemeshingError:  # Mmg closes a loop or a handle that is too small
                sizes, wanted = 0.6 * sizes, 0.6 * wanted
                continue
            mesh, surface = self._curve(flat)
            qualities = cell_qualities(surface)
            worst = np.argsort(qualities)[: (qualities <= _USABLE_QUALITY).sum()]
            attempts.append((qualities.min(), mesh.centres[worst], mesh, surface))
            if qualities.min() > _GOOD_QUALITY or (qualities <= 0).sum() > _MOST_FOLDED:
                break
            nearest = self.patches.nearest(mesh.points, mesh.normals)
            sizes = sizes.copy()
            sizes[nearest[mesh.faces[qualities <= _GOOD_QUALITY]]] *= 0.7
            sizes = isotropic.graded(self.mesh, sizes)
            wanted = sizes[nearest]
        if not attempts:
            raise isotropic.RemeshingError
        least, where, mesh, surface = max(attempts, key=lambda attempt: attempt[0])
        if not least > _USABLE_QUALITY:
            raise isotropic.RemeshingError(where if len(where) else None)
        return mesh, surface
