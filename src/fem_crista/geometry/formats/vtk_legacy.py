"""Legacy VTK files of POLYDATA or an UNSTRUCTURED_GRID, in the layouts of versions 4 and 5."""

from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from fem_crista.frames import Floats, Indices
from fem_crista.geometry.formats.content import LINE, POLYGON, STRIP, Content, FormatError, whole
from fem_crista.geometry.formats.cursor import Cursor, split_counted

_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"float": "f4", "double": "f8", "vtkidtype": "i4"}
_POLYDATA = {"VERTICES": LINE, "LINES": LINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": STRIP}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= {"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}


def _array(cursor: Cursor, count: int, type_name: str) -> NDArray[Any]:
    type_name = type_name.lower()
    if type_name == "string":
        for _ in range(min(count, len(cursor.data))):
            cursor.line()
        return np.empty(0)
    values = cursor.read(count, _TYPES.get(type_name, type_name.removeprefix("vtktype")))
    if cursor.peek().upper() == "METADATA":
        cursor.line()
        cursor.skip_past(rb"\n[ \r]*\n|\Z")
    return values


def _cells(cursor: Cursor, count: int, total: int) -> tuple[Indices, Indices]:
    if not cursor.peek().upper().startswith("OFFSETS"):
        return split_counted(whole(cursor.read(total, "i4")), count)
    offsets = whole(_array(cursor, count, cursor.line().split()[1]))
    return whole(_array(cursor, total, cursor.line().split()[1])), np.diff(offsets)


def _attributes(cursor: Cursor, keyword: str, words: list[str], count: int) -> dict[str, Floats]:
    """Read one section of point or cell data. Those that cannot be scalar fields are passed."""
    if keyword == "SCALARS":
        if cursor.peek().upper().startswith("LOOKUP_TABLE"):
            cursor.line()
        return {unquote(words[0]): _array(cursor, count * int([*words, "1"][2]), words[1])}
    if keyword == "FIELD":
        fields = {}
        for _ in range(int(words[1])):
            name, width, rows, type_name = cursor.line().split()
            fields[unquote(name)] = _array(cursor, int(width) * int(rows), type_name)
        return fields
    if keyword in _COMPONENTS:
        _array(cursor, count * _COMPONENTS[keyword], words[1])
    elif keyword == "TEXTURE_COORDINATES":
        _array(cursor, count * int(words[1]), words[2])
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        _array(cursor, int(words[1]) * (4 if keyword == "LOOKUP_TABLE" else count), "char")
    else:
        raise FormatError(f"{keyword[:30]!r} is no section of a VTK file. Export it again")
    return {}


def read(path: Path) -> Content:
    cursor = Cursor.open(path, rb"\nbinary\s+dataset", ">")
    cursor.skip_past(rb"\n\s*(ascii|binary)\s+dataset")
    if (dataset := cursor.line().upper()) not in ("POLYDATA", "UNSTRUCTURED_GRID"):
        raise FormatError(f"it holds {dataset[:30]}. Extract a surface, and save that")
    points, kinds = np.empty((0, 3)), np.empty(0, dtype=np.int64)
    cells = {"CELLS": (kinds, kinds)}
    fields: dict[str, dict[str, Floats]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    section, count = "", 0
    while line := cursor.line():
        keyword, *words = line.split()
        keyword = keyword.upper()
        if keyword == "POINTS":
            points = _array(cursor, 3 * int(words[0]), words[1]).reshape(-1, 3)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            cells[keyword] = _cells(cursor, int(words[0]), int(words[1]))
        elif keyword == "CELL_TYPES":
            kinds = whole(cursor.read(int(words[0]), "i4"))
        elif keyword in fields:
            section, count = keyword, int(words[0])
        elif not keyword.startswith("#"):
            fields[section] |= _attributes(cursor, keyword, words, count)
    nodes, sizes = cells["CELLS"]
    for keyword, kind in _POLYDATA.items():  # the order in which cell data count them
        if keyword in cells:
            nodes, sizes = np.append(nodes, cells[keyword][0]), np.append(sizes, cells[keyword][1])
            kinds = np.append(kinds, np.full(len(cells[keyword][1]), kind))
    return Content(points, nodes, sizes, kinds, fields["POINT_DATA"], fields["CELL_DATA"])
