"""One implicit step of the nonlinear model: it is attempted, checked, and then accepted."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.case.schedule import waveform
from fem_crista.configuration.distributions import Attached
from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.discretisation import Discretisation, StepSettings
from fem_crista.errors import SolverError
from fem_crista.frames import Floats, State
from fem_crista.mesh.measures import exact_samples
from fem_crista.models.nonlinear import migrations
from fem_crista.models.nonlinear.contact_penalty import ContactPenalty
from fem_crista.models.nonlinear.history import History
from fem_crista.models.nonlinear.mesh_motion import MeshMotion, Update
from fem_crista.models.nonlinear.safeguards import MeshCondition, Safeguards
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import TransferMap
from fem_crista.problem.start_state import starting_reference
from fem_crista.solvers.time_stepper import StepFailed, TimeStep
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SITES

# The relative displacement between two searches for a crossing or for a pinch, which are dear.
_SEARCH_INTERVAL = 0.05
# A flat part that is suddenly bent has no friction at first, so Newton's method overshoots however
# short the step. These drags, times the step's length, lead up to the step itself.
_DRAG_RAMP = *np.logspace(6, -1, 8), 0.0


class Integrator:
    """Holds the present state of a membrane, and advances it. Every method is collective.

    Attributes:
        problem: What is solved.
        discretisation: The equations on the present reference configuration.
        history: The accepted states and the attempted one.
        solution: The present state, measured.
        mesh_motion: Decides when the reference configuration is updated.
        safeguards: The checks that a state is still within the model.
        contact: The contact penalty, if the case has one.
        settings: Those of the step that was attempted last.
        began_at_fixed_density: Whether the run began in a release with other forces of fields.
    """

    def __init__(self, problem: Problem, comm: MPI.Intracomm) -> None:
        self.problem, self._comm = problem, comm
        self.safeguards = Safeguards(problem)
        self.start()

    def start(self) -> None:
        """Go to the run's first state."""
        problem, case = self.problem, self.problem.case
        reference = starting_reference(problem)
        self.discretisation = Discretisation(problem, reference, self._comm)
        self.contact = ContactPenalty(problem, self.discretisation) if case.contact else None
        drive = 0.0 if case.time.steady else waveform(case).level(problem.start_time)
        self.discretisation.functions.step.time.value = problem.start_time
        self.mesh_motion = MeshMotion(problem, self.safeguards, reference)
        try:
            initial = self.discretisation.initial_state(drive).flat
            if problem.start_shape is not problem.surface:  # it may be due for a new reference
                condition = self.safeguards.condition(reference, problem.start_shape)
                displacement = self.discretisation.relative_displacement(initial)
                self.mesh_motion.observe(reference, condition, displacement)
        except StepFailed as failure:
            raise SolverError(f"At t = {problem.start_time:.6g} s {failure}.") from None
        self.history = History(problem, self.discretisation.layout, initial)
        self.solution = self.measure(initial, drive)
        self.settings = StepSettings(drive, np.zeros(3))
        self.began_at_fixed_density = False
        self._condition: MeshCondition | None = None  # of the attempted state, if it moves
        self._unsearched = 0.0  # the relative displacement since the last search for a crossing

    def measure(self, flat: Floats, drive: float) -> Solution:
        """Return a state on the present reference, with all that is measured on it."""
        solution = self.discretisation.diagnostics.solution(
            self.discretisation.reference, flat, drive
        )
        return self.contact.with_contact(solution) if self.contact else solution

    def set_problem(self, problem: Problem, attached: Attached, constants: Floats) -> None:
        """Take other parameter values: see `Discretisation.set_problem`."""
        self.problem = problem
        self.discretisation.set_problem(problem, attached, constants)
        if self.contact:
            self.contact.set_problem(problem)

    def continue_from(self, past: list[Floats]) -> None:
        """Replace the last three states, newest first, and keep the reference from now on."""
        self.history.restart(self.discretisation.layout, past)
        self.mesh_motion.due, self.mesh_motion.is_frozen = Update.NOTHING, True

    # --- The reference configuration ---

    def _discretise(self, reference: Reference) -> None:
        """Move the equations to a reference, or set them up anew if it has new cells."""
        if np.array_equal(reference.surface.cells, self.discretisation.reference.surface.cells):
            self.discretisation.set_reference(reference)
        else:
            self.discretisation = Discretisation(self.problem, reference, self._comm)
            # Under MPI, PETSc frees the old factors only when all ranks ask for it.
            PETSc.garbage_cleanup(self._comm)

    def update_reference_if_due(self) -> TransferMap | None:
        """Update the reference if that is due, and then return the map of nodal arrays onto it."""
        if not self.mesh_motion.due:
            return None

        def discretise(reference: Reference) -> Discretisation:
            self._discretise(reference)
            if self.contact:
                self.contact.set_discretisation(self.discretisation)
            return self.discretisation

        state, transfer = self.mesh_motion.update(self.discretisation, self.solution, discretise)
        self.history.restart(self.discretisation.layout, [state] * 3)
        return transfer

    def request_reference_update(self, tolerance: float) -> bool:
        """Make an update due if the shape has left the reference by more than a relative tolerance.

        Returns whether any update is due.
        """
        displacement = self.discretisation.relative_displacement(self.history.present)
        return self.mesh_motion.request_update(
            self.discretisation.reference, displacement, tolerance
        )

    # --- Attempting a step ---

    def attempt_by(self, solve: Callable[[Floats], Floats], guess: Floats) -> None:
        """Take as the attempted state what `solve` finds from a guess, with any contact.

        Raises StepFailed if `solve` does, or if the state has gone too far for its mesh.
        """

        def solve_and_check(guess: Floats) -> Floats:
            state = solve(guess)
            if self.problem.moves:
                reference = self.discretisation.reference
                surface = self.discretisation.diagnostics.surface(reference, state)
                self._condition = self.safeguards.condition(reference, surface)
            return state

        if self.contact:
            self.history.attempted = self.contact.step(solve_and_check, guess, self.history.present)
        else:
            self.history.attempted = solve_and_check(guess)

    def step_settings(self, step: TimeStep) -> StepSettings:
        """Set the time of a step in the forms, and return its drive and its scaled BDF weights."""
        self.discretisation.functions.step.time.value = step.time
        return StepSettings(step.drive, np.array(step.bdf) * self.problem.scales.time)

    def _solve(self, guess: Floats) -> Floats:
        """Return the state after the step that `settings` describes, by Newton's method."""
        return self.discretisation.solve(guess, self.history.past, self.settings)

    def _solve_with_drag_ramp(self, guess: Floats) -> Floats:
        """Return what `_solve` would, by continuation from a large artificial drag down to none."""
        for drag in _DRAG_RAMP:
            self.discretisation.newton.jacobian_outdated = True
            settings = replace(self.settings, drag=drag / self.settings.bdf[0])
            guess = self.discretisation.solve(guess, self.history.past, settings)
        return guess

    def attempt(
        self,
        step: TimeStep,
        tolerance_factor: float = 1.0,
        time_scaling: Mapping[str, float] | None = None,
        drag: float = 0.0,
    ) -> None:
        """Solve for the state after a step, or raise StepFailed. The accepted states stay.

        The optional arguments are for steps in pseudo-time: see `StepSettings`.
        """
        self.update_reference_if_due()
        self.settings = replace(
            self.step_settings(step),
            time_scaling=time_scaling or {},
            drag=drag,
            tolerance_factor=tolerance_factor * self.problem.numerics.tolerance,
        )
        try:
            self.attempt_by(self._solve, step.extrapolate(self.history.past))
        except StepFailed:
            if len(step.predictor) > 1:
                # After a sudden change, extrapolation overshoots.
                self.attempt_by(self._solve, self.history.present)
            elif self.problem.moves and not (self.problem.guarantees.gentle_onset or drag):
                self.attempt_by(self._solve_with_drag_ramp, self.history.present)
            else:
                raise

    def linear_response(self, trial: TimeStep) -> Floats:
        """Return the state after the first Newton update of a trial step. It may not be finite."""
        return self.discretisation.linear_response(self.history.past, self.step_settings(trial))

    def shape_change(self) -> float:
        """Return how far the attempted step turns the surface, or moves it over its radii."""
        turn = self._condition.tilt - self.mesh_motion.tilt if self._condition else 0.0
        change = self.history.attempted - self.history.present
        moved = self.discretisation.relative_displacement(change)
        return max(moved, turn / self.safeguards.tilt_share) / self.problem.numerics.update_interval

    # --- Accepting a step ---

    def _check(self, solution: Solution, is_result: bool) -> None:
        """Raise StepFailed if the attempted state has left the model."""
        for term in self.problem.terms:
            if reason := term.breakdown(solution):
                raise StepFailed(reason)
        if self._condition is None:
            return
        self.safeguards.check_bending_modulus(solution.surface, solution.moduli)
        self._unsearched += self.shape_change()
        is_search_due = self._unsearched > _SEARCH_INTERVAL
        if self._condition.samples or is_search_due:
            self.safeguards.check_no_pinch(
                self._condition.samples or exact_samples(solution.surface)
            )
        if is_search_due:
            self.safeguards.check_no_crossing(solution.surface)
            self._unsearched = 0.0
        elif is_result:
            self.safeguards.check_no_crossing(solution.surface, after_step=True)

    def advance(self, step: TimeStep, when: str, is_result: bool = True) -> None:
        """Check the attempted state, and make it the present one.

        Args:
            step: The step that was attempted.
            when: Begins the message of the SolverError that is raised if the model ends here.
            is_result: False on the way to a steady state, where cheaper checks will do.
        """
        solution = self.measure(self.history.attempted, step.drive)
        try:
            self._check(solution, is_result)
        except StepFailed as failure:
            raise SolverError(f"{when} {failure}.") from None
        if self._condition is not None:
            displacement = self.discretisation.relative_displacement(solution.flat)
            self.mesh_motion.observe(solution.reference, self._condition, displacement)
        self._commit(step, solution)

    def _commit(self, step: TimeStep, solution: Solution) -> None:
        """Make a checked solution, which ends a step, the present state."""
        self.solution = solution
        self.history.push(solution.flat)
        if self.contact:
            self.contact.accept()

    # --- Checkpoints ---

    def state(self) -> State:
        """Return the arrays from which `restore` continues exactly as this integrator would."""
        motion = self.mesh_motion
        state = self.discretisation.reference.state() | self.discretisation.state()
        if self.contact:
            state |= self.contact.state()
        if self.began_at_fixed_density:
            state[migrations.BEGAN_AT_FIXED_DENSITY] = np.array(True)
        return state | {
            "past": np.array(self.history.past),
            "largest": self.history.largest,
            "counters": np.array(
                [motion.due, self._unsearched, motion.tilt, motion.remeshings], float
            ),
        }

    def last_state(self) -> State:
        """Return the present state by name, as a run with other values can take it over."""
        problem, solution = self.problem, self.solution
        state = {
            f"values.{name}": unknown.transform.portable(solution.stored[name], unknown.scale)
            for name, unknown in problem.unknowns.items()
            if unknown.space != SITES  # their term hands them on as shares of their protein
        }
        state |= {f"initial.{field.name}": np.array(field.initial) for field in problem.fields}
        for term in problem.terms:
            state |= term.last_values(solution)
        if problem.moves:
            state["shape"] = solution.surface.points
        if not problem.anchored:
            first = problem.distributions.attached
            reference = solution.reference.state()
            reference |= {"first_at_nodes": first.at_nodes, "first_in_cells": first.in_cells}
            state |= {f"reference.{name}": array for name, array in reference.items()}
        return state | (self.contact.state() if self.contact else {})

    def restore(self, state: State, drive: float) -> None:
        """Take the reference, the states and the counters from a checkpoint."""
        reference = Reference.restored(self.problem, state)
        self._discretise(reference)
        state = migrations.with_chemical_potentials(self.discretisation, state)
        migrations.check_resumable(self.discretisation, reference, state)
        self.began_at_fixed_density = migrations.BEGAN_AT_FIXED_DENSITY in state
        if self.contact:
            self.contact.restore(self.discretisation, state)
        self.discretisation.restore(state)
        self.history.restart(self.discretisation.layout, list(state["past"]))
        # The fields come first and the shape last. Format 1 has a place for either if it is absent.
        count, largest = len(self.history.evolving), state["largest"]
        self.history.largest = largest[-count:] if self.problem.moves else largest[:count]
        due, self._unsearched, self.mesh_motion.tilt, remeshings = state["counters"].tolist()
        self.mesh_motion.due, self.mesh_motion.remeshings = Update(int(due)), int(remeshings)
        self.solution = self.measure(self.history.present, drive)
