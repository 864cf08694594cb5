"""A scaffold holds the shape against the membrane's own forces, and yields to a pressure."""

import json

import numpy as np
import pytest
from reference_cases import VISCOSITIES, relative_error
from scipy import special

import fem_crista
from fem_crista.preview import preview
from fem_crista.simulation import Simulation

KAPPA, RADIUS, ANCHORING, PRESSURE = 82, 200, 15, 1e-4
DISC = fem_crista.make_case(
    {
        "geometry": {"kind": "disc", "radius": f"{RADIUS} nm"},
        "model": {"mechanics": "nonlinear", "scaffold": True, "pressure": "100 Pa"}
        | {"anchoring_length": f"{ANCHORING} nm"},
        "membrane": VISCOSITIES | {"bending_modulus": f"{KAPPA} pN*nm", "tension": "0 N/m"},
        "time": {"steady": True},
    }
)


def plate_on_an_elastic_foundation(r):
    """κ ∇⁴u + κ u / ℓ⁴ = P with a clamped rim, in Kelvin functions."""
    rim, x = RADIUS / ANCHORING, r / ANCHORING
    at_rim = [[special.ber(rim), special.bei(rim)], [special.berp(rim), special.beip(rim)]]
    a, b = np.linalg.solve(at_rim, [-1, 0])
    return PRESSURE * ANCHORING**4 / KAPPA * (1 + a * special.ber(x) + b * special.bei(x))


def test_a_pressure_lifts_a_scaffolded_disc():
    last = fem_crista.simulate(DISC).frames[-1].columns
    assert relative_error(last["z_nm"], plate_on_an_elastic_foundation(last["r_nm"])) < 1e-3


def test_a_linear_run_starts_from_the_shape_under_that_pressure():
    values = {"model.mechanics": "linear", "coupling": {"reference": "1 / nm^2"}}
    values["protons.prescribed"] = {"shape": "uniform", "amplitude": "1 / nm^2"}
    result = fem_crista.simulate(fem_crista.with_values(DISC, values))
    assert any("relaxes, by up to 0.065 nm" in text for text in result.summary["warnings"])
    last = result.frames[-1].columns
    assert relative_error(last["z_nm"], plate_on_an_elastic_foundation(last["r_nm"])) < 1e-3


def test_a_stored_run_whose_scaffold_cancels_the_pressure_is_not_resumed():
    state = Simulation(DISC).state()
    Simulation(DISC, state=state)
    scale = KAPPA / Simulation(DISC).length ** 3
    cancelling = state["model.scaffold_load"] - PRESSURE / scale
    with pytest.raises(fem_crista.InputError, match=r"model\.pressure: .*cancels it.*--force"):
        Simulation(DISC, state=state | {"model.scaffold_load": cancelling})


@pytest.mark.parametrize("area", ["free", "fixed", "inextensible"])
def test_a_flat_patch_that_keeps_its_area_is_said_to_have_none_to_spare(area):
    warnings = preview(fem_crista.with_values(DISC, {"model.area": area})).warnings
    assert any("no area to spare" in text for text in warnings) == (area != "free")


def test_a_finished_run_of_an_earlier_release_is_handed_back_with_a_warning(tmp_path):
    assert fem_crista.run(DISC, tmp_path) == fem_crista.run(DISC, tmp_path, resume=True)
    summary = json.loads((tmp_path / "summary.json").read_text())
    del summary["versions"]["revision"]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert (
        "These are the old numbers" in fem_crista.run(DISC, tmp_path, resume=True)["warnings"][-1]
    )


def test_a_sweep_of_an_earlier_release_repeats_the_points_that_were_corrected(tmp_path):
    vary = {"model.pressure": ["50 Pa", "100 Pa"]}
    fem_crista.sweep(DISC, vary, tmp_path, workers=1)
    header, first, _ = map(json.loads, (tmp_path / "sweep.jsonl").read_text().splitlines())
    del first["revision"]
    first["measures"]["max_displacement_nm"] = 0.0
    (tmp_path / "sweep.jsonl").write_text(f"{json.dumps(header)}\n{json.dumps(first)}\n")
    found = fem_crista.sweep(DISC, vary, tmp_path, workers=1, resume=True)
    height = plate_on_an_elastic_foundation(np.linspace(0, RADIUS, 2001)).max()
    assert found.measures["max_displacement_nm"].tolist() == pytest.approx(
        [height / 2, height], 2e-3
    )
