"""The steps of the smoothing in order, from a repaired mesh to the smooth surface it stands for."""

import contextlib
from collections.abc import Collection

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.frames import Floats
from fem_crista.importing import progress
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.fitting.fit_warnings import WarningLog
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair.box_clip import box_corners, on_box_planes
from fem_crista.importing.repair.defects import add_count_note
from fem_crista.importing.smoothing import boundaries, noise_filter, subdivision
from fem_crista.importing.smoothing.quadrics import QuadricPatches
from fem_crista.importing.smoothing.smooth_surface import SmoothSurface
from fem_crista.mesh import isotropic
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm

type MirrorPlanes = Collection[tuple[int, float]]  # each across an axis, at a level in nm

# A spike's angles add up to less than so many radians, and it is so many median edges high.
_SPIKE_ANGLE, _SPIKE_HEIGHT = 0.8, 6
_MAX_TRIMMING_PASSES = 10
# Faces of a shape below this smooth badly. If that share of them is so, all are replaced.
_NEEDLE_SHAPE, _NEEDLE_SHARE = 0.3, 0.2
_FINE_TURN = 0.18  # radians an edge, of the flat mesh that the quadrics are fitted to
# No edge is split that is below these shares of the smoothing length, or of the typical edge.
_MIN_EDGE_OVER_SMOOTHING, _MIN_EDGE_OVER_TYPICAL = 0.75, 0.3
_HAIRPIN_TURN = 1.6  # radians: a spline would swing wide of such a turn, so it becomes a corner
# An offset may be this share of the radius of curvature that all but 5% of the vertices exceed.
_MAX_OFFSET_OVER_RADIUS = 0.7


def _remove_boundary_zigzags(mesh: Triangles, box: Floats | None, notes: list[str]) -> Triangles:
    """Trim the dangling faces off ragged boundary loops, and smooth those loops.

    The parts of the boundary in the planes of the crop `box` are left alone.
    """
    ragged = boundaries.ragged_vertices(mesh, on_box_planes(mesh.points, box).any(axis=1))
    if not ragged.any():
        return mesh
    loop_count = sum(bool(ragged[mesh.tails[sides]].any()) for sides in mesh.loops)
    faces_before = len(mesh.faces)
    for _ in range(_MAX_TRIMMING_PASSES):
        dangling = boundaries.dangling_faces(mesh, ragged)
        # A strip one face wide would be eaten whole, so under a quarter of a piece must dangle.
        is_wide_piece = np.bincount(mesh.pieces) > 4 * np.bincount(mesh.pieces, dangling)
        dangling &= is_wide_piece[mesh.pieces]
        if not dangling.any():
            break
        ragged = ragged[np.unique(mesh.faces[~dangling])]  # in the numbering of the trimmed mesh
        mesh = mesh.select(~dangling)
        ragged = (ragged | (mesh.neighbours @ ragged > 1)) & mesh.on_boundary
        ragged &= ~on_box_planes(mesh.points, box).any(axis=1)
    removed_count = faces_before - len(mesh.faces)
    add_count_note(notes, removed_count, "Removed {} face{s} that dangled from a ragged edge.")
    add_count_note(notes, loop_count, "Smoothed the zigzag out of {} boundary loop{s}.")
    return boundaries.smooth_ragged_loops(mesh, ragged)


def flatten_spikes(mesh: Triangles, log: WarningLog) -> Triangles:
    """Move the tip of each tall, narrow spike to the mean of its neighbours, and warn of that.

    A vertex so far off the surface is damage, which smoothing would turn into a false bump.
    """
    is_narrow = (mesh.to_vertices(mesh.angles) < _SPIKE_ANGLE) & ~mesh.on_boundary
    feet = mesh.neighbour_mean(mesh.points)
    is_tip = is_narrow & (norm(feet - mesh.points) > _SPIKE_HEIGHT * np.median(mesh.edge_lengths))
    count = int(is_tip.sum())
    if not count:
        return mesh
    log.warnings.append(
        f"Flattened {count} spike{'s' * (count > 1)}, the first with its foot at "
        f"{log.mark(feet[is_tip])}. The file may be damaged."
    )
    return mesh.moved(np.where(is_tip[:, None], feet, mesh.points))


def _offset_along_normals(mesh: Triangles, offset: float) -> Triangles:
    """Move a surface by `offset` nm along its normals. Raise FormatError if that would fold it.

    A boundary loop that lies in a plane across an axis stays in that plane.
    """
    patches = QuadricPatches(mesh)
    small_radius = float(np.quantile(1 / np.maximum(patches.curvedness, 1e-12), 0.05))
    if abs(offset) > _MAX_OFFSET_OVER_RADIUS * small_radius:
        raise FormatError(
            "geometry.offset would fold a surface with radii of curvature down to "
            f"{small_radius:.2g} nm. Lower it, or raise geometry.smoothing"
        )
    directions = patches.normals.copy()
    for sides in mesh.loops:
        loop = mesh.tails[sides]
        spans_axis = np.ptp(mesh.points[loop], axis=0) > 1e-6 * np.ptp(mesh.points)
        in_plane = directions[loop] * spans_axis
        # Lengthened, up to a limit, so that the move along the normal is still the offset.
        directions[loop] = in_plane / np.maximum(dot(in_plane, in_plane), 0.25)[:, None]
    return mesh.moved(mesh.points + offset * directions)


def _refine_where_curved(mesh: Triangles, min_length: float) -> Triangles:
    """Bisect the edges above `min_length` along which the normal turns too far to fit quadrics."""
    if not (mesh.edge_lengths > min_length).any():
        return mesh
    mesh = subdivision.with_normals(mesh, QuadricPatches(mesh).normals[mesh.faces])
    mesh = subdivision.refine(mesh, np.inf, _FINE_TURN, min_length)
    return subdivision.without_normals(mesh)


def _extend_mask(mask: Mask, mesh: Triangles) -> Mask:
    """Extend a mask of vertices with False for those that refinement has since appended."""
    return np.pad(mask, (0, len(mesh.points) - len(mask)))


def build_smooth_surface(
    cleaned: Cleaned, geometry: Geometry, mirrors: MirrorPlanes, notes: list[str]
) -> tuple[SmoothSurface, float]:
    """Refine, smooth and offset a repaired mesh as [geometry] asks, and fit a surface to it.

    The surface is made to meet the `mirrors` at a right angle. Returns it, and the default of
    `geometry.smoothing` in nm, whether that was used or not.
    """
    progress.begin(progress.Stage.SMOOTHING)
    mesh = cleaned.mesh
    typical_edge = subdivision.typical_edge_length(mesh)
    max_edge = subdivision.max_edge_length(mesh)
    mesh = _remove_boundary_zigzags(mesh, cleaned.box, notes)
    has_long_edges = mesh.edge_lengths.max() > max_edge
    if has_long_edges:
        mesh = subdivision.refine(subdivision.with_normals(mesh), max_edge)
        mesh = subdivision.without_normals(mesh)

    if cleaned.segmentation:
        default_smoothing = cleaned.segmentation.smoothing
    else:
        default_smoothing = noise_filter.default_smoothing_length(mesh, typical_edge)
    smoothing = default_smoothing if geometry.smoothing is None else geometry.smoothing
    if smoothing > 0 and has_long_edges and np.quantile(mesh.shapes, _NEEDLE_SHARE) < _NEEDLE_SHAPE:
        with contextlib.suppress(isotropic.RemeshingError):
            mesh = isotropic.without_needles(mesh, 0.4 * max_edge)  # that is about a typical edge

    corners = box_corners(mesh, cleaned.box)
    if smoothing < typical_edge:
        corners |= boundaries.sharp_corners(mesh)
    min_edge = max(_MIN_EDGE_OVER_SMOOTHING * smoothing, _MIN_EDGE_OVER_TYPICAL * typical_edge)
    mesh = _refine_where_curved(mesh, min_edge)
    progress.advance(0.2)
    if smoothing > 0:
        points = boundaries.smooth_boundaries(mesh, _extend_mask(corners, mesh), smoothing)
        mesh = noise_filter.smooth(mesh.moved(points), smoothing)
    progress.advance(0.9)
    for axis, level in mirrors:
        length = max(smoothing, typical_edge)
        mesh = noise_filter.smooth_across_mirror(mesh, axis, level - cleaned.centre[axis], length)
    if geometry.offset:
        mesh = _offset_along_normals(mesh, geometry.offset)
    hairpins = mesh.on_boundary & (np.abs(mesh.boundary_turning()) > _HAIRPIN_TURN)
    return SmoothSurface(mesh, _extend_mask(corners, mesh) | hairpins), default_smoothing
