"""How a case describes its protons: as a pH or not, and on the membrane or in the lumen."""

from fem_crista.case.schema import Case
from fem_crista.case.tables.protons import BufferKeys
from fem_crista.inputs.units import in_unit

PROTONS_IN_LUMEN = "H[lumen]"  # the name of their unknown


def has_ph(case: Case) -> bool:
    """Whether a case gives the protons' baseline as a pH."""
    return case.protons is not None and case.protons.ph is not None


def has_lumen_protons(case: Case) -> bool:
    """Whether free protons are a solute of the lumen, so that its pH can change."""
    return case.protons is not None and case.protons.lumen_diffusivity is not None


def has_surface_protons(case: Case) -> bool:
    """Whether a case has the paper's protons h, which lie on the membrane."""
    if case.protons is None:
        return False
    return case.protons.lumen_diffusivity is None or case.protons.layer is not None


def felt_protons(case: Case) -> str:
    """Return the name of the unknown protons that enzymes feel and move: the surface's, if any.

    With a pH, either unknown is stored as the logarithm of its ratio to its value at rest.
    """
    return "h" if has_surface_protons(case) else PROTONS_IN_LUMEN


def dissolved_buffers(case: Case) -> dict[int, BufferKeys]:
    """Return the buffers that are dissolved in the lumen, by their index in protons.buffers."""
    buffers = enumerate(case.protons.buffers if case.protons else ())
    return {index: buffer for index, buffer in buffers if buffer.diffusivity is not None}


def resting_density(case: Case) -> float:
    """Return the baseline H per nm²: the free protons in protons.layer of water at protons.ph."""
    keys = case.protons
    assert keys is not None and keys.ph is not None and keys.layer is not None
    return in_unit(10**-keys.ph, "M", "1/nm^3") * keys.layer
