"""Times a whole mitochondrion in SMART and in fem-crista, on the same tetrahedra.

    python benchmarks/smart_peer.py CASE.toml --python /path/to/python/with/smart

The figure is the least-squares slope of a solute's amount in the cytosol, over the last three
quarters of the run. Each time is that of a whole process with one thread, after a short untimed
run that compiles its forms. fem-crista's includes its meshing and its output, and SMART's neither.

SMART 2.3.0 needs a legacy DOLFIN of 19 February 2024 or later, such as Debian 13's python3-dolfin.
Release 2019.1 cannot import it. Debian 12's snapshot misreads a volume's values on a surface, so
that molecules are not conserved. On Debian 13:

    apt install python3-{dolfin,scipy,pandas,pint,tabulate,termcolor,cached-property,pytz,venv}
    python3 -m venv --system-site-packages smart
    smart/bin/pip install --no-deps fenics-smart==2.3.0

smart_export.py says how the case is put to SMART, and smart_job.py how its solver is tuned.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import smart_export
from run import COMMAND, HERE, process

import fem_crista
from fem_crista.case.tables.compartments import CYTOSOL
from fem_crista.frames import Floats
from fem_crista.inputs.equations import Reactant
from fem_crista.problem.problem import Problem

# SMART has backward Euler, and no estimate of its error: its adaptive steps follow only Newton's
# iterations. So the steps are prescribed, in stages of equal ones. Each row has the share of the
# duration at which a stage ends, and its steps. They were chosen for 1% on mitochondrion 5 of
# Garcia et al. 2023. For another case, compare with `--refine 2`, which halves the error.
STAGES = (0.001, 1), (0.01, 2), (0.08, 10), (0.45, 50), (1.0, 17)
WINDOW = np.linspace(0.25, 1, 76)  # the shares of the duration to which the slope is fitted


def slope(times: Floats, molecules: Floats) -> float:
    """Return the least-squares slope of a history within the `WINDOW`, in molecules per ms."""
    even = WINDOW * times[-1]
    return float(np.polyfit(1e3 * even, np.interp(even, times, molecules), 1)[0])


def stages(duration: float, refine: float) -> list[tuple[float, int]]:
    """Return the length in s and the number of the steps of each stage."""
    lengths = duration * np.diff([0, *(end for end, _ in STAGES)])
    counts = [max(1, round(refine * count)) for _, count in STAGES]
    return [(length / count, count) for length, count in zip(lengths, counts, strict=True)]


def run_smart(problem: Problem, solute: str, python: str, refine: float, folder: Path) -> dict:
    """Return the time, the memory, the steps and the slope of SMART's run."""
    # SMART orders its terms by their hashes, so that random hashes would defeat its form cache.
    os.environ["PYTHONHASHSEED"] = "0"
    smart_export.write_arrays(problem, folder)
    process(python, HERE / "smart_job.py", "mesh", folder)
    job = smart_export.model_description(problem)
    job["watched"] = smart_export.species_name(Reactant(solute, CYTOSOL))

    def solve(schedule: list[tuple[float, int]]) -> dict:
        (folder / "job.json").write_text(json.dumps(job | {"stages": schedule}))
        return process(python, HERE / "smart_job.py", "run", folder)

    schedule = stages(float(problem.case.time.duration), refine)
    solve([(schedule[0][0], 1)])
    whole = solve(schedule)
    history = json.loads(whole["text"].splitlines()[-1])
    times, molecules = np.array(history["times"]), np.array(history["amounts"])
    figure = slope(times, smart_export.MOLECULES * molecules)
    return whole | {"steps": len(times) - 1, "slope": figure}


def run_ours(path: Path, problem: Problem, solute: str, folder: Path) -> dict:
    """Return the time, the memory, the steps and the slope of `fem-crista run`."""
    brief = f"time.duration={1e-9 * float(problem.case.time.duration):g} s"
    process(*COMMAND, "run", path, "--set", brief, "-o", folder / "warm")
    whole = process(*COMMAND, "run", path, "-o", folder / "timed")
    history = np.genfromtxt(folder / "timed" / "history.csv", delimiter=",", names=True)
    per_micromolar = smart_export.MICROMOLAR * problem.compartments.volumes[CYTOSOL]
    figure = slope(history["t_s"], per_micromolar * history[f"{solute}_{CYTOSOL}_mean_uM"])
    return whole | {"steps": len(history) - 1, "slope": figure}


def report(name: str, side: dict) -> None:
    """Print one code's row of the table."""
    print(
        f"{name:<11}{side['seconds']:7.1f} s{side['mebibytes']:7.0f} MiB{side['steps']:6} steps"
        f"{side['slope']:9.4f} molecules per ms",
        flush=True,
    )


def main() -> None:
    """Run both codes on the case that the command line names, and print their figures."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=Path, help="a case file of a whole mitochondrion")
    parser.add_argument("--python", required=True, help="a Python that can import SMART")
    parser.add_argument("--solute", default="ATP", help="whose slope to report (default: ATP)")
    parser.add_argument("--refine", type=float, default=1, help="multiplies SMART's steps")
    parser.add_argument("--smart-only", action="store_true", help="do not run fem-crista")
    options = parser.parse_args()

    problem = smart_export.meshed_problem(fem_crista.load_case(options.case))
    if Reactant(options.solute, CYTOSOL) not in problem.network.free_solutes:
        sys.exit(f"--solute: the cytosol has no {options.solute} that can change.")
    cells = sum(len(mesh.cells) for mesh in problem.volume_meshes.values())
    print(f"{cells} tetrahedra, and proteins at {len(problem.sites.nodes)} vertices", flush=True)
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        peer = run_smart(problem, options.solute, options.python, options.refine, folder)
        report("SMART", peer)
        if options.smart_only:
            return
        ours = run_ours(options.case, problem, options.solute, folder)
    report("fem-crista", ours)
    print(
        f"SMART takes {peer['seconds'] / ours['seconds']:.2f} times as long, and its slope "
        f"differs by {peer['slope'] / ours['slope'] - 1:+.2%}."
    )


if __name__ == "__main__":
    main()
