"""Osmosis: solutes that cannot cross draw water through the membrane, and so move it.

    dW/dt = water_permeability v_w A ( Σ c_lumen − Σ c_matrix − P / kT ),    V = V0 + W

W is the volume of water that has crossed from the matrix into the lumen, v_w that of one molecule,
and A the membrane's area. The pressure P, the lumen's less the matrix's, is the Lagrange multiplier
that gives the lumen the volume V0 + W. So it is whatever the membrane's forces need.

This is the law of Kedem and Katchalsky, Biochim. Biophys. Acta 27, 229 (1958), for ideal solutes
that the membrane reflects fully. At rest P is van 't Hoff's osmotic pressure.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_crista.case.acidity import has_lumen_protons
from fem_crista.case.material import material, temperature_faults
from fem_crista.case.model_kinds import has_osmosis
from fem_crista.case.schema import Case
from fem_crista.case.tables.compartments import LUMEN, MATRIX
from fem_crista.chemistry.network import thermal_energy
from fem_crista.chemistry.outputs import OSMOTIC_PRESSURE, WATER_BALANCE_ERROR, volume_name
from fem_crista.frames import Floats
from fem_crista.inputs.key_tables import Faults
from fem_crista.mesh.surface import Surface
from fem_crista.physics.constraints import FixedVolume
from fem_crista.physics.lumen_protons import LumenProtons, lumen_buffers
from fem_crista.physics.solutes import concentration
from fem_crista.symbolic import Expr
from fem_crista.terms.form_state import Density, FormState
from fem_crista.terms.guarantees import FIELDS_ALONE, Guarantees, SolverHints
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import EVOLVING, Balance, EnergyRole, SolverSettings, Unknown

WATER = "crossed water"  # W
_PRESSURE = "lumen pressure"  # P
WATER_VOLUME = 0.030  # nm³: v_w
# What each side gains of the water that crosses into the lumen.
SIDES = {LUMEN: 1, MATRIX: -1}
# A compartment is empty below this share of its initial volume.
_EMPTY = 0.01
_NO_REST = (
    "Water keeps crossing if the membrane cannot bear the osmotic pressure, and nothing dilutes "
    "the solutes. Stop holding one of them, give model.area = 'fixed', or run in time."
)


def _osmosis_faults(case: Case) -> Faults:
    """Yield the keys that a water permeability needs and lacks, or cannot stand beside."""
    if not has_osmosis(case) or case.model.mechanics != "nonlinear":
        return
    yield from temperature_faults(case, "compartments.water_permeability")
    if not case.solutes:
        yield "solutes", "are required with compartments.water_permeability, to draw the water"
    if case.model.volume == "fixed":
        yield (
            "model.volume",
            "cannot be 'fixed' while water crosses the membrane. Remove this key, or "
            "compartments.water_permeability",
        )


class Osmosis(ModelTerm):
    """The water that has crossed the membrane, and the pressure that makes room for it."""

    rules = (_osmosis_faults,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return has_osmosis(case)

    @property
    def guarantees(self) -> Guarantees:
        return replace(FIELDS_ALONE, linearisable=False)

    @property
    def hints(self) -> SolverHints:
        """The hint that a shape which yields to water slows the transport of solutes.

        Water follows each molecule that crosses, and so takes back most of the change that the
        molecule makes to the concentration. What is left is the membrane's share of the two
        `_resistances`, and a carrier comes to rest more slowly by that factor.
        """
        of_membrane, of_dilution = self._resistances
        return SolverHints(
            slowing=of_membrane / (of_membrane + of_dilution),
            steady_remedy=_NO_REST if self._may_swell_for_ever() else "",
        )

    def _may_swell_for_ever(self) -> bool:
        """Whether one side's held solutes exceed all those of the other, which are held too."""
        for side, other in (LUMEN, MATRIX), (MATRIX, LUMEN):
            held = self.initial_concentration(side) - self.initial_concentration(
                side, only_diluted=True
            )
            is_endless = not self.initial_concentration(other, only_diluted=True)
            if is_endless and held > self.initial_concentration(other):
                return True
        return False

    # --- Scales ---

    def _area_and_volume(self, surface: Surface) -> Floats:
        """Return a shape's area, and its volume as `FormState.volume` has that: with no caps."""
        return replace(self.problem.volume, caps=0.0).area_and_volume(surface)

    @cached_property
    def _initial_area_and_volume(self) -> Floats:
        """The area of the initial shape, and its volume V0."""
        return self._area_and_volume(self.problem.surface)

    @property
    def _filtration(self) -> float:
        """water_permeability × v_w: the speed of the water per difference of concentration."""
        return float(self.problem.case.compartments.water_permeability or 0) * WATER_VOLUME

    def initial_concentration(self, side: str, only_diluted: bool = False) -> float:
        """Return Σ c per nm³ on one side at the start, or that of the solutes that are not held."""
        problem, network = self.problem, self.problem.network
        case, stored = problem.case, problem.start.values if problem.start else {}
        held = [solute for solute in network.solutes if solute in network.held]
        buffers = lumen_buffers(case) if side == LUMEN and has_lumen_protons(case) else []
        diluted = {s.unknown: network.initial[s] for s in network.free_solutes if s.place == side}
        diluted |= {buffer.total_unknown: buffer.total for buffer in buffers}
        total = sum(float(np.mean(stored.get(name, given))) for name, given in diluted.items())
        return total + sum(network.initial[s] for s in held if s.place == side and not only_diluted)

    @cached_property
    def _resistances(self) -> tuple[float, float]:
        """Estimates of the two things that stop the water, per nm³ of it that has crossed.

        The first is the rise of P / kT, as the membrane is pushed out. The second is the fall of
        Σ c_lumen − Σ c_matrix, as one side is diluted and the other concentrated. They only guide
        the solver's steps.
        """
        problem, (area, _) = self.problem, self._initial_area_and_volume
        scales, volumes = problem.scales, problem.compartments.volumes
        # The pressure per nm of displacement.
        springs = (scales.tension + material(problem.case).tension) / scales.length**2
        if anchoring_length := problem.case.model.anchoring_length:
            springs += scales.energy / anchoring_length**4
        dilution = sum(
            self.initial_concentration(side, only_diluted=True) / volumes[side]
            for side in SIDES
            if side in volumes
        )
        return springs / area / thermal_energy(problem.case), dilution

    @property
    def relaxation_rate(self) -> float:
        """Roughly the rate per s at which water evens out a difference of pressure."""
        return self._filtration * self._initial_area_and_volume[0] * sum(self._resistances)

    # --- Equations ---

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the water W that has crossed, and the pressure P."""
        problem, (area, volume) = self.problem, self._initial_area_and_volume
        length, _, energy = problem.scales
        yield Unknown(
            WATER,
            area * length,
            "nm^3",
            initial=self._area_and_volume(problem.start_shape)[1] - volume,
            space="global",
            evolves=True,
            # A mismatch is judged against a layer of water as thick as the shape's radius.
            balance=Balance(
                is_total=True, resting_amount=length, relaxation_rate=self.relaxation_rate
            ),
            # As for the displacement, of which this is the mean.
            solver=SolverSettings(accuracy=EVOLVING._replace(scale=1e-12), largest_expected=1e-3),
            totals_as=("", WATER_BALANCE_ERROR),
        )
        yield Unknown(
            _PRESSURE,
            energy / length**3,
            space="global",
            role=EnergyRole(is_varied=True, is_multiplier=True),
            solver=SolverSettings(accuracy=None),
        )

    def constraint(self, state: FormState) -> Density:
        """Return −P (V − V0 − W), of which the part V0 + W is spread over the reference."""
        pressure = state[_PRESSURE][0]
        wanted = state.constant(self._initial_area_and_volume[1]) + state[WATER]
        return Density(-pressure * state.volume, pressure * wanted / state.reference_area)

    def _osmotic_difference(self, state: FormState) -> Expr:
        """Return Σ c_lumen − Σ c_matrix per nm³, over the solutes and the dissolved buffers."""
        problem = self.problem
        difference = sum(
            SIDES[solute.place] * concentration(problem, state, solute)
            for solute in problem.network.solutes
            if solute.place in SIDES
        )
        if has_lumen_protons(problem.case):
            protons = LumenProtons.on(problem)
            difference += sum(
                protons.buffer_total(state, each) for each in lumen_buffers(problem.case)
            )
        return difference

    def reactions(self, state: FormState) -> dict[str, Expr]:
        """Return the volume of water that enters the lumen, per time and area."""
        pressure = state[_PRESSURE][0] / state.constant(thermal_energy(self.problem.case))
        driving = self._osmotic_difference(state) - pressure
        return {WATER: state.constant(self._filtration) * driving}

    # --- Outputs and limits ---

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return the osmotic pressure as a density, from whose integral its value is found."""
        thermal = state.constant(thermal_energy(self.problem.case))
        return {OSMOTIC_PRESSURE: thermal * self._osmotic_difference(state)}

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the pressure P, and the osmotic pressure kT (Σ c_lumen − Σ c_matrix)."""
        return {
            FixedVolume.output: solution.values[_PRESSURE][0],
            OSMOTIC_PRESSURE: solution.totals[OSMOTIC_PRESSURE] / solution.totals["area"],
        }

    def breakdown(self, solution: Solution) -> str | None:
        """Return why the model ends, if the lumen or the matrix has lost all of its water."""
        for side, initial in self.problem.compartments.volumes.items():
            if solution.totals[volume_name(side)] < _EMPTY * initial:
                return (
                    f"the {side} has lost {1 - _EMPTY:.0%} of its water. Give it a solute that is "
                    "not held, which concentrates as it shrinks"
                )
        return None
