import errno
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fem_crista import SolverError, load_case
from fem_crista.cli import COMMANDS, main
from fem_crista.cli.init import TEMPLATES

CASES = Path(__file__).parents[1] / "cases"
TUBE = str(CASES / "tube_table1.toml")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(code, *launcher):
    command = [*launcher, sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def on_two_ranks(code):
    return python(code, str(Path(sys.executable).with_name("mpiexec")), "-n", "2")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_listed_command_has_help(name, capsys):
    assert main([name, "--help"]) == 0
    assert f"fem-crista {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "pydantic"}),
        (["check", TUBE], {"dolfinx", "ufl", "matplotlib", "scipy.sparse", "scipy.spatial"}),
    ],
)
def test_quick_commands_import_nothing_heavy(arguments, unwanted):
    done = python(
        f"import sys, fem_crista.cli as c; assert not c.main({arguments}); print(*sys.modules)"
    )
    assert done.returncode == 0
    assert not unwanted & set(done.stdout.split())


def test_the_default_template_is_the_papers_case_and_is_never_overwritten(capsys):
    assert main(["init"]) == 0
    assert load_case("case.toml") == load_case(TUBE)
    assert "calibration" in Path("case.toml").read_text()
    assert main(["init", "vesicle"]) == 2
    assert "--force" in capsys.readouterr().err
    assert load_case("case.toml").geometry.kind == "tube"
    assert main(["init", "Vesicle", "--force"]) == 0
    assert load_case("case.toml").geometry.kind == "vesicle"


@pytest.mark.parametrize("template", TEMPLATES)
def test_every_template_is_valid(template):
    assert main(["init", template, "-o", "new/my case.toml"]) == 0
    if template == "mesh":
        Path("new/crista.stl").touch()
        assert load_case("new/my case.toml").model.domain == "surface"
    else:
        assert main(["check", "new/my case.toml"]) == 0


def test_check_prints_the_derived_values(capsys):
    assert main(["check", TUBE, "--set", "membrane.tension=1e-6 N/m"]) == 0
    printed = capsys.readouterr().out
    kappa = 2 * 1e-6 * 10e-9**2 / (1 - 0.8**2)
    for expected in f"{kappa:.4g} J", f"{10 / np.sqrt(0.1):.4g} nm", "memory", "201 saved steps":
        assert expected in printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["check", "absent.toml"], "absent.toml: there is no such file"),
        (["check", "."], "cannot be read"),
        (["check", TUBE, "--set", "geometry.length"], "KEY=VALUE"),
        (["check", TUBE, "--set", "geometry.length=3 s"], "wrong dimension"),
        (["check", TUBE, "--set", "mesh.size=1e-9 nm"], "limit is 100,000"),
        (["check", str(CASES / "bulge_surface.toml"), "--set", "mesh.size=0.01nm"], "2,000,000"),
        (["chek", TUBE], "No such command"),
        (["init", "cube"], "capped_tube"),
    ],
)
def test_bad_input_is_status_2_with_one_message(arguments, cause, capsys):
    assert main(arguments) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert message.count("Error") == 1


@pytest.mark.parametrize(
    ("error", "status", "text"),
    [
        (SolverError("The neck closed."), 3, "The neck closed."),
        (OSError(errno.ENOSPC, "", "out.csv"), 2, "out.csv: No space left on device"),
        (KeyboardInterrupt(), 130, "Interrupted"),
        (KeyError("x"), 1, "--traceback"),
    ],
)
def test_a_traceback_shows_only_when_asked_for(error, status, text, monkeypatch, capsys):
    def fail(*_):
        raise error

    monkeypatch.setattr("fem_crista.preview.preview", fail)
    assert main(["check", TUBE]) == status
    message = capsys.readouterr().err
    assert text in message
    assert "Traceback" not in message
    assert main(["check", TUBE, "--traceback"]) == status
    assert "Traceback" in capsys.readouterr().err


def test_two_ranks_give_one_message():
    done = on_two_ranks("import fem_crista.cli as c; exit(c.main(['check', 'absent.toml']))")
    assert (done.returncode, done.stderr.count("no such file")) == (2, 1)


def test_an_error_on_one_rank_ends_the_rank_that_waits_for_it():
    done = on_two_ranks(
        "from mpi4py import MPI; import fem_crista.cli as c, fem_crista.preview as p\n"
        "p.preview = lambda *_: 1 / 0 if MPI.COMM_WORLD.rank else MPI.COMM_WORLD.Barrier()\n"
        f"exit(c.main(['check', {TUBE!r}]))"
    )
    assert done.returncode != 0
    assert done.stderr.count("Rank 1: Internal error: ZeroDivisionError") == 1


def test_open_mpis_launcher_is_refused_with_the_right_one(monkeypatch, capsys):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert main(["check", TUBE]) == 2
    assert str(Path(sys.executable).with_name("mpiexec")) in capsys.readouterr().err
