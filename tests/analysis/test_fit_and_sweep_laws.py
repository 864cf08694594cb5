"""In a uniform field between mirrors, a tube stays a cylinder with 1/r² = C0² + 2σ/κ."""

import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import ufl
from reference_cases import VISCOSITIES, extended

from fem_crista import InputError, Moduli, fit, make_case, sweep, with_values
from fem_crista.analysis.fits.linearised_law import linearised_material
from fem_crista.analysis.sweeps.portability import pack, unpack
from fem_crista.case.schema import with_law

R, X, KAPPA, TENSION, H = 10.0, 0.4, 10.0, -0.2, 0.5
SIGMA = KAPPA * (1 - X**2) / (2 * R**2)
TUBE = make_case(
    {
        "geometry": {"kind": "tube", "length": "10 nm", "radius": "10 nm"},
        "model": {"mechanics": "nonlinear"},
        "membrane": {"reduced_curvature": X, "bending_modulus": "10 pN*nm", **VISCOSITIES},
        "coupling": {"reference": "0.01 / nm", "tension": TENSION, "bending": "stationary"},
        "protons": {"prescribed": {"shape": "uniform", "amplitude": "0.005 / nm"}},
        "ends": {"junction": "mirror", "tip": "mirror"},
        "time": {"steady": True},
    }
)
CURVATURES = [-0.1, -0.05, 0.0, 0.05, 0.1, 0.15]
VARY = {"coupling.curvature": CURVATURES}


def saturating(h, rest, change, steepness=2):
    return Moduli(
        rest.bending_modulus + ufl.tanh(h) / 2 * change.bending_modulus,
        rest.tension + ufl.tanh(3 * h) * change.tension,
        rest.spontaneous_curvature + ufl.tanh(steepness * h) * change.spontaneous_curvature,
    )


def bending_change(curvature):
    """The 'stationary' δκ, with which the linear law has w_h = 0."""
    return 2 * (KAPPA * (1 - X) * curvature - TENSION * SIGMA * R**2) / (1 - X) ** 2


def exact_radius(curvature):
    kappa = KAPPA + np.tanh(H) / 2 * bending_change(curvature)
    sigma = SIGMA * (1 + np.tanh(3 * H) * TENSION)
    return (((X + np.tanh(2 * H) * curvature) / R) ** 2 + 2 * sigma / kappa) ** -0.5


def exact_couplings(curvature):
    """m_h and w_h, with the slopes 1/2, 3 and 2 of the law."""
    d_kappa, d_sigma, d_c = bending_change(curvature) / 2, 3 * TENSION * SIGMA, 2 * curvature / R
    excess = (1 - X) / R
    flow = d_sigma + excess**2 * d_kappa / 2 - KAPPA * excess * d_c
    return np.array([excess * d_kappa - KAPPA * d_c, flow])


def assert_is_exact(displacements):
    exact = np.abs(exact_radius(np.array(CURVATURES)) - R)
    np.testing.assert_allclose(displacements, exact, rtol=1e-6)


@pytest.mark.extended
def test_a_fit_reports_the_couplings_of_the_slope_of_its_law(tmp_path):
    data = {"z_nm": [1, 4, 6, 9], "r_nm": exact_radius(0.1), "r_err_nm": 0.02}
    fit(TUBE, data, ["coupling.curvature"], tmp_path, law=functools.partial(saturating))
    stored = json.loads((tmp_path / "fit.json").read_text())
    std = 0.02 / np.sqrt(4) * 2e-6 / abs(exact_radius(0.1 + 1e-6) - exact_radius(0.1 - 1e-6))
    key = stored["parameters"]["coupling.curvature"]
    assert [key["value"], key["std"]] == pytest.approx([0.1, std], rel=1e-4)
    found = [stored["combinations"][name] for name in ("m_h", "w_h")]
    assert [item["value"] for item in found] == pytest.approx(exact_couplings(0.1), rel=1e-4)
    slopes = np.abs(exact_couplings(1) - exact_couplings(0))
    assert [item["std"] for item in found] == pytest.approx(slopes * std, rel=1e-3)
    assert stored["law"] == "saturating"
    assert "the law 'saturating'" in (tmp_path / "case.toml").read_text()


@pytest.mark.parametrize(
    ("share", "slope"),
    [
        (lambda h: h / (0.25 + h), 4),
        (lambda h: ufl.exp(-3 * h) - 1, -3),
        (lambda h: ufl.min_value(2 * h, 1), 2),
        (lambda h: ufl.conditional(h > 0.1, h - 0.1, 0), 0),
        (lambda h: h**2, 0),
        (abs, None),
        (ufl.sqrt, None),
        (lambda h: ufl.max_value(h, 0), None),
        (lambda h: ufl.conditional(h > 0, 1, 0), None),
        (lambda h: 1 / (1 + ufl.exp(-h)), None),  # not the case's membrane at ĥ = 0
    ],
)
def test_a_law_has_couplings_only_if_it_has_one_slope_at_rest(share, slope):
    def law(h, rest, change):
        return rest._replace(tension=rest.tension + share(h) * change.tension)

    found = linearised_material(with_law(TUBE, law), R)
    if slope is None:
        assert found is None
    else:
        couplings = [found.moment_coupling(R), found.flow_coupling(R)]
        assert couplings == pytest.approx([0, slope * TENSION * SIGMA], abs=1e-12)


@pytest.mark.extended
def test_a_sweep_follows_its_law_and_resumes_with_no_other(tmp_path):
    result = sweep(TUBE, VARY, tmp_path, law=saturating)
    assert_is_exact(result.measures["max_displacement_nm"].filled(np.nan))
    for other in None, functools.partial(saturating, steepness=2.000001):
        with pytest.raises(InputError, match="differs in the law"):
            sweep(TUBE, VARY, tmp_path, law=other, resume=True)


def test_a_sweep_does_not_drop_its_law_for_the_linear_model():
    result = sweep(TUBE, {"model.mechanics": "linear,nonlinear"}, law=saturating)
    assert result.status.tolist() == ["invalid", "ok"]
    with pytest.raises(InputError, match="a law needs"):
        sweep(with_values(TUBE, {"model.mechanics": "linear"}), VARY, law=saturating)


def signing(h, rest, change):
    Path(f"{os.getpid()}.signed").touch()
    return saturating(h, rest, change)


def sweep_in_two_processes(workers):
    def wait_for_the_other(done, total):
        """Or else this process might finish all the runs before the other has started."""
        deadline = time.monotonic() + 120
        while done and len(list(Path().glob("*.signed"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)

    result = sweep(TUBE, VARY, law=signing, workers=workers, progress=wait_for_the_other)
    assert_is_exact(result.measures["max_displacement_nm"].filled(np.nan))


@pytest.mark.parametrize("way", [extended("local workers"), "mpiexec"])
def test_workers_and_ranks_follow_a_law_from_a_script(tmp_path, way):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2"]
    script = [sys.executable, __file__]
    command = [*launcher, *script] if way == "mpiexec" else [*script, "2"]
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("*.signed"))) == 2


def test_a_law_that_would_not_reach_the_workers_whole_is_refused(monkeypatch):
    with pytest.raises(InputError, match="Workers cannot receive"):
        sweep(TUBE, VARY, law=lambda *given: saturating(*given), workers=2)
    with monkeypatch.context() as edited:
        edited.setattr(saturating, "__defaults__", (5,))
        parcel = pack(with_law(TUBE, saturating))
    with pytest.raises(InputError, match="not the law that it is here"):
        unpack(parcel)
    monkeypatch.delattr(sys.modules[__name__], "saturating")
    with pytest.raises(InputError, match="a worker cannot find it"):
        unpack(parcel)


if __name__ == "__main__":
    sweep_in_two_processes(int(sys.argv[1]) if sys.argv[1:] else None)
