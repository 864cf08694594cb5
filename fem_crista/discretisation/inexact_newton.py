"""Inexact Newton solves: a time step is solved only well enough to lie within its own error.

The conserved totals are then restored exactly. `problem.shortcuts` decides when this is safe.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_crista.discretisation.convergence import CorrectionSizes
from fem_crista.discretisation.functions import Functions
from fem_crista.fem.jit_cache import compile_form
from fem_crista.frames import Floats, Indices
from fem_crista.problem.problem import Problem
from fem_crista.problem.shortcuts import allows_multigrid, inexact_share
from fem_crista.symbolic import Expr

# The last correction must also be within this share of how far the step ends from its guess, which
# measures the error of the time step.
_SHARE_OF_GUESS_ERROR = 0.1
# The flow follows the shape one correction late, and no later step depends on it. So it may keep
# this many times the error of the others.
_FLOW_SLACK = 30
# Backward Euler errs by far more than the guess does. Its first correction is enough if that is
# below this share of the change, and if the last measured contraction is at most so many steps old.
_GOOD_GUESS = 2e-2
_TRUSTED_STEPS = 6
# In large volumes some field is always nearly at rest, and a share of its change would be far too
# strict. As in CVODE, the last correction may then be this share of what the step control allows.
_SHARE_OF_TOLERANCE = 0.1


class InexactNewtonTolerance:
    """What an inexact solve allows beyond a tight one, for each unknown that has an `Accuracy`.

    Attributes:
        share: The error that is allowed, over a step's change. 0 if inexact solves are not safe.
        contraction: The second correction over the first, when a step last needed two.
        age: How many steps ago that was.
    """

    def __init__(self, problem: Problem) -> None:
        self.share = inexact_share(problem)
        judged = [u for u in problem.unknowns.values() if u.solver.accuracy]
        self._is_flow = np.array([unknown.solver.block == "flow" for unknown in judged])
        time = problem.case.time
        self._may_trust_first = time.scheme == "backward_euler" and not time.tolerance
        step_tolerance = (time.tolerance or 0) * allows_multigrid(problem)
        self._share_of_size = _SHARE_OF_TOLERANCE * step_tolerance
        self.contraction, self.age = 1.0, 0.0
        self._corrections: list[Floats] = []

    def begin_step(self) -> None:
        """Forget the corrections of the last solve."""
        self._corrections = []
        self.age += 1

    def allowed(self, sizes: CorrectionSizes) -> Floats:
        """Record the sizes of Newton's next correction, and return how large it may be to stop."""
        self._corrections.append(sizes.correction[~self._is_flow])
        if len(self._corrections) == 2:
            first, second = self._corrections
            self.contraction = float((second / np.maximum(first, 1e-300)).max(initial=1e-3))
            self.age = 0.0
        if self._may_trust_first and len(self._corrections) == 1 and self.age <= _TRUSTED_STEPS:
            # What this correction leaves must be less than twice the usual last correction.
            share = min(_GOOD_GUESS, 2 * self.share / self.contraction)
            return np.where(self._is_flow, 5 * _GOOD_GUESS * sizes.size, share * sizes.change)
        usual = np.minimum(self.share * sizes.change, _SHARE_OF_GUESS_ERROR * sizes.from_guess)
        usual = np.maximum(usual, self._share_of_size * sizes.size)
        return np.where(self._is_flow, _FLOW_SLACK * self.share * sizes.size, usual)


def _tested_with(residual: ufl.Form, weights: Expr) -> ufl.Form:
    """Return the functional that a linear form becomes with `weights` as its test function."""
    replaced = ufl.replace(expand_derivatives(residual), {residual.arguments()[0]: weights})
    return expand_derivatives(replaced)


def _times(functional: ufl.Form, factor: Expr) -> ufl.Form:
    """Return a form whose every integrand is that of a functional times a factor."""
    return ufl.Form(
        [part.reconstruct(factor * part.integrand()) for part in functional.integrals()]
    )


class ConservationCorrection:
    """Removes what an inexact solve leaves of each field's balance, by a uniform shift.

    Those errors would add up over the steps. The balance is the sum of the field's rows of the
    residual, which is linear in the shift, so one correction makes it zero.
    """

    def __init__(self, functions: Functions, residuals: list[ufl.Form]) -> None:
        """Take the membrane's residuals, of which the first is that of the nodal unknowns."""
        self._functions, self._residuals = functions, residuals

    @cached_property
    def _balances(self) -> list[tuple[Indices, fem.Form]]:
        """For each field, its free entries and a form whose vector is its balance and the slope."""
        spaces, holders = self._functions.spaces, self._functions.unknowns
        now = holders.now["nodes"]
        pair = spaces.global_function(2).function_space  # one assembly then gives both numbers
        balances = []
        for field in self._functions.problem.balanced:
            _, index = self._functions.layout.indices[field.name]
            is_free = spaces.nodal_function()
            spaces.put(is_free, 1 - holders.fixed[field.name])
            weight = is_free if holders.fixed[field.name].any() else 1
            shift = ufl.as_vector([weight if i == index else 0 for i in range(len(now))])
            balance = _tested_with(self._residuals[0], shift)
            slope = _tested_with(ufl.derivative(balance, now), shift)
            first, second = ufl.TestFunction(pair)
            form = compile_form(_times(balance, first) + _times(slope, second))
            balances.append((len(now) * np.flatnonzero(is_free.x.array) + index, form))
        return balances

    def apply(self) -> None:
        """Shift each field of the loaded state until its total balances. This is collective."""
        for entries, form in self._balances:
            local = fem.assemble_vector(form).array.copy()
            balance, slope = self._functions.spaces.comm.allreduce(local)
            self._functions.unknowns.now["nodes"].x.array[entries] -= balance / slope
