"""Warnings that a solution has turned out finer in its detail than the mesh can hold.

The default mesh resolves the lengths that can be told from the case. A tension or a reaction rate
that only the solution reveals can make a layer thinner than that.
"""

import math
from collections.abc import Iterator

import numpy as np

from fem_crista.case.material import material
from fem_crista.mesh.measures import edge_midpoint_deviations
from fem_crista.problem.problem import Problem
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import Unknown

# The longest edge at an end over the bending length √(κ/σ). Beyond it, the displacement within the
# boundary layer misses the stated accuracy.
_LONGEST_END_EDGE_ON_MERIDIAN = 1.0
_LONGEST_END_EDGE_ON_TRIANGLES = 2.0
# The most that a field may bend along one edge, as a share of its largest value.
_ROUGH_FIELD = 0.1


def _end_layer_warnings(problem: Problem, solution: Solution) -> Iterator[str]:
    """Warn if the edges at a held end are longer than the bending length √(κ/σ) there."""
    surface, (kappa, sigma, spontaneous) = solution.surface, solution.moduli
    if material(problem.case).spontaneous_curvature is not None:
        sigma = sigma + kappa * spontaneous**2 / 2
    sigma = sigma + sum(term.multiplier_tension(solution) for term in problem.terms)
    lengths = surface.edge_lengths().min(axis=1)
    most = _LONGEST_END_EDGE_ON_MERIDIAN if surface.is_meridian else _LONGEST_END_EDGE_ON_TRIANGLES
    for name, nodes in surface.ends.items():
        if problem.ends.conditions[name] == "mirror":
            continue
        tension = sigma[nodes]
        layer = 1 / math.sqrt(max(np.median(np.abs(tension) / kappa[nodes]), 1e-300))
        edge = np.median(lengths[np.isin(surface.cells, nodes).any(axis=1)])
        if edge > most * layer:
            yield (
                f"At the end {name} the tension confines the bending to a layer √(κ/σ) = "
                f"{layer:.2g} nm wide, and the edges there are {edge:.2g} nm long. The curvature "
                "and the displacement near that end are not resolved. Lower mesh.size."
            )
            return


def _roughness(field: Unknown, solution: Solution) -> float:
    """Return the most by which a field departs from a straight line along one edge.

    A linear field is straight along every edge, so there it is a quarter of the largest change
    in a cell: the departure of a parabola that starts flat and has that change.
    """
    surface, values = solution.surface, solution.values[field.name]
    if field.space == "vertices":
        return float(np.ptp(values[surface.cells], axis=1).max() / 4)
    return float(np.abs(edge_midpoint_deviations(surface, values)).max())


def _field_warnings(problem: Problem, solution: Solution) -> Iterator[str]:
    """Yield a warning for each diffusing field that is far from linear along some edge."""
    for field in problem.fields:
        if field.balance and field.balance.warns_if_rough:
            values = solution.values[field.name]
            size = max(np.abs(values).max(), 1e-6 * field.scale)
            roughness = _roughness(field, solution) / size
            if field.diffusivity and roughness > _ROUGH_FIELD:
                yield (
                    f"The mesh is too coarse for the field {field.name}, which bends by "
                    f"{roughness:.0%} of its peak along one edge. Lower mesh.size. "
                    "`run --error-estimate` measures the error."
                )


def resolution_warnings(problem: Problem, solution: Solution) -> Iterator[str]:
    """Yield a warning for each boundary layer or field that the mesh fails to resolve."""
    if problem.moves:
        yield from _end_layer_warnings(problem, solution)
    yield from _field_warnings(problem, solution)
