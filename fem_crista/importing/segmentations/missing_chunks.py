"""Detection of a Zarr array that has lost some of its chunks, as in an unfinished download.

Zarr reads a chunk with no file as background, and many writers leave out the empty ones on purpose.
So a missing file proves nothing. What gives a loss away is a label that runs at full width into the
face of such a chunk, where a label that ends by itself tapers.
"""

from collections.abc import Iterator

import numpy as np

from fem_crista.frames import Indices

_MIN_CUT_VOXELS = 12  # on one face of a chunk
# Of the last layer's voxels to those of the layer before. A round cap has at most a half.
_MIN_WIDTH_RATIO = 0.7


class ChunkFaces:
    """Counts the labelled voxels in the two layers inside each face of each chunk of a volume."""

    def __init__(self, shape: tuple[int, ...], chunk_shape: tuple[int, ...]) -> None:
        self._chunk_shape = chunk_shape
        self._starts = [np.arange(0, *sizes) for sizes in zip(shape, chunk_shape, strict=True)]
        grid = [len(starts) for starts in self._starts]
        # (axis, layer, *chunk), for a chunk's first, second, last but one and last layer
        self._counts = np.zeros((3, 4, *grid), dtype=np.int32)

    def _layers(self, axis: int) -> Indices:
        """Return the positions within a chunk of the four layers that are counted along an axis."""
        size = self._chunk_shape[axis]
        return np.clip([0, 1, size - 2, size - 1], 0, size - 1)

    def add(self, number: int, section: np.ndarray) -> None:
        """Count the nonzero voxels of the volume's section with this `number`."""
        chunk, position = divmod(number, self._chunk_shape[0])
        _, row_starts, column_starts = self._starts
        for layer in np.flatnonzero(self._layers(0) == position).tolist():
            by_columns = np.add.reduceat(section != 0, column_starts, axis=1, dtype=np.int32)
            self._counts[0, layer, chunk] = np.add.reduceat(by_columns, row_starts)
        for axis, across in (1, column_starts), (2, row_starts):
            for layer, offset in enumerate(self._layers(axis)):
                lines = section.take(self._starts[axis] + offset, axis - 1, mode="clip") != 0
                self._counts[axis, layer, chunk] += np.add.reduceat(lines, across, 2 - axis)

    def chunks_beyond_cuts(self) -> Iterator[tuple[int, ...]]:
        """Yield the position in the grid of each chunk at whose face a label stops abruptly."""
        for axis, (first, second, last_but_one, last) in enumerate(self._counts):
            for outer, inner, facing, step in (
                (first, second, last, -1),
                (last, last_but_one, first, 1),
            ):
                is_wide = (outer >= _MIN_CUT_VOXELS) & (outer >= _MIN_WIDTH_RATIO * inner)
                for chunk in np.argwhere(is_wide):
                    chunk[axis] += step
                    if 0 <= chunk[axis] < outer.shape[axis] and not facing[tuple(chunk)]:
                        yield tuple(chunk.tolist())
