"""Groups of pieces whose sides follow from one another.

The method is greedy agglomerative clustering of a signed graph. The nodes are the pieces of the
mesh and the outer membrane, and the weights of the edges are the votes of the sightlines.
"""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.sightlines import Sightlines
from fem_crista.mesh.triangles import Mask, sum_by

# To merge two groups, the net vote between them must exceed this share of the area of the largest
# piece in one of the two,
_MIN_AREA_SHARE = 0.2
# and this share of all the votes between them.
_MIN_MAJORITY = 0.6
# An inner boundary membrane runs along the outer membrane on the first share of its own area, or
# on the second share of the outer piece's area. The rim of a crista does neither.
_BOUNDARY_SHARE_OF_ITSELF = 0.5
_BOUNDARY_SHARE_OF_OUTER = 0.25


@dataclass(frozen=True)
class PieceGroups:
    """A partition of a mesh's pieces into groups that are consistently oriented by `signs`.

    Each array has an entry for each piece.
    """

    groups: Indices  # the outer membrane's group has the number of pieces for its number
    signs: Floats  # -1 if the piece must be flipped to agree with its group, else 1
    is_boundary_membrane: Mask  # whether the piece runs along the outer membrane

    @property
    def tied_to_outer(self) -> Mask:
        """Whether each piece is in the outer membrane's group, so that its sign is final."""
        return self.groups == len(self.groups)


def _runs_along_outer(rays: Sightlines, votes: Floats) -> Mask:
    """Return whether each piece has enough `votes` with the outer membrane to be its lining."""
    needed_area = np.minimum(
        _BOUNDARY_SHARE_OF_ITSELF * rays.piece_areas[rays.start_piece],
        _BOUNDARY_SHARE_OF_OUTER * rays.end_piece_area,
    )
    return np.abs(np.bincount(rays.start_piece, votes * rays.hits_outer / needed_area)) > 1


def _votes_between_pieces(
    rays: Sightlines, votes: Floats, along_outer: Mask
) -> tuple[Indices, Floats, Floats]:
    """Sum the rays' votes for each pair of different pieces that rays join.

    The outer membrane counts as one more piece, the last. Only the pieces in the mask
    `along_outer` may vote with it.

    Returns:
        The pairs, as rows (start piece, end piece); each pair's sum of votes; and each pair's sum
        of absolute votes.
    """
    used = (votes != 0) & ~rays.hits_own_piece
    used &= ~rays.hits_outer | along_outer[rays.start_piece]
    end_node = np.where(rays.hits_outer, len(rays.piece_areas), rays.end_piece)
    ends = np.column_stack([rays.start_piece, end_node])
    pairs, pair_of_ray = np.unique(ends[used], axis=0, return_inverse=True)
    net = np.bincount(pair_of_ray, votes[used], len(pairs))
    gross = np.bincount(pair_of_ray, abs(votes[used]), len(pairs))
    return pairs, net, gross


def group_pieces(
    rays: Sightlines, already_consistent: bool = False, any_vote: bool = False
) -> PieceGroups:
    """Group the pieces of a mesh, and orient each group consistently, by the votes of rays.

    This is greedy agglomeration: each step merges the two groups with the clearest vote between
    them, and flips one if the vote is negative. The outer membrane is never flipped.

    Args:
        rays: The sightlines that vote.
        already_consistent: Whether the pieces are known to agree, as the walls of a filled label
            do. They then start as one group.
        any_vote: Whether every ray counts, and any majority. The result is then only a best guess.
    """
    votes = rays.votes if any_vote else rays.facing_votes
    along_outer = _runs_along_outer(rays, votes)
    pairs, net, gross = _votes_between_pieces(rays, votes, along_outer)

    outer_node = len(rays.piece_areas)
    node_count = outer_node + 1
    node_areas = np.append(rays.piece_areas, np.inf)
    groups = np.arange(node_count)
    signs = np.ones(node_count)
    if already_consistent:
        groups[:outer_node] = 0

    while True:
        in_two_groups = groups[pairs[:, 0]] != groups[pairs[:, 1]]
        if not in_two_groups.any():
            break
        pairs, net, gross = pairs[in_two_groups], net[in_two_groups], gross[in_two_groups]

        # A link is a pair of groups, (low, high), encoded as one integer.
        links, link_of_pair = np.unique(
            np.sort(groups[pairs]) @ [node_count, 1], return_inverse=True
        )
        low, high = np.divmod(links, node_count)
        per_pair = np.column_stack(
            [net * signs[pairs].prod(axis=1), gross, pairs[:, 1] == outer_node]
        )
        link_net, link_gross, pairs_with_outer = sum_by(link_of_pair, per_pair, len(links)).T
        sees_outer = pairs_with_outer > 0

        largest_piece_area = np.zeros(node_count)
        np.maximum.at(largest_piece_area, groups, node_areas)
        area_share = abs(link_net) / np.minimum(largest_piece_area[low], largest_piece_area[high])
        majority = abs(link_net) / link_gross
        eligible = ((area_share > _MIN_AREA_SHARE) | sees_outer) & (majority > _MIN_MAJORITY)
        if any_vote and not eligible.any():
            eligible = area_share > 0
        if not eligible.any():
            break

        # Links to the outer membrane get a bonus, so that they tend to be merged first.
        best = np.argmax(eligible * (area_share * majority + 2 * sees_outer))
        absorbed = groups == low[best]
        signs[absorbed] *= np.sign(link_net[best])
        groups[absorbed] = high[best]

    groups, signs = groups[:outer_node], signs[:outer_node]
    return PieceGroups(groups, signs, is_boundary_membrane=along_outer & (groups == outer_node))
