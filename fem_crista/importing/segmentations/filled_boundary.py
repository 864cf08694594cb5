"""The boundary surface of a label that fills a compartment.

The label is blurred by a Gaussian, and its level set at 1/2 is triangulated by marching cubes
(Lorensen and Cline, Computer Graphics 21, 1987), as scikit-image implements it.
"""

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing import progress
from fem_crista.importing.repair import defects
from fem_crista.importing.repair.box_clip import crop
from fem_crista.importing.segmentations.gaussian_blur import TILE, BlurGrid
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.importing.smoothing import subdivision
from fem_crista.mesh import isotropic
from fem_crista.mesh.threads import map_in_threads
from fem_crista.mesh.triangles import Triangles

_MIN_SIGMA = 1.0  # nm: a membrane has no shape below this length
_MIN_SIGMA_PER_LONGEST_EDGE = 0.55  # so that the steps of long voxels are blurred too
_MIN_LEVEL = 1e-3  # grid values are kept this far from the level set, so that no vertices coincide
# In standard deviations of the blur:
_EDGE_LENGTH = 1.7  # of the final triangles
_SPECK_RADIUS = 2.5  # a piece with less area than a sphere of this radius is noise


def blur_sigma(voxels: Voxels) -> float:
    """Return the standard deviation of the blur of a filled label: a voxel, but at least 1 nm."""
    longest_edge = float(voxels.size.max())
    return max(voxels.mean_edge, _MIN_SIGMA_PER_LONGEST_EDGE * longest_edge, _MIN_SIGMA)


def _half_level_set(grid: BlurGrid) -> Triangles:
    """Triangulate the surface where the blurred label is 1/2, by marching cubes on each tile.

    A blur shrinks what is convex. Subtracting variance / 2 times the Laplacian takes that back to
    second order. The variance includes that of the voxels themselves, which are boxes.
    """
    from skimage.measure import marching_cubes

    variance = grid.sigma**2 + np.mean(grid.voxels.size**2) / 12

    def in_tile(corner: Indices) -> tuple[Floats, Indices]:
        """Return the vertices, as fractional grid indices, and the faces in one tile."""
        # One more layer of points closes the gap to the next tile.
        level = np.full((TILE + 1,) * 3, -0.5, dtype=np.float32)
        if tile := grid.evaluate(corner, TILE + 1):
            start = tile.corner - corner
            box = tuple(map(slice, start, start + tile.value.shape))
            level[box] = tile.value - variance / 2 * tile.laplacian - 0.5
        level = np.copysign(np.maximum(np.abs(level), _MIN_LEVEL), level)
        if not level.min() < 0 < level.max():
            return np.empty((0, 3)), np.empty((0, 3), dtype=np.int64)
        points, faces, *_ = marching_cubes(level, 0, gradient_direction="ascent")
        return corner + points, faces

    corners = grid.tile_corners()
    parts = progress.counted(
        progress.Stage.BLURRING, map_in_threads(in_tile, corners), len(corners)
    )
    mesh = Triangles.joined([Triangles.bare(*part) for part in parts])
    progress.begin(progress.Stage.EXTRACTING)
    # Neighbouring tiles both have the vertices in the plane between them.
    order = np.lexsort(mesh.points.T[::-1])
    points = mesh.points[order]
    is_first = np.diff(points, axis=0, prepend=np.nan).any(axis=1)
    merged = np.empty(len(order), dtype=np.int64)
    merged[order] = np.cumsum(is_first) - 1
    return Triangles.bare(grid.positions(points[is_first]), merged[mesh.faces])


def boundary_surface(voxels: Voxels) -> Triangles:
    """Return the boundary of a filled label as flat triangles in nm, with outward normals.

    The surface is open where the label leaves the box. Specks are dropped, so it may have no faces.
    """
    sigma = blur_sigma(voxels)
    mesh = _half_level_set(BlurGrid(voxels, sigma, step=sigma, extend_beyond_box=True))
    box = (np.outer([0, 1], voxels.shape) - 0.5) * voxels.size
    if ((mesh.points < box[0]) | (mesh.points > box[1])).any():
        mesh = subdivision.with_normals(mesh, mesh.normals[mesh.faces])
        mesh = subdivision.without_normals(crop(mesh, box))
    if not len(mesh.faces):
        return mesh

    mesh = defects.drop_degenerate(mesh, [])
    piece_areas = np.bincount(mesh.pieces, mesh.areas)
    is_large = piece_areas > 4 * np.pi * (_SPECK_RADIUS * sigma) ** 2
    mesh = mesh.select(is_large[mesh.pieces])
    if not len(mesh.faces):
        return mesh
    progress.advance(0.1)
    return isotropic.coarsened(mesh, np.full(len(mesh.points), _EDGE_LENGTH * sigma))
