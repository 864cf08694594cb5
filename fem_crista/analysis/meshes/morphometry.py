"""The curvatures of a curved surface, and the widths of the spaces on its two sides."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import quartered
from fem_crista.mesh.measures import node_means, node_normals
from fem_crista.mesh.ray_hits import Screen, nearest_distances
from fem_crista.mesh.surface import Surface, sample
from fem_crista.mesh.triangles import Triangles, sum_by

REACH = 200.0  # nm: a membrane farther off is not looked for
_LEAST_SHARE = 0.05  # of a piece's area: a median over less says nothing about the piece


@dataclass(frozen=True)
class Morphometry:
    """Names end in their units, as if that of length were nm."""

    numbers: Indices  # of each cell's piece
    areas: Floats  # of the cells
    means: dict[str, Floats]  # over each cell
    node_numbers: Indices
    node_areas: Floats
    distances: dict[str, Floats]  # at each node; infinite where no membrane is within reach
    reach: float
    fields: dict[str, Floats]  # all of these at the nodes, with `reach` for infinity

    def distribution(self, key: str, number: int | None = None) -> tuple[Floats, Floats]:
        """Values and the areas that have them, on one piece or on all."""
        if key in self.means:
            values, areas, numbers = self.means[key], self.areas, self.numbers
        else:
            values, areas, numbers = self.distances[key], self.node_areas, self.node_numbers
        kept = np.isfinite(values) & (numbers == number if number else True)
        return values[kept], areas[kept]

    def row(self, number: int) -> dict[str, Any]:
        area, row = self.areas[self.numbers == number].sum(), dict[str, Any]()
        for key in "curvature_per_nm", "gaussian_curvature_per_nm2":
            values, areas = self.distribution(key, number)
            mean, name = values @ areas / area, key.replace("_per", "_{}_per")
            row[name.format("mean")] = mean
            row[name.format("sd")] = np.sqrt((values - mean) ** 2 @ areas / area)
        for key in self.distances:
            values, areas = self.distribution(key, number)
            name = key.removesuffix("_nm")
            row[f"{name}_median_nm"] = (
                np.quantile(values, 0.5, weights=areas, method="inverted_cdf")
                if areas.sum() >= _LEAST_SHARE * area
                else None
            )
            row[f"{name}_share"] = min(areas.sum() / area, 1.0)
        energy = np.dot(*self.distribution("bending_energy_over_kappa_per_nm2", number))
        return {"area_nm2": area, **row, "bending_energy_over_8pi_kappa": energy / (8 * np.pi)}


def measure(
    surface: Surface, numbers: Indices, outer: Triangles | None, reach: float
) -> Morphometry:
    """Measure the curvatures, the distances along the normal, and the nearest one to `outer`.

    The `outer` membrane stops rays, but is not measured itself.
    """
    at = sample(surface, 5, normals := node_normals(surface))
    total, areas = at.total_curvature, at.areas.sum(axis=1)
    means = {
        "curvature_per_nm": at.cell_means(total),
        "gaussian_curvature_per_nm2": at.cell_means((total**2 - at.curvedness**2) / 2),
        "bending_energy_over_kappa_per_nm2": at.cell_means(total**2 / 2),
    }
    own = quartered(surface)
    screen = Screen(
        Triangles.joined([own, Triangles.bare(outer.points, outer.faces)] if outer else [own])
    )
    least = 1e-3 * float(np.median(own.edge_lengths))
    (met, lumen), (_, matrix) = (
        screen.cast(surface.points, side * normals, least, reach) for side in (-1, 1)
    )
    distances = {
        "facing_distance_nm": np.minimum(lumen, matrix),
        "lumen_width_nm": lumen,
        "matrix_width_nm": matrix,
    }
    if outer:
        distances["outer_distance_nm"] = np.where(met >= len(own.faces), lumen, np.inf)
        distances["outer_nearest_nm"] = nearest_distances(outer, surface.points)
    node_numbers = np.empty(len(surface.points), dtype=np.int64)
    node_numbers[surface.cells] = numbers[:, None]
    # A quarter of a cell gives a third of its area to each of its corners.
    shares = np.outer(areas, [1, 1, 1, 3, 3, 3]).ravel() / 12
    node_areas = sum_by(surface.cells.ravel(), shares, len(surface.points))
    fields = {key: node_means(surface, values) for key, values in means.items()}
    fields |= {key: np.where(np.isinf(values), reach, values) for key, values in distances.items()}
    fields["piece"] = node_numbers.astype(float)
    return Morphometry(numbers, areas, means, node_numbers, node_areas, distances, reach, fields)
