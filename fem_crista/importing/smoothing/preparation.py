"""From a repaired mesh to the smooth surface that it stands for."""

import contextlib
from collections.abc import Collection

import numpy as np

from fem_crista.case.schema import Geometry
from fem_crista.frames import Floats
from fem_crista.importing.alarms import Alarms
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair.box_clip import box_corners, on_planes
from fem_crista.importing.repair.defects import note
from fem_crista.importing.repair.manifold import Cleaned
from fem_crista.importing.smoothing import boundaries, subdivision
from fem_crista.importing.smoothing.noise_filter import default_smoothing, smooth, squared_off
from fem_crista.importing.smoothing.quadrics import Patches
from fem_crista.importing.smoothing.smooth_surface import Target
from fem_crista.mesh import isotropic
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm

type Planes = Collection[tuple[int, float]]  # each across an axis, at a level in nm

_FINE_TURN = 0.18  # radians an edge, of the flat mesh that the quadrics are fitted to
# In radians: the angles round a spike add up to less, and a spline would swing wide of this turn.
_SPIKE_ANGLE, _HAIRPIN = 0.8, 1.6
# Faces of a shape below this smooth badly. With a fifth of them so, all are replaced.
_NEEDLE = 0.3


def _without_ragged_boundaries(mesh: Triangles, box: Floats | None, notes: list[str]) -> Triangles:
    def ragged(mesh: Triangles) -> Mask:
        return boundaries.ragged_vertices(mesh, on_planes(mesh.points, box).any(axis=1))

    if not (zigzag := ragged(mesh)).any():
        return mesh
    loops = len([sides for sides in mesh.loops if zigzag[mesh.tails[sides]].any()])
    faces = len(mesh.faces)
    for _ in range(10):
        ears = boundaries.ears(mesh, zigzag)
        # A strip one face wide would be eaten whole.
        ears &= (np.bincount(mesh.pieces) > 4 * np.bincount(mesh.pieces, ears))[mesh.pieces]
        if not ears.any():
            break
        zigzag = zigzag[np.unique(mesh.faces[~ears])]
        mesh = mesh.select(~ears)
        zigzag = (zigzag | (mesh.neighbours @ zigzag > 1)) & mesh.on_boundary
        zigzag &= ~on_planes(mesh.points, box).any(axis=1)
    note(notes, faces - len(mesh.faces), "Removed {} face{s} that dangled from a ragged edge.")
    note(notes, loops, "Smoothed the zigzag out of {} boundary loop{s}.")
    return boundaries.straighten(mesh, zigzag)


def without_spikes(mesh: Triangles, alarms: Alarms) -> Triangles:
    """A vertex far off the surface is damage: smoothing would turn it into a false bump."""
    narrow = (mesh.to_vertices(mesh.angles) < _SPIKE_ANGLE) & ~mesh.on_boundary
    means = mesh.neighbour_mean(mesh.points)
    tips = narrow & (norm(means - mesh.points) > 6 * np.median(mesh.edge_lengths))
    if not tips.any():
        return mesh
    alarms.warnings.append(
        f"Flattened {tips.sum()} spike{'s' * int(tips.sum() > 1)}, the first with its foot at "
        f"{alarms.at(means[tips])}. The file may be damaged."
    )
    return mesh.moved(np.where(tips[:, None], means, mesh.points))


def _offset(mesh: Triangles, offset: float) -> Triangles:
    """A loop in a plane across an axis stays in it."""
    patches = Patches(mesh)
    radii = 1 / np.maximum(patches.curvedness, 1e-12)
    if abs(offset) > 0.7 * (radius := float(np.quantile(radii, 0.05))):
        raise FormatError(
            f"geometry.offset would fold a surface with radii of curvature down to {radius:.2g} "
            "nm. Lower it, or raise geometry.smoothing"
        )
    normals = patches.normals.copy()
    for sides in mesh.loops:
        loop = mesh.tails[sides]
        along = normals[loop] * (np.ptp(mesh.points[loop], axis=0) > 1e-6 * np.ptp(mesh.points))
        normals[loop] = along / np.maximum(dot(along, along), 0.25)[:, None]
    return mesh.moved(mesh.points + offset * normals)


def smoothed(
    cleaned: Cleaned, geometry: Geometry, mirrors: Planes, notes: list[str]
) -> tuple[Target, float]:
    """Also the default smoothing."""
    mesh = cleaned.mesh
    resolution, longest = subdivision.resolution(mesh), subdivision.longest_edge(mesh)
    mesh = _without_ragged_boundaries(mesh, cleaned.box, notes)
    faces = len(mesh.faces)
    if mesh.edge_lengths.max() > longest:
        mesh = subdivision.without_normals(
            subdivision.refine(subdivision.with_normals(mesh), longest)
        )
    segmentation = cleaned.segmentation
    roughness = segmentation.smoothing if segmentation else default_smoothing(mesh, resolution)
    smoothing = roughness if geometry.smoothing is None else geometry.smoothing
    if smoothing > 0 and np.quantile(mesh.shapes, 0.2) < _NEEDLE and len(mesh.faces) > faces:
        with contextlib.suppress(isotropic.RemeshingError):
            mesh = isotropic.without_needles(mesh, 0.4 * longest)
    corners = box_corners(mesh, cleaned.box)
    if smoothing < resolution:
        corners |= boundaries.sharp_corners(mesh)
    shortest = max(0.75 * smoothing, 0.3 * resolution)
    if (mesh.edge_lengths > shortest).any():
        mesh = subdivision.with_normals(mesh, Patches(mesh).normals[mesh.faces])
        mesh = subdivision.refine(mesh, np.inf, _FINE_TURN, shortest)
        mesh = subdivision.without_normals(mesh)

    def padded() -> Mask:  # splitting appends vertices
        return np.pad(corners, (0, len(mesh.points) - len(corners)))

    if smoothing > 0:
        mesh = smooth(
            mesh.moved(boundaries.smooth_boundaries(mesh, padded(), smoothing)), smoothing
        )
    for axis, level in mirrors:
        mesh = squared_off(mesh, axis, level - cleaned.centre[axis], max(smoothing, resolution))
    if geometry.offset:
        mesh = _offset(mesh, geometry.offset)
    corners = padded() | (mesh.on_boundary & (np.abs(mesh.boundary_turning()) > _HAIRPIN))
    return Target(mesh, corners), roughness
