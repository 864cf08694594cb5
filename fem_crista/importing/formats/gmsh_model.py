"""Turning Gmsh's elements, physical groups and views into cells, regions, curves and arrays."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import (
    GMSH_PHYSICAL_FIELD,
    FileContent,
    FormatError,
    as_integers,
)
from fem_crista.importing.formats.fields import (
    Caveat,
    DataArray,
    Location,
    Skipped,
    not_scalar_reason,
)

# Without Mesh.PartitionOldStyleMsh2, groups with such names take the place of the model's own.
_PARTITION_GROUP = re.compile(
    r"_part\{(?P<partitions>[\d,]*)\}_physical\{(?P<groups>[\d,]*)\}_dim\{\d\}"
)

type GroupKey = tuple[int, int]  # the dimension and the number of a physical group


class ElementType(NamedTuple):
    """What one of Gmsh's element type codes stands for."""

    dimension: int
    cell_type: int
    node_count: int


class ElementBlock(NamedTuple):
    """Gmsh elements of one type that are in the same physical groups."""

    type_code: int
    groups: list[int]
    rows: Indices  # for each element its tag, and then the tags of its nodes


class View(NamedTuple):
    """One time step of a Gmsh field, on one partition: a row of `values` for each of `tags`."""

    name: str
    location: Location
    step: int
    tags: Indices
    values: Floats


def _element_type_table() -> dict[int, ElementType]:
    """Return the supported element types, by their codes in the MSH format."""
    table = {
        15: ElementType(0, cell_types.LINE, 1),
        2: ElementType(2, cell_types.POLYGON, 3),
        3: ElementType(2, cell_types.POLYGON, 4),
        9: ElementType(2, cell_types.TRIANGLE6, 6),
        16: ElementType(2, cell_types.QUAD8, 8),
        10: ElementType(2, cell_types.QUAD9, 9),
    }
    for degree, code in enumerate((1, 8, 26, 27, 28, *range(62, 67)), start=1):
        table[code] = ElementType(1, cell_types.LINE, degree + 1)
    # Complete elements of degree 3 to 10.
    for degree, code in enumerate((21, 23, 25, *range(42, 47)), start=3):
        table[code] = ElementType(2, cell_types.LAGRANGE_TRIANGLE, (degree + 1) * (degree + 2) // 2)
    for degree, code in enumerate((36, 37, 38, *range(47, 52)), start=3):
        table[code] = ElementType(2, cell_types.LAGRANGE_QUAD, (degree + 1) ** 2)
    # Incomplete elements of degree 3 to 10, which have nodes on their sides only.
    for degree, code in enumerate((20, 22, 24, *range(52, 57)), start=3):
        table[code] = ElementType(2, cell_types.LAGRANGE_TRIANGLE, 3 * degree)
    for degree, code in enumerate((39, 40, 41, *range(57, 62)), start=3):
        table[code] = ElementType(2, cell_types.LAGRANGE_QUAD, 4 * degree)
    # Volume elements: the number of nodes, by code.
    tetrahedra = {4: 4, 11: 10, 29: 20, 30: 35, 31: 56}
    hexahedra = {5: 8, 12: 27, 17: 20, 92: 64, 93: 125}
    prisms = {6: 6, 13: 18, 18: 15}
    pyramids = {7: 5, 14: 14, 19: 13}
    for code, node_count in (tetrahedra | hexahedra | prisms | pyramids).items():
        table[code] = ElementType(3, cell_types.SOLID, node_count)
    return table


_ELEMENT_TYPES = _element_type_table()


def element_type(code: int) -> ElementType:
    """Look up one of Gmsh's element type codes. Raise FormatError if it is not supported."""
    if code not in _ELEMENT_TYPES:
        raise FormatError(f"elements of type {code} are not supported. Mesh at order 1 or 2")
    return _ELEMENT_TYPES[code]


def _indices_of_tags(all_tags: Indices, wanted: Indices) -> Indices:
    """Return the index in `all_tags` of each wanted tag. Raise FormatError if any is absent."""
    order = np.argsort(all_tags)
    ranks = np.searchsorted(all_tags[order], wanted)
    indices = order[np.minimum(ranks, len(all_tags) - 1)]
    if (all_tags[indices] != wanted).any():
        raise FormatError("it refers to a node or an element that it lacks. Export it again")
    return indices


def _has_conflicting_values(view: View) -> bool:
    """Return whether a scalar view gives different values to the same node or element tag."""
    order = np.argsort(view.tags)
    same_tag = np.diff(view.tags[order]) == 0
    different_value = np.abs(np.diff(view.values[order, 0])) > 0
    return bool((same_tag & different_value).any())


def _first_copies(content: FileContent) -> Indices:
    """Return for each cell the index of the first surface cell that has the same nodes.

    MSH 2.2 repeats a cell for each of its groups, and gives data to just one of the copies.
    """
    first_copy = np.arange(len(content.sizes))
    for block in content.surface_blocks():
        sorted_nodes = np.sort(content.nodes[block.entries])
        _, first, inverse = np.unique(sorted_nodes, axis=0, return_index=True, return_inverse=True)
        first_copy[block.cells] = block.cells[first[inverse.ravel()]]
    return first_copy


@dataclass
class GmshModel:
    """The nodes, elements, physical groups and views that the sections of an MSH file give."""

    nodes: tuple[Indices, Floats] | None = None  # their tags and coordinates
    blocks: list[ElementBlock] = field(default_factory=list)
    group_names: dict[GroupKey, str] = field(default_factory=dict)
    views: list[View] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def _original_groups(self, dimension: int, numbers: list[int]) -> list[int]:
        """Replace the physical groups that partitioning made by the groups that they stand for.

        Such a group's name lists its partitions and the original groups. A group in several
        partitions is a border between them, and is dropped.
        """
        originals = []
        for number in numbers:
            match = _PARTITION_GROUP.fullmatch(self.group_names.get((dimension, number), ""))
            if not match:
                originals.append(number)
            elif "," not in match["partitions"]:
                originals += [int(word) for word in match["groups"].split(",") if word.strip("0")]
        return originals

    def _with_physical_groups(
        self, content: FileContent, group_cells: dict[GroupKey, list[int]]
    ) -> FileContent:
        """Return `content` with the physical surfaces as regions, and the physical curves.

        A surface is known by its name and by its number, unless another surface has that number
        as its name. `group_cells` lists the cells of each group by (dimension, number).
        """
        regions: dict[str, list[int]] = defaultdict(list)
        curves: dict[str, list[int]] = defaultdict(list)
        surface_names = {name for key, name in self.group_names.items() if key[0] == 2}
        for (dimension, number), cells in group_cells.items():
            given_name = self.group_names.get((dimension, number))
            name = given_name or str(number)
            if dimension == 1:
                in_group = np.isin(np.arange(len(content.sizes)), cells)
                curves[name] += content.nodes[np.repeat(in_group, content.sizes)].tolist()
            elif dimension != 2:
                self.skipped.append((name, "only physical surfaces and curves are read"))
            elif str(number) not in surface_names or given_name == str(number):
                for alias in dict.fromkeys([name, str(number)]):
                    regions[alias] += cells
            else:
                name = given_name or f"number {number}"
                regions[name] += cells
                self.warnings.append(
                    f"The region {number} is the physical surface that is named '{number}'. The "
                    f"one with that number is the region {name!r}."
                )
        for key, name in self.group_names.items():
            if key not in group_cells and not _PARTITION_GROUP.fullmatch(name):
                reason = "no element is in such a group (Mesh.SaveAll empties those of Gmsh 2.2)"
                self.skipped.append((name, reason))
        return replace(
            content,
            groups={name: as_integers(cells) for name, cells in regions.items()},
            curves={name: as_integers(nodes) for name, nodes in curves.items()},
        )

    def _merge_views(self, views: list[View], content: FileContent, tags: Indices) -> DataArray:
        """Join the scalar views of one field and time step into an array. Later values prevail.

        `tags` holds the tag of each point or cell of `content`. All the copies of a repeated cell
        get the same value.
        """
        name, location = views[0].name, views[0].location
        values = np.zeros(len(tags))
        has_value = np.zeros(len(tags), dtype=bool)
        for view in views:
            in_mesh = np.isin(view.tags, tags)
            indices = _indices_of_tags(tags, view.tags[in_mesh])
            new_values = view.values[in_mesh, 0]
            if (has_value[indices] & (values[indices] != new_values)).any():
                text = f"The view {name!r} is given more than once. Kept the last."
                self.caveats.append(Caveat(name, text))
            values[indices] = new_values
            has_value[indices] = True
        if location == "cell":
            first_copy = _first_copies(content)
            values[first_copy[has_value]] = values[has_value]
            has_value[first_copy[has_value]] = True
            values, has_value = values[first_copy], has_value[first_copy]
        return DataArray(name, location, values[has_value], np.flatnonzero(has_value))

    def _view_arrays(self, content: FileContent, tags: dict[Location, Indices]) -> list[DataArray]:
        """Return an array for the last time step of each scalar field, and skip the other fields.

        `tags` holds Gmsh's tag of each point and of each cell of `content`.
        """
        views_by_field = defaultdict(list)
        for view in self.views:
            views_by_field[view.name, view.location].append(view)
        arrays = []
        for (name, location), views in views_by_field.items():
            step_count = len({view.step for view in views})
            if step_count > 1:
                text = f"Read only the last of the {step_count} time steps of {name!r}."
                self.caveats.append(Caveat(name, text))
            last_views = [view for view in views if view.step == views[-1].step]
            components = max(view.values.shape[1] for view in last_views)
            if components != 1:
                self.skipped.append((name, not_scalar_reason(components)))
            elif any(map(_has_conflicting_values, last_views)):
                reason = "it gives one tag several values, as Gmsh 2.2 does for unsaved elements"
                self.skipped.append((name, reason))
            else:
                arrays.append(self._merge_views(last_views, content, tags[location]))
        return arrays

    def to_content(self) -> FileContent:
        """Return the mesh with indices in place of Gmsh's tags, and with its groups and data."""
        if not self.blocks or self.nodes is None:
            raise FormatError("it holds no elements. Mesh the surface in Gmsh before you save it")
        node_tags, points = self.nodes
        tables = []
        first_group_of_cell: list[int] = []  # 0 for a cell in no group
        group_cells: dict[GroupKey, list[int]] = defaultdict(list)
        for type_code, groups, rows in self.blocks:
            dimension, cell_type, node_count = element_type(type_code)
            tags_of_nodes = rows[:, 1:].reshape(len(rows), node_count)
            tables.append((cell_type, _indices_of_tags(node_tags, tags_of_nodes)))
            groups = self._original_groups(dimension, groups)
            first_cell = len(first_group_of_cell)
            for number in groups:
                group_cells[dimension, number] += range(first_cell, first_cell + len(rows))
            first_group_of_cell += [groups[0] if groups else 0] * len(rows)
        content = self._with_physical_groups(FileContent.from_tables(points, tables), group_cells)
        cell_tags = np.concatenate([block.rows[:, 0] for block in self.blocks])
        arrays = [DataArray(GMSH_PHYSICAL_FIELD, "cell", np.array(first_group_of_cell))]
        arrays += self._view_arrays(content, {"point": node_tags, "cell": cell_tags})
        return replace(
            content,
            arrays=arrays,
            skipped=self.skipped,
            caveats=self.caveats,
            warnings=self.warnings,
        )
