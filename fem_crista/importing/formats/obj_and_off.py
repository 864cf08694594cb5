"""The readers of OBJ and OFF, two text formats with one vertex or polygon on each line."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FileContent, FormatError, as_integers
from fem_crista.importing.formats.cursor import parse_floats
from fem_crista.importing.formats.fields import NOT_SCALAR, Skipped
from fem_crista.inputs.text import read_text

_ONLY_FACES = "only faces are read"
_UNNAMED_NUMBERS = "the format gives them no name, and they may be colours or normals"
_UNREAD_OBJ_KEYWORDS: dict[str, Skipped] = {
    "vn": ("normals", NOT_SCALAR),
    "vt": ("texture coordinates", NOT_SCALAR),
    "p": ("points", _ONLY_FACES),
    "l": ("lines", _ONLY_FACES),
    "curv": ("free-form curves", _ONLY_FACES),
    "surf": ("free-form surfaces", _ONLY_FACES),
}


def _read_rows(path: Path) -> list[list[str]]:
    """Return the words of each line of a text file, without comments and blank lines.

    A line that ends in a backslash is joined to the next.
    """
    text = re.sub(r"#.*", "", read_text(path))
    text = re.sub(r"\\ *\n", " ", text)
    rows = [line.split() for line in text.split("\n")]
    return [words for words in rows if words]


def _parse_vertices(rows: list[list[str]]) -> tuple[Floats, list[Skipped]]:
    """Return the first three numbers of each row as points, and a notice if rows have more."""
    if any(len(row) < 3 for row in rows):
        raise FormatError("a vertex has fewer than three coordinates. Export the file again")
    points = parse_floats([word for row in rows for word in row[:3]]).reshape(-1, 3)
    if any(len(row) > 3 for row in rows):
        return points, [("numbers after a vertex", _UNNAMED_NUMBERS)]
    return points, []


def _parse_obj_face(words: list[str], vertex_count: int) -> list[int]:
    """Return the vertices of an OBJ face, counted from 0, from words such as "7/2/3".

    The file counts from 1, and a negative index counts back from the `vertex_count` read so far.
    """
    indices = [int(word.partition("/")[0]) for word in words]
    if len(indices) < 3:
        raise FormatError("a face has fewer than three vertices. Export the file again")
    return [index - 1 if index >= 0 else vertex_count + index for index in indices]


def read_obj(path: Path) -> FileContent:
    """Read a Wavefront OBJ file. Its objects, groups and materials become named regions."""
    vertex_rows: list[list[str]] = []
    nodes: list[int] = []
    sizes: list[int] = []
    active_names: dict[str, list[str]] = {}  # the current object, groups and material
    groups: dict[str, list[int]] = defaultdict(list)
    other_keywords = set()
    for keyword, *words in _read_rows(path):
        keyword = keyword.lower()
        if keyword == "v":
            vertex_rows.append(words)
        elif keyword == "f":
            nodes += _parse_obj_face(words, len(vertex_rows))
            for names in active_names.values():
                for name in names:
                    groups[name].append(len(sizes))
            sizes.append(len(words))
        elif keyword in ("o", "g", "usemtl"):
            # "g" may list several groups. The name of an object or a material may hold spaces.
            active_names[keyword] = words if keyword == "g" or not words else [" ".join(words)]
            for name in active_names[keyword]:
                groups.setdefault(name, [])
        else:
            other_keywords.add(keyword)
    points, skipped = _parse_vertices(vertex_rows)
    skipped += [item for key, item in _UNREAD_OBJ_KEYWORDS.items() if key in other_keywords]
    skipped += [(name, "no face is in such a group") for name in groups if not groups[name]]
    return replace(
        FileContent.from_polygons(points, nodes, sizes),
        groups={name: as_integers(cells) for name, cells in groups.items() if cells},
        skipped=skipped,
    )


def read_off(path: Path) -> FileContent:
    """Read the vertices and polygons of a text OFF file."""
    rows = _read_rows(path)
    if rows and rows[0][0].upper().endswith("OFF"):
        keyword, *counts = rows.pop(0)
        if re.search("4n?OFF|nOFF", keyword):
            raise FormatError(f"{keyword[:9]} is not supported. Save it as plain OFF")
        if counts:  # they may share the keyword's line
            rows.insert(0, counts)
    if rows and rows[0][0].upper() == "BINARY":
        raise FormatError("binary OFF is not supported. Save it as text")
    vertex_count, face_count = map(int, rows[0][:2])
    if min(vertex_count, face_count) < 0 or len(rows) != 1 + vertex_count + face_count:
        raise FormatError("its lines do not match the counts in its header. Export it again")
    face_rows = rows[1 + vertex_count :]
    sizes = [int(row[0]) for row in face_rows]
    nodes = []
    for row, size in zip(face_rows, sizes, strict=True):
        nodes += row[1 : 1 + size]
    points, skipped = _parse_vertices(rows[1 : 1 + vertex_count])
    if sum(map(len, face_rows)) > len(nodes) + face_count:
        skipped.append(("numbers after a face", _UNNAMED_NUMBERS))
    return replace(FileContent.from_polygons(points, parse_floats(nodes), sizes), skipped=skipped)
