"""The keys of [coupling]."""

from typing import Annotated, Literal

from fem_crista.inputs.key_tables import DENSITY, Name, Table, key
from fem_crista.inputs.kinds import POSITIVE, Number
from fem_crista.inputs.units import Quantity


class CouplingKeys(Table):
    """How protons change the membrane: each change is that at h = `reference`, or that from none
    to all of the sites of `buffer` being protonated."""

    reference: Annotated[Quantity | None, Number(DENSITY, POSITIVE)] = key(
        "The proton density that the changes refer to. Per length only on tubes."
    )
    buffer: Name = key("In place of `reference`: the name of one of `protons.buffers`.")
    tension: Annotated[float, Number()] = key("δσ/σ0.", 0.0)
    curvature: Annotated[Quantity | float, Number(("", "1/nm"))] = key(
        "δC0 with a unit; on tubes also R δC0 as a plain number.", 0.0
    )
    bending: Annotated[Literal["stationary"] | float, Number(words=("stationary",))] = key(
        "δκ/κ0. On tubes, 'stationary' picks the value that drives no flow (w_h = 0).", 0.0
    )
