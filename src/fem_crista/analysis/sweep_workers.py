"""The runs of a sweep, and the processes that do them."""

import contextlib
import functools
import importlib.metadata
import math
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_crista.case.reading import with_values
from fem_crista.case.schema import Case
from fem_crista.errors import InputError, SolverError
from fem_crista.laws import Law
from fem_crista.output.parallel import on_root

type Task = tuple[int, dict[str, Any]]  # a point's number, and its values by key
type Runner = Callable[[list[Task]], Iterable["Outcome"]]


@dataclass(frozen=True)
class Outcome:
    index: int
    status: str  # "ok", "invalid" (the case was refused) or "failed" (the solver stopped)
    message: str  # the error, or else the warnings
    measures: dict[str, float] = field(default_factory=dict)


def run_point(case: Case, law: Law | None, task: Task) -> Outcome:
    from mpi4py import MPI

    from fem_crista.simulation import Simulation

    index, values = task
    try:
        simulation = Simulation(with_values(case, values), law, MPI.COMM_SELF)
        for _ in simulation.steps():
            pass
        summary = simulation.summary()
    except InputError as error:
        text = " ".join(str(error).removeprefix(f"{case.origin}: ").split())
        return Outcome(index, "invalid", text)
    except SolverError as error:
        return Outcome(index, "failed", str(error))
    except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
        return Outcome(index, "failed", f"{type(error).__name__}: {error}")
    measures = {
        name: float(value)
        for name, value in summary.items()
        if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    }
    return Outcome(index, "ok", " ".join(summary["warnings"]), measures)


def with_workers[T](
    case: Case, law: Law | None, workers: int | None, lead: Callable[[Runner], T]
) -> T:
    """Call `lead` once, with a function that runs tasks and yields outcomes as they come.

    Under mpiexec this is collective: rank 0 leads, the others work, and all get the value.
    """
    from mpi4py import MPI
    from mpi4py.futures import MPICommExecutor

    comm, run = MPI.COMM_WORLD, functools.partial(run_point, case, law)
    if workers is not None and (workers < 1 or comm.size > 1):
        raise InputError("--workers takes 1 or more. Under mpiexec leave it out: the ranks work.")
    if law is not None and (comm.size > 1 or (workers or 1) > 1):
        _check_portable(law, importable=comm.size == 1)
    if comm.size == 1:
        # A law may live in a notebook, or in a script that is not safe to import.
        count = workers or (1 if law else _cores())
        return lead(functools.partial(_run_locally, run, count, _in_script(law)))

    def take_part() -> Any:
        with MPICommExecutor(comm) as pool:
            return pool and lead(lambda tasks: _run_in_pool(pool, run, tasks))

    if comm.rank > 0:
        take_part()
    return on_root(comm, take_part)


def _run_in_pool(pool: Any, run: Callable[[Task], Outcome], tasks: list[Task]) -> Iterator[Outcome]:
    try:
        yield from pool.map(run, tasks, unordered=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run_locally(
    run: Callable[[Task], Outcome], workers: int, import_script: bool, tasks: list[Task]
) -> Iterator[Outcome]:
    from mpi4py.futures import MPIPoolExecutor

    workers = min(workers, len(tasks))
    if workers <= 1:
        yield from map(run, tasks)
        return
    with _own_launcher():
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with MPIPoolExecutor(workers, main=import_script, env=threads, path=sys.path) as pool:
            yield from _run_in_pool(pool, run, tasks)


@contextlib.contextmanager
def _own_launcher() -> Iterator[None]:
    """MPICH spawns through the first mpiexec on PATH, and hangs if it is another library's."""
    folders = [Path(sys.executable).parent]
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        files = importlib.metadata.files("mpich") or []
        folders[:0] = [Path(file.locate()).parent for file in files if file.name == "mpiexec"]
    before = os.environ.get("PATH", "")
    os.environ["PATH"] = os.pathsep.join([*map(str, folders), before])
    try:
        yield
    finally:
        os.environ["PATH"] = before


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_script(law: Law | None) -> bool:
    return getattr(getattr(law, "func", law), "__module__", None) == "__main__"


def _check_portable(law: Law, importable: bool) -> None:
    try:
        pickle.dumps(law)
        portable = not (importable and _in_script(law)) or hasattr(
            sys.modules["__main__"], "__file__"
        )
    except (pickle.PicklingError, AttributeError, TypeError):
        portable = False
    if not portable:
        raise InputError(
            "Workers cannot receive this law. Define it at the top level of a module or a "
            "script, or run with workers=1."
        )
