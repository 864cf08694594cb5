"""Points in quadratic cells, the same for curves and triangles. Nodes are in Basix's order."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.closest_points import even_points
from fem_crista.mesh.surface import Surface, quadratic_element
from fem_crista.mesh.triangles import Triangles, dot


def shape_functions(places: Floats) -> Floats:
    """With the axes (place, value or derivative, node)."""
    table = quadratic_element(places.shape[1] == 1).tabulate(1, np.ascontiguousarray(places))
    return np.asarray(table)[..., 0].swapaxes(0, 1)


def lattice(surface: Surface, divisions: int) -> Floats:
    """Places that share a cell equally."""
    if surface.is_meridian:
        return (np.arange(divisions)[:, None] + 0.5) / divisions
    return even_points(divisions)


def duals(tangents: Floats, normals: Floats) -> Floats:
    """The gradients of a cell's own coordinates. `normals` are `area_vectors`."""
    if tangents.shape[-1] == 3:
        tangents = np.cross(tangents[..., ::-1, :], normals[..., None, :]) * [[1], [-1]]
    return tangents / dot(normals, normals)[..., None, None]


def barycentric(places: Floats) -> Floats:
    return np.concatenate([1 - places.sum(axis=-1, keepdims=True), places], axis=-1)


def neighbours(surface: Surface) -> Indices:
    """For each cell, the one opposite each of its vertices. At an end that is itself."""
    own = np.arange(len(surface.cells))
    if surface.is_meridian:
        return np.clip(own[:, None] + [1, -1], 0, own[-1])
    sides, found = Triangles.bare(surface.points, surface.cells[:, :3]).twins, np.repeat(own, 3)
    found[sides] = sides[:, ::-1] // 3
    return found.reshape(-1, 3)[:, [1, 2, 0]]
