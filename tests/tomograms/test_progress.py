"""A long import says how far it has come, and a short one says nothing."""

import io
import re
import sys

import numpy as np
import pytest

from fem_crista.cli import main, progress

CASE = """
[geometry]
kind = "mesh"
file = "shell.npy"
voxel_size = "2 nm"
inside = "lumen"
[model]
mechanics = "rigid"
[protons]
diffusivity = "1e5 nm^2/s"
baseline = "0 / nm^2"
sources = [{ point = ["24 nm", "24 nm", "42 nm"], width = "12 nm", rate = "600 / s" }]
[time]
duration = "1 ms"
step = "1 ms"
[mesh]
size = "9 nm"
"""
MESH = ["mesh", "shell.npy", "--voxel-size", "2nm", "--size", "9nm"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("shell.npy", abs(np.linalg.norm(np.mgrid[-12:13, -12:13, -12:13], axis=0) - 9) < 1.1)
    (tmp_path / "case.toml").write_text(CASE)


@pytest.fixture
def long_job(monkeypatch):
    monkeypatch.setattr(progress, "_BAR_AFTER_S", -1)
    monkeypatch.setattr(progress, "_LOG_EVERY_S", -1)


def reports(text):
    return [(int(share), words) for share, words in re.findall(r"Importing: (\d+)%, (.*)", text)]


def test_a_log_gets_each_stage_in_order(long_job, capsys):
    assert main(MESH) == 0
    out, err = capsys.readouterr()
    shares, words = zip(*reports(err), strict=True)
    assert list(shares) == sorted(shares) and (shares[0], shares[-1]) == (0, 100)
    firsts = [text.split()[0] for text in dict.fromkeys(words)]
    assert (
        " ".join(firsts) == "reading blurring extracting repairing smoothing fitting measuring done"
    )
    assert "Importing" not in out and "Pieces" in out


@pytest.mark.parametrize(
    "command", [["check"], pytest.param(["run", "-o", "out"], marks=pytest.mark.extended)]
)
def test_the_set_up_of_a_case_reports_its_import_and_its_proteins(command, long_job, capsys):
    assert main([*command, "case.toml"]) == 0
    before_solving, _, solving = capsys.readouterr().err.partition("Solving")
    assert {"smoothing", "placing the proteins"} <= {words for _, words in reports(before_solving)}
    assert bool(solving) == (command[0] == "run") and not reports(solving)


def test_a_short_import_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_BAR_AFTER_S", 1e3)
    monkeypatch.setattr(progress, "_LOG_EVERY_S", -1)
    assert main(MESH) == 0
    assert not capsys.readouterr().err


def test_a_terminal_gets_a_bar_that_leaves_the_report_on_the_standard_output(
    long_job, monkeypatch, capsys
):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert main(MESH) == 0
    assert "Importing: done" in terminal.getvalue() and "Pieces" not in terminal.getvalue()
    assert "Pieces" in capsys.readouterr().out
