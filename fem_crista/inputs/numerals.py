"""Parsing of numbers as people type them. Nothing here evaluates an expression."""

import math
import re
import unicodedata

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∙•∗", "*")
    | dict.fromkeys("∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\u200e\u200f")
)
_POWER_OF_TEN = r"10 ?\^ ?[({]?(?P<%s>[-+]?[0-9]+)[)}]?"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{_POWER_OF_TEN % 'alone'}|(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)"
    rf"(?:[eE](?P<exponent>[-+]?[0-9]+)| ?[*xX] ?{_POWER_OF_TEN % 'power'})?)"
)
_MAX_LENGTH = 200


def to_keyboard_characters(text: str) -> str:
    """Replace typographic signs, superscripts and odd spaces by their keyboard forms.

    So "2×10⁻³" becomes "2*10^-3".
    """
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]+", lambda run: "^" + run[0].translate(_SUPERSCRIPTS), text)
    text = unicodedata.normalize("NFKC", text.translate(_SIGNS).replace("º", "°"))
    return " ".join(text.replace("**", "^").replace("\u03bc", "µ").split())


def short_repr(value: object) -> str:
    """Return the `repr` of a user's value for a message, cut to 60 characters."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def split_number(text: str) -> tuple[float, str]:
    """Split a text such as "2.7×10^4 nm/s" into its leading number and the rest.

    Raises ValueError with the cause if there is no number, or if it is ambiguous, is arithmetic or
    is out of range.
    """
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"{short_repr(text)} is too long for a value")
    simple = to_keyboard_characters(text)
    match = _NUMBER.match(simple)
    if not match:
        raise ValueError(f"{short_repr(text)} does not start with a number")
    rest = simple[match.end() :]
    if re.match(r"[,'’][0-9]", rest):
        raise ValueError(
            f"{short_repr(text)} is ambiguous: a comma may mark decimals or thousands. "
            "Write a decimal point and no separators, as in 1.5 or 1500"
        )
    if re.match(r"[-+]? ?[0-9.]*\.10 ?\^", simple):
        raise ValueError(
            f"{short_repr(text)} is ambiguous: a dot may be a decimal point or a multiplication. "
            "Write a power of ten as in 2.7e4 or 2.7×10^4"
        )
    if re.match(r" ?(\^|[-+*/] ?[0-9(.](?![a-zA-Z]))", rest):
        raise ValueError(
            f"{short_repr(text)} is arithmetic, which is not evaluated. Write one number"
        )
    if re.match(r"[._]?[0-9.]| (?!1 ?/)[0-9]", rest):
        raise ValueError(
            f"{short_repr(text)} is ambiguous: it holds more than one number. "
            "Write the digits with no spaces or separators, as in 1500"
        )
    exponent = match["alone"] or match["exponent"] or match["power"] or "0"
    digits = match["digits"] or "1"
    number = float(f"{match['sign']}{digits}e{exponent}")
    if not math.isfinite(number) or (number == 0 and float(digits) != 0):
        raise ValueError(f"{short_repr(text)} is out of range")
    return number, rest.strip()


def parse_number(text: str) -> float:
    """Read a text that holds one number and no unit. Raises ValueError with the cause."""
    number, rest = split_number(text)
    if rest:
        raise ValueError(f"{short_repr(text)} should be a plain number, with no unit")
    return number
