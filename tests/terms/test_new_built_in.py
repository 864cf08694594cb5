"""A new built-in term is right, or refused, in every command, with no edit to the core.

The term has two steady states, a flux, and fields on vertices, one with a Dirichlet condition.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fem_crista
from fem_crista.terms.model_term import ModelTerm

LENGTH, RADIUS, SIGMA, D, RATE, SPEED = 10, 10, 1e-4, 1e3, 40, 50
CASE = f"""
[geometry]
kind = "tube"
length = "{LENGTH} nm"
radius = "{RADIUS} nm"
[model]
mechanics = "nonlinear"
[membrane]
reduced_curvature = 0
tension = "{SIGMA} pN/nm"
bulk_viscosity = "1e-9 N*s/m"
shear_viscosity = "5e-10 N*s/m"
[ends]
junction = "mirror"
tip = "mirror"
[switch]
start = 0.52
[mesh]
size = "0.25 nm"
[time]
steady = true
"""
# The energy w = strength u² is the tension w − u ∂w/∂u, which at u = 1 makes σ four times as large.
SHRINKING = "--set switch.strength=-3e-4pN/nm"
IN_TIME = "--set time.steady= --set time.duration=0.1s --set time.step=1ms --set time.scheme=bdf2"
LINEAR = "--set model.mechanics=linear"
TAXED = "--set switch= --set geometry.length=33nm"
COMMANDS = {
    "high": "run --error-estimate",
    "low": "run --set switch.start=0.48",
    "time": f"run {IN_TIME}",
    "shrunk": f"run {SHRINKING} --set wind.speed=100nm/s",
    "stability": "stability --axisymmetric-only --count 5",
    "response": "response --angular-frequency 20rad/s --position 10nm",
    "sweep": "sweep --workers 1 --vary switch.start=0.45,0.55",
    "branch": "branch --axisymmetric-only --vary switch.strength=0pN/nm:-1e-4pN/nm",
    "fit": "fit shape.csv --free switch.strength --set switch.strength=-2e-4pN/nm",
    "taxed": f"run {TAXED} --set mesh.size=",
    "data branch": "branch --axisymmetric-only --vary switch.rate=1/s:2/s --set wind.speed=1nm/s",
    "linear": f"run {LINEAR}",
    "paper": f"run {TAXED} {LINEAR}",
    "linear taxed": f"run {TAXED} {LINEAR} --set model.domain=surface --set mesh.size=",
}
# One process for all commands, which then share their imports and their compiled forms.
DRIVER = """
import contextlib, io, json, sys
from fem_crista.cli import main
outcomes = {}
for name, line in json.loads(sys.argv[1]).items():
    command, *rest = line.split()
    with contextlib.redirect_stderr(io.StringIO()) as said:
        outcomes[name] = main([command, "case.toml", *rest, "-o", name]), said.getvalue()
json.dump(outcomes, open("outcomes.json", "w"))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    package = shutil.copytree(Path(fem_crista.__file__).parent, folder / "fem_crista")
    shutil.copy(Path(__file__).with_name("throwaway_terms.py"), package / "physics" / "new.py")
    listing, lines = package / "physics" / "__init__.py", '"new:Switch", "new:Wind", "new:Tax"'
    listing.write_text(listing.read_text().replace('",\n)', f'",\n{lines})', 1))
    (folder / "case.toml").write_text(CASE)
    (folder / "shape.csv").write_text("z_nm,r_nm\n2,5\n5,5\n8,5\n")
    command = [sys.executable, "-c", DRIVER, json.dumps(COMMANDS)]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    subprocess.run(command, cwd=folder, env=environment, check=True, timeout=600)
    return folder


def read(folder, name, file="summary.json"):
    status, said = json.loads((folder / "outcomes.json").read_text())[name]
    assert status == 0, said
    if file.endswith(".json"):
        return json.loads((folder / name / file).read_text())
    return np.genfromtxt(folder / name / file, delimiter=",", names=True, dtype=None, encoding=None)


def check_steady_states(folder):
    high, low = read(folder, "high"), read(folder, "low")
    assert (high["state_min"], low["state_max"]) == pytest.approx((1, 0), abs=1e-7)
    assert high["drainer_min"] == 0
    assert high["drainer_max"] == pytest.approx(RATE * LENGTH**2 / (2 * D), rel=1e-7)
    assert high["drainer_balance_error"] < 1e-9
    ratio = high["drifter_max"] / high["drifter_min"]
    assert ratio == pytest.approx(np.exp(SPEED * LENGTH / D), rel=1e-4)
    total = high["error_estimate"]["figures"]["drainer_total_nm2"]
    exact = 2 * np.pi * RADIUS * RATE * LENGTH**3 / (3 * D)
    assert abs(total["value"] - exact) == pytest.approx(total["error"], rel=0.2)
    assert read(folder, "sweep", "sweep.csv")["state_max"] == pytest.approx([0, 1], abs=1e-7)


def check_time(folder):
    history = read(folder, "time", "history.csv")
    # With v = 2u − 1, the quantity v² / (1 − v²) grows as exp(rate t / 2).
    grown = 0.04**2 / (1 - 0.04**2) * np.exp(RATE * history["t_s"] / 2)
    assert history["state_max"] == pytest.approx((1 + np.sqrt(grown / (1 + grown))) / 2, abs=1e-5)
    assert max(history[f"{name}_balance_error"].max() for name in ("drifter", "drainer")) < 1e-9


def check_moving_mesh(folder):
    shrunk, last = read(folder, "shrunk"), read(folder, "shrunk", "history.csv")
    assert (last["r_min_nm"], last["r_max_nm"]) == pytest.approx((RADIUS / 2,) * 2, rel=1e-6)
    assert shrunk["mesh_renewals"] > 0
    assert last["birthplace_nm"] == pytest.approx(RADIUS + LENGTH / 2, rel=1e-6)
    assert shrunk["drifter_total_nm2"] == pytest.approx(2 * np.pi * RADIUS * LENGTH, rel=1e-8)
    ratio = shrunk["drifter_max"] / shrunk["drifter_min"]
    assert ratio == pytest.approx(np.exp((SPEED + 100) * LENGTH / D), rel=1e-3)
    taxed = read(folder, "taxed", "history.csv")
    assert taxed["r_max_nm"] == pytest.approx(RADIUS / np.sqrt(2), rel=1e-6)


def check_analyses(folder):
    rates = read(folder, "stability", "stability.json")["growth_rates_per_s"]
    wave = D * (np.pi / LENGTH) ** 2
    exact = RATE / 2, wave / 4, wave + SPEED**2 / (4 * D), wave + RATE / 2, 2 * SIGMA / 1.5e-6
    assert np.array(rates) == pytest.approx(-np.array(exact), rel=1e-3)
    branch = read(folder, "branch", "branch.csv")
    strengths = branch[branch.dtype.names[0]]
    assert branch["max_displacement_nm"] == pytest.approx(
        RADIUS - RADIUS / np.sqrt(1 - strengths / SIGMA), abs=1e-5
    )
    fitted = read(folder, "fit", "fit.json")["parameters"]["switch.strength"]["value"]
    assert fitted == pytest.approx(-3 * SIGMA, rel=1e-5)
    amplitude = RATE / 2 / 20j * (1 - 1 / np.cosh(np.sqrt(20j / D) * LENGTH))
    response = read(folder, "response", "response.csv")
    assert response["drainer_amplitude"] == pytest.approx(abs(amplitude), rel=1e-3)


def check_refusals(folder):
    outcomes = json.loads((folder / "outcomes.json").read_text())
    for name, message in {
        "data branch": "finds birthplace on the initial shape",
        "linear": "takes no terms",
        "paper": "does not take the term Tax",
        "linear taxed": "does not take the term Tax",
    }.items():
        assert outcomes[name][0] == 2 and message in outcomes[name][1], outcomes[name]


@pytest.mark.extended
def test_every_command_is_right_or_refuses(folder):
    """One test, so that parallel workers do not each run all the commands."""
    check_steady_states(folder)
    check_time(folder)
    check_moving_mesh(folder)
    check_analyses(folder)
    check_refusals(folder)


def test_a_misspelt_hook_is_refused():
    with pytest.raises(TypeError, match=r"Odd.equation is never called. Name it equations"):
        type("Odd", (ModelTerm,), {"equation": lambda self, state: ()})
