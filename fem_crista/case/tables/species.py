"""The keys of an entry of [[species]]."""

import re
from typing import Annotated

from fem_crista.case.tables.placement import Place
from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import Curvature, key, required
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number, Range
from fem_crista.inputs.units import Quantity


class SpeciesKeys(Place):
    """A lipid or a protein. With a `diffusivity` it is mobile, and else it is fixed. It is
    placed with the same keys as the sources: a mobile one at the start, and with none evenly."""

    name: Annotated[str, kinds.Name()] = required("For the outputs, and for what follows it.")
    fraction: Annotated[float | None, Number(range=Range(0, 1, open_below=True))] = key(
        "Of the area. Mobile: its mean. Fixed: its peak, unless `file` lists the proteins."
    )
    molecular_area: Annotated[Quantity | None, Number(("nm^2",), POSITIVE)] = key(
        "a. Required if it is mobile or listed in a `file`; else it only gives the count."
    )
    curvature: Curvature = key("What it adds to C0 at a fraction of 1. Default 0.")
    bending: Annotated[float, Number()] = key("Likewise, δκ/κ0.", 0.0)
    gaussian_modulus: Annotated[Quantity | None, Number(("pN*nm",))] = key(
        "Likewise, what it adds to κ_G. Default 0."
    )
    diffusivity: Annotated[Quantity | None, Number(("nm^2/s",), POSITIVE)] = key("D_φ.")
    interaction: Annotated[float | None, Number()] = key(
        "Mobile: χ. Above 2 it can demix by itself. Default 0."
    )
    gradient_stiffness: Annotated[Quantity | None, Number(("pN*nm",), NOT_NEGATIVE)] = key(
        "Mobile: b, which gives a domain's edge its width and its line tension. Default 0."
    )
    noise: Annotated[float | None, Number(range=Range(0, 1))] = key(
        "Mobile: the rms of a smooth, repeatable disturbance of ln(φ / (1 − φ)) at the start, "
        "from which domains can grow. Default 0."
    )

    @property
    def is_mobile(self) -> bool:
        """Whether the species diffuses, as opposed to being fixed to the membrane."""
        return self.diffusivity is not None

    @property
    def label(self) -> str:
        """The name as the outputs spell it, with "_" for all but letters and digits."""
        return re.sub(r"\W+", "_", self.name.strip())

    @property
    def output(self) -> str:
        """The name of the species' area fraction, in the outputs and in a term's `State`."""
        return f"{self.label}_fraction"
