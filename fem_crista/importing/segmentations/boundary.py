"""The boundary of a filled label."""

import numpy as np

from fem_crista.importing.repair import defects
from fem_crista.importing.repair.box_clip import crop
from fem_crista.importing.segmentations.gaussian_blur import TILE, Grid
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.importing.smoothing import subdivision
from fem_crista.mesh import isotropic
from fem_crista.mesh.triangles import Triangles

_FINEST = 1.0  # nm: a membrane has no shape below this
_EDGE, _SPECK = 1.7, 2.5  # in blurs: the faces' edges, and the radius of a piece that is noise


def blur(voxels: Voxels) -> float:
    return max(float(voxels.size.prod() ** (1 / 3)), 0.55 * float(voxels.size.max()), _FINEST)


def _level_set(grid: Grid) -> Triangles:
    from skimage.measure import marching_cubes

    # A blur shrinks what is convex. To second order this takes it back, the voxels' own included.
    variance = grid.width**2 + np.mean(grid.voxels.size**2) / 12
    corners = [np.empty((0, 3))]
    for first in grid.tiles():
        if (found := grid.blurred(first, TILE + 1)) is not None:
            level = (found.value - variance / 2 * found.laplacian - 0.5).astype(np.float32)
            # Away from 0, so that no two vertices coincide.
            level = np.copysign(np.maximum(np.abs(level), 1e-3), level)
            if level.min() < 0 < level.max():
                points, faces, *_ = marching_cubes(level, 0, gradient_direction="ascent")
                corners.append(first + points[faces.ravel()])
    points, faces = np.unique(np.vstack(corners), axis=0, return_inverse=True)
    return Triangles.bare(grid.places(points), faces.reshape(-1, 3))


def boundary(voxels: Voxels) -> Triangles:
    """Flat triangles, which may be none, that face out of the label. Where the label leaves the
    box they are open."""
    width = blur(voxels)
    mesh = _level_set(Grid(voxels, width, width, continued=True))
    if len(mesh.faces):
        box = (np.outer([0, 1], voxels.counts) - 0.5) * voxels.size
        mesh = crop(subdivision.with_normals(mesh, mesh.normals[mesh.faces]), box)
    if not len(mesh.faces):
        return mesh
    mesh = defects.drop_degenerate(subdivision.without_normals(mesh), [])
    areas = np.bincount(mesh.pieces, mesh.areas)
    mesh = mesh.select((areas > 4 * np.pi * (_SPECK * width) ** 2)[mesh.pieces])
    return (
        isotropic.coarsened(mesh, np.full(len(mesh.points), _EDGE * width))
        if len(mesh.faces)
        else mesh
    )
