"""Whether a label is solid. One that is not gives a surface in shreds, or two for one membrane."""

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.mesh.ray_hits import Screen
from fem_crista.mesh.triangles import Triangles, unit

_PROBES = 1000
_REACH, _MOST_SKIPPED = 3, 24  # voxels to each side of a probe in its slice, and slices in a row
_LINE = 0.9  # a label that fills less of the window about a probe is a line in that slice
# Shares of the label. Real labels reach 1% beside empty slices. From about a fifth of the voxels
# missing at random, the mid-surface begins to tear.
_SKIPPED, _POROUS, _HOLLOW = 0.05, 0.17, 0.4
_MOSTLY = 0.7
_BILAYER = 6.0  # nm: the middles of two membranes cannot be this close
_STEPS = np.eye(3, dtype=np.int64)


def _beside_skipped_slices(voxels: Voxels, axis: int, filled: bool) -> float:
    """Return the share of the label that stops at the next slice and resumes a few slices on.

    So do flat sheets that lie in the slices. But they are areas within their slice, where a traced
    membrane is a line; and a filled compartment is thicker than a traced one.
    """
    probes, around = voxels.sample(_PROBES), np.arange(-_REACH, _REACH + 1)
    window = np.meshgrid(np.arange(_MOST_SKIPPED + 2), around, around, indexing="ij")
    offsets = np.roll(np.stack(window, axis=-1), axis, axis=-1)
    stops = probes[~voxels.at(probes[:, None, None] + offsets[1]).any(axis=(1, 2))]
    fills = voxels.at(stops[:, None, None, None] + offsets).mean(axis=(2, 3))
    resumes, traced = fills[:, 2:].max(axis=1) > fills[:, 0] / 2, fills.max(axis=1) < _LINE
    if filled:
        traced |= ~voxels.at(stops[:, None] - np.outer([1, 2], _STEPS[axis])).all(axis=1)
    count = np.sum(resumes & traced)
    # The rim of a flat sheet looks like a line too, but is the lesser part of that sheet.
    return float(count / len(probes)) if count > _MOSTLY * resumes.sum() else 0.0


def _porosity(voxels: Voxels) -> float:
    """Return the share of the voxels between two labelled ones that are not labelled."""
    probes = voxels.sample(4 * _PROBES)[:, None]
    flanked = voxels.at(probes + 2 * _STEPS)
    return float(np.sum(flanked & ~voxels.at(probes + _STEPS)) / max(int(flanked.sum()), 1))


def gaps_in(voxels: Voxels, filled: bool, axes: Indices) -> str | None:
    """Describe a label with empty slices or many missing voxels. `axes` are the file's."""
    shares = [_beside_skipped_slices(voxels, axis, filled) for axis in range(3)]
    harm = "so its surface may be torn, and its area wrong"
    share = _porosity(voxels)
    if max(shares) > max(_SKIPPED, share / 2):
        return (
            f"The label is not solid: it skips slices along {'xyz'[axes[np.argmax(shares)]]}, "
            f"{harm}. Interpolate it between the slices that were traced"
        )
    if share > _POROUS:
        return (
            f"The label is not solid: about {share:.0%} of the voxels inside it are missing, "
            f"{harm}. Fill them by a morphological closing, or segment with a lower threshold"
        )
    return None


def hollowness(mesh: Triangles) -> str | None:
    """Describe a mid-surface with two close walls, as from a label of a bilayer's two leaflets."""
    faces = np.arange(len(mesh.faces))[:: 1 + len(mesh.faces) // _PROBES]
    starts, normals, screen = mesh.centres[faces], unit(mesh.area_vectors[faces]), Screen(mesh)
    gaps = np.minimum(*(screen.cast(starts, way * normals, 0.5, _BILAYER)[1] for way in (1, -1)))
    if (share := np.average(np.isfinite(gaps), weights=mesh.areas[faces])) < _HOLLOW:
        return None
    return (
        f"The label is not solid: {share:.0%} of it lies about "
        f"{np.median(gaps[np.isfinite(gaps)]):.2g} nm from a second wall, which is too close for "
        "two membranes. If those are one membrane's leaflets or its outline, it counts twice: fill "
        "the label between them. If not, check geometry.voxel_size"
    )
