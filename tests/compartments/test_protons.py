"""Protons in the lumen together with the surface's protons, sites, carriers and the mechanics."""

import numpy as np
import pytest
from compartments.shapes import MOLAR, rigid, solute
from reference_cases import case, extended, run
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import i0, i1

import fem_crista
from fem_crista import with_values

TUBE = {"kind": "tube", "length": "100 nm", "radius": "10 nm"}
SPHERE = {"kind": "vesicle", "radius": "20 nm"}
AREA, VOLUME = 4 * np.pi * 20**2, 4 / 3 * np.pi * 20**3
AT_REST = MOLAR * 10**-7.2
THERMAL_MV = 1.380649e-23 * 310 / 1.602176634e-19 * 1e3
CAPACITANCE = 1e-2 * 1e-18 * 1e-3 / 1.602176634e-19  # 1 µF/cm², in charges per mV and nm²
PROTONS = {"ph": 7.2, "lumen_diffusivity": "7e9 nm^2/s"}
BUFFER = {"name": "b", "density": "20 mM", "pka": 6.8}
BUFFER |= {"diffusivity": "1e8 nm^2/s", "on_rate": "1e10 / M / s"}
ENERGETICS = {"matrix_ph": 7.8, "potential": "50 mV", "capacitance": "1 uF/cm^2"}


def test_surface_protons_pass_to_the_lumen_behind_their_barrier():
    """An even source j raises the lumen by a parabola, and the surface by j / release_rate more."""
    protons = PROTONS | {"diffusivity": "1 nm^2/s", "layer": "1 nm", "release_rate": "1e6 / s"}
    protons["sources"] = [{"region": "tube", "rate": "600 / s"}]
    result = fem_crista.simulate(
        rigid(
            TUBE, {"mesh.size": "1 nm"}, protons=protons, compartments={"open_ends": ["junction"]}
        )
    )
    flux, last = 600 / (2 * np.pi * 10 * 100), result.frames[-1].columns
    k = (np.arange(4000) + 0.5) * np.pi / 100
    ratio = np.where(k < 50, i0(np.minimum(10 * k, 500)) / i1(np.minimum(10 * k, 500)), 1)
    beside = np.sin(np.outer(last["z_nm"], k)) @ (2 * flux / (100 * 7e9 * k**2) * ratio)
    exact = 7.2 - np.log10(1 + (beside + flux / 1e6) / AT_REST)
    assert last["ph"] == pytest.approx(exact, abs=3e-4)
    assert result.summary["proton_balance_error"] < 1e-9


def sealed_ph(added, sites=0.0):
    """The pH of a sealed, buffered sphere that has gained so many protons."""

    def count(ph):
        dissolved = MOLAR * (10**-ph + 0.02 / (1 + 10 ** (ph - 6.8)))
        return dissolved * VOLUME + sites * AREA / (1 + 10 ** (ph - 7.5))

    return brentq(lambda ph: count(ph) - count(7.2) - added, 3, 11)


@pytest.mark.parametrize("mixed", [[], ["lumen"]])
def test_pumps_charge_a_sealed_vesicle_until_they_stall(mixed):
    """Each proton that enters is bound by a buffer or a site, and adds to the potential."""
    sites = {"name": "lipid", "density": "0.01 / nm^2", "pka": 7.5}
    pump = {"curvature_above": "0 / nm", "rate": "3000 / s"}
    pump |= {"stall": "210 mV", "protons_per_cycle": 4}
    sealed = rigid(
        SPHERE,
        {"compartments.mixed": mixed},
        membrane={"temperature": "310 K"},
        protons=PROTONS | {"buffers": [BUFFER, sites]},
        energetics=ENERGETICS | {"pumps": [pump]},
    )
    result = fem_crista.simulate(sealed)

    def force(added):
        ph = sealed_ph(added, 0.01)
        return 50 + added / (CAPACITANCE * AREA) + THERMAL_MV * np.log(10) * (7.8 - ph)

    added = brentq(lambda added: force(added) - 210, 0, 100)
    ph, summary = sealed_ph(added, 0.01), result.summary
    assert summary["potential_mV"] == pytest.approx(50 + added / (CAPACITANCE * AREA), rel=1e-6)
    assert [summary[k] for k in ("ph_min", "ph_max", "ph_lumen_mean")] == pytest.approx(
        [ph] * 3, abs=1e-6
    )
    assert not result.frames[-1].columns["h_per_nm2"].any()
    if not mixed:
        lumen = result.frames[-1].volumes["lumen"].fields
        assert lumen["ph"] == pytest.approx(ph, abs=1e-6)
        assert lumen["b_protonated"] == pytest.approx(1 / (1 + 10 ** (ph - 6.8)), rel=1e-5)


def test_a_symporter_trades_the_proton_motive_force_for_a_solute():
    """Two protons and their charges go with each molecule, in time as by ordinary equations."""
    equation = "E + 2 H[lumen] + A[lumen] <-> E + 2 H[matrix] + A[matrix]"
    constants = dict.fromkeys(("forward", "backward"), "1e19 / M^3 / s")
    symport = rigid(
        SPHERE,
        {"time": {"duration": "20 ms", "tolerance": 1e-6, "scheme": "bdf2"}, "mesh.size": "5 nm"},
        membrane={"temperature": "310 K"},
        compartments={"mixed": ["lumen"], "matrix_volume": "1e4 nm^3"},
        # So fast a buffer is in equilibrium.
        protons=PROTONS | {"buffers": [BUFFER | {"on_rate": "1e14 / M / s"}]},
        energetics=ENERGETICS,
        solutes=[solute(lumen="1 mM", matrix="2 mM", held=["lumen"])],
        proteins=[{"name": "symporter", "states": ["E"], "count": 5}],
        reactions=[{"equation": equation, "charge": 2} | constants],
    )
    summary = fem_crista.simulate(symport).summary

    def rate(_, carried):
        potential = 50 - 2 * carried[0] / (CAPACITANCE * AREA)
        bias, matrix = np.exp(potential / THERMAL_MV), 2e-3 + carried[0] / (1e4 * MOLAR)
        inwards = 10 ** (-2 * sealed_ph(-2 * carried[0])) * 1e-3 * bias
        return [5 * 1e19 * (inwards - 10 ** (-2 * 7.8) * matrix / bias)]

    carried = solve_ivp(rate, (0, 0.02), [0.0], rtol=1e-9, atol=1e-9).y[0, -1]
    assert summary["A_matrix_mean_uM"] - 2000 == pytest.approx(1e2 * carried / MOLAR, rel=1e-3)
    assert summary["potential_mV"] - 50 == pytest.approx(
        -2 * carried / (CAPACITANCE * AREA), rel=1e-3
    )
    assert max(summary[f"{name}_balance_error"] for name in ("proton", "charge", "solute")) < 1e-9


def test_a_synthase_with_no_sink_for_its_atp_comes_to_its_stall():
    values = {"solutes.0.held": ["cytosol", "matrix"], "proteins": [], "reactions": []}
    summary = run("respiring_tube", values | {"energetics.leak": None, "mesh.size": "4 nm"}).summary
    force = 210  # the pumps' stall, since nothing flows
    standard = 32e3 / 96485.332 * 1e3
    ratio = np.exp((2.7 * force - standard) / THERMAL_MV)
    assert summary["ATP_matrix_mean_uM"] == pytest.approx(1e6 * ratio * 1e-3 * 1e-2, rel=1e-5)


MOVING = {
    "membrane": {"temperature": "310 K", "bending_modulus": "82 pN*nm", "tension": "0.1 pN/nm"}
    | {"bulk_viscosity": "1e-9 N*s/m", "shear_viscosity": "5e-10 N*s/m"},
    "model": {"mechanics": "linear", "scaffold": True},
    "protons.buffers.1": {"name": "lipid", "density": "0.01 / nm^2", "pka": 7.5},
    "coupling": {"buffer": "lipid", "curvature": "0.002 / nm"},
    "mesh.size": "3 nm",
}


def test_a_linear_membrane_feels_the_ph_of_the_rigid_lumen():
    """With a barrier that is all but absent, surface protons bend it just as the lumen's do."""
    direct = run("buffered_lumen", MOVING)
    surface = {"protons.layer": "0.01 nm", "protons.release_rate": "1e15 / s"}
    layered = run("buffered_lumen", MOVING | surface | {"protons.diffusivity": "1 nm^2/s"})
    assert direct.summary["atp_per_s"] == pytest.approx(2067.06, rel=1e-4)
    assert direct.summary["max_displacement_nm"] > 1e-3
    moved = [each.frames[-1].columns["u_n_nm"] for each in (direct, layered)]
    assert moved[0] == pytest.approx(moved[1], abs=1e-3 * np.abs(moved[1]).max())
    assert "h_max_per_nm2" not in direct.summary
    assert list(direct.frames[-1].volumes) == ["lumen"]


@pytest.mark.parametrize("name", ["buffered_lumen", extended("respiring_tube")])
def test_the_response_is_the_first_harmonic_of_a_run_in_time(name):
    small = {"compartments.matrix_volume": "4e4 nm^3"} if name == "respiring_tube" else {}
    coarse, frequency = case(name, {"mesh.size": "6 nm"} | small), 2 * np.pi / 0.02
    waves = fem_crista.response(coarse, angular_frequencies_per_s=[frequency]).measures
    timed = {
        "time": {
            "periods": 4 if name == "buffered_lumen" else 25,
            "steps_per_period": 60,
            "scheme": "bdf2",
        }
    }
    history = fem_crista.simulate(with_values(coarse, timed | {"drive.period": "20 ms"})).history
    phasors = np.exp(-1j * frequency * history["t_s"][-60:])
    for key in {"atp_per_s", "ph_lumen_mean", "ADP_lumen_mean_uM"} & {*history}:
        assert waves[key][0] == pytest.approx(-2 * np.mean(history[key][-60:] * phasors), rel=2e-2)


def test_a_buffer_keeps_its_ph_as_a_sealed_lumen_swells():
    buffer = {"name": "b", "density": "20 mM", "pka": 7, "diffusivity": "1e-6 cm^2/s"}
    viscosities = dict.fromkeys(("bulk_viscosity", "shear_viscosity"), "1e-6 N*s/m")
    tables = {
        "geometry": {"kind": "vesicle", "radius": "30 nm"},
        "model": {"mechanics": "nonlinear", "pressure": "20 kPa"},
        "membrane": {"tension": "1e-4 N/m", "bending_modulus": "1e-19 J"} | viscosities,
        "compartments": {"mixed": ["lumen"]},
        "protons": {
            "ph": 7.2,
            "lumen_diffusivity": "7e-5 cm^2/s",
            "buffers": [buffer | {"on_rate": "1e10 / M / s"}],
        },
        "time": {"duration": "2 ms", "step": "0.2 ms"},
    }
    history = fem_crista.simulate(fem_crista.make_case(tables)).history
    assert history["volume_nm3"][-1] > 1.5 * history["volume_nm3"][0]
    assert history["ph_lumen_mean"] == pytest.approx(7.2, abs=1e-4)
