"""The forces that a `Field` exerts because stretching dilutes it and flow carries it.

A field c keeps its amount as the membrane moves, so the force is the derivative of the energy
∫ w at a fixed amount, and not at a fixed c. The chemical potential μ = ∂w/∂c is the Lagrange
multiplier of that constraint, as it is for a mobile species:

    δ(E − ∫ μ c)/δc = 0

The term −μ c is then a tension. The remaining force is the transpose of the transport in the
field's balance. It is −c ∇μ on the flow if the field is advected, and nothing otherwise. μ has
the same elements as c, so the energy that these forces release equals, on any mesh, the energy
that the transport takes from the field.
"""

from collections.abc import Iterator
from typing import Any

from fem_crista.case.schema import Case
from fem_crista.physics.compressibility import compressible_flow_warning
from fem_crista.symbolic import Expr, Form, ufl
from fem_crista.terms.form_state import Density, FormState
from fem_crista.terms.guarantees import PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import EnergyRole, SolverSettings, Unknown

# Diffusion counts as raising the energy if its net power exceeds this share of its gross power.
_UPHILL = 0.05
# A power below this share of the energy scale per time scale is round-off.
_LEAST_POWER = 1e-9


def potential_name(field: str) -> str:
    """The name of the unknown that holds a field's chemical potential."""
    return f"{field} chemical potential"


def _is_advected(field: Unknown) -> bool:
    """Whether the flow of the lipids carries a field along."""
    return field.balance is not None and field.balance.is_advected


class ChemicalPotentials(ModelTerm):
    """One chemical potential for each `Field` that an energy depends on."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.mechanics != "rigid"

    @property
    def guarantees(self) -> Guarantees:
        """Every shortcut: this term acts only on another term's `Field`, which sets the limits."""
        return PAPER_PHYSICS

    def unknowns(self) -> Iterator[Unknown]:
        """Yield a chemical potential μ for each field on which an energy depends."""
        scales = self.problem.scales
        for field in self.problem.fields_in_energy:
            yield Unknown(
                potential_name(field.name),
                scales.tension / field.scale,
                space=field.space,
                role=EnergyRole(dual_to=field.name, drives_marangoni_flow=True),
                solver=SolverSettings(accuracy=None, test_scale=field.scale / scales.energy),
            )

    def tension(self, state: FormState) -> Any:
        """Return −Σ μ c, which the fields add to the tension because stretching dilutes them."""
        fields = self.problem.fields_in_energy
        return sum(-state[potential_name(field.name)] * state[field.name] for field in fields)

    def constraint(self, state: FormState) -> Density | None:
        """Return what the fields c add to the Lagrangian per area: −Σ μ c, or None with no field.

        Each chemical potential μ is the multiplier that keeps its field's amount while the shape
        varies. The same sum acts as a tension, so `tension` computes it.
        """
        if not self.problem.fields_in_energy:
            return None
        return Density(current=self.tension(state))

    def virtual_power(self, state: FormState, w: Expr) -> Any:
        """Return the power that cancels the Marangoni force −c ∇μ of each field not advected."""
        return sum(
            state.constant(0.0 if _is_advected(field) else -1.0)
            * state[field.name]
            * ufl.dot(state.surface.grad(state[potential_name(field.name)]), w)
            for field in self.problem.fields_in_energy
        )

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield the equation μ = ∂w/∂c of each field's chemical potential."""
        for field in self.problem.fields_in_energy:
            yield state.stationarity(potential_name(field.name))

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return the rate j·∇μ at which each field's flux j changes the energy, and its size."""
        found: dict[str, Expr] = {}
        for field in self.problem.fields_in_energy:
            slope = state.surface.grad(state[potential_name(field.name)])
            power = ufl.dot(state.flux(field.name), slope)
            found[f"{field.name} diffusion power"] = power
            found[f"{field.name} gross diffusion power"] = abs(power)
        return found

    def rate_warnings(self) -> Iterator[str]:
        """Warn that a compressible flow may spread an advected field faster than diffusion."""
        area = self.problem.case.model.area
        for field in self.problem.fields_in_energy:
            if _is_advected(field) and field.diffusivity and area != "inextensible":
                yield compressible_flow_warning(
                    area, f"the field {field.name}, often far faster than its diffusion does"
                )

    def warnings(self, solution: Solution) -> Iterator[str]:
        """Warn of a field with no reactions whose diffusion raises the energy."""
        totals, scales = solution.totals, self.problem.scales
        for name in (field.name for field in self.problem.fields_in_energy):
            gross = totals[f"{name} gross diffusion power"]
            least = max(_UPHILL * gross, _LEAST_POWER * scales.energy / scales.time)
            # A field with reactions is driven in any case.
            if totals[f"{name} diffusion power"] > least and not totals[f"{name} gross"]:
                yield (
                    f"The field {name} diffuses by Fick's law, which here moves it up the energy. "
                    "So the energy can rise with no drive, and a flow can last. A molecule that "
                    "should move down the energy is one of [[species]]."
                )
