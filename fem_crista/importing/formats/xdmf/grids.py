"""Reading an XDMF file: the mesh of its first grid, with the data that any grid gives that mesh.

DOLFINx writes each function and each set of tags as a further grid on the first grid's points.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import FileContent, FormatError
from fem_crista.importing.formats.fields import (
    WHOLE_FILE,
    Caveat,
    DataArray,
    Location,
    Skipped,
    Values,
    are_labels,
    not_scalar_reason,
)
from fem_crista.importing.formats.xdmf.cells import read_cells, read_points
from fem_crista.importing.formats.xdmf.document import XdmfDocument, xml_attribute
from fem_crista.importing.formats.xdmf.facet_tags import FacetTags, curves_from_facet_tags

_LOCATIONS: dict[str, Location] = {"node": "point", "cell": "cell"}
_COMPONENTS = {"vector": 3, "tensor": 9, "tensor6": 6}
_NO_GRID = "it holds no grid of cells. Export it again"
_ON_ANOTHER_GRID = "only the first grid is read, and this lies on another"


@dataclass(frozen=True)
class _Grid:
    """An XDMF Grid element, with its Topology and Geometry, and its place in a time series."""

    element: Element
    topology: Element | None
    geometry: Element | None
    series: Element | None  # the temporal collection that the grid is in
    step: int  # the grid's index in that collection, or 0

    @property
    def name(self) -> str:
        return self.element.get("Name", "unnamed")


def _walk_grids(
    document: XdmfDocument,
    parent: Element,
    visited: set[Element],
    series: Element | None = None,
    step: int = 0,
) -> Iterator[_Grid]:
    """Yield the grids below `parent` that are not yet in `visited`, depth first.

    `series` and `step` say where `parent` itself lies in a temporal collection.
    """
    is_temporal = xml_attribute(parent, "CollectionType") == "temporal"
    for index, element in enumerate(document.children(parent, "Grid")):
        if element in visited:  # a reference may lead back up
            continue
        visited.add(element)
        if is_temporal:
            series, step = parent, index
        topology = geometry = None
        # ParaView gives a collection an empty topology and geometry of its own.
        if not document.children(element, "Grid"):
            topology = next(iter(document.children(element, "Topology")), None)
            geometry = next(iter(document.children(element, "Geometry")), None)
        yield _Grid(element, topology, geometry, series, step)
        yield from _walk_grids(document, element, visited, series, step)


def _node_lists(content: FileContent) -> list[list[int]]:
    """Return the nodes of each cell of a mesh, as a list for each cell."""
    nodes = content.nodes.tolist()
    spans = zip(content.offsets.tolist(), content.sizes.tolist(), strict=True)
    return [nodes[start : start + size] for start, size in spans]


class _GridReader:
    """Collects the attributes of an XDMF file's grids as data on the mesh of its first grid."""

    def __init__(self, document: XdmfDocument, first_grid: _Grid) -> None:
        """Read the points and cells of the first grid."""
        if first_grid.topology is None or first_grid.geometry is None:
            raise FormatError(_NO_GRID)
        self._document = document
        self._first_grid = first_grid
        points = read_points(document, first_grid.geometry)
        self.mesh = read_cells(document, first_grid.topology, points)
        # The Attribute elements that are to be read, each with the cells of its grid.
        self.pending: list[tuple[Element, FileContent]] = []
        # How many grids have an attribute, by their time series and the attribute's name.
        self.time_counts = Counter[tuple[Element | None, str]]()
        self.unread_grids: list[str] = []
        self.arrays: list[DataArray] = []
        self.facet_tags: list[FacetTags] = []
        self.skipped: list[Skipped] = []
        self.notes: list[str] = []

    def _read_grid_cells(self, grid: _Grid) -> FileContent | None:
        """Return a grid's cells, or None if the grid is not on the first grid's points.

        If the cells are those of the first grid, the object `self.mesh` itself is returned.
        """
        if grid.geometry is None:
            if self._document.children(grid.element, "Link"):  # its points may be behind the link
                return None
        elif grid.geometry is not self._first_grid.geometry:
            points = read_points(self._document, grid.geometry)
            if not np.array_equal(points, self.mesh.points):
                return None
        if grid.topology is None or grid.topology is self._first_grid.topology:
            return self.mesh
        cells = read_cells(self._document, grid.topology, self.mesh.points)
        same_nodes = np.array_equal(cells.nodes, self.mesh.nodes)
        same_sizes = np.array_equal(cells.sizes, self.mesh.sizes)
        return self.mesh if same_nodes and same_sizes else cells

    def collect_attributes(self, grid: _Grid) -> None:
        """Add a grid's attributes to `pending`, or to `skipped` if the grid is on other points.

        In a time series, an attribute counts only at the first time that has it. A grid whose own
        cells go unused is listed in `unread_grids`.
        """
        attributes = self._document.children(grid.element, "Attribute")
        names = dict.fromkeys(attribute.get("Name", "") for attribute in attributes)
        if grid.step:
            new_names = {name for name in names if not self.time_counts[grid.series, name]}
            attributes = [item for item in attributes if item.get("Name", "") in new_names]
        self.time_counts.update((grid.series, name) for name in names)
        for item in self._document.children(grid.element, "Set"):
            reason = "an XDMF Set is not read; save it as an Attribute"
            self.skipped.append((item.get("Name", ""), reason))
        if grid.step and not attributes:
            return
        reason = _ON_ANOTHER_GRID
        try:
            cells = self._read_grid_cells(grid)
        except (FormatError, ValueError) as error:
            cells = None
            reason = str(error)
        if cells is None:
            self.skipped += [(attribute.get("Name", ""), reason) for attribute in attributes]
        else:
            self.pending += [(attribute, cells) for attribute in attributes]
        is_unread = cells is None or (cells is not self.mesh and not attributes)
        if is_unread and grid.topology is not None and not grid.step:
            self.unread_grids.append(grid.name)

    def replace_mesh_by_tagged_faces(self) -> None:
        """Replace a volume mesh by the faces that the pending attributes lie on, if any do."""
        faces = {}
        for _, cells in self.pending:
            for cell_type, nodes in zip(cells.types.tolist(), _node_lists(cells), strict=True):
                if cell_type not in (cell_types.LINE, cell_types.SOLID):
                    faces[tuple(sorted(nodes))] = cell_type, nodes
        if faces:
            tables = [(cell_type, np.array([nodes])) for cell_type, nodes in faces.values()]
            self.mesh = FileContent.from_tables(self.mesh.points, tables)
            self.notes.append(f"Left out the volume cells, and kept {len(faces)} tagged facets.")

    def _read_values(self, attribute: Element, cells: FileContent) -> tuple[Location, Values]:
        """Read an Attribute of a grid with these `cells`. Return where its values lie, and them.

        The values get a row for each point or cell, if their number allows that.
        """
        centre = xml_attribute(attribute, "Center")
        if centre == "grid":
            raise FormatError(WHOLE_FILE)
        if centre not in ("", *_LOCATIONS):
            raise FormatError(f"its Center is {centre[:20]!r}, not Node or Cell")
        values = self._document.read_child_array(attribute)
        counts: dict[Location, int] = {"point": len(cells.points), "cell": len(cells.sizes)}
        if not centre:
            # The default is Node, which cannot be meant if the values fit only the cells.
            fits_only_cells = values.size == counts["cell"] != counts["point"]
            centre = "cell" if fits_only_cells and values.size == len(values) else "node"
        location = _LOCATIONS[centre]
        count = counts[location]
        components = _COMPONENTS.get(xml_attribute(attribute, "AttributeType", "Type"), 1)
        if count and values.size % count == 0 and (components == 1 or values.size > count):
            values = values.reshape(count, -1)
        elif components > 1 and values.shape != (count, 1):
            raise FormatError(not_scalar_reason(components))
        return location, values

    def _indices_in_mesh(self, cells: FileContent) -> Indices:
        """Return for each of `cells` the index of the cell of `self.mesh` with the same nodes."""
        mesh_cells = enumerate(_node_lists(self.mesh))
        index_of = {tuple(sorted(nodes)): index for index, nodes in mesh_cells}
        indices = np.array([index_of.get(tuple(sorted(nodes)), -1) for nodes in _node_lists(cells)])
        if indices.min() < 0:
            raise FormatError("its cells are not those of the surface")
        return indices

    def add_attribute(self, attribute: Element, cells: FileContent) -> None:
        """Read an Attribute of a grid with these `cells` into `arrays`, or into `facet_tags`.

        Values on lines are facet tags. Values on some of the mesh's cells, in any order, are
        matched to them by their nodes. Raises FormatError with the reason if neither works.
        """
        name = attribute.get("Name", "")
        location, values = self._read_values(attribute, cells)
        if location == "point" or cells is self.mesh:
            self.arrays.append(DataArray(name, location, values))
        elif values.shape != (len(cells.sizes), 1):
            if values.size == len(values):
                raise FormatError(f"{len(values)} values for {len(cells.sizes)} cells")
            self.arrays.append(DataArray(name, location, values))  # later skipped, as no scalar
        elif (cells.types == cell_types.LINE).all():
            if cells.sizes.min() < 2:
                raise FormatError("tags of vertices name neither a region nor an end")
            if values.dtype.kind not in "iuf" or not are_labels(values):
                raise FormatError("tags of facets must be whole numbers to name ends")
            self.facet_tags.append(FacetTags(name, _node_lists(cells), values.ravel()))
        else:
            self.arrays.append(DataArray(name, location, values, self._indices_in_mesh(cells)))

    def to_content(self) -> FileContent:
        """Return the mesh with the arrays and curves that were read, and what to tell the user."""
        caveats = [
            Caveat(name, f"Read only the first of the {count} times of {name!r}.")
            for (series, name), count in self.time_counts.items()
            if series is not None and count > 1
        ]
        warnings = []
        if self.unread_grids:
            warnings.append(
                f"Read only the grid {self._first_grid.name!r}, and left out "
                f"{', '.join(map(repr, self.unread_grids))}. If they are parts of one surface, "
                "merge them: Merge Blocks in ParaView."
            )
        curves = curves_from_facet_tags(self.mesh, self.facet_tags, self.skipped)
        return replace(
            self.mesh,
            arrays=self.arrays,
            skipped=self.skipped,
            curves=curves,
            caveats=caveats,
            notes=self.notes,
            warnings=warnings,
        )


def read(path: Path) -> FileContent:
    """Read the first grid of an XDMF file, with the functions and tags that other grids give it.

    Of a time series, only the first time is read.
    """
    document = XdmfDocument(path)
    domains = document.children(document.root, "Domain")
    visited: set[Element] = set()
    grids = [grid for domain in domains for grid in _walk_grids(document, domain, visited)]
    first_grid = next((grid for grid in grids if grid.topology is not None), None)
    if first_grid is None:
        raise FormatError(_NO_GRID)
    reader = _GridReader(document, first_grid)
    for grid in grids:
        reader.collect_attributes(grid)
    if not reader.mesh.is_surface_cell.any():
        reader.replace_mesh_by_tagged_faces()
    for attribute, cells in reader.pending:
        try:
            reader.add_attribute(attribute, cells)
        except (FormatError, ValueError) as error:
            reader.skipped.append((attribute.get("Name", ""), str(error)))
    for parent in (*domains, *(grid.element for grid in grids)):
        for link in document.children(parent, "Link"):
            reader.skipped.append((link.attrib["Name"], "such a link cannot be followed"))
    step_count = max(grid.step for grid in grids if grid.series is first_grid.series) + 1
    if step_count > 1:
        reader.notes.append(f"Read only the first of the mesh's {step_count} times.")
    return reader.to_content()
