"""A mesh of quadratic cells as plain arrays, and its geometry at quadrature points."""

from dataclasses import dataclass, field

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
        """Whether this is an axisymmetric mesh of (r, z) segments, and not of triangles."""
        return self.points.shape[1] == 2

    @property
    def basix_cells(self) -> Indices:
        """The cells with their nodes in Basix's order, in which edge k lies opposite vertex k."""
        return self.cells if self.is_meridian else self.cells[:, [0, 1, 2, 4, 5, 3]]

    @property
    def span(self) -> float:
        """The membrane's largest extent along x, y or z, in nm."""
        extent = np.ptp(self.points, axis=0).max()
        return float(max(extent, 2 * self.points[:, 0].max()) if self.is_meridian else extent)

    def edge_lengths(self) -> Floats:
        """Return the straight distances between the corners of each cell, with a row for each."""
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
        """Return the area-weighted mean over each cell of values at the quadrature points."""
        return (values * self.areas).sum(axis=1) / self.areas.sum(axis=1)

    def curvature_radius(self) -> float:
        """Return 1 over the root mean square of √(c1² + c2²), in nm. It is infinite on a plane."""
        square = np.average(self.curvedness**2, weights=self.areas)
        return float(square**-0.5) if square > 0 else np.inf


def quadratic_element(meridian: bool) -> basix.finite_element.FiniteElement:
    """Return Basix's quadratic Lagrange element: on an interval if `meridian`, else a triangle."""
    cell = basix.CellType.interval if meridian else basix.CellType.triangle
    return basix.create_element(basix.ElementFamily.P, cell, 2, basix.LagrangeVariant.equispaced)


def quadrature(surface: Surface, degree: int) -> tuple[Floats, Floats]:
    """Return the points and weights of Basix's quadrature rule on the mesh's reference cell."""
    points, weights = basix.make_quadrature(
        quadratic_element(surface.is_meridian).cell_type, degree
    )
    return np.asarray(points), np.asarray(weights)


def sample(surface: Surface, degree: int = 4, node_normals: Floats | None = None) -> Samples:
    """Evaluate positions, normals, areas and curvatures at the quadrature points of `degree`.

    The curvatures come from the second derivatives within each cell. On triangles with
    `node_normals`, they come instead from the gradient of those normals, which also counts the
    kinks between cells. A sphere with outward normals has positive curvatures.
    """
    element = quadratic_element(surface.is_meridian)
    reference_points, weights = quadrature(surface, degree)
    table = np.asarray(element.tabulate(2, reference_points))[..., 0]
    x, *derivatives = table[:, None] @ surface.points[surface.basix_cells]

    if surface.is_meridian:
        tangent, second_derivative = derivatives
        jacobian = np.linalg.norm(tangent, axis=2)
        normals = tangent[..., ::-1] * [1, -1] / jacobian[..., None]
        meridional = -dot(second_derivative, normals) / jacobian**2
        hoop = normals[..., 0] / x[..., 0]
        areas = 2 * np.pi * x[..., 0] * jacobian * weights
        return Samples(x, normals, areas, meridional + hoop, np.hypot(meridional, hoop))

    x_u, x_v, *second_derivatives = derivatives
    normals = np.cross(x_u, x_v)
    jacobian = np.linalg.norm(normals, axis=2)
    normals /= jacobian[..., None]
    # b is the second fundamental form.
    if node_normals is None:
        b_uu, b_uv, b_vv = (-dot(second, normals) for second in second_derivatives)
    else:
        n, n_u, n_v = table[:3, None] @ node_normals[surface.basix_cells]
        mixed = (dot(x_u, n_v) + dot(x_v, n_u)) / 2
        b_uu, b_uv, b_vv = np.array([dot(x_u, n_u), mixed, dot(x_v, n_v)]) / dot(n, normals)
    total = (b_uu * dot(x_v, x_v) - 2 * b_uv * dot(x_u, x_v) + b_vv * dot(x_u, x_u)) / jacobian**2
    gaussian = (b_uu * b_vv - b_uv**2) / jacobian**2
    curvedness = np.sqrt(np.maximum(total**2 - 2 * gaussian, 0))
    return Samples(x, normals, jacobian * weights, total, curvedness)
