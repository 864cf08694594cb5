"""At weak coupling the nonlinear membrane follows the linear theories."""

import numpy as np
import pytest
import ufl
from reference_cases import orders, relative_error, run
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from shapes_in_time import displacement, heights, scaffolded_bulge, scaffolded_tube

import fem_crista
from fem_crista import Moduli

SHORT = {"time": {"periods": 0.6, "steps_per_period": 30}}
STEADY = {"drive": None, "time": {"steady": True}}


def gap_to_linear(values, strength):
    couplings = {"tension": -0.35, "curvature": 1.05, "bending": 2.0}
    values = (
        {"ends.tip": "clamped"}
        | values
        | {f"coupling.{key}": strength * value for key, value in couplings.items()}
    )
    linear = run("tube_fast_drive", values).profiles
    nonlinear = run("tube_fast_drive", values | {"model.mechanics": "nonlinear"}).profiles
    radius = CubicSpline(linear["z_nm"][0], linear["r_nm"], axis=1)
    return np.abs(radius(nonlinear["z_nm"][0]) - nonlinear["r_nm"]).max()


@pytest.mark.parametrize(
    "values",
    [SHORT, STEADY, SHORT | {"ends.junction": "mirror", "time.scheme": "bdf2"}],
    ids=["in time", "at rest", "mirror and BDF2"],
)
def test_nonlinear_and_linear_tubes_differ_at_second_order(values):
    gaps = [gap_to_linear(values, strength) for strength in (2, 1, 0.5)]
    assert orders(gaps) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("domain", ["axisymmetric", "surface"])
def test_scaffolded_tube_follows_the_closed_form(domain):
    result = fem_crista.simulate(scaffolded_tube(domain, 1e-5))
    frame = result.frames[-1]
    u, exact = displacement(frame), scaffolded_bulge(heights(frame), 1e-5)
    assert result.summary["anchoring_length_nm"] == pytest.approx(10)
    assert relative_error(u, exact) < 1e-3


def test_a_law_gives_the_radius_of_the_tube_that_it_describes():
    def saturating(h, rest, change):
        share = ufl.tanh(h)
        return Moduli(*(value + share * slope for value, slope in zip(rest, change, strict=True)))

    values = {
        "protons.prescribed": {"shape": "uniform", "amplitude": "0.02 / nm"},
        "ends": {"junction": "mirror", "tip": "mirror"},
    }
    result, share = run("bulge_axisymmetric", values, law=saturating), np.tanh(2)
    kappa, sigma, c0 = 0.02 / 0.91 * (1 + 0.5 * share), 1e-4 * (1 - 0.8 * share), 0.03 * (1 + share)
    radius = (c0**2 + 2 * sigma / kappa) ** -0.5
    assert result.profiles["r_nm"] == pytest.approx(radius, rel=1e-8)
    assert result.summary["tip_force_z_pN"] == pytest.approx(
        2 * np.pi * kappa * (1 / radius - c0), rel=1e-7
    )


def test_a_law_that_ufl_cannot_read_is_refused():
    with pytest.raises(fem_crista.InputError, match=r"ufl\.exp"):
        run("bulge_axisymmetric", law=lambda h, rest, change: (rest[0], rest[1]))


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2)])
def test_time_order_through_a_large_swelling(scheme, order):
    # Between mirrors the tube stays a cylinder: (η_b + η_s) r'/r = κ (1/r² − C0²)/2 − σ.
    def swelling(t, r):
        sigma = 1e-4 * (1 - 0.9 * np.sin(50 * t) ** 2)
        return r * (0.02 / 0.91 * (r**-2 - 0.03**2) / 2 - sigma) / 1.5e-6

    exact = solve_ivp(swelling, (0, np.pi / 100), [10.0], rtol=1e-12, atol=1e-12).y[0, -1]
    errors = []
    for steps in (60, 240):
        values = {
            "geometry.length": "20 nm",
            "coupling": {"reference": "0.01 / nm", "tension": -0.9},
            "protons.prescribed": {"shape": "uniform", "amplitude": "0.01 / nm"},
            "drive.angular_frequency": "100 / s",
            "ends": {"junction": "mirror", "tip": "mirror"},
            "time": {"periods": 0.5, "steps_per_period": steps, "scheme": scheme},
        }
        errors.append(relative_error(run("bulge_axisymmetric", values).profiles["r_nm"][-1], exact))
    assert exact > 15
    assert orders(errors) / 2 == pytest.approx(order, abs=0.2)
