"""Which side of each piece faces the matrix.

The membrane parts two compartments. The matrix is one connected space behind the boundary membrane,
and a crista is a pocket in that space, however wide or deep. Sightlines tie the pieces into groups,
and the outer membrane settles the group that runs along it. Any other group is a pocket, or else
encloses what `geometry.inside` says. Widths decide only where nothing else does, as a guess.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from fem_crista.frames import Floats, Indices
from fem_crista.importing.repair.orientation import closed, encloses_clearly
from fem_crista.importing.walls.sightlines import INTERMEMBRANE, NOTHING, OUTER_MEMBRANE, Sightlines
from fem_crista.importing.walls.ties import tie_pieces
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, sum_by, unit

# The rule that gave a piece its sides.
EVIDENCE = (
    *("file", "bend", "width", "encloses", "facing"),
    *("pocket", "outer", "label", "particles", "flip"),
)
FILE, BEND, WIDTH, ENCLOSES, FACING, POCKET, OUTER, LABEL, PARTICLES, FLIP = range(len(EVIDENCE))

NARROW = 45.0  # nm: the lumen of a crista that is not swollen
_SWOLLEN = 150.0  # nm: the widest lumen that is allowed for
# Shares of a group's area, for a cue that is clear, that is fair, and that is any.
_CLEAR, _FAIR, _FAINT = 0.3, 0.1, 0.03
_MARGIN = 10.0  # nm: by which a ray along the face of a thin slab may leave it
_ENCLOSED = 0.4  # the share of a side's rays that stay in a pocket, at the least
_CURVED, _BELT = 0.8, 0.4  # the `_flatness` of a sheet that wraps round something, and all round
_BENT = 0.002  # a sheet's capped volume over its area to the power 3/2, below which it is flat
# An outer membrane is lined on the first share of its area, by a membrane of the second share.
_LINED, _LINING = 0.7, 0.4


@dataclass(frozen=True)
class Sides:
    """One entry for each piece."""

    signs: Floats  # -1 if the piece is to be turned over
    evidence: Indices
    guessed: Mask
    groups: Indices  # pieces of one group can only be turned together


class _Verdict(NamedTuple):
    sign: float  # -1 if the group is to be turned over
    evidence: int
    guessed: bool


def _sign(value: float) -> float:
    return -1.0 if value < 0 else 1.0


def own_evidence(mesh: Triangles, source: int) -> Sides:
    """Return what each piece tells by itself. `source` is as for `infer_sides`."""
    clear = encloses_clearly(mesh)
    encloses = closed(mesh) | (clear.all() if source == FILE else clear)
    evidence = np.where(encloses & (source != LABEL), ENCLOSES, source)
    return Sides(np.ones(len(clear)), evidence, evidence <= BEND, np.arange(len(clear)))


def _narrow_side(lines: Sightlines) -> Floats:
    """Return each piece's share with a narrow lumen, less its share with a narrower matrix."""
    behind = np.roll(lines.length, len(lines.length) // 2)
    narrow = lines.straight & (lines.length < np.minimum(behind, NARROW)) & (lines.cosine > 0.5)
    return lines.shares(-2 * lines.side * narrow)


def likely_outer_pieces(lines: Sightlines) -> Mask:
    """Return the pieces that look like an outer membrane in the inner one's label.

    Such a piece wraps round all else, and another membrane runs parallel to nearly all of it.
    """
    lined = lines.parallel & (lines.target >= 0) & (lines.target != lines.source)
    hollow = -np.sign(capped_volumes(lines.mesh))
    within = lines.side == hollow[lines.source]
    seen = lined & (lines.end_side == hollow[lines.target])
    lining = 2 * np.bincount(lines.target[seen], lines.area[seen], len(hollow)) / lines.areas
    outermost = lines.shares(~within & (lines.target == NOTHING)) > 0.5
    found = (2 * lines.shares(lined & within) > _LINED) & (lining > _LINING)
    return found & outermost & (_flatness(lines.mesh) < _CURVED)


def _flatness(mesh: Triangles) -> Floats:
    """Return the length of each piece's mean unit normal: 1 on a plane, and 0 on a tube."""
    areas = np.bincount(mesh.pieces, mesh.areas)
    return norm(sum_by(mesh.pieces, mesh.area_vectors, len(areas))) / areas


class _Inference:
    """Settles the groups one by one, the most extensive first and lone sheets last.

    A `group` is a mask of pieces. The rays and the cues take each piece as its ties have turned it,
    and a positive cue says that its front then faces the matrix.
    """

    def __init__(self, lines: Sightlines, source: int, inside: str | None) -> None:
        self.mesh, self.areas, self.source = lines.mesh, lines.areas, source
        self.matrix_inside, self.stated = inside == "matrix", inside is not None
        self.own = own_evidence(lines.mesh, source)
        self.ties = tie_pieces(lines, rigid=source == LABEL)
        self.signs, self.settled = self.ties.signs.copy(), self.ties.anchored
        self.lines = lines.turned(self.signs)
        self.closed, flatness = closed(self.mesh), _flatness(self.mesh)
        self.wrapping = flatness < _CURVED
        self.volumes = capped_volumes(self.mesh) * self.signs
        self.bends = self.volumes / self.areas**1.5
        self.narrow = _narrow_side(self.lines)
        # The share of a piece that sees itself across the lumen, less that across the matrix.
        self.hollow = self.lines.shares(-self.lines.side * (lines.source == lines.target))
        # A belt has long rims, but its normals cancel, and it sees itself across what it encloses.
        belts = (flatness < _BELT) & (self.hollow * np.sign(self.volumes) > _FAINT)
        self.bags = self.closed | encloses_clearly(self.mesh) | belts
        self.guessed = self.torn() & (source != LABEL)

    def mean(self, values: Floats, group: Mask) -> float:
        """Return the mean of the pieces' values over the area of a group."""
        return float(np.average(values[group], weights=self.areas[group])) if group.any() else 0.0

    def ends_in(self, group: Mask) -> Mask:
        """Return whether each ray ends on the group."""
        return (self.lines.target >= 0) & group[np.maximum(self.lines.target, 0)]

    def torn(self) -> Mask:
        """Return the pieces that see their own other side, and the groups made largely of such.

        Part of such a piece is inside out, and what is tied to it may have followed either part.
        """
        lines, groups = self.lines, self.ties.groups
        against = (lines.source == lines.target) * -lines.facing_votes.clip(max=0) / lines.area
        shares = lines.shares(against) * ~self.closed
        return (shares > _FAIR) | (np.bincount(groups, (shares - _FAIR) * self.areas)[groups] > 0)

    def enclosure(self, group: Mask) -> float:
        """Return the share of the group that faces itself with its back, less that with its front.

        A side counts in full once enough of its rays stay in the group, however wide the gap.
        """
        staying = self.ends_in(group)
        front, back = (self.lines.shares(staying & (self.lines.side == s)) for s in (1, -1))
        return (
            self.mean((np.minimum(back, _ENCLOSED) - np.minimum(front, _ENCLOSED)), group)
            / _ENCLOSED
        )

    def neighbours(self, group: Mask) -> tuple[float, float]:
        """Return the net vote of the settled pieces on the group, and how much it sees of them."""
        lines, seen = self.lines, self.ends_in(self.settled)
        turns = (self.signs * self.ties.signs)[np.maximum(lines.target, 0)]
        vote = self.mean(lines.shares(seen * turns * lines.facing_votes / lines.area), group)
        return vote, self.mean(lines.shares(seen), group)

    def confirmed(self, group: Mask, sign: float) -> bool:
        """Return whether the pieces whose sides are sure vote clearly for that sign."""
        lines, seen = self.lines, self.ends_in(self.settled & ~self.guessed)
        turns = sign * (self.signs * self.ties.signs)[np.maximum(lines.target, 0)]
        votes = seen * turns * lines.facing_votes / lines.area
        net, gross = (self.mean(lines.shares(values), group) for values in (votes, abs(votes)))
        return net > max(_FAINT, gross / 2)

    def enclosing_inside(self, group: Mask) -> float:
        """Return the sign with which the group, as a whole, encloses `geometry.inside`."""
        mesh, faces = self.mesh, group[self.mesh.pieces]
        arms = mesh.centres - np.average(mesh.centres, axis=0, weights=faces * mesh.areas)
        volume = (faces * self.ties.signs[mesh.pieces]) @ dot(arms, mesh.area_vectors)
        return _sign(float(-volume if self.matrix_inside else volume))

    def outside(self, group: Mask) -> tuple[int, Mask]:
        """Return the group's outermost piece, and the pieces that lie within the group."""
        leaving = ~self.ends_in(group)
        front, back = (self.lines.shares(leaving & (self.lines.side == s)) for s in (1, -1))
        wall = int(np.argmax(group * self.areas * abs(front - back) + group))
        within = group & (np.maximum(front, back) < 0.6)
        within[wall] = False
        return wall, within

    def holds_others(self, wall: int) -> bool:
        """Return whether the hollow side of a piece faces any other piece."""
        lines = self.lines
        inward = lines.side * self.volumes[lines.source] < 0
        others = lines.facing & (lines.target >= 0) & (lines.target != wall)
        return bool(lines.shares(inward & others)[wall] > _FAINT)

    def has_room(self, group: Mask, sign: float) -> bool:
        """Return whether that side of the group is seen to be empty further than a lumen reaches.

        Nothing is known beyond the convex hull of the membranes, where the label may have ended.
        """
        lines, points = self.lines, self.mesh.points
        leaving = group[lines.source] & (lines.side == sign) & ~self.ends_in(group)
        if not len(rays := np.flatnonzero(leaving & lines.straight)):
            return False
        rays = rays[:: len(rays) // 200 + 1]
        turns = sign * self.ties.signs[lines.source[rays], None]
        faces = lines.start[rays]
        planes = ConvexHull(points, qhull_options="QJ").equations
        ahead = self.mesh.centres[faces] + _SWOLLEN * turns * unit(self.mesh.area_vectors[faces])
        in_view = (ahead @ planes[:, :3].T + planes[:, 3]).max(axis=1) < _MARGIN
        return bool(np.mean(in_view & (lines.length[rays] > _SWOLLEN)) > _FAIR)

    def in_matrix(self, group: Mask) -> bool:
        """Return whether the group sees more of settled pieces than of the outer membrane."""
        lines = self.lines
        exposed = self.mean(lines.shares(lines.target == OUTER_MEMBRANE), group)
        return self.mean(lines.shares(self.ends_in(self.settled)), group) > exposed

    def as_boundary(self, group: Mask) -> _Verdict | None:
        """Settle open sheets that stray from the outer membrane, but still run along it."""
        lines = self.lines
        close = lines.parallel & (lines.target == OUTER_MEMBRANE) & (lines.length < INTERMEMBRANE)
        along = self.mean(lines.shares(-2 * lines.side * close), group)
        inward = _sign(along) * self.mean(self.narrow, group) > -_CLEAR
        if abs(along) < _CLEAR / 2 or self.closed[group].any() or not inward:
            return None
        return _Verdict(_sign(along), OUTER, abs(along) < _CLEAR)

    def as_pocket(self, group: Mask) -> _Verdict:
        """Settle a group that lies in the matrix: the side that it encloses is the lumen."""
        enclosure, (vote, _) = self.enclosure(group), self.neighbours(group)
        if abs(enclosure) < _FAINT and abs(vote) < _FAINT:
            return self.as_sheets(group)
        sign = _sign(enclosure + vote)
        bag = sign * self.mean(self.hollow, group) > _CLEAR
        bent = sign * self.mean(self.bends, group) > _BENT
        narrow = sign * self.mean(self.narrow, group) > _CLEAR
        alone = not self.outside(group)[1].any()
        sure = alone and (bag or (bent and sign * enclosure > _CLEAR))
        # One more sheet out of sight would turn a stack over. So its widths must agree, and what
        # lies beyond it must be shown to be the matrix.
        if not sure and narrow and sign * enclosure > _FAINT:
            sure = bag or self.confirmed(group, sign) or self.has_room(group, sign)
        sure &= sign * vote > -_FAINT
        return _Verdict(sign, POCKET if sign * enclosure > _FAINT else FACING, not sure)

    def as_sheets(self, group: Mask) -> _Verdict:
        """Settle open sheets that show no pocket."""
        if group.sum() == 1:
            bend = self.mean(self.bends, group)
            if self.source == BEND and self.ties.anchored.any() and abs(bend) > 10 * _BENT:
                return _Verdict(_sign(bend), POCKET, True)
            # A flat sheet has no hollow side, but the side that sees cristae is likely the matrix.
            seen = self.mean(self.lines.shares(self.lines.side * self.ends_in(self.settled)), group)
            if self.source == BEND and abs(bend) < _BENT and seen:
                return _Verdict(_sign(seen), FACING, True)
            return _Verdict(self.ties.signs[group][0], self.source, True)
        if abs(narrow := self.mean(self.narrow, group)) > _FAINT:
            return _Verdict(_sign(narrow), WIDTH, True)
        return _Verdict(self.enclosing_inside(group), FACING, True)

    def as_in_file(self, group: Mask) -> _Verdict | None:
        """Keep the orientation of a mesh file's group, unless something contradicts it."""
        signs = self.ties.signs
        if (group & self.closed).any():
            return _Verdict(signs[np.argmax(group & self.closed)], ENCLOSES, False)
        if np.ptp(signs[group]) or (group.all() and abs(self.volumes.sum()) < self.least_volume):
            return None
        evidence = int(self.own.evidence[group].min())
        return _Verdict(signs[group][0], evidence, evidence == FILE)

    @property
    def least_volume(self) -> float:
        """The capped volume below which open sheets are too flat to show what they enclose."""
        mesh = self.mesh
        arms = mesh.centres - np.average(mesh.centres, axis=0, weights=mesh.areas)
        return 0.05 * abs(float(self.ties.signs[mesh.pieces] @ dot(arms, mesh.area_vectors))) / 3

    def as_bag(self, group: Mask, wall: int, within: Mask) -> _Verdict:
        """Settle a group whose outermost piece, `wall`, wraps round: that encloses `inside`."""
        sign, doubtful = self.ties.signs[wall], not self.bags[wall]
        narrow, holding = sign * self.mean(self.narrow, group), self.holds_others(wall)
        if self.matrix_inside and not holding:
            # An empty bag may be a crista, and the boundary membrane one of the pieces beside it.
            sheets = ~self.bags & (self.guessed | ~self.settled)
            sheets[wall] = False
            beside = self.areas[sheets | (group & (self.ties.signs != sign))].sum()
            if beside > self.areas[wall] * _FAIR:
                larger = (self.areas[sheets & ~self.wrapping] > self.areas[wall]).any()
                if larger or narrow < -_FAINT:
                    return _Verdict(-sign, POCKET, True)
                doubtful = True
        elif not self.matrix_inside and holding:
            # A lumen is empty, but for the inner wall of a cup. Else the wall holds cristae.
            held = sign * self.mean(self.narrow, within)
            if held < -_CLEAR and not self.closed[wall]:
                return _Verdict(-sign, WIDTH, True)
            cup, whole = held > _CLEAR, self.closed[wall]
            doubtful |= not ((cup or whole) if self.stated else (cup and whole))
        # Narrow folds of the wall itself may be cristae too, and only a default says otherwise.
        doubtful |= not self.stated and narrow < -_FAINT
        return _Verdict(sign, ENCLOSES, doubtful)

    def as_whole_file(self, group: Mask) -> _Verdict:
        """Settle open sheets that are all that the file holds."""
        sign, narrow = self.enclosing_inside(group), self.mean(self.narrow, group)
        if group.sum() == 1:
            return self.as_sheets(group)
        if group.sum() == 2:
            return _Verdict(sign, FACING, sign * narrow < -_CLEAR)
        if not self.matrix_inside and abs(self.enclosure(group)) > _FAIR:
            return self.as_pocket(group)
        if abs(narrow) > _CLEAR:
            return _Verdict(_sign(narrow), WIDTH, True)
        return _Verdict(sign, FACING, True)

    def verdict(self, group: Mask) -> _Verdict:
        """Settle a group that is not tied to the outer membrane, by the first rule that fits."""
        if self.source == LABEL:
            return _Verdict(1.0, LABEL, False)
        if verdict := self.as_boundary(group):
            return verdict
        if self.neighbours(group)[1] > _CLEAR:  # it lies among pieces that are settled
            return self.as_pocket(group)
        wall, within = self.outside(group)
        envelope = (self.bags[wall] or self.wrapping[wall]) and within.any()
        if self.ties.anchored.any():
            pocket = self.as_pocket(group)
            wide = pocket.sign * self.mean(self.narrow, group) < _CLEAR
            stray = wide and not self.in_matrix(group)
            if envelope or (stray and self.bags[wall]):
                # It is another mitochondrion, whose outer membrane is not labelled.
                return _Verdict(-_sign(self.volumes[wall]), ENCLOSES, True)
            return pocket._replace(guessed=pocket.guessed or stray)
        if self.source == FILE and (verdict := self.as_in_file(group)):
            return verdict
        if envelope or self.bags[wall]:
            return self.as_bag(group, wall, within)
        if (bags := group & self.bags).any():
            return _Verdict(_sign(self.volumes[bags].sum()), POCKET, self.matrix_inside)
        return self.as_whole_file(group) if group.all() else self.as_pocket(group)

    def without_partner(self) -> Mask:
        """Return the open sheets in a mitochondrion that see no membrane across their lumen.

        The other wall of such a crista is missing from the label, and it may lie on either side.
        """
        lines = self.lines.turned(self.signs * self.ties.signs)
        across = lines.shares((lines.side < 0) & (lines.end_side < 0) & (lines.end != NOTHING))
        return (across < _FAINT) & ~self.bags & (self.source == BEND and self.ties.anchored.any())

    def sides(self) -> Sides:
        """Settle all groups."""
        ties, mesh = self.ties, self.mesh
        evidence = np.where(ties.boundary, OUTER, LABEL if self.source == LABEL else FACING)
        guessed = self.guessed
        groups = [ties.groups == number for number in np.unique(ties.groups[~ties.anchored])]
        extents = [np.ptp(mesh.centres[group[mesh.pieces]], axis=0).sum() for group in groups]
        single = [
            group.sum() == 1 and not (self.bags | self.wrapping)[group][0] for group in groups
        ]
        for group in (groups[k] for k in np.lexsort((np.negative(extents), np.array(single)))):
            sign, rule, guess = self.verdict(group)
            self.signs[group] *= sign
            if self.source == FILE and rule == FACING and self.signs[group].min() > 0:
                rule, guess = FILE, True
            evidence[group] = rule
            guessed[group] |= guess
            self.settled |= group
        follows = (evidence == ENCLOSES) & ((self.signs < 0) | ~self.bags) & ~guessed
        lone = self.without_partner() & (evidence != OUTER)
        lone |= guessed & np.isin(ties.groups, ties.groups[~guessed])  # torn, in a sure group
        numbers = np.where(lone, len(lone) + 1 + np.arange(len(lone)), ties.groups)
        return Sides(self.signs, np.where(follows, FACING, evidence), guessed | lone, numbers)


def infer_sides(lines: Sightlines, source: int, inside: str | None) -> Sides:
    """Find which pieces to turn over, by which rule, and whether that is a guess.

    Args:
        lines: Of a mesh whose pieces each enclose `geometry.inside`, as far as they can tell alone.
        source: What the file tells of sides: FILE, LABEL, or BEND for nothing.
        inside: What the case says that the surface encloses. None is taken for the lumen.
    """
    return _Inference(lines, source, inside).sides()
