"""A scaffold of proteins that holds the initial shape, as a Winkler foundation of springs."""

import math
from collections.abc import Iterator

from fem_crista.case.schema import Case
from fem_crista.physics.constraints import Pressure
from fem_crista.symbolic import Expr, Form
from fem_crista.terms.form_state import Data, Density, FormState
from fem_crista.terms.guarantees import PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.unknowns import SHAPE


class Scaffold(ModelTerm):
    """The energy −p ξ + k ξ²/2 per initial area, where p cancels the forces on the initial shape.

    Without a scaffold p and k are zero, so that one compiled form serves both cases.
    """

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.mechanics != "rigid"

    @property
    def guarantees(self) -> Guarantees:
        return PAPER_PHYSICS

    def _initial_force(self, state: FormState, test: Expr) -> Form:
        """Return the weak form of the net force on the initial shape, which defines p.

        A given pressure is left out, since it is a load that the scaffold yields to.
        """
        force = state.variation(SHAPE, test)
        if not self.problem.case.model.pressure:
            return force
        load = state.surface.integral(Pressure.on(self.problem).energy(state).current)
        return force - state.variation(SHAPE, test, load)

    def data(self) -> Iterator[Data]:
        """Yield the load p with which the scaffold holds the initial shape."""
        scale = self.problem.scales.tension / self.problem.scales.length
        equation = self._initial_force if self.problem.case.model.scaffold else None
        yield Data("scaffold_load", scale, equation=equation)

    def energy(self, state: FormState) -> Density:
        """Return −p ξ + k ξ²/2, with the stiffness k = κ0 / anchoring_length⁴."""
        length, xi = self.problem.case.model.anchoring_length or math.inf, state.along_director
        stiffness = state.constant(self.problem.scales.energy / length**4)
        return Density(reference=(stiffness * xi / 2 - state.data("scaffold_load")) * xi)
