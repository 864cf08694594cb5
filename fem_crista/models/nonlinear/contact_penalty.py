"""The contact force as a penalty in Newton's method, and steps that never pass through anything.

`fem_crista.contact.barrier` has the penalty's energy, force and Hessian.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.case.material import material
from fem_crista.contact.barrier import MOST_OVERLAP, Barrier, Obstacles
from fem_crista.contact.rays import Images
from fem_crista.contact.wall import Wall
from fem_crista.discretisation.diagnostics import support_sums
from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import dot
from fem_crista.problem.problem import Problem
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SHAPE

# The pressure at an overlap of one gap, over the case's typical pressure.
_STIFFNESS = 1e5
# A way is followed in strides that each of two sheets may take without meeting the other, and
# only until they overlap by this share of the gap.
_STRIDE, _DEEP = 2.0, 0.3
_MOST_SOLVES, _MOST_STRIDES = 8, 100


def _images(problem: Problem, surface: Surface) -> Images:
    """Return the reflections that complete a membrane: in mirror ends, and in the axis."""
    planes: list[dict[float, None]] = [{} for _ in surface.points.T]
    if surface.is_meridian:
        planes[0][0.0] = None
    for name, axis in problem.ends.mirror_axes.items():
        planes[axis][float(f"{surface.points[surface.ends[name], axis].mean():.9g}")] = None
    choices = [[(1.0, 0.0), *((-1.0, 2 * at) for at in along)] for along in planes]
    return Images(*np.transpose(list(itertools.product(*choices)), (2, 0, 1)))


class ContactPenalty:
    """Adds the contact force to the shape's equation, as a `NonlocalResidual` of Newton's method.

    Every rank works alike on the whole membrane.
    """

    def __init__(self, problem: Problem, discretisation: Discretisation) -> None:
        assert problem.case.contact is not None
        self._problem, self._gap = problem, float(problem.case.contact.gap)
        self._wall = Wall(problem.wall) if problem.wall else None
        length, tension = problem.scales.length, material(problem.case).tension
        pressure = abs(problem.case.model.pressure or 0.0)
        self._stiffness = _STIFFNESS * ((problem.scales.tension + tension) / length + pressure)
        self._stiffness *= problem.numerics.contact_stiffness
        self._attach(discretisation)
        self._anchor_at(problem.surface.points)
        if self._barrier.least < (1 - MOST_OVERLAP) * self._gap:
            raise InputError(
                f"{problem.case.origin}: contact.gap: the initial shape is only "
                f"{self._barrier.least:.3g} nm from itself{' or the wall' * bool(self._wall)}. "
                "Lower the gap, or start from a wider shape."
            )

    def _attach(self, discretisation: Discretisation) -> None:
        """Join a discretisation's Newton solver, and prepare the search for contact on its mesh."""
        self._discretisation, discretisation.newton.nonlocal_residual = discretisation, self
        surface, problem = discretisation.reference.surface, self._problem
        images = _images(problem, surface)
        self._obstacles = Obstacles(surface, problem.sizing, self._gap, images, self._wall)

    def _anchor_at(self, points: Floats) -> None:
        """Search for contact with the nodes at `points`, and take that as the accepted search."""
        self._accepted = self._barrier = Barrier(self._obstacles, points)

    def set_discretisation(self, discretisation: Discretisation) -> None:
        """Follow to a new reference configuration. Far from contact, the last search may serve."""
        same_cells, old = discretisation is self._discretisation, self._accepted
        self._attach(discretisation)
        points = discretisation.reference.surface.points
        if not same_cells or old.is_near or old.strain(old.anchor, points) > 1:
            self._anchor_at(points)

    def set_problem(self, problem: Problem) -> None:
        """Take the gap of a problem that has the same mesh and other parameter values."""
        assert problem.case.contact is not None
        self._problem, gap = problem, float(problem.case.contact.gap)
        if gap != self._gap:
            self._gap, anchors = gap, (self._accepted.anchor, self._barrier.anchor)
            self._attach(self._discretisation)
            self._accepted, self._barrier = (Barrier(self._obstacles, at) for at in anchors)

    def _points(self, flat: Floats) -> Floats:
        """Return the displaced nodes of a state."""
        discretisation = self._discretisation
        return discretisation.diagnostics.surface(discretisation.reference, flat).points

    @property
    def is_active(self) -> bool:
        """Whether any two sheets are near enough for the penalty to act within a step."""
        return self._barrier.is_near

    def residual(self) -> Floats:
        """Return this rank's part of the contact force along the directors, as a residual."""
        discretisation, scales = self._discretisation, self._problem.scales
        functions = discretisation.functions
        gradient = self._barrier.energy_and_gradient(
            self._points(functions.unknowns.collect().flat)
        )[1]
        values, scale = functions.layout.unpack(), self._stiffness * scales.length / scales.energy
        values[SHAPE][:] = scale * dot(gradient, discretisation.reference.director)
        values.flat[functions.unknowns.fixed.flat != 0] = 0
        return discretisation.to_vector(values)

    def jacobian(self) -> "scipy.sparse.coo_array | None":
        """Return the derivative of `residual` as a whole sparse matrix, or None if it is zero."""
        discretisation, scales = self._discretisation, self._problem.scales
        functions, director = discretisation.functions, discretisation.reference.director
        points, exact = (
            self._points(functions.unknowns.collect().flat),
            bool(functions.step.linearised.value),
        )
        blocks = self._barrier.hessian(points, director, exact)
        if not blocks:
            return None
        numbers, free = discretisation.row_numbers(SHAPE), functions.unknowns.fixed[SHAPE] == 0
        parts = [np.broadcast_arrays(block, n[:, :, None], n[:, None]) for n, block in blocks]
        entries, rows, columns = (np.concatenate([p[i].ravel() for p in parts]) for i in range(3))
        entries *= free[rows] * free[columns] * self._stiffness * scales.length**2 / scales.energy
        size = (discretisation.newton.size,) * 2
        return scipy.sparse.coo_array((entries, (numbers[rows], numbers[columns])), size)

    def _use(self, barrier: Barrier) -> None:
        """Take the pairs of a contact search. If any of them touch, the Jacobian is outdated."""
        if barrier is not self._barrier and any(
            b.least < self._gap for b in (barrier, self._barrier)
        ):
            self._discretisation.newton.jacobian_outdated = True
        self._barrier = barrier

    def _first_contact(self, start: Floats, end: Floats) -> tuple[float, Barrier]:
        """Move the nodes from `start` towards `end` in safe strides, until sheets overlap deeply.

        Returns the share of the way that was covered, and the contact search made there.
        """
        share, barrier = 0.0, self._accepted
        for _ in range(_MOST_STRIDES):
            share = min(1.0, share + _STRIDE / max(barrier.strain(start, end), 1e-9))
            barrier = Barrier(self._obstacles, end + (1 - share) * (start - end))
            if share == 1 or barrier.least < (1 - _DEEP) * self._gap:
                return share, barrier
        raise StepFailed("the membrane moves too far beside contact.gap")

    def step(self, solve: Callable[[Floats], Floats], guess: Floats, before: Floats) -> Floats:
        """Return the state that `solve` finds from a guess, with no sheet having jumped another.

        The solve is repeated with a new contact search if the state has moved beyond the reach of
        the last one since `before`, and with a stiffer penalty if sheets overlap too much.
        """
        self._use(self._accepted)
        start = self._points(before)
        for _ in range(_MOST_SOLVES):
            guess = solve(guess)
            used, end = self._barrier, self._points(guess)
            if used.strain(used.anchor, end) > 1:
                share, found = self._first_contact(start, end)
                self._use(found)
                if (
                    share == 1
                    and found.least >= self._gap
                    and used.least_distance(end) >= self._gap
                ):
                    return guess
                guess = guess + (1 - share) * (before - guess)
            elif used.is_near and used.least_distance(end) < (1 - MOST_OVERLAP) * self._gap:
                self._stiffness *= 10
                self._discretisation.newton.jacobian_outdated = True
            else:
                return guess
        raise StepFailed("the parts of the membrane that touch do not settle")

    def accept(self) -> None:
        """Keep the contact search of the attempted step for the next one."""
        self._accepted = self._barrier

    def with_contact(self, solution: Solution) -> Solution:
        """Return a solution with the least gap, and with contact in its energy and forces."""
        points, totals = solution.surface.points, dict(solution.totals)
        totals |= {"gap": self._barrier.least_distance(points), "contact energy": 0.0}
        if totals["gap"] >= self._gap:
            return replace(solution, totals=totals)
        energy, gradient = self._barrier.energy_and_gradient(points)
        totals["contact energy"] = self._stiffness * energy
        totals["energy"] += totals["contact energy"]
        added = support_sums(
            solution.reference, lambda nodes: self._stiffness * gradient[nodes].sum(axis=0)
        )
        forces = {name: force + added[name] for name, force in solution.forces.items()}
        return replace(solution, totals=totals, forces=forces)

    def state(self) -> dict[str, np.ndarray]:
        """Return the arrays that a checkpoint stores of contact."""
        return {
            "contact_anchor": self._accepted.anchor,
            "contact_stiffness": np.array(self._stiffness),
        }

    def restore(self, discretisation: Discretisation, state: dict[str, np.ndarray]) -> None:
        """Take the stiffness from a checkpoint, and repeat the contact search that it had."""
        self._stiffness = float(state["contact_stiffness"])
        self._attach(discretisation)
        self._anchor_at(state["contact_anchor"])
