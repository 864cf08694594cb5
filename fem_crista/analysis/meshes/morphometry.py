"""Morphometry of a curved surface: its curvatures, and the widths of the gaps on its two sides."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.measures import node_means, node_normals
from fem_crista.mesh.ray_hits import RayCaster, nearest_distances
from fem_crista.mesh.surface import Surface, sample
from fem_crista.mesh.triangles import Triangles, sum_by

MAX_DISTANCE = 200.0  # nm: a membrane farther off is not looked for
_MIN_SHARE_FOR_MEDIAN = 0.05  # of a piece's area: a median over less says nothing about the piece
_QUADRATURE_DEGREE = 5

# The keys of the quantities that are averaged over each cell.
TOTAL_CURVATURE = "curvature_per_nm"  # c₁ + c₂
GAUSSIAN_CURVATURE = "gaussian_curvature_per_nm2"  # c₁ c₂
BENDING_ENERGY = "bending_energy_over_kappa_per_nm2"  # (c₁ + c₂)² / 2


def area_quantile(values: Floats, areas: Floats, share: Any) -> Any:
    """Return the value, or values, below which lies a given `share` of the total of the `areas`."""
    return np.quantile(values, share, weights=areas, method="inverted_cdf")


@dataclass(frozen=True)
class Morphometry:
    """The curvatures of a surface on its cells, and the distances to other membranes at its nodes.

    The keys of the dictionaries end in their units, as if the unit of length were nm.

    Attributes:
        cell_pieces: The number of each cell's piece.
        cell_areas: The area of each cell.
        cell_means: The curvatures and the bending energy density, averaged over each cell.
        node_pieces: The number of each node's piece.
        node_areas: The area that each node stands for.
        node_distances: Infinite where no membrane lies within `max_distance`.
        max_distance: How far a membrane was looked for.
        fields: All of these quantities at the nodes, with `max_distance` in place of infinity.
    """

    cell_pieces: Indices
    cell_areas: Floats
    cell_means: dict[str, Floats]
    node_pieces: Indices
    node_areas: Floats
    node_distances: dict[str, Floats]
    max_distance: float
    fields: dict[str, Floats]

    def distribution(self, key: str, piece_number: int | None = None) -> tuple[Floats, Floats]:
        """Return the finite values of the quantity `key`, and the area that has each value.

        They are those of one piece, or of the whole surface if `piece_number` is None.
        """
        if key in self.cell_means:
            values, areas, pieces = self.cell_means[key], self.cell_areas, self.cell_pieces
        else:
            values, areas, pieces = self.node_distances[key], self.node_areas, self.node_pieces
        kept = np.isfinite(values)
        if piece_number:
            kept &= pieces == piece_number
        return values[kept], areas[kept]

    def piece_statistics(self, piece_number: int) -> dict[str, Any]:
        """Return one piece's area, curvatures, distances and bending energy, for pieces.csv.

        A curvature has its mean and its standard deviation. A distance has its median, and the
        share of the area on which it is finite. All are weighted by area.
        """
        area = self.cell_areas[self.cell_pieces == piece_number].sum()
        statistics: dict[str, Any] = {"area_nm2": area}
        for key in TOTAL_CURVATURE, GAUSSIAN_CURVATURE:
            values, areas = self.distribution(key, piece_number)
            mean = values @ areas / area
            variance = (values - mean) ** 2 @ areas / area
            statistics[key.replace("_per", "_mean_per")] = mean
            statistics[key.replace("_per", "_sd_per")] = np.sqrt(variance)

        for key in self.node_distances:
            values, areas = self.distribution(key, piece_number)
            median = None
            if areas.sum() >= _MIN_SHARE_FOR_MEDIAN * area:
                median = area_quantile(values, areas, 0.5)
            name = key.removesuffix("_nm")
            statistics[f"{name}_median_nm"] = median
            statistics[f"{name}_share"] = min(areas.sum() / area, 1.0)

        densities, areas = self.distribution(BENDING_ENERGY, piece_number)
        statistics["bending_energy_over_8pi_kappa"] = np.dot(densities, areas) / (8 * np.pi)
        return statistics


def _distances_to_membranes(
    surface: Surface, normals: Floats, outer: Triangles | None, max_distance: float
) -> dict[str, Floats]:
    """Return, by key, the distances from each node of a surface to the membranes opposite.

    Rays are cast along the nodes' `normals`, which point to the matrix, and against them. A ray
    that hits nothing within `max_distance` gives infinity. With an `outer` membrane there are two
    more distances to that: across the lumen along the normal, and the nearest in any direction.
    """
    inner = split_into_flat_triangles(surface)
    obstacles = [inner]
    if outer:
        obstacles.append(Triangles.bare(outer.points, outer.faces))
    ray_caster = RayCaster(Triangles.joined(obstacles))
    # A ray must not hit the faces at its own start.
    min_distance = 1e-3 * float(np.median(inner.edge_lengths))
    lumen_hits, lumen_widths = ray_caster.cast(surface.points, -normals, min_distance, max_distance)
    _, matrix_widths = ray_caster.cast(surface.points, normals, min_distance, max_distance)
    distances = {
        "facing_distance_nm": np.minimum(lumen_widths, matrix_widths),
        "lumen_width_nm": lumen_widths,
        "matrix_width_nm": matrix_widths,
    }
    if outer:
        hits_outer = lumen_hits >= len(inner.faces)
        distances["outer_distance_nm"] = np.where(hits_outer, lumen_widths, np.inf)
        distances["outer_nearest_nm"] = nearest_distances(outer, surface.points)
    return distances


def _lumped_node_areas(surface: Surface, cell_areas: Floats) -> Floats:
    """Share the area of each six-node cell among its nodes, and return the total at each node.

    Each quarter of a cell gives a third of its area to each of its corners. So a vertex of the cell
    gets 1/12, and the middle of an edge gets 3/12.
    """
    shares = np.outer(cell_areas, [1, 1, 1, 3, 3, 3]).ravel() / 12
    return sum_by(surface.cells.ravel(), shares, len(surface.points))


def measure_surface(
    surface: Surface, cell_pieces: Indices, outer: Triangles | None, max_distance: float
) -> Morphometry:
    """Measure a surface's curvatures, and its distances along the normals to other membranes.

    Args:
        surface: Curved triangles whose normals point to the matrix.
        cell_pieces: The number of each cell's piece.
        outer: The outer membrane, which stops rays but is not measured itself.
        max_distance: How far a membrane is looked for.
    """
    normals = node_normals(surface)
    quadrature = sample(surface, _QUADRATURE_DEGREE, normals)
    total_curvature = quadrature.total_curvature
    gaussian_curvature = (total_curvature**2 - quadrature.curvedness**2) / 2
    cell_areas = quadrature.areas.sum(axis=1)
    cell_means = {
        TOTAL_CURVATURE: quadrature.cell_means(total_curvature),
        GAUSSIAN_CURVATURE: quadrature.cell_means(gaussian_curvature),
        BENDING_ENERGY: quadrature.cell_means(total_curvature**2 / 2),
    }
    node_distances = _distances_to_membranes(surface, normals, outer, max_distance)
    node_pieces = np.empty(len(surface.points), dtype=np.int64)
    node_pieces[surface.cells] = cell_pieces[:, None]

    fields = {key: node_means(surface, values) for key, values in cell_means.items()}
    for key, distances in node_distances.items():
        fields[key] = np.where(np.isinf(distances), max_distance, distances)
    fields["piece"] = node_pieces.astype(float)
    return Morphometry(
        cell_pieces=cell_pieces,
        cell_areas=cell_areas,
        cell_means=cell_means,
        node_pieces=node_pieces,
        node_areas=_lumped_node_areas(surface, cell_areas),
        node_distances=node_distances,
        max_distance=max_distance,
        fields=fields,
    )
