"""The rules that decide which side of each piece of a membrane faces the matrix.

The membrane parts two compartments. The matrix is one connected space behind the inner boundary
membrane, and a crista is a pocket in that space, however wide or deep. Sightlines tie the pieces
into groups, and the outer membrane orients the group that runs along it. Any other group is a
pocket, or else encloses what `geometry.inside` says. The widths of gaps decide only where nothing
else does, and then as a guess. docs/meshes.md lists the rules for users.
"""

from typing import NamedTuple

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.piece_groups import group_pieces
from fem_crista.importing.walls.side_cues import MODERATE_CUE, STRONG_CUE, WEAK_CUE, SideCues
from fem_crista.importing.walls.sides import (
    BEND,
    ENCLOSES,
    FACING,
    FILE,
    LABEL,
    OUTER,
    POCKET,
    WIDTH,
    Sides,
    sides_without_rays,
)
from fem_crista.importing.walls.sightlines import BACK, NO_HIT, Sightlines
from fem_crista.mesh.triangles import Mask

# Of a sheet's capped volume over its area to the power 3/2. Below the first value the sheet is
# flat, and above the second it is a bowl.
_FLAT_BEND = 0.002
_BOWL_BEND = 10 * _FLAT_BEND
# Open sheets are too flat to show what they enclose if their capped volumes add up to less than
# this share of the volume that the sheets span together.
_MIN_CAPPED_SHARE = 0.05


class _Decision(NamedTuple):
    """How one group of pieces is to be oriented, and why."""

    sign: float  # -1 if the group is to be flipped, else 1
    evidence: int  # the rule that decided, as an index into `sides.EVIDENCE`
    guessed: bool


def _sign(value: float) -> float:
    """Return -1 for a negative value, and 1 for any other, including 0."""
    return -1.0 if value < 0 else 1.0


class _SideRules:
    """Decides the matrix side of one group of pieces after another, by rules on their cues.

    An argument `group` is a mask of pieces that the sightlines have oriented consistently. A
    decision's sign applies to the group as so oriented.

    Attributes:
        signs: For each piece, -1 if it is to be flipped from the mesh as given, so far.
        decided: The mask of pieces whose signs are final. They then vote on later groups.
        guessed: The mask of pieces whose sides are known to be a guess, so far.
    """

    def __init__(self, rays: Sightlines, prior: int, inside: str | None) -> None:
        """Group the pieces that face each other. Those tied to the outer membrane start decided."""
        self.prior = prior
        self.matrix_inside = inside == "matrix"
        self.inside_is_stated = inside is not None
        self.grouping = group_pieces(rays, already_consistent=prior == LABEL)
        self.has_boundary_membrane = bool(self.grouping.tied_to_outer.any())
        self.cues = SideCues(rays, self.grouping.signs)

        self.signs = self.grouping.signs.copy()
        self.decided = self.grouping.tied_to_outer
        self.guessed = self.cues.partly_inside_out(self.grouping.groups) & (prior != LABEL)

    def _votes_of(self, voters: Mask) -> Floats:
        """Return each ray's vote per area, counting only rays that end on the pieces `voters`.

        A positive vote says that the piece on which the ray starts agrees, as its group is now
        oriented, with the final orientation of the voter.
        """
        rays = self.cues.rays
        voter_flips = rays.at_end_piece(self.signs * self.grouping.signs)
        return rays.ends_on(voters) * voter_flips * rays.facing_votes / rays.probe_area

    def _share_facing_decided(self, group: Mask) -> float:
        """Return the share of a group's area, from 0 to 2, whose rays end on decided pieces."""
        return self.cues.group_share(self.cues.rays.ends_on(self.decided), group)

    def _is_confirmed(self, group: Mask, sign: float) -> bool:
        """Return whether the pieces whose sides are sure vote clearly to give a group `sign`."""
        votes = sign * self._votes_of(self.decided & ~self.guessed)
        net = self.cues.group_share(votes, group)
        gross = self.cues.group_share(abs(votes), group)
        return net > max(WEAK_CUE, gross / 2)

    def _lies_in_matrix(self, group: Mask) -> bool:
        """Return whether a group sees more of the decided pieces than of the outer membrane."""
        facing_outer = self.cues.group_share(self.cues.rays.hits_outer, group)
        return self._share_facing_decided(group) > facing_outer

    def _sign_to_enclose_inside(self, group: Mask) -> float:
        """Return the sign with which a group, taken as a whole, encloses `geometry.inside`."""
        flux = self.cues.outward_flux(group)
        return _sign(-flux if self.matrix_inside else flux)

    def _decide_boundary_membrane(self, group: Mask) -> _Decision | None:
        """Orient open sheets that stray from the outer membrane, but still run along it.

        Their lumen's side is the side towards the outer membrane. Returns None if the group is no
        such inner boundary membrane, or if its narrow gaps would then lie in the matrix.
        """
        cues = self.cues
        alignment = cues.alignment_with_outer(group)
        sign = _sign(alignment)
        widths_allow = sign * cues.group_mean(cues.narrow_gap, group) > -STRONG_CUE
        if abs(alignment) < STRONG_CUE / 2 or cues.is_closed[group].any() or not widths_allow:
            return None
        return _Decision(sign, OUTER, guessed=abs(alignment) < STRONG_CUE)

    def _decide_pocket(self, group: Mask) -> _Decision:
        """Orient a group that lies in the matrix, as a crista does: what it encloses is lumen.

        The votes of the pieces that are already decided count too.
        """
        cues = self.cues
        enclosure = cues.enclosure(group)
        vote = cues.group_share(self._votes_of(self.decided), group)
        if abs(enclosure) < WEAK_CUE and abs(vote) < WEAK_CUE:
            return self._guess_open_sheets(group)

        sign = _sign(enclosure + vote)
        encloses_lumen = sign * enclosure > WEAK_CUE
        is_bag = sign * cues.group_mean(cues.self_facing, group) > STRONG_CUE
        is_bent = sign * cues.group_mean(cues.bends, group) > _FLAT_BEND
        is_narrow = sign * cues.group_mean(cues.narrow_gap, group) > STRONG_CUE
        _, within = cues.outermost_piece(group)
        is_single_pocket = not within.any()

        sure = is_single_pocket and (is_bag or (is_bent and sign * enclosure > STRONG_CUE))
        # One more sheet out of sight would turn a stack inside out. So its widths must agree, and
        # what lies beyond it must be shown to be the matrix.
        if not sure and is_narrow and encloses_lumen:
            sure = (
                is_bag
                or self._is_confirmed(group, sign)
                or cues.faces_wide_empty_space(group, sign)
            )
        sure &= sign * vote > -WEAK_CUE
        return _Decision(sign, POCKET if encloses_lumen else FACING, guessed=not sure)

    def _guess_lone_sheet(self, group: Mask) -> _Decision:
        """Guess the sides of a group that is one open sheet, from its bend or from what it sees.

        If neither tells, the sheet keeps the orientation that it came with.
        """
        cues, rays = self.cues, self.cues.rays
        if self.prior == BEND:
            bend = cues.group_mean(cues.bends, group)
            if self.has_boundary_membrane and abs(bend) > _BOWL_BEND:
                return _Decision(_sign(bend), POCKET, guessed=True)
            # A flat sheet has no hollow side, but the side that sees cristae is likely the matrix.
            front_sees_more = cues.group_share(rays.start_side * rays.ends_on(self.decided), group)
            if abs(bend) < _FLAT_BEND and front_sees_more:
                return _Decision(_sign(front_sees_more), FACING, guessed=True)
        return _Decision(self.grouping.signs[group][0], self.prior, guessed=True)

    def _guess_open_sheets(self, group: Mask) -> _Decision:
        """Guess the sides of open sheets that show no pocket: their narrower gaps are the lumen.

        With no narrow gap, the sheets together are taken to enclose `geometry.inside`.
        """
        if group.sum() == 1:
            return self._guess_lone_sheet(group)
        narrow_gap = self.cues.group_mean(self.cues.narrow_gap, group)
        if abs(narrow_gap) > WEAK_CUE:
            return _Decision(_sign(narrow_gap), WIDTH, guessed=True)
        return _Decision(self._sign_to_enclose_inside(group), FACING, guessed=True)

    def _keep_file_orientation(self, group: Mask) -> _Decision | None:
        """Keep the orientation that a group has in its mesh file, or return None if it is no guide.

        A closed piece decides for its group. Without one, the file is no guide if the group's
        pieces contradict each other, or are the whole mesh and too flat to enclose anything.
        """
        cues, signs = self.cues, self.grouping.signs
        closed_pieces = group & cues.is_closed
        if closed_pieces.any():
            return _Decision(signs[np.argmax(closed_pieces)], ENCLOSES, guessed=False)
        if np.ptp(signs[group]):
            return None
        if group.all():
            min_volume = _MIN_CAPPED_SHARE * abs(cues.outward_flux(group)) / 3
            if abs(cues.volumes.sum()) < min_volume:
                return None
        evidence = int(sides_without_rays(cues.mesh, self.prior).evidence[group].min())
        return _Decision(signs[group][0], evidence, guessed=evidence == FILE)

    def _decide_bag(self, group: Mask, wall: int, within: Mask) -> _Decision:
        """Orient a group whose outermost piece wraps round: that piece encloses `geometry.inside`.

        There are two exceptions, both guesses. An empty bag among open sheets may be a crista
        though `inside` is the matrix. An open bag that holds cristae encloses the matrix though
        `inside` is the lumen.

        Args:
            group: The mask of the group's pieces.
            wall: The number of the outermost piece.
            within: The mask of the group's pieces that lie inside the wall.
        """
        cues = self.cues
        sign = self.grouping.signs[wall]  # undoes any flip that the grouping gave to the wall
        doubtful = not cues.is_bag[wall]
        matrix_is_narrow = sign * cues.group_mean(cues.narrow_gap, group) < -WEAK_CUE
        holds_pieces = cues.holds_other_pieces(wall)

        if self.matrix_inside and not holds_pieces:
            # An empty bag may be a crista, and the boundary membrane one of the pieces beside it.
            open_sheets = ~cues.is_bag & (self.guessed | ~self.decided)
            open_sheets[wall] = False
            against_wall = group & (self.grouping.signs != sign)
            if cues.areas[open_sheets | against_wall].sum() > cues.areas[wall] * MODERATE_CUE:
                flat_sheet_areas = cues.areas[open_sheets & ~cues.is_wrapping]
                if (flat_sheet_areas > cues.areas[wall]).any() or matrix_is_narrow:
                    return _Decision(-sign, POCKET, guessed=True)
                doubtful = True
        elif not self.matrix_inside and holds_pieces:
            # A lumen is empty, but for the inner wall of a cup. Else the wall holds cristae.
            narrow_gap_within = sign * cues.group_mean(cues.narrow_gap, within)
            is_closed = cues.is_closed[wall]
            if narrow_gap_within < -STRONG_CUE and not is_closed:
                return _Decision(-sign, WIDTH, guessed=True)
            is_cup = narrow_gap_within > STRONG_CUE
            is_plausible = (
                (is_cup or is_closed) if self.inside_is_stated else (is_cup and is_closed)
            )
            doubtful |= not is_plausible

        # Narrow folds of the wall itself may be cristae too, and only a default says otherwise.
        doubtful |= not self.inside_is_stated and matrix_is_narrow
        return _Decision(sign, ENCLOSES, guessed=doubtful)

    def _decide_whole_mesh_of_sheets(self, group: Mask) -> _Decision:
        """Orient a group of open sheets that is the whole mesh.

        Two sheets have `geometry.inside` between them. More sheets are a pocket, or are guessed
        from the widths of their gaps.
        """
        if group.sum() == 1:
            return self._guess_lone_sheet(group)
        sign = self._sign_to_enclose_inside(group)
        narrow_gap = self.cues.group_mean(self.cues.narrow_gap, group)
        if group.sum() == 2:
            return _Decision(sign, FACING, guessed=sign * narrow_gap < -STRONG_CUE)
        if not self.matrix_inside and abs(self.cues.enclosure(group)) > MODERATE_CUE:
            return self._decide_pocket(group)
        if abs(narrow_gap) > STRONG_CUE:
            return _Decision(_sign(narrow_gap), WIDTH, guessed=True)
        return _Decision(sign, FACING, guessed=True)

    def _decide_beside_mitochondrion(self, group: Mask, wall: int, is_envelope: bool) -> _Decision:
        """Orient a group apart from a known boundary membrane: a crista, or another mitochondrion.

        `wall` is the number of the group's outermost piece, and `is_envelope` says whether that
        piece wraps round other pieces of the group.
        """
        cues = self.cues
        pocket = self._decide_pocket(group)
        is_wide = pocket.sign * cues.group_mean(cues.narrow_gap, group) < STRONG_CUE
        is_stray = is_wide and not self._lies_in_matrix(group)
        if is_envelope or (is_stray and cues.is_bag[wall]):
            # The group is another mitochondrion, whose outer membrane is not labelled.
            return _Decision(-_sign(cues.volumes[wall]), ENCLOSES, guessed=True)
        return pocket._replace(guessed=pocket.guessed or is_stray)

    def _decide_group(self, group: Mask) -> _Decision:
        """Orient a group that is not tied to the outer membrane, by the first rule that fits."""
        cues = self.cues
        if self.prior == LABEL:
            return _Decision(1.0, LABEL, guessed=False)
        if decision := self._decide_boundary_membrane(group):
            return decision
        if self._share_facing_decided(group) > STRONG_CUE:
            return self._decide_pocket(group)

        wall, within = cues.outermost_piece(group)
        is_envelope = bool((cues.is_bag[wall] or cues.is_wrapping[wall]) and within.any())
        if self.has_boundary_membrane:
            return self._decide_beside_mitochondrion(group, wall, is_envelope)
        if self.prior == FILE and (decision := self._keep_file_orientation(group)):
            return decision
        if is_envelope or cues.is_bag[wall]:
            return self._decide_bag(group, wall, within)
        bags = group & cues.is_bag
        if bags.any():
            return _Decision(_sign(cues.volumes[bags].sum()), POCKET, guessed=self.matrix_inside)
        if group.all():
            return self._decide_whole_mesh_of_sheets(group)
        return self._decide_pocket(group)

    def _undecided_groups(self) -> list[Mask]:
        """Return a mask of pieces for each group that is not tied to the outer membrane.

        The groups come in the order in which to decide them: the most extensive first, and lone
        flat sheets last, since those need the votes of the others.
        """
        cues, grouping, mesh = self.cues, self.grouping, self.cues.mesh
        is_curved = cues.is_bag | cues.is_wrapping

        def rank(group: Mask) -> tuple[bool, float]:
            is_lone_flat_sheet = bool(group.sum() == 1 and not is_curved[group][0])
            extent = np.ptp(mesh.centres[group[mesh.pieces]], axis=0).sum()
            return is_lone_flat_sheet, -extent

        numbers = np.unique(grouping.groups[~grouping.tied_to_outer])
        return sorted((grouping.groups == number for number in numbers), key=rank)

    def _sheets_without_opposite_wall(self) -> Mask:
        """Return the open sheets in a segmented mitochondrion that see no wall across their lumen.

        The other wall of such a crista is missing from the label, and may lie on either side.
        """
        if self.prior != BEND or not self.has_boundary_membrane:
            return np.zeros(len(self.signs), dtype=bool)
        rays = self.cues.rays.with_pieces_flipped(self.signs * self.grouping.signs)
        crosses_lumen = (rays.start_side == BACK) & (rays.end_side == BACK)
        crosses_lumen &= rays.end_face != NO_HIT
        return (rays.area_shares(crosses_lumen) < WEAK_CUE) & ~self.cues.is_bag

    def _final_sides(self, evidence: Indices) -> Sides:
        """Return the `Sides` once all groups are decided, given the rule of each piece's group.

        A doubtful piece in a sure group is marked as a guess and gets a group of its own, so that
        particles can flip that piece alone.
        """
        groups, guessed = self.grouping.groups, self.guessed
        # In a group that encloses `inside`, only an unflipped bag does so itself. The rest follow.
        follows_bag = (evidence == ENCLOSES) & ((self.signs < 0) | ~self.cues.is_bag) & ~guessed
        detached = self._sheets_without_opposite_wall() & (evidence != OUTER)
        detached |= guessed & np.isin(groups, groups[~guessed])
        unused_numbers = len(groups) + 1 + np.arange(len(groups))
        return Sides(
            signs=self.signs,
            evidence=np.where(follows_bag, FACING, evidence),
            guessed=guessed | detached,
            groups=np.where(detached, unused_numbers, groups),
        )

    def decide_all(self) -> Sides:
        """Decide the matrix side of every group of pieces in turn, and return the result."""
        evidence_if_tied = LABEL if self.prior == LABEL else FACING
        evidence = np.where(self.grouping.is_boundary_membrane, OUTER, evidence_if_tied)
        for group in self._undecided_groups():
            sign, rule, is_guess = self._decide_group(group)
            self.signs[group] *= sign
            nothing_flipped = self.signs[group].min() > 0
            if self.prior == FILE and rule == FACING and nothing_flipped:
                rule, is_guess = FILE, True
            evidence[group] = rule
            self.guessed[group] |= is_guess
            self.decided |= group
        return self._final_sides(evidence)


def infer_sides(rays: Sightlines, prior: int, inside: str | None) -> Sides:
    """Find which pieces of a mesh to flip so that all normals point to the matrix.

    The result also says by which rule each piece was decided, and whether that is a guess.

    Args:
        rays: The sightlines of a mesh whose pieces are each oriented to enclose `geometry.inside`,
            as far as a piece can tell by itself.
        prior: Where that orientation comes from: FILE for a mesh file, LABEL for a filled label,
            or BEND for the mid-surface of a membrane's label, which has no orientation of its own.
        inside: What the case says that the surface encloses, "matrix" or "lumen". None is taken
            for the lumen, with less confidence.
    """
    return _SideRules(rays, prior, inside).decide_all()
