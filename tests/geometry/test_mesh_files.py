"""Every format, written by an independent library or by hand, gives the surface that was saved."""

import meshio
import numpy as np
import pytest
from rough_meshes import halved, imported, lathe, mesh_case, sphere

from fem_crista.errors import InputError
from fem_crista.importing.cleaning.steps import clean
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.surface import sample

POINTS, FACES = sphere(count=40)
UPPER = (POINTS[FACES].mean(axis=1)[:, 2] > 0).astype(np.int32)
VOLUME = np.linalg.det(POINTS[FACES]).sum() / 6

BY_MESHIO = {
    "text.stl": {"binary": False},
    "binary.STL": {"binary": True},
    "text.ply": {"binary": False},
    "binary.ply": {"binary": True},
    "a.obj": {},
    "a.off": {},
    "text.vtk": {"binary": False},
    "binary.vtk": {"binary": True},
    "old_text.vtk": {"binary": False, "file_format": "vtk42"},
    "old_binary.vtk": {"binary": True, "file_format": "vtk42"},
    "text.vtu": {"binary": False},
    "zlib.Vtu": {},
    "lzma.vtu": {"compression": "lzma"},
    "text22.msh": {"binary": False, "file_format": "gmsh22"},
    "binary22.msh": {"binary": True, "file_format": "gmsh22"},
    "text41.msh": {"binary": False, "file_format": "gmsh"},
    "binary41.msh": {"binary": True, "file_format": "gmsh"},
    "text.xdmf": {"data_format": "XML"},
    "hdf.xdmf": {},
}
TEXT = [name for name in BY_MESHIO if "text" in name or name.startswith("a.")]


def saved(folder, name):
    # These hold no data, or meshio writes it with NumPy 2's repr, which no reader takes.
    plain = name.lower().endswith((".stl", ".obj", ".off", ".ply", "text22.msh", "text41.msh"))
    data = {} if plain else {"point_data": {"z": POINTS[:, 2]}, "cell_data": {"half": [UPPER]}}
    mesh = meshio.Mesh(POINTS, [("triangle", FACES.astype(np.int32))], **data)
    mesh.write(folder / name, **BY_MESHIO[name])
    return folder / name, bool(data)


def read(path):
    return clean(mesh_case(file=str(path)).geometry)


def assert_is_the_sphere(path, with_data=False):
    cleaned = read(path)
    mesh = cleaned.mesh
    assert (len(mesh.points), len(mesh.faces), mesh.loops) == (40, 76, [])
    assert capped_volumes(mesh) == pytest.approx([VOLUME], rel=1e-5)
    if with_data:
        heights = (cleaned.centre + mesh.points)[mesh.faces, 2]
        column = list(cleaned.content.point_fields).index("z")
        assert mesh.values[..., column] == pytest.approx(heights, abs=1e-3)
        halves = cleaned.content.cell_fields["half"][mesh.origins]
        assert (halves == (heights.mean(axis=1) > 0)).all()


@pytest.mark.parametrize("name", BY_MESHIO)
def test_what_meshio_writes_is_read_back(tmp_path, name):
    assert_is_the_sphere(*saved(tmp_path, name))


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_encoding_and_line_ends_do_not_matter(tmp_path, name, encoding):
    path, with_data = saved(tmp_path, name)
    path.write_bytes(path.read_text().replace("\n", " \r\n").encode(encoding))
    assert_is_the_sphere(path, with_data)


def polydata(strips):
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    data, points, cells = vtk.vtkPolyData(), vtk.vtkPoints(), vtk.vtkCellArray()
    points.SetData(numpy_to_vtk(POINTS, deep=True))
    for face in FACES.tolist():
        cells.InsertNextCell(3, face)
    data.SetPoints(points)
    data.SetPolys(cells)
    if strips:
        stripper = vtk.vtkStripper(input_data=data)
        stripper.Update()
        return stripper.GetOutput()
    for owner, name, values in (
        (data.GetPointData(), "z", POINTS[:, 2].copy()),
        (data.GetPointData(), "a vector", POINTS),
        (data.GetCellData(), "half", UPPER),
    ):
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        array.GetRange(-1)  # leaves metadata in the file, as ParaView does
        owner.AddArray(array)
    data.GetCellData().SetActiveScalars("half")
    data.GetPointData().SetActiveVectors("a vector")
    return data


XML_MODES = [
    {"data_mode": mode, "encode_appended_data": encoded, "compressor_type": packing} | more
    for mode, encoded in ((0, 1), (1, 1), (2, 1), (2, 0))
    for packing, more in (
        (0, {}),
        (1, {"header_type": 64, "block_size": 128}),
        (3, {"byte_order": 0}),
    )
]
VTK_WRITERS = [
    *(("vtkXMLPolyDataWriter", "vtp", mode) for mode in XML_MODES),
    *(
        ("vtkPolyDataWriter", "vtk", {"file_type": kind, "file_version": version})
        for kind in (1, 2)
        for version in (42, 51)
    ),
]


@pytest.mark.parametrize("strips", [False, True])
@pytest.mark.parametrize(("writer", "suffix", "settings"), VTK_WRITERS)
def test_what_vtk_writes_is_read_back(tmp_path, writer, suffix, settings, strips):
    import vtk

    path = tmp_path / f"a.{suffix}"
    getattr(vtk, writer)(file_name=str(path), input_data=polydata(strips), **settings).Write()
    assert_is_the_sphere(path, with_data=not strips)


def test_a_big_endian_ply_is_read_back(tmp_path):
    import vtk

    writer = vtk.vtkPLYWriter(file_name=str(tmp_path / "a.ply"), input_data=polydata(False))
    writer.SetDataByteOrderToBigEndian()
    writer.Write()
    assert_is_the_sphere(tmp_path / "a.ply")


def test_a_binary_stl_may_begin_with_solid(tmp_path):
    path, _ = saved(tmp_path, "binary.STL")
    path.write_bytes(b"solid facet" + path.read_bytes()[11:])
    assert_is_the_sphere(path)


L_SHAPE = "0 0 0\n2 0 0\n2 1 0\n1 1 0\n1 2 0\n0 2 0\n3 0 0\n"
POLYGONS = {
    "a.off": f"OFF 7 2 0\n# a comment\n{L_SHAPE}6 2 3 4 5 0 1 255 0 0\n3 1 6 2\n",
    "a.obj": "".join(f"v {row} 0,5 0,5 0,5\n" for row in L_SHAPE.splitlines())
    + "vn 0 0 1\nf 3//1 4//1 5//1 \\\n6//1 1//1 2//1\nf -6/1 -1/1 -5/1\n",
    "a.ply": "ply\nformat ascii 1.0\nelement vertex 7\nproperty float x\nproperty float y\n"
    "property float z\nelement face 2\nproperty list uchar int vertex_index\nend_header\n"
    f"{L_SHAPE}3 1 6 2\n6 2 3 4 5 0 1\n",
}


@pytest.mark.parametrize("name", POLYGONS)
def test_a_concave_polygon_keeps_its_area(tmp_path, name):
    (tmp_path / name).write_text(POLYGONS[name])
    assert read(tmp_path / name).mesh.areas.sum() == pytest.approx(3.5)


def test_the_middle_nodes_of_curved_cells_are_used(tmp_path):
    surface = imported((POINTS, FACES), size=9).surface
    meshio.Mesh(surface.points, [("triangle6", surface.cells)]).write(tmp_path / "a.vtu")
    mesh = read(tmp_path / "a.vtu").mesh
    assert (len(mesh.points), len(mesh.faces)) == (len(surface.points), 4 * len(surface.cells))


def gmsh_tube(version):
    """Its lower third is in the groups 7 and 8, the rest in 8. Its top is the curve "mouth"."""
    points, quads = lathe(np.linspace(0, 60, 13), 10.0, 12)
    faces, top = halved(quads) + 1, np.arange(145, 157)
    lower, upper, lines = faces[:96], faces[96:], np.column_stack([top, np.roll(top, 1)])
    text = [f"$MeshFormat\n{version} 0 8\n$EndMeshFormat"]
    text += ['$PhysicalNames\n2\n1 3 "mouth"\n2 7 "the pumps"\n$EndPhysicalNames']

    def rows(table):
        return [" ".join(map(str, row)) for row in table]

    if version == "2.2":
        text += ["$Nodes\n156", *rows([k + 1, *p] for k, p in enumerate(points)), "$EndNodes"]
        groups = (1, 3, lines), (2, 8, faces), (2, 7, lower)
        cells = [[kind, 2, group, 1, *cell] for kind, group, table in groups for cell in table]
        text += [f"$Elements\n{len(cells)}", *rows([k + 1, *c] for k, c in enumerate(cells))]
    else:
        text += ["$Entities\n0 1 2 0\n1 0 0 0 1 1 1 1 3 0\n1 0 0 0 1 1 1 2 8 7 0"]
        text += ["2 0 0 0 1 1 1 1 8 1 -1\n$EndEntities\n$Nodes\n1 156 1 156\n2 1 0 156"]
        text += [*map(str, range(1, 157)), *rows(points), "$EndNodes\n$Elements\n3 300 1 300"]
        for head, first, table in ("1 1 1", 1, lines), ("2 1 2", 13, lower), ("2 2 2", 109, upper):
            text += [f"{head} {len(table)}", *rows([first + k, *c] for k, c in enumerate(table))]
    return "\n".join([*text, "$EndElements\n"])


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_physical_groups_name_regions_and_ends(tmp_path, version):
    (tmp_path / "a.msh").write_text(gmsh_tube(version))
    surface = imported(file=str(tmp_path / "a.msh")).surface
    areas = sample(surface).areas.sum(axis=1)
    shares = {name: share @ areas / areas.sum() for name, share in surface.regions.items()}
    assert shares == pytest.approx({"the pumps": 1 / 3, "7": 1 / 3, "8": 1}, abs=2e-3)
    heights = {name: surface.points[nodes, 2].mean() for name, nodes in surface.ends.items()}
    assert heights == pytest.approx({"1": 0, "mouth": 60}, abs=1e-5)


def test_a_volume_mesh_is_named_as_such(tmp_path):
    meshio.Mesh(POINTS, [("tetra", [[0, 1, 2, 3]])]).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match=r"a\.vtu: it holds a volume mesh"):
        read(tmp_path / "a.vtu")


@pytest.mark.parametrize("name", [name for name in BY_MESHIO if name != "a.obj"])
def test_a_truncated_file_is_refused(tmp_path, name):
    path, _ = saved(tmp_path, name)
    data = path.read_bytes()
    for share in (0, 0.02, 0.1, 0.3, 0.45):
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises(InputError, match=name):
            read(path)


def mutated(data, random):
    at = random.integers(min(len(data), random.choice([400, len(data)])))
    insert = [b"", b"9" * 12, b"-", b"nan", b"\n", b"1e30", random.bytes(1), b"7"][
        random.integers(8)
    ]
    return data[:at] + insert + data[at + random.choice([0, 1, 1, len(insert), 30]) :]


@pytest.mark.parametrize("name", BY_MESHIO)
def test_a_mutated_file_gives_a_surface_or_a_message(tmp_path, name):
    path, _ = saved(tmp_path, name)
    data, random = path.read_bytes(), np.random.default_rng(5)
    refused = 0
    for _ in range(20):
        path.write_bytes(mutated(data, random))
        try:
            assert np.isfinite(read(path).mesh.points).all()
        except InputError as error:
            assert name in str(error)
            refused += 1
    assert refused
