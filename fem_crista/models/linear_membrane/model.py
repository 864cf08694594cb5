"""The linear `Model` of any shape: the fields are solved in full, and the mechanics to first order.

The fields live on the shape at rest, as a nonlinear model with a rigid shape. The shape's change
follows them through the equations of `LinearMechanics`, and does not act back.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI

from fem_crista.case.acidity import felt_protons, has_surface_protons
from fem_crista.case.model_kinds import has_compartments
from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.discretisation.stiffness_check import place_name
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Floats, Frame, State, under
from fem_crista.mesh.surface import Surface
from fem_crista.models.interface import Model
from fem_crista.models.linear_membrane.linear_mechanics import LinearMechanics
from fem_crista.models.linear_membrane.response import STEADY_RATE, mechanical_waves
from fem_crista.models.linear_membrane.subproblems import (
    fields_alone,
    mechanics_alone,
    membrane_alone,
)
from fem_crista.models.nonlinear.measures import (
    crista_data,
    initial_mesh,
    measures,
    volume_snapshots,
)
from fem_crista.models.nonlinear.mode_check import is_cheap_to_check
from fem_crista.models.nonlinear.model import MembraneModel
from fem_crista.models.nonlinear.response import OF_SHAPE, periodic_response, sampled_waves
from fem_crista.models.nonlinear.self_contact import CrossingDetector
from fem_crista.models.nonlinear.steady_state import DRAG
from fem_crista.models.output_frames import frame_on
from fem_crista.models.waves import Progress, Waves
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import initial_reference
from fem_crista.solvers.modes import Modes
from fem_crista.solvers.time_stepper import INITIAL_SIZE_SHARE, ROUND_OFF, TimeStep
from fem_crista.summary import Extremes, validity_warnings

# The long steps towards a steady state end at this relative change, or fail after so many.
_STEADY_CHANGE = 1e-7
_MOST_STEPS = 30
# The user is told if the shape at rest is this share of its length from the initial one.
_NOTABLE_RELAXATION = 1e-2
# A second order above this share of the first earns a warning.
_MOST_SECOND_ORDER = 0.1
_SAME_NODES = 1e-6  # nm
_UNBOUNDED = 1e30  # a displacement that only a growing mode reaches, and still far from overflow
# These measures are of second order in the change, so a linear model does not know them.
_ENERGIES = "energy_pN_nm", "bending_energy_over_8pi_kappa"
# These would be the nominal layer's, which stands in for the lumen's protons in the mechanics.
_OF_LAYER = "h_min_per_nm2", "h_max_per_nm2", "proton_count"
# The name under which a periodic response observes the inputs. No output can have it.
_INPUTS_KEY = "the inputs of the mechanics"


class _PeakStep(NamedTuple):
    """The time step that has displaced the membrane furthest, where the linear range is tested.

    Attributes:
        change: The mechanical unknowns' change from rest, at the end of the step.
        before: The change from which a backward Euler step at `rate` would have reached `change`.
        fields: The flat state of the fields at the end of the step.
        displacement: The largest displacement in `change`, over the typical length.
        drive: The drive at the end of the step.
        rate: The weight of the new state in the time derivative, in the membrane's own time.
    """

    change: Floats
    before: Floats
    fields: Floats
    displacement: float
    drive: float
    rate: float


class LinearMembrane(Model):
    """A `Model` of any shape, to first order in its couplings about its state with no protons.

    The mechanical state is a *change*: this rank's part of the departure of the shape, the flow and
    the forces from that state at rest.

    Attributes:
        mechanics: The linearised equations of the shape and the flow.
        fields: The model of the fields on the shape at rest. None if the case has none.
    """

    def __init__(self, problem: Problem, comm: MPI.Intracomm) -> None:
        self.problem = problem
        self._comm = comm
        self._perturbed: list[LinearMembrane] = []
        self._has_other_cells = False
        if not problem.starts_at_rest:
            self._without_fields.solve_steady()
        self._linearise()

    @cached_property
    def _without_fields(self) -> MembraneModel:
        """The nonlinear model of the membrane with no protons, which gives the state at rest."""
        return MembraneModel(membrane_alone(self.problem), self._comm)

    def _linearise(self) -> None:
        """Linearise the mechanics about the state at rest, and put the fields on that shape."""
        problem = self.problem
        relaxed = None if problem.starts_at_rest else self._without_fields.solution
        reference = relaxed.reference if relaxed else initial_reference(problem)
        discretisation = Discretisation(mechanics_alone(problem), reference, self._comm)
        rest = discretisation.initial_state(0.0)
        if relaxed is not None:
            for name in relaxed.values:
                rest[name][...] = relaxed.stored[name]
        drag = DRAG if problem.case.time.steady else 0.0
        self.mechanics = LinearMechanics(discretisation, rest.flat, drag)
        self._check_rest_is_as_stored()
        self.fields: MembraneModel | None = None
        if problem.case.protons is not None or has_compartments(problem.case):
            on_rest = fields_alone(problem, reference, self.mechanics.rest.surface)
            self.fields = MembraneModel(on_rest, self._comm)
        self._attempted = self._first_change()
        self._past = [self._attempted] * 3
        self._displacement_scale = 0.0
        self._peak: _PeakStep | None = None
        self._update_outputs()

    def _check_rest_is_as_stored(self) -> None:
        """Raise InputError if an earlier run's state lies on another mesh than that at rest."""
        if self.problem.start is None:
            return
        stored = self.problem.start.state["rest"]
        origin = self.mechanics.discretisation.reference.origin
        if stored.shape != origin.shape or not np.allclose(
            stored, origin, rtol=0, atol=_SAME_NODES
        ):
            raise InputError(
                f"{self.problem.case.origin}: initial.result: the shape at rest has another mesh "
                "than in that run. Give the membrane that run's values, or make both 'nonlinear'."
            )

    def _first_change(self) -> Floats:
        """Return the mechanical state at the start: none, or the last of an earlier run."""
        if self.problem.start is None:
            return self.mechanics.no_change
        stored = under("change.", self.problem.start.state)
        change = self.mechanics.discretisation.layout.unpack()
        for name, unknown in self.mechanics.problem.unknowns.items():
            if name in stored and stored[name].shape == change[name].shape:
                change[name][...] = stored[name] / unknown.scale
        return self.mechanics.local_change(change.flat)

    def _update_outputs(self) -> None:
        """Compute the outputs for the present mechanical state and the present fields."""
        inputs = self._inputs(self.fields.solution.flat) if self.fields else None
        self._outputs = self.mechanics.outputs(self._past[0], inputs)

    def _field_values(self, flat: Floats) -> dict[str, Floats]:
        """Return the stored h at the nodes, from the fields' flat state, if there are protons."""
        assert self.fields is not None
        problem, name = self.fields.problem, felt_protons(self.problem.case)
        values = self.fields.integrator.discretisation.layout.unpack(flat)
        if name not in problem.unknowns:
            return {}
        return {"h": problem.at_nodes(name, values[name], problem.surface)}

    def _inputs(self, flat: Floats) -> Floats:
        """Return the inputs of the mechanics, from a flat state of the fields."""
        return self.mechanics.inputs(self._field_values(flat))

    # --- In time ---

    @property
    def own_time(self) -> float:
        """The shortest natural time of the shape and of the fields, in s."""
        return min(self.problem.scales.time, self.fields.own_time if self.fields else np.inf)

    def _bdf_parts(self, step: TimeStep) -> tuple[float, Floats]:
        """Return the rate and the history with which ẏ = rate × y + history in a step."""
        rate, *weights = np.array(step.bdf) * self.problem.scales.time
        return rate, weights[0] * self._past[0] + weights[1] * self._past[1]

    def _solve_mechanics(self, step: TimeStep, fields: Floats) -> Floats:
        """Return the mechanical state after a step, given the fields' flat state at its end."""
        rate, history = self._bdf_parts(step)
        inputs = self._inputs(fields)
        if not len(inputs):
            return self.mechanics.no_change
        return self.mechanics.equations.step(rate, self.mechanics.local_inputs(inputs), history)

    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        """Set the sizes that errors are at first relative to, from the response to a trial step."""
        if self.fields is None:
            return
        self.fields.set_error_scales(trial, tolerance)
        # The fields' linear response may be far too large, or not finite, so it is scaled down.
        response = self.fields.integrator.linear_response(trial)
        size = np.abs(response).max()
        most = self.mechanics.largest_expected_input / INITIAL_SIZE_SHARE
        bounded = response * min(1, most / size) if 0 < size < np.inf else np.zeros(len(response))
        displacement = self.mechanics.largest_displacement(self._solve_mechanics(trial, bounded))
        self._displacement_scale = max(INITIAL_SIZE_SHARE * displacement, ROUND_OFF / tolerance)

    def attempt(self, step: TimeStep) -> None:
        """Solve a time step for the fields, and then for the mechanics that they drive."""
        if self.fields is None:
            return
        self.fields.attempt(step)
        self._attempted = self._solve_mechanics(step, self.fields.integrator.history.attempted)
        if not self.mechanics.largest_displacement(self._attempted) < _UNBOUNDED:
            raise SolverError(
                f"At t = {step.time:.6g} s the displacement has grown without bound. "
                "`fem-crista stability` shows the growing mode."
            )

    def extrapolation_error(self, step: TimeStep) -> float:
        """Return the relative distance of the attempted shape or fields from their predictor."""
        if self.fields is None:
            return 0.0
        norm = self.mechanics.largest_displacement
        distance = norm(self._attempted - step.extrapolate(self._past))
        size = max(self._displacement_scale, norm(self._attempted))
        return max(distance / size, self.fields.extrapolation_error(step))

    def _commit(self, step: TimeStep) -> None:
        """Accept the attempted mechanical state, and keep its step if it is the most displaced."""
        assert self.fields is not None
        displacement = self.mechanics.largest_displacement(self._attempted)
        if displacement > (self._peak.displacement if self._peak else 0):
            rate, history = self._bdf_parts(step)
            fields = self.fields.solution.flat
            self._peak = _PeakStep(
                self._attempted, -history / rate, fields, displacement, step.drive, rate
            )
        self._past = [self._attempted, *self._past[:2]]
        self._displacement_scale = max(self._displacement_scale, displacement)

    def accept(self, step: TimeStep) -> bool:
        """Accept the attempted step, and let the perturbed models repeat it.

        Returns False: the mesh never changes, so the older states are never lost.
        """
        if self.fields is None:
            return False
        self.fields.accept(step)
        for model in self._with_perturbed():
            if model is not self and model.fields:
                model._attempted = model._solve_mechanics(step, model.fields.solution.flat)
            model._commit(step)
            model._update_outputs()
        return False

    # --- At rest ---

    def _relax_mechanics(self) -> None:
        """Bring the shape to rest under the present fields, by very long backward Euler steps.

        Unlike one static solve, time steps keep all that the motion conserves.
        """
        assert self.fields is not None
        rate = STEADY_RATE / self.problem.scales.time
        norm = self.mechanics.largest_displacement
        step = TimeStep(0.0, 1.0, (rate, -rate, 0.0))
        for _ in range(_MOST_STEPS):
            self._attempted = self._solve_mechanics(step, self.fields.solution.flat)
            change = norm(self._attempted - self._past[0])
            self._peak = None
            self._commit(step)
            if change <= _STEADY_CHANGE * norm(self._attempted) + ROUND_OFF * 1e-3:
                self._update_outputs()
                return
        raise SolverError(
            "No steady state was found: to first order the protons push the membrane where nothing "
            'holds it. Add a scaffold, or use mechanics = "nonlinear".'
        )

    def solve_steady(self) -> None:
        """Find the fields' steady state at full drive, and then the shape that goes with it."""
        if self.fields is not None:
            self.fields.solve_steady()
            for model in self._with_perturbed():
                model._relax_mechanics()

    def modes(self, count: int) -> Modes:
        """Return the leading modes of the membrane with no protons, about which all is linear."""
        return self._without_fields.modes(count)

    def response(self, frequencies: Floats | None, progress: Progress | None) -> Waves:
        """Return the periodic response to the cosine drive, at angular frequencies per s.

        The fields are stepped through each period. The mechanics are solved for the first harmonic
        of the fields, in complex numbers.
        """
        fields = self.fields
        assert fields is not None
        self.mechanics.drag = 0.0
        extremes = Extremes()
        strongest_state = fields.solution
        largest_input = -1.0

        def observe_inputs() -> dict[str, Floats]:
            """Return the mechanics' present inputs, and keep the state where they are largest."""
            nonlocal strongest_state, largest_input
            inputs = self._inputs(fields.solution.flat)
            if np.abs(inputs).max() > largest_input:
                strongest_state = fields.solution
                largest_input = np.abs(inputs).max()
            return {_INPUTS_KEY: inputs}

        waves = periodic_response(
            fields, self.problem, frequencies, progress, observe_inputs, extremes
        )
        inputs = waves.fields.pop(_INPUTS_KEY)
        displacements, area_and_volume = mechanical_waves(self.mechanics, waves.frequencies, inputs)
        # The range is judged where the inputs are largest, as if the shape had the time to follow.
        fields.integrator.solution = strongest_state
        self._relax_mechanics()
        extremes.add(self.measures())
        warnings = waves.warnings + self.remarks()["warnings"]
        warnings += validity_warnings(self.problem, extremes)
        waves = replace(
            waves,
            fields=waves.fields | displacements,
            measures=waves.measures | area_and_volume,
            warnings=warnings,
        )
        return sampled_waves(self.problem, waves)

    # --- Sensitivities ---

    def tighten(self) -> None:
        """Solve to near round-off from here on, so that states can be subtracted."""
        if self.fields is not None:
            self.fields.tighten()
        if self.problem.case.protons is not None:
            self.mechanics.equations.use_tight_tolerance()

    def add_perturbed(self, other: Self) -> None:
        """Let a model with slightly other parameter values repeat each step, for a sensitivity."""
        cells = [model.mechanics.rest.surface.cells for model in (self, other)]
        other._has_other_cells = not np.array_equal(cells[0], cells[1])
        self._perturbed.append(other)
        if self.fields and other.fields and not other.is_lost:
            self.fields.add_perturbed(other.fields)
        if self.problem.case.protons is not None and not other.is_lost:
            other.mechanics.equations.borrow_factors(self.mechanics.equations)

    @property
    def is_lost(self) -> bool:
        """Whether this is a perturbed model that could not repeat the steps of its base model."""
        return self._has_other_cells or bool(self.fields and self.fields.is_lost)

    def _with_perturbed(self) -> list["LinearMembrane"]:
        """Return this model, and the perturbed ones that have repeated every step so far."""
        return [self, *(model for model in self._perturbed if not model.is_lost)]

    # --- Outputs ---

    def measures(self) -> dict[str, float]:
        """Return the present state's row of history.csv, with the shape to first order."""
        solution = self._outputs.solution
        columns = measures(self.mechanics.problem, solution)
        if not has_surface_protons(self.problem.case):
            columns = {key: value for key, value in columns.items() if key not in _OF_LAYER}
        columns["bending_modulus_max_pN_nm"] = float(solution.moduli.bending_modulus.max())
        if self.fields is not None:
            of_shape = {k: v for k, v in columns.items() if k in OF_SHAPE or "_fraction_" in k}
            columns |= self.fields.measures() | of_shape
        return {key: value for key, value in columns.items() if key not in _ENERGIES}

    def frame(self, time: float) -> Frame:
        """Return the displaced shape with its fields, labelled with a time in s."""
        surface = self._outputs.solution.surface
        data = {"h_per_nm2": np.zeros(len(surface.points))} | self._outputs.point_data()
        volumes = {}
        if self.fields is not None:
            of_fields = self.fields.nodal_data()
            data |= {k: v for k, v in of_fields.items() if not k.endswith("_fraction")}
            volumes = volume_snapshots(self.fields.problem, self.fields.solution, time)
        data |= crista_data(self.problem, self._outputs.solution)
        frame = frame_on(surface, data, time, self.problem, self.mechanics.rest.surface)
        return replace(frame, volumes=volumes)

    def by_cell(self) -> tuple[Surface, dict[str, Floats]]:
        """Return the mesh with its nodes where they started, and the fields' totals by cell."""
        return initial_mesh(self._outputs.solution), self.fields.by_cell()[1] if self.fields else {}

    def _second_order_share(self) -> float:
        """Return the size of the neglected second order over the first, at the peak step."""
        peak = self._peak
        if peak is None or peak.displacement < ROUND_OFF:
            return 0.0
        fields = self._field_values(peak.fields)
        return self.mechanics.second_order_share(
            peak.change, peak.before, fields, peak.drive, peak.rate
        )

    def _crossing_warnings(self) -> Iterator[str]:
        """Warn if the most displaced state passes through itself."""
        if self._peak is None:
            return
        inputs = self._inputs(self._peak.fields)
        surface = self.mechanics.outputs(self._peak.change, inputs).solution.surface
        if (where := CrossingDetector(self.problem).find(surface)) is not None:
            yield (
                f"The displaced membrane passes through itself at {place_name(where)}, so this is "
                'no shape. Weaken the coupling, or use mechanics = "nonlinear" with [contact].'
            )

    def _warnings_at_rest(self) -> Iterator[str]:
        """Yield the warnings about the state at rest: that it is unstable, or has moved."""
        problem = self.problem
        if problem.starts_at_rest:
            if problem.case.time.steady and is_cheap_to_check(self.mechanics.rest.surface):
                self._without_fields.solve_steady()
                yield from self._without_fields.remarks()["warnings"]
            return
        yield from self._without_fields.remarks()["warnings"]
        moved = self._without_fields.measures()["max_displacement_nm"]
        # Under a scaffold it is the pressure that has moved it, which is a result however small.
        if moved > _NOTABLE_RELAXATION * problem.sizing.length or problem.case.model.scaffold:
            yield (
                "The initial shape is not at rest: with no protons it relaxes, by up to "
                f"{moved:.3g} nm. The linear model starts there, and measures from there."
            )

    def remarks(self) -> dict[str, Any]:
        """Return the entries of summary.json: the cells, the second order's share, and warnings."""
        warnings = [*self._warnings_at_rest(), *self._crossing_warnings()]
        warnings += self.fields.remarks()["warnings"] if self.fields else []
        share = self._second_order_share()
        if not share <= _MOST_SECOND_ORDER:
            size = f"about {share:.0%}" if share < 1 else "more than all"
            warnings.append(
                f"The terms of second order would change the displacement by {size} of it, which "
                'is beyond the linear range. Use mechanics = "nonlinear".'
            )
        remarks = {"second_order_share": share} if share < np.inf else {}
        cells = len(self.mechanics.rest.surface.cells)
        return remarks | {"cells": cells, "warnings": list(dict.fromkeys(warnings))}

    def state(self) -> State:
        """Return the arrays for a checkpoint: the mechanics, the fields and the state at rest."""
        past = [self.mechanics.as_whole_state(change).flat for change in self._past]
        state = {"past": np.array(past), "largest": np.array(self._displacement_scale)}
        if peak := self._peak:
            state["peak.change"] = self.mechanics.as_whole_state(peak.change).flat
            state["peak.before"] = self.mechanics.as_whole_state(peak.before).flat
            state["peak.fields"] = peak.fields
            state["peak.settings"] = np.array([peak.displacement, peak.drive, peak.rate])
        if self.fields is not None:
            state |= {f"fields.{key}": value for key, value in self.fields.state().items()}
        if not self.problem.starts_at_rest:
            state |= {f"rest.{key}": value for key, value in self._without_fields.state().items()}
        return state

    def last_state(self) -> State:
        """Return the fields and the mechanics' change from rest, for another problem's `start`."""
        change = self.mechanics.as_whole_state(self._past[0])
        unknowns = self.mechanics.problem.unknowns
        state = {f"change.{name}": each.scale * change[name] for name, each in unknowns.items()}
        state["rest"] = self.mechanics.discretisation.reference.origin
        return state | (self.fields.last_state() if self.fields else {})

    def restore(self, state: State, time: float) -> None:
        """Take the present state from a checkpoint that was made at a time in s."""
        if rest := under("rest.", state):
            # Another number of ranks may have come to rest on another mesh.
            self._without_fields.restore(rest, 0.0)
            self._linearise()
        if self.fields is not None:
            self.fields.restore(under("fields.", state), time)
        local = self.mechanics.local_change
        self._past = [local(flat) for flat in state["past"]]
        self._displacement_scale = float(state["largest"])
        if peak := under("peak.", state):
            changes = local(peak["change"]), local(peak["before"])
            self._peak = _PeakStep(*changes, peak["fields"], *peak["settings"].tolist())
        self._update_outputs()
