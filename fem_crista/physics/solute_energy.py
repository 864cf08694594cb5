"""The free energy of the solutes and of the proteins' states, in a case with osmosis.

    F / kT = Σ V c ( ln(c / c*) − 1 ) + Σ ∫ ρ ( ln(ρ / ρ*) − 1 ) dA − Σ V c_held

The first two sums are the energies of ideal mixtures, measured from a state c*, ρ* in which every
reaction balances. The last is the work against the solutes that are held. Water, carriers and
reactions all lower the sum of F and the membrane's energy. A driven network has no c*, and no F.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fem_crista.case.model_kinds import has_osmosis
from fem_crista.case.schema import Case
from fem_crista.chemistry.equilibrium import equilibrium_logarithms
from fem_crista.chemistry.network import thermal_energy
from fem_crista.chemistry.outputs import volume_name
from fem_crista.frames import Floats
from fem_crista.inputs.equations import Reactant
from fem_crista.physics.osmosis import SIDES, WATER
from fem_crista.physics.reactions import Reactions
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution

_TRACE = 1e-300  # in place of a concentration of zero, at which c ln c vanishes


class SoluteEnergy(ModelTerm):
    """Reports the solutes' free energy, from 0 at the start. It adds no equation and no force."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return has_osmosis(case) and equilibrium_logarithms(case) is not None

    @property
    def guarantees(self) -> Guarantees:
        return ALL_SHORTCUTS

    @cached_property
    def _equilibrium(self) -> dict[Reactant, float]:
        """ln c* of each solute that is not held, and ln ρ* of each state."""
        return equilibrium_logarithms(self.problem.case) or {}

    def _mixing(self, reactant: Reactant, values: Floats | float, sizes: Floats | float) -> float:
        """Return Σ size × c (ln(c / c*) − 1), for some concentrations or densities c."""
        values = np.maximum(values, _TRACE)
        return float(np.sum(sizes * values * (np.log(values) - self._equilibrium[reactant] - 1)))

    def _of_mixtures(
        self,
        concentrations: Mapping[Reactant, Floats | float],
        volumes: Mapping[str, float],
        states: Mapping[Reactant, Floats],
    ) -> float:
        """Return the first two sums of F / kT: of the solutes that are not held, and the states."""
        solutes, areas = self.problem.network.free_solutes, self.problem.sites.areas
        of_solutes = sum(self._mixing(s, concentrations[s], volumes[s.place]) for s in solutes)
        return of_solutes + sum(self._mixing(s, density, areas) for s, density in states.items())

    @cached_property
    def _at_start(self) -> float:
        """The value of `_of_mixtures` with the case's own initial values."""
        problem, densities = self.problem, self.problem.sites.densities
        states = {first: densities[name] for name, (first, *_) in problem.network.states.items()}
        return self._of_mixtures(problem.network.initial, problem.compartments.volumes, states)

    def added_energy(self, solution: Solution) -> float:
        """Return F in pN nm, less its value at the start."""
        problem, network = self.problem, self.problem.network
        of_mixtures = self._of_mixtures(
            {solute: solution.values[solute.unknown] for solute in network.free_solutes},
            {place: solution.totals[volume_name(place)] for place in problem.compartments.volumes},
            Reactions.on(problem).state_densities(solution),
        )
        held = [solute for solute in network.solutes if solute in network.held]
        held_difference = sum(SIDES.get(s.place, 0) * network.initial[s] for s in held)
        work = held_difference * float(solution.values[WATER])
        return thermal_energy(problem.case) * (of_mixtures - self._at_start - work)

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the solutes' part of the free energy, as a column of its own."""
        return {"solute_energy_pN_nm": self.added_energy(solution)}
