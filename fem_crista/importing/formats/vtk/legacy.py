"""The reader of legacy VTK files: POLYDATA or an UNSTRUCTURED_GRID, in versions 4 and 5."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import FileContent, FormatError, as_integers
from fem_crista.importing.formats.cursor import Cursor, unpack_bits
from fem_crista.importing.formats.fields import WHOLE_FILE, DataArray, Location, Skipped, Values

_DTYPES = {
    "bit": "u1",
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "long": "i8",
    "unsigned_long": "u8",
    "long_long": "i8",
    "unsigned_long_long": "u8",
    "float": "f4",
    "double": "f8",
    "vtkidtype": "i4",
    **{f"vtktypefloat{bits}": f"float{bits}" for bits in (32, 64)},
    **{f"vtktypeint{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"vtktypeuint{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}
# In the order in which cell data count the cells.
_POLYDATA_SECTIONS = {
    "VERTICES": cell_types.LINE,
    "LINES": cell_types.LINE,
    "POLYGONS": cell_types.POLYGON,
    "TRIANGLE_STRIPS": cell_types.TRIANGLE_STRIP,
}
_DATA_SECTIONS: dict[str, Location] = {"POINT_DATA": "point", "CELL_DATA": "cell"}
_FIXED_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
_NEXT_HEADING = re.compile(rb"\n+(?:[ -~]{8,}\n|\Z)")  # a line of printable text, or the end


def _skip_binary_strings(cursor: Cursor, count: int) -> None:
    """Advance past `count` strings of a binary VTK file, each of which is led by its length.

    The top two bits of the length say whether it takes 8, 4, 2 or 1 bytes.
    """
    for _ in range(count):
        first_byte = cursor.read_integer("u1")
        further_bytes = cursor.read_array((7, 3, 1, 0)[first_byte >> 6], "u1").tobytes()
        length = int.from_bytes(bytes([first_byte & 0x3F]) + further_bytes)
        cursor.read_array(length, "u1")


def _skip_metadata(cursor: Cursor, components: int) -> None:
    """Advance past the METADATA block, if any, that follows an array of so many components."""
    if cursor.peek_line().upper() != "METADATA":
        return
    cursor.read_line()
    # A blank line ends the block, but a component with no name leaves a blank line too.
    if cursor.peek_line().upper() == "COMPONENT_NAMES":
        cursor.read_line()
        cursor.skip_lines(components)
    # So does an empty string among a key's values.
    while re.match(r"INFORMATION \d+$|NAME \S+ LOCATION ", cursor.peek_line(), re.IGNORECASE):
        cursor.skip_past(rb"\S")
        cursor.skip_past(rb"\n[ \t\r]*\n|\Z")


def _read_binary_bits(cursor: Cursor, count: int, components: int) -> Values:
    """Read a binary bit array of `count` rows, as flat zeros and ones.

    For several components, VTK writes only as many bytes as a single component needs. Such an
    array is returned as zeros: it cannot be a field, so only its shape is looked at.
    """
    bytes_of_one_component = (count + 7) // 8
    early_end = cursor.position + bytes_of_one_component
    if components > 1 and _NEXT_HEADING.match(cursor.data, early_end):
        cursor.position = early_end
        return np.zeros(count * components)
    return unpack_bits(cursor.read_array((count * components + 7) // 8, "u1"), count * components)


def _read_array(cursor: Cursor, count: int, components: int, type_name: str) -> Values:
    """Read an array of a VTK type, of shape (count, components), and skip its metadata.

    An array of text is skipped, and returned with no rows.
    """
    type_name = type_name.lower()
    if type_name in ("string", "utf8_string", "variant"):
        if cursor.byte_order and type_name != "variant":
            _skip_binary_strings(cursor, count * components)
        else:
            cursor.skip_lines(count * components)
        values = np.empty(0, dtype=str)
    elif type_name == "bit" and cursor.byte_order:
        values = _read_binary_bits(cursor, count, components)
    else:
        values = cursor.read_array(count * components, _DTYPES.get(type_name, type_name))
    _skip_metadata(cursor, components)
    return values.reshape(count if len(values) else 0, components)


def _split_size_prefixed(stream: Indices, count: int) -> tuple[Indices, Indices]:
    """Separate a stream of `count` cells, each led by its size, into the nodes and the sizes."""
    entries = stream.tolist()
    starts = [0]
    for _ in range(count):
        size = abs(entries[starts[-1]])
        starts.append(starts[-1] + 1 + size)
    size_positions = np.array(starts[:-1], dtype=np.int64)
    return np.delete(stream, size_positions), stream[size_positions]


def _read_cells(cursor: Cursor, count: int, total: int) -> tuple[Indices, Indices]:
    """Read a section of cells. Return the flat list of their nodes, and the size of each cell.

    `count` and `total` are the two numbers in the section's heading. Version 4 gives `count`
    cells, each led by its size; version 5 gives `count` offsets, and then `total` nodes.
    """
    if not cursor.peek_line().upper().startswith("OFFSETS"):
        return _split_size_prefixed(as_integers(cursor.read_array(total, "i4")), count)

    def read_named_integers(length: int) -> Indices:
        type_name = cursor.read_line().split()[1]
        return as_integers(_read_array(cursor, length, 1, type_name)).ravel()

    offsets = read_named_integers(count)
    nodes = read_named_integers(total)
    return nodes, np.diff(offsets)


def _read_colours(cursor: Cursor, count: int, components: int) -> Values:
    """Read an array of colours as numbers from 0 to 255. A text file has them divided by 255.

    VTK saves any scalars of one byte as colours, so these may be labels.
    """
    values = _read_array(cursor, count, components, "unsigned_char")
    return values if cursor.byte_order else (255 * values).round()


def _read_attribute(
    cursor: Cursor, keyword: str, words: list[str], count: int
) -> list[tuple[str, Values]]:
    """Read a data section such as SCALARS or FIELD. Return the name and values of each array.

    `words` follow the `keyword` in the heading, and `count` is the number of points or cells.
    """
    if keyword == "FIELD":
        arrays = []
        for _ in range(int(words[1])):
            heading = cursor.read_line()
            if heading != "NULL_ARRAY":
                name, components, rows, type_name = heading.split()
                values = _read_array(cursor, int(rows), int(components), type_name)
                arrays.append((unquote(name), values))
        return arrays
    if keyword == "SCALARS":
        if cursor.peek_line().upper().startswith("LOOKUP_TABLE"):
            cursor.read_line()
        values = _read_array(cursor, count, int(words[2]) if len(words) > 2 else 1, words[1])
    elif keyword in _FIXED_COMPONENTS:
        values = _read_array(cursor, count, _FIXED_COMPONENTS[keyword], words[1])
    elif keyword == "TEXTURE_COORDINATES":
        values = _read_array(cursor, count, int(words[1]), words[2])
    elif keyword == "COLOR_SCALARS":
        values = _read_colours(cursor, count, int(words[1]))
    else:
        raise FormatError(f"{keyword[:30]!r} is no section of a VTK file. Export it again")
    return [(unquote(words[0]), values)]


def read(path: Path) -> FileContent:
    """Read the points, cells and data arrays of a legacy VTK file, as text or binary."""
    cursor = Cursor.open(path, rb"\nbinary\s+dataset", ">")
    cursor.skip_past(rb"\n\s*(ascii|binary)\s+dataset")
    dataset = cursor.read_line().upper()
    if dataset not in ("POLYDATA", "UNSTRUCTURED_GRID"):
        raise FormatError(f"it holds {dataset[:30]}. Extract a surface, and save that")
    points = np.empty((0, 3))
    nodes = sizes = types = np.empty(0, dtype=np.int64)
    polydata_cells = {}
    arrays: list[DataArray] = []
    skipped: list[Skipped] = []
    location, count = None, 0  # of the data section that is being read
    while line := cursor.read_line():
        keyword, *words = line.split()
        keyword = keyword.upper()
        if keyword == "POINTS":
            points = _read_array(cursor, int(words[0]), 3, words[1])
        elif keyword == "CELLS":
            nodes, sizes = _read_cells(cursor, int(words[0]), int(words[1]))
        elif keyword in _POLYDATA_SECTIONS:
            polydata_cells[keyword] = _read_cells(cursor, int(words[0]), int(words[1]))
        elif keyword == "CELL_TYPES":
            types = as_integers(cursor.read_array(int(words[0]), "i4"))
        elif keyword in _DATA_SECTIONS:
            location, count = _DATA_SECTIONS[keyword], int(words[0])
        elif keyword == "LOOKUP_TABLE":
            _read_colours(cursor, int(words[1]), 4)
            skipped.append((unquote(words[0]), "a table of colours is no field"))
        elif not keyword.startswith("#"):
            for name, values in _read_attribute(cursor, keyword, words, count):
                if location:
                    arrays.append(DataArray(name, location, values))
                else:
                    skipped.append((name, WHOLE_FILE))
    for keyword, cell_type in _POLYDATA_SECTIONS.items():
        if keyword in polydata_cells:
            section_nodes, section_sizes = polydata_cells[keyword]
            nodes = np.append(nodes, section_nodes)
            sizes = np.append(sizes, section_sizes)
            types = np.append(types, np.full(len(section_sizes), cell_type))
    warnings = []
    if np.isin(types, cell_types.BEZIER).any():
        warnings.append(
            "A legacy file keeps no rational weights, so its Bézier cells are read as polynomials. "
            "If they had weights, save the original as VTU."
        )
    return FileContent(points, nodes, sizes, types, arrays, skipped, warnings=warnings)
