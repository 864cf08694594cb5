"""The sizing function of a mesh: how long its edges should be, from place to place."""

import math
from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.meridian import GRADATION

# Cells follow a spot until it has shrunk to this share of its width.
_MOST_SQUEEZE = 0.1


@dataclass(frozen=True)
class Feature:
    """A place where the mesh is refined. All lengths are in nm.

    Edges are at most `size` long within `reach` of the height z, or of the ring (r, z) if r is
    given. A `carried` feature starts there, and then moves and shrinks with the membrane. A
    `pulled` feature is a single material point, which keeps its size wherever it goes.
    """

    size: float
    reach: float
    z: float
    r: float | None = None
    carried: bool = False
    pulled: bool = False

    def sizes(self, points: Floats) -> Floats:
        """Return the edge length that this feature allows at each (r, z) or (x, y, z) point.

        It is `size` within `reach`, and grows linearly with the distance beyond.
        """
        radial = 0.0 if self.r is None else np.linalg.norm(points[:, :-1], axis=1) - self.r
        distance = np.hypot(radial, points[:, -1] - self.z)
        return self.size + GRADATION * np.maximum(distance - self.reach, 0)


@dataclass(frozen=True)
class Sizing:
    """A mesh's sizing function: call it for the wanted edge lengths. All lengths are in nm.

    Edges are `size` long, and shorter in proportion at `features` and at radii of curvature below
    `length`. The features' sizes are those for `size` = `default`, so halving `size` halves every
    edge.

    An imported mesh begins as fine everywhere as its finest feature needs, and may be nearly flat.
    When it is remeshed, edges may be `slack` times as long, and may turn by `least_turn` radians.
    """

    size: float
    default: float
    length: float
    features: tuple[Feature, ...] = ()
    slack: float = 1.0
    least_turn: float = 0.0
    thinnest_layer: float = math.inf  # the width of the thinnest boundary layer among the features

    @property
    def sharp_radius(self) -> float:
        """The radius of curvature below which edges shrink in proportion, in nm."""
        longest = self.size * self.slack
        return min(self.length, longest / self.least_turn) if self.least_turn else self.length

    @property
    def turn(self) -> float:
        """The most that the surface turns along an edge, in radians."""
        return self.size * self.slack / self.sharp_radius

    @property
    def coarseness(self) -> float:
        """The longest edge over the typical radius `length`, for estimates of errors.

        It is at most 1, since a ring about the axis has at least six edges.
        """
        return min(self.size * self.slack / self.length, 1.0)

    def __call__(
        self,
        points: Floats,
        curvedness: Floats | float,
        origin: Floats | None = None,
        squeeze: Floats | float = 1.0,
    ) -> Floats:
        """Return the wanted edge length at each point, given √(c1² + c2²) there as `curvedness`.

        On a membrane that has moved, `origin` is where each point was at the start, and `squeeze`
        is the factor by which lengths at that point have changed since.
        """
        sizes = np.full(len(points), self.default * self.slack)
        sizes /= np.maximum(1, self.sharp_radius * curvedness)
        for feature in self.features:
            if feature.pulled and origin is not None:
                pulled_point = points[feature.sizes(origin).argmin()]
                wanted = feature.size + GRADATION * np.linalg.norm(points - pulled_point, axis=1)
            elif feature.carried and origin is not None:
                wanted = feature.sizes(origin)
                wanted = wanted - feature.size * (1 - np.clip(squeeze, _MOST_SQUEEZE, 1))
            else:
                wanted = feature.sizes(points)
            sizes = np.minimum(sizes, wanted)
        return sizes * self.size / self.default
