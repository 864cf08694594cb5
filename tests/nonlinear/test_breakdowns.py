"""Where the model ends, a run stops with status 3, says where and when, and keeps its results."""

import itertools
import json
import re

import numpy as np
import pytest
from reference_cases import CASES, gaussian, run

import fem_crista
from fem_crista.cli import main
from fem_crista.solvers.newton import Newton
from fem_crista.solvers.time_stepper import StepFailed

DRIVEN = ["time=", "time.periods=0.5", "time.steps_per_period=40", "drive.angular_frequency=20 / s"]


def failed_run(tmp_path, capsys, settings):
    flags = [word for setting in DRIVEN + settings for word in ("--set", setting)]
    assert main(["run", str(CASES / "bulge_axisymmetric.toml"), "-o", str(tmp_path), *flags]) == 3
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"
    result = fem_crista.load_result(tmp_path)
    assert len(result.times) > 3
    assert all(np.isfinite(column).all() for column in result.profiles.values())
    message = " ".join(capsys.readouterr().err.split())
    return message, float(re.search(r"t = (\S+) s", message)[1])


def test_loss_of_stiffness_is_reported_when_and_where_it_happens(tmp_path, capsys):
    message, time = failed_run(
        tmp_path, capsys, ["coupling.bending=-2", "coupling.tension=-1.9", "coupling.curvature=0"]
    )
    assert "κ falls to zero" in message
    assert float(re.search(r"z = (\S+) nm", message)[1]) == pytest.approx(60, abs=1)
    assert time == pytest.approx(np.pi / 40, rel=0.01)  # where f = 1/2


def test_a_neck_that_pinches_off_is_reported(tmp_path, capsys):
    message, _ = failed_run(
        tmp_path,
        capsys,
        ["coupling.tension=4000", "coupling.curvature=0", "protons.prescribed.width=40 nm"],
    )
    assert "pinches off" in message


def test_a_step_that_cannot_converge_ends_the_run(tmp_path, capsys, monkeypatch):
    solve, calls = Newton.solve, itertools.count()

    def solve_only_at_first(self, *arguments):
        if next(calls) > 5:
            raise StepFailed("Newton's method does not converge")
        solve(self, *arguments)

    monkeypatch.setattr(Newton, "solve", solve_only_at_first)
    assert "does not converge" in failed_run(tmp_path, capsys, [])[0]


def test_negative_stiffness_has_no_steady_state():
    with pytest.raises(fem_crista.SolverError, match="κ falls to zero"):
        run("bulge_axisymmetric", {"coupling.bending": -2})


@pytest.mark.extended
def test_a_tube_that_swells_for_ever_has_no_steady_state():
    values = {"coupling.tension": -3, "protons.prescribed": gaussian(width="1 um")}
    with pytest.raises(fem_crista.SolverError):
        run("bulge_axisymmetric", values | {"ends": {"junction": "mirror", "tip": "mirror"}})


def test_faces_that_meet_end_the_run():
    values = {
        "model.domain": "axisymmetric",
        "geometry.shape": "oblate",
        "geometry.reduced_volume": 0.4,
    }
    with pytest.raises(fem_crista.SolverError, match=r"itself|pinches"):
        run("vesicle_prolate", values)


def test_a_run_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("fem_crista.case.resources._machine_memory", lambda: 2**28)
    with pytest.raises(fem_crista.InputError, match=r"mesh\.size.*memory"):
        run("bulge_surface", {"mesh.size": "2 nm"})


def test_more_bands_than_the_forms_can_hold_are_refused():
    bands = [{"position": f"{z} nm", "width": "5 nm", "rate": "1 / s"} for z in range(31)]
    with pytest.raises(fem_crista.InputError, match="30 bands"):
        run("sphere_protons", {"protons.sources": bands})
