"""A mesh of quadratic cells as plain arrays, and its local shape."""

import atexit
from dataclasses import dataclass, field
from functools import cache

import basix
import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import dot


@dataclass(frozen=True)
class Surface:
    """Curved triangles in (x, y, z), or a meridian of curved segments in (r, z). In nm.

    Nodes of a cell are in VTK's order: the vertices, then the middles of the edges 01, 12, 20.
    The normal points from the lumen to the matrix: it follows the right-hand rule on triangles,
    and is (t_z, -t_r) for a meridian's tangent t. Every point belongs to a cell.
    """

    points: Floats
    cells: Indices
    ends: dict[str, Indices] = field(default_factory=dict)  # all nodes of each boundary loop
    regions: dict[str, Floats] = field(default_factory=dict)  # share of each cell, 0 to 1
    cell_fields: dict[str, Floats] = field(default_factory=dict)  # cell means of a file's fields

    @property
    def is_meridian(self) -> bool:
        return self.points.shape[1] == 2

    @property
    def basix_cells(self) -> Indices:
        return self.cells if self.is_meridian else self.cells[:, [0, 1, 2, 4, 5, 3]]

    @property
    def span(self) -> float:
        """Its largest extent along an axis."""
        extent = np.ptp(self.points, axis=0).max()
        return float(max(extent, 2 * self.points[:, 0].max()) if self.is_meridian else extent)

    def edge_lengths(self) -> Floats:
        """Chord lengths, one row a cell."""
        corners = self.points[self.cells[:, : self.points.shape[1]]]
        return np.linalg.norm(corners - np.roll(corners, -1, axis=1), axis=2)


@dataclass(frozen=True)
class Samples:
    """The surface at quadrature points. Every array starts with the axes (cell, point)."""

    points: Floats
    normals: Floats
    areas: Floats  # weights whose sum is the area
    total_curvature: Floats  # c1 + c2
    curvedness: Floats  # √(c1² + c2²)

    def cell_means(self, values: Floats) -> Floats:
        return (values * self.areas).sum(axis=1) / self.areas.sum(axis=1)

    def curvature_radius(self) -> float:
        """One over the root mean square of √(c1² + c2²); infinite on a plane."""
        square = np.average(self.curvedness**2, weights=self.areas)
        return float(square**-0.5) if square > 0 else np.inf


@cache
def quadratic_element(meridian: bool) -> basix.finite_element.FiniteElement:
    cell = basix.CellType.interval if meridian else basix.CellType.triangle
    return basix.create_element(basix.ElementFamily.P, cell, 2, basix.LagrangeVariant.equispaced)


# Basix reports each element that outlives the interpreter as a leak.
atexit.register(quadratic_element.cache_clear)


def quadrature(surface: Surface, degree: int) -> tuple[Floats, Floats]:
    """The points of the reference cell that `sample` takes, and their weights."""
    points, weights = basix.make_quadrature(
        quadratic_element(surface.is_meridian).cell_type, degree
    )
    return np.asarray(points), np.asarray(weights)


def sample(surface: Surface, degree: int = 4, node_normals: Floats | None = None) -> Samples:
    """With `node_normals` the curvatures of triangles are how those turn, which also counts the
    kinks between cells."""
    element = quadratic_element(surface.is_meridian)
    nodes, weights = quadrature(surface, degree)
    table = np.asarray(element.tabulate(2, nodes))[..., 0]
    x, *derivatives = table[:, None] @ surface.points[surface.basix_cells]

    if surface.is_meridian:
        tangent, bend = derivatives
        speed = np.linalg.norm(tangent, axis=2)
        normals = tangent[..., ::-1] * [1, -1] / speed[..., None]
        along, hoop = -dot(bend, normals) / speed**2, normals[..., 0] / x[..., 0]
        areas = 2 * np.pi * x[..., 0] * speed * weights
        return Samples(x, normals, areas, along + hoop, np.hypot(along, hoop))
    a, b, *bends = derivatives
    normals = np.cross(a, b)
    stretch = np.linalg.norm(normals, axis=2)
    normals /= stretch[..., None]
    aa, ab, bb = (-dot(bend, normals) for bend in bends)
    if node_normals is not None:
        between, turn_a, turn_b = table[:3, None] @ node_normals[surface.basix_cells]
        mixed = (dot(a, turn_b) + dot(b, turn_a)) / 2
        aa, ab, bb = np.array([dot(a, turn_a), mixed, dot(b, turn_b)]) / dot(between, normals)
    total = (aa * dot(b, b) - 2 * ab * dot(a, b) + bb * dot(a, a)) / stretch**2
    gaussian = (aa * bb - ab**2) / stretch**2
    curvedness = np.sqrt(np.maximum(total**2 - 2 * gaussian, 0))
    return Samples(x, normals, stretch * weights, total, curvedness)
