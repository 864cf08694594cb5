"""Signs that a label which was taken for a membrane really fills a thin lumen.

The mid-surface is then one sheet where the membrane has two, with less than half of the area. A
lumen of 5 nm is as thick as a membrane's label, so the signs are its shape and its surroundings.
"""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.importing.walls.probes import gaps_to_opposite_wall
from fem_crista.mesh.enclosure import piece_flatness
from fem_crista.mesh.triangles import Mask, Triangles, norm

_MAX_MEMBRANE_THICKNESS = 5.5  # nm: few labels of a membrane are thicker on average
_MAX_STRIP_WIDTH = 3.0  # thicknesses: a narrower strip is the middle of a filled tube
_MIN_FLATNESS = 0.7  # the length of the mean unit normal of a sheet that wraps round nothing
_MAX_LUMEN_AREA = 3e4  # nm²: a larger lone sheet is more likely a part of a boundary membrane

# The opposite wall of a crista is looked for by rays, between two distances in nm.
_RAY_COUNT = 500
_MIN_CRISTA_WIDTH = 1.0
_MAX_CRISTA_WIDTH = 200.0
_MIN_FACING_SHARE = 0.1  # of the rays


def _faces_another_wall(mesh: Triangles) -> bool:
    """Return whether over a tenth of a surface has another wall within 200 nm along its normals."""
    _, gaps = gaps_to_opposite_wall(mesh, _RAY_COUNT, _MIN_CRISTA_WIDTH, _MAX_CRISTA_WIDTH)
    return bool(np.isfinite(gaps).mean() > _MIN_FACING_SHARE)


def _rim_lengths(mesh: Triangles, voxels: Voxels, margin: float) -> tuple[Floats, Floats]:
    """Return the length of each piece's whole boundary, and of the free part of that, in nm.

    The free part lies further than `margin` from the faces of the voxels' box. Where the box cuts a
    sheet, that says nothing of how the sheet ends.
    """
    sides = mesh.boundary_sides
    starts = mesh.points[mesh.tails[sides]]
    distances_to_box = np.minimum(starts, (voxels.shape - 1) * voxels.size - starts)
    is_free = (distances_to_box > margin).all(axis=1)
    lengths = norm(mesh.sides.reshape(-1, 3)[sides])
    pieces = mesh.pieces[sides // 3]
    piece_count = mesh.pieces.max() + 1
    total = np.bincount(pieces, lengths, piece_count)
    free = np.bincount(pieces, lengths * is_free, piece_count)
    return total, free


def describe_filled_lumen(mesh: Triangles, voxels: Voxels) -> str | None:
    """Return a sign that a label fills a thin lumen, as a sentence with no full stop, or None.

    `mesh` is the mid-surface of the label `voxels`, which was taken for a membrane.
    """
    if voxels.wrapped_by is not None:
        return f"The label lies inside the thin label {voxels.wrapped_by}, as a lumen does"
    areas = np.bincount(mesh.pieces, mesh.areas)
    thickness = voxels.volume / areas.sum()
    rim_lengths, free_rim_lengths = _rim_lengths(mesh, voxels, margin=thickness / 2)

    def have_most_area(pieces: Mask) -> bool:
        return bool(areas[pieces].sum() > areas.sum() / 2)

    # The width of a strip is twice its area over the length of its rim.
    is_strip = 2 * areas < _MAX_STRIP_WIDTH * thickness * free_rim_lengths
    if have_most_area(is_strip):
        return "The label's mid-surface is in narrow strips, as that of a filled tube is"
    has_free_rim = free_rim_lengths > rim_lengths / 2
    if have_most_area(has_free_rim) and thickness > _MAX_MEMBRANE_THICKNESS:
        return f"The label is sheets with free rims, and {thickness:.2g} nm thick on average"
    is_small_and_flat = (piece_flatness(mesh) > _MIN_FLATNESS) & (areas < _MAX_LUMEN_AREA)
    if have_most_area(has_free_rim & is_small_and_flat) and not _faces_another_wall(mesh):
        return "The label is a flat sheet that faces no other, where a crista has two walls"
    return None
