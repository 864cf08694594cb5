"""The checks that refuse an unsound term when its case is read, and the warnings short of that."""

import contextlib
import difflib
import inspect
import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from fem_crista.case.rules import INSIDE_CHOICES, is_inside_unstated
from fem_crista.case.schema import Case
from fem_crista.case.species import mobile
from fem_crista.chemistry.network import network
from fem_crista.inputs.units import BASES, base_unit_powers
from fem_crista.symbolic import Expr, polynomial_degree, ufl
from fem_crista.terms.formulas.dimensions import Certainty, dimension_faults
from fem_crista.terms.formulas.probe import (
    CURVATURE,
    INTEGRAND,
    RATE_LAW,
    REACTION,
    Formulas,
    blamed_on,
    built_in_fields,
    evaluate,
    is_mechanical,
    pointwise_terms,
    probe,
    probe_terms,
    quiet_evaluation,
)
from fem_crista.terms.term import RESERVED, Field, Output, Term
from fem_crista.terms.unknowns import Unknown

_METHODS = "fields", "moduli", "energy", "reactions", "rate_law"
_POINTS = 30  # at which two formulas are compared
_SAME = 1e-9  # the relative difference below which two values are the same


def _check_name(name: str, taken: list[str]) -> None:
    """Raise ValueError unless a name is fit for a field or an output."""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or RESERVED.match(name) or name in taken:
        raise ValueError(f"the name {name!r} is taken, or is not letters, digits and _")
    if re.search(rf"_({'|'.join(BASES)})\d?$", name):
        raise ValueError(f"the name {name!r} ends as the unit in an output's name does. Change it")


def _check_numbers(field: Field | Unknown) -> None:
    """Raise ValueError unless a field's unit, scale, initial value and diffusivity are sound."""
    base_unit_powers(field.unit)
    is_finite = math.isfinite(field.scale + field.initial + field.diffusivity)
    if not (is_finite and field.scale > 0 and field.diffusivity >= 0):
        raise ValueError(f"{field.name} needs a scale > 0, a diffusivity ≥ 0, and finite numbers")


def _check_method_names(kind: type[Term]) -> None:
    """Raise ValueError for a method whose name is nearly that of one which the class lacks."""
    absent = [name for name in _METHODS if getattr(kind, name) is getattr(Term, name)]
    bases = [base for base in kind.__mro__ if base.__module__.startswith("fem_crista.terms.")]
    for name in set(dir(kind)).difference(*map(dir, bases)):
        meant = difflib.get_close_matches(name, absent, n=1, cutoff=0.7)
        if meant and inspect.isfunction(getattr(kind, name)) and not name.startswith("_"):
            raise ValueError(f"the method {name} is never called. Name it {meant[0]}, or _{name}")


def _reacting_fields(formulas: Formulas, case: Case) -> list[str]:
    """Return the fields that a reaction may change, which are those with a balance of their own."""
    given = ["ph", *(species.output for species in case.species)]
    given += [solute.unknown for solute in network(case).held]
    if case.protons is not None and not case.protons.diffusivity:
        given.append("h")
    return [name for name in formulas.symbols.fields if name not in given]


def _check_use(formulas: Formulas, case: Case) -> None:
    """Raise ValueError for a formula that is no scalar, or that nothing in the case would use."""
    labels, reacting = list(formulas.expressions), _reacting_fields(formulas, case)
    has_rate_law = type(formulas.term).rate_law is not Term.rate_law
    if has_rate_law and not any(label.startswith(RATE_LAW) for label in labels):
        raise ValueError("its rate_law serves none of the case's [energetics] pumps or synthases")
    has_mechanics = case.model.mechanics != "rigid" or mobile(case)
    for label, formula in formulas.expressions.items():
        if formula.ufl_shape or ufl.algorithms.extract_type(formula, ufl.classes.Derivative):
            raise ValueError(f"{label} must be one number at each point, with no derivative in it")
        if label.startswith(REACTION) and label.split()[-1] not in reacting:
            raise ValueError(f"{label} has no field to change. Choose from {reacting}")
        if is_mechanical(label) and not has_mechanics:
            raise ValueError(
                f"its {label} needs model.mechanics = 'nonlinear', or a mobile species"
            )


def _check_curvature(formulas: Formulas) -> None:
    """Raise ValueError where an energy holds the curvature in a way whose forces are not found."""
    curvature = formulas.symbols.by_name[CURVATURE]
    for label, formula in formulas.expressions.items():
        degree = polynomial_degree(formula, {curvature: 1})
        if label.startswith(INTEGRAND) and degree > 1:
            raise ValueError(
                f"{label} of its energy must be linear in the curvature, as a + b * state.curvature"
            )
        if degree and is_mechanical(label) and not label.startswith(INTEGRAND):
            raise ValueError(
                f"its {label} may hold state.curvature only within state.integral. For a local "
                "energy κ/2 (C − C0)², give what it adds to κ and C0 in `moduli`"
            )


def _check_inside(formulas: Formulas, case: Case) -> None:
    """Raise ValueError if a term reads the curvature of a mesh whose inside no key gives."""
    names = set().union(*map(formulas.names_in, formulas.expressions.values()))
    if CURVATURE in names and is_inside_unstated(case):
        raise ValueError(
            f"geometry.inside is required, since the sign of state.curvature depends on it. "
            f"{INSIDE_CHOICES}"
        )


def _differ(first: Expr, second: Expr, points: list[list[float]]) -> bool:
    """Whether two formulas have different values at any of the points."""
    # Calling a formula would expand it anew at each point, which takes most of a branch's time.
    both = [ufl.algorithms.expand_derivatives(formula) for formula in (first, second)]
    for point in points:
        try:
            a, b = (evaluate(formula, point) for formula in both)
        except (ArithmeticError, TypeError, ValueError):  # the point may lie outside its domain
            continue
        if abs(a - b) > _SAME * max(abs(a), abs(b)):
            return True
    return False


def _check_branching(formulas: Formulas) -> None:
    """Raise ValueError if the term tests a parameter or the drive with Python's `if`.

    `if self.k == 1` raises no error for a symbol, and takes the same branch whatever k is. So the
    formulas are written again with numbers, and compared at random values of the other symbols.
    """
    term, names = formulas.term, list(formulas.symbols.units)
    random, size = np.random.default_rng(0), (_POINTS, len(names))
    points = 10 ** random.uniform(-4, 3, size) * random.choice([-1, 1, 1], size)
    points[0] = 0.3 + 0.01 * np.arange(len(names))  # within the domain of most formulas
    for name in term._keys():
        points[:, names.index(f"self.{name}")] = getattr(term, name)
    symbolic = formulas.expressions
    for drive in 0.0, 1.0:
        points[:, names.index("drive")] = drive
        numeric = symbolic
        with contextlib.suppress(ArithmeticError, ValueError):  # as from 1/k in a branch for k > 0
            numeric = probe(term, formulas.symbols, drive).expressions
        for label in symbolic | numeric:
            in_both = label in symbolic and label in numeric
            if not in_both or _differ(symbolic[label], numeric[label], points.tolist()):
                raise ValueError(
                    f"{label} tests a parameter with `if`, or the drive. Use ufl.conditional"
                )


def _check_declarations(case: Case) -> None:
    """Raise InputError for a misspelt method, or for an unsound or doubled field or output."""
    taken = [*built_in_fields(case), *(species.label for species in case.species)]
    for term in pointwise_terms(case):
        with blamed_on(term, case):
            _check_method_names(type(term))
            for field in term.fields():
                _check_name(field.name, taken)
                _check_numbers(field)
                taken.append(field.name)
            for name in term._declared(Output):
                _check_name(name, taken)
                taken.append(name)


def check_terms(case: Case) -> None:
    """Raise InputError, with the name of the term, if a pointwise term of a case is unsound."""
    _check_declarations(case)
    rate_laws: set[str] = set()
    for formulas in probe_terms(case).values():
        with blamed_on(formulas.term, case):
            _check_use(formulas, case)
            _check_curvature(formulas)
            _check_inside(formulas, case)
            with quiet_evaluation():
                _check_branching(formulas)
            for fault in dimension_faults(formulas):
                if fault.certainty == Certainty.CERTAIN:
                    raise ValueError(
                        f"{fault.text}. Check for a missing factor, or a wrong unit. If a plain "
                        "number there has a unit, make it a Parameter"
                    )
            if twice := rate_laws & formulas.expressions.keys():
                raise ValueError(f"another term gives {min(twice)} too. Keep one")
            rate_laws |= {label for label in formulas.expressions if label.startswith(RATE_LAW)}


def _switches_by_position(formulas: Formulas) -> bool:
    """Whether a term has a `ufl.conditional` whose condition reads the position."""
    for formula in formulas.expressions.values():
        for conditional in ufl.algorithms.extract_type(formula, ufl.classes.Conditional):
            if formulas.names_in(conditional.ufl_operands[0]) & set("xyzr"):
                return True
    return False


def formula_warnings(terms: Mapping[str, Formulas], case: Case) -> Iterator[str]:
    """Yield a warning for each formula of a case's terms that may be wrong or poorly resolved."""
    for table, formulas in terms.items():
        if formulas.expressions.get("spontaneous_curvature", 0) != 0 and is_inside_unstated(case):
            yield (
                f"[{table}] adds a spontaneous curvature, whose sign depends on geometry.inside, "
                f"and 'lumen' is assumed. {INSIDE_CHOICES}."
            )
        if _switches_by_position(formulas):
            yield (
                f"[{table}] switches by position with ufl.conditional, and the cells do not follow "
                "that line. A step there may be misplaced by a fraction of an edge, which the "
                "error estimate can miss. Smooth it with ufl.tanh over a few edges, or use a "
                "Placed key."
            )
    yield from unit_warnings(terms, Certainty.LIKELY)


def unit_warnings(terms: Mapping[str, Formulas], certainty: Certainty) -> Iterator[str]:
    """Yield a warning for each mismatch of units in some terms that has a given certainty."""
    for table, formulas in terms.items():
        for fault in dimension_faults(formulas):
            if fault.certainty == certainty:
                yield (
                    f"In [{table}], {fault.text}. That is right only if a plain number there "
                    "stands for a value in nm, s, pN and mV. To be sure, make it a Parameter "
                    "with its unit."
                )
