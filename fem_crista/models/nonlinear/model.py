"""The nonlinear `Model`: the integrator, the steady solver, the balances and the outputs."""

from collections.abc import Iterator
from dataclasses import astuple, replace
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from fem_crista.case.schedule import waveform
from fem_crista.frames import Floats, Frame, State
from fem_crista.mesh.surface import Surface
from fem_crista.models.interface import Model, SteadyProgress
from fem_crista.models.nonlinear import diagnosis
from fem_crista.models.nonlinear.balances import Balances
from fem_crista.models.nonlinear.compartment_kinetics import kinetics_near
from fem_crista.models.nonlinear.linearisation import Linearisation
from fem_crista.models.nonlinear.measures import (
    initial_mesh,
    measures,
    nodal_data,
    volume_snapshots,
)
from fem_crista.models.nonlinear.mode_check import check_modes
from fem_crista.models.nonlinear.response import periodic_response, sampled_waves
from fem_crista.models.nonlinear.sensitivities import SensitivityIntegrator
from fem_crista.models.nonlinear.slippage import path_warnings, uneven_stretch
from fem_crista.models.nonlinear.steady_state import SteadySolver
from fem_crista.models.output_frames import frame_on
from fem_crista.models.waves import Progress, Waves
from fem_crista.parallel import root_broadcaster
from fem_crista.problem.problem import Problem
from fem_crista.problem.volume_meshes import add_volume_meshes, volume_mesh_state
from fem_crista.solvers.modes import Modes
from fem_crista.solvers.pseudo_transient import PseudoTimeState
from fem_crista.solvers.time_stepper import TimeStep
from fem_crista.terms.solution import Solution


class MembraneModel(Model):
    """The nonlinear `Model`: all terms of a problem in full, on a moving or a rigid shape.

    Attributes:
        integrator: Holds the present state, and takes the steps.
    """

    has_steady_steps = True

    def __init__(self, problem: Problem, comm: MPI.Intracomm) -> None:
        add_volume_meshes(problem, root_broadcaster(comm))
        self.integrator = SensitivityIntegrator(problem, comm)
        self._steady = SteadySolver(self.integrator)
        self._balances = Balances(problem, self.solution)
        self._is_at_rest = False
        self._largest_stretch = 0.0  # under what is attached to the mesh, in any time step

    @property
    def problem(self) -> Problem:
        """The problem that is being solved, with its present parameter values."""
        return self.integrator.problem

    @property
    def solution(self) -> Solution:
        """The present state, with its surface, moduli, totals and forces."""
        return self.integrator.solution

    # --- In time ---

    @property
    def own_time(self) -> float:
        """The shortest time in s of the shape's relaxation, of diffusion and of any reaction."""
        problem, discretisation = self.problem, self.integrator.discretisation
        are_slow = problem.guarantees.slow_reactions and discretisation.has_linear_reactions
        rates = [] if are_slow else kinetics_near(discretisation, self.solution).rates
        return min(problem.scales.time, problem.diffusion_time, *(1 / rate for rate in rates))

    def prepare_for_time_steps(self) -> None:
        """Make the steady state with no drive the initial one, if a term asks for that."""
        if not self.problem.hints.starts_from_steady_state:
            return
        self.solve_steady(drive=0.0)
        for each in self.integrator, *self.integrator.perturbed:
            each.history.past = [each.history.present] * 3
        self._is_at_rest, self._steady.pseudo_time = False, None
        self._balances = Balances(self.problem, self.solution)

    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        """Set the sizes that errors are at first relative to, from the response to a trial step."""
        self.integrator.history.set_error_scales(self.integrator.linear_response(trial), tolerance)

    def attempt(self, step: TimeStep) -> None:
        """Solve for the state after a time step, or raise StepFailed. The accepted states stay."""
        self.integrator.attempt(step)

    def extrapolation_error(self, step: TimeStep) -> float:
        """Return the largest relative distance of the attempted state from its predictor."""
        return self.integrator.history.extrapolation_error(step)

    def accept(self, step: TimeStep) -> bool:
        """Check and accept the attempted state, and enter its step in the mass balances.

        Returns whether the older states are of no more use: if the reference is due for an update,
        or if the step has made a free mouth jump to the cytosol's concentration.
        """
        before = self.integrator.history.present  # on the present mesh, unlike `solution`
        has_jumped = not self.integrator.discretisation.mouth_ties.are_met(before)
        self.integrator.advance(step, f"At t = {step.time:.6g} s")
        self._balances.record_step(step, self.solution, self.integrator.discretisation)
        stretch = uneven_stretch(self.problem, self.solution)
        self._largest_stretch = max(self._largest_stretch, stretch)
        return has_jumped or bool(self.integrator.mesh_motion.due)

    # --- At rest ---

    def steady_steps(self, drive: float = 1.0) -> Iterator[SteadyProgress]:
        """Go to the steady state at a constant drive, and yield after each step in pseudo-time."""
        for pseudo_time in self._steady.steps(drive):
            yield SteadyProgress(int(pseudo_time.attempts), pseudo_time.progress)
        self._balances.record_rest(self.solution, self.integrator.discretisation, drive)
        self._is_at_rest = True

    def solve_steady(self, drive: float = 1.0) -> None:
        """Make the steady state at a constant drive the present state, or raise SolverError."""
        for _ in self.steady_steps(drive):
            pass

    def load_steady_outputs(self, flat: Floats, initial: Solution | None = None) -> None:
        """Make the outputs those of a steady state at full drive that was found elsewhere.

        Its conserved amounts are held against those of the `initial` solution, if one is given.
        """
        discretisation = self.integrator.discretisation
        self.integrator.solution = self.integrator.measure(flat, 1.0)
        self._balances = Balances(self.problem, initial or self.solution)
        self._balances.record_rest(self.solution, discretisation, 1.0)

    def modes(self, count: int) -> Modes:
        """Find the steady state if need be, and return its `count` fastest growing modes."""
        if not self._is_at_rest:
            self.solve_steady()
        diagnosis.require_determinacy(self.problem, self.solution)
        modes = Linearisation(self.integrator.discretisation, self.solution).modes(count)
        modes.warnings.extend(diagnosis.rate_warnings(self.problem))
        return modes

    def response(self, frequencies: Floats | None, progress: Progress | None) -> Waves:
        """Return the periodic response at angular frequencies per s, by time stepping."""
        return sampled_waves(
            self.problem, periodic_response(self, self.problem, frequencies, progress)
        )

    # --- Sensitivities ---

    def tighten(self) -> None:
        """Turn off inexact Newton solves, so that states can be subtracted."""
        self.integrator.discretisation.may_solve_inexactly = False

    def add_perturbed(self, other: Self) -> None:
        """Let a model with slightly other parameter values repeat each step, for a sensitivity."""
        self.integrator.add_perturbed(other.integrator)

    @property
    def is_lost(self) -> bool:
        """Whether this is a perturbed model that could not repeat the steps of its base model."""
        return self.integrator.is_lost

    # --- Outputs ---

    def measures(self) -> dict[str, float]:
        """Return the present state's row of history.csv, with the errors of the mass balances."""
        return measures(self.problem, self.solution) | self._balances.measures()

    def _check_modes(self) -> tuple[int, list[str]]:
        """Return the number of a steady state's neutral modes, and warnings about its modes."""
        problem, pseudo_time = self.problem, self._steady.pseudo_time
        may_grow = problem.moves or not problem.guarantees.unique_steady_state
        if not (self._is_at_rest and may_grow) or diagnosis.indeterminacy(problem, self.solution):
            return 0, []
        creep = pseudo_time.speed if pseudo_time and pseudo_time.creeps else 0.0
        return check_modes(self.integrator.discretisation, self.solution, creep)

    def warnings(self) -> list[str]:
        """Return the warnings about the present state that need no search for its modes."""
        stretch = max(self._largest_stretch, uneven_stretch(self.problem, self.solution))
        return [*diagnosis.warnings(self.integrator), *path_warnings(stretch)]

    def remarks(self) -> dict[str, Any]:
        """Return the entries of summary.json. At rest, this includes a quick check of stability."""
        remarks: dict[str, Any] = {"cells": len(self.solution.surface.cells)}
        if self.problem.moves:
            remarks["mesh_renewals"] = self.integrator.mesh_motion.remeshings
        neutral_count, of_modes = self._check_modes()
        if neutral_count:
            remarks["neutral_modes"] = neutral_count
        return remarks | {"warnings": self.warnings() + of_modes}

    def nodal_data(self) -> dict[str, Floats]:
        """Return the output fields of the present state at the nodes, by name."""
        return nodal_data(self.integrator.discretisation, self.solution)

    def frame(self, time: float) -> Frame:
        """Return the present shape with its fields, labelled with a time in s."""
        frame = frame_on(self.solution.surface, self.nodal_data(), time, self.problem)
        return replace(frame, volumes=volume_snapshots(self.problem, self.solution, time))

    def by_cell(self) -> tuple[Surface, dict[str, Floats]]:
        """Return the mesh with its nodes where they started, and the totals over each cell."""
        diagnostics = self.integrator.discretisation.diagnostics
        return initial_mesh(self.solution), diagnostics.by_cell(self.solution)

    def state(self) -> State:
        """Return the arrays from which `restore` continues exactly as this model would."""
        state = self.integrator.state()
        if self._steady.pseudo_time:
            state["way"] = np.array(astuple(self._steady.pseudo_time), float)
        state["largest_stretch"] = np.array(self._largest_stretch)
        return state | self._balances.state() | volume_mesh_state(self.problem)

    def last_state(self) -> State:
        """Return the present state by name, for another problem's `start`."""
        return self.integrator.last_state() | self._balances.last_state()

    def restore(self, state: State, time: float) -> None:
        """Take the present state from a checkpoint that was made at a time in s."""
        case = self.problem.case
        self.integrator.restore(state, waveform(case).level(time))
        self._steady.pseudo_time = (
            PseudoTimeState(*state["way"].tolist()) if "way" in state else None
        )
        self._balances.restore(state)
        self._largest_stretch = float(state.get("largest_stretch", 0.0))
        self._is_at_rest = case.time.steady
