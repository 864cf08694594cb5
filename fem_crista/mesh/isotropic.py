"""Isotropic remeshing of flat triangles by the Mmg library, and quadratic cells built on them.

For Mmg, see Dapogny, Dobrzynski and Frey (2014), J. Comput. Phys. 262, 358.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import FlatLocator
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.second_process import in_two_processes
from fem_crista.mesh.signal_handlers import signal_handlers_kept
from fem_crista.mesh.silence import silenced
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

# Maps points, and rough normals at them, to the closest points of a surface.
type Projection = Callable[[Floats, Floats], Floats]

# Mmg's memory, in MB: what it reserves for itself, and some five times what a triangle takes.
_MMG_BASE_MEMORY, _MMG_MEMORY_PER_FACE = 42, 1e-3
_MMG_DEFAULT_MEMORY = 300  # with a higher limit, Mmg sets up as much as it does with none
_GRADATION = 0.35  # the most that the size grows per unit of distance
_SMOOTHING_STEP = 0.6  # the share of the way to its target that a vertex moves in one sweep
_GOOD_QUALITY = 0.6  # down to which smoothing may worsen a face
_MIN_QUALITY = 0.05  # faces that are worse than this pull no harder for it


def limit_size_gradation(mesh: Triangles, sizes: Floats) -> Floats:
    """Return the wanted edge lengths at the vertices, lowered until they vary gently.

    This is mesh gradation: along any edge the size then grows by at most `_GRADATION` times the
    edge's length.
    """
    sizes = sizes.copy()
    first, second = sizes[mesh.edges.T]
    is_steep = np.abs(first - second) > _GRADATION * mesh.edge_lengths
    sources = np.unique(mesh.edges[is_steep])
    # Only a vertex that has been lowered can make an edge too steep, so those are followed.
    while len(sources):
        rows = mesh.neighbours[sources]
        sources, ends = np.repeat(sources, np.diff(rows.indptr)), rows.indices
        steps = mesh.points.take(ends, axis=0) - mesh.points.take(sources, axis=0)
        allowed = sizes[sources] + _GRADATION * norm(steps)
        too_steep = sizes[ends] > 1.001 * allowed
        np.minimum.at(sizes, ends[too_steep], allowed[too_steep])
        sources = np.unique(ends[too_steep])
    return sizes


def expected_cells(mesh: Triangles, sizes: Floats) -> int:
    """Estimate how many equilateral triangles cover the mesh, with edges of `sizes` at vertices."""
    return int(mesh.areas @ (sizes[mesh.faces] ** -2.0).mean(axis=1) * 4 / 3**0.5)


def _run_mmg(
    mesh: Triangles, sizes: Floats, kept: Indices, kept_sides: Mask, ridge: float, megabytes: int
) -> Triangles:
    """Call Mmg with at most so many `megabytes`, or with no limit for 0. It raises RuntimeError.

    `kept_sides` marks which of `mesh.boundary_sides` stay. For the rest, see `remesh_isotropic`.
    """
    from mmgpy._mmgpy import MmgMeshS

    mmg = MmgMeshS()
    if megabytes:
        # The limit must be set before the mesh, but only `remesh` takes it. An unknown option ends
        # that call once the limit is set.
        with contextlib.suppress(RuntimeError):
            mmg.remesh(verbose=-1, mem=megabytes, only_set_the_options=1)
    boundary = np.column_stack([mesh.tails[mesh.boundary_sides], mesh.heads[mesh.boundary_sides]])
    mmg.set_mesh_size(vertices=len(mesh.points), triangles=len(mesh.faces), edges=len(boundary))
    mmg.set_vertices(np.ascontiguousarray(mesh.points))
    mmg.set_triangles(np.ascontiguousarray(mesh.faces, dtype=np.int32))
    if len(boundary):
        mmg.set_edges(np.ascontiguousarray(boundary, dtype=np.int32))
    if kept_sides.any():
        mmg.set_required_edges(np.flatnonzero(kept_sides).astype(np.int32))
    if len(kept):
        mmg.set_corners(kept.astype(np.int32))
        mmg.set_required_vertices(kept.astype(np.int32))
    mmg["metric"] = np.ascontiguousarray(sizes[:, None])
    with signal_handlers_kept(), silenced():
        # The sizes already follow the curvature, so Mmg's own distance bound is left slack.
        creases = {"ar": ridge} if ridge else {"angle": 0}
        mmg.remesh(verbose=-1, hausd=0.15 * float(sizes.max()), hgrad=1.5, **creases)
    faces = mmg.get_triangles().astype(np.int64)
    return Triangles.bare(mmg.get_vertices(), faces).select(np.arange(len(faces)))


def remesh_isotropic(
    mesh: Triangles,
    sizes: Floats,
    kept: Indices,
    keep_boundary: bool | Mask = False,
    ridge: float = 0,
) -> Triangles:
    """Remesh with Mmg, into nearly equilateral triangles whose edges are about `sizes` long.

    `sizes` has a length for each vertex. The vertices `kept` stay in place, and with
    `keep_boundary` so do the boundary's edges: all, or those of `mesh.boundary_sides` that a mask
    marks. With a `ridge`, the surface keeps a crease where it turns by more than so many degrees.
    The result carries no data. Raises RemeshingError if Mmg fails or changes the topology.
    """
    kept_sides = np.broadcast_to(keep_boundary, len(mesh.boundary_sides))
    # With no limit on its memory, Mmg spends 0.1 s on preparing room for a million triangles.
    face_count = len(mesh.faces) + 2 * expected_cells(mesh, sizes)
    limit = int(_MMG_BASE_MEMORY + _MMG_MEMORY_PER_FACE * face_count)
    for megabytes in (limit, 0) if limit < _MMG_DEFAULT_MEMORY else (0,):
        with contextlib.suppress(RuntimeError):
            result = _run_mmg(mesh, sizes, kept, kept_sides, ridge, megabytes)
            break
    else:
        raise RemeshingError
    if _topology(result) != _topology(mesh):
        pinched = result.points[result.edges[result.faces_per_edge > 2]].mean(axis=1)
        raise RemeshingError(pinched if len(pinched) else None)
    return result


def coarsened(mesh: Triangles, sizes: Floats) -> Triangles:
    """Remesh to edges of about `sizes` at the vertices, wherever Mmg can. Data are dropped.

    Each connected piece is remeshed by itself, which is quicker than all at once. If Mmg fails, or
    would change the topology, it tries smaller sizes. If those fail, the piece keeps its triangles.
    """
    if mesh.pieces.any():
        pieces = mesh.pieces_and_vertices()
        jobs = [partial(coarsened, piece, sizes[vertices]) for piece, vertices in pieces]
        return Triangles.joined(in_two_processes(jobs, [len(vertices) for _, vertices in pieces]))
    for factor in 1, 0.9, 0.7:
        with contextlib.suppress(RemeshingError):
            return remesh_isotropic(mesh, factor * sizes, np.empty(0, dtype=np.int64))
    return Triangles.bare(mesh.points, mesh.faces)


def without_needles(mesh: Triangles, size: float) -> Triangles:
    """Remesh to uniform edges of length `size`, since needle-like triangles smooth badly.

    The new vertices lie on the old faces, and the boundary's vertices stay. The fields are
    interpolated, and each new face takes the origin of the old face under its centre.
    """
    boundary = np.flatnonzero(mesh.on_boundary)
    uniform = remesh_isotropic(mesh, np.full(len(mesh.points), size), boundary, keep_boundary=True)
    locator = FlatLocator(mesh)
    faces, weights = locator.locate(uniform.points, uniform.normals)
    points = (weights[:, None] @ mesh.points[mesh.faces[faces]])[:, 0]
    points[KDTree(uniform.points).query(mesh.points[boundary])[1]] = mesh.points[boundary]
    values = (weights[:, None] @ mesh.values[faces])[:, 0]
    old_faces, _ = locator.locate(uniform.centres, unit(uniform.area_vectors))
    return Triangles(points, uniform.faces, mesh.origins[old_faces], values[uniform.faces])


def _topology(mesh: Triangles) -> tuple[int, int, bool]:
    """Return what a remeshing must keep.

    That is the Euler characteristic, the number of boundary loops, and whether any edge has more
    than two faces.
    """
    euler = len(mesh.points) - len(mesh.edges) + len(mesh.faces)
    return euler, len(mesh.loops), bool(mesh.faces_per_edge.max() > 2)


def _smoothing_displacements(mesh: Triangles) -> Floats:
    """Return for each vertex the tangential displacement that would even out its triangles.

    Each face pulls the vertex towards the apex that would make the face equilateral. Small and poor
    faces pull harder.
    """
    normals = mesh.normals
    opposite_sides = np.roll(mesh.sides, -1, axis=1)
    midpoints = np.roll(mesh.points[mesh.faces], -1, axis=1) + opposite_sides / 2
    apexes = midpoints + 3**0.5 / 2 * np.cross(normals[mesh.faces], opposite_sides)
    qualities = np.maximum(mesh.shapes, _MIN_QUALITY)[:, None]
    weights = 1 / (dot(opposite_sides, opposite_sides) * qualities + 1e-300)
    targets = mesh.to_vertices(weights[..., None] * apexes) / mesh.to_vertices(weights)[:, None]
    displacements = targets - mesh.points
    return displacements - dot(displacements, normals)[:, None] * normals


def relax(mesh: Triangles, movable: Mask, project: Projection, sweeps: int) -> Triangles:
    """Improve the triangles by tangential smoothing, with the same connectivity.

    In each of the `sweeps`, the `movable` vertices slide along the surface, and `project` puts them
    back onto it. A move is undone if it leaves a face both poor and worse than before.
    """
    for _ in range(sweeps):
        targets = mesh.points + _SMOOTHING_STEP * _smoothing_displacements(mesh)
        points = mesh.points.copy()
        points[movable] = project(targets[movable], mesh.normals[movable])
        # The cosine with this direction makes the quality of a flipped face negative.
        outward = unit(mesh.normals[mesh.faces].sum(axis=1))
        qualities = mesh.shapes * dot(unit(mesh.area_vectors), outward)
        least_allowed = np.minimum(qualities, _GOOD_QUALITY) - 1e-12
        # Only the faces round a vertex that was put back need another look.
        suspects = np.arange(len(mesh.faces))
        while len(suspects):
            trial = Triangles.bare(points, mesh.faces[suspects])
            trial_qualities = trial.shapes * dot(unit(trial.area_vectors), outward[suspects])
            undone = trial.faces[trial_qualities < least_allowed[suspects]]
            is_undone = np.zeros(len(points), dtype=bool)
            is_undone[undone] = (points[undone] != mesh.points[undone]).any(axis=2)
            points[undone] = mesh.points[undone]
            suspects = np.unique(np.flatnonzero(is_undone[mesh.tails]) // 3)
        mesh = mesh.moved(points)
    return mesh


def edge_midpoints_on_surface(mesh: Triangles) -> tuple[Floats, Floats]:
    """Estimate the point of the smooth surface over the middle of each edge, and its normal.

    The edge's midpoint is lifted to the parabola that has the vertices' normals at its ends.
    """
    start, end = mesh.points[mesh.edges.T]
    normals = mesh.normals[mesh.edges.T]
    normal = unit(normals.sum(axis=0))
    height = dot(end - start, normals[1] - normals[0]) / 8
    return (start + end) / 2 + height[:, None] * normal, normal


def quadratic_surface(mesh: Triangles, middles: Floats) -> Surface:
    """Build quadratic cells from flat triangles and a mid-edge node for each of `mesh.edges`.

    The vertices keep their numbers, and the `middles` follow them. The result has no `ends` yet.
    """
    cells = np.hstack([mesh.faces, len(mesh.points) + mesh.edge_of_side.reshape(-1, 3)])
    return Surface(np.vstack([mesh.points, middles]), cells)


def loop_nodes(mesh: Triangles) -> list[Indices]:
    """Return the vertices and mid-edge nodes of each boundary loop, in order along the loop.

    The numbers are those of the quadratic mesh that `quadratic_surface` builds.
    """
    return [
        np.column_stack([mesh.tails[sides], len(mesh.points) + mesh.edge_of_side[sides]]).ravel()
        for sides in mesh.loops
    ]
