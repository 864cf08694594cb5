"""Fits to points of a surface, to pH and to ATP. The data come from closed forms and tables."""

import json

import numpy as np
import pytest
from reference_cases import CASES, case, extended, gaussian, table
from shapes_in_time import LINEAR, NONLINEAR, scaffolded_bulge, scaffolded_tube, template

import fem_crista
from fem_crista import InputError, fit, with_values
from fem_crista.analysis.fits import search
from fem_crista.analysis.fits.measurements import read_measurements
from fem_crista.case.model_kinds import PAPER_TUBE
from fem_crista.cli import main

TRUE, NOISE = 2e-3, 0.004  # δC0 per nm, which moves the tube by 0.05 nm; and nm
WELL_MIXED = {"protons.release_rate": "1e13 / s"}


def measured_tube(seed, count=400):
    """Also the standard error that least squares must have on these points."""
    random = np.random.default_rng(seed)
    z, angle = random.uniform(1, 59, count), random.uniform(0, 2 * np.pi, count)
    r = 10 + scaffolded_bulge(z, TRUE)
    points = np.array([r * np.cos(angle), r * np.sin(angle), z])
    points += random.normal(0, NOISE, points.shape)
    data = dict(zip(("x_nm", "y_nm", "z_nm"), points, strict=True))
    return data, NOISE / np.linalg.norm(scaffolded_bulge(z, 1.0))


@pytest.mark.parametrize(
    ("domain", "model"),
    [extended("surface", LINEAR), ("axisymmetric", NONLINEAR), extended("surface", NONLINEAR)],
)
def test_points_of_a_surface_give_the_coupling_and_its_error(domain, model):
    data, std = measured_tube(0)
    found = fit(scaffolded_tube(domain, TRUE / 3, model), data, ["coupling.curvature"])
    estimate = found.parameters["coupling.curvature"]
    assert estimate.value == pytest.approx(TRUE, abs=3 * std)
    assert estimate.std == pytest.approx(std, rel=0.1)
    assert found.statistics["rms_residual_nm"] == pytest.approx(NOISE, rel=0.1)
    radial = np.hypot(found.table["x_nm"], found.table["y_nm"]) - 10
    exact = radial - scaffolded_bulge(found.table["z_nm"], estimate.value)
    assert found.table["residual_nm"] == pytest.approx(exact, abs=NOISE / 2)
    assert not found.warnings


@pytest.mark.extended
def test_the_errors_of_fits_to_points_are_their_scatter():
    scores = []
    for seed in range(24):
        data = measured_tube(seed, 100)[0] | {"err_nm": NOISE}
        found = fit(scaffolded_tube("axisymmetric", TRUE, LINEAR), data, ["coupling.curvature"])
        estimate = found.parameters["coupling.curvature"]
        scores.append((estimate.value - TRUE) / estimate.std)
    assert abs(np.mean(scores)) < 0.6
    assert np.std(scores) == pytest.approx(1, abs=0.35)


def test_a_trend_that_the_model_misses_is_seen_among_neighbours():
    data = measured_tube(1)[0]
    data["x_nm"] += 0.05
    found = fit(scaffolded_tube("axisymmetric", TRUE, LINEAR), data, ["coupling.curvature"])
    assert any("Neighbouring residuals are alike" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [("z_nm", 5, "past its end"), ("x_nm", 100, "Check the origin and the unit")],
)
def test_points_where_there_is_no_membrane_are_refused(key, change, message):
    data = measured_tube(0)[0]
    data[key] += change
    with pytest.raises(InputError, match=message):
        fit(scaffolded_tube("surface", TRUE, LINEAR), data, ["coupling.curvature"])


def without_forward_sensitivities(monkeypatch):
    monkeypatch.setattr(search, "model_kind", lambda case: PAPER_TUBE)


@pytest.mark.parametrize(
    ("name", "values", "free"),
    [
        ("pancake", LINEAR, ["membrane.bulk_viscosity", "protons.diffusivity"]),
        extended("pancake", NONLINEAR, ["membrane.bulk_viscosity", "model.anchoring_length"]),
        extended("bulge", {}, ["coupling.tension", "membrane.reduced_curvature"]),
        extended("bulge", LINEAR | {"model.domain": "surface"}, ["coupling.tension"]),
    ],
)
def test_sensitivities_from_the_factors_are_those_of_whole_runs(monkeypatch, name, values, free):
    if name == "pancake":
        time = {"drive.period": "40 us", "time": {"periods": 0.4, "steps_per_period": 10}}
        values = values | time | {"coupling.reference": "1e-6 / nm^2", "mesh.size": "3 nm"}
    started = template(name, values)
    made = fem_crista.simulate(with_values(started, {"model.domain": "axisymmetric"}))
    data = {key: made.profiles[key][-2:, 5:-5:10] for key in ("z_nm", "r_nm")}
    data |= {"r_err_nm": 0.01} | ({} if started.time.steady else {"t_s": made.times[-2:, None]})
    quick = fit(started, data, free)
    without_forward_sensitivities(monkeypatch)
    whole = fit(started, data, free)
    assert quick.statistics["runs"] <= whole.statistics["runs"] - 2 * len(free)
    for key, estimate in whole.parameters.items():
        assert quick.parameters[key].std == pytest.approx(estimate.std, rel=2e-3)


def test_one_atp_rate_with_its_error_gives_one_key(tmp_path, capsys):
    # By algebra, the well-mixed tube makes 2170.81 ATP per s.
    (data := tmp_path / "atp.csv").write_text("ATP (1/min),error\n130248.6,600\n")
    key, true = "energetics.synthases.0.rate", case("atp_tube").energetics.synthases[0].rate
    command = [
        "fit",
        str(CASES / "atp_tube.toml"),
        str(data),
        "--free",
        key,
        "-o",
        str(tmp_path / "o"),
    ]
    settings = [f"{key}={true / 2} / s", "protons.release_rate=1e13 / s"]
    assert main([*command, *(f"--set={setting}" for setting in settings)]) == 0
    found = json.loads((tmp_path / "o" / "fit.json").read_text())["parameters"][key]
    assert found["value"] == pytest.approx(true, rel=1e-4)
    above, below = (
        fem_crista.simulate(case("atp_tube", WELL_MIXED | {key: f"{true * share} / s"})).summary
        for share in (1.01, 0.99)
    )
    slope = (above["atp_per_s"] - below["atp_per_s"]) / (0.02 * true)
    assert found["std"] == pytest.approx(10 / slope, rel=1e-3)
    row = np.genfromtxt(tmp_path / "o" / "residuals.csv", delimiter=",", names=True)
    assert (row["atp_fit_per_s"], row["atp_err_per_s"]) == pytest.approx((2170.81, 10))
    assert "rms residual per s" in capsys.readouterr().out


@pytest.mark.extended
def test_atp_and_potential_together_give_two_keys():
    keys, true = ["energetics.synthases.0.rate", "energetics.pumps.0.rate"], case("atp_tube")
    data = {"atp_per_s": 2170.81, "atp_err_per_s": 10, "potential_mV": 157.6889}
    started = with_values(true, WELL_MIXED | dict.fromkeys(keys, "8000 / s"))
    with pytest.raises(InputError, match="Give atp_err_per_s, potential_err_mV"):
        fit(started, data, keys)
    found = fit(started, data | {"potential_err_mV": 1}, keys).case.energetics
    assert found.pumps[0].rate == pytest.approx(true.energetics.pumps[0].rate, rel=1e-4)
    assert found.synthases[0].rate == pytest.approx(true.energetics.synthases[0].rate, rel=1e-4)


@pytest.mark.parametrize("place", ["z", extended("xyz"), extended("triangles")])
def test_ph_at_places_gives_the_release_rate(place, tmp_path):
    true, rows = case("atp_tube"), table("atp_tube")
    rows = rows[rows["t_s"] == rows["t_s"].max()] if "t_s" in rows.dtype.names else rows
    data = {"z_nm": rows["z_nm"], "ph": rows["ph"]}
    if place != "z":
        data |= {"x_nm": 10.5 * np.cos(rows["z_nm"]), "y_nm": 10.5 * np.sin(rows["z_nm"])}
    values = {"protons.release_rate": f"{3 * true.protons.release_rate} / s"}
    values |= {"model.domain": "surface"} if place == "triangles" else {}
    found = fit(with_values(true, values), data, ["protons.release_rate"], tmp_path)
    assert found.case.protons.release_rate == pytest.approx(true.protons.release_rate, rel=3e-3)
    assert found.table["ph_fit"] == pytest.approx(found.table["ph"], abs=2e-3)
    assert found.statistics["rms_residual"] < 1e-3


@pytest.mark.extended
def test_a_potential_in_time_gives_the_capacitance():
    # With no enzymes it leaks away, at the rate leak / capacitance, towards no force at all.
    values = WELL_MIXED | {"energetics.pumps": [], "energetics.synthases": [], "drive": None}
    values |= {"energetics.matrix_ph": 7.2, "protons.ph": 7.2, "energetics.leak": "0.02 S/m^2"}
    values |= {"time": {"duration": "0.5 s", "step": "5 ms", "scheme": "bdf2"}}
    t = np.linspace(0.033, 0.5, 12)
    data = {"t_s": t, "potential_mV": case("atp_tube").energetics.potential * np.exp(-t / 0.35)}
    found = fit(case("atp_tube", values), data, ["energetics.capacitance"])
    assert found.case.energetics.capacitance == pytest.approx(0.7, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("atp_tube", {"atp_per_s": 2000}, "or as many with their errors"),
        ("atp_tube", {"x_nm": [10, 10], "y_nm": 0, "z_nm": [1, 2]}, "cannot be fitted to points"),
        ("atp_tube", {"z_nm": [1, 500], "ph": 7}, "off the membrane"),
        ("atp_tube", {"x_nm": 10, "z_nm": [1, 2], "ph": 7}, "a place needs x_nm, y_nm and z_nm"),
        ("atp_tube", {"t_s": [1, 2], "ph": 7}, "ph with such a place"),
        ("tube_table1", {"atp_per_s": [1, 2]}, "protons.ph: is required"),
    ],
)
def test_data_that_the_case_cannot_give_are_refused(name, data, message):
    with pytest.raises(InputError, match=message):
        fit(case(name), data, ["protons.diffusivity"])


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("atp_per_s,atp_err_per_s\n100,10", 10),
        ("atp_per_min,atp_per_s_err\n6000,10", 10),
        ("atp_per_min,atp_per_min_err\n6000,600", 10),
        ("potential_V;potential (mV) sd\n0,15;2", 2),
        ("POTENTIAL_MV,POTENTIAL_ERR_MV\n150,2", 2),
        ("ph_min,ph_min_err\n7,0.1", 0.1),
        ("z_nm,r_nm,r_um_err\n1,10,0.002", 2),
    ],
)
def test_an_error_has_the_unit_that_its_own_header_states(tmp_path, text, error):
    (path := tmp_path / "data.csv").write_text(text)
    assert read_measurements(path, case("tube_table1")).errors == pytest.approx([error])


def test_a_measured_column_that_is_left_out_earns_a_warning(tmp_path):
    (path := tmp_path / "data.csv").write_text("z_nm,pH,atp_per_s\n1,7,100")
    assert "has the column ph," in read_measurements(path, case("atp_tube")).warnings[0]


@pytest.mark.extended
def test_an_extreme_that_hops_among_the_nodes_has_its_true_slope():
    key, tube = "energetics.pumps.0.position", template("atp", {"protons.release_rate": "1e6 / s"})
    least = [
        fem_crista.simulate(with_values(tube, {key: f"{z} nm", "mesh.size": "0.2 nm"})).summary[
            "ph_min"
        ]
        for z in (99, 100, 101)
    ]
    found = fit(tube, {"ph_min": least[1], "ph_min_err": 1e-3}, [key]).parameters[key]
    assert found.std == pytest.approx(2e-3 / abs(least[2] - least[0]), rel=0.1)


@pytest.mark.extended
def test_a_shape_that_nothing_holds_earns_a_warning():
    values = LINEAR | {"model.domain": "axisymmetric"}
    values |= {"protons.prescribed": gaussian("30 nm", "40 nm", "1 / nm^2")}
    vesicle = case(
        "vesicle_prolate",
        values | {"coupling": {"reference": "1 / nm^2", "curvature": "1e-4 / nm"}},
    )
    made = fem_crista.simulate(vesicle).frames[-1].columns
    found = fit(vesicle, {key: made[key][::20] for key in ("z_nm", "r_nm")}, ["coupling.curvature"])
    assert any("No end holds this shape" in warning for warning in found.warnings)
