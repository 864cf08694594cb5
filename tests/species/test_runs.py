"""Species and contact in time: the energy, the counts, resuming, ranks, sweeps and fits."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from keys.checks.energetics import BUFFERS
from keys.checks.species import DIMERS, WARM_TUBE
from keys.registry import make
from keys.tubes import RIGID_TUBE, L
from least_energy import Species, Tube, tube_at_rest
from reference_cases import case, extended, relative_error
from rough_meshes import joined, tube
from scipy.optimize import brentq

import fem_crista
from fem_crista.case.writer import case_text
from fem_crista.discretisation.discretisation import Discretisation

SOFT = Species(0.3, 20, curvature=0.05, bending=0.5, gaussian=-30, stiffness=30).keys("soft")
RIM = {"name": "rim", "fraction": 0.2, "molecular_area": "300 nm^2", "curvature": "0.1 / nm"}
BAND = {"position": "0 nm", "width": "15 nm", "curvature": "0.03 / nm"}
VESICLE = {"model.domain": "axisymmetric", "membrane.temperature": "310 K", "species": [SOFT]}
TOUCHING = VESICLE | {
    "geometry.reduced_volume": 0.45,
    "geometry.shape": "oblate",
    "contact.gap": "10 nm",
}
PANCAKE = {"kind": "pancake", "radius": "80 nm", "thickness": "20 nm"}
PANCAKE |= {"junction_radius": "12 nm", "junction_length": "25 nm"}
ON_TRIANGLES = {"model.domain": "surface", "mesh.size": "60 nm"}
ON_TRIANGLES |= {"geometry.reduced_volume": 0.65, "contact.gap": "42 nm"}
UNDRIVEN = {
    "vesicle": ("vesicle_prolate", VESICLE | {"geometry.reduced_volume": 0.7}, 1e-2),
    "vesicle in contact": ("vesicle_prolate", TOUCHING, 2e-4),
    "triangles in contact": ("vesicle_prolate", TOUCHING | ON_TRIANGLES, 1e-4),
    "vesicle with a fixed band": ("vesicle_prolate", TOUCHING | {"species.1": RIM | BAND}, 2e-4),
    "tube": ("species_tube", {}, 2e-4),
    "tube in contact": (
        "species_tube",
        {"species.0.curvature": "0.4 / nm", "contact.gap": "17 nm"},
        2e-4,
    ),
    "pancake in contact": (
        "vesicle_prolate",
        VESICLE
        | {"geometry": PANCAKE, "contact.gap": "16 nm", "species.1": RIM | {"region": "rim"}},
        2e-4,
    ),
}
QUICK = "tube", "tube in contact"


def undriven(name, steps=40, **more):
    file, values, duration = UNDRIVEN[name]
    time = {"duration": f"{duration} s", "step": f"{duration / steps} s"}
    return case(file, values | {"time": time} | more)


@pytest.mark.parametrize("name", [name if name in QUICK else extended(name) for name in UNDRIVEN])
def test_the_energy_never_rises_and_each_count_holds(name):
    result = fem_crista.simulate(undriven(name))
    history, energy = result.history, result.history["energy_pN_nm"]
    assert np.diff(energy).max() < 1e-12 * (energy[0] - energy[-1])
    for species in result.case.species:
        count = history[f"{species.name}_count"]
        assert np.ptp(count) < 1e-9 * count[0]
        assert history.get(f"{species.name}_balance_error", 0 * count).max() < 1e-9
        least, most = (history[f"{species.name}_fraction_{end}"] for end in ("min", "max"))
        assert least.min() >= 0 and most.max() < 1
    assert result.summary["mesh_renewals"] or name.startswith(("tube", "pancake"))
    if result.case.contact:
        gap = result.case.contact.gap
        assert 0.95 * gap < history["min_gap_nm"].min() < gap


def test_a_slow_species_keeps_its_count_in_a_steady_state():
    summary = fem_crista.simulate(
        case("species_tube", {"species.0.diffusivity": "1 nm^2/s"})
    ).summary
    assert summary["dimers_count"] == pytest.approx(0.3 * 2 * np.pi * 10 * 60 / 20, rel=1e-12)
    assert summary["dimers_balance_error"] < 1e-12


@pytest.mark.parametrize("time", [{"steady": True}, {"duration": "20 us", "step": "10 us"}])
def test_the_balance_error_tells_of_a_leak(monkeypatch, time):
    def leaking(self, *arguments):
        state = solve(self, *arguments)
        self.layout.unpack(state)["dimers_fraction"][:] -= 1e-4 * (not leaks)
        leaks.append(True)
        return state

    solve, leaks = Discretisation.solve, []
    monkeypatch.setattr(Discretisation, "solve", leaking)
    weak = {"species.0.curvature": "-0.01 / nm", "time": time}
    summary = fem_crista.simulate(case("species_tube", weak)).summary
    lost = 1 - summary["dimers_count"] / (0.3 * 2 * np.pi * 10 * 60 / 20)
    assert lost > 1e-5 and summary["dimers_balance_error"] == pytest.approx(lost, rel=1e-3)


@pytest.mark.parametrize("mechanics", ["rigid", extended("nonlinear")])
def test_a_species_takes_its_bound_protons_along(tmp_path, mechanics):
    """Sites that move with their protons leave the pH uniform, as a weak source raises it."""
    # The protons are far too slow to even out what the sites would leave behind.
    values = {"protons": {"diffusivity": "1 nm^2/s", "ph": 7.2, "layer": "1 nm"}}
    values |= {"protons.buffers": [BUFFERS[0] | {"species": "lipid"}]}
    values |= {"protons.sources": [{"species": "lipid", "rate": "1e13 / s"}]}
    values |= {
        "species": [DIMERS._replace(stiffness=0).keys("lipid") | {"noise": 0.5}],
        "drive.stop": "0.001 ns",
    }
    values |= {"time": {"duration": "200 us", "tolerance": 1e-2}, "membrane.temperature": "310 K"}
    base = (
        RIGID_TUBE | {"membrane.bending_modulus": "20 pN*nm"} if mechanics == "rigid" else WARM_TUBE
    )
    result = fem_crista.simulate(make(tmp_path, base, values))
    share = 1 / (1 + 10 ** (7.2 - 7.5)) + 10 / (0.02 * 2 * np.pi * 10 * L)
    assert (
        np.ptp(result.profiles["lipid_fraction"][0] - result.profiles["lipid_fraction"][-1]) > 0.05
    )
    assert result.profiles["ph"][-1] == pytest.approx(7.5 - np.log10(share / (1 - share)), abs=1e-4)
    assert result.summary["proton_balance_error"] < 1e-9


@pytest.mark.extended
def test_mobile_sites_shuttle_protons(tmp_path):
    """At rest D n + D_s N θ falls linearly from the source to the open end."""
    values = {"protons": {"diffusivity": "1e9 nm^2/s", "ph": 7.2, "layer": "1 nm"}}
    values |= {
        "protons.buffers": [BUFFERS[0] | {"species": "lipid"}],
        "protons.open_ends": ["junction"],
    }
    values |= {"protons.sources": [{"position": "30 nm", "width": "2 nm", "rate": "6000 / s"}]}
    values |= {"species": [Species(0.2).keys("lipid")], "membrane.temperature": "310 K"}

    def carried(ph):
        return 1e9 * 0.602214076 * 10**-ph + 1e6 * 0.02 / (1 + 10 ** (ph - 7.5))

    ph = brentq(lambda ph: carried(ph) - carried(7.2) - 6000 * 30 / (20 * np.pi), 4, 8)
    summary = fem_crista.simulate(make(tmp_path, RIGID_TUBE, values)).summary
    assert summary["ph_min"] - 7.2 == pytest.approx(ph - 7.2, rel=1e-4)


def test_a_scaffold_does_not_hold_on_to_the_noise(tmp_path):
    values = {"species": [DIMERS.keys("dimers") | {"noise": 0.5}], "model.scaffold": True}
    values |= {"membrane.tension": "1e-5 N/m", "membrane.reduced_curvature": None}
    summary = fem_crista.simulate(make(tmp_path, WARM_TUBE, values)).summary
    assert summary["dimers_fraction_max"] == pytest.approx(0.3, abs=1e-8)
    assert summary["max_displacement_nm"] < 1e-7
    assert any("no species sorts by the initial shape" in text for text in summary["warnings"])


@pytest.mark.extended
def test_noise_leaves_each_piece_its_mean(tmp_path):
    first, (points, faces) = tube(), tube()
    points, faces = joined(first, (points + np.array([50, 0, 0]), faces))
    geometry = {"kind": "mesh", "unit": "nm", "points": points, "faces": faces, "pieces": "all"}
    values = {"geometry": geometry, "mesh.size": "8 nm", "membrane.temperature": "310 K"}
    values |= {"species": [Species(0.2).keys("lipid") | {"noise": 0.5}]}
    last = fem_crista.simulate(make(tmp_path, RIGID_TUBE, values)).frames[-1]
    assert last.fields["lipid_fraction"] == pytest.approx(0.2, abs=1e-8)


@pytest.mark.extended
def test_where_a_fixed_species_comes_to_rest_hardly_depends_on_the_steps():
    band = Species(0.5, curvature=-0.4, bending=0.5, gaussian=-1, band=(25, 6)).keys("band")
    values = {"species": [band], "membrane.temperature": None}
    steady, stepped = (
        fem_crista.simulate(case("species_tube", values | {"time": time})).summary
        for time in ({"steady": True}, {"duration": "20 ms", "step": "10 ms"})
    )
    assert stepped["max_displacement_nm"] == pytest.approx(steady["max_displacement_nm"], rel=5e-3)
    assert stepped["band_fraction_max"] == pytest.approx(steady["band_fraction_max"], rel=3e-2)
    assert any("has moved far with the mesh" in text for text in steady["warnings"])


@pytest.mark.extended
def test_a_fixed_species_lifts_a_flat_patch_in_time():
    """Nothing resists its first motion. At rest, a shallow one has κ Δu = −κ C0 + a constant."""
    spot = {
        "name": "coat",
        "fraction": 0.8,
        "curvature": "0.01 / nm",
        "gaussian_modulus": "1e-9 pN*nm",
    }
    values = {"species": [spot | {"point": ["0 nm"] * 3, "width": "15 nm"}], "ends": None}
    values |= {"geometry": {"kind": "mesh", "unit": "nm", "points": [[0, 80], [0, 0]]}}
    values |= {"membrane.reduced_curvature": None, "membrane.temperature": None}
    values |= {"membrane.tension": "0 N/m", "time": {"duration": "1 s", "step": "0.5 s"}}
    ratio = 80**2 / (2 * 15**2)
    height = 0.008 * 15**2 / 2 * (np.log(ratio) + np.euler_gamma - 1)
    found = fem_crista.simulate(case("species_tube", values)).summary["max_displacement_nm"]
    assert found == pytest.approx(height, rel=2e-2)
    strong = values | {
        "species.0.curvature": "0.2 / nm",
        "time": {"duration": "10 ns", "step": "10 ns"},
    }
    assert fem_crista.simulate(case("species_tube", strong)).summary["max_displacement_nm"] > 5


@pytest.mark.extended
def test_a_run_in_contact_resumes_exactly(tmp_path):
    whole = fem_crista.simulate(touching := undriven("vesicle in contact", 20))

    def stop(step):
        if step.index == 4:
            assert step.measures["min_gap_nm"] < 10
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fem_crista.run(touching, tmp_path, progress=stop)
    fem_crista.run(touching, tmp_path, resume=True)
    resumed = fem_crista.load_result(tmp_path)
    assert resumed.case.species == touching.species and resumed.case.contact == touching.contact
    for key in "energy_pN_nm", "min_gap_nm", "soft_fraction_max":
        assert resumed.history[key] == pytest.approx(whole.history[key], rel=1e-10)
    assert resumed.profiles["soft_fraction"] == pytest.approx(
        whole.profiles["soft_fraction"], rel=1e-7
    )


@pytest.mark.parametrize("values", [{}, extended({"model.domain": "surface", "mesh.size": "7 nm"})])
@pytest.mark.extended
def test_two_ranks_agree_with_one(tmp_path, values):
    gentle = {"species.0.curvature": "0.2 / nm", "contact.gap": "19 nm"}
    one = fem_crista.simulate(touching := undriven("tube in contact", 8, **gentle, **values))
    (tmp_path / "case.toml").write_text(case_text(touching, tmp_path))
    command = [
        Path(sys.executable).with_name("mpiexec"),
        "-n",
        "2",
        sys.executable,
        "-m",
        "fem_crista",
    ]
    subprocess.run(
        [*command, "run", tmp_path / "case.toml", "-o", tmp_path / "two"], check=True, timeout=900
    )
    two = fem_crista.load_result(tmp_path / "two")
    assert one.summary["min_gap_nm"] < touching.contact.gap
    for key in "energy_pN_nm", "min_gap_nm", "dimers_fraction_max":
        assert relative_error(two.history[key], one.history[key]) < 1e-6


@pytest.mark.extended
def test_a_sweep_and_a_fit_take_the_keys_of_a_species(tmp_path):
    start = make(tmp_path, WARM_TUBE, {"species": [DIMERS.keys("dimers")]})
    exact = [tube_at_rest(Tube((DIMERS._replace(curvature=c),))) for c in (0.15, -0.1)]
    swept = fem_crista.sweep(start, {"species.0.curvature": ["0.15 / nm", "-0.1 / nm"]}, workers=1)
    assert list(swept.measures["energy_pN_nm"]) == pytest.approx(
        [each.energy for each in exact], rel=1e-6
    )
    z = np.linspace(2, 38, 10)
    found = fem_crista.fit(start, {"z_nm": z, "r_nm": exact[1].r(z)}, ["species.0.curvature"])
    assert found.case.species[0].curvature == pytest.approx(-0.1, rel=1e-3)
