"""Read a case from a file or from dictionaries, check it, and copy it with other values."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fem_crista.case import keys
from fem_crista.case.keys import Tables
from fem_crista.case.rules import broken_rules
from fem_crista.case.schedule import check_schedule
from fem_crista.case.schema import Case, case_with, law_of, with_law
from fem_crista.case.unused_keys import WAVEFORM_KEYS
from fem_crista.errors import InputError
from fem_crista.inputs.key_tables import Fault, Table
from fem_crista.inputs.kinds import ParseContext, Unread, UnreadValueError
from fem_crista.inputs.limits import MAX_CASE_BYTES
from fem_crista.inputs.numerals import short_repr
from fem_crista.inputs.text import read_text
from fem_crista.inputs.toml import parse_toml, parse_value
from fem_crista.inputs.units import parse_quantity
from fem_crista.physics import TERMS
from fem_crista.shapes import SHAPES
from fem_crista.terms.formulas.checks import check_terms
from fem_crista.terms.model_term import ModelTerm, has_own_table
from fem_crista.terms.term import Term

type Terms = Sequence[type[Term]]

_MAX_PROBLEMS_SHOWN = 30
_WITH_TABLES = tuple(term for term in TERMS if has_own_table(term))
_TERM_RULES = tuple(rule for term in TERMS if issubclass(term, ModelTerm) for rule in term.rules)


def load_case(
    path: str | Path, overrides: Mapping[str, Any] | None = None, *, terms: Terms = ()
) -> Case:
    """Read and check a case file.

    Args:
        path: A TOML file.
        overrides: Dotted keys to change first, as in `with_values`.
        terms: Your own `Term` classes. Each adds a table to those that the file may have.

    Example:
        >>> longer = load_case("bulge.toml", {"geometry.length": "200 nm"})
    """
    path = Path(path)
    return _build(case_class(terms), read_tables(path), overrides or {}, str(path), path.parent)


def read_tables(path: Path) -> Tables:
    """Return the nested tables of a case file as it has them, with no key checked."""
    text = read_text(path, MAX_CASE_BYTES)
    try:
        return parse_toml(text)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def make_case(tables: Mapping[str, Any], *, terms: Terms = ()) -> Case:
    """Make and check a case from nested dictionaries.

    Args:
        tables: The tables of a case file, each a dictionary of its keys.
        terms: Your own `Term` classes.

    Example:
        >>> sphere = make_case({
        ...     "geometry": {"kind": "vesicle", "radius": "50 nm"},
        ...     "model": {"mechanics": "rigid"},
        ...     "protons": {"prescribed": {"shape": "uniform", "amplitude": "1e-4 / nm^2"}},
        ...     "time": {"steady": True},
        ... })
    """
    return _build(case_class(terms), tables, {}, "case", Path())


def with_values(case: Case, values: Mapping[str, Any], *, terms: Terms | None = None) -> Case:
    """Return a checked copy of a case, with other values of some keys.

    Args:
        case: The case to copy.
        values: The new values by dotted key. None removes a key, a table or an entry of a list.
        terms: Your own `Term` classes, in place of those that the case has.

    Example:
        >>> wider = with_values(bulge, {"geometry.radius": "12 nm", "mesh.size": None})
    """
    schema = type(case) if terms is None else case_class(terms)
    tables = {
        name: table for name, table in keys.given(case).items() if name in schema.model_fields
    }
    return with_law(_build(schema, tables, values, case.origin, Path()), law_of(case))


def case_class(terms: Terms = ()) -> type[Case]:
    """Return the class of a case that has a table for each of a user's terms."""
    taken = {*Case.model_fields, *dir(Case), *(term._table() for term in _WITH_TABLES)}
    for term in terms:
        if not (isinstance(term, type) and issubclass(term, Term)):
            raise InputError(f"terms: {short_repr(term)} is not a class that derives from Term.")
        if term._table() in taken:
            raise InputError(f"terms: the name {term._table()} is taken. Rename {term.__name__}.")
        taken.add(term._table())
        for name in term._keys():
            if name.startswith("_") or hasattr(Term, name) or name in ("recipe", "model_config"):
                raise InputError(
                    f"terms: {term.__name__}.{name}: a key cannot start with _, nor take a name "
                    "that a Term or its table uses for itself. Rename it."
                )
    # In an order of their own, since a checkpoint holds their fields and lists by position.
    own = tuple(sorted(terms, key=lambda term: term._table()))
    return case_with((_WITH_TABLES, own)) if own or _WITH_TABLES else Case


def parse_setting(text: str) -> tuple[str, Any]:
    """Return the key and the value of `--set key=value`. An empty value is None."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {short_repr(text)}: write KEY=VALUE, as in geometry.length=200nm.")
    return key.strip(), parse_value(value) if value.strip() else None


def _build(
    schema: type[Case], raw: Any, changes: Mapping[str, Any], origin: str, folder: Path
) -> Case:
    """Return a checked case, or raise one InputError that lists all of its problems.

    Args:
        schema: The class of the case, which has a table for each of the user's terms.
        raw: The nested tables, as they were given.
        changes: Values to set first, by dotted key.
        origin: The name of the case in messages.
        folder: The folder from which relative paths count.
    """
    problems: list[Fault] = []
    tables = keys.normalised(raw, problems, schema)
    if not isinstance(tables, dict):
        raise InputError(f"{origin}: a case is a dictionary of tables, not {short_repr(raw)}.")
    version = tables.get("format")
    if isinstance(version, int | float) and version > 1:
        raise InputError(
            f"{origin}: format: this release reads format 1 only. Install a newer one."
        )
    tables = _with_changes(schema, tables, changes, folder, problems)

    # A user's term acts even with no table, unless a change has removed that table.
    removed = {key.strip().lower() for key, value in changes.items() if value is None}
    schema = case_class(
        [t for t in schema.own_terms if t._table() in tables or t._table() not in removed]
    )
    tables = {term._table(): {} for term in schema.own_terms} | tables

    case = _validated(schema, tables, folder, problems)
    if case is not None:
        case._origin = origin
        _infer_defaults(case)
        problems += broken_rules(case, _TERM_RULES)
    if problems or case is None:
        raise InputError(_report(origin, problems))
    check_schedule(case)
    check_terms(case)
    return case


def _with_changes(
    schema: type[Case],
    tables: Tables,
    changes: Mapping[str, Any],
    folder: Path,
    problems: list[Fault],
) -> Tables:
    """Set dotted keys in the tables and return them. A change that fails is added to `problems`."""
    for key, value in changes.items():
        try:
            keys.assign(tables, key, _with_path_found(key, value, folder), schema)
        except ValueError as error:
            problems.append((key, str(error)))
        tables = keys.normalised(tables, problems, schema)
    # Entries are removed last, so that several changes all count them as the case did.
    for path in dict(keys.all_tables(schema)):
        outer, _, inner = path.partition(".")
        table, key = (tables.get(outer), inner) if inner else (tables, outer)
        if isinstance(table, dict) and type(table.get(key)) is list:
            table[key] = [entry for entry in table[key] if entry is not None]
    return tables


def _validated(
    schema: type[Case], tables: Tables, folder: Path, problems: list[Fault]
) -> Case | None:
    """Read each value of the tables into a case, and add those that are refused to `problems`.

    A second pass has the placeholder `Unread` for each refused value, so that the rules across
    keys can still run on the case. The result is None if that pass fails too.
    """
    surroundings = ParseContext(folder, _temperature(tables))
    for found in problems, []:  # the second pass's problems would repeat the first's
        try:
            return schema.model_validate(tables, context=surroundings)
        except ValidationError as error:
            for detail in error.errors(include_url=False):
                found.append(_validation_fault(schema, detail))
                with contextlib.suppress(ValueError):
                    keys.assign(tables, keys.dotted(detail["loc"]), Unread(), schema)
    return None


def _with_path_found(key: str, value: Any, folder: Path) -> Any:
    """Return a key's value, as an absolute path if it names a file in the working folder only.

    A path counts from the case's `folder`, but one that was typed in a shell may be meant
    otherwise.
    """
    if key.lower().endswith((".file", ".wall", ".outer", "initial.result")) and isinstance(
        value, str | Path
    ):
        with contextlib.suppress(OSError):
            if not (folder / value).exists() and Path(value).exists():
                return Path(value).absolute()
    return value


def _temperature(tables: Tables) -> float | None:
    """Return membrane.temperature in K, which gives the unit kT its value, or None if not given."""
    membrane = tables.get("membrane")
    if not isinstance(membrane, dict) or "temperature" not in membrane:
        return None
    try:
        return max(float(parse_quantity(membrane["temperature"], "K")), 1e-9)
    except ValueError:
        return 1.0  # the key itself is refused, and need not be missed by each kT as well


def _validation_fault(schema: type[Case], detail: ErrorDetails) -> Fault:
    """Turn one of pydantic's errors into a dotted key and a message for the user."""
    key = keys.dotted(detail["loc"])
    if detail["type"] == "value_error":
        return key, str(detail["ctx"]["error"])
    kind = keys.resolve(key, schema)[1]
    if detail["type"] == "missing":
        return key, f"is required: {kind.describe()}" if kind else f"the table [{key}] is required"
    return key, f"must be a table with keys of its own, not {short_repr(detail['input'])}"


def _infer_defaults(case: Case) -> None:
    """Fill in the defaults that depend on other keys. They do not count as stated."""

    def default(table: Table, name: str, value: Any) -> None:
        """Set a key of a frozen table, unless the user has stated it."""
        if name not in table.model_fields_set:
            table.__dict__[name] = value

    geometry, membrane, drive = case.geometry, case.membrane, case.drive
    case.__dict__["model"] = case.model.model_copy()  # the default table is shared by all cases
    if drive is not None:
        implied = [w for w, names in WAVEFORM_KEYS.items() if drive.model_fields_set & set(names)]
        default(drive, "waveform", implied[0] if implied else "cosine")
    with contextlib.suppress(UnreadValueError):
        if drive is not None and drive.waveform == "step":
            default(drive, "start", parse_quantity("0 s", "s"))
    if membrane is not None and membrane.reduced_curvature is None:
        flat, scaffold = parse_quantity("0 / nm", "1/nm"), case.model.scaffold is True
        default(membrane, "spontaneous_curvature", "initial" if scaffold else flat)
    try:
        shape_keys = SHAPES[geometry.kind]._keys() if geometry.kind != "mesh" else {}
        for name, key in shape_keys.items():
            if key.default not in (None, ...):
                default(geometry, name, key.kind.read(key.default, ParseContext()))
        if geometry.kind == "mesh" and not geometry.is_profile:
            default(case.model, "domain", "surface")
    except UnreadValueError:
        default(case.model, "domain", Unread())


def _report(origin: str, problems: list[Fault]) -> str:
    """Return the error message that lists a case's problems, each once."""
    lines = [f"{key}: {text}{'' if text.endswith('?') else '.'}" for key, text in problems]
    lines = list(dict.fromkeys(lines))
    if len(lines) == 1:
        return f"{origin}: {lines[0]}"
    listed = lines[:_MAX_PROBLEMS_SHOWN]
    if len(lines) > _MAX_PROBLEMS_SHOWN:
        listed.append("...")
    return f"{origin} has {len(lines)} problems:\n  " + "\n  ".join(listed)
