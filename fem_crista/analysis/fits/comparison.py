"""How far simulations lie from the measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_crista.analysis.fits.measurements import ROUNDING, Measurements, check_comparable
from fem_crista.analysis.fits.misfit import (
    is_graph,
    normal_misfit,
    outline,
    ph_misfit,
    radial_misfit,
    surface_misfit,
)
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Floats, Frame, Snapshot
from fem_crista.simulation import Simulation

_LONG_STEP = 0.25  # a step that holds this share of the motion is too long to interpolate in

type _State = Frame | dict[str, float]
# Rows of the data, how far they are from one state to the next, and those states of each run.
type _Span = tuple[slice, Floats, list[_State], list[_State]]


@dataclass(frozen=True)
class Comparison:
    misfit: Floats  # measured minus simulated
    beyond: Floats  # how far each place lies past an end of the shape, or off it, in nm
    radial: bool  # along r at the measured z
    outline: Floats  # z and r of the last state that was compared, a row each
    warnings: Callable[[], list[str]]  # some are dear to find


def _check_heights(data: Measurements, comparison: Comparison, fitted: bool) -> None:
    assert data.r is not None
    low, high = np.round([comparison.outline[0].min(), comparison.outline[0].max()], 12) + 0.0
    slack, astray = (high - low) * ROUNDING, False
    if not comparison.radial:
        # Here z is as noisy as r. Five standard deviations, by a median that strays do not move.
        slack = max(slack, 7.5 * np.median(np.abs(comparison.misfit)))
        # Past a pole the distance is true, but that far out the frame or the unit is wrong.
        astray = max(low - data.z.min(), data.z.max() - high) > (high - low) / 4
    if not astray and comparison.beyond.max() <= slack:
        return
    worst = comparison.beyond.argmax()
    past = (
        f" The row with z = {data.z[worst]:g} nm and r = {data.r[worst]:g} nm lies "
        f"{comparison.beyond[worst]:.3g} nm past its end."
    )
    raise InputError(
        f"{data.origin}: z runs from {data.z.min():g} nm to {data.z.max():g} nm, but the "
        f"{'fitted ' * fitted}shape covers {low:.6g} nm to {high:.6g} nm.{'' if astray else past} "
        f"Check the origin and the unit of z, {'start from a larger shape, ' * fitted}or remove "
        "the rows outside."
    )


def check_range(
    data: Measurements, comparison: Comparison, length: float, fitted: bool = False
) -> None:
    """Refuse data at which there is no membrane. `length` is the shape's typical one, and
    `fitted` says that the free keys moved an end."""
    if data.kind == "radii":
        _check_heights(data, comparison, fitted)
    if data.kind in ("radii", "totals"):
        return
    off, allowed = comparison.beyond, length
    if data.kind == "points":
        # Noise along the surface is as large as across it. See `_check_heights`.
        spread = np.median(np.abs(comparison.misfit))
        allowed = max(7.5 * spread, 1e-2 * length)
        if spread > length:
            off, allowed = np.abs(comparison.misfit), length
    if off.max() > allowed:
        places = (f"{axis}_nm" for axis in "xyzr" if f"{axis}_nm" in data.table)
        place = ", ".join(f"{name[0]} = {data.table[name][off.argmax()]:g} nm" for name in places)
        raise InputError(
            f"{data.origin}: the row with {place} lies {off.max():.3g} nm off the "
            f"{'fitted ' * fitted}membrane, or past its end. Check the origin and the unit, or "
            "remove the rows outside."
        )


def _state(simulation: Simulation, data: Measurements) -> _State:
    if data.kind == "totals":
        measures = simulation.measures()
        for name in (column.example for column in data.measured):
            if name not in measures:
                raise InputError(
                    f"{simulation.case.origin}: energetics: this case gives no {name}. Add the "
                    f"enzymes that it needs, or remove that column from {data.origin}."
                )
        return measures
    frame = simulation.frame()
    if isinstance(frame, Snapshot):
        return replace(frame, fields={"ph": frame.fields["ph"]} if data.kind == "ph" else {})
    return frame


def _offsets(state: _State, data: Measurements, rows: slice, radial: bool) -> Floats:
    """The misfit and `beyond`, with the axes (which, row, measured column)."""
    if isinstance(state, dict):
        names = [column.example for column in data.measured]
        misfit = np.column_stack([data.table[name][rows] - state[name] for name in names])
        return np.array([misfit, 0 * misfit])
    z, r = data.z[rows], None if data.r is None else data.r[rows]
    if data.kind == "ph":
        places = data.points[rows] if isinstance(state, Snapshot) else (z, r)
        found = ph_misfit(state, places, data.table["ph"][rows], data.origin)
    elif isinstance(state, Snapshot) and not radial:
        found = surface_misfit(state, data.points[rows])
    else:
        assert r is not None
        found = (radial_misfit if radial else normal_misfit)(state, z, r)
    return found[..., None]


def _is_radial(simulation: Simulation, frames: list[_State], data: Measurements) -> bool:
    """One kind of residual for all rows, so that their sum and their name mean something."""
    if data.kind != "radii":
        return False
    radial = all(is_graph(frame, data.z) for frame in frames if not isinstance(frame, dict))
    if not radial and isinstance(frames[0], Snapshot):
        raise InputError(
            f"{simulation.case.origin}: model.domain: this surface overhangs, so it has no one "
            "radius at each z. Fit it with 'axisymmetric', or to points x_nm, y_nm and z_nm."
        )
    return radial


def compare(
    simulation: Simulation, data: Measurements, followers: Sequence[Simulation] = ()
) -> tuple[Comparison, list[Floats | None]]:
    """Run the simulation. Between its steps the misfit is interpolated linearly in time.

    Also the misfit of each follower, or None where it was lost.
    """
    first, spans = _spans([simulation, *followers], data)
    states = [first, *(each[0] for _, _, *pair in spans for each in pair)]
    radial = _is_radial(simulation, states, data)

    def interpolated(index: int) -> tuple[Floats, Floats]:
        found, jump = np.empty((2, *data.shape)), np.zeros(data.shape[1])
        for rows, share, before, after in spans:
            late = _offsets(after[index], data, rows, radial)
            early = late if before is after else _offsets(before[index], data, rows, radial)
            found[:, rows] = early + share[:, None] * (late - early)
            between = np.abs(share[:, None] - 0.5) < 0.49
            jump = np.maximum(jump, np.abs(between * (late - early)[0]).max(axis=0))
        return found, jump

    found, jump = interpolated(0)

    def warnings() -> list[str]:
        sizes = data.sizes(simulation.length)[: len(jump)]
        if not (jump > ROUNDING * sizes).any():
            return list(simulation.summary()["warnings"])
        motion = np.abs(_offsets(first, data, slice(None), radial)[0] - found[0]).max(axis=0)
        return simulation.summary()["warnings"] + _long_steps(data, jump, motion)

    last = simulation.frame() if isinstance(states[-1], dict) else states[-1]
    misfits = [
        None if follower.is_lost else interpolated(index)[0][0].ravel()
        for index, follower in enumerate(followers, 1)
    ]
    return Comparison(found[0].ravel(), found[1].ravel(), radial, outline(last), warnings), misfits


def _long_steps(data: Measurements, jumps: Floats, motions: Floats) -> list[str]:
    index = int((jumps - _LONG_STEP * motions).argmax())
    jump, whole = jumps[index], max(motions[index], jumps[index])
    if jump <= _LONG_STEP * motions[index]:
        return []
    change = f"moves the membrane by {jump:.2g} nm, of {whole:.2g} nm in all, so the shape"
    if not data.is_of_shape:
        change = f"changes {data.measured[index].example} by {jump:.2g}, of {whole:.2g}, so that"
    return [
        f"Some data lie within a time step that {change} at their time is not known well. "
        "Shorten the steps under [time]."
    ]


def _spans(runs: list[Simulation], data: Measurements) -> tuple[_State, list[_Span]]:
    """The first state that the data need, and the spans that hold all their rows."""
    simulation = runs[0]

    def states() -> list[_State]:
        return [{} if run.is_lost else _state(run, data) for run in runs]

    steps, times = simulation.steps(), data.t
    if times is None or simulation.case.time.steady:
        for _ in steps:
            pass
        last = states()
        return last[0], [(slice(None), np.ones(1), last, last)]
    check_comparable(simulation.case, data)
    then, before = next(steps).time_s, states()
    first, spans, done = before[0], [], 0
    for step in steps:
        after = states()
        reached = np.searchsorted(times, step.time_s if step.progress < 1 else np.inf, "right")
        if reached > done:
            rows, done = slice(done, reached), int(reached)
            share = (times[rows] - then) / (step.time_s - then)
            spans.append((rows, np.minimum(share, 1), before, after))
        then, before = step.time_s, after
        if done == len(times):
            return first, spans
    raise SolverError(
        f"{simulation.case.origin}: the run stopped at t = {then:g} s, but t goes on "
        f"to {times[-1]:g} s in {data.origin}. Remove the later rows."
    )
