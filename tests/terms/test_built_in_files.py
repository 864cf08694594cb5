"""A new built-in term, field or shape is one file and one line, as docs/contributing.md says."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fem_crista

TERM = """
from fem_crista.inputs.parameters import Parameter
from fem_crista.terms.term import Field, Term

class Dye(Term):
    decay = Parameter("1/s")

    def fields(self):
        yield Field("dye", "1/nm^2", scale=1.0, diffusivity=1e6)

    def reactions(self, state):
        return {"dye": 6 - self.decay * state["dye"]}
"""
SHAPE = """
from fem_crista.inputs.key_tables import LENGTH
from fem_crista.inputs.parameters import Key
from fem_crista.shapes.shape import Shape, join_curves, line

class Cone(Shape):
    kind = "cone"
    radius = Key(LENGTH, "at the junction, and twice that at the tip.")
    height = Key(LENGTH, "along z.")

    def meridian(self):
        return join_curves(("wall", line((self.radius, 0), (2 * self.radius, self.height))))
"""
CASE = """
[geometry]
kind = "cone"
radius = "30 nm"
height = "40 nm"
[model]
mechanics = "rigid"
domain = "surface"
[dye]
decay = "2 / s"
[time]
steady = true
"""


def test_one_file_and_one_line_each(tmp_path):
    package = shutil.copytree(Path(fem_crista.__file__).parent, tmp_path / "fem_crista")
    for folder, entry, code in ("physics", "dye:Dye", TERM), ("shapes", "cone:Cone", SHAPE):
        (package / folder / f"{entry.split(':')[0]}.py").write_text(code)
        listing = package / folder / "__init__.py"
        listing.write_text(listing.read_text().replace('",\n)', f'",\n    "{entry}",\n)', 1))
    (tmp_path / "case.toml").write_text(CASE)
    command = [sys.executable, "-m", "fem_crista", "run", "case.toml", "-o", "out"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=300)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["dye_total"] == pytest.approx(3 * np.pi * 90 * 50, rel=1e-4)
