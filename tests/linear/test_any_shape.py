"""The linear model beyond the paper's tube: closed forms, and its distance from the nonlinear."""

import numpy as np
import pytest
from reference_cases import VISCOSITIES, extended, gaussian, orders, relative_error, run
from shapes_in_time import (
    LINEAR,
    NONLINEAR,
    displacement,
    heights,
    scaffolded_bulge,
    scaffolded_tube,
    stop_at_step,
    template,
)

import fem_crista
from fem_crista import InputError

SHORT = {"drive.period": "40 us", "time": {"periods": 0.4, "steps_per_period": 20}}
STEADY = {"drive": None, "time": {"steady": True}}
ALL_THREE = {"coupling.curvature": 0.01, "coupling.tension": 30.0, "coupling.bending": 0.5}
DIMERS = {
    "name": "dimers",
    "region": "rim",
    "fraction": 0.3,
    "bending": 2,
    "curvature": "0.05 / nm",
}
LIPID = {"name": "lipid", "fraction": 0.2, "molecular_area": "1 nm^2", "diffusivity": "1 um^2/s"}
FREE = {"model.scaffold": None, "model.anchoring_length": None}


def pancake(values, strength):
    couplings = {key: strength * value for key, value in ALL_THREE.items()}
    couplings["coupling.curvature"] = f"{couplings['coupling.curvature']} / nm"
    return template("pancake", couplings | values)


@pytest.mark.parametrize("domain", ["axisymmetric", extended("surface")])
def test_scaffolded_tube_equals_the_closed_form_at_any_amplitude(domain):
    result = fem_crista.simulate(scaffolded_tube(domain, 0.2, LINEAR))
    frame = result.frames[-1]
    exact = scaffolded_bulge(heights(frame), 0.2)
    assert relative_error(displacement(frame), exact) < 1e-3
    area = 2 * np.pi * np.trapezoid(10 + scaffolded_bulge(np.linspace(0, 60, 601), 0.2), dx=0.1)
    assert result.summary["area_nm2"] - 1200 * np.pi == pytest.approx(area - 1200 * np.pi, rel=2e-3)
    assert any("beyond the linear range" in warning for warning in result.summary["warnings"])


@pytest.mark.extended
def test_a_free_tube_of_triangles_is_the_papers_tube():
    values = {"ends.tip": "clamped", "time": {"periods": 0.3, "steps_per_period": 20}}
    paper = run("tube_fast_drive", values).frames[-1].columns
    result = run("tube_fast_drive", values | {"model.domain": "surface"})
    frame = result.frames[-1]
    exact = np.interp(frame.points[:, 2], paper["z_nm"], paper["u_n_nm"])
    assert relative_error(displacement(frame), exact) < 2e-3


@pytest.mark.parametrize(
    "values",
    [
        STEADY,
        SHORT,
        SHORT | {"time.scheme": "bdf2"},
        extended(SHORT | {"model.volume": "fixed", "model.area": "fixed"}),
        extended(SHORT | {"model.area": "inextensible"}),
        extended(STEADY | {"model.area": "inextensible"}),
        extended(SHORT | {"model.domain": "surface", "mesh.size": "12 nm"}),
        extended(STEADY | {"species": [DIMERS]}),
    ],
)
def test_linear_and_nonlinear_differ_at_second_order(values):
    gaps = []
    for strength in 0.2, 0.1, 0.05:
        linear, nonlinear = (
            fem_crista.simulate(pancake(values | model, strength)) for model in (LINEAR, NONLINEAR)
        )
        ends = [result.frames[-1] for result in (linear, nonlinear)]
        fields = [getattr(frame, "columns", None) or frame.fields for frame in ends]
        flow = "velocity_nm_per_s" if "velocity_nm_per_s" in fields[0] else "v_s_nm_per_s"
        sums = ("junction_force_z_pN", "area_nm2", "volume_nm3")
        changes = [displacement(ends[0]) - displacement(ends[1])]
        changes += [fields[0][key] - fields[1][key] for key in (flow, "curvature_per_nm")]
        changes += [
            linear.summary[key] - nonlinear.summary[key]
            for key in sums[: 1 + 2 * ("model.volume" not in values and "model.area" not in values)]
        ]
        gaps.append([np.abs(change).max() for change in changes])
    assert orders(np.array(gaps)) == pytest.approx(2, abs=0.15)


def test_its_own_estimate_of_the_second_order_is_the_true_one():
    values = {"protons": {"prescribed": gaussian("25 nm", "8 nm", "1e-4 / nm^2")}} | STEADY
    linear, nonlinear = (fem_crista.simulate(pancake(values | m, 0.1)) for m in (LINEAR, NONLINEAR))
    true = relative_error(displacement(nonlinear.frames[-1]), displacement(linear.frames[-1]))
    assert linear.summary["second_order_share"] == pytest.approx(true, rel=0.15)
    assert not linear.summary["warnings"]
    strong = fem_crista.simulate(pancake(values | LINEAR, 1)).summary
    assert any("terms of second order" in warning for warning in strong["warnings"])


@pytest.mark.extended
def test_a_shape_that_is_not_at_rest_relaxes_first():
    values = {
        "model.domain": "axisymmetric",
        "protons.prescribed": gaussian("30 nm", "40 nm", "1 / nm^2"),
    }

    def summary(model, strength):
        coupling = {"coupling": {"reference": "1 / nm^2", "curvature": f"{strength} / nm"}}
        result = run("vesicle_prolate", values | model | coupling)
        return result.summary | {"length": np.ptp(result.profiles["z_nm"])}

    rest, weak = summary(NONLINEAR, 0), summary(LINEAR, 1e-4)
    below, above = (summary(NONLINEAR, strength) for strength in (-1e-4, 1e-4))
    for key in "length", "pressure_multiplier_pN_per_nm2", "tension_multiplier_pN_per_nm":
        assert weak[key] - rest[key] == pytest.approx((above[key] - below[key]) / 2, rel=1e-2)
    assert weak["volume_nm3"] == pytest.approx(rest["volume_nm3"], rel=1e-8)
    assert weak["max_displacement_nm"] < 0.2 < 10 < rest["max_displacement_nm"]
    assert any("is not at rest" in warning for warning in weak["warnings"])


@pytest.mark.extended
def test_a_buffer_couples_by_its_whole_titration_curve():
    membrane = {"bending_modulus": "0.1 pN*nm", "tension": "3e-4 pN/nm", **VISCOSITIES}
    values = {
        "model.scaffold": True,
        "protons.buffers.0.pka": 7.2,
        "protons.release_rate": "1e6 / s",
    }
    values |= {f"membrane.{key}": value for key, value in membrane.items()}
    values |= {"coupling": {"buffer": "cardiolipin", "curvature": 1e-3}}
    linear, nonlinear = (
        fem_crista.simulate(template("atp", values | m)) for m in (LINEAR, NONLINEAR)
    )
    assert np.ptp(linear.profiles["ph"]) > 0.5
    assert relative_error(linear.profiles["u_n_nm"], nonlinear.profiles["u_n_nm"]) < 1e-3
    for key in "atp_per_s", "potential_mV", "ph_min", "ph_at_pumps":
        assert linear.summary[key] == pytest.approx(nonlinear.summary[key], rel=1e-3)


def test_adaptive_steps_meet_fixed_ones():
    span = {"drive.period": "40 us", "time": {"periods": 0.4, "scheme": "bdf2"}}
    fine, adaptive = (
        fem_crista.simulate(pancake(LINEAR | span | pace, 1e-3)).frames[-1]
        for pace in ({"time.steps_per_period": 500}, {"time.tolerance": 1e-5})
    )
    assert relative_error(displacement(adaptive), displacement(fine)) < 1e-3


@pytest.mark.parametrize("values", [{}, extended(FREE)])
def test_a_stopped_run_goes_on_to_the_same_end(tmp_path, values):
    started = pancake(LINEAR | SHORT | values | {"time.scheme": "bdf2"}, 0.1)
    whole = fem_crista.simulate(started)
    stop_at_step(started, tmp_path, 3)
    summary = fem_crista.run(started, tmp_path, resume=True)
    last = fem_crista.load_result(tmp_path).frames[-1]
    assert relative_error(displacement(last), displacement(whole.frames[-1])) < 1e-8
    assert summary["second_order_share"] == pytest.approx(whole.summary["second_order_share"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"protons.advection": True}, "protons.advection: not used with model.mechanics"),
        ({"contact.gap": "4 nm"}, "contact: not used with model.mechanics"),
        ({"ends.junction": "paper"}, "ends.junction: 'paper' is for"),
        ({"species": [LIPID], "membrane.temperature": "310 K"}, "takes no mobile species"),
    ],
)
def test_what_has_no_first_order_here_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        pancake(LINEAR | values, 1)
