"""The outer membrane as a fixed wall round a matrix that swells."""

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.configuration.outer_membrane import closed_outer, enclosing_pieces, pushed_clear
from fem_crista.configuration.wall import Facets
from fem_crista.errors import InputError
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles, norm, point_text

# Between its nodes the inner membrane may come nearer to the wall than at them. So the wall keeps
# this share of the gap more from the nodes, to within half as much.
_ROOM = 0.05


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
        outer = pushed_clear(start, inner, (1 + _ROOM) * gap, _ROOM / 2 * gap, key)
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
