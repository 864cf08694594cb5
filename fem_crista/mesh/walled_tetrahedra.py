"""The mesh of a compartment that walls close, on which solutes can diffuse.

A node of the membrane that has no space behind it is tied to the nearest node that has, along the
membrane. A whole sheet that faces nothing gets a thin sealed layer, which nothing supplies.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.conforming_delaunay import right_handed
from fem_crista.mesh.edge_bisection import bisect_long_edges
from fem_crista.mesh.tetrahedra import INNER_GROWTH, vertex_sizes, with_inner_points
from fem_crista.mesh.triangles import Mask, Triangles
from fem_crista.mesh.volume_mesh import VolumeMesh
from fem_crista.mesh.walled_space import WALL, WalledSpace

LAYER = 2.0  # nm: the thickness of the layer behind a lone sheet, about half a bilayer's
# Of the usual edge. A jagged rim has tiny facets, whose size would fill the gap to the next rim.
_FINEST = 0.5


def lone_facets(space: WalledSpace) -> Mask:
    """Return the facets of the membrane's pieces that have no space behind them anywhere."""
    membrane = space.membrane
    wet_corners = np.bincount(membrane.pieces, space.is_wet[membrane.faces].sum(axis=1))
    return wet_corners[membrane.pieces] == 0


def _layer(sheets: Triangles) -> tuple[Floats, Indices]:
    """Return the points, first the sheets' own, and the cells of a thin layer behind sheets.

    Each prism is cut by the order of its vertices' numbers, so that neighbours agree.
    """
    points = np.vstack([sheets.points, sheets.points - LAYER * sheets.normals])
    front = np.sort(sheets.faces, axis=1)
    prisms = np.hstack([front, front + len(sheets.points)])
    cells = prisms[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
    return points, right_handed(points, cells)


def mesh_walled_space(
    space: WalledSpace, is_mouth: Mask, nodes: Indices, node_count: int
) -> VolumeMesh:
    """Add inner points to a walled space, and tie each vertex of its membrane to a node of it.

    Raises RemeshingError if Mmg fails.

    Args:
        space: The tetrahedra behind the membrane.
        is_mouth: Which of its sides meet the cytosol.
        nodes: The node of the curved membrane that each vertex of the space's membrane stands for.
        node_count: How many nodes the curved membrane has.
    """
    membrane = space.membrane
    used, cells = np.unique(space.cells, return_inverse=True)
    sizes = vertex_sizes(membrane)[KDTree(membrane.points).query(space.points[used])[1]]
    sizes = np.maximum(sizes, _FINEST * space.outer_spacing)
    sizes[used >= space.first_outer] = space.outer_spacing
    # Mmg leaves the boundary alone, and a wall is one cell from rim to rim.
    is_wall = (space.kinds == WALL) & ~is_mouth
    coarse = bisect_long_edges(
        space.points[used],
        cells.reshape(-1, 4),
        INNER_GROWTH * sizes,
        is_chosen=np.isin(used, space.sides[is_wall]),
        kept=np.searchsorted(used, space.sides[~is_wall]),
    )
    points, cells = with_inner_points(*coarse)
    beside = np.full(node_count, -1)
    beside[nodes] = np.searchsorted(used, membrane.nearest_along_edges(space.is_wet))
    mesh = VolumeMesh(points, cells, beside, np.searchsorted(used, space.sides[is_mouth]))
    if not (is_lone := lone_facets(space)).any():
        return mesh
    vertices = np.unique(membrane.faces[is_lone])
    beside[nodes[vertices]] = len(points) + np.arange(len(vertices))
    more_points, more_cells = _layer(membrane.select(is_lone))
    cells = np.vstack([cells, len(points) + more_cells])
    return replace(mesh, points=np.vstack([points, more_points]), cells=cells)
