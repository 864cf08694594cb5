"""Curved cells on one piece, where a bad spot costs no more than that spot."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats
from fem_crista.importing.repair import face_removal
from fem_crista.importing.repair.holes import fill_holes, relaxed
from fem_crista.importing.smoothing import boundaries
from fem_crista.importing.smoothing.smooth_surface import Target
from fem_crista.mesh.isotropic import RemeshingError
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles

# What is tried in turn, and how far round each bad spot, in edges of the flat mesh there.
_REMEDIES = ("smoothed", 3), ("replaced by a patch", 3), ("cut out", 4), ("cut out", 8)
_MOST_TOUCHED = 0.25  # of a piece's area; beyond this the piece is at fault, and not a spot


@dataclass(frozen=True)
class Covered:
    target: Target  # after any mending
    flat: Triangles
    surface: Surface
    spots: Floats = field(default_factory=lambda: np.empty((0, 3)))  # the places that were mended
    remedy: str = ""
    area: float = 0.0  # that the remedy touched


def _around(mesh: Triangles, spots: Floats, edges: float) -> Mask:
    near = np.isin(np.arange(len(mesh.points)), KDTree(mesh.points).query(spots)[1])
    edge = np.mean(mesh.edge_lengths[(mesh.neighbours @ near > 0)[mesh.edges].any(axis=1)])
    return np.isfinite(mesh.distances_from(near, edges * max(edge, np.median(mesh.edge_lengths))))


def _mended(target: Target, bad: Mask, remedy: str) -> Target:
    mesh = target.mesh
    if remedy == "smoothed":
        return Target(relaxed(mesh, bad), target.corners & ~bad, target.natural_size)
    known = KDTree(mesh.points[mesh.on_boundary])
    mesh = face_removal.without(mesh, bad[mesh.faces].all(axis=1))
    if not len(mesh.faces):
        raise RemeshingError
    areas = np.bincount(mesh.pieces, mesh.areas)
    mesh = mesh.select((areas > 0.02 * areas[0])[mesh.pieces])
    new = mesh.on_boundary & (known.query(mesh.points)[0] > 0)
    if remedy == "cut out":
        mesh = mesh.moved(boundaries.smooth_boundaries(mesh, ~new, np.median(mesh.edge_lengths)))
    else:
        mesh = fill_holes(mesh, [sides for sides in mesh.loops if new[mesh.tails[sides]].all()])
        new = np.pad(new, (0, len(mesh.points) - len(new)), constant_values=True)
    mesh = relaxed(mesh, new | (mesh.neighbours @ new > 0) & ~mesh.on_boundary)
    corners = KDTree(target.mesh.points[target.corners]).query(mesh.points)[0] == 0
    return Target(mesh, corners & mesh.on_boundary, target.natural_size)


def covered(target: Target, size: float) -> Covered:
    """Raises RemeshingError if no remedy helps."""
    spots, mended, remedy, area = np.empty((0, 3)), target, "", 0.0
    remedies = iter(_REMEDIES)
    while True:
        try:
            flat, surface = mended.triangulate(mended.sizes(size))
        except RemeshingError as error:
            found = mended.sharpest() if error.where is None else np.atleast_2d(error.where)
            spots = np.vstack([spots, found])
            if (following := next(remedies, None)) is None:
                raise RemeshingError(spots[0]) from None
            remedy, bad = following[0], _around(target.mesh, spots, following[1])
            area = float(target.mesh.areas @ bad[target.mesh.faces].all(axis=1))
            if area > _MOST_TOUCHED * target.area:
                raise RemeshingError(spots[0]) from None
            mended = _mended(target, bad, remedy)
        else:
            return Covered(mended, flat, surface, spots, remedy, area)
