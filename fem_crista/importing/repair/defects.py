"""Repairs of local mesh defects: duplicate vertices, degenerate faces, non-manifold joins, specks.

A repair that takes a list of `notes` adds to it what it did.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.subdivision import split_edges
from fem_crista.mesh.triangles import Mask, Triangles, components, dot, norm, point_text, unit

# Of a typical short edge: more than the round-off of a file, and less than any feature.
_WELD_TOLERANCE = 2e-3
_WELD_CANDIDATES = 8  # nearest vertices that are tested; chains of them link larger clusters
_DEGENERATE_SHAPE = 1e-5  # as `Triangles.shapes` measures it, where an equilateral face has 1
_MAX_DEGENERATE_PASSES = 20
# Non-manifold edges get this many passes of pairing, and then passes that remove the extra faces.
_PAIRING_PASSES, _TRIMMING_PASSES = 5, 3
# A piece below such a share of the largest, with at most so many faces, is too coarse to be real.
_SPECK_LIMITS = (1e-3, np.inf), (0.02, 99), (0.2, 12)


def add_count_note(notes: list[str], count: int | np.integer, text: str) -> None:
    """Append `text` to `notes` unless `count` is 0, with the count for {} and a plural for {s}."""
    if count:
        notes.append(text.format(count, s="" if count == 1 else "s"))


def has_distinct_corners(faces: Indices) -> Mask:
    """Return whether each triangle has three different vertices."""
    return (faces != np.roll(faces, 1, axis=1)).all(axis=1)


def weld_vertices(mesh: Triangles, notes: list[str]) -> Triangles:
    """Merge boundary vertices that coincide, and the two ends of each edge of negligible length.

    The tolerance is a small fraction of a typical edge. Faces may become degenerate.
    """
    vertex_count = len(mesh.points)
    shortest_sides = norm(mesh.sides).min(axis=1)
    tolerance = 0.0
    if shortest_sides.any():
        tolerance = _WELD_TOLERANCE * np.median(shortest_sides[shortest_sides > 0])
    boundary = np.flatnonzero(mesh.on_boundary)
    positions, first, inverse = np.unique(
        mesh.points[boundary], axis=0, return_index=True, return_inverse=True
    )
    representatives = boundary[first]  # one vertex at each distinct position
    pairs_to_merge = [
        np.column_stack([boundary, representatives[inverse]]),
        mesh.edges[mesh.edge_lengths <= tolerance],
    ]
    if len(boundary):
        distances, nearest = KDTree(positions).query(
            positions, _WELD_CANDIDATES, distance_upper_bound=tolerance
        )
        rows, columns = np.nonzero(np.isfinite(distances))
        pairs_to_merge.append(representatives[np.column_stack([rows, nearest[rows, columns]])])
    new_index = components(vertex_count, *np.vstack(pairs_to_merge).T)
    kept = np.unique(new_index, return_index=True)[1]
    if len(boundary) < mesh.faces.size:  # STL gives each face its own vertices, which is no defect
        add_count_note(notes, vertex_count - len(kept), "Merged {} duplicate vertex position{s}.")
    return replace(mesh, points=mesh.points[kept], faces=new_index[mesh.faces])


def drop_repeated_faces(mesh: Triangles, notes: list[str]) -> tuple[Triangles, Indices]:
    """Keep only the first of the faces that have the same three vertices.

    Returns the mesh, and a row for each dropped face with two cells of the file: that of the
    face that was kept in its place, and its own.
    """
    _, first, inverse = np.unique(
        np.sort(mesh.faces), axis=0, return_index=True, return_inverse=True
    )
    first_copy = first[inverse]
    is_repeat = first_copy != np.arange(len(first_copy))
    add_count_note(notes, is_repeat.sum(), "Removed {} repeated face{s}.")
    copies = np.column_stack([mesh.origins[first_copy], mesh.origins])[is_repeat]
    return mesh.select(~is_repeat), copies


def _remove_collinear_faces(mesh: Triangles, collinear: Indices) -> tuple[Triangles, int]:
    """Remove faces whose three vertices lie on a line, at most one for each longest edge.

    Such a face stitches a T-junction. So that no gap opens, the neighbour across its longest edge
    is split at its middle vertex. Returns the mesh and the number of faces that were removed.
    """
    longest_side = norm(mesh.sides[collinear]).argmax(axis=1)
    edges, first = np.unique(mesh.edge_of_side[3 * collinear + longest_side], return_index=True)
    collinear, longest_side = collinear[first], longest_side[first]
    has_neighbour = mesh.faces_per_edge[edges] == 2
    edges = edges[has_neighbour]
    middle_vertices = mesh.faces[collinear, (longest_side + 2) % 3][has_neighbour]

    start, end = mesh.points[mesh.edges[edges].T]
    fractions = norm(mesh.points[middle_vertices] - start) / norm(end - start)
    is_split = np.isin(np.arange(len(mesh.edges)), edges)
    numbered = replace(mesh, origins=np.arange(len(mesh.faces)))
    split = split_edges(numbered, is_split, fractions, mesh.points[middle_vertices])
    parents = split.origins

    # Each new vertex is merged with its middle vertex, which collapses the collinear face's halves.
    faces = np.append(np.arange(len(mesh.points)), middle_vertices)[split.faces]
    keep = has_distinct_corners(faces) & ~np.isin(parents, collinear[~has_neighbour])
    return replace(split, faces=faces, origins=mesh.origins[parents]).select(keep), len(collinear)


def drop_degenerate(mesh: Triangles, notes: list[str]) -> Triangles:
    """Remove the faces that have no area, without opening the surface. Add a note of how many."""
    is_proper = has_distinct_corners(mesh.faces)
    removed_count = (~is_proper).sum()
    mesh = mesh.select(is_proper)
    for _ in range(_MAX_DEGENERATE_PASSES):
        collinear = np.flatnonzero(mesh.shapes < _DEGENERATE_SHAPE)
        if not len(collinear) or len(collinear) == len(mesh.faces):
            break
        mesh, count = _remove_collinear_faces(mesh, collinear)
        removed_count += count
    add_count_note(notes, removed_count, "Removed {} degenerate face{s}.")
    return mesh.select(mesh.shapes > 0)


def _pair_faces_on_edge(
    mesh: Triangles, sides: Indices, second_choice: bool
) -> list[tuple[int, int]]:
    """Pair off the faces on one non-manifold edge, the likeliest continuation of a sheet first.

    `sides` are the faces' sides (half-edges) on that edge, and the pairs are returned as sides.
    With `second_choice`, the best pair is broken up, and its faces join their other neighbours.
    """
    faces = sides // 3
    along_edge = unit(mesh.sides.reshape(-1, 3)[sides[0]])
    # The direction from the edge into each face, at a right angle to the edge.
    inward = mesh.points[mesh.faces[faces]].mean(axis=1) - mesh.points[mesh.tails[sides[0]]]
    inward = unit(inward - np.outer(inward @ along_edge, along_edge))
    pieces = mesh.pieces[faces]

    def preference(pair: tuple[int, int]) -> tuple[bool, bool, float, int]:
        """Sort first by same piece, then consistent orientation, least bend and largest pieces."""
        i, j = pair
        is_inconsistent = len(sides) > 3 and mesh.tails[sides[i]] == mesh.tails[sides[j]]
        bend = round(float(dot(inward[i], inward[j])), 2)  # -1 if the faces are coplanar
        return pieces[i] != pieces[j], is_inconsistent, bend, pieces[i] + pieces[j]

    # Only faces that follow one another round the edge may join, or the sheets would cross.
    angles = np.arctan2(inward @ np.cross(along_edge, inward[0]), inward @ inward[0])
    ring = np.argsort(angles).tolist()
    candidates = sorted(zip(ring, ring[1:] + ring[:1], strict=True), key=preference)
    if second_choice:
        best = set(candidates[0])
        candidates = [pair for pair in candidates if len(set(pair) & best) == 1]
    pairs = []
    paired: set[int] = set()
    for i, j in candidates:
        if not paired & {i, j}:
            pairs.append((sides[i], sides[j]))
            paired |= {i, j}
    return pairs


def separate_sheets(mesh: Triangles, trim: Mask) -> Triangles:
    """Make a mesh manifold: at most two faces on each edge, and one fan of faces at each vertex.

    On the edges that `trim` marks, all but the best pair of faces are removed. On other edges the
    faces are paired into sheets, and each sheet gets its own copies of the vertices.
    """
    for attempt in range(_PAIRING_PASSES + _TRIMMING_PASSES):
        sides_by_edge = np.argsort(mesh.edge_of_side, kind="stable")
        stops = np.cumsum(mesh.faces_per_edge)
        twins = [mesh.twins]
        keep = np.ones(len(mesh.faces), dtype=bool)
        for edge in np.flatnonzero(mesh.faces_per_edge > 2):
            sides = sides_by_edge[stops[edge] - mesh.faces_per_edge[edge] : stops[edge]]
            # Two sheets that stay linked at both ends of the edge part only if paired otherwise.
            pairs = _pair_faces_on_edge(mesh, sides, second_choice=attempt % 2 == 1)
            if attempt >= _PAIRING_PASSES or (attempt == 0 and trim[edge]):
                pairs = pairs[:1]
                keep[np.setdiff1d(sides, pairs[0]) // 3] = False
            twins.append(np.array(pairs))
        mesh = mesh.joined_only_at(np.vstack(twins)).select(keep)
        if mesh.faces_per_edge.max() <= 2:
            break
    return mesh.joined_only_at(mesh.twins)


def split_bow_ties(mesh: Triangles, notes: list[str]) -> Triangles:
    """Give each fan of faces its own vertex where several fans touch at a single point."""
    split = mesh.joined_only_at(mesh.twins)
    add_count_note(notes, len(split.points) - len(mesh.points), "Parted {} bow-tie{s} at a vertex.")
    return split


def drop_specks(mesh: Triangles, notes: list[str], centre: Floats) -> Triangles:
    """Remove the connected pieces that are negligible, or small and too coarse to be a membrane.

    The note says where the largest of them was, with `centre` added to the mesh's coordinates.
    """
    areas = np.bincount(mesh.pieces, mesh.areas)
    face_counts = np.bincount(mesh.pieces)
    is_speck = np.zeros(len(areas), dtype=bool)
    for max_share, max_faces in _SPECK_LIMITS:
        is_speck |= (areas / areas[0] < max_share) & (face_counts <= max_faces)
    if is_speck.any():
        where = point_text(centre + mesh.centres[mesh.pieces == is_speck.argmax()].mean(axis=0))
        share = f"{100 * areas[is_speck].sum() / areas.sum():.2g}% of the area"
        text = f"Removed {{}} speck{{s}}, {share}; the largest was at {where}."
        add_count_note(notes, is_speck.sum(), text)
    return mesh.select(~is_speck[mesh.pieces])
