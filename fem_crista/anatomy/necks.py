"""The shortest loops round the necks that join cristae to the boundary membrane.

They are a minimal cut of the surface, between the places that surely belong to either part. The
cut is found in its continuous form (Strang, Math. Program. 26, 123, 1983): a *level* φ, which is 0
on the boundary membrane and 1 on a crista, minimises the total variation

    ∫ w |∇φ| dA,        w = exp(s / 150 nm) (1 + 0.12 (1 − cos α))

and the loops are its contours at 1/2. The weight w chooses among loops of nearly equal length, such
as those round an even tube, or along a slot that runs out of the tomogram. It prefers the first,
since s is the distance from the boundary membrane. And it prefers one between parallel walls to one
on the flare, since α is the angle between the wall and the one that it faces.

Some cristae have no waist. A funnel only narrows, and the loop round a slot in a curved boundary
membrane only shortens as it slides inwards. Their junction is their mouth, which a steeper w finds.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fem_crista.anatomy.contours import contours
from fem_crista.anatomy.views import LumenViews, connected_patches, least_in_groups, vertex_areas
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask, Triangles, norm, unit

# φ rises across the band of loops that are nearly as short as the shortest. A junction is measured
# in the middle of that band, and its crista begins where the band does.
JUNCTION_LEVEL, BORDER_LEVEL = 0.5, 0.12
# The length in nm and the factor in w. With the gentle pair, a tube of radius 10 nm counts as even
# if it tapers by under 4°.
_GENTLE, _STEEP = (150.0, 0.12), (15.0, 0.6)
# After k iterations, φ rises over the loops within about 1/k of the shortest length. More would
# only make the contour follow the mesh's edges.
_ITERATIONS = 30
_LARGEST_EXPONENT = 5.0  # in w. More would only spoil the condition of the linear systems
_FLAT = 1e-5  # per nm: a smaller gradient counts as this one
# The search reaches this many times as deep as the first place that no longer sees out of the neck.
_SEARCH_DEPTH = 3.0
_AT_WAIST = 0.9  # φ has reached this by the end of the search, if the neck has a waist before that
# A loop that lies so many nm beyond the mouth is a waist only if the lumen is this much narrower.
_BEYOND_MOUTH, _NARROWER = 4.0, 0.9


def _gradient_operator(mesh: Triangles) -> sparse.csr_array:
    """Return the matrix from values at the vertices to the components of each face's gradient."""
    opposite_sides = np.roll(mesh.sides, -1, axis=1)
    slopes = np.cross(unit(mesh.area_vectors)[:, None], opposite_sides)
    slopes /= 2 * np.maximum(mesh.areas, 1e-6 * mesh.areas.mean())[:, None, None]
    rows = 3 * np.arange(len(mesh.faces))[:, None, None] + np.arange(3)
    rows, columns = np.broadcast_arrays(rows, mesh.faces[..., None])
    return sparse.csr_array((slopes.ravel(), (rows.ravel(), columns.ravel())))


def _least_variation(mesh: Triangles, given: Floats, is_free: Mask, weights: Floats) -> Floats:
    """Return the level of least weighted total variation, which is `given` wherever it is not free.

    The method is iteratively reweighted least squares. `weights` has w at the vertices.
    """
    chosen = is_free[mesh.faces].any(axis=1)
    zone, vertices = mesh.select(chosen), np.unique(mesh.faces[chosen])
    levels, free = given[vertices], is_free[vertices]
    gradient = _gradient_operator(zone)
    of_free, of_given = gradient[:, free], gradient[:, ~free] @ levels[~free]
    weights = zone.areas * weights[mesh.faces[chosen]].mean(axis=1)
    slopes = np.ones(len(zone.faces))
    for _ in range(_ITERATIONS):
        weighted = of_free.T @ sparse.diags_array(np.repeat(weights / slopes, 3))
        levels[free] = spsolve((weighted @ of_free).tocsc(), -weighted @ of_given)
        slopes = np.maximum(norm((gradient @ levels).reshape(-1, 3)), _FLAT)
    solved = given.copy()
    solved[vertices] = levels.clip(0, 1)
    return solved


def _levels_between(mesh: Triangles, views: LumenViews, is_crista: Mask, weights: Floats) -> Floats:
    """Return the level at each vertex, given w and those taken to belong to cristae.

    An undecided zone that borders on one part alone belongs to that part. A piece that is wholly
    undecided is boundary membrane if it faces the outer membrane more than it faces another sheet.
    """
    is_free = ~(views.is_boundary | is_crista)
    zones = connected_patches(mesh, is_free)

    def zone_sums(values: Floats) -> Floats:
        return np.bincount(zones, values)[zones]

    meets_boundary = zone_sums(mesh.neighbours @ views.is_boundary) > 0
    meets_crista = zone_sums(mesh.neighbours @ is_crista) > 0
    votes = vertex_areas(mesh) * (1.0 * views.faces_outer - (views.opposite >= 0))
    is_in_crista = meets_crista | (~meets_boundary & (zone_sums(votes) <= 0))
    levels = np.where(is_free, is_in_crista, is_crista).astype(float)
    is_neck = is_free & meets_boundary & meets_crista
    return _least_variation(mesh, levels, is_neck, weights) if is_neck.any() else levels


def _depths_and_openings(
    mesh: Triangles, views: LumenViews, levels: Floats, zones: Indices, depths: Floats
) -> tuple[Floats, Floats]:
    """Return for each zone its loops' mean depth s, and the mean of one over the lumen's width."""
    at = contours(mesh, mesh.normals, levels, JUNCTION_LEVEL).vertices

    def zone_means(values: Floats, vertices: Indices) -> Floats:
        """Return the mean over some vertices in each zone, or 0 for a zone with none."""
        sums, counts = (np.bincount(zones[vertices], w, zones.max() + 1) for w in (values, None))
        return sums / np.maximum(counts, 1)

    facing = at[views.opposite[at] >= 0]
    return zone_means(depths[at], at), zone_means(1 / views.distances[facing], facing)


def crista_levels(mesh: Triangles, views: LumenViews) -> Floats:
    """Return φ at each vertex of an inner membrane: 0 on the boundary membrane, 1 on cristae.

    Each neck is cut at its waist if it has one, and otherwise at its mouth.
    """
    depths = np.full(len(mesh.points), np.inf)
    if views.is_boundary.any():
        depths = mesh.distances_from(views.is_boundary, np.inf)
    is_joined = np.isfinite(depths)
    depths[~is_joined] = 0
    gentle, steep = (
        np.exp(np.minimum(depths / length, _LARGEST_EXPONENT))
        * (1 + factor * (1 - views.alignments))
        for length, factor in (_GENTLE, _STEEP)
    )
    patches = connected_patches(mesh, views.is_crista)
    first, last = least_in_groups(patches, depths), -least_in_groups(patches, -depths)
    is_deep = views.is_crista & (depths >= np.minimum(_SEARCH_DEPTH * first, (first + last) / 2))
    at_waists = _levels_between(mesh, views, is_deep, gentle)
    at_mouths = _levels_between(mesh, views, views.is_crista, steep)

    zones = connected_patches(mesh, ~(views.is_boundary | is_deep))
    at_end = is_joined & views.is_crista & ~is_deep & (mesh.neighbours @ is_deep > 0)
    only_narrows = np.bincount(zones, at_end * (_AT_WAIST - at_waists)) > 0
    waist_depths, waist_openings = _depths_and_openings(mesh, views, at_waists, zones, depths)
    mouth_depths, mouth_openings = _depths_and_openings(mesh, views, at_mouths, zones, depths)
    has_slid = waist_depths > mouth_depths + _BEYOND_MOUTH
    has_slid &= _NARROWER * waist_openings < mouth_openings
    return np.where((only_narrows | has_slid)[zones], at_mouths, at_waists)
