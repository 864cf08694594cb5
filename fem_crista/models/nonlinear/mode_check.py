"""The quick check of a steady state's stability that every steady run makes."""

from fem_crista.case.model_kinds import has_modes
from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import SolverError
from fem_crista.mesh.surface import Surface
from fem_crista.models.nonlinear.linearisation import Linearisation
from fem_crista.terms.solution import Solution

# On more cells than this, a search for growing modes is too dear for every steady run.
_MOST_CELLS = 10_000


def is_cheap_to_check(surface: Surface) -> bool:
    """Whether a mesh is small enough for its modes to be checked after every steady run."""
    return len(surface.cells) <= _MOST_CELLS


def check_modes(
    discretisation: Discretisation, solution: Solution, creep: float
) -> tuple[int, list[str]]:
    """Return the number of a steady state's neutral modes, and warnings of those and of growth.

    `creep` is the speed at which the state still moves, in the membrane's own time.
    """
    problem, neutral, warnings = discretisation.problem, 0, []
    shown = ", and `fem-crista stability` shows {}" * has_modes(problem.case) + "."
    if is_cheap_to_check(solution.surface):
        linearisation = Linearisation(discretisation, solution)
        rate = None
        try:
            rate, may_be_neutral = linearisation.quick_stability_check()
            neutral = linearisation.neutral_modes() if may_be_neutral or creep else 0
        except SolverError:
            warnings.append(
                "This steady state may be unstable, or at a threshold: the search for its modes "
                "failed."
            )
        if rate is not None:
            warnings.append(
                "This steady state is unstable: a membrane would leave it. One mode grows at "
                f"{rate / problem.scales.time:.3g} / s{shown.format('them all')}"
            )
    if neutral:
        warnings.append(
            f"This steady state has {neutral} neutral mode{'s' * (neutral > 1)}, with a rate of "
            "zero to within the error of the mesh. It is one of a family, or at a threshold, so "
            f"its shape may depend on the start and on the mesh{shown.format('how')}"
        )
    if creep:
        warnings.append(
            f"The state still creeps, by 1% in {0.01 * problem.scales.time / creep:.2g} s, which "
            "the error of the mesh can explain. If a lower mesh.size does not slow that, it is "
            "real: run in time."
        )
    return neutral, warnings
