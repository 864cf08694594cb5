"""The convergence test of Newton's method: each unknown's correction beside its tolerance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_crista.discretisation.functions import Functions
from fem_crista.frames import Floats


class CorrectionSizes(NamedTuple):
    """Maximum norms over all ranks, with one entry for each unknown that has an `Accuracy`.

    Attributes:
        correction: The size of Newton's next correction.
        change: The size of the unknown's change in the time step, after that correction.
        size: The size of the unknown itself, after that correction.
        from_guess: The distance from the step's first guess, after that correction.
    """

    correction: Floats
    change: Floats
    size: Floats
    from_guess: Floats


def measure_correction(
    functions: Functions, corrections: Sequence[Floats], guess: Floats | None
) -> CorrectionSizes:
    """Return the sizes of a Newton correction to the loaded state. This is collective.

    Args:
        functions: They hold the present iterate, and the state before the step.
        corrections: This rank's own part of the correction, for each function of unknowns.
        guess: This rank's array of the nodal unknowns' first guess. With None, `from_guess`
            is the whole change.
    """
    holders, rows = functions.unknowns, []
    previous = holders.previous()
    for unknown in functions.problem.unknowns.values():
        if not unknown.solver.accuracy:
            continue
        number, columns, index = holders.position(unknown.name)
        before, present = previous[number], holders.solved_for[number].x.array
        first = guess if guess is not None and unknown.space == "nodes" else before
        correction, now, past, guessed = (
            array[: len(corrections[number])].reshape(-1, columns)[:, index]
            for array in (corrections[number], present, before, first)
        )
        after = unknown.for_error_norm(now - correction)
        if unknown.is_fraction:
            correction = unknown.for_error_norm(now) - after
        change = after - unknown.for_error_norm(past)
        from_guess = change if guess is None else after - guessed
        rows.append([np.abs(x).max(initial=0) for x in (correction, change, after, from_guess)])
    return CorrectionSizes(*np.max(functions.spaces.comm.allgather(rows), axis=0).T)


def tight_tolerance(functions: Functions, sizes: CorrectionSizes) -> Floats:
    """Return the correction that each judged unknown's `Accuracy` allows, near round-off."""
    unknowns = functions.problem.unknowns.values()
    of_change, of_size, of_scale, of_rate = np.transpose(
        [unknown.solver.accuracy for unknown in unknowns if unknown.solver.accuracy]
    )
    rate = functions.step.bdf.value[0]
    return of_change * sizes.change + of_size * sizes.size + of_scale + of_rate * rate
