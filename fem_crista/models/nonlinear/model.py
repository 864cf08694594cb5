"""A problem on a moving or a rigid shape, in time and at rest.

The displacement builds up along one director until the surface has turned away from it. The
reference configuration is then updated, with a new mesh if the old one is distorted. Between
updates the discrete energy is one fixed function of the displacement, and so falls when nothing
drives it. A shape that is tied to its initial one keeps its first reference configuration.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.case.schedule import waveform
from fem_crista.configuration.distributions import Attached
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Floats, Frame
from fem_crista.laws import Law
from fem_crista.mesh.measures import exact_samples
from fem_crista.models.nonlinear import migrations
from fem_crista.models.nonlinear.balances import Balances, keep_amounts, restore_species
from fem_crista.models.nonlinear.contact_penalty import Touching
from fem_crista.models.nonlinear.diagnostics import Solution, field_data, frame_on, measures
from fem_crista.models.nonlinear.discretisation import Discretisation
from fem_crista.models.nonlinear.kinetics import Kinetics
from fem_crista.models.nonlinear.resolution import resolution_warnings
from fem_crista.models.nonlinear.safeguards import Condition, Safeguards
from fem_crista.models.nonlinear.sensitivities import ForwardSensitivities
from fem_crista.models.nonlinear.slippage import path_warnings, uneven_stretch
from fem_crista.models.nonlinear.steady.linearisation import Linearisation
from fem_crista.models.nonlinear.steady.mode_check import examined
from fem_crista.models.nonlinear.steady.relaxation import towards_steady_state
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference import Reference, TransferMap, is_wasteful, updated
from fem_crista.solvers.modes import Modes
from fem_crista.solvers.pseudo_transient import PseudoTimeState
from fem_crista.solvers.time_stepper import INITIAL_SIZE_SHARE, ROUND_OFF, StepFailed, TimeStep
from fem_crista.terms.built_in import SHAPE
from fem_crista.terms.species.keys import mobile

# An update is due at this angle between normal and director, or at this relative displacement:
# beyond them the normal force is poorly resolved. Where none is possible, the last earns a warning.
_TILT, _DISPLACEMENT, _DOUBTFUL_TILT = 0.3, 0.4, 0.7
# A mesh is renewed at a distortion of 1, and a new one has about the first of these. One that was
# made distorted is renewed only once it is more so by the second, as a share.
_NEW_DISTORTION, _WORSENING = 0.65, 0.25
# The relative displacement between two searches for contact or for a pinch, which are dear.
_CONTACT_INTERVAL = 0.05
# A flat part that a species, a pull or a term bends has no friction at first, so Newton's method
# overshoots however short the step. These drags, times the step's rate, lead up to the step itself.
_EASING = *np.logspace(6, -1, 8), 0.0
# What the next step must do first.
_NOTHING, _NEW_REFERENCE, _NEW_MESH = range(3)


class MembraneModel:
    def __init__(self, problem: Problem, law: Law | None, comm: MPI.Intracomm) -> None:
        self.problem, self._law, self._comm = problem, law, comm
        self._safeguards, self._time = Safeguards(problem), problem.scales.time
        self.evolving = problem.balanced + ([problem.unknowns[SHAPE]] if problem.moves else [])
        self.steady_drive = 1.0
        self._keeps_reference = False  # whatever the shape does
        self._followers = ForwardSensitivities(self)
        self.is_lost = False
        self._past: list[Floats]
        self.solution: Solution
        self.start()

    def tighten(self) -> None:
        """From now on it solves to near round-off, so that its states can be subtracted."""
        self.discretisation.solves_loosely = False

    def lead(self, other: Self) -> None:
        other.is_lost = bool(self._touching)  # contact is not among the forms
        self._followers.add(other)

    def adopt(self, new: Floats, drive: float) -> None:
        """A follower's next state, which is as sound as its leader's."""
        self.solution, self._past = self.measured(new, drive), [new, *self._past[:2]]

    def start(self) -> None:
        """From the initial state."""
        for follower in self._followers:
            follower.start()
        problem, case = self.problem, self.problem.case
        reference = Reference.initial(problem)
        self.discretisation = Discretisation(problem, reference, self._law, self._comm)
        self._touching = case.contact and Touching(problem, self.discretisation)
        drive = 0.0 if case.time.steady else waveform(case).level(0.0)
        try:
            self._new = self.discretisation.initial_state(drive).flat
        except StepFailed as failure:
            raise SolverError(f"At t = 0 s {failure}.") from None
        self._past, self.solution = [self._new] * 3, self.measured(self._new, drive)
        self._condition: Condition | None = None
        self._balances = Balances(problem, self.solution)
        self._largest = np.zeros(len(self.evolving))
        self._due, self._unchecked = _NOTHING, 0.0
        self._tilt = self._safeguards.tilt_at_rest(reference)
        self._meshes, self._at_rest = 0, False
        self._began_at_fixed_density = False
        self._largest_stretch = 0.0  # under what is attached to the mesh, in any time step
        self.pseudo_time: PseudoTimeState | None = None  # to the steady state
        self._settings: tuple[Mapping[str, float], float, float] = {}, 0.0, 1.0

    @property
    def own_time(self) -> float:
        # Plain sinks are slow, and left out so that stored runs keep their steps.
        reacts = self.problem.case.terms or not self.discretisation.is_linear
        rates = Kinetics(self.discretisation, self.solution).rates if reacts else []
        return min(self._time, self.problem.diffusion_time, *(1 / rate for rate in rates))

    def measured(self, flat: Floats, drive: float) -> Solution:
        found = self.discretisation.diagnostics.solution(self.discretisation.reference, flat, drive)
        return self._touching.measured(found) if self._touching else found

    def _set_reference(self, reference: Reference) -> None:
        if np.array_equal(reference.surface.cells, self.discretisation.reference.surface.cells):
            self.discretisation.set_reference(reference)
        else:
            self.discretisation = Discretisation(self.problem, reference, self._law, self._comm)
            # Under MPI, PETSc frees the old factors only when all ranks ask for it.
            PETSc.garbage_cleanup(self._comm)

    def set_problem(self, problem: Problem, attached: Attached, constants: Floats) -> None:
        """As for its `Discretisation`."""
        self.discretisation.set_problem(problem, attached, constants)
        self.problem, self._time = problem, problem.scales.time
        if self._touching:
            self._touching.set_problem(problem)

    def update_if_due(self) -> TransferMap | None:
        """The map of nodal data onto the new reference configuration, if there is one."""
        if not self._due:
            return None
        for follower in self._followers:
            follower._due = self._due
            follower._update_reference()
        carry = self._update_reference()
        self._followers.check_cells()
        return carry

    def attempt_by(self, solve: Callable[[Floats], Floats], guess: Floats) -> None:
        """The next state is what `solve` finds from a guess, unless that raises StepFailed."""

        def checked(guess: Floats) -> Floats:
            new = solve(guess)
            if self.problem.moves:
                reference = self.discretisation.reference
                surface = self.discretisation.diagnostics.surface(reference, new)
                self._condition = self._safeguards.condition(reference, surface)
            return new

        touching = self._touching
        self._new = touching.step(checked, guess, self._past[0]) if touching else checked(guess)

    def attempt(
        self,
        step: TimeStep,
        tolerance_factor: float = 1.0,
        time_scaling: Mapping[str, float] | None = None,
        drag: float = 0.0,
    ) -> None:
        self.update_if_due()
        tolerance_factor *= self.problem.numerics.tolerance
        for model in (self, *self._followers):
            model.discretisation.functions.time.value = step.time
        bdf, self._settings = (
            np.array(step.bdf) * self._time,
            (time_scaling or {}, drag, tolerance_factor),
        )

        def solve(guess: Floats, drag: float = drag) -> Floats:
            settings = self._past, step.drive, bdf, time_scaling or {}, drag, tolerance_factor
            return self.discretisation.solve(guess, *settings).flat

        def eased(guess: Floats) -> Floats:
            for resistance in _EASING:
                self.discretisation.newton.jacobian_outdated = True
                guess = solve(guess, resistance / bdf[0])
            return guess

        case = self.problem.case
        try:
            self.attempt_by(solve, step.extrapolate(self._past))
        except StepFailed:
            if len(step.predictor) > 1:
                # After a sudden change, extrapolation overshoots.
                self.attempt_by(solve, self._past[0])
            elif self.problem.moves and (case.species or case.pull or case.terms) and not drag:
                self.attempt_by(eased, self._past[0])
            else:
                raise

    @property
    def past(self) -> list[Floats]:
        """The last three states, newest first."""
        return self._past

    def go_on_from(self, past: list[Floats]) -> None:
        """On the present reference configuration, which then stays."""
        self._past, self._due, self._keeps_reference = past, _NOTHING, True

    def sizes(self, flat: Floats, less: Floats | None = None) -> Floats:
        """The largest magnitude of each unknown that evolves, or of its difference from `less`."""
        values, others = map(self.discretisation.functions.unpack, (flat, less))
        differences = (
            u.for_error_norm(values[u.name]) - u.for_error_norm(others[u.name])
            for u in self.evolving
        )
        return np.array([np.abs(difference).max() for difference in differences])

    @property
    def attempted(self) -> Floats:
        return self._new

    def linear_response(self, trial: TimeStep) -> Floats:
        bdf = np.array(trial.bdf) * self._time
        self.discretisation.functions.time.value = trial.time
        return self.discretisation.linear_response(self._past, trial.drive, bdf).flat

    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        sizes = np.nan_to_num(
            INITIAL_SIZE_SHARE * self.sizes(self.linear_response(trial)), posinf=0
        )
        most = [unknown.most_expected for unknown in self.evolving]
        self._largest = np.minimum(np.maximum(sizes, ROUND_OFF / tolerance), most)

    def extrapolation_error(self, step: TimeStep) -> float:
        change = self.sizes(self._new, step.extrapolate(self._past))
        return float((change / np.maximum(self._largest, self.sizes(self._new))).max(initial=0))

    def field_changes(self) -> tuple[Floats, Floats]:
        """Of each balanced unknown, as stored: its change in the attempt, and its largest size."""
        count, sizes = len(self.problem.balanced), self.sizes(self._past[0])
        changes = self.sizes(self._new, self._past[0])
        return changes[:count], np.maximum(self._largest, sizes)[:count]

    def shape_change(self) -> float:
        """How far the attempted step turns the surface, or moves it relative to its curvature."""
        turn = self._condition.tilt - self._tilt if self._condition else 0.0
        moved = self.discretisation.relative_displacement(self._new - self._past[0])
        return max(moved, turn / self._safeguards.leeway) / self.problem.numerics.update_interval

    def advance(self, step: TimeStep, when: str) -> None:
        """Makes the attempted state current. `when` begins the message if the model ends there."""
        solution = self.measured(self._new, step.drive)
        try:
            self._check(solution, self._condition)
        except StepFailed as failure:
            raise SolverError(f"{when} {failure}.") from None
        self._followers.follow(step, *self._settings)
        self.solution, self._past = solution, [self._new, *self._past[:2]]
        if self._touching:
            self._touching.accept()
        self._largest = np.maximum(self._largest, self.sizes(self._new))

    def accept(self, step: TimeStep) -> bool:
        self.advance(step, f"At t = {step.time:.6g} s")
        self._balances.enter(step, self.solution, self.discretisation)
        self._largest_stretch = max(
            self._largest_stretch, uneven_stretch(self.problem, self.solution)
        )
        return bool(self._due)

    def _check(self, solution: Solution, condition: Condition | None) -> None:
        for term in self.problem.built_ins:
            if reason := term.breakdown(solution):
                raise StepFailed(reason)
        if condition is None:
            return
        self._safeguards.check_stiff(solution.surface, solution.moduli)
        self._unchecked += self.shape_change()
        if condition.samples or self._unchecked > _CONTACT_INTERVAL:
            self._safeguards.check_whole(condition.samples or exact_samples(solution.surface))
        if self._unchecked > _CONTACT_INTERVAL:
            self._safeguards.check_clear(solution.surface)
            self._unchecked = 0.0
        elif self.pseudo_time is None or self._at_rest:  # on the way to rest, no state is a result
            self._safeguards.check_clear(solution.surface, after_step=True)
        self._tilt = condition.tilt
        if self.problem.anchored or self._keeps_reference:
            return
        interval = self.problem.numerics.update_interval
        remeshing = self.problem.numerics.remeshing_interval
        if condition.distortion > max(
            1 - (1 - remeshing) * (1 - _NEW_DISTORTION),
            (1 + remeshing * _WORSENING) * solution.reference.distortion,
        ):
            self._due = _NEW_MESH
        elif (
            self._has_turned(solution.reference)
            or self.discretisation.relative_displacement(self._new) > interval * _DISPLACEMENT
            # Near a pulled point the director is not the normal, and closes in sooner.
            or condition.squeeze < 1 - interval * _DISPLACEMENT
        ):
            self._due = _NEW_REFERENCE

    def _has_turned(self, reference: Reference) -> bool:
        """So far that an update is due. That cannot remove the tilt near a pulled point."""
        most = _TILT * self._safeguards.leeway * self.problem.numerics.update_interval
        return (
            self._tilt > most and self._tilt > self._safeguards.tilt_at_rest(reference) + most / 2
        )

    def request_reference_update(self, tolerance: float) -> bool:
        if self.problem.anchored:
            return False
        turn = self._tilt - self._safeguards.tilt_at_rest(self.discretisation.reference)
        moved = self.discretisation.relative_displacement(self._past[0])
        if (
            max(turn / self._safeguards.leeway, moved)
            > tolerance * self.problem.numerics.update_interval
        ):
            self._due = max(self._due, _NEW_REFERENCE)
        return bool(self._due)

    def _update_reference(self) -> TransferMap:
        """To the present surface. Each piece keeps its area, its volume and its fields' totals."""
        old, before = self.solution, self.solution.stored
        kept = self.discretisation.diagnostics.by_piece(old.reference, old.flat, old.drive)
        sizes = np.column_stack([kept["area"], kept["volume"]])
        if is_wasteful(old.reference, old.surface, self.problem.sizing):
            self._due = _NEW_MESH
        reference, carry = updated(
            old.reference, old.surface, sizes, self.problem, self._due == _NEW_MESH
        )
        self._set_reference(reference)
        if self._touching:
            self._touching.renew(self.discretisation)

        functions = self.discretisation.functions
        values = functions.carried(before, carry)
        for name, unknown in self.problem.unknowns.items():
            if unknown.from_reference:
                values[name][:] = 0
        keep_amounts(self.discretisation, values, kept, old.drive)
        self.discretisation.settle(values, old.drive)
        self._past = [values.flat] * 3
        self._meshes += self._due == _NEW_MESH
        self._due, self._tilt = _NOTHING, self._safeguards.tilt_at_rest(reference)
        return carry

    def solve_steady(self) -> None:
        for _ in self.steady_steps():
            pass

    def pull_beforehand(self) -> None:
        """Makes the steady state with no drive the initial one."""
        self.steady_drive = 0.0
        self.solve_steady()
        self.steady_drive = 1.0
        for model in (self, *self._followers):
            model._past, model._at_rest, model.pseudo_time = [model._past[0]] * 3, False, None
            model._balances = Balances(model.problem, model.solution)

    def steady_steps(self) -> Iterator[None]:
        """Yields after each step of the way, when its `state` can be stored."""
        yield from towards_steady_state(self)
        for model in (self, *self._followers) if mobile(self.problem.case) else ():
            model._past[0] = restore_species(model.discretisation, model._past[0])
            model.solution = model.measured(model._past[0], self.steady_drive)
        if self.problem.moves:
            try:
                self._safeguards.check_clear(self.solution.surface)
            except StepFailed as failure:
                raise SolverError(f"In the steady state {failure}.") from None
        still = TimeStep(0.0, self.steady_drive, (0, 0, 0))
        self._balances.enter(still, self.solution, self.discretisation)
        self._at_rest = True

    def indeterminacy(self) -> str | None:
        reasons = (term.indeterminacy(self.solution.surface) for term in self.problem.built_ins)
        return next(filter(None, reasons), None)

    def require_determinacy(self) -> None:
        if reason := self.indeterminacy():
            raise InputError(
                f"{self.problem.case.origin}: {reason} The tension and the growth rates are then "
                'undetermined. Set that key to "free", or change the shape.'
            )

    def modes(self, count: int) -> Modes:
        if not self._at_rest:
            self.solve_steady()
        self.require_determinacy()
        found = Linearisation(self.discretisation, self.solution).modes(count)
        found.warnings.extend(self.rate_warnings())
        return found

    def show(self, flat: Floats, initial: Solution | None = None) -> None:
        """Makes a steady state that of the outputs. It should have the amounts of `initial`."""
        self.discretisation.residual(flat, flat, 1.0, 0.0)
        self.solution = self.measured(flat, 1.0)
        self._balances = Balances(self.problem, initial or self.solution)
        self._balances.enter(TimeStep(0.0, 1.0, (0, 0, 0)), self.solution, self.discretisation)

    def measures(self) -> dict[str, float]:
        return measures(self.problem, self.solution) | self._balances.errors()

    def remarks(self) -> dict[str, Any]:
        renewals = {"mesh_renewals": self._meshes} if self.problem.moves else {}
        neutral, of_modes = self._examined()
        return {
            "cells": len(self.solution.surface.cells),
            **renewals,
            **({"neutral_modes": neutral} if neutral else {}),
            "warnings": [*self.warnings(), *of_modes],
        }

    def rate_warnings(self) -> list[str]:
        """The terms' warnings about times and rates, for a run in time, its modes or a response."""
        return [warning for term in self.problem.built_ins for warning in term.rate_warnings()]

    def warnings(self) -> Iterator[str]:
        if not self.problem.case.time.steady:
            yield from self.rate_warnings()
        if self._began_at_fixed_density:
            yield migrations.FIXED_DENSITY_WARNING
        if self.problem.anchored and self._tilt > _DOUBTFUL_TILT:
            yield (
                f"The surface has turned by up to {np.degrees(self._tilt):.0f}° from "
                "the initial shape that holds it, and its mesh is not renewed. Check the result "
                "with a smaller mesh.size."
            )
        for term in self.problem.built_ins:
            yield from term.warnings(self.solution)
        yield from path_warnings(
            max(self._largest_stretch, uneven_stretch(self.problem, self.solution))
        )
        yield from resolution_warnings(self.problem, self.solution)
        if reason := self.indeterminacy():
            yield f"{reason} So the multipliers and the end forces are undetermined."

    def _examined(self) -> tuple[int, list[str]]:
        """The number of a steady state's neutral modes, and the warnings about its modes."""
        may_grow = self._at_rest and (self.problem.moves or not self.problem.is_monotone)
        if not may_grow or self.indeterminacy():
            return 0, []
        creep = self.pseudo_time.speed if self.pseudo_time and self.pseudo_time.creeps else 0.0
        return examined(self.discretisation, self.solution, creep)

    def nodal_data(self) -> dict[str, Floats]:
        data = field_data(self.problem, self.solution)
        for term in self.problem.built_ins:
            data |= term.point_data(self.solution)
        return data

    def frame(self, time: float) -> Frame:
        return frame_on(self.solution.surface, self.nodal_data(), time, self.problem)

    def state(self) -> dict[str, np.ndarray]:
        return (
            self.discretisation.reference.state()
            | self.discretisation.state()
            | (self._touching.state() if self._touching else {})
            | (
                {migrations.BEGAN_AT_FIXED_DENSITY: np.array(True)}
                if self._began_at_fixed_density
                else {}
            )
            | ({"way": np.array(astuple(self.pseudo_time), float)} if self.pseudo_time else {})
            | {
                "past": np.array(self._past),
                "largest": self._largest,
                "largest_stretch": np.array(self._largest_stretch),
                "ledger": self._balances.state(),
                "counters": np.array([self._due, self._unchecked, self._tilt, self._meshes], float),
            }
        )

    def restore(self, state: dict[str, np.ndarray], time: float) -> None:
        self.pseudo_time = PseudoTimeState(*state["way"].tolist()) if "way" in state else None
        case, reference = self.problem.case, Reference.restored(self.problem, state)
        self._set_reference(reference)
        state = migrations.with_chemical_potentials(self.discretisation, state)
        migrations.check_resumable(self.discretisation, reference, state)
        self._began_at_fixed_density = migrations.BEGAN_AT_FIXED_DENSITY in state
        if self._touching:
            self._touching.restore(self.discretisation, state)
        self.discretisation.restore(state)
        # The fields come first and the shape last. There may be a place for one that is absent.
        count, largest = len(self.evolving), state["largest"]
        self._past, self._largest = (
            list(state["past"]),
            largest[-count:] if self.problem.moves else largest[:count],
        )
        self._balances.restore(state["ledger"])
        self._largest_stretch = float(state.get("largest_stretch", 0.0))
        due, self._unchecked, self._tilt, meshes = state["counters"].tolist()
        self._due, self._meshes, self._at_rest = int(due), int(meshes), case.time.steady
        self.solution = self.measured(self._past[0], waveform(case).level(time))
