"""The linear tube against closed forms. Here R = 10 nm and κ0 = 2/75 pN nm."""

import numpy as np
import pytest
from reference_cases import orders, relative_error, run
from scipy.special import erf

UNIFORM = {
    "protons": {"prescribed": {"shape": "uniform", "amplitude": "0.05 / nm"}},
    "coupling": {"reference": "0.05 / nm", "tension": 0.2},
}
# With δσ alone, a uniform field changes R = (C00² + 2σ/κ)^(−1/2) by −R (1 − X²) δσ / (2σ0).
SETTLED = -10 * 0.75 * 0.2 / 2
RELAXATION = (2 / 75) / (100 * 1.5e-6)  # κ0 / (R² (η_b + η_s)), per s
MIRRORS = {"ends": {"junction": "mirror", "tip": "mirror"}}
STEADY = {"drive": None, "time": {"steady": True}}


def test_uniform_field_only_rescales_radius():
    profiles = run("tube_fast_drive", UNIFORM | MIRRORS | STEADY).profiles
    assert profiles["u_n_nm"] == pytest.approx(SETTLED, rel=1e-9)
    assert np.abs(profiles["u_s_nm"]).max() < 1e-9


def clamped_shape(s):
    k = (0.5 + 0.5j * np.sqrt(3)) / 10
    wave, at_end, slope = np.cosh(k * (s - 75)), np.cosh(k * 75), k * np.sinh(k * 75)
    a, b = np.linalg.solve([[at_end.real, at_end.imag], [slope.real, slope.imag]], [-1, 0])
    return SETTLED * (1 + a * wave.real + b * wave.imag)


def test_shape_converges_at_fifth_order_in_space():
    errors = []
    for size in (10, 5, 2.5):
        values = UNIFORM | STEADY | {"ends.tip": "clamped", "mesh.size": f"{size} nm"}
        profiles = run("tube_fast_drive", values).profiles
        errors.append(relative_error(profiles["u_n_nm"][0], clamped_shape(profiles["s_nm"][0])))
    assert orders(errors).mean() > 4.5


def test_steady_slip_is_where_a_run_in_time_ends():
    values = UNIFORM | {"ends.tip": "clamped", "drive": None}
    steady = run("tube_fast_drive", values | STEADY).profiles["u_s_nm"][0]
    late = run("tube_fast_drive", values | {"time": {"duration": "2 s", "step": "0.05 s"}})
    assert relative_error(steady, late.profiles["u_s_nm"][-1]) < 1e-8


ONE_SOURCE = {
    "protons.sinks": None,
    "protons.baseline": "0.1 / nm",
    "protons.sources": [{"position": "60 nm", "width": "5 nm", "rate": "600 / s"}],
}


def cosine_series(s, decay_to_amplitude):
    q = np.pi * np.arange(400)[:, None] / 150
    load = 600 * np.where(q > 0, 2, 1) / 150 * np.cos(q * 60) * np.exp(-((5 * q) ** 2) / 2)
    return (load * decay_to_amplitude(1e7 * q**2) * np.cos(q * s)).sum(axis=0)


def driven(rate, omega, t):
    """y(t) for y' = −rate y + (1 − cos ωt)/2 and y(0) = 0."""
    mean = np.where(rate > 0, -np.expm1(-rate * t) / np.maximum(rate, 1e-300), t)
    return (mean - ((np.exp(1j * omega * t) - np.exp(-rate * t)) / (rate + 1j * omega)).real) / 2


def test_protons_converge_at_fifth_order_in_space():
    errors = []
    for size in (20, 10, 5):
        time = {"duration": "0.1 ms", "step": "0.1 ms"}
        values = ONE_SOURCE | {"drive": None, "time": time, "mesh.size": f"{size} nm"}
        profiles = run("tube_fast_drive", values).profiles
        exact = cosine_series(profiles["s_nm"][-1], lambda rate: 1 / (rate + 1e4))
        errors.append(relative_error(profiles["h_per_nm"][-1], exact))
    assert orders(errors).mean() > 4.5


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2)])
def test_time_order(scheme, order):
    t, proton_errors, shape_errors = 0.35 * 2 * np.pi / 200, [], []
    for steps in (200, 400, 800):
        time = {"time": {"periods": 0.35, "steps_per_period": steps, "scheme": scheme}}
        profiles = run("tube_fast_drive", ONE_SOURCE | time).profiles
        exact = cosine_series(profiles["s_nm"][-1], lambda rate: driven(rate, 200, t))
        proton_errors.append(relative_error(profiles["h_per_nm"][-1], exact))
        u = run("tube_fast_drive", UNIFORM | MIRRORS | time).profiles["u_n_nm"][-1]
        shape_errors.append(relative_error(u, SETTLED * RELAXATION * driven(RELAXATION, 200, t)))
    assert orders(proton_errors) == pytest.approx(order, abs=0.1)
    assert orders(shape_errors) == pytest.approx(order, abs=0.1)


def test_adaptive_steps_follow_a_pulse_to_within_their_tolerance():
    pulse = {"drive": {"waveform": "step", "start": "10 ms", "stop": "25 ms"}}
    errors = []
    for tolerance in (1e-3, 1e-6):
        time = {"duration": "60 ms", "tolerance": tolerance, "scheme": "bdf2"}
        result = run("tube_fast_drive", UNIFORM | MIRRORS | pulse | {"time": time})
        on, off = (np.exp(-RELAXATION * np.maximum(result.times - t, 0)) for t in (0.01, 0.025))
        errors.append(relative_error(result.profiles["u_n_nm"][:, 0], SETTLED * (off - on)))
        assert len(result.times) < 600
    assert errors[0] < 1e-2
    assert errors[1] < 1e-4


def test_tabulated_ramp_gives_the_exact_lag(tmp_path):
    (tmp_path / "ramp.csv").write_text("t_ms,f\n0,0\n40,1\n")
    time = {"duration": "40 ms", "step": "0.05 ms", "scheme": "bdf2"}
    values = {"drive": {"file": str(tmp_path / "ramp.csv")}, "time": time}
    result = run("tube_fast_drive", UNIFORM | MIRRORS | values)
    exact = SETTLED * (result.times + np.expm1(-RELAXATION * result.times) / RELAXATION) / 0.04
    assert relative_error(result.profiles["u_n_nm"][:, 0], exact) < 1e-4


def test_prescribed_step_runs_from_minus_to_plus_its_amplitude():
    step = {"shape": "step", "position": "50 nm", "width": "2 nm", "amplitude": "0.01 / nm"}
    profiles = run("tube_fast_drive", STEADY | {"protons": {"prescribed": step}}).profiles
    exact = 0.01 * erf((profiles["s_nm"] - 50) / (2 * np.sqrt(2)))
    assert relative_error(profiles["h_per_nm"], exact) < 1e-4


@pytest.mark.parametrize(
    "time", [{"steady": True}, {"duration": "9 ms", "tolerance": 1e-4, "scheme": "bdf2"}]
)
def test_protons_balance(time):
    assert (
        run("tube_fast_drive", {"drive": None, "time": time}).summary["proton_balance_error"] < 1e-9
    )
