"""Repairs that leave the physics alone. Each says what it did by adding to `notes`."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.smoothing.subdivision import split_edges
from fem_crista.mesh.triangles import Mask, Triangles, components, dot, norm, place, unit

_SAME_POINT = 2e-3  # of a short edge: more than the round-off of a file, less than any feature
_NO_AREA = 1e-5  # as `Triangles.shapes` measures it
# A piece below such a share of the largest, with at most so many faces, is too coarse to be real.
_SPECKS = (1e-3, np.inf), (0.02, 99), (0.2, 12)


def note(notes: list[str], count: int | np.integer, text: str) -> None:
    """Add `text`, with the count for {} and "s" for {s} unless it is 1."""
    if count:
        notes.append(text.format(count, s="s" * int(count != 1)))


def weld(mesh: Triangles, notes: list[str]) -> Triangles:
    """Merge the vertices that coincide on open edges, and the two ends of vanishing edges."""
    count = len(mesh.points)
    shortest = norm(mesh.sides).min(axis=1)
    tolerance = _SAME_POINT * np.median(shortest[shortest > 0]) if shortest.any() else 0.0
    boundary = np.flatnonzero(mesh.on_boundary)
    distinct, first, copies = np.unique(
        mesh.points[boundary], axis=0, return_index=True, return_inverse=True
    )
    links = [
        np.column_stack([boundary, boundary[first][copies]]),
        mesh.edges[mesh.edge_lengths <= tolerance],
    ]
    if len(boundary):
        gaps, close = KDTree(distinct).query(distinct, 8, distance_upper_bound=tolerance)
        rows, columns = np.nonzero(np.isfinite(gaps))
        links.append(boundary[first][np.column_stack([rows, close[rows, columns]])])
    labels = components(count, *np.vstack(links).T)
    keepers = np.unique(labels, return_index=True)[1]
    if len(boundary) < mesh.faces.size:  # STL gives each face its own vertices, which is no defect
        note(notes, count - len(keepers), "Merged {} duplicate vertex position{s}.")
    return replace(mesh, points=mesh.points[keepers], faces=labels[mesh.faces])


def drop_repeats(mesh: Triangles, notes: list[str]) -> tuple[Triangles, Indices]:
    """Keep one copy of each face. Also returns pairs of origins: a copy kept, and a dropped one."""
    _, first, copies = np.unique(
        np.sort(mesh.faces), axis=0, return_index=True, return_inverse=True
    )
    repeated = first[copies] != np.arange(len(copies))
    note(notes, repeated.sum(), "Removed {} repeated face{s}.")
    pairs = np.column_stack([mesh.origins[first[copies]], mesh.origins])[repeated]
    return mesh.select(~repeated), pairs


def drop_degenerate(mesh: Triangles, notes: list[str]) -> Triangles:
    """Remove the faces with no area, without opening the surface."""
    distinct = (mesh.faces != np.roll(mesh.faces, 1, axis=1)).all(axis=1)
    removed = (~distinct).sum()
    mesh = mesh.select(distinct)
    for _ in range(20):
        flat = np.flatnonzero(mesh.shapes < _NO_AREA)
        if not len(flat) or len(flat) == len(mesh.faces):
            break
        longest = norm(mesh.sides[flat]).argmax(axis=1)
        edges, unique = np.unique(mesh.edge_of_side[3 * flat + longest], return_index=True)
        flat, longest = flat[unique], longest[unique]
        # Such a face stitches a T-junction. Its middle vertex splits the neighbour instead.
        middles = mesh.faces[flat, (longest + 2) % 3]
        stitch = mesh.faces_per_edge[edges] == 2
        start, end = mesh.points[mesh.edges[edges[stitch]].T]
        fractions = norm(mesh.points[middles[stitch]] - start) / norm(end - start)
        chosen = np.isin(np.arange(len(mesh.edges)), edges[stitch])
        parents = replace(mesh, origins=np.arange(len(mesh.faces)))
        split = split_edges(parents, chosen, fractions, mesh.points[middles[stitch]])
        faces = np.append(np.arange(len(mesh.points)), middles[stitch])[split.faces]
        keep = (faces != np.roll(faces, 1, axis=1)).all(axis=1)
        keep &= ~np.isin(split.origins, flat[~stitch])
        mesh = replace(split, faces=faces, origins=mesh.origins[split.origins]).select(keep)
        removed += len(flat)
    note(notes, removed, "Removed {} degenerate face{s}.")
    return mesh.select(mesh.shapes > 0)


def _pair_sides(mesh: Triangles, sides: Indices, reverse: bool) -> list[tuple[int, int]]:
    """Pair off the faces on one shared edge, the likeliest continuation of a sheet first."""
    faces = sides // 3
    along = unit(mesh.sides.reshape(-1, 3)[sides[0]])
    inward = mesh.points[mesh.faces[faces]].mean(axis=1) - mesh.points[mesh.tails[sides[0]]]
    inward = unit(inward - np.outer(inward @ along, along))
    pieces = mesh.pieces[faces]

    def rank(pair: tuple[int, int]) -> tuple[bool, bool, float, int]:
        i, j = pair
        same_way = mesh.tails[sides[i]] == mesh.tails[sides[j]]
        bend = round(float(dot(inward[i], inward[j])), 2)
        return pieces[i] != pieces[j], len(sides) > 3 and same_way, bend, pieces[i] + pieces[j]

    # Only faces that follow one another round the edge may join, or the sheets would cross.
    ring = np.argsort(np.arctan2(inward @ np.cross(along, inward[0]), inward @ inward[0])).tolist()
    candidates = sorted(zip(ring, ring[1:] + ring[:1], strict=True), key=rank)
    pairs, used = [], set[int]()
    if reverse:
        candidates = [pair for pair in candidates if len(set(pair) & set(candidates[0])) == 1]
    for i, j in candidates:
        if not used & {i, j}:
            pairs.append((sides[i], sides[j]))
            used |= {i, j}
    return pairs


def separate_sheets(mesh: Triangles, trim: Mask) -> Triangles:
    """Leave at most two faces on each edge, and one fan of faces at each vertex.

    On the edges that `trim` marks, the extra faces go. Elsewhere they part company.
    """
    for attempt in range(8):
        order = np.argsort(mesh.edge_of_side, kind="stable")
        stops = np.cumsum(mesh.faces_per_edge)
        twins, keep = [mesh.twins], np.ones(len(mesh.faces), dtype=bool)
        for edge in np.flatnonzero(mesh.faces_per_edge > 2):
            sides = order[stops[edge] - mesh.faces_per_edge[edge] : stops[edge]]
            # Two sheets that stay linked at both ends of the edge part only if paired otherwise.
            pairs = _pair_sides(mesh, sides, reverse=attempt % 2 == 1)
            if attempt > 4 or (attempt == 0 and trim[edge]):
                pairs = pairs[:1]
                keep[np.setdiff1d(sides, pairs[0]) // 3] = False
            twins.append(np.array(pairs))
        mesh = mesh.joined_only_at(np.vstack(twins)).select(keep)
        if mesh.faces_per_edge.max() <= 2:
            break
    return mesh.joined_only_at(mesh.twins)


def split_bow_ties(mesh: Triangles, notes: list[str]) -> Triangles:
    """Give each fan of faces its own vertex where several touch at a point."""
    split = mesh.joined_only_at(mesh.twins)
    note(notes, len(split.points) - len(mesh.points), "Parted {} bow-tie{s} at a vertex.")
    return split


def drop_specks(mesh: Triangles, notes: list[str], centre: Floats) -> Triangles:
    """Remove pieces that are negligible, or small and too coarse to be a membrane."""
    areas, counts = np.bincount(mesh.pieces, mesh.areas), np.bincount(mesh.pieces)
    shares = areas / areas[0]
    specks = np.any([(shares < share) & (counts <= most) for share, most in _SPECKS], axis=0)
    if specks.any():
        where = place(centre + mesh.centres[mesh.pieces == specks.argmax()].mean(axis=0))
        share = f"{100 * areas[specks].sum() / areas.sum():.2g}% of the area"
        note(notes, specks.sum(), f"Removed {{}} speck{{s}}, {share}; the largest was at {where}.")
    return mesh.select(~specks[mesh.pieces])
