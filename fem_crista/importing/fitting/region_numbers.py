"""Region numbers from a file's field of labels.

A label is only ever copied, never interpolated: the mean of two labels would be a third.
"""

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats.content import FileContent, FormatError
from fem_crista.importing.formats.fields import FLOAT_INTEGER_LIMIT, Values, are_labels

_MAX_REGIONS = 1000  # more suggests a continuous field


def labels_at(content: FileContent, name: str, cells: Indices, places: Floats) -> Values:
    """Return a file's field of labels at `places`, each on or near its entry of the file's `cells`.

    The places are in the file's frame and unit. A cell field gives the cell's label. A point field
    gives that of the cell's nearest node. So borders run half-way between nodes however the faces
    were split, and no label jumps to a facing sheet.
    """
    if name in content.cell_fields:
        return content.labels(name)[cells]
    cell_of_entry = np.repeat(np.arange(len(content.sizes)), content.sizes)
    entries = np.flatnonzero(np.isin(cell_of_entry, cells))
    points = content.points[content.nodes[entries]]
    # A fourth coordinate puts the nodes of all other cells out of reach.
    spacing = 2 * np.ptp(np.vstack([points, places]), axis=0).sum()
    tree = KDTree(np.column_stack([points, spacing * cell_of_entry[entries]]))
    closest = tree.query(np.column_stack([places, spacing * cells]))[1]
    return content.labels(name)[content.nodes[entries[closest]]]


def region_numbers(labels: Values, name: str) -> Values:
    """Return the distinct labels of the field `name`, sorted, without NaN, which is in no region.

    Raises FormatError unless they are whole numbers, not too many, and exactly represented.
    """
    numbers = np.unique(labels[np.isfinite(labels)])
    if not 0 < len(numbers) <= _MAX_REGIONS or not are_labels(numbers):
        raise FormatError(
            f"geometry.region_field: {name!r} must hold from 1 to {_MAX_REGIONS} different whole "
            "numbers. To place proteins by a continuous field, use their key `field`"
        )
    if numbers.dtype.kind == "f" and np.abs(numbers).max() >= FLOAT_INTEGER_LIMIT:
        raise FormatError(
            f"geometry.region_field: {name!r} holds numbers of 2^53 or more that were not read as "
            "integers, so regions could merge. Number the regions from 1"
        )
    return numbers
