"""XDMF, through meshio: the first grid, and the mesh tags that DOLFINx writes beside it."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from fem_crista.case.limits import MAX_MESH_BYTES
from fem_crista.case.text import read_text
from fem_crista.geometry.formats import content as kinds
from fem_crista.geometry.formats.content import Content, FormatError
from fem_crista.geometry.formats.vtk_xml import parse_xml
from fem_crista.geometry.silence import silenced

_KINDS = {"triangle": kinds.POLYGON, "quad": kinds.POLYGON, "polygon": kinds.POLYGON}
_KINDS |= {"triangle6": kinds.TRIANGLE6, "quad8": kinds.QUAD8, "quad9": kinds.QUAD9}
_KINDS |= {"vertex": kinds.LINE, "line": kinds.LINE, "line3": kinds.LINE}


def _read_grid(path: Path, grid: Element, geometry: Element) -> Any:
    from meshio.xdmf.main import XdmfReader

    root = Element("Xdmf")
    alone = SubElement(SubElement(root, "Domain"), "Grid")
    fields = [item for item in grid.iterfind("Attribute") if item.get("Center") in ("Node", "Cell")]
    alone.extend([geometry, *grid.findall("Topology"), *fields])
    for item in alone.iter("DataItem"):
        if np.prod([float(n) for n in item.attrib["Dimensions"].split()]) > MAX_MESH_BYTES / 8:
            raise FormatError("its arrays are larger than the limit, or it is damaged")
        item.attrib.setdefault("Format", "XML")
    with silenced():
        return XdmfReader(path).read_xdmf3(root)


def _cells_by_nodes(mesh: Any) -> list[tuple[int, ...]]:
    return [tuple(cell) for block in mesh.cells for cell in np.sort(block.data).tolist()]


def read(path: Path) -> Content:
    grids = [g for g in parse_xml(read_text(path)).iter("Grid") if g.find("Topology") is not None]
    geometry = grids[0].find("Geometry") if grids else None
    if geometry is None:
        raise FormatError("it holds no grid of cells. Export it again")
    mesh = _read_grid(path, grids[0], geometry)
    fields = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    tags = [grid for grid in grids[1:] if grid.find("Geometry") is None]
    index = {cell: number for number, cell in enumerate(_cells_by_nodes(mesh))} if tags else {}
    for grid in tags:
        tagged = _read_grid(path, grid, geometry)
        cells = [index.get(cell, -1) for cell in _cells_by_nodes(tagged)]
        if min(cells, default=-1) >= 0:
            for name, blocks in tagged.cell_data.items():
                if (values := np.concatenate(blocks)).size == len(cells):
                    fields[name] = np.zeros(sum(len(block) for block in mesh.cells))
                    fields[name][cells] = values.ravel()
    blocks = [(_KINDS.get(block.type, kinds.SOLID), block.data) for block in mesh.cells]
    others = len(grids) - len(tags) - 1
    return replace(
        Content.of_blocks(mesh.points, blocks),
        point_fields=mesh.point_data,
        cell_fields=fields,
        notes=(f"Read only the first of the file's {others + 1} grids or times.",) * bool(others),
    )
