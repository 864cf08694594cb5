"""Contact in a run: what it adds to the equations, and steps that never pass through anything."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.contact.barrier import MOST_OVERLAP, Barrier, Obstacles
from fem_crista.contact.rays import Images
from fem_crista.contact.wall import Wall
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import dot
from fem_crista.models.nonlinear.diagnostics import Solution, support_sums
from fem_crista.models.nonlinear.discretisation import Discretisation
from fem_crista.problem.problem import Problem
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.built_in import SHAPE
from fem_crista.terms.material import material

# The pressure at an overlap of one gap, over the case's typical pressure.
_STIFFNESS = 1e5
# A way is followed in strides that each of two sheets may take without meeting the other, and
# only until they overlap by this share of the gap.
_STRIDE, _DEEP = 2.0, 0.3
_MOST_SOLVES, _MOST_STRIDES = 8, 100


def _images(problem: Problem, surface: Surface) -> Images:
    """In the mirror ends, and for a meridian in the axis."""
    planes: list[dict[float, None]] = [{} for _ in surface.points.T]
    if surface.is_meridian:
        planes[0][0.0] = None
    for name, axis in problem.ends.mirror_axes.items():
        planes[axis][float(f"{surface.points[surface.ends[name], axis].mean():.9g}")] = None
    choices = [[(1.0, 0.0), *((-1.0, 2 * at) for at in along)] for along in planes]
    return Images(*np.transpose(list(itertools.product(*choices)), (2, 0, 1)))


class Touching:
    """A `NonlocalResidual` of Newton's method. Every rank works alike on the whole membrane."""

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
        self._discretisation, discretisation.newton.nonlocal_residual = discretisation, self
        surface, problem = discretisation.reference.surface, self._problem
        images = _images(problem, surface)
        self._obstacles = Obstacles(surface, problem.sizing, self._gap, images, self._wall)

    def _anchor_at(self, points: Floats) -> None:
        self._accepted = self._barrier = Barrier(self._obstacles, points)

    def renew(self, discretisation: Discretisation) -> None:
        """For a new reference configuration. Far from contact, the last search may still serve."""
        same_cells, old = discretisation is self._discretisation, self._accepted
        self._attach(discretisation)
        points = discretisation.reference.surface.points
        if not same_cells or old.is_near or old.strain(old.anchor, points) > 1:
            self._anchor_at(points)

    def set_problem(self, problem: Problem) -> None:
        """One that differs in its values alone."""
        assert problem.case.contact is not None
        self._problem, gap = problem, float(problem.case.contact.gap)
        if gap != self._gap:
            self._gap, anchors = gap, (self._accepted.anchor, self._barrier.anchor)
            self._attach(self._discretisation)
            self._accepted, self._barrier = (Barrier(self._obstacles, at) for at in anchors)

    def _points(self, flat: Floats) -> Floats:
        discretisation = self._discretisation
        return discretisation.diagnostics.surface(discretisation.reference, flat).points

    @property
    def is_active(self) -> bool:
        return self._barrier.is_near

    def residual(self) -> Floats:
        discretisation, scales = self._discretisation, self._problem.scales
        functions = discretisation.functions
        gradient = self._barrier.energy_and_gradient(self._points(functions.collect().flat))[1]
        values, scale = functions.unpack(), self._stiffness * scales.length / scales.energy
        values[SHAPE][:] = scale * dot(gradient, discretisation.reference.director)
        values.flat[functions.fixed.flat != 0] = 0
        return discretisation.to_vector(values)

    def jacobian(self) -> "scipy.sparse.coo_array | None":
        discretisation, scales = self._discretisation, self._problem.scales
        functions, director = discretisation.functions, discretisation.reference.director
        points, exact = self._points(functions.collect().flat), bool(functions.linearised.value)
        blocks = self._barrier.hessian(points, director, exact)
        if not blocks:
            return None
        numbers, free = discretisation.row_numbers(SHAPE), functions.fixed[SHAPE] == 0
        parts = [np.broadcast_arrays(block, n[:, :, None], n[:, None]) for n, block in blocks]
        entries, rows, columns = (np.concatenate([p[i].ravel() for p in parts]) for i in range(3))
        entries *= free[rows] * free[columns] * self._stiffness * scales.length**2 / scales.energy
        size = (discretisation.newton.size,) * 2
        return scipy.sparse.coo_array((entries, (numbers[rows], numbers[columns])), size)

    def _use(self, barrier: Barrier) -> None:
        if barrier is not self._barrier and any(
            b.least < self._gap for b in (barrier, self._barrier)
        ):
            self._discretisation.newton.jacobian_outdated = True
        self._barrier = barrier

    def _walk(self, start: Floats, end: Floats) -> tuple[float, Barrier]:
        """The share of the straight way that is clear, and a search there."""
        share, barrier = 0.0, self._accepted
        for _ in range(_MOST_STRIDES):
            share = min(1.0, share + _STRIDE / max(barrier.strain(start, end), 1e-9))
            barrier = Barrier(self._obstacles, end + (1 - share) * (start - end))
            if share == 1 or barrier.least < (1 - _DEEP) * self._gap:
                return share, barrier
        raise StepFailed("the membrane moves too far beside contact.gap")

    def step(self, solve: Callable[[Floats], Floats], guess: Floats, before: Floats) -> Floats:
        """What `solve` finds from a guess, once it has felt all that lies on the way there."""
        self._use(self._accepted)
        start = self._points(before)
        for _ in range(_MOST_SOLVES):
            guess = solve(guess)
            used, end = self._barrier, self._points(guess)
            if used.strain(used.anchor, end) > 1:
                share, found = self._walk(start, end)
                self._use(found)
                if (
                    share == 1
                    and found.least >= self._gap
                    and used.least_distance(end) >= self._gap
                ):
                    return guess
                guess = guess + (1 - share) * (before - guess)
            elif used.is_near and used.least_distance(end) < (1 - MOST_OVERLAP) * self._gap:
                self._stiffness, self._discretisation.newton.jacobian_outdated = (
                    10 * self._stiffness,
                    True,
                )
            else:
                return guess
        raise StepFailed("the parts of the membrane that touch do not settle")

    def accept(self) -> None:
        self._accepted = self._barrier

    def measured(self, solution: Solution) -> Solution:
        """With the least gap, and with what contact adds to the energy and the supports' forces."""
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
        return {
            "contact_anchor": self._accepted.anchor,
            "contact_stiffness": np.array(self._stiffness),
        }

    def restore(self, discretisation: Discretisation, state: dict[str, np.ndarray]) -> None:
        self._stiffness = float(state["contact_stiffness"])
        self._attach(discretisation)
        self._anchor_at(state["contact_anchor"])
