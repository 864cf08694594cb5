"""The reader of Gmsh's MSH files: versions 2.2 and 4.1, text and binary, whole or partitioned.

This module parses the sections. `gmsh_model` turns what they hold into cells, regions and fields.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats.content import FileContent, FormatError, as_integers
from fem_crista.importing.formats.cursor import Cursor
from fem_crista.importing.formats.fields import Location
from fem_crista.importing.formats.gmsh_model import ElementBlock, GmshModel, View, element_type

_VIEW_SECTIONS: dict[str, Location] = {"$nodedata": "point", "$elementdata": "cell"}
# These hold nothing that could be a field, a region or an end, so they are skipped in silence.
_BOOKKEEPING_SECTIONS = {
    "$meshformat",
    "$comments",
    "$periodic",
    "$ghostelements",
    "$parametrizations",
    "$interpolationscheme",
}
_MAX_STRING_TAGS = 9  # of a view; a damaged count must not keep the reader looping

# The physical groups of each geometric entity, by the entity's dimension and tag.
type Entities = dict[tuple[int, int], list[int]]


def _read_tagged_rows(cursor: Cursor, count: int, width: int) -> tuple[Indices, Floats]:
    """Read `count` rows of an integer tag and `width` floats. Return the tags and the floats."""
    if cursor.byte_order:
        table = cursor.read_array(count, [("tag", "i4"), ("values", "f8", (width,))])
        return as_integers(table["tag"]), table["values"]
    table = cursor.read_array(count * (1 + width), "f8").reshape(count, 1 + width)
    return as_integers(table[:, 0]), table[:, 1:]


def _read_nodes_v2(cursor: Cursor) -> tuple[Indices, Floats]:
    """Read the $Nodes section of MSH 2.2. Return the nodes' tags and coordinates."""
    return _read_tagged_rows(cursor, int(cursor.read_line()), 3)


def _read_parametric_nodes_v2(cursor: Cursor) -> tuple[Indices, Floats]:
    """Read the $ParametricNodes section of MSH 2.2. Return the nodes' tags and coordinates.

    Each node also has its entity, and up to two parametric coordinates, which are skipped.
    """
    tags, points = [], []
    for _ in range(int(cursor.read_line())):
        tag, point = _read_tagged_rows(cursor, 1, 3)
        tags.append(tag)
        points.append(point)
        dimension, _ = cursor.read_integers(2, "i4")
        cursor.read_array(dimension % 3, "f8")  # one on a curve, two on a surface, else none
    return np.concatenate(tags), np.vstack(points)


def _read_elements_v2(cursor: Cursor) -> list[ElementBlock]:
    """Read the $Elements section of MSH 2.2, into a block for each type and physical group."""
    tables = defaultdict(list)
    remaining = int(cursor.read_line())
    while remaining > 0:
        # A row holds the element's own tag, `tag_count` further tags, and its nodes.
        if cursor.byte_order:
            type_code, count, tag_count = cursor.read_integers(3, "i4")
            width = 1 + abs(tag_count) + element_type(type_code).node_count
            rows = cursor.read_array(count * width, "i4").reshape(count, -1).tolist()
        else:
            element_tag, type_code, tag_count, *rest = map(int, cursor.read_line().split())
            rows = [[element_tag, *rest]]
        for row in rows:
            group = row[1] if tag_count else 0
            tables[type_code, group].append([row[0], *row[1 + tag_count :]])
        remaining -= len(rows)
    return [
        ElementBlock(type_code, [group] if group else [], as_integers(table))
        for (type_code, group), table in tables.items()
    ]


def _read_tag_list(cursor: Cursor) -> list[int]:
    """Read a count, and then that many integer tags."""
    return cursor.read_integers(cursor.read_integer("u8"), "i4")


def _read_entity_groups(cursor: Cursor, dimension: int) -> list[int]:
    """Read an entity's record in MSH 4.1 from its bounding box on. Return its physical groups."""
    cursor.read_array(6 if dimension else 3, "f8")  # the bounding box, or a point's coordinates
    groups = _read_tag_list(cursor)
    if dimension:
        _read_tag_list(cursor)  # the entities that bound this one
    return groups


def _read_entities_v4(cursor: Cursor) -> Entities:
    """Read the $Entities section of MSH 4.1. Return the physical groups by (dimension, tag)."""
    entities = {}
    for dimension, count in enumerate(cursor.read_integers(4, "u8")):
        for _ in range(count):
            tag = cursor.read_integer("i4")
            entities[dimension, tag] = _read_entity_groups(cursor, dimension)
    return entities


def _read_partitioned_entities_v4(cursor: Cursor, parents: Entities) -> Entities:
    """Read the $PartitionedEntities of MSH 4.1. Return the physical groups by (dimension, tag).

    A partitioned entity takes the groups of the entity in `parents` that it is a part of. A border
    between partitions, which has another dimension than its parent, is in no group.
    """
    _, ghost_count = cursor.read_integers(2, "u8")
    cursor.read_array(2 * ghost_count, "i4")
    entities = {}
    for dimension, count in enumerate(cursor.read_integers(4, "u8")):
        for _ in range(count):
            tag, parent_dimension, parent_tag = cursor.read_integers(3, "i4")
            _read_tag_list(cursor)  # its partitions
            listed_groups = _read_entity_groups(cursor, dimension)
            if parent_dimension == dimension:
                entities[dimension, tag] = parents.get((dimension, parent_tag), listed_groups)
            else:
                entities[dimension, tag] = []
    return entities


def _surfaces_to_be_saved(entities: Entities) -> set[int]:
    """Return the tags of the surface entities whose elements a complete MSH file would hold.

    If there are physical groups, Gmsh saves only their elements.
    """
    saved = [key for key, groups in entities.items() if groups] or list(entities)
    return {tag for dimension, tag in saved if dimension == 2}


def _read_nodes_v4(cursor: Cursor) -> tuple[Indices, Floats]:
    """Read the $Nodes section of MSH 4.1. Return the nodes' tags and coordinates."""
    tags, points = [], []
    block_count = cursor.read_integers(4, "u8")[0]
    for _ in range(block_count):
        dimension, _, is_parametric = cursor.read_integers(3, "i4")
        count = cursor.read_integer("u8")
        width = 3 + dimension * is_parametric
        tags.append(as_integers(cursor.read_array(count, "u8")))
        points.append(cursor.read_array(count * width, "f8").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.vstack(points)


def _read_elements_v4(cursor: Cursor, entities: Entities) -> tuple[list[ElementBlock], set[int]]:
    """Read the $Elements section of MSH 4.1.

    Returns the blocks of elements, and the tags of the surface entities that have a block.
    """
    blocks, meshed_surfaces = [], set()
    block_count = cursor.read_integers(4, "u8")[0]
    for _ in range(block_count):
        dimension, entity, type_code = cursor.read_integers(3, "i4")
        count = cursor.read_integer("u8")
        width = 1 + element_type(type_code).node_count
        rows = as_integers(cursor.read_array(count * width, "u8")).reshape(count, width)
        if dimension == 2:
            meshed_surfaces.add(entity)
        groups = [abs(tag) for tag in entities.get((dimension, entity), [])]
        blocks.append(ElementBlock(type_code, groups, rows))
    return blocks, meshed_surfaces


def _read_view_name(cursor: Cursor) -> str:
    """Read the string tags of a Gmsh data section, and return the first, which is its name."""
    count = min(int(cursor.read_line()), _MAX_STRING_TAGS)
    strings = [cursor.read_line().strip('"') for _ in range(count)]
    return strings[0] if strings else ""


def _read_view(cursor: Cursor, location: Location) -> View:
    """Read a $NodeData or $ElementData section: one time step of a named field."""
    name = _read_view_name(cursor)
    real_tag_count = int(cursor.read_line())
    for _ in range(real_tag_count):
        float(cursor.read_line())  # unused, but a wrong count fails here
    integer_tag_count = int(cursor.read_line())
    step, components, count, *_ = [int(cursor.read_line()) for _ in range(integer_tag_count)]
    return View(name, location, step, *_read_tagged_rows(cursor, count, components))


def _read_physical_names(cursor: Cursor) -> dict[tuple[int, int], str]:
    """Read the $PhysicalNames section. Return each group's name by (dimension, number)."""
    names = {}
    for _ in range(int(cursor.read_line())):
        dimension, number, name = cursor.read_line().split(maxsplit=2)
        names[int(dimension), int(number)] = name.strip('"')
    return names


def _read_major_version(cursor: Cursor) -> int:
    """Read the $MeshFormat section, set the cursor's byte order from it, and return 2 or 4."""
    cursor.skip_past(rb"\$MeshFormat")
    version = cursor.read_line().split()[0]
    if not version.startswith("2") and version != "4.1":
        raise FormatError(f"Gmsh's format {version[:9]} is not supported. Save it as 4.1 or 2.2")
    if cursor.byte_order and cursor.read_integer("i4") != 1:  # a binary file stores a 1 here
        cursor.byte_order = ">"
    cursor.skip_past(rb"\$EndMeshFormat")
    return int(version[0])


def _skip_section(cursor: Cursor, title: str, model: GmshModel) -> None:
    """Advance to the $End line of a section. List it in `model.skipped` if it could hold data."""
    if title.lower() == "$elementnodedata":
        reason = "$ElementNodeData is not read; save it as $NodeData or $ElementData"
        model.skipped.append((_read_view_name(cursor), reason))
    elif title.lower() not in _BOOKKEEPING_SECTIONS:
        model.skipped.append((title[:30], "such a section is not read"))
    cursor.skip_past(rb"(?=\$End)")


def read(path: Path) -> FileContent:
    """Read a Gmsh MSH file, with its physical groups as regions and curves, and views as data."""
    cursor = Cursor.open(path, rb"\$MeshFormat\s+\S+ 1 ", "<")
    version = _read_major_version(cursor)
    model = GmshModel()
    entities: Entities = {}
    missing_surfaces: set[int] = set()  # partitioned surfaces whose elements have not been seen
    while title := cursor.read_line():
        section = title.lower()
        if section == "$physicalnames":
            model.group_names |= _read_physical_names(cursor)
        elif section == "$entities":
            entities = _read_entities_v4(cursor)
        elif section == "$partitionedentities":
            partitioned = _read_partitioned_entities_v4(cursor, entities)
            entities |= partitioned
            missing_surfaces = _surfaces_to_be_saved(partitioned)
        elif section == "$nodes":
            model.nodes = _read_nodes_v2(cursor) if version == 2 else _read_nodes_v4(cursor)
        elif section == "$parametricnodes":
            model.nodes = _read_parametric_nodes_v2(cursor)
        elif section == "$elements":
            if model.blocks:
                model.skipped.append((title, "of several such sections, the last is read"))
            if version == 2:
                model.blocks = _read_elements_v2(cursor)
            else:
                model.blocks, meshed_surfaces = _read_elements_v4(cursor, entities)
                missing_surfaces -= meshed_surfaces
        elif section in _VIEW_SECTIONS:
            model.views.append(_read_view(cursor, _VIEW_SECTIONS[section]))
        elif section.startswith("$"):
            _skip_section(cursor, title, model)
        else:
            continue
        if not cursor.read_line().lower().startswith("$end"):
            raise FormatError(f"{section[:30]} does not match its counts. Export the file again")
    if missing_surfaces:
        model.warnings.append(
            "The file holds only some of its mesh's partitions. For the whole surface, save it "
            "with Mesh.PartitionSplitMeshFiles = 0."
        )
    return model.to_content()
