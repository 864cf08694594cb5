"""The tables of a whole study: its runs, cristae and junctions, and a comparison of its conditions.

The cristae of one mitochondrion share its cell, its preparation and its segmentation, so they are
no independent samples. Each mitochondrion therefore counts once, by the median of its cristae. See
Lord, Velle, Mullins and Fritz-Laylin (2020), J. Cell Biol. 219, e202001064.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from fem_crista.analysis.studies.table import StudyTable
from fem_crista.analysis.sweeps.workers import Outcome
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.results.row_tables import Row, RowTable
from fem_crista.tabulation.shape_rows import COLUMNS

# What is compared by default, if a table has it.
_COMPARED = {
    "cristae": ("width_median_nm", "area_nm2", "diffusion_length_nm", "atp_per_s", "ph_mean"),
    "junctions": ("diameter_min_nm",),
}
_OF_RUNS = "atp_per_s", "max_displacement_nm", "area_nm2"  # if there are no cristae


@dataclass(frozen=True)
class Sample:
    """The values of one measure in one mitochondrion, and whether each was wholly in view."""

    rows: list[int]
    values: Floats
    is_complete: Floats

    @property
    def median(self) -> float:
        """The one value by which the mitochondrion counts."""
        return float(np.median(self.values))


@dataclass(frozen=True)
class Comparison:
    """One column `measure` of a gathered `table`, as the `samples` of each condition."""

    table: str
    measure: str
    samples: dict[str, list[Sample]]

    def mean_and_error(self, condition: str) -> tuple[float | None, float | None]:
        """Return the mean of a condition's medians and its standard error, where they exist."""
        medians = [sample.median for sample in self.samples[condition]]
        error = np.std(medians, ddof=1) / np.sqrt(len(medians)) if len(medians) > 1 else None
        return float(np.mean(medians)) if medians else None, error

    def rows(self) -> list[Row]:
        """Return a row of conditions.csv for each condition."""
        return [
            {
                "table": self.table,
                "measure": self.measure,
                "condition": condition,
                "mitochondria": len(samples),
                "values": sum(len(sample.values) for sample in samples),
                **dict(
                    zip(("mean", "standard_error"), self.mean_and_error(condition), strict=True)
                ),
            }
            for condition, samples in self.samples.items()
        ]


def _labelled(
    table: StudyTable, findings: list[list[Row]], first: list[str], last: str
) -> RowTable:
    """Return what each row of a study has found, after that row's number and its cells.

    A label that has the title of an output gets the prefix "label_".
    """
    outputs = dict.fromkeys([*first, *(name for rows in findings for row in rows for name in row)])
    titles = {t: f"label_{t}" if t in outputs or t == "row" else t for t in table.rows[0].cells}
    rows = [
        {"row": number, **{titles[title]: text for title, text in given.cells.items()}, **row}
        for number, (given, found) in enumerate(zip(table.rows, findings, strict=True), start=1)
        for row in found
    ]
    return RowTable.of(rows, ["row", *titles.values(), *outputs], [last] * (last in outputs))


def gather(table: StudyTable, outcomes: list[Outcome]) -> dict[str, RowTable]:
    """Return the tables "sweep", "cristae" and "junctions" of a study, from each row's outcome."""
    runs = [[{"status": o.status, **o.measures, "message": o.message}] for o in outcomes]
    tables = {"sweep": _labelled(table, runs, ["status"], "message")}
    for name in COLUMNS:
        findings = [outcome.tables.get(name, []) for outcome in outcomes]
        tables[name] = _labelled(table, findings, list(COLUMNS[name]), "note")
    return tables


def _label_named(table: StudyTable, name: str) -> str | None:
    """Return the title of the label that has a name, in any letter case, if there is one."""
    return next((label for label in table.labels if label.lower() == name), None)


def condition_label(table: StudyTable) -> str | None:
    """Return the label that holds the conditions: "condition", or else the first that repeats."""
    repeating = (
        label
        for label in table.labels
        if label != _label_named(table, "mitochondrion")
        and 1 < len({row.cells[label] for row in table.rows}) < len(table.rows)
    )
    return _label_named(table, "condition") or next(repeating, None)


def _groups(table: StudyTable) -> list[tuple[str, str]]:
    """Return the condition and the mitochondrion of each row of a study.

    Rows are of one mitochondrion if they share that label or, where it is empty, their file.
    """
    condition, own = condition_label(table) or "", _label_named(table, "mitochondrion") or ""
    return [
        (
            row.cells.get(condition, ""),
            row.cells.get(own) or str(row.values.get("geometry.file", "")),
        )
        for row in table.rows
    ]


def _comparison(
    name: str, measure: str, rows: list[Row], groups: list[tuple[str, str]]
) -> Comparison:
    """Sort the column `measure` of the table `name` by condition and by mitochondrion.

    A crista with no supply in view counts only by its shape, since a run starves it.
    """
    members: dict[tuple[str, str], list[Row]] = defaultdict(list)
    is_shape = measure in (*COLUMNS.get(name, ()), "supplied", "synthases", "pumps")
    for row in rows:
        if isinstance(row.get(measure), int | float) and (is_shape or row.get("supplied") != 0):
            members[groups[row["row"] - 1]].append(row)
    samples: dict[str, list[Sample]] = {condition: [] for condition, _ in groups}
    for (condition, _), own in members.items():
        values, is_complete = np.transpose([(row[measure], row.get("complete", 1)) for row in own])
        samples[condition].append(Sample(sorted({row["row"] for row in own}), values, is_complete))
    return Comparison(name, measure, samples)


def compare(
    table: StudyTable, tables: dict[str, RowTable], measure: str | None
) -> list[Comparison]:
    """Compare the conditions in the usual measures, and first in the column `measure` if given."""
    wanted = [(name, each) for name, measures in _COMPARED.items() for each in measures]
    if not tables["cristae"].rows:
        wanted = [("sweep", each) for each in _OF_RUNS]
    named = [(name, measure) for name in (*COLUMNS, "sweep") if measure]
    found = [
        _comparison(name, each, tables[name].rows, _groups(table))
        for name, each in dict.fromkeys([*named, *wanted])
    ]
    found = [each for each in found if any(each.samples.values())]
    if measure and measure not in [each.measure for each in found]:
        raise InputError(
            f"--measure {measure}: no column of cristae.csv, junctions.csv or sweep.csv has "
            "numbers of that name. The tables are complete: add --resume to draw another."
        )
    return found
