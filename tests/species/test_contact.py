"""Contact of the membrane with itself, with its mirror image and with a wall."""

import meshio
import numpy as np
import pytest
from keys.checks.contact import BARE, sleeve
from keys.meridians import arc, spheroid
from keys.registry import File, make
from keys.tubes import KAPPA, MIRRORS, L, R
from least_energy import Tube, tube_at_rest
from reference_cases import case, extended, relative_error, run
from rough_meshes import lathe
from scipy.interpolate import RBFInterpolator

import fem_crista
from fem_crista.contact.penalty import ContactSearch, Obstacles
from fem_crista.contact.rays import Images
from fem_crista.problem.setup import set_up

OBLATE = {"geometry.reduced_volume": 0.45, "geometry.shape": "oblate", "contact.gap": "10 nm"}
CURVE = {"model.domain": "axisymmetric"}


def heights_near_the_axis(result):
    """Half the distances between the sheets. Triangles are not symmetric about z = 0."""
    last = result.frames[-1]
    if hasattr(last, "columns"):
        return np.abs(last.columns["z_nm"][last.columns["r_nm"] < 70])
    r, z = np.hypot(*last.points[:, :2].T), last.points[:, 2]
    upper, lower = last.points[(r < 70) & (z > 0)], last.points[(r < 100) & (z < 0)]
    below = RBFInterpolator(lower[:, :2], lower[:, 2], kernel="quintic")
    return (upper[:, 2] - below(upper[:, :2])) / 2


@pytest.mark.parametrize("values", [CURVE, extended({"mesh.size": "90 nm"})])
def test_an_oblate_vesicle_rests_on_its_gap(values):
    result = run("vesicle_prolate", OBLATE | values)
    assert result.summary["bending_energy_over_8pi_kappa"] == pytest.approx(2.4130, rel=5e-3)
    assert 2 * heights_near_the_axis(result).min() == pytest.approx(10, rel=0.05)
    assert result.summary["min_gap_nm"] == pytest.approx(10, rel=0.02)


@pytest.mark.extended
def test_half_of_it_rests_on_its_mirror_image():
    points = arc((0, 0), spheroid(100, 0.45, "oblate"), (0, 90))[:, ::250].T
    half = {"geometry": {"kind": "mesh", "unit": "nm", "points": points}, "ends.junction": "mirror"}
    result = run("vesicle_prolate", half | CURVE | {"contact.gap": "10 nm"})
    assert result.summary["bending_energy_over_8pi_kappa"] == pytest.approx(2.4130 / 2, rel=1e-3)
    assert heights_near_the_axis(result).min() == pytest.approx(5, rel=0.02)


def test_without_contact_it_stops_and_names_the_table():
    with pytest.raises(fem_crista.SolverError, match=r"meets itself .* Add a \[contact\] table"):
        run("vesicle_prolate", OBLATE | CURVE | {"contact": None})


@pytest.mark.parametrize(("values", "tolerance"), [(CURVE, 1e-3), extended({}, 1e-2)])
def test_contact_that_is_never_reached_changes_nothing(values, tolerance):
    values = values | {"time": {"duration": "40 us", "step": "4 us"}}
    plain, guarded = (
        run("vesicle_prolate", values | {"contact": t}) for t in (None, {"gap": "20 nm"})
    )
    assert all(
        np.array_equal(column, guarded.history[key]) for key, column in plain.history.items()
    )
    assert not guarded.history["contact_energy_pN_nm"].any()
    polar, equatorial = spheroid(100, 0.8, "prolate")
    # The shortest chord along a normal of an ellipse is its minor axis, or one near its tip.
    oblique = 27**0.5 * (polar * equatorial) ** 2 / (polar**2 + equatorial**2) ** 1.5
    assert guarded.history["min_gap_nm"][0] == pytest.approx(
        min(oblique, 2 * equatorial), rel=tolerance
    )


def write_sleeve(path):
    points, quads = lathe([-10, 50], 14.5, 200)
    meshio.write_points_cells(path, points, [("quad", quads)])


SWOLLEN = BARE | {"model.pressure": "0.05 pN/nm^2", "contact.gap": "3 nm"}
SLEEVE = {"contact.wall": sleeve(0.0145), "contact.wall_unit": "um"}


@pytest.mark.parametrize("wall", [SLEEVE, {"contact.wall": File("sleeve.obj", write_sleeve)}])
@pytest.mark.extended
def test_triangles_swell_against_a_wall(tmp_path, wall):
    last = fem_crista.simulate(make(tmp_path, SWOLLEN, wall, {"model.domain": "surface"})).frames[
        -1
    ]
    exact = tube_at_rest(Tube(pressure=0.05, limits=(None, 11.5)), 40).r(last.points[:, 2])
    assert np.hypot(*last.points[:, :2].T) == pytest.approx(exact, abs=0.05 * 3)


def test_triangles_close_to_their_gap(tmp_path):
    values = {"model.pressure": "-0.1 pN/nm^2", "contact.gap": "15 nm", "model.domain": "surface"}
    values |= {"time": {"duration": "10 ms", "step": "5 ms"}}
    last = fem_crista.simulate(make(tmp_path, BARE, values)).frames[-1]
    exact = tube_at_rest(Tube(pressure=-0.1, limits=(7.5, None)), 40).r(last.points[:, 2])
    assert np.hypot(*last.points[:, :2].T) == pytest.approx(exact, abs=0.05 * 7.5)


def test_the_energy_of_contact_is_the_work_of_its_pressure(tmp_path):
    """A pressure that is quadratic in the overlap has done a third of their product."""
    summary = fem_crista.simulate(make(tmp_path, SWOLLEN, SLEEVE, MIRRORS)).summary
    r, overlap = 14.5 - summary["min_gap_nm"], 3 - summary["min_gap_nm"]
    force = 2 * np.pi * L * (0.05 * r - KAPPA / 2 * (1 / R**2 - 1 / r**2))
    assert summary["contact_energy_pN_nm"] == pytest.approx(force * overlap / 3, rel=1e-4)


def test_where_nothing_faces_anything_the_gap_is_the_extent(tmp_path):
    patch = {"geometry": {"kind": "mesh", "unit": "nm", "points": [[0, 80], [0, 0]]}}
    patch |= {"membrane.reduced_curvature": None, "membrane.tension": "1e-5 N/m"}
    summary = fem_crista.simulate(make(tmp_path, BARE, patch, {"contact.gap": "5 nm"})).summary
    assert summary["min_gap_nm"] == pytest.approx(160 * 2**0.5)


def test_the_force_on_an_end_includes_the_wall_that_presses_on_it(tmp_path):
    patch = {"geometry": {"kind": "mesh", "unit": "nm", "points": [[0, 80], [0, 0]]}}
    patch |= {"membrane.reduced_curvature": None, "membrane.tension": "1e-5 N/m"}
    # The wall's pressure is its energy over a third of the overlap and the area.
    patch |= {"contact.gap": "5 nm", "contact.wall": File("lid.csv", "z,r\n4.99,0\n4.99,99\n")}
    patch |= {"time": {"duration": "1 ns", "step": "1 ns"}}
    history = fem_crista.simulate(make(tmp_path, BARE, patch)).history
    pressure = 3 * history["contact_energy_pN_nm"][0] / 0.01 / (np.pi * 80**2)
    # At the start only that acts on the end's node, which has a sixth of its cell.
    cell = 80 / np.ceil(80 / (0.08 * np.sqrt(np.pi) * 80))
    share = 2 * np.pi * 80 * cell / 6
    assert history["junction_force_z_pN"][0] == pytest.approx(pressure * share, rel=0.2)


def test_a_long_step_does_not_jump_over_a_thin_gap(tmp_path):
    """With no wall the tube would rest beyond it, and out of its reach."""
    values = {"model.pressure": "0.005 pN/nm^2", "time": {"duration": "2 s", "step": "1 s"}}
    assert tube_at_rest(Tube(pressure=0.005)).r(20) > 10.7
    values |= {"contact.gap": "0.1 nm", "contact.wall": sleeve(0.0105)}
    result = fem_crista.simulate(make(tmp_path, SWOLLEN, SLEEVE, values))
    assert result.history["r_max_nm"][1:] == pytest.approx(10.4, abs=0.005)


@pytest.mark.extended
def test_a_load_far_beyond_the_usual_keeps_the_gap(tmp_path):
    class Press(fem_crista.Term):
        def energy(self, state):
            return 1e4 * (10 / state.r - 1)

    pressed = make(tmp_path, SWOLLEN, SLEEVE, MIRRORS)
    pressed = fem_crista.with_values(pressed, {"model.pressure": None}, terms=[Press])
    assert fem_crista.simulate(pressed).summary["min_gap_nm"] == pytest.approx(3, rel=0.05)


@pytest.mark.extended
def test_the_slowest_rate_in_contact_is_that_of_a_run(tmp_path):
    steady = make(tmp_path, BARE, {"model.pressure": "-0.1 pN/nm^2", "contact.gap": "15 nm"})
    rate = fem_crista.stability(steady, count=1, axisymmetric_only=True).growth_rates_per_s[0]
    time = {"duration": f"{-12 / rate} s", "step": f"{-0.05 / rate} s", "scheme": "bdf2"}
    volumes = fem_crista.simulate(fem_crista.with_values(steady, {"time": time})).history[
        "volume_nm3"
    ]
    earlier, later = np.diff(volumes[[-41, -21, -1]])
    assert np.log(earlier / later) == pytest.approx(1, rel=2e-2)


@pytest.mark.parametrize("domain", ["axisymmetric", "surface"])
def test_forces_and_stiffness_are_derivatives_of_the_energy(domain):
    values = {"geometry.reduced_volume": 0.6, "geometry.shape": "oblate", "model.domain": domain}
    problem = set_up(case("vesicle_prolate", values | {"mesh.size": "80 nm"}))
    surface, director = problem.surface, problem.director
    dimension = surface.points.shape[1]
    images = Images(np.ones((1, dimension)), np.zeros((1, dimension)))
    points = surface.points + 0.5 * np.sin(surface.points[:, :1] / 20) * director
    gap = ContactSearch(Obstacles(surface, problem.sizing, 1.0, images, None), points).least / 0.97
    search = ContactSearch(Obstacles(surface, problem.sizing, gap, images, None), points)
    change = np.random.default_rng(0).normal(size=len(points))
    (below, before), (_, here), (above, after) = (
        search.energy_and_gradient(points + step * change[:, None] * director)
        for step in (-1e-7, 0, 1e-7)
    )
    assert (above - below) / 2e-7 == pytest.approx((here * director).sum(axis=1) @ change, rel=1e-5)
    ((nodes, blocks),), product = search.hessian(points, director, True), 0 * change
    np.add.at(product, nodes, (blocks @ change[nodes, None])[..., 0])
    assert relative_error(product, ((after - before) * director).sum(axis=1) / 2e-7) < 1e-4
