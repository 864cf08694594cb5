"""Geometric cues to which side of a membrane faces the matrix, measured by sightlines.

A cue is a share of a piece's or a group's area. A signed cue is positive if it suggests that the
front, to which the normals point, faces the matrix. `side_rules` turns the cues into decisions.
"""

import numpy as np
from scipy.spatial import ConvexHull

from fem_crista.frames import Floats, Indices
from fem_crista.importing.repair.orientation import closed_pieces, encloses_clearly
from fem_crista.importing.walls.sightlines import (
    BACK,
    FRONT,
    MAX_INTERMEMBRANE_GAP,
    NO_HIT,
    Sightlines,
)
from fem_crista.mesh.enclosure import capped_volumes, piece_flatness
from fem_crista.mesh.triangles import Mask, dot, unit

# The shares of a group's area above which a cue is strong, is moderate, and counts at all.
STRONG_CUE = 0.3
MODERATE_CUE = 0.1
WEAK_CUE = 0.03

NARROW_LUMEN = 45.0  # nm: the most that the lumen of a crista is wide, unless it is swollen
_SWOLLEN_LUMEN = 150.0  # nm: the widest lumen that is allowed for
_GAP_COSINE = 0.5  # a ray measures a gap if it meets the far wall's normal within 60°
_HULL_MARGIN = 10.0  # nm: by which a ray along the face of a thin slab may leave the slab
_MAX_EMPTY_SPACE_RAYS = 200

# A side is fully enclosed once this share of its rays end on the side's own group.
_ENCLOSED_SHARE = 0.4
# A piece lies within its group if under this share of either side's rays leave the group.
_MAX_ESCAPING_SHARE = 0.6
# The length of the mean unit normal, below which a sheet wraps round something, and all round.
_WRAPPING_FLATNESS = 0.8
_BELT_FLATNESS = 0.4
# On its hollow side, an outer membrane sees a parallel membrane from the first share of its area,
# and is seen by a parallel membrane whose area is the second share of its own.
_OUTER_LINED_SHARE = 0.7
_OUTER_SEEN_SHARE = 0.4


def likely_outer_pieces(rays: Sightlines) -> Mask:
    """Return a mask of the pieces that look like an outer membrane in the inner membrane's label.

    Such a piece is curved and sees nothing on its convex side, and another membrane runs parallel
    to nearly all of its hollow side.
    """
    hollow_side = -np.sign(capped_volumes(rays.mesh))
    to_parallel_piece = rays.joins_parallel_sheets & rays.hits_inner & ~rays.hits_own_piece
    from_hollow_side = rays.start_side == hollow_side[rays.start_piece]
    onto_hollow_side = to_parallel_piece & (rays.end_side == hollow_side[rays.end_piece])

    # The factors of 2 make up for the half of the rays that do not leave along the normal.
    lined_share = 2 * rays.area_shares(to_parallel_piece & from_hollow_side)
    seen_area = np.bincount(
        rays.end_piece[onto_hollow_side], rays.probe_area[onto_hollow_side], len(hollow_side)
    )
    seen_share = 2 * seen_area / rays.piece_areas
    is_lined = (lined_share > _OUTER_LINED_SHARE) & (seen_share > _OUTER_SEEN_SHARE)
    is_outermost = rays.area_shares(~from_hollow_side & (rays.end_piece == NO_HIT)) > 0.5
    return is_lined & is_outermost & (piece_flatness(rays.mesh) < _WRAPPING_FLATNESS)


def _narrow_gap_cue(rays: Sightlines) -> Floats:
    """Return each piece's share of area with a narrow gap at its back, less that at its front.

    A gap is narrow if it is under 45 nm, and is narrower than the gap on the other side.
    """
    length_on_other_side = np.roll(rays.length, len(rays.length) // 2)
    is_narrow = rays.length < np.minimum(length_on_other_side, NARROW_LUMEN)
    is_narrow &= rays.along_normal & (rays.hit_cosine > _GAP_COSINE)
    # The factor of 2 makes up for the half of the rays that do not leave along the normal.
    return rays.area_shares(-2 * rays.start_side * is_narrow)


class SideCues:
    """Measurements of a mesh's pieces that hint at which of their sides faces the matrix.

    Each piece is taken as flipped by `group_signs`, so that it agrees with its group. An argument
    `group` is a mask of pieces. The attributes below have an entry for each piece.

    Attributes:
        areas: In nm².
        volumes: The signed volume in nm³, with the loops capped. Positive if the back is hollow.
        bends: The volume over the area to the power 3/2, which is 0 for a flat sheet.
        narrow_gap: The share of the area with a narrow gap at the back, less that at the front.
        self_facing: The share of the area that sees its own piece from the back, less that from
            the front.
        is_closed: Whether the piece has no boundary.
        is_wrapping: Whether the piece curves far enough to wrap round something.
        is_bag: Whether the piece has a clear inside: it is closed, a bag, a tube or a belt.
    """

    def __init__(self, rays: Sightlines, group_signs: Floats) -> None:
        """Measure each piece's volume, bend and gaps, with those of sign −1 flipped."""
        self.mesh = rays.mesh
        self.group_signs = group_signs
        self.rays = rays.with_pieces_flipped(group_signs)
        self.areas = rays.piece_areas
        self.volumes = capped_volumes(self.mesh) * group_signs
        self.bends = self.volumes / self.areas**1.5
        self.narrow_gap = _narrow_gap_cue(self.rays)
        self.self_facing = self.rays.area_shares(-self.rays.start_side * rays.hits_own_piece)

        flatness = piece_flatness(self.mesh)
        self.is_closed = closed_pieces(self.mesh)
        self.is_wrapping = flatness < _WRAPPING_FLATNESS
        # A belt has long rims, but its normals cancel, and it sees itself across what it encloses.
        sees_itself_inside = self.self_facing * np.sign(self.volumes) > WEAK_CUE
        is_belt = (flatness < _BELT_FLATNESS) & sees_itself_inside
        self.is_bag = self.is_closed | encloses_clearly(self.mesh) | is_belt

    def group_mean(self, piece_values: Floats, group: Mask) -> float:
        """Return the area-weighted mean of a value of each piece over a group, or 0 if empty."""
        if not group.any():
            return 0.0
        return float(np.average(piece_values[group], weights=self.areas[group]))

    def group_share(self, ray_values: Floats | Mask, group: Mask) -> float:
        """Average a value of each ray over a group's area, adding the front's and back's means."""
        return self.group_mean(self.rays.area_shares(ray_values), group)

    def _front_and_back_shares(self, chosen_rays: Mask) -> tuple[Floats, Floats]:
        """Return the share of each piece's front, and of its back, whose rays are in the mask."""
        front = self.rays.area_shares(chosen_rays & (self.rays.start_side == FRONT))
        back = self.rays.area_shares(chosen_rays & (self.rays.start_side == BACK))
        return front, back

    def partly_inside_out(self, groups: Indices) -> Mask:
        """Return the open pieces that see their own other side, and the groups largely of such.

        Part of such a piece is inside out, and the rest of its group may have followed either
        part. `groups` gives the number of each piece's group.
        """
        rays = self.rays
        contradiction = rays.hits_own_piece * -rays.facing_votes.clip(max=0) / rays.probe_area
        shares = rays.area_shares(contradiction) * ~self.is_closed
        excess_of_group = np.bincount(groups, (shares - MODERATE_CUE) * self.areas)
        return (shares > MODERATE_CUE) | (excess_of_group[groups] > 0)

    def enclosure(self, group: Mask) -> float:
        """Return how far a group encloses its back (up to 1), or its front (down to -1).

        A side counts as fully enclosed once enough of its rays end on the group itself, however
        wide the gap that they cross.
        """
        front, back = self._front_and_back_shares(self.rays.ends_on(group))
        difference = np.minimum(back, _ENCLOSED_SHARE) - np.minimum(front, _ENCLOSED_SHARE)
        return self.group_mean(difference, group) / _ENCLOSED_SHARE

    def alignment_with_outer(self, group: Mask) -> float:
        """Return a group's share of area with the outer membrane close behind, less that in front.

        Only places where the two membranes are parallel count.
        """
        rays = self.rays
        is_close = rays.hits_outer & (rays.length < MAX_INTERMEMBRANE_GAP)
        is_close &= rays.joins_parallel_sheets
        # The factor of 2 makes up for the half of the rays that do not leave along the normal.
        return self.group_share(-2 * rays.start_side * is_close, group)

    def outward_flux(self, group: Mask) -> float:
        """Return the flux of the position vector through a group, about its centroid, in nm³.

        By the divergence theorem, this is three times the volume behind a closed group. It is
        positive if the fronts of the pieces face away from the centroid.
        """
        mesh = self.mesh
        in_group = group[mesh.pieces]
        centroid = np.average(mesh.centres, axis=0, weights=in_group * mesh.areas)
        face_fluxes = dot(mesh.centres - centroid, mesh.area_vectors)
        return float((in_group * self.group_signs[mesh.pieces]) @ face_fluxes)

    def outermost_piece(self, group: Mask) -> tuple[int, Mask]:
        """Return the number of a group's outermost piece, and a mask of its pieces that lie within.

        The outermost piece has the most area whose rays leave the group on one side only. From a
        piece within, most rays end on the group on both sides.
        """
        front, back = self._front_and_back_shares(~self.rays.ends_on(group))
        # Adding the mask makes a piece of the group win even if all the differences are 0.
        outermost = int(np.argmax(group * self.areas * abs(front - back) + group))
        within = group & (np.maximum(front, back) < _MAX_ESCAPING_SHARE)
        within[outermost] = False
        return outermost, within

    def holds_other_pieces(self, piece: int) -> bool:
        """Return whether the hollow side of a piece faces any other piece of the mesh."""
        rays = self.rays
        from_hollow_side = rays.start_side * self.volumes[rays.start_piece] < 0
        to_other_piece = rays.sheets_face & rays.hits_inner & (rays.end_piece != piece)
        return bool(rays.area_shares(from_hollow_side & to_other_piece)[piece] > WEAK_CUE)

    def faces_wide_empty_space(self, group: Mask, side: float) -> bool:
        """Return whether a group's front (`side` 1) or back (-1) faces a gap wider than a lumen.

        The space must lie within the convex hull of the membranes. Nothing is known beyond the
        hull, where the label may simply have ended.
        """
        rays, mesh = self.rays, self.mesh
        leaves_group = group[rays.start_piece] & (rays.start_side == side) & ~rays.ends_on(group)
        chosen = np.flatnonzero(leaves_group & rays.along_normal)
        if not len(chosen):
            return False
        chosen = chosen[:: len(chosen) // _MAX_EMPTY_SPACE_RAYS + 1]

        faces = rays.start_face[chosen]
        signs = side * self.group_signs[rays.start_piece[chosen], None]
        far_points = mesh.centres[faces] + _SWOLLEN_LUMEN * signs * unit(mesh.area_vectors[faces])
        planes = ConvexHull(mesh.points, qhull_options="QJ").equations
        distances_outside_hull = (far_points @ planes[:, :3].T + planes[:, 3]).max(axis=1)
        is_empty = (distances_outside_hull < _HULL_MARGIN) & (rays.length[chosen] > _SWOLLEN_LUMEN)
        return bool(np.mean(is_empty) > MODERATE_CUE)
