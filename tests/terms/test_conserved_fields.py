"""A user's field exerts the derivative of its energy at a fixed amount."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from least_energy import KT, Species, Tube, tube_at_rest
from reference_cases import VISCOSITIES, case, extended, orders
from scipy.optimize import minimize_scalar

import fem_crista
from fem_crista import Field, Moduli, Parameter, Term, with_values

KAPPA, R, L = 82, 20, 40
SIGMA = KAPPA / (2 * R**2)
TUBE = {
    "geometry": {"kind": "tube", "radius": f"{R} nm", "length": f"{L} nm"},
    "model": {"mechanics": "nonlinear"},
    "membrane": VISCOSITIES | {"bending_modulus": f"{KAPPA} pN*nm", "reduced_curvature": 0},
    "ends": {"junction": "mirror", "tip": "mirror"},
    "time": {"steady": True},
}
START = 0.3


class Coat(Term):
    """A family of energies wide enough to draw from, with one compiled form for all of them."""

    diffusivity = Parameter("nm^2/s", "1e6 nm^2/s")
    advected = Parameter("", 1)
    binding = Parameter("pN/nm", "0 pN/nm")
    crowding = Parameter("pN/nm", "0 pN/nm")
    ripple = Parameter("pN/nm", "0 pN/nm")
    stiffening = Parameter("pN*nm", "0 pN*nm")
    curvature = Parameter("1/nm", "0 / nm")

    def fields(self):
        yield Field("q", "", 1, START, self.diffusivity, advected=bool(self.advected))

    def energy(self, state):
        q = state["q"]
        return self.binding * q + self.crowding * q**2 + self.ripple * q * ufl.cos(state.z / 9)

    def moduli(self, state):
        return Moduli(self.stiffening * state["q"] ** 2, 0, self.curvature * state["q"])


def coated(values, tables=TUBE):
    return with_values(fem_crista.make_case(tables), values, terms=[Coat])


def uniform_tube(binding=0, crowding=0, stiffening=0, curvature=0):
    """The energy of a tube that holds the initial amount, at its best radius, and that radius."""

    def least(length):
        def energy(r):
            q = START * R * L / (r * length)
            bending = (KAPPA + stiffening * q**2) / 2 * (1 / r - curvature * q) ** 2
            return 2 * np.pi * r * length * (SIGMA + bending + binding * q + crowding * q**2)

        return minimize_scalar(energy, bracket=(5, 15, 60), tol=1e-12)

    force = (least(L + 1e-3).fun - least(L - 1e-3).fun) / 2e-3
    return least(L).fun, least(L).x, force


UNITS = {"binding": "pN/nm", "crowding": "pN/nm", "ripple": "pN/nm"}
UNITS |= {"stiffening": "pN*nm", "curvature": "/ nm", "diffusivity": "nm^2/s"}


def keys(**numbers):
    return {f"coat.{name}": f"{value} {UNITS[name]}" for name, value in numbers.items()}


@pytest.mark.parametrize("advected", [0, 1])
@pytest.mark.parametrize(
    "numbers",
    [{"curvature": 0.08}, {"binding": 0.1}, {"crowding": 0.5, "stiffening": 200, "binding": -0.1}],
    ids=["curvature", "binding", "crowding"],
)
@pytest.mark.parametrize(("domain", "bound"), [("axisymmetric", 1e-6), extended("surface", 2e-3)])
def test_a_tube_has_the_least_energy_at_a_fixed_amount(numbers, advected, domain, bound):
    values = keys(**numbers) | {"coat.advected": advected, "model.domain": domain}
    found = fem_crista.simulate(coated(values)).summary
    energy, radius, force = uniform_tube(**numbers)
    assert found["area_nm2"] / (2 * np.pi * L) == pytest.approx(radius, rel=bound)
    assert found["energy_pN_nm"] == pytest.approx(energy, rel=bound)
    assert found["tip_force_z_pN"] == pytest.approx(force, rel=bound)
    assert found["q_total_nm2"] == pytest.approx(START * 2 * np.pi * R * L, rel=bound)


def test_the_reported_tension_is_the_energy_less_the_field_times_its_slope():
    found = fem_crista.simulate(coated(keys(binding=-5, crowding=0.5)))
    q = START * R / uniform_tube(crowding=0.5)[1]
    assert found.history["tension_min_pN_per_nm"] == pytest.approx(SIGMA - 0.5 * q**2, rel=1e-6)
    assert not found.summary["warnings"]


@pytest.mark.parametrize("advected", [0, 1])
def test_the_uniform_mode_relaxes_at_the_curvature_of_that_energy(advected):
    """Per length, E = 2π [σ r + (κ/2 + a q0² R²) / r], and the friction is 2π (η_b + η_s) / r."""
    values = keys(crowding=0.5, diffusivity=1e9) | {"coat.advected": advected}
    rates = fem_crista.stability(coated(values), count=3, axisymmetric_only=True)
    assert np.abs(rates.growth_rates_per_s / (-2 * SIGMA / 1.5e-6) - 1).min() < 1e-6


def test_a_field_that_flows_sorts_as_a_species_does_and_converges_at_third_order():
    dimers = Species(START, 20, curvature=-0.15, bending=0.5)
    exact = tube_at_rest(Tube((dimers,), length=60, kappa=KAPPA))

    class Dimers(Term):
        def fields(self):
            yield Field("phi", "", 1, START, advected=True)

        def moduli(self, state):
            phi = state["phi"]
            mixing = phi * ufl.ln(phi / START) + (1 - phi) * ufl.ln((1 - phi) / (1 - START))
            return Moduli(dimers.bending * KAPPA * phi, KT / 20 * mixing, dimers.curvature * phi)

    bare, errors = case("species_tube", {"species": None, "membrane.temperature": None}), []
    for size in 6, 3, 1.5:
        values = {"mesh.size": f"{size} nm", "time": {"duration": "1 ms", "step": "20 us"}}
        last = fem_crista.simulate(with_values(bare, values, terms=[Dimers])).frames[-1].columns
        errors.append(np.abs(last["r_nm"] / exact.r(last["z_nm"]) - 1).max())
    assert errors[-1] < 1e-3
    assert orders(errors).mean() > 2.5
    assert last["phi"] == pytest.approx(exact.fractions[0](last["z_nm"]), abs=3e-3)


VESICLE = {
    "geometry": {"kind": "vesicle", "radius": "25 nm", "reduced_volume": 0.85},
    "ends": None,
    "membrane.reduced_curvature": None,
    "model.volume": "fixed",
}
SHAPES = {
    "clamped tube": {"ends.junction": "clamped"},
    "vesicle": VESICLE | {"model.area": "fixed"},
    "inextensible vesicle": VESICLE | {"model.area": "inextensible"},
    "triangles": {"ends.junction": "clamped", "model.domain": "surface", "mesh.size": "12 nm"},
}


def random_coat(seed, shape):
    """Fick's law knows nothing of the energy, so a field that diffuses has one that only it
    changes, and that is convex. Any other may depend on the curvature and on the place too."""
    random = np.random.default_rng(seed)
    numbers = {"binding": random.uniform(-0.3, 0.3), "crowding": random.uniform(0.2, 1)}
    numbers["diffusivity"] = 10 ** random.uniform(5, 8) * (seed % 3 == 0)
    if not numbers["diffusivity"]:
        numbers |= {"curvature": random.uniform(-0.05, 0.05), "ripple": random.uniform(-0.03, 0.03)}
        numbers["stiffening"] = random.uniform(0, 200)
    time = {"duration": "60 us", "step": "2 us"}
    return coated(keys(**numbers) | SHAPES[shape] | {"coat.advected": seed % 2, "time": time})


SAMPLES = [(seed, "clamped tube") for seed in range(6)] + [
    extended(seed, shape)
    for shape in SHAPES
    for seed in range(6, 9 if shape == "triangles" else 18)
]


@pytest.mark.parametrize(("seed", "shape"), SAMPLES)
def test_a_random_energy_never_rises_and_a_multiple_of_the_total_moves_nothing(seed, shape):
    plain = random_coat(seed, shape)
    shifted = with_values(plain, keys(binding=float(plain.coat.binding) + 2))
    one, other = fem_crista.simulate(plain), fem_crista.simulate(shifted)
    energy = one.history["energy_pN_nm"]
    assert energy[0] - energy[-1] > 1e-4 * abs(energy[0])
    assert np.diff(energy).max() < 1e-9 * (energy[0] - energy[-1])
    assert one.summary["q_balance_error"] < 1e-9
    added = other.history["energy_pN_nm"] - energy
    assert added == pytest.approx(2 * one.history["q_total_nm2"], rel=1e-7)
    for key in "max_displacement_nm", "q_max", "area_nm2":
        assert other.history[key] == pytest.approx(one.history[key], rel=1e-6), key


@pytest.mark.parametrize("diffusivity", [0, 1e7])
def test_diffusion_that_undoes_the_sorting_earns_a_warning(diffusivity):
    values = keys(crowding=0.5, ripple=0.03, diffusivity=diffusivity)
    values["time"] = {"duration": "60 us", "step": "6 us"}
    warnings = fem_crista.simulate(coated(values)).summary["warnings"]
    assert any("moves it up the energy" in text for text in warnings) == bool(diffusivity)


def test_a_scaffold_holds_the_initial_state_with_the_dilution_in_it():
    values = keys(crowding=0.5, curvature=0.05) | {"model.scaffold": True}
    found = fem_crista.simulate(coated(values | {"membrane.tension": "0.1 pN/nm"})).summary
    assert found["max_displacement_nm"] < 1e-9


def test_a_run_stored_with_forces_at_a_fixed_density_resumes_and_says_so(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "format1/term", tmp_path / "term")
    stored = fem_crista.load_case(folder / "case.toml", terms=[Coat])
    summary = fem_crista.run(stored, folder, resume=True)
    assert summary["area_nm2"] / (2 * np.pi * L) == pytest.approx(10.4, rel=1e-4)
    assert any("before the resume are wrong" in text for text in summary["warnings"])


def has_warning(values, words):
    in_time = {"time": {"duration": "60 us", "step": "20 us"}}
    warnings = fem_crista.simulate(coated(values | in_time)).summary["warnings"]
    return any(words in text for text in warnings)


@pytest.mark.parametrize("advected", [0, 1])
def test_a_compressible_flow_that_spreads_a_field_earns_a_warning(advected):
    values = keys(crowding=0.5) | {"coat.advected": advected}
    assert has_warning(values, "not those of a bilayer") == bool(advected)


@pytest.mark.parametrize("advected", [0, 1])
def test_a_field_that_stays_with_the_mesh_earns_the_warning_of_a_fixed_species(advected):
    values = keys(curvature=0.1, diffusivity=0) | {"ends.junction": "clamped"}
    assert has_warning(values | {"coat.advected": advected}, "depends on the way") != advected


def test_a_field_lifts_a_flat_patch_in_time_though_nothing_resists_its_first_motion():
    values = {"geometry": {"kind": "disc", "radius": "60 nm"}, "ends": {"junction": "hinged"}}
    values |= {"membrane.reduced_curvature": None, "membrane.tension": "0.05 pN/nm"}
    steady = coated(values | keys(curvature=0.1) | {"coat.advected": 0})
    in_time = with_values(steady, {"time": {"duration": "0.1 s", "step": "10 ms"}})
    heights = [fem_crista.simulate(c).summary["max_displacement_nm"] for c in (steady, in_time)]
    assert heights[1] == pytest.approx(heights[0], rel=1e-2)
