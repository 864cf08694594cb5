"""The last states of a run, which the time stepping needs, and the norms of their errors."""

import numpy as np

from fem_crista.discretisation.layout import Layout
from fem_crista.frames import Floats
from fem_crista.problem.problem import Problem
from fem_crista.solvers.time_stepper import INITIAL_SIZE_SHARE, ROUND_OFF, TimeStep
from fem_crista.terms.unknowns import SHAPE, Unknown


def evolving_unknowns(problem: Problem) -> list[Unknown]:
    """Return the unknowns that have a time derivative: the fields first, and the shape last."""
    others = [u for u in problem.unknowns.values() if u.evolves and not u.is_balanced]
    return problem.balanced + sorted(others, key=lambda unknown: unknown.name == SHAPE)


class History:
    """Flat states on one mesh, with the largest size that each evolving unknown has had so far.

    Attributes:
        evolving: The unknowns whose errors are judged. Arrays of sizes are in their order.
        past: The last three accepted states, newest first.
        attempted: The state at the end of the step that was solved last.
        largest: The sizes to which errors are relative.
    """

    def __init__(self, problem: Problem, layout: Layout, initial: Floats) -> None:
        self.evolving = evolving_unknowns(problem)
        self.largest = np.zeros(len(self.evolving))
        self.attempted = initial
        self.restart(layout, [initial] * 3)

    def restart(self, layout: Layout, past: list[Floats]) -> None:
        """Replace the accepted states by others, which may lie on another mesh."""
        self._layout, self.past = layout, past

    @property
    def present(self) -> Floats:
        """The newest accepted state."""
        return self.past[0]

    def push(self, state: Floats) -> None:
        """Make a state the newest accepted one."""
        self.past = [state, *self.past[:2]]
        self.largest = np.maximum(self.largest, self.sizes(state))

    def sizes(self, state: Floats, less: Floats | None = None) -> Floats:
        """Return the maximum norm of each evolving unknown in `state`, or in `state` − `less`."""
        first, second = self._layout.unpack(state), self._layout.unpack(less)
        differences = (
            unknown.for_error_norm(first[unknown.name])
            - unknown.for_error_norm(second[unknown.name])
            for unknown in self.evolving
        )
        return np.array([np.abs(difference).max() for difference in differences])

    def set_error_scales(self, response: Floats, tolerance: float) -> None:
        """Set the first sizes for relative errors, from the linear response to a trial step."""
        sizes = np.nan_to_num(INITIAL_SIZE_SHARE * self.sizes(response), posinf=0)
        most = [unknown.solver.largest_expected for unknown in self.evolving]
        self.largest = np.minimum(np.maximum(sizes, ROUND_OFF / tolerance), most)

    def extrapolation_error(self, step: TimeStep) -> float:
        """Return the largest relative distance of the attempted state from its predictor."""
        distances = self.sizes(self.attempted, step.extrapolate(self.past))
        sizes = np.maximum(self.largest, self.sizes(self.attempted))
        return float((distances / sizes).max(initial=0))
