"""Work that only one MPI rank does, and the cores that are there for more processes."""

import os
import pickle
from collections.abc import Callable
from typing import Any


def core_count() -> int:
    """Return the number of processor cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_root[T](comm: Any, work: Callable[[], T]) -> T:
    """Call `work` on rank 0. Every rank gets its value, or raises its error. Collective.

    `comm` is an mpi4py communicator, or None for a single process.
    """
    if comm is None or comm.size == 1:
        return work()
    if comm.rank != 0:
        value, failure = pickle.loads(comm.bcast(None))
        if failure is not None:
            raise failure
        return value
    try:
        value = work()
        message = pickle.dumps((value, None))
    except BaseException as error:
        comm.bcast(pickle.dumps((None, _picklable_error(error))))
        raise
    comm.bcast(message)
    return value


def _picklable_error(error: BaseException) -> BaseException:
    """Return a copy of an error that can be sent to other ranks, or a RuntimeError about it."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"on rank 0: {error!r}")


def root_broadcaster(comm: Any = None) -> Callable[[Callable[[], Any]], Any]:
    """Return a function that calls its argument on rank 0, and gives every rank the result.

    It uses the communicator `comm`, by default the world's, and starts MPI only when it is called.
    """

    def share(work: Callable[[], Any]) -> Any:
        """Call `work` on rank 0, and return its result on every rank. Collective."""
        from mpi4py import MPI

        return on_root(comm or MPI.COMM_WORLD, work)

    return share
