"""What must move with the free keys of a fit: the length of the run, and the defaults."""

import math
from collections.abc import Collection

from fem_crista.case.keys import value_at
from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError
from fem_crista.problem.setup import set_up
from fem_crista.results.parallel import shared

_SHAPE_DEFAULTS = ("mesh.size", "model.anchoring_length")
# A drive that is this much faster than the one stated is a stray trial, and a costly one.
_MAX_LENGTHENING = 10


def lasting_until(case: Case, time: float) -> Case:
    """With more periods, if those that the case states end before `time`."""
    periods = case.time.periods
    if periods is None or (times := schedule(case)).duration >= time * (1 - 1e-12):
        return case
    if time > _MAX_LENGTHENING * times.duration:
        raise InputError(
            f"{case.origin}: time.periods: the run would end at {times.duration:g} s, long before "
            f"the data do at {time:g} s. Give time.duration in its place."
        )
    # By whole steps, so that the earlier ones stay as they are and the last is no sliver.
    step = times.step or times.duration / periods / 100
    end = math.ceil(time / step) * step
    return with_values(case, {"time.periods": float(f"{periods * end / times.duration:.14g}")})


def with_own_defaults(case: Case, stated: Case, free: Collection[str]) -> Case:
    """`case` with the defaults of its own shape, for those that `stated` leaves open."""
    still_open = [k for k in _SHAPE_DEFAULTS if value_at(stated, k) is None and k not in free]
    return set_up(with_values(case, dict.fromkeys(still_open)), share=shared()).case
