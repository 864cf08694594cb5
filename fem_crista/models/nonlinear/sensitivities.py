"""Forward sensitivities by internal numerical differentiation.

Copies of a problem, each with one parameter slightly changed, repeat every step of the base run:
on the same mesh, with the same step sizes, and with the base run's LU factors. Their differences
from it are then smooth in the parameters. Each copy starts a step from the base run's result, so
it needs no Jacobian and hardly an iteration.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_crista.models.nonlinear.integrator import Integrator
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import TransferMap
from fem_crista.solvers.time_stepper import StepFailed, TimeStep
from fem_crista.terms.solution import Solution

# Times the usual tolerance. A perturbed copy is a thousandth away, and need be no better than that.
_COPY_TOLERANCE_FACTOR = 30.0


class SensitivityIntegrator(Integrator):
    """An `Integrator` that takes any number of perturbed copies along. All is collective.

    Attributes:
        is_lost: For a perturbed copy: whether it has failed to repeat a step, or has other cells.
    """

    def __init__(self, problem: Problem, comm: MPI.Intracomm) -> None:
        self._added: list[SensitivityIntegrator] = []
        self.is_lost = False
        super().__init__(problem, comm)

    @property
    def perturbed(self) -> list["SensitivityIntegrator"]:
        """The perturbed copies that have repeated every step so far."""
        return [copy for copy in self._added if not copy.is_lost]

    def add_perturbed(self, copy: "SensitivityIntegrator") -> None:
        """Let a copy with slightly other parameter values repeat each step from now on."""
        copy.is_lost = self.contact is not None  # contact is not among the forms
        self._added.append(copy)
        self._drop_copies_on_other_cells()

    def _drop_copies_on_other_cells(self) -> None:
        """Mark as lost each copy whose matrices would not have this integrator's numbering."""
        base = self.discretisation.functions
        for copy in self.perturbed:
            other = copy.discretisation.functions
            entries = [np.concatenate(f.unknowns.local(f.layout.entries)) for f in (base, other)]
            is_same = (
                np.array_equal(other.spaces.cells, base.spaces.cells)
                and other.layout.indices == base.layout.indices
                and np.array_equal(entries[0], entries[1])
            )
            copy.is_lost = not all(base.spaces.comm.allgather(is_same))

    def start(self) -> None:
        """Go to the initial state, and take the perturbed copies there too."""
        for copy in self.perturbed:
            copy.start()
        super().start()

    def update_reference_if_due(self) -> TransferMap | None:
        """Update the reference if that is due, and those of the perturbed copies with it."""
        if not self.mesh_motion.due:
            return None
        for copy in self.perturbed:
            copy.mesh_motion.due = self.mesh_motion.due
            copy.update_reference_if_due()
        transfer = super().update_reference_if_due()
        self._drop_copies_on_other_cells()
        return transfer

    def _repeat_step(self, copy: "SensitivityIntegrator", step: TimeStep) -> None:
        """Solve the attempted step for a perturbed copy, with this integrator's LU factors."""
        pairs = zip(copy.history.past, self.history.past, strict=True)
        guess = self.history.attempted + step.extrapolate([own - base for own, base in pairs])
        settings = replace(
            copy.step_settings(step),
            time_scaling=self.settings.time_scaling,
            drag=self.settings.drag,
            tolerance_factor=max(self.settings.tolerance_factor, _COPY_TOLERANCE_FACTOR),
        )
        copy.discretisation.newton.borrow_factors(self.discretisation.newton)
        try:
            state = copy.discretisation.solve(guess, copy.history.past, settings)
        except StepFailed:
            copy.is_lost = True
        else:
            # It is not checked, since it is as sound as the base run's state.
            copy._commit(step, copy.measure(state, step.drive))

    def _commit(self, step: TimeStep, solution: Solution) -> None:
        """Let the perturbed copies repeat a step, and then make its solution the present state."""
        for copy in self.perturbed:
            self._repeat_step(copy, step)
        super()._commit(step, solution)
