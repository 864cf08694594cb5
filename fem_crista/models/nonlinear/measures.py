"""The outputs of one solved state: its row of history.csv, and its fields at the nodes."""

import numpy as np

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import SolverError
from fem_crista.frames import Floats, Snapshot
from fem_crista.inputs.units import suffix
from fem_crista.mesh.measures import node_means
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem
from fem_crista.terms.solution import Solution


def _radii_below(surface: Surface, heights: Floats, top: float) -> Floats:
    """Return the distances from the axis of the nodes whose `heights` are up to `top`.

    Those at that very height, which may have no node, are interpolated along the edges and added.
    """
    radii = np.linalg.norm(surface.points[:, :-1], axis=1)
    # The pairs of a cell's nodes that make up the halves of its edges.
    if surface.is_meridian:
        halves = [[0, 2], [2, 1]]
    else:
        halves = [[0, 3], [3, 1], [1, 4], [4, 2], [2, 5], [5, 0]]
    first, second = surface.cells[:, halves].reshape(-1, 2).T
    crossing = (heights[first] <= top) != (heights[second] <= top)
    first, second = first[crossing], second[crossing]
    share = (top - heights[first]) / (heights[second] - heights[first])
    return np.append(radii[heights <= top], radii[first] + share * (radii[second] - radii[first]))


def _shape_measures(problem: Problem, solution: Solution) -> dict[str, float]:
    """Return the largest displacement, and for a shape with a wall its least and largest radius."""
    surface, origin = solution.surface, solution.reference.origin
    columns: dict[str, float] = {}
    shape = problem.case.geometry.built_in
    top = shape.wall_height() if shape else None
    if not top and surface.is_meridian and len(surface.ends) == 2:
        top = np.inf
    if top:
        radii = _radii_below(surface, origin[:, -1], top)
        columns |= {"r_min_nm": radii.min(), "r_max_nm": radii.max()}
    return columns | {"max_displacement_nm": np.linalg.norm(surface.points - origin, axis=1).max()}


def _output_means(problem: Problem, solution: Solution) -> dict[str, float]:
    """Return the mean of each `Output` over the area, or raise SolverError if one is not finite."""
    means = {}
    for name, column in problem.output_means.items():
        means[column] = solution.totals[f"{name} output"] / solution.totals["area"]
        if not np.isfinite(means[column]):
            raise SolverError(f"The output {name} is not finite everywhere. Correct its formula.")
    return means


def measures(problem: Problem, solution: Solution) -> dict[str, float]:
    """Return the columns of history.csv for a state, but for the time and the balance errors."""
    totals = solution.totals
    columns: dict[str, float] = {}
    for field in problem.fields:
        values = solution.values[field.name]
        columns |= {field.output("_min"): values.min(), field.output("_max"): values.max()}
        columns[field.total_names[0]] = totals[f"{field.name} total"]
    columns["area_nm2"] = totals["area"]
    if problem.encloses_volume or problem.history_has_volume:
        columns["volume_nm3"] = abs(totals["volume"] + problem.volume.caps)
    if problem.moves:
        columns |= _shape_measures(problem, solution)
    for term in problem.terms:
        columns |= term.measures(solution)
    if problem.moves:
        columns["energy_pN_nm"] += sum(term.added_energy(solution) for term in problem.terms)
    for name, energy in totals.items():
        if name.endswith(" energy"):
            columns[f"{name.replace(' ', '_')}_pN_nm"] = energy
    columns |= _output_means(problem, solution) | solution.forces
    return {key: float(value) for key, value in columns.items()}


def field_data(problem: Problem, solution: Solution) -> dict[str, Floats]:
    """Return each field at the nodes, by its output name. There is always h, if only zeros."""
    data = {field.output(): solution.values[field.name] for field in problem.fields}
    return {"h_per_nm2": np.zeros(len(solution.surface.points))} | data


def term_data(problem: Problem, solution: Solution) -> dict[str, Floats]:
    """Return the terms' own output fields at the nodes, by name."""
    data: dict[str, Floats] = {}
    for term in problem.terms:
        data |= term.point_data(solution)
    return data


def initial_mesh(solution: Solution) -> Surface:
    """Return the mesh of a state with each node where it was at the start."""
    return Surface(solution.reference.origin, solution.surface.cells)


def crista_data(problem: Problem, solution: Solution) -> dict[str, Floats]:
    """Return the field `crista` at the nodes, if the membrane has been split into its parts."""
    if problem.anatomy is None:
        return {}
    return {"crista": problem.cristae_at_nodes(initial_mesh(solution)).astype(float)}


def _mapped_totals(discretisation: Discretisation, solution: Solution) -> dict[str, Floats]:
    """Return the terms' `mapped_totals` at the nodes, each as its mean over the cells there."""
    terms = discretisation.problem.terms
    names = {field: total for term in terms for field, total in term.mapped_totals.items()}
    if not names:
        return {}
    totals = discretisation.diagnostics.by_cell(solution)
    areas = node_means(solution.surface, totals["area"])
    return {field: node_means(solution.surface, totals[n]) / areas for field, n in names.items()}


def nodal_data(discretisation: Discretisation, solution: Solution) -> dict[str, Floats]:
    """Return all output fields of a state at the nodes, by name. This is collective."""
    problem = discretisation.problem
    outputs = discretisation.diagnostics.outputs(solution)
    named = {name + suffix(unit): outputs[name] for name, unit in problem.output_units.items()}
    data = field_data(problem, solution) | term_data(problem, solution) | named
    return data | _mapped_totals(discretisation, solution) | crista_data(problem, solution)


def volume_snapshots(problem: Problem, solution: Solution, time: float) -> dict[str, Snapshot]:
    """Return each resolved compartment with its fields. A section lies in the plane y = 0."""
    snapshots = {}
    for name, mesh in problem.volume_meshes.items():
        fields = {
            k: v for term in problem.terms for k, v in term.volume_data(name, solution).items()
        }
        points = np.insert(mesh.points, 1, 0.0, axis=1) if mesh.is_section else mesh.points
        snapshots[name] = Snapshot(time, points, mesh.cells, fields)
    return snapshots
