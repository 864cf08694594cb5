"""The problem to be solved: a case on its initial mesh, with its terms and their unknowns."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from fem_crista.case.material import material
from fem_crista.case.model_kinds import is_paper_model, model_kind
from fem_crista.errors import InputError
from fem_crista.inputs.units import suffix
from fem_crista.physics import TERMS
from fem_crista.symbolic import Expr
from fem_crista.terms.context import Scales, TermContext
from fem_crista.terms.form_state import LocalState
from fem_crista.terms.formulas.probe import Formulas, probe_terms
from fem_crista.terms.guarantees import Guarantees, SolverHints
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.unknowns import Unknown
from fem_crista.terms.user_term import UserTerm


def _summed(parts: Iterable[Mapping[str, Expr]]) -> dict[str, Expr]:
    """Add up some mappings of expressions, name by name."""
    sums: dict[str, Expr] = {}
    for part in parts:
        sums |= {name: sums.get(name, 0) + expression for name, expression in part.items()}
    return sums


@dataclass(frozen=True)
class Problem(TermContext):
    """All that defines the discrete equations of a run. Making one checks every term.

    Attributes:
        field_scales: Scales to use in place of the fields' own, so that a stored state keeps its
            meaning as the values of the case change along a branch.
    """

    field_scales: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        for term in self.terms:
            term.check()
            self._check_model_takes(term)

    def _check_model_takes(self, term: ModelTerm) -> None:
        """Raise InputError if a linear model would get a term wrong, or leave it out."""
        guarantees = term.guarantees
        is_taken = (
            guarantees.in_paper_model if is_paper_model(self.case) else guarantees.linearisable
        )
        if model_kind(self.case).is_first_order and not is_taken:
            raise InputError(
                f"{self.case.origin}: model.mechanics: 'linear', the default, does not take the "
                f"term {term.label}. Use 'nonlinear'."
            )

    @cached_property
    def terms(self) -> list[ModelTerm]:
        """Every term that acts in the case: the package's in their fixed order, then the user's."""
        built_in = [kind for kind in TERMS if issubclass(kind, ModelTerm)]
        terms = [kind.on(self) for kind in built_in if kind.applies(self.case)]
        plain = [kind for kind in self.case.terms if kind not in built_in]
        return terms + [UserTerm.adapting(kind, self) for kind in plain]

    @cached_property
    def guarantees(self) -> Guarantees:
        """The shortcuts of the solver that every term of the case allows."""
        return Guarantees.common_to([term.guarantees for term in self.terms])

    @cached_property
    def hints(self) -> SolverHints:
        """The hints of all terms to the solver, combined."""
        return SolverHints.combined([term.hints for term in self.terms])

    @cached_property
    def formulas(self) -> dict[str, Formulas]:
        """The energy, reactions and other formulas of each user's term, by the name of its table.

        They are symbolic UFL expressions with no mesh behind them. They tell, before any form is
        built, which fields an energy reads and which integrals it holds.
        """
        return probe_terms(self.case)

    @cached_property
    def energy_inputs(self) -> dict[str, set[str]]:
        """The names of the quantities on which each term's energy depends, by term label.

        Terms that guarantee a plain energy are left out, as are all terms on a rigid shape. A term
        whose formulas cannot be probed is taken to depend on the position and on every field.
        """
        if not self.moves:
            return {}
        everything = {"position z", *(field.name for field in self.fields)}
        return {
            term.label: self.formulas[term.label].energy_inputs
            if term.label in self.formulas
            else everything
            for term in self.terms
            if not term.guarantees.plain_energy
        }

    def _with_field_scales(self, fields: Iterable[Unknown]) -> list[Unknown]:
        """Return some unknowns, each with its scale from `field_scales` if that has one."""
        scales = self.field_scales or {}
        return [replace(f, scale=scales[f.name]) if f.name in scales else f for f in fields]

    @cached_property
    def fields(self) -> list[Unknown]:
        """The scalar fields that the terms declare on the membrane, as unknowns."""
        declared = [field for term in self.terms for field in term.fields()]
        return self._with_field_scales(
            field if isinstance(field, Unknown) else Unknown.of_field(field) for field in declared
        )

    @cached_property
    def compartment_fields(self) -> list[Unknown]:
        """The concentrations in the compartments, and the states at the proteins' sites."""
        return self._with_field_scales(f for term in self.terms for f in term.compartment_fields())

    def inputs_of(self, place: str) -> list[str]:
        """Return the unknowns that live elsewhere, and that a term reads or changes in a place."""
        return list(dict.fromkeys(name for term in self.terms for name in term.inputs_of(place)))

    def rates_in(self, place: str, state: LocalState) -> dict[str, Expr]:
        """Return the sum of all terms' rates in a compartment, at the mouth or at the sites."""
        return _summed(term.rates_in(place, state) for term in self.terms)

    def totals_in(self, place: str, state: LocalState) -> dict[str, Expr]:
        """Return the densities that all terms want integrated over such a place, by name."""
        return _summed(term.totals_in(place, state) for term in self.terms)

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        """Every unknown by its name, in the order in which a checkpoint holds them."""
        unknowns = [unknown for term in self.terms for unknown in term.unknowns()]
        unknowns += self.fields + self.compartment_fields
        for name, count in Counter(unknown.name for unknown in unknowns).items():
            if count > 1:
                raise InputError(f"{self.case.origin}: two terms have an unknown named {name!r}.")
        return {unknown.name: unknown for unknown in unknowns}

    @cached_property
    def balanced(self) -> list[Unknown]:
        """The unknowns that are densities with a conservation law."""
        return [unknown for unknown in self.unknowns.values() if unknown.is_balanced]

    @cached_property
    def output_units(self) -> dict[str, str]:
        """The unit of each `Output` of the terms, by its name."""
        return {name: unit for term in self.terms for name, unit in term.output_units().items()}

    @property
    def output_means(self) -> dict[str, str]:
        """For each `Output` of the terms, the name of the history's column that has its mean."""
        return {name: f"{name}_mean{suffix(unit)}" for name, unit in self.output_units.items()}

    @cached_property
    def diffusion_time(self) -> float:
        """The time in s in which the fastest field diffuses one typical length, or infinity."""
        fields = self.fields + self.compartment_fields
        times = [self.sizing.length**2 / f.diffusivity for f in fields if f.diffusivity]
        return min(times, default=math.inf)

    @cached_property
    def scales(self) -> Scales:
        """The units of length, time and energy in which the solvers work.

        The length is the shape's typical length. The other two make the bending modulus κ0 and the
        bulk viscosity η_b equal to 1, or on a rigid shape the largest diffusivity.
        """
        length = self.sizing.length
        if not self.moves:
            time = self.diffusion_time if self.diffusion_time < math.inf else 1.0
            return Scales(length, time, energy=1.0)
        given = material(self.case)
        time = given.bulk_viscosity * length**2 / given.bending_modulus
        return Scales(length, time, energy=given.bending_modulus)
