"""The proteins of one list, each with the place on the membrane that it stands on."""

from dataclasses import dataclass

from fem_crista.frames import Floats
from fem_crista.mesh.triangles import Mask


@dataclass(frozen=True)
class ListedProteins:
    """The proteins of one list, in the list's order. Places are in nm, in the geometry's frame.

    Attributes:
        points: Rows of (x, y, z), as the list gives them.
        feet: The point of each protein's own sheet under that protein.
        centres: The centre of each protein's Gaussian spot, whose nearest sheet is its own.
        is_kept: Whether each protein counts in the case.
    """

    points: Floats
    feet: Floats
    centres: Floats
    is_kept: Mask
