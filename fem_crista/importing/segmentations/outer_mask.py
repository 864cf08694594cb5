"""The frame of an outer membrane that comes as a segmentation file of its own.

Each file is placed by its own header. Two masks of one tomogram have the same number of voxels, so
if their headers then disagree, one is wrong, and the membranes would lie apart by mistake.
"""

from pathlib import Path

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.segmentations.extraction import Segmentation, extract
from fem_crista.importing.segmentations.labels import voxel_size_text
from fem_crista.importing.segmentations.volume_files import open_volume
from fem_crista.mesh.triangles import point_text

_SIZE_TOLERANCE = 1e-3  # relative
_SAME_GRID = "Save both masks in one format, with the same voxel size and origin"


def _check_voxel_size_applies(path: Path, inner: Segmentation) -> None:
    """Raise FormatError unless the stated voxel size of the `inner` mask suits the file `path`."""
    with open_volume(path) as volume:
        shape = np.array(volume.shape)[np.argsort(volume.axes)]
        size = volume.header_voxel_size
    header_agrees = size is not None and np.allclose(size, inner.voxel_size, _SIZE_TOLERANCE, 0)
    if not header_agrees and (shape != inner.shape).any():
        raise FormatError(
            "geometry.voxel_size acts on both masks, but this one has another number of voxels, "
            "so it may be binned or cut out. Save both on the same grid, or give each a header "
            "with its voxel size and remove that key"
        )


def _far_corner(mask: Segmentation) -> Floats:
    """Return the centre of a segmentation's last voxel, in nm."""
    return mask.origin + (mask.shape - 1) * mask.voxel_size


def _check_same_frame(inner: Segmentation, outer: Segmentation) -> None:
    """Raise FormatError if the headers of the two masks cannot both be right."""
    origins = (
        f"its first voxel is at {point_text(outer.origin)} nm, and the inner membrane's at "
        f"{point_text(inner.origin)} nm"
    )
    if (inner.shape == outer.shape).all():
        if not np.allclose(outer.voxel_size, inner.voxel_size, _SIZE_TOLERANCE, 0):
            raise FormatError(
                f"it has as many voxels as the inner membrane's mask, but they are "
                f"{voxel_size_text(outer.voxel_size)} and not {voxel_size_text(inner.voxel_size)}. "
                "Give geometry.voxel_size, which acts on both"
            )
        if (np.abs(outer.origin - inner.origin) > inner.voxel_size / 4).any():
            raise FormatError(f"the masks have the same size, but {origins}. {_SAME_GRID}")
    if (outer.origin > _far_corner(inner)).any() or (inner.origin > _far_corner(outer)).any():
        raise FormatError(f"the two masks do not overlap: {origins}. {_SAME_GRID}")


def extract_outer_mask(geometry: Geometry) -> Segmentation:
    """Return the mid-surface of the one label in the segmentation file `geometry.outer`.

    Raises FormatError, whose message names neither the file nor the key.
    """
    assert isinstance(geometry.outer, Path)
    inner = extract(geometry) if geometry.is_segmentation else None
    if inner and geometry.voxel_size:
        _check_voxel_size_applies(geometry.outer, inner)
    try:
        outer = extract(geometry, outer=True)
    except FormatError as error:
        # No key chooses among the labels of this file.
        remedy = "Save the outer membrane's label alone"
        message = str(error).replace("Choose with geometry.outer (--label)", remedy)
        raise FormatError(message) from None
    if inner:
        _check_same_frame(inner, outer)
    return outer
