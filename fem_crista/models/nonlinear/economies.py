"""What makes a step on many scaffolded triangles cheaper, and when each saving is safe.

Viscosity resists a slow change of shape far less than the scaffold does. The fields, the flow and
the shape can then be corrected in turn, each with its own small factors.
"""

import functools
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fem_crista.case.schedule import schedule
from fem_crista.fem.jit_cache import compile_form
from fem_crista.frames import Floats, Indices
from fem_crista.models.nonlinear.unknowns import Functions
from fem_crista.problem.problem import Problem
from fem_crista.solvers.jacobian_factors import Block, user_chose_solver
from fem_crista.terms.built_in import Unknown
from fem_crista.terms.material import material

# On fewer, a step is cheap anyway.
LEAST_TRIANGLES = 1000
# The viscous resistance to a change of shape over the rest, up to which the blocks are split.
_MOST_FRICTION = 0.11
# The last of Newton's corrections may be this share of the step's change, which is a third of the
# error of the default mesh. What it leaves is several times smaller again.
_LOOSE = 3e-4
# It is also within this share of how far the step ends from its guess, which measures the error of
# the time step. The flow follows the shape one correction late, and no later step depends on it.
_OF_GUESS, _LAGGING = 0.1, 30
# Backward Euler errs by far more than the guess does. Its first correction is enough if it is below
# this share of the change and would leave less than twice the last, at the rate measured so lately.
_GOOD_GUESS, _TRUSTED_STEPS = 2e-2, 6
_ORDER = "fields", "flow", "shape"


def _is_large(problem: Problem) -> bool:
    surface = problem.surface
    return not surface.is_meridian and len(surface.cells) >= LEAST_TRIANGLES


def splits(problem: Problem, rate: float, drag: float = 0.0) -> bool:
    """For a step whose first BDF coefficient is `rate`, in the problem's scales."""
    if not _is_large(problem) or problem.case.terms or user_chose_solver():
        return False
    if not problem.moves:
        # One block, for the sake of its quicker solves. A logarithm's rows need pivoting.
        return [(u.name, u.exponent) for u in problem.unknowns.values()] == [("h", False)]
    length = problem.case.model.anchoring_length
    if not (length and all(unknown.block for unknown in problem.unknowns.values())):
        return False
    holding = (problem.scales.length / length) ** 4 + rate * drag
    membrane = material(problem.case)
    friction = rate * max(1, membrane.shear_viscosity / membrane.bulk_viscosity)
    return friction < _MOST_FRICTION * holding


def rows_of(unknowns: Sequence[Unknown], functions: Functions, owned: list[int]) -> Block:
    """`owned` is this rank's size of each function."""
    marks = functions.unpack()
    for unknown in unknowns:
        marks[unknown.name][...] = 1
    parts = zip(functions.local(marks), owned, strict=True)
    rows = np.flatnonzero(np.concatenate([part[:size] for part, size in parts]))
    is_nodal = all(unknown.space == "nodes" for unknown in unknowns)
    return Block(rows, sum(u.size for u in unknowns) if is_nodal else 1, is_nodal)


def blocks(functions: Functions, owned: list[int]) -> dict[str, Block]:
    """In the order in which they are solved."""
    unknowns = functions.problem.unknowns.values()
    groups = {name: [u for u in unknowns if u.block == name] for name in _ORDER}
    return {name: rows_of(group, functions, owned) for name, group in groups.items() if group}


def likely_solves(problem: Problem) -> float:
    """With the first factors of a run."""
    return 0.0 if problem.case.time.steady else 2.0 * (schedule(problem.case).steps or 0)


def _loose_share(problem: Problem) -> float:
    """Of a step's change, to which it need be solved. 0 if something that is kept would drift."""
    unknowns = problem.unknowns.values()
    if not _is_large(problem) or problem.case.terms:
        return 0.0
    if any(
        u.exponent or not u.block or (u.space == "global" and u.block != "flow") for u in unknowns
    ):
        return 0.0
    return min(_LOOSE, problem.case.time.tolerance or 1.0)


class InexactNewtonTolerance:
    """What a loose solve allows beyond a tight one. Arrays are by judged unknown."""

    def __init__(self, problem: Problem) -> None:
        self._share = _loose_share(problem)
        self._lags = np.array([u.block == "flow" for u in problem.unknowns.values() if u.accuracy])
        time = problem.case.time
        self._may_trust = time.scheme == "backward_euler" and not time.tolerance
        # How much the second correction was of the first, and how many steps ago.
        self.memory = np.array([1.0, 0.0])
        self._corrections: list[Floats] = []

    def __bool__(self) -> bool:
        return bool(self._share)

    def begin(self) -> None:
        self._corrections = []
        self.memory[1] += 1

    def allowed(self, left: Floats, change: Floats, size: Floats, surprise: Floats) -> Floats:
        """For the next correction, `left`. `surprise` is how far it ends from the guess."""
        self._corrections.append(left[~self._lags])
        if len(self._corrections) == 2:
            first, second = self._corrections
            self.memory[:] = (second / np.maximum(first, 1e-300)).max(initial=1e-3), 0
        contraction, age = self.memory
        if self._may_trust and len(self._corrections) == 1 and age <= _TRUSTED_STEPS:
            share = min(_GOOD_GUESS, 2 * self._share / contraction)
            return np.where(self._lags, 5 * _GOOD_GUESS * size, share * change)
        added = np.minimum(self._share * change, _OF_GUESS * surprise)
        return np.where(self._lags, _LAGGING * self._share * size, added)


def _weighed(rows: ufl.Form, weights: Expr) -> ufl.Form:
    return expand_derivatives(ufl.replace(expand_derivatives(rows), {rows.arguments()[0]: weights}))


def _times(integral: ufl.Form, factor: Expr) -> ufl.Form:
    return ufl.Form([part.reconstruct(factor * part.integrand()) for part in integral.integrals()])


class Rebalancing:
    """Takes out what a loosely solved step leaves of each balance, by an even shift of its field.

    Those errors would add up. The balance is the sum of the field's rows, which are linear in it.
    """

    def __init__(self, functions: Functions, residual: ufl.Form) -> None:
        self._functions, self._residual = functions, residual

    @functools.cached_property
    def _balances(self) -> list[tuple[Indices, fem.Form]]:
        """Each field's free entries, and the form of its balance and of the slope of that."""
        functions, found = self._functions, []
        now, pair = functions.now["nodes"], functions.global_function(2).function_space
        for field in functions.problem.balanced:
            free, index = functions.nodal_function(), functions.indices[field.name][1]
            functions.put(free, 1 - functions.fixed[field.name])
            weight = free if functions.fixed[field.name].any() else 1
            shift = ufl.as_vector([weight if i == index else 0 for i in range(len(now))])
            balance = _weighed(self._residual, shift)
            slope = _weighed(ufl.derivative(balance, now), shift)
            first, second = ufl.TestFunction(pair)
            form = compile_form(_times(balance, first) + _times(slope, second))
            found.append((len(now) * np.flatnonzero(free.x.array) + index, form))
        return found

    def apply(self) -> None:
        """To the state that the functions hold."""
        for entries, form in self._balances:
            balance, slope = self._functions.comm.allreduce(fem.assemble_vector(form).array.copy())
            self._functions.now["nodes"].x.array[entries] -= balance / slope
