"""The formulas of a term, found by calling its methods with a `State` whose values are symbols."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from fem_crista.case.acidity import has_ph, has_surface_protons
from fem_crista.case.placements import total_rate
from fem_crista.case.schema import Case
from fem_crista.case.tables.compartments import CYTOSOL
from fem_crista.case.tables.energetics import KINDS
from fem_crista.case.tables.placement import Placed
from fem_crista.chemistry.network import network
from fem_crista.errors import InputError
from fem_crista.inputs.units import BASES, base_unit_powers
from fem_crista.laws import Moduli
from fem_crista.symbolic import Expr, symbols, ufl
from fem_crista.terms.term import Enzyme, Output, Term

type Powers = dict[str, int]  # a unit, as the power of each base unit

CURVATURE = "curvature"
# How the label of each kind of formula begins. Checkpoints hold the first two.
REACTION, RATE_LAW, OUTPUT, INTEGRAND = (
    "the reaction of",
    "the rate law of",
    "the output",
    "integrand",
)
# Each adds two dense rows and columns to the Jacobian, for each piece.
MAX_INTEGRALS = 8

_ENZYME_UNITS = {
    "enzyme.stall": "mV",
    "enzyme.protons_per_cycle": "",
    "enzyme.proton_motive_force": "mV",
    "enzyme.thermal_voltage": "mV",
}
_MODULI_UNITS = Moduli("pN*nm", "pN/nm", "1/nm")
_HINT = (
    " Build formulas with arithmetic and the functions of `ufl`, not those of math or numpy. "
    "A Placed key serves in `reactions` only."
)


def _powers(*units: str) -> Powers:
    """Return the power of each base unit in the product of some units."""
    return {base: sum(base_unit_powers(unit)[base] for unit in units) for base in BASES}


def is_mechanical(label: str) -> bool:
    """Whether a formula's label is that of the energy, a modulus, or an integrand in the energy."""
    return not label.startswith((REACTION, RATE_LAW, OUTPUT))


def placed_keys(term: Term) -> list[str]:
    """Return the names of a term's `Placed` keys."""
    return list(term._declared(Placed))


def configured[T: Term](kind: type[T], case: Case) -> T:
    """Return a term with its parameters' values from a case. A `Placed` key is its total rate."""
    term = kind._from(getattr(case, kind._table()))
    totals = {
        name: sum(total_rate(entry, case) for entry in getattr(term, name))
        for name in placed_keys(term)
    }
    return term._with(**totals)


def pointwise_terms(case: Case) -> list[Term]:
    """Return those of a case's terms whose laws use only what a user's `State` offers."""
    return [configured(kind, case) for kind in case.terms if _is_pointwise(kind)]


def _is_pointwise(kind: type[Term]) -> bool:
    """Whether a class is a plain `Term`, or one of the package's that has not opted out."""
    is_built_in = kind.__module__.startswith("fem_crista.")
    return getattr(kind, "is_pointwise", True) if is_built_in else True


def built_in_fields(case: Case) -> dict[str, str]:
    """Return the unit of each field that a `State` has without any further term, by its name."""
    units = {}
    if has_surface_protons(case):
        units["h"] = "1/nm^2"
    if has_ph(case):
        units["ph"] = ""
    if case.energetics is not None:
        units["potential"] = "mV"
    units |= {species.output: "" for species in case.species}
    return units | {s.unknown: "1/nm^3" for s in network(case).solutes if s.place != CYTOSOL}


@contextlib.contextmanager
def blamed_on(term: Term, case: Case) -> Iterator[None]:
    """Turn an error in a term's own code, or in a check of it, into an InputError naming it."""
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        hint = "" if isinstance(error, ValueError) else _HINT
        message = f"{case.origin}: {term._table()}: {str(error).rstrip('.')}.{hint}"
        raise InputError(message) from error


class Symbols:
    """One symbol for each thing that a term's formulas may hold.

    A checkpoint holds formulas as text, in which a symbol is known by its position. So the order
    is fixed: places, fields, the enzyme, the parameters, the curvature and the integrals.

    Attributes:
        units: The unit of each symbol, by its name and in that order. An integral has none here.
        by_name: The symbols. That of the parameter k is named "self.k".
    """

    def __init__(self, term: Term, case: Case, field_units: Mapping[str, str]) -> None:
        """Create the symbols of a term in a case, given the unit of each field by its name."""
        self.places = {"z": "nm", "r": "nm", "drive": ""}
        if case.model.domain == "surface":
            self.places |= {"x": "nm", "y": "nm"}
        self.fields = dict(field_units)
        self.enzyme_kinds = [kind for kind in KINDS if getattr(case.energetics, f"{kind}s", ())]
        parameters = {}
        for name, key in term._keys().items():
            unit = getattr(key, "_unit", "")
            parameters[f"self.{name}"] = _powers(unit, "1/nm^2" if isinstance(key, Placed) else "")
        # The brackets are there since a user's field may have the name of a place, such as "x".
        variables = self.places | {f"[{name}]": unit for name, unit in field_units.items()}
        variables |= _ENZYME_UNITS if self.enzyme_kinds else {}
        self.units = {name: base_unit_powers(unit) for name, unit in variables.items()} | parameters
        self.units[CURVATURE] = base_unit_powers("1/nm")
        self.units |= {
            f"integral {number}": base_unit_powers("") for number in range(MAX_INTEGRALS)
        }
        self.by_name = dict(zip(self.units, symbols(len(self.units)), strict=True))

    def name_of(self, node: Expr) -> str | None:
        """Return the name of the symbol that a node of a formula is, or None if it is none."""
        is_symbol = isinstance(node, ufl.classes.Indexed) and isinstance(
            node.ufl_operands[0], ufl.classes.SpatialCoordinate
        )
        return list(self.units)[int(node.ufl_operands[1][0])] if is_symbol else None

    def names_in(self, formula: Expr) -> set[str]:
        """Return the names of the symbols that a formula holds."""
        indexed = ufl.algorithms.extract_type(formula, ufl.classes.Indexed)
        return {name for node in indexed if (name := self.name_of(node))}


@dataclass
class _SymbolicState:
    """A `State` of symbols. With a list of `integrands`, it records the integrals asked for."""

    symbols: Symbols
    drive: Expr
    integrands: list[Expr] | None = None

    def __getattr__(self, name: str) -> Expr:
        known = [*self.symbols.places, CURVATURE]
        if name not in known:
            raise ValueError(f"the state has no {name!r} here, only {', '.join(known)}")
        return self.symbols.by_name[name]

    def __getitem__(self, name: str) -> Expr:
        if name not in self.symbols.fields:
            raise ValueError(f"there is no field {name!r}. The fields are {[*self.symbols.fields]}")
        return self.symbols.by_name[f"[{name}]"]

    def integral(self, density: Expr) -> Expr:
        """Record an integrand, and return the symbol that stands for its integral."""
        if self.integrands is None:
            raise ValueError("state.integral serves in `energy` only")
        if len(self.integrands) == MAX_INTEGRALS:
            raise ValueError(f"the limit is {MAX_INTEGRALS} integrals in an energy")
        self.integrands.append(ufl.as_ufl(density))
        return self.symbols.by_name[f"integral {len(self.integrands) - 1}"]


def quiet_evaluation() -> AbstractContextManager[Any]:
    """Return a context in which UFL does not warn of a trial point outside a formula's domain."""
    return warnings.catch_warnings(action="ignore")


def evaluate(formula: Expr, point: Sequence[float]) -> Any:
    """Return the value of a formula with no derivative in it, at one value for each symbol."""
    return formula.evaluate(tuple(point), {}, (), ufl.utils.stacks.StackDict())


@dataclass
class Formulas:
    """All that one term computes, as expressions in its `symbols`.

    Attributes:
        term: With its parameters as numbers.
        symbols: Those in which the formulas are written.
        expressions: Each formula by a label for messages, such as "the reaction of c".
        units: The unit that each formula must have, by the same label. An integrand may have any.
        integrands: Those of the integrals in the energy, in the order in which it asks for them.
    """

    term: Term
    symbols: Symbols
    expressions: dict[str, Expr] = field(default_factory=dict)
    units: dict[str, Powers] = field(default_factory=dict)
    integrands: list[Expr] = field(default_factory=list)

    def names_in(self, formula: Expr) -> set[str]:
        """Return the names of the symbols that a formula holds. A field's is in brackets."""
        return self.symbols.names_in(formula)

    def constant_value(self, formula: Expr) -> float | None:
        """Return the value of a formula of numbers and parameters alone, and None of any other."""
        known = {f"self.{name}": getattr(self.term, name) for name in self.term._keys()}
        if not self.names_in(formula) <= known.keys():
            return None
        point = [known.get(name, 0.0) for name in self.symbols.units]
        with quiet_evaluation(), contextlib.suppress(ArithmeticError, TypeError, ValueError):
            value = float(evaluate(ufl.algorithms.expand_derivatives(formula), point))
            return value if math.isfinite(value) else None
        return None

    @property
    def energy_inputs(self) -> set[str]:
        """The fields and the coordinates on which the energy and the moduli depend."""
        mechanical = [f for label, f in self.expressions.items() if is_mechanical(label)]
        names = set().union(*map(self.names_in, mechanical))
        fields = {name for name in self.symbols.fields if f"[{name}]" in names}
        return fields | {f"position {name}" for name in names & set("xyzr")}


def probe(term: Term, table: Symbols, drive: float | None = None) -> Formulas:
    """Call each method of a term with symbols, and return the formulas.

    With a value for the `drive`, that and the parameters are numbers, and the rest symbols.
    """
    parameters = {name: table.by_name[f"self.{name}"] for name in term._keys()}
    densities = {name: parameters[name] for name in placed_keys(term)}
    if drive is not None:
        parameters = {name: ufl.as_ufl(getattr(term, name)) for name in parameters}
    level = table.by_name["drive"] if drive is None else ufl.as_ufl(drive)
    reacting = term._with(**parameters | densities)
    # Outside `reactions` a `Placed` key is no number, since its density does not flow.
    plain = reacting._with(**{name: getattr(type(term), name) for name in densities})
    found = Formulas(term, table)
    state: Any = _SymbolicState(table, level)
    energy_state: Any = _SymbolicState(table, level, found.integrands)

    def add(label: str, formula: Expr | None, *unit: str) -> None:
        if formula is not None:
            found.expressions[label] = ufl.as_ufl(formula)
            found.units |= {label: _powers(*unit)} if unit else {}

    for name, rate in reacting.reactions(state).items():
        # A solute's rate is what the membrane adds per area to the compartment beside it.
        unit = "1/nm^2" if name.endswith("]") else table.fields.get(name, "")
        add(f"{REACTION} {name}", ufl.as_ufl(rate), unit, "1/s")
    for kind in table.enzyme_kinds:
        enzyme = Enzyme(kind, *(table.by_name[name] for name in _ENZYME_UNITS))
        add(f"{RATE_LAW} {kind}s", plain.rate_law(state, enzyme), "")
    add("energy", plain.energy(energy_state), "pN/nm")
    if (moduli := plain.moduli(state)) is not None:
        for name, formula, unit in zip(Moduli._fields, Moduli(*moduli), _MODULI_UNITS, strict=True):
            add(name, ufl.as_ufl(formula), unit)
    for number, integrand in enumerate(found.integrands, 1):
        add(f"{INTEGRAND} {number}", integrand)
    for name, output in term._declared(Output).items():
        add(f"{OUTPUT} {name}", ufl.as_ufl(getattr(reacting, name)(state)), output._unit)
    return found


def field_units(case: Case) -> dict[str, str]:
    """Return the unit of every field that the pointwise terms of a case can read, by its name."""
    units = built_in_fields(case)
    for term in pointwise_terms(case):
        with blamed_on(term, case):
            units |= {each.name: each.unit for each in term.fields()}
    return units


def probe_terms(case: Case) -> dict[str, Formulas]:
    """Return the formulas of each pointwise term of a case, by the name of its table."""
    units, found = field_units(case), {}
    for term in pointwise_terms(case):
        with blamed_on(term, case):
            found[term._table()] = probe(term, Symbols(term, case, units))
    return found
