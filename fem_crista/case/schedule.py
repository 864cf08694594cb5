"""When things happen: the drive f(t), and the times that a run covers. In s."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.inputs import limits
from fem_crista.inputs.csv_tables import Column, read_table

_DRIVE_COLUMNS = (Column("t", "s"), Column("f", "", aliases=("drive", "level", "activity")))


@dataclass(frozen=True)
class Waveform:
    """The drive f(t), from 0 in state IV (resting) to 1 in state III (making ATP).

    Attributes:
        level: Returns f at a time in s.
        period: The period in s of a cosine drive, and None for any other.
        jumps: The times just after which f is discontinuous.
        kinks: The times at which the slope of f is discontinuous.
        known_until: The last time of a drive's table.
    """

    level: Callable[[float], float]
    period: float | None = None
    jumps: tuple[float, ...] = ()
    kinks: tuple[float, ...] = ()
    known_until: float = math.inf


@dataclass(frozen=True)
class Schedule:
    """The duration of a run and the size of its steps, in s, and the number of steps.

    The last fixed step is cut to end at `duration`. With adaptive steps, `step` and `steps` are
    None.
    """

    duration: float
    step: float | None
    steps: int | None


def waveform(case: Case) -> Waveform:
    """Return the drive f(t) of a case, which is 1 throughout if the case has no [drive]."""
    drive = case.drive
    if drive is None:
        return Waveform(lambda t: 1.0)
    if drive.waveform == "step":
        start, stop = float(drive.start or 0), float(drive.stop or math.inf)
        # A step that ends on a switch, to round-off, belongs to the time before it.
        on, off = start * (1 + 1e-12), stop * (1 + 1e-12)
        return Waveform(lambda t: float(on < t <= off), jumps=(start, stop))
    if drive.file is not None:
        stat = drive.file.stat()
        return _tabulated(drive.file, (stat.st_mtime_ns, stat.st_size))
    if drive.angular_frequency is not None:
        period = 2 * math.pi / drive.angular_frequency
    else:
        period = 1 / drive.frequency if drive.frequency else float(drive.period or 0)
    return Waveform(lambda t: math.sin(math.pi * t / period) ** 2, period=period)


@functools.lru_cache(maxsize=4)
def _tabulated(path: Path, version: tuple[int, int]) -> Waveform:
    """Read a CSV file of t and f, and return the drive that interpolates it linearly.

    One job asks for its drive many times, hence the cache. `version` is the file's time of change
    and its size, so that a changed file is read again.
    """
    table = read_table(path, _DRIVE_COLUMNS)
    t, f = table["t"], table["f"]
    if f.min() < 0:
        raise InputError(
            f"{path}: f is {f.min():g} at t = {t[f.argmin()]:g} s. It scales the pumps and the "
            "synthases, from 0 in state IV to 1 in state III, so it cannot be negative."
        )
    in_order = (np.diff(t) >= 0).all()
    order = np.argsort(t, kind="stable")
    t, f = t[order], f[order]
    distinct = np.concatenate([[True], (np.diff(t) != 0) | (np.diff(f) != 0)])
    t, f = t[distinct], f[distinct]
    jumps = t[1:][np.diff(t) == 0]
    if len(jumps) and (not in_order or len(set(jumps)) < len(jumps)):
        raise InputError(
            f"{path}: rows with the same time, from t = {jumps[0]:g} s on, give different values "
            "of f. For a jump, give that time twice and keep all rows in the order of time."
        )
    if t[0] > 0 or t[-1] <= 0:
        raise InputError(
            f"{path}: the table covers t = {t[0]:g} s to {t[-1]:g} s, but a run starts at 0. "
            "Give rows from t = 0 to the end of the run."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.diff(f) / np.diff(t)
    bends = t[1:-1][~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)]
    times, levels = t.tolist(), f.tolist()

    def level(time: float) -> float:
        """Interpolate f at a time in s. Beyond the table, f keeps its first or last value."""
        # As for the step, a time on a jump belongs to the stretch before it.
        i = bisect.bisect_left(times, time * (1 - 1e-12))
        if i in (0, len(times)):
            return levels[min(i, len(times) - 1)]
        share = min((time - times[i - 1]) / (times[i] - times[i - 1]), 1.0)
        return levels[i - 1] + share * (levels[i] - levels[i - 1])

    kinks = np.setdiff1d(bends[bends > 0], jumps)
    return Waveform(
        level, None, tuple(jumps[jumps >= 0].tolist()), tuple(kinks.tolist()), times[-1]
    )


def schedule(case: Case) -> Schedule:
    """Return the duration and the time steps of a case that is not steady."""
    time, period = case.time, waveform(case).period or 0.0
    duration = float(time.duration or (time.periods or 0) * period)
    if time.tolerance is not None:
        return Schedule(duration, None, None)
    step = period / time.steps_per_period if time.steps_per_period else float(time.step or 0)
    return Schedule(duration, step, max(1, math.ceil(duration / step - 1e-9)))


def check_drive_table(case: Case, start: float = 0.0) -> None:
    """Refuse a run in time that outlasts its drive's table, if it begins at the time `start`."""
    if case.time.steady or case.drive is None:
        return
    end, known_until = start + schedule(case).duration, waveform(case).known_until
    # The slack is for a last time that was rounded when the table was saved.
    if end > known_until * (1 + 1e-5):
        raise InputError(
            f"{case.origin}: time.duration: the run lasts {'until ' * bool(start)}{end:g} s, but "
            f"{case.drive.file} ends at {known_until:g} s. Shorten the run or extend the table."
        )


def check_schedule(case: Case) -> None:
    """Refuse a run that outlasts its drive table, or that has too many steps."""
    if case.time.steady:
        return
    check_drive_table(case)
    times = schedule(case)
    steps = times.steps or 0
    if steps > limits.MAX_STEPS:
        key = "time.step" if case.time.step else "time.steps_per_period"
        raise InputError(
            f"{case.origin}: {key}: the run would take {steps:.3g} steps, and the limit is "
            f"{limits.MAX_STEPS:,}. Take longer steps, shorten the run, or give time.tolerance."
        )
    if case.output.every and steps / case.output.every > limits.MAX_SAVED_STEPS:
        raise InputError(
            f"{case.origin}: output.every: the run would save {steps // case.output.every:,} "
            f"steps, and the limit is {limits.MAX_SAVED_STEPS:,}. Save less often."
        )
