"""Independent jobs shared with a forked copy of this process, for work that threads cannot share.

Mmg has global state, and Matplotlib holds Python's lock. A forked process sees all of this one's
data, and sends back only its results. Each job gives the same wherever it runs.
"""

import contextvars
import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from typing import Any

from fem_crista.parallel import core_count


def _may_fork() -> bool:
    """Whether a second process is safe and has a core. It is not safe once MPI has started."""
    is_child = multiprocessing.parent_process() is not None
    is_safe = sys.platform == "linux" and "mpi4py.MPI" not in sys.modules and not is_child
    return is_safe and core_count() > 1


def _second_half(costs: Sequence[float]) -> list[int]:
    """Return the second process's jobs. Each job, the dearest first, joins the lighter half."""
    halves: tuple[list[int], list[int]] = [], []
    for job in sorted(range(len(costs)), key=lambda job: -costs[job]):
        min(halves, key=lambda half: sum(costs[each] for each in half)).append(job)
    return halves[1]


def _work_and_send(jobs: Sequence[Callable[[], Any]], pipe: Connection, other: Connection) -> None:
    """In the second process: do some jobs and send their results, or after an error nothing."""
    other.close()  # so that sending fails, and does not wait, if the first process has been killed
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    with suppress(Exception):
        # In a context of its own, it reports no progress.
        pipe.send([contextvars.Context().run(job) for job in jobs])


def in_two_processes[T](jobs: Sequence[Callable[[], T]], costs: Sequence[float]) -> list[T]:
    """Return the result of each job. About half of their `costs` go to a second process, if any.

    The dearest job stays here. If the second process fails, its jobs are done here too, so that
    their errors are raised as usual.
    """
    shared = _second_half(costs) if _may_fork() else []
    if not shared:
        return [job() for job in jobs]
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    arguments = [jobs[index] for index in shared], sender, receiver
    process = context.Process(target=_work_and_send, args=arguments)
    results: dict[int, T] = {}
    # Python warns of any other thread, but the jobs take no lock that such a thread may hold.
    with closing(sender), warnings.catch_warnings(action="ignore"), suppress(OSError):
        process.start()
    try:
        results = {index: job() for index, job in enumerate(jobs) if index not in shared}
        with suppress(EOFError, OSError):
            results |= dict(zip(shared, receiver.recv(), strict=True))
    finally:
        receiver.close()
        if process.pid:
            process.kill()
            process.join()
    return [results[index] if index in results else job() for index, job in enumerate(jobs)]
