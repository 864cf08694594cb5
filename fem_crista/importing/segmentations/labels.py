"""Which voxels of a file are the label, and how large they are. Neither is ever guessed."""

import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.segmentations.volumes import Volume
from fem_crista.importing.segmentations.voxels import BLOCK, Voxels
from fem_crista.inputs.limits import MAX_LABEL_BYTES, size_text
from fem_crista.mesh.triangles import Mask

# In nm. Programs that know no size write 1 Å, and a label in voxels above this shows no membrane.
_PLAUSIBLE, _MOST_UNEQUAL = (0.101, 50), 12
# An image has more values than this, and they change at this share of the steps between voxels.
_FEW_VALUES, _RESTLESS = 8, 0.25
# Small objects that touch, with a label each, reach up to this share, at few changes for a label.
_TOUCHING, _CHANGES_EACH = 0.55, 50
_MANY_LABELS, _MOST_LABELS, _LISTED = 10_000, 2_000_000, 12
# A membrane covers over this share of its lumen, and has under this many times its volume.
_COVERED, _COAT = 0.75, 6
_GREYSCALE = (
    "this is a greyscale image, such as a tomogram or a map of scores, and not a segmentation: {}. "
    "Segment or threshold it first, and give the file of labels"
)


class NoSuchLabelError(FormatError):
    """The file has no voxel of a label that was asked for."""


def size_words(size: Floats) -> str:
    return " × ".join(f"{length:.5g}" for length in size[: 3 if np.ptp(size) else 1]) + " nm"


def _is_plausible(size: Floats) -> bool:
    within = ((size > _PLAUSIBLE[0]) & (size <= _PLAUSIBLE[1])).all()
    return bool(within and size.max() <= _MOST_UNEQUAL * size.min())


def voxel_size(
    volume: Volume, given: tuple[float, ...] | None, notes: list[str], warnings: list[str]
) -> Floats:
    """Along x, y and z, in nm."""
    # A header has single precision, whose last digits would make equal sizes unequal.
    stated = volume.stated_size
    stated = None if stated is None else np.array([float(f"{length:.6g}") for length in stated])
    if given:
        size = np.broadcast_to(np.array(given, dtype=float), 3).copy()
        if size.max() > _MOST_UNEQUAL * size.min():
            raise FormatError(
                f"geometry.voxel_size: voxels of {size_words(size)} are over {_MOST_UNEQUAL} times "
                "as long as wide. Check the units, or bin the volume"
            )
        if stated is not None and _is_plausible(stated) and not np.allclose(size, stated, 1e-3):
            notes.append(f"geometry.voxel_size overrides the header's {size_words(stated)}.")
        return size
    remedy = "Give geometry.voxel_size (--voxel-size), as one length or as three for x, y and z"
    if stated is None:
        raise FormatError(f"it does not say how large its voxels are. {remedy}")
    if not _is_plausible(stated):
        raise FormatError(f"its header's voxels of {size_words(stated)} are implausible. {remedy}")
    if volume.size_doubt:
        warnings.append(
            f"{volume.size_doubt}, so its voxels of {size_words(stated)} may be wrong. "
            "Give geometry.voxel_size."
        )
    return stated


class _Census:
    """The values other than 0 that the sections hold."""

    def __init__(self) -> None:
        self.counts, self._changes, self._voxels = Counter[int](), 0, 0

    def add(self, section: np.ndarray) -> None:
        where = np.flatnonzero(section != 0)
        found = section.ravel()[where]
        values, counts = np.unique(found, return_counts=True)
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise FormatError("some voxels are complex or not finite. Save whole numbers")
        if values.dtype.kind == "f" and (values != values.round()).any():
            raise FormatError(_GREYSCALE.format("its values are not whole numbers"))
        self.counts.update(dict(zip(map(int, values), counts.tolist(), strict=True)))
        self._changes += int(np.sum((np.diff(where) == 1) & (found[1:] != found[:-1])))
        self._voxels += len(found)
        if len(self.counts) > _MANY_LABELS and self._changes > _TOUCHING * self._voxels:
            self._refuse_greyscale()  # without reading the rest
        if len(self.counts) > _MOST_LABELS:
            raise FormatError(f"it has over {_MOST_LABELS:,} labels. Save the membranes' alone")

    def _refuse_greyscale(self) -> None:
        values, changes = len(self.counts), self._changes
        limit = _RESTLESS if changes > _CHANGES_EACH * values else _TOUCHING
        if values > _FEW_VALUES and changes > limit * self._voxels:
            why = f"its {values} values change from one voxel to the next"
            raise FormatError(_GREYSCALE.format(why))

    def check(self, wanted: Iterable[int] | None, key: str) -> None:
        counts = self.counts
        self._refuse_greyscale()
        if not counts:
            raise FormatError("every voxel is 0, so nothing is labelled. Export the labels again")
        largest = sorted(counts.most_common(_LISTED))
        listed = ", ".join(f"{value} ({count:,} voxels)" for value, count in largest)
        listed += f" and {len(counts) - _LISTED} smaller ones" * (len(counts) > _LISTED)
        if wanted is None and len(counts) > 1:
            raise FormatError(f"it has the labels {listed}. Choose with {key} (--label)")
        if missing := [value for value in wanted or () if value not in counts]:
            raise NoSuchLabelError(f"{key}: there is no label {missing[0]}. Choose among {listed}")


def _neighbours(section: np.ndarray, label: Mask) -> list[int]:
    """Return the values just outside a label, along a few of a section's rows and columns."""
    found = []
    for values, inside in (section[::4], label[::4]), (section.T[::4], label.T[::4]):
        rows, columns = np.nonzero(inside[:, 1:] != inside[:, :-1])
        found += values[rows, columns + inside[rows, columns]].astype(np.int64).tolist()
    return found


def _wrapping_label(neighbours: Counter[int], counts: Counter[int], own: int) -> int | None:
    """Return the label that covers most of another with `own` voxels, unless it is a wide mask."""
    for value, count in neighbours.most_common(1):
        if value and count > _COVERED * neighbours.total() and counts[value] < _COAT * own:
            return value
    return None


def _blocks(slab: list[Mask]) -> Mask:
    """(row, column) of blocks, then their voxels."""
    padding = [(0, -count % BLOCK) for count in (len(slab), *slab[0].shape)]
    dense = np.pad(np.stack(slab), padding)
    return dense.reshape(BLOCK, -1, BLOCK, dense.shape[2] // BLOCK, BLOCK).transpose(1, 3, 0, 2, 4)


def labelled_voxels(
    volume: Volume, wanted: tuple[int, ...] | None, size: Floats, key: str
) -> Voxels:
    """With the axes x, y and z. If none is `wanted`, the file must have just one label."""
    census, stored = _Census(), [np.zeros((1, BLOCK, BLOCK, BLOCK), dtype=bool)]
    table = np.zeros([-(-count // BLOCK) for count in volume.shape], dtype=np.int64)

    neighbours = Counter[int]()

    def chosen(section: np.ndarray) -> Mask:
        census.add(section)
        if wanted is None:  # with several labels, only the census still counts
            return (section != 0) & (len(census.counts) == 1)
        label = np.logical_or.reduce([section == value for value in wanted])
        if len(census.counts) > len(wanted):
            neighbours.update(_neighbours(section, label))
        return label

    count = 1
    for layer, slab in enumerate(itertools.batched(map(chosen, volume.sections), BLOCK)):
        blocks = _blocks(list(slab))
        used = blocks.any(axis=2).any(axis=(2, 3))
        table[layer][used] = count + np.arange(used.sum())
        stored.append(blocks[used])
        if (count := count + len(stored[-1])) * BLOCK**3 > MAX_LABEL_BYTES:
            census.check((), key)
            raise FormatError(
                f"the label takes more than the limit of {size_text(MAX_LABEL_BYTES)}. Bin the "
                "volume, or cut out a part"
            )
    census.check(wanted, key)
    voxels = Voxels(table, np.concatenate(stored), size[list(volume.axes)], np.array(volume.shape))
    wrapped_by = _wrapping_label(neighbours, census.counts, voxels.count)
    return replace(voxels, wrapped_by=wrapped_by).transposed(np.argsort(volume.axes))
