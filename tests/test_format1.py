"""What users stored in format 1 opens in every later release.

tests/format1 holds jobs that were stopped half way, without their figures and revolved VTU files.
Never regenerate them: migrate instead.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tethers
from reference_cases import relative_error

import fem_crista

STORED = Path(__file__).with_name("format1")
# For each run in time, a field and the column of the history that holds its largest value.
RUNS = {
    "tube": ("h_per_nm", "h_max_per_nm"),
    "surface": ("h_per_nm2", "h_max_per_nm2"),
    "atp": ("ph", "ph_max"),
    "species": ("coat_fraction", "coat_fraction_max"),
    "linear_pancake": ("h_per_nm2", "h_max_per_nm2"),
    "segmentation": ("h_per_nm2", "h_max_per_nm2"),
}


def last_fields(result):
    frame = result.frames[-1]
    return frame.columns if isinstance(frame, fem_crista.Profile) else frame.fields


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_result_opens_whole(name):
    result = fem_crista.load_result(STORED / name)
    assert result.case == fem_crista.load_case(STORED / name / "case.toml")
    assert result.times == pytest.approx([0, np.pi / 400])
    assert result.history["drive"] == pytest.approx([0, np.sin(np.pi / 8) ** 2, 0.5])
    assert result.summary["status"] == "interrupted"
    field, column = RUNS[name]
    assert last_fields(result)[field].max() == pytest.approx(result.history[column][-1], rel=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_checkpoint_resumes_to_the_unbroken_run(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    case = fem_crista.load_case(folder / "case.toml")
    assert fem_crista.run(case, folder, resume=True)["status"] == "done"
    resumed, unbroken = fem_crista.load_result(folder), fem_crista.simulate(case)
    assert resumed.times == pytest.approx(unbroken.times)
    assert resumed.history["proton_balance_error"].max() < 1e-6
    if name == "segmentation":  # another processor imports another mesh
        for key, bound in {
            "proton_count": 1e-9,
            "h_min_per_nm2": 2e-3,
            "h_max_per_nm2": 2e-3,
        }.items():
            assert relative_error(resumed.history[key], unbroken.history[key]) < bound, key
        return
    for key, values in last_fields(unbroken).items():
        assert relative_error(last_fields(resumed)[key], values) < 1e-6, key


def test_a_stored_steady_solve_resumes_to_the_tethers_force(tmp_path):
    folder = shutil.copytree(STORED / "tether", tmp_path / "tether")
    seen, case = [], fem_crista.load_case(folder / "case.toml")
    summary = fem_crista.run(case, folder, resume=True, progress=seen.append)
    assert summary["pull_force_pN"] == pytest.approx(tethers.force(40), rel=2e-4)
    assert seen[0].index > 2


def test_a_stored_branch_goes_on_to_its_fold(tmp_path):
    folder = shutil.copytree(STORED / "branch", tmp_path / "branch")
    stored = np.genfromtxt(folder / "branch.csv", delimiter=",", names=True)
    case, pressures = fem_crista.load_case(folder / "case.toml"), {"model.pressure": "3 kPa:5 kPa"}
    found = fem_crista.branch(case, pressures, folder, axisymmetric_only=True, resume=True)
    radii = [frame.columns["r_nm"].max() for frame in found.frames[: len(stored)]]
    assert radii == pytest.approx(stored["r_max_nm"], rel=1e-11)
    assert found.points[0]["value"] == pytest.approx(20 / 27**0.5, rel=1e-6)  # κ / (√27 R³)
