"""The totals of the balanced unknowns: their books, and their passage to a new mesh."""

from typing import Any

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.mesh.measures import exact_samples, pieces, split
from fem_crista.models.nonlinear.diagnostics import Solution
from fem_crista.models.nonlinear.discretisation import Discretisation
from fem_crista.models.nonlinear.unknowns import Values
from fem_crista.problem.problem import Problem
from fem_crista.solvers.mass_balance import MassBalance
from fem_crista.solvers.time_stepper import TimeStep
from fem_crista.terms.built_in import Unknown

# A shift that gives the slope of an amount to about this share, and the corrections with it.
_SHIFT, _CORRECTIONS = 1e-5, 4
# A logarithm is solved to 1e-14, so less than this share of what is there cannot balance to 1e-9.
_LEAST_TURNOVER = 1e-4
_MOST_RESTORED = 1e-6
_WHOLE_WAY = TimeStep(1.0, 1.0, (1.0, -1.0, 0.0))


class Balances:
    def __init__(self, problem: Problem, initial: Solution) -> None:
        self._length = problem.scales.length
        area = _LEAST_TURNOVER * initial.totals["area"]
        self._books = {
            u: MassBalance(self._amount(u, initial), self._scaled(u, u.resting * area))
            for u in problem.balanced
        }

    def _scaled(self, field: Unknown, total: float) -> float:
        return total / (field.scale * self._length**2)

    def _amount(self, field: Unknown, solution: Solution) -> float:
        totals = solution.totals
        return self._scaled(field, totals[f"{field.name} amount"] + field.baseline * totals["area"])

    def enter(self, step: TimeStep, solution: Solution, discretisation: Discretisation) -> None:
        """`solution` must end the step that `discretisation` has solved last."""
        for field, book in self._books.items():
            escaping = discretisation.escaping(field.name, solution.flat, solution.drive)
            net = self._scaled(field, solution.totals[f"{field.name} net"] - escaping)
            gross = self._scaled(field, solution.totals[f"{field.name} gross"] + abs(escaping))
            # A species has no flows to balance at rest, so it is held against its initial amount.
            entry = _WHOLE_WAY if field.mean is not None and not step.bdf[0] else step
            book.record_step(
                entry, self._amount(field, solution), (gross + net) / 2, (gross - net) / 2
            )

    def errors(self) -> dict[str, float]:
        return {field.total_names[1]: book.error for field, book in self._books.items()}

    def state(self) -> Floats:
        return np.ravel([book.state() for book in self._books.values()])

    def restore(self, state: Floats) -> None:
        for book, row in zip(self._books.values(), state.reshape(-1, 7), strict=False):
            book.restore(row)


def keep_amounts(
    discretisation: Discretisation, values: Values, wanted: dict[str, Floats], drive: float
) -> None:
    """Shifts each balanced unknown evenly where it is free, until each piece has what it had."""
    # The species go first, since what they bind counts among the protons.
    for are_species in True, False:
        group = [u for u in discretisation.problem.balanced if (u.mean is not None) == are_species]
        if group:
            _keep(discretisation, group, values, wanted, drive)


def restore_species(discretisation: Discretisation, flat: Floats) -> Floats:
    """Steps that are far longer than any diffusion lose some of a species to round-off."""
    problem, values = discretisation.problem, discretisation.functions.unpack(flat.copy())
    areas = np.array([exact_samples(piece).areas.sum() for piece in split(problem.surface)])
    species = [unknown for unknown in problem.balanced if unknown.mean is not None]
    wanted = {f"{unknown.name} amount": float(unknown.mean or 0) * areas for unknown in species}
    _keep(discretisation, species, values, wanted, 1.0)
    # More than this is no round-off, and is left for the balance error to show.
    return values.flat if np.abs(values.flat - flat).max() < _MOST_RESTORED else flat


def _keep(
    discretisation: Discretisation,
    balanced: list[Unknown],
    values: Values,
    wanted: dict[str, Floats],
    drive: float,
) -> None:
    reference = discretisation.reference
    piece, fixed = pieces(reference.surface), discretisation.functions.fixed

    def lacking() -> list[Any]:
        found = discretisation.diagnostics.by_piece(reference, values.flat, drive)
        gaps = [wanted[f"{u.name} amount"] - found[f"{u.name} amount"] for u in balanced]
        return [
            np.bincount(u.group_of_each(len(gap)), gap).squeeze() if u.space == "global" else gap
            for u, gap in zip(balanced, gaps, strict=True)
        ]

    def shift(steps: list[Floats]) -> None:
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
