"""Steady states that are one of a family, far from the start, or long in coming."""

import json
import os
import signal

import meshio
import numpy as np
import pytest
import tethers
from reference_cases import VISCOSITIES, run
from rough_meshes import sphere, torus
from scipy.spatial import Delaunay

import fem_crista
from fem_crista import SolverError, make_case, simulate, with_values

STEADY = {"time": {"steady": True}}


def membrane(kappa, **keys):
    return {"bending_modulus": f"{kappa} pN*nm", **VISCOSITIES, **keys}


def imported(mesh, **keys):
    points, faces = mesh
    return {
        "kind": "mesh",
        "points": points,
        "faces": faces,
        "unit": "nm",
        "inside": "lumen",
    } | keys


@pytest.mark.extended
@pytest.mark.parametrize(
    ("radius", "thickness", "stretch"), [(66, 30, 1), (40, 30, 1), (60, 30, 1.2)]
)
def test_a_torus_ends_on_the_family_of_cliffords(radius, thickness, stretch):
    points, faces = torus(radius, thickness)
    tables = {
        "geometry": imported((points * [stretch, 1, 1], faces)),
        "model": {"mechanics": "nonlinear", "area": "fixed"},
        "membrane": membrane(82),
    }
    summary = simulate(make_case(tables | STEADY)).summary
    assert summary["bending_energy_over_8pi_kappa"] == pytest.approx(np.pi / 2, rel=2e-4)
    # Inversions about points in its plane. Once it is lopsided, one of the two only turns it.
    assert summary["neutral_modes"] in (1, 2)
    assert any("neutral mode" in warning for warning in summary["warnings"])


@pytest.mark.extended
def test_half_a_sphere_at_a_mirror_moves_as_the_whole_does():
    band = {"shape": "gaussian", "position": "0 nm", "width": "8 nm", "amplitude": "1e-4 / nm^2"}
    tables = STEADY | {
        "geometry": {"kind": "vesicle", "radius": "20 nm"},
        "model": {"mechanics": "nonlinear", "volume": "fixed"},
        "membrane": membrane(10, tension="0.05 pN/nm"),
        "coupling": {"reference": "1e-4 / nm^2", "curvature": "0.03 / nm"},
        "protons": {"prescribed": band},
    }
    crop = {"min": ["0 nm", "-50 nm", "-50 nm"], "max": ["50 nm"] * 3}
    half = {"geometry": imported(sphere(20, 1500), crop=crop), "ends": {"junction": "mirror"}}
    whole, half = (
        simulate(make_case(tables | t)).summary for t in ({}, half | {"mesh": {"size": "5 nm"}})
    )
    assert whole["max_displacement_nm"] == pytest.approx(1.165, abs=1e-3)
    assert half["max_displacement_nm"] == pytest.approx(1.165, abs=2e-3)


@pytest.mark.extended
@pytest.mark.parametrize("width", [0.3, 0.05])
def test_a_narrow_source_with_no_coupling_leaves_the_shape_alone(width):
    tables = STEADY | {
        "geometry": {"kind": "vesicle", "radius": "20 nm", "reduced_volume": 0.7},
        "model": {"mechanics": "nonlinear", "area": "fixed", "volume": "fixed"},
        "membrane": membrane(10, spontaneous_curvature="0.1 / nm"),
    }
    pole = {"point": ["0 nm", "0 nm", "43.897 nm"], "width": f"{width} nm", "rate": "1000 / s"}
    sink = {"curvature_above": "0 / nm", "rate": "1e4 nm^2/s"}
    protons = {"protons": {"diffusivity": "1e6 nm^2/s", "sources": [pole], "sinks": [sink]}}
    bare, spotted = (simulate(make_case(tables | t)).summary["energy_pN_nm"] for t in ({}, protons))
    assert spotted == pytest.approx(bare, rel=1e-5)


BUD = STEADY | {
    "geometry": {"kind": "disc", "radius": "300 nm"},
    "model": {"mechanics": "nonlinear"},
    "membrane": membrane(82, tension="0.002 pN/nm"),
    "coupling": {"reference": "1e-3 / nm^2", "curvature": "0.05 / nm"},
    "protons": {
        "diffusivity": "1e5 nm^2/s",
        "baseline": "0 / nm^2",
        "sources": [{"point": ["0 nm"] * 3, "width": "30 nm", "rate": "1000 / s"}],
        "sinks": [{"curvature_below": "1 / nm", "rate": "3e7 nm^2/s"}],
    },
}


@pytest.mark.extended
def test_a_bud_on_triangles_equals_its_meridian():
    curve, surface = (
        simulate(make_case(BUD | {"model": BUD["model"] | {"domain": domain}})).summary
        for domain in ("axisymmetric", "surface")
    )
    for name in "max_displacement_nm", "area_nm2":
        assert surface[name] == pytest.approx(curve[name], rel=1e-3), name
    # The two take different steps, and the energy depends on the way by several percent.
    assert surface["energy_pN_nm"] == pytest.approx(curve["energy_pN_nm"], rel=5e-3)


@pytest.mark.parametrize("curvature", [0.005, 0.05])
def test_a_steady_state_whose_sources_have_been_stretched_says_that_the_way_matters(curvature):
    case = with_values(make_case(BUD), {"coupling.curvature": f"{curvature} / nm"})
    coarse, fine = (simulate(with_values(case, {"mesh.size": f"{s} nm"})).summary for s in (6, 3))
    assert any("depends on the way" in w for w in coarse["warnings"]) == (curvature == 0.05)
    assert coarse["energy_pN_nm"] == pytest.approx(fine["energy_pN_nm"], rel=1e-4)


@pytest.mark.extended
def test_a_bud_on_a_square_is_meshed_finely_only_where_it_is():
    places = np.reshape(np.meshgrid(*[np.linspace(-300, 300, 21)] * 2), (2, -1)).T
    square = np.pad(places, [(0, 0), (0, 1)]), Delaunay(places).simplices
    summary = simulate(make_case(BUD | {"geometry": imported(square)})).summary
    # It lies between the buds of the discs within and around it, whose sinks have its density.
    bounds = []
    for radius in 300, 300 * 2**0.5:
        rate = f"{3e7 * np.pi * radius**2 / 600**2} nm^2/s"
        values = {"geometry.radius": f"{radius} nm", "protons.sinks.0.rate": rate}
        bounds.append(simulate(with_values(make_case(BUD), values)).summary["max_displacement_nm"])
    assert min(bounds) < summary["max_displacement_nm"] < max(bounds)
    assert summary["cells"] < 4000


@pytest.mark.extended
def test_a_mesh_coarsens_again_as_a_tether_retracts():
    case = make_case(tethers.DISC | {"pull": {"height": "0 nm"}})
    found = fem_crista.branch(case, {"pull.height": ("150 nm", "5 nm")}, axisymmetric_only=True)
    cells = found.measures["cells"]
    assert cells[-1] < 0.6 * cells[0]
    assert found.measures["pull_force_pN"][-1] == pytest.approx(tethers.force(5), rel=1e-3)


def test_a_steady_run_reports_its_steps_and_resumes_from_any(tmp_path):
    case, seen = make_case(tethers.DISC | {"pull": {"height": "40 nm"}}), []

    def stop_at_the_third(step):
        seen.append(step)
        if len(seen) == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt, match="--resume"):
        fem_crista.run(case, tmp_path, progress=stop_at_the_third)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "interrupted" and "pull_force_pN" not in summary
    reached = seen[-1].measures["pull_height_nm"]
    assert meshio.read(tmp_path / "unsettled.vtu").points[:, 2].max() == pytest.approx(reached)
    summary = fem_crista.run(case, tmp_path, resume=True, progress=seen.append)
    assert summary["pull_force_pN"] == pytest.approx(tethers.force(40), rel=2e-4)
    assert 0 < reached < seen[3].measures["pull_height_nm"] < 40
    assert (
        seen[3].index > seen[2].index
        and [s.progress == 1 for s in seen].index(True) == len(seen) - 1
    )
    assert len(fem_crista.load_result(tmp_path).times) == 1
    assert not (tmp_path / "unsettled.vtu").exists()


def test_a_steady_run_that_fails_leaves_its_last_shape_and_no_figures(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_crista.solvers.pseudo_transient._MOST_STEPS", 3)
    monkeypatch.setattr("fem_crista.models.nonlinear.steady_state._STEPS_PER_RADIUS", 0)
    seen, case = [], make_case(tethers.DISC | {"pull": {"height": "40 nm"}})
    with pytest.raises(SolverError, match="fem-crista branch"):
        fem_crista.run(case, tmp_path, progress=seen.append)
    top = meshio.read(tmp_path / "unsettled.vtu").points[:, 2].max()
    assert top == pytest.approx(seen[-1].measures["pull_height_nm"])
    assert (tmp_path / "overview.png").exists() and not (tmp_path / "history.csv").exists()
    with pytest.raises(fem_crista.InputError, match=r"unsettled\.vtu"):
        fem_crista.load_result(tmp_path)


def test_a_mesh_that_is_as_fine_as_it_began_is_not_taken_for_wasteful():
    summary = run("vesicle_prolate", {"mesh.size": "110 nm"}).summary
    assert summary["bending_energy_over_8pi_kappa"] == pytest.approx(1.3874404, rel=1e-4)
