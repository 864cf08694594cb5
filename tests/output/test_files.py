"""What a run writes, as other programs read it."""

import csv
import json
import shutil

import h5py
import meshio
import numpy as np
import pytest
from PIL import Image, ImageSequence
from vtkmodules.vtkCommonDataModel import VTK_QUADRATIC_TRIANGLE, VTK_TRIANGLE

from fem_crista import InputError, Profile, Snapshot, load_case, simulate, with_values
from fem_crista.cli import main
from fem_crista.results.revolution import revolve
from fem_crista.results.tables import number_lines, write_csv, write_json
from fem_crista.results.xdmf import Series
from fem_crista.runner import run
from fem_crista.simulation import load_result


def test_vtk_reads_a_revolved_tube_at_every_time(tube, tube_folder, read_with_vtk):
    result, frames = simulate(tube), read_with_vtk(tube_folder)
    assert [frame[0] for frame in frames] == list(result.times)
    for (_, points, kind, fields), profile in zip(frames, result.frames, strict=True):
        assert kind == VTK_TRIANGLE
        assert fields.keys() == profile.columns.keys() - {"s_nm", "z_nm"} | {"velocity_nm_per_s"}
        radius = np.hypot(points[:, 0], points[:, 1])
        outward = (fields["velocity_nm_per_s"] * points)[:, :2].sum(axis=1) / radius
        for found, exact in (
            (radius, profile.columns["r_nm"]),
            (fields["h_per_nm2"], profile.columns["h_per_nm2"]),
            (outward, profile.velocity[:, 0]),
        ):
            exact = np.interp(points[:, 2], profile.columns["z_nm"], exact)
            assert np.abs(found - exact).max() <= 1e-6 * np.abs(exact).max()
    assert np.abs(frames[3][1] - frames[0][1]).max() > 0.01


def test_vtk_reads_a_curved_surface_at_every_time(surface, surface_folder, read_with_vtk):
    result, frames = simulate(surface), read_with_vtk(surface_folder)
    assert [frame[0] for frame in frames] == list(result.times)
    for (_, points, kind, fields), snapshot in zip(frames, result.frames, strict=True):
        assert kind == VTK_QUADRATIC_TRIANGLE
        assert fields.keys() == snapshot.fields.keys() >= {"h_per_nm2", "velocity_nm_per_s"}
        np.testing.assert_allclose(points, snapshot.points, atol=1e-6)
        for name, values in snapshot.fields.items():
            assert fields[name].dtype == np.float64
            np.testing.assert_allclose(fields[name], values, atol=1e-10 * np.abs(values).max())
    assert np.abs(frames[2][1] - frames[0][1]).max() > 1e-3


def test_cells_may_change_and_each_mesh_is_stored_once(tmp_path, read_with_vtk):
    def fan(time, count):
        points = np.random.default_rng(count).random((count + 2, 3))
        cells = np.array([[0, i + 1, i + 2] for i in range(count)])
        return Snapshot(time, points, cells, {'h <"&>': np.full(count + 2, time)})

    paths, counts = (tmp_path / "crista.xdmf", tmp_path / "crista.h5"), [2, 2, 5, 5, 5, 3]
    for time, count in enumerate(counts):
        series = Series(*paths, kept=time)
        series.append(fan(time, count))
        series.publish()
        series.close()
    frames = read_with_vtk(tmp_path)
    assert [(len(f[1]) - 2, f[3]['h <"&>'][0]) for f in frames] == list(
        zip(counts, range(6), strict=True)
    )
    with h5py.File(paths[1]) as file:
        assert [len(cells) for cells in file["meshes"].values()] == [2, 5, 3]


def test_result_opens_during_the_run_and_a_reader_does_not_disturb_it(
    tube, tube_folder, tmp_path, monkeypatch, read_with_vtk, difference
):
    monkeypatch.setattr("fem_crista.runner.CHECKPOINT_INTERVAL_S", 1e-9)
    held = []

    def look(step):
        if step.index:
            assert len(read_with_vtk(tmp_path)) == (step.index + 1) // 2
            assert load_result(tmp_path).summary["status"] == "unfinished"
        if step.index == 3:
            held.append(h5py.File(tmp_path / "crista.h5"))

    run(tube, tmp_path, progress=look)
    with held[0] as file:
        assert list(file["frames"]) == ["000000", "000001"]
    assert difference(tmp_path, tube_folder) == 0
    assert not list(tmp_path.glob(".part*"))


@pytest.mark.parametrize("name", ["tube", "surface"])
def test_stored_result_reads_back_as_simulate_returns_it(name, request):
    stored = load_result(request.getfixturevalue(f"{name}_folder"))
    fresh = simulate(request.getfixturevalue(name))
    assert stored.case == fresh.case
    assert stored.summary.items() >= fresh.summary.items()
    np.testing.assert_equal([vars(f) for f in stored.frames], [vars(f) for f in fresh.frames])
    assert list(stored.history) == list(fresh.history)
    for key, values in fresh.history.items():
        np.testing.assert_allclose(stored.history[key], values, rtol=1e-11)


def test_profiles_and_final_state_hold_the_result(tube, tube_folder):
    result = simulate(tube)
    table = np.genfromtxt(tube_folder / "profiles.csv", delimiter=",", names=True)
    assert table.dtype.names[:5] == ("t_s", "s_nm", "h_per_nm", "u_n_nm", "u_s_nm")
    for name, values in result.profiles.items():
        np.testing.assert_allclose(table[name], values.ravel(), rtol=1e-11)
    final = meshio.read(tube_folder / "final.vtu").point_data
    assert final["h_per_nm2"].max() == result.profiles["h_per_nm2"][-1].max()
    assert final["velocity_nm_per_s"][:, 2].max() == result.profiles["v_s_nm_per_s"][-1].max()


def test_written_case_gives_the_same_result(tube_folder, tmp_path, difference, no_figures):
    run(load_case(tube_folder / "case.toml"), tmp_path)
    assert difference(tmp_path, tube_folder) == 0


@pytest.mark.parametrize("name", ["tube_folder", "surface_folder"])
def test_plot_draws_the_same_figures_again(name, request, tmp_path):
    original = request.getfixturevalue(name)
    folder = shutil.copytree(original, tmp_path / "copy")
    for figure in "overview.png", "animation.gif":
        (folder / figure).unlink()
    assert main(["plot", str(folder)]) == 0
    for figure in "overview.png", "animation.gif":
        assert (folder / figure).read_bytes() == (original / figure).read_bytes()
    with Image.open(folder / "animation.gif") as gif:
        shapes = [np.array(image.convert("RGB"))[40:] for image in ImageSequence.Iterator(gif)]
    assert len(shapes) == len(load_result(folder).times)
    assert (shapes[0] != shapes[2]).mean() > 0.1


def test_steady_run_has_one_state_and_no_animation(tube, tmp_path, read_with_vtk):
    run(with_values(tube, {"time": {"steady": True}, "drive": None, "output": None}), tmp_path)
    assert len(read_with_vtk(tmp_path)) == 1
    assert (tmp_path / "overview.png").exists() and not (tmp_path / "animation.gif").exists()


def test_later_format_and_missing_result_are_refused(tube_folder, tmp_path):
    folder = shutil.copytree(tube_folder, tmp_path / "copy")
    (folder / "summary.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format 2"):
        load_result(folder)
    assert main(["plot", str(tmp_path / "nothing")]) == 2
    assert not (tmp_path / "nothing").exists()


def test_revolved_sphere_is_closed_and_faces_outward():
    angle = np.linspace(0, np.pi, 201)
    sphere = revolve(Profile(0, {"z_nm": -np.cos(angle), "r_nm": np.sin(angle)}, None), 200)
    assert len(sphere.points) - len(sphere.cells) / 2 == 2
    volume = np.linalg.det(sphere.points[sphere.cells]).sum() / 6
    assert volume == pytest.approx(4 * np.pi / 3, rel=1e-3)


def test_numbers_keep_twelve_digits_at_any_size():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(500, 4)) * 10.0 ** rng.integers(-310, 300, (500, 4))
    read = np.loadtxt(number_lines(rows).decode().splitlines(), delimiter=",")
    np.testing.assert_allclose(read, rows, rtol=5.1e-12)


def test_tables_hold_no_formula_and_no_nan(tmp_path):
    write_csv(tmp_path / "a.csv", {"text": ["=1+1", "-2 nm", 'a,"b"'], "x": [np.nan, -1.5, None]})
    with (tmp_path / "a.csv").open() as file:
        assert list(csv.reader(file))[1:] == [["'=1+1", ""], ["-2 nm", "-1.5"], ['a,"b"', ""]]
    write_json(tmp_path / "a.json", {"x": np.array([1, np.nan]), "y": np.float32("inf")})
    assert json.loads((tmp_path / "a.json").read_text()) == {"x": [1, None], "y": None}
