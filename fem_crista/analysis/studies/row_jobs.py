"""The work on one row of a study: a run, or the measuring of its geometry alone."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fem_crista.analysis.meshes.files import write_report
from fem_crista.analysis.meshes.report import report_data
from fem_crista.analysis.meshes.survey import survey_mesh
from fem_crista.analysis.sweeps.portability import PackedCase, unpack
from fem_crista.analysis.sweeps.workers import Outcome, failure, success
from fem_crista.case.schema import Case
from fem_crista.configuration.meshed_case import is_imported
from fem_crista.errors import InputError
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.results.loader import read_row_tables
from fem_crista.results.row_tables import Row
from fem_crista.results.tables import to_json_types
from fem_crista.runner import run
from fem_crista.simulation import simulate
from fem_crista.tabulation.shape_rows import COLUMNS

type _Findings = tuple[dict[str, Any], dict[str, list[Row]]]  # the figures, and each table's rows


class RowJob(NamedTuple):
    """What a worker needs for one row.

    Attributes:
        case: The row's case.
        identity: A digest of that case and of its files, by which a stored row is recognised.
        folder: Where the row's own files go, or None for nowhere.
        measure_only: Whether to measure the geometry, and solve no physics.
    """

    case: PackedCase
    identity: str
    folder: Path | None
    measure_only: bool


def _measure(case: Case, folder: Path | None) -> _Findings:
    """Do what `fem-crista mesh` does, for the geometry of a case."""
    if not is_imported(case):
        raise InputError("geometry: only a mesh or a segmentation can be measured. Give a file.")
    with claim(folder, force=True, reads=input_files(case)) if folder else nullcontext() as out:
        survey = survey_mesh(case, has_unit=True)
        if out:
            write_report(survey, out)
    if survey.failure:
        raise survey.failure
    data = to_json_types(report_data(survey))
    figures = {name: value for name, value in data.items() if name != "format"}
    figures["area_nm2"] = data["curved"]["area_after_nm2"]  # as a run gives it
    figures["warnings"] += data["choices"]
    return figures, {name: data[name] for name in COLUMNS if name in data}


def _solve(case: Case, folder: Path | None) -> _Findings:
    """Do what `fem-crista run` does, in this process alone."""
    from mpi4py import MPI

    if folder:
        summary = run(case, folder, force=True, comm=MPI.COMM_SELF)
        frames = read_row_tables(folder)
    else:
        result = simulate(case, comm=MPI.COMM_SELF)
        summary, frames = result.summary, result.tables
    figures = {name: value for name, value in summary.items() if name not in ("format", "ranks")}
    rows = {name: frames[name].to_dict("records") for name in COLUMNS if name in frames}
    return figures, to_json_types(rows)


def do_row(_: Case, task: tuple[int, RowJob]) -> Outcome:
    """Measure or run one row of a study. Whatever goes wrong becomes that row's outcome."""
    index, job = task
    case = unpack(job.case)
    try:
        figures, tables = (_measure if job.measure_only else _solve)(case, job.folder)
    except Exception as error:
        return replace(failure(index, error, case.origin), identity=job.identity)
    return replace(success(index, figures), identity=job.identity, tables=tables)
