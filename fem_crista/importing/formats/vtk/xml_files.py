"""The reader of VTU and VTP files: ascii, base64 or raw; inline or appended; compressed or not."""

import base64
import lzma
import re
import zlib
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import FileContent, FormatError, as_integers
from fem_crista.importing.formats.cursor import (
    TRUNCATED_FILE,
    Cursor,
    parse_exact_numbers,
    unpack_bits,
)
from fem_crista.importing.formats.fields import (
    NOT_NUMBERS,
    WHOLE_FILE,
    DataArray,
    Location,
    Skipped,
    Values,
    not_scalar_reason,
)
from fem_crista.inputs.limits import MAX_MESH_BYTES
from fem_crista.inputs.text import read_text

_POLYDATA_SECTIONS = {
    "Verts": cell_types.LINE,
    "Lines": cell_types.LINE,
    "Polys": cell_types.POLYGON,
    "Strips": cell_types.TRIANGLE_STRIP,
}
_CELL_SECTIONS = ("Cells", *_POLYDATA_SECTIONS)
_DATA_SECTIONS: dict[Location, str] = {"point": "PointData", "cell": "CellData"}
_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def parse_xml(text: str) -> Element:
    """Parse XML text and return its root. Entities, which can expand without limit, are refused."""
    if "<!ENTITY" in text:
        raise FormatError("it defines XML entities, which no mesh needs. Export it again")
    # The text is already decoded, whatever its declaration says.
    return ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text, count=1).strip())


def _decode_base64(text: bytes) -> bytes:
    """Decode base64 that may have padding in the middle, as VTK encodes header and data apart."""
    chunks = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return b"".join(map(base64.b64decode, chunks))


class _VtkDocument:
    """The XML tree of a VTU or VTP file, with the means to decode its arrays."""

    def __init__(self, path: Path) -> None:
        """Parse the file's XML, and set its AppendedData aside, which is no valid XML if raw."""
        data = path.read_bytes()
        raw_start = re.search(rb"<AppendedData[^>]*raw[^>]*>\s*_", data)
        self._appended_is_raw = bool(raw_start)
        if raw_start:
            self.root = parse_xml(data[: raw_start.start()].decode(errors="replace") + "</VTKFile>")
            self._appended = data[raw_start.end() :]
        else:
            self.root = parse_xml(read_text(path))
            self._appended = self.root.findtext("AppendedData", "").strip()[1:].encode()
        self._byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._offsets = {int(item.get("offset") or 0) for item in self.root.iter()}
        self._bytes_left = MAX_MESH_BYTES  # that all the arrays together may decompress to

    def _unpack(self, data: bytes, start: int) -> bytes:
        """Return the bytes of the array whose header is at `start` in `data`, decompressed.

        The header of a plain array is its length. That of a compressed array gives the number of
        blocks, the size of a full block and of the last, and each block's compressed size.
        """
        cursor = Cursor(data, self._byte_order, start)
        header_dtype = self.root.get("header_type", "UInt32").lower()
        count = cursor.read_integer(header_dtype)
        compressor = self.root.get("compressor")
        if not compressor:
            return cursor.read_array(count, "u1").tobytes()
        if compressor not in _DECOMPRESSORS:
            raise FormatError(f"{compressor[:40]} is not supported. Save it with ZLib compression")
        full_size, last_size, *compressed_sizes = cursor.read_integers(2 + count, header_dtype)
        sizes = [full_size] * count
        if sizes and last_size:
            sizes[-1] = last_size
        self._bytes_left -= sum(sizes)
        if self._bytes_left < 0 or min(sizes, default=1) < 1:
            raise FormatError("its arrays unpack to more than the limit, or it is damaged")
        blocks = []
        for size, compressed_size in zip(sizes, compressed_sizes, strict=True):
            decompressor = _DECOMPRESSORS[compressor]()
            compressed = cursor.read_array(compressed_size, "u1").tobytes()
            blocks.append(decompressor.decompress(compressed, size + 1))
            if not decompressor.eof:
                raise FormatError(TRUNCATED_FILE)
        return b"".join(blocks)

    def read_array(self, item: Element | None, count: int = 0) -> Values:
        """Return the flat values of a DataArray element, wherever and however they are stored.

        The `count` of values is needed only for bits, whose last byte is padded.
        """
        if item is None:
            raise FormatError("an array of the points or the cells is missing. Export it again")
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if item.get("format", "ascii") == "ascii":
            return parse_exact_numbers(text.split())
        start = int(item.get("offset", 0))
        if item.get("format") == "binary":
            data = self._unpack(_decode_base64(text.encode()), 0)
        elif self._appended_is_raw:
            data = self._unpack(self._appended, start)
        else:
            stop = min((offset for offset in self._offsets if offset > start), default=None)
            data = self._unpack(_decode_base64(self._appended[start:stop]), 0)
        if item.get("type") == "Bit":
            return unpack_bits(np.frombuffer(data, "u1"), count)
        dtype = np.dtype(item.attrib["type"].lower())
        return np.frombuffer(data, self._byte_order + dtype.str[1:])


def _declared_count(piece: Element, location: Location) -> int:
    """Return the number of points or of cells that a Piece element declares."""
    sections = ["Points"] if location == "point" else _CELL_SECTIONS
    return sum(int(piece.get(f"NumberOf{section}", 0)) for section in sections)


def _component_count(item: Element) -> int:
    """Return the number of components of a DataArray element."""
    return int(item.get("NumberOfComponents") or 1)


def _read_data_arrays(
    document: _VtkDocument, pieces: list[Element], location: Location, skipped: list[Skipped]
) -> list[DataArray]:
    """Read the scalar point or cell arrays, joined over all pieces. Add the rest to `skipped`.

    The arrays of different pieces are matched by name, and by their order if a name is repeated.
    """
    parts: dict[tuple[str, int], list[Values]] = defaultdict(list)
    pieces = [piece for piece in pieces if _declared_count(piece, location)]
    counts = [_declared_count(piece, location) for piece in pieces]
    for piece, count in zip(pieces, counts, strict=True):
        occurrences = Counter[str]()
        for item in piece.iterfind(f"{_DATA_SECTIONS[location]}/*"):
            name = item.get("Name", "")
            occurrences[name] += 1
            if item.get("type") in ("String", "Variant"):
                skipped.append((name, NOT_NUMBERS))
            elif _component_count(item) != 1:
                skipped.append((name, not_scalar_reason(_component_count(item))))
            else:
                parts[name, occurrences[name]].append(document.read_array(item, count))
    arrays = []
    for (name, _), values_by_piece in parts.items():
        if len(pieces) > 1 and list(map(len, values_by_piece)) != counts:
            skipped.append((name, f"not every piece has a value for each {location}"))
        else:
            arrays.append(DataArray(name, location, np.concatenate(values_by_piece)))
    return arrays


def _pop_attribute_array(
    document: _VtkDocument, pieces: list[Element], location: Location, role: str, default: int
) -> Values | None:
    """Read the array that has a `role` such as RationalWeights, and remove it from the XML tree.

    Such an array shapes curved cells, and must not become a field. Returns its first component,
    with `default` in the pieces that lack it, or None if no piece has it.
    """
    parts = []
    any_piece_has_it = False
    for piece in pieces:
        values = np.full(_declared_count(piece, location), default)
        for section in piece.iterfind(f"{_DATA_SECTIONS[location]}[@{role}]"):
            for item in list(section):
                if item.get("Name") == section.get(role):
                    components = _component_count(item)
                    values = document.read_array(item)[::components]
                    any_piece_has_it = True
                    section.remove(item)
        parts.append(values)
    return np.concatenate(parts) if any_piece_has_it else None


def _read_cells(
    document: _VtkDocument, piece: Element, section: str
) -> tuple[Indices, Indices, Indices]:
    """Read a section of a piece such as Cells or Polys. Return the nodes, sizes and cell types."""
    items = {item.get("Name"): item for item in piece.iterfind(f"{section}/DataArray")}
    nodes = as_integers(document.read_array(items.get("connectivity")))
    sizes = np.diff(as_integers(document.read_array(items.get("offsets"))), prepend=0)
    if section == "Cells":
        return nodes, sizes, as_integers(document.read_array(items.get("types")))
    return nodes, sizes, np.full(len(sizes), _POLYDATA_SECTIONS[section])


def read(path: Path) -> FileContent:
    """Read the points, cells and data arrays of a VTU or VTP file, joining all its pieces."""
    document = _VtkDocument(path)
    pieces = document.root.findall("*/Piece")
    points, nodes, sizes, types = [], [], [], []
    first_point = 0
    for piece in pieces:
        piece_points = document.read_array(piece.find("Points/DataArray")).reshape(-1, 3)
        if len(piece_points) != int(piece.attrib["NumberOfPoints"]):
            raise FormatError("its points do not match their count. Export it again")
        for section in _CELL_SECTIONS:
            if int(piece.get(f"NumberOf{section}", 0)):
                section_nodes, section_sizes, section_types = _read_cells(document, piece, section)
                nodes.append(first_point + section_nodes)
                sizes.append(section_sizes)
                types.append(section_types)
        points.append(piece_points)
        first_point += len(piece_points)
    if not nodes:
        raise FormatError("it holds no faces. Extract a surface, and save that")
    weights = _pop_attribute_array(document, pieces, "point", "RationalWeights", 1)
    degrees = _pop_attribute_array(document, pieces, "cell", "HigherOrderDegrees", 0)
    file_data = document.root.findall(".//FieldData/*")
    skipped = [(item.get("Name", ""), WHOLE_FILE) for item in file_data]
    arrays = []
    for location in _DATA_SECTIONS:
        arrays += _read_data_arrays(document, pieces, location, skipped)
    return FileContent(
        np.vstack(points),
        np.concatenate(nodes),
        np.concatenate(sizes),
        np.concatenate(types),
        arrays,
        skipped,
        degrees=None if degrees is None else as_integers(degrees),
        weights=weights,
    )
