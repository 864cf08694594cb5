"""The steady state of a membrane, by pseudo-transient continuation from its initial state.

`solvers.pseudo_transient` chooses the steps. This module decides which fields follow in pseudo-time
and how closely, and whether the result must be confirmed along a second path.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.models.nonlinear.balances import restore_fractions
from fem_crista.models.nonlinear.compartment_kinetics import kinetics_near
from fem_crista.models.nonlinear.kinetics import Kinetics
from fem_crista.models.nonlinear.linearisation import mesh_error
from fem_crista.models.nonlinear.sensitivities import SensitivityIntegrator
from fem_crista.problem.problem import Problem
from fem_crista.solvers.pseudo_transient import PseudoTimeState, PseudoTransientContinuation
from fem_crista.solvers.time_stepper import StepFailed, TimeStep

# The artificial drag. It restrains flat parts, which bend with no viscous resistance.
DRAG = 10.0
# A field's change is relative to at least this share of its scale, so that it can leave zero.
_LEAST_SIZE = 1e-3
_LEAST_SHARE = 1e-2  # or to this share of its size, once that is known
# An exponent's change is relative to this, so that Newton's method stays near its own range.
_EXPONENT_SIZE = 2.0
# A path that may matter is followed again in steps that are this much finer, until two end alike.
_REFINEMENTS = 2.5, 6.25
# What counts as alike: on the initial mesh, and on one that differs from path to path.
_ALIKE_ON_ONE_MESH, _ALIKE_AFTER_REMESHING = 1e-4, 2e-2
_STEPS_PER_RADIUS = 20  # that a shape may take for each of its radii that it must travel
_USUAL_REMEDY = (
    "A run in time shows what happens, and `fem-crista branch` from a milder value of a key "
    "shows where the steady states end. If they do not, lower mesh.size."
)


class _PseudoTimeModel:
    """Presents an `Integrator` as the `PseudoTransientModel` that the continuation steps.

    Attributes:
        solves_fields_directly: Whether the fields have one steady state on a given shape, and so
            are solved for it in each step, with no time derivative.
    """

    def __init__(
        self,
        integrator: SensitivityIntegrator,
        drive: float,
        least_sizes: Floats,
        refinement: float,
    ) -> None:
        """Prepare steps in pseudo-time at a constant drive.

        `least_sizes` has, for each balanced unknown, a floor on the size of its stored numbers.
        `refinement` divides the change of the fields that each step aims at.
        """
        self._integrator, self._drive = integrator, drive
        self._least_sizes, self._refinement = least_sizes, refinement
        self._balanced = integrator.problem.balanced
        kinetics = self._kinetics()
        self.solves_fields_directly = not self._balanced or kinetics.has_one_steady_state
        # Errors in a conserved amount would add up from step to step.
        self._solves_exactly = integrator.problem.anchored or bool(kinetics.conserved)

    def _kinetics(self) -> Kinetics:
        """Return the rates and the conservation laws of the reactions near the present state."""
        return kinetics_near(self._integrator.discretisation, self._integrator.solution)

    def attempt(
        self, step: TimeStep, tolerance_factor: float, speed_up_fields: bool = False
    ) -> None:
        """Solve a step in pseudo-time. With `speed_up_fields`, none is slower than the shape."""
        factor = 0.0 if self.solves_fields_directly else 1.0
        if speed_up_fields and factor:
            factor = min(factor, self._integrator.problem.scales.time / self.slowest_time())
        time_scaling = {unknown.name: factor for unknown in self._balanced}
        self._integrator.attempt(
            replace(step, drive=self._drive), tolerance_factor, time_scaling, DRAG
        )

    def accept(self, step: TimeStep) -> None:
        """Make the attempted state the present one, or raise SolverError if it is unsound."""
        when = "On the way to the steady state"
        self._integrator.advance(replace(step, drive=self._drive), when, is_result=False)

    def request_reference_update(self, tolerance: float) -> bool:
        """Ask for a new reference beyond a relative displacement, and return whether one is due."""
        return self._integrator.request_reference_update(tolerance)

    def field_sizes(self) -> Floats:
        """Return the largest size that the stored numbers of each balanced unknown have had."""
        history = self._integrator.history
        return np.maximum(history.largest, history.sizes(history.present))[: len(self._balanced)]

    def relative_changes(self) -> tuple[float, float]:
        """Return the attempted step's relative change of the shape, and that of the fields."""
        if self.solves_fields_directly:
            return self._integrator.shape_change(), 0.0
        history = self._integrator.history
        changes = history.sizes(history.attempted, history.present)[: len(self._balanced)]
        is_exponent = [unknown.solver.is_exponent for unknown in self._balanced]
        sizes = np.where(
            is_exponent, _EXPONENT_SIZE, np.maximum(self.field_sizes(), self._least_sizes)
        )
        return self._integrator.shape_change(), float((changes / sizes).max())

    def slowest_time(self) -> float:
        """Return the time in s of the fields' slowest relaxation near the present state."""
        return 0.0 if self.solves_fields_directly else 1 / self._kinetics().slowest_rate

    def continuation(self) -> PseudoTransientContinuation:
        """Return the pseudo-transient solver for the steady state, set up for this problem."""
        problem, ties = self._integrator.problem, self._integrator.discretisation.mouth_ties
        has_one_state = self.solves_fields_directly or problem.guarantees.unique_steady_state
        step_length_factor = problem.numerics.update_interval
        # Against a drag, bending relaxes in a time that goes as the fourth power of the length.
        thinnest_layer = min(1.0, problem.sizing.thinnest_layer / problem.sizing.length)
        return PseudoTransientContinuation(
            model=self,
            own_time=problem.scales.time,
            rate_error=mesh_error(problem),
            solves_every_step_exactly=self._solves_exactly,
            # An anchored shape stays near the initial one, and so cannot take another path.
            is_path_independent=problem.anchored and has_one_state,
            refinement=self._refinement / step_length_factor,
            further_steps=round(_STEPS_PER_RADIUS * problem.hints.travel / step_length_factor),
            tolerance=problem.numerics.tolerance,
            fastest_relaxation=thinnest_layer**4,
            begins_with_jump=not ties.are_met(self._integrator.history.present),
        )


def _field_ranges(integrator: SensitivityIntegrator) -> Floats:
    """Return the least and the largest value of each balanced unknown, as a row for each."""
    values = [integrator.solution.values[unknown.name] for unknown in integrator.problem.balanced]
    return np.reshape([(each.min(), each.max()) for each in values], (-1, 2))


def _initial_sizes(problem: Problem) -> Floats:
    """Return each balanced unknown's initial value over its scale, or infinity if that is zero."""
    return np.array([(abs(u.initial) or np.inf) / u.scale for u in problem.balanced])


class SteadySolver:
    """Takes an integrator to its steady state. Every method is collective.

    Attributes:
        pseudo_time: How far the search has come. None until one begins.
    """

    def __init__(self, integrator: SensitivityIntegrator) -> None:
        self._integrator = integrator
        self.pseudo_time: PseudoTimeState | None = None

    def _follow_path(self, model: _PseudoTimeModel) -> Iterator[PseudoTimeState]:
        """Follow one path to rest, from `pseudo_time` if that is set, and yield after each step."""
        continuation = model.continuation()
        self.pseudo_time = self.pseudo_time or continuation.start()
        try:
            for _ in continuation.steps(self.pseudo_time):
                yield self.pseudo_time
        except SolverError as error:
            remedy = self._integrator.problem.hints.steady_remedy or _USUAL_REMEDY
            raise SolverError(f"{error} {remedy}") from None

    def _confirm_on_finer_paths(
        self, model: _PseudoTimeModel, drive: float
    ) -> Iterator[PseudoTimeState]:
        """Follow the path again in finer steps, until two paths end alike, or raise SolverError."""
        integrator, problem = self._integrator, self._integrator.problem
        scales = np.array([unknown.scale for unknown in problem.balanced])
        alike = _ALIKE_ON_ONE_MESH if problem.anchored else _ALIKE_AFTER_REMESHING
        for refinement in _REFINEMENTS:
            before, reached = _field_ranges(integrator), model.field_sizes()
            # A field that has stayed at round-off has no size of its own.
            least = np.where(reached > _LEAST_SIZE**4, _LEAST_SHARE * reached, _LEAST_SIZE)
            integrator.start()
            self.pseudo_time = None
            model = _PseudoTimeModel(
                integrator, drive, np.minimum(_initial_sizes(problem), least), refinement
            )
            yield from self._follow_path(model)
            after = _field_ranges(integrator)
            sizes = np.maximum(np.abs(after).max(axis=1), least * scales)
            differences = np.abs(after - before).max(axis=1) / sizes
            if differences.max() <= alike:
                return
        raise SolverError(
            f"Where {problem.balanced[differences.argmax()].name} comes to rest depends on the way "
            f"there: two ways end {differences.max():.2%} apart. Run in time, until nothing "
            "changes."
        )

    def steps(self, drive: float) -> Iterator[PseudoTimeState]:
        """Go to the steady state at a constant drive, and yield after each step.

        Raises SolverError if there is none, or if it depends on how exactly the path is followed.
        """
        integrator, problem = self._integrator, self._integrator.problem
        least = np.minimum(_initial_sizes(problem), _LEAST_SIZE)
        model = _PseudoTimeModel(integrator, drive, least, refinement=1.0)
        yield from self._follow_path(model)
        if not (model.solves_fields_directly or problem.guarantees.repeatable_steady_state):
            yield from self._confirm_on_finer_paths(model, drive)
        if any(unknown.is_fraction for unknown in problem.balanced):
            # Steps in pseudo-time let a species' amount drift, so it is put back. The perturbed
            # copies, which give a fit its sensitivities, need the same.
            for each in integrator, *integrator.perturbed:
                each.history.past[0] = restore_fractions(each.discretisation, each.history.present)
                each.solution = each.measure(each.history.present, drive)
        if problem.moves:
            try:
                integrator.safeguards.check_no_crossing(integrator.solution.surface)
            except StepFailed as failure:
                raise SolverError(f"In the steady state {failure}.") from None
