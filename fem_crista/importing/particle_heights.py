"""How high particles lie above a membrane, and whether they lie at one height.

One kind of protein has its centre at one height. That is the evidence by which a list's frame and
the axis of its reference are judged.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.closest_points import FlatLocator
from fem_crista.mesh.ray_hits import Screen
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

# In nm. The centre of an ATP synthase's head lies about 12 nm from the middle of the membrane. No
# protein of a crista is much taller, and the quartiles of one kind's heights are not far apart.
SYNTHASE_HEIGHT, TALLEST, MOST_SCATTER = 12.0, 15.0, 6.0
SAME_PLACE = 2.0  # nm: the smoothing moves a surface by less
FEWEST = 8  # particles whose scatter means something
DECISIVE = 3.0  # a difference in the `evidence`: odds of 20 to 1
_TRIED = 300  # particles that are enough to test a hypothesis
_RANGE = 25.0  # nm: a particle that is farther off says nothing about its height
_STRAYS = 0.1  # the share of a list that is expected to be false picks


class Spread(NamedTuple):
    """The median of some heights, and their interquartile range, in nm."""

    median: float
    scatter: float

    @classmethod
    def of(cls, heights: Floats) -> "Spread":
        low, median, high = np.quantile(heights, [0.25, 0.5, 0.75])
        return cls(float(median), float(high - low))

    @property
    def is_plausible(self) -> bool:
        return self.median <= TALLEST and self.scatter <= MOST_SCATTER


def sampled(rows: Floats) -> Floats:
    """Return at most a few hundred rows, spread evenly over a list."""
    return rows[:: 1 + len(rows) // _TRIED]


def evidence(heights: Floats) -> float:
    """Return the log-likelihood ratio of particles at one height, against particles at random.

    The model is a Gaussian of heights with a uniform background of strays, at its best mean and
    width. Particles that are far from the membrane count neither for it nor against it.
    """
    counts, edges = np.histogram(heights[heights < _RANGE], 500, (0, _RANGE))
    means, widths = (
        np.arange(0, TALLEST + 0.1, 0.1)[:, None],
        np.geomspace(0.3, 3, 6)[:, None, None],
    )
    gaussians = np.exp(-(((edges[1:] - means) / widths) ** 2) / 2) / (np.sqrt(2 * np.pi) * widths)
    return float((np.log(_STRAYS + (1 - _STRAYS) * _RANGE * gaussians) @ counts).max())


class Membrane:
    """Flat triangles, with the queries that the placing of particles needs."""

    def __init__(self, mesh: Triangles) -> None:
        self.mesh, self._locator = mesh, FlatLocator(mesh, 2)
        self._normals = unit(mesh.area_vectors)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.mesh)

    def closest(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the vector to each point from its closest place, and the normal at that place."""
        faces, weights = self._locator.locate(points, np.zeros_like(points))
        places = (weights[:, None] @ self.mesh.points[self.mesh.faces[faces]])[:, 0]
        return points - places, self._normals[faces]

    def distances(self, points: Floats) -> Floats:
        return norm(self.closest(points)[0])

    def within_range(self, points: Floats) -> Mask:
        """Return which points lie in or near the membrane's bounding box."""
        low, high = self.mesh.points.min(axis=0), self.mesh.points.max(axis=0)
        return ((low - _RANGE < points) & (points < high + _RANGE)).all(axis=1)

    def fit(self, points: Floats) -> tuple[float, Spread | None]:
        """Return the `evidence` of the points that lie near, and the spread of their heights."""
        if not len(near := points[self.within_range(points)]):
            return 0.0, None
        heights = self.distances(sampled(near))
        return evidence(heights) * len(near) / len(heights), Spread.of(heights)

    def along(self, points: Floats, headings: Floats, reach: float) -> tuple[Floats, Floats]:
        """Cast a ray from each point, and return the point's height over the sheet that it meets.

        The height is infinite if the ray meets none within `reach`. The second array holds that
        sheet's normals, turned towards the points.
        """
        if not len(points):
            return np.empty(0), np.empty((0, 3))
        lengths = self._screen.cast(points, headings, SAME_PLACE / 10, reach)[1]
        normals, met = -headings, np.isfinite(lengths)
        if met.any():
            hits = points[met] + lengths[met, None] * headings[met]
            faces, weights = self._locator.locate(hits, np.zeros_like(hits))
            at_corners = self.mesh.normals[self.mesh.faces[faces]]
            normals[met] = unit((weights[:, None] @ at_corners)[:, 0])
        cosines = dot(normals, headings)
        return lengths * np.where(met, np.abs(cosines), 1), -np.sign(cosines)[:, None] * normals
