"""pH, potential and ATP on a rigid shape, against collocation, finite volumes and algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import ufl
from finite_volumes import ATP_TUBE, Crista, Solver, band, tube
from reference_cases import case, orders, run, table
from scipy.optimize import brentq

import fem_crista
from fem_crista import Parameter, Term, with_values
from fem_crista.simulation import Simulation
from fem_crista.solvers.time_stepper import TimeStep

DOMAINS = "axisymmetric", "surface"
THERMAL = 26.713733  # kT/e at 310 K, in mV
BULK = THERMAL * np.log(10) * (7.8 - 7.2)  # what the two bulk pHs add to the force
LIPID = {"name": "lipid", "density": "0.1 / nm^2", "pka": 7.5}


def heights_and_ph(frame):
    if isinstance(frame, fem_crista.Profile):
        return frame.columns["z_nm"], frame.columns["ph"]
    return frame.points[:, 2], frame.fields["ph"]


def assert_agrees(frame, figures, exact):
    """To the stated accuracy."""
    z, ph = heights_and_ph(frame)
    inside = (z > 0.1) & (z < 299.9)  # the reference has no values at the very ends
    assert ph[inside] == pytest.approx(exact.ph(z[inside]), abs=1e-3)
    assert figures["potential_mV"] == pytest.approx(exact.potential_mV, abs=0.02)
    assert figures["atp_per_s"] == pytest.approx(exact.atp_per_s, rel=2e-3)
    assert max(figures["proton_balance_error"], figures["charge_balance_error"]) < 1e-9


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_reference_tube(domain):
    result, exact = run("atp_tube", {"model.domain": domain}), table("atp_tube")
    z, ph = heights_and_ph(result.frames[-1])
    assert ph == pytest.approx(np.interp(z, exact["z_nm"], exact["ph"]), abs=1e-3)
    assert result.summary["potential_mV"] == pytest.approx(155.880, abs=1e-3)
    assert result.summary["atp_per_s"] == pytest.approx(2016.44, rel=1e-5)
    assert not result.summary["warnings"]


def test_the_finite_volumes_agree_with_the_collocation():
    exact, ours = table("atp_tube"), Solver(ATP_TUBE).steady()
    assert ours.ph(exact["z_nm"]) == pytest.approx(exact["ph"], abs=2e-5)
    assert (ours.potential_mV, ours.atp_per_s) == pytest.approx((155.880, 2016.44), rel=5e-6)


@pytest.mark.parametrize(
    ("domain", "sizes"), [("axisymmetric", [12, 6, 3]), ("surface", [24, 12, 6])]
)
def test_the_ph_converges_at_third_order(domain, sizes):
    exact, errors = Solver(replace(ATP_TUBE, meridian=tube(cells=12000))).steady(), []
    for size in sizes:
        frame = run("atp_tube", {"model.domain": domain, "mesh.size": f"{size} nm"}).frames[-1]
        z, ph = heights_and_ph(frame)
        errors.append(np.sqrt(np.mean((ph - exact.ph(z)) ** 2)))
    assert orders(errors).mean() > 2.7


def well_mixed(leak=0.02, stalls=(210, 150)):
    """The potential and the ATP per s."""
    pumps, synthases = band(100, 30, 8000)[1], band(270, 10, 6000)[1]

    def back(force):
        return synthases * np.tanh(2.7 * (force - stalls[1]) / (2 * THERMAL))

    def net(force):
        leaking = leak * 1e-21 / 1.602176634e-19 * 9000 * np.pi * force
        return pumps * np.tanh(4 * (stalls[0] - force) / (2 * THERMAL)) - back(force) - leaking

    force = brentq(net, 0, 400)
    return force - BULK, back(force) / 2.7


def potential_and_atp(result):
    return result.summary["potential_mV"], result.summary["atp_per_s"]


MIXED = {"protons.release_rate": "1e13 / s"}


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_well_mixed_tube_obeys_the_algebra(domain):
    assert well_mixed() == pytest.approx((157.6889, 2170.81), rel=2e-6)
    result = run("atp_tube", MIXED | {"model.domain": domain})
    assert potential_and_atp(result) == pytest.approx(well_mixed(), rel=5e-6)


def test_a_potential_that_saturated_enzymes_move_slowly_is_followed_to_its_end():
    values = {"energetics.pumps.0.stall": "330 mV", "energetics.synthases.0.stall": "30 mV"}
    values |= {"energetics.leak": None, "energetics.potential": "0 mV"}
    result = run("atp_tube", MIXED | values)
    exact = well_mixed(leak=0, stalls=(330, 30))
    assert potential_and_atp(result) == pytest.approx(exact, rel=5e-6)


def test_with_no_adp_and_no_leak_the_pumps_stall():
    time = {"duration": "1 s", "tolerance": 1e-4, "scheme": "bdf2"}
    idle = {"time": time, "drive": {"waveform": "step", "start": "2 s"}}
    for values in {"energetics.synthases.0.rate": "0 / s"}, idle:
        summary = run("atp_tube", values | {"energetics.leak": "0 S/m^2"}).summary
        assert summary["potential_mV"] + BULK == pytest.approx(210, abs=1e-4)
        assert (summary["ph_min"], summary["ph_max"]) == pytest.approx((7.2, 7.2))
        assert (summary["atp_per_s"], summary["pumped_per_s"]) == pytest.approx((0, 0), abs=1e-2)
        assert max(summary["proton_balance_error"], summary["charge_balance_error"]) < 1e-9


def test_a_synthase_below_its_stall_spends_atp_to_make_up_for_the_leak():
    result = run("atp_tube", {"energetics.pumps.0.rate": "0 / s"})
    assert result.summary["atp_per_s"] < -100
    assert result.summary["ph_at_synthases"] < 7.2
    assert "ph_at_pumps" not in result.summary
    assert_agrees(result.frames[-1], result.summary, Solver(replace(ATP_TUBE, pumps=())).steady())


def test_the_density_stays_positive_where_a_synthase_depletes_it():
    values = {"energetics.synthases.0.stall": "70 mV", "protons.release_rate": "1e7 / s"}
    values |= {"energetics.synthases.0.rate": "3e4 / s", "energetics.pumps.0.rate": "4e4 / s"}
    pumps, synthases = (*band(100, 30, 4e4), 210, 4), (*band(270, 10, 3e4), 70, 2.7)
    exact = Solver(Crista(tube(cells=6000), (pumps,), (synthases,), release=1e7)).steady()
    result = run("atp_tube", values)
    assert 0 < 1 + result.profiles["h_per_nm2"].min() / (0.602214076 * 10**-7.2) < 0.01
    assert_agrees(result.frames[-1], result.summary, exact)
    coarse = run("atp_tube", values | {"mesh.size": "4 nm"})
    assert any("too coarse for the pH" in text for text in coarse.summary["warnings"])


@pytest.mark.parametrize("domain", DOMAINS)
def test_buffers_an_open_end_and_a_drive(domain):
    values = {"protons.buffers": [LIPID], "protons.open_ends": ["tip"], "model.domain": domain}
    values |= {"protons.release_rate": "2e7 / s", "drive.period": "40 ms", "output.every": 50}
    values["time"] = {"periods": 0.75, "steps_per_period": 200, "scheme": "bdf2"}
    result = run("atp_tube", values | ({"mesh.size": "10 nm"} if domain == "surface" else {}))
    crista = replace(ATP_TUBE, buffers=((0.1, 7.5),), open_ends=(False, True), release=2e7)
    exact = Solver(crista).states(result.times[1:], lambda t: np.sin(np.pi * t / 0.04) ** 2)
    for index, state in enumerate(exact, 1):
        row = {name: column[50 * index] for name, column in result.history.items()}
        assert_agrees(result.frames[index], row, state)


def test_adaptive_steps_pass_a_switch_that_the_protons_follow_faster_than_the_clock():
    values = MIXED | {"drive": {"start": "10 s", "stop": "10.004 s"}}
    time = {"duration": "10.004 s", "tolerance": 1e-6, "scheme": "bdf2"}
    result = run("atp_tube", values | {"time": time, "mesh.size": "6 nm"})
    solver = Solver(replace(ATP_TUBE, release=1e13, meridian=tube(cells=300)))
    (exact,) = solver.states([10.004], lambda t: float(t > 10), [10.0])
    assert_agrees(result.frames[-1], result.summary, exact)


def test_plain_sources_and_sinks_take_a_ph_a_buffer_a_release_and_an_open_end():
    ring = {"position": "100 nm", "width": "30 nm", "rate": "8000 / s"}
    sink = {"position": "270 nm", "width": "10 nm", "rate": "5e11 nm^2/s"}
    values = {"energetics": None, "membrane": None, "drive.period": "40 ms"}
    values |= {"protons.sources": [ring], "protons.sinks": [sink], "protons.buffers": [LIPID]}
    values |= {"protons.open_ends": "junction", "protons.release_rate": "1e6 / s"}
    values["time"] = {"periods": 0.75, "tolerance": 1e-6, "scheme": "bdf2"}
    result = run("atp_tube", values)
    crista = Crista(tube(), source=band(100, 30, 8000), sink=band(270, 10, 5e11), leak=0)
    crista = replace(crista, buffers=((0.1, 7.5),), open_ends=(True, False), release=1e6)
    (exact,) = Solver(crista).states([0.03], lambda t: np.sin(np.pi * t / 0.04) ** 2)
    z, ph = heights_and_ph(result.frames[-1])
    assert ph[1:] == pytest.approx(exact.ph(z[1:]), abs=1e-3)
    assert result.summary["proton_balance_error"] < 1e-9


def test_the_default_mesh_resolves_a_short_decay_length_with_no_ph():
    protons = {"diffusivity": "1e7 nm^2/s", "baseline": "1e-6 / nm^2", "release_rate": "4e7 / s"}
    protons |= {"open_ends": ["junction"], "sources": [{"region": "tube", "rate": "600 / s"}]}
    values = {"energetics": None, "membrane": None, "protons": protons, "geometry.length": "30 nm"}
    result = run("atp_tube", values)
    z, h = (result.profiles[name][0] for name in ("z_nm", "h_per_nm2"))
    assert h * 900 * np.pi * 4e7 / 600 == pytest.approx(1 - np.exp(-z / 0.5), abs=1e-4)
    assert result.summary["proton_balance_error"] < 1e-9
    coarse = run("atp_tube", values | {"mesh.size": "1 nm"})
    assert any("decay length" in text for text in coarse.summary["warnings"])


def test_entries_with_other_kinetics_act_side_by_side():
    other = {"position": "200 nm", "width": "20 nm", "rate": "2000 / s", "stall": "175 mV"}
    result = run("atp_tube", {"energetics.synthases.1": other | {"protons_per_cycle": 3.3}})
    synthases = (*ATP_TUBE.synthases, (*band(200, 20, 2000), 175, 3.3))
    exact = Solver(replace(ATP_TUBE, synthases=synthases)).steady()
    assert_agrees(result.frames[-1], result.summary, exact)
    assert result.summary["ph_at_synthases"] == pytest.approx(exact.ph_at_synthases, abs=1e-4)


@pytest.mark.parametrize("release", [0, 1e6])
def test_the_modes_are_those_of_the_finite_volumes(release):
    values = {"protons.buffers": [LIPID], "protons.release_rate": f"{release} / s"}
    found = fem_crista.stability(case("atp_tube", values), count=3, axisymmetric_only=True)
    solver = Solver(
        replace(ATP_TUBE, meridian=tube(cells=400), buffers=((0.1, 7.5),), release=release)
    )
    y = solver.steady().y
    matrix = solver.stiffness(y, 1.0).toarray() / solver.capacities(y)[:, None]
    # With no release, protons less charge are conserved, which is no mode.
    exact = np.sort(scipy.linalg.eigvals(matrix).real)[::-1][release == 0 :][:3]
    assert found.growth_rates_per_s == pytest.approx(exact, rel=5e-4)
    assert found.stable
    assert np.abs(found.modes[0].columns["mode_ph"]).max() == pytest.approx(1, rel=1e-3)
    rates, vectors = scipy.linalg.eig(matrix)
    shape = (vectors[:, np.abs(rates - exact[0]).argmin()].real / y)[:-1]
    mode = found.modes[0].columns
    assert np.interp(solver.z, mode["z_nm"], mode["mode_ph"]) == pytest.approx(
        shape / shape[np.abs(shape).argmax()], abs=2e-3
    )


class Ohmic(Term):
    gain = Parameter("1/mV", "40 / V")

    def rate_law(self, state, enzyme):
        if enzyme.kind == "synthase":
            return None
        # The force as a user would write it, less the same as it is given.
        force = state["potential"] + enzyme.thermal_voltage * ufl.ln(10) * (7.8 - state["ph"])
        drop = enzyme.stall - 2 * force + enzyme.proton_motive_force
        return self.gain * drop * enzyme.protons_per_cycle / 4


def test_a_rate_law_of_ones_own():
    result = fem_crista.simulate(with_values(case("atp_tube"), {}, terms=[Ohmic]))
    laws = (lambda stall, m, force, thermal: 0.04 * (stall - force), ATP_TUBE.laws[1])
    assert_agrees(result.frames[-1], result.summary, Solver(replace(ATP_TUBE, laws=laws)).steady())


def test_a_sweep_and_an_error_estimate_have_the_new_figures():
    swept = fem_crista.sweep(
        case("atp_tube", MIXED), {"energetics.leak": "0 S/m²,2 µS/cm²"}, workers=1
    )
    exact = np.transpose([well_mixed(leak=0), well_mixed()])
    assert swept.measures["potential_mV"].tolist() == pytest.approx(exact[0], rel=5e-6)
    assert swept.measures["atp_per_s"].tolist() == pytest.approx(exact[1], rel=5e-6)

    values = {"time": {"duration": "4 ms", "step": "0.2 ms"}}
    figures = fem_crista.estimate_error(case("atp_tube", values))["figures"]
    (exact,) = Solver(ATP_TUBE).states([4e-3])
    for name in "potential_mV", "atp_per_s", "ph_at_synthases":
        error = abs(figures[name]["value"] - getattr(exact, name))
        assert figures[name]["error"] == pytest.approx(error, rel=0.1)


def test_a_release_too_slow_to_resolve_is_refused_and_its_remedy_gives_the_slow_limit():
    with pytest.raises(fem_crista.InputError, match="release_rate: this is too slow") as refusal:
        run("atp_tube", {"protons.release_rate": "1e-6 / s"})
    least = str(refusal.value).split("at least ")[1].split(",")[0]
    result = run("atp_tube", {"protons.release_rate": least})
    (exact,) = Solver(replace(ATP_TUBE, release=100)).states([2e4])
    assert_agrees(result.frames[-1], result.summary, exact)


def test_the_balance_errors_measure_a_step_that_stores_nothing():
    """The initial state is entered as if it ended a step, and so has lost its net flux."""
    in_time = case("atp_tube", {"time": {"duration": "1 ms", "step": "1 ms"}})
    model, seconds = Simulation(in_time)._model, 1e-3
    step = TimeStep(seconds, 1.0, (1 / seconds, -1 / seconds, 0.0))
    model._balances.record_step(step, model.solution, model.integrator.discretisation)
    solver = Solver(ATP_TUBE)
    fluxes = np.array(solver.fluxes(np.append(1 + 0 * solver.z, 150), 1.0)[:3]) @ solver.areas
    lost, enzymes = fluxes.sum() * seconds, ATP_TUBE.pumps[0][1] + ATP_TUBE.synthases[0][1]
    # Each term of the force counts in the leak's turnover: Δψ, both pHs, and kT/e.
    leaking = -fluxes[2] / (150 + BULK) * (150 + THERMAL * (np.log(10) * (7.8 + 7.2) + 1))
    turnover = np.abs(fluxes[:2]).sum() + enzymes + leaking
    came = (turnover * seconds + lost) / 2
    exact = {
        "proton": abs(lost) / max(came, came - lost),
        "charge": abs(lost) / (150 * solver.charges),
    }
    found = {name: model.measures()[f"{name}_balance_error"] for name in exact}
    assert found == pytest.approx(exact, rel=1e-4)
