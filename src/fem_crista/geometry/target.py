"""The smooth surface that a file stands for, and curved meshes of any size on it."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.geometry import remeshing
from fem_crista.geometry.patches import Patches
from fem_crista.geometry.quality import cell_qualities
from fem_crista.geometry.refining import edge_for_count
from fem_crista.geometry.rims import Rims, carried_along
from fem_crista.geometry.surface import Surface
from fem_crista.geometry.triangles import Mask, Triangles, norm

_FEWEST_CELLS = 1300  # at the default size
_LARGEST_TURN = 0.8  # radians a cell, however large the size
_GOOD_QUALITY, _USABLE_QUALITY = 0.35, 0.01


class Target:
    """Blended quadrics bounded by splines. Nothing in it depends on the mesh size."""

    def __init__(self, mesh: Triangles, corners: Mask) -> None:
        self.mesh, self.corners = mesh, corners
        self.patches = Patches(mesh)
        self.rims = Rims(mesh, corners) if mesh.loops else None
        self.area = float(mesh.areas.sum())
        squares = (self.patches.curvedness[mesh.faces] ** 2).mean(axis=1)
        # A share of the radius of curvature; on a nearly flat sheet its extent stands in.
        self._natural_size = 0.4 / np.sqrt(max(float(mesh.areas @ squares), 4.0) / self.area)

    def default_size(self) -> float:
        return float(f"{min(self._natural_size, edge_for_count(self.area, _FEWEST_CELLS)):.2g}")

    def sizes(self, size: float) -> Floats:
        """The edge length wanted at each vertex. All shrink in proportion to `size`."""
        turn = min(0.45 * size / self._natural_size, _LARGEST_TURN)
        curvedness = self.patches.curvedness
        if self.rims:
            curvedness = np.maximum(curvedness, self.rims.curvature)
        largest = min(size, 2 * self._natural_size)
        wanted = turn / np.maximum(curvedness, turn / largest)
        return remeshing.graded(self.mesh, np.maximum(wanted, largest / 12))

    def _onto_rim(self, points: Floats) -> Floats:
        return self.rims.project(points) if self.rims else points

    @cached_property
    def _rim_gaps(self) -> tuple[KDTree, Floats, Floats]:
        """Points along the loops, the steps to them from the blend, and how far those reach."""
        mesh, sides = self.mesh, self.mesh.rim_sides
        steps = mesh.sides.reshape(-1, 3)[sides]
        points = np.vstack([mesh.points[mesh.tails[sides]] + k / 6 * steps for k in range(6)])
        normals = np.tile(mesh.normals[mesh.tails[sides]], (6, 1))
        points = self._onto_rim(points)
        gaps = points - self.patches.project(points, normals)
        return KDTree(points), gaps, np.tile(self.patches.radii[mesh.tails[sides]], 6)

    def _onto_surface(self, points: Floats, normals: Floats) -> Floats:
        """Project on the blend, bent slightly to meet the loops, which so keep their planes."""
        points = self.patches.project(points, normals)
        if self.rims:
            tree, gaps, reaches = self._rim_gaps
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
        rim = np.flatnonzero(mesh.on_rim)
        found = [norm(mesh.points[rim] - at).argmin() for at in self.mesh.points[self.corners]]
        return rim[np.array(found, dtype=np.int64)]

    def _curve(self, mesh: Triangles) -> tuple[Triangles, Surface]:
        rim, corners = mesh.on_rim, self._corners_of(mesh)
        points = mesh.points.copy()
        points[rim] = self._onto_rim(points[rim])
        points[corners] = self.mesh.points[self.corners]
        mesh = mesh.moved(carried_along(mesh, points - mesh.points))
        mesh = remeshing.relax(mesh, ~rim, self._slide, sweeps=4)
        points = mesh.points.copy()
        points[~rim] = self._onto_surface(points[~rim], mesh.normals[~rim])
        mesh = mesh.moved(points)
        middles, normals = remeshing.chord_middles(mesh)
        rim = mesh.faces_per_edge == 1
        middles[rim] = self._onto_rim(middles[rim])
        middles[~rim] = self._onto_surface(middles[~rim], normals[~rim])
        return mesh, remeshing.curved(mesh, middles)

    def triangulate(self, sizes: Floats) -> tuple[Triangles, Surface]:
        """A curved mesh, and its flat counterpart. Poor cells are refined away."""
        mesh, wanted, attempts = self.mesh, sizes, []
        for _ in range(5):
            mesh, surface = self._curve(remeshing.isotropic(mesh, wanted, self._corners_of(mesh)))
            qualities = cell_qualities(surface)
            attempts.append((qualities.min(), mesh.centres[qualities.argmin()], mesh, surface))
            # A few poor cells can be mended; many folded ones mean that the surface is at fault.
            if qualities.min() > _GOOD_QUALITY or (qualities <= 0).sum() > 40:
                break
            nearest = self.patches.nearest(mesh.points, mesh.normals)
            sizes = sizes.copy()
            sizes[nearest[mesh.faces[qualities <= _GOOD_QUALITY]]] *= 0.7
            sizes = remeshing.graded(self.mesh, sizes)
            wanted = sizes[nearest]
        worst, where, mesh, surface = max(attempts, key=lambda attempt: attempt[0])
        if not worst > _USABLE_QUALITY:
            raise remeshing.RemeshingError(where)
        return mesh, surface
