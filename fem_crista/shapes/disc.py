"""A flat patch, with the matrix above it."""

from fem_crista.inputs.key_tables import LENGTH
from fem_crista.inputs.parameters import Key
from fem_crista.mesh.meridian import Meridian
from fem_crista.shapes.shape import Shape, join_curves, line

# A disc has no curvature. What grows from it is usually smaller than this share of its radius.
_TYPICAL_SHARE = 0.25


class Disc(Shape):
    """A flat circular patch in the plane z = 0, whose rim is the junction."""

    kind = "disc"
    radius = Key(LENGTH, "of the rim, which is the junction.")

    def meridian(self) -> Meridian:
        """Return the straight line from the rim to the axis, so that the normal points up."""
        return join_curves(("", line((self.radius, 0), (0, 0))))

    def typical_length(self) -> float:
        """Return a share of the disc's radius, as a guess at the size of a bud that grows on it."""
        return _TYPICAL_SHARE * self.radius

    def ends(self) -> tuple[str, ...]:
        return ("junction",)
