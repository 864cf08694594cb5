"""Meshing one piece with curved cells, and mending the spots at which that fails."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats
from fem_crista.importing.repair import face_removal
from fem_crista.importing.repair.holes import fill_holes, laplacian_smooth
from fem_crista.importing.smoothing import boundaries
from fem_crista.importing.smoothing.smooth_surface import SmoothSurface
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles

# The remedies for a bad spot, in the words of the warning.
SMOOTHED, PATCHED, CUT_OUT = "smoothed", "replaced by a patch", "cut out"
# What is tried in turn, and how far round each bad spot, in edges of the flat mesh there.
_REMEDIES = (SMOOTHED, 3), (PATCHED, 3), (CUT_OUT, 4), (CUT_OUT, 8)
_MAX_MENDED_SHARE = 0.25  # of a piece's area; beyond this the piece is at fault, and not a spot
_MIN_FRAGMENT_SHARE = 0.02  # of the largest part that a cut leaves; smaller parts are dropped


@dataclass(frozen=True)
class MeshedPiece:
    """Curved cells on a part of the imported surface, and how it was mended to make them fit."""

    smooth: SmoothSurface  # after any mending
    flat: Triangles  # the cells' corners
    surface: Surface
    mended_spots: Floats = field(default_factory=lambda: np.empty((0, 3)))
    remedy: str = ""  # empty if nothing was mended
    mended_area: float = 0.0  # nm²


def _vertices_near(mesh: Triangles, spots: Floats, radius_in_edges: float) -> Mask:
    """Return a mask of the vertices within so many edge lengths of the `spots`, along the mesh.

    The edge length is the mean at the spots, or the mesh's median if that is larger.
    """
    is_closest = np.isin(np.arange(len(mesh.points)), KDTree(mesh.points).query(spots)[1])
    is_neighbour = mesh.neighbours @ is_closest > 0
    local_edge = np.mean(mesh.edge_lengths[is_neighbour[mesh.edges].any(axis=1)])
    radius = radius_in_edges * max(local_edge, np.median(mesh.edge_lengths))
    return np.isfinite(mesh.distances_from(is_closest, radius))


def _apply_remedy(smooth: SmoothSurface, bad: Mask, remedy: str) -> SmoothSurface:
    """Return a surface on which the `bad` vertices are smoothed, patched over or cut out.

    Raises RemeshingError if no face would be left.
    """
    mesh = smooth.mesh
    if remedy == SMOOTHED:
        return SmoothSurface(
            laplacian_smooth(mesh, bad), smooth.corners & ~bad, smooth.natural_size
        )
    old_boundary = KDTree(mesh.points[mesh.on_boundary])
    mesh = face_removal.remove_faces(mesh, bad[mesh.faces].all(axis=1))
    if not len(mesh.faces):
        raise RemeshingError
    areas = np.bincount(mesh.pieces, mesh.areas)
    mesh = mesh.select((areas > _MIN_FRAGMENT_SHARE * areas[0])[mesh.pieces])
    is_new = mesh.on_boundary & (old_boundary.query(mesh.points)[0] > 0)
    if remedy == CUT_OUT:
        mesh = mesh.moved(boundaries.smooth_boundaries(mesh, ~is_new, np.median(mesh.edge_lengths)))
    else:
        mesh = fill_holes(mesh, [sides for sides in mesh.loops if is_new[mesh.tails[sides]].all()])
        is_new = np.pad(is_new, (0, len(mesh.points) - len(is_new)), constant_values=True)
    is_inner_neighbour = (mesh.neighbours @ is_new > 0) & ~mesh.on_boundary
    mesh = laplacian_smooth(mesh, is_new | is_inner_neighbour)
    at_old_corner = KDTree(smooth.mesh.points[smooth.corners]).query(mesh.points)[0] == 0
    return SmoothSurface(mesh, at_old_corner & mesh.on_boundary, smooth.natural_size)


def mesh_with_mending(smooth: SmoothSurface, size: float) -> MeshedPiece:
    """Mesh a smooth surface with curved cells of a nominal `size`, mending spots where that fails.

    Ever stronger remedies are tried on all the bad spots found so far: smoothing, patching, and
    cutting out. Raises RemeshingError if none helps, or if it would touch too much of the area.
    """
    spots = np.empty((0, 3))
    mended, remedy, mended_area = smooth, "", 0.0
    untried = list(_REMEDIES)
    while True:
        try:
            flat, surface = mended.triangulate(mended.size_field(size))
        except RemeshingError as error:
            new_spots = mended.most_curved_points() if error.where is None else error.where
            spots = np.vstack([spots, new_spots])
        else:
            return MeshedPiece(mended, flat, surface, spots, remedy, mended_area)
        if not untried:
            raise RemeshingError(spots[0])
        remedy, radius_in_edges = untried.pop(0)
        bad = _vertices_near(smooth.mesh, spots, radius_in_edges)
        mended_area = float(smooth.mesh.areas @ bad[smooth.mesh.faces].all(axis=1))
        if mended_area > _MAX_MENDED_SHARE * smooth.area:
            raise RemeshingError(spots[0])
        mended = _apply_remedy(smooth, bad, remedy)
