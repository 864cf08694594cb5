"""Signs that a label which was taken for a membrane fills a thin lumen.

Its mid-surface is then one sheet where the membrane has two, with less than half of the area. A
lumen of 5 nm is as thick as a membrane's label, so the signs are its shape and its surroundings.
"""

import numpy as np

from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.mesh.ray_hits import Screen
from fem_crista.mesh.triangles import Mask, Triangles, norm, sum_by, unit

_THICK = 5.5  # nm: few labels of a membrane are thicker on average
_RIBBON = 3.0  # a strip narrower than this many thicknesses is the middle of a rod
_FLAT = 0.7  # the length of the mean normal of a sheet that wraps nothing
_SMALL = 3e4  # nm²: a lone sheet that is larger is more likely a part of a boundary membrane
_WIDEST_CRISTA, _RAYS = 200.0, 500  # nm, and the number of rays that look for an opposite wall


def _faces_a_wall(mesh: Triangles) -> bool:
    faces = np.arange(len(mesh.faces))[:: 1 + len(mesh.faces) // _RAYS]
    starts, normals, screen = mesh.centres[faces], unit(mesh.area_vectors[faces]), Screen(mesh)
    gaps = np.minimum(*(screen.cast(starts, s * normals, 1, _WIDEST_CRISTA)[1] for s in (1, -1)))
    return bool(np.isfinite(gaps).mean() > 0.1)


def sign_of_a_filled_lumen(mesh: Triangles, voxels: Voxels) -> str | None:
    """Return the first sign that the mid-surface shows, as the start of a sentence."""
    if voxels.wrapped_by is not None:
        return f"The label lies inside the thin label {voxels.wrapped_by}, as a lumen does"
    areas, rim = np.bincount(mesh.pieces, mesh.areas), mesh.boundary_sides
    thickness, count = voxels.volume / areas.sum(), len(areas)
    # Where the box cuts a sheet, that says nothing of how the sheet ends.
    ends = mesh.points[mesh.tails[rim]]
    is_free = (np.minimum(ends, (voxels.counts - 1) * voxels.size - ends) > thickness / 2).all(
        axis=1
    )
    lengths = norm(mesh.sides.reshape(-1, 3)[rim])
    whole, free = (
        np.bincount(mesh.pieces[rim // 3], w, count) for w in (lengths, lengths * is_free)
    )

    def most(pieces: Mask) -> bool:
        return bool(areas[pieces].sum() > areas.sum() / 2)

    if most(2 * areas < _RIBBON * thickness * free):
        return "The label's mid-surface is in narrow strips, as that of a filled tube is"
    if most(free > whole / 2) and thickness > _THICK:
        return f"The label is sheets with free rims, and {thickness:.2g} nm thick on average"
    flatness = norm(sum_by(mesh.pieces, mesh.area_vectors, count)) / areas
    leaves = (free > whole / 2) & (flatness > _FLAT)
    if most(leaves & (areas < _SMALL)) and not _faces_a_wall(mesh):
        return "The label is a flat sheet that faces no other, where a crista has two walls"
    return None
