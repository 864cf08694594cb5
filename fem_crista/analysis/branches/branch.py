"""Following a case's steady states along one key by arclength continuation, with checkpoints."""

import signal
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.analysis.branches.files import BranchFiles
from fem_crista.analysis.branches.key_range import Ends, KeyRange, read_range
from fem_crista.analysis.branches.log import BranchLog
from fem_crista.analysis.branches.result import Branch
from fem_crista.analysis.steady_case import ONLY_AXISYMMETRIC, domain_of_modes, steady_case
from fem_crista.case.model_kinds import model_kind
from fem_crista.case.schema import Case, with_law
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import State
from fem_crista.laws import Law
from fem_crista.parallel import on_root, root_broadcaster
from fem_crista.preview import setup_warnings
from fem_crista.problem.initial_mesh import initial_mesh_state
from fem_crista.problem.setup import set_up
from fem_crista.results.checkpoint import Fingerprint, fingerprint
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.results.interrupts import Interrupted, deferred_signals
from fem_crista.starts import read_start

if TYPE_CHECKING:
    from mpi4py import MPI

type Progress = Callable[[int, float], object]

LIMIT = 400
_CHECKPOINT_INTERVAL_S = 3.0
# The mesh resolves the sources and the layers that the case has at this many values of the key.
_VALUES_RESOLVED = 7
# The diagram shows the first of these that the branch has, unless its key suggests another.
_HEADLINES = "max_displacement_nm", "atp_per_s", "energy_pN_nm", "h_max_per_nm2"


class _Continuation:
    """Follows a branch step by step, and records its points. Every method is collective.

    Args:
        case: A steady case.
        key_range: The key to vary, and its range.
        domain: "surface" to solve on triangles, or None for the case's own domain.
        switch: As in `branch`.
        comm: The MPI ranks that share the work.
        stored: The state and the log of an earlier job to go on from, if any.
    """

    def __init__(
        self,
        case: Case,
        key_range: KeyRange,
        domain: str | None,
        switch: int | None,
        comm: "MPI.Intracomm",
        stored: tuple[State, BranchLog] | None = None,
    ) -> None:
        """Mesh the case for its whole range, and start anew or from a `stored` checkpoint."""
        resumed, self.log = stored or (None, BranchLog())
        fractions = np.linspace(0, 1, _VALUES_RESOLVED)[1:].tolist()
        later_settings = [key_range.settings(fraction) for fraction in fractions]
        first = with_values(case, key_range.settings(0))
        read_start(with_values(case, key_range.settings(1)))  # refuses a key that cannot change
        problem = set_up(
            first,
            domain,
            share=root_broadcaster(comm),
            also=later_settings,
            resumed=resumed,
            start=read_start(first),
        )
        if resolved := problem.compartments.resolved:
            raise InputError(
                f"{case.origin}: compartments.mixed: a branch cannot follow a resolved "
                f"{resolved[0]}. Set mixed = {[*case.compartments.mixed, *resolved]}, or use "
                "`fem-crista sweep`."
            )
        self._initial_mesh = initial_mesh_state(problem)
        # These import FEniCS, which takes time, so bad input is refused first.
        from fem_crista.models.continuation.branch_tracer import BranchTracer
        from fem_crista.models.continuation.family import KeyFamily
        from fem_crista.models.factory import require_memory

        require_memory(problem, comm)
        self.key_range = key_range
        self._switch = switch
        self._family = KeyFamily(problem, key_range.settings, comm)
        self._tracer = BranchTracer(self._family, switch)
        self._warnings = list(setup_warnings(problem))
        if problem.surface.is_meridian:
            self._warnings.append(ONLY_AXISYMMETRIC)
        if resumed is not None:
            self._tracer.restore(resumed)

    def state(self) -> State:
        """Return the arrays that a checkpoint needs for the solver to go on from here."""
        return self._tracer.state() | self._initial_mesh

    def step(self) -> None:
        """Find the first point, or take one step, and log the step's bifurcations and its end.

        If the step raises an error, the points that it found before the error stay in the log.
        """
        points = self._tracer.step() if self.log.rows else [self._tracer.begin()]
        for point in points:
            self.log.add(point, self._family.model, self.key_range)

    def follow(self, limit: int, after_step: Callable[[], None]) -> Branch:
        """Take steps until the range ends, the shape leaves the model, or there are `limit` points.

        Calls `after_step` after each step, and returns the branch.
        """
        from fem_crista.models.continuation.branch_tracer import StateLeftModel

        while not self._tracer.is_at_an_end:
            count = len(self.log.rows)
            if count >= limit:
                return self.result("limit", f"It has {count} points. Raise --limit to go on.")
            try:
                self.step()
            except StateLeftModel as why:
                return self.result("model", f"The shape leaves the model at {self.where()}. {why}")
            after_step()
        return self.result("range", f"It has reached the end of the range, at {self.where()}.")

    def result(self, end: str, reason: str) -> Branch:
        """Return the branch so far, with `end` and `reason` to say why it stops there."""
        warnings = self._warnings.copy()
        if self._switch and not self._tracer.has_switched:
            met = self._tracer.branch_points
            warnings.append(
                f"--switch {self._switch}: it has met {met} branch point{'s' * (met != 1)}, and "
                "so has stayed on its first branch."
            )
        return self.log.result(self.key_range, end, reason, warnings)

    def report(self, progress: Progress | None) -> None:
        """Tell a progress callback, if any, the number of points and the key's latest value."""
        if progress:
            progress(len(self.log.rows), self.log.rows[-1]["value"])

    def where(self) -> str:
        """Return a text such as "pull.height = 20 nm" for the latest point."""
        axis = self.key_range.axis
        return f"{axis.key} = {self.log.rows[-1]['value']:.6g} {axis.unit}".rstrip()


class _Checkpointer:
    """Stores the last complete step of a continuation. Every method is collective.

    It keeps a copy of the state after each step, since a step that fails leaves the solver in a
    state that cannot be resumed.

    Attributes:
        due: The value of `time.monotonic` at which the next checkpoint is to be written.
    """

    def __init__(
        self, continuation: _Continuation, files: BranchFiles, comm: "MPI.Intracomm"
    ) -> None:
        self._continuation, self._files, self._comm = continuation, files, comm
        self.due = 0.0
        self.remember()

    def remember(self) -> None:
        """Copy the continuation's present state and log, for the next checkpoint."""
        self._state = self._continuation.state()
        self._log = self._continuation.log.copy()

    def write(self) -> None:
        """Write the remembered state and log as a checkpoint, and set the time of the next."""
        on_root(self._comm, lambda: self._files.write_checkpoint(self._state, self._log))
        self.due = time.monotonic() + _CHECKPOINT_INTERVAL_S


def _follow_into_folder(
    continuation: _Continuation,
    files: BranchFiles,
    folder: str | Path,
    limit: int,
    measure: str,
    progress: Progress | None,
    comm: "MPI.Intracomm",
) -> Branch:
    """Follow a branch that has its first point, with checkpoints, and write its results.

    The results so far are also written if a signal stops the job or the solver fails. The error is
    then raised again. `measure` is the figure that the diagram shows. Collective.
    """
    with deferred_signals(announce=comm.rank == 0) as request:
        checkpointer = _Checkpointer(continuation, files, comm)

        def after_step() -> None:
            """Report progress, stop if any rank has had a signal, and checkpoint when due."""
            checkpointer.remember()
            continuation.report(progress)
            is_due = time.monotonic() >= checkpointer.due
            signals, due_by_rank = zip(
                *comm.allgather((request.signal_number, is_due)), strict=True
            )
            if number := max(signals):
                name = signal.Signals(number).name
                raise Interrupted(
                    f"Stopped by {name} at {continuation.where()}. Add --resume to go on.", number
                )
            if due_by_rank[0]:  # the ranks' clocks differ, so one decides for all
                checkpointer.write()

        def write_results(result: Branch) -> Branch:
            """Write a last checkpoint and the files of a branch, and return that branch."""
            checkpointer.write()
            on_root(comm, lambda: files.write_result(result, continuation.key_range.axis, measure))
            return result

        try:
            after_step()
            return write_results(continuation.follow(limit, after_step))
        except Interrupted as interruption:
            write_results(continuation.result("interrupted", str(interruption)))
            raise
        except SolverError as error:
            write_results(continuation.result("failed", str(error)))
            raise SolverError(
                f"{error} It got to {continuation.where()}, and the states up to there are in "
                f"{folder}. Try a lower mesh.size, or start again from a value beyond."
            ) from None


def _diagram_measure(case: Case, result: Branch, wanted: str | None) -> str:
    """Return the name of the figure that a branch's diagram shows: the wanted one, or a default."""
    names = list(result.measures)
    if wanted:
        if wanted not in names:
            raise InputError(f"--measure {wanted}: choose from {', '.join(names)}.")
        return wanted
    usual = {"pull.height": "pull_force_pN", "pull.force": "pull_height_nm"}.get(result.key)
    if case.geometry.kind == "vesicle" and not (case.protons or case.terms or case.pull):
        usual = "bending_energy_over_8pi_kappa"
    return next(name for name in (usual, *_HEADLINES, *names) if name in names)


def _check_request(case: Case, switch: int | None, limit: int) -> None:
    """Raise InputError if a case has no branch to follow, or `switch` or `limit` is invalid."""
    if model_kind(case).is_first_order:
        raise InputError(
            f'{case.origin}: model.mechanics: a "linear" model has one steady state and no fold. '
            'Use "nonlinear", or `fem-crista sweep`.'
        )
    if switch == 0 or limit < 1:
        raise InputError("--switch counts the branch points from 1, and --limit is at least 1.")


def _identity(
    case: Case, key_range: KeyRange, switch: int | None, axisymmetric_only: bool
) -> Fingerprint:
    """Return the case's keys and the options that must be unchanged for a branch to be resumed."""
    return fingerprint(with_values(case, key_range.settings(0))) | {
        "--vary": f"{key_range.text(0)}, {key_range.settings(1)}",
        "--switch": switch or 0,
        "--axisymmetric-only": axisymmetric_only,
    }


def branch(
    case: Case,
    vary: Mapping[str, Ends],
    folder: str | Path | None = None,
    *,
    axisymmetric_only: bool = False,
    switch: int | None = None,
    limit: int = LIMIT,
    measure: str | None = None,
    law: Law | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> Branch:
    """Follow the steady states at full drive as one key changes, also where they turn back.

    A SolverError, or the KeyboardInterrupt that Ctrl-C and SIGTERM become, is raised once all
    states up to then are stored.

    Args:
        case: What to follow. It is solved on the whole surface, whatever its domain.
        vary: For one dotted key, its start and its end, or a text as for --vary.
        folder: Where to write the results too.
        axisymmetric_only: Whether to stay on the meridian, and count only its modes.
        switch: At which branch point, from 1, to leave for the other branch. A negative number
            follows the other branch in the opposite direction.
        limit: After how many points to stop.
        measure: The figure of the summary that the diagram shows.
        law: As in `simulate`.
        resume: Whether to go on from the folder's checkpoint.
        force: Whether to replace an earlier result in the folder.
        progress: Called after each step with the number of points and the key's value.

    Example:
        >>> found = branch(bulge, {"coupling.tension": (0, -0.1)}, axisymmetric_only=True, limit=2)
        >>> float(found.values[0])
        0.0
    """
    from mpi4py import MPI

    if folder is None and (measure or resume or force):
        raise InputError("`measure`, `resume` and `force` need a folder.")
    if resume and force:
        raise InputError("--force starts again and --resume goes on. Give only one of them.")
    comm = MPI.COMM_WORLD
    _check_request(case, switch, limit)
    steady = steady_case(with_law(case, law))
    key_range = read_range(steady, vary)
    domain = domain_of_modes(case, axisymmetric_only)
    if folder is None:
        continuation = _Continuation(steady, key_range, domain, switch, comm)
        return continuation.follow(limit, lambda: continuation.report(progress))

    identity = _identity(steady, key_range, switch, axisymmetric_only)
    with (
        claim(folder, force=force, resume=resume, comm=comm, reads=input_files(case)) as out,
        BranchFiles(out, case, identity) as files,
    ):
        stored = on_root(comm, lambda: files.read_checkpoint(resume))
        continuation = _Continuation(steady, key_range, domain, switch, comm, stored)
        if not stored:
            continuation.step()
        # The first point shows which figures there are, so a wrong measure is refused early.
        measure = _diagram_measure(case, continuation.result("", ""), measure)
        return _follow_into_folder(continuation, files, folder, limit, measure, progress, comm)
