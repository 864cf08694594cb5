"""The keys of [drive] and [time]."""

from typing import Annotated, Literal

from fem_crista.inputs.key_tables import NOT_RADIANS, Duration, File, Switch, Table, key, one_of
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number, Range
from fem_crista.inputs.units import Quantity

_NOT_HERTZ = (
    "Hz",
    "Hz counts cycles, and this key counts radians. Write the value in rad/s, or use "
    "drive.frequency (in Hz) or drive.period instead",
)


class Drive(Table):
    """The activity f(t): 0 in state IV and 1 in state III. Without this table, f = 1."""

    waveform: Annotated[Literal["cosine", "step", "table"], one_of("cosine", "step", "table")] = (
        key("The cosine is (1 − cos ωt)/2. Defaults to what the other keys imply.", "cosine")
    )
    angular_frequency: Annotated[Quantity | None, Number(("1/s",), POSITIVE, never=_NOT_HERTZ)] = (
        key("Cosine: ω, in rad/s or per s, never in Hz.")
    )
    frequency: Annotated[Quantity | None, Number(("1/s",), POSITIVE, never=NOT_RADIANS)] = key(
        "Cosine: ω/2π, in place of ω."
    )
    period: Duration = key("Cosine: 2π/ω, in place of ω.")
    start: Annotated[Quantity | None, Number(("s",), NOT_NEGATIVE)] = key(
        "Step: f = 1 after this time. Default 0."
    )
    stop: Duration = key("Step: f = 0 after this time. Default never.")
    file: File = key(
        "Table: a CSV file of t_s and f, interpolated linearly. Two rows at one time make a jump."
    )


class Time(Table):
    """`steady`, or one span (`periods`, `duration`) with one pace (`steps_per_period`, `step`,
    `tolerance`)."""

    steady: Switch = key("Solve for the steady state, with f = 1.", False)
    periods: Annotated[float | None, Number(range=POSITIVE)] = key("Of the cosine drive.")
    duration: Duration = key("The time to cover.")
    steps_per_period: Annotated[int | None, Number(range=Range(2), whole=True)] = key(
        "Fixed steps, with the cosine drive."
    )
    step: Duration = key("Fixed steps of this length.")
    tolerance: Annotated[float | None, Number(range=Range(1e-10, 0.5))] = key(
        "Adaptive steps: the error of one, relative to each field's largest value."
    )
    scheme: Annotated[Literal["backward_euler", "bdf2"], one_of("backward_euler", "bdf2")] = key(
        "Of first or of second order.", "backward_euler"
    )
