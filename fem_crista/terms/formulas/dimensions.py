"""Dimensional analysis of a term's formulas, by a walk over their UFL expression trees.

Every symbol has a unit, but a plain number may stand for a value in the solver's units, as the 10
in `state.r - 10` does. So the unit of a product is known with one of four degrees of `Certainty`,
and a mismatch between two sides has the lesser of theirs.

For example, take the energy `self.kappa / (2 * state.r)`. The parameter gives pN nm and sets
`has_parameter`. The 2 sets `has_number`, but is simple, so it leaves `at_most` at CERTAIN. The r
gives nm. The product is therefore CERTAIN to be in pN, and since an energy needs pN/nm, that is an
error. With 7 for the 2, `at_most` would fall to POSSIBLE, since the 7 may well be a length.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple, Self

from fem_crista.inputs.units import BASES, base_unit_powers
from fem_crista.symbolic import Expr, ufl
from fem_crista.terms.formulas.probe import INTEGRAND, Formulas, Powers, is_mechanical

# Numbers that are taken to have no unit: these, their inverses, and their multiples by π.
_SIMPLE = 1, 2, 3, 4, 6, 8, 1.5
_LARGEST_DENOMINATOR = 10**6  # of the fraction that an exponent such as 0.333… is taken to be


class Certainty(IntEnum):
    """How sure the unit of a product is, and what follows if it is not the unit that is needed."""

    # It has a number and no `Parameter` with a unit. The number has whichever unit fits.
    ADAPTS = 0
    # It has such a `Parameter`, and a number that is not simple. `check` points the mismatch out.
    POSSIBLE = 1
    # It has such a `Parameter` and one with no unit, or neither them nor a number. A run warns.
    LIKELY = 2
    # It has such a `Parameter`, and no number but simple ones such as 2, 1/2 and π. It is an error.
    CERTAIN = 3


class DimensionFault(NamedTuple):
    """A mismatch of units in a formula, and how sure it is that the formula is wrong."""

    text: str
    certainty: Certainty


@dataclass(frozen=True)
class _Dimension:
    """The unit of an expression, and what its factors say about how sure that is.

    Attributes:
        exponents: Of the base units. None if the expression could have any unit.
        has_parameter: Whether a factor is a `Parameter` with a unit.
        has_number: Whether a factor is a plain number other than ±1, or a `Parameter` with no unit.
        at_most: The highest certainty that those numbers allow.
    """

    exponents: tuple[Fraction, ...] | None
    has_parameter: bool = False
    has_number: bool = False
    at_most: Certainty = Certainty.CERTAIN

    @classmethod
    def of_unit(cls, unit: Powers, has_parameter: bool = False) -> Self:
        """Return the dimension of a unit."""
        return cls(tuple(Fraction(unit[base]) for base in BASES), has_parameter)

    @property
    def certainty(self) -> Certainty:
        """How sure the unit is."""
        if self.exponents is None or (self.has_number and not self.has_parameter):
            return Certainty.ADAPTS
        return self.at_most if self.has_parameter else Certainty.LIKELY

    def times(self, other: "_Dimension") -> "_Dimension":
        """Return the dimension of a product."""
        exponents = None
        if self.exponents is not None and other.exponents is not None:
            exponents = tuple(a + b for a, b in zip(self.exponents, other.exponents, strict=True))
        return _Dimension(
            exponents,
            self.has_parameter or other.has_parameter,
            self.has_number or other.has_number,
            min(self.at_most, other.at_most),
        )

    def to_power(self, power: Fraction) -> "_Dimension":
        """Return the dimension of a power."""
        if self.exponents is None:
            return self
        return replace(self, exponents=tuple(power * exponent for exponent in self.exponents))

    def no_surer_than(self, certainty: Certainty) -> "_Dimension":
        """Return the same unit, with its certainty capped."""
        return replace(self, at_most=min(self.at_most, certainty))

    def __str__(self) -> str:
        """Return the unit as text, such as "pN/nm^2"."""
        pairs = list(zip(BASES, self.exponents or (), strict=False))

        def product(sign: int) -> list[str]:
            chosen = [(base, sign * power) for base, power in pairs if sign * power > 0]
            return [base if power == 1 else f"{base}^{power}" for base, power in chosen]

        above, below = "*".join(product(1)) or "1", product(-1)
        if len(below) > 1:
            return f"{above}/({'*'.join(below)})"
        return f"{above}/{below[0]}" if below else above


_PURE, _ANY = _Dimension.of_unit(base_unit_powers("")), _Dimension(None)
_REQUIRED_PURE = _Dimension.of_unit(base_unit_powers(""), has_parameter=True)


def _of_number(value: float) -> _Dimension:
    """Return the dimension of a plain number as a factor in a product."""
    size = abs(value)
    is_simple = any(
        math.isclose(size, (simple * factor) ** sign)
        for simple in (*_SIMPLE, *(1 / each for each in _SIMPLE))
        for factor in (1, math.pi)
        for sign in (1, -1)
    )
    at_most = Certainty.CERTAIN if is_simple else Certainty.POSSIBLE
    return replace(_PURE, has_number=size != 1, at_most=at_most)


class _Analysis:
    """Finds the dimension of each node of one term's formulas, and collects the mismatches."""

    def __init__(self, formulas: Formulas) -> None:
        self._formulas = formulas
        self._known: dict[Expr, _Dimension] = {}
        self.faults: list[DimensionFault] = []
        self.label = ""  # of the formula that is being walked

    def compare(self, first: _Dimension, second: _Dimension, text: str) -> None:
        """Record a fault if two dimensions differ. `text` has a {} for each of their units."""
        certainty = min(first.certainty, second.certainty)
        if certainty > Certainty.ADAPTS and first.exponents != second.exponents:
            message = f"{self.label} {text.format(first, second)}"
            self.faults.append(DimensionFault(message, certainty))

    def _of_symbol(self, name: str) -> _Dimension:
        """Return the dimension of a coordinate, a field, a parameter or an integral."""
        if name.startswith("integral "):
            integrand = self._formulas.integrands[int(name.split()[1])]
            return self.dimension(integrand).times(_Dimension.of_unit(base_unit_powers("nm^2")))
        dimension = _Dimension.of_unit(self._formulas.symbols.units[name])
        if not name.startswith("self."):
            return dimension
        if dimension == _PURE:
            return replace(dimension, has_number=True, at_most=Certainty.LIKELY)
        return replace(dimension, has_parameter=True)

    def _common(self, operands: list[Expr], verb: str) -> _Dimension:
        """Return the dimension of operands that must all have the same, as those of a sum."""
        # A number that stands alone has whichever unit the others have.
        parts = [
            self.dimension(x) for x in operands if not isinstance(x, ufl.classes.ConstantValue)
        ]
        if not parts:
            # A switch between 0 and ±1 has no unit. Other numbers may have any.
            return _PURE if all(abs(float(number)) in (0, 1) for number in operands) else _ANY
        surest = max(parts, key=lambda part: part.certainty)
        for part in parts:
            self.compare(surest, part, f"{verb} values in {{}} and in {{}}")
        if surest.certainty > Certainty.ADAPTS:
            return surest
        return _PURE if all(part.exponents == _PURE.exponents for part in parts) else _ANY

    def _of_power(self, base: Expr, exponent: Expr) -> _Dimension:
        """Return the dimension of base ** exponent."""
        dimension = self.dimension(base)
        is_number = isinstance(exponent, ufl.classes.ScalarValue)
        self.compare(self.dimension(exponent), _REQUIRED_PURE, "has an exponent in {}")
        if dimension.exponents == _PURE.exponents and not is_number:
            return _PURE
        power = self._formulas.constant_value(exponent)
        if power is None:
            return _ANY
        raised = dimension.to_power(Fraction(power).limit_denominator(_LARGEST_DENOMINATOR))
        # A parameter, such as a Hill coefficient, may take other values than this case's.
        return raised if is_number else raised.no_surer_than(Certainty.LIKELY)

    def _of_node(self, node: Expr) -> _Dimension:
        """Return the dimension of a node from those of its operands."""
        kinds, operands = ufl.classes, list(node.ufl_operands)
        if name := self._formulas.symbols.name_of(node):
            return self._of_symbol(name)
        if isinstance(node, kinds.ScalarValue):
            return _of_number(float(node))
        if isinstance(node, kinds.Product):
            return self.dimension(operands[0]).times(self.dimension(operands[1]))
        if isinstance(node, kinds.Division):
            inverse = self.dimension(operands[1]).to_power(Fraction(-1))
            return self.dimension(operands[0]).times(inverse)
        if isinstance(node, kinds.Power):
            return self._of_power(*operands)
        if isinstance(node, kinds.Sqrt):
            return self.dimension(operands[0]).to_power(Fraction(1, 2))
        if isinstance(node, kinds.Abs | kinds.Variable):
            return self.dimension(operands[0])
        if isinstance(node, kinds.Sum):
            return self._common(operands, "adds")
        if isinstance(node, kinds.MinValue | kinds.MaxValue):
            return self._common(operands, "compares")
        if isinstance(node, kinds.Conditional):
            self.dimension(operands[0])
            return self._common(operands[1:], "chooses between")
        if isinstance(node, kinds.Condition | kinds.Atan2):
            self._common(operands, "compares")
            return _PURE
        if isinstance(node, kinds.MathFunction):
            argument = self.dimension(operands[0])
            if argument.has_number:  # even a simple one is often a width, as in tanh((z − L) / 2)
                argument = argument.no_surer_than(Certainty.LIKELY)
            # Another unit within a logarithm only adds a constant, as in an entropy c ln c.
            if not isinstance(node, kinds.Ln):
                self.compare(argument, _REQUIRED_PURE, f"takes {node._name} of a value in {{}}")
            return _PURE
        return _ANY

    def dimension(self, node: Expr) -> _Dimension:
        """Return the dimension of a node of a formula, and record the mismatches within it."""
        if node not in self._known:
            self._known[node] = self._of_node(node)
        return self._known[node]


def dimension_faults(formulas: Formulas) -> Iterator[DimensionFault]:
    """Yield each mismatch of units within a term's formulas, or with the unit that is needed."""
    analysis = _Analysis(formulas)
    for label, formula in formulas.expressions.items():
        is_bare_noun = is_mechanical(label) and not label.startswith(INTEGRAND)
        analysis.label = f"its {label}" if is_bare_noun else label
        if isinstance(formula, ufl.classes.ConstantValue):
            continue
        found = analysis.dimension(formula)
        if label in formulas.units:
            needed = _Dimension.of_unit(formulas.units[label], has_parameter=True)
            analysis.compare(found, needed, "has the unit {}, where {} is needed")
    yield from dict.fromkeys(analysis.faults)
