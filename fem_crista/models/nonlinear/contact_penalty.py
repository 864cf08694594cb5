"""The contact force as a penalty in Newton's method, and steps that never pass through anything.

`fem_crista.contact.penalty` has the penalty's energy, force and Hessian.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.case.material import material
from fem_crista.contact.penalty import MOST_OVERLAP, ContactSearch, Obstacles
from fem_crista.contact.rays import mirror_images
from fem_crista.contact.wall import Wall
from fem_crista.discretisation.diagnostics import support_sums
from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.triangles import dot
from fem_crista.problem.problem import Problem
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SHAPE

# The pressure at an overlap of one gap, over the case's typical pressure.
_STIFFNESS = 1e5
# A motion is searched for contact in strides of this `relative_motion`, which each of two
# sheets may take without passing the other.
_STRIDE = 2.0
_MOST_STRIDES = 100
# That search stops where sheets overlap by this share of the gap.
_DEEP_OVERLAP = 0.3
_MOST_SOLVES = 8  # for one step
_STIFFENING = 10  # multiplies the penalty each time that it lets sheets overlap too much


def _initial_stiffness(problem: Problem) -> float:
    """Return the penalty's pressure at an overlap of one gap, in pN/nm², before any stiffening."""
    tension = problem.scales.tension + material(problem.case).tension
    typical_pressure = tension / problem.scales.length + abs(problem.case.model.pressure or 0.0)
    return _STIFFNESS * typical_pressure * problem.numerics.contact_stiffness


class ContactPenalty:
    """Adds the contact force to the shape's equation, as a `NonlocalResidual` of Newton's method.

    A `ContactSearch` lists the parts that are near each other, and holds only while the
    nodes stay near its anchor. One search belongs to the accepted state, and one to the attempt.
    Every rank works alike on the whole membrane.
    """

    def __init__(self, problem: Problem, discretisation: Discretisation) -> None:
        """Find the initial contacts. Raise InputError if the shape lies deep within the gap."""
        assert problem.case.contact is not None
        self._problem = problem
        self._gap = float(problem.case.contact.gap)
        self._wall = Wall(problem.wall) if problem.wall else None
        self._stiffness = _initial_stiffness(problem)
        if problem.start:  # a softer penalty would let its sheets sink into each other
            stored = float(problem.start.state.get("contact_stiffness", 0.0))
            self._stiffness = max(self._stiffness, stored)
        self._attach(discretisation)
        self._anchor_at(problem.start_shape.points)
        if self._search.least < (1 - MOST_OVERLAP) * self._gap:
            raise InputError(
                f"{problem.case.origin}: contact.gap: the initial shape is only "
                f"{self._search.least:.3g} nm from itself{' or the wall' * bool(self._wall)}. "
                "Lower the gap, or start from a wider shape."
            )

    def _attach(self, discretisation: Discretisation) -> None:
        """Join a discretisation's Newton solver, and prepare the search for contact on its mesh."""
        self._discretisation = discretisation
        discretisation.newton.nonlocal_residual = self
        surface, problem = discretisation.reference.surface, self._problem
        images = mirror_images(surface, problem.ends.mirror_axes)
        self._obstacles = Obstacles(surface, problem.sizing, self._gap, images, self._wall)

    def _anchor_at(self, points: Floats) -> None:
        """Search for contact with the nodes at `points`, and take that as the accepted search."""
        self._accepted = self._search = ContactSearch(self._obstacles, points)

    def set_discretisation(self, discretisation: Discretisation) -> None:
        """Move to a new reference configuration. Far from contact, the last search may serve."""
        same_cells = discretisation is self._discretisation
        old = self._accepted
        self._attach(discretisation)
        points = discretisation.reference.surface.points
        if not same_cells or old.is_near or old.relative_motion(old.anchor, points) > 1:
            self._anchor_at(points)

    def set_problem(self, problem: Problem) -> None:
        """Take the gap of a problem that has the same mesh and other parameter values."""
        assert problem.case.contact is not None
        self._problem = problem
        gap = float(problem.case.contact.gap)
        if gap != self._gap:
            self._gap = gap
            self._attach(self._discretisation)
            self._accepted = ContactSearch(self._obstacles, self._accepted.anchor)
            self._search = ContactSearch(self._obstacles, self._search.anchor)

    def _points(self, flat: Floats) -> Floats:
        """Return the displaced nodes of a state."""
        discretisation = self._discretisation
        return discretisation.diagnostics.surface(discretisation.reference, flat).points

    @property
    def is_active(self) -> bool:
        """Whether any two sheets are near enough for the penalty to act within a step."""
        return self._search.is_near

    def residual(self) -> Floats:
        """Return this rank's part of the residual ∂E/∂ξ, which is minus the contact force."""
        discretisation, scales = self._discretisation, self._problem.scales
        functions = discretisation.functions
        points = self._points(functions.unknowns.collect().flat)
        _, gradient = self._search.energy_and_gradient(points)
        scale = self._stiffness * scales.length / scales.energy
        values = functions.layout.unpack()
        values[SHAPE][:] = scale * dot(gradient, discretisation.reference.director)
        values.flat[functions.unknowns.fixed.flat != 0] = 0
        return discretisation.to_vector(values)

    def jacobian(self) -> "scipy.sparse.coo_array | None":
        """Return the derivative of `residual` as a whole sparse matrix, or None if it is zero."""
        discretisation, scales = self._discretisation, self._problem.scales
        functions = discretisation.functions
        points = self._points(functions.unknowns.collect().flat)
        is_exact = bool(functions.step.linearised.value)
        blocks = self._search.hessian(points, discretisation.reference.director, is_exact)
        if not blocks:
            return None
        # Each block holds small dense matrices, with the nodes that each of them couples.
        triplets = [
            np.broadcast_arrays(matrices, nodes[:, :, None], nodes[:, None])
            for nodes, matrices in blocks
        ]
        entries, row_nodes, column_nodes = (
            np.concatenate(arrays, axis=None) for arrays in zip(*triplets, strict=True)
        )
        is_free = functions.unknowns.fixed[SHAPE] == 0
        are_free = is_free[row_nodes] * is_free[column_nodes]
        entries *= are_free * self._stiffness * scales.length**2 / scales.energy
        row_of_node = discretisation.row_numbers(SHAPE)
        indices = row_of_node[row_nodes], row_of_node[column_nodes]
        size = discretisation.newton.size
        return scipy.sparse.coo_array((entries, indices), (size, size))

    def _set_search(self, search: ContactSearch) -> None:
        """Use another contact search. If sheets touch in either, the Jacobian is outdated."""
        is_touching = min(search.least, self._search.least) < self._gap
        if search is not self._search and is_touching:
            self._discretisation.newton.jacobian_outdated = True
        self._search = search

    def _first_contact(self, start: Floats, end: Floats) -> tuple[float, ContactSearch]:
        """Move the nodes from `start` towards `end` in safe strides, until sheets overlap deeply.

        Returns the share of the motion that was covered, and the contact search made there.
        """
        share, search = 0.0, self._accepted
        for _ in range(_MOST_STRIDES):
            share = min(1.0, share + _STRIDE / max(search.relative_motion(start, end), 1e-9))
            search = ContactSearch(self._obstacles, end + (1 - share) * (start - end))
            if share == 1 or search.least < (1 - _DEEP_OVERLAP) * self._gap:
                return share, search
        raise StepFailed("the membrane moves too far beside contact.gap")

    def step(self, solve: Callable[[Floats], Floats], guess: Floats, before: Floats) -> Floats:
        """Return the state that `solve` finds from a guess, with no sheet having jumped another.

        The solve is repeated with a new contact search if the state has moved beyond the reach of
        the last one since `before`, and with a stiffer penalty if sheets overlap too much.
        """
        self._set_search(self._accepted)
        start = self._points(before)
        for _ in range(_MOST_SOLVES):
            guess = solve(guess)
            used = self._search
            end = self._points(guess)
            has_left_search = used.relative_motion(used.anchor, end) > 1
            if has_left_search:
                share, found = self._first_contact(start, end)
                self._set_search(found)
                is_clear_at_end = share == 1 and found.least >= self._gap
                if is_clear_at_end and used.least_distance(end) >= self._gap:
                    return guess
                # Solve again from where the sheets first overlap.
                guess = guess + (1 - share) * (before - guess)
            elif used.is_near and used.least_distance(end) < (1 - MOST_OVERLAP) * self._gap:
                self._stiffness *= _STIFFENING
                self._discretisation.newton.jacobian_outdated = True
            else:
                return guess
        raise StepFailed("the parts of the membrane that touch do not settle")

    def accept(self) -> None:
        """Keep the contact search of the attempted step for the next one."""
        self._accepted = self._search

    def with_contact(self, solution: Solution) -> Solution:
        """Return a solution with the least gap, and with contact in its energy and forces."""
        points, totals = solution.surface.points, dict(solution.totals)
        totals |= {"gap": self._search.least_distance(points), "contact energy": 0.0}
        if totals["gap"] >= self._gap:
            return replace(solution, totals=totals)
        energy, gradient = self._search.energy_and_gradient(points)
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
