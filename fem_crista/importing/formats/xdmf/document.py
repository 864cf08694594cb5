"""The XML of an XDMF file: following its references, and reading its arrays wherever they are."""

import re
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.formats.cursor import parse_exact_numbers
from fem_crista.importing.formats.fields import NOT_NUMBERS, Values
from fem_crista.importing.formats.vtk.xml_files import parse_xml
from fem_crista.inputs.limits import MAX_MESH_BYTES
from fem_crista.inputs.text import read_text

# A dtype without a size takes it from the attribute Precision.
_DTYPES = {
    "float": "f",
    "int": "i",
    "uint": "u",
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
}
_XPATH_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^]]*\])*)")  # slashes, a tag, and predicates
_MAX_LINK_DEPTH = 8  # references may run in a circle


def xml_attribute(element: Element, *keys: str, default: str = "") -> str:
    """Return the first of the attributes `keys` that an XML element sets, in lower case.

    XDMF 2 and 3 have different keys for the same thing.
    """
    values = (element.get(key) for key in keys)
    return next((value for value in values if value), default).strip().lower()


def _filter_by_predicate(elements: list[Element], predicate: str) -> list[Element]:
    """Return the elements that pass an XPath predicate: a position, @key="value" or self::Tag."""
    if predicate.isdigit():
        return elements[int(predicate) - 1 : int(predicate)]
    if match := re.fullmatch(r"""@(\w+)\s*=\s*["'](.*)["']""", predicate):
        return [element for element in elements if element.get(match[1]) == match[2]]
    tags = re.findall(r"self::(\w+)", predicate)
    return [element for element in elements if element.tag in tags]


def _check_array_size(count: int) -> None:
    """Raise FormatError if `count` is negative, or so many doubles exceed the size limit."""
    if not 0 <= count <= MAX_MESH_BYTES / 8:
        raise FormatError("its arrays are larger than the limit, or it is damaged")


class XdmfDocument:
    """The XML tree of an XDMF file, with the means to follow references and to read arrays."""

    def __init__(self, path: Path) -> None:
        self._folder = path.resolve().parent
        self.root = parse_xml(read_text(path))
        self._above_root = Element("")  # where an absolute path starts
        self._above_root.append(self.root)
        # Every step of a time series repeats one pointer, whose search visits all the steps.
        self._pointer_cache: dict[str, list[Element]] = {}

    def _evaluate_xpointer(self, pointer: str) -> list[Element]:
        """Return the elements that an XPointer selects, by element(/1/2) or by a simple XPath.

        This covers what XDMF writers use. ElementTree's own XPath lacks or misreads some of that.
        """
        selected = [self._above_root]
        if pointer.startswith("element("):
            for position in re.findall(r"\d+", pointer):
                parents, selected = selected, []
                for parent in parents:
                    selected += _filter_by_predicate(list(parent), position)
            return selected
        for slashes, tag, predicates in _XPATH_STEP.findall(pointer):
            parents, selected = selected, []
            if slashes == "//":
                parents = [descendant for parent in parents for descendant in parent.iter()]
            for parent in parents:
                children = [child for child in parent if tag in ("*", child.tag)]
                for predicate in re.findall(r"\[\s*([^]]*?)\s*\]", predicates):
                    children = _filter_by_predicate(children, predicate)
                selected += children
        return [element for element in selected if element is not self._above_root]

    def _cached_xpointer(self, pointer: str) -> list[Element]:
        """Return the elements that an XPointer selects, searching only once for each pointer."""
        if pointer not in self._pointer_cache:
            self._pointer_cache[pointer] = self._evaluate_xpointer(pointer)
        return self._pointer_cache[pointer]

    def _resolve(self, element: Element, depth: int = 0) -> list[Element]:
        """Return the elements that an xi:include or a Reference stands for, or else the element.

        A reference that cannot be followed, as into another file, gives a placeholder with the
        tag "Link", so that it can be reported. `depth` counts the references followed so far.
        """
        is_include = element.tag.endswith("include")
        if is_include:
            pointer = "" if element.get("href") else element.get("xpointer", "")
        elif reference := element.get("Reference"):
            pointer = (element.text or "").strip() if reference == "XML" else reference
        else:
            return [element]
        targets = self._cached_xpointer(pointer)
        if depth > _MAX_LINK_DEPTH or not targets:
            return [Element("Link", Name=element.get("href") or pointer)]
        if depth or not is_include:  # only a direct include may stand for several elements
            targets = targets[:1]
        return [resolved for target in targets for resolved in self._resolve(target, depth + 1)]

    def children(self, element: Element, tag: str) -> list[Element]:
        """Return an element's children of one tag, with references replaced by their targets.

        The tag "Link" gives the references that lead nowhere.
        """
        children = [resolved for child in element for resolved in self._resolve(child)]
        return [child for child in children if child.tag == tag]

    def _find_data_file(self, name: str) -> Path:
        """Find a data file that the XDMF file names: beside it, or from the working directory."""
        # Some writers give the path from the folder that they ran in.
        base_name = re.split(r"[/\\]", name)[-1]
        for path in (self._folder / name, self._folder / base_name, Path(name)):
            if path.is_file():
                return path
        raise FormatError(f"its data file {name[:80]} is missing. Copy that too")

    def _read_hdf5(self, address: str) -> Values:
        """Read the HDF5 dataset at an address such as "mesh.h5:/Mesh/geometry"."""
        import h5py

        file_name, _, dataset = address.rpartition(":")
        try:
            with h5py.File(self._find_data_file(file_name.strip()), "r") as file:
                _check_array_size(file[dataset].size)
                return np.asarray(file[dataset][()])
        except (OSError, KeyError):
            raise FormatError(f"{address[:80]} cannot be read. Copy or export it again") from None

    def read_array(self, item: Element, declared_precision: bool = False) -> Values:
        """Return the values of a DataItem element, from HDF5, a binary file or its own text.

        Text is read in double precision. With `declared_precision`, it is rounded to single
        precision if the item declares that.
        """
        item_type = xml_attribute(item, "ItemType", default="uniform")
        if item_type != "uniform":
            raise FormatError(
                f"a DataItem of the type {item_type[:20]} is not read. Save plain arrays"
            )
        text = (item.text or "").strip()
        storage = xml_attribute(item, "Format", default="xml")
        if storage == "hdf":
            return self._read_hdf5(text)
        dtype = _DTYPES.get(xml_attribute(item, "NumberType", "DataType", default="float"))
        if dtype is None:
            raise FormatError(NOT_NUMBERS)
        if len(dtype) == 1:
            dtype += xml_attribute(item, "Precision", default="4")
        shape = [int(word) for word in item.get("Dimensions", "").split()]
        if storage == "binary":
            byte_order = {"big": ">", "little": "<"}.get(xml_attribute(item, "Endian"), "=")
            offset = int(item.get("Seek", 0))
            path = self._find_data_file(text)
            _check_array_size(prod(shape))
            values = np.fromfile(path, byte_order + dtype, prod(shape), offset=offset)
        elif storage == "xml":
            values = parse_exact_numbers(text.split())
            if declared_precision and dtype == "f4":
                values = values.astype(dtype)
        else:
            raise FormatError(f"data in the format {storage[:20]} are not read. Save them as HDF")
        if shape and prod(shape) != values.size:
            raise FormatError(
                f"an array has {values.size} values where its Dimensions give {prod(shape)}. "
                "Export it again"
            )
        return values.reshape(shape or -1)

    def read_child_array(self, element: Element, declared_precision: bool = False) -> Values:
        """Return the values of an element's single DataItem, or raise FormatError if not single."""
        items = self.children(element, "DataItem")
        if len(items) != 1:
            raise FormatError(f"{element.tag} has {len(items)} DataItems, not one. Export it again")
        return self.read_array(items[0], declared_precision)
