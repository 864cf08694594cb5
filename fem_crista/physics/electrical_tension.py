"""The tension of the charged membrane: Lippmann's energy −capacitance Δψ² / 2 per area.

A capacitor that gains area holds its charge at a lower energy, so the tension is negative. The
force is the same at a fixed charge as at a fixed potential.
"""

from dataclasses import replace

from fem_crista.case.schema import Case
from fem_crista.inputs.units import in_unit
from fem_crista.laws import Moduli
from fem_crista.terms.form_state import FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees
from fem_crista.terms.model_term import ModelTerm


class ElectricalTension(ModelTerm):
    """Adds −capacitance Δψ² / 2 to the tension σ."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.energetics is not None and case.energetics.electrical_tension

    @property
    def guarantees(self) -> Guarantees:
        return replace(ALL_SHORTCUTS, linearisable=False)

    @property
    def per_squared_potential(self) -> float:
        """−capacitance / 2: the tension in pN/nm at a potential of 1 mV."""
        assert self.problem.case.energetics is not None
        return -in_unit(self.problem.case.energetics.capacitance, "uF/cm^2", "pN/nm/mV^2") / 2

    def moduli(self, state: FormState) -> Moduli:
        """Return the electrical tension, as a change of σ alone."""
        return Moduli(0, state.constant(self.per_squared_potential) * state["potential"] ** 2, 0)
