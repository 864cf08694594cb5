"""`make lowest` tests the bounds of pyproject.toml, so environment.yml must state the same."""

import re
import runpy
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_pip_and_conda_get_the_same_bounds():
    text = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    text = text.replace("python-isal", "isal")
    conda = re.findall(r"^ +- (\S+>=\S+)", text, re.MULTILINE)
    pip = [line for line in PROJECT["dependencies"] if not line.startswith("dolfinx-")]
    assert sorted(conda) == sorted([*pip, "python" + PROJECT["requires-python"]])


def test_the_lowest_install_pins_each_lower_bound():
    lowest = runpy.run_path(str(ROOT / "scripts" / "lowest.py"))["lowest"]
    assert lowest("pydantic>=2.7,<3") == "pydantic==2.7"
    assert lowest("a-b==1.post0; os_name == 'posix'") == "a-b==1.post0; os_name == 'posix'"
    assert all(re.match(r"[\w-]+==", lowest(line)) for line in PROJECT["dependencies"])
