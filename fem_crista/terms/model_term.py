"""`ModelTerm`: the one kind of term that the solver sees. None of this is public.

The solver names no term. It calls each method below on every term, and adds up the results. Every
method has a default that adds nothing, and every shortcut is off until a term opts in to it.
"""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

from fem_crista.case.schema import Case
from fem_crista.configuration.reference import Reference
from fem_crista.frames import Floats, Indices
from fem_crista.inputs.key_tables import Faults
from fem_crista.mesh.surface import Surface
from fem_crista.symbolic import Expr, Form
from fem_crista.terms.context import TermContext
from fem_crista.terms.form_state import Data, Density, FormState, LocalState
from fem_crista.terms.formulas.probe import configured, placed_keys
from fem_crista.terms.guarantees import Guarantees, SolverHints
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.term import Output, Term
from fem_crista.terms.unknowns import Unknown

# The name of an unknown, the nodes at which it is zero, and the components that are.
type FixedValues = tuple[str, Indices, int | slice]

_MISSPELT = 0.85  # the similarity between two names at which one is taken for a slip


def with_constants[T: Term](term: T, state: FormState) -> T:
    """Return a copy of a term with its parameters as UFL constants, and its lists as densities."""
    constants = {name: state.constant(getattr(term, name)) for name in term._keys()}
    densities = {name: state.density(f"{term._table()}.{name}") for name in placed_keys(term)}
    return term._with(**constants | densities)


class ModelTerm(Term):
    """A piece of physics with access to the whole model: unknowns, constraints and equations.

    It has the methods of a user's `Term` too, whose `state` is here a `FormState`, and whose
    `fields` may yield an `Unknown` in place of a `Field`.

    A term that declares a `Parameter` gets a table of its own in the case, and acts when that is
    there. Its `moduli`, `energy`, `reactions`, `rate_law` and outputs are then checked as a user's
    are, and size the default mesh. A term whose keys are in the schema reads them from
    `self.problem.case`, and overrides `applies`.

    Attributes:
        problem: The case on its mesh.
        rules: Functions that each yield the faults of a case's keys, when the case is read.
        is_pointwise: For a term with parameters: whether those methods use only what a user's
            `State` offers. Set it to False to use gradients there, and so to forgo the checks.
    """

    problem: TermContext
    rules: ClassVar[tuple[Callable[[Case], Faults], ...]] = ()
    is_pointwise: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        """Refuse a method whose name is nearly that of a hook, since it would never be called."""
        hooks = [name for name in dir(ModelTerm) if not name.startswith("_")]
        for name, value in vars(cls).items():
            is_method = inspect.isfunction(value) or isinstance(value, property | classmethod)
            if is_method and name not in hooks and not name.startswith("_"):
                for meant in difflib.get_close_matches(name, hooks, n=1, cutoff=_MISSPELT):
                    raise TypeError(f"{cls.__name__}.{name} is never called. Name it {meant}.")

    # --- Setting up ---

    @classmethod
    def applies(cls, case: Case) -> bool:
        """Whether the term acts in a case. By default it does if the case has its table."""
        if not cls._keys():
            raise TypeError(f"{cls.__name__} declares no Parameter, so it must override `applies`.")
        return cls in case.terms

    @classmethod
    def on(cls, problem: TermContext) -> Self:
        """Return the term as a part of a problem, with its parameters' values from the case."""
        if cls._keys():
            return configured(cls, problem.case)._with(problem=problem)
        return cls._from(None, problem=problem)

    @property
    def label(self) -> str:
        """The term's name in messages and outputs: that of its own table, or else of its class.

        A table's name has no capitals, so a user's term can share no label with the package's.
        """
        return self._table() if self._keys() else type(self).__name__

    @property
    def guarantees(self) -> Guarantees:
        """The shortcuts that the solver may take with this term. By default there are none."""
        return Guarantees()

    @property
    def hints(self) -> SolverHints:
        """What the solver should know of this term besides its equations."""
        return SolverHints()

    def check(self) -> None:
        """Raise InputError, or add to `problem.warnings`, for what only the mesh can show."""

    def unknowns(self) -> Iterable[Unknown]:
        """Yield the term's unknowns other than its `fields`. These may use `problem.scales`."""
        return ()

    def compartment_fields(self) -> Iterable[Unknown]:
        """Yield the term's concentrations in compartments, and its states at proteins' sites."""
        return ()

    def inputs_of(self, place: str) -> Iterable[str]:
        """Yield the unknowns that live elsewhere, and that the term reads or changes in a place.

        The place is the membrane, the sites or the mouth. It gets a copy of each such unknown.
        """
        return ()

    def data(self) -> Iterable[Data]:
        """Yield the nodal functions that the term finds once, on the initial shape."""
        return ()

    def fixed(self, reference: Reference) -> Iterable[FixedValues]:
        """Yield the Dirichlet conditions, each of which holds a stored number at zero."""
        return ()

    def initial_expressions(self, state: FormState) -> Mapping[str, Expr]:
        """Return the initial values that are not uniform, as UFL, by the unknown's name."""
        return {}

    def initial_arrays(self) -> Mapping[str, Floats]:
        """Return the initial values that are not uniform, as stored numbers.

        Those on the membrane are at the nodes of `problem.start_shape`.
        """
        return {}

    def last_values(self, solution: Solution) -> Mapping[str, Floats]:
        """Return what a later run will find in `problem.start.state`, besides the unknowns."""
        return {}

    # --- Equations ---

    def in_forms(self, state: FormState) -> Self:
        """Return the copy of the term on which the methods that take this `state` are called."""
        return with_constants(self, state)

    def quantities(self, state: FormState) -> Mapping[str, Expr]:
        """Return what `state[name]` should offer besides the unknowns, such as the pH."""
        return {}

    def curvature(self, state: FormState) -> Expr | None:
        """Return C, if this is the term whose unknowns carry the curvature."""
        return None

    def constraint(self, state: FormState) -> Density | None:
        """Return multiplier × constraint. It acts as an energy does, but is not reported."""
        return None

    def applied_moment(self, state: FormState) -> Expr:
        """Return the derivative of the term's `constraint` with respect to the curvature."""
        return 0

    def virtual_power(self, state: FormState, w: Expr) -> Expr:
        """Return the power per area, in the virtual flow w, of the term's friction."""
        return 0

    def rates_in(self, place: str, state: LocalState) -> Mapping[str, Expr]:
        """Return, for balanced unknowns, their gains in a place other than the membrane's cells.

        In a compartment they are per volume. At the sites and at the mouth they are per area. The
        same formula serves whether a compartment is resolved or mixed.
        """
        return {}

    def bound(self, state: FormState) -> Mapping[str, Expr]:
        """Return, for balanced fields, an immobile amount that is in equilibrium with each."""
        return {}

    def fluxes(self, state: FormState) -> Mapping[str, Expr]:
        """Return, for balanced fields, a flux relative to the lipids. All terms' fluxes add up."""
        return {}

    def turnover(self, state: FormState) -> Mapping[str, Expr]:
        """Return, for balanced fields, the gains and losses that cancel in a reversible reaction.

        A balance error is relative to the gross rates, which include these.
        """
        return {}

    def integrands(self, state: FormState) -> Mapping[str, Expr]:
        """Return, for global unknowns, the density whose integral over each piece each one is."""
        return {}

    def equations(self, state: FormState) -> Iterable[Form]:
        """Yield the residuals that follow neither from the Lagrangian nor from a balance."""
        return ()

    def linear_inputs(self) -> Mapping[str, Callable[[Floats], Floats]]:
        """Return the nodal fields through which a `linearisable` term acts on the mechanics.

        Each has a function that maps its stored numbers to those that would have the same effect
        if that effect kept its slope at zero.
        """
        return {}

    # --- Outputs ---

    def tension(self, state: FormState) -> Expr:
        """Return what the term adds to the reported tension, besides the σ of its `moduli`."""
        energy = self.energy(state) if self.label in self.problem.formulas else None  # type: ignore[arg-type]
        return 0 if energy is None else energy

    def multiplier_tension(self, solution: Solution) -> Floats | float:
        """Return the tension at the nodes that the multiplier of a constraint on the area adds."""
        return 0.0

    def output_units(self) -> dict[str, str]:
        """Return the unit of each method that is marked as an `Output`, by the method's name."""
        return {name: output._unit for name, output in self._declared(Output).items()}

    def output_formulas(self, state: FormState) -> dict[str, Expr]:
        """Return the formula of each method that is marked as an `Output`, by the method's name."""
        return {name: getattr(self, name)(state) for name in self.output_units()}

    def totals(self, state: FormState) -> Mapping[str, Expr]:
        """Return densities, by name, whose integrals each `Solution` will have in `totals`."""
        return {}

    def totals_in(self, place: str, state: LocalState) -> Mapping[str, Expr]:
        """Return densities whose integrals over a place, as of `rates_in`, add to the `totals`."""
        return {}

    def measures(self, solution: Solution) -> Mapping[str, float]:
        """Return the term's columns of history.csv."""
        return {}

    def added_energy(self, solution: Solution) -> float:
        """Return what the term adds to the reported energy in pN nm, besides its `energy`."""
        return 0.0

    @property
    def mapped_totals(self) -> Mapping[str, str]:
        """The densities of `totals` that are output fields too, each by the name of its field."""
        return {}

    def point_data(self, solution: Solution) -> Mapping[str, Floats]:
        """Return the term's output fields, at the nodes."""
        return {}

    def volume_data(self, compartment: str, solution: Solution) -> Mapping[str, Floats]:
        """Return the term's output fields in a resolved compartment, at the nodes of its mesh."""
        return {}

    def derived(self, data: Mapping[str, Floats]) -> Mapping[str, Floats]:
        """Return output fields that follow from others point by point, and are not interpolated."""
        return {}

    def mode_fields(self, mode: Values, solution: Solution) -> Mapping[str, Any]:
        """Return the output fields that show a mode, which is a complex change of the state."""
        return {}

    # --- Limits ---

    def breakdown(self, solution: Solution) -> str | None:
        """Return why the model ends at this state, or None if it still holds."""
        return None

    def warnings(self, solution: Solution) -> Iterable[str]:
        """Yield warnings about the last state of a run."""
        return ()

    def rate_warnings(self) -> Iterable[str]:
        """Yield warnings about how fast things happen, which do not bear on a steady state."""
        return ()

    def indeterminacy(self, surface: Surface) -> str | None:
        """Return the key at fault and why, if a multiplier is arbitrary on this shape."""
        return None


def has_own_table(term: type[Term]) -> bool:
    """Whether one of the package's terms needs a table that the schema of a case lacks."""
    return bool(term._keys()) or not issubclass(term, ModelTerm)
