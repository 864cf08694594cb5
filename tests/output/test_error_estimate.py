"""The estimated error is within a factor of 3 of the true one."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from fem_crista import load_case, theory, with_values
from fem_crista.analysis.error_estimate import estimate_error
from fem_crista.cli import main
from fem_crista.terms.material import material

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


def test_run_reports_the_estimate(tmp_path, capsys, no_figures):
    case, steps = str(CASES / "tube_table1.toml"), "time.steps_per_period=20"
    assert main(["run", case, "--set", steps, "-o", str(tmp_path), "--error-estimate"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    figure = summary["error_estimate"]["figures"]["bump_to_neck"]
    assert figure["value"] == summary["bump_to_neck"]
    report = " ".join(capsys.readouterr().out.split())
    assert f"± {figure['error']:.1e}" in report and "a calibration, not a prediction" in report
