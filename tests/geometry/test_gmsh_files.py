"""Partitions, parameters and views, in files laid out as the Gmsh manual describes them."""

import numpy as np
import pytest
from rough_meshes import mesh_case, tube

from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.fitting.field_transfer import loop_names

POINTS, FACES = tube(around=8, rings=4)  # three bands of 16 faces
BANDS = FACES.reshape(3, 16, 3) + 1
RINGS = [8 * k + 1 + np.column_stack([np.arange(8), np.roll(np.arange(8), 1)]) for k in range(4)]
NAMES = ['1 3 "junction"', '2 7 "low"', '2 8 "high"']
BOX = ("f8", [0] * 6)


def section(title, rows, binary):
    """A row is a line of text, or pairs of a type and its numbers."""
    data = b""
    for row in rows:
        if isinstance(row, str):
            data += f"{row}\n".encode()
        elif binary:
            data += b"".join(np.array(part, kind).tobytes() for kind, part in row)
        else:
            numbers = [n for kind, part in row for n in np.array(part, kind).ravel().tolist()]
            data += f"{' '.join(map(str, numbers))}\n".encode()
    return f"${title}\n".encode() + data + b"\n" * (data[-1:] != b"\n") + f"$End{title}\n".encode()


def read(folder, version, binary, sections):
    head = [f"{version} {int(binary)} 8"] + [[("i4", 1)]] * binary
    parts = [section(title, rows, binary) for title, rows in [("MeshFormat", head), *sections]]
    (folder / "a.msh").write_bytes(b"".join(parts))
    return clean(mesh_case(file=str(folder / "a.msh")).geometry)


def counted(numbers):
    return [("u8", len(numbers)), ("i4", numbers)]


def version_4(partitioned=False, parametric=False, bands=3):
    def entity(tags, groups, partitions=None):
        within = [] if partitions is None else counted(partitions)
        return [("i4", tags), *within, BOX, *counted(groups), *counted([])]

    model = [[("u8", [0, 1, 2, 0])], entity(1, [3]), entity(1, [7]), entity(2, [8])]
    sections = [("PhysicalNames", ["3", *NAMES]), ("Entities", model)]
    blocks = [(1, 1, RINGS[0]), (2, 1, BANDS[0]), (2, 2, BANDS[1]), (2, 2, BANDS[2])]
    if partitioned:
        # The border between the partitions takes the group of the surface that it lies in.
        parts = [entity([2, 1, 1], [3], [1]), entity([3, 2, 2], [8], [1, 2])]
        parts += [entity([3, 2, 1], [7], [1]), entity([4, 2, 2], [8], [1])]
        parts += [entity([5, 2, 2], [8], [2])]
        head = [[("u8", 2)], [("u8", 1), ("i4", [6, 1])], [("u8", [0, 2, 3, 0])]]
        sections.append(("PartitionedEntities", head + parts))
        blocks = [(1, 2, RINGS[0]), (1, 3, RINGS[2]), *((2, 3 + k, BANDS[k]) for k in range(bands))]
    nodes = [[("u8", [2, 32, 1, 32])]]
    for dimension, tags in (1, np.arange(1, 9)), (2, np.arange(9, 33)):
        places = np.pad(POINTS[tags - 1], [(0, 0), (0, dimension * parametric)], constant_values=9)
        nodes += [[("i4", [dimension, 1, parametric]), ("u8", len(tags))]]
        nodes += [[("u8", tags)], [("f8", places)]]
    elements = [[("u8", [len(blocks), sum(len(cells) for *_, cells in blocks), 1, 999])]]
    for k, (dimension, tag, cells) in enumerate(blocks):
        elements += [[("i4", [dimension, tag, dimension]), ("u8", len(cells))]]
        elements += [[("u8", np.column_stack([100 * k + 1 + np.arange(len(cells)), cells]))]]
    return [*sections, ("Nodes", nodes), ("Elements", elements)]


def version_2(binary, partitioned=False, parametric=False):
    names, blocks = NAMES, [(1, 3, RINGS[0]), (2, 7, BANDS[0]), (2, 8, BANDS[1]), (2, 8, BANDS[2])]
    if partitioned:
        groups = [(1, "1", 3), (1, "1,2", 8), (2, "1", 7), (2, "1", 8), (2, "2", 8)]
        names = NAMES + [
            f'{dimension} {11 + k} "_part{{{parts}}}_physical{{{group}}}_dim{{{dimension}}}"'
            for k, (dimension, parts, group) in enumerate(groups)
        ]
        blocks = [(1, 11, RINGS[0]), (1, 12, RINGS[2]), *((2, 13 + k, BANDS[k]) for k in range(3))]
    nodes = [[("i4", k + 1), ("f8", point)] for k, point in enumerate(POINTS)]
    if parametric:
        nodes = [[*row, ("i4", [k % 3, 1]), ("f8", [9] * (k % 3))] for k, row in enumerate(nodes)]
    cells = [(code, group, cell) for code, group, table in blocks for cell in table]
    elements = [
        [("i4", [code, 1, 2, k] if binary else [k, code, 2]), ("i4", [group, 1, *cell])]
        for k, (code, group, cell) in enumerate(cells, start=1)
    ]
    return [
        ("PhysicalNames", [str(len(names)), *names]),
        ("ParametricNodes" if parametric else "Nodes", ["32", *nodes]),
        ("Elements", [str(len(elements)), *elements]),
    ]


def view(name, values, step=0, title="NodeData"):
    values = np.reshape(values, (len(values), -1))
    head = ["1", f'"{name}"', "1", "0.0", "3", str(step), str(values.shape[1]), str(len(values))]
    return title, head + [[("i4", k + 1), ("f8", row)] for k, row in enumerate(values)]


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize("parametric", [False, True])
def test_partitions_and_parameters_change_nothing(
    tmp_path, version, binary, partitioned, parametric
):
    form = partitioned, parametric
    sections = version_4(*form) if version == "4.1" else version_2(binary, *form)
    cleaned = read(tmp_path, version, binary, sections)
    mesh, content = cleaned.mesh, cleaned.content
    assert mesh.areas.sum() == pytest.approx(8 * 20 * np.sin(np.pi / 8) * 60)
    low = (cleaned.centre + mesh.centres)[:, 2] < 20
    regions = {n: np.isin(mesh.origins, cells).tolist() for n, cells in content.groups.items()}
    assert regions == dict.fromkeys(["low", "7"], low.tolist()) | dict.fromkeys(
        ["high", "8"], (~low).tolist()
    )
    assert {n: set(content.points[at, 2]) for n, at in content.curves.items()} == {"junction": {0}}
    assert sorted(loop_names(content, mesh)) == ["2", "junction"]
    assert not (content.skipped or cleaned.warnings)


def test_a_lone_partition_earns_a_warning(tmp_path):
    cleaned = read(tmp_path, "4.1", False, version_4(partitioned=True, bands=2))
    assert "only some of its mesh's partitions" in cleaned.warnings[0]


@pytest.mark.parametrize("binary", [False, True])
def test_each_view_is_a_field_or_is_named(tmp_path, binary):
    views = [view("z", 0 * POINTS[:, 2]), view("z", POINTS[:, 2], step=1), view("flow", POINTS)]
    views += [view("half", np.ones(16)), view("jumps", np.ones(3), title="ElementNodeData")]
    cleaned = read(tmp_path, "4.1", binary, version_4() + views)
    assert cleaned.content.point_fields["z"] == pytest.approx(POINTS[:, 2])
    notes = "\n".join(cleaned.notes)
    assert "only the last of the 2 time steps of 'z'" in notes
    assert "'half' has no value at 16 points" in notes
    assert "Left out 'flow': 3 components" in notes
    assert "Left out 'jumps': $ElementNodeData is not read" in notes


def test_a_reversed_copy_of_a_face_keeps_its_value(tmp_path):
    *sections, (title, (_, *elements)) = version_2(False)
    # The view's tags count the 8 lines, the 48 faces, and then the copies of the top band.
    copies = [[("i4", [57 + k, 2, 2, 9, 1, *face[::-1]])] for k, face in enumerate(BANDS[2])]
    name, rows = view("label", np.repeat([0, 1, 2, 0, 3], [8, 16, 16, 16, 16]), title="ElementData")
    given = [*rows[:7], "48", *rows[16:48], *rows[64:]]
    sections += [(title, ["72", *elements, *copies]), (name, given)]
    cleaned = read(tmp_path, "2.2", False, sections)
    bands = (cleaned.centre + cleaned.mesh.centres)[:, 2] // 20 + 1
    assert cleaned.content.cell_fields["label"][cleaned.mesh.origins].tolist() == bands.tolist()


def test_a_view_with_two_values_for_one_tag_is_left_out(tmp_path):
    title, rows = view("density", np.ones(56), title="ElementData")
    rows = [*rows[:7], "57", *rows[8:], [("i4", 56), ("f8", [1000.0])]]
    cleaned = read(tmp_path, "2.2", False, [*version_2(False), (title, rows)])
    assert "Left out 'density': it gives one tag several values" in "".join(cleaned.notes)
