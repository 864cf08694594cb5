"""Arrays and cells of every type, as VTK writes them, against what was given to VTK."""

import numpy as np
import pytest
from rough_meshes import imported, mesh_case, sphere
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from fem_crista.errors import InputError
from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.formats import read_mesh_file

POINTS, FACES = sphere(count=21)  # neither count fills its last byte of bits
WRITERS = {
    f"{kind}{version}.vtk": {"file_type": code, "file_version": version}
    for kind, code in (("text", 1), ("binary", 2))
    for version in (42, 51)
} | {
    "text.vtu": {"data_mode": 0},
    "inline.vtu": {"data_mode": 1, "compressor_type": 0},
    "base64.vtu": {"data_mode": 2},
    "raw.vtu": {"data_mode": 2, "encode_appended_data": 0, "compressor_type": 0},
}
every_writer = pytest.mark.parametrize("name", WRITERS)


def grid_of(points=POINTS, cells=FACES, kind=5):
    grid = model.vtkUnstructuredGrid(points=core.vtkPoints(data=numpy_to_vtk(points, deep=True)))
    for cell in np.asarray(cells).tolist():
        grid.InsertNextCell(kind, len(cell), cell)
    return grid


def array_of(kind, name, values, width=1):
    array = getattr(core, f"vtk{kind}Array")(name=name, number_of_components=width)
    for value in np.ravel(values).tolist():
        array.InsertNextValue(value)
    return array


def saved(grid, path):
    legacy = path.suffix == ".vtk"
    writer = (
        vtkIOLegacy.vtkUnstructuredGridWriter if legacy else vtkIOXML.vtkXMLUnstructuredGridWriter
    )
    assert writer(file_name=str(path), input_data=grid, **WRITERS[path.name]).Write()
    return path


def read_with_last_field(grid, path):
    """An array that is passed over wrongly spoils those after it."""
    grid.GetCellData().AddArray(array_of("Int", "last", range(len(FACES))))
    grid.GetPointData().AddArray(array_of("Double", "z", POINTS[:, 2]))
    content = read_mesh_file(saved(grid, path))
    assert content.cell_fields["last"].tolist() == list(range(len(FACES)))
    assert content.point_fields["z"] == pytest.approx(POINTS[:, 2], abs=1e-9)
    assert content.nodes.tolist() == FACES.ravel().tolist()
    return content


@every_writer
@pytest.mark.parametrize("active", [False, True])
@pytest.mark.parametrize(
    ("kind", "choices"),
    [
        ("UnsignedChar", [0, 1, 2, 10, 13, 32, 127, 254, 255]),
        ("SignedChar", [-128, 0, 10, 127]),
        ("Bit", [0, 1]),
        ("UnsignedShort", [0, 65535]),
        ("IdType", [0, 70000]),
        ("LongLong", [2**53, 2**53 + 1, -1]),
    ],
)
def test_labels_of_any_type_keep_their_values(tmp_path, name, active, kind, choices):
    grid, random = grid_of(), np.random.default_rng(0)
    of_points, of_cells = (random.choice(choices, len(items)) for items in (POINTS, FACES))
    add = "SetScalars" if active else "AddArray"
    getattr(grid.GetPointData(), add)(array_of(kind, "at points", of_points))
    getattr(grid.GetCellData(), add)(array_of(kind, "100% cells", of_cells))
    content = read_with_last_field(grid, tmp_path / name)
    assert content.point_fields["at points"].tolist() == of_points.tolist()
    assert content.cell_fields["100% cells"].tolist() == of_cells.tolist()
    assert not content.skipped


@every_writer
def test_text_is_named_and_passed_over(tmp_path, name):
    words = ["", "two words", "POINT_DATA 3", "a\nb", "x" * 70, "y" * 17000, "", ""]
    grid = grid_of()
    grid.GetFieldData().AddArray(array_of("String", "title", ["a crista", ""]))
    grid.GetCellData().AddArray(array_of("String", "names", np.resize(words, len(FACES))))
    add = "SetPedigreeIds" if name.endswith(".vtk") else "AddArray"  # the XML writer would crash
    getattr(grid.GetPointData(), add)(array_of("String", "ids", np.resize(words, len(POINTS))))
    reasons = dict(read_with_last_field(grid, tmp_path / name).skipped)
    assert set(reasons) == {"title", "names", "ids"}
    assert "text" in reasons["names"]
    assert "whole file" in reasons["title"]


@every_writer
@pytest.mark.parametrize("named", [(), (0,), (1,), (2,), (0, 1, 2)])
@pytest.mark.parametrize("with_range", [False, True])
def test_components_are_named_and_passed_over(tmp_path, name, named, with_range):
    grid, vector = grid_of(), array_of("Float", "vector", POINTS, 3)
    for component in named:
        vector.SetComponentName(component, "INFORMATION"[: 11 - component])
    if with_range:
        vector.GetRange(-1)
    grid.GetPointData().AddArray(vector)
    grid.GetCellData().SetScalars(array_of("UnsignedChar", "colour", FACES, 3))
    grid.GetCellData().AddArray(array_of("Bit", "flags", FACES % 2, 3))
    reasons = dict(read_with_last_field(grid, tmp_path / name).skipped)
    assert set(reasons) == {"vector", "colour", "flags"}
    assert all("3 components" in reason for reason in reasons.values())


def bezier_cell(kind, degrees, rational):
    """One bent cell, and VTK's own points of it on the lattice of its degree, each with a value."""
    p, q = degrees
    lattice = [(i / p, j / q, 0) for i in range(p + 1) for j in range(q + 1)]
    lattice = [at for at in lattice if kind == 77 or sum(at) < 1 + 1e-9]
    count, random = len(lattice), np.random.default_rng(1)
    points, values = random.random((count, 3)), random.random(count)
    grid = grid_of(points, [range(count)], kind)
    grid.GetPointData().AddArray(array_of("Double", "density", values))
    if p != q:
        grid.GetCellData().SetHigherOrderDegrees(array_of("Int", "degrees", [p, q, 0], 3))
    if rational:
        weights = array_of("Double", "RationalWeights", 0.5 + random.random(count))
        grid.GetPointData().SetRationalWeights(weights)
    cell, expected = grid.GetCell(0), []
    for at in lattice:
        place, shares = [0.0] * 3, [0.0] * count
        cell.EvaluateLocation(core.reference(0), at, place, shares)
        expected.append([*place, values @ shares])
    return grid, np.array(expected)


@pytest.mark.parametrize("rational", [False, True])
@pytest.mark.parametrize(
    ("kind", "degrees"),
    [(76, (p, p)) for p in (1, 2, 3, 4, 6)] + [(77, pq) for pq in ((1, 1), (3, 3), (3, 2), (1, 4))],
)
def test_bezier_cells_are_cut_through_points_of_the_surface(tmp_path, kind, degrees, rational):
    grid, expected = bezier_cell(kind, degrees, rational)
    content = read_mesh_file(saved(grid, tmp_path / "raw.vtu"))
    found = np.column_stack([content.points, content.point_fields["density"]])
    assert found[found[:, 0].argsort()] == pytest.approx(expected[expected[:, 0].argsort()])
    assert list(content.point_fields) == ["density"]


def bezier_tube():
    """Four rational quads, each an exact quarter of a cylinder of radius 10 and length 30."""
    angle = np.arange(8) * np.pi / 4
    weights = np.tile([1, 0.5**0.5], 4)
    ring = 10 * np.column_stack([np.cos(angle), np.sin(angle)]) / weights[:, None]
    points = np.column_stack([np.tile(ring, (3, 1)), np.repeat([0, 15, 30], 8)])
    cells = [
        [a, c, c + 16, a + 16, b, c + 8, b + 16, a + 8, b + 8]
        for a, b, c in (np.arange(0, 8, 2)[:, None] + np.arange(3)) % 8
    ]
    grid = grid_of(points, cells, 77)
    grid.GetPointData().SetRationalWeights(array_of("Double", "weights", np.tile(weights, 3)))
    return grid


def test_rational_cells_give_their_cylinder(tmp_path):
    found = imported(file=str(saved(bezier_tube(), tmp_path / "base64.vtu")), size=5)
    assert found.report["area_after_nm2"] == pytest.approx(600 * np.pi, rel=1e-3)
    assert not found.warnings


def test_what_a_legacy_file_cannot_say_of_bezier_cells_is_not_guessed(tmp_path):
    content = read_mesh_file(saved(bezier_tube(), tmp_path / "text51.vtk"))
    assert "keeps no rational weights" in content.warnings[0]
    grid, _ = bezier_cell(77, (3, 2), rational=False)
    with pytest.raises(InputError, match="degree of its Bézier cells of 12 nodes is unknown"):
        read_mesh_file(saved(grid, tmp_path / "text51.vtk"))


def test_lagrange_cells_that_are_cut_by_their_corners_earn_a_warning(tmp_path):
    corners = np.array([[0, 0, 0], [3, 0, 0], [0, 3, 0.0]])
    others = [[1, 0, 1], [2, 0, 1], [2, 1, 1], [1, 2, 1], [0, 2, 1], [0, 1, 1], [1, 1, 2]]
    path = saved(grid_of(np.vstack([corners, others]), [range(10)], 69), tmp_path / "text.vtu")
    cleaned = clean(mesh_case(file=str(path)).geometry)
    assert cleaned.mesh.areas == pytest.approx([4.5])
    assert "Only the corners of 1 Lagrange cell " in cleaned.warnings[0]
