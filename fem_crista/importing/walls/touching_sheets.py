"""Errors of a mid-surface where the labels of two sheets touch: false bridges and merged sheets.

A *false bridge* joins the matrix side of one sheet to the lumen's side of the other. The part
behind the bridge is then inside out, and its sightlines join unlike sides. That part is found by a
spectral sweep cut of a signed graph of patches, and the bridge by a minimum cut of the faces.

At the contact itself, two membranes *merge* into one sheet with the same compartment on both sides.
No orientation is right there, so the sides are marked as a guess.

Both are looked for near *seams*: the places where the rim of a sheet runs into another sheet.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.piece_groups import group_pieces
from fem_crista.importing.walls.probes import Probes
from fem_crista.importing.walls.sightlines import Sightlines
from fem_crista.mesh.ray_hits import RayCaster
from fem_crista.mesh.triangles import Mask, Triangles, norm, unit

_PATCH_AREA = 100.0  # nm²
_MAX_PATCHES = 1000  # in one piece

# In nm. An edge between two patches ties them as strongly as the votes of a strip of membrane of
# this width along the edge. Away from seams a sheet is whole, even if it sees the wrong side of
# another where a label is missing.
_EDGE_STRENGTH_AT_SEAM = 4.0
_EDGE_STRENGTH_ELSEWHERE = 100.0
# A part is flipped only if the votes for that outweigh so many times all that ties it in place,
_REQUIRED_MAJORITY = 2.0
# by at least this many nm².
_MIN_GAIN = 100.0
_EIGENVECTOR_COUNT = 6  # that are swept for a cut
_MAX_FLIPPED_PARTS = 20  # in one piece
_CAPACITY_PER_NM = 100  # SciPy's maximum flow needs whole numbers

_SEAM_GAP = 6.0  # nm: the most from a rim to the sheet that the rim runs into
_SEAM_RAY_SLOPES = -0.7, 0, 0.7  # of the rays that leave a rim, against the sheet's tangent plane
_MERGE_RADIUS = 30.0  # nm: how far from a seam two sheets may have merged
# A face counts as merged if enough of its nearest votes are negative. The share that is needed
# grows linearly from 0 at the seam to the value below at `_MERGE_RADIUS`.
_NEAREST_VOTES = 16
_NEGATIVE_SHARE_AT_RADIUS = 0.4


def _interior_edge_lengths(mesh: Triangles) -> Floats:
    """Return the length of each edge that has two faces, in the order of `mesh.twins`."""
    return mesh.edge_lengths[mesh.edge_of_side[mesh.twins[:, 0]]]


def _voronoi_patches(piece: Triangles) -> Indices:
    """Divide a connected mesh into patches of about 100 nm², and return each face's patch.

    The patches are the geodesic Voronoi cells of evenly spread seeds, by Dijkstra's algorithm on
    the graph of neighbouring faces.
    """
    face, neighbour = piece.twins.T // 3
    distances = norm(piece.centres[face] - piece.centres[neighbour])
    graph = sparse.csr_array((distances, (face, neighbour)), shape=(len(piece.faces),) * 2)
    seed_count = int(np.clip(piece.areas.sum() / _PATCH_AREA, 2, _MAX_PATCHES))
    seeds = np.unique(Probes.spread_over(piece, seed_count).faces)
    _, _, nearest_seed = csgraph.dijkstra(
        graph, directed=False, indices=seeds, return_predecessors=True, min_only=True
    )
    return np.unique(nearest_seed, return_inverse=True)[1]


def _adjacency_matrix(node_count: int, first: Indices, second: Indices, weights: Floats) -> Floats:
    """Return the dense, symmetric matrix of an undirected graph with edges `first`–`second`.

    The weights of repeated edges are added, and edges from a node to itself are dropped.
    """
    matrix = sparse.coo_array((weights, (first, second)), shape=(node_count, node_count)).toarray()
    np.fill_diagonal(matrix, 0)
    return np.asarray(matrix + matrix.T)


def _spectral_sweep_cut(agreeing: Floats, opposing: Floats) -> Mask | None:
    """Find the nodes of a signed graph whose flipping gains most, or None if none gains clearly.

    `agreeing` and `opposing` are the symmetric matrices of the positive and the negative edges'
    weights. The nodes are sorted along each of the lowest eigenvectors of the normalised signed
    Laplacian, and every split of that order is tried. A split gains the opposing weight that it
    cuts, less twice the agreeing weight. The last node is the outer membrane, and is not flipped.
    """
    degrees = (agreeing + opposing).sum(axis=1) + 1e-9  # an isolated node must not divide by 0
    # This is the normalised signed Laplacian less the identity, which has the same eigenvectors.
    shifted_laplacian = (opposing - agreeing) / np.sqrt(np.outer(degrees, degrees))
    last = min(_EIGENVECTOR_COUNT, len(degrees)) - 1
    _, eigenvectors = linalg.eigh(shifted_laplacian, subset_by_index=[0, last])

    edge_gains = opposing - _REQUIRED_MAJORITY * agreeing
    best_gain = _MIN_GAIN
    best_part = None
    for eigenvector in eigenvectors.T / np.sqrt(degrees):
        order = np.argsort(eigenvector)
        sorted_gains = edge_gains[np.ix_(order, order)]
        # Adding a node to the part cuts its edges to later nodes, and rejoins those to earlier.
        cut_gains = np.cumsum(sorted_gains.sum(axis=1) - 2 * np.tril(sorted_gains).sum(axis=1))
        if cut_gains.max() > best_gain:
            best_gain = cut_gains.max()
            best_part = np.argsort(order) <= cut_gains.argmax()
    if best_part is None:
        return None
    return ~best_part if best_part[-1] else best_part


def _inside_out_nodes(agreeing: Floats, opposing: Floats) -> Mask:
    """Return the nodes of a signed graph to flip, by repeating the sweep cut while it gains.

    `agreeing` and `opposing` hold the weights of the positive and the negative edges. Both
    matrices are overwritten, since an edge changes its sign when one of its ends is flipped.
    """
    flipped = np.zeros(len(agreeing), dtype=bool)
    for _ in range(_MAX_FLIPPED_PARTS):
        part = _spectral_sweep_cut(agreeing, opposing)
        if part is None:
            break
        flipped ^= part
        cut = part[:, None] != part
        agreeing[cut], opposing[cut] = opposing[cut], agreeing[cut]
    return flipped


def _faces_along_minimum_cut(piece: Triangles, patches: Indices, flipped: Mask) -> Mask:
    """Return the faces beside the shortest line that parts the flipped patches from the others.

    `patches` gives each face's patch, and `flipped` is a mask of patches. The line may run anywhere
    in the patches at their border. It is a minimum cut of the graph of faces, found from a maximum
    flow with the edges' lengths for capacities.
    """
    face, neighbour = piece.twins.T // 3
    face_count = len(piece.faces)
    is_flipped = flipped[patches]
    on_border = is_flipped[face] != is_flipped[neighbour]
    near_border = np.isin(patches, patches[[face[on_border], neighbour[on_border]]])

    # The faces away from the border are contracted into the source and the sink.
    source, sink = face_count, face_count + 1
    nodes = np.where(near_border, np.arange(face_count), np.where(is_flipped, sink, source))
    joins_two_nodes = nodes[face] != nodes[neighbour]
    capacities = np.ceil(_CAPACITY_PER_NM * _interior_edge_lengths(piece) * joins_two_nodes)
    ends = nodes[face].astype(np.int32), nodes[neighbour].astype(np.int32)
    graph = sparse.csr_array((capacities.astype(np.int32), ends), shape=(face_count + 2,) * 2)
    graph = graph + graph.T

    residual = graph - csgraph.maximum_flow(graph, source, sink).flow
    reachable, _ = csgraph.breadth_first_order(residual > 0, source)
    on_source_side = np.isin(nodes, reachable)
    is_cut = on_source_side[face] != on_source_side[neighbour]
    return np.isin(np.arange(face_count), [face[is_cut], neighbour[is_cut]])


def _votes_after_best_flips(rays: Sightlines) -> Floats:
    """Return each ray's vote, once every piece is flipped to agree with most of what it sees.

    The votes that are still negative cannot be mended by flipping whole pieces. A ray to the outer
    membrane votes only if it starts on the inner boundary membrane.
    """
    grouping = group_pieces(rays, any_vote=True)
    counts = rays.hits_inner | grouping.is_boundary_membrane[rays.start_piece]
    return rays.with_pieces_flipped(grouping.signs).votes * counts


def _seam_points(mesh: Triangles) -> Floats:
    """Return the middles of the boundary edges that run into another sheet, as rows (x, y, z).

    From each boundary edge, a fan of short rays is cast outwards, as if the sheet went on.
    """
    sides = mesh.boundary_sides
    edge_vectors = mesh.sides.reshape(-1, 3)[sides]
    normals = unit(mesh.normals[mesh.tails[sides]] + mesh.normals[mesh.heads[sides]])
    middles = mesh.points[mesh.tails[sides]] + edge_vectors / 2
    outward = unit(np.cross(edge_vectors, normals))

    fan_size = len(_SEAM_RAY_SLOPES)
    directions = unit(np.vstack([outward + slope * normals for slope in _SEAM_RAY_SLOPES]))
    starts = np.tile(middles, (fan_size, 1))
    _, lengths = RayCaster(mesh).cast(starts, directions, _SEAM_GAP / 20, _SEAM_GAP)
    return middles[np.isfinite(lengths).reshape(fan_size, -1).any(axis=0)]


def _votes_and_seams(rays: Sightlines) -> tuple[Floats, Floats]:
    """Return the rays' votes after the best flips, and the points (n, 3) where sheets touch.

    No such points are looked for unless some vote is negative, since only then is a side wrong.
    """
    votes = _votes_after_best_flips(rays)
    seams = _seam_points(rays.mesh) if (votes < 0).any() else np.empty((0, 3))
    return votes, seams


def merged_sheets(rays: Sightlines) -> Mask:
    """Return a mask of the faces where two membranes may have merged into one sheet.

    Those faces lie near a place where a rim runs into another sheet, and many of the rays that
    start near them contradict the orientation.
    """
    mesh = rays.mesh
    merged = np.zeros(len(mesh.faces), dtype=bool)
    votes, seams = _votes_and_seams(rays)
    if not len(seams):
        return merged
    seam_distances, _ = KDTree(seams).query(mesh.centres, distance_upper_bound=_MERGE_RADIUS)
    near_seam = np.isfinite(seam_distances)

    voting = votes != 0
    ranks = list(range(1, min(_NEAREST_VOTES, int(voting.sum())) + 1))
    ray_starts = KDTree(mesh.centres[rays.start_face[voting]])
    _, nearest_rays = ray_starts.query(mesh.centres[near_seam], ranks)
    local_votes = votes[voting][nearest_rays]
    negative_share = -local_votes.clip(max=0).sum(axis=1) / np.abs(local_votes).sum(axis=1)
    needed_share = _NEGATIVE_SHARE_AT_RADIUS * seam_distances[near_seam] / _MERGE_RADIUS
    merged[near_seam] = negative_share > needed_share
    return merged


def _vote_graph(
    rays: Sightlines, votes: Floats, in_piece: Mask, patches: Indices
) -> tuple[Floats, Floats]:
    """Return the matrices of the positive and of the negative votes between one piece's patches.

    `in_piece` marks the piece's faces, and `patches` gives the patch of each of those. The nodes
    are the patches; then each other piece, which may have followed the inside-out part and must be
    able to flip with it; and last the outer membrane. Both matrices hold absolute values.
    """
    other_pieces = np.unique(np.where(in_piece, -1, rays.mesh.pieces), return_inverse=True)[1]
    node_of_face = other_pieces + patches.max()
    node_of_face[in_piece] = patches
    outer_node = int(node_of_face.max()) + 1
    starts = node_of_face[rays.start_face]
    ends = np.where(rays.hits_inner, node_of_face[np.maximum(rays.end_face, 0)], outer_node)
    agreeing = _adjacency_matrix(outer_node + 1, starts, ends, votes.clip(min=0))
    opposing = _adjacency_matrix(outer_node + 1, starts, ends, (-votes).clip(min=0))
    return agreeing, opposing


def _edge_graph(
    piece: Triangles, patches: Indices, seam_distances: Floats, node_count: int
) -> Floats:
    """Return the matrix of how strongly shared edges tie a piece's patches together, in nm².

    `patches` and `seam_distances` have an entry for each face. The ties are weak near a place where
    sheets touch, so that a cut prefers to run there.
    """
    in_seam_patch = np.isin(patches, patches[seam_distances < 3 * _SEAM_GAP])
    edge_at_seam = in_seam_patch[piece.twins // 3].any(axis=1)
    strengths = np.where(edge_at_seam, _EDGE_STRENGTH_AT_SEAM, _EDGE_STRENGTH_ELSEWHERE)
    first, second = patches[piece.twins.T // 3]
    return _adjacency_matrix(node_count, first, second, strengths * _interior_edge_lengths(piece))


def false_bridges(rays: Sightlines) -> Mask:
    """Return a mask of the faces to remove, so that no piece is partly inside out.

    Where two sheets touch, a false bridge can join the matrix side of one to the lumen's side of
    the other. In each open piece with enough negative votes, the inside-out part is found by a
    spectral sweep cut, and is parted from the rest along a minimum cut.
    """
    mesh = rays.mesh
    bridges = np.zeros(len(mesh.faces), dtype=bool)
    votes, seams = _votes_and_seams(rays)
    if not len(seams):
        return bridges
    seam_distances, _ = KDTree(seams).query(mesh.centres)
    open_pieces = np.unique(mesh.pieces[mesh.boundary_sides // 3])
    for number in open_pieces:
        touches_piece = (rays.start_piece == number) | (rays.end_piece == number)
        negative_votes = -votes[touches_piece].clip(max=0).sum()
        if negative_votes < _MIN_GAIN:
            continue
        in_piece = mesh.pieces == number
        piece = mesh.select(in_piece)
        patches = _voronoi_patches(piece)
        agreeing, opposing = _vote_graph(rays, votes, in_piece, patches)
        agreeing += _edge_graph(piece, patches, seam_distances[in_piece], len(agreeing))
        flipped = _inside_out_nodes(agreeing, opposing)
        if flipped[patches].any() and not flipped[patches].all():
            bridges[in_piece] = _faces_along_minimum_cut(piece, patches, flipped)
    return bridges
