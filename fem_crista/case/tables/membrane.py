"""The keys of [membrane]."""

from typing import Annotated, Literal

from fem_crista.inputs.key_tables import Table, Viscosity, key
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number
from fem_crista.inputs.units import Quantity


class MembraneKeys(Table):
    """The membrane at h = 0, without its species. A rigid one has no viscosities, and with no
    species it has at most a `temperature`."""

    reduced_curvature: Annotated[float | None, Number()] = key(
        "Tubes: X = C00 R. Between −1 and 1, unless there is a scaffold."
    )
    spontaneous_curvature: Annotated[
        Literal["initial"] | Quantity | None, Number(("1/nm",), words=("initial",))
    ] = key(
        "C00, or the initial shape's own curvature. Default 'initial' with a scaffold; else 0, "
        "but a tube must state this or X."
    )
    tension: Annotated[Quantity | None, Number(("pN/nm",), NOT_NEGATIVE)] = key(
        "σ0. A tube at rest takes this or κ0, and the other follows."
    )
    bending_modulus: Annotated[Quantity | None, Number(("pN*nm",), POSITIVE)] = key("κ0.")
    gaussian_modulus: Annotated[Quantity | None, Number(("pN*nm",))] = key(
        "κ_G0. It adds a constant to the energy, and acts only at hinged ends. Default 0."
    )
    bulk_viscosity: Viscosity = key("η_b, against changes of area. Required unless rigid.")
    shear_viscosity: Viscosity = key("η_s, against shear. Required unless rigid.")
    temperature: Annotated[Quantity | None, Number(("K",), POSITIVE)] = key(
        "For [energetics], mobile species and osmosis, and to give the unit kT its value."
    )
