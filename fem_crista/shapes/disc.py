"""A flat patch, with the matrix above it."""

from fem_crista.inputs.key_tables import LENGTH
from fem_crista.inputs.parameters import Key
from fem_crista.mesh.meridian import Meridian
from fem_crista.shapes.shape import Shape, joined, line

# It has no curvature of its own. What grows from it is usually smaller than this share of it.
_TYPICAL_SHARE = 0.25


class Disc(Shape):
    kind = "disc"
    radius = Key(LENGTH, "of the rim, which is the junction.")

    def meridian(self) -> Meridian:
        return joined(("", line((self.radius, 0), (0, 0))))

    def typical_length(self) -> float:
        return _TYPICAL_SHARE * self.radius

    def ends(self) -> tuple[str, ...]:
        return ("junction",)
