"""Keeping the cells of a moving surface in shape. All of it is third order in the cell size."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_crista.errors import SolverError
from fem_crista.frames import Floats, Indices
from fem_crista.mesh import isotropic
from fem_crista.mesh.closest_points import NODES, CurvedLocator, even_points, on_every_cell
from fem_crista.mesh.quality import quality
from fem_crista.mesh.surface import Surface, sample
from fem_crista.mesh.triangles import Triangles, norm, place, sum_by, unit

# The share of the shortest edge to which the remesher's input is rounded. Its result is projected.
_ROUNDING = 2.0**-8
# No edge is shorter than this share of the size, however sharply the surface bends.
_SHORTEST = 1 / 50
# Beside an end, over the edges that it keeps: cells that differ much from those would be slivers.
_AT_ENDS = 0.7, 1.2
# With this quality no finer mesh is tried.
_GOOD_ENOUGH = 0.4


def _flat(surface: Surface) -> tuple[Triangles, Indices, Indices]:
    """The cells' corners as flat triangles, with the node of each vertex and of each edge."""
    vertices, faces = np.unique(surface.cells[:, :3], return_inverse=True)
    mesh = Triangles.bare(surface.points[vertices], faces.reshape(-1, 3))
    middles = np.empty(len(mesh.edges), dtype=np.int64)
    middles[mesh.edge_of_side] = surface.cells[:, 3:].ravel()
    return mesh, vertices, middles


def _with_cell_data(old: Surface, new: Surface) -> Surface:
    if not (old.regions or old.cell_fields):
        return new
    transfer = cell_transfer(old, new)
    return replace(
        new,
        regions={name: np.minimum(transfer @ share, 1) for name, share in old.regions.items()},
        cell_fields={name: transfer @ values for name, values in old.cell_fields.items()},
    )


def smooth_tangentially(surface: Surface, fixed: Indices) -> Surface:
    """Slide the nodes along the surface towards better cells. The ends and `fixed` stay."""
    mesh, vertices, middles = _flat(surface)
    held = np.isin(np.arange(len(surface.points)), fixed)
    held[vertices[mesh.on_boundary]] = held[middles[mesh.faces_per_edge == 1]] = True
    held[vertices[mesh.edges[held[middles]]]] = True
    project = CurvedLocator(surface).project
    mesh = isotropic.relax(mesh, ~held[vertices], project, sweeps=6)
    points = surface.points.copy()
    points[vertices] = mesh.points
    points[middles] = project(*isotropic.chord_middles(mesh))
    points[held] = surface.points[held]
    return _with_cell_data(surface, replace(surface, points=points))


def _rebuilt(
    surface: Surface, sizes: Floats, fixed: Indices, locator: CurvedLocator
) -> tuple[Surface, Indices]:
    old, vertices, middles = _flat(surface)
    kept = np.union1d(np.searchsorted(vertices, fixed), np.flatnonzero(old.on_boundary))
    # Mmg is chaotic. The last bits, which differ with the ranks, would change every cell.
    step = _ROUNDING * 2.0 ** np.floor(np.log2(sizes.min()) + 0.1)
    rough, sizes = (
        old.moved((old.points / step).round() * step + 0.0),
        (sizes / step).round() * step,
    )
    mesh = isotropic.isotropic(rough, sizes, kept, keep_boundary=True)
    gaps, survivors = KDTree(mesh.points).query(rough.points[kept])
    if mesh.on_boundary.sum() != old.on_boundary.sum() or gaps.max(initial=0) > 1e-6 * sizes.min():
        raise isotropic.RemeshingError
    points = locator.project(mesh.points, mesh.normals)
    points[survivors] = old.points[kept]
    movable = ~np.isin(np.arange(len(points)), survivors)
    mesh = isotropic.relax(mesh.moved(points), movable, locator.project, sweeps=4)

    node = np.full(len(surface.points), -1)
    node[vertices[kept]] = survivors
    boundary = old.faces_per_edge == 1
    wanted = np.sort(node[vertices[old.edges[boundary]]]) @ [len(points), 1]
    node[middles[boundary]] = len(points) + np.searchsorted(mesh.edges @ [len(points), 1], wanted)
    new = isotropic.curved(mesh, locator.project(*isotropic.chord_middles(mesh)))
    new.points[node[node >= 0]] = surface.points[node >= 0]
    return replace(new, ends={name: node[nodes] for name, nodes in surface.ends.items()}), node[
        fixed
    ]


def remesh(
    surface: Surface, size: float | Floats, turn: float, fixed: Indices
) -> tuple[Surface, Indices]:
    """New cells on the same surface, and the new numbers of the vertices `fixed`.

    Edges are about `size` long, which may be given for each node, and shorter where they would
    turn by more than `turn` radians. The ends keep their nodes. Raises SolverError if no valid
    mesh is found.
    """
    fixed = np.asarray(fixed, dtype=np.int64)
    mesh, vertices, _ = _flat(surface)
    samples, size = sample(surface), np.broadcast_to(size, len(surface.points))[vertices]
    areas = np.repeat(samples.areas.sum(axis=1, keepdims=True), 3, axis=1)
    bends = areas * samples.cell_means(samples.curvedness)[:, None]
    sizes = turn / np.maximum(mesh.to_vertices(bends) / mesh.to_vertices(areas), turn / size)
    sizes = np.maximum(sizes, size * _SHORTEST)
    boundary = mesh.edges[mesh.faces_per_edge == 1]
    np.minimum.at(sizes, boundary, _AT_ENDS[1] * mesh.edge_lengths[mesh.faces_per_edge == 1, None])
    sizes = isotropic.graded(mesh, sizes)
    np.maximum.at(sizes, boundary, _AT_ENDS[0] * mesh.edge_lengths[mesh.faces_per_edge == 1, None])

    locator, attempts = CurvedLocator(surface), []
    for factor in (1, 0.9, 0.8):
        try:
            attempts.append(_rebuilt(surface, factor * sizes, fixed, locator))
        except isotropic.RemeshingError:
            continue
        if quality(attempts[-1][0]) > _GOOD_ENOUGH:
            break
    new, fixed = max(attempts, key=lambda attempt: quality(attempt[0]), default=(surface, fixed))
    if not attempts or not quality(new) > 0:
        worst = surface.points[vertices[sizes.argmin()]]
        raise SolverError(f"The surface could not be remeshed. It bends most at {place(worst)} nm.")
    return _with_cell_data(surface, new), fixed


def interpolation(old: Surface, new: Surface) -> sparse.csr_array:
    """The matrix that takes values at the nodes of `old` to the closest points, `new`'s nodes."""
    count = len(new.points)
    normals = sum_by(new.cells.ravel(), on_every_cell(new, NODES)[1].reshape(-1, 3), count)
    cells, shapes = CurvedLocator(old).locate(new.points, unit(normals))
    entries = shapes.ravel(), (np.repeat(np.arange(count), 6), old.cells[cells].ravel())
    return sparse.csr_array(entries, shape=(count, len(old.points)))


def cell_transfer(old: Surface, new: Surface) -> sparse.csr_array:
    """The matrix that takes cell means on `old` to cell means on `new`. Its rows sum to 1."""
    count = len(new.cells)
    divisions = int(np.clip(4 * np.sqrt(len(old.cells) / count), 3, 12))
    points, normals = on_every_cell(new, even_points(divisions))
    cells = CurvedLocator(old).cells_under(points.reshape(-1, 3), unit(normals).reshape(-1, 3))
    weights = norm(normals) / norm(normals).sum(axis=1, keepdims=True)
    entries = weights.ravel(), (np.repeat(np.arange(count), divisions**2), cells)
    return sparse.csr_array(entries, shape=(count, len(old.cells)))
