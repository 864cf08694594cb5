"""The mid-surface of a membrane's label: the surface half-way between the label's two walls.

The label is blurred by a Gaussian, and the ridge of the result is triangulated. The sheet is
trimmed where the ridge falls to half its height, cleaned of pinholes and specks, moved onto the
centroid of the label along its normals, and remeshed. A *rim* is an open boundary of the sheet.
docs/methods.md lists the steps for users.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from fem_crista.frames import Floats
from fem_crista.importing import progress
from fem_crista.importing.repair import face_removal
from fem_crista.importing.repair.holes import fill_holes, find_holes, laplacian_smooth
from fem_crista.importing.repair.orientation import make_consistent
from fem_crista.importing.segmentations.gaussian_blur import BlurGrid
from fem_crista.importing.segmentations.ridge import ridge_surface
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.importing.smoothing.boundaries import extend_boundary_shift, smooth_boundaries
from fem_crista.importing.smoothing.noise_filter import curvature_radii
from fem_crista.importing.smoothing.quadrics import with_rims_extrapolated
from fem_crista.mesh import isotropic
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

# Lengths in thicknesses of the label:
_SIGMA = 0.35  # of the blur, which keeps two sheets apart whose gap is half a thickness
_EDGE_LENGTH = 0.85  # of the final triangles, away from tight bends
_PINHOLE_RADIUS = 1.0  # a smaller hole is noise
_SPECK_RADIUS = 1.5  # a smaller piece is noise
_RIM_WIDTH = 0.9  # here the label may end obliquely, so that its middle is not the membrane's
_PROFILE_LENGTH = 1.1  # how far the label is sampled along a normal, to each side

_MIN_SIGMA_PER_LONGEST_EDGE = 0.65  # of a voxel
_GRID_STEP_PER_SIGMA = 1.3
_BILAYER_THICKNESS = 4.4  # nm
_MAX_THICKENING = 1.4  # a thin label is blurred like one that is at most so many times as thick

# Heights of the ridge, as shares of its typical height:
_MIN_RIDGE_HEIGHT = 0.25
_MIN_PLATEAU_HEIGHT = 2.4 * _MIN_RIDGE_HEIGHT  # half of this lies above the least height
_CUT_RIM_HEIGHT = 0.85  # where a rim is higher, the label goes on and the surface was cut

_PROFILE_SAMPLES = 12  # of the label along a normal, to each side
_VERTICES_PER_BATCH = 2000  # limits the memory that those samples take
_TIGHT_BEND_QUANTILE = 0.05  # the share of the vertices whose bends count as tight
_MAX_TURN_PER_EDGE = 0.45  # radians, by which the normal may turn along a final edge


@dataclass(frozen=True)
class MidSurface:
    """The mid-surface of a membrane's label, with what was found on the way. Lengths are in nm."""

    mesh: Triangles
    pinhole_count: int  # the number of small holes that were filled
    tight_bend_radius: float  # the radius of curvature of the surface's tightest bends
    cut_points: Floats  # (n, 3): the vertices of rims at which the label does not end


def _ridge_heights(mesh: Triangles) -> Floats:
    """Return the ridge's height at each vertex, which `mesh.values` holds for each face corner."""
    heights = np.empty(len(mesh.points))
    heights[mesh.faces] = mesh.values[..., 0]
    return heights


def _no_vertices(mesh: Triangles) -> Mask:
    """Return a mask of the vertices of `mesh` that selects none of them."""
    return np.zeros(len(mesh.points), dtype=bool)


def _smooth_tangentially(mesh: Triangles) -> Triangles:
    """Even out the triangles by one step of Laplacian smoothing within the surface.

    Each interior vertex moves a quarter of the way to the mean of its neighbours, less the part of
    that move which lies along the normal.
    """
    to_mean = (mesh.neighbour_mean(mesh.points) - mesh.points) * ~mesh.on_boundary[:, None]
    tangential = to_mean - dot(to_mean, mesh.normals)[:, None] * mesh.normals
    return mesh.moved(mesh.points + tangential / 4)


def _make_oriented_manifold(mesh: Triangles) -> Triangles:
    """Cut out the places where sheets meet, fold back or twist, and orient what is left.

    The result, which may have no faces, also gets one step of tangential smoothing.
    """
    # Even with no face to remove, this removes the faces at non-manifold edges and vertices.
    mesh = face_removal.remove_faces(mesh, np.zeros(len(mesh.faces), dtype=bool))
    if len(mesh.faces):
        # A fold would pass the wrong side on to all that lies behind it.
        folded = mesh.twins[face_removal.neighbour_cosines(mesh) < 0] // 3
        mesh = face_removal.remove_faces(mesh, np.isin(np.arange(len(mesh.faces)), folded))
    if len(mesh.faces):
        mesh = face_removal.remove_faces(mesh, face_removal.twisting_faces(mesh))
    if not len(mesh.faces):
        return mesh
    return _smooth_tangentially(make_consistent(mesh, []))


def _trim_at_half_height(mesh: Triangles, typical_height: float) -> Triangles:
    """Cut a ridge surface off where its height falls to half of the greatest height nearby.

    That is where the label ends: a blurred slab falls to half its height at its edge, however thin
    it is there. The height nearby counts as at most the ridge's `typical_height`.
    """
    heights = _ridge_heights(mesh)
    adjacency = mesh.neighbours
    plateau = heights
    for _ in range(4):  # the maximum over four rings of neighbours
        highest_neighbour = np.maximum.reduceat(plateau[adjacency.indices], adjacency.indptr[:-1])
        plateau = np.maximum(plateau, highest_neighbour)
    relative_plateau = np.clip(plateau / typical_height, _MIN_PLATEAU_HEIGHT, 1)
    half_heights = mesh.neighbour_mean(relative_plateau) * typical_height / 2
    return face_removal.clip_to_positive(mesh, heights - half_heights)


def _fill_pinholes(mesh: Triangles, radius: float) -> tuple[Triangles, int]:
    """Fill the holes whose rim is shorter than a circle of `radius`, and also count them."""
    holes = find_holes(mesh, _no_vertices(mesh), girth=2 * np.pi * radius)
    is_new_vertex = np.arange(len(mesh.points) + len(holes)) >= len(mesh.points)
    mesh = fill_holes(mesh, holes)
    # A fan of triangles over a crooked hole is folded, until its vertices are relaxed.
    in_fan = is_new_vertex | (mesh.neighbours @ is_new_vertex > 0)
    return laplacian_smooth(mesh, in_fan), len(holes)


def _drop_threads_and_specks(mesh: Triangles, radius: float) -> Triangles:
    """Remove narrow threads, and pieces with less area than a disc of `radius`, in nm.

    Threads go by a morphological opening: the core of the surface is what lies over a third of the
    radius from any rim, and only the faces within one radius of that core are kept.
    """
    if not len(mesh.faces):
        return mesh
    in_core = mesh.distances_from(mesh.on_boundary, radius) > radius / 3
    far_from_core = np.isinf(mesh.distances_from(in_core, radius))
    mesh = face_removal.remove_faces(mesh, far_from_core[mesh.faces].any(axis=1))
    if not len(mesh.faces):
        return mesh
    is_large = np.bincount(mesh.pieces, mesh.areas) > np.pi * radius**2
    return mesh.select(is_large[mesh.pieces])


def _extend_rims(mesh: Triangles, rim_heights: Floats, sigma: float) -> Triangles:
    """Move rims outwards to where the ridge would fall to half its height.

    This mends a rim at which the ridge was lost too early, as happens beside another sheet. Across
    the edge of a label, the height falls like the normal distribution function of width `sigma`,
    whose inverse gives the distance. `rim_heights` has each vertex's height as a share of the
    typical height, and a vertex at 1/2 or less gets no shift of its own.
    """
    sides = mesh.boundary_sides
    conormals = np.cross(mesh.sides.reshape(-1, 3)[sides], mesh.normals[mesh.tails[sides]])
    outward = np.zeros_like(mesh.points)
    outward[mesh.tails[sides]] += conormals
    outward[mesh.heads[sides]] += conormals
    shifts = sigma * ndtri(np.maximum(rim_heights, 0.5))[:, None] * unit(outward)
    return mesh.moved(extend_boundary_shift(mesh, shifts))


def _edge_lengths_for_bends(mesh: Triangles, thickness: float) -> tuple[Floats, float]:
    """Return the edge length to remesh with at each vertex, and the radius of the tight bends.

    Edges are shortened, by up to half, where the surface bends tightly. The curvature within one
    `thickness` of a rim is ignored, since it is unreliable there. All lengths are in nm.
    """
    radii = 1 / mesh.neighbour_mean(mesh.neighbour_mean(1 / curvature_radii(mesh)))
    is_interior = np.isinf(mesh.distances_from(mesh.on_boundary, thickness))
    tight_radius = np.inf
    if is_interior.any():
        tight_radius = float(np.quantile(radii[is_interior], _TIGHT_BEND_QUANTILE))
    longest = _EDGE_LENGTH * thickness
    for_bends = np.clip(_MAX_TURN_PER_EDGE * radii, longest / 2, longest)
    return np.where(is_interior, for_bends, longest), tight_radius


def _label_moments(
    voxels: Voxels, points: Floats, normals: Floats, thickness: float
) -> tuple[Floats, Floats]:
    """Sample the label along the normal through each point, and return its first moment and mass.

    Their ratio is the distance in nm from the point to the centroid of its own sheet. Both are 0
    for a point where the label does not end within the sampled length on both sides.
    """
    steps = np.outer([-1, 1], np.arange(_PROFILE_SAMPLES) + 0.5)  # (side, sample), going outwards
    offsets = steps * _PROFILE_LENGTH * thickness / _PROFILE_SAMPLES
    samples = points[:, None, None] + offsets[..., None] * normals[:, None, None]
    profiles = voxels.interpolate(samples)

    # Once the label has fallen it must not rise again, which would be the next sheet.
    flanks = np.s_[..., _PROFILE_SAMPLES // 3 :]
    profiles[flanks] = np.minimum.accumulate(profiles[flanks], axis=2)
    ends_on_both_sides = profiles[..., -1].max(axis=1) < 0.5
    # In a narrow gap the label never reaches 0, and that floor does not belong to this sheet.
    floor = np.minimum(profiles[..., -1:], 0.5)
    profiles = np.maximum(profiles - floor, 0) / (1 - floor)

    moments, masses = ends_on_both_sides * np.sum([profiles * offsets, profiles], axis=(2, 3))
    return moments, masses


def _move_to_label_centroids(mesh: Triangles, voxels: Voxels, thickness: float) -> Triangles:
    """Move each vertex along its normal to the centroid of the label, of that `thickness` in nm.

    The ridge is drawn towards the centre of curvature and towards a neighbouring sheet. The
    centroid is not, and since it is linear in the label it has no bias from noise.
    """
    normals = unit(mesh.neighbour_mean(mesh.normals))
    vertex_count = len(normals)
    moments = np.empty(vertex_count)
    masses = np.empty(vertex_count)
    for batch in np.array_split(np.arange(vertex_count), 1 + vertex_count // _VERTICES_PER_BATCH):
        moments[batch], masses[batch] = _label_moments(
            voxels, mesh.points[batch], normals[batch], thickness
        )
    for _ in range(2):
        moments = moments + 3 * mesh.neighbour_mean(moments)
        masses = masses + 3 * mesh.neighbour_mean(masses)
    # A vertex with little label about it moves only part of the way.
    shifts = moments / np.maximum(masses, 0.3 * np.median(masses) + 1e-9)

    # Interpolation blurs the label too, with a variance of a sixth of a voxel squared. That draws
    # the centroid inwards in proportion to the curvature, which the sag of a vertex measures.
    sag = dot(mesh.neighbour_mean(mesh.points) - mesh.points, normals) * ~mesh.on_boundary
    sag_per_area = mesh.neighbour_mean(mesh.neighbour_mean(sag)) / np.mean(mesh.edge_lengths**2)
    bias = normals**2 @ voxels.size**2 / 3 * sag_per_area
    return mesh.moved(mesh.points + (shifts - bias)[:, None] * normals)


def _smooth_rims_along_normals(mesh: Triangles, length: float) -> Triangles:
    """Smooth the boundary loops over `length`, in nm, moving vertices only along their normals.

    The later smoothing of the surface holds the loops fixed, so any waviness left in them would
    pass for curvature.
    """
    shifts = smooth_boundaries(mesh, _no_vertices(mesh), length) - mesh.points
    normals = unit(mesh.neighbour_mean(mesh.neighbour_mean(mesh.normals)))
    return mesh.moved(mesh.points + dot(shifts, normals)[:, None] * normals)


def _snap_loops_to_box(mesh: Triangles, voxels: Voxels, max_shift: float) -> Triangles:
    """Put each boundary loop that runs close to a face of the voxels' box exactly into that face.

    A mirror end needs a plane loop. The vertices slide along the surface, and a loop is moved only
    if none of them has to go as far as `max_shift`, in nm.
    """
    points = mesh.points.copy()
    box_corners = -voxels.size / 2, (voxels.shape - 0.5) * voxels.size
    for sides in mesh.loops:
        loop = mesh.tails[sides]
        outward = np.cross(unit(mesh.sides.reshape(-1, 3)[sides]), mesh.normals[loop])
        for corner in box_corners:
            gaps = corner - points[loop]
            is_close = (np.abs(gaps) < max_shift * np.abs(outward)).all(axis=0)
            for axis in np.flatnonzero(is_close):
                points[loop] += (gaps[:, axis] / outward[:, axis])[:, None] * outward
                points[loop, axis] = corner[axis]
    return mesh.moved(points)


def blur_sigma(voxels: Voxels) -> float:
    """Return the standard deviation, in nm, of the Gaussian blur for a membrane's label.

    It is 0.35 of the label's thickness, and at least 0.65 voxels. A label that is thinner than a
    bilayer is blurred like a bilayer, as far as its ridge stays clearly visible.
    """
    thickened = min(_BILAYER_THICKNESS, _MAX_THICKENING * voxels.thickness)
    thickness = max(voxels.thickness, thickened)
    return max(_SIGMA * thickness, _MIN_SIGMA_PER_LONGEST_EDGE * float(voxels.size.max()))


def mid_surface(voxels: Voxels) -> MidSurface | None:
    """Return the surface along the middle of a membrane's label, or None if it has no sheet."""
    sigma = blur_sigma(voxels)
    thickness = sigma / _SIGMA  # as the blur takes it, which is more for a thin label
    slab_height = float(2 * ndtr(voxels.thickness / (2 * sigma)) - 1)  # of a blurred flat slab
    grid = BlurGrid(voxels, sigma, step=_GRID_STEP_PER_SIGMA * sigma)
    mesh = _make_oriented_manifold(ridge_surface(grid, _MIN_RIDGE_HEIGHT * slab_height))
    if not len(mesh.faces):
        return None

    typical_height = float(np.median(mesh.values))
    mesh = _trim_at_half_height(mesh, typical_height)
    if not len(mesh.faces):
        return None
    mesh, pinhole_count = _fill_pinholes(mesh, _PINHOLE_RADIUS * thickness)
    mesh = _drop_threads_and_specks(mesh, _SPECK_RADIUS * thickness)
    if not len(mesh.faces):
        return None

    rim_heights = _ridge_heights(mesh) / typical_height * mesh.on_boundary
    is_cut = rim_heights > _CUT_RIM_HEIGHT
    cut_points = mesh.points[is_cut]
    mesh = _extend_rims(mesh, rim_heights * ~is_cut, sigma)

    # The bends are measured on the ridge, which has less noise than the centroids.
    edge_lengths, tight_bend_radius = _edge_lengths_for_bends(mesh, thickness)
    mesh = _move_to_label_centroids(mesh, voxels, thickness)
    mesh = mesh.moved(smooth_boundaries(mesh, _no_vertices(mesh), sigma))
    progress.advance(0.35)
    mesh = isotropic.coarsened(mesh, edge_lengths)
    progress.advance(0.9)

    mesh = with_rims_extrapolated(mesh, _RIM_WIDTH * thickness)
    mesh = _smooth_rims_along_normals(mesh, thickness)
    mesh = _snap_loops_to_box(mesh, voxels, thickness / 2)
    return MidSurface(mesh, pinhole_count, tight_bend_radius, cut_points)
