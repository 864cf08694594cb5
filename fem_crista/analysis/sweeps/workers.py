"""The runs of a sweep, and the processes that do them."""

import contextlib
import functools
import importlib.metadata
import math
import os
import queue
import sys
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_crista.analysis.sweeps.portability import (
    Parcel,
    check_portable,
    has_users_code,
    in_script,
    pack,
    unpack,
)
from fem_crista.case.model_kinds import model_kind
from fem_crista.case.schema import Case
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError, SolverError
from fem_crista.importing.import_cache import imports_kept, keep_imports_for_good
from fem_crista.results.parallel import core_count, on_root
from fem_crista.results.revisions import REVISION

type Task = tuple[int, dict[str, Any]]  # a point's number, and its values by key
type Runner = Callable[[list[Task]], Generator["Outcome"]]

# Asking for messages more often would take a tenth of a core from the runs. Linear runs are so
# short that they go in batches, which makes the wait between them negligible.
_POLL_S = 0.01
_LINEAR_BATCH = 16


@dataclass(frozen=True)
class Outcome:
    index: int
    status: str  # "ok", "invalid" (the case was refused) or "failed" (the solver stopped)
    message: str  # the error, or else the warnings
    measures: dict[str, float] = field(default_factory=dict)
    revision: int = REVISION  # of the release that solved it


def run_point(case: Case, task: Task) -> Outcome:
    from mpi4py import MPI

    from fem_crista.simulation import Simulation

    index, values = task
    try:
        simulation = Simulation(with_values(case, values), MPI.COMM_SELF)
        for _ in simulation.steps():
            pass
        summary = simulation.summary()
    except InputError as error:
        first, *listed = str(error).removeprefix(f"{case.origin}: ").split("\n  ")
        return Outcome(index, "invalid", " ".join(listed) or first)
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


def _run_batch(parcel: Parcel, tasks: list[Task]) -> list[Outcome]:
    case = unpack(parcel)
    return [run_point(case, task) for task in tasks]


@imports_kept()
def with_workers[T](case: Case, workers: int | None, lead: Callable[[Runner], T]) -> T:
    """Call `lead` once, with a function that runs tasks and yields outcomes as they come.

    This process is one of the workers. Under mpiexec the call is collective: rank 0 leads, and
    all ranks get the value.
    """
    from mpi4py import MPI
    from mpi4py.futures import MPICommExecutor

    comm = MPI.COMM_WORLD
    if workers is not None and (workers < 1 or comm.size > 1):
        raise InputError("--workers takes 1 or more. Under mpiexec leave it out: the ranks work.")
    if has_users_code(case) and (comm.size > 1 or (workers or 1) > 1):
        check_portable(case, spawning=comm.size == 1)
    if comm.size == 1:
        # A law or a term may live in a notebook, or in a script that is not safe to import.
        workers = workers or (1 if has_users_code(case) else core_count())
        return lead(functools.partial(_run_locally, case, workers))

    def take_part() -> Any:
        with MPICommExecutor(comm, backoff=_POLL_S) as pool:
            return pool and lead(functools.partial(_share, case, pool, comm.size))

    _start_petsc()
    if comm.rank > 0:
        take_part()
    return on_root(comm, take_part)


def _start_petsc() -> None:
    """PETSc starts on all ranks together, so it cannot wait for each one's first run."""
    importlib.import_module("fem_crista.solvers")


def _start_worker() -> None:
    _start_petsc()
    keep_imports_for_good()


def _run_locally(case: Case, workers: int, tasks: list[Task]) -> Generator[Outcome]:
    from mpi4py.futures import MPIPoolExecutor

    workers = min(workers, len(tasks))
    if workers <= 1:
        yield from (run_point(case, task) for task in tasks)
        return
    _start_petsc()
    options: dict[str, Any] = {
        "main": in_script(case),
        "path": sys.path,
        "env": {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        "backoff": _POLL_S,
    }
    with _own_launcher(), MPIPoolExecutor(workers - 1, _start_worker, **options) as pool:
        yield from _share(case, pool, workers, tasks)


def _share(case: Case, pool: Any, workers: int, tasks: list[Task]) -> Generator[Outcome]:
    """Offer every batch to the pool, and run here each one that no other worker has yet taken."""
    largest = _LINEAR_BATCH if model_kind(case).is_solved_directly else 1
    finished: queue.SimpleQueue[Future[list[Outcome]]] = queue.SimpleQueue()
    offers, start, parcel = [], 0, pack(case)
    try:
        while start < len(tasks):
            # Batches shrink towards the end, so that all workers finish together.
            size = max(1, min(largest, (len(tasks) - start) // (3 * workers)))
            batch, start = tasks[start : start + size], start + size
            offers.append((batch, future := pool.submit(_run_batch, parcel, batch)))
            future.add_done_callback(lambda done: None if done.cancelled() else finished.put(done))
        away = 0
        for batch, future in offers:
            if not future.cancel():
                away += 1
                continue
            for task in batch:
                yield run_point(case, task)
                while not finished.empty():
                    away -= 1
                    yield from finished.get().result()
        for _ in range(away):
            yield from finished.get().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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
