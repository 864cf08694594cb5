"""Runs that cannot go on end cleanly, and cost nothing that was there before."""

import errno
import json
import shutil
from importlib import import_module
from pathlib import Path

import pytest

import fem_crista
from fem_crista import InputError, SolverError, with_values
from fem_crista.models.paper_tube.model import LinearTube
from fem_crista.results.folder import MANIFEST, claim
from fem_crista.runner import run
from fem_crista.simulation import load_result


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def earlier(tube_folder, tmp_path):
    return shutil.copytree(tube_folder, tmp_path / "earlier")


def test_result_is_kept_without_force(tube, earlier):
    before = contents(earlier)
    with pytest.raises(InputError, match="--force"):
        run(tube, earlier)
    assert contents(earlier) == before


def test_bad_input_costs_no_result_even_with_force(tube, earlier):
    before = contents(earlier)
    with pytest.raises(InputError, match="law"):
        run(tube, earlier, force=True, law=lambda h, rest, change: rest)
    assert contents(earlier) == before


def test_force_removes_only_our_files(earlier, tmp_path):
    for path in earlier / "notes.txt", tmp_path / "outside.txt":
        path.write_text("mine")
    with (earlier / MANIFEST).open("a") as ledger:
        ledger.write("../outside.txt\n")
    with claim(earlier, force=True) as out:
        out.path("new.txt").write_text("ours")
    assert contents(earlier).keys() == {MANIFEST, "notes.txt", "new.txt"}
    assert (tmp_path / "outside.txt").exists()


def test_users_own_case_file_is_never_replaced(tube, tmp_path):
    (tmp_path / "case.toml").write_text("# mine")
    with pytest.raises(InputError, match=r"case\.toml was not written by fem-crista"):
        run(tube, tmp_path, force=True)
    assert contents(tmp_path) == {"case.toml": b"# mine"}


def test_resume_does_not_wipe_a_result_with_no_checkpoint(tube, earlier):
    (earlier / "checkpoint.npz").unlink()
    with pytest.raises(InputError, match="nothing to resume"):
        run(tube, earlier, resume=True)


def test_second_run_into_one_folder_is_refused(tube, tmp_path, launch):
    with claim(tmp_path / "out"):
        second = launch(tube, tmp_path / "out", "--force")
    assert second.returncode == 2 and "in use" in second.stderr


def test_read_only_folder_is_refused(tube, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(InputError, match="read-only"):
        run(tube, tmp_path)


@pytest.mark.parametrize("limit", [150_000, 900_000, 2_000_000])
def test_full_disk_ends_cleanly_and_the_run_resumes(
    limit, tube, tube_folder, tmp_path, launch, difference, no_figures
):
    # The limit comes after MPI has made its own files.
    prelude = f"""
import resource, mpi4py.MPI, fem_crista.runner as runner
runner.CHECKPOINT_INTERVAL_S = 1e-9
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
"""
    full = launch(tube, tmp_path / "out", prelude=prelude)
    assert full.returncode == 2
    assert full.stderr.startswith("Error: Cannot write") and full.stderr.count("\n") == 1
    run(tube, tmp_path / "out", resume=True)
    assert difference(tmp_path / "out", tube_folder) < 1e-10


def test_write_error_on_rank_zero_ends_all_ranks(tube, tmp_path, launch):
    prelude = """
import errno, fem_crista.results.recorder as recording
def fail(*_):
    raise OSError(errno.ENOSPC, "full")
recording.Recorder.add_frame = fail
"""
    ended = launch(tube, tmp_path / "out", prelude=prelude, ranks=2)
    assert ended.returncode == 2 and ended.stderr.count("no space left") == 1


def test_fault_on_another_rank_does_not_hang(tube, tmp_path, launch):
    prelude = """
from mpi4py import MPI
from fem_crista.simulation import Simulation
if MPI.COMM_WORLD.rank == 1:
    Simulation.state = lambda self: 1 / 0
"""
    ended = launch(tube, tmp_path / "out", prelude=prelude, ranks=2)
    assert ended.returncode != 0 and "ZeroDivisionError" in ended.stderr


def fail_after(count, monkeypatch):
    attempt, calls = LinearTube.attempt, iter(range(count))

    def failing(model, step):
        if next(calls, None) is None:
            raise SolverError("the neck closed")
        attempt(model, step)

    monkeypatch.setattr(LinearTube, "attempt", failing)


def test_failed_run_keeps_all_up_to_its_last_good_step(tube, tmp_path, monkeypatch, read_with_vtk):
    fail_after(5, monkeypatch)
    with pytest.raises(SolverError):
        run(tube, tmp_path)
    result = load_result(tmp_path)
    assert (result.summary["status"], result.summary["message"]) == ("failed", "the neck closed")
    assert result.times == pytest.approx(result.history["t_s"][[0, 2, 4, 5]])
    assert len(read_with_vtk(tmp_path)) == 4
    assert {"overview.png", "animation.gif", "final.vtu"} <= contents(tmp_path).keys()


def test_failed_steady_run_writes_no_state(tube, tmp_path, monkeypatch):
    fail_after(0, monkeypatch)
    with pytest.raises(SolverError):
        run(with_values(tube, {"time": {"steady": True}, "drive": None, "output": None}), tmp_path)
    assert contents(tmp_path).keys() == {MANIFEST, "case.toml", "summary.json"}
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "failed" and "cells" not in summary


@pytest.mark.parametrize(
    ("analysis", "name"),
    [("stability", name) for name in ("modes.xdmf", "modes.h5", "modes.png", "stability.json")]
    + [
        ("response", f"response{end}")
        for end in (".csv", "_profiles.csv", ".xdmf", ".png", ".json")
    ],
)
def test_an_analysis_checks_its_folder_before_it_solves_or_removes(
    analysis, name, tube, earlier, monkeypatch
):
    (earlier / name).write_text("mine")
    before, module = contents(earlier), import_module(getattr(fem_crista, analysis).__module__)
    monkeypatch.delattr(module, {"stability": "_find_modes", "response": "_solve"}[analysis])
    with pytest.raises(InputError, match=f"{name} was not written by fem-crista"):
        getattr(module, analysis)(tube, earlier, force=True)
    assert contents(earlier) == before
