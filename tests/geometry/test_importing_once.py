"""An analysis imports a mesh once, and gets from it what a fresh import would give."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from reference_cases import extended
from shapes_in_time import template

import fem_crista
from fem_crista.case.writer import case_text
from fem_crista.importing import pipeline

MESHES = Path(__file__).parents[2] / "meshes"
RATE = "protons.sources.0.rate"


def crista(values=None):
    geometry = {"kind": "mesh", "file": str(MESHES / "capped_tube.vtu"), "unit": "nm"}
    bands = {
        "protons.sources": [{"position": "100 nm", "width": "20 nm", "rate": "600 / s"}],
        "protons.sinks": [{"position": "20 nm", "width": "20 nm", "rate": "2e6 nm^2/s"}],
    }
    return template("protons", {"geometry": geometry} | bands | (values or {}))


@pytest.fixture
def counts(monkeypatch):
    found = {"clean": 0, "fit_surface": 0}

    def counting(name, original, *arguments):
        found[name] += 1
        return original(*arguments)

    for name in found:
        monkeypatch.setattr(pipeline, name, partial(counting, name, getattr(pipeline, name)))
    return found


def test_a_sweep_imports_once_and_the_next_call_afresh(counts):
    swept = fem_crista.sweep(crista(), {RATE: ["600 / s", "1200 / s"]}, workers=1)
    assert counts == {"clean": 1, "fit_surface": 1}
    alone = fem_crista.simulate(crista({RATE: "1200 / s"})).summary
    assert counts == {"clean": 2, "fit_surface": 2}
    assert swept.measures["h_max_per_nm2"][1] == pytest.approx(alone["h_max_per_nm2"], rel=1e-12)


@pytest.mark.parametrize(
    "key", ["geometry.smoothing", extended("geometry.offset"), extended("mesh.size")]
)
def test_a_key_of_the_import_gives_another_mesh(counts, key):
    values = {"geometry.inside": "lumen"}
    swept = fem_crista.sweep(crista(values), {key: ["2.5 nm", "3.5 nm"]}, workers=1)
    assert counts == {"clean": 1, "fit_surface": 2}
    alone = fem_crista.simulate(crista(values | {key: "3.5 nm"})).summary
    assert swept.measures["area_nm2"][1] == pytest.approx(alone["area_nm2"], rel=1e-12)


@pytest.mark.extended
def test_a_fit_imports_once(counts):
    ph = {"protons.baseline": None, "protons.ph": 7, "protons.layer": "1 nm"}
    fem_crista.fit(crista(ph), {"ph_min": [4.0, 4.1]}, [RATE])
    assert counts == {"clean": 1, "fit_surface": 1}


@pytest.mark.extended
def test_an_error_estimate_fits_only_the_meshes_that_differ(counts):
    time = {"time": {"duration": "1 ms", "step": "0.5 ms"}}
    varied = fem_crista.estimate_error(crista(time)).get("varied", {})
    assert counts == {"clean": 1, "fit_surface": 2 + sum(map(len, varied.values()))}


@pytest.mark.extended
def test_only_the_first_rank_imports(tmp_path):
    (path := tmp_path / "case.toml").write_text(case_text(crista(), tmp_path))
    script = f"""
import fem_crista
from fem_crista.importing import pipeline
from mpi4py import MPI
if MPI.COMM_WORLD.rank:
    pipeline.clean = None
peak = fem_crista.simulate(fem_crista.load_case({str(path)!r})).summary["h_max_per_nm2"]
# One write, or the two ranks' lines could run into each other.
print(f"{{peak}} ", end="")
"""
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-c", script]
    text = subprocess.run(command, check=True, timeout=300, capture_output=True, text=True).stdout
    alone = fem_crista.simulate(crista()).summary["h_max_per_nm2"]
    assert [*map(float, text.split())] == pytest.approx([alone] * 2, rel=1e-8)
