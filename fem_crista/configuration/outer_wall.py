"""The outer membrane as a fixed wall round a matrix that swells, and the gap that it keeps."""

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.configuration.outer_membrane import closed_outer, enclosing_pieces, pushed_clear
from fem_crista.configuration.wall import Facets
from fem_crista.errors import InputError
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.ray_hits import SELF_HIT, RayCaster
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, norm, point_text

BILAYER = 4.0  # nm: the distance between the mid-surfaces of two bilayers that touch
# Between its nodes a sheet may come nearer than at them, so a gap leaves this share of room.
_ROOM = 0.1
_LEAST_GAP = 0.25  # nm. The search for contact moves in strides of about a third of the gap


def default_gap(case: Case, surface: Surface, warnings: list[str]) -> float:
    """Return the gap in nm that the sheets keep: a bilayer, or less if two of them start closer.

    Raises InputError if two sheets all but touch.
    """
    mesh, normals = split_into_flat_triangles(surface), node_normals(surface)
    _, distances = RayCaster(mesh).cast(
        np.tile(surface.points, (2, 1)),
        np.vstack([normals, -normals]),
        SELF_HIT * float(np.median(mesh.edge_lengths)),
        2 * BILAYER,
    )
    least = float(distances.min())
    if (1 - _ROOM) * least >= BILAYER:
        return BILAYER
    gap = float(f"{(1 - _ROOM) * least:.2g}")
    place = point_text(surface.points[distances.argmin() % len(surface.points)])
    if gap < _LEAST_GAP:
        raise InputError(
            f"{case.origin}: geometry.file: two sheets touch near {place} nm, so contact cannot "
            "keep them apart as water moves them. Mend that place, or change geometry.offset."
        )
    warnings.append(
        f"Two sheets start {least:.2g} nm apart near {place} nm. So contact.gap is {gap:g} nm, and "
        f"not the {BILAYER:g} nm of a bilayer."
    )
    return gap


def outer_wall(
    case: Case, surface: Surface, outer: Triangles, given: Facets | None, warnings: list[str]
) -> Facets:
    """Return the outer membrane as a wall, together with any wall that contact.wall has `given`.

    A closed outer membrane gives way where the inner one, `surface`, starts within contact.gap of
    it. Otherwise that overlap would push the inner membrane before any water has moved.
    """
    assert case.contact is not None
    key, gap = f"{case.origin}: geometry.outer", float(case.contact.gap)
    if (closed := closed_outer(outer)) is not None:
        inner = split_into_flat_triangles(surface)
        start = enclosing_pieces(closed, inner, key, warnings)
        outer = pushed_clear(start, inner, (1 + _ROOM / 2) * gap, _ROOM / 4 * gap, key)
        if (moved := norm(outer.points - start.points)).any():
            warnings.append(
                "The inner membrane starts within contact.gap of the outer one near "
                f"{point_text(start.points[moved.argmax()])} nm. As a wall, "
                f"{np.mean(moved > 0):.2%} of the outer one was moved out, by up to "
                f"{moved.max():.2g} nm."
            )
    if given is None:
        return Facets(outer.points, outer.faces)
    if given.points.shape[1] == 2:
        raise InputError(
            f"{case.origin}: contact.wall: a profile cannot stand beside geometry.outer, which is "
            "a wall too. Give it as a mesh file, or remove it."
        )
    both = Triangles.joined(
        [Triangles.bare(outer.points, outer.faces), Triangles.bare(given.points, given.cells)]
    )
    return Facets(both.points, both.faces)
