"""What a run adds to the cristae's rows, and the rows of particles.csv."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from fem_crista.case.schema import Case
from fem_crista.case.tables.energetics import KINDS, Kind
from fem_crista.chemistry.outputs import concentration_name
from fem_crista.configuration.listed_proteins import ListedProteins
from fem_crista.frames import Floats, Indices, Snapshot
from fem_crista.mesh.closest_points import CurvedLocator
from fem_crista.mesh.measures import cell_integrals, node_means, node_normals
from fem_crista.mesh.surface import Surface, sample
from fem_crista.mesh.triangles import dot, norm, unit
from fem_crista.problem.problem import Problem
from fem_crista.results.row_tables import Row, RowTable

_RATES = {"atp_per_s": "atp", "pumped_per_s": "pumped"}  # each column's total in a `Solution`


def _rows(columns: Mapping[str, Iterable[Any]]) -> list[Row]:
    """Turn columns of equal length, by name, into rows."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _mapped_fields(problem: Problem, frame: Snapshot) -> dict[str, Floats]:
    """Return the pH and the concentrations beside the membrane at its nodes, as a run has them."""
    names = ["ph", *map(concentration_name, problem.network.solutes)]
    return {name: frame.fields[name] for name in names if name in frame.fields}


def _cristae_of(problem: Problem, listed: ListedProteins) -> Indices:
    """Return the crista that each kept protein of a list stands on, or 0."""
    assert problem.anatomy is not None
    feet = listed.feet[listed.is_kept]
    return problem.anatomy.crista_at(feet, np.zeros_like(feet)) if len(feet) else np.zeros(0, int)


def _plain_lists(case: Case, kind: Kind, listed: dict[str, ListedProteins]) -> list[str] | None:
    """Return the keys of the pumps or the synthases, if each entry has one for each particle."""
    entries = getattr(case.energetics, f"{kind}s")
    keys = [f"energetics.{kind}s.{index}" for index in range(len(entries))]
    is_scaled = any(entry.count is not None or entry.density is not None for entry in entries)
    return keys if set(keys) <= set(listed) and not is_scaled else None


def _enzyme_columns(
    problem: Problem, shares: sparse.csr_array, totals: dict[str, Floats]
) -> dict[str, Any]:
    """Return the numbers of enzymes and their rates, for the boundary membrane and each crista.

    Enzymes of a list count whole, on the crista under them. Those with only a total `rate` have no
    number.
    """
    count, listed = shares.shape[1], problem.distributions.listed
    columns: dict[str, Any] = {}
    for kind in KINDS[::-1]:
        if (keys := _plain_lists(problem.case, kind, listed)) is not None:
            cristae = [np.zeros(0, int), *(_cristae_of(problem, listed[key]) for key in keys)]
            columns[f"{kind}s"] = np.bincount(np.concatenate(cristae), minlength=count)
        elif f"{kind}s" in totals:
            columns[f"{kind}s"] = totals[f"{kind}s"] @ shares
        else:
            columns[f"{kind}s"] = [None] * count
    return columns | {column: totals[name] @ shares for column, name in _RATES.items()}


def results_by_crista(
    problem: Problem, frame: Snapshot, initial: Surface, totals: dict[str, Floats]
) -> list[Row]:
    """Return the results of a state on the boundary membrane, and then on each crista by number.

    Args:
        problem: A problem that has an anatomy.
        frame: The state's shape and fields.
        initial: Its mesh, with each node where it was at the start.
        totals: The state's integrals over each cell, by name.
    """
    assert problem.anatomy is not None
    shares = problem.anatomy.cell_shares(initial)
    columns = _enzyme_columns(problem, shares, totals) if problem.case.energetics else {}
    fields = _mapped_fields(problem, frame)
    surface = Surface(frame.points, frame.cells)
    nodal = np.column_stack([np.ones(len(frame.points)), *fields.values()])
    areas, *integrals = cell_integrals(surface, nodal).T @ shares
    for name, integral in zip(fields, integrals, strict=True):
        mean = "ph_mean" if name == "ph" else name
        columns[mean] = np.divide(integral, areas, out=np.full_like(areas, np.nan), where=areas > 0)

    extremes: dict[str, tuple[Any, Floats]] = {}
    if "ph" in fields:
        extremes |= {"ph_min": (np.min, fields["ph"]), "ph_max": (np.max, fields["ph"])}
    if problem.moves:
        extremes["max_displacement_nm"] = np.max, norm(frame.fields["displacement_nm"])
    members = [frame.fields["crista"] == number for number in range(shares.shape[1])]
    for name, (extreme, values) in extremes.items():
        columns[name] = [extreme(values[own]) if own.any() else None for own in members]
    return _rows({"crista": range(len(members)), **columns})


def particle_table(problem: Problem, frame: Snapshot, initial: Surface) -> RowTable:
    """Return a row for each kept protein of the case's lists, with the fields at its foot.

    Places, heights and curvatures are those at the start. The arguments are as in
    `results_by_crista`.
    """
    normals = node_normals(initial)
    samples = sample(initial, node_normals=normals)
    curvatures = node_means(initial, samples.cell_means(samples.total_curvature))
    fields = {"curvature_per_nm": curvatures} | _mapped_fields(problem, frame)
    locator, rows = CurvedLocator(initial), []
    for key, listed in problem.distributions.listed.items():
        if not listed.is_kept.any():
            continue
        points, feet = listed.points[listed.is_kept], listed.feet[listed.is_kept]
        cells, basis = locator.locate(feet, np.zeros_like(feet))
        starts = basis.shape[1] * np.arange(len(feet) + 1)
        to_feet = sparse.csr_array(
            (basis.ravel(), initial.cells[cells].ravel(), starts), (len(feet), len(normals))
        )
        columns = {
            "list": [key] * len(points),
            "particle": np.flatnonzero(listed.is_kept) + 1,
            **dict(zip(("x_nm", "y_nm", "z_nm"), points.T, strict=True)),
            "crista": _cristae_of(problem, listed) if problem.anatomy else [None] * len(points),
            "height_nm": dot(points - to_feet @ initial.points, unit(to_feet @ normals)),
            **{name: to_feet @ values for name, values in fields.items()},
        }
        rows += _rows(columns)
    names = "list", "particle", "x_nm", "y_nm", "z_nm", "crista", "height_nm", *fields
    return RowTable(names, rows)
