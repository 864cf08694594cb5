"""Proteins that hold the initial shape."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fem_crista.inputs.key_tables import Size, Switch, Table, key
from fem_crista.terms.built_in import SHAPE, BuiltIn, Data, Density
from fem_crista.terms.constraints import Pressure

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.models.nonlinear.state import FormState


class ScaffoldKeys(Table):
    scaffold: Switch = key("Proteins hold the initial shape at h = 0 and with no pressure.", False)
    anchoring_length: Size = key(
        "The scaffold's stiffness is κ0 over this length to the fourth power. "
        "The default is the shape's typical radius of curvature."
    )


def _at_rest(state: FormState, test: Expr) -> Form:
    """The force on the initial shape, which the scaffold cancels. A given pressure is left out,
    since it is a load that the scaffold yields to."""
    problem, force = state.functions.problem, state.variation(SHAPE, test)
    if not problem.case.model.pressure:
        return force
    load = state.surface.integral(problem.term(Pressure).energy(state).current)
    return force - state.variation(SHAPE, test, load)


class Scaffold(BuiltIn):
    """−p ξ + k ξ²/2 per initial area, where p cancels the forces on the initial shape.

    Without a scaffold p and k are zero, so that one compiled form serves both.
    """

    def data(self) -> Iterator[Data]:
        scale = self.problem.scales.tension / self.problem.scales.length
        yield Data(
            "scaffold_load", scale, equation=_at_rest if self.problem.case.model.scaffold else None
        )

    def energy(self, state: FormState) -> Density:
        length, xi = self.problem.case.model.anchoring_length or math.inf, state.along_director
        stiffness = state.constant(self.problem.scales.energy / length**4)
        return Density(reference=(stiffness * xi / 2 - state.data("scaffold_load")) * xi)
