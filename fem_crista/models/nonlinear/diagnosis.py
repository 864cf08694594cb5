"""The warnings that a solved state earns, from the terms and from the mesh."""

from collections.abc import Iterator

import numpy as np

from fem_crista.errors import InputError
from fem_crista.models.nonlinear.integrator import Integrator
from fem_crista.models.nonlinear.migrations import FIXED_DENSITY_WARNING
from fem_crista.models.nonlinear.resolution import resolution_warnings
from fem_crista.problem.problem import Problem
from fem_crista.terms.solution import Solution

# The angle in radians between normal and director beyond which a mesh that stays earns a warning.
_DOUBTFUL_TILT = 0.7


def indeterminacy(problem: Problem, solution: Solution) -> str | None:
    """Return the key at fault and why, if some term's multiplier is arbitrary in a state."""
    reasons = (term.indeterminacy(solution.surface) for term in problem.terms)
    return next(filter(None, reasons), None)


def require_determinacy(problem: Problem, solution: Solution) -> None:
    """Raise InputError if a multiplier is arbitrary in a state, so that its modes are too."""
    if reason := indeterminacy(problem, solution):
        raise InputError(
            f"{problem.case.origin}: {reason} The tension and the growth rates are then "
            'undetermined. Set that key to "free", or change the shape.'
        )


def rate_warnings(problem: Problem) -> list[str]:
    """Return the terms' warnings about times and rates, for a run in time, modes or a response."""
    return [warning for term in problem.terms for warning in term.rate_warnings()]


def warnings(integrator: Integrator) -> Iterator[str]:
    """Yield the warnings about an integrator's present state that need no eigenvalues."""
    problem, solution, tilt = integrator.problem, integrator.solution, integrator.mesh_motion.tilt
    if not problem.case.time.steady:
        yield from rate_warnings(problem)
    if integrator.began_at_fixed_density:
        yield FIXED_DENSITY_WARNING
    if problem.anchored and tilt > _DOUBTFUL_TILT:
        yield (
            f"The surface has turned by up to {np.degrees(tilt):.0f}° from the initial shape that "
            "holds it, and its mesh is not renewed. Check the result with a smaller mesh.size."
        )
    for term in problem.terms:
        yield from term.warnings(solution)
    yield from resolution_warnings(problem, solution)
    if reason := indeterminacy(problem, solution):
        yield f"{reason} So the multipliers and the end forces are undetermined."
