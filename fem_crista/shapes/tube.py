"""A cylinder with two open ends."""

import math

from fem_crista.inputs.key_tables import LENGTH
from fem_crista.inputs.parameters import Key
from fem_crista.mesh.meridian import Meridian
from fem_crista.shapes.shape import Shape, join_curves, line


class Tube(Shape):
    """A cylinder about the z axis, from the junction at z = 0 to the open tip at z = `length`."""

    kind = "tube"
    length = Key(LENGTH, "the length of the cylinder, without any cap.")
    radius = Key(LENGTH, "R.")

    def meridian(self) -> Meridian:
        """Return the straight line r = `radius`, as the region "tube"."""
        return join_curves(("tube", line((self.radius, 0), (self.radius, self.length))))

    def typical_length(self) -> float:
        """Return the tube's radius, which sets the default mesh size."""
        return float(self.radius)

    def wall_height(self) -> float:
        """Return infinity, so that bumps and necks are reported along the whole tube."""
        return math.inf
