"""The default mesh resolves each length of a case, however far below the shape's size it lies."""

import numpy as np
import pytest
import tethers
import ufl
from keys.registry import File, make
from reference_cases import VISCOSITIES, extended
from scipy import special
from scipy.spatial import Delaunay
from templates import template

from fem_crista import Field, Moduli, Parameter, Term, make_case, simulate, with_values
from fem_crista.configuration.numerics import Numerics
from fem_crista.problem.setup import set_up
from fem_crista.simulation import Simulation

KAPPA, SIGMA, C0 = 82.0, 1.0, 1e-3
LAYER = np.sqrt(KAPPA / SIGMA)
MEMBRANE = {"bending_modulus": f"{KAPPA} pN*nm", **VISCOSITIES}
HINGED = {
    "geometry": {"kind": "disc", "radius": "10 um"},
    "model": {"mechanics": "nonlinear"},
    "membrane": MEMBRANE | {"tension": f"{SIGMA} pN/nm", "spontaneous_curvature": f"{C0} / nm"},
    "ends": {"junction": "hinged"},
    "time": {"steady": True},
}
EARLIER_MESH = Numerics(knows_all_lengths=False)


def disc(values, terms=()):
    return with_values(make_case(HINGED), values, terms=terms)


def step_height(tension=SIGMA, curvature=C0):
    """How far a wide sheet lies from a straight hinge, at any slope, by Euler's elastica."""
    return KAPPA * curvature / (tension + KAPPA * curvature**2 / 2)


def test_a_wide_hinged_disc_rises_by_its_exact_step():
    summary = simulate(disc({})).summary
    assert summary["max_displacement_nm"] == pytest.approx(step_height(), rel=1e-5)
    assert summary["cells"] < 100 and not summary["warnings"]


def flat_mesh(radius):
    r, angle = np.meshgrid(radius * np.linspace(0.1, 1, 10), np.pi * np.arange(120) / 60)
    points = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    points = np.vstack([[0, 0], points])
    mesh = {"points": np.pad(points, [(0, 0), (0, 1)]), "faces": Delaunay(points).simplices}
    return mesh | {"kind": "mesh", "unit": "nm", "inside": "lumen"}


@pytest.mark.parametrize(
    ("radius", "values", "tolerance"),
    [
        (1e4, {}, 1e-4),
        # Among triangles the curvature at an end is of low order.
        extended(200, {"model.domain": "surface"}, 2e-2),
        extended(150, {"geometry": flat_mesh(150)}, 2e-2),
    ],
)
def test_a_clamped_rim_has_its_exact_curvature(radius, values, tolerance):
    pressure, x = 1e-3 / radius, radius / LAYER
    flat = {"geometry.radius": f"{radius} nm", "membrane.spontaneous_curvature": None}
    flat |= {"ends.junction": "clamped", "model.pressure": f"{pressure} pN/nm^2"}
    result = simulate(disc(flat | values))
    frame = result.frames[-1]
    if values:
        rim = frame.fields["curvature_per_nm"][np.hypot(*frame.points[:, :2].T) > radius - 0.1]
    else:
        rim = frame.columns["curvature_per_nm"][0]
    exact = pressure / SIGMA * (x / 2 * special.i0e(x) / special.i1e(x) - 1)
    assert np.abs(np.mean(rim)) == pytest.approx(exact, rel=tolerance)
    assert not any("too long" in warning for warning in result.summary["warnings"])


def test_a_rim_that_its_spontaneous_curvature_rolls_up_stays_resolved_through_remeshing():
    values = {"membrane.tension": "0.02 pN/nm", "membrane.spontaneous_curvature": "0.05 / nm"}
    result = simulate(disc(values | {"geometry.radius": "50 um"}))
    assert result.profiles["z_nm"][0, -1] == pytest.approx(step_height(0.02, 0.05), rel=1e-3)
    assert result.summary["mesh_renewals"] > 0


def test_the_tension_that_a_pressure_gives_a_fixed_area_sets_the_layer():
    radius, angles = 4000.0, np.linspace(0, np.pi / 2, 400)
    dome = {"kind": "mesh", "unit": "nm", "points": radius * np.c_[np.sin(angles), np.cos(angles)]}
    values = {"geometry": dome, "membrane": MEMBRANE, "model.domain": "axisymmetric"}
    values |= {"model.area": "fixed", "model.pressure": f"{2 * SIGMA / radius} pN/nm^2"}
    summary = simulate(disc(values)).summary
    # The curvature rises from the hinge as 1 − exp(−s / layer), which saves 3/2 of a layer.
    saved = 1 - 2 * summary["bending_energy_over_8pi_kappa"]
    assert saved == pytest.approx(1.5 * LAYER / radius, rel=1e-2)


class Taut(Term):
    tension = Parameter("pN/nm")

    def moduli(self, state):
        return Moduli(0, self.tension, 0)


def test_a_tension_that_a_users_term_adds_sets_the_layer():
    case = disc({"membrane.tension": "0 pN/nm", "taut.tension": f"{SIGMA} pN/nm"}, [Taut])
    assert simulate(case).summary["max_displacement_nm"] == pytest.approx(step_height(), rel=1e-5)


def test_a_needle_that_is_far_thinner_than_the_disc_holds_it_at_the_gap(tmp_path):
    radius, gap, free = 5000.0, 5.0, 12.0
    x = radius * np.sqrt(tethers.SIGMA / tethers.KAPPA)
    pressure = 4 * tethers.SIGMA * free / radius**2 / (1 - 2 / x)
    values = {"geometry.radius": f"{radius} nm", "model.pressure": f"{-pressure} pN/nm^2"}
    values |= {"contact.gap": f"{gap} nm", "contact.wall": File("tip.csv", "z,r\n-15,0\n-99,0\n")}
    result = simulate(make(tmp_path, tethers.DISC, values))
    depth = -result.profiles["z_nm"][0, -1]
    assert depth == pytest.approx(15 - gap, abs=0.04 * gap)
    force = pressure * np.pi * radius**2 - result.summary["junction_force_z_pN"]
    assert force == pytest.approx((free - depth) / tethers.compliance(radius), rel=1e-2)


class Decaying(Term):
    length = Parameter("nm")

    def fields(self):
        yield Field("c", "", scale=1.0, diffusivity=1e6)

    def reactions(self, state):
        return {"c": 1e6 / self.length**2 * (ufl.exp(-state.z / self.length) - state["c"])}


WIDE_TUBE = {
    "geometry": {"kind": "tube", "radius": "200 nm", "length": "200 nm"},
    "model": {"mechanics": "rigid"},
    "time": {"steady": True},
}


def test_a_users_field_has_its_exact_peak_and_a_coarse_mesh_says_that_it_does_not():
    case = make_case(WIDE_TUBE | {"decaying": {"length": "2 nm"}}, terms=[Decaying])
    summary = simulate(case).summary
    # c = (1 + z/λ) exp(−z/λ) / 2
    assert summary["c_max"] == pytest.approx(0.5, rel=1e-5) and not summary["warnings"]
    warnings = " ".join(simulate(with_values(case, {"mesh.size": "16 nm"})).summary["warnings"])
    assert "the decay length of c" in warnings and "too coarse for the field c" in warnings


def test_protons_under_a_strong_sink_have_their_exact_layer_at_an_open_end():
    area, decay = 2 * np.pi * 200**2, 2.0
    protons = {"diffusivity": "1e6 nm^2/s", "baseline": "0 / nm^2", "open_ends": ["junction"]}
    protons["sources"] = [{"region": "tube", "rate": f"{1e6 / decay**2 * area * 1e-6} / s"}]
    protons["sinks"] = [{"region": "tube", "rate": f"{1e6 / decay**2 * area} nm^2/s"}]
    columns = simulate(make_case(WIDE_TUBE | {"protons": protons})).frames[0].columns
    assert 1e6 * columns["h_per_nm2"] == pytest.approx(
        -np.expm1(-columns["z_nm"] / decay), abs=1e-4
    )


@pytest.mark.parametrize("values", [{"model.domain": "surface"}, {"mesh.size": "1 um"}])
def test_a_layer_that_cannot_be_afforded_or_that_the_size_forbids_earns_a_warning(values):
    problem = set_up(disc(values))
    assert any("too long for the length √(κ/σ), which is 9.06 nm" in w for w in problem.warnings)
    assert len(problem.surface.cells) < 12_000


def test_a_tension_that_only_the_solution_reveals_earns_a_warning():
    source = {"curvature_below": "1 / nm", "rate": "1e6 / s"}
    protons = {"diffusivity": "1e12 nm^2/s", "baseline": "0 / nm^2", "sources": [source]}
    protons["sinks"] = [source | {"rate": "1e9 nm^2/s"}]
    values = {"membrane.tension": "1e-5 pN/nm", "membrane.spontaneous_curvature": "1e-4 / nm"}
    values |= {"protons": protons, "coupling": {"reference": "1e-3 / nm^2", "tension": 1e5}}
    warnings = simulate(disc(values)).summary["warnings"]
    assert any("a layer √(κ/σ) = 9.1 nm wide" in warning for warning in warnings)


@pytest.mark.parametrize("name", ["bulge", "capped_tube", "dimers", "pancake", "tether", "vesicle"])
def test_a_mesh_that_resolves_its_lengths_is_not_refined(name):
    meshes = (set_up(template(name), numerics=n).surface for n in (Numerics(), EARLIER_MESH))
    assert np.array_equal(*(mesh.points for mesh in meshes))


def test_a_run_that_began_on_a_mesh_without_layers_resumes_on_it_and_says_so():
    uniform = {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}}
    values = {"model.mechanics": "linear", "model.scaffold": True, "protons": uniform}
    values |= {"coupling": {"reference": "1 / nm^2", "curvature": "1e-3 / nm"}}
    case = disc(values | {"time": {"duration": "2 ms", "step": "1 ms"}})
    unbroken = Simulation(case, numerics=EARLIER_MESH)
    states = [unbroken.state() for _ in unbroken.steps()]
    resumed = Simulation(case, state=states[1])
    assert [step.measures for step in resumed.steps()] == [pytest.approx(unbroken.measures())]
    assert any("too long for" in warning for warning in resumed.summary()["warnings"])
    assert resumed.state().keys() == states[2].keys()
