"""The poles at which [pull] takes hold of a shape, and the director near them."""

import math

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.configuration.ends import Ends
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import poles
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import unit

# Vertices within this share of the shape's size are equally high, as on a flat sheet.
_LEVEL = 1e-6
# The cosine between z and the normal, below which a highest vertex is no pole.
_UPRIGHT = 0.95
_UPRIGHT_ANGLE = 0.5  # the slope in radians up to which the director leans towards z


def _pole(surface: Surface, sense: int) -> int | None:
    """Return the highest vertex, or with a `sense` of −1 the lowest. None if it lies on an end.

    Of several equally high vertices, as on a flat sheet, the middle one is taken.
    """
    nodes = poles(surface) if surface.is_meridian else np.unique(surface.cells[:, :3])
    if not len(nodes):
        return None
    heights = sense * surface.points[nodes, -1]
    level = nodes[heights >= heights.max() - _LEVEL * surface.span]
    places = surface.points[level]
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    node = int(level[np.linalg.norm(places - middle, axis=1).argmin()])
    return None if any(node in loop for loop in surface.ends.values()) else node


def _is_taut(surface: Surface, ends: Ends) -> bool:
    """Whether a surface is a flat patch with no mirror end, and so has no area to spare."""
    is_flat = float(np.ptp(surface.points[:, -1])) <= _LEVEL * surface.span
    return is_flat and not ends.mirror_axes


def pulled_poles(case: Case, surface: Surface, normals: Floats, ends: Ends) -> Indices:
    """Return the nodes that [pull] acts on: the upper pole, and perhaps the lower.

    The lower pole is pulled too if no end takes up the force along z. Raises InputError if the
    shape lacks a pole, or cannot be lifted.
    """
    along_z = surface.points.shape[1] - 1
    is_held = len(ends.nodes(surface, "clamped", "hinged")) or along_z in ends.mirror_axes.values()
    if is_held and case.model.area != "free" and _is_taut(surface, ends):
        raise InputError(
            f"{case.origin}: pull, model.area: a flat patch has no area to spare, so it cannot be "
            "lifted while its area is kept. Set model.area = 'free'."
        )
    found: list[int] = []
    senses = {"upper": 1} if is_held else {"upper": 1, "lower": -1}
    for name, sense in senses.items():
        node = None
        if case.geometry.built_in is None or surface.is_meridian:
            node = _pole(surface, sense)
        elif len(on_axis := np.flatnonzero(~surface.points[:, :2].any(axis=1))):
            node = int(on_axis[(sense * surface.points[on_axis, 2]).argmax()])
        if node is None or node in found or abs(normals[node, -1]) < _UPRIGHT:
            raise InputError(
                f"{case.origin}: pull: this shape has no {name} pole to take hold of. Use a disc, "
                "a capped tube, a pancake or a vesicle, or turn the mesh so that it has one."
            )
        found.append(node)
    return np.array(found)


def director_near_poles(pulled: Indices, surface: Surface, normals: Floats) -> Floats:
    """Return the normals, turned towards ±z near each pulled pole so that its cells move as one.

    Along the normals those cells would fan out. The error of their energy, which the singular
    curvature makes large, would change as the pole is lifted, and so become an error of the force.
    """
    director = normals.copy()
    # The turn fades out by the nearest node that is steep, or that lies on an end.
    is_beyond = np.abs(normals[:, -1]) < math.cos(_UPRIGHT_ANGLE)
    is_beyond[np.concatenate([pulled[:0], *surface.ends.values()])] = True
    for pole in pulled:
        distances = np.linalg.norm(surface.points - surface.points[pole], axis=1)
        within = np.minimum(distances / max(distances[is_beyond].min(), 1e-300), 1)
        upright = np.eye(normals.shape[1])[-1] * np.sign(normals[pole, -1])
        director += np.cos(np.pi / 2 * within)[:, None] ** 2 * (upright - director)
    return unit(director)
