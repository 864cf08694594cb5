"""Whether an open surface encloses a volume once its boundary loops are capped.

The divergence theorem gives a number for any surface, even for a plane. That number is a volume
only if the caps close the surface, and if other reasonable caps would give nearly the same one.
"""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, sum_by

# The length of the mean unit normal is 1 on a plane, 1/2 on a hemisphere and 0 on a tube.
# Beside another open piece, a bowl may be one wall of a lumen that lies between the two.
_FLATTEST, _FLATTEST_OF_SEVERAL = 0.8, 0.45
_MOST_CAP_ERROR = 0.1  # of the volume


def capped_volumes(mesh: Triangles) -> Floats:
    """Return the signed volume of each connected piece, by the divergence theorem.

    Each boundary loop is closed by a fan of triangles from its centre.
    """
    points = mesh.points - mesh.points.mean(axis=0)
    volumes = np.bincount(mesh.pieces, dot(points[mesh.faces[:, 0]], mesh.area_vectors) / 3)
    for sides in mesh.loops:
        start, end = points[mesh.tails[sides]], points[mesh.heads[sides]]
        centre = np.average((start + end) / 2, axis=0, weights=norm(end - start) + 1e-300)
        volumes[mesh.pieces[sides[0] // 3]] -= centre @ np.cross(start, end).sum(axis=0) / 6
    return volumes


def piece_flatness(mesh: Triangles) -> Floats:
    """Return the length of each piece's mean unit normal: 1 on a plane, and 0 on a tube."""
    areas = np.bincount(mesh.pieces, mesh.areas)
    return norm(sum_by(mesh.pieces, mesh.area_vectors, len(areas))) / areas


def _cap_errors(mesh: Triangles) -> Floats:
    """Return, for each piece, the volume between its caps and the planes that fit its loops."""
    errors = np.zeros(mesh.pieces.max() + 1)
    for sides in mesh.loops:
        start, end = mesh.points[mesh.tails[sides]], mesh.points[mesh.heads[sides]]
        lengths = norm(end - start) + 1e-300
        centre = np.average((start + end) / 2, axis=0, weights=lengths)
        start, end = start - centre, end - centre
        # The normal of the least-squares plane is the direction of least spread.
        covariance = (lengths * start.T) @ start + (lengths * end.T) @ end
        normal = np.linalg.eigh(covariance).eigenvectors[:, 0]
        mean_heights = (np.abs(start @ normal) + np.abs(end @ normal)) / 3
        errors[mesh.pieces[sides[0] // 3]] += mean_heights @ norm(np.cross(start, end)) / 2
    return errors


def enclosing_pieces(mesh: Triangles, beside_open_pieces: bool = False) -> Mask:
    """Return whether each piece is closed, or is a tube or a bag whose loops are nearly plane.

    A sheet is neither: either it is nearly flat, so that its cap lies on it, or its loop is so
    warped that the choice of a cap decides more than a tenth of the volume. Of several open
    pieces, each must be deeper than a hemisphere. Set `beside_open_pieces` if `mesh` is itself
    one of several open pieces.
    """
    well_capped = _cap_errors(mesh) < _MOST_CAP_ERROR * np.abs(capped_volumes(mesh))
    open_pieces = np.unique(mesh.pieces[mesh.boundary_sides // 3])
    flattest = _FLATTEST_OF_SEVERAL if beside_open_pieces or len(open_pieces) > 1 else _FLATTEST
    return (piece_flatness(mesh) < flattest) & well_capped


def encloses_volume(surface: Surface) -> bool:
    """Return whether every piece of a surface of curved triangles encloses a volume."""
    return bool(enclosing_pieces(Triangles.bare(surface.points, surface.cells[:, :3])).all())
