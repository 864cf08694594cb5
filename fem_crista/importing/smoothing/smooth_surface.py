"""The smooth surface that a mesh stands for, and meshes of quadratic triangles of any size on it.

Mmg makes flat isotropic triangles, whose vertices and edge nodes are projected onto the surface.
While the mesh is being made, its `values` hold the node over each side of each face, or NaN for a
face that has not been remeshed yet.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.boundaries import BoundarySplines, extend_boundary_shift
from fem_crista.importing.smoothing.quadrics import QuadricPatches
from fem_crista.importing.smoothing.regions import Region, faces_at, grown, vertices_of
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
_MAX_ATTEMPTS_IF_UNUSABLE = 10  # since the alternative is to mend the surface
_GOOD_QUALITY, _USABLE_QUALITY = 0.35, 0.01
_MAX_FOLDED_CELLS = 40  # a few can be refined away; more mean that the surface is at fault
# Factors on the edge lengths: where Mmg has failed, and round a poor cell.
_REFINEMENT_AFTER_FAILURE, _REFINEMENT_AT_POOR_CELL = 0.6, 0.7
_RETRY_RINGS = 3  # of faces round a poor cell, which are remeshed with it

# On a mesh of more faces than this, the sharp places are meshed first, to learn soon if they fail.
_MANY_FACES = 20_000
_SHARP_RADIUS = 0.3  # of curvature, over the median size: below it a place is sharp
_SHARP_RINGS = 6  # of faces round a sharp place, which are meshed with it
_SEAM_RINGS = 2  # of cells beside faces that are not yet remeshed, which are not judged


def _curved_cells(mesh: Triangles) -> Surface:
    """Return the quadratic cells of flat triangles whose `values` hold the node over each side."""
    middles = np.empty((len(mesh.edges), 3))
    middles[mesh.edge_of_side] = mesh.values.reshape(-1, 3)
    return isotropic.quadratic_surface(mesh, middles)


def _is_pending(mesh: Triangles) -> Mask:
    """Return a mask of the faces that have not been remeshed yet, and so have no edge nodes."""
    return np.isnan(mesh.values[:, 0, 0])


def _judged_qualities(mesh: Triangles) -> Floats:
    """Return the quality of each curved cell, and 1 for the pending faces and the cells by them."""
    is_judged = ~grown(mesh, _is_pending(mesh), _SEAM_RINGS)
    qualities = np.ones(len(mesh.faces))
    if is_judged.any():
        judged = mesh if is_judged.all() else mesh.select(is_judged)
        qualities[is_judged] = np.nan_to_num(cell_qualities(_curved_cells(judged)), nan=-np.inf)
    return qualities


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
            SmoothSurface(
                piece,
                self.corners[vertices],
                self.natural_size,
                self.patches.of_piece(piece, vertices),
            )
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

    def _corner_vertices(self, mesh: Triangles, corner_points: Floats) -> Indices:
        """Return the boundary vertex of `mesh` that is closest to each of `corner_points`."""
        boundary = np.flatnonzero(mesh.on_boundary)
        closest = [norm(mesh.points[boundary] - corner).argmin() for corner in corner_points]
        return boundary[np.array(closest, dtype=np.int64)]

    def _make_curved_cells(self, flat: Triangles, region: Region, corners: Floats) -> Triangles:
        """Project a remeshed `region` onto the smooth surface, and add a node over each edge.

        The seam stays, and so do the surface's `corners` that lie in the region. Returns the `flat`
        mesh with its vertices relaxed and projected, and with the new nodes as its `values`.
        """
        on_rim = flat.on_boundary
        is_inner = ~on_rim
        on_rim[region.seam_vertices_in(flat)] = False
        is_rim = region.rim_edges_in(flat)
        points = flat.points.copy()
        points[on_rim] = self._project_onto_boundary(points[on_rim])
        points[self._corner_vertices(flat, corners)] = corners
        flat = flat.moved(extend_boundary_shift(flat, points - flat.points))

        flat = isotropic.relax(flat, is_inner, self._project_onto_nearest_patch, sweeps=4)
        points = flat.points.copy()
        points[is_inner] = self._project_onto_surface(points[is_inner], flat.normals[is_inner])
        flat = flat.moved(points)

        middles, normals = isotropic.edge_midpoints_on_surface(flat)
        middles[is_rim] = self._project_onto_boundary(middles[is_rim])
        middles[~is_rim] = self._project_onto_surface(middles[~is_rim], normals[~is_rim])
        return replace(flat, values=middles[flat.edge_of_side].reshape(-1, 3, 3))

    def _remesh_region(self, mesh: Triangles, chosen: Mask, sizes: Floats) -> Triangles:
        """Replace the `chosen` faces of `mesh` by curved cells, or raise RemeshingError.

        `sizes` has an edge length for each vertex of `self.mesh`.
        """
        region = Region(mesh, chosen)
        part = region.mesh
        if _is_pending(mesh).all():
            part_sizes = sizes[region.vertices]
        else:
            part_sizes = sizes[self.patches.nearest_vertices(part.points, part.normals)]
        corners = self.mesh.points[self.corners]
        corners = corners[np.isin(self._corner_vertices(mesh, corners), region.vertices)]
        # Where the seam meets the boundary, the region has a corner too.
        seam_ends = region.seam_vertices[mesh.on_boundary[region.vertices[region.seam_vertices]]]
        kept = np.union1d(self._corner_vertices(part, corners), seam_ends)
        flat = isotropic.remesh_isotropic(part, part_sizes, kept, keep_boundary=region.is_seam)
        return region.replaced_by(self._make_curved_cells(flat, region, corners))

    def _refined_at(self, sizes: Floats, vertices: Indices, factor: float) -> Floats:
        """Return `sizes` times a `factor` at some vertices, and graded round those."""
        sizes = sizes.copy()
        sizes[vertices] *= factor
        return isotropic.limit_size_gradation(self.mesh, sizes)

    def _cover(self, mesh: Triangles, chosen: Mask, sizes: Floats) -> tuple[Triangles, Floats]:
        """Replace the `chosen` faces of `mesh` by curved cells, and refine round any poor cells.

        Returns the best of a few attempts, and the `sizes` at the vertices of `self.mesh` that gave
        it. Raises RemeshingError if that attempt has an unusable cell.
        """

        def vertices_under(faces: Mask) -> Indices:
            """Return the vertices of `self.mesh` that are nearest to some faces of `mesh`."""
            corners = vertices_of(mesh, faces)
            return self.patches.nearest_vertices(mesh.points[corners], mesh.normals[corners])

        attempts: list[tuple[Floats, Triangles, Floats]] = []  # qualities, mesh and sizes
        for count in range(_MAX_ATTEMPTS_IF_UNUSABLE):
            is_usable = any(attempt[0].min() > _USABLE_QUALITY for attempt in attempts)
            if is_usable and count >= _MAX_ATTEMPTS:
                break
            try:
                mesh = self._remesh_region(mesh, chosen, sizes)
            except isotropic.RemeshingError as error:  # a loop or a handle was too small for Mmg
                if not attempts and count + 1 >= _MAX_ATTEMPTS:
                    raise
                if error.where is None:
                    vertices = vertices_under(chosen)
                else:
                    distances, _ = KDTree(error.where).query(self.mesh.points)
                    vertices = np.flatnonzero(distances < distances.min() + 2 * sizes)
                sizes = self._refined_at(sizes, vertices, _REFINEMENT_AFTER_FAILURE)
                chosen = grown(mesh, chosen, 1)
                continue
            qualities = _judged_qualities(mesh)
            attempts.append((qualities, mesh, sizes))
            is_poor = qualities <= _GOOD_QUALITY
            if not is_poor.any() or (qualities <= 0).sum() > _MAX_FOLDED_CELLS:
                break
            sizes = self._refined_at(sizes, vertices_under(is_poor), _REFINEMENT_AT_POOR_CELL)
            chosen = grown(mesh, is_poor, _RETRY_RINGS)
        qualities, mesh, sizes = max(attempts, key=lambda attempt: attempt[0].min())
        unusable = np.argsort(qualities)[: (qualities <= _USABLE_QUALITY).sum()]
        if len(unusable):
            places = mesh.centres[unusable]
            raise isotropic.RemeshingError(places if np.isfinite(places).all() else None)
        return mesh, sizes

    def _sharp_places(self, sizes: Floats) -> Mask:
        """Return a mask of the faces of `self.mesh` round bends that cells may fail to follow."""
        is_sharp = self.patches.curvedness * _SHARP_RADIUS * np.median(sizes) > 1
        return grown(self.mesh, faces_at(self.mesh, is_sharp), _SHARP_RINGS)

    def triangulate(self, sizes: Floats) -> tuple[Triangles, Surface]:
        """Mesh the surface with quadratic triangles, whose edges have about the given `sizes`.

        `sizes` has a length for each vertex of `self.mesh`. Poor cells are refined away in a few
        further attempts, which remesh only their surroundings. Returns the flat triangles and the
        curved cells of the best attempt, or raises RemeshingError if that has an unusable cell.
        """
        mesh = replace(self.mesh, values=np.full((len(self.mesh.faces), 3, 3), np.nan))
        if len(mesh.faces) > _MANY_FACES and (sharp := self._sharp_places(sizes)).any():
            mesh, sizes = self._cover(mesh, sharp, sizes)
        if (pending := _is_pending(mesh)).any():
            mesh, _ = self._cover(mesh, grown(mesh, pending, _SEAM_RINGS + 1), sizes)
        return Triangles.bare(mesh.points, mesh.faces), _curved_cells(mesh)
