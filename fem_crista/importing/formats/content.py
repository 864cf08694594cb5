"""The points, cells and data of a mesh file, in the one form that every reader returns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import isqrt
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import cell_types, lattices
from fem_crista.importing.formats.fields import Caveat, DataArray, Skipped, Values, arrays_to_fields

GMSH_PHYSICAL_FIELD = "gmsh:physical"  # the cell field of each cell's first physical group
_MAX_COORDINATE = 1e30  # a coordinate this large counts as infinite


class FormatError(Exception):
    """A fault in a file. The message gives the remedy too; the caller adds the file's name."""


def as_integers(values: Any) -> Indices:
    """Convert counts or indices to an int64 array. Raise FormatError if any is not whole."""
    values = np.asarray(values)
    if values.dtype.kind == "f" and not (np.abs(values - values.round()) == 0).all():
        raise FormatError("an index or a count is not a whole number. Export the file again")
    return values.astype(np.int64)


@dataclass(frozen=True)
class CellBlock:
    """Surface cells of a file that have the same type, number of nodes and degree."""

    cell_type: int
    cells: Indices  # the index of each cell in the file
    entries: Indices  # (cell, node): positions in `FileContent.nodes`
    first_degree: int  # of a Bézier quad along its first side, if the file gives it; or else 0

    def bezier_lattice(self) -> Indices:
        """Return the integer coordinates (i, j) of each node of a Bézier cell of this block.

        The degree is inferred from the number of nodes. A quad is taken to have the same degree
        along both sides, unless the file gives the first degree.
        """
        size = self.entries.shape[1]
        if self.cell_type == cell_types.BEZIER_TRIANGLE:
            degree = (isqrt(8 * size + 1) - 3) // 2  # solves size = (degree + 1)(degree + 2) / 2
            lattice = lattices.triangle_lattice(degree)
        elif self.first_degree:
            degree = min(self.first_degree, size)
            lattice = lattices.quad_lattice(degree, size // (degree + 1) - 1)
        else:
            degree = isqrt(size) - 1
            lattice = lattices.quad_lattice(degree, degree)
        if len(lattice) != size or not lattice.max(axis=0).all():
            raise FormatError(
                f"the degree of its Bézier cells of {size} nodes is unknown. Save it as VTU, "
                "which keeps the degrees, or tessellate it"
            )
        return lattice


@dataclass(frozen=True)
class FileContent:
    """The points, cells and data of a mesh file, in the file's own unit and numbering.

    A reader lists the raw `arrays`, and what it has `skipped`. `validated` then turns the arrays
    into `point_fields` and `cell_fields`.

    Attributes:
        points: The coordinates, of shape (point, axis).
        nodes: The point indices of the first cell, then those of the next, in one flat array.
        sizes: The number of nodes of each cell.
        types: The type of each cell, as in `cell_types`.
        groups: The cells of each named region.
        curves: The points of each named curve.
        degrees: For each cell that is a Bézier quad, the degree along its first side.
        weights: For each point, its weight as a control point of rational Bézier cells.
        given_labels: The file's own values of those fields that reading has changed: at Bézier
            control points, and where a value is missing.
        copies: Rows of two cells: one that the repair kept, and its repeat that was dropped.
    """

    points: Floats
    nodes: Indices
    sizes: Indices
    types: Indices
    arrays: Sequence[DataArray] = ()
    skipped: Sequence[Skipped] = ()
    point_fields: dict[str, Values] = field(default_factory=dict)
    cell_fields: dict[str, Values] = field(default_factory=dict)
    groups: dict[str, Indices] = field(default_factory=dict)
    curves: dict[str, Indices] = field(default_factory=dict)
    degrees: Indices | None = None
    weights: Floats | None = None
    given_labels: dict[str, Values] = field(default_factory=dict)
    copies: Indices = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    caveats: Sequence[Caveat] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def from_polygons(cls, points: Floats, nodes: Any, sizes: Any) -> Self:
        """Make a mesh of polygons from the flat list of their corners and the size of each."""
        types = np.full(len(sizes), cell_types.POLYGON)
        return cls(points, as_integers(nodes), as_integers(sizes), types)

    @classmethod
    def from_tables(cls, points: Floats, tables: Iterable[tuple[int, Indices]]) -> Self:
        """Make a mesh from pairs of a cell type and a connectivity table of shape (cell, node)."""
        # The empty first table keeps the arrays well-formed if no other is given.
        tables = [(cell_types.POLYGON, np.empty((0, 3), dtype=np.int64)), *tables]
        counts = [len(table) for _, table in tables]
        return cls(
            points,
            nodes=np.concatenate([as_integers(table).ravel() for _, table in tables]),
            sizes=np.repeat([table.shape[1] for _, table in tables], counts),
            types=np.repeat([cell_type for cell_type, _ in tables], counts),
        )

    @property
    def offsets(self) -> Indices:
        """The position in `nodes` of each cell's first node."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def is_surface_cell(self) -> NDArray[np.bool_]:
        """Whether each cell is a face, and not a point, a line or a volume."""
        other_types = cell_types.POINTS_AND_LINES + cell_types.SOLIDS
        return (self.sizes >= 3) & ~np.isin(self.types, other_types)

    def surface_blocks(self) -> Iterator[CellBlock]:
        """Yield the surface cells in blocks of the same type, number of nodes and degree."""
        offsets = self.offsets
        degrees = np.zeros_like(self.sizes) if self.degrees is None else self.degrees
        degrees = np.maximum(degrees, 0) * (self.types == cell_types.BEZIER_QUAD)
        keys = np.stack([degrees, self.sizes, self.types])
        cells = np.flatnonzero(self.is_surface_cell)
        cells = cells[np.lexsort(keys[:, cells])]
        block_starts = np.flatnonzero(np.diff(keys[:, cells]).any(axis=0)) + 1
        for members in np.split(cells, block_starts):
            if len(members):
                degree, size, cell_type = keys[:, members[0]].tolist()
                entries = offsets[members, None] + np.arange(size)
                yield CellBlock(cell_type, members, entries, degree)

    def labels(self, name: str) -> Values:
        """Return a field as the file gives it, with one value for each cell or each point."""
        return (self.point_fields | self.cell_fields | self.given_labels)[name]

    def _without_ghost_cells(self) -> Self:
        """Return a copy in which the cells that VTK marks as ghosts have the type EMPTY.

        A piece of a parallel VTK file repeats the cells along its borders, and sets the lowest bit
        of their value in the array vtkGhostType.
        """
        types = self.types.copy()
        for array in self.arrays:
            cells = np.arange(len(types)) if array.indices is None else array.indices
            marks_ghosts = array.name == "vtkGhostType" and array.location == "cell"
            if marks_ghosts and array.values.size == len(cells):
                is_ghost = array.values.ravel() % 2 == 1
                types[cells[is_ghost]] = cell_types.EMPTY
        return replace(self, types=types)

    def _check_cells(self, points: Floats) -> None:
        """Raise FormatError unless the cells match their counts and use only finite `points`."""
        if (
            len(self.sizes) != len(self.types)
            or (self.degrees is not None and len(self.degrees) != len(self.sizes))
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
        if not (np.abs(points[self.nodes]) < _MAX_COORDINATE).all():
            raise FormatError("a vertex has a coordinate that is not a finite number")

    def validated(self) -> Self:
        """Check the cells and points, and return a copy with each array made a field or skipped.

        In the copy, ghost cells are empty and planar points have z = 0. Raises FormatError.
        """
        points = np.asarray(self.points, dtype=float)
        self._check_cells(points)
        content = self._without_ghost_cells()
        is_surface_cell = content.is_surface_cell
        is_surface_point = np.zeros(len(points), dtype=bool)
        is_surface_point[content.nodes[np.repeat(is_surface_cell, content.sizes)]] = True
        fields = arrays_to_fields(self.arrays, {"point": is_surface_point, "cell": is_surface_cell})
        return replace(
            content,
            points=np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
            arrays=(),
            skipped=[*self.skipped, *fields.skipped],
            point_fields=fields.point,
            cell_fields=fields.cell,
            given_labels=fields.labels,
            caveats=[*self.caveats, *fields.caveats],
        )
