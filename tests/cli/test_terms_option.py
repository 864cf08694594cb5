"""`--terms`: a user's terms from a script that is named on the command line."""

import csv
import importlib
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from reference_cases import extended

from fem_crista import load_case, load_result, simulate
from fem_crista.cli import main
from fem_crista.cli.term_scripts import load_terms
from fem_crista.simulation import Simulation

# dc/dt = supply × drive − decay × c, the same all over a rigid sphere.
SCRIPT = """\
from fem_crista import Field, Parameter, Term


class Turnover(Term):
    supply = Parameter("1/(nm^2*s)", "6 / (nm^2*s)")
    decay = Parameter("1/s", positive=True)

    def fields(self):
        yield Field("camp", "1/nm^2", scale=1, diffusivity=1e3)

    def reactions(self, state):
        return {"camp": self.supply * state.drive - self.decay * state["camp"]}


if __name__ == "__main__":
    raise SystemExit("This block must not run.")
"""
CASE = """\
geometry = {kind = "vesicle", radius = "20 nm"}
model = {mechanics = "rigid"}
mesh = {size = "8 nm"}
time = {steady = true}
turnover = {decay = "2 / s"}
"""
WITH_TERMS = "case.toml", "--terms", "my physics/turnover.py"
IN_TIME = "--set", "time=", "--set", "time.duration=1s", "--set", "time.step=0.02s"
PEAK = "camp_max_per_nm2"
HEADER = "from fem_crista import Term\n"
FAMILY = HEADER + "class Base(Term): pass\nclass Derived(Base): pass\n"


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr("fem_crista.runner.draw_figures", lambda *_: None)
    write({"case.toml": CASE, "my physics/turnover.py": SCRIPT})
    yield
    for script in tmp_path.rglob("*.py"):
        if str(tmp_path) in str(getattr(sys.modules.get(script.stem), "__file__", "")):
            del sys.modules[script.stem]


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


def summary():
    return json.loads(Path("results/summary.json").read_text())


def column(path, name):
    with Path(path).open() as file:
        return [float(row[name]) for row in csv.DictReader(file)]


def test_a_run_matches_python_and_the_closed_form():
    assert main(["run", *WITH_TERMS, "--error-estimate"]) == 0
    stored = summary()
    assert stored[PEAK] == pytest.approx(6 / 2, rel=1e-8)
    assert stored["error_estimate"]["figures"][PEAK]["error"] < 1e-6
    terms = [importlib.import_module("turnover").Turnover]
    from_python = simulate(load_case("case.toml", terms=terms)).summary
    for name in PEAK, "camp_total":
        assert stored[name] == pytest.approx(from_python[name], rel=1e-12)

    assert main(["check", "results/case.toml"]) == 2
    assert main(["check", "results/case.toml", *WITH_TERMS[1:]]) == 0
    assert load_result("results", terms=terms).case.turnover.decay == 2


def test_a_stopped_run_resumes_unless_its_formula_has_changed(monkeypatch, capsys):
    steps = Simulation.steps

    def interrupted_steps(*arguments):
        for step in steps(*arguments):
            if step.index == 10:
                signal.raise_signal(signal.SIGTERM)
            yield step

    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "steps", interrupted_steps)
        assert main(["run", *WITH_TERMS, *IN_TIME]) == 128 + signal.SIGTERM
    write({"edited.py": SCRIPT.replace("- self.decay", "- 2 * self.decay")})
    assert main(["run", "case.toml", "--terms", "edited.py", *IN_TIME, "--resume"]) == 2
    assert "the term turnover" in capsys.readouterr().err
    assert main(["run", *WITH_TERMS, *IN_TIME, "--resume"]) == 0
    # The exact result of 50 backward Euler steps, each of 0.04 decay times.
    assert summary()[PEAK] == pytest.approx(3 * (1 - 1.04**-50), rel=1e-6)


def test_a_response_is_that_of_a_first_order_lag():
    assert main(["response", *WITH_TERMS, "--angular-frequency", "2/s"]) == 0
    assert column("results/response.csv", "camp_phase_deg") == pytest.approx([-45])


@pytest.mark.parametrize(
    ("command", "function", "options"),
    [
        ("stability", "stability.stability", []),
        ("branch", "branches.branch.branch", ["--vary", "turnover.decay=1/s:2/s"]),
        ("fit", "fits.fit.fit", ["data.csv", "--free", "turnover.decay"]),
    ],
)
def test_the_other_commands_pass_the_terms_on(command, function, options, monkeypatch):
    cases = []

    def note_the_case(case, *_, **__):
        cases.append(case)
        raise KeyboardInterrupt

    monkeypatch.setattr(f"fem_crista.analysis.{function}", note_the_case)
    assert main([command, *WITH_TERMS, "--set", "turnover.decay=5/s", *options]) == 130
    assert [term.__name__ for term in cases[0].own_terms] == ["Turnover"]
    assert cases[0].turnover.decay == 5


@pytest.mark.parametrize("way", ["local workers", extended("mpiexec")])
def test_the_workers_of_a_sweep_import_the_script(way):
    # Each process notes that it has a formula, and waits until the other process has one too.
    meeting = (
        "    def reactions(self, state):\n"
        "        import os, pathlib, sys, time\n"
        "        pathlib.Path(f'{os.getpid()}.seen').touch()\n"
        "        for _ in range(600 if 'dolfinx' in sys.modules else 0):\n"
        "            if len(list(pathlib.Path().glob('*.seen'))) < 2:\n"
        "                time.sleep(0.1)\n"
    )
    write({WITH_TERMS[2]: SCRIPT.replace("    def reactions(self, state):\n", meeting)})
    command = [sys.executable, "-m", "fem_crista", "sweep", *WITH_TERMS]
    command += ["--vary", "turnover.decay=1/s,2/s,3/s,6/s"]
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2"]
    command = [*launcher, *command] if way == "mpiexec" else [*command, "--workers", "2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert column("results/sweep.csv", PEAK) == pytest.approx([6, 3, 2, 1])
    assert len(list(Path().glob("*.seen"))) == 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["mixed.py"], ["Own"]),
        (["mixed.py:Derived, _Hidden"], ["Derived", "_Hidden"]),
        (["family.py:Base,Derived"], ["Base", "Derived"]),
        (["family.py:Derived", "a:b/my-term.py"], ["Derived", "Other"]),
        (["a:b/my-term.py:Other"], ["Other"]),
    ],
)
def test_which_classes_are_taken(options, expected):
    mixed = "from family import Derived\nclass _Hidden(Term): pass\nclass Own(_Hidden): pass\n"
    write({"family.py": FAMILY, "mixed.py": HEADER + mixed + "Alias = Own\n"})
    write({"a:b/my-term.py": HEADER + "class Other(Term): pass\n"})
    assert [term.__name__ for term in load_terms(options)] == expected


@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        ({}, ["absent.py"], ["no such file", "working folder"]),
        ({}, ["case.toml"], ["give a Python file"]),
        ({"own.py": FAMILY}, ["own.py:"], ["script.py:Name,Other"]),
        ({"own.v2.py": FAMILY}, ["own.v2.py"], ["dot", "Rename"]),
        ({"own.py": HEADER + "class A(Term)\n"}, ["own.py"], ["line 2: SyntaxError", "Correct"]),
        ({"own.py": "def f():\n  1 / 0\nf()\n"}, ["own.py"], ["line 2: ZeroDivisionError"]),
        ({"own.py": "\nimport part", "part.py": "(("}, ["own.py"], ["line 2", "part.py, line 1"]),
        ({"own.py": "import sys\nsys.exit(0)\n"}, ["own.py"], ["line 2", "exits", "__main__"]),
        ({"own.py": HEADER + "class _A(Term): pass"}, ["own.py"], ["no term", "Define a class"]),
        ({"own.py": FAMILY}, ["own.py:Bass"], ["no class Bass", "Choose from Base, Derived"]),
        ({"own.py": FAMILY}, ["own.py:Term"], ["no class Term"]),
        ({"own.py": FAMILY}, ["own.py"], ["Derived derives from Base", "own.py:Derived"]),
        (
            {
                "one.py": HEADER + "class A(Term): pass",
                "two.py": "import one\nclass B(one.A): pass",
            },
            ["one.py", "two.py:B"],
            ["B derives from A", "one.py:A"],
        ),
        (
            {"a/one.py": HEADER + "import values\nclass A(Term): pass", "a/values.py": "K = 1"}
            | {"b/two.py": HEADER + "import values\nclass B(Term): pass", "b/values.py": "K = 2"},
            ["a/one.py", "b/two.py"],
            ["each hold a module named values", "Rename"],
        ),
        ({"json.py": "1 / 0"}, ["json.py"], ["shadow", "my_json.py"]),
        ({"colorsys.py": "1 / 0"}, ["colorsys.py"], ["shadow"]),
        ({"turnover.py": SCRIPT}, [WITH_TERMS[2], "turnover.py"], ["shadow"]),
        ({"own.py": FAMILY}, ["own.py:Base,Base"], ["Base is given twice"]),
        ({"own.py": SCRIPT}, ["own.py", "./own.py"], ["Turnover is given twice", "once"]),
        ({"own.py": SCRIPT}, [WITH_TERMS[2], "own.py"], ["[turnover]", "turnover.py", "Rename"]),
    ],
)
def test_a_refusal_names_the_file_and_the_remedy(files, options, expected, capsys):
    write(files)
    assert main(["check", "case.toml", *(f"--terms={option}" for option in options)]) == 2
    message = capsys.readouterr().err
    assert message.startswith(f"Error: --terms {Path(options[-1].split(':')[0])}")
    for part in expected:
        assert part in message


@pytest.mark.parametrize("key", ["", 'terms = "turnover.py"\n', 'terms = ["turnover.py"]\n'])
def test_a_case_file_alone_runs_no_code(key, capsys):
    write({"case.toml": key + CASE, "turnover.py": "open('ran', 'w').close()\n" + SCRIPT})
    assert main(["check", "case.toml"]) == 2
    assert main(["run", "case.toml", "--set", "terms=turnover.py"]) == 2
    assert "--terms" in capsys.readouterr().err
    assert not Path("ran").exists()


def test_check_lists_the_terms_that_it_has_loaded(capsys):
    assert main(["check", *WITH_TERMS]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["your", "terms", "[turnover]"] in rows
