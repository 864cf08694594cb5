"""Install the lowest version of every dependency that pyproject.toml allows, and test with them.

    python scripts/lowest.py [FOLDER [PYTEST_ARGUMENT ...]]

FOLDER holds the environment, and may be used again. What the dependencies themselves need comes
in the newest versions that fit, as it would for a user.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The tutorials, and enough other tests to reach each use of a dependency.
TESTS = [
    "tests/test_manual.py::test_the_blocks_of_a_page_run_in_order[tutorial-tomogram.md]",
    "tests/test_manual.py::test_the_blocks_of_a_page_run_in_order[tutorial-physics.md]",
    "tests/test_manual.py::test_the_notebook_is_the_first_tutorial_and_runs",
    "tests/test_format1.py",
    "tests/test_public_interface.py",
    "tests/case",
    "tests/cli",
    "tests/geometry",
    "tests/tomograms",
    "tests/output",
    "tests/paper/test_theory.py",
    "tests/nonlinear/test_reference_shapes.py",
    "tests/analysis/test_fit.py",
    "tests/analysis/test_sweep.py",
]


def lowest(requirement: str) -> str:
    """The requirement with its lower bound as the only version."""
    bounded = re.fullmatch(r"([\w.-]+)[>=]=([\w.]+)(?:,<[\w.]+)?(;.*)?", requirement)
    if bounded is None:
        raise SystemExit(f"Error: pyproject.toml: write {requirement!r} as NAME>=VERSION.")
    return f"{bounded[1]}=={bounded[2]}{bounded[3] or ''}"


def install(folder: Path) -> Path:
    """Returns the environment's Python."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    pins = map(lowest, [*settings["build-system"]["requires"], *project["dependencies"]])
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=True)
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, *pins, *project["optional-dependencies"]["test"]], check=True)
    # From a copy, since setuptools would leave its files in the checkout, and pack stale ones.
    with tempfile.TemporaryDirectory() as copy:
        for name in "pyproject.toml", project["readme"], *project["license-files"]:
            shutil.copy(ROOT / name, copy)
        leftovers = shutil.ignore_patterns("__pycache__", "*.egg-info")
        shutil.copytree(ROOT / "fem_crista", Path(copy, "fem_crista"), ignore=leftovers)
        alone = ["--no-build-isolation", "--no-deps", "--force-reinstall"]
        subprocess.run([*pip, *alone, copy], check=True)
    subprocess.run([python, "-m", "pip", "check"], check=True)
    return python


def main(folder: str = str(ROOT / "build" / "lowest"), *arguments: str) -> int:
    try:
        python = install(Path(folder).absolute())
    except subprocess.CalledProcessError:
        raise SystemExit("Error: the lowest versions do not install together.") from None
    path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "OMP_NUM_THREADS": "1"}
    command = [python, "-m", "pytest", *(arguments or TESTS)]
    return subprocess.run(command, cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
