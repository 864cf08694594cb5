"""A cylinder on its junction, closed by a hemisphere."""

from fem_crista.mesh.meridian import Meridian
from fem_crista.mesh.sizing_function import Feature
from fem_crista.shapes.shape import arc, joined
from fem_crista.shapes.tube import Tube

# The force that holds the tip makes the curvature there singular.
_TIP_REFINEMENT = 6


class CappedTube(Tube):
    kind, holds_tip = "capped_tube", True

    def meridian(self) -> Meridian:
        cap = arc((0, self.length), (self.radius, self.radius), (0, 90))
        return joined(("tube", super().meridian().at), ("cap", cap))

    def ends(self) -> tuple[str, ...]:
        return ("junction",)

    def wall_height(self) -> float:
        """A cap narrows to nothing without being a neck."""
        return float(self.length)

    def features(self, size: float) -> list[Feature]:
        return [Feature(size / _TIP_REFINEMENT, 0, self.length + self.radius, 0.0)]
