"""A damaged or unwritable cache of compiled forms costs a compilation, and nothing else.

The work is done in other processes, since loading a damaged library may kill one.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

# Integrates and interpolates x² on the unit interval, once with each cache that it is given.
PROGRAM = """
import errno, fcntl, os, sys
import fem_crista.solvers
import numpy as np, ufl
from dolfinx import fem, jit, mesh
from mpi4py import MPI
from fem_crista.fem.jit_cache import compile_expression, compile_form

def refuse(*arguments):
    raise OSError(errno.ENOLCK, "No locks available")

if "NO_LOCKS" in os.environ:
    fcntl.flock = refuse
for cache in sys.argv[1:]:
    jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"] = (cache, "")
    line = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    space = fem.functionspace(line, ("Lagrange", 1))
    x = ufl.variable(ufl.SpatialCoordinate(line)[0])
    MPI.COMM_WORLD.barrier()
    assert abs(fem.assemble_scalar(compile_form(x**2 * ufl.dx)) - 1 / 3) < 1e-14, cache
    values = fem.Function(space)
    values.interpolate(compile_expression(ufl.diff(x**3, x) / 3, space))
    assert np.allclose(sorted(values.x.array), [0, 0.25, 1]), cache
"""
NO_COMPILER = {"CC": "no-such-compiler"}


def launch(*caches, ranks=1, **settings):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] * (ranks > 1)
    return subprocess.run(
        [*launcher, sys.executable, "-c", PROGRAM, *caches],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=300,
    )


def succeeds(*caches, **options):
    done = launch(*caches, **options)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    cache = tmp_path_factory.mktemp("warm")
    succeeds(cache)
    return cache


def rewritten(change):
    return lambda file: file.write_bytes(change(file.read_bytes()))


def leave_only_the_marker(marker):
    for file in set(marker.parent.iterdir()) - {marker}:
        file.unlink()


DAMAGE = {
    "truncated": ("*.so", rewritten(lambda data: data[: len(data) // 3])),
    "empty": ("*.so", rewritten(lambda data: b"")),
    # The size and the headers stay, so it would load and run.
    "garbled": ("*.so", rewritten(lambda data: data[:4096] + bytes(4096) + data[8192:])),
    "no library": ("*.so", Path.unlink),
    "no source": ("*.c", Path.unlink),
    "killed while compiling": ("*.cached", Path.unlink),
    "stray marker": ("*.cached", leave_only_the_marker),
}


def damaged(warm, folder, kind):
    cache, (pattern, harm) = shutil.copytree(warm, folder / kind), DAMAGE[kind]
    files = list(cache.rglob(pattern))
    assert len(files) == 2  # the form and the expression
    for file in files:
        harm(file)
    return cache


def test_every_kind_of_damage_is_mended_for_good(warm, tmp_path):
    caches = [damaged(warm, tmp_path, kind) for kind in DAMAGE]
    succeeds(*caches)
    # In the other order each expression holds another variable, and must still be found.
    succeeds(*caches[::-1], **NO_COMPILER)


def test_two_ranks_mend_one_cache(warm, tmp_path):
    succeeds(damaged(warm, tmp_path, "truncated"), ranks=2)


def test_a_cache_with_no_locks_is_mended_too(warm, tmp_path):
    cache = damaged(warm, tmp_path, "truncated")
    assert "Warning" not in succeeds(cache, ranks=2, NO_LOCKS="1")
    succeeds(cache, NO_LOCKS="1", **NO_COMPILER)


def test_an_unwritable_cache_costs_one_warning(tmp_path):
    (tmp_path / "file").touch()  # permissions would not stop root
    assert succeeds(tmp_path / "file" / "cache").count("XDG_CACHE_HOME") == 1


@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-compiler", "was not found"), ("false", "works and finds")]
)
def test_a_compiler_that_cannot_mend_the_cache_is_named(warm, tmp_path, compiler, cause):
    last = launch(damaged(warm, tmp_path, "empty"), CC=compiler).stderr.splitlines()[-1]
    assert "SolverError" in last
    assert f"'{compiler}' {cause}" in last


def test_compiling_is_announced_once_and_only_then(tmp_path):
    assert [succeeds(tmp_path).count("Compiling") for _ in range(2)] == [1, 0]
