"""What each place on an inner membrane faces across the lumen, found by casting a cone of rays.

The boundary membrane faces the outer membrane, and a crista faces itself. That holds however wide
either gap is, so no rule here limits a width in nm.
"""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.ray_hits import SELF_HIT, RayCaster
from fem_crista.mesh.triangles import Mask, Triangles, components, dot, unit

# The side rays lean from the normal by this angle. From a tube's wall, they then stop seeing out
# through the tube's mouth at a depth of 0.7 diameters.
_CONE_ANGLE = np.radians(35)
_SIDE_RAYS = 6
_LEAST_SIDE_HITS = 2  # the others may be lost where the tomogram shows no membrane
_LEAST_ALIGNMENT = 0.5  # two walls face each other if they are within 60° of parallel
# A patch that is this many times farther from an outer membrane than the boundary membrane is, sees
# the outer one only through a gap in the segmentation.
_FAR = 3.0
_FINEST = 10.0  # nm, or two bilayers: a smaller pocket is a crease in the segmentation


@dataclass(frozen=True)
class LumenViews:
    """What the vertices of an inner membrane face across the lumen. Each array has a row for each.

    Attributes:
        distances: In nm along the normal, to the next membrane of any kind. Infinite for none.
        opposite: The face of the same mesh that the vertex faces, lumen to lumen; or else −1.
        alignments: The cosine between that face and a wall straight across; or else 0.
        faces_outer: Whether the next membrane along the normal is an outer one close by.
        is_boundary: Whether the vertex surely belongs to the boundary membrane.
        is_crista: Whether it surely belongs to a crista, or to the neck of one.
    """

    distances: Floats
    opposite: Indices
    alignments: Floats
    faces_outer: Mask
    is_boundary: Mask
    is_crista: Mask


def vertex_areas(mesh: Triangles) -> Floats:
    """Return the area that each vertex stands for: a third of that of its faces."""
    return np.bincount(mesh.tails, np.repeat(mesh.areas, 3)) / 3


def connected_patches(mesh: Triangles, chosen: Mask) -> Indices:
    """Label the connected patches of the chosen vertices. Each other vertex is a patch alone."""
    return components(len(mesh.points), *mesh.edges[chosen[mesh.edges].all(axis=1)].T)


def least_in_groups(groups: Indices, values: Floats) -> Floats:
    """Return for each entry the least of the values in that entry's group."""
    least = np.full(groups.max() + 1, np.inf)
    np.minimum.at(least, groups, values)
    return least[groups]


def _cone(axes: Floats) -> Floats:
    """Return unit vectors (ray, vertex, 3): each of the `axes`, and then a ring that leans out."""
    first = unit(np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=1)]))
    angles = 2 * np.pi * np.arange(_SIDE_RAYS)[:, None, None] / _SIDE_RAYS
    across = np.cos(angles) * first + np.sin(angles) * np.cross(axes, first)
    return np.vstack([axes[None], np.cos(_CONE_ANGLE) * axes + np.sin(_CONE_ANGLE) * across])


def _without_specks(mesh: Triangles, chosen: Mask, distances: Floats) -> Mask:
    """Drop the patches of chosen vertices that are narrower than the gap that they look across."""
    patches = connected_patches(mesh, chosen)
    areas = np.bincount(patches, vertex_areas(mesh))[patches]
    return chosen & (areas > np.maximum(least_in_groups(patches, distances), _FINEST) ** 2 / 2)


def _usual_gaps(outer_pieces: Indices, distances: Floats, runs_along: Mask) -> Floats:
    """Return for each vertex the usual gap at the piece of outer membrane which that vertex sees.

    It is the lower quartile of the `distances` of the vertices that run along that piece.
    """
    gaps = np.zeros(outer_pieces.max() + 1)
    for piece in np.unique(outer_pieces[runs_along]):
        gaps[piece] = np.quantile(distances[runs_along & (outer_pieces == piece)], 0.25)
    return gaps[outer_pieces]


def look_across_lumen(
    mesh: Triangles, normals: Floats, outer: Triangles, left_out: Triangles | None
) -> LumenViews:
    """Cast a cone of rays into the lumen from each vertex of an inner membrane.

    Args:
        mesh: The inner membrane, whose faces point to the matrix.
        normals: At its vertices, towards the matrix.
        outer: The outer membrane.
        left_out: Any more of the inner membrane, which only stops rays.
    """
    parts = [mesh, *([left_out] if left_out else []), outer]
    scene = Triangles.joined([Triangles.bare(part.points, part.faces) for part in parts])
    first_outer = len(scene.faces) - len(outer.faces)
    directions = _cone(-normals)
    faces, lengths = RayCaster(scene).cast(
        np.tile(mesh.points, (len(directions), 1)),
        directions.reshape(-1, 3),
        SELF_HIT * float(np.median(mesh.edge_lengths)),
        float(np.linalg.norm(np.ptp(scene.points, axis=0))),
    )
    has_hit = np.isfinite(lengths).reshape(len(directions), -1)
    faces = faces.reshape(has_hit.shape) * has_hit
    distances = lengths[: len(mesh.points)]
    sees_outer, sees_inner = has_hit & (faces >= first_outer), has_hit & (faces < first_outer)

    def sees_only(wanted: Mask, unwanted: Mask) -> Mask:
        """Return the vertices whose rays meet one kind of membrane, and never the other."""
        chosen = wanted[0] & (wanted[1:].sum(axis=0) >= _LEAST_SIDE_HITS) & ~unwanted.any(axis=0)
        return _without_specks(mesh, chosen, distances)

    runs_along = sees_only(sees_outer, sees_inner)
    outer_pieces = outer.pieces[np.maximum(faces[0] - first_outer, 0)]
    limits = _FAR * _usual_gaps(outer_pieces, distances, runs_along)
    closest_approach = least_in_groups(connected_patches(mesh, runs_along), distances)
    alignments = -dot(unit(scene.area_vectors)[faces[0]], normals)
    is_paired = has_hit[0] & (faces[0] < len(mesh.faces)) & (alignments > _LEAST_ALIGNMENT)
    return LumenViews(
        distances=distances,
        opposite=np.where(is_paired, faces[0], -1),
        alignments=alignments * is_paired,
        faces_outer=sees_outer[0] & (distances < limits),
        is_boundary=runs_along & (closest_approach < limits),
        is_crista=sees_only(sees_inner, sees_outer),
    )
