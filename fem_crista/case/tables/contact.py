"""The keys of [contact]."""

from typing import Annotated

from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import LENGTH, File, Table, key, required
from fem_crista.inputs.units import Quantity


class ContactKeys(Table):
    """Nonlinear: facing parts of the membrane, on either side, keep their distance."""

    gap: Annotated[Quantity, LENGTH] = required("The least distance between mid-surfaces.")
    wall: File = key(
        "A fixed surface that is kept at the gap too: a CSV profile (z, r) with its rows in "
        "order, or on triangles also a mesh file."
    )
    wall_unit: Annotated[str | None, kinds.LengthUnit()] = key(
        "Of `wall`, unless its CSV header states one. Default `geometry.unit`, or else nm."
    )
