"""Well-shaped flat triangles from Mmg, and curved cells on top of them."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import FlatLocator
from fem_crista.mesh.signal_handlers import signal_handlers_kept
from fem_crista.mesh.silence import silenced
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

type Projection = Callable[[Floats, Floats], Floats]  # of points, given their rough normals

_GRADATION = 0.35  # the most that the size grows per unit of distance


class RemeshingError(RuntimeError):
    """No valid mesh was found. `where` is the worst place, or several, if any is known."""

    def __init__(self, where: Floats | None = None) -> None:
        super().__init__("remeshing failed")
        self.where = where


def graded(mesh: Triangles, sizes: Floats) -> Floats:
    """Lower the sizes at the vertices until they change gently along every edge."""
    first, second = np.vstack([mesh.edges, mesh.edges[:, ::-1]]).T
    rise = _GRADATION * np.tile(mesh.edge_lengths, 2)
    sizes = sizes.copy()
    while (steep := sizes[first] > 1.001 * (sizes[second] + rise)).any():
        np.minimum.at(sizes, first[steep], sizes[second[steep]] + rise[steep])
    return sizes


def expected_cells(mesh: Triangles, sizes: Floats) -> int:
    return int(mesh.areas @ (sizes[mesh.faces] ** -2.0).mean(axis=1) * 4 / 3**0.5)


def isotropic(
    mesh: Triangles, sizes: Floats, kept: Indices, keep_boundary: bool = False
) -> Triangles:
    """New triangles with edges of about `sizes`. The vertices `kept` survive in place."""
    from mmgpy._mmgpy import MmgMeshS

    work = MmgMeshS()
    boundary = np.column_stack([mesh.tails, mesh.heads])[mesh.boundary_sides]
    work.set_mesh_size(vertices=len(mesh.points), triangles=len(mesh.faces), edges=len(boundary))
    work.set_vertices(np.ascontiguousarray(mesh.points))
    work.set_triangles(np.ascontiguousarray(mesh.faces, dtype=np.int32))
    if len(boundary):
        work.set_edges(np.ascontiguousarray(boundary, dtype=np.int32))
        if keep_boundary:
            work.set_required_edges(np.arange(len(boundary), dtype=np.int32))
    if len(kept):
        work.set_corners(kept.astype(np.int32))
        work.set_required_vertices(kept.astype(np.int32))
    work["metric"] = np.ascontiguousarray(sizes[:, None])
    try:
        with signal_handlers_kept(), silenced():
            # The sizes already follow the curvature, so Mmg's own distance bound is left slack.
            work.remesh(verbose=-1, angle=0, hausd=0.15 * float(sizes.max()), hgrad=1.5)
    except RuntimeError as error:
        raise RemeshingError from error
    faces = work.get_triangles().astype(np.int64)
    result = Triangles.bare(work.get_vertices(), faces).select(np.arange(len(faces)))
    if _topology(result) != _topology(mesh):
        raise RemeshingError
    return result


def coarsened(mesh: Triangles, sizes: Floats) -> Triangles:
    """Well-shaped triangles with no data. A piece that Mmg would change in kind stays as it is."""
    for factor in (1, 0.9, 0.7)[: 1 if mesh.pieces.any() else 3]:
        with contextlib.suppress(RemeshingError):
            return isotropic(mesh, factor * sizes, np.empty(0, dtype=np.int64))
    if not mesh.pieces.any():
        return Triangles.bare(mesh.points, mesh.faces)
    return Triangles.joined(
        [coarsened(piece, sizes[own]) for piece, own in mesh.pieces_and_vertices()]
    )


def without_needles(mesh: Triangles, size: float) -> Triangles:
    """Even triangles on the same facets, with their data and loops. Needles smooth badly."""
    boundary = np.flatnonzero(mesh.on_boundary)
    even = isotropic(mesh, np.full(len(mesh.points), size), boundary, keep_boundary=True)
    locator = FlatLocator(mesh)
    faces, weights = locator.locate(even.points, even.normals)
    points = (weights[:, None] @ mesh.points[mesh.faces[faces]])[:, 0]
    points[KDTree(even.points).query(mesh.points[boundary])[1]] = mesh.points[boundary]
    values = (weights[:, None] @ mesh.values[faces])[:, 0]
    under, _ = locator.locate(even.centres, unit(even.area_vectors))
    return Triangles(points, even.faces, mesh.origins[under], values[even.faces])


def _topology(mesh: Triangles) -> tuple[int, int, bool]:
    euler = len(mesh.points) - len(mesh.edges) + len(mesh.faces)
    return euler, len(mesh.loops), bool(mesh.faces_per_edge.max() > 2)


def relax(mesh: Triangles, movable: Mask, project: Projection, sweeps: int) -> Triangles:
    """Slide vertices towards the middle of their neighbours, where that spoils no face."""
    for _ in range(sweeps):
        normals = mesh.normals
        # Poor faces pull harder, each towards the apex that would make it equilateral.
        across = np.roll(mesh.sides, -1, axis=1)
        base = np.roll(mesh.points[mesh.faces], -1, axis=1) + across / 2
        apexes = base + 3**0.5 / 2 * np.cross(normals[mesh.faces], across)
        weights = 1 / (dot(across, across) * np.maximum(mesh.shapes, 0.05)[:, None] + 1e-300)
        pull = mesh.to_vertices(weights[..., None] * apexes) / mesh.to_vertices(weights)[:, None]
        pull -= mesh.points
        pull -= dot(pull, normals)[:, None] * normals
        points = mesh.points.copy()
        points[movable] = project((points + 0.6 * pull)[movable], normals[movable])
        facing = unit(normals[mesh.faces].sum(axis=1))
        floor = np.minimum(mesh.shapes * dot(unit(mesh.area_vectors), facing), 0.6) - 1e-12
        while True:
            trial = mesh.moved(points.copy())
            spoilt = trial.shapes * dot(unit(trial.area_vectors), facing) < floor
            if not spoilt.any():
                break
            points[mesh.faces[spoilt]] = mesh.points[mesh.faces[spoilt]]
        mesh = trial
    return mesh


def chord_middles(mesh: Triangles) -> tuple[Floats, Floats]:
    """A first guess of the point of the surface over each edge, and of its normal."""
    (start, end), normals = mesh.points[mesh.edges.T], mesh.normals[mesh.edges.T]
    normal = unit(normals.sum(axis=0))
    height = dot(end - start, normals[1] - normals[0]) / 8
    return (start + end) / 2 + height[:, None] * normal, normal


def curved(mesh: Triangles, middles: Floats) -> Surface:
    """Quadratic cells from flat ones and a node for each edge. The ends are not yet named."""
    cells = np.hstack([mesh.faces, len(mesh.points) + mesh.edge_of_side.reshape(-1, 3)])
    return Surface(np.vstack([mesh.points, middles]), cells)


def loop_nodes(mesh: Triangles) -> list[Indices]:
    """The nodes of each boundary loop, in order, as `curved` numbers them."""
    return [
        np.column_stack([mesh.tails[sides], len(mesh.points) + mesh.edge_of_side[sides]]).ravel()
        for sides in mesh.loops
    ]
