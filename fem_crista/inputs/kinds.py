"""The types of value that a case key can have. Each parses a value, checks it, and describes it."""

import contextlib
import difflib
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from pydantic_core import core_schema

from fem_crista.inputs.numerals import parse_number, short_repr, to_keyboard_characters
from fem_crista.inputs.units import (
    Quantity,
    contains_unit,
    describe,
    length_unit_in_nm,
    parse_quantity,
)
from fem_crista.inputs.zarr_stores import is_store

_REAL = (int, float, np.integer, np.floating)


class UnreadValueError(Exception):
    """Raised when a rule about a case uses a value that could not be parsed."""


class Unread:
    """A placeholder for a value that was refused, so that the rules can still check the others.

    Comparing it, or using it as a number, a list or a truth value, raises UnreadValueError.
    """

    def _refuse(self, *_: object) -> NoReturn:
        """Raise UnreadValueError, in place of any use of a value that could not be parsed."""
        raise UnreadValueError

    __bool__ = __len__ = __float__ = __eq__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __iter__ = __contains__ = __getitem__ = _refuse
    __hash__ = None  # type: ignore[assignment]


@dataclass(frozen=True)
class ParseContext:
    """The context in which a value is parsed.

    `folder` is where relative paths start, and `temperature`, in K, gives the unit kT its size.
    """

    folder: Path = Path()
    temperature: float | None = None


def closest_spelling(word: str, known: Iterable[str]) -> str | None:
    """Return the `known` word that is closest in spelling to `word`, or None if none is close."""
    return next(iter(difflib.get_close_matches(word[:100], list(known), n=1)), None)


class Kind:
    """The type of a case key's value. In an `Annotated` field, it is pydantic's validator."""

    def read(self, value: Any, context: ParseContext) -> Any:
        """Parse and check a user's value, and return it as the case holds it.

        Raises ValueError with the cause.
        """
        raise NotImplementedError

    def describe(self) -> str:
        """Say what values are allowed, in words that can follow "needs" in a message."""
        raise NotImplementedError

    def __get_pydantic_core_schema__(self, *_: object) -> core_schema.CoreSchema:
        """Make pydantic validate a field with `read`. An `Unread` placeholder passes as it is."""

        def validate(value: Any, info: core_schema.ValidationInfo) -> Any:
            if isinstance(value, Unread):
                return value
            return self.read(value, info.context or ParseContext())

        return core_schema.with_info_plain_validator_function(validate)


@dataclass(frozen=True)
class Range:
    """The interval that a number must lie in. It includes `low`, unless `open_below`."""

    low: float = -math.inf
    high: float = math.inf
    open_below: bool = False

    def check(self, number: float, value: object) -> None:
        """Raise ValueError if `number` is out of range. The message quotes the user's `value`."""
        if not self.low <= number <= self.high or (self.open_below and number == self.low):
            raise ValueError(f"must be {self}, not {short_repr(value)}")

    def __str__(self) -> str:
        low = f"{'>' if self.open_below else '≥'} {self.low:g}" if self.low > -math.inf else ""
        high = f"≤ {self.high:g}" if self.high < math.inf else ""
        return " and ".join(filter(None, [low, high]))


ANY, POSITIVE, NOT_NEGATIVE = Range(), Range(0, open_below=True), Range(0)


@dataclass(frozen=True)
class Number(Kind):
    """A key that takes a plain number, a value with the dimension of one of `bases`, or a word.

    A value with a unit is converted to the matching unit of `bases`. The allowed words are `words`.
    """

    bases: tuple[str, ...] = ()  # "" among them also admits a plain number
    range: Range = ANY
    words: tuple[str, ...] = ()
    whole: bool = False
    never: tuple[str, str] | None = None  # a unit of the right dimension to refuse, and why

    def read(self, value: Any, context: ParseContext) -> Any:
        """Return the allowed word, or the number once its unit, range and wholeness are checked."""
        if self.words and isinstance(value, str) and value.strip()[:1].isalpha():
            with contextlib.suppress(ValueError):
                return Choice(self.words).read(value, context)
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        number = self._parse(value, context)
        if (
            isinstance(number, Quantity)
            and self.never
            and contains_unit(number.unit, self.never[0])
        ):
            raise ValueError(f"{short_repr(value)} is ambiguous: {self.never[1]}")
        self.range.check(number, value)
        if self.whole and not number.is_integer():
            raise ValueError(f"must be a whole number, not {short_repr(value)}")
        return int(number) if self.whole else number

    def _parse(self, value: Any, context: ParseContext) -> float:
        """Convert a value to a plain float, or to a `Quantity` in one of this key's base units.

        Raises ValueError if it is neither, or if the key does not admit that form.
        """
        bases = [base for base in self.bases if base]
        if "" in self.bases or not bases:
            if isinstance(value, str):
                try:
                    value = parse_number(value)
                except ValueError:
                    if not bases:
                        raise
            if isinstance(value, _REAL) and not isinstance(value, bool | Quantity):
                value = value.item() if isinstance(value, np.generic) else value
                if not -1e60 < value < 1e60:
                    raise ValueError(f"{short_repr(value)} is out of range")
                return float(value)
        if not bases:
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        return parse_quantity(value, *bases, temperature=context.temperature)

    def describe(self) -> str:
        """List the allowed forms for a message, such as "a length, such as '10 nm' (> 0)"."""
        unitless = "a whole number" if self.whole else "a plain number"
        forms = [describe(base) if base else unitless for base in self.bases or [""]]
        text = ", or ".join(forms) + (f" ({self.range})" if self.range != ANY else "")
        return text + "".join(f", or '{word}'" for word in self.words)


@dataclass(frozen=True)
class Choice(Kind):
    """A key that takes one of `words`."""

    words: tuple[str, ...]

    def read(self, value: Any, context: ParseContext) -> str:
        """Return the word that was meant, ignoring case and taking "-" or a space for "_"."""
        word = re.sub(r"[-\s]+", "_", value.strip().lower()) if isinstance(value, str) else ""
        if word in self.words:
            return word
        hint = f". Did you mean '{near}'?" if (near := closest_spelling(word, self.words)) else ""
        raise ValueError(f"needs {self.describe()}, not {short_repr(value)}{hint}")

    def describe(self) -> str:
        return " or ".join(f"'{word}'" for word in self.words)


class Switch(Kind):
    """A key that takes true or false."""

    def read(self, value: Any, context: ParseContext) -> bool:
        """Return the truth value of a boolean, or of the text "true" or "false" in any case."""
        if isinstance(value, bool | np.bool_ | str) and str(value).lower() in ("true", "false"):
            return str(value).lower() == "true"
        raise ValueError(f"needs true or false, not {short_repr(value)}")

    def describe(self) -> str:
        return "true or false"


@dataclass(frozen=True)
class Name(Kind):
    """A key that takes a name, or with `or_number` also a whole number, such as a label."""

    or_number: bool = False

    def read(self, value: Any, context: ParseContext) -> str | int:
        """Return a non-blank name as it is, or a whole number if this key admits numbers."""
        if isinstance(value, str) and value.strip():
            return value
        if self.or_number and (type(value) is int or isinstance(value, np.integer)):
            return int(value)  # a float would round a label above 2^53
        if self.or_number and not isinstance(value, str):
            return Number(whole=True).read(value, context)
        raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")

    def describe(self) -> str:
        return "a name or a whole number" if self.or_number else "a name"


class Names(Kind):
    """A key that takes a list of names or whole numbers."""

    def read(self, value: Any, context: ParseContext) -> tuple[str, ...]:
        """Return a list of names or whole numbers, or a single one, as a tuple of strings."""
        listed = value if isinstance(value, list | tuple) else [value]
        return tuple(str(Name(or_number=True).read(item, context)) for item in listed)

    def describe(self) -> str:
        return "a list of names or whole numbers"


@dataclass(frozen=True)
class ListOf(Kind):
    """A key that takes a list of values of one `kind`. A single value counts as a list of one."""

    kind: Kind

    def read(self, value: Any, context: ParseContext) -> tuple[Any, ...]:
        """Return the values of a list, each read by `kind`, as a tuple."""
        listed = value if isinstance(value, list | tuple) else [value]
        return tuple(self.kind.read(item, context) for item in listed)

    def describe(self) -> str:
        return f"a list, each entry {self.kind.describe()}"


class LengthUnit(Kind):
    """A key that takes the unit of a file's coordinates: a unit of length, or a length."""

    def read(self, value: Any, context: ParseContext) -> str:
        """Check that a text is a unit of length or a length, and return the text."""
        if not isinstance(value, str) or len(value) > 50:
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        length_unit_in_nm(value.strip())
        return value.strip()

    def describe(self) -> str:
        return "a unit of length, such as 'nm', 'um' or 'Å', or a length, such as '1.244 nm'"


@dataclass(frozen=True)
class File(Kind):
    """A key that takes the path of an existing file, or with `or_store` also of a Zarr folder."""

    or_store: bool = False

    def _spellings(self, value: Any, context: ParseContext) -> list[Path]:
        """Return the paths that a value may mean, the one that was typed first."""
        if not isinstance(value, str | os.PathLike):
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        typed = os.path.expanduser(value)  # noqa: PTH111 (Path's own raises on an unknown user)
        # A case may come from Windows, and macOS stores accents in another form.
        return [
            context.folder / name
            for text in (typed, typed.replace("\\", "/"))
            for name in (text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD")))
        ]

    def read(self, value: Any, context: ParseContext) -> Path:
        """Return the absolute path of an existing file, given relative to the case's folder."""
        typed, *_ = spellings = self._spellings(value, context)
        for path in spellings:
            with contextlib.suppress(OSError):
                if path.is_file():
                    return path.parent.resolve() / path.name
                if self.or_store and is_store(path):
                    return path.resolve()
        if os.path.isdir(typed):  # noqa: PTH112 (Path's raises on a long name)
            wanted = "a file, or the folder of a Zarr store" if self.or_store else "a file"
            raise ValueError(f"{str(typed)[:300]!r} is a folder. Give {wanted}")
        raise ValueError(f"there is no file {str(typed)[:300]!r}")

    def describe(self) -> str:
        return "a path, relative to the case file"


@dataclass(frozen=True)
class Folder(File):
    """A key that takes the path of an existing folder."""

    def read(self, value: Any, context: ParseContext) -> Path:
        """Return the absolute path of an existing folder, given relative to the case's folder."""
        for path in self._spellings(value, context):
            with contextlib.suppress(OSError):
                if path.is_dir():
                    return path.resolve()
        raise ValueError(f"there is no folder {str(context.folder / value)[:300]!r}")

    def describe(self) -> str:
        return "a folder's path, relative to the case file"


def is_table(path: Path) -> bool:
    """Return whether a path has the suffix of a text table, and so is a profile and no mesh."""
    return path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat")


SEGMENTATION_FORMATS = {
    **{suffix + gz: "MRC" for gz in ("", ".gz") for suffix in (".mrc", ".rec", ".map")},
    **{".tif": "TIFF", ".tiff": "TIFF", ".npy": "NumPy", ".npz": "NumPy", ".zarr": "Zarr"},
}


def segmentation_format(path: Path) -> str | None:
    """Return "MRC", "TIFF", "NumPy" or "Zarr" for a path, or None if it is no voxel format.

    A file goes by its suffix. A folder inside a Zarr store, such as labels/inner, has none.
    """
    if is_store(path):
        return "Zarr"
    name = path.name.lower()
    return next((kind for end, kind in SEGMENTATION_FORMATS.items() if name.endswith(end)), None)


# The lists of particles that are in a tomogram's frame, by their suffix. Any other list is CSV.
PARTICLE_FORMATS = {".star": "STAR", ".ndjson": "Portal", ".json": "copick"}


class Point(Kind):
    """A key that takes a point in space."""

    def read(self, value: Any, context: ParseContext) -> tuple[Quantity, ...]:
        """Convert three lengths with units to (x, y, z) in nm."""
        if not isinstance(value, list | tuple) or len(value) != 3:
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        return tuple(parse_quantity(part, "nm") for part in value)

    def describe(self) -> str:
        return "three lengths, such as ['0 nm', '0 nm', '50 nm']"


SIGNED_AXES = "x", "y", "z", "-x", "-y", "-z"


class SignedAxis(Kind):
    """A key that takes a direction along a coordinate axis."""

    def read(self, value: Any, context: ParseContext) -> str:
        """Return the direction as one of "x", "y", "z", "-x", "-y" and "-z"."""
        word = (
            to_keyboard_characters(value).replace(" ", "").lower() if isinstance(value, str) else ""
        )
        if (word := word.removeprefix("+")) not in SIGNED_AXES:
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        return word

    def describe(self) -> str:
        return "an axis with its sign, such as 'z' or '-y'"


class VoxelSize(Kind):
    """A key that takes the size of a segmentation's voxels."""

    def read(self, value: Any, context: ParseContext) -> tuple[Quantity, ...]:
        """Convert one positive length, or three for x, y and z, to a tuple in nm."""
        listed = value if isinstance(value, list | tuple) else [value]
        if len(listed) not in (1, 3):
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        return tuple(Number(("nm",), POSITIVE).read(part, context) for part in listed)

    def describe(self) -> str:
        return "a length, or three for x, y and z"


@dataclass(frozen=True)
class WholeNumbers(Kind):
    """A key that takes one or more whole numbers within `range`."""

    range: Range = ANY

    def read(self, value: Any, context: ParseContext) -> tuple[int, ...]:
        """Return a whole number, or a non-empty list of them, as a tuple within the range."""
        listed = value if isinstance(value, list | tuple) and value else [value]
        return tuple(Number(range=self.range, whole=True).read(item, context) for item in listed)

    def describe(self) -> str:
        return "a whole number, or a list of them"


class LabelOrFile(Kind):
    """A key that takes either a label's number in a segmentation, or a file."""

    def read(self, value: Any, context: ParseContext) -> int | Path:
        """Return a whole number as a label, and any other text as an existing file's path."""
        if isinstance(value, str | os.PathLike) and not re.fullmatch(r"-?\d+", str(value)):
            return File(or_store=True).read(value, context)
        return Number(whole=True).read(value, context)

    def describe(self) -> str:
        return "a whole number, or a path relative to the case file"


class Pieces(Kind):
    """A key that chooses among the connected pieces of a mesh."""

    def read(self, value: Any, context: ParseContext) -> str | tuple[int, ...]:
        """Return "largest" or "all", or a tuple of pieces' numbers, which count from 1."""
        if isinstance(value, str):
            return Choice(("largest", "all")).read(value, context)
        return WholeNumbers(Range(1)).read(value, context)

    def describe(self) -> str:
        return "'largest', 'all' or a list of numbers"


@dataclass(frozen=True)
class ByName(Kind):
    """A key that takes a table from the user's own names to values of one `kind`."""

    kind: Kind

    def read(self, value: Any, context: ParseContext) -> dict[str, Any]:
        """Parse each value of a table of names, and drop the entries that are None."""
        if not isinstance(value, Mapping):
            raise ValueError(f"needs {self.describe()}, not {short_repr(value)}")
        return {
            str(name): self.kind.read(item, context)
            for name, item in value.items()
            if item is not None
        }

    def describe(self) -> str:
        return f"a table of name = {self.kind.describe()}"


@dataclass(frozen=True)
class Array(Kind):
    """A key that takes an array of numbers, whose rows have one of the given `widths`."""

    widths: tuple[int, ...]  # empty for one number a row
    whole: bool = False

    def read(self, value: Any, context: ParseContext) -> np.ndarray:
        """Return a read-only copy of an array, once its shape and its numbers are checked."""
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(f"needs {self.describe()}, all of one length") from None
        shapes: list[tuple[int, ...]] = [(width,) for width in self.widths] or [()]
        if array.dtype.kind not in "iuf" or not array.ndim or array.shape[1:] not in shapes:
            raise ValueError(f"needs {self.describe()}")
        if not array.size or not np.isfinite(array).all():
            raise ValueError("must hold finite numbers, and at least one row")
        if self.whole and ((array != np.round(array)).any() or float(np.abs(array).max()) > 2**53):
            raise ValueError("must hold whole numbers")
        array = array.astype(np.int64 if self.whole else np.float64)
        array.flags.writeable = False
        return array

    def describe(self) -> str:
        rows = f"rows of {' or '.join(map(str, self.widths))} " if self.widths else ""
        return f"an array of {rows}{'whole ' * self.whole}numbers"
