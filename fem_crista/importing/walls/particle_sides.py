"""Particles as evidence for which side of a membrane faces the matrix.

One kind of particle stands on one side of the membrane. The heads of ATP synthases are in the
matrix. For any other list, the pieces whose sides are known show on which side its particles stand,
or which axis of its reference points to the matrix. Each particle votes, and a sign test decides.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.probes import smoothed_face_normals
from fem_crista.importing.walls.sides import PARTICLES, Sides
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_MIN_HEIGHT = 4.0  # nm: a particle that is higher above the mid-surface is clear of the bilayer
_MAX_HEIGHT = 20.0  # nm: a particle that is higher does not stand on the membrane
_STANDARD_ERRORS = 2.5  # by which a sum of votes must differ from that of a fair coin
_MIN_MEAN_VOTE = 0.6
_ALIGNED_COSINE = 0.5  # between a particle's axis and the normal, for the particle to vote


@dataclass(frozen=True, eq=False)
class SideMarkers:
    """The particles of one list, used to mark the matrix side of a membrane."""

    points: Floats  # (particle, xyz), in nm in the frame of the geometry's file
    rotations: Floats | None  # `rotations @ v` is the reference's vector v in the tomogram
    are_synthases: bool

    @property
    def fingerprint(self) -> tuple[bytes, bytes, bool]:
        """A value that is equal for equal particle lists, and serves as a key to cached imports."""
        angles = b"" if self.rotations is None else self.rotations.tobytes()
        return self.points.tobytes(), angles, self.are_synthases


def _sign_test(votes: Floats) -> float:
    """Return 1 or -1 if clearly most of the nonzero votes have that sign, and otherwise 0."""
    total = np.sign(votes).sum()
    count = np.count_nonzero(votes)
    is_clear = abs(total) > max(_STANDARD_ERRORS * count**0.5, _MIN_MEAN_VOTE * count)
    return float(np.sign(total)) if is_clear else 0.0


def _votes_by_orientation(rotations: Floats, normals: Floats, on_known_piece: Mask) -> Floats:
    """Return each particle's vote, from its angles, that the normal under it points to the matrix.

    The particles `on_known_piece` show which axis of the reference points to the matrix. A vote is
    1 if the normal runs along that axis, -1 if against it, and 0 if the angles do not tell.
    """
    normals_in_reference = np.einsum("pij,pi->pj", rotations, normals)
    matrix_axis = unit(normals_in_reference[on_known_piece].sum(axis=0))
    cosines = normals_in_reference @ matrix_axis
    votes = np.sign(cosines) * (np.abs(cosines) > _ALIGNED_COSINE)
    # Angles that were never refined are all alike, and say nothing.
    are_refined = np.ptp(rotations, axis=0).any()
    axis_is_clear = (
        _sign_test(votes[on_known_piece]) > 0 and cosines[on_known_piece].mean() > _MIN_MEAN_VOTE
    )
    return votes if are_refined and axis_is_clear else np.zeros(len(votes))


def _particle_votes(
    heights: Floats,
    rotations: Floats | None,
    normals: Floats,
    on_known_piece: Mask,
    are_synthases: bool,
) -> Floats:
    """Return 1 for each particle that shows the normal to point to the matrix, -1 if not, or 0.

    A list that mostly stands clear of the bilayer votes by the side on which each particle lies. A
    list within the bilayer votes by its angles.

    Args:
        heights: Of the particles along the normals, with sign, in nm.
        rotations: Of the particles, (particle, 3, 3), if the list has angles.
        normals: Of the membrane under the particles.
        on_known_piece: Whether the normal under each particle is known to point to the matrix.
        are_synthases: Whether the particles are heads of ATP synthases, which lie in the matrix.
    """
    # A head between two cristae may be nearer to the wrong one, but it is in the matrix of both.
    sides = np.sign(heights) * (np.abs(heights) > _MIN_HEIGHT)
    if np.mean(sides != 0) > 0.5:
        usual_side = 1.0 if are_synthases else _sign_test(sides[on_known_piece])
        return usual_side * sides
    if rotations is not None and on_known_piece.any():
        return _votes_by_orientation(rotations, normals, on_known_piece)
    return np.zeros(len(heights))


def _heights_over_faces(
    mesh: Triangles, normals: Floats, points: Floats, faces: Indices
) -> tuple[Floats, Mask]:
    """Return each point's signed height over its face in nm, and whether it stands on that face.

    `normals` are those of all faces of the mesh. A point does not stand on its face if it is too
    high, or lies beyond a sheet's rim, where it belongs to a membrane that the label lacks.
    """
    offsets = points - mesh.centres[faces]
    heights = dot(offsets, normals[faces])
    sideways = norm(offsets - heights[:, None] * normals[faces])
    max_sideways = norm(mesh.sides[faces]).max(axis=1) + np.abs(heights) / 2
    return heights, (np.abs(heights) < _MAX_HEIGHT) & (sideways < max_sideways)


def resolve_guesses_by_particles(
    mesh: Triangles, sides: Sides, particle_lists: Sequence[SideMarkers], fixed: Mask
) -> Sides:
    """Return `sides`, with each group whose sides were a guess decided by its particles' votes.

    A group stays as it is if the vote is not clear, or if it has a piece in the mask `fixed`.
    """
    if not particle_lists or not sides.guessed.any():
        return sides
    face_centres = KDTree(mesh.centres)
    normals = smoothed_face_normals(mesh) * sides.signs[mesh.pieces, None]
    is_known = ~sides.guessed & ~fixed

    votes = np.empty(0)
    group_of_vote = np.empty(0, dtype=np.int64)
    for markers in particle_lists:
        _, faces = face_centres.query(markers.points)
        heights, standing = _heights_over_faces(mesh, normals, markers.points, faces)
        if not standing.any():
            continue
        faces = faces[standing]
        pieces = mesh.pieces[faces]
        rotations = None if markers.rotations is None else markers.rotations[standing]
        list_votes = _particle_votes(
            heights[standing], rotations, normals[faces], is_known[pieces], markers.are_synthases
        )
        votes = np.append(votes, list_votes)
        group_of_vote = np.append(group_of_vote, sides.groups[pieces])

    signs, evidence, guessed = sides.signs.copy(), sides.evidence.copy(), sides.guessed.copy()
    for number in np.setdiff1d(sides.groups[sides.guessed], sides.groups[fixed]):
        sign = _sign_test(votes[group_of_vote == number])
        if sign:
            group = sides.groups == number
            signs[group] *= sign
            evidence[group] = PARTICLES
            guessed[group] = False
    return Sides(signs, evidence, guessed, sides.groups)
