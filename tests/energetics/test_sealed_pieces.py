"""A closed piece has its own potential, and open fragments share theirs."""

import numpy as np
import pytest
from reference_cases import case
from rough_meshes import joined, sphere, tube
from scipy.optimize import brentq

import fem_crista
from fem_crista.inputs import limits

THERMAL = 26.713733  # kT/e at 310 K, in mV
BULK = THERMAL * np.log(10) * (7.8 - 7.2)
CHARGE = 1.602176634e-19
LEAK, CAPACITANCE = 0.02 * 1e-21 / CHARGE, 1e-23 / CHARGE  # protons per s, mV, nm²; per mV, nm²
BALL, BARREL = 4 * np.pi * 20**2, 2 * np.pi * 10 * 40


def pumped(force):
    return 3000 * np.tanh(4 * (210 - force) / (2 * THERMAL))


def used(force):
    return 2000 * np.tanh(2.7 * (force - 150) / (2 * THERMAL))


def in_a_row(*meshes, values=None, **geometry):
    """Pieces 100 nm apart along x, with pumps on the first and synthases on the second."""
    moved = [(p + np.array([100 * i, 0, 0]), faces) for i, (p, faces) in enumerate(meshes)]
    points, faces = joined(*moved)
    regions = np.repeat(np.arange(len(meshes)), [len(faces) for _, faces in meshes])
    shape = {"kind": "mesh", "unit": "nm", "points": points, "faces": faces, "inside": "lumen"}
    shape |= {"face_regions": regions, "pieces": "all"} | geometry
    pumps = {"region": 0, "rate": "3000 / s", "stall": "210 mV", "protons_per_cycle": 4}
    synthases = {"region": 1, "rate": "2000 / s", "stall": "150 mV", "protons_per_cycle": 2.7}
    tables = {"geometry": shape, "model.domain": "surface", "mesh.size": "8 nm"}
    tables |= {"energetics.pumps": [pumps], "energetics.synthases": [synthases]}
    return case("atp_tube", tables | {"protons.release_rate": "1e12 / s"} | (values or {}))


def potentials(result):
    """Of each piece, in their order along x."""
    frame = result.frames[-1]
    number = np.round(frame.points[:, 0] / 100)
    return [frame.fields["potential_mV"][number == i].mean() for i in np.unique(number)]


def test_a_sealed_vesicle_with_no_pump_makes_no_atp():
    result = fem_crista.simulate(in_a_row(sphere(), sphere()))
    charged = brentq(lambda force: pumped(force) - LEAK * BALL * force, 0, 400)
    drained = brentq(lambda force: used(force) + LEAK * BALL * force, 0, 400)
    exact = np.array([charged, drained]) - BULK
    assert result.summary["atp_per_s"] == pytest.approx(used(drained) / 2.7, rel=3e-3)
    assert result.summary["atp_per_s"] < 0
    assert potentials(result) == pytest.approx(exact, abs=0.01)
    figures = [result.summary[f"potential{part}_mV"] for part in ("_max", "_min", "")]
    assert figures == pytest.approx([*exact, exact.mean()], abs=0.02)
    assert result.summary["charge_balance_error"] < 1e-9


def test_open_fragments_share_a_potential_beside_a_sealed_vesicle_that_discharges():
    barrel = tube(24, 11, length=40)
    in_time = {"time": {"duration": "0.5 s", "step": "5 ms", "scheme": "bdf2"}}
    result = fem_crista.simulate(in_a_row(barrel, barrel, sphere(), values=in_time))
    shared = brentq(lambda force: pumped(force) - used(force) - LEAK * 2 * BARREL * force, 0, 400)
    leaked = (150 + BULK) * np.exp(-0.5 * LEAK / CAPACITANCE)
    assert potentials(result) == pytest.approx(np.array([shared, shared, leaked]) - BULK, abs=0.02)
    assert result.summary["atp_per_s"] == pytest.approx(used(shared) / 2.7, rel=1e-3)
    assert any("1 open piece with no pump" in text for text in result.summary["warnings"])


def test_a_sealed_vesicle_that_nothing_crosses_keeps_its_potential_in_a_steady_run():
    tight = in_a_row(sphere(), sphere(), sphere(), values={"energetics.leak": None})
    found = potentials(fem_crista.simulate(tight))
    assert found == pytest.approx([210 - BULK, 150 - BULK, 150], abs=1e-4)


@pytest.mark.parametrize("missing_faces", [0, 1])
def test_sealed_vesicles_stay_apart_when_a_crop_cuts_them_open(missing_faces):
    crop = {"min": ["-50 nm", "-50 nm", "-5 nm"], "max": ["150 nm", "50 nm", "50 nm"]}
    ball = sphere()[0], sphere()[1][missing_faces:]
    result = fem_crista.simulate(in_a_row(ball, ball, crop=crop, holes="fill"))
    assert not any("no pump" in text for text in result.summary["warnings"])
    assert result.summary["atp_per_s"] < 0
    assert np.ptp(potentials(result)) > 50


def test_too_many_sealed_membranes_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PIECES", 1)
    with pytest.raises(fem_crista.InputError, match=r"geometry\.pieces: 2 separate membranes"):
        fem_crista.simulate(in_a_row(sphere(), sphere()))
