"""The keys of [model]: the equations, the constraints and the scaffold."""

from typing import Annotated, Literal

from fem_crista.inputs.key_tables import (
    Size,
    Switch,
    Table,
    key,
    one_of,
)
from fem_crista.inputs.kinds import Number
from fem_crista.inputs.units import Quantity


class ConstraintKeys(Table):
    """The keys of [model] that constrain the area and the volume."""

    area: Annotated[
        Literal["free", "fixed", "inextensible"], one_of("free", "fixed", "inextensible")
    ] = key("Keep the total area, or the area of every patch.", "free")
    volume: Annotated[Literal["free", "fixed"], one_of("free", "fixed")] = key(
        "Keep the enclosed volume.", "free"
    )
    pressure: Annotated[Quantity | None, Number(("pN/nm^2",))] = key(
        "With a free volume: the lumen's pressure minus the matrix's."
    )


class ScaffoldKeys(Table):
    """The keys of [model] for a scaffold, which ties the membrane to its initial shape."""

    scaffold: Switch = key("Proteins hold the initial shape at h = 0 and with no pressure.", False)
    anchoring_length: Size = key(
        "The scaffold's stiffness is κ0 over this length to the fourth power. "
        "The default is the shape's typical radius of curvature."
    )


class _Equations(Table):
    """The keys of [model] that choose the mechanics and the kind of mesh."""

    mechanics: Annotated[
        Literal["linear", "nonlinear", "rigid"], one_of("linear", "nonlinear", "rigid")
    ] = key("First order in the couplings, large deformations, or a shape that stays.", "linear")
    domain: Annotated[Literal["axisymmetric", "surface"], one_of("axisymmetric", "surface")] = key(
        "A meridian, or triangles. A 3D mesh defaults to 'surface'.", "axisymmetric"
    )


class Model(ScaffoldKeys, ConstraintKeys, _Equations):
    """Which equations are solved."""
