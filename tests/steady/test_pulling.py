"""Tethers against their closed form and the shape equations."""

import numpy as np
import pytest
import tethers
from reference_cases import extended, orders, relative_error
from scipy.spatial import Delaunay
from templates import template
from tethers import DISC, TETHER_FORCE, TETHER_RADIUS

import fem_crista
from fem_crista import InputError, SolverError


def disc(values):
    return fem_crista.with_values(fem_crista.make_case(DISC), values)


def pulled(values):
    return fem_crista.simulate(disc(values))


def test_the_reference_has_both_closed_forms():
    assert tethers.force(0.01) == pytest.approx(0.01 / tethers.compliance(), rel=1e-5)
    assert tethers.force(300) == pytest.approx(TETHER_FORCE, rel=1e-4)


@pytest.mark.parametrize(
    ("domain", "tolerance"), [("axisymmetric", 2e-4), extended("surface", 2e-3)]
)
def test_a_long_tether_has_the_exact_force_and_radius(domain, tolerance):
    result = pulled({"pull.height": "250 nm", "model.domain": domain})
    assert result.summary["pull_force_pN"] == pytest.approx(TETHER_FORCE, rel=tolerance)
    assert not result.summary["warnings"]
    frame = result.frames[-1]
    if domain == "surface":
        r, z = np.hypot(*frame.points[:, :2].T), frame.points[:, 2]
    else:
        r, z = frame.columns["r_nm"], frame.columns["z_nm"]
    assert r[np.abs(z - 150) < 5] == pytest.approx(TETHER_RADIUS, rel=5e-3)


@pytest.mark.extended
def test_the_force_converges_at_second_order_or_better():
    sizes = "4 nm", "2 nm", "1 nm"
    found = [
        pulled({"pull.height": "1 nm", "mesh.size": s}).summary["pull_force_pN"] for s in sizes
    ]
    assert orders(np.abs(np.subtract(found, tethers.force(1)))).min() > 1.8


@pytest.mark.extended
def test_the_force_overshoots_as_the_shape_equations_say():
    found = fem_crista.branch(
        disc({"pull.height": "0 nm"}), {"pull.height": "0 nm : 140 nm"}, axisymmetric_only=True
    )
    exact = [tethers.force(height) for height in found.values[1:]]
    assert relative_error(found.measures["pull_force_pN"][1:], exact) < 2e-4
    assert max(exact) > 1.1 * TETHER_FORCE
    assert found.end == "range" and not found.points and not found.unstable_modes.any()


@pytest.mark.extended
def test_under_a_given_force_the_overshoot_is_a_fold():
    found = fem_crista.branch(
        disc({"pull.force": "0 pN"}),
        {"pull.force": "0 pN : 70 pN"},
        axisymmetric_only=True,
        limit=40,
    )
    (height, force), fold = tethers.overshoot(), found.points[0]
    assert fold["kind"] == "fold"
    assert fold["value"] == pytest.approx(force, rel=2e-4)
    assert found.measures["pull_height_nm"][fold["index"]] == pytest.approx(height, rel=2e-3)
    assert found.unstable_modes[fold["index"] + np.array([-1, 1])].tolist() == [0, 1]


@pytest.mark.parametrize(
    "pull", [{"height": "30 nm"}, extended({"height": "30 nm", "speed": "10 um/s"}), extended(None)]
)
def test_a_run_in_time_ends_at_the_steady_state(pull):
    force = tethers.force(30)
    time = {"duration": "20 ms", "step": "1 ms"}
    history = pulled({"pull": pull or {"force": f"{force} pN"}, "time": time}).history
    assert history["pull_force_pN"][-1] == pytest.approx(force, rel=2e-4)
    assert history["pull_height_nm"][-1] == pytest.approx(30, rel=3e-4)
    assert history["pull_height_nm"][0] == pytest.approx(30 * (pull == {"height": "30 nm"}))


@pytest.mark.extended
def test_the_viscous_force_is_in_proportion_to_the_speed():
    excess = []
    for speed in 2e5, 4e5:
        time = {"duration": f"{40 / speed} s", "step": f"{0.5 / speed} s", "scheme": "bdf2"}
        summary = pulled(
            {"pull": {"height": "50 nm", "speed": f"{speed} nm/s"}, "time": time}
        ).summary
        excess.append(summary["pull_force_pN"] - tethers.force(40))
    assert excess[0] > 2e-3 * TETHER_FORCE
    assert excess[1] / excess[0] == pytest.approx(2, rel=0.05)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["vesicle", "capped_tube"])
def test_the_force_is_the_slope_of_the_energy(name):
    bare = {"protons": None, "coupling": None, "drive": None, "time": {"steady": True}}
    low, middle, high = (
        fem_crista.simulate(template(name, bare | {"pull.height": f"{height} nm"}))
        for height in (39, 40, 41)
    )
    slope = (high.summary["energy_pN_nm"] - low.summary["energy_pN_nm"]) / 2
    assert middle.summary["pull_force_pN"] == pytest.approx(slope, rel=2e-3)
    start = fem_crista.simulate(template(name, bare | {"pull.height": "0 nm"}))
    assert np.ptp(middle.profiles["z_nm"]) - np.ptp(start.profiles["z_nm"]) == pytest.approx(40)


@pytest.mark.extended
def test_a_flat_mesh_is_pulled_at_its_middle():
    r, angle = np.meshgrid(
        np.linspace(1e-6, 100, 12), np.linspace(0, 2 * np.pi, 72, endpoint=False)
    )
    points = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    points = np.vstack([[0, 0], points[np.hypot(*points.T) > 1]])
    geometry = {"kind": "mesh", "points": np.pad(points, [(0, 0), (0, 1)]), "unit": "nm"}
    geometry["faces"] = Delaunay(points).simplices
    summary = pulled({"geometry": geometry, "pull.height": "30 nm"}).summary
    assert summary["pull_force_pN"] == pytest.approx(tethers.force(30), rel=1e-2)


@pytest.mark.extended
def test_a_force_that_draws_a_tether_for_ever_has_no_steady_state(monkeypatch):
    monkeypatch.setattr("fem_crista.solvers.pseudo_transient._MOST_STEPS", 80)
    with pytest.raises(SolverError, match=r"give pull\.height"):
        pulled({"pull.force": f"{1.3 * TETHER_FORCE} pN"})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"pull": {}}, "height"),
        ({"pull": {"height": "1 nm", "force": "1 pN"}}, "height"),
        ({"pull": {"height": "1 nm", "speed": "1 nm/s"}}, "pull.speed: not used in a steady run"),
        ({"pull": {"force": "1 pN", "speed": "1 nm/s"}}, "pull.speed: not used without"),
        ({"pull.force": "1 pN", "model.mechanics": "linear"}, "pull: not used"),
        ({"pull.force": "1 pN", "model.area": "fixed"}, "no area to spare"),
        ({"ends.tip": "hinged"}, "ends.tip: not used"),
        (
            {"pull.force": "1 pN", "geometry": {"kind": "tube", "length": "9 nm", "radius": "9 nm"}}
            | {"membrane.tension": None, "membrane.reduced_curvature": 0},
            "no upper pole",
        ),
    ],
)
def test_a_pull_that_has_no_meaning_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        pulled(values)


@pytest.mark.extended
def test_a_coat_that_prefers_nothing_leaves_the_force_of_a_branch_alone():
    coat = {"name": "coat", "fraction": 0.3, "diffusivity": "1 um^2/s"}
    # Large molecules, since small ones add an osmotic tension as the growing area dilutes them.
    species = [coat | {"molecular_area": "1000 nm^2", "gradient_stiffness": "1 pN*nm"}]
    case = disc({"pull.height": "10 nm", "species": species, "membrane.temperature": "310 K"})
    tensions = {"membrane.tension": ("0.41 pN/nm", "0.4 pN/nm")}
    found = fem_crista.branch(case, tensions, axisymmetric_only=True)
    assert found.measures["pull_force_pN"][-1] == pytest.approx(tethers.force(10), rel=1e-4)


@pytest.mark.parametrize("height", [25, extended(30), extended(35)])
def test_a_slack_disc_comes_to_rest_though_its_director_is_tilted(height):
    summary = pulled(
        {"membrane.tension": f"{tethers.SIGMA / 4} pN/nm", "pull.height": f"{height} nm"}
    ).summary
    # A quarter of the tension doubles the tether's radius, and halves its force.
    force = tethers.force(height / 2, tethers.RADIUS / 2) / 2
    assert summary["pull_force_pN"] == pytest.approx(force, rel=3e-4)


@pytest.mark.extended
def test_a_free_vesicle_with_two_tethers_is_twice_its_half_on_a_mirror():
    membrane = {"bending_modulus": "82 pN*nm", "tension": None}
    values = {f"membrane.{key}": value for key, value in membrane.items()}
    values |= {"model.area": "fixed", "model.pressure": "2000 Pa"}
    angles = np.linspace(0, np.pi / 2, 400)
    dome = {"kind": "mesh", "unit": "nm", "points": 300 * np.c_[np.sin(angles), np.cos(angles)]}
    mirrored = {"geometry": dome, "model.domain": "axisymmetric", "ends.junction": "mirror"}
    half = pulled(values | mirrored | {"pull.height": "250 nm"}).summary
    vesicle = {"geometry": {"kind": "vesicle", "radius": "300 nm"}, "pull.height": "500 nm"}
    whole = pulled(values | vesicle)
    force, tension = (whole.summary[k] for k in ("pull_force_pN", "tension_multiplier_pN_per_nm"))
    assert force == pytest.approx(half["pull_force_pN"], rel=1e-4)
    # A long tether's force, less that of the pressure on its cross-section.
    exact = 2 * np.pi * np.sqrt(2 * 82 * tension) - 2e-3 * np.pi * 82 / (2 * tension)
    assert force == pytest.approx(exact, rel=1e-3)
    assert whole.profiles["z_nm"][0, [0, -1]] == pytest.approx([-550, 550], abs=0.5)
