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
from fem_crista.case.model_kinds import has_compartments
from fem_crista.case.schema import Case, law_name, with_law
from fem_crista.case.writer import VOXELS_FILE
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Frame
from fem_crista.laws import Law
from fem_crista.parallel import on_root
from fem_crista.plotting.background import BackgroundFigure, background_figure
from fem_crista.plotting.run_figures import draw_figures, draw_unconverged_shape
from fem_crista.problem.volume_meshes import stored_volume_meshes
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
from fem_crista.results.recorder import Extent, Recorder, require_extent
from fem_crista.results.revisions import REVISION, is_outdated
from fem_crista.results.tables import to_json_types, write_case, write_json
from fem_crista.results.vtu import write_vtu
from fem_crista.simulation import Simulation, Step

if TYPE_CHECKING:
    from mpi4py import MPI

type Summary = dict[str, Any]

# The wall time between the checkpoints of a long run.
CHECKPOINT_INTERVAL_S = 10.0
# The first intervals are this share of it, so that a run can soon be watched.
_FIRST_INTERVAL_SHARE = 0.2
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
        names = results.RUN_FILES + results.VOLUME_FILES * has_compartments(case)
        names += (VOXELS_FILE,) * (case.geometry.voxels is not None)
        on_root(comm, lambda: out.check(names))
        given = on_root(comm, lambda: fingerprint(case))
        checkpoint = None
        if resume:
            checkpoint = on_root(comm, lambda: _checkpoint_to_resume(out, case, given))
        if checkpoint is not None:
            earlier = on_root(comm, lambda: read_summary(out.folder))
            if earlier.get("status") == "done":
                if is_outdated(case, int(earlier.get("versions", {}).get("revision", 0))):
                    earlier["warnings"].append(_OUTDATED)
                return earlier
            resolved = stored_volume_meshes(checkpoint.state)
            on_root(comm, lambda: require_extent(out.folder, checkpoint.extent, resolved))
        simulation = Simulation(case, comm, checkpoint.state if checkpoint else None)
        on_root(comm, lambda: out.check(results.TABLES[name] for name in simulation.table_names))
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


def _checkpoint_to_resume(out: Claim, case: Case, given: Fingerprint) -> Checkpoint | None:
    """Return the checkpoint in a folder, or None if its run did not get as far as a first state.

    `given` is the fingerprint of `case`. Raises InputError if the case has changed since the run
    began, or if the folder holds a result with no checkpoint.
    """
    files = set(out.files())
    if results.CHECKPOINT not in files:
        own = {*results.RUN_FILES, *results.VOLUME_FILES, *results.TABLES.values(), VOXELS_FILE}
        if files - own or read_summary(out.folder).get("status") == "done":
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


def _checkpoint_interval(elapsed: float) -> float:
    """Return the wall time in s to the next checkpoint: half of that elapsed, within limits."""
    share = min(max(elapsed / 2 / CHECKPOINT_INTERVAL_S, _FIRST_INTERVAL_SHARE), 1)
    return share * CHECKPOINT_INTERVAL_S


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
        """Prepare to write a simulation's results. No file is touched yet.

        Args:
            simulation: The simulation to run.
            comm: The MPI ranks that share the work. Only the first writes files.
            out: The locked folder of the results.
            given: The fingerprint of the case as the user gave it.
            resumed: The checkpoint from which the simulation goes on, if any.
        """
        self._simulation, self._comm, self._out = simulation, comm, out
        self._fingerprints = given, on_root(comm, lambda: fingerprint(simulation.case))
        self._resumed = resumed
        # A result is a state in time or the steady state, and not a step of the search for that.
        self._has_result = resumed is not None and resumed.extent.frames > 0
        self._has_begun = resumed is not None
        self._recorder: Recorder | None = None

    def _files(self) -> Recorder:
        """Return the recorder of the result files, which the first call opens.

        They are opened so late that input which is refused at the first step costs no earlier
        result.
        """
        if self._recorder is None:
            if self._resumed is None:
                self._start_afresh()
            for name in *results.CLOSING_FILES, *results.TABLES.values():
                self._out.remove(name)
            self._recorder = Recorder(
                self._out, self._resumed.extent if self._resumed else Extent()
            )
        return self._recorder

    def _start_afresh(self) -> None:
        """Remove any earlier result from the folder, and write case.toml."""
        self._out.clear()
        write_case(self._out, self._simulation.case)

    def solve(self, progress: Callable[[Step], None] | None) -> None:
        """Run the simulation, record its steps, call `progress` after each, and write checkpoints.

        Ctrl-C and SIGTERM wait for the end of the step. They then raise Interrupted, after a
        checkpoint has been written.
        """
        simulation = self._simulation
        began = time.monotonic()
        checkpoint_due = began + _checkpoint_interval(0.0)
        request = StopRequest()

        def after_step(step: Step, is_first: bool = False) -> None:
            """Report a step, write a checkpoint if one is due, and stop if a signal has come."""
            nonlocal checkpoint_due
            if progress is not None:
                progress(step)
            stop_signal, is_due = self._agreed(
                request.signal_number, time.monotonic() >= checkpoint_due
            )
            is_last = step.progress == 1
            if stop_signal or is_due or is_last or is_first:
                self._write_checkpoint(durable=bool(stop_signal or is_due))
                now = time.monotonic()
                checkpoint_due = now + _checkpoint_interval(now - began)
            if stop_signal and not is_last:
                raise self._interruption(stop_signal, step)

        def on_steady_step(step: Step) -> None:
            self._has_begun = True
            after_step(step)

        with ExitStack() as stack:
            # A linear steady solve has no step to stop after.
            if simulation.has_steady_steps or not simulation.case.time.steady:
                request = stack.enter_context(deferred_signals(announce=self._comm.rank == 0))
            for step in simulation.steps(on_steady_step):
                self._record(step)
                after_step(step, is_first=step.index == 0)

    def _agreed(self, stop_signal: int, is_due: bool) -> tuple[int, bool]:
        """Return the same decision on all ranks: whether to stop, and whether a checkpoint is due.

        A signal to any rank counts, and 0 means none. The clock of the first rank counts alone.
        """
        if self._comm.size == 1:
            return stop_signal, is_due
        votes = self._comm.allgather((stop_signal, is_due))
        return max(number for number, _ in votes), votes[0][1]

    def _interruption(self, stop_signal: int, step: Step) -> Interrupted:
        """Return the exception that says which signal has stopped the run, and at which step."""
        if self._simulation.has_steady_steps:
            where = "on the way to the steady state"
        else:
            where = f"at t = {step.time_s:.6g} s, {step.progress:.0%} of the way"
        name = signal.Signals(stop_signal).name
        return Interrupted(
            f"Stopped by {name} {where}. Run again with --resume to go on.", stop_signal
        )

    def _record(self, step: Step) -> None:
        """Append a step's measures to the result files, and its frame if the step is saved."""
        frame = self._simulation.frame() if step.saved else None
        self._has_result = True

        def write() -> None:
            self._files().add_measures(step.measures)
            if frame is not None:
                self._files().add_frame(frame)

        on_root(self._comm, write)

    def _write_checkpoint(self, durable: bool) -> None:
        """Flush the result files and write a checkpoint. With `durable`, wait for the disk."""
        state = self._simulation.state()

        def write() -> None:
            # The results first: a checkpoint promises that they are there.
            checkpoint = Checkpoint(state, self._files().publish(durable), *self._fingerprints)
            write_checkpoint(self._out.path(results.CHECKPOINT), checkpoint, durable)

        on_root(self._comm, write)

    def conclude(
        self, status: str, message: str | None, overview: BackgroundFigure | None
    ) -> Summary:
        """Write the files that close a run, summary.json last, and return that summary.

        Args:
            status: "done", "failed" or "interrupted".
            message: Why the run has stopped early, if it has.
            overview: What draws the overview figure. With None, a result gets no figures.
        """
        found = self._simulation.summary()
        frame = self._simulation.frame() if self._has_result or self._has_begun else None
        summary: Summary = {"format": results.FORMAT, "status": status}
        if message is not None:
            summary["message"] = message
        summary |= found if self._has_result else {"warnings": found["warnings"]}
        # Rows have no time, so those of a run that has stopped early could pass for its result.
        rows = self._simulation.tables(frame) if frame and status == "done" else None
        summary |= rows.figures if rows else {}
        if name := law_name(self._simulation.case):
            summary["law"] = name
        summary |= {"ranks": self._comm.size, "versions": _versions()}

        def write() -> Summary:
            if frame is None:
                self._start_afresh()
            elif not self._has_result:
                self._write_unconverged_state(frame, status)
            else:
                self._write_last_state(frame, summary, overview)
            for name, table in rows.tables.items() if rows else ():
                table.write(self._out.path(results.TABLES[name]))
            write_json(self._out.path(results.SUMMARY), summary)
            return to_json_types(summary)

        return on_root(self._comm, write)

    def _write_unconverged_state(self, frame: Frame, status: str) -> None:
        """Write the last shape of an unfinished search for a steady state, and a picture of it.

        No table of numbers is written, since it could be taken for a result.
        """
        self._files()
        write_vtu(self._out.path(results.UNSETTLED), frame)
        draw_unconverged_shape(frame, status, self._out.path(results.OVERVIEW))

    def _write_last_state(
        self, frame: Frame, summary: dict[str, Any], overview: BackgroundFigure | None
    ) -> None:
        """Write final.vtu, and the figures if there is an `overview`.

        The last state of a failed run is added to the saved frames, if it is not among them.
        """
        files = self._files()
        if summary["status"] == "failed" and frame.time_s > files.last_time_s:
            files.add_frame(frame)
        files.publish(durable=False)
        finish_figures = draw_figures(self._out, summary, overview) if overview else None
        write_vtu(self._out.path(results.FINAL), frame)
        if finish_figures:
            finish_figures()

    def close(self) -> None:
        """Close the result files, if they were opened."""
        if self._recorder is not None:
            self._recorder.close()


def _versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the numerical libraries in use."""
    versions = {"fem-crista": metadata.version("fem-crista"), "python": platform.python_version()}
    versions["revision"] = str(REVISION)
    for name in "dolfinx", "basix", "ufl", "petsc4py", "mpi4py", "numpy":
        if hasattr(sys.modules.get(name), "__version__"):
            versions[name] = sys.modules[name].__version__
    return versions
