"""A cylinder on its junction, closed by a hemisphere."""

from fem_crista.mesh.meridian import Meridian
from fem_crista.mesh.sizing_function import Feature
from fem_crista.shapes.shape import arc, join_curves
from fem_crista.shapes.tube import Tube

# The force that holds the tip makes the curvature there singular.
_TIP_REFINEMENT = 6


class CappedTube(Tube):
    """A cylinder from the junction at z = 0, closed by a hemisphere whose pole keeps its height."""

    kind = "capped_tube"
    holds_tip = True

    def meridian(self) -> Meridian:
        """Return a straight line and a quarter circle, as the regions "tube" and "cap"."""
        cap = arc((0, self.length), (self.radius, self.radius), (0, 90))
        return join_curves(("tube", super().meridian().at), ("cap", cap))

    def ends(self) -> tuple[str, ...]:
        return ("junction",)

    def wall_height(self) -> float:
        """Return the height at which the cap starts, so that the cap is not reported as a neck."""
        return float(self.length)

    def features(self, size: float) -> list[Feature]:
        """Return a refinement of the mesh at the cap's pole, below the default edge `size`."""
        return [Feature(size / _TIP_REFINEMENT, 0, self.length + self.radius, 0.0)]
