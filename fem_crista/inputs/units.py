"""Values with units. Everything past this module is in nm, s, pN and mV.

pint sees only the unit, never the number, and knows only the units listed here. Its own list
takes half a second to load and reads "kT" as kilotesla. Factors are exact fractions, so
"0.15 µm" and "150 nm" are the same float.
"""

import ast
import functools
import re
from fractions import Fraction
from typing import Any, Self

from fem_crista.errors import InputError
from fem_crista.inputs.numerals import short_repr, split_number, to_keyboard_characters

_BOLTZMANN = Fraction("1.380649e-2")  # pN nm / K, exact in the SI
BASES = "pN", "mV", "nm", "s", "K"
_ZERO_CELSIUS = Fraction("273.15")
_PREFIXES = {"z": -21, "a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "k": 3}

# symbol: (definition, prefixes)
_UNITS = {
    "m": ("[length]", "pnumc"),
    "s": ("[time]", "pnum"),
    "N": ("[force]", "fpnum"),
    "K": ("[temperature]", ""),
    "kT": ("[thermal_energy]", ""),
    "angstrom": ("1e-10 * m", ""),
    "min": ("60 * s", ""),
    "h": ("3600 * s", ""),
    "Hz": ("1 / s", "mk"),
    "MHz": ("1e6 / s", ""),
    "rad": ("1", ""),
    "protons": ("1", ""),
    "mol": ("6.02214076e23", "pnum"),
    "L": ("1e-3 * m ** 3", ""),
    "M": ("mol / L", "num"),
    "V": ("[potential]", "um"),
    "F": ("J / V ** 2", "afpnum"),
    "S": ("F / s", "fpnum"),
    "g": ("1e-3 * N * s ** 2 / m", "k"),
    "dyn": ("1e-5 * N", ""),
    "J": ("N * m", "zafpnumk"),
    "erg": ("1e-7 * J", ""),
    "eV": ("1.602176634e-19 * J", "m"),
    "cal": ("4.184 * J", "k"),
    "Pa": ("N / m ** 2", "mk"),
    "MPa": ("1e6 * Pa", ""),
    "bar": ("1e5 * Pa", "m"),
    "atm": ("101325 * Pa", ""),
    "P": ("0.1 * Pa * s", "c"),
    "sP": ("g / s", ""),  # surface poise
}
SYMBOLS = [prefix + unit for unit, (_, prefixes) in _UNITS.items() for prefix in ["", *prefixes]]

# pattern of another spelling: its symbol
_SPELLINGS = {
    "Å|A|[aAåÅ]ngstr[oö]ms?": "angstrom",
    "microns?|micromet(er|re)s?": "um",
    "nanomet(er|re)s?": "nm",
    "millimet(er|re)s?": "mm",
    "centimet(er|re)s?": "cm",
    "met(er|re)s?": "m",
    "sec(ond)?s?": "s",
    "msec|milliseconds?": "ms",
    "usec|microseconds?": "us",
    "minutes?": "min",
    "hr|hours?": "h",
    "hertz": "Hz",
    "radians?": "rad",
    "proton": "protons",
    "newtons?": "N",
    "piconewtons?": "pN",
    "dynes?": "dyn",
    "joules?": "J",
    "pascals?": "Pa",
    "poise": "P",
    "kelvin": "K",
    "volts?": "V",
    "millivolts?": "mV",
    "farads?": "F",
    "siemens": "S",
    "l|lit(er|re)s?": "L",
    "([pnum]?N)(s|nm)": r"(\1*\2)",
}
_DESCRIPTIONS = {
    "nm": "a length, such as '10 nm'",
    "s": "a time, such as '2 ms'",
    "1/s": "a rate, such as '600 / s'",
    "1/nm": "a value per length, such as '0.01 / nm'",
    "1/nm^2": "a value per area, such as '1e-4 / nm^2'",
    "nm^3": "a volume, such as '0.05 um^3'",
    "nm^3/s": "a rate per concentration, such as '1e10 / M / s'",
    "1/nm^3": "a concentration, such as '10 mM'",
    "nm/s": "a length per time, such as '2.7e4 nm/s'",
    "nm^2/s": "an area per time, such as '1e7 nm^2/s'",
    "pN/nm": "a tension, such as '1e-7 N/m'",
    "pN*nm": "an energy, such as '1e-19 J'",
    "pN*s/nm": "a surface viscosity, such as '1e-9 N*s/m'",
    "pN/nm^2": "a pressure, such as '100 Pa'",
    "K": "a temperature, such as '310 K'",
    "mV": "a voltage, such as '150 mV'",
    "uF/cm^2": "a capacitance per area, such as '1 uF/cm^2'",
    "S/m^2": "a conductance per area, such as '0.02 S/m^2'",
}
# A symbol or a closing bracket, with an optional power of one digit: ^(-2), ^{-2}, ^-2 or -2.
_FACTOR = re.compile(
    r"(?P<symbol>[^\W\d_]+|1(?= ?/)|\))"
    r"(?: ?\^ ?\((?P<a>[-+]?\d)\)| ?\^ ?\{(?P<b>[-+]?\d)\}|(?: ?\^ ?)?(?P<c>[-+]?\d))?"
)


class Quantity(float):
    """A float in the unit `base`, which remembers the user's own `magnitude` and `unit`."""

    base: str
    magnitude: float
    unit: str

    def __new__(cls, value: float, base: str, magnitude: float, unit: str) -> Self:
        self = super().__new__(cls, value)
        self.base, self.magnitude, self.unit = base, magnitude, unit
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Quantity, (float(self), self.base, self.magnitude, self.unit)

    @property
    def text(self) -> str:
        """The value in the user's own unit, such as "0.15 µm"."""
        return f"{repr(self.magnitude).removesuffix('.0')} {self.unit}"


def describe(*bases: str) -> str:
    """Describe values in any of the units `bases` for a message: "a length, such as '10 nm'"."""
    return ", or ".join(_DESCRIPTIONS.get(base, f"a value in {base}") for base in bases)


def parse_quantity(text: object, *bases: str, temperature: float | None = None) -> Quantity:
    """Parse a text such as "0.15 µm", and convert it to the unit in `bases` of its dimension.

    `temperature`, in K, gives the unit kT its size. Raises ValueError with the cause.
    """
    if isinstance(text, Quantity):
        text = text.text
    if isinstance(text, str):
        magnitude, unit = split_number(text)
    elif isinstance(text, int | float) and not isinstance(text, bool):
        magnitude, unit = 0.0, ""
    else:
        raise ValueError(f"needs {describe(*bases)}, not {short_repr(text)}")
    if not unit:
        raise ValueError(f"{short_repr(text)} has no unit. It needs {describe(*bases)}")
    exact = Fraction(repr(magnitude))
    if "K" in bases and re.fullmatch("(° ?|deg ?)?C|[cC]elsius", unit):
        return Quantity(float(exact + _ZERO_CELSIUS), "K", magnitude, unit)
    for base in bases:
        if (factor := unit_factor(unit, base, temperature)) is not None:
            if exact and not 1e-60 < abs(exact * factor) < 1e60:
                raise ValueError(f"{short_repr(text)} is out of range")
            return Quantity(float(exact * factor), base, magnitude, unit)
    # "nM" and "mS" are units too, of other things.
    hint = ". Letter case matters in units" * bool(re.search(r"\b[pnum]?[MS]\b", unit))
    raise ValueError(
        f"{short_repr(text)} has the wrong dimension. It needs {describe(*bases)}{hint}"
    )


def base_unit_powers(unit: str) -> dict[str, int]:
    """Return the powers of pN, mV, nm, s and K in a unit such as "pN/(nm*mV^2)"."""
    zeros = dict.fromkeys(BASES, 0)
    if unit.strip() in ("", "1"):
        return zeros
    try:
        parts = _symbol_powers(_pint_expression(re.sub(r"^\s*1\s*\*", "", unit)))
    except ValueError as error:
        raise InputError(f"unit: {error}. Write it as in '1/nm^2' or 'pN/(nm*mV^2)'.") from None
    if others := [symbol for symbol in parts if symbol not in BASES]:
        raise InputError(
            f"unit: write {unit!r} in nm, s, pN, mV and K, without {others[0]}, as in '1/nm^2' or "
            "'pN*s/nm'. A term's formulas are in those units, whichever the case uses."
        )
    return zeros | parts


def _symbol_powers(expression: str) -> dict[str, int]:
    """Return the power of each symbol in a unit that is written in Python's syntax.

    So "pN/(nm*mV**2)" gives {"pN": 1, "nm": -1, "mV": -2}. Raises ValueError for other syntax.
    """

    def visit(node: ast.expr) -> dict[str, int]:
        """Return the power of each symbol in one node of the syntax tree."""
        match node:
            case ast.Name(symbol):
                return {symbol: 1}
            case ast.Constant(1):
                return {}
            case ast.BinOp(base, ast.Pow(), power):
                return {symbol: n * ast.literal_eval(power) for symbol, n in visit(base).items()}
            case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
                first, second = visit(left), visit(right)
                sign = -1 if isinstance(operator, ast.Div) else 1
                return {s: first.get(s, 0) + sign * second.get(s, 0) for s in first | second}
        raise SyntaxError

    try:
        return visit(ast.parse(expression, mode="eval").body)
    except SyntaxError:
        raise ValueError(f"{short_repr(expression)} cannot be read as a unit") from None


def suffix(unit: str) -> str:
    """Return the ending that states a unit in an output's name: "_pN_per_nm2" for "pN/nm^2"."""
    above, below = "", ""
    for symbol, power in base_unit_powers(unit).items():
        factor = symbol if abs(power) == 1 else f"{symbol}{abs(power)}"
        if power > 0:
            above += f"_{factor}"
        elif power < 0:
            below += f"_per_{factor}"
    return above + below


def in_unit(number: float, unit: str, wanted: str, temperature: float | None = None) -> float:
    """Convert a number from `unit` to the unit `wanted`, which must have the same dimension."""
    factor = unit_factor(unit, wanted, temperature)
    assert factor is not None
    return number * float(factor)


def length_unit_in_nm(unit: str) -> float:
    """Return the size in nm of a unit of length, such as "Å", or of a length: "1.244 nm".

    Raises ValueError if the text is neither.
    """
    if re.match(r"[-+.\d]", unit):
        if (length := float(parse_quantity(unit, "nm"))) <= 0:
            raise ValueError(f"must be a positive length, not {short_repr(unit)}")
        return length
    factor = unit_factor(unit, "nm")
    if factor is None:
        raise ValueError(f"{short_repr(unit)} is not a unit of length, such as 'nm', 'um' or 'Å'")
    return float(factor)


def unit_factor(unit: str, base: str, temperature: float | None = None) -> Fraction | None:
    """Return the exact factor that converts `unit` to `base`, or None if their dimensions differ.

    `temperature`, in K, gives the unit kT its size. Raises ValueError if `unit` cannot be read.
    """
    if unit == base:
        return Fraction(1)  # a case that is all in base units never loads pint
    registry = _registry()
    expression = _pint_expression(unit)
    try:
        one = registry.Quantity(Fraction(1), expression)
    except Exception:  # pint's parser has no one type of error for unbalanced text
        raise ValueError(f"{short_repr(unit)} cannot be read as a unit") from None
    if power := int(one.dimensionality["[thermal_energy]"]):
        thermal = _BOLTZMANN * Fraction(repr(float(temperature or 1)))
        one = one * registry.Quantity(thermal, "pN*nm/kT") ** power
    target = registry.Unit(_pint_expression(base))
    if not one.is_compatible_with(target):
        return None
    if power and temperature is None:
        raise ValueError(
            'kT has no value without a temperature. Add membrane.temperature = "310 K"'
        )
    return Fraction(one.m_as(target))


def contains_unit(unit: str, symbol: str) -> bool:
    """Return whether `unit` contains the unit `symbol`, with any prefix: "mHz" mentions "Hz"."""
    return symbol in _pint_expression(unit)


def _pint_expression(unit: str) -> str:
    """Translate a unit as a user wrote it into pint's syntax: "pN nm⁻¹" gives "pN*nm**-1".

    Only known symbols, one-digit powers, products, quotients and brackets pass. Anything else
    raises ValueError.
    """
    text = (
        to_keyboard_characters(unit).replace("µ", "u").replace("H^+", "H+").replace("H+", "protons")
    )
    text = re.sub(r"\bk_?[bB][ *]?T\b", "kT", text)
    text = re.sub(r"\bper\b", "/", text.replace("_", " ")).strip().removeprefix("*").strip()
    text = "1" + text if text.startswith("/") else text
    parts: list[str] = []
    while text and len(parts) < 30:
        follows_factor = bool(parts) and parts[-1] not in "*/("
        if match := _FACTOR.match(text):
            symbol, power = match["symbol"], match["a"] or match["b"] or match["c"]
            if follows_factor and symbol != ")":
                parts.append("*")
            parts.append(_standard_symbol(symbol) + (f"**{int(power)}" if power else ""))
            text = text[match.end() :].lstrip()
        elif text[0] == "(" or (text[0] in "*./" and follows_factor and text[1:]):
            if follows_factor and text[0] == "(":
                parts.append("*")
            parts.append(text[0].replace(".", "*"))
            text = text[1:].lstrip()
        else:
            break
    # Powers of powers could multiply into a factor with millions of digits.
    if text or not parts or sum(part.startswith(")**") for part in parts) > 1:
        raise ValueError(f"{short_repr(unit)} cannot be read as a unit")
    return "".join(parts)


def _standard_symbol(symbol: str) -> str:
    """Return the standard symbol for one word of a unit, such as "um" for "microns".

    Raises ValueError for an unknown word, with a hint if only its letter case is wrong.
    """
    if symbol in SYMBOLS or symbol in "1)":
        return symbol
    for pattern, meaning in _SPELLINGS.items():
        if match := re.fullmatch(pattern, symbol):
            return match.expand(meaning)
    other_cases = [known for known in [*SYMBOLS, "kBT"] if known.lower() == symbol.lower()]
    hint = (
        f". Letter case matters in units: did you mean '{other_cases[0]}'?" if other_cases else ""
    )
    raise ValueError(f"{short_repr(symbol)} is not a known unit{hint}")


@functools.cache
def _registry() -> Any:
    """Return a pint registry that knows only this module's units, with exact fractions."""
    import pint

    lines = [f"{prefix}- = 1e{power}" for prefix, power in _PREFIXES.items()]
    lines += [f"{symbol} = {definition}" for symbol, (definition, _) in _UNITS.items()]
    return pint.UnitRegistry(lines, non_int_type=Fraction)
