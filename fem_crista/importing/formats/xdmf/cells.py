"""Reading the Geometry (points) and the Topology (cells) of one XDMF grid."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import FileContent, FormatError, as_integers
from fem_crista.importing.formats.xdmf.document import XdmfDocument, xml_attribute

# XDMF's topology types: the code in a mixed topology, the names, the cell type, and the number of
# nodes, which is 0 if it varies.
_TOPOLOGIES = [
    (1, ["polyvertex"], cell_types.LINE, 0),
    (2, ["polyline"], cell_types.LINE, 0),
    (3, ["polygon"], cell_types.POLYGON, 0),
    (4, ["triangle"], cell_types.POLYGON, 3),
    (5, ["quadrilateral"], cell_types.POLYGON, 4),
    (34, ["edge_3"], cell_types.LINE, 3),
    (35, ["quadrilateral_9", "quad_9"], cell_types.QUAD9, 9),
    (36, ["triangle_6", "tri_6"], cell_types.TRIANGLE6, 6),
    (37, ["quadrilateral_8", "quad_8"], cell_types.QUAD8, 8),
]
_SOLID_SIZES = {6: 4, 7: 5, 8: 6, 9: 8, 38: 10, 39: 13, 40: 15, 41: 18, 48: 20, 49: 24, 50: 27}

# Both tables give the cell type and the number of nodes.
_BY_CODE = {
    **{code: (cell_type, size) for code, _, cell_type, size in _TOPOLOGIES},
    **{code: (cell_types.SOLID, size) for code, size in _SOLID_SIZES.items()},
}
_BY_NAME = {
    **{name: (cell_type, size) for _, names, cell_type, size in _TOPOLOGIES for name in names},
    # DOLFINx's own names for Lagrange cells.
    **{f"triangle_{n}": (cell_types.LAGRANGE_TRIANGLE, n) for n in (10, 15, 21, 28, 36, 45, 55)},
    **{f"quadrilateral_{n**2}": (cell_types.LAGRANGE_QUAD, n**2) for n in range(4, 11)},
}
_COUNT_MISMATCH = "its topology does not match its count of cells. Export it again"


def read_points(document: XdmfDocument, geometry: Element) -> Floats:
    """Read the coordinates of an XDMF Geometry element, with a row for each point."""
    layout = xml_attribute(geometry, "GeometryType", "Type", default="xyz")
    if layout in ("x_y_z", "x_y"):  # an array for each axis
        items = document.children(geometry, "DataItem")
        columns = [document.read_array(item, declared_precision=True).ravel() for item in items]
        return np.column_stack(columns)
    if layout not in ("xyz", "xy"):
        raise FormatError(
            f"its geometry is {layout[:20].upper()}. Extract a surface, and save that"
        )
    points = document.read_child_array(geometry, declared_precision=True)
    is_in_rows = points.ndim == 2 and points.shape[1] in (2, 3)
    return points if is_in_rows else points.reshape(-1, len(layout))


def _split_mixed_topology(stream: Indices, count: int) -> tuple[Indices, Indices, Indices]:
    """Separate the array of a Mixed topology into the nodes, sizes and types of its cells.

    Each cell is led by its type's code, and by its size if the type leaves that open. `count` is
    the declared number of cells, or 0.
    """
    entries = stream.tolist()
    header_positions, sizes, types = [], [], []
    position = 0
    while position < len(entries):
        code = entries[position]
        if code not in _BY_CODE:
            raise FormatError(f"cells of type {code} are not supported. Save triangles")
        cell_type, size = _BY_CODE[code]
        header_positions.append(position)
        if not size:
            position += 1
            header_positions.append(position)
            size = entries[position]
        if size < (3 if cell_type == cell_types.POLYGON else 1):
            raise FormatError(_COUNT_MISMATCH)
        sizes.append(size)
        types.append(cell_type)
        position += 1 + size
    # Some writers give the length of the array as the count.
    if position != len(entries) or count not in (0, len(sizes), len(entries)):
        raise FormatError(_COUNT_MISMATCH)
    return np.delete(stream, header_positions), as_integers(sizes), as_integers(types)


def read_cells(document: XdmfDocument, topology: Element, points: Floats) -> FileContent:
    """Read an XDMF Topology element, and return the mesh of its cells on the given points."""
    name = xml_attribute(topology, "TopologyType", "Type")
    is_solid = re.match("tet|pyramid|wedge|hex", name)
    if not (is_solid or name in _BY_NAME or name == "mixed"):
        raise FormatError(f"its topology is {name[:20]!r}. Extract a surface, and save that")
    node_order = topology.get("Order", "").split()
    if node_order != sorted(node_order, key=int):
        raise FormatError("its topology has an Order of its own. Save it again from ParaView")
    table = as_integers(document.read_child_array(topology))
    index_base = int(topology.get("BaseOffset", 0))
    count = int(xml_attribute(topology, "NumberOfElements", "Dimensions", default="0").split()[0])
    if name == "mixed":
        nodes, sizes, types = _split_mixed_topology(table.ravel(), count)
        return FileContent(points, nodes - index_base, sizes, types)

    cell_type, size = _BY_NAME.get(name, (cell_types.SOLID, 0))
    is_in_rows = table.ndim == 2 and table.shape[1] > 1
    size = size or int(topology.get("NodesPerElement", 0))
    if not size and is_in_rows:
        size = table.shape[1]
    elif not size and count:
        size = table.size // count
    has_wrong_width = is_in_rows and table.shape[1] != size and len(table) > 1
    if size < 1 or table.size % size or has_wrong_width:
        raise FormatError(_COUNT_MISMATCH)
    return FileContent.from_tables(points, [(cell_type, table.reshape(-1, size) - index_base)])
