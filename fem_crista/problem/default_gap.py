"""The default of contact.gap, for a case in which contact is on although it has no [contact]."""

from fem_crista.configuration.ends import Ends
from fem_crista.contact.penalty import ContactSearch, Obstacles
from fem_crista.contact.rays import mirror_images
from fem_crista.errors import InputError
from fem_crista.mesh.sizing_function import Sizing
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import point_text

_BILAYER = 4.0  # nm: the distance between the mid-surfaces of two bilayers that touch
_SHARE_OF_LEAST = 0.9  # of the least distance, so that rounding leaves the sheets clear
_LEAST_GAP = 0.25  # nm. The search for contact moves in strides of about a third of the gap


def default_gap(
    origin: str, surface: Surface, sizing: Sizing, ends: Ends, warnings: list[str]
) -> float:
    """Return the gap in nm that the sheets keep: a bilayer, or less if two of them start closer.

    Raises InputError, which names the case's `origin`, if two sheets all but touch.
    """
    gap, images, found = _BILAYER, mirror_images(surface, ends.mirror_axes), None
    # A smaller gap has more samples, which may find a still smaller distance.
    while (
        search := ContactSearch(Obstacles(surface, sizing, gap, images, None), surface.points)
    ).least < gap:
        gap = float(f"{_SHARE_OF_LEAST * search.least:.2g}")
        place = point_text(surface.points[surface.cells[search.closest_cell]].mean(axis=0))
        found = f"Two sheets start {search.least:.2g} nm apart near {place} nm."
        if gap < _LEAST_GAP:
            raise InputError(
                f"{origin}: geometry.file: {found} Contact cannot keep them apart as water moves "
                "them. Mend that place, or change geometry.smoothing."
            )
    if found:
        warnings.append(
            f"{found} So contact.gap is {gap:g} nm, and not a bilayer's {_BILAYER:g} nm."
        )
    return gap
