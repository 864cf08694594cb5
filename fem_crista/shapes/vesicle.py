"""The spheroid with the area of a sphere, and a share of its volume."""

import math

import numpy as np

from fem_crista.inputs.key_tables import LENGTH
from fem_crista.inputs.kinds import Choice, Number, Range
from fem_crista.inputs.parameters import Key
from fem_crista.mesh.meridian import Meridian
from fem_crista.shapes.shape import Pair, Shape, arc, join_curves


def _spheroid_area(aspect: float) -> float:
    """Return the area of the spheroid with semi-axes 1, 1 and `aspect`, over 4π.

    The eccentricity is complex, so that one formula serves prolate and oblate spheroids.
    """
    eccentricity = np.sqrt(complex(1 - aspect**-2))
    ratio = (np.arcsin(eccentricity) / eccentricity).real if aspect != 1 else 1.0
    return float(1 + aspect * ratio) / 2


class Vesicle(Shape):
    """A closed spheroid with the area of a sphere of `radius`, and a given reduced volume."""

    kind = "vesicle"
    radius = Key(LENGTH, "that of the sphere of equal area.")
    reduced_volume = Key(
        Number(range=Range(0, 1, open_below=True)), "its volume over that of the sphere.", 1
    )
    shape = Key(Choice(("prolate", "oblate")), "the spheroid to start from.", "prolate")

    def meridian(self) -> Meridian:
        """Return the half ellipse, from pole to pole, with the wanted area and reduced volume."""
        aspect = self._aspect_ratio()
        equator = self.radius / math.sqrt(_spheroid_area(aspect))
        return join_curves(("", arc((0, 0), (equator, equator * aspect), (-90, 90))))

    def _aspect_ratio(self) -> float:
        """Return the polar over the equatorial semi-axis that gives the wanted reduced volume.

        It bisects the ratio's logarithm, since importing SciPy's root finders would outlast a small
        run.
        """
        if self.reduced_volume >= 1:
            return 1.0
        too_round = 1.0
        too_slender = 1e-4 if self.shape == "oblate" else 1e4
        for _ in range(60):  # enough for double precision
            aspect = math.sqrt(too_round * too_slender)
            if aspect / _spheroid_area(aspect) ** 1.5 > self.reduced_volume:
                too_round = aspect
            else:
                too_slender = aspect
        return too_round

    def typical_length(self) -> float:
        """Return the radius of the sphere of equal area, which sets the default mesh size."""
        return float(self.radius)

    def ends(self) -> tuple[str, ...]:
        return ()

    def area_and_volume(self) -> Pair:
        """Return the exact area in nm² and volume in nm³, to which the mesh is corrected."""
        area = 4 * math.pi * self.radius**2
        return area, self.reduced_volume * area * self.radius / 3
