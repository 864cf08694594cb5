"""The reader of STL files, as text and binary."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FileContent, FormatError, as_integers
from fem_crista.importing.formats.cursor import TRUNCATED_FILE, parse_floats
from fem_crista.inputs.text import read_text

# A binary file has 80 bytes of free text, 4 with the count of facets, and then the facets.
_TITLE_BYTES, _HEADER_BYTES = 80, 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def _triangle_soup(points: Floats) -> FileContent:
    """Make a triangle of every three consecutive points. No vertex is shared."""
    return FileContent.from_polygons(points, np.arange(len(points)), np.full(len(points) // 3, 3))


def _read_binary(path: Path, count: int) -> FileContent:
    """Read the `count` triangles of a binary STL file."""
    facets = np.fromfile(path, _FACET, count, offset=_HEADER_BYTES)
    skipped = []
    if facets["attribute"].any():
        skipped.append(("attribute bytes", "STL does not say what they mean"))
    return replace(_triangle_soup(facets["corners"].reshape(-1, 3)), skipped=skipped)


def _read_ascii(path: Path) -> FileContent:
    """Read a text STL file. If it has several solids, each that has a name becomes a region."""
    *solids, trailing_text = re.split(r"(?im)^\s*end ?solid.*$", read_text(path))
    if not solids or "facet" in trailing_text.lower():
        raise FormatError(TRUNCATED_FILE)
    coordinates: list[str] = []  # nine for each triangle
    groups: dict[str, list[int]] = defaultdict(list)
    for solid in solids:
        first_triangle = len(coordinates) // 9
        corners = re.findall(r"(?im)^[^\S\n]*vertex\s+(\S+)\s+(\S+)\s+(\S+)", solid)
        if len(corners) != 3 * len(re.findall(r"(?im)^[^\S\n]*end ?facet", solid)):
            raise FormatError("a facet does not have three vertices. Export the file again")
        for corner in corners:
            coordinates += corner
        name = re.search(r"(?i)solid[ \t]+(\S.*)", solid)
        if name and len(solids) > 1:
            groups[name[1].strip()] += range(first_triangle, len(coordinates) // 9)
    content = _triangle_soup(parse_floats(coordinates).reshape(-1, 3))
    return replace(content, groups={name: as_integers(cells) for name, cells in groups.items()})


def read(path: Path) -> FileContent:
    """Read an STL file, as binary if its length suits its count of facets, and else as text."""
    # A binary file may begin with "solid" too, so only its length tells.
    with path.open("rb") as file:
        head = file.read(1000)
    body_bytes = path.stat().st_size - _HEADER_BYTES
    count = int.from_bytes(head[_TITLE_BYTES:_HEADER_BYTES], "little")
    if not count:  # some programs that write as they go never fill in the count
        count = max(body_bytes, 0) // _FACET.itemsize
    if 0 <= body_bytes - count * _FACET.itemsize < _FACET.itemsize:
        return _read_binary(path, count)
    # Text in UTF-16 has zero bytes too, but spells "facet" between them.
    if b"\0" in head and b"facet" not in head.replace(b"\0", b"").lower():
        raise FormatError("its length does not match its count of facets. Copy or export it again")
    return _read_ascii(path)
