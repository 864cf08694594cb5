"""The base class of a case file's tables, common types of keys, and helpers for their rules."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from fem_crista.inputs import kinds
from fem_crista.inputs.kinds import POSITIVE, Choice, Number
from fem_crista.inputs.units import Quantity

type Fault = tuple[str, str]  # a key, and what is wrong with it
type Faults = Iterator[Fault]
type Unused = Iterator[tuple[list[str], str]]  # keys, and why a case does not use them

DENSITY = ("1/nm", "1/nm^2")
NOT_RADIANS = ("rad", "this key counts events or cycles, not radians. Write it per s")
LENGTH = Number(("nm",), POSITIVE)

Size = Annotated[Quantity | None, LENGTH]
Position = Annotated[Quantity | None, Number(("nm",))]
Duration = Annotated[Quantity | None, Number(("s",), POSITIVE)]
Curvature = Annotated[Quantity | None, Number(("1/nm",))]
Viscosity = Annotated[Quantity | None, Number(("pN*s/nm",), POSITIVE)]
Point = tuple[Quantity, Quantity, Quantity]
File = Annotated[Path | None, kinds.File()]
Name = Annotated[str | None, kinds.Name()]
Switch = Annotated[bool, kinds.Switch()]


def key(meaning: str, default: Any = None) -> Any:
    """Declare an optional key of a table, with its `meaning` for the manual and its default."""
    return Field(default, description=meaning)


def required(meaning: str) -> Any:
    """Declare a key that a table must have, with its `meaning` for the manual."""
    return Field(description=meaning)


def one_of(*words: str) -> Choice:
    """Return the type of a key whose value is one of the given words."""
    return Choice(words)


class Table(BaseModel):
    """A table of a case file, such as [membrane]: an immutable pydantic model of its keys."""

    model_config = ConfigDict(
        defer_build=True, extra="forbid", frozen=True, arbitrary_types_allowed=True
    )

    # For a class that was made at run time: the factory that made it, and that factory's
    # argument. See `picklable_table_factory`.
    recipe: ClassVar[Any] = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle a table. A class that was made at run time is stored as its `recipe`."""
        if self.recipe is None:
            return super().__reduce_ex__(protocol)
        return _new_empty_table, self.recipe, self.__getstate__()

    def __eq__(self, other: object) -> bool:
        """Compare the keys' values, whatever units they were written in, and wherever."""
        return type(self) is type(other) and all(
            _equal_values(getattr(self, name), getattr(other, name))
            for name in type(self).model_fields
        )


def _equal_values(a: Any, b: Any) -> bool:
    """Return whether two values of a key are equal. Quantities must also share a dimension."""
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return a == b and getattr(a, "base", None) == getattr(b, "base", None)


def _new_empty_table(make: Callable[[Any], type[Table]], source: Any) -> Table:
    """Return an uninitialised instance of the table class `make(source)`, for pickle to fill."""
    return object.__new__(make(source))


def picklable_table_factory[T: type[Table]](make: Callable[[Any], T]) -> Callable[[Any], T]:
    """Decorate a function that makes a table class at run time, so that its tables can be pickled.

    Such a class cannot be imported by its name. So the class records the function and the argument
    that made it, and the same argument always gives the very same class.
    """

    @functools.wraps(make)
    @functools.cache
    def make_once(source: Any) -> T:
        table = make(source)
        table.recipe = make_once, source
        return table

    return make_once


def given_keys(table: Table, *names: str) -> list[str]:
    """Return the keys among `names` that the user wrote in the table, and did not leave out."""
    return [name for name in names if name in table.model_fields_set]


def missing_key_faults(table: Table, path: str, names: list[str], reason: str) -> Faults:
    """Yield the fault "is required <reason>" for each of the keys `names` that has no value.

    `path` is the table's dotted name in the case.
    """
    for name in names:
        if getattr(table, name) is None:
            yield f"{path}.{name}", f"is required {reason}"


def exactly_one(table: Table, path: str, names: list[str], who: str, why: str = "") -> Faults:
    """Yield a fault unless the user stated exactly one of the keys `names` in the table.

    `path` is the table's dotted name. The message is "<who> takes exactly one of these<why>".
    """
    given = given_keys(table, *names)
    if len(given) != 1:
        keys = ", ".join(f"{path}.{name}" for name in given or names)
        remedy = "Keep one" if given else "None is given"
        yield keys, f"{who} takes exactly one of these{why}. {remedy}"
