"""The surface half-way between the two walls of a membrane's label."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from fem_crista.frames import Floats
from fem_crista.importing.repair import face_removal
from fem_crista.importing.repair.holes import fill_holes, find_holes, relaxed
from fem_crista.importing.repair.orientation import make_consistent
from fem_crista.importing.segmentations.gaussian_blur import Grid
from fem_crista.importing.segmentations.ridge import ridge
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.importing.smoothing.boundaries import carried_along, smooth_boundaries
from fem_crista.importing.smoothing.noise_filter import curvature_radii
from fem_crista.importing.smoothing.quadrics import with_rims_extrapolated
from fem_crista.mesh import isotropic
from fem_crista.mesh.triangles import Triangles, dot, unit

# In thicknesses of the label: the blur, which keeps two sheets apart whose gap is half of one; the
# faces' edges; the radius of a hole and of a piece that are only noise; and the rim, in which the
# label may end obliquely, so that its middle is not the membrane's.
_BLUR, _EDGE, _PINHOLE, _SPECK, _RIM = 0.35, 0.85, 1.0, 1.5, 0.9
_LEAST_BLUR, _STEP = 0.65, 1.3  # in the voxels' longest sides, and the grid's step in blurs
_BILAYER = 4.4  # nm
_FAINTEST = 0.25  # of the typical height of the ridge
_UNBROKEN = 0.85  # of that height: where a rim is higher, the label goes on
_SAMPLES = 12  # of the label along the normal, to each side
_TIGHT, _TURN = 0.05, 0.45  # the share of the area whose bends count as tight, and radians an edge


@dataclass(frozen=True)
class MidSurface:
    mesh: Triangles
    pinholes: int  # that were filled
    tightest: float  # nm: the radius of curvature of its tight bends
    cuts: Floats  # the vertices of rims at which the label does not end


def _at_vertices(mesh: Triangles) -> Floats:
    heights = np.empty(len(mesh.points))
    heights[mesh.faces] = mesh.values[..., 0]
    return heights


def _two_sided(mesh: Triangles) -> Triangles:
    """Cut out the places where sheets meet, twist or fold back."""
    mesh = face_removal.without(mesh, np.zeros(len(mesh.faces), dtype=bool))
    if len(mesh.faces):
        # A fold would pass the wrong side on to all that lies behind it.
        folded = mesh.twins[face_removal.agreements(mesh) < 0] // 3
        mesh = face_removal.without(mesh, np.isin(np.arange(len(mesh.faces)), folded))
    if len(mesh.faces):
        mesh = face_removal.without(mesh, face_removal.twists(mesh))
    if not len(mesh.faces):
        return mesh
    mesh = make_consistent(mesh, [])
    return mesh.moved(mesh.points + _along_surface(mesh))


def _along_surface(mesh: Triangles) -> Floats:
    pull = (mesh.neighbour_mean(mesh.points) - mesh.points) * ~mesh.on_boundary[:, None]
    return (pull - dot(pull, mesh.normals)[:, None] * mesh.normals) / 4


def _trimmed(mesh: Triangles, typical: float) -> Triangles:
    """A blurred slab falls to half its height at its edge, however thin it is there."""
    heights = _at_vertices(mesh)
    nearby, around = heights, mesh.neighbours
    for _ in range(4):
        nearby = np.maximum(nearby, np.maximum.reduceat(nearby[around.indices], around.indptr[:-1]))
    half = mesh.neighbour_mean(np.clip(nearby / typical, 2.4 * _FAINTEST, 1)) * typical / 2
    return face_removal.where_positive(mesh, heights - half)


def _extended(mesh: Triangles, heights: Floats, width: float) -> Triangles:
    """Move a rim on to half height where the ridge was lost before, as beside another sheet."""
    sides, outward = mesh.boundary_sides, np.zeros_like(mesh.points)
    across = np.cross(mesh.sides.reshape(-1, 3)[sides], mesh.normals[mesh.tails[sides]])
    for ends in mesh.tails, mesh.heads:
        outward[ends[sides]] += across
    shifts = width * ndtri(np.maximum(heights, 0.5))[:, None] * unit(outward)
    return mesh.moved(carried_along(mesh, shifts))


def _without_specks(mesh: Triangles, radius: float) -> Triangles:
    """Nor the threads that are narrower than that."""
    if not len(mesh.faces):
        return mesh
    core = mesh.distances_from(mesh.on_boundary, radius) > radius / 3
    mesh = face_removal.without(
        mesh, np.isinf(mesh.distances_from(core, radius))[mesh.faces].any(1)
    )
    if not len(mesh.faces):
        return mesh
    return mesh.select((np.bincount(mesh.pieces, mesh.areas) > np.pi * radius**2)[mesh.pieces])


def _centred(mesh: Triangles, voxels: Voxels, thickness: float) -> Triangles:
    """Move each vertex to the centroid of the label along its normal.

    The ridge is drawn towards the centre of curvature and towards a neighbouring sheet. This
    centroid is not, and being linear in the label it has no bias from noise.
    """
    normals = unit(mesh.neighbour_mean(mesh.normals))
    offsets = np.outer([-1, 1], np.arange(_SAMPLES) + 0.5) * 1.1 * thickness / _SAMPLES
    moments, masses = np.empty((2, len(normals)))
    for rows in np.array_split(np.arange(len(normals)), 1 + len(normals) // 2000):
        lines = mesh.points[rows, None, None] + offsets[..., None] * normals[rows, None, None]
        label = voxels.between(lines)
        # Once it has fallen it must not rise again, which would be the next sheet.
        label[..., _SAMPLES // 3 :] = np.minimum.accumulate(label[..., _SAMPLES // 3 :], axis=2)
        # In a narrow gap it never reaches 0, and that floor is not this sheet's.
        floor, bounded = np.minimum(label[..., -1:], 0.5), label[..., -1].max(axis=1) < 0.5
        label = np.maximum(label - floor, 0) / (1 - floor)
        moments[rows], masses[rows] = bounded * np.sum([label * offsets, label], axis=(2, 3))
    for _ in range(2):
        moments, masses = (part + 3 * mesh.neighbour_mean(part) for part in (moments, masses))
    shifts = moments / np.maximum(masses, 0.3 * np.median(masses) + 1e-9)
    # Interpolation blurs the label too, with a variance of a sixth of a voxel squared.
    sag = dot(mesh.neighbour_mean(mesh.points) - mesh.points, normals) * ~mesh.on_boundary
    sag = mesh.neighbour_mean(mesh.neighbour_mean(sag)) / np.mean(mesh.edge_lengths**2)
    return mesh.moved(
        mesh.points + (shifts - normals**2 @ voxels.size**2 / 3 * sag)[:, None] * normals
    )


def _with_calm_rims(mesh: Triangles, length: float) -> Triangles:
    """The later smoothing holds the loops, so any flutter in them would pass for curvature."""
    shifts = smooth_boundaries(mesh, np.zeros(len(mesh.points), dtype=bool), length) - mesh.points
    normals = unit(mesh.neighbour_mean(mesh.neighbour_mean(mesh.normals)))
    return mesh.moved(mesh.points + dot(shifts, normals)[:, None] * normals)


def _onto_box(mesh: Triangles, voxels: Voxels, reach: float) -> Triangles:
    """A loop that runs in a face of the box is made exactly plane, as a mirror end needs."""
    points = mesh.points.copy()
    for sides in mesh.loops:
        loop = mesh.tails[sides]
        outward = np.cross(unit(mesh.sides.reshape(-1, 3)[sides]), mesh.normals[loop])
        for planes in -voxels.size / 2, (voxels.counts - 0.5) * voxels.size:
            gaps = planes - points[loop]
            for axis in np.flatnonzero((np.abs(gaps) < reach * np.abs(outward)).all(axis=0)):
                points[loop] += (gaps[:, axis] / outward[:, axis])[:, None] * outward
                points[loop, axis] = planes[axis]
    return mesh.moved(points)


def blur(voxels: Voxels) -> float:
    """A thin label gets that of a bilayer, as far as it stays clearly visible."""
    thickness = max(voxels.thickness, min(_BILAYER, 1.4 * voxels.thickness))
    return max(_BLUR * thickness, _LEAST_BLUR * float(voxels.size.max()))


def mid_surface(voxels: Voxels) -> MidSurface | None:
    """None if the label has no sheet."""
    width = blur(voxels)
    scale = width / _BLUR
    typical = float(2 * ndtr(voxels.thickness / (2 * width)) - 1)
    mesh = _two_sided(ridge(Grid(voxels, width, _STEP * width), _FAINTEST * typical))
    if len(mesh.faces):
        mesh = _trimmed(mesh, typical := float(np.median(mesh.values)))
    if not len(mesh.faces):
        return None
    holes = find_holes(mesh, np.zeros(len(mesh.points), bool), girth=2 * np.pi * _PINHOLE * scale)
    patched = np.arange(len(mesh.points) + len(holes)) >= len(mesh.points)
    mesh = fill_holes(mesh, holes)
    # A fan over a crooked hole is folded.
    mesh = relaxed(mesh, patched | (mesh.neighbours @ patched > 0))
    if not len((mesh := _without_specks(mesh, _SPECK * scale)).faces):
        return None
    heights = _at_vertices(mesh) / typical * mesh.on_boundary
    cuts = mesh.points[heights > _UNBROKEN]
    mesh = _extended(mesh, heights * (heights <= _UNBROKEN), width)
    # Of the ridge, which has less noise than the centroids. Rims bend as they please.
    radii = 1 / mesh.neighbour_mean(mesh.neighbour_mean(1 / curvature_radii(mesh)))
    inner = np.isinf(mesh.distances_from(mesh.on_boundary, scale))
    tightest = float(np.quantile(radii[inner], _TIGHT)) if inner.any() else np.inf
    sizes = np.where(inner, np.clip(_TURN * radii, _EDGE * scale / 2, _EDGE * scale), _EDGE * scale)
    mesh = _centred(mesh, voxels, scale)
    mesh = mesh.moved(smooth_boundaries(mesh, np.zeros(len(mesh.points), dtype=bool), width))
    mesh = isotropic.coarsened(mesh, sizes)
    mesh = _with_calm_rims(with_rims_extrapolated(mesh, _RIM * scale), scale)
    return MidSurface(_onto_box(mesh, voxels, scale / 2), len(holes), tightest, cuts)
