"""Pumps and synthases that feel the proton-motive force Δp, and the potential Δψ that they charge.

    Δp = Δψ + (kT/e) ln 10 (matrix_ph − pH)
    j = Σ ρ tanh( m e (stall − Δp) / 2kT ) − leak Δp / e
    d/dt ∫ Δψ = (e / capacitance) ∫ j

The integrals are over one circuit: a closed piece, or all the open ones. Each circuit has its own
Δψ. The flux j adds to the protons. The drive multiplies the ρ of the synthases.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs import limits
from fem_crista.inputs.key_tables import NOT_RADIANS, Faults, Table, key, required
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number, Range
from fem_crista.inputs.units import Quantity, in_unit
from fem_crista.laws import ufl
from fem_crista.mesh.measures import pieces
from fem_crista.terms.acidity import LN10, PH, Acidity, has_ph, resting_density
from fem_crista.terms.built_in import EXPONENT, BuiltIn, Unknown
from fem_crista.terms.material import temperature_faults
from fem_crista.terms.placement import Placement
from fem_crista.terms.term import Enzyme

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.diagnostics import Solution
    from fem_crista.models.nonlinear.state import FormState

type Kind = Literal["pump", "synthase"]

KINDS: tuple[Kind, ...] = "pump", "synthase"
# No membrane stands a volt, so more is a mistake in the unit.
_VOLTAGE = Number(("mV",), Range(-1000, 1000))
# A release that sets the steady state is lost in the round-off of fluxes this many times larger.
_MOST_FLUX = 1e8
_TAIL = 1e-6  # a piece with less than this share of the enzymes has only the tail of a distant spot


class EnzymeKeys(Placement):
    """Reversible enzymes that saturate, placed with the same keys as the sources."""

    rate: Annotated[Quantity, Number(("1/s",), NOT_NEGATIVE, never=NOT_RADIANS)] = required(
        "The most protons per time, in total."
    )
    stall: Annotated[Quantity, _VOLTAGE] = required(
        "The Δp at which they stand still. Below it they move protons into the lumen."
    )
    protons_per_cycle: Annotated[float, Number(range=POSITIVE)] = required(
        "ν. A synthase makes one ATP a cycle."
    )

    def column(self, name: str) -> str:
        return f"{name} {float(self.stall)!r} {self.protons_per_cycle!r}"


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
    pumps: tuple[EnzymeKeys, ...] = ()
    synthases: tuple[EnzymeKeys, ...] = ()


class Population(NamedTuple):
    """The entries of one list that share their kinetics."""

    kind: Kind
    stall: float
    protons_per_cycle: float
    column: str


def _energetics(case: Case) -> Faults:
    if case.energetics is None:
        return
    if not has_ph(case):
        yield "protons.ph", "is required with [energetics], as are protons.layer and diffusivity"
    yield from temperature_faults(case, "[energetics]")
    for name in "sources", "sinks":
        if getattr(case.protons, name, ()):
            yield (
                f"protons.{name}",
                "these move no charge, and so cannot stand beside [energetics]. Write them as "
                "energetics.pumps or energetics.synthases",
            )


def reversible(enzyme: Enzyme) -> Any:
    """The usual rate law."""
    affinity = (enzyme.stall - enzyme.proton_motive_force) / enzyme.thermal_voltage
    return ufl.tanh(enzyme.protons_per_cycle * affinity / 2)


class Energetics(BuiltIn):
    rules = (_energetics,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.energetics is not None

    @property
    def keys(self) -> EnergeticsKeys:
        assert self.problem.case.energetics is not None
        return self.problem.case.energetics

    @property
    def thermal_voltage(self) -> float:
        """kT/e, in mV."""
        assert self.problem.case.membrane is not None
        return in_unit(1.0, "kT", "meV", self.problem.case.membrane.temperature)

    @property
    def capacitance(self) -> float:
        """In protons per mV and nm²."""
        return in_unit(self.keys.capacitance, "uF/cm^2", "eV/V/mV/nm^2")

    @property
    def leak(self) -> float:
        """In protons per s, mV and nm²."""
        return in_unit(self.keys.leak or 0.0, "S/m^2", "eV/V/s/mV/nm^2")

    @property
    def populations(self) -> list[Population]:
        found = (
            Population(kind, e.stall, e.protons_per_cycle, e.column(f"energetics.{kind}s"))
            for kind in KINDS
            for e in getattr(self.keys, f"{kind}s")
        )
        return list(dict.fromkeys(found))

    def most(self, kind: Kind) -> float:
        """Protons per s, at saturation."""
        totals = self.problem.distributions.totals
        return sum(totals[p.column] for p in self.populations if p.kind == kind)

    def charging_time(self, area: float) -> float | None:
        """Capacitance over the largest conductance, which each enzyme has at its stall."""
        totals = self.problem.distributions.totals
        slopes = sum(totals[p.column] * p.protons_per_cycle / 2 for p in self.populations)
        conductance = self.leak * area + slopes / self.thermal_voltage
        return self.capacitance * area / conductance if conductance else None

    @property
    def _circuit_count(self) -> int:
        return int(self.problem.circuits.max()) + 1

    def _warn_of_borrowed_pumps(self) -> None:
        """Warn of open pieces that make ATP only because they share a potential with others."""
        problem, circuits = self.problem, self.problem.circuits
        if len(circuits) == self._circuit_count:
            return
        rates = {kind: np.zeros(len(circuits)) for kind in KINDS}
        for population in self.populations:
            rates[population.kind] += problem.distributions.by_piece(
                population.column, problem.surface
            )
        has = {kind: rate > _TAIL * rate.sum() for kind, rate in rates.items()}
        borrows = has["synthase"] & ~has["pump"] & np.isin(circuits, circuits[has["pump"]])
        if borrows.any():
            problem.warnings.append(
                f"Synthases stand on {borrows.sum()} open piece{'s' * int(borrows.sum() > 1)} with "
                "no pump, and run on the potential that the pumps of other open pieces make. That "
                "is right for fragments of one membrane. If a piece is a vesicle of its own, run "
                "it alone, with geometry.pieces."
            )

    def check(self) -> None:
        case, protons = self.problem.case, self.problem.case.protons
        if self._circuit_count > limits.MAX_PIECES:
            raise InputError(
                f"{case.origin}: geometry.pieces: {self._circuit_count} separate membranes would "
                f"each have their own potential, and the limit is {limits.MAX_PIECES}. Run them "
                "in groups."
            )
        self._warn_of_borrowed_pumps()
        if not (case.time.steady and protons and protons.release_rate) or protons.open_ends:
            return
        area = self.problem.volume.area_and_volume(self.problem.surface)[0]
        flux = sum(map(self.most, KINDS)) + self.leak * self.thermal_voltage * area
        if protons.release_rate < (least := flux / _MOST_FLUX / (resting_density(case) * area)):
            raise InputError(
                f"{case.origin}: protons.release_rate: this is too slow beside the enzymes for its "
                f"steady state to be found. Give at least {1.1 * least:.2g} / s, which has much "
                "the same one, or 0 / s, or run in time."
            )

    def unknowns(self) -> Iterator[Unknown]:
        yield Unknown(
            "potential",
            "mV",
            self.thermal_voltage,
            space="global",
            size=self._circuit_count,
            groups=tuple(self.problem.circuits.tolist()) if self._circuit_count > 1 else (),
            offset=float(self.keys.potential),
            exponent=True,
            marangoni=False,
            block="fields",
            # Its round-off is that of the offset.
            accuracy=EXPONENT._replace(scale=1e-13),
            totals_as=("charge", "charge_balance_error"),
        )

    def _force(self, state: FormState) -> Expr:
        difference = state.constant(self.keys.matrix_ph) - state["ph"]
        return state["potential"] + state.constant(self.thermal_voltage * LN10) * difference

    def _available(self, state: FormState, population: Population) -> Expr:
        density = state.density(population.column)
        return state.drive * density if population.kind == "synthase" else density

    def _flux(self, state: FormState, population: Population) -> Expr:
        stall, protons = map(state.constant, (population.stall, population.protons_per_cycle))
        thermal = state.constant(self.thermal_voltage)
        enzyme = Enzyme(population.kind, stall, protons, self._force(state), thermal)
        laws = (term.rate_law(state, enzyme) for term in state.terms)
        activity = next((law for law in laws if law is not None), reversible(enzyme))
        return self._available(state, population) * activity

    def _carried(self, state: FormState, flux: Expr) -> dict[str, Expr]:
        """Each proton brings its charge."""
        return {"h": flux, "potential": flux / state.constant(self.capacitance)}

    def reactions(self, state: FormState) -> dict[str, Expr]:
        enzymes = sum(self._flux(state, population) for population in self.populations)
        return self._carried(state, enzymes - state.constant(self.leak) * self._force(state))

    def turnover(self, state: FormState) -> dict[str, Expr]:
        enzymes = sum(self._available(state, population) for population in self.populations)
        return self._carried(state, enzymes + state.constant(self.leak * self.thermal_voltage))

    def totals(self, state: FormState) -> dict[str, Expr]:
        found = dict.fromkeys(["pumped", "atp", *KINDS], 0.0)
        for population in self.populations:
            flux, kind = self._flux(state, population), population.kind
            found[kind] += state.density(population.column) * state.stored("h")
            if kind == "pump":
                found["pumped"] += flux
            else:
                found["atp"] -= flux / state.constant(population.protons_per_cycle)
        return found

    def measures(self, solution: Solution) -> dict[str, float]:
        totals, acidity = solution.totals, self.problem.term(Acidity)
        potentials = solution.values["potential"]
        if self._circuit_count == 1:
            found = {"potential_mV": float(potentials)}
        else:
            found = {"potential_mV": totals["potential amount"] / totals["area"]}
            found |= {"potential_min_mV": potentials.min(), "potential_max_mV": potentials.max()}
        return (
            found
            | {
                "atp_per_s": totals["atp"],
                "pumped_per_s": totals["pumped"],
            }
            | {
                f"ph_at_{kind}s": acidity.ph(totals[kind] / self.most(kind))
                for kind in KINDS
                if self.most(kind)
            }
        )

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        if self._circuit_count == 1:
            return {}
        circuit = self.problem.circuits[pieces(solution.surface)]
        return {"potential_mV": solution.values["potential"][circuit]}
