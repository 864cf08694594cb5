"""Random mitochondria, whose sides are known from their signed distance functions."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from voxel_shapes import save_mrc

KINDS = "tubular", "lamellar", "vesicular"
VOXEL, THICKNESS, NECK = 2.0, 4.4, 8.0  # nm


def length(vectors):
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


@dataclass(frozen=True)
class Body:
    """All within `radius` of a cylinder. That may be a point, a segment or a disc."""

    centre: np.ndarray
    axis: np.ndarray
    radius: float
    half_length: float = 0.0
    disc: float = 0.0

    def distance(self, x):
        along = (x - self.centre) @ self.axis
        across = np.sqrt(np.maximum(length(x - self.centre) ** 2 - along**2, 0))
        beyond = np.maximum(abs(along) - self.half_length, 0), np.maximum(across - self.disc, 0)
        return np.hypot(*beyond) - self.radius

    def core(self, random):
        """Points of the cylinder, most of them on its rim."""
        across = np.cross(self.axis, random.normal(size=(300, 3)))
        across *= (self.disc * np.minimum(random.uniform(0, 2, 300), 1) / length(across))[:, None]
        return (
            self.centre + across + np.outer(np.linspace(-1, 1, 300), self.half_length * self.axis)
        )


@dataclass(frozen=True)
class Mitochondrion:
    boundary: Body
    space: float  # between the boundary membrane and the outer one
    lumens: list

    def depth(self, x):
        """The distance from the inner membrane, positive in the matrix. Junctions are rounded."""
        depth = -self.boundary.distance(x)
        for lumen in self.lumens:
            other = lumen.distance(x)
            depth = np.minimum(depth, other) - np.maximum(4 - abs(depth - other), 0) ** 2 / 16
        return depth

    def outer(self, x):
        return self.boundary.distance(x) - self.space

    def are_right(self, mesh):
        """Whether each face points to the matrix."""
        step = mesh.area_vectors / mesh.areas[:, None]
        return self.depth(mesh.centres + step) > self.depth(mesh.centres - step)


def made(kind, width, seed, gaps=(9, 25)):
    """It is turned at random, and most cristae have a junction.

    The narrowest matrix is within the range `gaps`. Below about 6 nm, labels touch.
    """
    random = np.random.default_rng(seed)
    radius, axis = 55 + 0.8 * width, Rotation.random(rng=random).as_matrix()[0]
    boundary = Body(np.zeros(3), axis, radius, half_length=0.5 * radius)
    stacking, gap = Rotation.random(rng=random).as_matrix()[0], random.uniform(*gaps)
    lumens = []

    def fits(body):
        core = body.core(random)
        return all(other.distance(core).min() > body.radius + gap for other in lumens)

    for _ in range(400):
        heading = stacking + random.normal(0, 0.1 if kind == "lamellar" else 0.6, 3)
        extent = random.uniform(0.5, 1) * (radius - width / 2 - gap)
        shape = {"tubular": {"half_length": extent}, "lamellar": {"disc": extent}}.get(kind, {})
        centre = random.uniform(-radius, radius, 3) * [1, 1, 0.5]
        crista = Body(centre, heading / length(heading), width / 2, **shape)
        core = crista.core(random)
        if (depths := boundary.distance(core)).max() > -width / 2 - gap or not fits(crista):
            continue
        start = core[depths.argmax()]
        outward = start - axis * np.clip(start @ axis, -0.5 * radius, 0.5 * radius)
        outward, half = outward / length(outward), -depths.max() / 2
        neck = Body(start + half * outward, outward, min(NECK, width / 2), half)
        lumens += [crista, neck] if random.random() < 0.7 and fits(neck) else [crista]
        if len(lumens) > 11:
            break
    return Mitochondrion(boundary, random.uniform(10, 22), lumens)


def save_labels(path, mitochondrion, slab, wedge, seed):
    """Write a noisy slab, `slab` nm thick, with the outer membrane as label 1 and the inner as 2.

    With a `wedge`, membranes whose normal is within 35° of the beam are missing.
    """
    body = mitochondrion.boundary
    reach = body.radius + body.half_length * abs(body.axis) + mitochondrion.space + 6
    reach[2] = min(reach[2], slab / 2)
    x = np.stack(np.meshgrid(*(np.arange(-r, r, VOXEL) for r in reach), indexing="ij"), axis=-1)
    rough = gaussian_filter(np.random.default_rng(seed).normal(size=x.shape[:3]), 0.8)
    labels = np.zeros(x.shape[:3], dtype=np.int8)
    for value, distance in (1, mitochondrion.outer(x)), (2, mitochondrion.depth(x)):
        seen = abs(np.gradient(distance, VOXEL, axis=2)) < (np.cos(np.radians(35)) if wedge else 2)
        labels[seen & (abs(distance) + 0.3 * rough / rough.std() < THICKNESS / 2)] = value
    return save_mrc(path, labels.T, VOXEL, -reach)
