"""Measures of a curved mesh: integrals of nodal data, normals at nodes, area and volume.

`resize` corrects the area and the volume of a mesh to given values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.surface import Samples, Surface, quadratic_element, quadrature, sample
from fem_crista.mesh.triangles import components, unit

_SEGMENTS_PER_EDGE = 16  # into which a curved boundary edge is divided for its cap

# For the correction of area and volume, both relative.
_RESIZE_ITERATIONS = 8
_RESIZE_TOLERANCE = 1e-14
_DIFFERENCE_STEP = 1e-7


def quadrature_degree(surface: Surface) -> int:
    """Return the degree of the quadrature rule for integrals over this kind of mesh.

    The UFL forms use the same rule, so that their integrals equal this module's to round-off.
    """
    return 9 if surface.is_meridian else 5


def exact_samples(surface: Surface) -> Samples:
    """Return the surface's geometry at the quadrature points that the UFL forms use."""
    return sample(surface, quadrature_degree(surface))


def _sum_at_nodes(surface: Surface, values: Floats) -> Floats:
    """Assemble values with the axes (cell, node of the cell in Basix's order) into nodal sums."""
    return np.bincount(surface.basix_cells.ravel(), values.ravel(), len(surface.points))


def _basis_at_samples(surface: Surface) -> Floats:
    """Return the shape functions at the forms' quadrature points, with the axes (point, node)."""
    points, _ = quadrature(surface, quadrature_degree(surface))
    return np.asarray(quadratic_element(surface.is_meridian).tabulate(0, points))[0, :, :, 0]


def _cell_weights(surface: Surface) -> Floats:
    """Return ∫ φ dA over each cell for each of its shape functions φ, as (cell, node)."""
    return exact_samples(surface).areas @ _basis_at_samples(surface)


def integral_of(surface: Surface, values: Floats, function: Callable[[Floats], Floats]) -> float:
    """Return ∫ function(u) dA over the surface, where the field u has the nodal `values`."""
    at_samples = values[surface.basix_cells] @ _basis_at_samples(surface).T
    return float((function(at_samples) * exact_samples(surface).areas).sum())


def node_areas(surface: Surface) -> Floats:
    """Return ∫ φ dA for each node's shape function φ, in nm².

    The integral of a field with nodal `values` is then `node_areas(surface) @ values`.
    """
    return _sum_at_nodes(surface, _cell_weights(surface))


def lumped_integrals(surface: Surface, at_nodes: Floats, in_cells: Floats) -> Floats:
    """Return ∫ ρ φ dA at each node, for a density ρ that is a nodal plus a cellwise part.

    φ is quadratic on a meridian. On triangles it is linear, since the integral of a quadratic one
    vanishes at the vertices, and so the middles of the edges get nothing.
    """
    basis = _basis_at_samples(surface)
    density = at_nodes[surface.basix_cells] @ basis.T + in_cells[:, None]
    if not surface.is_meridian:
        points, _ = quadrature(surface, quadrature_degree(surface))
        basis = np.column_stack([1 - points.sum(axis=1), points, np.zeros((len(points), 3))])
    return _sum_at_nodes(surface, (density * exact_samples(surface).areas) @ basis)


def cell_integrals(surface: Surface, columns: Floats) -> Floats:
    """Integrate nodal fields over each cell: from the axes (node, field) to (cell, field)."""
    return np.einsum("cn,cnk->ck", _cell_weights(surface), columns[surface.basix_cells])


def node_means(surface: Surface, cell_values: Floats) -> Floats:
    """Return at each node the unweighted mean of the values of the cells that contain it."""
    at_cell_nodes = np.repeat(cell_values[:, None], surface.cells.shape[1], axis=1)
    return _sum_at_nodes(surface, at_cell_nodes) / _sum_at_nodes(
        surface, np.ones_like(at_cell_nodes)
    )


def fill_edge_middles(surface: Surface, nodal: np.ndarray) -> None:
    """Give each edge's middle node the mean of the edge's vertices, in an array of nodal rows."""
    vertices, middles = np.hsplit(surface.cells, [surface.points.shape[1]])
    means = (nodal[vertices] + nodal[np.roll(vertices, -1, axis=1)]) / 2
    nodal[middles] = means[:, : middles.shape[1]]


def edge_midpoint_deviations(surface: Surface, values: Floats) -> Floats:
    """Return how far a nodal field departs from linear along each edge, as (cell, edge).

    That is its value at the mid-edge node, less the mean of its values at the edge's two ends.
    """
    corners, middles = np.hsplit(values[surface.cells], [surface.points.shape[1]])
    return middles - (corners + np.roll(corners, -1, axis=1))[:, : middles.shape[1]] / 2


def pieces(surface: Surface) -> Indices:
    """Return for each node the number of the connected piece that it belongs to.

    Pieces are in the order of their first boundary loops in `surface.ends`, which a remeshing
    keeps. Closed pieces come last.
    """
    if surface.is_meridian:
        return np.zeros(len(surface.points), dtype=np.int64)
    first, others = np.broadcast_arrays(surface.cells[:, :1], surface.cells)
    labels = components(len(surface.points), first.ravel(), others.ravel())
    labels_of_loops = [labels[loop[0]] for loop in surface.ends.values()]
    order = list(dict.fromkeys([*labels_of_loops, *range(labels.max() + 1)]))
    return np.argsort(order)[labels]


def split_into_pieces(surface: Surface) -> list[Surface]:
    """Return a surface for each connected piece, for integrals over that piece.

    Each has only the cells of its piece, but all the points of the whole, and no ends or regions.
    """
    piece = pieces(surface)[surface.cells[:, 0]]
    return [Surface(surface.points, surface.cells[piece == i]) for i in range(piece.max() + 1)]


def poles(surface: Surface) -> Indices:
    """Return the nodes of a meridian that lie on the axis r = 0. A mesh of triangles has none."""
    return np.flatnonzero(surface.is_meridian & (surface.points[:, 0] == 0))


def area_vectors(tangents: Floats) -> Floats:
    """Return the normals of a cell's tangents ∂x/∂ξ, with the Jacobian determinant as length.

    The last axes of `tangents` are (reference coordinate, component): (2, 3) for a triangle, and
    (1, 2) for a meridian, whose normal is (t_z, −t_r).
    """
    if tangents.shape[-1] == 2:
        return tangents[..., 0, ::-1] * [1, -1]
    return np.cross(tangents[..., 0, :], tangents[..., 1, :])


def node_normals(surface: Surface) -> Floats:
    """Return the unit normal at each node: the mean of the unit normals of the node's cells there.

    At a pole of a meridian the normal is axial.
    """
    element = quadratic_element(surface.is_meridian)
    derivatives = np.asarray(element.tabulate(1, element.points))[1:, :, :, 0]
    nodes = surface.basix_cells.T
    # The axes are (reference coordinate, component, node of the cell, cell).
    tangents = derivatives[:, None] @ np.ascontiguousarray(surface.points.T).take(nodes, axis=1)
    cell_normals = area_vectors(tangents.transpose(2, 3, 0, 1))
    cell_normals /= np.linalg.norm(cell_normals, axis=-1, keepdims=True).clip(1e-300)
    normals = np.zeros_like(surface.points, dtype=float)
    np.add.at(normals, nodes, cell_normals)
    normals[poles(surface), 0] = 0
    return unit(normals)


def _loop_edges(surface: Surface, loop: Indices) -> Indices:
    """Return the start, end and middle node of each edge of a boundary loop, with a row for each.

    `loop` lists the loop's nodes. Each edge runs so that its cell lies on its left.
    """
    sides = surface.cells[:, [[0, 1, 3], [1, 2, 4], [2, 0, 5]]].reshape(-1, 3)
    return sides[np.isin(sides[:, 2], loop)]


def conormals(surface: Surface, normals: Floats) -> Floats:
    """Return the outward unit conormal at each boundary node, and zero at all other nodes.

    The conormal is tangent to the surface and perpendicular to the boundary. `normals` are the
    surface's unit normals at the nodes.
    """
    vectors = np.zeros_like(normals)
    for loop in surface.ends.values():
        if surface.is_meridian:
            tangent = normals[loop, ::-1] * [-1, 1]
            vectors[loop] = -tangent if loop[0] == 0 else tangent
            continue
        edges = _loop_edges(surface, loop)
        element = quadratic_element(True)
        derivatives = np.asarray(element.tabulate(1, element.points))[1, :, :, 0]
        # First the tangents of the loop, summed over the edges that meet at each node.
        np.add.at(vectors, edges, unit(derivatives @ surface.points[edges]))
        vectors[loop] = unit(np.cross(vectors[loop], normals[loop]))
    return vectors


def _caps(surface: Surface) -> Floats:
    """Return flat triangles that close each boundary loop with a fan from its centre.

    The result has the axes (triangle, corner, component).
    """
    along = np.linspace(1, 0, _SEGMENTS_PER_EDGE + 1)[:, None]
    table = np.asarray(quadratic_element(True).tabulate(0, along))[0, :, :, 0]
    fans = [np.empty((0, 3, 3))]
    for loop in surface.ends.values():
        arcs = table @ surface.points[_loop_edges(surface, loop)]
        centre = np.broadcast_to(surface.points[loop].mean(axis=0), arcs[:, 1:].shape)
        fans.append(np.stack([centre, arcs[:, :-1], arcs[:, 1:]], axis=2).reshape(-1, 3, 3))
    return np.concatenate(fans)


def cap_areas(surface: Surface) -> dict[str, float]:
    """Return the area in nm² of the flat cap that would close each end, by the end's name."""
    if surface.is_meridian:
        return {name: np.pi * surface.points[n[0], 0] ** 2 for name, n in surface.ends.items()}
    areas = {}
    for name, loop in surface.ends.items():
        apex, start, end = _caps(replace(surface, ends={name: loop})).swapaxes(0, 1)
        areas[name] = float(np.linalg.norm(np.cross(start - apex, end - apex).sum(axis=0)) / 2)
    return areas


@dataclass(frozen=True)
class VolumeRule:
    """A formula for the volume that a surface encloses, by the divergence theorem.

        V = ∫ (weights ∘ (x − centre)) · n dA + caps

    ∘ multiplies by component. The weights of x, y and z sum to 1, so that the field has divergence
    1. A weight of 0 along the axis of a mirror plane leaves out that end's cap, which moves. The
    other caps stay as they are, and `caps` is their share of the integral. V is negative if the
    surface encloses the matrix.
    """

    weights: Floats
    centre: Floats
    caps: float = 0.0

    @classmethod
    def about_axis(cls, surface: Surface) -> Self:
        """Return the rule for the volume between a surface and the z axis.

        It has no weight along z, so ends in planes of constant z need no caps.
        """
        weights = np.array([0.5, 0] if surface.is_meridian else [0.5, 0.5, 0])
        centre = np.zeros(len(weights))
        centre[-1] = surface.points[:, -1].mean()
        return cls(weights, centre)

    @classmethod
    def with_caps(cls, surface: Surface, mirror_axes: set[int]) -> Self:
        """Return the rule for a mesh of triangles whose boundary loops are closed by fixed caps.

        `mirror_axes` are the axes (0, 1 or 2) that are normal to the mirror planes of its ends.
        """
        weights = np.array([axis not in mirror_axes for axis in range(3)], dtype=float)
        weights /= weights.sum()
        centre = surface.points.mean(axis=0)
        fans = _caps(surface) - centre
        areas = np.cross(fans[:, 1] - fans[:, 0], fans[:, 2] - fans[:, 0]) / 2
        return cls(weights, centre, float((weights * fans.mean(axis=1) * areas).sum()))

    def area_and_volume(self, surface: Surface) -> Floats:
        """Return the surface's area in nm² and its enclosed volume in nm³, as an array of two."""
        samples = exact_samples(surface)
        flux = ((samples.points - self.centre) * samples.normals) @ self.weights
        return np.array([samples.areas.sum(), (flux * samples.areas).sum() + self.caps])


def resize_pieces(surface: Surface, rule: VolumeRule, sizes: Floats, directions: Floats) -> Surface:
    """Move the nodes along `directions` until each connected piece has a given area and volume.

    `sizes` has a row for each piece: its area, and its volume by `rule` without the caps.
    """
    points = surface.points.copy()
    rule = replace(rule, caps=0.0)
    for piece, wanted in zip(split_into_pieces(surface), sizes, strict=True):
        in_piece = np.isin(np.arange(len(points)), piece.cells)
        resized = resize(piece, rule, wanted, directions * in_piece[:, None])
        points[in_piece] = resized.points[in_piece]
    return replace(surface, points=points)


def resize(surface: Surface, rule: VolumeRule, wanted: Floats, directions: Floats) -> Surface:
    """Move the nodes along `directions` until the area and the volume are the two of `wanted`.

    The displacement combines two smooth modes: a uniform offset, and a dilation about the centre.
    Their amplitudes are found by the chord method (Newton's method with a fixed Jacobian), with
    steps of least norm. Nodes with a zero direction stay.
    """
    # About a distant centre, the two modes would be hard to tell apart.
    centre = rule.centre if surface.is_meridian else surface.points[surface.cells].mean(axis=(0, 1))
    heights = ((surface.points - centre) * directions).sum(axis=1, keepdims=True)
    area = wanted[0]
    length = max(np.abs(heights).max(), 1e-3 * np.sqrt(area))
    modes = np.stack([length * directions, heights * directions])
    scale = np.array([area, area * length])

    def displaced(amplitudes: Floats) -> Surface:
        """Return the surface with its nodes moved by these amplitudes of the two modes."""
        return replace(surface, points=surface.points + np.tensordot(amplitudes, modes, 1))

    def relative_errors(amplitudes: Floats) -> Floats:
        """Return the scaled errors of the area and the volume, for these amplitudes."""
        return (rule.area_and_volume(displaced(amplitudes)) - wanted) / scale

    amplitudes = np.zeros(2)
    errors = relative_errors(amplitudes)
    perturbed = [relative_errors(step) for step in _DIFFERENCE_STEP * np.eye(2)]
    jacobian = (np.column_stack(perturbed) - errors[:, None]) / _DIFFERENCE_STEP
    for _ in range(_RESIZE_ITERATIONS):
        if np.abs(errors).max() < _RESIZE_TOLERANCE:
            break
        # On a sphere or a cylinder the two modes coincide, so the Jacobian is singular.
        amplitudes -= np.linalg.lstsq(jacobian, errors, rcond=1e-3)[0]
        errors = relative_errors(amplitudes)
    return displaced(amplitudes)
