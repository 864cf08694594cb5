"""A case's steady states along one key, through folds, with their stability."""

import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.analysis.branches.files import BranchFiles
from fem_crista.analysis.branches.key_range import Ends, KeyRange, read_range
from fem_crista.analysis.branches.log import Log
from fem_crista.analysis.branches.result import Branch
from fem_crista.analysis.steady_case import ONLY_AXISYMMETRIC, domain_of_modes, steady_case
from fem_crista.case.model_kinds import model_kind
from fem_crista.case.schema import Case, with_law
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import State
from fem_crista.laws import Law
from fem_crista.preview import setup_warnings
from fem_crista.problem.initial_mesh import initial_mesh_state
from fem_crista.problem.setup import set_up
from fem_crista.results.checkpoint import fingerprint
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.results.interrupts import Interrupted, deferred_signals
from fem_crista.results.parallel import on_root, shared

if TYPE_CHECKING:
    from mpi4py import MPI

type Progress = Callable[[int, float], object]

LIMIT = 400
_CHECKPOINT_INTERVAL_S = 3.0
# The mesh resolves the sources and the layers that the case has at so many values of the key.
_SERVED = 7
_HEADLINES = "max_displacement_nm", "atp_per_s", "energy_pN_nm", "h_max_per_nm2"


def _usual_measure(case: Case, key: str, names: list[str]) -> str:
    usual = {"pull.height": "pull_force_pN", "pull.force": "pull_height_nm"}.get(key)
    if case.geometry.kind == "vesicle" and not (case.protons or case.terms or case.pull):
        usual = "bending_energy_over_8pi_kappa"
    return next(name for name in (usual, *_HEADLINES, *names) if name in names)


class _Job:
    """Every method is collective."""

    def __init__(
        self,
        case: Case,
        key: KeyRange,
        domain: str | None,
        switch: int | None,
        comm: "MPI.Intracomm",
        resumed: State | None = None,
    ) -> None:
        also = [key.changes(share) for share in np.linspace(0, 1, _SERVED)[1:].tolist()]
        first = with_values(case, key.changes(0))
        problem = set_up(first, domain, share=shared(comm), also=also, resumed=resumed)
        self._initial_mesh = initial_mesh_state(problem)
        from fem_crista.models.continuation.branch_tracer import BranchTracer
        from fem_crista.models.continuation.family import KeyFamily
        from fem_crista.models.factory import require_memory

        require_memory(problem, comm)
        self._family, self._key, self._switch = (
            KeyFamily(problem, key.changes, comm),
            key,
            switch,
        )
        self.tracer, self.log = BranchTracer(self._family, switch), Log()
        self._warnings = setup_warnings(problem) + [ONLY_AXISYMMETRIC] * problem.surface.is_meridian

    def state(self) -> State:
        return self.tracer.state() | self._initial_mesh

    def step(self) -> None:
        """All of its points, or on an error those before it."""
        points = self.tracer.step() if self.log.rows else [self.tracer.begin()]
        for point in points:
            self.log.add(point, self._family.model, self._key)

    def result(self, end: str, reason: str) -> Branch:
        warnings, met = self._warnings.copy(), self.tracer.branch_points
        if self._switch and not self.tracer.has_switched:
            warnings.append(
                f"--switch {self._switch}: it has met {met} branch point{'s' * (met != 1)}, and "
                "so has stayed on its first branch."
            )
        return self.log.result(self._key, end, reason, warnings)

    def follow(self, limit: int, after_step: Callable[[], None]) -> Branch:
        from fem_crista.models.continuation.branch_tracer import StateLeftModel

        while not self.tracer.is_at_an_end:
            if len(self.log.rows) >= limit:
                return self.result(
                    "limit", f"It has {len(self.log.rows)} points. Raise --limit to go on."
                )
            try:
                self.step()
            except StateLeftModel as end:
                return self.result("model", f"The shape leaves the model at {self.where()}. {end}")
            after_step()
        return self.result("range", f"It has reached the end of the range, at {self.where()}.")

    def where(self) -> str:
        axis = self._key.axis
        return f"{axis.key} = {self.log.rows[-1]['value']:.6g} {axis.unit}".rstrip()


def _checked(case: Case, switch: int | None, limit: int) -> Case:
    if model_kind(case).is_first_order:
        raise InputError(
            f'{case.origin}: model.mechanics: a "linear" model has one steady state and no fold. '
            'Use "nonlinear", or `fem-crista sweep`.'
        )
    if switch == 0 or limit < 1:
        raise InputError("--switch counts the branch points from 1, and --limit is at least 1.")
    return steady_case(case)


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
        case: It is followed on the whole surface, in any domain.
        vary: For one dotted key, its start and its end, or a text as for --vary.
        folder: Where to write the results too.
        axisymmetric_only: Whether to stay on the meridian, and count only its modes.
        switch: At which branch point, from 1, to leave for the other branch. A negative number
            takes that in the opposite sense.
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
    comm, steady = MPI.COMM_WORLD, _checked(with_law(case, law), switch, limit)
    key, domain = read_range(steady, vary), domain_of_modes(case, axisymmetric_only)

    def report() -> None:
        if progress:
            progress(len(job.log.rows), job.log.rows[-1]["value"])

    if folder is None:
        job = _Job(steady, key, domain, switch, comm)
        return job.follow(limit, report)

    identity = fingerprint(with_values(steady, key.changes(0)))
    identity |= {"--vary": f"{key.text(0)}, {key.changes(1)}", "--switch": switch or 0}
    identity["--axisymmetric-only"] = axisymmetric_only
    with ExitStack() as stack:
        out = stack.enter_context(
            claim(folder, force=force, resume=resume, comm=comm, reads=input_files(case))
        )
        files = stack.enter_context(BranchFiles(out, case, identity))
        stored = on_root(comm, lambda: files.stored(resume))
        job, due = _Job(steady, key, domain, switch, comm, stored[0] if stored else None), 0.0
        if stored:
            job.tracer.restore(stored[0])
            job.log = stored[1]
        else:
            job.step()
        names = [*job.result("", "").measures]
        if (measure := measure or _usual_measure(case, key.axis.key, names)) not in names:
            raise InputError(f"--measure {measure}: choose from {', '.join(names)}.")
        request = stack.enter_context(deferred_signals(announce=comm.rank == 0))
        state, log = job.state(), job.log.copy()

        def store() -> None:
            nonlocal due
            on_root(comm, lambda: files.store(state, log))
            due = time.monotonic() + _CHECKPOINT_INTERVAL_S

        def after_step() -> None:
            nonlocal state, log
            state, log = job.state(), job.log.copy()
            report()
            votes = comm.allgather((request.signal_number, time.monotonic() >= due))
            if stop := max(votes)[0]:
                name = signal.Signals(stop).name
                raise Interrupted(
                    f"Stopped by {name} at {job.where()}. Add --resume to go on.", stop
                )
            if votes[0][1]:
                store()

        def conclude(result: Branch) -> Branch:
            store()
            on_root(comm, lambda: files.conclude(result, key.axis, str(measure)))
            return result

        try:
            after_step()
            return conclude(job.follow(limit, after_step))
        except Interrupted as stop:
            conclude(job.result("interrupted", str(stop)))
            raise
        except SolverError as error:
            conclude(job.result("failed", str(error)))
            raise SolverError(
                f"{error} It got to {job.where()}, and the states up to there are in {folder}. "
                "Try a lower mesh.size, or start again from a value beyond."
            ) from None
