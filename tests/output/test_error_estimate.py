"""The estimated error is within a factor of 3 of the true one."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import tethers
from reference_cases import VISCOSITIES
from templates import template

from fem_crista import SolverError, load_case, make_case, simulate, theory, with_values
from fem_crista.analysis import error_estimate
from fem_crista.analysis.error_estimate import estimate_error
from fem_crista.case.material import material
from fem_crista.cli import main
from fem_crista.configuration.numerics import Numerics
from fem_crista.models.nonlinear.integrator import Integrator

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def check():
    def check(case, key, exact):
        figure = estimate_error(case)["figures"][key]
        ratio = figure["error"] / abs(figure["value"] - exact)
        assert 1 / 3 < ratio < 3

    return check


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2"])
@pytest.mark.parametrize("pace", [{"step": "0.25 ms"}, {"tolerance": 1e-3}], ids=["fixed", "tol"])
def test_time_error_of_a_swelling_tube(scheme, pace, check):
    changes = {
        "protons": {"prescribed": {"shape": "uniform", "amplitude": "0.005 / nm"}},
        "drive": {"waveform": "step"},
        "ends": {"junction": "mirror", "tip": "mirror"},
        "time": {"duration": "5 ms", "scheme": scheme, **pace},
    }
    case = with_values(load_case(CASES / "tube_fast_drive.toml"), changes)
    # With no flow along the tube, (η_b + η_s) du/dt + κ0 u / R² = (m_h − R w_h) ĥ.
    membrane = material(case)
    stiffness, viscosity = membrane.bending_modulus / 100, 1.5e-6
    load = 0.1 * (membrane.moment_coupling(10) - 10 * membrane.flow_coupling(10))
    exact = load / stiffness * -math.expm1(-5e-3 * stiffness / viscosity)
    check(case, "max_displacement_nm", abs(exact))


def test_mesh_error_of_a_linear_tube(check):
    field = {
        "shape": "gaussian",
        "position": "600 nm",
        "width": "10 nm",
        "amplitude": "0.0138 / nm",
    }
    changes = {
        "geometry.length": "1200 nm",
        "protons": {"prescribed": field},
        "drive": None,
        "ends": {"junction": "mirror", "tip": "mirror"},
        "time": {"steady": True},
        "mesh.size": "15 nm",
    }
    s = np.linspace(-100, 100, 100_001)
    exact = theory.static_displacement(
        s, np.exp(-(s**2) / 200), 10, 0.8, tension=-0.35, curvature=1.05
    )
    check(load_case(CASES / "tube_table1.toml", changes), "max_displacement_nm", exact.max())


@pytest.mark.parametrize(("domain", "size"), [("axisymmetric", "30 nm"), ("surface", "45 nm")])
@pytest.mark.extended
def test_mesh_error_of_a_vesicles_energy(domain, size, check):
    case = load_case(CASES / "vesicle_prolate.toml", {"model.domain": domain, "mesh.size": size})
    check(case, "bending_energy_over_8pi_kappa", 1.3874404)


SQUEEZED_TUBE = {
    "geometry": {"kind": "tube", "radius": "20 nm", "length": "40 nm"},
    "model": {"mechanics": "nonlinear", "pressure": "-50 kPa"},
    "membrane": {"bending_modulus": "82 pN*nm", "reduced_curvature": 0, **VISCOSITIES},
    "contact": {"gap": "30 nm"},
    "ends": {"junction": "mirror", "tip": "mirror"},
    "time": {"steady": True},
}


def test_the_bar_of_a_tube_that_rests_on_its_gap_covers_the_penaltys_overlap():
    found = estimate_error(make_case(SQUEEZED_TUBE))
    for key, exact in ("max_displacement_nm", 5), ("min_gap_nm", 30), ("area_nm2", 1200 * math.pi):
        figure = found["figures"][key]
        assert 1 < figure["contact"] / abs(figure["value"] - exact) < 1.5
        assert figure["error"] == pytest.approx(figure["contact"], rel=1e-2)
        assert figure["extrapolated"] == pytest.approx(exact, rel=1e-5)
    assert found["refined"] == {
        **{"mesh.size": "0.8 nm", "update_interval": 0.5},
        **{"contact_stiffness": 16, "tolerance": 0.1},
    }


def test_a_penalty_that_cannot_be_stiffened_is_softened_instead(monkeypatch):
    solved = error_estimate._solved

    def only_if_soft(*arguments):
        if getattr(arguments[-1], "contact_stiffness", 1) > 1:
            raise SolverError("Newton's method does not converge")
        return solved(*arguments)

    monkeypatch.setattr(error_estimate, "_solved", only_if_soft)
    found = estimate_error(make_case(SQUEEZED_TUBE))
    figure = found["figures"]["max_displacement_nm"]
    assert found["refined"]["contact_stiffness"] == 0.25
    assert 1 < figure["error"] / (figure["value"] - 5) < 1.5


def test_a_loose_tolerance_of_newtons_method_shows_in_its_share(monkeypatch):
    time = {"duration": "10 us", "step": "1 us"}
    case = with_values(make_case(SQUEEZED_TUBE), {"contact": None, "time": time})
    tight = simulate(case).summary["max_displacement_nm"]
    attempt = Integrator.attempt
    monkeypatch.setattr(Integrator, "attempt", lambda self, step: attempt(self, step, 1e6))
    figure = estimate_error(case)["figures"]["max_displacement_nm"]
    assert 1 < figure["tolerance"] / abs(figure["value"] - tight) < 1.5


@pytest.mark.extended
def test_the_bar_of_a_pancake_with_dimers_covers_a_finer_mesh_and_its_shorter_updates():
    case = template("dimers")
    figure = estimate_error(case)["figures"]["energy_pN_nm"]
    finer = simulate(with_values(case, {"mesh.size": "0.52 nm"})).summary["energy_pN_nm"]
    # Updates shorten with the cells, and their error is of first order.
    true_error = abs(finer - figure["value"]) / (1 - 1 / 2)
    assert 1 < figure["updates"] / true_error < 1.5
    assert figure["error"] < 5 * true_error


@pytest.mark.extended
def test_the_bar_of_a_tether_that_was_remeshed_covers_its_force():
    case = make_case(tethers.DISC | {"pull": {"height": "60 nm"}, "mesh": {"size": "6 nm"}})
    figure = estimate_error(case)["figures"]["pull_force_pN"]
    assert 1 < figure["error"] / abs(figure["value"] - tethers.force(60)) < 5
    remeshed = error_estimate._solved(case, None, None, numerics=Numerics(remeshing_interval=0.5))
    change = abs(remeshed.headline_values()["pull_force_pN"] - figure["value"])
    assert change > 0
    assert figure["remeshing"] == pytest.approx(1.25 * max(change - figure["mesh"], 0))


def test_run_reports_the_estimate(tmp_path, capsys, no_figures):
    case, steps = str(CASES / "tube_table1.toml"), "time.steps_per_period=20"
    assert main(["run", case, "--set", steps, "-o", str(tmp_path), "--error-estimate"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    figure = summary["error_estimate"]["figures"]["bump_to_neck"]
    assert figure["value"] == summary["bump_to_neck"]
    report = " ".join(capsys.readouterr().out.split())
    assert f"± {figure['error']:.1e}" in report and "a calibration, not a prediction" in report
