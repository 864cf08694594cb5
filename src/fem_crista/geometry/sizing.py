"""How long the edges of a mesh should be, from the case's own lengths."""

from dataclasses import dataclass

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.frames import Floats
from fem_crista.geometry.meridian import GRADATION

# Default edge lengths over the shape's typical length, and over a Gaussian's width. They hold
# the stated accuracy with a margin: see docs/verification.md.
_SHARES = {"linear": (0.5, 0.7), "axisymmetric": (0.08, 0.15), "surface": (0.33, 0.3)}
_VESICLE_SHARE = 0.28


@dataclass(frozen=True)
class Feature:
    """Edges are at most `size` long within `reach` of the height z, or of the point (r, z)."""

    size: float
    reach: float
    z: float
    r: float | None = None

    def sizes(self, points: Floats) -> Floats:
        across = 0.0 if self.r is None else points[:, 0] - self.r
        distance = np.hypot(across, points[:, 1] - self.z)
        return self.size + GRADATION * np.maximum(distance - self.reach, 0)


@dataclass(frozen=True)
class Sizing:
    """Edges are `size` long, and shorter in proportion at features and at radii of curvature
    below `length`. So halving `size` halves every edge."""

    size: float
    default: float
    length: float
    features: tuple[Feature, ...] = ()

    @property
    def turn(self) -> float:
        """The most that the surface turns along an edge, in radians."""
        return self.size / self.length

    @property
    def finest(self) -> float:
        return min([self.default, *(f.size for f in self.features)]) * self.size / self.default

    def __call__(self, points: Floats, curvedness: Floats) -> Floats:
        sizes = self.default / np.maximum(1, self.length * curvedness)
        for feature in self.features:
            sizes = np.minimum(sizes, feature.sizes(points))
        return sizes * self.size / self.default


def _shares(case: Case) -> tuple[float, float]:
    return _SHARES["linear" if case.model.mechanics == "linear" else case.model.domain]


def proton_features(case: Case, span: float) -> list[Feature]:
    """The Gaussians of the case. One with no single place reaches over the whole `span`."""
    protons, share = case.protons, _shares(case)[1]
    if protons is None:
        return []
    features = []
    for item in (*protons.sources, *protons.sinks, protons.prescribed):
        if item is None or item.width is None:
            continue
        size, reach, point = share * item.width, 3 * item.width, getattr(item, "point", None)
        if point is not None:
            features.append(Feature(size, reach, point[2], float(np.hypot(point[0], point[1]))))
        elif item.position is not None:
            features.append(Feature(size, reach, item.position))
        else:
            features.append(Feature(size, span, 0.0))
    return features


def sizing(case: Case, length: float, end_layer: float = np.inf) -> Sizing:
    """For a shape of revolution. `end_layer` is a thickness to resolve at a linear tube's ends."""
    share, geometry = _shares(case)[0], case.geometry
    if geometry.kind == "vesicle":
        share = min(share, _VESICLE_SHARE)
    features = proton_features(case, np.inf)
    default = float(f"{share * min(length, case.model.anchoring_length or length):.3g}")
    if case.model.mechanics == "linear":
        # A time step dt leaves a layer of thickness (κ dt / η)^¼ at each end.
        finest = min(0.04 * length, end_layer / 2)
        features += [Feature(finest, 0, z) for z in (0.0, float(geometry.length or 0))]
    elif geometry.kind == "capped_tube" and case.model.mechanics == "nonlinear":
        # The force that holds the tip makes the curvature there singular.
        features.append(Feature(default / 6, 0, float(geometry.length or 0) + length, 0.0))
    return Sizing(float(case.mesh.size or default), default, length, tuple(features))
