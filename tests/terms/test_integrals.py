"""Integrals over the membrane in a user's energy, against closed forms and exact relations."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from area_difference import AreaDifference, tube
from reference_cases import extended
from scipy.optimize import brentq
from templates import template

import fem_crista
from fem_crista import Field, InputError, Moduli, Parameter, Term, with_values
from fem_crista.problem.setup import set_up

SIGMA, KAPPA, LENGTH = 1e-4, 0.02, 3


def short_tube(m0, values=None):
    return with_values(tube(m0), {"geometry.length": f"{LENGTH} nm"} | (values or {}))


def radius_and_energy(m0, spontaneous=0.0):
    """A uniform tube has E = a/R + b R + c, since its ∫ C dA = 2πL whatever R is."""
    a = np.pi * LENGTH * KAPPA + KAPPA * (2 * np.pi * LENGTH - m0) ** 2 / (4 * LENGTH)
    b = np.pi * LENGTH * (2 * SIGMA + KAPPA * spontaneous**2)
    return np.sqrt(a / b), 2 * np.sqrt(a * b) - 2 * np.pi * LENGTH * KAPPA * spontaneous


def test_the_demo_is_short():
    assert (
        len((Path(__file__).parents[2] / "demos/area_difference.py").read_text().splitlines()) < 40
    )


@pytest.mark.parametrize(
    ("domain", "size", "m0"),
    [("axisymmetric", None, 5), ("axisymmetric", None, 30), extended("surface", "0.8 nm", 14)],
)
def test_a_uniform_tube_has_the_radius_and_the_energy_of_the_closed_form(domain, size, m0):
    result = fem_crista.simulate(short_tube(m0, {"model.domain": domain, "mesh.size": size}))
    radius, energy = radius_and_energy(m0)
    last = {name: column[-1] for name, column in result.history.items()}
    assert radius > 10.9
    assert last["area_nm2"] / (2 * np.pi * LENGTH) == pytest.approx(radius, rel=1e-6)
    assert last["energy_pN_nm"] == pytest.approx(energy, rel=1e-6)
    own = KAPPA * (2 * np.pi * LENGTH - m0) ** 2 / (4 * LENGTH * radius)
    assert last["area_difference_energy_pN_nm"] == pytest.approx(own, rel=1e-5)
    assert last["bending_energy_over_8pi_kappa"] == pytest.approx(LENGTH / radius / 8, rel=1e-5)


def test_the_curvature_and_the_end_force_include_it_beside_a_spontaneous_curvature():
    m0, keys = 30, {"reduced_curvature": 0.3, "bending_modulus": f"{KAPPA} pN*nm", "tension": None}
    case = short_tube(m0, {f"membrane.{key}": value for key, value in keys.items()})
    result = fem_crista.simulate(case)
    # At rest, σ = κ (1/R² − C0²) / 2 makes b = π L κ / R², as it is with C0 = 0.
    radius = radius_and_energy(m0)[0]
    assert result.profiles["r_nm"][-1] == pytest.approx(radius, rel=1e-6)
    assert result.profiles["curvature_per_nm"][-1] == pytest.approx(1 / radius, rel=1e-6)

    def energy(length):
        bending = KAPPA / 2 * (1 / radius - 0.03) ** 2 + KAPPA * (0.01 - 0.03**2) / 2
        own = KAPPA * (2 * np.pi * length - m0) ** 2 / (4 * length * radius)
        return 2 * np.pi * radius * length * bending + own

    force = (energy(LENGTH + 1e-5) - energy(LENGTH - 1e-5)) / 2e-5
    assert result.summary["tip_force_z_pN"] == pytest.approx(force, rel=1e-6)


def test_the_uniform_mode_decays_at_the_rate_of_the_closed_form():
    rates = fem_crista.stability(short_tube(30), count=2, axisymmetric_only=True).growth_rates_per_s
    assert np.abs(rates / (-2 * SIGMA / 1.5e-6) - 1).min() < 1e-6


def test_a_run_in_time_starts_with_the_right_energy_which_then_falls():
    time = {"duration": "30 ms", "step": "2 ms"}
    history = fem_crista.simulate(short_tube(30, {"time": time})).history
    own = KAPPA * (2 * np.pi * LENGTH - 30) ** 2 / (4 * LENGTH * 10)
    assert history["area_difference_energy_pN_nm"][0] == pytest.approx(own, rel=1e-8)
    assert (np.diff(history["energy_pN_nm"]) < 0).all()


def test_a_branch_follows_the_closed_form():
    vary = {"area_difference.relaxed": "15 nm : 30 nm"}
    branch = fem_crista.branch(short_tube(15), vary, axisymmetric_only=True)
    assert branch.measures["energy_pN_nm"] == pytest.approx(radius_and_energy(branch.values)[1])


@pytest.mark.extended
def test_a_vesicle_has_the_shape_that_an_effective_spontaneous_curvature_gives():
    """The term's force is that of C0 = −α π (∫ C dA − m0) / A, where the area is kept."""
    vesicle = template("vesicle")
    kappa, radius = float(vesicle.membrane.bending_modulus), float(vesicle.geometry.radius)
    keys = {"modulus": f"{kappa} pN*nm", "relaxed": f"{40 * radius} nm"}
    first = fem_crista.simulate(
        with_values(vesicle, {"area_difference": keys}, terms=[AreaDifference])
    )
    energy, area = first.summary["area_difference_energy_pN_nm"], first.summary["area_nm2"]
    effective = np.sqrt(2 * np.pi * energy / (kappa * area))
    second, plain = (
        fem_crista.simulate(with_values(vesicle, {"membrane.spontaneous_curvature": f"{c0} / nm"}))
        for c0 in (effective, 0)
    )
    heights = [np.ptp(result.profiles["z_nm"][-1]) for result in (first, second, plain)]
    assert abs(heights[0] - heights[1]) < 1e-3 * abs(heights[0] - heights[2])


class Stretching(Term):
    """The energy k (A − A0)² / 2, and a dye that prefers a total curvature where it is."""

    stiffness = Parameter("pN/nm^3", "1e-6 pN/nm^3")
    relaxed = Parameter("nm^2", "100 nm^2")
    coupling = Parameter("pN*nm^3", "1e-3 pN*nm^3")

    def fields(self):
        yield Field("dye", "1/nm^2", scale=0.1, initial=0.1, diffusivity=1e4)

    def energy(self, state):
        area, weighted = state.integral(1), state.integral(state["dye"] * state.curvature)
        return (
            (self.stiffness * (area - self.relaxed) ** 2 + self.coupling * weighted**2) / 2 / area
        )


def test_an_area_and_a_field_within_an_integral_exert_the_right_forces():
    case = with_values(short_tube(0), {}, terms=[Stretching])
    count, girth = 0.1 * 2 * np.pi * 10 * LENGTH, 2 * np.pi * LENGTH

    def slope(r):
        membrane = girth * (SIGMA - KAPPA / (2 * r**2))
        return membrane + 1e-6 * (girth * r - 100) * girth - 1e-3 * count**2 / r**3

    radii = fem_crista.simulate(case).profiles["r_nm"][-1]
    assert radii == pytest.approx(brentq(slope, 1, 100), rel=1e-6)


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        ("energy", lambda s: s.curvature**2, "only within state.integral"),
        ("energy", lambda s: s.integral(s.curvature**2), "must be linear in the curvature"),
        ("energy", lambda s: s.integral(ufl.exp(s.curvature)), "must be linear in the curvature"),
        ("energy", lambda s: sum(s.integral(s.z) for _ in range(9)), "the limit is 8 integrals"),
        ("moduli", lambda s: Moduli(0, 0, s.curvature), "only within state.integral"),
        ("moduli", lambda s: Moduli(0, s.integral(1), 0), "serves in `energy` only"),
    ],
)
def test_what_would_have_wrong_forces_is_refused(method, formula, message):
    term = type("Odd", (Term,), {method: lambda self, state: formula(state)})
    with pytest.raises(InputError, match=f"odd: .*{message}"):
        with_values(template("bulge"), {}, terms=[term])


class Band(Term):
    """A penalty on the area under a Gaussian band, with an `offset` that cancels."""

    centre = Parameter("nm", "52 nm")
    offset = Parameter("", 0)

    def energy(self, state):
        band = ufl.exp(-((state.z - self.centre) ** 2) / 50)
        area = state.integral(1)
        covered = state.integral(band + self.offset) - self.offset * area
        return 5e-8 * (covered - 1200) ** 2 / area


@pytest.mark.extended
def test_the_rates_do_not_depend_on_where_an_integrand_is_large():
    plain = {"protons": None, "coupling": None, "membrane.reduced_curvature": 0.8}
    plain |= {"ends.junction": "mirror", "ends.tip": "mirror"}
    variants = {}, {"band.centre": "98 nm"}, {"band.offset": 1}
    cases = [with_values(template("bulge"), plain | each, terms=[Band]) for each in variants]
    first, mirrored, offset = (
        fem_crista.stability(case, count=2, axisymmetric_only=True).growth_rates_per_s
        for case in cases
    )
    assert first == pytest.approx(mirrored, rel=1e-4)
    assert first == pytest.approx(offset, rel=1e-8)


def test_an_integral_far_above_its_estimated_size_is_an_error():
    class Growing(Term):
        def fields(self):
            yield Field("c", "1/nm^2", scale=1e-3, diffusivity=1e3)

        def reactions(self, state):
            return {"c": 1e3 * (1 - state["c"])}

        def energy(self, state):
            return 1e-12 * state.integral(state["c"] ** 3)

    case = with_values(short_tube(5), {}, terms=[Growing])
    with pytest.raises(fem_crista.SolverError, match=r"Integral 1 in the energy of \[growing\]"):
        fem_crista.simulate(case)


@pytest.mark.parametrize(
    ("integrand", "usual"),
    [
        (lambda s: (s["a"] / 0.1 - s["b"] / 0.3) ** 2, 1),
        (lambda s: ufl.exp(-((s["a"] / 0.01) ** 2)), 1),
        (lambda s: (s.r - 10) ** 2 * ufl.exp(-(((s.r - 10) / 0.5) ** 2)), 0.09),
        (lambda s: ufl.exp((s.r - 10) / 0.2), 1),
    ],
)
def test_the_scale_of_an_integral_is_right_to_a_few_orders(integrand, usual):
    class Awkward(Term):
        def fields(self):
            yield Field("a", "1/nm^2", scale=0.1)
            yield Field("b", "1/nm^2", scale=0.3)

        def energy(self, state):
            return 1e-9 * state.integral(integrand(state))

    problem = set_up(with_values(short_tube(5), {}, terms=[Awkward]))
    scale = problem.unknowns["awkward integral 0"].scale
    assert 1e-3 < scale / (usual * 2 * np.pi * 10 * LENGTH) < 1e3
