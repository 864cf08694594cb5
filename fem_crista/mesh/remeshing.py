"""Smoothing and remeshing of a moving surface, and the transfer of fields to the new mesh.

New nodes are projected onto the old curved cells, so all of it is third order in the cell size.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_crista.errors import SolverError
from fem_crista.frames import Floats, Indices
from fem_crista.mesh import isotropic
from fem_crista.mesh.closest_points import (
    NODES,
    CurvedLocator,
    evaluate_on_cells,
    subtriangle_centres,
)
from fem_crista.mesh.quality import quality
from fem_crista.mesh.surface import Surface, sample
from fem_crista.mesh.triangles import Triangles, norm, point_text, sum_by, unit

# The share of the shortest edge to which the remesher's input is rounded. Its result is projected.
_ROUNDING = 2.0**-8
# No edge is shorter than this share of the size, however sharply the surface bends.
_SHORTEST = 1 / 50
# The bounds of the size at a boundary, over the length of the boundary's edges, which are kept.
# Cells that differ much from those edges would be slivers.
_MIN_BOUNDARY_SIZE, _MAX_BOUNDARY_SIZE = 0.7, 1.2
# With this quality no finer mesh is tried.
_GOOD_QUALITY = 0.4


def _corner_mesh(surface: Surface) -> tuple[Triangles, Indices, Indices]:
    """Return the flat triangles on the corners of the curved cells.

    Also return the surface's node number for each vertex of that flat mesh, and for each edge.
    """
    vertices, faces = np.unique(surface.cells[:, :3], return_inverse=True)
    mesh = Triangles.bare(surface.points[vertices], faces.reshape(-1, 3))
    middles = np.empty(len(mesh.edges), dtype=np.int64)
    middles[mesh.edge_of_side] = surface.cells[:, 3:].ravel()
    return mesh, vertices, middles


def _transfer_cell_data(old: Surface, new: Surface) -> Surface:
    """Return the mesh `new` with the regions and the cell fields of `old` averaged onto it."""
    if not (old.regions or old.cell_fields):
        return new
    transfer = cell_transfer(old, new)
    return replace(
        new,
        regions={name: np.minimum(transfer @ share, 1) for name, share in old.regions.items()},
        cell_fields={name: transfer @ values for name, values in old.cell_fields.items()},
    )


def smooth_tangentially(surface: Surface, fixed: Indices) -> Surface:
    """Slide the nodes along the surface towards better cells, with the same connectivity.

    The boundary's nodes and the nodes `fixed` stay. Regions and cell fields keep their place in
    space.
    """
    mesh, vertices, middles = _corner_mesh(surface)
    held = np.isin(np.arange(len(surface.points)), fixed)
    held[vertices[mesh.on_boundary]] = held[middles[mesh.faces_per_edge == 1]] = True
    held[vertices[mesh.edges[held[middles]]]] = True
    project = CurvedLocator(surface).project
    mesh = isotropic.relax(mesh, ~held[vertices], project, sweeps=6)
    points = surface.points.copy()
    points[vertices] = mesh.points
    points[middles] = project(*isotropic.edge_midpoints_on_surface(mesh))
    points[held] = surface.points[held]
    return _transfer_cell_data(surface, replace(surface, points=points))


def _remesh_once(
    surface: Surface, sizes: Floats, fixed: Indices, locator: CurvedLocator
) -> tuple[Surface, Indices]:
    """Remesh the cells' corners with Mmg, and project the new nodes onto the curved surface.

    `sizes` are the wanted edge lengths at the corners, and `locator` projects onto `surface`. The
    boundary's nodes and the vertices `fixed` stay. Return the new mesh, with no cell data, and the
    new numbers of `fixed`. Raises RemeshingError if Mmg fails or moves a node that must stay.
    """
    old, vertices, middles = _corner_mesh(surface)
    kept = np.union1d(np.searchsorted(vertices, fixed), np.flatnonzero(old.on_boundary))
    # Mmg is chaotic. The last bits, which differ with the ranks, would change every cell.
    step = _ROUNDING * 2.0 ** np.floor(np.log2(sizes.min()) + 0.1)
    rounded = old.moved((old.points / step).round() * step + 0.0)  # + 0.0 turns −0.0 into 0.0
    sizes = (sizes / step).round() * step
    mesh = isotropic.remesh_isotropic(rounded, sizes, kept, keep_boundary=True)
    shifts, kept_now = KDTree(mesh.points).query(rounded.points[kept])
    boundary_changed = mesh.on_boundary.sum() != old.on_boundary.sum()
    if boundary_changed or shifts.max(initial=0) > 1e-6 * sizes.min():
        raise isotropic.RemeshingError

    points = locator.project(mesh.points, mesh.normals)
    points[kept_now] = old.points[kept]
    movable = ~np.isin(np.arange(len(points)), kept_now)
    mesh = isotropic.relax(mesh.moved(points), movable, locator.project, sweeps=4)
    new = isotropic.quadratic_surface(
        mesh, locator.project(*isotropic.edge_midpoints_on_surface(mesh))
    )

    # The new number of each old node that stays, and −1 for the others. A boundary edge is found
    # again by its two vertices, as one sortable key.
    new_node = np.full(len(surface.points), -1)
    new_node[vertices[kept]] = kept_now
    is_boundary = old.faces_per_edge == 1
    to_key = [len(points), 1]
    boundary_keys = np.sort(new_node[vertices[old.edges[is_boundary]]]) @ to_key
    new_edges = np.searchsorted(mesh.edges @ to_key, boundary_keys)
    new_node[middles[is_boundary]] = len(points) + new_edges
    stays = new_node >= 0
    new.points[new_node[stays]] = surface.points[stays]
    ends = {name: new_node[nodes] for name, nodes in surface.ends.items()}
    return replace(new, ends=ends), new_node[fixed]


def _vertex_sizes(surface: Surface, mesh: Triangles, largest: Floats, turn: float) -> Floats:
    """Return the wanted edge length at each vertex of `mesh`, the corners of the curved `surface`.

    It is `largest`, or less where such an edge would turn by more than `turn` radians. The sizes
    are graded, and at the boundary they are close to the lengths of its edges.
    """
    samples = sample(surface)
    areas = np.repeat(samples.areas.sum(axis=1, keepdims=True), 3, axis=1)
    weighted = areas * samples.cell_means(samples.curvedness)[:, None]
    curvedness = mesh.to_vertices(weighted) / mesh.to_vertices(areas)
    sizes = turn / np.maximum(curvedness, turn / largest)
    sizes = np.maximum(sizes, largest * _SHORTEST)
    is_boundary = mesh.faces_per_edge == 1
    boundary, lengths = mesh.edges[is_boundary], mesh.edge_lengths[is_boundary, None]
    np.minimum.at(sizes, boundary, _MAX_BOUNDARY_SIZE * lengths)
    sizes = isotropic.limit_size_gradation(mesh, sizes)
    np.maximum.at(sizes, boundary, _MIN_BOUNDARY_SIZE * lengths)
    return sizes


def remesh(
    surface: Surface, size: float | Floats, turn: float, fixed: Indices
) -> tuple[Surface, Indices]:
    """Return new cells on the same surface, and the new numbers of the vertices `fixed`.

    Edges are about `size` long, which may be given for each node, and shorter where they would
    turn by more than `turn` radians. The ends keep their nodes. Raises SolverError if no valid
    mesh is found.
    """
    fixed = np.asarray(fixed, dtype=np.int64)
    mesh, vertices, _ = _corner_mesh(surface)
    largest = np.broadcast_to(size, len(surface.points))[vertices]
    sizes = _vertex_sizes(surface, mesh, largest, turn)

    locator = CurvedLocator(surface)
    attempts = []
    for factor in (1, 0.9, 0.8):
        try:
            attempts.append(_remesh_once(surface, factor * sizes, fixed, locator))
        except isotropic.RemeshingError:
            continue
        if quality(attempts[-1][0]) > _GOOD_QUALITY:
            break
    new, fixed = max(attempts, key=lambda attempt: quality(attempt[0]), default=(surface, fixed))
    if not attempts or not quality(new) > 0:
        worst = surface.points[vertices[sizes.argmin()]]
        raise SolverError(
            f"The surface could not be remeshed. It bends most at {point_text(worst)} nm."
        )
    return _transfer_cell_data(surface, new), fixed


def interpolation(old: Surface, new: Surface) -> sparse.csr_array:
    """Return the matrix that interpolates nodal values from the mesh `old` to the mesh `new`.

    Each new node takes the value at the closest point of the old surface.
    """
    count = len(new.points)
    normals = sum_by(new.cells.ravel(), evaluate_on_cells(new, NODES)[1].reshape(-1, 3), count)
    cells, basis = CurvedLocator(old).locate(new.points, unit(normals))
    entries = basis.ravel(), (np.repeat(np.arange(count), 6), old.cells[cells].ravel())
    return sparse.csr_array(entries, shape=(count, len(old.points)))


def cell_transfer(old: Surface, new: Surface) -> sparse.csr_array:
    """Return the matrix that takes cell means on the mesh `old` to cell means on `new`.

    An entry is the share of a new cell's area that lies on an old cell, estimated from evenly
    spread sample points. Each row sums to 1.
    """
    count = len(new.cells)
    divisions = int(np.clip(4 * np.sqrt(len(old.cells) / count), 3, 12))
    points, normals = evaluate_on_cells(new, subtriangle_centres(divisions))
    cells = CurvedLocator(old).closest_cells(points.reshape(-1, 3), unit(normals).reshape(-1, 3))
    weights = norm(normals) / norm(normals).sum(axis=1, keepdims=True)
    entries = weights.ravel(), (np.repeat(np.arange(count), divisions**2), cells)
    return sparse.csr_array(entries, shape=(count, len(old.cells)))
