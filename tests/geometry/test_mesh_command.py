"""`fem-crista mesh`."""

import json
import subprocess
import sys

import meshio
import numpy as np
import pytest
from rough_meshes import imported, joined, sphere, tube

from fem_crista import InputError, inspect_mesh


def mesh_command(*arguments):
    command = [
        sys.executable,
        "-c",
        "from fem_crista.cli import main; exit(main())",
        "mesh",
        *arguments,
    ]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture
def two_pieces(tmp_path):
    ball, faces = sphere(8)
    points, faces = joined(tube(), (ball + 40, faces[:, ::-1]))
    meshio.Mesh(1e-9 * points, [("triangle", faces)]).write(tmp_path / "a.stl", binary=True)
    return tmp_path / "a.stl"


def test_a_file_with_open_choices_and_no_unit_is_reported(two_pieces):
    done = mesh_command(two_pieces)
    assert (done.returncode, done.stderr) == (0, "")
    assert "geometry.pieces" in done.stdout
    assert "2: 16 edges, 6.243e-08 units long, planar, about (0, 0, 6e-08)" in done.stdout
    assert "genus 0, closed" in done.stdout
    assert " nm" not in done.stdout


def test_the_written_surfaces_stand_in_for_the_file(two_pieces, tmp_path):
    out = tmp_path / "out"
    done = mesh_command(two_pieces, "--unit", "m", "--pieces", "1", "--size", "4nm", "-o", out)
    assert (done.returncode, done.stderr) == (0, "")
    for name in ("repaired.vtu", "repaired.ply"):
        again = imported(file=str(out / name), unit="m")
        assert again.report["area_after_nm2"] == pytest.approx(2 * np.pi * 600, rel=1e-4)
    curved = meshio.read(out / "curved.vtu")
    assert curved.point_data["curvature_per_nm"] == pytest.approx(0.1, rel=0.05)
    assert json.loads((out / "mesh.json").read_text())["curved"]["cells"] == len(curved.cells[0])
    assert (out / "mesh.png").stat().st_size > 10_000


def test_a_bad_option_exits_with_2(two_pieces):
    done = mesh_command(two_pieces, "--unit", "kg")
    assert done.returncode == 2
    assert "a.stl: geometry.unit" in done.stderr


def test_an_occupied_folder_is_refused_before_the_import(two_pieces, tmp_path, monkeypatch):
    inspect_mesh(two_pieces, tmp_path / "out", unit="m", pieces=[2], size="8 nm")
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "pieces.csv").write_text("a user's own")
    monkeypatch.setattr("fem_crista.analysis.meshes.inspection.survey_mesh", None)
    with pytest.raises(InputError, match="already holds a result"):
        inspect_mesh(two_pieces, tmp_path / "out")
    with pytest.raises(InputError, match="not written by fem-crista"):
        inspect_mesh(two_pieces, tmp_path / "other", force=True)
    written = tmp_path / "out" / "repaired.ply"
    before = written.read_bytes()
    for file, keys in (written, {}), (two_pieces, {"outer": written, "unit": "m"}):
        with pytest.raises(InputError, match=r"repaired\.ply"):
            inspect_mesh(file, tmp_path / "out", force=True, **keys)
    assert written.read_bytes() == before
