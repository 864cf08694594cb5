"""Cutting the cells of a file into flat triangles: polygons, strips and cells of higher order."""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import cell_types, lattices
from fem_crista.importing.formats.content import CellBlock, FileContent, FormatError
from fem_crista.importing.repair.defects import add_count_note
from fem_crista.mesh.closest_points import QUARTERS
from fem_crista.mesh.triangles import dot, norm

_POLYGONS = (cell_types.TRIANGLE, cell_types.POLYGON, cell_types.QUAD)
_QUAD_CORNER_TRIANGLES = [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6]]
# The triangles of a cell as its local nodes, by its type and its number of nodes.
_FIXED_PATTERNS = {
    (cell_types.TRIANGLE6, 6): QUARTERS,
    (cell_types.TRIANGLE7, 7): QUARTERS,
    (cell_types.LAGRANGE_TRIANGLE, 6): QUARTERS,
    (cell_types.QUAD6, 6): [[0, 4, 5], [0, 5, 3], [4, 1, 2], [4, 2, 5]],
    (cell_types.PIXEL, 4): [[0, 1, 3], [0, 3, 2]],
    (cell_types.QUAD8, 8): [*_QUAD_CORNER_TRIANGLES, [4, 5, 6], [4, 6, 7]],
    (cell_types.QUAD9, 9): [*_QUAD_CORNER_TRIANGLES, [4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]],
}
# Lagrange cells with no fixed pattern are triangulated by so many corners alone.
_LAGRANGE_CORNERS = {cell_types.LAGRANGE_TRIANGLE: 3, cell_types.LAGRANGE_QUAD: 4}
# These two bound the time of ear clipping, which is up to cubic in a polygon's corners.
_MAX_POLYGON_CORNERS = 2000
_MAX_EARS_TRIED = 50
_CLEARLY_SHORTER = 0.987  # so that round-off does not choose between equal diagonals


def _split_quads(points: Floats, quads: Indices) -> Indices:
    """Cut each quad into two triangles, and return their vertices with the shape (quad, 2, 3).

    The first diagonal is used, unless the second lies inside the quad and either is clearly
    shorter or is the only one that does.
    """
    a, b, c, d = points[quads.T]
    first_is_inside = dot(np.cross(b - a, c - a), np.cross(c - a, d - a)) > 0
    second_is_inside = dot(np.cross(c - b, d - b), np.cross(d - b, a - b)) > 0
    second_is_shorter = norm(d - b) < _CLEARLY_SHORTER * norm(c - a)
    use_second = second_is_inside & (~first_is_inside | second_is_shorter)
    quads = np.where(use_second[:, None], np.roll(quads, -1, axis=1), quads)
    return quads[:, [[0, 1, 2], [0, 2, 3]]]


def _best_ear(polygon: Floats, normal: Floats) -> int:
    """Return the corner of a polygon whose triangle is best shaped and holds no other corner.

    `polygon` holds the corners' positions in order, anticlockwise about `normal`. If no such ear
    is found, the best-shaped corner is returned all the same.
    """
    ears = np.stack([np.roll(polygon, 1, axis=0), polygon, np.roll(polygon, -1, axis=0)], axis=1)
    sides = np.roll(ears, -1, axis=1) - ears
    # The signed area over the squared sides, which is negative at a reflex corner.
    qualities = np.cross(sides[:, 0], sides[:, 1]) @ normal / ((sides**2).sum((1, 2)) + 1e-300)
    # Rounded, so that round-off does not choose between equal ears.
    qualities = (qualities / (np.abs(qualities).max() + 1e-300)).round(4)
    best_first = np.argsort(-qualities, kind="stable").tolist()
    for ear in best_first[:_MAX_EARS_TRIED]:
        other_corners = np.roll(polygon, -ear - 2, axis=0)[:-3, None]
        is_left_of_side = np.cross(sides[ear], other_corners - ears[ear]) @ normal >= 0
        if not is_left_of_side.all(axis=1).any():
            return ear
    return best_first[0]


def _clip_ears(points: Floats, corners: Indices) -> Indices:
    """Triangulate a polygon, convex or not, by ear clipping. Return the triangles' vertices."""
    polygon = points[corners] - points[corners[0]]
    normal = np.cross(polygon, np.roll(polygon, -1, axis=0)).sum(axis=0)  # Newell's method
    triangles = []
    while len(corners) > 3:
        ear = _best_ear(polygon, normal)
        triangles.append(np.roll(corners, 1 - ear)[:3])
        corners = np.delete(corners, ear)
        polygon = np.delete(polygon, ear, axis=0)
    return np.array([*triangles, corners])


def _split_quadratic_polygon(points: Floats, nodes: Indices) -> Indices:
    """Triangulate a polygon whose `nodes` are its corners, and then the middles of its sides.

    The corners are triangulated first, and the triangle on each side is then split at that side's
    middle node. Ear clipping of all the nodes could make a sliver of one side's three.
    """
    corner_count = len(nodes) // 2
    triangles = _clip_ears(points[nodes], np.arange(corner_count)).tolist()
    for start in range(corner_count):
        end = (start + 1) % corner_count
        middle = corner_count + start
        triangle = next(triangle for triangle in triangles if start in triangle and end in triangle)
        triangles.append([middle if node == start else node for node in triangle])
        triangle[triangle.index(end)] = middle
    return nodes[triangles]


def _split_bezier_cells(points: Floats, block: CellBlock, cells: Indices) -> Indices:
    """Triangulate Bézier cells through all their nodes, square by square of the nodes' lattice.

    `cells` has the shape (cell, node), and the result (cell, triangle, 3).
    """
    grid = lattices.node_index_grid(block.bezier_lattice())
    squares = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=-1)
    if block.cell_type == cell_types.BEZIER_QUAD:
        return _split_quads(points, cells[:, squares].reshape(-1, 4)).reshape(len(cells), -1, 3)
    halves = squares[..., [[0, 1, 3], [1, 2, 3]]].reshape(-1, 3)
    is_inside_cell = (halves >= 0).all(axis=1)
    return cells[:, halves[is_inside_cell]]


def _triangulate_block(points: Floats, block: CellBlock, cells: Indices) -> Indices:
    """Cut a block of cells of one type into triangles. Raise FormatError for an unknown type.

    `cells` holds point indices of shape (cell, node), and the result (cell, triangle, 3).
    """
    cell_type, size = block.cell_type, cells.shape[1]
    if (cell_type, size) in _FIXED_PATTERNS:
        return cells[:, _FIXED_PATTERNS[cell_type, size]]
    if cell_type == cell_types.TRIANGLE_STRIP:
        # Every second triangle has two nodes swapped, so that all are oriented alike.
        return cells[:, [[k + k % 2, k + 1 - k % 2, k + 2] for k in range(size - 2)]]
    if cell_type in cell_types.BEZIER:
        return _split_bezier_cells(points, block, cells)
    if cell_type in _LAGRANGE_CORNERS and size >= _LAGRANGE_CORNERS[cell_type]:
        size = _LAGRANGE_CORNERS[cell_type]
        cells = cells[:, :size]
        cell_type = cell_types.POLYGON
    if cell_type in _POLYGONS and size <= 4:
        return cells[:, None] if size == 3 else _split_quads(points, cells)
    if size > _MAX_POLYGON_CORNERS:
        raise FormatError(f"a face has {size} corners. Triangulate the mesh before you export it")
    if cell_type in _POLYGONS:
        return np.array([_clip_ears(points, corners) for corners in cells])
    if cell_type == cell_types.QUADRATIC_POLYGON and size >= 6 and size % 2 == 0:
        return np.array([_split_quadratic_polygon(points, nodes) for nodes in cells])
    raise FormatError(
        f"cells of VTK's type {cell_type} with {size} nodes are not supported. Triangulate the "
        "mesh before you export it"
    )


def warnings_on_unused_nodes(content: FileContent) -> list[str]:
    """Return a warning if a file has Lagrange cells that are triangulated by their corners only."""
    count = 0
    for cell_type, corner_count in _LAGRANGE_CORNERS.items():
        sizes = content.sizes[content.types == cell_type].tolist()
        count += sum(
            size > corner_count and (cell_type, size) not in _FIXED_PATTERNS for size in sizes
        )
    warnings: list[str] = []
    add_count_note(
        warnings,
        count,
        "Only the corners of {} Lagrange cell{s} give the shape and the fields. To use the other "
        "nodes, mesh at order 2 in Gmsh, or Tessellate in ParaView.",
    )
    return warnings


def triangulate_cells(content: FileContent) -> tuple[Indices, Indices, list[str]]:
    """Cut all the surface cells of a file into flat triangles. Raise FormatError if it has none.

    Returns the triangles' vertices, the cell that each came from, and notes on what was done.
    """
    faces, origins = [], []
    for block in content.surface_blocks():
        triangles = _triangulate_block(content.points, block, content.nodes[block.entries])
        faces.append(triangles.reshape(-1, 3))
        origins.append(np.repeat(block.cells, triangles.shape[1]))
    is_solid = np.isin(content.types, cell_types.SOLIDS)
    if not faces and is_solid.any():
        raise FormatError(
            "it holds a volume mesh. Save its surface instead: Extract Surface in ParaView, or a "
            "physical surface in Gmsh"
        )
    if not faces:
        raise FormatError("it holds no faces. Export a surface of triangles or polygons")
    notes: list[str] = []
    cut_count = (content.is_surface_cell & (content.sizes > 3)).sum()
    add_count_note(notes, cut_count, "Cut {} quads, polygons or curved cells into triangles.")
    add_count_note(notes, is_solid.sum(), "Left out {} volume cells, and kept the surface cells.")
    line_count = (~content.is_surface_cell & ~is_solid).sum()
    add_count_note(notes, line_count, "Made no faces of {} point or line cell{s}.")
    return np.vstack(faces), np.concatenate(origins), notes
