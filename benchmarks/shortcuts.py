"""Times each shortcut for speed on a job where it should matter, with and without the shortcut.

    python benchmarks/shortcuts.py [--repeats N] [NAME ...]

Each row of SHORTCUTS names a shortcut, a job, and the one patch that turns the shortcut off. Every
run has a fresh process with one thread. Times are CPU seconds of the job, with those of the C
compiler but without the imports. The least of the repeats is printed, so the first may compile.
"""

import argparse
import importlib
import itertools
import math
import os
import pkgutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from jobs import CASES, PANCAKE, lumen, lumen_case

import fem_crista

TUBE = CASES / "tube_table1.toml"
BULGE = CASES / "bulge_axisymmetric.toml"
MESHES = Path(__file__).parents[1] / "meshes"
ADAPTIVE_LINEAR = {
    "mesh.size": "9 nm",
    "model.mechanics": "linear",
    "time": {"periods": 0.5, "tolerance": 1e-3},
}


def simulate(path: Path, values: dict | None = None, times: int = 1) -> None:
    """Simulate the case in a file, with some values changed, so many times."""
    for _ in range(times):
        fem_crista.simulate(fem_crista.load_case(path, values or {}))


def pancake(steps: int = 50, values: dict | None = None) -> None:
    """Simulate `steps` / 50 of the pancake's period, on about 1200 triangles."""
    simulate(PANCAKE, {"mesh.size": "6.5 nm", "time.periods": steps / 50} | (values or {}))


def branch() -> None:
    """Follow the bulge's steady states along its coupling to the curvature."""
    case = fem_crista.load_case(BULGE)
    fem_crista.branch(case, {"coupling.curvature": (0, 0.3)}, axisymmetric_only=True)


def fit_in_time() -> None:
    """Fit two couplings to the last shape of a tube that bulges in time, on triangles."""
    values = {"time": {"duration": "20 us", "step": "2 us"}, "mesh.size": "6 nm"}
    case = fem_crista.load_case(CASES / "bulge_surface.toml", values)
    last = fem_crista.simulate(case).frames[-1]
    x, y, z = last.points[::10].T
    data = {"x_nm": x, "y_nm": y, "z_nm": z, "t_s": np.full_like(x, last.time_s)}
    guess = {"coupling.curvature": 0.25, "coupling.tension": -0.7}
    fem_crista.fit(fem_crista.with_values(case, guess), data, list(guess))


def sweep_on_a_mesh() -> None:
    """Sweep the protons' diffusivity over six values on an imported, rigid pancake."""
    geometry = {
        "kind": "mesh",
        "file": str(MESHES / "pancake.vtu"),
        "unit": "nm",
        "inside": "lumen",
    }
    protons = {
        "diffusivity": "1e7 nm^2/s",
        "sources": [{"curvature_below": "0.02 / nm", "rate": "600 / s"}],
        "sinks": [{"curvature_above": "0.05 / nm", "rate": "1e6 nm^2/s"}],
    }
    tables = {"geometry": geometry, "protons": protons, "model": {"mechanics": "rigid"}}
    case = fem_crista.make_case(tables | {"time": {"steady": True}})
    values = [f"{number}e7 nm^2/s" for number in range(1, 7)]
    fem_crista.sweep(case, {"protons.diffusivity": values}, workers=1)


def sweep_of_lumens() -> None:
    """Sweep the carriers of a lumen of tetrahedra over four densities."""
    densities = [f"{number}000 / um^2" for number in range(2, 6)]
    fem_crista.sweep(lumen_case("2.5 nm", True), {"proteins.0.density": densities}, workers=1)


def sweep_of_tubes() -> None:
    """Sweep the paper's tube over 100 values of its coupling to the tension."""
    values = np.linspace(-0.35, 0.35, 100).tolist()
    fem_crista.sweep(fem_crista.load_case(TUBE), {"coupling.tension": values}, workers=1)


def read_ply() -> None:
    """Read a binary PLY file of 100,000 triangles."""
    import meshio

    from fem_crista.importing.formats import read_mesh_file

    points = np.random.default_rng(0).random((50_000, 3))
    faces = (np.arange(100_000, dtype=np.int32)[:, None] + np.int32([0, 1, 2])) % len(points)
    with tempfile.TemporaryDirectory() as folder:
        meshio.write_points_cells(f"{folder}/mesh.ply", points, [("triangle", faces)])
        read_mesh_file(Path(folder, "mesh.ply"))


def import_vesicles() -> None:
    """Import a segmentation of twelve small vesicles."""
    shell = abs(np.linalg.norm(np.mgrid[-12:13, -12:13, -12:13], axis=0) - 9) < 1.1
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "vesicles.npy"), np.tile(shell, (2, 2, 3)))
        fem_crista.inspect_mesh(path, voxel_size="2 nm", pieces="all")


def first_runs(times: int) -> None:
    """Simulate one case so many times from an empty cache of forms, as a first sweep does."""
    with empty_cache():
        simulate(BULGE, times=times)


def empty_cache() -> AbstractContextManager:
    """Return a patch that puts the cache of compiled forms into a new, temporary folder."""
    folder = tempfile.TemporaryDirectory()  # removed when the patch is freed
    return patch("fem_crista.fem.jit_cache._cache_folder", lambda: Path(folder.name))


def uncached(name: str) -> AbstractContextManager:
    """Return a patch that takes the `lru_cache` off the function with this dotted name."""
    return patch(name, pkgutil.resolve_name(name).__wrapped__)


class Shortcut(NamedTuple):
    """A job that a shortcut should speed up, and the patch that turns the shortcut off."""

    job: Callable[[], object]
    off: AbstractContextManager


def lu_by_mumps(matrix: object, pivoting: bool = True) -> object:
    """Return the solver that `create_lu_solver` gives when it is asked for pivoting."""
    from fem_crista.solvers.direct_solver import create_lu_solver

    return create_lu_solver(matrix, pivoting=True)


def ply_row_by_row(*arguments: object) -> object:
    """Read an element of a PLY file as one whose rows differ in length is read."""
    return importlib.import_module("fem_crista.importing.formats.ply")._read_row_by_row(*arguments)


SHORTCUTS = {
    "jacobian_reuse": Shortcut(
        partial(pancake, 10),
        patch("fem_crista.solvers.newton.Newton.reuses_jacobian", False),
    ),
    "few_broyden_updates": Shortcut(
        partial(pancake, 10, {"mesh.size": "1.265 nm"}),  # 30,000 triangles
        patch("fem_crista.solvers.newton._BROYDEN_UPDATES_LOOSE", 15),
    ),
    "block_gauss_seidel": Shortcut(
        pancake,
        patch("fem_crista.discretisation.blocks.user_chose_solver", lambda: True),
    ),
    "trusted_first_correction": Shortcut(
        partial(pancake, 50, {"time.steps_per_period": 200}),
        patch("fem_crista.discretisation.inexact_newton._TRUSTED_STEPS", -1),
    ),
    "petsc_lu_for_blocks": Shortcut(
        pancake,
        patch("fem_crista.solvers.jacobian_factors._SOLVES_TO_PAY", math.inf),
    ),
    "petsc_lu_for_tube": Shortcut(
        partial(simulate, TUBE, times=10),
        patch("fem_crista.models.paper_tube.model.create_lu_solver", lu_by_mumps),
    ),
    "extrapolated_guess": Shortcut(
        pancake,
        patch("fem_crista.solvers.time_stepper.TimeStep.extrapolate", lambda _, past: past[0]),
    ),
    "unchanged_step_size": Shortcut(
        partial(simulate, PANCAKE, ADAPTIVE_LINEAR),
        patch("fem_crista.solvers.time_stepper._LEAST_GROWTH", 1.0),
    ),
    "exact_fixed_step_size": Shortcut(
        partial(simulate, TUBE, times=10),
        patch(
            "fem_crista.solvers.time_stepper.TimeStepper._size_between",
            lambda _, later, earlier: later - earlier,
        ),
    ),
    "superposed_responses": Shortcut(
        partial(pancake, 100, {"model.mechanics": "linear"}),
        patch(
            "fem_crista.solvers.first_order._Superposition",
            lambda linear_map, *_: linear_map,
        ),
    ),
    "cubic_constants": Shortcut(
        branch, patch("fem_crista.models.continuation.family._fit_cubic", lambda _: None)
    ),
    "borrowed_factors": Shortcut(
        fit_in_time, patch("fem_crista.solvers.newton.Newton.borrow_factors", lambda *_: None)
    ),
    "skipped_crossing_search": Shortcut(
        pancake,
        patch(
            "fem_crista.models.nonlinear.self_contact.CrossingDetector._is_within_clearance",
            lambda *_: False,
        ),
    ),
    "import_cache": Shortcut(
        sweep_on_a_mesh,
        patch(
            "fem_crista.importing.pipeline.get_or_create", lambda stage, matches, create: create()
        ),
    ),
    "multigrid": Shortcut(
        partial(lumen, "1.6 nm", "in_time"),
        patch("fem_crista.problem.shortcuts.LEAST_FOR_MULTIGRID", math.inf),
    ),
    "stored_transport": Shortcut(
        partial(lumen, "1.6 nm", "in_time"),
        patch("fem_crista.discretisation.discretisation.split_residual", lambda *_: None),
    ),
    "newton_to_step_tolerance": Shortcut(
        partial(lumen, "1.6 nm", "in_time"),
        patch("fem_crista.discretisation.inexact_newton._SHARE_OF_TOLERANCE", 0.0),
    ),
    "volume_mesh_cache": Shortcut(
        sweep_of_lumens,
        patch(
            "fem_crista.problem.volume_meshes.get_or_create",
            lambda stage, matches, create: create(),
        ),
    ),
    "cached_end_modes": Shortcut(
        sweep_of_tubes, uncached("fem_crista.problem.end_modes._growth_rates")
    ),
    "ply_in_bulk": Shortcut(
        read_ply, patch("fem_crista.importing.formats.ply._read_element", ply_row_by_row)
    ),
    "mmg_memory_limit": Shortcut(
        import_vesicles, patch("fem_crista.mesh.isotropic._MMG_DEFAULT_MEMORY", 0)
    ),
    "form_cache": Shortcut(partial(simulate, BULGE), empty_cache()),
    "native_instructions": Shortcut(
        pancake,
        patch("fem_crista.fem.jit_cache._instruction_sets", lambda: ""),
    ),
    "fixed_width_constant_numbers": Shortcut(
        partial(first_runs, 4),
        patch("fem_crista.fem.constants._CONSTANT_NUMBERS", itertools.count()),
    ),
    "stripped_variables": Shortcut(
        partial(first_runs, 12),
        patch("fem_crista.fem.jit_cache.extract_type", lambda *_: False),
    ),
}


def cpu_seconds() -> float:
    """Return the user and system time of this process and of its finished children."""
    return sum(os.times()[:4])


def time_here(name: str, side: str) -> float:
    """Return the CPU seconds of a shortcut's job in this process. `side` is "on" or "off"."""
    importlib.import_module("fem_crista.models.nonlinear.model")  # loads FEniCSx, untimed
    shortcut = SHORTCUTS[name]
    with shortcut.off if side == "off" else nullcontext():
        start = cpu_seconds()
        shortcut.job()
        return cpu_seconds() - start


def time_in_new_process(name: str, side: str) -> float:
    """Return the CPU seconds of a shortcut's job in a fresh process with one thread."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, __file__, name, "--side", side]
    done = subprocess.run(command, env=os.environ | one_thread, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{name} failed with the shortcut {side}:\n{done.stderr}")
    return float(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="\n".join(SHORTCUTS))
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--side", choices=("on", "off"), help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(SHORTCUTS):
        parser.error(f"no shortcut is called {', '.join(sorted(unknown))}")
    if options.side:
        print(time_here(options.names[0], options.side))
        return
    print(f"{'shortcut':<32}{'on / s':>8}{'off / s':>9}{'off / on':>10}")
    for name in options.names or SHORTCUTS:
        on, off = math.inf, math.inf
        for _ in range(options.repeats):
            on = min(on, time_in_new_process(name, "on"))
            off = min(off, time_in_new_process(name, "off"))
        print(f"{name:<32}{on:8.2f}{off:9.2f}{off / on:10.2f}", flush=True)


if __name__ == "__main__":
    main()
