"""Whether a case gives its protons as a pH, and the surface density that this implies."""

from fem_crista.case.schema import Case
from fem_crista.inputs.units import in_unit


def has_ph(case: Case) -> bool:
    """Whether a case gives the protons' baseline as a pH."""
    return case.protons is not None and case.protons.ph is not None


def resting_density(case: Case) -> float:
    """Return the baseline H per nm²: the free protons in protons.layer of water at protons.ph."""
    keys = case.protons
    assert keys is not None and keys.ph is not None and keys.layer is not None
    return in_unit(10**-keys.ph, "M", "1/nm^3") * keys.layer
