"""The outer membrane as the lumen's boundary: closed, with edges like the inner membrane's."""

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.repair.holes import fill_holes, find_holes
from fem_crista.importing.repair.orientation import make_consistent, winding_numbers_about
from fem_crista.mesh.closest_points import FlatLocator
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.isotropic import RemeshingError, limit_size_gradation, remesh_isotropic
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.tetrahedra import straddling_facets, vertex_sizes
from fem_crista.mesh.triangles import Triangles, dot, norm, point_text, unit

# Between faces that turn by more than this many degrees lies a true edge, as of a box.
_RIDGE = 50.0
_LEAST_GAP = 0.5  # nm between the two membranes, so that the lumen there can be meshed
_MOST_OVERLAP = 6.0  # nm: about a membrane's thickness. More is no error of the segmentation
_MOST_PUSHES = 20
_TESTED_POINTS = 9  # of each inner piece, since some may poke through the outer membrane
# Across a wide lumen the fields are smooth, so an outer edge may be this share of its distance.
_EDGE_PER_DISTANCE = 0.1


def closed_outer(outer: Triangles) -> Triangles | None:
    """Return the outer membrane with outward normals and small holes filled, if that closes it."""
    if outer.faces_per_edge.max() > 2:
        return None
    outer = make_consistent(Triangles.bare(outer.points, outer.faces), notes=[])
    outer = fill_holes(outer, find_holes(outer, np.zeros(len(outer.points), dtype=bool)))
    if len(outer.boundary_sides):
        return None
    return outer.flipped(capped_volumes(outer)[outer.pieces] < 0)


def enclosing_pieces(
    outer: Triangles, inner: Triangles, key: str, warnings: list[str]
) -> Triangles:
    """Return the pieces of an outer membrane that enclose some of the inner one.

    Any other belongs to a neighbouring mitochondrion or to a vesicle, and bounds no lumen here.
    """
    is_used = np.zeros(outer.pieces.max() + 1, dtype=bool)
    for piece in inner.each_piece():
        tested = piece.points[np.linspace(0, len(piece.points) - 1, _TESTED_POINTS).astype(int)]
        encloses = np.median([winding_numbers_about(outer, at) for at in tested], axis=0) > 0.5
        if encloses.sum() != 1:
            raise InputError(
                f"{key}: the inner membrane near {point_text(tested[0])} nm lies within "
                f"{encloses.sum()} of its pieces, and must lie within one. Check that both have "
                "the same unit and frame, and that the outer one has a single wall."
            )
        is_used |= encloses
    if not is_used.all():
        warnings.append(
            f"Of the outer membrane's {len(is_used)} pieces, {np.sum(~is_used)} had no inner "
            "membrane within, and so bound no lumen."
        )
    return outer.select(is_used[outer.pieces])


def _straddling(mesh: Triangles) -> Triangles:
    """Move the vertices of a closed mesh outwards, until its faces straddle the smooth surface.

    A face with edges of length l lies on average H l² / 8 below a surface of mean curvature H, and
    ∫ H dA is half the sum of the edges' lengths times their angles of turn.
    """
    one, other = mesh.twins.T
    first, second = unit(mesh.area_vectors)[mesh.twins.T // 3]
    along = mesh.sides.reshape(-1, 3)[one]
    turns = np.arctan2(dot(np.cross(first, second), unit(along)), dot(first, second))
    shares = norm(along) * turns * (np.abs(turns) < np.radians(_RIDGE)) / 4
    curvatures = np.bincount(mesh.tails[np.append(one, other)], np.tile(shares, 2))
    curvatures /= mesh.to_vertices(np.repeat(mesh.areas[:, None] / 3, 3, axis=1))
    return mesh.moved(
        mesh.points + (curvatures * vertex_sizes(mesh) ** 2 / 8)[:, None] * mesh.normals
    )


def _shortfalls(outer: Triangles, inner: Triangles, gap: float) -> Floats:
    """Return how far each vertex of the outer membrane must move out, to leave a `gap` in nm."""
    distances, nearest = scipy.spatial.KDTree(outer.points).query(inner.points)
    is_within = dot(outer.points[nearest] - inner.points, outer.normals[nearest]) > 0
    # The search for a face is slow from afar, and what lies deep within needs none.
    near = inner.points[~is_within | (distances < 2 * vertex_sizes(outer)[nearest] + gap)]
    if not len(near):
        return np.zeros(len(outer.points))
    faces, weights = FlatLocator(outer).locate(near, np.zeros_like(near))
    feet = np.einsum("pk,pkx->px", weights, outer.points[outer.faces[faces]])
    normals = unit(np.einsum("pk,pkx->px", weights, outer.normals[outer.faces[faces]]))
    shortfalls = np.zeros(len(outer.points))
    lacking = gap - dot(feet - near, normals)
    np.maximum.at(shortfalls, outer.faces[faces], lacking[:, None])
    return shortfalls


def pushed_clear(
    start: Triangles, inner: Triangles, gap: float, tolerance: float, key: str
) -> Triangles:
    """Move a closed outer membrane out, until it lies `gap` from the inner one, to a `tolerance`.

    `key` begins the message of the InputError that is raised if the two cross deeply.
    """
    outer = start
    for _ in range(_MOST_PUSHES):
        shortfalls = _shortfalls(outer, inner, gap)
        if (overlap := shortfalls.max() - gap + _LEAST_GAP) > _MOST_OVERLAP:
            raise InputError(
                f"{key}: the inner membrane passes {overlap:.3g} nm beyond it, near "
                f"{point_text(outer.points[shortfalls.argmax()])} nm. Check that both have the "
                "same unit and frame."
            )
        if shortfalls.max() < tolerance:
            break
        # Its neighbours follow a vertex, so that no spike forms.
        pushes = np.maximum(shortfalls, outer.neighbour_mean(shortfalls))
        outer = outer.moved(outer.points + pushes[:, None] * start.normals)
    return outer


def fitted_outer(outer: Triangles, surface: Surface, key: str, warnings: list[str]) -> Triangles:
    """Remesh a closed outer membrane to the inner one's edge lengths, and keep it clear of that.

    It keeps its volume. But where the two touch or cross, it gives way, and `warnings` gains a
    message. `key` begins the message of the InputError that is raised if it would have to move far.
    """
    inner, _ = straddling_facets(surface)
    outer = enclosing_pieces(outer, inner, key, warnings)
    distances, nearest = scipy.spatial.KDTree(inner.points).query(outer.points)
    sizes = np.maximum(vertex_sizes(inner)[nearest], _EDGE_PER_DISTANCE * distances)
    sizes = limit_size_gradation(outer, sizes)
    volume = capped_volumes(_straddling(outer)).sum()
    try:
        outer = remesh_isotropic(outer, sizes, np.zeros(0, dtype=np.int64), ridge=_RIDGE)
    except RemeshingError:
        raise InputError(f"{key}: it could not be meshed. Mend it in a mesh editor.") from None
    outer = _straddling(outer)
    lacking = (volume - capped_volumes(outer).sum()) / outer.areas.sum()
    start = outer.moved(outer.points + lacking * outer.normals)
    outer = pushed_clear(start, inner, _LEAST_GAP, _LEAST_GAP / 4, key)
    moved = norm(outer.points - start.points)
    if moved.any():
        warnings.append(
            f"The two membranes touch near {point_text(start.points[moved.argmax()])} nm. To leave "
            f"{_LEAST_GAP:g} nm of lumen, {np.mean(moved > 0):.2%} of the outer one was moved out, "
            f"by up to {moved.max():.2g} nm."
        )
    return outer
