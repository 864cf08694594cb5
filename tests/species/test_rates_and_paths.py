"""Runs say when flow stands in for a species' diffusion, and when the path of the shape matters."""

import re

import numpy as np
import pytest
from reference_cases import VISCOSITIES, extended

import fem_crista
from fem_crista import with_values

PROTEIN = {"name": "p", "fraction": 0.2, "molecular_area": "50 nm^2", "diffusivity": "1 um^2/s"}
MEMBRANE = VISCOSITIES | {"bending_modulus": "82 pN*nm"}
TUBE = fem_crista.make_case(
    {
        "geometry": {"kind": "tube", "radius": "20 nm", "length": "400 nm"},
        "model": {"mechanics": "nonlinear"},
        "membrane": MEMBRANE | {"reduced_curvature": 0, "temperature": "300 K"},
        "species": [PROTEIN],
        "ends": {"junction": "mirror", "tip": "mirror"},
        "mesh": {"size": "10 nm"},
        "time": {"steady": True},
    }
)
BY_FLOW = 0.2 / 0.8 * 4.141947 / 50 / 1.5e-6  # φ kT / (a (1 − φ) (η_b + η_s))
BY_DIFFUSION = 1e6 * (np.pi / 400) ** 2


def stated_rates(warnings):
    text = "".join(text for text in warnings if "not those of a bilayer" in text)
    return [float(rate) for rate in re.findall(r"(\S+) / s", text)]


def test_an_inextensible_membrane_gives_the_rate_of_diffusion_and_no_warning():
    found = fem_crista.stability(
        with_values(TUBE, {"model.area": "inextensible"}), count=1, axisymmetric_only=True
    )
    assert found.growth_rates_per_s == pytest.approx([-BY_DIFFUSION], rel=1e-4)
    assert not stated_rates(found.warnings)


@pytest.mark.parametrize("area", [extended("free"), "fixed"])
def test_modes_and_runs_in_time_warn_of_a_compressible_flow_and_a_steady_state_does_not(area):
    case = with_values(TUBE, {"model.area": area})
    modes = fem_crista.stability(case, count=1, axisymmetric_only=True)
    assert modes.growth_rates_per_s[0] < -10 * BY_DIFFUSION
    in_time = with_values(case, {"time": {"duration": "1 us", "step": "1 us"}})
    for warnings in modes.warnings, fem_crista.simulate(in_time).summary["warnings"]:
        assert stated_rates(warnings) == pytest.approx([BY_FLOW, BY_DIFFUSION], rel=0.05)
    assert not stated_rates(fem_crista.simulate(case).summary["warnings"])


def coated_disc(curvature, **values):
    coat = {"name": "coat", "fraction": 0.5, "curvature": f"{curvature} / nm"}
    tables = {
        "geometry": {"kind": "disc", "radius": "300 nm"},
        "model": {"mechanics": "nonlinear"},
        "membrane": MEMBRANE | {"tension": "0.002 pN/nm"},
        "species": [coat | {"point": ["0 nm"] * 3, "width": "30 nm"}],
        "time": {"steady": True},
    }
    return fem_crista.simulate(fem_crista.make_case(tables | values)).summary


def stated_change(summary):
    text = "".join(text for text in summary["warnings"] if "depends on the way" in text)
    return sum(float(percent) / 100 for percent in re.findall(r"by (\d+)%", text))


@pytest.mark.parametrize("curvature", [0.005, 0.02, 0.05])
def test_two_paths_to_rest_agree_to_a_percent_or_both_warn_of_their_difference(curvature):
    in_time = {"duration": "5 s", "tolerance": 2e-3, "scheme": "bdf2"}
    steady, stepped = coated_disc(curvature), coated_disc(curvature, time=in_time)
    keys = "max_displacement_nm", "energy_pN_nm", "coat_fraction_max"
    difference = max(abs(stepped[key] / steady[key] - 1) for key in keys)
    assert (difference > 0.01) == (curvature > 0.01)
    for summary in steady, stepped:
        assert difference < max(0.01, 1.5 * stated_change(summary))
        assert stated_change(summary) < 4 * difference


def test_a_tube_that_widens_evenly_under_a_fixed_species_earns_no_warning():
    coat = {"name": "coat", "fraction": 0.5, "curvature": "-0.05 / nm", "region": "tube"}
    values = {"species": [coat], "membrane.temperature": None, "mesh": None}
    summary = fem_crista.simulate(with_values(TUBE, values)).summary
    assert summary["max_displacement_nm"] == pytest.approx(20 * 20 * 0.025, rel=1e-6)
    assert not summary["warnings"]
