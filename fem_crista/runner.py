"""A case solved into a folder. The results stream out, so memory does not grow with the steps."""

import platform
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_crista import results
from fem_crista.case.schema import Case, law_name, with_law
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Frame
from fem_crista.laws import Law
from fem_crista.plotting.background import BackgroundFigure, background_figure
from fem_crista.plotting.run_figures import draw_figures, draw_unsettled
from fem_crista.results.checkpoint import (
    Checkpoint,
    Fingerprint,
    fingerprint,
    read_checkpoint,
    write_checkpoint,
)
from fem_crista.results.folder import Claim, claim
from fem_crista.results.input_files import input_files
from fem_crista.results.interrupts import Interrupted, StopRequest, deferred_signals
from fem_crista.results.loader import read_summary
from fem_crista.results.parallel import on_root
from fem_crista.results.recorder import Extent, Recorder, require_extent
from fem_crista.results.revisions import REVISION, is_outdated
from fem_crista.results.tables import plain, write_case, write_json
from fem_crista.results.vtu import write_vtu
from fem_crista.simulation import Simulation, Step

if TYPE_CHECKING:
    from mpi4py import MPI

type Summary = dict[str, Any]

# Wall time between checkpoints. It starts at a fifth of this, so that a run can soon be watched.
CHECKPOINT_INTERVAL_S = 10.0
_OUTDATED = (
    "An earlier release finished this run, and faults in cases of its kind have been corrected "
    "since. These are the old numbers: run it again, with --force in place of --resume."
)


def run(
    case: Case,
    folder: str | Path,
    *,
    law: Law | None = None,
    force: bool = False,
    resume: bool = False,
    progress: Callable[[Step], None] | None = None,
    comm: "MPI.Intracomm | None" = None,
) -> Summary:
    """Solve a case, write every result file into a folder, and return summary.json's content.

    A SolverError, or the KeyboardInterrupt that Ctrl-C and SIGTERM become, is raised once all
    results up to then are stored. Under MPI this is collective.

    Args:
        case: What to solve.
        folder: Where to write. It is made if need be.
        law: As in `simulate`.
        force: Whether to replace an earlier result in the folder.
        resume: Whether to go on from the folder's checkpoint.
        progress: Called after each step with its `index`, `time_s`, `progress` and `measures`.
        comm: The MPI ranks that share the work, all by default.

    Example:
        >>> run(bulge, "results/bulge")["status"]
        'done'
    """
    if force and resume:
        raise InputError("--force starts again and --resume goes on. Give only one of them.")
    case = with_law(case, law)
    with ExitStack() as stack:
        overview = stack.enter_context(background_figure())
        from mpi4py import MPI

        comm = comm or MPI.COMM_WORLD
        out = stack.enter_context(claim(folder, force, resume, comm, input_files(case)))
        on_root(comm, lambda: out.check(results.RUN_FILES))
        given = on_root(comm, lambda: fingerprint(case))
        checkpoint = on_root(comm, lambda: _checkpoint(out, case, given)) if resume else None
        if checkpoint is not None:
            earlier = on_root(comm, lambda: read_summary(out.folder))
            if earlier.get("status") == "done":
                if is_outdated(case, int(earlier.get("versions", {}).get("revision", 0))):
                    earlier["warnings"].append(_OUTDATED)
                return earlier
            on_root(comm, lambda: require_extent(out.folder, checkpoint.extent))
        simulation = Simulation(case, comm, checkpoint.state if checkpoint else None)
        job = _Job(simulation, comm, out, given, checkpoint)
        stack.enter_context(closing(job))
        try:
            job.solve(progress)
        except SolverError as error:
            job.conclude("failed", str(error), overview)
            raise
        except Interrupted as stop:
            job.conclude("interrupted", str(stop), None)
            raise
        return job.conclude("done", None, overview)


def _checkpoint(out: Claim, case: Case, given: Fingerprint) -> Checkpoint | None:
    """What to resume from. None if the earlier run did not get as far as its first state."""
    files = set(out.files())
    if results.CHECKPOINT not in files:
        if files - {*results.RUN_FILES} or read_summary(out.folder).get("status") == "done":
            raise InputError(
                f"{out.folder} holds a result with no {results.CHECKPOINT}, so there is nothing "
                "to resume. Choose another folder with -o, or use --force to replace it."
            )
        return None
    checkpoint = read_checkpoint(out.folder / results.CHECKPOINT)
    if changed := checkpoint.changed_keys(given):
        raise InputError(
            f"{case.origin}: cannot resume the run in {out.folder}, because this has changed "
            f"since it began: {', '.join(changed)}. Undo the change, choose another folder with "
            "-o, or start again with --force in place of --resume."
        )
    return checkpoint


class _Job:
    """One run and its files. The public methods are collective."""

    def __init__(
        self,
        simulation: Simulation,
        comm: "MPI.Intracomm",
        out: Claim,
        given: Fingerprint,
        resumed: Checkpoint | None,
    ) -> None:
        self._simulation, self._comm, self._out = simulation, comm, out
        self._fingerprints = given, on_root(comm, lambda: fingerprint(simulation.case))
        self._resumed = resumed
        self._has_state = resumed is not None and resumed.extent.frames > 0
        self._is_under_way = resumed is not None  # to a steady state, unless it `_has_state`
        self._recorder: Recorder | None = None

    def _files(self) -> Recorder:
        """Opened at first need, so that input refused at the first step costs no earlier result."""
        if self._recorder is None:
            if self._resumed is None:
                self._start_afresh()
            for name in results.CLOSING_FILES:
                self._out.remove(name)
            self._recorder = Recorder(
                self._out, self._resumed.extent if self._resumed else Extent()
            )
        return self._recorder

    def _start_afresh(self) -> None:
        self._out.clear()
        write_case(self._out, self._simulation.case)

    def solve(self, progress: Callable[[Step], None] | None) -> None:
        comm, simulation, began = self._comm, self._simulation, time.monotonic()
        due, request = began + CHECKPOINT_INTERVAL_S / 5, StopRequest()

        def after(step: Step, is_first: bool = False) -> None:
            nonlocal due
            if progress is not None:
                progress(step)
            votes = [(request.signal_number, time.monotonic() >= due)]
            votes = comm.allgather(votes[0]) if comm.size > 1 else votes
            stop, late, last = max(votes)[0], votes[0][1], step.progress == 1
            if stop or late or last or is_first:
                self._checkpoint(durable=bool(stop or late))
                now = time.monotonic()
                share = min(max((now - began) / 2 / CHECKPOINT_INTERVAL_S, 0.2), 1)
                due = now + share * CHECKPOINT_INTERVAL_S
            if stop and not last:
                where = f"at t = {step.time_s:.6g} s, {step.progress:.0%} of the way"
                where = "on the way to the steady state" if simulation.has_steady_steps else where
                raise Interrupted(
                    f"Stopped by {signal.Signals(stop).name} {where}. Run again with --resume to "
                    "go on.",
                    stop,
                )

        def on_steady_step(step: Step) -> None:
            self._is_under_way = True
            after(step)

        with ExitStack() as stack:
            # A linear steady solve has no step to stop after.
            if simulation.has_steady_steps or not simulation.case.time.steady:
                request = stack.enter_context(deferred_signals(announce=comm.rank == 0))
            for step in simulation.steps(on_steady_step):
                self._record(step)
                after(step, step.index == 0)

    def _record(self, step: Step) -> None:
        frame = self._simulation.frame() if step.saved else None
        self._has_state = True

        def write() -> None:
            self._files().add_measures(step.measures)
            if frame is not None:
                self._files().add_frame(frame)

        on_root(self._comm, write)

    def _checkpoint(self, durable: bool) -> None:
        state = self._simulation.state()

        def write() -> None:
            # The results first: a checkpoint promises that they are there.
            checkpoint = Checkpoint(state, self._files().publish(durable), *self._fingerprints)
            write_checkpoint(self._out.path(results.CHECKPOINT), checkpoint, durable)

        on_root(self._comm, write)

    def conclude(
        self, status: str, message: str | None, overview: BackgroundFigure | None
    ) -> Summary:
        """Write the closing files: the figures only with an `overview`, summary.json last."""
        found = self._simulation.summary()
        frame = self._simulation.frame() if self._has_state or self._is_under_way else None
        summary: Summary = {"format": results.FORMAT, "status": status}
        if message is not None:
            summary["message"] = message
        summary |= found if self._has_state else {"warnings": found["warnings"]}
        if name := law_name(self._simulation.case):
            summary["law"] = name
        summary |= {"ranks": self._comm.size, "versions": _versions()}

        def write() -> Summary:
            if frame is None:
                self._start_afresh()
            elif not self._has_state:
                self._write_unsettled(frame, status)
            else:
                self._write_last_state(frame, summary, overview)
            write_json(self._out.path(results.SUMMARY), summary)
            return plain(summary)

        return on_root(self._comm, write)

    def _write_unsettled(self, frame: Frame, status: str) -> None:
        """With no table of numbers, which could be taken for a result."""
        self._files()
        write_vtu(self._out.path(results.UNSETTLED), frame)
        draw_unsettled(frame, status, self._out.path(results.OVERVIEW))

    def _write_last_state(
        self, frame: Frame, summary: dict[str, Any], overview: BackgroundFigure | None
    ) -> None:
        files = self._files()
        if summary["status"] == "failed" and frame.time_s > files.last_time_s:
            files.add_frame(frame)
        files.publish(durable=False)
        finish_figures = draw_figures(self._out, summary, overview) if overview else None
        write_vtu(self._out.path(results.FINAL), frame)
        if finish_figures:
            finish_figures()

    def close(self) -> None:
        if self._recorder is not None:
            self._recorder.close()


def _versions() -> dict[str, str]:
    versions = {"fem-crista": metadata.version("fem-crista"), "python": platform.python_version()}
    versions["revision"] = str(REVISION)
    for name in "dolfinx", "basix", "ufl", "petsc4py", "mpi4py", "numpy":
        if hasattr(sys.modules.get(name), "__version__"):
            versions[name] = sys.modules[name].__version__
    return versions
