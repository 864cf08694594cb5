"""A case being solved, step by step, and its result as arrays."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.case.schedule import schedule, waveform
from fem_crista.case.schema import Case, with_law
from fem_crista.case_reader import Terms, load_case
from fem_crista.configuration.numerics import USUAL_NUMERICS, Numerics
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Frame, Profile, Snapshot, State, under
from fem_crista.inputs.limits import DEFAULT_SAVED_STEPS
from fem_crista.laws import Law
from fem_crista.parallel import root_broadcaster
from fem_crista.preview import setup_warnings
from fem_crista.problem.initial_mesh import initial_mesh_state
from fem_crista.problem.setup import set_up
from fem_crista.problem.volume_meshes import stored_volume_meshes
from fem_crista.starts import last_state, read_start
from fem_crista.summary import Extremes, headline_values, validity_warnings

if TYPE_CHECKING:
    from mpi4py import MPI
    from pandas import DataFrame

    from fem_crista.tabulation.run_tables import RunTables

_MEANINGLESS_VOLUME = (
    "This surface encloses no volume. Its history has volume_nm3 only because the release that "
    "began the run wrote that column: do not use it."
)


@dataclass(frozen=True)
class Step:
    """What a simulation reports after each step.

    Attributes:
        index: The number of the step, which is 0 for the initial state or the steady state.
        time_s: The time that has been reached.
        progress: The share of the run that is done, from 0 to 1.
        measures: The step's row of history.csv, by column.
        saved: Whether the fields of this step are to be saved as a frame.
    """

    index: int
    time_s: float
    progress: float
    measures: dict[str, float]
    saved: bool


@dataclass(frozen=True)
class Result:
    """A run in nm and s, from `simulate` or `load_result`. A notebook shows its overview.

    Args:
        case: The case, with its defaults filled in. None if a stored case lacks its files or terms.
        frames: The saved states: each a `Profile`, or on triangles a `Snapshot`.
        history: The columns of history.csv, with a row for each step.
        summary: The headline values and the warnings, as in summary.json.
        tables: As data frames, those of "cristae", "junctions" and "particles" that the run has.

    Example:
        >>> result = simulate(bulge)
        >>> widest = result.profiles["r_nm"][-1].max()
    """

    case: Case | None
    frames: list[Frame]
    history: dict[str, Floats]
    summary: dict[str, Any]
    tables: dict[str, "DataFrame"] = field(default_factory=dict)

    @property
    def times(self) -> Floats:
        """The time of each frame, in s."""
        return np.array([frame.time_s for frame in self.frames])

    @functools.cached_property
    def profiles(self) -> dict[str, Floats]:
        """Each column of profiles.csv, with the axes (time, point)."""
        profiles = [frame.columns for frame in self.frames if isinstance(frame, Profile)]
        if not profiles:
            raise InputError("Only an axisymmetric run has profiles. Use `frames`.")
        return {name: np.array([columns[name] for columns in profiles]) for name in profiles[0]}

    def __repr__(self) -> str:
        return f"Result({len(self.frames)} frames, summary={self.summary!r})"

    def _repr_html_(self) -> str:
        """Return the overview figure and the summary as HTML, for a notebook."""
        from fem_crista.plotting.run_figures import as_html
        from fem_crista.results.loader import Stored

        return as_html(Stored(self.frames.__getitem__, self.times, self.history), self.summary)


def _is_saved(index: int, every: int | None, progress_before: float, progress: float) -> bool:
    """Whether the fields of a time step are saved. Those of the last step always are.

    `every` is the interval in steps, or None if the number of steps is not known beforehand. All
    early steps are then saved, and later steps at even intervals of time.
    """
    if progress == 1:
        return True
    if every is not None:
        return index % every == 0
    if index <= DEFAULT_SAVED_STEPS:
        return True
    return int(progress * DEFAULT_SAVED_STEPS) > int(progress_before * DEFAULT_SAVED_STEPS)


class Simulation:
    """A case being solved: its model, its time stepper, and the ranges of its measures so far.

    Under MPI every method is collective, and gives the same on all ranks.
    """

    def __init__(
        self,
        case: Case,
        comm: "MPI.Intracomm | None" = None,
        state: State | None = None,
        step_parts: int = 1,
        numerics: Numerics = USUAL_NUMERICS,
    ) -> None:
        """Mesh a case and build its model. Nothing is solved until `steps` is iterated.

        Args:
            case: The case to solve.
            comm: The MPI ranks that share the work, all by default.
            state: What `state` returned in an earlier run of this case, from which to go on.
            step_parts: Into how many parts each time step is divided, for an error estimate.
            numerics: Changes to the solver's own settings, for an error estimate.
        """
        self._problem = set_up(
            case,
            share=root_broadcaster(comm),
            resumed=state,
            numerics=numerics,
            start=read_start(case),
        )
        if state and "extremes.volume_nm3" in state and not self._problem.encloses_volume:
            self._problem = replace(self._problem, history_has_volume=True)
            self._problem.warnings.append(_MEANINGLESS_VOLUME)
        self._problem.volume_meshes.update(stored_volume_meshes(state or {}))
        self.case = self._problem.case
        self._drive, self._comm = waveform(case), comm
        # Importing the solvers starts MPI, which a case that is refused should not wait for.
        from fem_crista.models.factory import create_model
        from fem_crista.solvers.time_stepper import TimeStepper

        self._model = create_model(self._problem, comm)
        self._stepper = None
        if not case.time.steady:
            self._stepper = TimeStepper(
                self._model,
                self._drive,
                schedule(case),
                case.time,
                self._model.own_time,
                step_parts,
                self._problem.start_time,
            )
        self._extremes = Extremes()
        self._final: dict[str, float] = {}
        if state is not None:
            self._extremes.restore(under("extremes.", state))
            if self._stepper is not None:
                self._stepper.restore(state["stepper"])
            self._model.restore(under("model.", state), self._time)
            # A checkpoint from the search for a steady state has no results yet.
            self._final = self.measures() if self._extremes.low else {}

    @property
    def _time(self) -> float:
        """The time that has been reached in s, which is 0 in a steady run."""
        return self._stepper.time if self._stepper else 0.0

    @property
    def length(self) -> float:
        """The typical length of the shape, in nm."""
        return self._problem.sizing.length

    def tighten(self) -> None:
        """Solve more tightly, for results that are to be subtracted from another run's.

        Call this before the first step.
        """
        self._model.tighten()

    def perturbed_copy(self, case: Case) -> "Simulation":
        """Return a simulation of a slightly different case, which advances with this simulation.

        It serves forward sensitivities, so `case` must have the same drive and nearly the same
        values. Unless the copy `is_lost`, it repeats each of this simulation's steps with the same
        Jacobian factors.
        """
        other = Simulation(case, self._comm)
        other.tighten()
        self._model.add_perturbed(other._model)
        return other

    @property
    def is_lost(self) -> bool:
        """Whether this perturbed copy has failed to repeat a step, and must be solved alone."""
        return self._model.is_lost

    def measures(self) -> dict[str, float]:
        """Return the present state's row of history.csv, by column."""
        measures = {"t_s": self._time}
        if self.case.protons or self.case.terms:
            measures["drive"] = self._drive.level(self._time)
        return measures | self._model.measures()

    def _record(self, index: int, progress: float, saved: bool) -> Step:
        """Measure the present state, add it to the run's extremes, and return it as a step."""
        self._final = self.measures()
        self._extremes.add(self._final)
        return Step(index, self._time, progress, self._final, saved)

    @property
    def has_steady_steps(self) -> bool:
        """Whether a steady state is sought in steps, each of which can be checkpointed."""
        return self.case.time.steady and self._model.has_steady_steps

    def _solve_steady(self, on_steady_step: Callable[[Step], None] | None) -> None:
        """Solve for the steady state, and report each step of the search to `on_steady_step`."""
        share = 0.0
        for progress in self._model.steady_steps():
            share = max(share, progress.share)
            if on_steady_step:
                on_steady_step(Step(progress.steps, 0.0, share, self.measures(), saved=False))

    def steps(self, on_steady_step: Callable[[Step], None] | None = None) -> Iterator[Step]:
        """Solve, and yield the initial state and each time step, or else the steady state alone.

        A resumed simulation yields only the steps that follow its checkpoint. The steps of the
        search for a steady state are not yielded, but passed to `on_steady_step`.
        """
        stepper = self._stepper
        if not self._final:
            if stepper is None:
                self._solve_steady(on_steady_step)
            else:
                self._model.prepare_for_time_steps()
            yield self._record(0, 0.0 if stepper else 1.0, saved=True)
        if stepper is None:
            return
        every, count = self.case.output.every, schedule(self.case).steps
        if every is None and count is not None:
            every = math.ceil(count / DEFAULT_SAVED_STEPS)
        before = stepper.progress
        for _ in stepper.steps():
            saved = _is_saved(stepper.index, every, before, stepper.progress)
            before = stepper.progress
            yield self._record(stepper.index, stepper.progress, saved)

    def frame(self) -> Frame:
        """Return the present shape and fields: a `Profile`, or on triangles a `Snapshot`."""
        return self._model.frame(self._time)

    @property
    def table_names(self) -> list[str]:
        """The names of the tables that `tables` gives."""
        names = ["cristae", "junctions"] if self._problem.anatomy else []
        return names + (["particles"] if self._problem.distributions.listed else [])

    def tables(self, frame: Frame) -> "RunTables | None":
        """Return the rows of the cristae, junctions and particles, given the present `frame`."""
        if not self.table_names:
            return None
        from fem_crista.tabulation.run_tables import run_tables

        assert isinstance(frame, Snapshot)
        initial, totals = self._model.by_cell()
        share = root_broadcaster(self._comm)
        return share(lambda: run_tables(self._problem, frame, initial, totals))

    def state(self) -> State:
        """Return the arrays that a checkpoint stores, from which a run resumes exactly."""
        state = {f"model.{key}": value for key, value in self._model.state().items()}
        state |= {f"extremes.{key}": value for key, value in self._extremes.state().items()}
        state |= initial_mesh_state(self._problem) | last_state(
            self._problem, self._model, self._time
        )
        return state | ({"stepper": self._stepper.state()} if self._stepper else {})

    def headline_values(self) -> dict[str, Any]:
        """Return the summary's results alone, without the costly checks behind its warnings."""
        return headline_values(self._problem, self._extremes, self._final)

    def summary(self) -> dict[str, Any]:
        """Return the results so far, the facts of the mesh and the warnings, for summary.json."""
        problem, stepper = self._problem, self._stepper
        summary = self.headline_values() | self._model.remarks()
        summary["mesh_size_nm"] = problem.sizing.size
        if self.case.model.anchoring_length is not None:
            summary["anchoring_length_nm"] = float(self.case.model.anchoring_length)
        if self.case.contact is not None:
            summary["contact_gap_nm"] = float(self.case.contact.gap)
        if problem.report:
            summary["mesh_import"] = problem.report
        if problem.distributions.particles:
            summary["particles"] = problem.distributions.particles
        warnings = setup_warnings(problem) + validity_warnings(problem, self._extremes)
        if stepper is not None:
            summary["steps"] = stepper.index
            if stepper.split_steps:
                warnings.append(
                    f"{stepper.split_steps} of the steps failed at the size asked for, and were "
                    "taken in shorter parts. Shorten the step, or use time.tolerance."
                )
        return summary | {"warnings": warnings + summary.get("warnings", [])}


def simulate(case: Case, law: Law | None = None, *, comm: "MPI.Intracomm | None" = None) -> Result:
    """Solve a case in memory.

    Args:
        case: From `load_case`, `make_case` or `with_values`.
        law: `law(h, rest, change)` gives the `Moduli`, in place of their linear dependence on h.
        comm: The MPI ranks that share the work, all by default. Each gets the whole result.

    Example:
        >>> round(simulate(bulge).summary["max_displacement_nm"], 1)
        4.5
    """
    simulation, frames, rows = Simulation(with_law(case, law), comm), [], []
    for step in simulation.steps():
        rows.append(step.measures)
        if step.saved:
            frames.append(simulation.frame())
    history = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    summary, found = simulation.summary(), simulation.tables(frames[-1])
    if found is None:
        return Result(simulation.case, frames, history, summary)
    tables = {name: table.frame() for name, table in found.tables.items()}
    return Result(simulation.case, frames, history, summary | found.figures, tables)


def load_result(folder: str | Path, *, terms: Terms = ()) -> Result:
    """Read what `run` wrote, as `simulate` returns it. `summary["status"]` says how it ended.

    Args:
        folder: The folder of a run that is done, has stopped, or is going on.
        terms: The run's own `Term` classes. Without them, all but its case is read.

    Example:
        >>> summary = run(bulge, "stored")
        >>> load_result("stored").summary["status"]
        'done'
    """
    from fem_crista.results import CASE
    from fem_crista.results.loader import open_stored, read_row_tables, read_summary

    folder = Path(folder)
    with open_stored(folder) as stored:
        frames = [stored.frame(index) for index in range(len(stored.times))]
    summary, case = read_summary(folder), None
    try:
        case = load_case(folder / CASE, terms=terms)
    except InputError as error:
        # A mesh or a table that has since moved must not lock the numbers away.
        summary["warnings"].append(f"The result's case cannot be loaded, so it is None. {error}")
    return Result(case, frames, stored.history, summary, read_row_tables(folder))
