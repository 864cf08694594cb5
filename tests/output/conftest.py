"""Small cases, and ways to run and to compare result folders."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from fem_crista import load_case, with_values
from fem_crista.case.writer import case_text
from fem_crista.runner import run

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(scope="session")
def tube():
    changes = {"time.periods": 1, "time.steps_per_period": 12, "time.scheme": "bdf2"}
    return load_case(CASES / "tube_fast_drive.toml", changes | {"output.every": 2})


@pytest.fixture(scope="session")
def surface(tube):
    changes = {
        "model.mechanics": "nonlinear",
        "model.domain": "surface",
        "ends.tip": "clamped",
        "geometry.length": "30 nm",
        "protons.sources": [{"position": "5 nm", "width": "10 nm", "rate": "600 / s"}],
        "protons.sinks": [{"position": "30 nm", "width": "10 nm", "rate": "2.7e4 nm/s"}],
        "mesh.size": "10 nm",
        "time.steps_per_period": 6,
    }
    return with_values(tube, changes)


@pytest.fixture(scope="session")
def tube_folder(tube, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tube") / "résultat & <1>"
    run(tube, folder)
    return folder


@pytest.fixture(scope="session")
def surface_folder(surface, tmp_path_factory):
    folder = tmp_path_factory.mktemp("surface")
    run(surface, folder)
    return folder


@pytest.fixture
def no_figures(monkeypatch):
    """For tests of many runs, most of whose time would go on drawing."""
    monkeypatch.setattr("fem_crista.runner.draw_figures", lambda *_: None)


@pytest.fixture
def launch(tmp_path):
    """`fem-crista run` in a process of its own, after the Python lines of `prelude`."""

    def launch(case, folder, *flags, prelude="", ranks=1):
        path = tmp_path / "launched.toml"
        path.write_text(case_text(case, tmp_path), encoding="utf-8")
        script = f"{prelude}\nimport sys, fem_crista.cli\nsys.exit(fem_crista.cli.main())"
        command = [sys.executable, "-c", script, "run", path, "-o", folder, *flags]
        if ranks > 1:
            command = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), *command]
        return subprocess.run(command, capture_output=True, text=True, timeout=600)

    return launch


def _read_with_vtk(folder):
    """(time, points, cell type, fields) of each frame."""
    reader = vtkXdmfReader()
    reader.SetFileName(str(folder / "crista.xdmf"))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    frames = []
    for time in times or [0.0]:
        reader.UpdateTimeStep(time)
        grid = reader.GetOutputDataObject(0)
        if grid.IsA("vtkMultiBlockDataSet"):
            grid = grid.GetBlock(0)
        data = grid.GetPointData()
        fields = {
            data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy()
            for i in range(data.GetNumberOfArrays())
        }
        points = vtk_to_numpy(grid.GetPoints().GetData()).copy()
        frames.append((time, points, grid.GetCellType(0), fields))
    return frames


@pytest.fixture
def read_with_vtk():
    return _read_with_vtk


def _contents(folder):
    """Every number of a result, with all times of one quantity in one array."""
    found = {"times": np.array([frame[0] for frame in _read_with_vtk(folder)])}
    with h5py.File(folder / "crista.h5") as file:
        frames = list(file["frames"].values())
        for name in frames[0].keys() - {"profile"}:
            found[name] = np.array([frame[name] for frame in frames])
    for path in folder.glob("*.csv"):
        table = np.genfromtxt(path, delimiter=",", names=True)
        found |= {f"{path.stem} {name}": table[name] for name in table.dtype.names}
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    found |= {key: np.array(value) for key, value in summary.items() if isinstance(value, float)}
    return {name: values for name, values in found.items() if "balance_error" not in name}


@pytest.fixture
def difference():
    """Between two results, relative to the largest magnitude of each quantity."""

    def difference(folder, reference):
        ours, theirs = _contents(folder), _contents(reference)
        assert {k: v.shape for k, v in ours.items()} == {k: v.shape for k, v in theirs.items()}
        # Sideways forces on a symmetric shape are round-off, so all forces share one scale.
        force = max((np.abs(v).max() for k, v in theirs.items() if "force" in k), default=0)
        return max(
            np.abs(ours[name] - values).max()
            / ((force if "force" in name else np.abs(values).max()) or 1)
            for name, values in theirs.items()
        )

    return difference
