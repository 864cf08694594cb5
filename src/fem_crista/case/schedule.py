"""When things happen: the drive f(t), and the times that a run covers. In s."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fem_crista.case.schema import Case


@dataclass(frozen=True)
class Waveform:
    """f(t), from 0 in state IV to 1 in state III."""

    level: Callable[[float], float]
    period: float | None = None
    jumps: tuple[float, ...] = ()  # f is discontinuous just after these times
    kinks: tuple[float, ...] = ()  # f' is discontinuous here


@dataclass(frozen=True)
class Schedule:
    """Fixed steps if `steps` is set, the last one cut to end at `duration`; else adaptive."""

    duration: float
    step: float | None
    steps: int | None


def waveform(case: Case) -> Waveform:
    drive = case.drive
    if drive is None:
        return Waveform(lambda t: 1.0)
    if drive.waveform == "step":
        start, stop = float(drive.start or 0), float(drive.stop or math.inf)
        # A step that ends on a switch, to round-off, belongs to the time before it.
        on, off = start * (1 + 1e-12), stop * (1 + 1e-12)
        return Waveform(lambda t: float(on < t <= off), jumps=(start, stop))
    if drive.angular_frequency is not None:
        period = 2 * math.pi / drive.angular_frequency
    else:
        period = 1 / drive.frequency if drive.frequency else float(drive.period or 0)
    return Waveform(lambda t: math.sin(math.pi * t / period) ** 2, period=period)


def schedule(case: Case) -> Schedule:
    """The times of a case that is not steady."""
    time, period = case.time, waveform(case).period or 0.0
    duration = float(time.duration or (time.periods or 0) * period)
    if time.tolerance is not None:
        return Schedule(duration, None, None)
    step = period / time.steps_per_period if time.steps_per_period else float(time.step or 0)
    return Schedule(duration, step, max(1, math.ceil(duration / step - 1e-9)))
