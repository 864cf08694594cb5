"""Protons and charge on a membrane that moves, is remeshed, or comes in pieces."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from finite_volumes import Crista, Solver
from reference_cases import VISCOSITIES, case, relative_error
from rough_meshes import joined, tube

import fem_crista
from fem_crista import InputError, Term, with_values
from fem_crista.case.writer import case_text

CHARGES = 1e-2 * 1e-21 / 1.602176634e-19  # per mV and nm², at 1 µF/cm²
H = 0.602214076 * 10**-7.2
NARROWING = case(
    "atp_tube",
    {
        "geometry": {"kind": "tube", "length": "80 nm", "radius": "10 nm"},
        "model.mechanics": "nonlinear",
        "membrane": VISCOSITIES
        | {"temperature": "310 K", "reduced_curvature": 0.3, "tension": "1e-6 N/m"},
        "coupling": {"buffer": "lipid", "curvature": 2.5, "tension": -0.5},
        "protons.release_rate": None,
        "protons.buffers": [{"name": "lipid", "density": "1e-3 / nm^2", "pka": 6.7}],
        "energetics.leak": None,
        "energetics.potential": "100 mV",
        "energetics.pumps.0.position": "25 nm",
        "energetics.pumps.0.width": "8 nm",
        "energetics.synthases.0.position": "65 nm",
        "time": {"duration": "10 ms", "step": "0.25 ms"},
        "mesh.size": "1.5 nm",
    },
)


def gained(history):
    """By backward Euler, from the reported fluxes alone."""
    net = history["pumped_per_s"] - 2.7 * history["atp_per_s"]
    return np.append(0, np.cumsum(net[1:] * np.diff(history["t_s"])))


def assert_balanced(result, resting=0.0):
    history = result.history
    charge = CHARGES * history["potential_mV"] * history["area_nm2"]
    protons = history["proton_count"] + history["bound_proton_count"]
    for amount in charge, protons + resting * history["area_nm2"]:
        assert relative_error(amount - amount[0], gained(history)) < 1e-9
    assert max(result.summary[f"{name}_balance_error"] for name in ("proton", "charge")) < 1e-9


@pytest.mark.parametrize("advection", [False, True])
def test_protons_and_charge_balance_through_a_remeshing(advection):
    result = fem_crista.simulate(with_values(NARROWING, {"protons.advection": advection}))
    assert result.summary["mesh_renewals"] >= 1
    assert np.ptp(result.history["area_nm2"]) > 0.1 * result.history["area_nm2"][0]
    assert_balanced(result, advection * H)


@pytest.mark.extended
def test_a_flow_squeezes_no_protons_out_of_a_buffer():
    """Buffers leave a steady state with release alone, however many protons they hold."""
    values = {
        "time": {"steady": True},
        "protons.advection": True,
        "protons.release_rate": "1e7 / s",
    }
    values |= {"coupling": {"reference": "4e-8 / nm^2", "tension": -0.2}, "mesh.size": None}
    full, empty = (
        fem_crista.simulate(with_values(NARROWING, values | {"protons.buffers.0.density": sites}))
        for sites in ("0.2 / nm^2", "0 / nm^2")
    )
    assert np.abs(full.profiles["v_s_nm_per_s"]).max() > 100
    for name in "potential_mV", "atp_per_s", "ph_min", "ph_max":
        assert full.summary[name] == pytest.approx(empty.summary[name], rel=1e-6)


def test_the_steady_state_keeps_protons_less_charge_and_ends_a_long_run():
    values = {"coupling.curvature": 0.5, "mesh.size": None}
    steady = fem_crista.simulate(with_values(NARROWING, values | {"time": {"steady": True}}))
    time = {"duration": "2 s", "tolerance": 1e-2}
    late = fem_crista.simulate(with_values(NARROWING, values | {"time": time})).history
    for name in "potential_mV", "atp_per_s", "ph_min", "ph_max", "area_nm2", "r_min_nm":
        assert steady.history[name][0] == pytest.approx(late[name][-1], rel=1e-4), name
    last = {name: column[0] for name, column in steady.history.items()}
    charge = CHARGES * (last["potential_mV"] * last["area_nm2"] - 100 * 1600 * np.pi)
    assert last["proton_count"] + last["bound_proton_count"] == pytest.approx(charge, rel=1e-8)
    assert not steady.summary["warnings"]


@pytest.mark.extended
def test_an_open_end_balances_through_a_remeshing_a_resume_and_two_ranks(tmp_path):
    opened = with_values(NARROWING, {"protons.open_ends": ["tip"], "time.scheme": "bdf2"})
    unbroken = fem_crista.simulate(opened)

    def stop(step):
        if step.index == 12:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        fem_crista.run(opened, tmp_path / "run", progress=stop)
    (tmp_path / "case.toml").write_text(case_text(opened, tmp_path), "utf-8")
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m"]
    command += ["fem_crista", "run", "case.toml", "-o", "run", "--resume"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=600)
    resumed = fem_crista.load_result(tmp_path / "run")
    assert unbroken.summary["mesh_renewals"] >= 1
    for result in unbroken, resumed:
        assert result.profiles["ph"][:, -1] == pytest.approx(7.2, abs=1e-10)
        assert max(result.summary[f"{n}_balance_error"] for n in ("proton", "charge")) < 1e-9
    for name in "potential_mV", "atp_per_s", "ph_min", "area_nm2":
        assert relative_error(resumed.history[name], unbroken.history[name]) < 1e-8, name


@pytest.mark.extended
def test_triangles_balance_and_move_as_the_curve_does():
    short = with_values(NARROWING, {"time.duration": "2 ms", "coupling.curvature": 0.5})
    curve = fem_crista.simulate(short)
    surface = fem_crista.simulate(
        with_values(short, {"model.domain": "surface", "mesh.size": "8 nm"})
    )
    assert_balanced(surface)
    for name in "potential_mV", "atp_per_s", "area_nm2":
        change = [r.history[name] - r.history[name][0] for r in (surface, curve)]
        assert relative_error(*change) < 2e-2, name


def two_tubes(values):
    """Pumps cover one and synthases the other."""
    near, far = tube(24, 9, length=30), tube(24, 7, radius=12, length=20)
    far[0][:] += [70, 0, 300]
    points, faces = joined(near, far)
    geometry = {"kind": "mesh", "points": points, "faces": faces, "unit": "nm", "pieces": "all"}
    geometry |= {"smoothing": "0 nm", "face_regions": 1 + (points[faces[:, 0], 2] > 150)}
    placed = {
        f"energetics.{name}.0.{key}": value
        for name, region in (("pumps", 1), ("synthases", 2))
        for key, value in {"position": None, "width": None, "region": region}.items()
    }
    return case("atp_tube", {"geometry": geometry, "mesh.size": "5 nm"} | placed | values)


@pytest.mark.parametrize("release", [0, 1e8])
@pytest.mark.extended
def test_pieces_share_their_potential_and_not_their_protons(release):
    buffer = {"name": "lipid", "density": "0.01 / nm^2", "pka": 7.5}
    chosen = two_tubes({"protons.release_rate": f"{release} / s", "protons.buffers": [buffer]})
    result = fem_crista.simulate(chosen)
    # Two cells of these areas, between which nothing diffuses.
    z = np.cumsum([0, 30, 24.0])
    enzymes = ((lambda z, r: z < 30, 8000, 210, 4),), ((lambda z, r: z > 30, 6000, 150, 2.7),)
    crista = Crista(
        (z, 10 + 0 * z), *enzymes, diffusivity=0, release=release, buffers=((0.01, 7.5),)
    )
    solver = Solver(crista)
    exact = solver.steady()
    ph = result.summary["ph_at_pumps"], result.summary["ph_at_synthases"]
    assert ph == pytest.approx(exact.in_cells, abs=1e-3)
    assert result.summary["potential_mV"] == pytest.approx(exact.potential_mV, abs=0.02)
    if not release:
        matrix = solver.stiffness(exact.y, 1.0).toarray() / solver.capacities(exact.y)[:, None]
        slowest = np.sort(np.linalg.eigvals(matrix).real)[-2]
        found = fem_crista.stability(chosen, count=8).growth_rates_per_s
        # The others are uneven on a piece. What is conserved is none of them.
        assert np.abs(found / slowest - 1).min() < 1e-3
        assert found[0] < slowest / 2


def test_a_piece_that_only_loses_protons_has_no_steady_ph():
    values = {"energetics": None, "membrane": None, "protons.release_rate": None}
    values |= {"protons.sources": [{"region": 1, "rate": "600 / s"}]}
    values |= {"protons.sinks": [{"region": n, "rate": "1e9 nm^2/s"} for n in (1, 2)]}
    with pytest.raises(
        InputError, match=r"protons\.sources: the piece around .* 310\) nm.*no steady pH"
    ):
        fem_crista.simulate(two_tubes(values))


def test_an_open_loop_of_a_mesh_is_found_by_its_number_or_as_an_end():
    points, faces = tube(24, 9, length=30)
    geometry = {"kind": "mesh", "points": points, "faces": faces, "unit": "nm", "smoothing": "0 nm"}
    geometry["inside"] = "lumen"
    protons = {"diffusivity": "1e7 nm^2/s", "baseline": "1e-6 / nm^2"}
    protons["sources"] = [{"curvature_above": "-1 / nm", "rate": "600 / s"}]
    values = {"geometry": geometry, "energetics": None, "membrane": None, "protons": protons}
    for ends, low, high in (["junction"], 0, 60), (["tip"], -30, 30), ([1, 2], 0, 30):
        result = fem_crista.simulate(case("atp_tube", values | {"protons.open_ends": ends}))
        frame, source = result.frames[-1], 600 / result.summary["area_nm2"]
        exact = source / 2e7 * (frame.points[:, 2] - low) * (high - frame.points[:, 2])
        assert relative_error(frame.fields["h_per_nm2"], exact) < 1e-3


@pytest.mark.extended
def test_a_term_can_move_the_potential_and_feel_it():
    class Clamp(Term):
        def reactions(self, state):
            return {"potential": 1e3 * (120 - state["potential"])}

        def energy(self, state):
            return -2e-8 * state["potential"] ** 2

    values = {"coupling": None, "energetics.pumps": [], "energetics.synthases": []}
    values |= {"ends": {"junction": "mirror", "tip": "mirror"}, "membrane.reduced_curvature": 0}
    values |= {"time": {"steady": True}, "geometry.length": "20 nm"}
    result = fem_crista.simulate(with_values(NARROWING, values, terms=[Clamp]))
    assert result.summary["potential_mV"] == pytest.approx(120, rel=1e-7)
    assert result.profiles["r_nm"] == pytest.approx(10 / np.sqrt(1 - 2e-5 * 120**2), rel=1e-6)
