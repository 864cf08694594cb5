"""Checks that a label is solid: not traced on some slices only, not porous, and not hollow.

A label that is not solid gives a surface in shreds, or two surfaces for one membrane.
"""

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.importing.walls.probes import gaps_to_opposite_wall
from fem_crista.mesh.triangles import Triangles

_SAMPLE_COUNT = 1000
_UNIT_STEPS = np.eye(3, dtype=np.int64)  # to the next voxel along each axis

_WINDOW_RADIUS = 3  # voxels to each side of a sample, within its slice
_MAX_SKIPPED_SLICES = 24  # in a row
_MAX_LINE_FILL = 0.9  # a label that fills less of the window is a line in that slice, not an area
_MIN_TRACED_SHARE = 0.7  # of the samples at which the label resumes, which must look traced

# Shares of the label above which the user is warned:
_MAX_SHARE_BESIDE_GAP = 0.05  # real labels reach 1% beside empty slices
_MAX_POROSITY = 0.17  # from about a fifth of the voxels missing at random, the mid-surface tears
_MAX_HOLLOW_SHARE = 0.4

# In nm. A second wall is looked for between these distances. The middles of two membranes cannot
# be as close as the second.
_MIN_WALL_GAP = 0.5
_MAX_WALL_GAP = 6.0


def _share_beside_skipped_slices(voxels: Voxels, axis: int, is_filled: bool) -> float:
    """Return the share of a label that stops at the next slice along `axis`, and resumes later.

    That marks a label which was traced on some slices only. Flat sheets that lie in the slices stop
    and resume too, but are not counted: they are areas within their slice, where a traced membrane
    is a line. If the label `is_filled`, a traced slice is also known by being under 3 voxels thick.
    """
    samples = voxels.sample(_SAMPLE_COUNT)
    across = np.arange(-_WINDOW_RADIUS, _WINDOW_RADIUS + 1)
    window = np.meshgrid(np.arange(_MAX_SKIPPED_SLICES + 2), across, across, indexing="ij")
    offsets = np.roll(np.stack(window, axis=-1), axis, axis=-1)  # (slice, row, column, 3)

    goes_on = voxels.is_labelled(samples[:, None, None] + offsets[1]).any(axis=(1, 2))
    stops = samples[~goes_on]
    # The share of the window that is labelled, in each stop's own slice and in those that follow.
    fills = voxels.is_labelled(stops[:, None, None, None] + offsets).mean(axis=(2, 3))
    resumes = fills[:, 2:].max(axis=1) > fills[:, 0] / 2
    looks_traced = fills.max(axis=1) < _MAX_LINE_FILL
    if is_filled:
        two_slices_before = stops[:, None] - np.outer([1, 2], _UNIT_STEPS[axis])
        looks_traced |= ~voxels.is_labelled(two_slices_before).all(axis=1)

    count = np.sum(resumes & looks_traced)
    # The rim of a flat sheet looks like a line too, but is the lesser part of that sheet.
    return float(count / len(samples)) if count > _MIN_TRACED_SHARE * resumes.sum() else 0.0


def _porosity(voxels: Voxels) -> float:
    """Estimate the share of unlabelled voxels among those that lie between two labelled voxels."""
    samples = voxels.sample(4 * _SAMPLE_COUNT)[:, None]
    is_flanked = voxels.is_labelled(samples + 2 * _UNIT_STEPS)
    is_missing = is_flanked & ~voxels.is_labelled(samples + _UNIT_STEPS)
    return float(np.sum(is_missing) / max(int(is_flanked.sum()), 1))


def describe_gaps(voxels: Voxels, is_filled: bool, file_axes: Indices) -> str | None:
    """Return a warning, without its full stop, if a label skips slices or is porous. Else None.

    Args:
        voxels: The label.
        is_filled: Whether the label fills a compartment, and is not the membrane itself.
        file_axes: Which of the file's x, y and z each axis of `voxels` is, for the message.
    """
    skipped_shares = [_share_beside_skipped_slices(voxels, axis, is_filled) for axis in range(3)]
    porosity = _porosity(voxels)
    harm = "so its surface may be torn, and its area wrong"
    if max(skipped_shares) > max(_MAX_SHARE_BESIDE_GAP, porosity / 2):
        axis_name = "xyz"[file_axes[np.argmax(skipped_shares)]]
        return (
            f"The label is not solid: it skips slices along {axis_name}, "
            f"{harm}. Interpolate it between the slices that were traced"
        )
    if porosity > _MAX_POROSITY:
        return (
            f"The label is not solid: about {porosity:.0%} of the voxels inside it are missing, "
            f"{harm}. Fill them by a morphological closing, or segment with a lower threshold"
        )
    return None


def describe_hollowness(mesh: Triangles) -> str | None:
    """Return a warning, without its full stop, if a mid-surface is two close walls. Else None.

    That happens if each of a bilayer's two leaflets is labelled, or only the membrane's outline.
    """
    faces, gaps = gaps_to_opposite_wall(mesh, _SAMPLE_COUNT, _MIN_WALL_GAP, _MAX_WALL_GAP)
    has_second_wall = np.isfinite(gaps)
    share = np.average(has_second_wall, weights=mesh.areas[faces])
    if share < _MAX_HOLLOW_SHARE:
        return None
    return (
        f"The label is not solid: {share:.0%} of it lies about "
        f"{np.median(gaps[has_second_wall]):.2g} nm from a second wall, which is too close for "
        "two membranes. If those are one membrane's leaflets or its outline, it counts twice: fill "
        "the label between them. If not, check geometry.voxel_size"
    )
