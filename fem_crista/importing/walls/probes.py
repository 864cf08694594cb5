"""Sample faces (probes) of a rough mesh from which to cast rays, and measures of its sheets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.ray_hits import RayCaster
from fem_crista.mesh.triangles import Triangles, dot, unit

# In nm. Whatever a ray hits sooner is the roughness of the sheet on which the ray starts.
MIN_RAY_LENGTH = 1.5
# A mesh is a staircase of voxels if the mean cosine between neighbouring faces is below this.
_STAIRCASE_COSINE = 0.9
_SMOOTHING_SWEEPS = 4


def smoothed_face_normals(mesh: Triangles) -> Floats:
    """Return the unit normal of each face, smoothed if the mesh is a staircase of voxels.

    On a staircase, the vertex normals are averaged with their neighbours a few times (Laplacian
    smoothing), and each face takes the mean of its corners. Any other mesh keeps its face normals.
    """
    normals = unit(mesh.area_vectors)
    if len(mesh.twins) and dot(*normals[mesh.twins.T // 3]).mean() < _STAIRCASE_COSINE:
        at_vertices = mesh.normals
        for _ in range(_SMOOTHING_SWEEPS):
            at_vertices = at_vertices + mesh.neighbour_mean(at_vertices)
        normals = unit(at_vertices[mesh.faces].sum(axis=1))
    return normals


def gaps_to_opposite_wall(
    mesh: Triangles, max_faces: int, min_gap: float, max_gap: float
) -> tuple[Indices, Floats]:
    """Measure how far some faces are from the next wall along their normals, on either side.

    Returns:
        Up to `max_faces` faces, taken at equal steps through the mesh, and each face's gap in nm.
        The gap is infinite if neither ray hits the mesh between `min_gap` and `max_gap`.
    """
    stride = 1 + len(mesh.faces) // max_faces
    faces = np.arange(len(mesh.faces))[::stride]
    starts = mesh.centres[faces]
    normals = unit(mesh.area_vectors[faces])
    ray_caster = RayCaster(mesh)
    _, front_gaps = ray_caster.cast(starts, normals, min_gap, max_gap)
    _, back_gaps = ray_caster.cast(starts, -normals, min_gap, max_gap)
    return faces, np.minimum(front_gaps, back_gaps)


@dataclass(frozen=True)
class Probes:
    """Sample faces of a mesh, spread evenly over the area of each connected piece."""

    faces: Indices  # a large face may occur several times
    areas: Floats  # the area of membrane that each probe stands for, in nm²

    @classmethod
    def spread_over(cls, mesh: Triangles, count: int) -> Self:
        """Choose about `count` faces by systematic sampling, with weights equal to their areas.

        Half of the probes are shared among the pieces by area, and half equally. Each piece's
        number is rounded up, so that no piece goes without.
        """
        piece_areas = np.bincount(mesh.pieces, mesh.areas)
        shares = piece_areas / piece_areas.sum() + 1 / len(piece_areas)
        probes_per_piece = np.ceil(count * shares / 2)
        probes_per_face = mesh.areas * (probes_per_piece / piece_areas)[mesh.pieces]

        by_piece = np.argsort(mesh.pieces, kind="stable")
        cumulative = np.cumsum(probes_per_face[by_piece])
        faces = by_piece[np.searchsorted(cumulative, np.arange(probes_per_piece.sum()) + 0.5)]
        return cls(faces, (piece_areas / probes_per_piece)[mesh.pieces[faces]])
