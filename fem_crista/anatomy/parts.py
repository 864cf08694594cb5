"""An inner membrane split into its boundary membrane and its numbered, measured cristae."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_crista.anatomy.contours import contours
from fem_crista.anatomy.crista_measures import Crista, crista_areas, crista_shapes
from fem_crista.anatomy.junction_measures import Junction, measure_junctions
from fem_crista.anatomy.membrane import InnerMembrane
from fem_crista.anatomy.necks import BORDER_LEVEL, JUNCTION_LEVEL, crista_levels
from fem_crista.anatomy.views import LumenViews, connected_patches, look_across_lumen
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import FlatLocator, evaluate_on_cells, subtriangle_centres
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, components, dot, norm, unit

# Two sheets are one crista if one faces the other on this share of all that it faces, and on that
# share of its area. Less may be a glimpse through a gap in the segmentation.
_PAIRED_SHARE_OF_FACING, _PAIRED_SHARE_OF_AREA = 0.25, 0.1
_DIVISIONS = 4  # of each side of a cell that a border may cross, for the shares of the parts
JUNCTION_BAND = 5.0  # nm on either side of a junction's loop: together, one large protein


@dataclass(frozen=True)
class Anatomy:
    """The parts of an inner membrane, in nm in the frame of the geometry's file.

    Attributes:
        mesh: The fine flat triangles on which the parts were found.
        levels: At each vertex, the field φ of `necks.py`, which is 1 deep in a crista.
        numbers: At each vertex, the nearest crista along the membrane, or 0 if its piece has none.
        cristae: Those that the case keeps, by rising number.
        junctions: Those of these cristae, in the same order.
        is_cut_out: Whether the case keeps only these cristae, cut off at their junctions.
    """

    mesh: Triangles
    levels: Floats
    numbers: Indices
    cristae: list[Crista]
    junctions: list[Junction]
    is_cut_out: bool = False

    @cached_property
    def _locator(self) -> FlatLocator:
        """The search structure for the face under a point."""
        return FlatLocator(self.mesh, 3)

    @property
    def has_boundary_membrane(self) -> bool:
        """Whether any of the membrane that the case keeps runs along the outer one."""
        return not self.is_cut_out and bool((self.levels <= BORDER_LEVEL).any())

    @property
    def boundary_area(self) -> float:
        """The area of the boundary membrane, up to the junctions."""
        return float(self.mesh.areas.sum() - crista_areas(self.mesh, self.levels).sum())

    @property
    def sealed(self) -> list[int]:
        """The numbers of the cristae that have no junction in view."""
        joined = {junction.crista for junction in self.junctions}
        return [crista.number for crista in self.cristae if crista.number not in joined]

    @property
    def borders(self) -> Floats:
        """Points along the lines at which the cristae begin."""
        return contours(self.mesh, self.mesh.normals, self.levels, BORDER_LEVEL).points

    def only(self, numbers: Collection[int]) -> Self:
        """Return the anatomy of some cristae alone, which keep their numbers and their measures."""
        cristae = [crista for crista in self.cristae if crista.number in numbers]
        junctions = [junction for junction in self.junctions if junction.crista in numbers]
        return replace(self, cristae=cristae, junctions=junctions, is_cut_out=True)

    def locate(self, points: Floats, normals: Floats) -> tuple[Indices, Floats]:
        """Return the nearest crista along the membrane, and φ, at some points on the membrane.

        `normals` keep a point from being taken for one of a sheet close by. Zeros admit any sheet.
        """
        faces, weights = self._locator.locate(points, normals)
        corners = self.mesh.faces[faces]
        highest = corners[np.arange(len(faces)), self.levels[corners].argmax(axis=1)]
        levels = np.ones(len(faces)) if self.is_cut_out else dot(weights, self.levels[corners])
        return self.numbers[highest], levels

    def crista_at(self, points: Floats, normals: Floats) -> Indices:
        """Return the crista that each point of the membrane lies on, or 0 for the boundary's."""
        numbers, levels = self.locate(points, normals)
        return np.where(levels > BORDER_LEVEL, numbers, 0)

    def at_nodes(self, surface: Surface) -> Indices:
        """Return the crista of each node of a mesh of this membrane, or 0 for the boundary's."""
        return self.crista_at(surface.points, node_normals(surface))

    def cell_shares(self, surface: Surface) -> sparse.csr_array:
        """Return the share of each cell that each crista covers, in the column of its number.

        Column 0 is the boundary membrane. A cell whose nodes differ is sampled throughout.
        """
        at_nodes = self.at_nodes(surface)[surface.cells]
        is_split = np.ptp(at_nodes, axis=1) > 0
        whole, split = np.flatnonzero(~is_split), np.flatnonzero(is_split)
        cells, numbers, shares = whole, at_nodes[whole, 0], np.ones(len(whole))
        if len(split):
            points, normals, weights = _samples(replace(surface, cells=surface.cells[split]))
            cells = np.append(cells, np.repeat(split, weights.shape[1]))
            numbers = np.append(numbers, self.crista_at(points, normals))
            shares = np.append(shares, weights)
        shape = len(surface.cells), int(self.numbers.max()) + 1
        return sparse.csr_array((shares, (cells, numbers)), shape=shape)

    def junction_shares(self, surface: Surface) -> Floats:
        """Return the share of each cell that lies within 5 nm of a junction's loop."""
        if not self.junctions:
            return np.zeros(len(surface.cells))
        points, _, weights = _samples(surface)
        tree = KDTree(np.vstack([junction.points for junction in self.junctions]))
        is_near = np.isfinite(tree.query(points, distance_upper_bound=JUNCTION_BAND)[0])
        return dot(weights, is_near.reshape(weights.shape).astype(float))


def _samples(surface: Surface) -> tuple[Floats, Floats, Floats]:
    """Return points and normals spread over the cells, and their weights (cell, point) in each."""
    points, area_vectors = evaluate_on_cells(surface, subtriangle_centres(_DIVISIONS))
    weights = norm(area_vectors) / norm(area_vectors).sum(axis=1, keepdims=True)
    return points.reshape(-1, 3), unit(area_vectors).reshape(-1, 3), weights


def _paired_sheets(mesh: Triangles, views: LumenViews, levels: Floats) -> Indices:
    """Label the vertices so that connected sheets of crista, and facing ones, share a label."""
    areas = crista_areas(mesh, levels, JUNCTION_LEVEL)
    sheets = connected_patches(mesh, levels > JUNCTION_LEVEL)
    seen = mesh.faces[views.opposite, 0]
    looks = (views.opposite >= 0) & (areas > 0) & (areas[seen] > 0)
    count = int(sheets.max()) + 1
    facing = sparse.coo_array((areas[looks], (sheets[looks], sheets[seen[looks]])), (count, count))
    facing.sum_duplicates()
    least = np.maximum(
        _PAIRED_SHARE_OF_FACING * np.bincount(sheets, areas * looks),
        _PAIRED_SHARE_OF_AREA * np.bincount(sheets, areas),
    )
    is_pair = facing.data > least[facing.row]
    return components(count, facing.row[is_pair], facing.col[is_pair])[sheets]


def _crista_numbers(mesh: Triangles, views: LumenViews, levels: Floats) -> Indices:
    """Number the cristae from 1 by falling area, and return the nearest one of each vertex."""
    is_crista = levels > JUNCTION_LEVEL
    if not is_crista.any():
        return np.zeros(len(levels), dtype=np.int64)
    nearest = mesh.nearest_along_edges(is_crista)
    labels = _paired_sheets(mesh, views, levels)[nearest]
    areas = np.bincount(labels, crista_areas(mesh, levels))
    numbers = np.argsort(np.argsort(-areas, kind="stable"))[labels] + 1
    return np.where(nearest >= 0, numbers, 0)


def find_anatomy(membrane: InnerMembrane, outer: Triangles, left_out: Triangles | None) -> Anatomy:
    """Split an inner membrane into its boundary membrane and its cristae, and measure those.

    `left_out` is any more of the inner membrane, which the case does not keep.
    """
    mesh = membrane.mesh
    views = look_across_lumen(mesh, membrane.normals, outer, left_out)
    levels = crista_levels(mesh, views)
    numbers = _crista_numbers(mesh, views, levels)
    junctions = measure_junctions(membrane, views, levels, numbers)
    cristae = crista_shapes(membrane, outer, views, levels, numbers, junctions)
    return Anatomy(mesh, levels, numbers, cristae, junctions)
