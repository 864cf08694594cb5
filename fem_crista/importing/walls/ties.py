"""Groups of pieces whose sides follow from one another, by greedy agglomeration of votes."""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.sightlines import OUTER_MEMBRANE, Sightlines
from fem_crista.mesh.triangles import Mask, sum_by

# Two groups are tied if the net vote between them has this share of the area of the largest piece
# in one of them, and this share of all votes between them.
_LEAST_SHARE, _LEAST_MAJORITY = 0.2, 0.6
# A boundary membrane runs along the outer one on this share of its own area, or of the outer
# piece's. The rim of a crista does neither.
_OF_ITSELF, _OF_OUTER = 0.5, 0.25


@dataclass(frozen=True)
class Ties:
    groups: Indices  # of each piece
    signs: Floats  # -1 for a piece that must be turned over to agree with its group
    boundary: Mask  # the pieces that run along the outer membrane

    @property
    def anchored(self) -> Mask:
        """The pieces that are tied to the outer membrane, so that their signs are the true ones."""
        return self.groups == len(self.groups)


def tie_pieces(lines: Sightlines, rigid: bool = False, any_vote: bool = False) -> Ties:
    """Join groups two at a time, always those with the clearest vote between them.

    Args:
        lines: The rays that vote.
        rigid: Whether the pieces are known to agree already, as the walls of a filled label do.
        any_vote: Whether every ray counts, and any majority. The ties are then only a best guess.
    """
    votes = lines.votes if any_vote else lines.facing_votes
    count, to_outer = len(lines.areas), lines.target == OUTER_MEMBRANE
    needed = np.minimum(_OF_ITSELF * lines.areas[lines.source], _OF_OUTER * lines.end_area)
    boundary = np.abs(np.bincount(lines.source, votes * to_outer / needed)) > 1
    used = (votes != 0) & (lines.source != lines.target)
    used &= ~to_outer | boundary[lines.source]
    # The outer membrane is one more piece, the last. It is never turned.
    ends = np.column_stack([lines.source, np.where(to_outer, count, lines.target)])
    pairs, pair = np.unique(ends[used], axis=0, return_inverse=True)
    net, gross = (np.bincount(pair, v[used], len(pairs)) for v in (votes, abs(votes)))
    groups, signs = np.arange(count + 1), np.ones(count + 1)
    groups[:count] *= not rigid
    while (apart := np.not_equal(*groups[pairs.T])).any():
        pairs, net, gross = pairs[apart], net[apart], gross[apart]
        keys, link = np.unique(np.sort(groups[pairs]) @ [count + 1, 1], return_inverse=True)
        low, high = np.divmod(keys, count + 1)
        columns = net * signs[pairs].prod(axis=1), gross, (pairs[:, 1] == count) * 1.0
        vote, total, lining = sum_by(link, np.column_stack(columns), len(keys)).T
        areas = np.zeros(count + 1)
        np.maximum.at(areas, groups, np.append(lines.areas, np.inf))
        share, majority = abs(vote) / np.minimum(areas[low], areas[high]), abs(vote) / total
        clear = ((share > _LEAST_SHARE) | (lining > 0)) & (majority > _LEAST_MAJORITY)
        if not clear.any() and not (clear := (share > 0) & any_vote).any():
            break
        best = np.argmax(clear * (share * majority + 2 * (lining > 0)))
        signs[groups == low[best]] *= np.sign(vote[best])
        groups[groups == low[best]] = high[best]
    return Ties(groups[:count], signs[:count], boundary & (groups[:count] == count))
