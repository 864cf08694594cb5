"""One rank and two give the same numbers."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from reference_cases import CASES, case, extended, relative_error

import fem_crista

DRIVEN = [
    "model.mechanics=nonlinear",
    "ends.tip=mirror",
    "coupling.reference=0.002 / nm",
    "coupling.bending=0.2",
    "time.periods=0.5",
    "time.steps_per_period=16",
]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("tube_fast_drive", DRIVEN),
        extended("tube_fast_drive", [*DRIVEN, "model.domain=surface", "mesh.size=10 nm"]),
        extended("vesicle_prolate", ["mesh.size=70 nm", "model.area=inextensible"]),
        ("sphere_protons", ["mesh.size=40 nm"]),
    ],
)
def test_two_ranks_agree_with_one(tmp_path, name, settings):
    command = [sys.executable, "-m", "fem_crista", "run", str(CASES / f"{name}.toml")]
    command += [word for setting in settings for word in ("--set", setting)]
    launcher = Path(sys.executable).with_name("mpiexec")
    for folder, prefix in (("one", []), ("two", [str(launcher), "-n", "2"])):
        subprocess.run([*prefix, *command, "-o", str(tmp_path / folder)], check=True, timeout=600)
    one, two = (fem_crista.load_result(tmp_path / folder) for folder in ("one", "two"))
    fields = [getattr(r.frames[-1], "columns", None) or r.frames[-1].fields for r in (one, two)]
    # A steady vesicle has no flow but round-off.
    still = name == "vesicle_prolate"
    for key, values in fields[0].items():
        if values.any() and not (still and key == "velocity_nm_per_s"):
            assert relative_error(fields[1][key], values) < 1e-8, key


def test_two_ranks_find_the_same_modes_as_one(tmp_path):
    values = {"model.domain": "axisymmetric", "model.area": "inextensible"}
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m"]
    command += ["fem_crista", "stability", CASES / "vesicle_prolate.toml", "--axisymmetric-only"]
    command += [f"--set={key}={value}" for key, value in values.items()]
    subprocess.run([*command, "-o", tmp_path], check=True, timeout=600)
    two = json.loads((tmp_path / "stability.json").read_text())["growth_rates_per_s"]
    one = fem_crista.stability(case("vesicle_prolate", values), axisymmetric_only=True)
    assert two == pytest.approx(one.growth_rates_per_s, rel=1e-7)
