"""What water and the electrical tension cannot be given with, and what `check` says of them."""

import numpy as np
import pytest
from compartments.shapes import mitochondrion
from osmosis.swelling import CHARGED, FILTRATION, KT, MM, RADIUS, tube
from pytest import approx
from rough_meshes import sphere

import fem_crista
from fem_crista import InputError, SolverError
from fem_crista.preview import preview
from fem_crista.problem.setup import set_up

DRY = {"compartments.water_permeability": None}
TENSE = CHARGED | DRY | {"energetics.electrical_tension": True}
DISC = {
    "geometry": {"kind": "disc", "radius": "50 nm"},
    "ends": None,
    "membrane.tension": "1e-5 N/m",
}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"model.mechanics": "linear"}, "water_permeability: not used with .* 'linear'"),
        ({"model.mechanics": "rigid"}, "water_permeability: not used with .* 'rigid'"),
        ({"model.volume": "fixed"}, "model.volume: cannot be 'fixed'"),
        ({"model.pressure": "1 kPa"}, "model.pressure: not used with a water_permeability"),
        ({"membrane.temperature": None}, "membrane.temperature: is required"),
        ({"solutes": None}, "solutes: are required"),
        ({"compartments.water_permeability": "0 um/s"}, "compartments.water_permeability"),
        ({"compartments.mixed": None}, "compartments.mixed: the lumen cannot be resolved"),
        (DISC, "water_permeability: .* enclose no volume"),
        (TENSE | {"model.mechanics": "linear"}, "electrical_tension: not used with .* 'linear'"),
    ],
)
def test_a_case_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        preview(tube(values))


def test_several_pieces_are_refused(tmp_path):
    points, faces = sphere(20, 300)
    both = np.vstack([points, points + 60]), np.vstack([faces, faces + len(points)])
    geometry = mitochondrion(tmp_path, both, sphere(200, 100))
    geometry |= {"outer": None, "inside": "lumen", "pieces": "all"}
    tables = {"geometry": geometry, "ends": None, "membrane.tension": "1e-5 N/m"}
    with pytest.raises(InputError, match="pieces"):
        preview(tube(tables))


def test_a_run_ends_when_a_compartment_is_dry():
    values = {"compartments.matrix_volume": "2000 nm^3", "solutes.0.lumen": "250 mM"}
    with pytest.raises(SolverError, match="the matrix has lost 99% of its water"):
        fem_crista.simulate(tube(values | {"time.tolerance": 1e-3}))


@pytest.mark.parametrize(("held", "is_endless"), [(["lumen", "matrix"], True), (["matrix"], False)])
def test_only_water_that_nothing_stops_is_blamed_for_a_lack_of_rest(held, is_endless):
    remedy = set_up(tube({"solutes.0.held": held})).hints.steady_remedy
    assert remedy.startswith("Water keeps crossing") if is_endless else not remedy


def test_check_gives_the_pressure_the_time_and_the_tension():
    def number(case, label):
        return float(dict(preview(case).values)[label].removeprefix("about ").split()[0])

    assert number(tube(), "all solutes") == 200
    assert number(tube(), "their osmotic pressure") == approx(1e3 * KT * 20 * MM, rel=1e-3)
    by_dilution = RADIUS / (2 * FILTRATION * 200 * MM)
    assert number(tube(), "time for water to cross") == approx(by_dilution, rel=0.1)
    assert number(tube(TENSE), "electrical tension") == approx(-0.2e-2 * 0.1**2 / 2, rel=1e-3)


def test_a_tension_that_the_voltage_makes_negative_earns_a_warning():
    values = {"energetics.capacitance": "3 uF/cm^2", "time": {"duration": "1 ns", "step": "1 ns"}}
    warnings = fem_crista.simulate(tube(TENSE, values)).summary["warnings"]
    assert any("drive the tension σ negative, down to -4.75e-05 N/m" in each for each in warnings)
