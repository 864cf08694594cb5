"""Cases from files and from Python."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fem_crista.case import keys
from fem_crista.case.keys import Problem, Tables
from fem_crista.case.limits import MAX_CASE_BYTES
from fem_crista.case.numbers import shown
from fem_crista.case.relevance import WAVEFORM_KEYS
from fem_crista.case.rules import broken_rules
from fem_crista.case.schedule import check_schedule
from fem_crista.case.schema import Case, Table
from fem_crista.case.text import read_text
from fem_crista.case.toml import parse_toml, parse_value
from fem_crista.case.units import parse_quantity
from fem_crista.case.values import Surroundings, Unread, UnreadValueError
from fem_crista.errors import InputError

_MAX_PROBLEMS_SHOWN = 30


def load_case(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case file. `overrides` changes dotted keys first, as in `with_values`."""
    path = Path(path)
    text = read_text(path, MAX_CASE_BYTES)
    try:
        tables = parse_toml(text)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return _build(tables, overrides or {}, str(path), path.parent)


def make_case(tables: Mapping[str, Any]) -> Case:
    """A case from nested dictionaries with the keys of a case file."""
    return _build(tables, {}, "case", Path())


def with_values(case: Case, values: Mapping[str, Any]) -> Case:
    """A checked copy with other values, such as {"protons.sources.0.rate": "300 / s"}.

    None removes a key, a table or an entry of a list.
    """
    return _build(case, values, case.origin, Path())


def parse_setting(text: str) -> tuple[str, Any]:
    """The key and value of `--set key=value`. An empty value is None."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {shown(text)}: write KEY=VALUE, as in geometry.length=200nm.")
    return key.strip(), parse_value(value) if value.strip() else None


def _build(raw: Any, changes: Mapping[str, Any], origin: str, folder: Path) -> Case:
    problems: list[Problem] = []
    tables = keys.tidy(raw, problems)
    if not isinstance(tables, dict):
        raise InputError(f"{origin}: a case is a dictionary of tables, not {shown(raw)}.")
    if isinstance(version := tables.get("format"), int | float) and version > 1:
        raise InputError(
            f"{origin}: format: this release reads format 1 only. Install a newer one."
        )
    for key, value in changes.items():
        try:
            keys.assign(tables, key, _from_shell(key, value, folder))
        except ValueError as error:
            problems.append((key, str(error)))
        tables = keys.tidy(tables, problems)
    # Entries are removed only now, so that several changes all count them as the case did.
    for name in "sources", "sinks":
        if isinstance(protons := tables.get("protons"), dict) and type(protons.get(name)) is list:
            protons[name] = [entry for entry in protons[name] if entry is not None]

    around = Surroundings(folder, _temperature(tables))
    case = None
    # The second pass has stand-ins for the refused values, so that the rules can run as well.
    for found in problems, []:
        try:
            case = Case.model_validate(tables, context=around)
            break
        except ValidationError as error:
            for detail in error.errors(include_url=False):
                found.append(_problem(detail))
                with contextlib.suppress(ValueError):
                    keys.assign(tables, keys.dotted(detail["loc"]), Unread())
    if case is not None:
        case._origin = origin
        _infer_defaults(case)
        problems += broken_rules(case)
    if problems or case is None:
        raise InputError(_report(origin, problems))
    check_schedule(case)
    return case


def _from_shell(key: str, value: Any, folder: Path) -> Any:
    """A path that is not beside the case may have been typed relative to the working folder."""
    if key.lower().endswith(".file") and isinstance(value, str | Path):
        with contextlib.suppress(OSError):
            if not (folder / value).exists() and Path(value).exists():
                return Path(value).absolute()
    return value


def _temperature(tables: Tables) -> float | None:
    membrane = tables.get("membrane")
    if not isinstance(membrane, dict) or "temperature" not in membrane:
        return None
    try:
        return max(float(parse_quantity(membrane["temperature"], "K")), 1e-9)
    except ValueError:
        return 1.0  # the key itself is refused, and need not be missed by each kT as well


def _problem(detail: ErrorDetails) -> Problem:
    key = keys.dotted(detail["loc"])
    if detail["type"] == "value_error":
        return key, str(detail["ctx"]["error"])
    kind = keys.resolve(key)[1]
    if detail["type"] == "missing":
        return key, f"is required: {kind.describe()}" if kind else f"the table [{key}] is required"
    return key, f"must be a table with keys of its own, not {shown(detail['input'])}"


def _infer_defaults(case: Case) -> None:
    """Fill in the defaults that depend on other keys. They do not count as stated."""

    def default(table: Table, name: str, value: Any) -> None:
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
        if geometry.kind == "vesicle":
            default(geometry, "reduced_volume", 1.0)
            default(geometry, "shape", "prolate")
        if geometry.kind == "mesh" and not geometry.is_profile:
            default(case.model, "domain", "surface")
    except UnreadValueError:
        default(case.model, "domain", Unread())


def _report(origin: str, problems: list[Problem]) -> str:
    lines = [f"{key}: {text}{'' if text.endswith('?') else '.'}" for key, text in problems]
    lines = list(dict.fromkeys(lines))
    if len(lines) == 1:
        return f"{origin}: {lines[0]}"
    listed = lines[:_MAX_PROBLEMS_SHOWN] + ["..."] * (len(lines) > _MAX_PROBLEMS_SHOWN)
    return f"{origin} has {len(lines)} problems:\n  " + "\n  ".join(listed)
