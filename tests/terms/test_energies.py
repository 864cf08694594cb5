"""A user's energy against closed forms, and its parameters in sweeps and fits."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from energy_term import CASE
from reference_cases import extended
from templates import template

import fem_crista
from fem_crista import Field, Moduli, Parameter, Term, with_values

SIGMA, KAPPA, LENGTH, A = 1e-4, 0.02, 30, 0.01
TUBE = with_values(CASE, {"geometry.length": f"{LENGTH} nm", "repulsion.strength": "1e-23 J"})


def radius(a):
    return np.sqrt((KAPPA + 2 * a) / (2 * SIGMA))


def force(a):
    return 2 * np.pi * np.sqrt(2 * SIGMA * (KAPPA + 2 * a))


@pytest.mark.parametrize(("domain", "bound"), [("axisymmetric", 1e-7), extended("surface", 1e-3)])
def test_the_shape_the_energy_and_the_end_forces_include_it(domain, bound):
    result = fem_crista.simulate(with_values(TUBE, {"model.domain": domain}))
    exact = {
        "max_displacement_nm": radius(A) - 10,
        "energy_pN_nm": force(A) * LENGTH,
        "repulsion_energy_pN_nm": 2 * np.pi * LENGTH * A / radius(A),
        "tip_force_z_pN": force(A),
        "junction_force_z_pN": -force(A),
    }
    assert {key: result.summary[key] for key in exact} == pytest.approx(exact, rel=bound)


def test_the_growth_rate_includes_it():
    """The uniform mode: the slope of the normal force, 2σ / r², over the friction."""
    rates = fem_crista.stability(TUBE, count=3, axisymmetric_only=True).growth_rates_per_s
    assert np.abs(rates / (-2 * SIGMA / 1.5e-6) - 1).min() < 1e-6


class Wall(Term):
    """An energy that rises along z."""

    slope = Parameter("pN/nm^2")

    def energy(self, state):
        return self.slope * state.z


def test_a_potential_drives_no_flow_and_the_ends_carry_its_weight():
    case = with_values(TUBE, {"wall.slope": "1e-6 pN/nm^2"}, terms=[Wall])
    result = fem_crista.simulate(case)
    ends = result.summary["tip_force_z_pN"] + result.summary["junction_force_z_pN"]
    assert ends == pytest.approx(1e-6 * result.summary["area_nm2"], rel=1e-4)
    assert np.abs(result.frames[-1].velocity).max() < 1e-4 * 1e-6 * LENGTH**2 / 1e-6


@pytest.mark.extended
def test_a_potential_on_a_free_shape_earns_a_warning():
    case = with_values(template("vesicle"), {"wall.slope": "1e-9 pN/nm^2"}, terms=[Wall])
    assert any(
        "[wall] depends on the position" in w for w in fem_crista.simulate(case).summary["warnings"]
    )


def test_moduli_add_to_those_of_a_law():
    class Cholesterol(Term):
        stiffening = Parameter("pN*nm", "1 kT")

        def moduli(self, state):
            return Moduli(self.stiffening, 0, 0)

    def saturating(h, rest, change):
        return rest._replace(tension=rest.tension + ufl.tanh(h) * change.tension)

    values = {
        "membrane.temperature": "300 K",
        "cholesterol.stiffening": "0.002 kT",
        "protons.prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"},
        "coupling": {"reference": "1 / nm^2", "tension": 0.5},
    }
    result = fem_crista.simulate(with_values(TUBE, values, terms=[Cholesterol]), saturating)
    kappa, sigma = KAPPA + 0.002 * 4.141947, SIGMA * (1 + np.tanh(1) / 2)
    assert result.profiles["r_nm"] == pytest.approx(np.sqrt(kappa / (2 * sigma)), rel=1e-6)


def test_a_parameter_is_swept_in_any_unit():
    found = fem_crista.sweep(TUBE, {"repulsion.strength": "0 J, 5e-24 J, 0.02 zJ"})
    exact = force(np.array([0, 0.005, 0.02]))
    assert found.measures["tip_force_z_pN"].filled(np.nan) == pytest.approx(exact, rel=1e-7)


SWEEP = """
import fem_crista
from energy_term import VALUES, template

class Repulsion(fem_crista.Term):
    strength = fem_crista.Parameter("pN*nm", "0 J")

    def energy(self, state):
        open(f"{__import__('os').getpid()}.signed", "w").close()
        return self.strength / state.r**2

def wait_for_the_other(done, total):
    import pathlib, time
    for _ in range(1200 * bool(done)):
        if len(list(pathlib.Path().glob("*.signed"))) < 2:
            time.sleep(0.05)

if __name__ == "__main__":
    case = fem_crista.with_values(template("bulge"), VALUES, terms=[Repulsion])
    vary = {"repulsion.strength": "0 pN*nm : 0.02 pN*nm : 5"}
    fem_crista.sweep(case, vary, "out", workers=2, progress=wait_for_the_other)
"""


@pytest.mark.extended
def test_workers_follow_a_term_from_a_script(tmp_path):
    (tmp_path / "script.py").write_text(SWEEP)
    paths = [str(Path(__file__).parents[2] / "demos"), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, check=True, timeout=300
    )
    assert len(list(tmp_path.glob("*.signed"))) == 2
    table = np.genfromtxt(tmp_path / "out/sweep.csv", delimiter=",", names=True)
    assert table["tip_force_z_pN"] == pytest.approx(force(np.linspace(0, 0.02, 5)), rel=1e-7)


def test_a_parameter_is_fitted():
    data = {"z_nm": np.linspace(0, LENGTH, 5), "r_nm": np.full(5, radius(0.004))}
    found = fem_crista.fit(TUBE, data, ["repulsion.strength"])
    assert found.case.repulsion.strength == pytest.approx(0.004, rel=1e-5)
    assert found.parameters["repulsion.strength"].value == pytest.approx(4e-24, rel=1e-5)


def test_a_term_may_share_its_name_with_a_built_in_one():
    class Pressure(Term):
        def energy(self, state):
            return A / state.r**2

    result = fem_crista.simulate(with_values(TUBE, {"model.pressure": "1 Pa"}, terms=[Pressure]))
    r = 10 + result.summary["max_displacement_nm"]
    assert SIGMA - (KAPPA / 2 + A) / r**2 == pytest.approx(1e-6 * r, rel=1e-5)
    # An energy per area is a tension.
    assert result.history["tension_min_pN_per_nm"] == pytest.approx(SIGMA + A / r**2, rel=1e-6)


def test_a_field_that_only_the_shape_makes_can_turn_it_unstable():
    class Feedback(Term):
        def fields(self):
            yield Field("c", "", 1.0, diffusivity=1e7, reservoir=True)

        def reactions(self, state):
            return {"c": 10 * (state.r - 10)}

        def energy(self, state):
            return -1e-4 * state["c"]

    case = with_values(TUBE, {}, terms=[Feedback])
    friction = 1.5e-6
    exact = np.linalg.eigvals([[-2 * SIGMA / friction, 1e-4 * 10 / friction], [10, 0]]).max()
    found = fem_crista.stability(case, count=1, axisymmetric_only=True)
    assert found.growth_rates_per_s == pytest.approx([exact], rel=1e-6)


def test_a_fit_leaves_zero_joules(tmp_path):
    (tmp_path / "radii.csv").write_text(
        "z_nm,r_nm\n" + "".join(f"{z},{radius(A)}\n" for z in (5, 10, 15, 20))
    )
    start = with_values(TUBE, {"repulsion.strength": "0 J"})
    found = fem_crista.fit(start, tmp_path / "radii.csv", ["repulsion.strength"])
    assert found.parameters["repulsion.strength"].value == pytest.approx(1e-23, rel=1e-5, abs=0)
