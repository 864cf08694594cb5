"""The reader of PLY files, as text and as binary in either byte order.

A PLY file is a series of tables, called elements ("vertex", "face"), whose columns are called
properties. A property holds a number or a list in each row.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import FileContent, FormatError, as_integers
from fem_crista.importing.formats.cursor import TRUNCATED_FILE, Cursor, parse_floats
from fem_crista.importing.formats.fields import NOT_SCALAR, DataArray, Location, Skipped

_DTYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_CONNECTIVITY_NAMES = ("vertex_indices", "vertex_index")


class Property(NamedTuple):
    """A column of a PLY table, as the header declares it."""

    name: str
    length_dtype: str | None  # of the length that leads a list; None for a single number
    dtype: str


type Header = dict[str, tuple[int, list[Property]]]  # each element's count of rows and columns
# A flat array for each property. The lengths of the list "name" are under "name#".
type Columns = dict[str, NDArray[Any]]


def _parse_property(line: str) -> Property:
    """Parse a "property" line of a PLY header. Standard names are put in lower case."""
    words = line.lower().split()[1:]
    dtypes = [_DTYPES.get(word, word) for word in words]
    if words[0] == "list":
        name = line.split(maxsplit=4)[4]
        if name.lower() in _CONNECTIVITY_NAMES:
            name = name.lower()
        return Property(name, dtypes[1], dtypes[2])
    name = line.split(maxsplit=2)[2]
    if name in ("X", "Y", "Z"):
        name = name.lower()
    return Property(name, None, dtypes[0])


def _read_header(cursor: Cursor) -> Header:
    """Read a PLY header: the count of rows and the properties of each element.

    The cursor is switched to big-endian if the header says so.
    """
    if cursor.read_line().lower() != "ply":
        raise FormatError("it does not begin with the word 'ply'. Export it again")
    header: Header = {}
    properties: list[Property] = []
    while (line := cursor.read_line()).lower() != "end_header":
        if not line:
            raise FormatError(TRUNCATED_FILE)
        keyword, *words = line.lower().split()
        if keyword == "format" and words[0] == "binary_big_endian":
            cursor.byte_order = ">"
        elif keyword == "element":
            properties = []
            header[words[0]] = int(words[1]), properties
        elif keyword == "property":
            properties.append(_parse_property(line))
    return header


def _read_row_by_row(cursor: Cursor, count: int, properties: list[Property]) -> Columns:
    """Read `count` rows of a PLY element one at a time, so that its lists may differ in length.

    Returns a flat array for each property, and under "name#" the length of each row's entry.
    """
    entries: dict[str, list[NDArray[Any]]] = {name: [] for name, _, _ in properties}
    for _ in range(count):
        for name, length_dtype, dtype in properties:
            length = cursor.read_integer(length_dtype) if length_dtype else 1
            entries[name].append(cursor.read_array(length, dtype))
    columns = {}
    for name, rows in entries.items():
        columns[name] = np.concatenate(rows)
        columns[f"{name}#"] = as_integers([len(row) for row in rows])
    return columns


def _read_element(cursor: Cursor, count: int, properties: list[Property]) -> Columns:
    """Read `count` rows of a PLY element into a flat array for each property.

    Usually every row is laid out like the first, and all are read at once, which is many times
    faster. If a list turns out to differ in length, the element is read again row by row.
    """
    start = cursor.position
    first_row = _read_row_by_row(cursor, 1, properties)
    layout: list[tuple[str, str, tuple[int, ...]]] = []
    for name, length_dtype, dtype in properties:
        if length_dtype:
            layout.append((f"{name}#", length_dtype, (1,)))
        layout.append((name, dtype, first_row[name].shape))
    cursor.position = start
    try:
        if cursor.byte_order:
            table = cursor.read_array(count, layout)
        else:
            row_dtype = np.dtype([(name, "f8", shape) for name, _, shape in layout])
            table = cursor.read_array(count * row_dtype.itemsize // 8, "f8").view(row_dtype)
        columns = {name: table[name].ravel() for name, _, _ in layout}
        length_names = [name for name in columns if name.endswith("#")]
        if all((columns[name] == first_row[name]).all() for name in length_names):
            return columns
    except FormatError:
        # Only lists that are shorter than the first row's can explain running out of data.
        if not any(length_dtype for _, length_dtype, _ in properties):
            raise
    cursor.position = start
    return _read_row_by_row(cursor, count, properties)


def _data_arrays(
    header: Header, tables: dict[str, Columns], cell_element: str
) -> tuple[list[DataArray], list[Skipped]]:
    """Return the scalar properties of a PLY file's vertices and cells, and those left out.

    The coordinates and the connectivity are in neither list. `cell_element` names the element
    that holds the cells.
    """
    locations: dict[str, Location] = {"vertex": "point", cell_element: "cell"}
    arrays, skipped = [], []
    for element, table in tables.items():
        _, properties = header[element]
        for name, length_dtype, _ in properties:
            is_connectivity = element == cell_element and name in _CONNECTIVITY_NAMES
            is_coordinate = element == "vertex" and name in ("x", "y", "z")
            if element not in locations:
                skipped.append((name, f"the element {element!r} is not read"))
            elif length_dtype and not is_connectivity:
                skipped.append((name, f"a list, where {NOT_SCALAR}"))
            elif not length_dtype and not is_coordinate:
                arrays.append(DataArray(name, locations[element], table[name]))
    return arrays, skipped


def _split_triangle_strips(content: FileContent) -> FileContent:
    """Make a cell of each strip in the rows of PLY's "tristrips", where -1 starts a new strip.

    Each strip takes the cell data of the row that it is in.
    """
    row_ends = np.cumsum(content.sizes)
    strip_ends = np.union1d(np.flatnonzero(content.nodes < 0), row_ends)
    sizes = as_integers([(strip >= 0).sum() for strip in np.split(content.nodes, strip_ends)])
    row_of_strip = np.searchsorted(row_ends, np.append(strip_ends, strip_ends[-1]))
    arrays = [
        replace(array, values=array.values[row_of_strip]) if array.location == "cell" else array
        for array in content.arrays
    ]
    return replace(
        content,
        nodes=content.nodes[content.nodes >= 0],
        sizes=sizes,
        types=np.full(len(sizes), cell_types.TRIANGLE_STRIP),
        arrays=arrays,
    )


def read(path: Path) -> FileContent:
    """Read the vertices, the faces or triangle strips, and the scalar data of a PLY file."""
    cursor = Cursor.open(path, rb"format\s+binary", "<")
    header = _read_header(cursor)
    tables = {
        element: _read_element(cursor, count, properties)
        for element, (count, properties) in header.items()
        if count and properties
    }
    if not cursor.byte_order and len(parse_floats(cursor.read_line().split()[:1])):
        raise FormatError("it has more rows than its header says. Export it again")
    cell_element = "face" if "face" in tables else "tristrips"
    cells = tables.get(cell_element, {})
    connectivity = "vertex_indices" if "vertex_indices" in cells else "vertex_index"
    if connectivity not in cells:
        raise FormatError("it holds no faces. Build a surface from the points first")
    arrays, skipped = _data_arrays(header, tables, cell_element)
    points = np.column_stack([tables["vertex"][axis] for axis in "xyz"])
    content = FileContent.from_polygons(points, cells[connectivity], cells[f"{connectivity}#"])
    content = replace(content, arrays=arrays, skipped=skipped)
    return _split_triangle_strips(content) if cell_element == "tristrips" else content
