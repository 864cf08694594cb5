"""No result holds a membrane that has passed through itself."""

import numpy as np
import pytest
from keys.meridians import arc, spheroid
from reference_cases import extended
from templates import template

import fem_crista
from fem_crista import SolverError
from fem_crista.mesh.intersections import clearance
from fem_crista.problem.setup import set_up
from fem_crista.simulation import Simulation

OBLATE = {"geometry.shape": "oblate", "geometry.reduced_volume": 0.62}


def test_the_oblates_end_where_their_poles_touch():
    ends = {"geometry.reduced_volume": (0.53, 0.45)}
    found = fem_crista.branch(template("vesicle", OBLATE), ends, axisymmetric_only=True)
    assert found.end == "model" and "meets itself" in found.reason
    # Where the distance between the poles vanishes in the solution of the shape equations.
    assert found.values[-1] == pytest.approx(0.5027, abs=1e-4)
    assert all(frame.columns["z_nm"][-1] > frame.columns["z_nm"][0] for frame in found.frames)


def test_half_an_oblate_does_not_pass_through_its_mirror():
    points = arc((0, 0), spheroid(100, 0.48, "oblate"), (0, 90))[:, ::250].T
    half = {"geometry": {"kind": "mesh", "unit": "nm", "points": points}, "ends.junction": "mirror"}
    with pytest.raises(SolverError, match="meets itself"):
        fem_crista.simulate(template("vesicle", half))


@pytest.mark.parametrize(
    "values", [{}, extended({"model.domain": "surface", "mesh.size": "80 nm"})]
)
def test_a_run_in_time_stops_before_its_first_crossed_state(values):
    time = {"duration": "1 ms", "tolerance": 1e-3}
    case = template("vesicle", OBLATE | values | {"geometry.reduced_volume": 0.45, "time": time})
    simulation, gaps = Simulation(case), []
    with pytest.raises(SolverError, match="meets itself"):
        for _ in simulation.steps():
            frame = simulation.frame()
            if values:
                # The upper sheet is the one whose nodes began above the middle.
                z, start = frame.points[:, 2], (frame.points - frame.fields["displacement_nm"])
                inner = np.hypot(*frame.points[:, :2].T) < 50
                gaps.append(z[inner & (start[:, 2] > 0)].min() - z[inner & (start[:, 2] < 0)].max())
            else:
                gaps.append(np.diff(frame.columns["z_nm"][[0, -1]])[0])
    assert 0 < min(gaps) < 1


def test_a_linear_displacement_through_the_facing_sheet_earns_a_warning():
    found = []
    for curvature in 1e-3, 1e3, -1e3:
        values = {"model.mechanics": "linear", "model.domain": "axisymmetric", "drive": None}
        values |= {"coupling.curvature": f"{curvature} / nm", "time": {"steady": True}}
        warnings = fem_crista.simulate(template("pancake", values)).summary["warnings"]
        found.append(any("passes through itself" in warning for warning in warnings))
    assert not found[0] and any(found)


def test_a_profile_that_crosses_itself_is_refused():
    t = np.linspace(-1.5, 1.5, 60)
    loop = {"kind": "mesh", "unit": "nm", "points": 20 * np.c_[t**3 - t, 3 - t**2]}
    tables = {"geometry": loop, "model": {"mechanics": "rigid", "domain": "axisymmetric"}}
    tables["protons"] = {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}}
    with pytest.raises(fem_crista.InputError, match=r"geometry\.points: the profile crosses"):
        set_up(fem_crista.make_case(tables | {"time": {"steady": True}}))


def test_the_clearance_of_a_pancake_is_its_thickness():
    geometry = {"kind": "pancake", "radius": "30 nm", "thickness": "6 nm"}
    values = {"geometry": geometry, "model.domain": "surface", "mesh.size": "3.5 nm"}
    surface = set_up(template("vesicle", values)).surface
    assert clearance(surface, 1.0) == 1.0
    assert 1 < clearance(surface, 50.0) <= 6
