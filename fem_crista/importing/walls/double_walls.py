"""Detection of a double wall: both faces of one membrane's label, as marching cubes gives them.

The model needs a membrane's mid-surface. A double wall has twice that area, and shows as two
parallel surfaces a few nm apart. It is found by casting rays along the normals.
"""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.repair.orientation import encloses_clearly
from fem_crista.importing.walls.probes import MIN_RAY_LENGTH, Probes, smoothed_face_normals
from fem_crista.mesh.ray_hits import RayCaster
from fem_crista.mesh.triangles import Triangles, dot, unit

_PROBE_COUNT = 600
# In nm. The mid-surfaces of two bilayers seldom come closer than this, and never throughout.
_MAX_THICKNESS = 7.0
_PARALLEL_COSINE = 0.7  # the least cosine between the normals of two parallel walls
_MIN_PAIRED_SHARE = 0.6  # of a piece's probes, which must find a parallel wall
# At this angle to the normal, a ray goes 1.3 times as far through a slab as along the normal, and
# less far through a thin tube. The ratio below tells the two apart.
_SLANT_ANGLE = np.radians(40)
_MIN_SLAB_RATIO = 1.05
_OBLIQUE_DIRECTION = 0.48, 0.6, 0.64  # a unit vector that no normal of a voxel is parallel to


@dataclass(frozen=True)
class DoubleWall:
    """Two close, parallel surfaces that are probably the two faces of one membrane."""

    where: Floats  # a point on one of the walls, in nm
    thickness: float  # the median distance between the walls, in nm
    area: float  # of the mid-surface between the walls, in nm²
    certain: bool  # False for a small part of the mesh, or open sheets that may be two membranes

    def message(self, where: str, from_segmentation: bool) -> str:
        """Return the text that tells the user of the double wall near `where`, with a remedy."""
        remedy = "Give the segmentation itself as the file"
        if from_segmentation:
            remedy = "If the label is a membrane's, set geometry.labelled = 'membrane'"
        rounded_area = float(f"{self.area:.2g}")
        return (
            f"two walls run {self.thickness:.2g} nm apart, as at {where}. That is a double wall, "
            "which marching cubes makes of a membrane's label. The model needs the mid-surface, "
            f"which has about {rounded_area:,.0f} nm². {remedy}, and the mid-surface "
            "is made from it. If these are two membranes, set geometry.double_wall = 'keep'"
        )


def _is_slab(ray_caster: RayCaster, starts: Floats, directions: Floats, thickness: float) -> bool:
    """Return whether the gap between two walls is a flat slab, and not the bore of a thin tube.

    The unit `directions` point from `starts` straight across the gap, whose width is `thickness`.
    Slanted rays must travel further than that width, whichever way they are tilted.
    """
    first_tangents = unit(np.cross(directions, _OBLIQUE_DIRECTION))
    second_tangents = np.cross(directions, first_tangents)
    lengths = []
    for tangents in first_tangents, second_tangents:
        slanted = np.cos(_SLANT_ANGLE) * directions + np.sin(_SLANT_ANGLE) * tangents
        lengths.append(ray_caster.cast(starts, slanted, MIN_RAY_LENGTH, 2 * _MAX_THICKNESS)[1])
    return bool(np.median(np.minimum(*lengths)) >= _MIN_SLAB_RATIO * thickness)


def double_wall(mesh: Triangles, widening: float) -> DoubleWall | None:
    """Find two parallel walls that are too close to be two membranes, or return None.

    Args:
        mesh: The surface, in nm.
        widening: How much further `geometry.offset` will move the walls apart, in nm.
    """
    probes = Probes.spread_over(mesh, _PROBE_COUNT)
    face_normals = smoothed_face_normals(mesh)
    starts = mesh.centres[probes.faces]
    normals = face_normals[probes.faces]
    pieces = mesh.pieces[probes.faces]

    ray_caster = RayCaster(mesh)
    max_gap = _MAX_THICKNESS - widening
    front_hits, front_gaps = ray_caster.cast(starts, normals, MIN_RAY_LENGTH, max_gap)
    back_hits, back_gaps = ray_caster.cast(starts, -normals, MIN_RAY_LENGTH, max_gap)
    back_is_closer = back_gaps < front_gaps
    hit_faces = np.where(back_is_closer, back_hits, front_hits)
    gaps = np.minimum(front_gaps, back_gaps)

    is_parallel = np.abs(dot(face_normals[hit_faces], normals)) > _PARALLEL_COSINE
    paired = np.isfinite(gaps) & is_parallel
    is_mostly_paired = np.bincount(pieces, paired) > _MIN_PAIRED_SHARE * np.bincount(pieces)
    paired &= is_mostly_paired[pieces]
    if not paired.any():
        return None

    across_gap = np.where(back_is_closer[:, None], -normals, normals)
    thickness = float(np.median(gaps[paired]))
    if not _is_slab(ray_caster, starts[paired], across_gap[paired], thickness):
        return None

    # Projected on the smoothed normals, a staircase has the area of the surface under it.
    areas = probes.areas * np.abs(dot(unit(mesh.area_vectors)[probes.faces], normals))
    bounds_a_volume = (mesh.pieces[hit_faces] == pieces) | encloses_clearly(mesh)[pieces]
    return DoubleWall(
        where=starts[paired][0],
        thickness=thickness,
        area=float(areas[paired].sum() / 2),
        certain=bool(areas[paired & bounds_a_volume].sum() > areas.sum() / 2),
    )
