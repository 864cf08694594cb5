"""The files of `fem-crista branch`, resuming, and what it refuses."""

import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from reference_cases import CASES, relative_error

import fem_crista
from fem_crista import InputError
from fem_crista.cli import main

KAPPA, R = 20.0, 10.0
CASE = f"""
geometry = {{ kind = "tube", length = "10 nm", radius = "{R} nm" }}
model = {{ mechanics = "nonlinear" }}
ends = {{ junction = "mirror", tip = "mirror" }}
time = {{ steady = true }}

[membrane]
bending_modulus = "{KAPPA} pN*nm"
reduced_curvature = 0.3
bulk_viscosity = "1e-9 N*s/m"
shear_viscosity = "5e-10 N*s/m"
"""
RANGE = "--vary", "model.pressure=3600Pa:0.005pN/nm^2", "--axisymmetric-only"


@pytest.fixture
def words(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return ["branch", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out")]


def stored(folder):
    with (folder / "branch.csv").open() as file:
        rows = list(csv.DictReader(file))
    columns = {k: np.array([float(row[k]) for row in rows]) for k in rows[0] if k != "kind"}
    return columns, [row["kind"] for row in rows], json.loads((folder / "branch.json").read_text())


def check_whole(folder):
    columns, kinds, summary = stored(folder)
    (fold,), r, pressures = summary["points"], columns["r_max_nm"], columns["model.pressure_Pa"]
    assert fold["value"] == pytest.approx(1e6 * KAPPA / (27**0.5 * R**3), rel=1e-6)
    assert [kinds[fold["index"]], pressures[fold["index"]]] == [
        "fold",
        pytest.approx(fold["value"]),
    ]
    assert relative_error(pressures, 1e6 * KAPPA / 2 * (1 / (R**2 * r) - 1 / r**3)) < 1e-6
    assert relative_error(columns["volume_nm3"], 10 * np.pi * r**2) < 1e-8
    assert (np.diff(r) > 0).all()
    assert (columns["unstable_modes"] == (np.arange(len(r)) > fold["index"])).all()
    assert [summary[k] for k in ("format", "key", "unit", "end")] == [
        1,
        "model.pressure",
        "Pa",
        "range",
    ]
    return r


def test_a_branch_that_stops_at_its_limit_goes_on_to_the_same_files(words, tmp_path, capsys):
    import vtk

    folder = tmp_path / "out"
    assert main([*words, *RANGE, "--limit", "4", "--measure", "volume_nm3"]) == 0
    assert (len(stored(folder)[1]), stored(folder)[2]["end"]) == (4, "limit")
    assert main([*words, *RANGE]) == 2
    assert main([*words, *RANGE, "--resume", "--set", "membrane.reduced_curvature=0"]) == 2
    assert "membrane.reduced_curvature" in capsys.readouterr().err
    assert main([*words, *RANGE, "--resume", "--switch", "1"]) == 2
    assert main([*words, *RANGE, "--resume"]) == 0
    assert "fold          at 3849.00" in capsys.readouterr().out
    radii, reader = check_whole(folder), vtk.vtkXdmfReader()
    reader.SetFileName(str(folder / "branch.xdmf"))
    for index in 0, 4, len(radii) - 1:
        reader.UpdateTimeStep(index)
        assert reader.GetOutputDataObject(0).GetBounds()[1] == pytest.approx(radii[index], rel=1e-6)
    assert (folder / "branch.png").stat().st_size > 10_000


@pytest.mark.extended
@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
def test_a_branch_resumes_after_a_signal_on_two_ranks(words, tmp_path, number, status):
    command = [sys.executable, "-m", "fem_crista", *words, *RANGE]
    with subprocess.Popen(command) as child:
        while not (tmp_path / "out" / "checkpoint.npz").exists():
            assert child.poll() is None
            time.sleep(0.01)
        child.send_signal(number)
        assert child.wait() == status
    launcher = Path(sys.executable).with_name("mpiexec")
    subprocess.run([launcher, "-n", "2", *command, "--resume"], check=True, timeout=600)
    check_whole(tmp_path / "out")


def test_a_branch_that_cannot_be_followed_keeps_its_states(words, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fem_crista.solvers.continuation._MOST_ITERATIONS", 0)
    assert main([*words, *RANGE]) == 3
    assert "lower mesh.size" in capsys.readouterr().err
    columns, _, summary = stored(tmp_path / "out")
    assert (summary["end"], columns["model.pressure_Pa"].tolist()) == ("failed", [3600])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary", "model.pressure=1Pa"], "START:END"),
        (["--vary", "model.pressure=1Pa:2Pa:5"], "START:END"),
        (["--vary", "model.pressure=1kPa:1000Pa"], "are equal"),
        (["--vary", "model.pressure=1Pa:2nm"], "model.pressure"),
        (["--vary", "membrane.reduced_curvature=0:1"], "between −1 and 1"),
        (["--vary", "model.area=0:1"], "is a number"),
        (["--vary", "mesh.size=1nm:2nm"], "fem-crista sweep"),
        (["--vary", "geometry.reduced_volume=0.7:0.8"], "model.volume"),
        (["--vary", "pull.force=0pN:1pN"], "no upper pole"),
        ([*RANGE, "--vary", "membrane.tension=1N/m:2N/m"], "one key"),
        ([*RANGE, "--switch", "0"], "from 1"),
        ([*RANGE, "--measure", "beauty"], "volume_nm3"),
        ([*RANGE, "--set", "model.mechanics=linear"], "one steady state"),
        ([*RANGE, "--set", "model.domain=surface"], "model.domain"),
        ([*RANGE, "--resume", "--force"], "only one"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(words, tmp_path, capsys, flags, message):
    assert main([*words, *flags]) == 2
    assert message in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "out").exists()


def test_options_of_a_folder_need_one():
    case = fem_crista.load_case(CASES / "bulge_axisymmetric.toml")
    with pytest.raises(InputError, match="need a folder"):
        fem_crista.branch(case, {"coupling.tension": (0, 1)}, resume=True)
