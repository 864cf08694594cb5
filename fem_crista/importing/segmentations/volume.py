"""An open volume of voxels, as every reader of a segmentation returns it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fem_crista.frames import Floats

ZYX = 2, 1, 0  # the usual axes of the sections, the rows and the columns


@dataclass(frozen=True)
class Volume:
    """An open file of voxels: what its header says, and an iterator over its 2D sections.

    Attributes:
        shape: The numbers of sections, rows and columns.
        axes: Which of x (0), y (1) and z (2) the sections, rows and columns are counted along.
        sections: Arrays (row, column), which can be read once, while the file is open.
        header_voxel_size: Along x, y and z in nm, if the header has one.
        origin: The centre of the first voxel in nm, as the header has it.
        start_index: The first voxel's position in voxels, which counts if `origin` is 0.
        size_doubt: Why the header's voxel size may be wrong.
        origin_doubt: A warning about the origin.
        value_shift: What was added to the stored values, to give those that a viewer shows.
        reading_warnings: What the reader found doubtful. It is complete after the last section.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    sections: Iterator[np.ndarray]
    header_voxel_size: Floats | None = None
    origin: Floats = field(default_factory=lambda: np.zeros(3))
    start_index: Floats = field(default_factory=lambda: np.zeros(3))
    size_doubt: str | None = None
    origin_doubt: str | None = None
    value_shift: int = 0
    reading_warnings: list[str] = field(default_factory=list)

    def first_voxel_centre(self, voxel_size: Floats) -> Floats:
        """Return the first voxel's centre in nm, from the origin or else from the start index."""
        return self.origin if self.origin.any() else self.start_index * voxel_size
