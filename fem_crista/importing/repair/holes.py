"""Telling a hole in the membrane from an open end, and closing it."""

import numpy as np

from fem_crista.frames import Indices
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

# A small loop has few edges, or is short beside the root of its piece's area. A hole's boundary
# turns by −2π within the surface, and the end of a tube by nothing.
_FEW_EDGES, _SHORT, _HOLE_TURN = 12, 0.3, -1.1 * np.pi


def find_holes(mesh: Triangles, intended: Mask, girth: float | None = None) -> list[Indices]:
    """The small loops across which the surface would simply go on.

    Round a hole the boundary turns by nearly -2π within the surface; round the end of a tube or a
    neck by about 0. A loop with an `intended` vertex, named or cut, is an end. With a `girth`,
    small means shorter than that.
    """
    turning, areas = mesh.boundary_turning(), np.bincount(mesh.pieces, mesh.areas)
    holes = []
    for sides in mesh.loops:
        loop, area = mesh.tails[sides], areas[mesh.pieces[sides[0] // 3]]
        length = mesh.edge_lengths[mesh.edge_of_side[sides]].sum()
        small = len(sides) <= _FEW_EDGES or length < _SHORT * np.sqrt(area)
        small = small if girth is None else length < girth
        if small and turning[loop].sum() < _HOLE_TURN and not intended[loop].any():
            holes.append(sides)
    return holes


def fill_holes(mesh: Triangles, holes: list[Indices]) -> Triangles:
    """Close each hole by a fan that follows the curve of its surroundings, with their data."""
    points, faces, origins, values = [mesh.points], [mesh.faces], [mesh.origins], [mesh.values]
    at_vertices = np.zeros((len(mesh.points), mesh.values.shape[2]))
    at_vertices[mesh.faces] = mesh.values
    for number, sides in enumerate(holes):
        tails, heads = mesh.tails[sides], mesh.heads[sides]
        centre, normals = mesh.points[tails].mean(axis=0), mesh.normals[tails]
        # The boundary's normals come from the faces outside it, which lean by half as much again.
        height = dot(mesh.points[tails] - centre, normals).mean() / 3
        points.append((centre + height * unit(normals.sum(axis=0)))[None])
        faces.append(
            np.column_stack([heads, tails, np.full(len(sides), len(mesh.points) + number)])
        )
        origins.append(mesh.origins[sides // 3])
        middle = np.broadcast_to(at_vertices[tails].mean(axis=0), at_vertices[tails].shape)
        values.append(np.stack([at_vertices[heads], at_vertices[tails], middle], axis=1))
    return Triangles(
        np.vstack(points), np.vstack(faces), np.concatenate(origins), np.vstack(values)
    )


def relaxed(mesh: Triangles, loose: Mask) -> Triangles:
    """With those vertices drawn to their neighbours, which undoes folds. Rims shrink less."""
    points, open_edges = mesh.points.copy(), mesh.edges[mesh.faces_per_edge == 1]
    rim = loose & mesh.on_boundary
    for sweep in range(40):
        goal = mesh.neighbour_mean(points)
        along = np.zeros_like(points)
        np.add.at(along, open_edges, points[open_edges[:, ::-1]] / 2)
        goal[rim] = along[rim] if sweep < 8 else points[rim]
        points[loose] = (points[loose] + goal[loose]) / 2
    return mesh.moved(points)
