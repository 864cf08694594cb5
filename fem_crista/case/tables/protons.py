"""The keys of [protons], with its sources, sinks, buffers and prescribed field."""

from typing import Annotated, Literal

from fem_crista.case.tables.placement import Placement
from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import (
    DENSITY,
    NOT_RADIANS,
    Name,
    Position,
    Size,
    Switch,
    Table,
    key,
    one_of,
    required,
)
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number, Range
from fem_crista.inputs.units import Quantity

PH = Number(range=Range(0, 14))


class BufferKeys(Table):
    """Sites on the membrane that bind protons at once, and stay or follow a species. Or, with a
    `diffusivity`, a buffer that is dissolved in the lumen. Both need `protons.ph`."""

    name: Annotated[str, kinds.Name()] = required("For `coupling.buffer` and the outputs.")
    density: Annotated[Quantity, Number((*DENSITY, "1/nm^3"), NOT_NEGATIVE)] = required(
        "Sites: N, per length only on tubes. A concentration is that within `protons.layer`. "
        "Dissolved: its total concentration."
    )
    pka: Annotated[float, PH] = required("The pH at which half of the sites are protonated.")
    species: Name = key(
        "The sites lie on this one of [[species]]. `density` is their initial mean."
    )
    diffusivity: Annotated[Quantity | None, Number(("nm^2/s",), POSITIVE)] = key(
        "Dissolved: D_b. It needs `protons.lumen_diffusivity`."
    )
    on_rate: Annotated[Quantity | None, Number(("nm^3/s",), POSITIVE)] = key(
        "Dissolved: the rate constant with which it binds a proton."
    )


class Source(Placement):
    """Proton pumps. Each entry is placed in exactly one way."""

    rate: Annotated[Quantity, Number(("1/s",), NOT_NEGATIVE, never=NOT_RADIANS)] = required(
        "Protons per time in state III, in total."
    )


class Sink(Placement):
    """ATP synthases, placed with the same keys as the sources."""

    rate: Annotated[Quantity, Number(("nm/s", "nm^2/s"), NOT_NEGATIVE)] = required(
        "Multiplies the density H + h. A length per time only on tubes."
    )


class Prescribed(Table):
    """A given field h, in place of the reaction-diffusion equation."""

    shape: Annotated[
        Literal["gaussian", "step", "uniform"], one_of("gaussian", "step", "uniform")
    ] = required("The step is amplitude × erf((z − position) / (√2 width)).")
    position: Position = key("The z of the peak, or of the middle of the step.")
    width: Size = key("The standard deviation.")
    amplitude: Annotated[Quantity, Number(DENSITY)] = required(
        "The peak. Per length only on tubes."
    )


class ProtonKeys(Table):
    """The excess h of protons over the baseline H."""

    diffusivity: Annotated[Quantity | None, Number(("nm^2/s",), POSITIVE)] = key(
        "D, along the membrane. Required unless the field is prescribed, or with "
        "`lumen_diffusivity` and no `layer`."
    )
    lumen_diffusivity: Annotated[Quantity | None, Number(("nm^2/s",), POSITIVE)] = key(
        "That of free protons in the lumen, where they then diffuse. It needs `ph`. With it, "
        "`diffusivity`, `layer` and `release_rate` are given all together, or not at all."
    )
    baseline: Annotated[
        Literal["balanced"] | Quantity, Number(DENSITY, NOT_NEGATIVE, words=("balanced",))
    ] = key("H. 'balanced' is the total of the sources over that of the sinks.", "balanced")
    ph: Annotated[float | None, PH] = key(
        "That of the lumen, in place of `baseline`. With `lumen_diffusivity`, that of the lumen "
        "at the start and of its mouth. Otherwise it needs `layer`."
    )
    layer: Size = key("The thickness of water whose free protons at that pH are H.")
    release_rate: Annotated[Quantity | None, Number(("1/s",), NOT_NEGATIVE, never=NOT_RADIANS)] = (
        key("k_r: the excess passes to the lumen at this rate. Default 0.")
    )
    open_ends: Annotated[tuple[str, ...], kinds.Names()] = key(
        "Where h = 0: 'junction', 'tip', or a mesh's loops. The others are closed.", ()
    )
    advection: Switch = key("Nonlinear: the flow carries H + h, and stretching dilutes it.", False)
    sources: tuple[Source, ...] = ()
    sinks: tuple[Sink, ...] = ()
    buffers: tuple[BufferKeys, ...] = ()
    prescribed: Prescribed | None = None
