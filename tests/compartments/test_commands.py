"""Compartments in a run's files, and with resuming, ranks, sweeps, fits and error estimates."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import spectral_lumen
from compartments import chain
from compartments.shapes import SUPPLIED, carrier, mitochondrion, rigid, shell, shell_flux
from reference_cases import case, extended, relative_error
from rough_meshes import sphere
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import fem_crista
from fem_crista import InputError, make_case, with_values
from fem_crista.case.writer import case_text
from fem_crista.plotting.volume_cuts import cut_through
from fem_crista.problem import shortcuts

SHORT = {"time": {"duration": "1 ms", "tolerance": 1e-2, "scheme": "bdf2"}, "mesh.size": "5 nm"}


def short_chain(domain, values=None):
    return with_values(make_case(chain.CHAIN), SHORT | {"model.domain": domain} | (values or {}))


def assert_same(one, other, tolerance):
    for key, values in one.history.items():
        if values.any() and not key.endswith("_balance_error"):
            assert relative_error(other.history[key], values) < tolerance, key
    lumens = [each.frames[-1].volumes["lumen"].fields for each in (one, other)]
    for key, values in lumens[0].items():
        assert relative_error(lumens[1][key], values) < tolerance, key


@pytest.mark.parametrize("domain", ["axisymmetric", "surface"])
def test_an_interrupted_run_resumes_with_its_volumes(tmp_path, domain):
    def stop(step):
        if step.index == 6:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fem_crista.run(short_chain(domain), tmp_path, progress=stop)
    fem_crista.run(short_chain(domain), tmp_path, resume=True)
    resumed = fem_crista.load_result(tmp_path)
    assert_same(fem_crista.simulate(short_chain(domain)), resumed, 1e-9)
    assert resumed.case == fem_crista.load_case(tmp_path / "case.toml")

    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "lumen.xdmf"))
    reader.UpdateTimeStep(resumed.times[-1])
    integrals = vtkIntegrateAttributes()
    integrals.SetInputData(reader.GetOutputDataObject(0))
    integrals.Update()
    size = vtk_to_numpy(
        integrals.GetOutput().GetCellData().GetArray("Volume" if domain == "surface" else "Area")
    )
    amount = vtk_to_numpy(integrals.GetOutput().GetPointData().GetArray("A_lumen_uM"))
    assert size[0] == pytest.approx(np.pi * 10**2 * 60 if domain == "surface" else 600, rel=3e-3)
    # The plain mean over a section counts the axis too much.
    assert amount[0] / size[0] == pytest.approx(resumed.summary["A_lumen_mean_uM"], rel=2e-2)


def test_a_lost_volume_file_is_named_when_resuming(tmp_path):
    def stop(step):
        if step.index == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fem_crista.run(short_chain("axisymmetric"), tmp_path, progress=stop)
    (tmp_path / "lumen.h5").unlink()
    with pytest.raises(InputError, match=r"lumen\.h5"):
        fem_crista.run(short_chain("axisymmetric"), tmp_path, resume=True)


def on_two_ranks(solved, folder, prelude=""):
    (folder / "given.toml").write_text(case_text(solved, folder))
    script = f"{prelude}\nfrom fem_crista.cli import start\nraise SystemExit(start())"
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-c", script]
    subprocess.run(
        [*command, "run", folder / "given.toml", "-o", folder / "two"], check=True, timeout=600
    )
    return fem_crista.load_result(folder / "two")


@pytest.mark.parametrize(
    "make",
    [
        lambda: short_chain("surface"),
        extended(lambda: short_chain("axisymmetric")),
        extended(lambda: case("respiring_tube", {"mesh.size": "5 nm"})),
    ],
)
def test_two_ranks_agree_with_one(tmp_path, make):
    assert_same(fem_crista.simulate(make()), on_two_ranks(make(), tmp_path), 1e-7)


@pytest.mark.parametrize("ranks", [1, extended(2)])
def test_multigrid_agrees_with_lu_factors_and_keeps_the_balances(tmp_path, monkeypatch, ranks):
    fixed = short_chain("surface", {"time": chain.CHAIN["time"] | {"step": "0.2 ms"}})
    direct = fem_crista.simulate(fixed)
    monkeypatch.setattr(shortcuts, "LEAST_FOR_MULTIGRID", 0)
    prelude = "from fem_crista.problem import shortcuts; shortcuts.LEAST_FOR_MULTIGRID = 0"
    rough = fem_crista.simulate(fixed) if ranks == 1 else on_two_ranks(fixed, tmp_path, prelude)
    assert_same(direct, rough, 1e-4)
    assert not np.array_equal(direct.history["uptake_per_s"], rough.history["uptake_per_s"])
    assert max(rough.summary[f"{name}_balance_error"] for name in ("solute", "state")) < 1e-9


def test_a_sweep_of_a_diffusivity_and_a_rate_constant():
    vary = {
        "solutes.0.diffusivity": ["15 um^2/s", "1e7 um^2/s"],
        "reactions.1.forward": "150/s:300/s:2",
    }
    swept = fem_crista.sweep(case("adp_tube"), vary, workers=1).measures["uptake_per_s"]
    well_mixed = [2 * np.pi * 12 * 400 * 5e-3 * k * 180 / (180 + 100 + k) for k in (150, 300)]
    assert [swept[0, 0], *swept[1]] == pytest.approx([2263.24, *well_mixed], rel=1e-4)


@pytest.mark.extended
def test_a_fit_finds_a_rate_constant_from_the_matrix_in_time(tmp_path):
    times = np.linspace(1e-3, 4e-3, 4)
    exact = spectral_lumen.chain(spectral_lumen.mixed(60, 10, 9000), times)
    rows = np.column_stack([times, exact["A_matrix_mean_uM"] / 1e3])
    np.savetxt(
        tmp_path / "data.csv", rows, delimiter=",", header="t_s,A_matrix_mean_mM", comments=""
    )
    mixed = {"compartments.mixed": ["lumen"], "compartments.lumen_volume": "9000 nm^3"}
    guess = {"reactions.2.forward": "500 / s", "mesh.size": "20 nm", "time.step": "0.05 ms"}
    start = with_values(make_case(chain.CHAIN), mixed | guess)
    found = fem_crista.fit(start, tmp_path / "data.csv", ["reactions.2.forward"], tmp_path / "fit")
    assert found.parameters["reactions.2.forward"].value == pytest.approx(900, rel=1e-2)


@pytest.mark.parametrize("key", ["solutes.0.diffusivity", extended("geometry.radius")])
def test_a_fit_finds_a_key_of_a_resolved_lumen_from_its_uptake(key):
    guess, true = ("30 um^2/s", 15) if key.startswith("solutes") else ("15 nm", 12)
    start = case("adp_tube", {key: guess, "mesh.size": "3 nm"})
    found = fem_crista.fit(start, {"uptake_per_s": [2263.24] * 2}, [key])
    assert found.parameters[key].value == pytest.approx(true, rel=1e-3)


def test_the_error_estimate_covers_the_error_of_a_shell(tmp_path):
    coarse = rigid(shell(tmp_path), {"mesh.size": "14 nm"}, solutes=[SUPPLIED], **carrier())
    estimate = fem_crista.estimate_error(coarse)["figures"]["flux_per_s"]
    assert 0.5 < estimate["error"] / abs(estimate["value"] - shell_flux(40, 60)) < 3


def test_an_outer_membrane_that_touches_gives_way(tmp_path):
    points, faces = sphere(45, 1500)
    geometry = mitochondrion(tmp_path, sphere(40, 1500), (points + [6, 0, 0], faces))  # noqa: RUF005
    summary = fem_crista.simulate(
        rigid(geometry, {"mesh.size": "8 nm"}, solutes=[SUPPLIED], **carrier())
    ).summary
    assert any("membranes touch near (-" in warning for warning in summary["warnings"])
    assert summary["lumen_volume_nm3"] == pytest.approx(4 / 3 * np.pi * (45**3 - 40**3), rel=5e-2)
    assert summary["flux_per_s"] == pytest.approx(shell_flux(40, 45), rel=2e-2)


def test_a_cut_through_a_shell_is_a_ring_with_the_field_on_it(tmp_path):
    frame = fem_crista.simulate(
        rigid(shell(tmp_path), {"mesh.size": "8 nm"}, solutes=[SUPPLIED], **carrier())
    ).frames[-1]
    lumen = frame.volumes["lumen"]
    lumen.fields["radius"] = np.linalg.norm(lumen.points, axis=1)
    points, triangles, values = cut_through(lumen, "radius", frame.points)
    a, b = points[triangles[:, 1:].T] - points[triangles[:, 0]]
    area = np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]).sum() / 2
    assert area == pytest.approx(np.pi * (60**2 - 40**2), rel=1e-2)
    assert values == pytest.approx(np.linalg.norm(points, axis=1), rel=2e-2)
