"""Jobs that are shared with a forked process. Each test needs a process in which MPI is unused."""

import subprocess
import sys

SCRIPT = """
import os
from fem_crista.mesh import second_process

second_process.core_count = lambda: 2
here = os.getpid()


def dies_elsewhere():
    return "here" if os.getpid() == here else os._exit(1)


def shared(*jobs):
    return second_process.in_two_processes(jobs, [3, 2, 2][: len(jobs)])


first, second, third = shared(os.getpid, os.getpid, os.getpid)
assert first == here != second == third
assert shared(lambda: 1, dies_elsewhere) == [1, "here"]
try:
    shared(lambda: 1, lambda: 1 / 0)
except ZeroDivisionError:
    print("raised")
from mpi4py import MPI

assert shared(os.getpid, os.getpid) == [here, here]
"""


def test_results_keep_their_order_and_a_failure_elsewhere_is_repeated_here(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"raised\n", b"")
