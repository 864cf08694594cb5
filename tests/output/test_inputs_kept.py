"""No command deletes or overwrites a file that it reads, even with --force."""

import shutil
from pathlib import Path

import pytest

from fem_crista import InputError, load_case, run, with_values
from fem_crista.case.writer import case_text
from fem_crista.cli import main
from fem_crista.results.folder import claim

MESH = Path(__file__).parents[2] / "meshes/vesicle.vtu"
COMMANDS = {
    "run": [],
    "stability": [],
    "response": [],
    "branch": ["--vary", "coupling.tension=0:-0.1"],
    "sweep": ["--vary", "coupling.tension=0,-0.1", "--workers", "1"],
    "fit": ["data.csv", "--free", "coupling.tension"],
}


@pytest.fixture
def out(tmp_path, monkeypatch):
    """An earlier result, which has a file of each kind that a job can read."""
    monkeypatch.chdir(tmp_path)
    bulge = load_case(Path(__file__).parents[1] / "cases/bulge_axisymmetric.toml")
    texts = {
        "case.toml": case_text(bulge, tmp_path),
        "data.csv": "z_nm,r_nm\n10,10\n20,11\n30,10\n",
        "drive.csv": "t_s,f\n0,0\n1,1\n",
        "list.csv": "x_nm,y_nm,z_nm\n0,0,50\n",
    }
    with claim("out") as ours:
        for name, text in texts.items():
            ours.path(name).write_text(text, encoding="utf-8")
            shutil.copy(ours.path(name), tmp_path)
        shutil.copy(MESH, ours.path("repaired.vtu"))
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    yield Path("out")
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def is_refused(name, words, capsys):
    status = main([*words, "-o", "out", "--force"])
    return status == 2 and f"out/{name} is an input of this job" in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_the_case_file_is_kept(command, out, capsys):
    assert is_refused("case.toml", [command, "out/case.toml", *COMMANDS[command]], capsys)


def test_the_data_of_a_fit_and_the_files_that_a_sweep_varies_are_kept(out, capsys):
    words = ["fit", "case.toml", "out/data.csv", "--free", "coupling.tension"]
    assert is_refused("data.csv", words, capsys)
    words = ["sweep", "case.toml", "--set", "time={duration='1 s', step='1 s'}", "--workers", "1"]
    assert is_refused("drive.csv", [*words, "--vary", "drive.file=drive.csv,out/drive.csv"], capsys)


@pytest.mark.parametrize("name", ["repaired.vtu", "list.csv", "link"])
def test_a_mesh_and_a_list_are_kept_under_any_name(name, out, surface):
    Path("link.vtu").symlink_to("out/repaired.vtu")
    mesh = {"repaired.vtu": "out/repaired.vtu", "list.csv": MESH, "link": "link.vtu"}[name]
    sources = [{"file": "out/list.csv" if name == "list.csv" else "list.csv"}]
    sources[0] |= {"width": "9 nm", "rate": "1 / s"}
    changes = {"geometry": {"kind": "mesh", "file": mesh, "unit": "nm"}, "protons.sources": sources}
    changes |= {"model": {"mechanics": "rigid"}, "protons.baseline": "0 / nm^2"}
    changes |= dict.fromkeys(["membrane", "coupling", "ends", "protons.sinks"])
    with pytest.raises(InputError, match="is an input of this job"):
        run(with_values(surface, changes), out, force=True)


def test_a_run_resumes_from_the_case_file_that_it_wrote(tube_folder, tmp_path):
    folder = shutil.copytree(tube_folder, tmp_path / "out")
    assert run(load_case(folder / "case.toml"), folder, resume=True)["status"] == "done"
