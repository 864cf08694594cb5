"""The conserved totals of the fields: their balance errors, and their restoration on a new mesh."""

from typing import Any

import numpy as np

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.mesh.measures import exact_samples, pieces, split
from fem_crista.problem.problem import Problem
from fem_crista.solvers.mass_balance import MassBalance
from fem_crista.solvers.time_stepper import TimeStep
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.unknowns import Unknown

# A shift that gives the slope of an amount to about this share, and the corrections with it.
_SHIFT, _CORRECTIONS = 1e-5, 4
# A logarithm is solved to 1e-14, so less than this share of what is there cannot balance to 1e-9.
_LEAST_TURNOVER = 1e-4
_MOST_RESTORED = 1e-6
_WHOLE_WAY = TimeStep(1.0, 1.0, (1.0, -1.0, 0.0))


class Balances:
    """Compares the change of each field's total over a run with what has flowed in and out."""

    def __init__(self, problem: Problem, initial: Solution) -> None:
        self._length = problem.scales.length
        area = _LEAST_TURNOVER * initial.totals["area"]
        self._books = {
            u: MassBalance(
                self._amount(u, initial), self._scaled(u, u.balance.resting_amount * area)
            )
            for u in problem.balanced
            if u.balance
        }

    def _scaled(self, field: Unknown, total: float) -> float:
        """Return an integral of a field as a pure number."""
        return total / (field.scale * self._length**2)

    def _amount(self, field: Unknown, solution: Solution) -> float:
        """Return a field's conserved total in a state, as a pure number."""
        totals = solution.totals
        return self._scaled(field, totals[f"{field.name} amount"] + field.baseline * totals["area"])

    def record_step(
        self, step: TimeStep, solution: Solution, discretisation: Discretisation
    ) -> None:
        """Enter the flows and the new totals of the step that `discretisation` has solved last."""
        for field, book in self._books.items():
            escaping = discretisation.outflow(field.name, solution.flat, solution.drive)
            net = self._scaled(field, solution.totals[f"{field.name} net"] - escaping)
            gross = self._scaled(field, solution.totals[f"{field.name} gross"] + abs(escaping))
            # A species has no flows to balance at rest, so it is held against its initial amount.
            entry = _WHOLE_WAY if field.is_fraction and not step.bdf[0] else step
            book.record_step(
                entry, self._amount(field, solution), (gross + net) / 2, (gross - net) / 2
            )

    def record_rest(self, solution: Solution, discretisation: Discretisation, drive: float) -> None:
        """Enter a steady state, in which each field's inflow must equal its outflow."""
        self.record_step(TimeStep(0.0, drive, (0, 0, 0)), solution, discretisation)

    def errors(self) -> dict[str, float]:
        """Return each field's relative balance error, by its output name."""
        return {field.total_names[1]: book.error for field, book in self._books.items()}

    def state(self) -> Floats:
        """Return the array that a checkpoint stores of the balances."""
        return np.ravel([book.state() for book in self._books.values()])

    def restore(self, state: Floats) -> None:
        """Take the balances from a checkpoint's array."""
        for book, row in zip(self._books.values(), state.reshape(-1, 7), strict=False):
            book.restore(row)


def restore_amounts(
    discretisation: Discretisation, values: Values, wanted: dict[str, Floats], drive: float
) -> None:
    """Shift each balanced unknown in `values` uniformly, until each piece has `wanted` totals."""
    # The species go first, since what they bind counts among the protons.
    for are_species in True, False:
        group = [u for u in discretisation.problem.balanced if u.is_fraction == are_species]
        if group:
            _shift_to_amounts(discretisation, group, values, wanted, drive)


def restore_fractions(discretisation: Discretisation, flat: Floats) -> Floats:
    """Return a steady state in which each piece has exactly its initial amount of each species.

    Steps that are far longer than any diffusion lose some of a species to round-off.
    """
    problem, values = discretisation.problem, discretisation.layout.unpack(flat.copy())
    areas = np.array([exact_samples(piece).areas.sum() for piece in split(problem.surface)])
    species = [unknown for unknown in problem.balanced if unknown.is_fraction]
    wanted = {f"{u.name} amount": u.value(np.zeros(1)) * areas for u in species}
    _shift_to_amounts(discretisation, species, values, wanted, 1.0)
    # More than this is no round-off, and is left for the balance error to show.
    return values.flat if np.abs(values.flat - flat).max() < _MOST_RESTORED else flat


def _shift_to_amounts(
    discretisation: Discretisation,
    balanced: list[Unknown],
    values: Values,
    wanted: dict[str, Floats],
    drive: float,
) -> None:
    """Shift some unknowns where they are free, by a chord iteration, to the `wanted` totals."""
    reference = discretisation.reference
    piece, fixed = pieces(reference.surface), discretisation.functions.unknowns.fixed

    def lacking() -> list[Any]:
        """Return what each unknown's total falls short by, on each piece or group of pieces."""
        found = discretisation.diagnostics.by_piece(reference, values.flat, drive)
        gaps = [wanted[f"{u.name} amount"] - found[f"{u.name} amount"] for u in balanced]
        return [
            np.bincount(u.group_of_each(len(gap)), gap).squeeze() if u.space == "global" else gap
            for u, gap in zip(balanced, gaps, strict=True)
        ]

    def shift(steps: list[Floats]) -> None:
        """Add to each unknown one number for each piece or group of pieces."""
        for unknown, step in zip(balanced, steps, strict=True):
            even = step if unknown.space == "global" else step[piece]
            values[unknown.name][...] += even * (1 - fixed[unknown.name])

    before = lacking()
    # A field that is far above its scale needs a larger shift, to rise above round-off.
    trials = [_SHIFT * max(1, np.abs(values[unknown.name]).max()) for unknown in balanced]
    shift([np.full_like(gap, trial) for gap, trial in zip(before, trials, strict=True)])
    gaps = lacking()
    slopes = [(old - new) / trial for old, new, trial in zip(before, gaps, trials, strict=True)]
    for correction in range(_CORRECTIONS):
        gaps = lacking() if correction else gaps
        shift([gap / slope for gap, slope in zip(gaps, slopes, strict=True)])
    if not np.isfinite(values.flat).all():
        raise SolverError("A field could not be carried over to the new mesh. Lower mesh.size.")
