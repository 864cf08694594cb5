"""Region numbers from a file's field. A label is only ever copied: the mean of two is a third."""

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats.content import Content, FormatError
from fem_crista.importing.formats.fields import EXACT_BELOW, Values, are_labels

_MOST_REGIONS = 1000


def labels_at(content: Content, name: str, cells: Indices, places: Floats) -> Values:
    """The field's value at `places`, which lie on or near those `cells` of the file.

    A label at a point holds wherever that point is the cell's closest. So borders run half-way
    between points however the faces were split, and no label jumps to a facing sheet.
    """
    if name in content.cell_fields:
        return content.labels(name)[cells]
    owners = np.repeat(np.arange(len(content.sizes)), content.sizes)
    entries = np.flatnonzero(np.isin(owners, cells))
    points = content.points[content.nodes[entries]]
    # A fourth coordinate puts the nodes of all other cells out of reach.
    far = 2 * np.ptp(np.vstack([points, places]), axis=0).sum()
    tree = KDTree(np.column_stack([points, far * owners[entries]]))
    closest = tree.query(np.column_stack([places, far * cells]))[1]
    return content.labels(name)[content.nodes[entries[closest]]]


def region_numbers(labels: Values, name: str) -> Values:
    """The different labels. NaN is in no region."""
    numbers = np.unique(labels[np.isfinite(labels)])
    if not 0 < len(numbers) <= _MOST_REGIONS or not are_labels(numbers):
        raise FormatError(
            f"geometry.region_field: {name!r} must hold from 1 to {_MOST_REGIONS} different whole "
            "numbers. To place proteins by a continuous field, use their key `field`"
        )
    if numbers.dtype.kind == "f" and np.abs(numbers).max() >= EXACT_BELOW:
        raise FormatError(
            f"geometry.region_field: {name!r} holds numbers of 2^53 or more that were not read as "
            "integers, so regions could merge. Number the regions from 1"
        )
    return numbers
