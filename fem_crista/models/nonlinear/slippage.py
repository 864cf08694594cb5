"""How far the proteins that are attached to the mesh have parted from the lipids.

Sources, sinks, fixed species and a user's fields that neither diffuse nor flow all move with the
mesh, along the normals. So they thin out where the membrane bulges, although the lipids of a
bilayer flow in and keep their density. How much they thin out depends on the path that the shape
takes, and then so does every result.
"""

from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.measures import cell_integrals, exact_samples, pieces
from fem_crista.problem.problem import Problem
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import Unknown

# Below this uneven stretch, a steady solve and a run in time agree to 1% (docs/verification.md).
_NEGLIGIBLE_STRETCH = 0.012


def _attached_amounts(problem: Problem, solution: Solution) -> Floats:
    """Return how much each cell holds of each kind of protein or field that moves with the mesh.

    The result has a row for each cell, and a column for each kind that is present.
    """
    reference, attached = solution.reference, solution.reference.attached
    areas = exact_samples(reference.surface).areas.sum(axis=1, keepdims=True)
    of_lists = cell_integrals(reference.surface, attached.at_nodes) + attached.in_cells * areas
    # Proteins with states face mixed compartments here, so only their number matters.
    counted = [problem.distributions.column(p.column("proteins")) for p in problem.case.proteins]
    amounts = [np.delete(of_lists, counted, axis=1)]
    for field in _immobile_fields(problem):
        amounts.append(cell_integrals(solution.surface, solution.values[field.name][:, None]))
    columns = np.abs(np.hstack(amounts))
    return columns[:, columns.any(axis=0)]


def _immobile_fields(problem: Problem) -> list[Unknown]:
    """Return the fields that neither diffuse nor flow, and so stay with the mesh."""
    return [
        field
        for field in problem.fields
        if field.balance and not (field.balance.is_advected or field.diffusivity)
    ]


def uneven_stretch(problem: Problem, solution: Solution) -> float:
    """Return how unevenly the mesh has stretched under the attached proteins since the start.

    That is the root mean square of ln(area / initial area), weighted by the proteins of one list,
    for the list where it is largest. The stretch of a whole piece is taken off first, since the
    lipids share that, and it does not depend on the path. Under a scaffold the result is 0, since
    there the proteins are meant to stay with the scaffold.
    """
    attached, surface = solution.reference.attached, solution.surface
    has_any = attached.at_nodes.any() or attached.in_cells.any() or _immobile_fields(problem)
    if problem.case.model.scaffold or not (problem.moves and has_any):
        return 0.0
    initial_surface = replace(surface, points=solution.reference.origin)
    areas = exact_samples(surface).areas.sum(axis=1)
    initial_areas = exact_samples(initial_surface).areas.sum(axis=1)
    piece_of_cell = pieces(surface)[surface.cells[:, 0]]
    piece_stretch = np.bincount(piece_of_cell, areas) / np.bincount(piece_of_cell, initial_areas)
    evenly_stretched_areas = piece_stretch[piece_of_cell] * initial_areas
    log_stretch = np.log(areas / np.maximum(evenly_stretched_areas, 1e-100))
    amounts = _attached_amounts(problem, solution)
    mean_squares = log_stretch**2 @ amounts / amounts.sum(axis=0)
    return float(np.sqrt(mean_squares).max(initial=0))


def path_warnings(stretch: float) -> list[str]:
    """Return a warning if an `uneven_stretch` is large enough for the path to matter."""
    if stretch <= _NEGLIGIBLE_STRETCH:
        return []
    return [
        "A source, a sink, a fixed species or an immobile field has moved far with the mesh, which "
        "follows the normals and not the lipids. That has changed its density by "
        f"{np.expm1(stretch):.0%} (rms). So the result may be off by up to about as much, and "
        "usually depends on the way that the shape took. No error estimate covers that. What goes "
        "with the lipids is a mobile species, or an advected field."
    ]
