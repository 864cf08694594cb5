"""Compiles forms for this processor, in a cache that parallel and killed runs cannot spoil."""

import contextlib
import fcntl
import functools
import hashlib
import os
import platform
import shutil
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import ufl
from dolfinx import fem, jit
from mpi4py import MPI

from fem_crista.errors import SolverError


@functools.cache
def _target() -> tuple[str, list[str]]:
    """A name for this kind of processor, and the compiler flags for it.

    Nodes of a mixed cluster share a home folder, so each instruction set has its own cache.
    """
    flags, features = ["-O2", "-g0", "-fno-math-errno"], ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith("flags")), "")
    if features:
        flags += ["-march=native", "-ftree-vectorize", "-fvect-cost-model=dynamic"][
            : 2 if "clang" in _compiler() else 3
        ]
    digest = hashlib.sha256(" ".join([features, *flags]).encode()).hexdigest()[:12]
    return f"{platform.machine()}-{digest}", flags


def _compiler() -> str:
    return (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:
            pass  # A file system with no locks leaves only FFCx's own waiting.
        else:
            # FFCx takes a source file with no marker for a compilation in progress, and would
            # wait for one that was killed.
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
        yield


@contextlib.contextmanager
def _jit_options(signature: str) -> Iterator[dict[str, object]]:
    target, flags = _target()
    folder = jit.get_options()["cache_dir"] / "fem-crista" / target / signature[:24]
    with _locked(folder):
        if not any(folder.glob("*.cached")) and shutil.which(_compiler()) is None:
            raise SolverError(
                f"Forms are compiled at first use, and the C compiler {_compiler()!r} was not "
                "found. Install one (Debian: apt install build-essential), or set CC."
            )
        yield {"cache_dir": folder, "cffi_extra_compile_args": flags, "timeout": 600}


def compiled(form: ufl.Form) -> fem.Form:
    with _jit_options(form.signature()) as options:
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


def compiled_at_nodes(expression: ufl.core.expr.Expr, space: fem.FunctionSpace) -> fem.Expression:
    points = space.element.interpolation_points
    with _jit_options("expressions") as options:
        return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)
