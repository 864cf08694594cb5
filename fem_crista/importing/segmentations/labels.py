"""Selection of one label's voxels from a segmentation file, and of the voxel size.

Neither is ever guessed: a file that leaves either open is refused, and so is a greyscale image.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing import progress
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.segmentations.volume_files import Volume
from fem_crista.importing.segmentations.voxels import BLOCK, Voxels
from fem_crista.inputs.limits import MAX_LABEL_BYTES, size_text
from fem_crista.mesh.triangles import Mask

_MIN_VOXEL_SIZE = 0.101  # nm: programs that know no size write 1 Å
_MAX_VOXEL_SIZE = 50  # nm: a label in larger voxels shows no membrane
_MAX_ASPECT_RATIO = 12  # of a voxel

# A greyscale image has more values than this,
_MAX_VALUES_UNCHECKED = 8
# and they change at over this share of the steps from a nonzero voxel to the next.
_MAX_CHANGE_SHARE = 0.25
# Small objects that touch, with a label each, reach a higher share, but with few changes per label.
_MAX_CHANGE_SHARE_OF_OBJECTS = 0.55
_MAX_CHANGES_PER_OBJECT = 50
_EARLY_CHECK_VALUES = 10_000  # with more values, an image is refused without reading all of it
_MAX_LABELS = 2_000_000
_MAX_LISTED_LABELS = 12  # in one message

# A membrane's label covers over this share of the surface of its lumen's label,
_MIN_COVERED_SHARE = 0.75
# and has under this many times the lumen's volume.
_MAX_WRAPPER_VOLUME_RATIO = 6
_NEIGHBOUR_STRIDE = 4  # every so many rows and columns are searched for a label's neighbours

_GREYSCALE_MESSAGE = (
    "this is a greyscale image, such as a tomogram or a map of scores, and not a segmentation: {}. "
    "Segment or threshold it first, and give the file of labels"
)


class NoSuchLabelError(FormatError):
    """The file has no voxel of a label that was asked for."""


def voxel_size_text(size: Floats) -> str:
    """Return a voxel's size for a message: "1.2 nm" for a cube, or else "1.2 × 1.2 × 2 nm"."""
    lengths = size if np.ptp(size) else size[:1]
    return " × ".join(f"{length:.5g}" for length in lengths) + " nm"


def _is_plausible_voxel(size: Floats) -> bool:
    """Return whether a voxel's three lengths, in nm, are plausible for a segmentation."""
    in_range = ((size > _MIN_VOXEL_SIZE) & (size <= _MAX_VOXEL_SIZE)).all()
    return bool(in_range and size.max() <= _MAX_ASPECT_RATIO * size.min())


def choose_voxel_size(
    volume: Volume, given: tuple[float, ...] | None, notes: list[str], warnings: list[str]
) -> Floats:
    """Return the voxel size along x, y and z in nm: that `given` by the case, or else the header's.

    Messages for the user are appended to `notes` and `warnings`.

    Raises:
        FormatError: If neither gives a usable size.
    """
    stated = None
    if volume.header_voxel_size is not None:
        # A header has single precision, whose last digits would make equal sizes unequal.
        stated = np.array([float(f"{length:.6g}") for length in volume.header_voxel_size])

    if given:
        size = np.broadcast_to(np.array(given, dtype=float), 3).copy()
        if size.max() > _MAX_ASPECT_RATIO * size.min():
            raise FormatError(
                f"geometry.voxel_size: voxels of {voxel_size_text(size)} are over "
                f"{_MAX_ASPECT_RATIO} times as long as wide. Check the units, or bin the volume"
            )
        if (
            stated is not None
            and _is_plausible_voxel(stated)
            and not np.allclose(size, stated, rtol=1e-3)
        ):
            notes.append(f"geometry.voxel_size overrides the header's {voxel_size_text(stated)}.")
        return size

    remedy = "Give geometry.voxel_size (--voxel-size), as one length or as three for x, y and z"
    if stated is None:
        raise FormatError(f"it does not say how large its voxels are. {remedy}")
    if not _is_plausible_voxel(stated):
        raise FormatError(
            f"its header's voxels of {voxel_size_text(stated)} are implausible. {remedy}"
        )
    if volume.size_doubt:
        warnings.append(
            f"{volume.size_doubt}, so its voxels of {voxel_size_text(stated)} may be wrong. "
            "Give geometry.voxel_size."
        )
    return stated


class _ValueHistogram:
    """Counts the nonzero values of a volume, section by section, and refuses what is no label.

    Attributes:
        counts: The number of voxels that have each nonzero value, so far.
    """

    def __init__(self) -> None:
        self.counts = Counter[int]()
        self._nonzero_count = 0
        self._change_count = 0  # of steps between two adjacent nonzero voxels that differ

    def add(self, positions: Indices, nonzero: np.ndarray) -> None:
        """Count the `nonzero` values of one section, at their `positions` in its flattened array.

        Raise FormatError if they cannot be labels.
        """
        values, counts = np.unique(nonzero, return_counts=True)
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise FormatError("some voxels are complex or not finite. Save whole numbers")
        if values.dtype.kind == "f" and (values != values.round()).any():
            raise FormatError(_GREYSCALE_MESSAGE.format("its values are not whole numbers"))

        self.counts.update(dict(zip(map(int, values), counts.tolist(), strict=True)))
        are_adjacent = np.diff(positions) == 1
        self._change_count += int(np.sum(are_adjacent & (nonzero[1:] != nonzero[:-1])))
        self._nonzero_count += len(nonzero)

        changes_often = self._change_count > _MAX_CHANGE_SHARE_OF_OBJECTS * self._nonzero_count
        if len(self.counts) > _EARLY_CHECK_VALUES and changes_often:
            self._check_not_greyscale()
        if len(self.counts) > _MAX_LABELS:
            raise FormatError(f"it has over {_MAX_LABELS:,} labels. Save the membranes' alone")

    def _check_not_greyscale(self) -> None:
        """Raise FormatError if the volume has many values that change from voxel to voxel."""
        value_count = len(self.counts)
        may_be_small_objects = self._change_count <= _MAX_CHANGES_PER_OBJECT * value_count
        max_share = _MAX_CHANGE_SHARE_OF_OBJECTS if may_be_small_objects else _MAX_CHANGE_SHARE
        changes_often = self._change_count > max_share * self._nonzero_count
        if value_count > _MAX_VALUES_UNCHECKED and changes_often:
            reason = f"its {value_count} values change from one voxel to the next"
            raise FormatError(_GREYSCALE_MESSAGE.format(reason))

    def check_labels(self, wanted: Iterable[int] | None, key: str) -> None:
        """Raise FormatError unless the volume is a segmentation with all of the `wanted` labels.

        If `wanted` is None, the volume must have just one label. `key` is the case's key that
        chooses labels, for the message.
        """
        counts = self.counts
        self._check_not_greyscale()
        if not counts:
            raise FormatError("every voxel is 0, so nothing is labelled. Export the labels again")
        largest = sorted(counts.most_common(_MAX_LISTED_LABELS))
        listed = ", ".join(f"{value} ({count:,} voxels)" for value, count in largest)
        if len(counts) > _MAX_LISTED_LABELS:
            listed += f" and {len(counts) - _MAX_LISTED_LABELS} smaller ones"
        if wanted is None and len(counts) > 1:
            raise FormatError(f"it has the labels {listed}. Choose with {key} (--label)")
        for value in wanted or ():
            if value not in counts:
                raise NoSuchLabelError(f"{key}: there is no label {value}. Choose among {listed}")


def _values_beside_label(section: np.ndarray, label: Indices) -> list[int]:
    """Return a section's values just outside a label, in every fourth row and column.

    `label` has the sorted positions of the label's voxels in the flattened section.
    """
    beside = []
    rows, columns = np.divmod(label, section.shape[1])
    for line, along, step, length in (
        (rows, columns, 1, section.shape[1]),
        (columns, rows, section.shape[1], section.shape[0]),
    ):
        is_searched = line % _NEIGHBOUR_STRIDE == 0
        before = label[is_searched & (along > 0)] - step
        after = label[is_searched & (along < length - 1)] + step
        adjacent = np.concatenate([before, after])
        outside = adjacent[label.take(np.searchsorted(label, adjacent), mode="clip") != adjacent]
        beside += section.ravel()[outside].astype(np.int64).tolist()
    return beside


def _wrapping_label(
    neighbours: Counter[int], voxel_counts: Counter[int], wrapped_count: int
) -> int | None:
    """Return the value of a thin label that covers most of the chosen label's surface, or None.

    Args:
        neighbours: How often each value was found just outside the chosen label.
        voxel_counts: The number of voxels that have each value.
        wrapped_count: The number of voxels of the chosen label. A label with many times more is a
            wide mask, and not a membrane round the chosen label.
    """
    if not neighbours:
        return None
    value, count = neighbours.most_common(1)[0]
    covers = value != 0 and count > _MIN_COVERED_SHARE * neighbours.total()
    is_thin = voxel_counts[value] < _MAX_WRAPPER_VOLUME_RATIO * wrapped_count
    return value if covers and is_thin else None


def _pack_into_blocks(labels: Iterable[Indices], shape: Sequence[int]) -> tuple[Indices, Mask]:
    """Put the labelled voxels of up to 16 sections of a given `shape` into blocks of 16³ voxels.

    `labels` has the positions of those voxels in each flattened section. Returns the number of each
    block that is not empty, counted along the rows, and those blocks (block, section, row, column).
    """
    block_rows, block_columns = (-(-count // BLOCK) for count in shape)  # rounded up
    blocks = np.zeros((block_rows * block_columns, BLOCK, BLOCK, BLOCK), dtype=bool)
    is_used = np.zeros(len(blocks), dtype=bool)
    for section, label in enumerate(labels):
        rows, columns = np.divmod(label, shape[1])
        numbers = rows // BLOCK * block_columns + columns // BLOCK
        blocks[numbers, section, rows % BLOCK, columns % BLOCK] = is_used[numbers] = True
    return np.flatnonzero(is_used), blocks[is_used]


def labelled_voxels(
    volume: Volume, wanted: tuple[int, ...] | None, size: Floats, key: str
) -> Voxels:
    """Read the voxels that have any of the `wanted` values, with their axes in the order x, y, z.

    The file is read 16 sections at a time, and only blocks with labelled voxels are kept.

    Args:
        volume: The open file.
        wanted: The values to join into one label. If None, the file must have just one label.
        size: Of a voxel along x, y and z, in nm.
        key: The case's key that chooses the labels, for messages.
    """
    histogram = _ValueHistogram()
    neighbours = Counter[int]()

    def count_and_select(section: np.ndarray) -> Indices:
        """Add a section to the counts of values, and return its wanted voxels' flat positions."""
        section = np.ascontiguousarray(section)
        positions = np.flatnonzero(section != 0)
        nonzero = section.ravel()[positions]
        histogram.add(positions, nonzero)
        if wanted is None:
            # A file with several labels will be refused, so it is read on only to count them.
            return positions if len(histogram.counts) == 1 else positions[:0]
        label = positions[np.logical_or.reduce([nonzero == value for value in wanted])]
        if len(histogram.counts) > len(wanted):
            neighbours.update(_values_beside_label(section, label))
        return label

    blocks_per_axis = [-(-count // BLOCK) for count in volume.shape]  # rounded up
    block_table = np.zeros(blocks_per_axis, dtype=np.int64)
    stored = [np.zeros((1, BLOCK, BLOCK, BLOCK), dtype=bool)]
    stored_count = 1
    sections = progress.counted(progress.Stage.READING, volume.sections, volume.shape[0])
    labels = map(count_and_select, sections)
    for layer, slab in enumerate(itertools.batched(labels, BLOCK)):
        used, blocks = _pack_into_blocks(slab, volume.shape[1:])
        block_table[layer].flat[used] = stored_count + np.arange(len(used))
        stored.append(blocks)
        stored_count += len(stored[-1])
        if stored_count * BLOCK**3 > MAX_LABEL_BYTES:
            histogram.check_labels((), key)  # a greyscale image is refused as such
            raise FormatError(
                f"the label takes more than the limit of {size_text(MAX_LABEL_BYTES)}. Bin the "
                "volume, or cut out a part"
            )
    histogram.check_labels(wanted, key)

    size_in_file_order = size[list(volume.axes)]
    voxels = Voxels(block_table, np.concatenate(stored), size_in_file_order, np.array(volume.shape))
    wrapped_by = _wrapping_label(neighbours, histogram.counts, voxels.count)
    return replace(voxels, wrapped_by=wrapped_by).transposed(np.argsort(volume.axes))
