"""The steady version of a case, about which stability, responses and branches are computed."""

from fem_crista.case.model_kinds import model_kind
from fem_crista.case.schema import Case
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError

ONLY_AXISYMMETRIC = "Only axisymmetric modes were examined."
_KEYS_OF_RUNS_IN_TIME = ("drive", "output", "pull.speed", "initial.time")


def steady_case(case: Case, without: tuple[str, ...] = ()) -> Case:
    """Return a copy of a case that asks for the steady state at full drive.

    `without` names further tables or keys to remove from the copy.
    """
    removed = dict.fromkeys(_KEYS_OF_RUNS_IN_TIME + without)
    return with_values(case, {"time": {"steady": True}} | removed)


def domain_of_modes(case: Case, axisymmetric_only: bool) -> str | None:
    """Return "surface" if a case's modes are to be found on triangles, or None for its own domain.

    An axisymmetric shape may be unstable to modes that are not, so the whole surface is the rule.
    """
    if axisymmetric_only and case.model.domain == "surface":
        raise InputError(
            f'{case.origin}: model.domain: only an "axisymmetric" case can be kept to '
            "axisymmetric modes. Change the domain, or drop that option."
        )
    return "surface" if model_kind(case).has_surface_modes and not axisymmetric_only else None
