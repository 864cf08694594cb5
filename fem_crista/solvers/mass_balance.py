"""The mass balance of a field: does its total change by what comes in and goes out?"""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.solvers.time_stepper import TimeStep


class MassBalance:
    """Integrates the inflow and the outflow with the scheme of the run."""

    def __init__(self, initial_count: float, least_turnover: float = 0.0) -> None:
        self._least_turnover = least_turnover
        # Rows: now and one step before. Columns: the count at the start, inflow, outflow.
        self.totals: Floats = np.array([[initial_count, 0, 0]] * 2, dtype=float)
        self.error = 0.0

    def record_step(self, step: TimeStep, count: float, inflow: float, outflow: float) -> None:
        """`error` becomes the mismatch, relative to what has come in or gone out."""
        if step.bdf[0] == 0:
            mismatch, turnover = inflow - outflow, max(inflow, abs(outflow))
        else:
            start, flows = self.totals[0, 0], np.array([inflow, outflow])
            came, went = (flows - step.bdf[1:] @ self.totals[:, 1:]) / step.bdf[0]
            self.totals = np.array([[start, came, went], self.totals[0]])
            mismatch = count - start - came + went
            turnover = max(came, abs(went), abs(start), self._least_turnover)
        self.error = float(abs(mismatch) / turnover) if turnover else 0.0

    def state(self) -> Floats:
        return np.append(self.totals, self.error)

    def restore(self, state: Floats) -> None:
        self.totals, self.error = state[:-1].reshape(2, 3), float(state[-1])
