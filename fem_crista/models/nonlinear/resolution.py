"""Warnings that a solution has turned out finer in its detail than the mesh can hold.

The default mesh resolves the lengths that can be told from the case. A tension or a reaction rate
that only the solution reveals can make a layer thinner than that.
"""

import math
from collections.abc import Iterator

import numpy as np

from fem_crista.mesh.measures import bulges, pieces
from fem_crista.models.nonlinear.diagnostics import Solution
from fem_crista.problem.problem import Problem
from fem_crista.terms.material import material

# The longest edge at an end over the bending length, on a curve and on triangles. Beyond it, the
# displacement within the layer misses the stated accuracy.
_LONGEST_END_EDGE = {True: 1.0, False: 2.0}
# The most that a field may bend along one edge, as a share of its largest value.
_ROUGH_FIELD = 0.1


def _end_layer_warnings(problem: Problem, solution: Solution) -> Iterator[str]:
    """Compare the edges at each held end with √(κ/σ), for the tension σ that acts there."""
    surface, (kappa, sigma, spontaneous) = solution.surface, solution.moduli
    if material(problem.case).spontaneous_curvature is not None:
        sigma = sigma + kappa * spontaneous**2 / 2
    lengths = surface.edge_lengths().min(axis=1)
    for name, nodes in surface.ends.items():
        if problem.ends.conditions[name] == "mirror":
            continue
        tension = sigma[nodes]
        if problem.case.model.area == "inextensible":
            tension = tension + solution.values["tension"][nodes]
        elif problem.case.model.area == "fixed":
            tension = tension + solution.values["area"][pieces(surface)[nodes]]
        layer = 1 / math.sqrt(max(np.median(np.abs(tension) / kappa[nodes]), 1e-300))
        edge = np.median(lengths[np.isin(surface.cells, nodes).any(axis=1)])
        if edge > _LONGEST_END_EDGE[surface.is_meridian] * layer:
            yield (
                f"At the end {name} the tension confines the bending to a layer √(κ/σ) = "
                f"{layer:.2g} nm wide, and the edges there are {edge:.2g} nm long. The curvature "
                "and the displacement near that end are not resolved. Lower mesh.size."
            )
            return


def _field_warnings(problem: Problem, solution: Solution) -> Iterator[str]:
    """Look for a user's diffusing field that is far from linear along some edge."""
    for term in problem.terms[len(problem.built_ins) :]:
        for field in term.fields():
            values = solution.values[field.name]
            size = max(np.abs(values).max(), 1e-6 * field.scale)
            roughness = np.abs(bulges(solution.surface, values)).max() / size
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
