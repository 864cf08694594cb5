import json

import numpy as np
import pytest
from reference_cases import case, gaussian, table

from fem_crista import InputError, SolverError, load_case, with_values
from fem_crista.analysis.fits.fit import fit
from fem_crista.case.writer import case_text
from fem_crista.cli import main

R, LENGTH, X, TENSION, CURVATURE = 10.0, 150.0, 0.8, -0.35, 1.05
SIGMA = 1e-4  # pN/nm
KAPPA = 2 * SIGMA * R**2 / (1 - X**2)
GAIN = R * (CURVATURE - (1 + X) * TENSION)
Z = np.linspace(0, LENGTH, 61)


def tube(values=None):
    """At rest between mirrors, in a Gaussian field of peak 0.1."""
    steady = {
        "protons": {"prescribed": gaussian(amplitude="0.00138 / nm")},
        "ends": {"junction": "mirror", "tip": "mirror"},
        "time": {"steady": True},
        "drive": None,
    }
    return case("tube_table1", steady | (values or {}))


def exact_radius(z):
    """The cosine series of u + 2X R² u'' + R⁴ u'''' = A (ĥ + R² ĥ'')."""
    s, q = np.linspace(0, LENGTH, 3001), np.arange(200)[:, None] * np.pi / LENGTH
    h = 0.1 * np.exp(-((s - 60) ** 2) / (2 * 15**2))
    terms = np.trapezoid(h * np.cos(q * s), s)[:, None] * np.where(q > 0, 2, 1) / LENGTH
    k = (q * R) ** 2
    return R + GAIN * (terms * (1 - k) / (1 - 2 * X * k + k**2) * np.cos(q * z)).sum(axis=0)


def noisy(seed, noise=0.05):
    return {
        "z_nm": Z,
        "r_nm": exact_radius(Z) + noise * np.random.default_rng(seed).normal(size=61),
    }


def test_exact_radii_give_back_keys_in_the_units_of_the_case():
    start = {
        "coupling.curvature": None,
        "membrane.reduced_curvature": 0.6,
        "protons.prescribed.width": "0.012 µm",
    }
    found = fit(tube(start), noisy(0, noise=0), list(start)).parameters
    assert [item.value for item in found.values()] == pytest.approx([CURVATURE, X, 0.015], rel=1e-4)
    assert [item.unit for item in found.values()] == ["", "", "µm"]


@pytest.mark.parametrize("start", ["0 / m", "0 / nm", "1e-12 / nm"])
def test_a_key_with_a_unit_may_start_at_zero(start):
    key = "protons.prescribed.amplitude"
    found = fit(tube({key: start}), noisy(0, noise=0), [key])
    assert found.case.protons.prescribed.amplitude == pytest.approx(0.00138, rel=1e-4)


@pytest.mark.parametrize("stated", [False, pytest.param(True, marks=pytest.mark.extended)])
def test_standard_errors_match_the_scatter_over_seeds(stated):
    noise = np.linspace(0.01, 0.2, 61) if stated else 0.05
    start, errors = tube({"coupling.curvature": 0.5}), {"r_err_nm": noise} if stated else {}
    fits = [fit(start, noisy(seed, noise) | errors, ["coupling.curvature"]) for seed in range(16)]
    found = [result.parameters["coupling.curvature"] for result in fits]
    misses = np.array([(item.value - CURVATURE) / item.std for item in found])
    # Three standard errors of the mean and of the spread of 16 normal numbers.
    assert abs(misses.mean()) < 0.75
    assert misses.std(ddof=1) == pytest.approx(1, abs=0.55)
    # The radius is linear in this key, so its standard error has a closed form too.
    slope = (exact_radius(Z) - R) * R / GAIN
    exact = 1 / np.linalg.norm(slope / noise)
    assert np.mean([item.std for item in found]) == pytest.approx(
        exact, rel=1e-3 if stated else 0.07
    )


def test_a_time_series_gives_back_the_viscosity():
    """A uniform field switched on: the radius relaxes in (η_b + η_s) R² / κ0."""
    t = np.linspace(0.00013, 0.0099, 17)[:, None]
    radii = R + 0.1 * GAIN * (1 - np.exp(-t * KAPPA / (1.5e-6 * R**2)))
    start = {
        "protons.prescribed": {"shape": "uniform", "amplitude": "0.00138 / nm"},
        "time": {"duration": "10 ms", "step": "0.05 ms", "scheme": "bdf2"},
        "membrane.bulk_viscosity": "5e-9 N*s/m",
    }
    data = {"t_s": t, "z_nm": [20, 75], "r_nm": radii}
    found = fit(tube(start), data, ["membrane.bulk_viscosity"])
    assert found.parameters["membrane.bulk_viscosity"].value == pytest.approx(1e-9, rel=2e-3)
    with pytest.raises(InputError, match="the run covers 0 to"):
        fit(tube(start), data | {"t_s": 2 * t}, ["membrane.bulk_viscosity"])


def test_a_nonlinear_bulge_gives_back_its_coupling():
    bulge = table("bulge")
    data = {"z_nm": bulge["z_nm"], "r_nm": bulge["r_nm"]}
    start = case("bulge_axisymmetric", {"coupling.curvature": 0.2})
    found = fit(start, data, ["coupling.curvature"]).parameters["coupling.curvature"]
    assert found.value == pytest.approx(0.3, rel=1e-3)


def test_stationary_couplings_are_fixed_only_through_m_h(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(case_text(tube({"coupling.tension": 0}), tmp_path))
    data = noisy(1)
    rows = [
        f"{r / 1e3:.9f};{z};0.00005".replace(".", ",") for z, r in zip(Z, data["r_nm"], strict=True)
    ]
    (tmp_path / "data.csv").write_text("Crista 7\nRadius (µm);z_nm;std\n" + "\n".join(rows[::-1]))
    files = [str(tmp_path / name) for name in ("case.toml", "data.csv", "out")]
    free = ["--free", "coupling.tension", "--free", "coupling.curvature"]
    assert main(["fit", *files[:2], *free, "-o", files[2]]) == 0
    assert "cannot separate" in capsys.readouterr().out

    stored = json.loads((tmp_path / "out/fit.json").read_text(), parse_constant=pytest.fail)
    assert [item["std"] for item in stored["parameters"].values()] == [None, None]
    m_h, exact = stored["combinations"]["m_h"], KAPPA * GAIN / R**2
    assert m_h["std"] == pytest.approx(exact * 0.05 / np.linalg.norm(exact_radius(Z) - R), rel=1e-3)
    assert m_h["value"] == pytest.approx(exact, abs=3 * m_h["std"])
    fitted = load_case(tmp_path / "out/case.toml")
    assert fitted.coupling.tension == stored["parameters"]["coupling.tension"]["value"]
    assert (tmp_path / "out/fit.png").stat().st_size > 10_000
    assert main(["fit", *files[:2], *free, "-o", files[2]]) == 2


def test_other_tangled_or_idle_keys_are_named():
    free = ["protons.prescribed.amplitude", "coupling.reference", "membrane.bulk_viscosity"]
    found = fit(tube({"coupling.reference": "0.03 / nm"}), noisy(0, noise=0), free)
    ratio = found.combinations["protons.prescribed.amplitude × coupling.reference^-1"]
    assert ratio.value == pytest.approx(0.1, rel=1e-4)
    assert all(item.std is None for item in found.parameters.values())
    assert any("bulk_viscosity: it has no effect" in warning for warning in found.warnings)


def test_a_minimum_outside_the_model_is_no_result():
    """A neck needs a negative rate, which no source has."""
    start = case("tube_table1", {"time": {"steady": True}, "drive": None})
    with pytest.raises(SolverError, match="did not converge"):
        data = {"z_nm": Z, "r_nm": np.full(61, 9.0)}
        fit(
            with_values(start, {"protons.sources.0.rate": "0 / s"}),
            data,
            ["protons.sources.0.rate"],
        )


@pytest.mark.parametrize(
    ("changes", "key", "cause"),
    [
        ({"z_nm": Z + 1}, "coupling.tension", "the shape covers 0 nm to 150 nm"),
        ({"t_s": Z}, "coupling.tension", "is steady"),
        ({"r_err_nm": 0}, "coupling.tension", "must be > 0"),
        ({"radius": 1}, "coupling.tension", "named z_nm and r_nm"),
        ({"z_nm": 1, "r_nm": 10}, "coupling.tension", "more rows"),
        ({}, "coupling.tensoin", "Did you mean 'tension'"),
        ({}, "coupling.bending", "is 'stationary'"),
        ({}, "mesh.size", "physical number"),
    ],
)
def test_data_or_keys_that_cannot_be_fitted_are_refused(changes, key, cause):
    with pytest.raises(InputError, match=cause):
        fit(tube(), noisy(0) | changes, [key])
