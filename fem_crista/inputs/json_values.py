"""Strict reading of the JSON that other programs write: its text, its members and its numbers."""

import json
from typing import Any

import numpy as np

from fem_crista.frames import Floats
from fem_crista.inputs.numerals import short_repr

_MAX_MAGNITUDE = 1e12


class JsonError(Exception):
    """What is wrong with some JSON. The caller adds the file's name and the remedy."""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object's members. A repeated name is refused, since either may be meant."""
    members = dict(pairs)
    if len(members) < len(pairs):
        names = [name for name, _ in pairs]
        repeated = next(name for name in members if names.count(name) > 1)
        raise JsonError(f"{short_repr(repeated)} is given twice")
    return members


def parse_json(text: str) -> Any:
    """Return the value of a JSON text, or raise JsonError with the place of the fault."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if "\n" in text else ""
        raise JsonError(f"it is not valid JSON ({error.msg}: {line}column {error.colno})") from None
    except (ValueError, RecursionError):
        raise JsonError("it is nested too deeply, or has a number that is too long") from None


def _letters(name: str) -> str:
    """Return a name in lower case, with nothing but its letters and digits."""
    return "".join(filter(str.isalnum, name.lower()))


def member(value: Any, name: str, default: Any = None) -> Any:
    """Return the member `name` of a JSON object, or `default` if the object has none.

    Raises JsonError if `value` is no object, or if it spells the name in another way. The default
    would then silently take the place of a value that was given.
    """
    if not isinstance(value, dict):
        raise JsonError(f"{short_repr(value)} stands where an object with {name!r} belongs")
    if name in value:
        return value[name]
    for other in value:
        if _letters(other) == _letters(name):
            raise JsonError(f"{short_repr(other)} must be spelt {name!r}")
    return default


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    """Return whether nested lists have the `shape`, and hold finite numbers and nothing else."""
    if not shape:
        return type(value) in (int, float) and abs(value) < _MAX_MAGNITUDE
    is_row = isinstance(value, list) and len(value) == shape[0]
    return is_row and all(_has_shape(item, shape[1:]) for item in value)


def numbers(value: Any, name: str, shape: tuple[int, ...] = ()) -> Floats:
    """Return the member `name` of a JSON object as an array of `shape`, or raise JsonError."""
    found = member(value, name)
    if not _has_shape(found, shape):
        wanted = f"{' × '.join(map(str, shape))} numbers" if shape else "a number"
        given = "is missing" if found is None else f"is {short_repr(found)}"
        raise JsonError(f"{name!r} {given}, and must be {wanted}")
    return np.array(found, dtype=float)
