"""Gmsh 2.2 and 4.1, as text and binary, with their physical groups and data."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.geometry.formats import content as kinds
from fem_crista.geometry.formats.content import Content, FormatError, whole
from fem_crista.geometry.formats.cursor import Cursor

# Gmsh's type of element: its kind and its number of nodes.
_ELEMENTS = {2: (kinds.POLYGON, 3), 3: (kinds.POLYGON, 4), 9: (kinds.TRIANGLE6, 6)}
_ELEMENTS |= {10: (kinds.QUAD9, 9), 16: (kinds.QUAD8, 8), 36: (kinds.HIGHER_QUAD, 16)}
_ELEMENTS |= {code: (kinds.HIGHER_TRIANGLE, n) for code, n in {21: 10, 23: 15, 25: 21}.items()}
_ELEMENTS |= {code: (kinds.LINE, n) for code, n in {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6}.items()}
_SOLIDS = {4: 4, 5: 8, 6: 6, 7: 5, 11: 10, 12: 27, 13: 18, 14: 14, 17: 20, 18: 15, 19: 13, 29: 20}
_ELEMENTS |= {code: (kinds.SOLID, n) for code, n in _SOLIDS.items()}

type Block = tuple[int, list[int], Indices]  # type, physical groups, rows of a tag and its nodes


def _element(code: int) -> tuple[int, int]:
    if code not in _ELEMENTS:
        raise FormatError(f"elements of type {code} are not supported. Mesh at order 1 or 2")
    return _ELEMENTS[code]


def _tagged_rows(cursor: Cursor, count: int, width: int) -> tuple[Indices, Floats]:
    if cursor.byte_order:
        table = cursor.read(count, [("tag", "i4"), ("values", "f8", (width,))])
        return whole(table["tag"]), table["values"]
    table = cursor.read(count * (1 + width), "f8").reshape(count, 1 + width)
    return whole(table[:, 0]), table[:, 1:]


def _elements_2(cursor: Cursor) -> list[Block]:
    rows = defaultdict(list)
    remaining = int(cursor.line())
    while remaining > 0:
        if cursor.byte_order:
            code, count, tags = cursor.integers(3, "i4")
            flat = cursor.read(count * (1 + abs(tags) + _element(code)[1]), "i4")
            table = flat.reshape(count, -1).tolist()
        else:
            number, code, tags, *rest = map(int, cursor.line().split())
            table = [[number, *rest]]
        for row in table:
            rows[code, row[1] if tags else 0].append([row[0], *row[1 + tags :]])
        remaining -= len(table)
    return [(code, [group] * bool(group), whole(table)) for (code, group), table in rows.items()]


def _entities_4(cursor: Cursor) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dimension, count in enumerate(cursor.integers(4, "u8")):
        for _ in range(count):
            (tag,) = cursor.integers(1, "i4")
            cursor.read(6 if dimension else 3, "f8")
            groups[dimension, tag] = cursor.integers(cursor.integers(1, "u8")[0], "i4")
            if dimension:
                cursor.read(cursor.integers(1, "u8")[0], "i4")
    return groups


def _nodes_4(cursor: Cursor) -> tuple[Indices, Floats]:
    tags, points = [], []
    for _ in range(cursor.integers(4, "u8")[0]):
        dimension, _, parametric = cursor.integers(3, "i4")
        (count,) = cursor.integers(1, "u8")
        width = 3 + dimension * parametric
        tags.append(whole(cursor.read(count, "u8")))
        points.append(cursor.read(count * width, "f8").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.vstack(points)


def _elements_4(cursor: Cursor, entities: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for _ in range(cursor.integers(4, "u8")[0]):
        dimension, entity, code = cursor.integers(3, "i4")
        (count,) = cursor.integers(1, "u8")
        width = 1 + _element(code)[1]
        rows = whole(cursor.read(count * width, "u8")).reshape(count, width)
        blocks.append((code, [abs(tag) for tag in entities.get((dimension, entity), [])], rows))
    return blocks


def _data(cursor: Cursor) -> tuple[str, Indices, Floats]:
    names = [cursor.line().strip('"') for _ in range(min(int(cursor.line()), 9))]
    for _ in range(int(cursor.line())):
        float(cursor.line())
    _, width, count, *_ = [int(cursor.line()) for _ in range(int(cursor.line()))]
    return names[0], *_tagged_rows(cursor, count, width)


def _positions(tags: Indices, wanted: Indices) -> Indices:
    order = np.argsort(tags)
    found = order[np.minimum(np.searchsorted(tags[order], wanted), len(tags) - 1)]
    if (tags[found] != wanted).any():
        raise FormatError("it refers to a node or an element that it lacks. Export it again")
    return found


def _fields(data: list[tuple[str, Indices, Floats]], tags: Indices) -> dict[str, Floats]:
    fields = {}
    for name, wanted, values in data:
        if values.shape[1] == 1:
            known = np.isin(wanted, tags)
            fields[name] = np.zeros(len(tags))
            fields[name][_positions(tags, wanted[known])] = values[known, 0]
    return fields


def _assemble(
    tags: Indices, points: Floats, blocks: list[Block], names: dict[tuple[int, int], str]
) -> Content:
    tables = []
    physical: list[int] = []
    groups: dict[str, list[int]] = defaultdict(list)
    curves: dict[str, list[int]] = defaultdict(list)
    for code, numbers, rows in blocks:
        kind, size = _element(code)
        tables.append((kind, _positions(tags, rows[:, 1:].reshape(len(rows), size))))
        for number in numbers:
            if kind == kinds.LINE and size > 1:
                curves[names.get((1, number), str(number))] += tables[-1][1].ravel().tolist()
            elif kind not in (kinds.LINE, kinds.SOLID):
                for name in (names.get((2, number), str(number)), str(number)):
                    groups[name] += range(len(physical), len(physical) + len(rows))
        physical += [*numbers, 0][:1] * len(rows)
    return replace(
        Content.of_blocks(points, tables),
        cell_fields={"gmsh:physical": np.array(physical, dtype=float)},
        groups={name: whole(cells) for name, cells in groups.items()},
        curves={name: whole(nodes) for name, nodes in curves.items()},
    )


def read(path: Path) -> Content:
    cursor = Cursor.open(path, rb"\$MeshFormat\s+\S+ 1 ", "<")
    cursor.skip_past(rb"\$MeshFormat")
    version = cursor.line().split()[0]
    old = version.startswith("2")
    if not old and version != "4.1":
        raise FormatError(f"Gmsh's format {version[:9]} is not supported. Save it as 4.1 or 2.2")
    if cursor.byte_order and cursor.integers(1, "i4") != [1]:
        cursor.byte_order = ">"
    cursor.skip_past(rb"\$EndMeshFormat")
    tags, points = np.empty(0, dtype=np.int64), np.empty((0, 3))
    names, entities, blocks = {}, {}, []
    data: dict[str, list[tuple[str, Indices, Floats]]] = {"$nodedata": [], "$elementdata": []}
    while section := cursor.line().lower():
        if section == "$physicalnames":
            for _ in range(int(cursor.line())):
                dimension, number, name = cursor.line().split(maxsplit=2)
                names[int(dimension), int(number)] = name.strip('"')
        elif section == "$entities":
            entities = _entities_4(cursor)
        elif section == "$nodes":
            tags, points = _tagged_rows(cursor, int(cursor.line()), 3) if old else _nodes_4(cursor)
        elif section == "$elements":
            blocks = _elements_2(cursor) if old else _elements_4(cursor, entities)
        elif section in data:
            data[section].append(_data(cursor))
        elif section.startswith("$"):
            cursor.skip_past(rb"(?=\$End)")
        else:
            continue
        if not cursor.line().lower().startswith("$end"):
            raise FormatError(f"{section[:30]} does not match its counts. Export the file again")
    if not blocks:
        raise FormatError("it holds no elements. Mesh the surface in Gmsh before you save it")
    content = _assemble(tags, points, blocks, names)
    element_tags = np.concatenate([rows[:, 0] for _, _, rows in blocks])
    return replace(
        content,
        point_fields=_fields(data["$nodedata"], tags),
        cell_fields=content.cell_fields | _fields(data["$elementdata"], element_tags),
    )
