"""The tables of a run: those of its geometry with its results added, and that of its particles."""

from dataclasses import dataclass
from typing import Any

from fem_crista.frames import Floats, Snapshot
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem
from fem_crista.results.row_tables import RowTable
from fem_crista.results.tables import to_json_types
from fem_crista.tabulation.result_rows import particle_table, results_by_crista
from fem_crista.tabulation.shape_rows import shape_tables


@dataclass(frozen=True)
class RunTables:
    """A run's `tables` by name, and the `figures` that go with them into summary.json."""

    tables: dict[str, RowTable]
    figures: dict[str, Any]


def run_tables(
    problem: Problem, frame: Snapshot, initial: Surface, totals: dict[str, Floats]
) -> RunTables:
    """Return the tables of one state. The shapes in them are those of the imported membrane.

    The figure "boundary_membrane" has the results that no crista's row has.

    Args:
        problem: A problem with an outer membrane, a list of particles, or both.
        frame: The state's shape and fields.
        initial: Its mesh, with each node where it was at the start.
        totals: The state's integrals over each cell, by name.
    """
    tables, figures = {}, {}
    if problem.anatomy:
        shapes = shape_tables(
            problem.case,
            problem.surface,
            problem.outer,
            problem.anatomy,
            problem.compartments.walled,
        )
        results = results_by_crista(problem, frame, initial, totals)
        rows = [row | results[row["crista"]] for row in shapes.cristae.rows]
        if (unsupplied := problem.compartments.unsupplied) is not None:
            rows = [row | {"supplied": int(row["crista"] not in unsupplied)} for row in rows]
        cristae = RowTable.of(rows, [*shapes.cristae.names, *results[0]], last=["note"])
        tables = shapes.by_name | {"cristae": cristae}
        figures = dict(shapes.figures)
        if problem.anatomy.has_boundary_membrane:
            own = {k: v for k, v in results[0].items() if k not in ("crista", "width_change_nm")}
            figures["boundary_membrane"] = {"area_nm2": problem.anatomy.boundary_area} | own
    if problem.distributions.listed:
        tables["particles"] = particle_table(problem, frame, initial)
    return RunTables(tables, to_json_types(figures))
