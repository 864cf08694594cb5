"""Compiles forms for this processor, in a cache that may be shared, damaged or unwritable."""

import contextlib
import fcntl
import functools
import hashlib
import os
import platform
import shutil
import sys
import sysconfig
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import ufl
from cffi import VerificationError
from dolfinx import fem, jit
from mpi4py import MPI
from ufl.algorithms import expand_derivatives, extract_type, strip_variables

from fem_crista.errors import SolverError

type Build[T] = Callable[[dict[str, object]], T]  # takes the options of DOLFINx's compiler

# FFCx loads a module if its source and its marker exist. The digest of its library is ours.
_SOURCE, _MARKER, _DIGEST = ".c", ".c.cached", ".sha256"
# A full disk stops the C compiler, and a disk that may hold no programs stops the import.
_FAILURES = (OSError, ImportError, VerificationError)


@functools.cache
def _target() -> tuple[str, list[str]]:
    """A name for this kind of processor, and the compiler flags for it.

    Nodes of a mixed cluster share a home folder, so each instruction set has its own cache.
    """
    flags, features = ["-O2", "-g0", "-fno-math-errno"], ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith("flags")), "")
    if features:
        flags.append("-march=native")
    digest = hashlib.sha256(" ".join([features, *flags]).encode()).hexdigest()[:12]
    return f"{platform.machine()}-{digest}", flags


def _compiler() -> str:
    return (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]


def _modules(folder: Path) -> dict[str, list[Path]]:
    """The files of each module, by its name."""
    modules: dict[str, list[Path]] = {}
    for file in folder.iterdir():
        if file.name.startswith("libffcx_"):
            modules.setdefault(file.name.partition(".")[0], []).append(file)
    return modules


def _digest(files: list[Path]) -> bytes:
    libraries = sorted(file for file in files if file.suffix == ".so")
    return " ".join(hashlib.sha256(file.read_bytes()).hexdigest() for file in libraries).encode()


def _is_sound(name: str, files: list[Path]) -> bool:
    """Loading is no test: a short library kills the process, and a garbled one may just run."""
    named = {file.name.removeprefix(name): file for file in files}
    if not {_SOURCE, _MARKER, _DIGEST} <= named.keys():
        return False
    try:
        return b"" != _digest(files) == named[_DIGEST].read_bytes()
    except OSError:
        return False


def _build_in[T](folder: Path, build: Build[T]) -> tuple[T, bool]:
    """The result, and whether it had to be compiled. No other process may be at work here."""
    sound = set()
    for name, files in _modules(folder).items():
        if _is_sound(name, files):
            sound.add(name)
        else:
            for file in files:
                file.unlink()
    try:
        result = build({"cache_dir": folder, "cffi_extra_compile_args": _target()[1]})
    except VerificationError:
        if shutil.which(_compiler()) is not None:
            raise
        raise SolverError(
            f"Forms are compiled at first use, and the C compiler {_compiler()!r} was not "
            "found. Install one (Debian: apt install build-essential), or set CC."
        ) from None
    new = {name: files for name, files in _modules(folder).items() if name not in sound}
    for name, files in new.items():
        (folder / (name + _DIGEST)).write_bytes(_digest(files))
    return result, bool(new)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _copy_sound_modules(source: Path, target: Path) -> None:
    """Each file appears whole, and a library that some process has loaded is not written to."""
    target.mkdir(parents=True, exist_ok=True)
    present = _modules(target)
    for name, files in _modules(source).items():
        if not _is_sound(name, present.get(name, [])) and _is_sound(name, files):
            for file in files:
                draft = target / f"draft-{uuid.uuid4().hex}"
                try:
                    shutil.copy(file, draft)
                    draft.replace(target / file.name)
                finally:
                    draft.unlink(missing_ok=True)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """This process's own cache, which goes when it ends."""
    return tempfile.TemporaryDirectory(prefix="fem-crista-", ignore_cleanup_errors=True)


@functools.cache
def _warn_once(cache: Path) -> None:
    print(
        f"Warning: compiled forms cannot be stored in {cache}, so every run compiles them again. "
        "Set XDG_CACHE_HOME to a folder that you can write to.",
        file=sys.stderr,
    )


def _build_aside[T](cache: Path, folder: Path, build: Build[T]) -> T:
    """Work on a private copy of a folder that is read-only, full or without locks."""
    own = Path(_scratch().name) / folder.name
    own.mkdir(exist_ok=True)
    with contextlib.suppress(OSError):
        _copy_sound_modules(folder, own)
    result, is_new = _build_in(own, build)
    if is_new:
        try:
            _copy_sound_modules(own, folder)
        except OSError:
            _warn_once(cache)
    return result


@functools.cache
def _announce_once() -> None:
    if MPI.COMM_WORLD.rank == 0 and MPI.Comm.Get_parent() == MPI.COMM_NULL:
        print(
            "Compiling the equations. Later runs of this kind skip that.",
            file=sys.stderr,
            flush=True,
        )


def _cached[T](signature: str, build: Build[T]) -> T:
    cache = jit.get_options()["cache_dir"] / "fem-crista"
    folder = cache / _target()[0] / signature[:24]
    with contextlib.suppress(OSError):
        if not any(folder.glob("*" + _DIGEST)):
            _announce_once()
    with contextlib.suppress(*_FAILURES), _locked(folder):
        return _build_in(folder, build)[0]
    try:
        return _build_aside(cache, folder, build)
    except _FAILURES as error:
        raise SolverError(
            f"The forms could be compiled neither in {cache} nor in a temporary folder: {error}. "
            f"Check that the C compiler {_compiler()!r} works and finds Python.h, and set "
            "XDG_CACHE_HOME to a folder that you can write to, on a disk with room."
        ) from error


def compile_form(form: ufl.Form) -> fem.Form:
    return _cached(
        form.signature(),
        lambda options: fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF),
    )


def compile_expression(expression: ufl.core.expr.Expr, space: fem.FunctionSpace) -> fem.Expression:
    if extract_type(expression, ufl.classes.Variable):
        # A variable's running number is part of an expression's signature, so each run of a
        # sweep or a fit would compile a module of its own.
        expression = strip_variables(expand_derivatives(expression))
    points = space.element.interpolation_points
    return _cached(
        "expressions",
        lambda options: fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options),
    )
