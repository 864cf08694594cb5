"""What `mesh` measures, against closed forms."""

import csv
import json

import meshio
import numpy as np
import pytest
from rough_meshes import halved, imported, joined, sphere, torus
from voxel_shapes import Shape, save_mrc, saved

from fem_crista import inspect_mesh
from fem_crista.cli import main


def write(path, mesh):
    meshio.write_points_cells(path, mesh[0], [("triangle", mesh[1].astype("i4"))])
    return path


@pytest.fixture(scope="module")
def shells(tmp_path_factory):
    """In pixels of 2 nm. The radii are 20 nm, 50 nm, and 62 nm for the outer membrane."""
    folder = tmp_path_factory.mktemp("shells")
    inner = write(folder / "inner.ply", joined(sphere(10, 400), sphere(25, 400)))
    outer = write(folder / "outer.ply", sphere(31, 8000))
    flags = [
        "--unit",
        "2nm",
        "--pieces",
        "all",
        "--outer",
        outer,
        "--size",
        "4nm",
        "-o",
        folder / "out",
    ]
    assert main(["mesh", str(inner), *map(str, flags)]) == 0
    return folder / "out"


def exact(radius, lumen, matrix):
    """A negative radius has the lumen outside."""
    return {
        "curvature_per_nm": 2 / radius,
        "gaussian_curvature_per_nm2": radius**-2,
        "bending_energy_over_kappa_per_nm2": 2 / radius**2,
        "lumen_width_nm": lumen,
        "matrix_width_nm": matrix,
        "facing_distance_nm": min(lumen, matrix),
    }


EXACT = {
    1: exact(-50, 12, 30) | {"outer_distance_nm": 12, "outer_nearest_nm": 12},
    2: exact(20, 40, 30) | {"outer_distance_nm": 200, "outer_nearest_nm": 42},
}


@pytest.mark.parametrize("piece", EXACT)
def test_the_fields_of_nested_spheres(piece, shells):
    fields = meshio.read(shells / "curved.vtu").point_data
    for key, value in EXACT[piece].items():
        assert fields[key][fields["piece"] == piece] == pytest.approx(value, rel=0.02), key


@pytest.mark.parametrize(("piece", "radius"), [(1, 50), (2, 20)])
def test_the_table_of_nested_spheres(piece, radius, shells):
    row = json.loads((shells / "mesh.json").read_text())["measures"][piece - 1]
    with (shells / "pieces.csv").open() as file:
        written = list(csv.DictReader(file))[piece - 1]
    assert {key: float(text) if text else None for key, text in written.items()} == pytest.approx(
        row
    )
    expected = {
        "piece": piece,
        "area_nm2": 4 * np.pi * radius**2,
        "bending_energy_over_8pi_kappa": 1,
    }
    for key, value in EXACT[piece].items():
        if key.endswith(("width_nm", "distance_nm", "nearest_nm")):
            expected[key.replace("_nm", "_median_nm")] = value if value < 200 else -1
            expected[key.replace("_nm", "_share")] = float(value < 200)
        elif "curvature" in key:
            expected[key.replace("_per", "_mean_per")] = value
    assert {key: -1 if row[key] is None else row[key] for key in expected} == pytest.approx(
        expected, rel=0.01
    )


def test_the_pictures_are_written(shells):
    for name in "mesh.png", "pieces.png", "histograms.png", "view.html":
        assert (shells / name).stat().st_size > 10_000


def test_the_spread_of_a_torus_and_the_share_that_faces_itself(tmp_path):
    points, quads = torus(40, 15)
    (row,) = inspect_mesh(
        write(tmp_path / "a.ply", (points, halved(quads))), unit="nm", size="2.5 nm"
    )["measures"]
    cosines = np.cos(np.linspace(0, np.pi, 2000, endpoint=False) + np.pi / 4000)
    weights, hoop = 40 + 15 * cosines, cosines / (40 + 15 * cosines)
    for key, values in (
        ("curvature_{}_per_nm", 1 / 15 + hoop),
        ("gaussian_curvature_{}_per_nm2", hoop / 15),
    ):
        sd = np.sqrt(np.cov(values, aweights=weights, ddof=0))
        assert row[key.format("sd")] == pytest.approx(sd, rel=0.01)
        assert row[key.format("mean")] == pytest.approx(
            np.average(values, weights=weights), abs=1e-3 * sd
        )
    assert row["lumen_width_median_nm"] == pytest.approx(30, rel=0.01)
    # A normal through the hole meets the far side if its slope is below the tube's over 80 nm.
    across = cosines < -np.sqrt(1 - (15 / 80) ** 2)
    assert row["matrix_width_share"] == pytest.approx(
        weights[across].sum() / weights.sum(), rel=0.15
    )


def test_a_sliver_gives_no_median_and_the_nearest_distance_does(tmp_path):
    """A ball of 15 nm lies 100 nm from a plane, to which 1% of its normals point."""
    corners = np.array([[-20, -20, -100], [20, -20, -100], [20, 20, -100], [-20, 20, -100.0]])
    outer = write(tmp_path / "outer.ply", (corners, halved(np.array([[0, 1, 2, 3]]))))
    inner = write(tmp_path / "inner.ply", sphere(15, 600))
    (row,) = inspect_mesh(inner, unit="nm", outer=outer, inside="matrix", size="3 nm")["measures"]
    assert 0 < row["outer_distance_share"] < 0.03
    assert row["outer_distance_median_nm"] is None
    assert row["outer_nearest_median_nm"] == pytest.approx(100, abs=0.5)


def test_the_flags_of_a_segmentation(tmp_path, capsys):
    places = np.mgrid[:34, :40, :50].T.transpose(2, 1, 0, 3)[..., ::-1] * [1, 1.25, 1.5]
    radii = np.linalg.norm(places - 24.3, axis=-1)
    path = save_mrc(tmp_path / "a.mrc", (2 * (radii < 15) + 3 * (radii < 8)).astype(np.int8), 0.1)
    flags = ["--label", "2,5", "--voxel-size", "1nm,1.25nm,15Å", "--labelled", "volume"]
    flags += [
        "--flip",
        "1",
        "--offset",
        "-2nm",
        "--double-wall",
        "keep",
        "-o",
        str(tmp_path / "out"),
    ]
    assert main(["mesh", str(path), *flags]) == 0
    report = json.loads((tmp_path / "out" / "mesh.json").read_text())
    assert report["measures"][0]["curvature_mean_per_nm"] == pytest.approx(-2 / 17, rel=0.01)
    assert report["pieces"][0]["sides"] == "flip" and "sides: flip" in capsys.readouterr().out
    assert report["segmentation"] == {
        "labelled_voxels": (radii < 15).sum(),
        "voxel_size_nm": [1, 1.25, 1.5],
        "origin_nm": [0, 0, 0],
    }


def test_the_thickness_of_a_label_and_the_share_that_is_no_sheet(tmp_path):
    voxels = abs(np.linalg.norm(np.mgrid[:70, :50, :50].T - 24.3, axis=-1) - 20) < 2.25
    sheet = voxels.sum()
    voxels[::2, ::4, 56::4] = True
    np.save(tmp_path / "a.npy", voxels)
    found = inspect_mesh(tmp_path / "a.npy", voxel_size="1 nm")["segmentation"]
    assert found["thickness_nm"] == pytest.approx(4.5, rel=0.05)
    assert found["left_out_share"] == pytest.approx(1 - sheet / voxels.sum(), rel=0.1)


@pytest.mark.extended
def test_a_run_names_the_ends_as_the_report_does(tmp_path):
    """The rims of two upright discs lie at one height but for noise."""
    kept = lambda x: np.hypot(x[..., 1], x[..., 2]) < 18  # noqa: E731
    discs = Shape(lambda x: abs(x[..., 0]) - 8, (-14, -22, -22), (14, 22, 22), 0, 0, 2, kept=kept)
    path = saved(tmp_path / "a.mrc", discs)
    loops = inspect_mesh(path, pieces="all")["loops"]
    for smoothing in "1 nm", "5 nm":
        surface = imported(file=path, pieces="all", smoothing=smoothing).surface
        for loop in loops:
            nodes = surface.points[surface.ends[loop["name"]]]
            assert nodes[:, 0].mean() == pytest.approx(loop["centre_nm"][0], abs=1)


def test_the_report_gives_the_origin_and_the_number_that_a_kept_piece_has_in_the_file(tmp_path):
    radii = np.linalg.norm(np.mgrid[:42, :42, :42].T - 20.3, axis=-1)
    voxels = (abs(radii - 9) < 1.6) | (abs(radii - 17) < 1.6)
    path = save_mrc(tmp_path / "a.mrc", voxels.astype(np.int8), origin=(5, -7, 9))
    report = inspect_mesh(path, pieces=[2], size="6 nm")
    assert report["segmentation"]["origin_nm"] == pytest.approx([5, -7, 9])
    (piece,), (row,) = report["pieces"], report["measures"]
    assert (piece["number"], piece["piece"], row["piece"]) == (1, 2, 2)
