"""The mass balance of a field: does its total change by what comes in and goes out?"""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.solvers.time_stepper import TimeStep


class MassBalance:
    """Compares a field's total with its inflow and outflow, integrated by the run's own scheme.

    Attributes:
        totals: A 2 × 3 array. Its rows are for the last step and the step before. Its columns are
            the initial amount, the inflow so far and the outflow so far.
        error: The relative mismatch of the balance after the last step.
    """

    def __init__(self, initial_count: float, least_turnover: float = 0.0) -> None:
        """Begin with an initial amount. Errors will be relative to `least_turnover` or more."""
        self._least_turnover = least_turnover
        self.totals: Floats = np.array([[initial_count, 0, 0]] * 2, dtype=float)
        self.error = 0.0

    def record_step(self, step: TimeStep, count: float, inflow: float, outflow: float) -> None:
        """Add an accepted step to the mass balance, and update `error`.

        `count` is the field's total at the end of the step, and the flows are amounts per s there.
        The error is the mismatch over the largest of what has come in, has gone out, or was there
        at first. For a steady state it is the relative difference of the two flows.
        """
        is_steady = step.bdf[0] == 0
        if is_steady:
            mismatch = inflow - outflow
            turnover = max(inflow, abs(outflow))
        else:
            initial = self.totals[0, 0]
            flows = np.array([inflow, outflow])
            # Solve the BDF formula for d(total)/dt = flow.
            total_in, total_out = (flows - step.bdf[1:] @ self.totals[:, 1:]) / step.bdf[0]
            self.totals = np.array([[initial, total_in, total_out], self.totals[0]])
            mismatch = count - initial - total_in + total_out
            turnover = max(total_in, abs(total_out), abs(initial), self._least_turnover)
        self.error = float(abs(mismatch) / turnover) if turnover else 0.0

    def state(self) -> Floats:
        """Return the balance's six totals and its error as one array, for a checkpoint."""
        return np.append(self.totals, self.error)

    def restore(self, state: Floats) -> None:
        """Set the balance's totals and its error from a checkpoint's array."""
        self.totals = state[:-1].reshape(2, 3)
        self.error = float(state[-1])
