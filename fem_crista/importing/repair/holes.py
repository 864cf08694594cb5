"""Telling a hole in the membrane from an open end, and filling holes."""

import numpy as np

from fem_crista.frames import Indices
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

# A loop is small if it has at most so many edges, or is short beside the root of its piece's area.
_SMALL_LOOP_EDGES = 12
_SMALL_LOOP_PERIMETER = 0.3
# A hole's boundary turns by −2π within the surface, and the end of a tube by nothing.
_HOLE_TURNING = -1.1 * np.pi
_RELAXATION_SWEEPS = 40
_BOUNDARY_SWEEPS = 8  # few, because each shrinks a boundary loop


def find_holes(mesh: Triangles, intended: Mask, girth: float | None = None) -> list[Indices]:
    """Return the sides of each small boundary loop across which the surface would simply go on.

    The test is the total geodesic curvature: round a hole the boundary turns by nearly -2π within
    the surface, and round the end of a tube or a neck by about 0.

    Args:
        mesh: An oriented manifold.
        intended: Marks the vertices on a named curve or a cut. A loop with any is no hole.
        girth: If given, a loop is small if its perimeter is below this. By default it is small
            if it has few edges, or is short beside the size of its piece.
    """
    turning = mesh.boundary_turning()
    piece_areas = np.bincount(mesh.pieces, mesh.areas)
    holes = []
    for sides in mesh.loops:
        vertices = mesh.tails[sides]
        perimeter = mesh.edge_lengths[mesh.edge_of_side[sides]].sum()
        if girth is None:
            piece_size = np.sqrt(piece_areas[mesh.pieces[sides[0] // 3]])
            has_few_edges = len(sides) <= _SMALL_LOOP_EDGES
            is_small = has_few_edges or perimeter < _SMALL_LOOP_PERIMETER * piece_size
        else:
            is_small = perimeter < girth
        if is_small and turning[vertices].sum() < _HOLE_TURNING and not intended[vertices].any():
            holes.append(sides)
    return holes


def fill_holes(mesh: Triangles, holes: list[Indices]) -> Triangles:
    """Close each hole, given by the sides of its loop, with a fan of triangles round a new vertex.

    The vertex is raised to continue the curvature of the surroundings. The new faces take the
    origins and point fields of their neighbours. New vertices and faces are appended.
    """
    points, faces, origins, values = [mesh.points], [mesh.faces], [mesh.origins], [mesh.values]
    vertex_values = np.zeros((len(mesh.points), mesh.values.shape[2]))
    vertex_values[mesh.faces] = mesh.values
    for apex, sides in enumerate(holes, start=len(mesh.points)):
        tails, heads = mesh.tails[sides], mesh.heads[sides]
        centre = mesh.points[tails].mean(axis=0)
        normals = mesh.normals[tails]
        # A spherical cap would divide by 2. But the boundary's normals come from the faces outside
        # it, which lean by half as much again.
        height = dot(mesh.points[tails] - centre, normals).mean() / 3
        points.append((centre + height * unit(normals.sum(axis=0)))[None])
        faces.append(np.column_stack([heads, tails, np.full(len(sides), apex)]))
        origins.append(mesh.origins[sides // 3])
        at_tails = vertex_values[tails]
        at_apex = np.broadcast_to(at_tails.mean(axis=0), at_tails.shape)
        values.append(np.stack([vertex_values[heads], at_tails, at_apex], axis=1))
    return Triangles(
        np.vstack(points), np.vstack(faces), np.concatenate(origins), np.vstack(values)
    )


def laplacian_smooth(mesh: Triangles, movable: Mask) -> Triangles:
    """Apply Laplacian smoothing to the `movable` vertices of a mesh, which undoes folds.

    A boundary vertex follows only its two neighbours on the boundary, and only in the first few
    sweeps, so that boundary loops shrink less.
    """
    from scipy import sparse  # only now, since `fem-crista check` imports this module

    points = mesh.points.copy()
    moving = np.flatnonzero(movable)
    neighbours = mesh.neighbours[moving]
    valences = np.diff(neighbours.indptr)[:, None]
    on_rim = mesh.on_boundary[moving]
    boundary_edges = mesh.edges[mesh.faces_per_edge == 1]
    links = (
        np.full(boundary_edges.size, 0.5),
        (boundary_edges.ravel(), boundary_edges[:, ::-1].ravel()),
    )
    mean_along_boundary = sparse.csr_array(links, shape=mesh.neighbours.shape)[moving[on_rim]]
    for sweep in range(_RELAXATION_SWEEPS):
        goals = neighbours @ points / valences
        is_early = sweep < _BOUNDARY_SWEEPS
        goals[on_rim] = mean_along_boundary @ points if is_early else points[moving[on_rim]]
        points[moving] = (points[moving] + goals) / 2
    return mesh.moved(points)
