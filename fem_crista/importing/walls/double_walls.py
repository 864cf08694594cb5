"""Recognise the two walls of one membrane's label, as marching cubes gives them."""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.repair.orientation import encloses_clearly
from fem_crista.importing.walls.probes import NEAREST, Probes, steady_normals
from fem_crista.mesh.ray_hits import Screen
from fem_crista.mesh.triangles import Triangles, dot, unit

_THICKEST = 7.0  # nm: the mid-surfaces of two bilayers seldom come closer, and never throughout
_MOSTLY = 0.6
# At this angle a ray goes 1.3 times as far through a slab, and less far through a thin tube.
_ASLANT, _SLAB = np.radians(40), 1.05


@dataclass(frozen=True)
class DoubleWall:
    where: Floats
    thickness: float
    area: float  # of the mid-surface
    certain: bool  # if not, it is a small part, or open sheets that may be two membranes

    def message(self, where: str, of_voxels: bool) -> str:
        remedy = "Give the segmentation itself as the file"
        if of_voxels:
            remedy = "If the label is a membrane's, set geometry.labelled = 'membrane'"
        return (
            f"two walls run {self.thickness:.2g} nm apart, as at {where}. That is a double wall, "
            "which marching cubes makes of a membrane's label. The model needs the mid-surface, "
            f"which has about {float(f'{self.area:.2g}'):,.0f} nm². {remedy}, and the mid-surface "
            "is made from it. If these are two membranes, set geometry.double_wall = 'keep'"
        )


def double_wall(mesh: Triangles, widening: float) -> DoubleWall | None:
    """`widening` is how much an offset will part the walls."""
    probes, normals, screen = Probes.on(mesh, 600), steady_normals(mesh), Screen(mesh)
    starts, own = mesh.centres[probes.faces], normals[probes.faces]
    (ahead, gaps), (behind, other_gaps) = (
        screen.cast(starts, side * own, NEAREST, _THICKEST - widening) for side in (1, -1)
    )
    back = other_gaps < gaps
    met, gaps = np.where(back, behind, ahead), np.minimum(gaps, other_gaps)
    piece = mesh.pieces[probes.faces]
    paired = np.isfinite(gaps) & (np.abs(dot(normals[met], own)) > 0.7)
    paired &= (np.bincount(piece, paired) > _MOSTLY * np.bincount(piece))[piece]
    if not paired.any():
        return None
    headings = np.where(back[:, None], -own, own)[paired]
    across = unit(np.cross(headings, [0.48, 0.6, 0.64]))
    slanted = [
        screen.cast(starts[paired], np.cos(_ASLANT) * headings + aside, NEAREST, 2 * _THICKEST)[1]
        for aside in np.sin(_ASLANT) * np.array([across, np.cross(headings, across)])
    ]
    thickness = float(np.median(gaps[paired]))
    if np.median(np.minimum(*slanted)) < _SLAB * thickness:
        return None
    # Projected on the steady normals, a staircase has the area of the surface under it.
    areas = probes.areas * np.abs(dot(unit(mesh.area_vectors)[probes.faces], own))
    bounding = (mesh.pieces[met] == piece) | encloses_clearly(mesh)[piece]
    certain = bool(areas[paired & bounding].sum() > areas.sum() / 2)
    return DoubleWall(starts[paired][0], thickness, float(areas[paired].sum() / 2), certain)
