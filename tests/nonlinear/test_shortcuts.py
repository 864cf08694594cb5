"""Split factors and loose steps give what whole factors and tight steps give."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference_cases import extended, relative_error
from shapes_in_time import LINEAR, stop_at_step, template

import fem_crista
from fem_crista.case.writer import case_text
from fem_crista.problem import shortcuts
from fem_crista.solvers import jacobian_factors

STEADY = {"drive": None, "time": {"steady": True}}
FIELDS = "h_per_nm2", "displacement_nm", "velocity_nm_per_s"
TOLERANCES = 1e-5, 3e-5, 3e-3


def pancake(values=None):
    small = {"geometry.radius": "40 nm", "geometry.junction_length": "15 nm", "mesh.size": "5.5 nm"}
    strong = {"coupling.tension": 30.0, "coupling.reference": "3e-5 / nm^2"}
    time = {"time": {"periods": 0.16, "steps_per_period": 50}, "model.domain": "surface"}
    return template("pancake", small | strong | time | (values or {}))


def assert_alike(found, exact):
    for name, tolerance in zip(FIELDS, TOLERANCES, strict=True):
        one, other = (result.frames[-1].fields[name] for result in (found, exact))
        assert relative_error(one, other) < tolerance, name


@pytest.fixture
def splits(monkeypatch):
    """The names of the blocks of each split that is made."""
    made, original = [], jacobian_factors.BlockGaussSeidel.__init__

    def noting(self, matrix, blocks, solves):
        made.append(tuple(blocks))
        original(self, matrix, blocks, solves)

    monkeypatch.setattr(jacobian_factors.BlockGaussSeidel, "__init__", noting)
    return made


@pytest.mark.parametrize(
    "values",
    [
        {},
        LINEAR,
        extended(STEADY),
        extended({"time.scheme": "bdf2", "protons.open_ends": ["junction"]}),
        extended({"model.volume": "fixed"}),
        extended({"ends.junction": "mirror"}),
        extended(
            {"protons.sinks": [{"position": "20 nm", "width": "14 nm", "rate": "2e6 nm^2/s"}]}
        ),
    ],
)
def test_they_change_no_result(monkeypatch, splits, values):
    found = fem_crista.simulate(pancake(values))
    assert any("shape" in blocks for blocks in splits)
    assert found.summary["proton_balance_error"] < 1e-9
    if "model.volume" in values:
        assert np.ptp(found.history["volume_nm3"]) < 1e-9 * found.summary["volume_nm3"]
    splits.clear()
    monkeypatch.setattr(shortcuts, "LEAST_TRIANGLES", np.inf)
    assert_alike(found, fem_crista.simulate(pancake(values)))
    assert not splits


@pytest.mark.extended
@pytest.mark.parametrize("values", [{}, LINEAR])
def test_petscs_own_factors_serve_as_those_of_mumps(monkeypatch, values):
    by_mumps = fem_crista.simulate(pancake(values))
    monkeypatch.setattr(jacobian_factors, "_SOLVES_TO_PAY", -1)
    assert_alike(fem_crista.simulate(pancake(values)), by_mumps)


@pytest.mark.extended
def test_steps_as_short_as_the_membranes_own_time_are_not_split(splits):
    fem_crista.simulate(pancake({"drive.period": "100 us", "time.periods": 0.02}))
    assert not splits


@pytest.mark.extended
@pytest.mark.parametrize("values", [{}, LINEAR])
def test_a_stopped_run_goes_on_alike(tmp_path, values):
    stop_at_step(pancake(values), tmp_path, 4)
    fem_crista.run(pancake(values), tmp_path, resume=True)
    assert_alike(fem_crista.load_result(tmp_path), fem_crista.simulate(pancake(values)))


def launch(started, folder, ranks=1, options=""):
    (path := folder / "case.toml").write_text(case_text(started, folder))
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)]
    command = [*launcher, sys.executable, "-m", "fem_crista", "run", path, "-o", folder / "out"]
    environment = os.environ | {"PETSC_OPTIONS": options}
    return subprocess.run(
        command, check=True, timeout=600, env=environment, capture_output=True, text=True
    )


@pytest.mark.extended
@pytest.mark.parametrize("values", [{}, LINEAR, {"ends.junction": "mirror"}])
def test_two_ranks_agree_with_one(tmp_path, values):
    launch(pancake(values), tmp_path, ranks=2)
    assert_alike(fem_crista.load_result(tmp_path / "out"), fem_crista.simulate(pancake(values)))


@pytest.mark.parametrize(
    ("option", "seen", "gone"),
    [
        ("-crista_fieldsplit_flow_pc_type cholesky", "type: cholesky", "superlu"),
        extended("-crista_pc_factor_mat_solver_type superlu_dist", "superlu_dist", "fieldsplit"),
    ],
)
@pytest.mark.extended
def test_petsc_options_override_ours(tmp_path, option, seen, gone):
    text = launch(pancake({"time.periods": 0.02}), tmp_path, 1, f"{option} -crista_ksp_view").stdout
    assert seen in text
    assert gone not in text
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["status"] == "done"


@pytest.mark.extended
def test_the_whole_is_factorised_where_a_block_fails(monkeypatch):
    one_step = pancake({"time.periods": 0.02})
    exact = fem_crista.simulate(one_step)
    monkeypatch.setattr(jacobian_factors.BlockGaussSeidel, "try_solve", lambda *_: False)
    found = fem_crista.simulate(one_step)
    assert_alike(found, exact)
    assert found.summary["warnings"] == exact.summary["warnings"]
