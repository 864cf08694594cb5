"""Chemical equations as text, such as "L + 2 H[lumen] <-> LH", and their rate constants."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from fem_crista.inputs.kinds import NOT_NEGATIVE, Kind, Number, ParseContext, Range
from fem_crista.inputs.numerals import short_repr, split_number
from fem_crista.inputs.units import Quantity, parse_quantity, unit_factor

MEMBRANE = "membrane"  # where a protein's state is, in place of a compartment

_NAME = r"[^\W\d_]\w{0,39}"
_PARTICIPANT = re.compile(rf"(?P<factor>\d+)? ?(?P<name>{_NAME}) ?(?:\[ ?(?P<place>\w+) ?\])?")
_LARGEST_FACTOR = 12
_LONGEST_EQUATION = 500
_EXAMPLE = "'L + ADP[lumen] <-> DL'"
# The powers of length that a rate constant's unit may have, from a source to twelve molecules.
_LENGTH_POWERS = range(-3, 3 * _LARGEST_FACTOR + 1)


class Reactant(NamedTuple):
    """A solute in one compartment, or a protein's state, whose place is `MEMBRANE`."""

    name: str
    place: str

    def __str__(self) -> str:
        return self.name if self.place == MEMBRANE else self.unknown

    @property
    def unknown(self) -> str:
        """The name of its concentration or density among the unknowns, such as "ADP[lumen]"."""
        return f"{self.name}[{self.place}]"


type Side = dict[Reactant, int]  # how many molecules of each reactant one side has


class Equation(NamedTuple):
    """The two sides of a chemical equation, and whether it also runs from right to left."""

    left: Side
    right: Side
    is_reversible: bool

    @property
    def reactants(self) -> list[Reactant]:
        """All that the equation names, from left to right, each once."""
        return list(self.left | self.right)

    @property
    def changes(self) -> Side:
        """The molecules that one forward step makes of each reactant. A catalyst is left out."""
        net = {each: self.right.get(each, 0) - self.left.get(each, 0) for each in self.reactants}
        return {reactant: change for reactant, change in net.items() if change}


def _parse_side(text: str) -> Side:
    """Return the molecules that one side of an equation names. An empty side, or "0", has none."""
    side: Counter[Reactant] = Counter()
    if text.strip() in ("", "0", "∅"):
        return {}
    for part in text.split("+"):
        match = _PARTICIPANT.fullmatch(" ".join(part.split()))
        if match is None:
            raise ValueError(
                f"{short_repr(part.strip())} is neither a state nor a solute with its compartment, "
                "with perhaps a whole number before it"
            )
        factor = int(match["factor"] or 1)
        if not 1 <= factor <= _LARGEST_FACTOR:
            raise ValueError(f"a factor must be from 1 to {_LARGEST_FACTOR}, not {factor}")
        side[Reactant(match["name"], (match["place"] or MEMBRANE).lower())] += factor
    return dict(side)


def parse_equation(text: str) -> Equation:
    """Read a chemical equation. Raises ValueError with the cause."""
    left, *rest = re.split("(<->|->)", text)
    if len(rest) != 2:
        raise ValueError("it needs one arrow, '<->' or '->'")
    arrow, right = rest
    equation = Equation(_parse_side(left), _parse_side(right), arrow == "<->")
    if not equation.changes:
        raise ValueError("its two sides are the same")
    return equation


def rate_unit(length_power: int) -> str:
    """Return the unit nmᵏ/s of a rate constant, as a `Quantity` has it for its `base`."""
    if length_power <= 0:
        return f"1/(nm^{-length_power}*s)" if length_power else "1/s"
    # A power may have one digit only.
    nines, rest = divmod(length_power, 9)
    return "*".join(["nm^9"] * nines + [f"nm^{rest}"] * bool(rest)) + "/s"


class Identifier(Kind):
    """A key that takes a name which can stand in an equation and in the name of an output."""

    def read(self, value: Any, context: ParseContext) -> str:
        """Return a name of letters, digits and underscores that starts with a letter."""
        if not (isinstance(value, str) and re.fullmatch(_NAME, value)):
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        return value

    def describe(self) -> str:
        return "a name of letters, digits and _ that starts with a letter"


class EquationText(Kind):
    """A key that takes a chemical equation."""

    def read(self, value: Any, context: ParseContext) -> str:
        """Return the text of an equation, once it is known to be readable."""
        if not isinstance(value, str) or len(value) > _LONGEST_EQUATION:
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        try:
            parse_equation(value)
        except ValueError as error:
            raise ValueError(f"in {value!r}, {error}. Write it as in {_EXAMPLE}") from None
        return value

    def describe(self) -> str:
        return f"an equation, such as {_EXAMPLE}"


@dataclass(frozen=True)
class RateConstant(Number):
    """A key that takes a rate constant of any order. Its equation decides which unit is right."""

    range: Range = NOT_NEGATIVE

    def _parse(self, value: Any, context: ParseContext) -> float:
        """Return a rate constant in nmᵏ/s. A number in any other unit, or in none, comes bare.

        The rule that knows the equation refuses a bare number, and names the unit that it needs.
        """
        text = value.text if isinstance(value, Quantity) else value
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        magnitude, unit = split_number(text) if isinstance(text, str) else (0.0, "")
        for power in sorted(_LENGTH_POWERS, key=abs) if unit else ():
            if unit_factor(unit, rate_unit(power), context.temperature) is not None:
                return parse_quantity(text, rate_unit(power), temperature=context.temperature)
        return magnitude

    def describe(self) -> str:
        return "a rate constant, such as '100 / s' or '4e6 / M / s'"
