"""A user's `Term` as a `ModelTerm`, with the unknowns that the integrals in its energy need.

An energy ∫ w(I) dA that holds an integral I = ∫ f dA is not local. It is made local by taking I
as an unknown, and adding the constraint λ (∫ f dA − I). A stationary Lagrangian then gives

    I = ∫ f dA,        λ = ∫ ∂w/∂I dA,

and λ f acts as one more energy per area. If f = a + b C holds the curvature, the bending moment
gains M₁ = λ b. The Jacobian stays sparse but for two rows and columns for each integral and piece.

The solver calls only the documented methods of a user's class, which may have others of any name.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from fem_crista.inputs.equations import MEMBRANE
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import exact_samples, pieces
from fem_crista.symbolic import Expr, ufl
from fem_crista.terms.context import TermContext
from fem_crista.terms.form_state import Density, FormState
from fem_crista.terms.formulas.integral_sizes import integral_sizes
from fem_crista.terms.formulas.probe import CURVATURE, Formulas, configured
from fem_crista.terms.guarantees import Guarantees
from fem_crista.terms.model_term import ModelTerm, with_constants
from fem_crista.terms.solution import Solution
from fem_crista.terms.term import Enzyme, Field, Output, Term
from fem_crista.terms.unknowns import SolverSettings, Unknown

# An integral, or its multiplier, may exceed its scale by this factor. Far beyond that, growth rates
# come out wrong.
_MOST_OVER_SIZE = 1e8


@dataclass
class _EnergyState:
    """The `State` that a term's `energy` gets. It records each integrand that the term asks for.

    Its curvature is a variable with the value zero. So a recorded integrand f = a + b C has the
    value a, and its derivative with respect to that variable is b.
    """

    state: FormState
    curvature: Expr
    integrals: list[Expr]
    integrands: list[Expr] = field(default_factory=list)

    def __getattr__(self, name: str) -> Expr:
        return getattr(self.state, name)

    def __getitem__(self, name: str) -> Expr:
        return self.state[name]

    def integral(self, density: Expr) -> Expr:
        """Record an integrand, and return the unknown that stands for its integral."""
        self.integrands.append(ufl.as_ufl(density))
        return self.integrals[len(self.integrands) - 1]


@dataclass(frozen=True)
class _Integral:
    """One integral I = ∫ (a + b C) dA in an energy, with its multiplier λ, as UFL expressions."""

    value: Expr  # I, as a variable to differentiate by
    multiplier: Expr  # λ
    flat_part: Expr  # a
    slope: Expr | None  # b, or None if the integrand does not hold the curvature

    def integrand(self, state: FormState) -> Expr:
        """Return a + b C."""
        if self.slope is None:
            return self.flat_part
        return self.flat_part + self.slope * state.curvature


class UserTerm(ModelTerm):
    """Adapts a plain `Term` to the solver's interface."""

    _inner: Term
    # The energy and its integrals. They are found at first use, on the copy that `in_forms` makes.
    _energy_written: tuple[Expr | None, list[_Integral]] | None = None

    @classmethod
    def adapting(cls, kind: type[Term], problem: TermContext) -> Self:
        """Return the term of a class, with its parameters' values from the problem's case."""
        return cls._from(None, problem=problem, _inner=configured(kind, problem.case))

    @property
    def label(self) -> str:
        """The name of the user's term's table in the case."""
        return self._inner._table()

    @property
    def guarantees(self) -> Guarantees:
        """A `Term` can add no flux and no equation. Nothing else is known of it."""
        return Guarantees(linear_transport=True)

    @property
    def _formulas(self) -> Formulas:
        """The symbolic formulas of the user's term, as found when the case was checked."""
        return self.problem.formulas[self.label]

    def _integral_names(self, number: int) -> tuple[str, str]:
        """Return the names of the unknowns I and λ of one of the energy's integrals."""
        return f"{self.label} integral {number}", f"{self.label} multiplier {number}"

    def fields(self) -> Iterable[Field]:
        """Yield each `Field` that the user's term declares."""
        return self._inner.fields()

    def unknowns(self) -> Iterator[Unknown]:
        """Yield I and λ for each integral in the energy, with one value on each piece."""
        if not self._formulas.integrands:
            return
        surface, scales = self.problem.surface, self.problem.scales
        groups = tuple(range(pieces(surface).max() + 1))
        area = exact_samples(surface).areas.sum() / len(groups)
        sizes = integral_sizes(self._formulas, surface, area, scales.length, self.problem.fields)
        for number, size in enumerate(sizes):
            integral, multiplier = self._integral_names(number)
            pair = (integral, size, size), (multiplier, scales.energy / size, 0.0)
            for name, scale, initial in pair:
                yield Unknown(
                    name,
                    scale,
                    initial=initial,
                    space="global",
                    size=len(groups),
                    groups=groups,
                    solver=SolverSettings(test_scale=1 / scale),
                )

    def inputs_of(self, place: str) -> list[str]:
        """Return the solutes that the user's formulas may read or change beside the membrane."""
        offered = self._formulas.symbols.fields if place == MEMBRANE else {}
        return [name for name in offered if name in self.problem.unknowns]

    def in_forms(self, state: FormState) -> Self:
        """Return a copy for one state, in which the user's parameters are UFL constants."""
        return self._with(_inner=with_constants(self._inner, state), _energy_written=None)

    def _energy_and_integrals(self, state: FormState) -> tuple[Expr | None, list[_Integral]]:
        """Call the user's `energy` once, and return its result with the integrals that it holds."""
        if self._energy_written is None:
            names = [
                self._integral_names(number) for number in range(len(self._formulas.integrands))
            ]
            values = [ufl.variable(state[value]) for value, _ in names]
            curvature = ufl.variable(state.constant(0.0)) if names else None
            recording: Any = _EnergyState(state, curvature, values)
            energy, integrals = self._inner.energy(recording), []
            for number, integrand in enumerate(recording.integrands):
                is_curved = CURVATURE in self._formulas.names_in(self._formulas.integrands[number])
                slope = ufl.diff(integrand, curvature) if is_curved else None
                multiplier = state[names[number][1]]
                integrals.append(_Integral(values[number], multiplier, integrand, slope))
            self._energy_written = energy, integrals
        return self._energy_written

    def energy(self, state: Any) -> Expr | None:
        """Return the user's energy per area, with an unknown in place of each integral."""
        return self._energy_and_integrals(state)[0]

    def moduli(self, state: Any) -> Moduli | None:
        """Return what the user's term adds to κ, σ and C0."""
        return self._inner.moduli(state)

    def reactions(self, state: Any) -> Mapping[str, Expr]:
        """Return the user's reaction rates, by the name of each field."""
        return self._inner.reactions(state)

    def rate_law(self, state: Any, enzyme: Enzyme) -> Expr | None:
        """Return the user's rate law for an enzyme, or None for the usual law."""
        return self._inner.rate_law(state, enzyme)

    def constraint(self, state: FormState) -> Density | None:
        """Return Σ λ f, over the energy's integrals I = ∫ f dA with their multipliers λ.

        The rest of each constraint, −λ I, exerts no force.
        """
        integrals = self._energy_and_integrals(state)[1]
        if not integrals:
            return None
        return Density(sum(each.multiplier * each.integrand(state) for each in integrals))

    def applied_moment(self, state: FormState) -> Expr:
        """Return the bending moment Σ λ b of the integrals ∫ (a + b C) dA, with multipliers λ."""
        integrals = self._energy_and_integrals(state)[1]
        return sum(each.multiplier * each.slope for each in integrals if each.slope is not None)

    def integrands(self, state: FormState) -> dict[str, Expr]:
        """Return the densities whose integrals define the unknowns of the energy's integrals.

        For an integral I = ∫ f dA the density is f. For its multiplier λ it is ∂w/∂I.
        """
        found = {}
        for number, integral in enumerate(self._energy_and_integrals(state)[1]):
            value, multiplier = self._integral_names(number)
            found[value] = integral.integrand(state)
            found[multiplier] = ufl.diff(state.lagrangian_density.current, integral.value)
        return found

    def tension(self, state: FormState) -> Expr:
        """Return w + Σ λ a, which is what the energy costs per added area of a flat membrane."""
        energy, integrals = self._energy_and_integrals(state)
        own = 0 if energy is None else energy
        return own + sum(each.multiplier * each.flat_part for each in integrals)

    def breakdown(self, solution: Solution) -> str | None:
        """Return a message if an integral is so far from its scale that results are unsafe."""
        for number in range(len(self._formulas.integrands)):
            pair = self._integral_names(number)
            if any(abs(solution.stored[name]).max() > _MOST_OVER_SIZE for name in pair):
                return (
                    f"Integral {number + 1} in the energy of [{self.label}] differs by orders of "
                    "magnitude from what the initial state suggests, so the "
                    "equations are too badly scaled to trust. Give each Field a `scale` near its "
                    "values. Or add a constant of its usual size to the integrand, and subtract "
                    "that constant times state.integral(1)."
                )
        return None

    def output_units(self) -> dict[str, str]:
        """Return the unit of each `Output` of the user's term, by the method's name."""
        return {name: output._unit for name, output in self._inner._declared(Output).items()}

    def output_formulas(self, state: FormState) -> dict[str, Expr]:
        """Return the UFL of each `Output` of the user's term, by the method's name."""
        return {name: getattr(self._inner, name)(state) for name in self.output_units()}
