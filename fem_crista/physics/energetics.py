"""Chemiosmosis: reversible pumps and synthases, and the membrane potential Δψ that they charge.

Their rates depend on the local proton-motive force Δp:

    Δp = Δψ + (kT/e) ln 10 (matrix_ph − pH)
    j = Σ ρ tanh( m e (stall − Δp) / 2kT ) − leak Δp / e
    d/dt ∫ Δψ = (e / capacitance) ∫ j

The integrals are over one circuit: a closed piece, or all the open ones. Each circuit has its own
Δψ. The flux j adds to the protons. The drive multiplies the ρ of the synthases.

A synthase with a reaction runs that once in each cycle. With concentrations in M, its stall is then

    m e stall = standard_energy + kT ln( Π right / Π left )
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_crista.case.acidity import felt_protons, has_ph, resting_density
from fem_crista.case.material import temperature_faults
from fem_crista.case.schema import Case
from fem_crista.case.tables.energetics import KINDS, EnergeticsKeys, Kind
from fem_crista.chemistry.conserved import synthase_reactions
from fem_crista.chemistry.network import MOLAR, product_of
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs import limits
from fem_crista.inputs.equations import MEMBRANE, Reactant, parse_equation
from fem_crista.inputs.key_tables import Faults, exactly_one, given_keys
from fem_crista.inputs.units import in_unit
from fem_crista.mesh.measures import pieces
from fem_crista.physics.acidity import LN10, Acidity
from fem_crista.physics.solutes import concentration
from fem_crista.symbolic import Expr, ufl
from fem_crista.terms.form_state import FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution
from fem_crista.terms.term import Enzyme
from fem_crista.terms.transforms import Transform
from fem_crista.terms.unknowns import EXPONENT, Balance, SolverSettings, Unknown

# A release that sets the steady state is lost in the round-off of fluxes this many times larger.
_MOST_FLUX = 1e8
_TAIL = 1e-6  # a piece with less than this share of the enzymes has only the tail of a distant spot
_TRACE = 1e-24  # M, or about a molecule in a litre. With none on either side the rate would be 0/0


class Population(NamedTuple):
    """The enzymes of one list that share their kinetics. `column` names their summed density.

    With a `reaction`, `stall` is that at which all of its solutes are at 1 M. With a `turnover`,
    the density is a number per area. With none, it is the greatest flux of protons.
    """

    kind: Kind
    stall: float
    protons_per_cycle: float
    column: str
    reaction: str | None = None
    turnover: float | None = None

    @property
    def greatest_flux(self) -> float:
        """The most protons per s that one unit of the density moves."""
        return 1.0 if self.turnover is None else self.turnover * self.protons_per_cycle


def _energetics_faults(case: Case) -> Faults:
    """Yield the keys that [energetics] needs and lacks, or cannot stand beside."""
    if case.energetics is None:
        return
    if not has_ph(case):
        yield (
            "protons.ph",
            "is required with [energetics], as is protons.lumen_diffusivity, or else layer and "
            "diffusivity",
        )
    yield from temperature_faults(case, "[energetics]")
    for name in "sources", "sinks":
        if getattr(case.protons, name, ()):
            yield (
                f"protons.{name}",
                "these move no charge, and so cannot stand beside [energetics]. Write them as "
                "energetics.pumps or energetics.synthases",
            )


def _number_faults(case: Case) -> Faults:
    """Yield the faults in how each entry says how many enzymes it has, and how fast they are."""
    for kind in KINDS if case.energetics else ():
        for index, entry in enumerate(getattr(case.energetics, f"{kind}s")):
            path, who = f"energetics.{kind}s.{index}", f"a {kind}"
            yield from exactly_one(entry, path, ["rate", "turnover"], who)
            numbers = given_keys(entry, "count", "density")
            if "turnover" not in entry.model_fields_set:
                yield from (
                    (f"{path}.{n}", "not used with a total rate. Give turnover in place of rate")
                    for n in numbers
                )
            elif numbers or not entry.is_listed:
                yield from exactly_one(
                    entry, path, ["count", "density"], f"{who} with a turnover", ", or a list"
                )


def reversible(enzyme: Enzyme) -> Any:
    """Return an enzyme's flux over its greatest: tanh(ν (stall − Δp) / (2 kT/e)), the usual law."""
    affinity = (enzyme.stall - enzyme.proton_motive_force) / enzyme.thermal_voltage
    return ufl.tanh(enzyme.protons_per_cycle * affinity / 2)


def reversible_with_solutes(enzyme: Enzyme, left: Expr, right: Expr) -> Expr:
    """Return `reversible` for the stall of a reaction, as (b − a) / (b + a), with no logarithm.

    Here a = left × exp(ν (Δp − stall) / (kT/e)) and b = right, where `left` and `right` are the
    products of the reaction's concentrations in M, and the enzyme's stall is that at 1 M.
    """
    excess = (enzyme.proton_motive_force - enzyme.stall) / enzyme.thermal_voltage
    forward = left * ufl.exp(enzyme.protons_per_cycle * excess)
    return (right - forward) / (right + forward)


class Energetics(ModelTerm):
    """The potential Δψ as an unknown, and the proton fluxes of the enzymes and of the leak."""

    rules = (_energetics_faults, _number_faults)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.energetics is not None

    @property
    def guarantees(self) -> Guarantees:
        return ALL_SHORTCUTS

    @property
    def keys(self) -> EnergeticsKeys:
        """The case's table [energetics]."""
        assert self.problem.case.energetics is not None
        return self.problem.case.energetics

    @property
    def thermal_voltage(self) -> float:
        """kT/e, in mV."""
        assert self.problem.case.membrane is not None
        return in_unit(1.0, "kT", "meV", self.problem.case.membrane.temperature)

    @property
    def capacitance(self) -> float:
        """The capacitance, in protons per mV and nm²."""
        return in_unit(self.keys.capacitance, "uF/cm^2", "eV/V/mV/nm^2")

    @property
    def leak(self) -> float:
        """The conductance of the leak, in protons per s, mV and nm²."""
        return in_unit(self.keys.leak or 0.0, "S/m^2", "eV/V/s/mV/nm^2")

    @property
    def populations(self) -> list[Population]:
        """The pumps and the synthases, grouped by their stall and their protons per cycle."""
        populations = []
        for kind in KINDS:
            for entry in getattr(self.keys, f"{kind}s"):
                column = entry.column(f"energetics.{kind}s")
                protons, reaction = entry.protons_per_cycle, getattr(entry, "reaction", None)
                stall = (
                    in_unit(entry.standard_energy, "pN*nm", "meV") / protons
                    if reaction
                    else entry.stall
                )
                populations.append(
                    Population(kind, stall, protons, column, reaction, entry.turnover)
                )
        return list(dict.fromkeys(populations))

    def _saturated(self, population: Population) -> float:
        """Return the protons per s that one population moves at saturation."""
        return self.problem.distributions.totals[population.column] * population.greatest_flux

    def saturated_rate(self, kind: Kind) -> float:
        """Return the protons per s that all pumps, or all synthases, move at saturation."""
        return sum(self._saturated(p) for p in self.populations if p.kind == kind)

    def peak_flux(self, population: Population) -> float:
        """Return an upper bound on the protons per s and nm² that a population moves anywhere."""
        peak = self.problem.distributions.peak(population.column, self.problem.surface)
        return peak * population.greatest_flux

    @property
    def _counted_kinds(self) -> list[Kind]:
        """The kinds of enzyme that have a number, since all of their entries have a turnover."""
        is_counted = {
            kind: [p.turnover is not None for p in self.populations if p.kind == kind]
            for kind in KINDS
        }
        return [kind for kind, entries in is_counted.items() if entries and all(entries)]

    def charging_time(self, area: float) -> float | None:
        """Return the RC time in s, with each enzyme at its stall, where its conductance is largest.

        It is None if nothing conducts.
        """
        slopes = sum(self._saturated(p) * p.protons_per_cycle / 2 for p in self.populations)
        conductance = self.leak * area + slopes / self.thermal_voltage
        return self.capacitance * area / conductance if conductance else None

    @property
    def _circuit_count(self) -> int:
        """The number of separate potentials: one for each closed piece, one for all open ones."""
        return int(self.problem.circuits.max()) + 1

    def _warn_of_shared_potential(self) -> None:
        """Warn of open pieces that make ATP only because they share a potential with others."""
        problem, circuits = self.problem, self.problem.circuits
        if len(circuits) == self._circuit_count:
            return
        rates = {kind: np.zeros(len(circuits)) for kind in KINDS}
        for population in self.populations:
            rates[population.kind] += population.greatest_flux * problem.distributions.by_piece(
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
        """Raise InputError for too many circuits, or for a release that round-off would hide."""
        case, protons = self.problem.case, self.problem.case.protons
        if self._circuit_count > limits.MAX_PIECES:
            raise InputError(
                f"{case.origin}: geometry.pieces: {self._circuit_count} separate membranes would "
                f"each have their own potential, and the limit is {limits.MAX_PIECES}. Run them "
                "in groups."
            )
        self._warn_of_shared_potential()
        if not (case.time.steady and protons and protons.release_rate) or protons.open_ends:
            return
        area = self.problem.volume.area_and_volume(self.problem.surface)[0]
        flux = sum(map(self.saturated_rate, KINDS)) + self.leak * self.thermal_voltage * area
        least = flux / _MOST_FLUX / (resting_density(case) * area)
        if protons.release_rate < least:
            raise InputError(
                f"{case.origin}: protons.release_rate: this is too slow beside the enzymes for its "
                f"steady state to be found. Give at least {1.1 * least:.2g} / s, which has much "
                "the same one, or 0 / s, or run in time."
            )

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the membrane potential Δψ, as a global unknown with a value for each circuit."""
        yield Unknown(
            "potential",
            self.thermal_voltage,
            "mV",
            space="global",
            size=self._circuit_count,
            groups=tuple(self.problem.circuits.tolist()) if self._circuit_count > 1 else (),
            evolves=True,
            transform=Transform(offset=float(self.keys.potential)),
            balance=Balance(),
            # Its round-off is that of the offset.
            solver=SolverSettings(
                accuracy=EXPONENT._replace(scale=1e-13), block="fields", is_exponent=True
            ),
            totals_as=("charge", "charge_balance_error"),
        )

    def _proton_motive_force(self, state: FormState) -> Expr:
        """Return Δp = Δψ + (kT/e) ln 10 (matrix pH − local pH), in mV."""
        difference = state.constant(self.keys.matrix_ph) - state["ph"]
        return state["potential"] + state.constant(self.thermal_voltage * LN10) * difference

    def _saturated_flux(self, state: FormState, population: Population) -> Expr:
        """Return the protons per time and area that a population moves at saturation."""
        density = state.density(population.column)
        if population.turnover is None:
            return density
        return state.constant(population.greatest_flux) * density

    def _active_density(self, state: FormState, population: Population) -> Expr:
        """Return a population's greatest flux per area. The drive scales that of synthases."""
        density = self._saturated_flux(state, population)
        return state.drive * density if population.kind == "synthase" else density

    def _products(self, state: FormState, reaction: str) -> list[Expr]:
        """Return the products of the concentrations in M, on a reaction's left and on its right."""

        def molar(solute: Reactant) -> Expr:
            value = concentration(self.problem, state, solute) / MOLAR
            return ufl.conditional(value < 0, 0, value) + _TRACE

        return [product_of(side, molar) for side in parse_equation(reaction)[:2]]

    def _flux(self, state: FormState, population: Population) -> Expr:
        """Return the protons per time and area that a population moves into the lumen."""
        stall, protons = map(state.constant, (population.stall, population.protons_per_cycle))
        thermal = state.constant(self.thermal_voltage)
        enzyme = Enzyme(population.kind, stall, protons, self._proton_motive_force(state), thermal)
        if population.reaction is None:
            usual = reversible(enzyme)
        else:
            left, right = self._products(state, population.reaction)
            usual = reversible_with_solutes(enzyme, left, right)
            enzyme = replace(enzyme, stall=stall + thermal / protons * ufl.ln(right / left))
        activity = state.rate_law(enzyme)
        return self._active_density(state, population) * (usual if activity is None else activity)

    def _rates_from_flux(self, state: FormState, flux: Expr) -> dict[str, Expr]:
        """Return the rates of the protons and of Δψ, for a flux of protons and their charge."""
        protons = felt_protons(self.problem.case)
        return {protons: flux, "potential": flux / state.constant(self.capacitance)}

    def _changes(self, population: Population) -> dict[str, int]:
        """Return what one cycle of a population makes of each solute that is not held."""
        changes = parse_equation(population.reaction).changes if population.reaction else {}
        return {s.unknown: n for s, n in changes.items() if s not in self.problem.network.held}

    def inputs_of(self, place: str) -> Iterator[str]:
        """Yield the solutes that the synthases' reactions need beside the membrane."""
        for reaction in synthase_reactions(self.problem.case) if place == MEMBRANE else ():
            solutes = parse_equation(reaction).reactants
            yield from (each.unknown for each in solutes if each not in self.problem.network.held)

    def reactions(self, state: FormState) -> dict[str, Expr]:
        """Return the rates that follow from j = Σ enzymes' fluxes − leak × Δp, and their cycles."""
        fluxes = {population: self._flux(state, population) for population in self.populations}
        leak = state.constant(self.leak) * self._proton_motive_force(state)
        rates = self._rates_from_flux(state, sum(fluxes.values()) - leak)
        for population, flux in fluxes.items():
            for name, change in self._changes(population).items():
                cycles = -flux / state.constant(population.protons_per_cycle)
                rates[name] = rates.get(name, 0) + change * cycles
        return rates

    def turnover(self, state: FormState) -> dict[str, Expr]:
        """Return the rates of h and Δψ with all enzymes saturated, to judge balance errors by."""
        enzymes = sum(self._active_density(state, population) for population in self.populations)
        return self._rates_from_flux(
            state, enzymes + state.constant(self.leak * self.thermal_voltage)
        )

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return the pumped protons, the ATP, and ln(n / H) weighted by each kind of enzyme.

        A kind that has a number adds its density, as "pumps" or "synthases".
        """
        found = dict.fromkeys(["pumped", "atp", *KINDS], 0.0)
        for population in self.populations:
            flux, kind = self._flux(state, population), population.kind
            found[kind] += self._saturated_flux(state, population) * state.stored(
                felt_protons(self.problem.case)
            )
            if kind == "pump":
                found["pumped"] += flux
            else:
                found["atp"] -= flux / state.constant(population.protons_per_cycle)
        for kind in self._counted_kinds:
            columns = [p.column for p in self.populations if p.kind == kind]
            found[f"{kind}s"] = sum(map(state.density, columns))
        return found

    @property
    def mapped_totals(self) -> dict[str, str]:
        """The enzymes' densities and fluxes, if any entry counts its enzymes."""
        if all(population.turnover is None for population in self.populations):
            return {}
        fields = {f"{kind}s_per_nm2": f"{kind}s" for kind in self._counted_kinds}
        return fields | {"atp_per_nm2_per_s": "atp", "pumped_per_nm2_per_s": "pumped"}

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the potential, the rates of ATP and of pumping, and the pH at the enzymes."""
        totals, acidity = solution.totals, Acidity.on(self.problem)
        potentials = solution.values["potential"]
        if self._circuit_count == 1:
            found = {"potential_mV": float(potentials)}
        else:
            found = {"potential_mV": totals["potential amount"] / totals["area"]}
            found |= {"potential_min_mV": potentials.min(), "potential_max_mV": potentials.max()}
        found |= {"atp_per_s": totals["atp"], "pumped_per_s": totals["pumped"]}
        found |= {f"{kind}s": totals[f"{kind}s"] for kind in self._counted_kinds}
        for kind in KINDS:
            if rate := self.saturated_rate(kind):
                found[f"ph_at_{kind}s"] = acidity.ph(totals[kind] / rate)
        return found

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        """Return the potential at the nodes, if the membrane has more than one circuit."""
        if self._circuit_count == 1:
            return {}
        circuit = self.problem.circuits[pieces(solution.surface)]
        return {"potential_mV": solution.values["potential"][circuit]}
