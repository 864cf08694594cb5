"""The smooth surface that a file stands for, and curved meshes of any size on it."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.geometry import remeshing
from fem_crista.geometry.patches import Patches
from fem_crista.geometry.refining import edge_for_count
from fem_crista.geometry.rims import Rims
from fem_crista.geometry.surface import Surface
from fem_crista.geometry.triangles import Mask, Triangles, norm

_FEWEST_CELLS = 1300  # at the default size
_LARGEST_TURN = 0.8  # radians a cell, however large the size
_GOOD_QUALITY, _USABLE_QUALITY = 0.35, 0.05


class Target:
    """Blended quadrics bounded by splines. Nothing in it depends on the mesh size."""

    def __init__(self, mesh: Triangles, corners: Mask) -> None:
        self.mesh, self.corners = mesh, corners
        self.patches = Patches(mesh)
        self.rims = Rims(mesh, corners) if mesh.loops else None
        self.area = float(mesh.areas.sum())
        squares = (self.patches.curvedness[mesh.faces] ** 2).mean(axis=1)
        # A share of the radius of curvature; on a nearly flat sheet its extent stands in.
        self._natural_size = 0.4 / np.sqrt(max(mesh.areas @ squares, 4.0) / self.area)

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

    def _place(self, points: Floats, normals: Floats, on_rim: Mask) -> Floats:
        placed = points.copy()
        placed[~on_rim] = self.patches.project(points[~on_rim], normals[~on_rim])
        if self.rims:
            on_curve, freedom = self.rims.project(points[on_rim])
            placed[on_rim] = self.patches.project(on_curve, normals[on_rim], freedom)
        return placed

    def _slide(self, points: Floats, normals: Floats) -> Floats:
        return self.patches.onto_patch(points, self.patches.nearest(points, normals))

    def _corners_of(self, mesh: Triangles) -> Indices:
        rim = np.flatnonzero(mesh.on_rim)
        found = [norm(mesh.points[rim] - at).argmin() for at in self.mesh.points[self.corners]]
        return rim[np.array(found, dtype=np.int64)]

    def _curve(self, mesh: Triangles) -> tuple[Triangles, Surface]:
        mesh = remeshing.relax(mesh, ~mesh.on_rim, self._slide, sweeps=4)
        points = self._place(mesh.points, mesh.normals, mesh.on_rim)
        corners = self._corners_of(mesh)
        # A corner lies in two planes, and so cannot move.
        points[corners] = self.mesh.points[self.corners]
        mesh = mesh.moved(points)
        middles = self._place(*remeshing.chord_middles(mesh), mesh.faces_per_edge == 1)
        return mesh, remeshing.curved(mesh, middles)

    def triangulate(self, sizes: Floats) -> tuple[Triangles, Surface]:
        """A curved mesh, and its flat counterpart. Poor cells are refined away."""
        mesh, wanted, attempts = self.mesh, sizes, []
        for _ in range(5):
            mesh, surface = self._curve(remeshing.isotropic(mesh, wanted, self._corners_of(mesh)))
            qualities = remeshing.cell_qualities(surface)
            attempts.append((qualities.min(), mesh.centres[qualities.argmin()], mesh, surface))
            if qualities.min() > _GOOD_QUALITY:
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
