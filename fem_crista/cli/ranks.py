"""Under mpiexec: print each message once, and never leave a rank waiting for one that failed."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fem_crista.errors import InputError

# When all ranks fail together, rank 0 may take this long to store the results so far.
_WAIT_FOR_RESULTS_S = 600
_POLL_INTERVAL_S = 0.01
# On an abort, the launcher drops any output that it has not yet forwarded.
_WAIT_FOR_OUTPUT_S = 0.1


def launched_ranks() -> int:
    """Return how many processes mpiexec started, or 1 without it.

    The launcher's environment variables are read where possible, since starting MPI takes time.
    """
    for name in "PMI_SIZE", "OMPI_COMM_WORLD_SIZE":
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    if "PMIX_RANK" in os.environ:
        from mpi4py import MPI

        return MPI.COMM_WORLD.size
    return 1


def is_first_rank() -> bool:
    """Whether this process is MPI rank 0, or the only process. A lone one does not start MPI."""
    if launched_ranks() == 1:
        return True
    from mpi4py import MPI

    return MPI.COMM_WORLD.rank == 0


@contextlib.contextmanager
def print_on_first_rank_only() -> Iterator[None]:
    """Discard the standard output of every rank but rank 0, within a `with` block."""
    if is_first_rank():
        yield
    else:
        with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(nowhere):
            yield


def _has_mpich_wheel() -> bool:
    """Whether pip has installed MPICH, which is then the MPI library that this package uses."""
    from importlib import metadata

    return any(metadata.distributions(name="mpich"))


def _wait_before_abort_s(rank: int) -> float:
    """Return how many seconds a rank that has failed waits for the other ranks to fail too.

    Lower ranks give up first, so that only the lowest of several failed ranks prints its message.
    """
    return 2 + min(rank, 1) + 0.1 * min(rank, 50)


class Ranks:
    """The MPI processes of one command, with a communicator that only failures use.

    A failed rank cannot use the world communicator, in which the others may be waiting for it.
    """

    def __init__(self) -> None:
        self._failure_comm: Any = None

    def start_mpi(self) -> None:
        """Start MPI if a launcher started several processes.

        Raises InputError if the launcher belongs to another MPI library than this package uses.
        """
        # MPICH would abort under Open MPI's launcher, with a message that names no remedy.
        wrong_launcher = "OMPI_COMM_WORLD_SIZE" in os.environ and _has_mpich_wheel()
        if not wrong_launcher and launched_ranks() > 1:
            from mpi4py import MPI

            self._failure_comm = MPI.COMM_WORLD.Dup()
            wrong_launcher = self._failure_comm.size == 1  # each would run the whole job alone
        if wrong_launcher:
            launcher = Path(sys.executable).with_name("mpiexec")
            raise InputError(f"this mpiexec belongs to another MPI library. Use {launcher}.")

    def report_failure(self, status: int, message: str, on_all_ranks: bool) -> None:
        """Print an error message once, and abort the MPI job unless every rank has failed too.

        Args:
            status: The exit status of an aborted job.
            message: What to print on standard error.
            on_all_ranks: Whether every rank is known to be failing. The ranks then wait long
                enough for rank 0 to store the results.
        """
        comm = self._failure_comm
        if comm is None or comm.rank == 0:
            print(message, file=sys.stderr, flush=True)
        if comm is None:
            return
        wait_s = _WAIT_FOR_RESULTS_S if on_all_ranks else _wait_before_abort_s(comm.rank)
        all_failed = comm.Ibarrier()
        deadline = time.monotonic() + wait_s
        while not all_failed.Test():
            if time.monotonic() > deadline:
                if comm.rank > 0:
                    print(f"Rank {comm.rank}: {message}", file=sys.stderr, flush=True)
                time.sleep(_WAIT_FOR_OUTPUT_S)
                comm.Abort(status)
            time.sleep(_POLL_INTERVAL_S)
