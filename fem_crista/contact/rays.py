"""The distance from the membrane to itself along its normals, by ray tracing, and its gradient.

A ray leaves a sample point along the normal, to either side, and ends on a curved cell. So
neighbours on a smooth sheet never count, cells may be far larger than the gap, and the opposite
wall of a thin tube is seen. The least such distance between two sheets is their true distance.

As in most collision detection, a broad phase lists the pairs of cells that a ray may join
(`candidate_pairs`), and a narrow phase intersects rays with those cells (`cast`). When the
membrane then moves a little, `follow` updates the rays without a new search.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fem_crista.contact.cells import (
    barycentric,
    dual_basis,
    neighbour_cells,
    sample_points,
    tabulate_basis,
)
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import area_vectors, pieces
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, dot, norm, unit

# A ray that meets a cell at a cosine below this only grazes it, and does not count.
_GRAZING_COSINE = 0.2

# These margins are distances outside a cell, in its reference coordinates.
_HIT_MARGIN = 0.02  # within which a hit still counts in a search
_GUESS_MARGIN = 0.3  # by which a guess from the cell's tangent plane may be off
_BOUNDARY_MARGIN = 0.5  # to which a cell is continued beyond the membrane's boundary

# After a Newton update below this, in reference coordinates, the next would be below round-off.
_TOLERANCE = 1e-7
_CAST_ITERATIONS = 4
_MAX_FOLLOW_ITERATIONS = 40
# A ray that ends on an edge could go back and forth between two cells for ever. So the margin for
# leaving a cell grows by this factor with each iteration.
_MARGIN_GROWTH = 1.3

# Cells that face the same way, and lie less steeply than this above each other, are neighbours.
_SAME_SHEET_SLOPE = 0.6
_CELLS_PER_CLUSTER = 16
_TESTS_PER_BLOCK = 200_000  # of a cell against a cluster; it bounds the memory


@dataclass(frozen=True)
class Images:
    """The membrane's mirror images y = signs x + offsets, with the axes (image, component).

    The first image is the membrane itself.
    """

    signs: Floats
    offsets: Floats


def mirror_images(surface: Surface, mirror_axes: Mapping[str, int]) -> Images:
    """Return the reflections that complete a membrane: in mirror ends, and in the axis.

    `mirror_axes` has the axis across the plane of each mirror end, by the name of that end.
    """
    # For each coordinate, the maps x → sign x + offset, of which the first is the identity.
    maps = [[(1.0, 0.0)] for _ in surface.points.T]
    if surface.is_meridian:
        maps[0].append((-1.0, 0.0))
    for name, axis in mirror_axes.items():
        # Rounded, so that two ends in the same plane give one mirror.
        plane = float(f"{surface.points[surface.ends[name], axis].mean():.9g}")
        reflection = -1.0, 2 * plane
        if reflection not in maps[axis]:
            maps[axis].append(reflection)
    signs, offsets = np.transpose(list(itertools.product(*maps)), (2, 0, 1))
    return Images(signs, offsets)


@dataclass(frozen=True)
class _ArrayTable:
    """A dataclass whose fields are arrays of one length, treated as the columns of a table."""

    def __getitem__(self, rows: np.ndarray) -> Self:
        """Return a table of the rows that a mask or an array of indices selects."""
        return type(self)(*(column[rows] for column in vars(self).values()))

    @classmethod
    def concatenate(cls, tables: list[Self]) -> Self:
        """Return one table with the rows of all the given tables, in order."""
        names = vars(tables[0])
        return cls(*(np.concatenate([getattr(table, name) for table in tables]) for name in names))


@dataclass(frozen=True)
class CellPairs(_ArrayTable):
    """Pairs of cells such that a normal ray from the source cell may hit the target cell."""

    source: Indices
    target: Indices
    image: Indices  # the mirror image in which the target lies
    min_distance: Floats  # no ray between the two cells is shorter, in nm
    centre_may_hit: Mask  # whether the ray from the centre of the source may hit


@dataclass(frozen=True)
class Rays(_ArrayTable):
    """Rays along the normal, each from a sample point in a source cell to a target cell."""

    source: Indices
    basis: Floats  # `tabulate_basis` at the sample point
    side: Floats  # +1 along the normal, −1 against it
    area: Floats  # that the sample point stands for, in nm²
    target: Indices
    image: Indices  # the mirror image in which the target lies
    hit: Floats  # the reference coordinates of the ray's end in the target
    length: Floats  # in nm


class _CellBounds(NamedTuple):
    """For each cell, a bounding sphere and a cone that holds all its normals."""

    centres: Floats
    radii: Floats
    normals: Floats  # at the centres; the axes of the cones
    spreads: Floats  # the largest difference of a unit normal from the axis

    def test_spheres(
        self, cells: Indices, offsets: Floats, radii: Floats
    ) -> tuple[Floats, Floats, Mask]:
        """Test whether any normal ray of each cell could hit a sphere.

        The spheres have the given `radii`, and lie at `offsets` from the centres of `cells`. Return
        the distance of each along the cell's normal, its distance sideways from that normal, and
        whether it reaches into the cell's cone of rays.
        """
        axial = np.abs(dot(offsets, self.normals[cells]))
        lateral = np.sqrt(np.abs(dot(offsets, offsets) - axial**2))
        cone_width = self.radii[cells] + radii + (axial + radii) * self.spreads[cells]
        return axial, lateral, lateral < cone_width


def _cluster_cells(centres: Floats) -> Indices:
    """Group cells that lie together, by median splits along the widest axis, as in a k-d tree.

    Return cell numbers with the axes (cluster, member). All clusters have one size, so a few cells
    appear twice.
    """
    splits = max(0, math.ceil(math.log2(len(centres) / _CELLS_PER_CLUSTER)))
    padded_count = math.ceil(len(centres) / 2**splits) * 2**splits
    clusters = np.resize(np.arange(len(centres)), (1, padded_count))
    for _ in range(splits):
        widest_axis = np.ptp(centres[clusters], axis=1).argmax(axis=1)
        order = centres[clusters, widest_axis[:, None]].argsort(axis=1, kind="stable")
        clusters = np.take_along_axis(clusters, order, axis=1).reshape(2 * len(clusters), -1)
    return clusters


def _nonzero(divisors: Floats) -> Floats:
    """Replace zeros by a tiny number, so that a ray parallel to a plane meets it very far away."""
    return np.where(divisors == 0, 1e-100, divisors)


def _newton_step(
    start: Floats, direction: Floats, hit: Floats, nodes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Take one step of Newton's method for the intersection of each ray with a curved cell.

    The cell with the given `nodes` is replaced by its tangent plane at the current estimate `hit`,
    in reference coordinates. Return the signed length of the ray to that plane, the correction to
    `hit`, and the absolute cosine between the ray and the plane's normal.
    """
    frame = tabulate_basis(hit) @ nodes
    position, tangents = frame[:, 0], frame[:, 1:]
    offset = position - start
    normal = area_vectors(tangents)
    along_normal = dot(normal, direction)
    length = dot(normal, offset) / _nonzero(along_normal)
    miss = length[:, None] * direction - offset
    correction = dot(dual_basis(tangents, normal), miss[:, None])
    return length, correction, np.abs(along_normal) / norm(normal)


class RayTracer:
    """Traces normal rays from a mesh to itself and to its mirror images.

    Only the mesh's connectivity is kept. Each method takes the current positions of the nodes.
    """

    def __init__(self, surface: Surface, images: Images) -> None:
        self._surface = surface
        self._images = images
        self._piece_of_cell = pieces(surface)[surface.cells[:, 0]]
        self.cells = surface.basix_cells
        self.centre = sample_points(surface, 1)  # of the reference cell

    @cached_property
    def _neighbour_cells(self) -> Indices:
        return neighbour_cells(self._surface)

    def _reflect(self, nodes: Floats, image: Indices) -> Floats:
        """Map the node positions (row, node, component) of each row into its mirror `image`."""
        return nodes * self._images.signs[image, None] + self._images.offsets[image, None]

    def _cell_bounds(self, points: Floats) -> _CellBounds:
        """Return each cell's bounding sphere and cone of normals, with the nodes at `points`."""
        nodes = points[self.cells]
        frames = tabulate_basis(self.centre) @ nodes
        normals = unit(area_vectors(frames[:, 1:]))
        radii = norm(nodes - frames[:, :1]).max(axis=1)
        corners = np.vstack([np.zeros_like(self.centre), np.eye(self.centre.shape[1])])
        corner_frames = tabulate_basis(corners) @ nodes[:, None]
        corner_normals = unit(area_vectors(corner_frames[:, :, 1:]))
        spreads = norm(corner_normals - normals[:, None]).max(axis=1)
        return _CellBounds(frames[:, 0], radii, normals, spreads)

    def candidate_pairs(self, points: Floats) -> CellPairs:
        """Return the pairs of cells that a normal ray may join: the broad phase of the search.

        Each cell's cone of normals is tested against the bounding spheres of clusters of cells, and
        then against the cells of the clusters that pass.
        """
        bounds = self._cell_bounds(points)
        clusters = _cluster_cells(bounds.centres)
        cluster_centres = bounds.centres[clusters].mean(axis=1)
        from_centre = norm(bounds.centres[clusters] - cluster_centres[:, None])
        cluster_radii = (from_centre + bounds.radii[clusters]).max(axis=1)

        block_count = 1 + len(self.cells) * len(clusters) // _TESTS_PER_BLOCK
        blocks = np.array_split(np.arange(len(self.cells)), block_count)
        pairs = []
        for image, cells in itertools.product(range(len(self._images.signs)), blocks):
            signs, shift = self._images.signs[image], self._images.offsets[image]
            offsets = cluster_centres * signs + shift - bounds.centres[cells, None]
            _, _, in_cone = bounds.test_spheres(cells[:, None], offsets, cluster_radii)
            row, cluster = np.nonzero(in_cone)
            pairs.append(self._facing_pairs(bounds, cells[row, None], clusters[cluster], image))
        return CellPairs.concatenate(pairs)

    def _facing_pairs(
        self, bounds: _CellBounds, source: Indices, target: Indices, image: int
    ) -> CellPairs:
        """Keep the pairs whose target cell lies in the source cell's cone of normal rays.

        `source` and `target` broadcast against each other, and the targets lie in the mirror
        `image`. A cell is never paired with itself, or with a neighbour on its own sheet.
        """
        signs, shift = self._images.signs[image], self._images.offsets[image]
        offsets = (bounds.centres * signs + shift)[target] - bounds.centres[source]
        axial, lateral, in_cone = bounds.test_spheres(source, offsets, bounds.radii[target])
        source = np.broadcast_to(source, target.shape)[in_cone]
        target, axial, lateral = target[in_cone], axial[in_cone], lateral[in_cone]

        same_piece = self._piece_of_cell[source] == self._piece_of_cell[target]
        same_facing = dot(bounds.normals[source], bounds.normals[target] * signs) > 0
        same_sheet = same_piece & same_facing & (axial < _SAME_SHEET_SLOPE * lateral)
        same_cell = (source == target) & (image == 0)
        pairs = CellPairs(
            source=source,
            target=target,
            image=np.full_like(source, image),
            min_distance=np.hypot(axial, lateral) - bounds.radii[source] - bounds.radii[target],
            centre_may_hit=lateral <= bounds.radii[target],
        )
        return pairs[~same_sheet & ~same_cell]

    def _guess_hits(self, starts: Floats, directions: Floats, nodes: Floats) -> Floats:
        """Return the reference coordinates at which rays meet the tangent planes of cells.

        The rays have the axes (cell, ray, component). Each plane touches the cell with the given
        `nodes` at its centre.
        """
        frames = tabulate_basis(self.centre) @ nodes
        normals = area_vectors(frames[:, 1:])
        offsets = frames[:, :1] - starts
        lengths = dot(normals[:, None], offsets) / _nonzero(dot(normals[:, None], directions))
        misses = lengths[..., None] * directions - offsets
        return self.centre + misses @ dual_basis(frames[:, 1:], normals).swapaxes(1, 2)

    def cast(self, points: Floats, pairs: CellPairs, samples: Floats, areas: Floats) -> Rays:
        """Cast rays along the normal from sample points, and return the first hit on each side.

        This is the narrow phase of the search: Newton's method intersects the rays of each pair's
        source cell with its target cell. `samples` are the reference coordinates from which rays
        start in every source. `areas` has the axes (cell, sample), and is copied into the rays.
        """
        basis = tabulate_basis(samples)
        target_nodes = self._reflect(points[self.cells[pairs.target]], pairs.image)
        sources, source_of_pair = np.unique(pairs.source, return_inverse=True)
        frames = basis @ points[self.cells[sources]][:, None]
        starts = frames[source_of_pair, :, 0]
        normals = unit(area_vectors(frames[:, :, 1:]))[source_of_pair]

        guesses = self._guess_hits(starts, normals, target_nodes)
        pair, sample = np.nonzero(barycentric(guesses).min(axis=2) > -_GUESS_MARGIN)
        start, normal, hit = starts[pair, sample], normals[pair, sample], guesses[pair, sample]
        for _ in range(_CAST_ITERATIONS):
            length, correction, cosine = _newton_step(start, normal, hit, target_nodes[pair])
            hit = np.clip(hit + correction, -1, 2)
        is_inside = barycentric(hit).min(axis=1) > -_HIT_MARGIN
        has_converged = np.abs(correction).max(axis=1) < _HIT_MARGIN
        is_hit = is_inside & has_converged & (cosine > _GRAZING_COSINE)

        rays = Rays(
            source=pairs.source[pair],
            basis=basis[sample],
            side=np.sign(length),
            area=areas[pairs.source[pair], sample],
            target=pairs.target[pair],
            image=pairs.image[pair],
            hit=hit,
            length=np.abs(length),
        )
        # Of the hits that share a cell, a sample and a side, keep the nearest.
        by_length = np.flatnonzero(is_hit)[np.argsort(rays.length[is_hit], kind="stable")]
        ray_number = 2 * (rays.source * len(samples) + sample) + (length > 0)
        _, nearest = np.unique(ray_number[by_length], return_index=True)
        return rays[by_length[nearest]]

    def follow(self, rays: Rays, points: Floats, tolerance: float = _TOLERANCE) -> Rays:
        """Return the rays with their ends and lengths updated for new node positions `points`.

        Newton's method starts from each ray's old end, and walks from cell to cell until its
        correction is below `tolerance`, in reference coordinates. A length is negative if the ray's
        sample has passed through the target sheet, and infinite if the ray has lost that sheet.
        """
        frame = rays.basis @ points[self.cells[rays.source]]
        direction = rays.side[:, None] * unit(area_vectors(frame[:, 1:]))
        target, hit = rays.target.copy(), rays.hit.copy()
        length = np.full(len(target), np.inf)
        active = np.arange(len(target))
        for iteration in range(_MAX_FOLLOW_ITERATIONS):
            if not len(active):
                break
            nodes = self._reflect(points[self.cells[target[active]]], rays.image[active])
            estimate, correction, cosine = _newton_step(
                frame[active, 0], direction[active], hit[active], nodes
            )
            hit[active] = np.clip(hit[active] + correction, -1, 2)
            converged = np.abs(correction).max(axis=1) < tolerance
            if iteration == 0 and converged.all() and tolerance > _TOLERANCE:
                # A loose tolerance asks only for lengths, and the old ends are near enough.
                return replace(rays, length=estimate)

            weights = barycentric(hit[active])
            outside_by = -weights.min(axis=1)
            next_cell = self._neighbour_cells[target[active], weights.argmin(axis=1)]
            margin = np.where(converged, tolerance * _MARGIN_GROWTH**iteration, _HIT_MARGIN)
            moves_on = (outside_by > margin) & (next_cell != target[active])
            target[active[moves_on]] = next_cell[moves_on]
            hit[active[moves_on]] = self.centre

            has_ended = converged & ~moves_on & (outside_by < _BOUNDARY_MARGIN)
            length[active[has_ended]] = estimate[has_ended]
            may_converge = ~(converged | (outside_by >= 1)) & (cosine > _GRAZING_COSINE / 2)
            active = active[moves_on | may_converge]
        return replace(rays, target=target, hit=hit, length=length)

    def nodes(self, rays: Rays) -> Indices:
        """Return a row for each ray: the nodes of its source cell, and then of its target cell."""
        return np.hstack([self.cells[rays.source], self.cells[rays.target]])

    def length_gradients(self, rays: Rays, positions: Floats) -> Floats:
        """Return ∂d/∂x, the derivative of each ray's length d by the nodes of its two cells.

        A ray leaves the point p along the unit normal e, and meets the target at q = p + d e, where
        the target's normal is m. Varying that equation, and projecting it on m, gives

            δd = m · (δq − δp − d δe) / (m · e),    δe = −∇ξᵃ (e · δ(∂p/∂ξᵃ)).

        `positions` and the result have the axes (ray, node, component), in the order of `nodes`.
        The positions must be close to those to which the rays were last followed.
        """
        source_nodes, target_nodes = np.hsplit(positions, 2)
        target_nodes = self._reflect(target_nodes, rays.image)
        frame = rays.basis @ source_nodes
        start, tangents = frame[:, 0], frame[:, 1:]
        source_normal = area_vectors(tangents)
        direction = rays.side[:, None] * unit(source_normal)
        length, correction, _ = _newton_step(start, direction, rays.hit, target_nodes)
        target_basis = tabulate_basis(rays.hit + correction)
        # m / (m · e)
        scaled_normal = area_vectors(target_basis[:, 1:] @ target_nodes)
        scaled_normal /= dot(scaled_normal, direction)[:, None]

        # Moving a source node turns the normal, which swings the ray, and it shifts the start.
        in_plane = dot(dual_basis(tangents, source_normal), scaled_normal[:, None])
        swing = (in_plane[:, None] @ rays.basis[:, 1:])[:, 0]
        by_source = swing[..., None] * (length[:, None] * direction)[:, None]
        by_source -= rays.basis[:, 0, :, None] * scaled_normal[:, None]
        unreflected_normal = scaled_normal * self._images.signs[rays.image]
        by_target = target_basis[:, 0, :, None] * unreflected_normal[:, None]
        return np.concatenate([by_source, by_target], axis=1)
