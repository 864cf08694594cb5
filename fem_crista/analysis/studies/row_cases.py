"""The case of each row of a study. The common case need not be whole without a row's values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fem_crista.analysis.meshes.survey import NO_PHYSICS
from fem_crista.analysis.studies.table import StudyTable
from fem_crista.case.schema import Case
from fem_crista.case_reader import Terms, case_class, load_case, read_tables, with_values
from fem_crista.errors import InputError

_OF_GEOMETRY = {"format", "geometry", "mesh", "compartments"}  # all that measuring reads


@dataclass(frozen=True)
class CommonCase:
    """What the rows of a study share.

    Attributes:
        origin: The name of the case in messages.
        schema: The class of the case, with a table for each of the user's terms.
        tables: The names of the tables that the case has.
        with_values: Returns the case with a row's values, or raises InputError.
    """

    origin: str
    schema: type[Case]
    tables: set[str]
    with_values: Callable[[Mapping[str, Any]], Case]

    def has_physics(self, table: StudyTable) -> bool:
        """Whether the case, or a column of a study's table, has more than a geometry."""
        of_columns = {key.partition(".")[0] for row in table.rows for key in row.values}
        return bool((self.tables | of_columns) - _OF_GEOMETRY or self.schema.own_terms)

    def of_rows(self, table: StudyTable) -> list[Case | InputError]:
        """Return the case of each row of a table, or else why that row's values are refused."""
        placeholders = {} if self.has_physics(table) else NO_PHYSICS
        cases: list[Case | InputError] = []
        for row in table.rows:
            try:
                cases.append(self.with_values(placeholders | row.values))
            except InputError as error:
                cases.append(error)
        return cases


def common_case(case: Case | str | Path, overrides: Mapping[str, Any], terms: Terms) -> CommonCase:
    """Return the part of a study that a case or a case file gives, with some keys changed."""
    if isinstance(case, Case):
        whole = with_values(case, overrides, terms=terms or None)
        tables = set(whole.model_fields_set)
        return CommonCase(whole.origin, type(whole), tables, partial(with_values, whole))
    names = [*read_tables(Path(case)), *(key.partition(".")[0] for key in overrides)]
    return CommonCase(
        str(case),
        case_class(terms),
        {name.strip().lower() for name in names},
        lambda values: load_case(case, {**overrides, **values}, terms=terms),
    )
