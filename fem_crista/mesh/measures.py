"""Normals at nodes, integrals of nodal data, and the volume of a curved mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Samples, Surface, quadratic_element, quadrature, sample
from fem_crista.mesh.triangles import components, unit


def quadrature_degree(surface: Surface) -> int:
    """The forms use the same rule, so that their integrals equal these to round-off."""
    return 9 if surface.is_meridian else 5


def exact_samples(surface: Surface) -> Samples:
    return sample(surface, quadrature_degree(surface))


def _sum_at_nodes(surface: Surface, values: Floats) -> Floats:
    """Adds up values given for each (cell, node of the cell) in Basix's order."""
    return np.bincount(surface.basix_cells.ravel(), values.ravel(), len(surface.points))


def _basis_at_samples(surface: Surface) -> Floats:
    points, _ = quadrature(surface, quadrature_degree(surface))
    return np.asarray(quadratic_element(surface.is_meridian).tabulate(0, points))[0, :, :, 0]


def _cell_weights(surface: Surface) -> Floats:
    """∫ φ over each cell, for the basis function of each of its nodes."""
    return exact_samples(surface).areas @ _basis_at_samples(surface)


def integral_of(surface: Surface, values: Floats, function: Callable[[Floats], Floats]) -> float:
    """Of a function of nodal values."""
    between = values[surface.basix_cells] @ _basis_at_samples(surface).T
    return float((function(between) * exact_samples(surface).areas).sum())


def node_areas(surface: Surface) -> Floats:
    """So that `node_areas @ values` is an integral."""
    return _sum_at_nodes(surface, _cell_weights(surface))


def cell_integrals(surface: Surface, columns: Floats) -> Floats:
    return np.einsum("cn,cnk->ck", _cell_weights(surface), columns[surface.basix_cells])


def node_means(surface: Surface, cell_values: Floats) -> Floats:
    spread = np.repeat(cell_values[:, None], surface.cells.shape[1], axis=1)
    return _sum_at_nodes(surface, spread) / _sum_at_nodes(surface, np.ones_like(spread))


def bulges(surface: Surface, values: Floats) -> Floats:
    """Of nodal values: how far that in the middle of each edge is from the mean of its ends."""
    corners, middles = np.hsplit(values[surface.cells], [surface.points.shape[1]])
    return middles - (corners + np.roll(corners, -1, axis=1))[:, : middles.shape[1]] / 2


def pieces(surface: Surface) -> Indices:
    """For each node, the number of the connected piece that it belongs to.

    Pieces are in the order of their first loops, which a remeshing keeps. Closed ones come last.
    """
    if surface.is_meridian:
        return np.zeros(len(surface.points), dtype=np.int64)
    first, others = np.broadcast_arrays(surface.cells[:, :1], surface.cells)
    found = components(len(surface.points), first.ravel(), others.ravel())
    order = dict.fromkeys([*(found[n[0]] for n in surface.ends.values()), *range(found.max() + 1)])
    return np.argsort(list(order))[found]


def split(surface: Surface) -> list[Surface]:
    """Each piece's own cells, for integrals. They all keep the nodes of the whole."""
    piece = pieces(surface)[surface.cells[:, 0]]
    return [Surface(surface.points, surface.cells[piece == i]) for i in range(piece.max() + 1)]


def poles(surface: Surface) -> Indices:
    return np.flatnonzero(surface.is_meridian & (surface.points[:, 0] == 0))


def area_vectors(tangents: Floats) -> Floats:
    """Normals, as long as the Jacobian, of tangents with the last axes (which, component)."""
    if tangents.shape[-1] == 2:
        return tangents[..., 0, ::-1] * [1, -1]
    return np.cross(tangents[..., 0, :], tangents[..., 1, :])


def node_normals(surface: Surface) -> Floats:
    """The mean of the cells' own normals at each node. At a pole it is axial."""
    element = quadratic_element(surface.is_meridian)
    table = np.asarray(element.tabulate(1, element.points))[1:, :, :, 0]
    # With the cells along the last axis, NumPy is five times as fast.
    nodes = surface.basix_cells.T
    a, *others = table[:, None] @ np.ascontiguousarray(surface.points.T).take(nodes, axis=1)
    if surface.is_meridian:
        own = [a[1], -a[0]]
    else:
        own = [a[i - 2] * others[0][i - 1] - a[i - 1] * others[0][i - 2] for i in range(3)]
    sizes = np.sqrt(sum(part**2 for part in own)).clip(1e-300)
    sums = [np.bincount(nodes.ravel(), (p / sizes).ravel(), len(surface.points)) for p in own]
    normals = np.column_stack(sums)
    normals[poles(surface), 0] = 0
    return unit(normals)


def _sides(surface: Surface, loop: Indices) -> Indices:
    """The first, last and middle node of each edge of a loop, with its cell on the left."""
    sides = surface.cells[:, [[0, 1, 3], [1, 2, 4], [2, 0, 5]]].reshape(-1, 3)
    return sides[np.isin(sides[:, 2], loop)]


def conormals(surface: Surface, normals: Floats) -> Floats:
    """At each node of an end, the unit tangent that leaves the surface. Elsewhere zero."""
    found = np.zeros_like(normals)
    for loop in surface.ends.values():
        if surface.is_meridian:
            found[loop] = normals[loop, ::-1] * [-1, 1] * (1 if loop[0] else -1)
            continue
        sides, element = _sides(surface, loop), quadratic_element(True)
        slopes = np.asarray(element.tabulate(1, element.points))[1, :, :, 0]
        np.add.at(found, sides, unit(slopes @ surface.points[sides]))
        found[loop] = unit(np.cross(found[loop], normals[loop]))
    return found


def _caps(surface: Surface) -> Floats:
    """Flat triangles that close each boundary loop with a cone from its centre."""
    along = np.linspace(1, 0, 17)[:, None]
    table = np.asarray(quadratic_element(True).tabulate(0, along))[0, :, :, 0]
    fans = [np.empty((0, 3, 3))]
    for loop in surface.ends.values():
        arcs = table @ surface.points[_sides(surface, loop)]
        centre = np.broadcast_to(surface.points[loop].mean(axis=0), arcs[:, 1:].shape)
        fans.append(np.stack([centre, arcs[:, :-1], arcs[:, 1:]], axis=2).reshape(-1, 3, 3))
    return np.concatenate(fans)


@dataclass(frozen=True)
class VolumeRule:
    """V = ∫ (weights ∘ (x − centre)) · n + caps, with weights that sum to 1.

    A weight of 0 along the axis of a mirror plane leaves out that end's cap, which moves. The
    other caps stay as they are. V is negative if the surface encloses the matrix.
    """

    weights: Floats
    centre: Floats
    caps: float = 0.0

    @classmethod
    def about_axis(cls, surface: Surface) -> Self:
        weights = np.array([0.5, 0] if surface.is_meridian else [0.5, 0.5, 0])
        centre = np.zeros(len(weights))
        centre[-1] = surface.points[:, -1].mean()
        return cls(weights, centre)

    @classmethod
    def with_caps(cls, surface: Surface, mirror_axes: set[int]) -> Self:
        weights = np.array([axis not in mirror_axes for axis in range(3)], dtype=float)
        weights /= weights.sum()
        centre = surface.points.mean(axis=0)
        fans = _caps(surface) - centre
        areas = np.cross(fans[:, 1] - fans[:, 0], fans[:, 2] - fans[:, 0]) / 2
        return cls(weights, centre, float((weights * fans.mean(axis=1) * areas).sum()))

    def area_and_volume(self, surface: Surface) -> Floats:
        at = exact_samples(surface)
        flux = ((at.points - self.centre) * at.normals) @ self.weights
        return np.array([at.areas.sum(), (flux * at.areas).sum() + self.caps])


def resize_pieces(surface: Surface, rule: VolumeRule, sizes: Floats, directions: Floats) -> Surface:
    """As `resize`, for each piece. A row of `sizes` is its area, and its volume without caps."""
    points, rule = surface.points.copy(), replace(rule, caps=0.0)
    for piece, wanted in zip(split(surface), sizes, strict=True):
        own = np.isin(np.arange(len(points)), piece.cells)
        points[own] = resize(piece, rule, wanted, directions * own[:, None]).points[own]
    return replace(surface, points=points)


def resize(surface: Surface, rule: VolumeRule, wanted: Floats, directions: Floats) -> Surface:
    """Moves the nodes along `directions`, smoothly and as little as it can, until the area and
    the volume are as `wanted`. Nodes with a zero direction stay."""
    # About a distant centre, the two modes would be hard to tell apart.
    centre = rule.centre if surface.is_meridian else surface.points[surface.cells].mean(axis=(0, 1))
    lever = ((surface.points - centre) * directions).sum(axis=1, keepdims=True)
    reach = max(np.abs(lever).max(), 1e-3 * np.sqrt(wanted[0]))
    modes = np.stack([reach * directions, lever * directions])
    scale = np.array([wanted[0], wanted[0] * reach])

    def misfit(amounts: Floats) -> Floats:
        moved = replace(surface, points=surface.points + np.tensordot(amounts, modes, 1))
        return (rule.area_and_volume(moved) - wanted) / scale

    amounts = np.zeros(2)
    left = misfit(amounts)
    slopes = np.column_stack([(misfit(1e-7 * amount) - left) / 1e-7 for amount in np.eye(2)])
    for _ in range(8):
        if np.abs(left).max() < 1e-14:
            break
        # On a sphere or a cylinder the two modes are one, and only that one can be used.
        amounts -= np.linalg.lstsq(slopes, left, rcond=1e-3)[0]
        left = misfit(amounts)
    return replace(surface, points=surface.points + np.tensordot(amounts, modes, 1))
