"""Particles as evidence for sides: one kind of particle stands on one side of the membrane.

The heads of ATP synthases are in the matrix. For any other list, the pieces whose sides are known
show on which side its particles stand, or which axis of its reference points to the matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from fem_crista.frames import Floats
from fem_crista.importing.walls.probes import steady_normals
from fem_crista.importing.walls.sides import PARTICLES, Sides
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_HEIGHTS = 4.0, 20.0  # nm: a particle that stands clear of the bilayer, and still on it
_STANDARD_ERRORS, _MAJORITY = 2.5, 0.6  # by which votes must differ from a coin's, and their mean


@dataclass(frozen=True, eq=False)
class Markers:
    """The particles of one list, in nm in the frame of the geometry's file."""

    points: Floats
    rotations: Floats | None  # `rotations @ v` is the reference's vector v in the tomogram
    are_synthases: bool

    @property
    def fingerprint(self) -> tuple[bytes, bytes, bool]:
        """A value that is equal for equal lists, by which an import is recalled."""
        angles = b"" if self.rotations is None else self.rotations.tobytes()
        return self.points.tobytes(), angles, self.are_synthases


def _verdict(votes: Floats) -> float:
    """Return the sign of the votes if a sign test finds it clear, or else 0."""
    total, count = np.sign(votes).sum(), np.count_nonzero(votes)
    return float(
        np.sign(total) * (abs(total) > max(_STANDARD_ERRORS * count**0.5, _MAJORITY * count))
    )


def _votes(markers: Markers, heights: Floats, normals: Floats, known: Mask) -> Floats:
    """Return 1 for each particle by which its normal points to the matrix, -1 if not, or 0."""
    # A head between two cristae may be nearer to the wrong one, but it is in the matrix of both.
    standing = np.sign(heights) * (np.abs(heights) > _HEIGHTS[0])
    if np.mean(standing != 0) > 0.5:
        if side := 1.0 if markers.are_synthases else _verdict(standing[known]):
            return side * standing
    elif markers.rotations is not None and known.any():
        in_reference = np.einsum("pij,pi->pj", markers.rotations, normals)
        cosines = in_reference @ unit(in_reference[known].sum(axis=0))
        votes = np.sign(cosines) * (np.abs(cosines) > 0.5)
        # Angles that were never refined are all alike, and say nothing.
        if np.ptp(markers.rotations, axis=0).any() and _verdict(votes[known]) > 0:
            return votes * (cosines[known].mean() > _MAJORITY)
    return np.zeros(len(heights))


def with_particles(mesh: Triangles, sides: Sides, lists: Sequence[Markers], fixed: Mask) -> Sides:
    """Settle the groups whose sides are a guess, unless they hold one of the `fixed` pieces."""
    if not lists or not sides.guessed.any():
        return sides
    tree, normals = KDTree(mesh.centres), steady_normals(mesh) * sides.signs[mesh.pieces, None]
    all_votes, all_groups = [np.empty(0)], [np.empty(0, dtype=np.int64)]
    for markers in lists:
        faces = tree.query(markers.points)[1]
        arms = markers.points - mesh.centres[faces]
        heights = dot(arms, normals[faces])
        # A particle beyond a sheet's rim belongs to a membrane that the label lacks.
        aside = norm(arms - heights[:, None] * normals[faces])
        reach = norm(mesh.sides[faces]).max(axis=1) + np.abs(heights) / 2
        if (near := (np.abs(heights) < _HEIGHTS[1]) & (aside < reach)).any():
            rotations = None if markers.rotations is None else markers.rotations[near]
            pieces, kept = mesh.pieces[faces[near]], replace(markers, rotations=rotations)
            known = ~sides.guessed[pieces] & ~fixed[pieces]
            all_votes.append(_votes(kept, heights[near], normals[faces[near]], known))
            all_groups.append(sides.groups[pieces])
    votes, groups = np.concatenate(all_votes), np.concatenate(all_groups)
    signs, evidence, guessed = sides.signs.copy(), sides.evidence.copy(), sides.guessed.copy()
    for number in np.setdiff1d(sides.groups[sides.guessed], sides.groups[fixed]):
        if sign := _verdict(votes[groups == number]):
            group = sides.groups == number
            signs[group] *= sign
            evidence[group], guessed[group] = PARTICLES, False
    return Sides(signs, evidence, guessed, sides.groups)
