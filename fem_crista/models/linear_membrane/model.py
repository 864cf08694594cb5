"""A linear run. The fields are solved in full on the shape at rest, and the mechanics follows ĥ."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from fem_crista.errors import SolverError
from fem_crista.frames import Floats, Frame, under
from fem_crista.models.linear_membrane.parts import fields_alone, membrane_alone
from fem_crista.models.linear_membrane.tangent import Outputs, Tangent
from fem_crista.models.nonlinear.diagnostics import frame_on, measures
from fem_crista.models.nonlinear.discretisation import Discretisation
from fem_crista.models.nonlinear.model import MembraneModel
from fem_crista.models.nonlinear.safeguards import place_name
from fem_crista.models.nonlinear.self_contact import SelfContact
from fem_crista.models.nonlinear.steady.mode_check import examines
from fem_crista.models.nonlinear.steady.relaxation import DRAG
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference import Reference
from fem_crista.solvers.modes import Modes
from fem_crista.solvers.time_stepper import INITIAL_SIZE_SHARE, ROUND_OFF, TimeStep

# The steps towards a steady state: their rate, and when they have settled.
STEADY_RATE, _SETTLED, _MOST_STEPS = 1e-6, 1e-7, 30
# A shape at rest that is further than this share of its length from the initial one earns a remark,
# and a second order above this share of the first a warning.
_RELAXED, _SECOND_ORDER = 1e-2, 0.1
# They are of second order in the change, so a linear model does not know them.
_ENERGIES = "energy_pN_nm", "bending_energy_over_8pi_kappa"
_OF_SHAPE = "area_nm2", "volume_nm3"


class LinearMembrane:
    def __init__(self, problem: Problem, comm: MPI.Intracomm, drag: float | None = None) -> None:
        """`drag` is by default that of the way to a steady state, if the case asks for one."""
        self.problem, self._comm, self._time = problem, comm, problem.scales.time
        self._drag = DRAG * problem.case.time.steady if drag is None else drag
        self._followers: list[LinearMembrane] = []
        self.is_lost = False
        if not problem.starts_at_rest:
            self._alone.solve_steady()
        self._start()

    @cached_property
    def _alone(self) -> MembraneModel:
        return MembraneModel(membrane_alone(self.problem), None, self._comm)

    def _start(self) -> None:
        problem = self.problem
        relaxed = None if problem.starts_at_rest else self._alone.solution
        reference = relaxed.reference if relaxed else Reference.initial(problem)
        discretisation = Discretisation(problem, reference, None, self._comm)
        values = discretisation.initial_state(0.0)
        if relaxed is not None:
            for name in relaxed.values:
                values[name][...] = relaxed.stored[name]
        self.tangent = Tangent(discretisation, values.flat, self._drag)
        self.fields = None
        if problem.case.protons is not None:
            on_rest = fields_alone(problem, reference, self.tangent.rest.surface)
            self.fields = MembraneModel(on_rest, None, self._comm)
        self._new = self.tangent.nothing
        self._past, self._largest = [self._new] * 3, 0.0
        # The step that has moved it furthest: see `Tangent.second_order`.
        self._peak: dict[str, Floats] = {}
        self._measure()

    def _measure(self) -> None:
        cause = self.tangent.cause(self.fields.solution.stored) if self.fields else None
        self._outputs: Outputs = self.tangent.outputs(self._past[0], cause)

    def tighten(self) -> None:
        if self.fields is not None:
            self.fields.tighten()
            self.tangent.equations.use_tight_tolerance()

    def lead(self, other: Self) -> None:
        """As for a `MembraneModel`."""
        mine, theirs = (model.tangent.rest.surface.cells for model in (self, other))
        other.is_lost = not np.array_equal(mine, theirs)
        if not other.is_lost:
            self._followers.append(other)
            if self.fields and other.fields:
                self.fields.lead(other.fields)
                other.is_lost = other.fields.is_lost
                other.tangent.equations.borrow_factors(self.tangent.equations)

    @property
    def own_time(self) -> float:
        return min(self._time, self.fields.own_time) if self.fields else self._time

    def _stepped(self, step: TimeStep, fields: Floats) -> Floats:
        assert self.fields is not None
        rate, *weights = np.array(step.bdf) * self._time
        cause = self.tangent.cause(self.fields.discretisation.functions.unpack(fields))
        history = weights[0] * self._past[0] + weights[1] * self._past[1]
        return self.tangent.equations.step(rate, self.tangent.own_part(cause), history)

    def attempt(self, step: TimeStep) -> None:
        if self.fields is None:
            return
        self.fields.attempt(step)
        self._new = self._stepped(step, self.fields.attempted)
        if not self.tangent.reach(self._new) < 1e30:
            raise SolverError(
                f"At t = {step.time:.6g} s the displacement has grown without bound. "
                "`fem-crista stability` shows the growing mode."
            )

    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        if self.fields is not None:
            self.fields.set_error_scales(trial, tolerance)
            most = self.problem.unknowns["h"].most_expected / INITIAL_SIZE_SHARE
            response = self.fields.linear_response(trial)
            size = np.abs(response).max()
            response = (
                response * min(1, most / size) if 0 < size < np.inf else np.zeros(len(response))
            )
            reach = self.tangent.reach(self._stepped(trial, response))
            self._largest = max(INITIAL_SIZE_SHARE * reach, ROUND_OFF / tolerance)

    def extrapolation_error(self, step: TimeStep) -> float:
        if self.fields is None:
            return 0.0
        change = self.tangent.reach(self._new - step.extrapolate(self._past))
        size = max(self._largest, self.tangent.reach(self._new))
        return max(change / size, self.fields.extrapolation_error(step))

    def _advance(self, step: TimeStep) -> None:
        assert self.fields is not None
        reach, (rate, *weights) = self.tangent.reach(self._new), np.array(step.bdf) * self._time
        if reach > self._peak.get("settings", [0])[0]:
            self._peak = {
                "change": self._new,
                "before": -(weights[0] * self._past[0] + weights[1] * self._past[1]) / rate,
                "fields": self.fields.solution.flat,
                "settings": np.array([reach, step.drive, rate]),
            }
        self._past, self._largest = [self._new, *self._past[:2]], max(self._largest, reach)

    def _following(self) -> Iterator["LinearMembrane"]:
        for follower in self._followers:
            follower.is_lost |= bool(follower.fields and follower.fields.is_lost)
            if not follower.is_lost:
                yield follower

    def accept(self, step: TimeStep) -> bool:
        if self.fields is None:
            return False
        self.fields.accept(step)
        for model in (self, *self._following()):
            if model is not self and model.fields:
                model._new = model._stepped(step, model.fields.solution.flat)
            model._advance(step)
            model._measure()
        return False

    def solve_steady(self) -> None:
        if self.fields is not None:
            self.fields.solve_steady()
            for model in (self, *self._following()):
                model.settle()

    def settle(self) -> None:
        """To the fields as they are, by long steps, which keep what is conserved."""
        assert self.fields is not None
        rate = STEADY_RATE / self._time
        step = TimeStep(0.0, 1.0, (rate, -rate, 0.0))
        for _ in range(_MOST_STEPS):
            self._new, self._peak = self._stepped(step, self.fields.solution.flat), {}
            change = self.tangent.reach(self._new - self._past[0])
            self._advance(step)
            if change <= _SETTLED * self.tangent.reach(self._new) + ROUND_OFF * 1e-3:
                self._measure()
                return
        raise SolverError(
            "No steady state was found: to first order the protons push the membrane where nothing "
            'holds it. Add a scaffold, or use mechanics = "nonlinear".'
        )

    def modes(self, count: int) -> Modes:
        return self._alone.modes(count)

    def measures(self) -> dict[str, float]:
        solution = self._outputs.solution
        found = measures(self.problem, solution)
        found["bending_modulus_max_pN_nm"] = float(solution.moduli.bending_modulus.max())
        if self.fields is not None:
            shape = {key: found[key] for key in found if key in _OF_SHAPE or "_fraction_" in key}
            found |= self.fields.measures() | shape
        return {key: value for key, value in found.items() if key not in _ENERGIES}

    def frame(self, time: float) -> Frame:
        surface = self._outputs.solution.surface
        data = {"h_per_nm2": np.zeros(len(surface.points))} | self._outputs.point_data()
        if self.fields is not None:
            data |= {
                k: v for k, v in self.fields.nodal_data().items() if not k.endswith("_fraction")
            }
        return frame_on(surface, data, time, self.problem, self.tangent.rest.surface)

    def _second_order(self) -> float:
        if not (self._peak and self.fields) or self._peak["settings"][0] < ROUND_OFF:
            return 0.0
        peak, (_, drive, rate) = self._peak, self._peak["settings"]
        fields = self.fields.discretisation.functions.unpack(peak["fields"])
        return self.tangent.second_order(peak["change"], peak["before"], fields, drive, rate)

    def _crossing_warnings(self) -> Iterator[str]:
        """Warn if the most displaced state passes through itself."""
        if not (self._peak and self.fields):
            return
        fields = self.fields.discretisation.functions.unpack(self._peak["fields"])
        surface = self.tangent.outputs(self._peak["change"], self.tangent.cause(fields))
        if (where := SelfContact(self.problem).find(surface.solution.surface)) is not None:
            yield (
                f"The displaced membrane passes through itself at {place_name(where)}, so this is "
                'no shape. Weaken the coupling, or use mechanics = "nonlinear" with [contact].'
            )

    def _warnings_at_rest(self) -> Iterator[str]:
        problem, rest = self.problem, self.tangent.rest
        if problem.starts_at_rest:
            if problem.case.time.steady and examines(rest.surface):
                self._alone.solve_steady()
                yield from self._alone.remarks()["warnings"]
            return
        yield from self._alone.remarks()["warnings"]
        moved = self._alone.measures()["max_displacement_nm"]
        # Under a scaffold it is the pressure that has moved it, which is a result however small.
        if moved > _RELAXED * problem.sizing.length or problem.case.model.scaffold:
            yield (
                "The initial shape is not at rest: with no protons it relaxes, by up to "
                f"{moved:.3g} nm. The linear model starts there, and measures from there."
            )

    def remarks(self) -> dict[str, Any]:
        warnings = [*self._warnings_at_rest(), *self._crossing_warnings()]
        warnings += self.fields.remarks()["warnings"] if self.fields else []
        if not (share := self._second_order()) <= _SECOND_ORDER:
            size = f"about {share:.0%}" if share < 1 else "more than all"
            warnings.append(
                f"The terms of second order would change the displacement by {size} of it, which "
                'is beyond the linear range. Use mechanics = "nonlinear".'
            )
        found = {"second_order_share": share} if share < np.inf else {}
        cells = len(self.tangent.rest.surface.cells)
        return found | {"cells": cells, "warnings": list(dict.fromkeys(warnings))}

    def state(self) -> dict[str, np.ndarray]:
        def whole(change: Floats) -> Floats:
            return self.tangent.whole(change).flat

        state = {"past": np.array([*map(whole, self._past)]), "largest": np.array(self._largest)}
        for key, value in self._peak.items():
            state[f"peak.{key}"] = whole(value) if key in ("change", "before") else value
        if self.fields is not None:
            state |= {f"fields.{key}": value for key, value in self.fields.state().items()}
        if not self.problem.starts_at_rest:
            state |= {f"rest.{key}": value for key, value in self._alone.state().items()}
        return state

    def restore(self, state: dict[str, np.ndarray], time: float) -> None:
        if rest := under("rest.", state):
            # Another number of ranks may have come to rest on another mesh.
            self._alone.restore(rest, 0.0)
            self._start()
        if self.fields is not None:
            self.fields.restore(under("fields.", state), time)
        self._past, self._largest = (
            [*map(self.tangent.part, state["past"])],
            float(state["largest"]),
        )
        self._peak = {
            key: self.tangent.part(value) if key in ("change", "before") else value
            for key, value in under("peak.", state).items()
        }
        self._measure()
