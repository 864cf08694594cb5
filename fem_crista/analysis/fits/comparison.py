"""Running a simulation, and comparing it with the measurements at their own times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_crista.analysis.fits.measurements import ROUNDING, Measurements, check_comparable
from fem_crista.analysis.fits.misfit import (
    is_graph,
    normal_misfit,
    outline,
    profile_ph_misfit,
    radial_misfit,
    surface_misfit,
    surface_ph_misfit,
)
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Floats, Frame, Snapshot
from fem_crista.simulation import Simulation

# A time step that holds this fraction of the whole change is too long to interpolate in.
_LONG_STEP = 0.25
# A time counts as inside a step if it is nearer to the step's middle than this fraction of it.
_INSIDE_STEP = 0.49

# What the data are compared with at one time: a shape with its fields, or the totals by name.
type _State = Frame | dict[str, float]


class _Interval(NamedTuple):
    """A time step within which some rows of the data lie.

    Attributes:
        rows: Those rows.
        fractions: How far through the step each row's time is, from 0 to 1.
        before: The state of each run at the step's start, with the main run first.
        after: The same at the step's end. For data with no times, it is `before` itself.
    """

    rows: slice
    fractions: Floats
    before: list[_State]
    after: list[_State]


class _Interpolated(NamedTuple):
    """One run's misfit at the times of the data.

    Attributes:
        misfit: The residuals, with a row for each row of the data and a column for each measured.
        outside: How far each place lies outside the membrane in nm, in the same layout.
        jumps: For each measured column, its largest change over a step that has data inside it.
    """

    misfit: Floats
    outside: Floats
    jumps: Floats


@dataclass(frozen=True)
class Comparison:
    """How far one simulation lies from the measurements.

    Attributes:
        misfit: The residuals, measured less simulated, row by row.
        outside: For each residual, how far its place lies past an end or off the shape, in nm.
        radial: Whether radii are compared along r at the measured z, and not along the normal.
        outline: The rows z and r of the last state that was compared.
        warnings: A function that returns the run's warnings. They take time to find, and only the
            best run's are needed.
    """

    misfit: Floats
    outside: Floats
    radial: bool
    outline: Floats
    warnings: Callable[[], list[str]]


def compare(
    simulation: Simulation, data: Measurements, perturbed: Sequence[Simulation] = ()
) -> tuple[Comparison, list[Floats | None]]:
    """Run a simulation, and compare it with the data. Between steps, interpolate linearly in time.

    `perturbed` are runs with slightly other values, which step along with the simulation. The
    second value returned has the misfit of each, or None for a run that could not keep up.
    """
    first, intervals = _run_through_data([simulation, *perturbed], data)
    states = [first]
    for interval in intervals:
        states += [interval.before[0], interval.after[0]]
    radial = _uses_radial_residuals(simulation, states, data)
    main = _interpolate(intervals, 0, data, radial)

    def warnings() -> list[str]:
        """Return the run's own warnings, and a further one if data lie inside a long time step."""
        column_scales = data.scales(simulation.length)[: len(main.jumps)]
        of_steps = []
        if (main.jumps > ROUNDING * column_scales).any():
            initial_misfit, _ = _misfit_to_state(first, data, slice(None), radial)
            whole_changes = np.abs(initial_misfit - main.misfit).max(axis=0)
            of_steps = _long_step_warnings(data, main.jumps, whole_changes)
        return simulation.summary()["warnings"] + of_steps

    last = simulation.frame() if isinstance(states[-1], dict) else states[-1]
    perturbed_misfits = [
        None if run.is_lost else _interpolate(intervals, index, data, radial).misfit.ravel()
        for index, run in enumerate(perturbed, start=1)
    ]
    comparison = Comparison(
        main.misfit.ravel(), main.outside.ravel(), radial, outline(last), warnings
    )
    return comparison, perturbed_misfits


def _run_through_data(runs: list[Simulation], data: Measurements) -> tuple[_State, list[_Interval]]:
    """Step a simulation as far as the data reach, and keep the states about each of their times.

    `runs` has the main run, and then those that step along with it. Returns the main run's first
    state and the time steps that hold rows of the data. Without times, both are the last state.
    """
    simulation = runs[0]

    def present_states() -> list[_State]:
        """Return the present state of each run, with an empty one for a run that has failed."""
        return [{} if run.is_lost else _present_state(run, data) for run in runs]

    steps, times = simulation.steps(), data.t
    if times is None or simulation.case.time.steady:
        for _ in steps:
            pass
        last = present_states()
        return last[0], [_Interval(slice(None), np.ones(1), last, last)]

    check_comparable(simulation.case, data)  # a free key may have changed the run's duration
    start_time = next(steps).time_s
    before = present_states()
    first = before[0]
    intervals = []
    rows_done = 0
    for step in steps:
        after = present_states()
        # The last step also takes the times that were rounded to just past the end of the run.
        end_time = step.time_s if step.progress < 1 else np.inf
        rows_reached = int(np.searchsorted(times, end_time, "right"))
        if rows_reached > rows_done:
            rows = slice(rows_done, rows_reached)
            fractions = (times[rows] - start_time) / (step.time_s - start_time)
            intervals.append(_Interval(rows, np.minimum(fractions, 1), before, after))
            rows_done = rows_reached
        start_time, before = step.time_s, after
        if rows_done == len(times):
            return first, intervals
    raise SolverError(
        f"{simulation.case.origin}: the run stopped at t = {start_time:g} s, but t goes on "
        f"to {times[-1]:g} s in {data.origin}. Remove the later rows."
    )


def _present_state(simulation: Simulation, data: Measurements) -> _State:
    """Return what the data are compared with at a simulation's present step: totals or a frame."""
    if data.kind == "totals":
        measures = simulation.measures()
        for name in (column.example for column in data.measured):
            if name not in measures:
                raise InputError(
                    f"{simulation.case.origin}: energetics: this case gives no {name}. Add the "
                    f"enzymes that it needs, or remove that column from {data.origin}."
                )
        return measures
    frame = replace(simulation.frame(), volumes={})
    if isinstance(frame, Snapshot):  # many frames may be kept, so drop the fields not measured
        return replace(frame, fields={"ph": frame.fields["ph"]} if data.kind == "ph" else {})
    return frame


def _uses_radial_residuals(
    simulation: Simulation, states: list[_State], data: Measurements
) -> bool:
    """Whether measured radii can be compared along r, since every state is the graph of an r(z).

    Otherwise all rows are compared along the normal, so that their residuals are of one kind. A
    surface has no such fallback for radii, and raises InputError.
    """
    if data.kind != "radii":
        return False
    radial = all(is_graph(state, data.z) for state in states if not isinstance(state, dict))
    if not radial and isinstance(states[0], Snapshot):
        raise InputError(
            f"{simulation.case.origin}: model.domain: this surface overhangs, so it has no one "
            "radius at each z. Fit it with 'axisymmetric', or to points x_nm, y_nm and z_nm."
        )
    return radial


def _misfit_to_state(state: _State, data: Measurements, rows: slice, radial: bool) -> Floats:
    """Compare some rows of the data with one state. `radial` is as in `Comparison`.

    Returns the residuals and the distances outside the membrane, stacked along the first axis. The
    other two axes are the row and the measured column.
    """
    if isinstance(state, dict):
        names = [column.example for column in data.measured]
        misfit = np.column_stack([data.table[name][rows] - state[name] for name in names])
        return np.array([misfit, np.zeros_like(misfit)])
    z = data.z[rows]
    r = None if data.r is None else data.r[rows]
    if data.kind == "ph":
        ph = data.table["ph"][rows]
        if isinstance(state, Snapshot):
            pair = surface_ph_misfit(state, data.points[rows], ph)
        else:
            pair = profile_ph_misfit(state, z, r, ph, data.origin)
    elif isinstance(state, Snapshot) and not radial:
        pair = surface_misfit(state, data.points[rows])
    else:
        assert r is not None
        pair = radial_misfit(state, z, r) if radial else normal_misfit(state, z, r)
    return pair[..., None]


def _interpolate(
    intervals: list[_Interval], run: int, data: Measurements, radial: bool
) -> _Interpolated:
    """Interpolate the misfit of one run linearly to the time of each row of the data.

    `run` is the run's index among the states of an interval. `radial` is as in `Comparison`.
    """
    misfit_and_outside = np.empty((2, *data.shape))
    jumps = np.zeros(data.shape[1])
    for rows, fractions, before, after in intervals:
        late = _misfit_to_state(after[run], data, rows, radial)
        early = late if before is after else _misfit_to_state(before[run], data, rows, radial)
        change = late - early
        misfit_and_outside[:, rows] = early + fractions[:, None] * change
        is_inside = np.abs(fractions[:, None] - 0.5) < _INSIDE_STEP
        jumps = np.maximum(jumps, np.abs(is_inside * change[0]).max(axis=0))
    return _Interpolated(misfit_and_outside[0], misfit_and_outside[1], jumps)


def _long_step_warnings(data: Measurements, jumps: Floats, whole_changes: Floats) -> list[str]:
    """Return a warning if data lie inside a time step that holds much of the run's whole change.

    For each measured column, `jumps` has its largest change over such a step, and `whole_changes`
    its largest change since the start of the run.
    """
    worst = int((jumps - _LONG_STEP * whole_changes).argmax())
    jump = jumps[worst]
    if jump <= _LONG_STEP * whole_changes[worst]:
        return []
    whole = max(whole_changes[worst], jump)
    if data.is_of_shape:
        change = f"moves the membrane by {jump:.2g} nm, of {whole:.2g} nm in all, so the shape"
    else:
        change = f"changes {data.measured[worst].example} by {jump:.2g}, of {whole:.2g}, so that"
    return [
        f"Some data lie within a time step that {change} at their time is not known well. "
        "Shorten the steps under [time]."
    ]
