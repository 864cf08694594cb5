"""What a mid-surface gets wrong where the labels of two sheets touch.

A false bridge can join the matrix side of one sheet to the lumen's side of the other. The part
behind it is then inside out, and its sightlines join unlike sides. That part is found by a spectral
sweep cut of the signed graph of patches, and the bridge by a minimum cut of the faces.

At the contact itself, two membranes merge into one sheet with the same compartment on both sides.
No orientation is right there, so it is marked as a guess.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.probes import Probes
from fem_crista.importing.walls.sightlines import Sightlines
from fem_crista.importing.walls.ties import tie_pieces
from fem_crista.mesh.ray_hits import Screen
from fem_crista.mesh.triangles import Mask, Triangles, norm, unit

_PATCH, _MOST_PATCHES = 100.0, 1000  # nm², and the limit in one piece
# In nm: a length of membrane holds like the votes of a strip this wide, at a seam and elsewhere.
_STRENGTHS = 4.0, 100.0
_MAJORITY = 2.0  # the votes for turning a part must outweigh all that holds it so many times
_LEAST_VOTE = 100.0  # nm²
_MODES, _MOST_PARTS = 6, 20
_SEAM, _MERGED = 6.0, 30.0  # nm: from a rim to the sheet that it meets, and the reach of a contact
# Of so many nearest votes, the share that must be against a face at the limit of that reach.
_POLLED, _AGAINST = 16, 0.4


def _patches(piece: Triangles) -> Indices:
    """Return the patch of each face: the geodesic Voronoi cells of scattered seeds."""
    one, other = piece.twins.T // 3
    steps = norm(piece.centres[one] - piece.centres[other])
    paths = sparse.csr_array((steps, (one, other)), shape=(len(piece.faces),) * 2)
    seeds = Probes.on(piece, int(np.clip(piece.areas.sum() / _PATCH, 2, _MOST_PATCHES))).faces
    nearest = csgraph.dijkstra(paths, False, np.unique(seeds), True, min_only=True)[2]
    return np.unique(nearest, return_inverse=True)[1]


def _symmetric(count: int, one: Indices, other: Indices, weights: Floats) -> Floats:
    matrix = sparse.coo_array((weights, (one, other)), shape=(count, count)).toarray()
    np.fill_diagonal(matrix, 0)
    return np.asarray(matrix + matrix.T)


def _part_to_turn(holding: Floats, opposing: Floats) -> Mask | None:
    """Return the nodes whose turning mends most votes, if that is a clear gain.

    The last node stands for the outer membrane, and is not turned.
    """
    degrees = (holding + opposing).sum(axis=1) + 1e-9
    scaled = (opposing - holding) / np.sqrt(np.outer(degrees, degrees))
    modes = linalg.eigh(scaled, subset_by_index=[0, min(_MODES, len(degrees)) - 1])[1]
    gains, best, found = opposing - _MAJORITY * holding, _LEAST_VOTE, None
    for mode in modes.T / np.sqrt(degrees):
        order = np.argsort(mode)
        ranked = gains[np.ix_(order, order)]
        across = np.cumsum(ranked.sum(axis=1) - 2 * np.tril(ranked).sum(axis=1))
        if across.max() > best:
            best, found = across.max(), np.argsort(order) <= across.argmax()
    return None if found is None else found ^ found[-1]


def _shortest_cut(piece: Triangles, patches: Indices, turned: Mask) -> Mask:
    """Return the faces along the shortest line near the border of the `turned` patches."""
    one, other = piece.twins.T // 3
    behind, count = turned[patches], len(piece.faces)
    border = behind[one] != behind[other]
    loose = np.isin(patches, patches[[one[border], other[border]]])
    # The faces that are not loose merge into the source and the sink of a maximum flow.
    nodes = np.where(loose, np.arange(count), count + behind)
    lengths = piece.edge_lengths[piece.edge_of_side[piece.twins[:, 0]]]
    capacities = np.ceil(100 * lengths * (nodes[one] != nodes[other])).astype(np.int32)
    ends = nodes[one].astype(np.int32), nodes[other].astype(np.int32)
    graph = sparse.csr_array((capacities, ends), shape=(count + 2,) * 2)
    graph = graph + graph.T
    spare = graph - csgraph.maximum_flow(graph, count, count + 1).flow
    before = np.isin(nodes, csgraph.breadth_first_order(spare > 0, count)[0])
    cut = before[one] != before[other]
    return np.isin(np.arange(count), [one[cut], other[cut]])


def _best_votes(lines: Sightlines) -> Floats:
    """Return the rays' votes, once each piece is turned to agree with most of what it sees."""
    ties = tie_pieces(lines, any_vote=True)
    return lines.turned(ties.signs).votes * ((lines.target >= 0) | ties.boundary[lines.source])


def _seams(mesh: Triangles) -> Floats:
    """Return the points at which a rim runs into another sheet."""
    sides = mesh.boundary_sides
    along = mesh.sides.reshape(-1, 3)[sides]
    normals = unit(mesh.normals[mesh.tails[sides]] + mesh.normals[mesh.heads[sides]])
    middles, outward = mesh.points[mesh.tails[sides]] + along / 2, unit(np.cross(along, normals))
    headings = unit(np.vstack([outward + slope * normals for slope in (-0.7, 0, 0.7)]))
    lengths = Screen(mesh).cast(np.tile(middles, (3, 1)), headings, _SEAM / 20, _SEAM)[1]
    return middles[np.isfinite(lengths).reshape(3, -1).any(axis=0)]


def merged_sheets(lines: Sightlines) -> Mask:
    """Return the faces near a seam between sheets, where sightlines contradict the sides."""
    mesh, votes = lines.mesh, _best_votes(lines)
    merged, voting = np.zeros(len(mesh.faces), dtype=bool), votes != 0
    if (votes < 0).any() and len(seams := _seams(mesh)):
        gaps = KDTree(seams).query(mesh.centres, distance_upper_bound=_MERGED)[0]
        near = np.isfinite(gaps)
        ranks = list(range(1, min(_POLLED, voting.sum()) + 1))
        polled = KDTree(mesh.centres[lines.start[voting]]).query(mesh.centres[near], ranks)[1]
        local = votes[voting][polled]
        against = -local.clip(max=0).sum(axis=1) / np.abs(local).sum(axis=1)
        merged[near] = against > _AGAINST * gaps[near] / _MERGED
    return merged


def false_bridges(lines: Sightlines) -> Mask:
    """Return the faces without which each piece has one side in the matrix throughout."""
    mesh, votes = lines.mesh, _best_votes(lines)
    bridges = np.zeros(len(mesh.faces), dtype=bool)
    if not (votes < 0).any() or not len(seams := _seams(mesh)):
        return bridges
    gaps = KDTree(seams).query(mesh.centres)[0]
    for number in np.unique(mesh.pieces[mesh.boundary_sides // 3]):
        own = (lines.source == number) | (lines.target == number)
        if votes[own].clip(max=0).sum() > -_LEAST_VOTE:
            continue
        faces = mesh.pieces == number
        piece = mesh.select(faces)
        patches = _patches(piece)
        # Each other piece is one node. It may have followed the wrong part, and must turn with it.
        nodes = np.unique(np.where(faces, -1, mesh.pieces), return_inverse=True)[1] + patches.max()
        nodes[faces] = patches
        count = int(nodes.max()) + 2
        nodes = np.append(nodes, [count - 1] * 2)  # for the negative ends of rays
        rays = nodes[lines.start], nodes[lines.end]
        holding, opposing = (_symmetric(count, *rays, (s * votes).clip(0)) for s in (1, -1))
        lengths = piece.edge_lengths[piece.edge_of_side[piece.twins[:, 0]]]
        # Away from seams a sheet is whole, even if it sees the wrong side where a label is missing.
        at_seam = np.isin(patches, patches[gaps[faces] < 3 * _SEAM])[piece.twins // 3].any(axis=1)
        strengths = np.where(at_seam, *_STRENGTHS)
        one, other = patches[piece.twins.T // 3]
        holding += _symmetric(count, one, other, strengths * lengths)
        turned = np.zeros(count, dtype=bool)
        for _ in range(_MOST_PARTS):
            if (part := _part_to_turn(holding, opposing)) is None:
                break
            turned ^= part
            across = part[:, None] != part
            holding[across], opposing[across] = opposing[across], holding[across]
        if turned[patches].any() and not turned[patches].all():
            bridges[faces] = _shortest_cut(piece, patches, turned)
    return bridges
