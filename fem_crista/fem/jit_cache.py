"""Just-in-time compilation of forms, in a cache that may be shared, damaged or unwritable.

FFCx turns a form into a C module. DOLFINx's own cache of those modules trusts whatever files it
finds. Here each form has a folder of its own, with a lock, and each library has a checksum.
"""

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
from typing import NamedTuple

import ufl
from cffi import VerificationError
from dolfinx import fem, jit
from mpi4py import MPI
from ufl.algorithms import expand_derivatives, extract_type, strip_variables

from fem_crista.errors import SolverError

# A function that takes DOLFINx's `jit_options`, and compiles or loads a form or an expression.
type Build[T] = Callable[[dict[str, object]], T]

# FFCx loads a module if its source and its marker exist. The checksum of its library is ours.
_SOURCE_SUFFIX = ".c"
_MARKER_SUFFIX = ".c.cached"
_CHECKSUM_SUFFIX = ".sha256"
# A full disk stops the C compiler, and a disk that may hold no programs stops the import.
_BUILD_ERRORS = (OSError, ImportError, VerificationError)


class _Target(NamedTuple):
    """A kind of processor: the name of its folder in the cache, and its C compiler flags."""

    folder_name: str
    flags: list[str]


def _instruction_sets() -> str:
    """Return the line of /proc/cpuinfo that lists the processor's features, or "" if none does."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("flags"):
                return line
    return ""


@functools.cache
def _target() -> _Target:
    """Return the cache folder's name and the C compiler flags for this kind of processor.

    Nodes of a mixed cluster share a home folder, so each instruction set has its own cache.
    """
    flags = ["-O2", "-g0", "-fno-math-errno"]
    features = _instruction_sets()
    if features:
        flags.append("-march=native")
    digest = hashlib.sha256(" ".join([features, *flags]).encode()).hexdigest()[:12]
    return _Target(f"{platform.machine()}-{digest}", flags)


def _c_compiler() -> str:
    """Return the name of the C compiler: that in the variable CC, or else Python's own."""
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return command.split()[0]


def _files_by_module(folder: Path) -> dict[str, list[Path]]:
    """Return the files that FFCx has left in a folder, grouped by the name of their module."""
    modules: dict[str, list[Path]] = {}
    for file in folder.iterdir():
        if file.name.startswith("libffcx_"):
            modules.setdefault(file.name.partition(".")[0], []).append(file)
    return modules


def _library_checksum(files: list[Path]) -> bytes:
    """Return the SHA-256 digests of the shared libraries among the files. Empty if none is."""
    libraries = sorted(file for file in files if file.suffix == ".so")
    return " ".join(hashlib.sha256(file.read_bytes()).hexdigest() for file in libraries).encode()


def _is_intact(module: str, files: list[Path]) -> bool:
    """Return whether a compiled module has all its files, and a library with the stored checksum.

    To load the library would be no test: a truncated library kills the process, and a garbled
    library may just run.
    """
    by_suffix = {file.name.removeprefix(module): file for file in files}
    if not {_SOURCE_SUFFIX, _MARKER_SUFFIX, _CHECKSUM_SUFFIX} <= by_suffix.keys():
        return False
    try:
        checksum = _library_checksum(files)
        return bool(checksum) and checksum == by_suffix[_CHECKSUM_SUFFIX].read_bytes()
    except OSError:
        return False


def _delete_damaged_modules(folder: Path) -> set[str]:
    """Delete the files of each damaged module in a folder. Return the names of the intact rest."""
    intact = set()
    for module, files in _files_by_module(folder).items():
        if _is_intact(module, files):
            intact.add(module)
        else:
            for file in files:
                file.unlink()
    return intact


def _build_in[T](folder: Path, build: Build[T]) -> tuple[T, bool]:
    """Load a form or an expression from a cache folder, or compile it there and store a checksum.

    Returns the result of `build`, and whether anything had to be compiled. No other process may
    be at work in the folder.
    """
    intact = _delete_damaged_modules(folder)
    try:
        result = build({"cache_dir": folder, "cffi_extra_compile_args": _target().flags})
    except VerificationError:
        if shutil.which(_c_compiler()) is not None:
            raise
        raise SolverError(
            f"Forms are compiled at first use, and the C compiler {_c_compiler()!r} was not "
            "found. Install one (Debian: apt install build-essential), or set CC."
        ) from None
    modules = _files_by_module(folder)
    new_modules = modules.keys() - intact
    for module in new_modules:
        (folder / (module + _CHECKSUM_SUFFIX)).write_bytes(_library_checksum(modules[module]))
    return result, bool(new_modules)


@contextlib.contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    """Create a folder if need be, and hold an exclusive file lock on it within the `with` block."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _copy_atomically(file: Path, folder: Path) -> None:
    """Copy a file into a folder under a temporary name, and then rename the copy.

    So the file appears whole, and a library that some process has loaded is not written to.
    """
    draft = folder / f"draft-{uuid.uuid4().hex}"
    try:
        shutil.copy(file, draft)
        draft.replace(folder / file.name)
    finally:
        draft.unlink(missing_ok=True)


def _copy_intact_modules(source: Path, target: Path) -> None:
    """Copy each intact compiled module of one folder that the other lacks, or holds damaged."""
    target.mkdir(parents=True, exist_ok=True)
    present = _files_by_module(target)
    for module, files in _files_by_module(source).items():
        if not _is_intact(module, present.get(module, [])) and _is_intact(module, files):
            for file in files:
                _copy_atomically(file, target)


@functools.cache
def _private_cache() -> tempfile.TemporaryDirectory[str]:
    """Return this process's own temporary cache of forms, which goes when the process ends."""
    return tempfile.TemporaryDirectory(prefix="fem-crista-", ignore_cleanup_errors=True)


@functools.cache
def _warn_unwritable_once(cache: Path) -> None:
    """Warn that compiled forms cannot be stored in a cache, at the first call for that cache."""
    print(
        f"Warning: compiled forms cannot be stored in {cache}, so every run compiles them again. "
        "Set XDG_CACHE_HOME to a folder that you can write to.",
        file=sys.stderr,
    )


def _build_in_private_copy[T](cache: Path, folder: Path, build: Build[T]) -> T:
    """Load or compile a form in a temporary copy of its folder in the cache.

    This serves where the folder is read-only, is full, or has no locks. Newly compiled modules
    are copied back, or else the user is warned that `cache` cannot be written.
    """
    copy = Path(_private_cache().name) / folder.name
    copy.mkdir(exist_ok=True)
    with contextlib.suppress(OSError):
        _copy_intact_modules(folder, copy)
    result, was_compiled = _build_in(copy, build)
    if was_compiled:
        try:
            _copy_intact_modules(copy, folder)
        except OSError:
            _warn_unwritable_once(cache)
    return result


@functools.cache
def _announce_compiling_once() -> None:
    """Tell the user that forms are being compiled: once, on rank 0, and not in a spawned worker."""
    if MPI.COMM_WORLD.rank == 0 and MPI.Comm.Get_parent() == MPI.COMM_NULL:
        print(
            "Compiling the equations. Later runs of this kind skip that.",
            file=sys.stderr,
            flush=True,
        )


def _cache_folder() -> Path:
    """Return the folder of this package's compiled forms, within DOLFINx's cache."""
    return Path(jit.get_options()["cache_dir"]) / "fem-crista"


def _load_or_compile[T](signature: str, build: Build[T]) -> T:
    """Run `build` in the cache's folder for a signature, or in a temporary copy if that fails.

    Raises SolverError if neither works.
    """
    cache = _cache_folder()
    folder = cache / _target().folder_name / signature[:24]
    with contextlib.suppress(OSError):
        if not any(folder.glob("*" + _CHECKSUM_SUFFIX)):
            _announce_compiling_once()
    with contextlib.suppress(*_BUILD_ERRORS), _lock_folder(folder):
        return _build_in(folder, build)[0]
    try:
        return _build_in_private_copy(cache, folder, build)
    except _BUILD_ERRORS as error:
        raise SolverError(
            f"The forms could be compiled neither in {cache} nor in a temporary folder: {error}. "
            f"Check that the C compiler {_c_compiler()!r} works and finds Python.h, and set "
            "XDG_CACHE_HOME to a folder that you can write to, on a disk with room."
        ) from error


def compile_form(form: ufl.Form) -> fem.Form:
    """Return `fem.form(form)`, through the checked cache. Each rank loads the form by itself."""
    return _load_or_compile(
        form.signature(),
        lambda options: fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF),
    )


def compile_expression(expression: ufl.core.expr.Expr, space: fem.FunctionSpace) -> fem.Expression:
    """Return a `fem.Expression` to interpolate into `space`, through the checked cache."""
    if extract_type(expression, ufl.classes.Variable):
        # A variable's running number is part of an expression's signature, so each run of a
        # sweep or a fit would compile a module of its own.
        expression = strip_variables(expand_derivatives(expression))
    points = space.element.interpolation_points
    return _load_or_compile(
        "expressions",
        lambda options: fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options),
    )
