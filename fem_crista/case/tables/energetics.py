"""The keys of [energetics], with its pumps and synthases."""

from typing import Annotated, Literal

from fem_crista.case.tables.placement import Placement
from fem_crista.case.tables.protons import PH
from fem_crista.inputs.equations import EquationText
from fem_crista.inputs.key_tables import NOT_RADIANS, Switch, Table, key, required
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number, Range
from fem_crista.inputs.units import Quantity

type Kind = Literal["pump", "synthase"]
KINDS: tuple[Kind, ...] = "pump", "synthase"
# No membrane stands a volt, so more is a mistake in the unit.
_VOLTAGE = Number(("mV",), Range(-1000, 1000))
_PER_TIME = Number(("1/s",), NOT_NEGATIVE, never=NOT_RADIANS)
# In pN nm: 600 kJ/mol. Without "/mol", a molar energy would be far beyond this.
_STANDARD_ENERGIES = Range(-1000, 1000)


class EnzymeKeys(Placement):
    """Reversible enzymes that saturate, placed with the same keys as the sources. With a
    `turnover` they may have none of those, and then lie evenly."""

    rate: Annotated[Quantity | None, _PER_TIME] = key("The most protons per time, in total.")
    turnover: Annotated[Quantity | None, _PER_TIME] = key(
        "In place of `rate`: the most cycles per time of one enzyme."
    )
    count: Annotated[float | None, Number(range=NOT_NEGATIVE)] = key(
        "With `turnover`: the enzymes on the membrane. With a list the default is one for each "
        "particle."
    )
    density: Annotated[Quantity | None, Number(("1/nm^2",), NOT_NEGATIVE)] = key(
        "In place of `count`: their mean over the whole membrane, wherever they are placed."
    )
    stall: Annotated[Quantity, _VOLTAGE] = required(
        "The Δp at which they stand still. Below it they move protons into the lumen."
    )
    protons_per_cycle: Annotated[float, Number(range=POSITIVE)] = required(
        "ν. A synthase makes one ATP a cycle."
    )

    @property
    def may_lie_evenly(self) -> bool:  # type: ignore[override]
        """Whether the entry needs no key that places it: if it gives a number of enzymes."""
        return self.turnover is not None

    @property
    def _kinetics(self) -> str:
        """A text that is the same for two entries if their enzymes stall alike."""
        return f"{float(self.stall)!r} {self.protons_per_cycle!r}"

    def column(self, name: str) -> str:
        """Return the name of this entry's density. Enzymes of equal kinetics share a density.

        It is their number per area if they have a `turnover`, and else their greatest flux.
        """
        turnover = "" if self.turnover is None else f" {float(self.turnover)!r}"
        return f"{name} {self._kinetics}{turnover}"


class SynthaseKeys(EnzymeKeys):
    """ATP synthases. They have a fixed `stall`, or a `reaction` from which their stall follows."""

    stall: Annotated[Quantity | None, _VOLTAGE] = key(  # type: ignore[assignment]
        "The Δp at which they stand still. Below it they move protons into the lumen."
    )
    reaction: Annotated[str | None, EquationText()] = key(
        "In place of `stall`: what one cycle does to the solutes, such as "
        "'ADP[matrix] + Pi[matrix] <-> ATP[matrix]'."
    )
    standard_energy: Annotated[Quantity | None, Number(("pN*nm",), _STANDARD_ENERGIES)] = key(
        "With `reaction`: the free energy that it stores, with all solutes at 1 M."
    )

    @property
    def _kinetics(self) -> str:
        """A text that is the same for two entries if their enzymes stall alike."""
        if self.reaction is None:
            return super()._kinetics
        return f"{self.reaction} {self.standard_energy!r} {self.protons_per_cycle!r}"


class EnergeticsKeys(Table):
    """The membrane potential Δψ, with the enzymes and the leak that set it. It needs `protons.ph`
    and `membrane.temperature`."""

    matrix_ph: Annotated[float, PH] = required("The pH on the other side, which stays fixed.")
    potential: Annotated[Quantity, _VOLTAGE] = required(
        "Δψ at the start, positive if the lumen's side is."
    )
    capacitance: Annotated[Quantity, Number(("uF/cm^2",), POSITIVE)] = required("Per area.")
    leak: Annotated[Quantity | None, Number(("S/m^2",), NOT_NEGATIVE)] = key(
        "The conductance for protons, per area. Default 0."
    )
    electrical_tension: Switch = key(
        "Nonlinear: add −capacitance Δψ² / 2 to the membrane's tension.", False
    )
    pumps: tuple[EnzymeKeys, ...] = ()
    synthases: tuple[SynthaseKeys, ...] = ()
