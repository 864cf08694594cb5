"""Case keys that a term or a shape declares as attributes of its own class."""

import re
from typing import Annotated, Any, Self

from pydantic import Field, create_model

from fem_crista.inputs.key_tables import Table, picklable_table_factory
from fem_crista.inputs.kinds import ANY, POSITIVE, Kind, Number, Range
from fem_crista.inputs.units import base_unit_powers


def number_in(unit: str, allowed: Range) -> Number:
    """Return the reader of a key that is a number in a unit, or a plain number for ""."""
    has_dimension = any(base_unit_powers(unit).values())
    return Number((unit,) if has_dimension else (), allowed)


class Key:
    """A case key, declared as a class attribute. On an instance, the attribute is the key's value.

    Args:
        kind: Reads and checks the value.
        meaning: For the manual and for messages.
        default: As a case would give it. `...` makes the key required.
    """

    def __init__(self, kind: Kind, meaning: str, default: Any = ...) -> None:
        self.kind, self.meaning, self.default = kind, meaning, default

    def __get__(self, instance: object, owner: type) -> Any:
        # This tells type checkers that the attribute may be any value. An instance's own value
        # takes precedence over it.
        return self

    def definition(self) -> tuple[Any, Any]:
        """Return the key's annotation and default, as `pydantic.create_model` takes them."""
        checked = self.default is not None
        field = Field(self.default, description=self.meaning, validate_default=checked)
        return Annotated[Any, self.kind], field


class Parameter(Key):
    """A number that a `Term` takes from the case, where it can be set, swept and fitted.

    Args:
        unit: In nm, s, pN, mV and K, such as "nm^2/s", or "" for a plain number. A case may give
            the value in any unit of that dimension, and the term gets it in this one.
        default: As a case would give it. With none, the key is required.
        positive: Whether to refuse zero and less. A fit then varies it by factors.
        meaning: A few words on what it is.

    Example:
        >>> class Adhesion(Term):
        ...     strength = Parameter("pN/nm", "1e-5 N/m", positive=True)
    """

    def __init__(
        self, unit: str = "", default: Any = ..., *, positive: bool = False, meaning: str = ""
    ) -> None:
        super().__init__(number_in(unit, POSITIVE if positive else ANY), meaning, default)
        self._unit = unit


class Configured:
    """A class that has `Key` attributes, such as a term or a shape.

    The methods have a leading underscore so that they cannot clash with the name of a user's key.
    """

    @classmethod
    def _table(cls) -> str:
        """Return the name of the class's table in a case: "line_tension" for `LineTension`."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower().strip("_")

    @classmethod
    def _declared[T](cls, kind: type[T]) -> dict[str, T]:
        """Return the class attributes of a given type by name, with the inherited ones."""
        attributes: dict[str, Any] = {}
        for base in reversed(cls.__mro__):
            attributes |= vars(base)
        return {name: value for name, value in attributes.items() if isinstance(value, kind)}

    @classmethod
    def _keys(cls) -> dict[str, Key]:
        """Return the keys that the class declares, by name."""
        return cls._declared(Key)

    @classmethod
    def _from(cls, table: Table | None, **others: Any) -> Self:
        """Return an instance with its keys' values from a table, and any further attributes."""
        instance = cls()
        vars(instance).update({name: getattr(table, name, None) for name in cls._keys()} | others)
        return instance

    def _with(self, **values: Any) -> Self:
        """Return a copy in which some attributes have other values, such as UFL constants."""
        return self._from(None, **vars(self) | values)


@picklable_table_factory
def table_of(owner: type[Configured]) -> type[Table]:
    """Return the class of the case table that holds the keys which `owner` declares."""
    fields: dict[str, Any] = {name: key.definition() for name, key in owner._keys().items()}
    return create_model(owner.__name__, __base__=Table, __doc__=owner.__doc__, **fields)
