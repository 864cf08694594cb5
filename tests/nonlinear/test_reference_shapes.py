"""Steady states at the default mesh, against independent solutions of the shape equations."""

import numpy as np
import pytest
from reference_cases import extended, orders, relative_error, run, table
from scipy.interpolate import CubicSpline

from fem_crista import Profile


def bulge_errors(frame):
    exact = table("bulge")
    radius, flow = (CubicSpline(exact["z_nm"], exact[key]) for key in ("r_nm", "v_s_nm_per_s"))
    if isinstance(frame, Profile):
        z, r, v_s = (frame.columns[key] for key in ("z_nm", "r_nm", "v_s_nm_per_s"))
    else:
        z, r = frame.points[:, 2], np.hypot(frame.points[:, 0], frame.points[:, 1])
        v_s = frame.fields["velocity_nm_per_s"][:, 2] * np.hypot(1, radius(z, 1))
    return relative_error(r, radius(z)), relative_error(v_s, flow(z))


@pytest.mark.parametrize("domain", ["axisymmetric", "surface"])
def test_bulge_matches_the_ode_solution(domain):
    result = run(f"bulge_{domain}")
    radius, flow = bulge_errors(result.frames[-1])
    assert radius < 1e-4
    assert flow < 1e-3
    forces = result.summary["junction_force_z_pN"], result.summary["tip_force_z_pN"]
    assert forces[0] == pytest.approx(-forces[1], rel=1e-3)


@pytest.mark.parametrize(
    ("domain", "sizes"), [("axisymmetric", (12, 6, 3)), ("surface", (11, 5.5))]
)
def test_bulge_converges_at_third_order_or_better(domain, sizes):
    runs = [run(f"bulge_{domain}", {"mesh.size": f"{size} nm"}) for size in sizes]
    assert orders([bulge_errors(result.frames[-1])[0] for result in runs]).min() > 2.7


def sphere_error(values):
    frame, exact = run("sphere_protons", values).frames[-1], table("sphere_protons")
    if isinstance(frame, Profile):
        z, h = frame.columns["z_nm"], frame.columns["h_per_nm2"]
    else:
        z, h = frame.points[:, 2], frame.fields["h_per_nm2"]
    return relative_error(h, CubicSpline(exact["z_nm"], exact["h_per_nm2"])(z))


@pytest.mark.parametrize("domain", ["axisymmetric", "surface"])
def test_protons_on_a_sphere_match_the_ode_solution(domain):
    assert sphere_error({"model.domain": domain}) < 1e-4


def test_protons_on_triangles_converge_at_third_order_or_better():
    assert orders([sphere_error({"mesh.size": f"{size} nm"}) for size in (30, 15)]) > 2.7


# By shooting: E / 8πκ at C0 = 0.
VESICLES = [
    ("prolate", 0.9, 1.1896440),
    extended("prolate", 0.8, 1.3874404),
    extended("prolate", 0.652, 1.8196636),
    extended("oblate", 0.7, 1.6991110),
    extended("oblate", 0.652, 1.8211029),
]


@pytest.mark.parametrize("domain", ["axisymmetric", "surface"])
@pytest.mark.parametrize(("shape", "volume", "energy"), VESICLES)
def test_vesicle_has_its_energy_area_and_volume(domain, shape, volume, energy):
    values = {"model.domain": domain, "geometry.shape": shape, "geometry.reduced_volume": volume}
    summary = run("vesicle_prolate", values).summary
    assert summary["bending_energy_over_8pi_kappa"] == pytest.approx(energy, rel=1e-4)
    assert summary["area_nm2"] == pytest.approx(4 * np.pi * 100**2, rel=1e-8)
    assert summary["volume_nm3"] == pytest.approx(volume * 4 / 3 * np.pi * 100**3, rel=1e-8)
    # The bending energy does not change with size, so 2 Σ A = 3 p V.
    tension, pressure = (
        summary["tension_multiplier_pN_per_nm"],
        summary["pressure_multiplier_pN_per_nm2"],
    )
    assert 2 * tension * summary["area_nm2"] == pytest.approx(
        3 * pressure * summary["volume_nm3"], rel=2e-3
    )
