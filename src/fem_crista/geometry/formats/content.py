"""What a mesh file holds, whatever its format."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fem_crista.frames import Floats, Indices

# Kinds of cell, by VTK's numbers. The corners of every kind come first.
LINE, STRIP, POLYGON, PIXEL, SOLID = 3, 6, 7, 8, 10
TRIANGLE6, QUAD8, QUAD9, HIGHER_TRIANGLE, HIGHER_QUAD = 22, 23, 28, 69, 70


class FormatError(Exception):
    """What is wrong with a file, and the remedy."""


def whole(values: Any) -> Indices:
    """Numbers that count or index something."""
    values = np.asarray(values)
    if values.dtype.kind == "f" and not (np.abs(values - values.round()) == 0).all():
        raise FormatError("an index or a count is not a whole number. Export the file again")
    return values.astype(np.int64)


@dataclass(frozen=True)
class Content:
    """Cells of any kind. `nodes` lists the first cell's `sizes[0]` nodes, then the next cell's."""

    points: Floats
    nodes: Indices
    sizes: Indices
    kinds: Indices
    point_fields: dict[str, Floats] = field(default_factory=dict)
    cell_fields: dict[str, Floats] = field(default_factory=dict)
    groups: dict[str, Indices] = field(default_factory=dict)  # the cells of each named region
    curves: dict[str, Indices] = field(default_factory=dict)  # the nodes of each named curve
    notes: tuple[str, ...] = ()

    @classmethod
    def of_polygons(cls, points: Floats, nodes: Any, sizes: Any) -> Self:
        return cls(points, whole(nodes), whole(sizes), np.full(len(sizes), POLYGON))

    @classmethod
    def of_blocks(cls, points: Floats, blocks: Iterable[tuple[int, Indices]]) -> Self:
        """From tables of cells, each of one kind."""
        blocks = [(POLYGON, np.empty((0, 3), dtype=np.int64)), *blocks]
        counts = [len(cells) for _, cells in blocks]
        return cls(
            points,
            np.concatenate([whole(cells).ravel() for _, cells in blocks]),
            np.repeat([cells.shape[1] for _, cells in blocks], counts),
            np.repeat([kind for kind, _ in blocks], counts),
        )

    def checked(self) -> Self:
        """With every index in range, and only the fields that have one number an item."""
        points = np.asarray(self.points, dtype=float)
        if (
            len(self.sizes) != len(self.kinds)
            or self.sizes.min(initial=0) < 0
            or (self.sizes.sum(dtype=float) != len(self.nodes))
        ):
            raise FormatError("the cells do not match their counts. Export the file again")
        if not len(self.nodes):
            raise FormatError("it holds no faces. Export a surface of triangles or polygons")
        if points.ndim != 2 or points.shape[1] not in (2, 3):
            raise FormatError("the points need three coordinates each")
        if self.nodes.min() < 0 or self.nodes.max() >= len(points):
            raise FormatError(f"a face names a vertex that is not among the {len(points)} given")
        if not (np.abs(points[self.nodes]) < 1e30).all():
            raise FormatError("a vertex has a coordinate that is not a finite number")

        def scalars(fields: dict[str, Floats], count: int) -> dict[str, Floats]:
            arrays = {name: np.asarray(values) for name, values in fields.items()}
            return {
                name: values.astype(float).ravel()
                for name, values in arrays.items()
                if values.size == count and values.dtype.kind in "biuf"
            }

        return replace(
            self,
            points=np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
            point_fields=scalars(self.point_fields, len(points)),
            cell_fields=scalars(self.cell_fields, len(self.sizes)),
        )
