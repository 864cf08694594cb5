"""Models of nearly the same problem, which repeat a leader's steps with the leader's factors.

Their differences from it are its sensitivities. Each starts a step from the leader's result, so it
needs no Jacobian and hardly an iteration.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.solvers.time_stepper import StepFailed, TimeStep

if TYPE_CHECKING:
    from fem_crista.models.nonlinear.model import MembraneModel

# Times the usual tolerance. A follower is a thousandth away, and need be no better than that.
_LOOSER = 30.0


class ForwardSensitivities:
    """One that cannot follow, as on other cells, `is_lost`. Every method is collective."""

    def __init__(self, leader: MembraneModel) -> None:
        self._leader, self._models = leader, list["MembraneModel"]()

    def __iter__(self) -> Iterator[MembraneModel]:
        return (model for model in self._models if not model.is_lost)

    def add(self, model: MembraneModel) -> None:
        self._models.append(model)
        self.check_cells()

    def check_cells(self) -> None:
        led = self._leader.discretisation.functions
        for model in self:
            own = model.discretisation.functions
            same = np.array_equal(own.cells, led.cells) and own.indices == led.indices
            mine, theirs = (each.numbering(each.now["nodes"]).rows for each in (own, led))
            model.is_lost = not all(led.comm.allgather(same and np.array_equal(mine, theirs)))

    def follow(
        self, step: TimeStep, time_scaling: Mapping[str, float], drag: float, factor: float
    ) -> None:
        """The step that the leader is about to accept."""
        leader = self._leader
        for model in self:
            lags = [own - led for own, led in zip(model.past, leader.past, strict=True)]
            guess, bdf = leader.attempted + step.extrapolate(lags), np.array(step.bdf)
            settings = model.past, step.drive, bdf * model.problem.scales.time, time_scaling, drag
            model.discretisation.newton.borrow_factors(leader.discretisation.newton)
            try:
                new = model.discretisation.solve(guess, *settings, max(factor, _LOOSER)).flat
            except StepFailed:
                model.is_lost = True
            else:
                model.adopt(new, step.drive)
