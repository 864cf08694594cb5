"""The contact energy and the contact force, by the penalty method.

Each cell carries sample points. Sample i stands for the area Aᵢ, and lies at the distance ℓᵢ from
the sheet or the wall that it faces. If that is less than the gap g, the sample has the overlap
δᵢ = 1 − ℓᵢ / g. With the penalty stiffness k, which is a pressure, and the node positions x,

    energy      E = k g Σᵢ Aᵢ Φ(δᵢ)
    pressure    pᵢ = k Φ′(δᵢ)
    force       F = −∂E/∂x = Σᵢ Aᵢ pᵢ ∂ℓᵢ/∂x

The penalty function Φ is `_penalty`; it is close to δ² / 2. `ContactSearch.energy_and_gradient`
returns E and −F, and `ContactSearch.hessian` their stiffness. Both take k = 1, and the model
multiplies by k. Two sheets that face each other each count half of their area.

There is no friction and no adhesion. See Wriggers (2006), Computational Contact
Mechanics, 2nd edition, Springer.

The search for what faces what is done on one shape, the anchor. Like a Verlet list, its result
stays valid for all shapes near the anchor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_crista.contact.cells import sample_points, tabulate_basis
from fem_crista.contact.rays import Images, Rays, RayTracer
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import area_vectors
from fem_crista.mesh.sizing_function import Sizing
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import dot, norm, unit

# These are in units of the gap.
MOST_OVERLAP = 0.04  # that a solution may have
_ONSET_OVERLAP = 0.01  # over which the stiffness rises from zero to its full value
_SEARCH_DISTANCE = 2.0  # within which samples are tracked, since they may come to touch
_MAX_BULGE = 0.01  # of a curved sheet between its samples
_DIFFERENCE_STEP = 1e-6  # for second derivatives by finite differences

# A search stays valid until a node has moved by this share of the least distance, or an edge has
# turned by this angle in radians.
_VALID_MOTION = 0.15
# Until then a distance changes by less than this share: both sheets move, and the ray swings.
_DISTANCE_CHANGE = 3 * _VALID_MOTION

_MIN_DIVISIONS, _MAX_DIVISIONS = 3, 10  # samples along the edge of a cell
_CLOSEST_CELLS = 24  # in which the least distance is sampled finely, however large it is
# For the least distance, a ray's end may be off sideways by this share of that distance, since its
# length errs only by the square. But it is never off by more than the second share of a cell.
_SIDEWAYS_ERROR, _MAX_SIDEWAYS_ERROR = 0.01, 0.3


class Wall(Protocol):
    """A fixed surface, such as `wall.Wall`. That needs DOLFINx, which self-contact does not."""

    def offsets(self, points: Floats) -> Floats:
        """Return the vector to each point from the closest point of the wall, in nm."""


class _Contacts(NamedTuple):
    """The samples that are nearer to an obstacle than the gap, with a row for each."""

    nodes: Indices  # on which the sample's distance ℓ depends
    overlap: Floats  # 1 − ℓ / gap
    area: Floats  # in nm²
    distance_gradient: Floats  # ∂ℓ/∂x, with the axes (sample, node, component)


def _penalty(overlap: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the contact energy density Φ(δ), the pressure Φ′(δ) and the stiffness Φ″(δ).

    δ ≥ 0 is the overlap in units of the gap, and the results are pure numbers. With the small onset
    δ₀,

        Φ′ = δ² / (2 δ₀)    for δ ≤ δ₀,
        Φ′ = δ − δ₀ / 2     for δ > δ₀.

    The quadratic start makes the stiffness continuous. The linear part lets Newton's method return
    from any overlap in one step.
    """
    onset = np.minimum(overlap, _ONSET_OVERLAP)
    beyond = overlap - onset
    onset_pressure = onset**2 / (2 * _ONSET_OVERLAP)
    energy = onset_pressure * (onset / 3 + beyond) + beyond**2 / 2
    return energy, onset_pressure + beyond, onset / _ONSET_OVERLAP


def _box_diagonal(points: Floats) -> float:
    """Return the diagonal of the membrane's bounding box. (r, z) points are first revolved."""
    if points.shape[1] == 2:
        diameter = 2 * points[:, 0].max()
        return math.hypot(diameter, diameter, np.ptp(points[:, 1]))
    return math.hypot(*np.ptp(points, axis=0))


class Obstacles:
    """The sample points of a mesh, and all they can touch: the mesh, its mirror images, a wall.

    This is the part of contact that stays fixed for one reference configuration.

    Attributes:
        gap: The distance below which the penalty acts, in nm.
        edge_length: The size of the mesh's cells, in nm.
        samples: The reference coordinates of the sample points, alike in every cell.
        areas: The area in nm² that each sample stands for, with the axes (cell, sample).
    """

    def __init__(
        self, reference: Surface, sizing: Sizing, gap: float, images: Images, wall: Wall | None
    ) -> None:
        """Choose the sample points in each cell of the reference mesh, and the area of each."""
        self.gap = gap
        self.wall = wall
        self.tracer = RayTracer(reference, images)
        self.edge_length = sizing.size
        # An arc rises above its chord by an eighth of its length times the angle that it turns.
        bulge = sizing.size * sizing.coarseness / 8
        divisions = math.ceil(math.sqrt(bulge / (_MAX_BULGE * gap)))
        self.samples = sample_points(reference, min(max(divisions, _MIN_DIVISIONS), _MAX_DIVISIONS))
        self.basis = tabulate_basis(self.samples)
        frames = self.basis @ reference.points[self.tracer.cells][:, None]
        # The circumference 2πr for a meridian, and else the area of the reference triangle.
        measure = 2 * np.pi * frames[:, :, 0, 0] if reference.is_meridian else 1 / 2
        self.areas = measure * norm(area_vectors(frames[:, :, 1:])) / len(self.samples)


@dataclass(frozen=True)
class _WallPlanes:
    """For each sample near a wall, the wall's tangent plane n · x = offset at the closest point.

    Nodes move along their normals, and so hardly at all along the wall. The plane can therefore
    stand for the wall until the next search.
    """

    nodes: Indices  # of the sample's cell
    basis: Floats  # the shape functions of those nodes at the sample
    area: Floats
    normal: Floats  # from the wall towards the sample
    offset: Floats

    def distances(self, points: Floats) -> Floats:
        """Return each sample's signed distance from its plane, with the nodes at `points`."""
        positions = (self.basis[:, None] @ points[self.nodes])[:, 0]
        return dot(positions, self.normal) - self.offset


def _find_wall_planes(obstacles: Obstacles, wall: Wall, points: Floats) -> _WallPlanes:
    """Return the wall's tangent planes for the samples of all cells that may come to touch it.

    The closest few cells are always included, so that the least distance can be reported.
    """
    cells = obstacles.tracer.cells
    centres = (tabulate_basis(obstacles.tracer.centre) @ points[cells])[:, :1]
    radii = norm(points[cells] - centres).max(axis=1)
    distances = norm(wall.offsets(centres[:, 0]))
    is_near = distances - radii < _SEARCH_DISTANCE * obstacles.gap
    is_near[np.argsort(distances, kind="stable")[:_CLOSEST_CELLS]] = True
    cell, sample = np.nonzero(is_near[:, None] & (obstacles.areas > 0))
    basis = obstacles.basis[sample, 0]
    positions = (basis[:, None] @ points[cells[cell]])[:, 0]
    from_wall = wall.offsets(positions)
    normal = unit(from_wall)
    offset = dot(positions - from_wall, normal)
    return _WallPlanes(cells[cell], basis, obstacles.areas[cell, sample], normal, offset)


class ContactSearch:
    """A search for contacts at the node positions `anchor`, with the penalty for shapes near it.

    Making an instance searches that shape for the samples that may come to touch something. The
    penalty stiffness is 1, which is a pressure of about 1 at an overlap of one gap.

    Attributes:
        anchor: The node positions at which the search was done, in nm.
        least: The least distance of that shape from itself or the wall, in nm.
    """

    def __init__(self, obstacles: Obstacles, anchor: Floats) -> None:
        """Cast rays from the samples at `anchor`, and keep those that may soon touch."""
        self.anchor = anchor
        self._gap = obstacles.gap
        self._edge_length = obstacles.edge_length
        self._tracer = tracer = obstacles.tracer
        search_distance = _SEARCH_DISTANCE * self._gap

        # One ray from each cell's centre finds the closest cells, and carries no area.
        pairs = tracer.candidate_pairs(anchor)
        coarse = tracer.cast(
            anchor, pairs[pairs.centre_may_hit], tracer.centre, np.zeros_like(obstacles.areas)
        )
        closest_cells = coarse.source[np.argsort(coarse.length, kind="stable")[:_CLOSEST_CELLS]]
        is_close = (pairs.min_distance < search_distance) | np.isin(pairs.source, closest_cells)
        fine = tracer.cast(anchor, pairs[is_close], obstacles.samples, obstacles.areas)
        rays = Rays.concatenate([coarse, fine])

        # The rays that may come to overlap, and the rays that may become the shortest.
        self._near_rays = fine[fine.length < search_distance]
        shortest = rays.length.min(initial=np.inf)
        self._shortest_rays = rays[rays.length < (1 + _DISTANCE_CHANGE) * shortest]
        self._wall_planes = None
        if obstacles.wall is not None:
            self._wall_planes = _find_wall_planes(obstacles, obstacles.wall, anchor)
        self.least = self._min_distance(rays, anchor)

    def energy_and_gradient(self, points: Floats) -> tuple[float, Floats]:
        """Return the contact energy E and its gradient, which is minus the contact force F.

            E = g Σᵢ Aᵢ Φ(δᵢ),    F = −∂E/∂x = Σᵢ Aᵢ Φ′(δᵢ) ∂ℓᵢ/∂x

        The sums run over the samples whose distance ℓᵢ is below the gap g. Aᵢ is a sample's area,
        δᵢ = 1 − ℓᵢ / g its overlap, and Φ the `_penalty`. The gradient has the shape of the node
        positions x, `points`. Both results are for a penalty stiffness of 1 pN/nm². A sample is
        one of a few fixed points in each cell, at which the distance is measured.
        """
        energy = 0.0
        gradient = np.zeros_like(points)
        _, contacts = self._find_contacts(points)
        for nodes, overlap, area, distance_gradient in contacts:
            density, pressure, _ = _penalty(overlap)
            energy += self._gap * float(area @ density)
            force = (area * pressure)[:, None, None] * distance_gradient
            np.add.at(gradient, nodes, -force)
        return energy, gradient

    def hessian(
        self, points: Floats, director: Floats, exact: bool
    ) -> list[tuple[Indices, Floats]]:
        """Return the Hessian of the contact energy, by the displacements ξ along `director`.

            ∂²E/∂ξ² = Σᵢ Aᵢ [Φ″(δᵢ) / g  ∂ℓᵢ/∂ξ ⊗ ∂ℓᵢ/∂ξ − Φ′(δᵢ) ∂²ℓᵢ/∂ξ²]

        The symbols are those of `energy_and_gradient`. Unless `exact`, the second term, the
        geometric stiffness, is left out, as in the Gauss–Newton method: the pressure of a passing
        overshoot would buckle the sheets.

        The result has an entry for self-contact and an entry for the wall, if each has overlaps. An
        entry is the node numbers (sample, node) and the blocks (sample, node, node) to assemble.
        """
        rays, contacts = self._find_contacts(points)
        entries = []
        for index, (nodes, overlap, area, distance_gradient) in enumerate(contacts):
            _, pressure, stiffness = _penalty(overlap)
            slope = dot(distance_gradient, director[nodes])
            weight = area * stiffness / self._gap
            blocks = weight[:, None, None] * slope[:, :, None] * slope[:, None]
            # The distance from a wall's plane is linear in ξ, and has no second derivative.
            is_self_contact = index == 0 and len(rays.length) > 0
            if exact and is_self_contact:
                length_hessians = self._length_hessians(rays, points, director)
                blocks -= (area * pressure)[:, None, None] * length_hessians
            entries.append((nodes, blocks))
        return entries

    def _find_contacts(self, points: Floats) -> tuple[Rays, list[_Contacts]]:
        """Find the samples that are nearer to something than the gap, with the nodes at `points`.

        Return the rays that are shorter than the gap, and a list of contacts: first those of these
        rays, and then those with the wall. A kind with no contacts is left out of the list.
        """
        rays = self._tracer.follow(self._near_rays, points)
        rays = rays[rays.length < self._gap]
        contacts = []
        if len(rays.length):
            nodes = self._tracer.nodes(rays)
            gradients = self._tracer.length_gradients(rays, points[nodes])
            # Both sheets have samples, so each counts for half.
            contacts.append(_Contacts(nodes, 1 - rays.length / self._gap, rays.area / 2, gradients))
        planes = self._wall_planes
        if planes is not None:
            overlap = 1 - planes.distances(points) / self._gap
            if overlap.max() > 0:
                rows = overlap > 0
                gradients = planes.basis[rows, :, None] * planes.normal[rows, None]
                contacts.append(
                    _Contacts(planes.nodes[rows], overlap[rows], planes.area[rows], gradients)
                )
        return rays, contacts

    def _length_hessians(self, rays: Rays, points: Floats, director: Floats) -> Floats:
        """Return the second derivatives of each ray's length, with the axes (ray, node, node).

        They are by the displacements of the ray's nodes along `director`, and come from forward
        differences of the exact first derivatives.
        """
        nodes = self._tracer.nodes(rays)
        positions, directions = points[nodes], director[nodes]
        step = _DIFFERENCE_STEP * self._gap

        def slopes(at: Floats) -> Floats:
            """Return ∂ℓ/∂ξ for each ray and node, with the nodes at the given positions."""
            return dot(self._tracer.length_gradients(rays, at), directions)

        one_node_each = np.eye(nodes.shape[1])[:, :, None]
        perturbed = [slopes(positions + step * node * directions) for node in one_node_each]
        return (np.stack(perturbed, axis=1) - slopes(positions)[:, None]) / step

    def least_distance(self, points: Floats) -> float:
        """Return the membrane's least distance from itself or the wall, in nm.

        `points` are node positions near the anchor. The result is at most the diagonal of the
        membrane's bounding box (or two gaps, if more), which it is if nothing faces anything.
        """
        tolerance = min(_SIDEWAYS_ERROR * self.least / self._edge_length, _MAX_SIDEWAYS_ERROR)
        rays = self._tracer.follow(self._shortest_rays, points, tolerance)
        return self._min_distance(rays, points)

    def _min_distance(self, rays: Rays, points: Floats) -> float:
        """Return the least of the rays' lengths and of the samples' distances from the wall.

        It is capped at the membrane's own size, so that it is finite when there are no rays.
        """
        cap = max(_box_diagonal(points), _SEARCH_DISTANCE * self._gap)
        distance = rays.length.min(initial=cap)
        if self._wall_planes is not None:
            distance = min(distance, self._wall_planes.distances(points).min())
        return float(distance)

    @property
    def closest_cell(self) -> int:
        """The cell that lies nearest to a facing sheet at the anchor, if any faces one."""
        return int(self._shortest_rays.source[self._shortest_rays.length.argmin()])

    @property
    def is_near(self) -> bool:
        """Whether contact is possible in any shape for which this search is valid."""
        return self.least * (1 - _DISTANCE_CHANGE) < self._gap

    def relative_motion(self, before: Floats, after: Floats) -> float:
        """Return the motion between two sets of node positions, over the most a search allows.

        Above 1, a contact search at `before` is no longer valid at `after`. The motion is the
        larger of two measures: the displacement of a node over the least distance (at least half a
        gap), and the change of an edge's vector over its length.
        """
        displacement = after - before
        corners = self._tracer.cells[:, : before.shape[1]]
        previous_corners = np.roll(corners, 1, axis=1)
        edge_changes = norm(displacement[corners] - displacement[previous_corners])
        edge_lengths = norm(before[corners] - before[previous_corners])
        approach = norm(displacement).max() / max(self.least, self._gap / 2)
        return float(max(approach, (edge_changes / edge_lengths).max()) / _VALID_MOTION)
