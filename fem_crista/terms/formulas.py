"""What a user's terms and law compute, in symbols: to refuse them, or to know them again."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import math
import re
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.inputs.units import BASES, powers
from fem_crista.laws import Law, Moduli, apply_law, linear_law, symbols, ufl
from fem_crista.terms.acidity import has_ph
from fem_crista.terms.energetics import KINDS
from fem_crista.terms.placement import Placed
from fem_crista.terms.species.keys import mobile
from fem_crista.terms.term import RESERVED, Enzyme, Field, Term

if TYPE_CHECKING:
    from fem_crista.case.schema import Case

_METHODS = "fields", "moduli", "energy", "reactions", "rate_law"
_POINTS = 30  # at which two formulas are compared
_REACTION, _LAW = "the reaction of", "the rate law of"
_HINT = (
    " Build formulas with arithmetic and the functions of `ufl`, not those of math or numpy. "
    "A Placed key serves in `reactions` only."
)


@dataclass
class _Symbols:
    """A `State`."""

    values: dict[str, Any]
    fields: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        if name not in self.values:
            raise ValueError(f"the state has no {name!r} here, only {', '.join(self.values)}")
        return self.values[name]

    def __getitem__(self, name: str) -> Any:
        if name not in self.fields:
            raise ValueError(f"there is no field {name!r}. The fields are {list(self.fields)}")
        return self.fields[name]


def placed_keys(term: Term) -> list[str]:
    return [name for name, key in term._keys().items() if isinstance(key, Placed)]


def configured(kind: type[Term], case: Case) -> Term:
    term = kind._from(getattr(case, kind._table()))
    lists = {name: getattr(term, name) for name in placed_keys(term)}
    return term._with(**{name: sum(e.total(case) for e in lists[name]) for name in lists})


def built_in_names(case: Case) -> list[str]:
    """Those that a `State` has with no term of the user's."""
    present = {"h": case.protons is not None, "ph": has_ph(case), "potential": case.energetics}
    return [*(name for name, there in present.items() if there), *(s.output for s in case.species)]


def _check(field: Field, others: list[str]) -> None:
    name = field.name
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or RESERVED.match(name) or name in others:
        raise ValueError(f"the name {name!r} is taken, or is not letters, digits and _")
    if re.search(rf"_({'|'.join(BASES)})\d?$", name):
        raise ValueError(f"the name {name!r} ends as the unit in an output's name does. Change it")
    powers(field.unit)
    sound = math.isfinite(field.scale + field.initial + field.diffusivity)
    if not (sound and field.scale > 0 and field.diffusivity >= 0):
        raise ValueError(f"{name} needs a scale > 0, a diffusivity ≥ 0, and finite numbers")


def _check_methods(kind: type[Term]) -> None:
    """A misspelt one would never be called."""
    absent = [name for name in _METHODS if getattr(kind, name) is getattr(Term, name)]
    for name in set(dir(kind)) - set(dir(Term)):
        meant = difflib.get_close_matches(name, absent, n=1, cutoff=0.7)
        if meant and inspect.isfunction(getattr(kind, name)) and not name.startswith("_"):
            raise ValueError(f"the method {name} is never called. Name it {meant[0]}, or _{name}")


def _outcome(
    term: Term, state: Any, densities: dict[str, Any], enzymes: list[Enzyme]
) -> dict[str, Any]:
    """Outside `reactions` a `Placed` key is no number, since its density does not flow."""
    outside = term._with(**{name: getattr(type(term), name) for name in densities})
    found = {f"{_REACTION} {n}": r for n, r in term._with(**densities).reactions(state).items()}
    for enzyme in enzymes:
        if (law := outside.rate_law(state, enzyme)) is not None:
            found[f"{_LAW} {enzyme.kind}s"] = law
    if (energy := outside.energy(state)) is not None:
        found["energy"] = energy
    if (moduli := outside.moduli(state)) is not None:
        found |= Moduli(*moduli)._asdict()
    return {name: ufl.as_ufl(formula) for name, formula in found.items()}


def _places(case: Case) -> list[str]:
    """The attributes of a `State`, in the order of their symbols."""
    return ["z", "r", "drive", *"xy" * (case.model.domain == "surface")]


def _formulas(term: Term, case: Case, names: list[str]) -> dict[str, Any]:
    places = _places(case)
    numbers = {name: getattr(term, name) for name in term._keys()}
    kinds = [kind for kind in KINDS if getattr(case.energetics, f"{kind}s", ())]
    known = [*places, *names]
    x = symbols(len(known) + len(numbers) + 4 * bool(kinds))
    state = _Symbols(
        dict(zip(places, x, strict=False)), dict(zip(names, x[len(places) :], strict=False))
    )
    keys = dict(zip(numbers, x[len(x) - len(numbers) :], strict=True))
    enzymes = [Enzyme(kind, *x[len(known) : len(known) + 4]) for kind in kinds]
    densities = {name: keys[name] for name in placed_keys(term)}
    found = _outcome(term._with(**keys), state, densities, enzymes)
    if type(term).rate_law is not Term.rate_law and not any(n.startswith(_LAW) for n in found):
        raise ValueError("its rate_law serves none of the case's [energetics] pumps or synthases")
    given = [species.output for species in case.species]
    given += ["ph", *["h"] * (case.protons is not None and not case.protons.diffusivity)]
    reacting = [name for name in names if name not in given]
    for name, formula in found.items():
        if formula.ufl_shape or ufl.algorithms.extract_type(formula, ufl.classes.Derivative):
            raise ValueError(f"{name} must be one number at each point, with no derivative in it")
        if name.startswith(_REACTION) and name.split()[-1] not in reacting:
            raise ValueError(f"{name} has no field to change. Choose from {reacting}")
        if not name.startswith("the") and case.model.mechanics == "rigid" and not mobile(case):
            raise ValueError(f"its {name} needs model.mechanics = 'nonlinear', or a mobile species")
    # `if self.k == 1` raises no error, and takes the same branch whatever k is.
    valued = term._with(**{name: ufl.as_ufl(value) for name, value in numbers.items()})
    random, size = np.random.default_rng(0), (_POINTS, len(x))
    points = 10 ** random.uniform(-4, 3, size) * random.choice([-1, 1, 1], size)
    points[0] = 0.3 + 0.01 * np.arange(len(x))
    points[:, len(x) - len(numbers) :] = list(numbers.values())
    for drive in 0.0, 1.0:
        state.values["drive"], points[:, places.index("drive")] = ufl.as_ufl(drive), drive
        plain = found
        with contextlib.suppress(ArithmeticError, ValueError):  # as from 1/k in a branch for k > 0
            plain = _outcome(valued, state, densities, enzymes)
        for name in found | plain:
            both = name in found and name in plain
            if not both or _differ(found[name], plain[name], points.tolist()):
                raise ValueError(
                    f"{name} tests a parameter with `if`, or the drive. Use ufl.conditional"
                )
    return found


def _differ(first: Any, second: Any, points: list[list[float]]) -> bool:
    """Whether two formulas have different values at any of the points."""
    # Calling a formula would expand it anew at each point, which takes most of a branch's time.
    both = [ufl.algorithms.expand_derivatives(formula) for formula in (first, second)]
    for point in points:
        try:
            a, b = (f.evaluate(tuple(point), {}, (), ufl.utils.stacks.StackDict()) for f in both)
        except (ArithmeticError, TypeError, ValueError):  # the point may lie outside its domain
            continue
        if abs(a - b) > 1e-9 * max(abs(a), abs(b)):
            return True
    return False


def feels_position(term: Term, fields: list[str], axisymmetric: bool) -> bool:
    """Whether moving the membrane as a whole could change the term's energy."""
    drive, r, *values = symbols(2 + len(fields))
    state = _Symbols(
        {"drive": drive} | ({"r": r} if axisymmetric else {}),
        dict(zip(fields, values, strict=True)),
    )
    try:
        term.energy(state), term.moduli(state)  # type: ignore[arg-type]
    except ValueError:
        return True
    return False


def names_in_energy(terms: list[Term], fields: list[str]) -> set[str]:
    """Which of the `fields` the terms' energies and moduli read from their state."""
    places, read = ["x", "y", "z", "r", "drive"], set()

    class Recording(_Symbols):
        def __getitem__(self, name: str) -> Any:
            read.add(name)
            return super().__getitem__(name)

    values = symbols(len(places) + len(fields))
    state: Any = Recording(
        dict(zip(places, values, strict=False)),
        dict(zip(fields, values[len(places) :], strict=True)),
    )
    for term in terms:
        # A parameter is a UFL expression in these methods, and a Placed key is not to be used.
        symbolic = term._with(**dict.fromkeys(term._keys(), values[0]))
        symbolic.energy(state)
        symbolic.moduli(state)
    return read


def switches_by_position(case: Case) -> list[str]:
    """The tables of the terms that have a `ufl.conditional` whose condition reads the position."""
    terms = [configured(kind, case) for kind in case.terms]
    names = [*built_in_names(case), *(field.name for term in terms for field in term.fields())]
    positions = [i for i, name in enumerate(_places(case)) if name != "drive"]

    def reads_position(formula: Any) -> bool:
        extract = ufl.algorithms.extract_type
        conditions = (each.ufl_operands[0] for each in extract(formula, ufl.classes.Conditional))
        indices = (i for each in conditions for i in extract(each, ufl.classes.MultiIndex))
        return any(i == position for index in indices for i in index for position in positions)

    return [
        t._table() for t in terms if any(map(reads_position, _formulas(t, case, names).values()))
    ]


def _described(field: Field) -> str:
    """A field as the text that a checkpoint stores. Format 1 has no entry for `reservoir`."""
    *values, reservoir = astuple(field)
    parts = [f"{value:.12g}" if isinstance(value, float) else value for value in values]
    return str(parts) + " reservoir" * reservoir


def formulas(case: Case, law: Law | None = None) -> dict[str, str]:
    """As texts, since a name would not tell of an edit. Raises InputError for an unsound term."""
    terms, texts = [configured(kind, case) for kind in case.terms], {}
    names, laws = built_in_names(case), set[str]()
    try:
        for term in terms:
            texts[f"the term {term._table()}"] = ""
            _check_methods(type(term))
            for field in term.fields():
                _check(field, [*names, *(species.label for species in case.species)])
                names.append(field.name)
                texts[f"the term {term._table()}"] += _described(field)
        for term in terms:
            found = _formulas(term, case, names)
            if twice := laws & found.keys():
                raise ValueError(f"another term gives {min(twice)} too. Keep one")
            laws |= {name for name in found if name.startswith(_LAW)}
            texts[f"the term {term._table()}"] += "; ".join(f"{n}: {f}" for n, f in found.items())
    except (TypeError, ValueError, AttributeError) as error:
        hint = "" if isinstance(error, ValueError) else _HINT
        raise InputError(
            f"{case.origin}: {term._table()}: {str(error).rstrip('.')}.{hint}"
        ) from error
    if law not in (None, linear_law):
        h, *moduli = symbols(7)
        texts["the law"] = "; ".join(
            map(str, apply_law(law, h, Moduli(*moduli[:3]), Moduli(*moduli[3:])))
        )
    running_numbers = r"(?<=_)\{?\d+\}?|(?<=Label\()\d+"
    return {name: re.sub(running_numbers, "", text) for name, text in texts.items()}
