"""The smooth surface that a mesh stands for, and meshes of quadratic triangles of any size on it.

Mmg makes flat isotropic triangles, whose vertices and edge nodes are projected onto the surface.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.boundaries import BoundarySplines, extend_boundary_shift
from fem_crista.importing.smoothing.quadrics import QuadricPatches
from fem_crista.importing.smoothing.subdivision import equilateral_edge
from fem_crista.mesh import isotropic
from fem_crista.mesh.quality import cell_qualities
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm

_NATURAL_SIZE_OVER_RADIUS = 0.4  # over the radius that the rms curvature gives
# Of ∫ (c1² + c2²) dA, where a sphere has 8π. So on a nearly flat sheet, the extent sets the size.
_MIN_BENDING_INTEGRAL = 4.0
_MIN_DEFAULT_CELLS = 1300
# Radians by which the normal may turn across a cell: at the natural size, and however large it is.
_NATURAL_TURN, _MAX_TURN = 0.45, 0.8
_MAX_SIZE_RATIO = 12  # of the longest edge wanted to the shortest

_OVERLAP_NEIGHBOURS = 12  # nearest vertices among which those of another piece are looked for
_GAP_SAMPLES_PER_EDGE, _GAP_NEIGHBOURS = 6, 40  # for bending the surface to meet its boundary

_MAX_ATTEMPTS = 5
_GOOD_QUALITY, _USABLE_QUALITY = 0.35, 0.01
_MAX_FOLDED_CELLS = 40  # a few can be refined away; more mean that the surface is at fault
# Factors on the edge lengths: everywhere after Mmg has failed, and locally round a poor cell.
_REFINEMENT_AFTER_FAILURE, _REFINEMENT_AT_POOR_CELL = 0.6, 0.7


class _Attempt(NamedTuple):
    """One try at meshing a smooth surface."""

    worst_quality: float
    unusable_places: Floats  # the centres of the unusable cells, the worst first
    flat: Triangles
    surface: Surface


class SmoothSurface:
    """A smooth surface of blended quadrics, bounded by splines, on which curved cells are laid.

    Nothing in it depends on the size of those cells.

    Attributes:
        mesh: The smoothed flat triangles that the quadrics and splines are fitted to.
        corners: Marks the boundary vertices at which the boundary keeps a kink.
        natural_size: The edge length, in nm, that resolves the surface's typical curvature.
    """

    def __init__(
        self,
        mesh: Triangles,
        corners: Mask,
        natural_size: float | None = None,
        patches: QuadricPatches | None = None,
    ) -> None:
        """Fit the quadrics, unless given. By default, `natural_size` follows the rms curvature."""
        self.mesh = mesh
        self.corners = corners
        self.patches = patches or QuadricPatches(mesh)
        self.area = float(mesh.areas.sum())
        squared_curvatures = (self.patches.curvedness[mesh.faces] ** 2).mean(axis=1)
        bending_integral = max(float(mesh.areas @ squared_curvatures), _MIN_BENDING_INTEGRAL)
        rms_curvature = np.sqrt(bending_integral / self.area)
        self.natural_size = natural_size or float(_NATURAL_SIZE_OVER_RADIUS / rms_curvature)

    @cached_property
    def splines(self) -> BoundarySplines | None:
        """The splines along the boundary loops, or None for a closed surface."""
        return BoundarySplines(self.mesh, self.corners) if self.mesh.loops else None

    def default_size(self) -> float:
        """Return the default edge length in nm: the natural size, or less to give enough cells."""
        size = min(self.natural_size, equilateral_edge(self.area, _MIN_DEFAULT_CELLS))
        return float(f"{size:.2g}")

    def split_into_pieces(self) -> list["SmoothSurface"]:
        """Return a smooth surface for each connected piece, with the natural size of the whole."""
        return [
            SmoothSurface(piece, self.corners[vertices], self.natural_size, self.patches.of_piece(piece, vertices))
            for piece, vertices in self.mesh.pieces_and_vertices()
        ]

    def has_close_parallel_pieces(self) -> bool:
        """Return whether two pieces lie so close, facing the same way, that a node could jump."""
        points, normals = self.mesh.points, self.patches.normals
        piece_of_vertex = np.empty(len(points), dtype=np.int64)
        piece_of_vertex[self.mesh.faces] = self.mesh.pieces[:, None]
        nearest = KDTree(points).query(points, min(_OVERLAP_NEIGHBOURS, len(points)))[1]
        faces_same_way = dot(normals[nearest], normals[:, None]) > 0
        in_other_piece = piece_of_vertex[nearest] != piece_of_vertex[:, None]
        return bool((faces_same_way & in_other_piece).any())

    def most_curved_points(self) -> Floats:
        """Return the positions of the three vertices at which the surface bends most."""
        return self.mesh.points[np.argsort(-self.patches.curvedness)[:3]]

    def size_field(self, size: float) -> Floats:
        """Return the edge length wanted at each vertex, in nm, for a nominal mesh `size`.

        Edges are shorter where the surface or its boundary bends sharply, and change gradually.
        All shrink in proportion to `size`.
        """
        turn_per_cell = min(_NATURAL_TURN * size / self.natural_size, _MAX_TURN)
        curvature = self.patches.curvedness
        if self.splines:
            curvature = np.maximum(curvature, self.splines.curvature)
        longest = min(size, 2 * self.natural_size)
        sizes = turn_per_cell / np.maximum(curvature, turn_per_cell / longest)
        return isotropic.limit_size_gradation(
            self.mesh, np.maximum(sizes, longest / _MAX_SIZE_RATIO)
        )

    def _project_onto_boundary(self, points: Floats) -> Floats:
        """Project points onto the boundary splines. A closed surface returns them unchanged."""
        return self.splines.project(points) if self.splines else points

    @cached_property
    def _boundary_gaps(self) -> tuple[KDTree, Floats, Floats]:
        """Samples of by how much the blended quadrics miss the boundary splines.

        These are a k-d tree of points along the splines, the vector from the blend to each, and the
        distance over which each such gap is to fade into the surface.
        """
        mesh, count = self.mesh, _GAP_SAMPLES_PER_EDGE
        starts = mesh.tails[mesh.boundary_sides]
        edge_vectors = mesh.sides.reshape(-1, 3)[mesh.boundary_sides]
        samples = np.vstack([mesh.points[starts] + k / count * edge_vectors for k in range(count)])
        samples = self._project_onto_boundary(samples)
        normals = np.tile(mesh.normals[starts], (count, 1))
        gaps = samples - self.patches.project_onto_blend(samples, normals)
        return KDTree(samples), gaps, np.tile(self.patches.support_radii[starts], count)

    def _project_onto_surface(self, points: Floats, normals: Floats) -> Floats:
        """Project points onto the blended quadrics, bent slightly so as to meet the boundary.

        A planar boundary thus keeps its plane. The gaps to the boundary splines are interpolated
        by inverse distance weighting (Shepard's method), and fade out by Wendland's C² function.
        """
        points = self.patches.project_onto_blend(points, normals)
        if not self.splines:
            return points
        tree, gaps, radii = self._boundary_gaps
        is_near = np.isfinite(tree.query(points, distance_upper_bound=radii.max())[0])
        distances, nearest = tree.query(points[is_near], min(_GAP_NEIGHBOURS, len(gaps)))
        weights = (distances + 1e-6 * radii.min()) ** -4
        r = np.minimum(distances / radii[nearest], 1)
        weights *= (1 - r) ** 4 * (4 * r + 1) / weights.sum(axis=1, keepdims=True)
        points[is_near] += (weights[:, None] @ gaps[nearest])[:, 0]
        return points

    def _project_onto_nearest_patch(self, points: Floats, normals: Floats) -> Floats:
        """Project each point onto the quadric of its nearest vertex: quick, but not smooth."""
        vertices = self.patches.nearest_vertices(points, normals)
        return self.patches.project_onto_patches(points, vertices)

    def _corner_vertices(self, mesh: Triangles) -> Indices:
        """Return the boundary vertex of `mesh` that is closest to each of the surface's corners."""
        boundary = np.flatnonzero(mesh.on_boundary)
        corner_points = self.mesh.points[self.corners]
        closest = [norm(mesh.points[boundary] - corner).argmin() for corner in corner_points]
        return boundary[np.array(closest, dtype=np.int64)]

    def _make_curved_cells(self, flat: Triangles) -> tuple[Triangles, Surface]:
        """Project a remeshed flat mesh onto the smooth surface, and add a node over each edge.

        Returns the flat mesh with its vertices relaxed and projected, and the quadratic cells.
        """
        on_boundary = flat.on_boundary
        points = flat.points.copy()
        points[on_boundary] = self._project_onto_boundary(points[on_boundary])
        points[self._corner_vertices(flat)] = self.mesh.points[self.corners]
        flat = flat.moved(extend_boundary_shift(flat, points - flat.points))

        is_inner = ~on_boundary
        flat = isotropic.relax(flat, is_inner, self._project_onto_nearest_patch, sweeps=4)
        points = flat.points.copy()
        points[is_inner] = self._project_onto_surface(points[is_inner], flat.normals[is_inner])
        flat = flat.moved(points)

        middles, normals = isotropic.edge_midpoints_on_surface(flat)
        is_rim = flat.faces_per_edge == 1
        middles[is_rim] = self._project_onto_boundary(middles[is_rim])
        middles[~is_rim] = self._project_onto_surface(middles[~is_rim], normals[~is_rim])
        return flat, isotropic.quadratic_surface(flat, middles)

    def triangulate(self, sizes: Floats) -> tuple[Triangles, Surface]:
        """Mesh the surface with quadratic triangles, whose edges have about the given `sizes`.

        `sizes` has a length for each vertex of `self.mesh`. Poor cells are refined away in a few
        further attempts, and the best attempt is kept. Returns its flat triangles and its curved
        cells, or raises RemeshingError if it has an unusable cell.
        """
        flat, flat_sizes = self.mesh, sizes  # each attempt starts from the last one's triangles
        attempts = []
        for _ in range(_MAX_ATTEMPTS):
            try:
                remeshed = isotropic.remesh_isotropic(flat, flat_sizes, self._corner_vertices(flat))
            except isotropic.RemeshingError:  # Mmg closes a loop or a handle that is too small
                sizes = _REFINEMENT_AFTER_FAILURE * sizes
                flat_sizes = _REFINEMENT_AFTER_FAILURE * flat_sizes
                continue
            flat, surface = self._make_curved_cells(remeshed)
            qualities = cell_qualities(surface)
            unusable = np.argsort(qualities)[: (qualities <= _USABLE_QUALITY).sum()]
            attempts.append(_Attempt(qualities.min(), flat.centres[unusable], flat, surface))
            if qualities.min() > _GOOD_QUALITY or (qualities <= 0).sum() > _MAX_FOLDED_CELLS:
                break
            nearest = self.patches.nearest_vertices(flat.points, flat.normals)
            sizes = sizes.copy()
            sizes[nearest[flat.faces[qualities <= _GOOD_QUALITY]]] *= _REFINEMENT_AT_POOR_CELL
            sizes = isotropic.limit_size_gradation(self.mesh, sizes)
            flat_sizes = sizes[nearest]
        if not attempts:
            raise isotropic.RemeshingError
        best = max(attempts, key=lambda attempt: attempt.worst_quality)
        if not best.worst_quality > _USABLE_QUALITY:  # also if it is NaN
            places = best.unusable_places
            raise isotropic.RemeshingError(places if len(places) else None)
        return best.flat, best.surface
