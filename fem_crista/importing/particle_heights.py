"""Heights of particles above a membrane, and a test of whether they all lie at one height.

One kind of protein has its centre at one height. A likelihood-ratio test of that is the evidence by
which a list's frame, and the axis of its reference, are judged.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.closest_points import FlatLocator
from fem_crista.mesh.ray_hits import RayCaster
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

SYNTHASE_HEIGHT = 12.0  # nm, from the middle of the membrane to the centre of a synthase's head
MAX_PROTEIN_HEIGHT = 15.0  # nm: no protein of a crista is much taller than an ATP synthase
MAX_SCATTER = 6.0  # nm: the most between the quartiles of one kind of protein's heights
POSITION_TOLERANCE = 2.0  # nm: the smoothing moves a surface by less
MIN_PARTICLES = 8  # whose scatter means something
DECISIVE_LOG_RATIO = 3.0  # a difference of log-likelihoods that gives odds of 20 to 1

_MAX_SAMPLE_SIZE = 300  # particles, which are enough to test a hypothesis
_MAX_HEIGHT = 25.0  # nm: a particle that is farther off says nothing about its height
_FALSE_PICK_SHARE = 0.1  # that is expected in a list
_HISTOGRAM_BINS = 500
# In nm: the means and the standard deviations over which the likelihood is maximised.
_TRIAL_MEANS = np.arange(0, MAX_PROTEIN_HEIGHT + 0.1, 0.1)
_TRIAL_SIGMAS = np.geomspace(0.3, 3, 6)


class HeightSpread(NamedTuple):
    """The median and the interquartile range of particles' heights above a membrane, in nm."""

    median: float
    scatter: float  # the interquartile range

    @classmethod
    def of(cls, heights: Floats) -> Self:
        """Return the median and the interquartile range of `heights`."""
        low, median, high = np.quantile(heights, [0.25, 0.5, 0.75])
        return cls(float(median), float(high - low))

    @property
    def is_plausible(self) -> bool:
        """Whether the heights are low enough, and alike enough, for one kind of protein."""
        return self.median <= MAX_PROTEIN_HEIGHT and self.scatter <= MAX_SCATTER


def subsample(rows: Floats) -> Floats:
    """Return at most 300 rows of an array, taken at equal steps."""
    return rows[:: 1 + len(rows) // _MAX_SAMPLE_SIZE]


def one_height_log_ratio(heights: Floats) -> float:
    """Return the log-likelihood ratio of particles at one height, against particles at random.

    The first model is a Gaussian of `heights`, in nm, mixed with a uniform background of false
    picks. Its best mean and width are found by a grid search. The second model is uniform.
    Particles that are far from the membrane count for neither.
    """
    counts, edges = np.histogram(heights[heights < _MAX_HEIGHT], _HISTOGRAM_BINS, (0, _MAX_HEIGHT))
    means = _TRIAL_MEANS[:, None]
    sigmas = _TRIAL_SIGMAS[:, None, None]
    z_scores = (edges[1:] - means) / sigmas  # (sigma, mean, bin)
    gaussians = np.exp(-(z_scores**2) / 2) / (np.sqrt(2 * np.pi) * sigmas)
    density_ratios = _FALSE_PICK_SHARE + (1 - _FALSE_PICK_SHARE) * _MAX_HEIGHT * gaussians
    return float((np.log(density_ratios) @ counts).max())


class MembraneLocator:
    """Closest-point and ray queries on a membrane of flat triangles, to place particles on it.

    Points are arrays (n, 3), and all lengths are in nm.
    """

    def __init__(self, mesh: Triangles) -> None:
        self.mesh = mesh
        self._locator = FlatLocator(mesh, 2)
        self._face_normals = unit(mesh.area_vectors)

    @cached_property
    def _ray_caster(self) -> RayCaster:
        """The search structure for rays to the membrane, which is built at its first use."""
        return RayCaster(self.mesh)

    def _interpolate_at_closest(self, points: Floats, vertex_vectors: Floats) -> Floats:
        """Interpolate vectors at the vertices, at the membrane's closest spot to each point."""
        faces, barycentric = self._locator.locate(points, np.zeros_like(points))
        return (barycentric[:, None] @ vertex_vectors[self.mesh.faces[faces]])[:, 0]

    def offsets(self, points: Floats) -> Floats:
        """Return the vector to each point from the closest point of the membrane."""
        return points - self._interpolate_at_closest(points, self.mesh.points)

    def distances(self, points: Floats) -> Floats:
        """Return the distance from each point to the closest point of the membrane."""
        return norm(self.offsets(points))

    def closest_normals(self, points: Floats) -> Floats:
        """Return the unit normal of the membrane's face that is closest to each point."""
        faces, _ = self._locator.locate(points, np.zeros_like(points))
        return self._face_normals[faces]

    def near_bounding_box(self, points: Floats) -> Mask:
        """Return whether each point lies in the membrane's bounding box, widened by 25 nm."""
        low = self.mesh.points.min(axis=0) - _MAX_HEIGHT
        high = self.mesh.points.max(axis=0) + _MAX_HEIGHT
        return ((low < points) & (points < high)).all(axis=1)

    def score_heights(self, points: Floats) -> tuple[float, HeightSpread | None]:
        """Score how well picked particles, at `points`, share one distance from the membrane.

        Returns:
            The log-likelihood ratio against points at random, scaled up from a subsample, and the
            spread of the heights. With no point near the membrane, those are 0 and None.
        """
        near = points[self.near_bounding_box(points)]
        if not len(near):
            return 0.0, None
        heights = self.distances(subsample(near))
        return one_height_log_ratio(heights) * len(near) / len(heights), HeightSpread.of(heights)

    def heights_along_rays(
        self, points: Floats, directions: Floats, max_length: float
    ) -> tuple[Floats, Floats]:
        """Cast a ray from each point, and measure the point's height over the sheet that is hit.

        Returns:
            The height along the sheet's normal, which is infinite if the ray hits nothing within
            `max_length`; and that unit normal, turned towards the point.
        """
        if not len(points):
            return np.empty(0), np.empty((0, 3))
        _, lengths = self._ray_caster.cast(points, directions, POSITION_TOLERANCE / 10, max_length)
        has_hit = np.isfinite(lengths)
        normals = -directions
        if has_hit.any():
            hits = points[has_hit] + lengths[has_hit, None] * directions[has_hit]
            normals[has_hit] = unit(self._interpolate_at_closest(hits, self.mesh.normals))
        cosines = dot(normals, directions)
        heights = lengths * np.where(has_hit, np.abs(cosines), 1)
        return heights, -np.sign(cosines)[:, None] * normals
