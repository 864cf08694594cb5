"""What must move with the free keys of a fit: the length of the run, and the defaults."""

import math
from collections.abc import Collection

from fem_crista.case.keys import value_at
from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError
from fem_crista.parallel import root_broadcaster
from fem_crista.problem.setup import set_up
from fem_crista.starts import read_start

# The keys whose defaults follow from the shape, which a fit may change.
_SHAPE_DEFAULTS = ("mesh.size", "model.anchoring_length")
# A drive that is this much faster than the one stated is a stray trial, and a costly one.
_MAX_LENGTHENING = 10
# A run with adaptive steps is lengthened in multiples of a period over this number.
_PARTS_OF_PERIOD = 100


def lasting_until(case: Case, time: float) -> Case:
    """Return the case with more `time.periods`, if its run would end before a `time` in s.

    A run of a given number of periods becomes shorter when a fit makes its drive faster.
    """
    periods = case.time.periods
    if periods is None:
        return case
    times = schedule(case)
    if times.duration >= time * (1 - 1e-12):  # to within round-off
        return case
    if time > _MAX_LENGTHENING * times.duration:
        raise InputError(
            f"{case.origin}: time.periods: the run would end at {times.duration:g} s, long before "
            f"the data do at {time:g} s. Give time.duration in its place."
        )
    # By whole steps, so that the earlier ones stay as they are and the last is no sliver.
    step = times.step or times.duration / periods / _PARTS_OF_PERIOD
    end = math.ceil(time / step) * step
    return with_values(case, {"time.periods": float(f"{periods * end / times.duration:.14g}")})


def with_fresh_defaults(case: Case, stated: Case, free: Collection[str]) -> Case:
    """Return a fitted case with its default mesh size and anchoring length worked out anew.

    A key stays as it is if the user's case `stated` gives it, or if it is among the `free` keys.
    """
    still_open = [k for k in _SHAPE_DEFAULTS if value_at(stated, k) is None and k not in free]
    fresh = with_values(case, dict.fromkeys(still_open))
    return set_up(fresh, share=root_broadcaster(), start=read_start(fresh)).case
