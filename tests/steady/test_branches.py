"""Folds, branch points and Hopf points against closed forms."""

import numpy as np
import pytest
import ufl
from reference_cases import VISCOSITIES, extended, orders, relative_error
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from templates import template
from tethers import DISC

import fem_crista
from fem_crista import Field, Parameter, Term

KAPPA, R = 20.0, 10.0
FOLD = KAPPA / (27**0.5 * R**3)


def tube(length, x=0.0, values=None):
    membrane = {"bending_modulus": f"{KAPPA} pN*nm", "reduced_curvature": x, **VISCOSITIES}
    tables = {
        "geometry": {"kind": "tube", "length": f"{length} nm", "radius": f"{R} nm"},
        "model": {"mechanics": "nonlinear"},
        "membrane": membrane,
        "ends": {"junction": "mirror", "tip": "mirror"},
        "time": {"steady": True},
    }
    return fem_crista.with_values(fem_crista.make_case(tables), values or {})


def follow(case, key, ends, **options):
    return fem_crista.branch(case, {key: ends}, axisymmetric_only=True, **options)


def pressure(r):
    """Of a uniform tube, for any X."""
    return KAPPA / 2 * (1 / (R**2 * r) - 1 / r**3)


def stiffness(r, q, x):
    """Of its mode cos qz, from the energy to second order."""
    return (
        (q * r) ** 4
        + ((r / R) ** 2 / 2 - 0.5 - 2 * x * r / R) * (q * r) ** 2
        + 1.5
        - (r / R) ** 2 / 2
    )


def first_zero(length, x):
    radii = np.linspace(R, 3**0.5 * R, 400)
    above = (stiffness(radii, np.pi / length, x) < 0).argmax()
    return brentq(stiffness, radii[above - 1], radii[above], (np.pi / length, x))


@pytest.mark.parametrize("x", [0.0, extended(0.6)])
def test_a_short_tube_folds_back_at_its_exact_pressure(x):
    found = follow(tube(10, x), "model.pressure", "3 kPa : 5 kPa")
    (fold,), radii = found.points, found.measures["r_max_nm"]
    assert fold["kind"] == "fold"
    assert fold["value"] == pytest.approx(1e3 * FOLD, rel=1e-6)
    assert radii[fold["index"]] == pytest.approx(3**0.5 * R, rel=1e-4)
    assert relative_error(found.values, 1e3 * pressure(radii)) < 1e-6
    assert (found.unstable_modes == (np.arange(len(radii)) > fold["index"])).all()
    assert (found.end, found.unit, found.values[-1]) == ("range", "kPa", 3)
    assert [frame.columns["r_nm"].mean() for frame in found.frames] == pytest.approx(radii)


@pytest.mark.extended
def test_on_triangles_the_fold_converges_at_fourth_order():
    errors = []
    for size in 8, 4:
        case = tube(10, values={"model.domain": "surface", "mesh.size": f"{size} nm"})
        found = fem_crista.branch(case, {"model.pressure": ("3.8 kPa", "4 kPa")}, limit=17)
        errors += [abs(p["value"] / (1e3 * FOLD) - 1) for p in found.points if p["kind"] == "fold"]
    assert errors[1] < 1e-4
    assert orders(errors)[0] > 3


@pytest.mark.extended
def test_a_tube_that_pearls_on_the_curve_does_so_on_triangles():
    found = fem_crista.branch(
        tube(40, 0.9), {"model.pressure": ("1.6 kPa", "5 kPa")}, switch=1, limit=6
    )
    point = found.points[0]
    assert point["value"] == pytest.approx(1e3 * pressure(first_zero(40, 0.9)), rel=1e-3)
    assert point["kind"] == "branch_point" and found.measures["bump_to_neck"][-1] > 1.1


@pytest.mark.parametrize(("share", "count"), [(0.98, None), (1, 1)])
def test_a_tube_at_its_pearling_pressure_has_one_neutral_mode(share, count):
    values = {"model.pressure": f"{share * 1e3 * pressure(first_zero(40, 0.9))} kPa"}
    assert fem_crista.simulate(tube(40, 0.9, values)).summary.get("neutral_modes") == count


@pytest.mark.parametrize("switch", [1, extended(-1)])
def test_a_longer_tube_pearls_where_its_exact_rate_vanishes(switch):
    length, x, q = 40, 0.9, np.pi / 40
    found = follow(tube(length, x), "model.pressure", ("1.6 kPa", "5 kPa"), switch=switch, limit=7)
    point, measures = found.points[0], found.measures
    assert point["kind"] == "branch_point"
    assert point["value"] == pytest.approx(1e3 * pressure(first_zero(length, x)), rel=1e-5)
    # On the new branch the shape is that mode, and the pressure changes with its square.
    after = slice(point["index"] + 1, point["index"] + 3)
    amplitudes = (measures["r_max_nm"] - measures["r_min_nm"])[after] / 2
    shifts = (found.values[after] - point["value"]) / amplitudes**2
    assert amplitudes[0] > 0.02 * R and shifts[1] == pytest.approx(shifts[0], rel=0.1)
    r, z = (found.frames[after.start].columns[name] for name in ("r_nm", "z_nm"))
    assert np.corrcoef(r, np.cos(q * z))[0, 1] * switch > 0.99
    # A branch that bends back is unstable.
    assert found.unstable_modes[after].tolist() == [int(shifts[0] < 0)] * 2
    assert found.end == "limit"


@pytest.mark.extended
def test_a_pearled_tube_has_the_first_integral_of_its_shape_equation():
    found = follow(tube(40, 0.9), "model.pressure", ("0 kPa", "5 kPa"), switch=1, limit=26)
    forces = found.measures["junction_force_z_pN"] + found.measures["tip_force_z_pN"]
    # The supports bear the pressure on the ring between the two ends.
    rings = [np.pi * np.diff(frame.columns["r_nm"][[0, -1]] ** 2)[0] for frame in found.frames]
    assert relative_error(forces, 1e-3 * found.values * rings) < 1e-4
    assert found.measures["bump_to_neck"][-1] > 1.5
    # dE = −V dp along any branch.
    after = found.points[0]["index"]
    volumes, energies = (found.measures[name][after:] for name in ("volume_nm3", "energy_pN_nm"))
    steps = np.arange(len(volumes))
    work = -CubicSpline(steps, volumes)(fine := np.linspace(0, steps[-1], 2000))
    work *= CubicSpline(steps, 1e-3 * found.values[after:])(fine, 1)
    assert np.trapezoid(work, fine) == pytest.approx(energies[-1] - energies[0], rel=5e-3)


def energies(found, start=0):
    order = found.values[start:].argsort()
    return CubicSpline(
        found.values[start:][order], found.measures["bending_energy_over_8pi_kappa"][start:][order]
    )


@pytest.mark.extended
def test_prolates_and_oblates_cross_at_their_known_volume():
    curves = [
        energies(
            follow(template("vesicle", {"geometry.shape": s}), "geometry.reduced_volume", ends)
        )
        for s, ends in (("prolate", (0.8, 0.64)), ("oblate", (0.7, 0.64)))
    ]
    assert curves[0](0.8) == pytest.approx(1.3874404, rel=1e-6)
    crossing = brentq(lambda v: curves[0](v) - curves[1](v), 0.64, 0.7)
    assert crossing == pytest.approx(0.651, abs=1e-3)


@pytest.mark.extended
def test_oblates_and_stomatocytes_cross_at_their_known_volume():
    case = template("vesicle", {"geometry.shape": "oblate"})
    found = follow(case, "geometry.reduced_volume", (0.95, 0.5), switch=1)
    fork, fold = (point["index"] for point in found.points)
    energy = found.measures["bending_energy_over_8pi_kappa"]
    oblate, stomatocyte = (
        CubicSpline(found.values[part][::-1], energy[part][::-1])
        for part in (slice(fork + 1), slice(fold, None))
    )
    crossing = brentq(lambda v: oblate(v) - stomatocyte(v), 0.55, 0.65)
    assert crossing == pytest.approx(0.59, abs=5e-3)


D, SPHERE = 1e6, 50.0


class Brusselator(Term):
    b = Parameter("", 1)

    def fields(self):
        for name in "u", "v":
            yield Field(name, "", scale=1.0, initial=1.0, diffusivity=D)

    def reactions(self, state):
        turned = state["u"] ** 2 * state["v"] - self.b * state["u"]
        return {"u": 100 * (1.5 - state["u"] + turned), "v": -100 * turned}


class Ignition(Term):
    heat = Parameter("", 0)

    def fields(self):
        yield Field("u", "", scale=1.0, diffusivity=D)

    def reactions(self, state):
        return {"u": 50 * (self.heat * ufl.exp(state["u"]) - state["u"])}


def on_a_sphere(term):
    geometry = {"kind": "vesicle", "radius": f"{SPHERE} nm"}
    tables = {"geometry": geometry, "model": {"mechanics": "rigid"}, "time": {"steady": True}}
    return fem_crista.make_case(tables, terms=[term])


def test_reactions_begin_to_oscillate_at_their_exact_hopf_point():
    found = follow(on_a_sphere(Brusselator), "brusselator.b", (2.5, 4))
    (point,) = found.points
    assert (point["kind"], point["modes"], found.unstable_modes[-1]) == ("hopf", 2, 2)
    assert point["value"] == pytest.approx(1 + 1.5**2, rel=1e-5)
    assert point["angular_frequency_per_s"] == pytest.approx(150, rel=1e-5)
    assert relative_error(found.measures["v_max"], found.values / 1.5) < 1e-7


@pytest.mark.extended
def test_a_field_alone_can_fold():
    fold = follow(on_a_sphere(Ignition), "ignition.heat", (0.3, 0.5)).points[0]
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(1 / np.e, rel=1e-6))


LIPID = {"name": "lipid", "fraction": 0.2, "molecular_area": "1 nm^2", "diffusivity": "1 um^2/s"}
SPOT = {"point": ["0 nm", "0 nm", "219 nm"], "width": "40 nm", "rate": "1000 / s"}
PROTONS = {
    "diffusivity": "1e6 nm^2/s",
    "sources": [SPOT, SPOT | {"point": ["0 nm", "0 nm", "-219 nm"]}],
    "sinks": [{"curvature_above": "-1 / nm", "rate": "1e7 nm^2/s"}],
}
BAND = {"position": "60 nm", "width": "15 nm", "rate": "600 / s"}
PUMPED = {
    "protons": {
        "diffusivity": "1e6 nm^2/s",
        "sources": [BAND],
        "sinks": [BAND | {"position": "9 nm", "rate": "1e4 nm/s"}],
    },
    "coupling": {"reference": "0.05 / nm", "curvature": 0.5},
}
# These depend on the meshes that were met on the way. The penalty is among the whole energy too.
OF_THE_WAY = "cells", "max_displacement_nm", "contact_energy_pN_nm"
VESICLE = {"geometry.reduced_volume": 0.7}
SQUEEZED = {"coupling": None, "protons": None, "model.pressure": "-3 kPa", "contact.gap": "15 nm"}


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "values", "key", "ends", "tolerance"),
    [
        ("bulge", PUMPED, "protons.sources.0.rate", ("0 / s", "900 / s"), 1e-4),
        ("bulge", PUMPED, "protons.sources.0.position", ("60 nm", "80 nm"), 1e-4),
        (
            "bulge",
            PUMPED
            | {
                "model.scaffold": True,
                "membrane.reduced_curvature": None,
                "membrane.bending_modulus": "1 pN*nm",
            },
            "membrane.bending_modulus",
            ("1 pN*nm", "3 pN*nm"),
            1e-5,
        ),
        ("bulge", {"model.area": "inextensible"}, "coupling.curvature", (0.1, 0.4), 2e-4),
        (
            "bulge",
            {"ends.tip": "hinged"},
            "membrane.gaussian_modulus",
            ("0 pN*nm", "-0.01 pN*nm"),
            2e-4,
        ),
        ("bulge", SQUEEZED, "contact.gap", ("15 nm", "17 nm"), 1e-3),
        (
            "bulge",
            {"species": [LIPID | {"curvature": "0.02 / nm"}], "membrane.temperature": "310 K"},
            "species.0.fraction",
            (0.1, 0.3),
            2e-4,
        ),
        (
            "vesicle",
            VESICLE | {"protons": PROTONS},
            "protons.sources.1.rate",
            ("0 / s", "3000 / s"),
            2e-2,
        ),
        ("vesicle", {"model.area": "inextensible"}, "geometry.reduced_volume", (0.8, 0.85), 1e-5),
        ("atp", {}, "energetics.matrix_ph", (7.6, 8.0), 1e-4),
    ],
)
def test_a_branch_ends_where_a_steady_run_does(name, values, key, ends, tolerance):
    """Keys that act through constants, distributions, a scaffold's load and conserved amounts."""
    case = template(name, {"time": {"steady": True}, "drive": None} | values)
    found = follow(case, key, ends)
    direct = fem_crista.simulate(fem_crista.with_values(case, {key: ends[1]})).summary
    assert found.end == "range", found.reason
    for name, column in found.measures.items():
        if name.endswith("balance_error"):
            # With no source there is no turnover to measure it against.
            assert column[found.values != 0].max() < 1e-6, name
        elif name in direct and name not in OF_THE_WAY and "force" not in name:
            assert column[-1] == pytest.approx(
                direct[name], abs=tolerance * np.abs(column).max()
            ), name


@pytest.mark.extended
def test_a_branch_ends_normally_where_the_membrane_loses_its_stiffness():
    case = template("bulge", {"coupling.tension": 0, "coupling.curvature": 0})
    found = follow(case, "coupling.bending", (0, -2))
    assert found.end == "model" and "κ falls to zero" in found.reason
    assert found.values[-1] == pytest.approx(-1, abs=0.02)


@pytest.mark.extended
def test_a_range_of_many_decades_has_the_states_of_its_values():
    case, key = template("protons", {"model.domain": "axisymmetric"}), "protons.diffusivity"
    found = follow(case, key, "1e3 nm^2/s : 1e13 nm^2/s")
    assert found.end == "range" and (np.diff(found.values) > 0).all()
    for index in 0, len(found.values) // 2:
        run = fem_crista.simulate(
            fem_crista.with_values(case, {key: f"{found.values[index]} nm^2/s"})
        )
        peak = found.measures["h_max_per_nm2"][index]
        assert peak == pytest.approx(run.summary["h_max_per_nm2"], rel=1e-3)


@pytest.mark.parametrize(
    "values",
    [
        {"pull.force": "5 pN"},
        {"species": [{"name": "p", "fraction": 0.2, "position": "100 nm", "width": "30 nm"}]},
    ],
)
def test_the_reduced_volume_cannot_vary_under_what_refers_to_the_initial_shape(values):
    with pytest.raises(fem_crista.InputError, match="refers to the initial shape"):
        follow(template("vesicle", values), "geometry.reduced_volume", (0.9, 0.7))


@pytest.mark.extended
def test_a_disc_that_buckles_has_no_hopf_point_and_counts_each_mode():
    protons = {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}}
    values = {"coupling.reference": "1 / nm^2", "protons": protons, "mesh.size": "25 nm"}
    values |= {"membrane.tension": "0.05 pN/nm", "coupling.tension": -1}
    case = fem_crista.with_values(fem_crista.make_case(DISC), values)
    found = fem_crista.branch(case, {"coupling.tension": (0, -10)})
    assert [(p["kind"], p["modes"]) for p in found.points] == [("branch_point", n) for n in (1, 2)]
    assert [found.unstable_modes[p["index"]] for p in found.points] == [0, 1]
    assert "above the default of 2 nm" in found.warnings[0]


@pytest.mark.extended
def test_a_sphere_under_pressure_leaves_for_spheroids_within_a_narrow_range():
    values = {"geometry.reduced_volume": 1, "model.volume": "free"}
    case = template("vesicle", values | {"membrane.spontaneous_curvature": "0.02 / nm"})
    found = follow(case, "model.pressure", "-600 Pa : -1000 Pa", switch=1, limit=20)
    kappa, radius = case.membrane.bending_modulus, case.geometry.radius
    threshold = -2 * kappa * (6 - 0.02 * radius) / radius**3
    assert found.points[0]["value"] == pytest.approx(1e6 * threshold, rel=1e-5)
    assert found.measures["volume_nm3"][-1] < (1 - 1e-4) * found.measures["volume_nm3"][0]
