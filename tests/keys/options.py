"""The options of a case file: each key, in each form that the schema lets its value take."""

from typing import Literal, NamedTuple, get_args, get_origin

import numpy as np

from fem_crista.case import keys
from fem_crista.case.rules import is_stated
from fem_crista.case.schema import Case
from fem_crista.inputs import kinds
from fem_crista.inputs.equations import RateConstant

ANY, PLAIN = "a value", "a plain number"


class Option(NamedTuple):
    key: str  # with no index of a list, and no name of the user's own
    form: str

    def __str__(self):
        return f"{self.key}: {self.form}"


def _members(annotation):
    """The types and the literal values that an annotation admits."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    if get_origin(annotation) in (None, tuple, dict):
        return [] if annotation is type(None) else [annotation]
    return [member for part in get_args(annotation) for member in _members(part)]


def _leaves(root):
    for path, table in keys.all_tables(root):
        for name, field in table.model_fields.items():
            if not keys.subtable(table, name):
                kind = keys.kind(table, name)
                kind = kind.kind if isinstance(kind, kinds.ByName) else kind
                yield f"{path}.{name}".lstrip("."), (kind, _members(field.annotation))


def _words(kind, members):
    if isinstance(kind, kinds.Switch):
        return [True, False]
    literal = [member for member in members if isinstance(member, str)]
    return list(dict.fromkeys([*getattr(kind, "words", ()), *literal]))


def _other_forms(kind, members):
    if isinstance(kind, kinds.Choice | kinds.Switch):
        return []
    if isinstance(kind, kinds.Number) and not isinstance(kind, RateConstant):
        return [f"in {base}" if base else PLAIN for base in kind.bases or [""]]
    if isinstance(kind, kinds.Array) and kind.widths:
        return [f"rows of {width}" for width in kind.widths]
    if isinstance(kind, kinds.Name) and kind.or_number:
        return [ANY, PLAIN]
    return [ANY] * any(not isinstance(member, str) for member in members)


def all_options(root=Case):
    return [
        Option(key, form)
        for key, leaf in _leaves(root)
        for form in [*map(repr, _words(*leaf)), *_other_forms(*leaf)]
    ]


def _leaf_of(key):
    """For a key of a case, such as protons.sinks.0.rate or ends.loops.2."""
    leaves, names = dict(_leaves(Case)), [s for s in keys.resolve(key)[0] if isinstance(s, str)]
    name = ".".join(names) if ".".join(names) in leaves else ".".join(names[:-1])
    return name, leaves[name]


def words_of(key):
    return _words(*_leaf_of(key)[1])


def has_one_value(key):
    _, (_, members) = _leaf_of(key)
    return len(members) == 1 and isinstance(members[0], int | str)


def stated_option(case, key):
    """The option that the case gives for this key. A default does not count."""
    (name, leaf), value = _leaf_of(key), keys.value_at(case, key)
    by_name = name.split(".")[-1] != key.split(".")[-1]
    if value is None or not (by_name or is_stated(case, key)):
        raise LookupError(f"the case does not state {key}")
    if isinstance(value, str | bool) and value in _words(*leaf):
        return Option(name, repr(value))
    if hasattr(value, "base") and isinstance(value, float):
        form = f"in {value.base}"
    elif isinstance(value, np.ndarray):
        form = f"rows of {value.shape[-1]}"
    else:
        form = PLAIN if isinstance(value, int | float) else ANY
    return Option(name, form if form in _other_forms(*leaf) else ANY)
