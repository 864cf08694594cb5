"""A point force along z on the upper pole, as of a bead or a motor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_crista.case.material import tether_radius
from fem_crista.case.schema import Case
from fem_crista.case.tables.pull import PullKeys
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.inputs.key_tables import Faults, exactly_one
from fem_crista.symbolic import Expr, Form, ufl
from fem_crista.terms.form_state import Density, FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees, SolverHints
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SHAPE, SolverSettings, Unknown

# The artificial drag on a pole is that on this area, in squares of the shape's typical length.
_POLE_DRAG = 1e3
_SAME_HEIGHT = 1e-5  # in typical lengths
_THINNEST_TETHER = 0.25  # nm: a tether has a radius of its own, however large the shape is


def _height_or_force(case: Case) -> Faults:
    """Yield a fault unless [pull] has exactly one of a height and a force."""
    if case.pull is not None:
        yield from exactly_one(case.pull, "pull", ["height", "force"], "a pull")


def _pull_directions(held: Indices, points: Floats) -> Floats:
    """Return at each node the direction of the pull: ±z at the `held` poles, and else zero."""
    directions = np.zeros_like(points)
    directions[held, -1] = [1, -1][: len(held)]
    return directions


class Pull(ModelTerm):
    """The energy −F z of a point force at a pole, with either F or the height z prescribed.

    F is an unknown in both cases, so that one compiled form serves.
    """

    rules = (_height_or_force,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.pull is not None

    @property
    def guarantees(self) -> Guarantees:
        return replace(ALL_SHORTCUTS, linearisable=False, gentle_onset=False)

    @property
    def hints(self) -> SolverHints:
        """The hints that the pole is singular, that a tether is thin, and how far it travels."""
        keys, case = self.keys, self.problem.case
        radius = min(self.problem.scales.length, tether_radius(case))
        # No viscous membrane could follow a height that jumps at t = 0.
        jumps = bool(keys.height and keys.speed is None and not (case.time.steady or case.initial))
        remedy = "A force above that of a tether draws one for ever: lower it, or give pull.height."
        return SolverHints(
            has_singular_poles=True,
            least_radius=_THINNEST_TETHER,
            travel=abs(keys.height or 0) / radius,
            starts_from_steady_state=jumps,
            steady_remedy=remedy if keys.force else "",
        )

    @property
    def keys(self) -> PullKeys:
        """The case's table [pull]."""
        assert self.problem.case.pull is not None
        return self.problem.case.pull

    def check(self) -> None:
        """Raise InputError if the pole would have to jump from where an earlier run has left it."""
        problem, keys = self.problem, self.keys
        if problem.start is None or keys.height is None or problem.case.time.steady:
            return
        covered = abs(keys.height) if keys.speed is None else keys.speed * problem.start_time
        target = np.clip(keys.height, -covered, covered)
        lift = float(problem.start.state.get("pull_height", 0.0))
        if abs(lift - target) > _SAME_HEIGHT * problem.sizing.length:
            raise InputError(
                f"{problem.case.origin}: pull.height: the pole would jump from {lift:.6g} nm, "
                f"where initial.result has it, to {target:.6g} nm. Give a pull.speed that has "
                "covered that first height at initial.time, or a pull.force."
            )

    def last_values(self, solution: Solution) -> dict[str, Floats]:
        """Return the height to which the pole has been pulled."""
        return {"pull_height": np.array(self._lift(solution))}

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the pulling force F, as a global unknown."""
        scale = self.problem.scales.energy / self.problem.scales.length
        yield Unknown("pull", scale, space="global", solver=SolverSettings(test_scale=1.0))

    def _along_pull(self, state: FormState, vector: Expr) -> Expr:
        """Return a vector's component along the pull, which is zero except at the pulled poles."""
        return ufl.dot(state.reference_field(lambda r: _pull_directions(r.held, r.origin)), vector)

    def constraint(self, state: FormState) -> Density:
        """Return −F times the displacement along the pull, at the pulled poles."""
        return Density(vertex=-state["pull"][0] * self._along_pull(state, state.displacement))

    def _pole_height(self, held: Indices, points: Floats) -> float:
        """Return the z of the upper pole among some nodal `points`, less that of a lower one."""
        return float((_pull_directions(held, points) * points).sum())

    def _pole_drag(self, state: FormState) -> Form:
        """Return an artificial drag on two poles that are pulled to a height. It vanishes at rest.

        One tether can grow at the cost of the other with almost no force and no friction, which
        leaves Newton's method nearly singular on the way to a steady state. The drag slows that
        exchange alone, since the distance between the poles is prescribed.
        """
        problem = self.problem
        is_needed = len(problem.held) == 2 and self.keys.height is not None
        area = state.constant(is_needed * _POLE_DRAG * problem.scales.length**2)
        speed = self._along_pull(state, state.mesh_velocity)
        virtual = self._along_pull(state, state.test(SHAPE) * state.director)
        return state.reference.vertex_sum(
            area * state.drag * (1 - state.linearised) * speed * virtual
        )

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield the equation of the force F: either height = its target, or F = the given force.

        Both are written as one form, in which a constant of 0 or 1 turns either part off.
        """
        problem, keys = self.problem, self.keys
        test = state.test("pull")[0]
        length, time, energy = problem.scales
        height = keys.height or 0.0
        by_height = float(keys.height is not None)

        # The pole's height. In pseudo-time it lags behind its target, and so nears that gently.
        lag = state.constant(time * (0.1 + abs(height) / length)) * state.drag_level
        pole = state.reference.position + state.displacement
        pole += lag * (1 - state.linearised) * state.mesh_velocity
        yield state.reference.vertex_sum(
            state.constant(by_height / length) * self._along_pull(state, pole) * test
        )
        yield self._pole_drag(state)

        # The target: the initial height plus the share of `height` that `speed` has covered.
        covered = state.constant((keys.speed or 0.0) / (abs(height) or 1)) * state.time
        share = ufl.min_value(covered + state.constant(keys.speed is None), 1)
        initial = self._pole_height(problem.held, problem.surface.points - problem.volume.centre)
        target = state.constant(by_height * initial / length)
        target += state.constant(height / length) * share

        excess_force = state["pull"][0] - state.constant(keys.force or 0.0)
        misfit = state.constant((1 - by_height) * length / energy) * excess_force - target
        yield state.reference.integral(misfit * test / state.reference_area)

    def _lift(self, solution: Solution) -> float:
        """Return how far the pull has raised the pole since the start, in nm."""
        reference = solution.reference
        return self._pole_height(reference.held, solution.surface.points - reference.origin)

    def added_energy(self, solution: Solution) -> float:
        """Return minus the work that a given force has done."""
        return -(self.keys.force or 0.0) * self._lift(solution)

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the pull's force and its height."""
        return {"pull_force_pN": solution.values["pull"][0], "pull_height_nm": self._lift(solution)}
