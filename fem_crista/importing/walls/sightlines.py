"""Sightlines: rays cast from both sides of a membrane to the first membrane that each one hits.

A ray that crosses no membrane stays in one compartment. So it joins two sides that both face the
matrix, or both face the lumen, and it is a *vote* on the relative orientation of the two pieces.
Only a ray through a gap in the label can join unlike sides.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.probes import MIN_RAY_LENGTH, Probes, smoothed_face_normals
from fem_crista.mesh.ray_hits import RayCaster
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

# These stand in place of the face, or the piece, at which a ray ends.
NO_HIT = -1
OUTER_MEMBRANE = -2

FRONT = 1  # the side to which the normal points, which is meant to face the matrix
BACK = -1

# In nm. The inner boundary membrane is looked for this close to the outer membrane.
MAX_INTERMEMBRANE_GAP = 45.0
# In nm. A ray of this length has half a vote: the longer a ray, the likelier that it has crossed
# an unlabelled membrane.
_HALF_WEIGHT_LENGTH = 130.0

_AREA_PER_PROBE = 20.0  # nm²
_MIN_PROBES = 600
_MAX_PROBES = 12_000
_TILT_RANGE = 0.2, np.pi / 3  # radians between a tilted ray and the normal at its start

# Cosines between a ray and the normal of the face that the ray hits.
_HEAD_ON_COSINE = 0.94
_PARALLEL_COSINE = 0.85
_GRAZING_COSINE = 0.25  # below this, a ray does not vote
# The least cosine between the normals of two sheets that face each other.
_FACING_COSINE = 0.5


def _ray_directions(normals: Floats, along_normal: Mask) -> Floats:
    """Return unit directions for a ray from the front of each probe, then from the back of each.

    Probes in the mask `along_normal` use their `normals`. The others are tilted at random, by up
    to 60°, with a fixed seed.
    """
    random = np.random.default_rng(0)
    tangents = random.normal(size=normals.shape)
    tangents = unit(tangents - dot(tangents, normals)[:, None] * normals)
    slopes = np.tan(random.uniform(*_TILT_RANGE, len(normals))) * ~along_normal
    tilts = tangents * slopes[:, None]
    return unit(np.vstack([tilts + normals, tilts - normals]))


@dataclass(frozen=True)
class Sightlines:
    """Rays from both sides of sample faces of `mesh`, each to the first membrane that it hits.

    Each array but `piece_areas` has an entry for each ray: first one from the front of each probe,
    then one from the back of each. The front is the side to which the normal points, and should
    face the matrix.
    """

    mesh: Triangles
    piece_areas: Floats  # of each connected piece of the mesh, in nm²
    start_face: Indices
    end_face: Indices  # or NO_HIT, or OUTER_MEMBRANE
    start_side: Floats  # FRONT (1) or BACK (-1)
    end_side: Floats  # likewise; the outer membrane shows only BACK, the lumen's side
    probe_area: Floats  # the area of membrane that the ray's probe stands for, in nm²
    length: Floats  # nm; infinite if the ray hits nothing
    hit_cosine: Floats  # absolute, between the ray and the normal at its end
    sheets_face: Mask  # whether the sheets at the two ends face each other, not standing across
    along_normal: Mask  # whether the ray leaves along the normal, as half of the rays do
    end_piece_area: Floats  # of the piece, inner or outer, at which the ray ends, in nm²

    @classmethod
    def cast(cls, mesh: Triangles, outer: Triangles | None, max_length: float = np.inf) -> Self:
        """Cast rays from both sides of `mesh`: half along the normals, and half at up to 60°.

        The `outer` membrane, if given, stops rays but sends none. `max_length` is in nm.
        """
        count = int(np.clip(mesh.areas.sum() / _AREA_PER_PROBE, _MIN_PROBES, _MAX_PROBES))
        probes = Probes.spread_over(mesh, count)
        normals = smoothed_face_normals(mesh)
        along_normal = np.arange(len(probes.faces)) % 2 == 0
        directions = _ray_directions(normals[probes.faces], along_normal)
        start_face = np.tile(probes.faces, 2)

        scene = mesh
        if outer is not None:
            parts = [Triangles.bare(part.points, part.faces) for part in (mesh, outer)]
            scene = Triangles.joined(parts)
            normals = np.vstack([normals, smoothed_face_normals(outer)])
        diagonal = float(np.linalg.norm(np.ptp(scene.points, axis=0)))
        hit_face, length = RayCaster(scene).cast(
            mesh.centres[start_face], directions, MIN_RAY_LENGTH, min(max_length, diagonal)
        )

        cosine = dot(normals[hit_face], directions)
        hits_outer = hit_face >= len(mesh.faces)
        return cls(
            mesh=mesh,
            piece_areas=np.bincount(mesh.pieces, mesh.areas),
            start_face=start_face,
            end_face=np.select([np.isinf(length), hits_outer], [NO_HIT, OUTER_MEMBRANE], hit_face),
            start_side=np.repeat([float(FRONT), float(BACK)], len(probes.faces)),
            end_side=np.where(hits_outer, BACK, -np.sign(cosine)),
            probe_area=np.tile(probes.areas, 2),
            length=length,
            hit_cosine=np.abs(cosine),
            sheets_face=np.abs(dot(normals[hit_face], normals[start_face])) > _FACING_COSINE,
            along_normal=np.tile(along_normal, 2),
            end_piece_area=np.bincount(scene.pieces, scene.areas)[scene.pieces[hit_face]],
        )

    def with_pieces_flipped(self, signs: Floats) -> Self:
        """Return the same rays, with front and back swapped on each piece whose sign is -1."""
        end_signs = np.where(self.hits_inner, self.at_end_piece(signs), 1)
        return replace(
            self,
            start_side=self.start_side * signs[self.start_piece],
            end_side=self.end_side * end_signs,
        )

    @property
    def start_piece(self) -> Indices:
        """The piece of the mesh on which each ray starts."""
        return self.mesh.pieces[self.start_face]

    @property
    def end_piece(self) -> Indices:
        """The piece of the mesh on which each ray ends, or NO_HIT, or OUTER_MEMBRANE."""
        pieces = self.mesh.pieces[np.maximum(self.end_face, 0)]
        return np.where(self.hits_inner, pieces, self.end_face)

    def at_end_piece(self, piece_values: np.ndarray) -> np.ndarray:
        """Look up, for each ray, the value of the piece on which the ray ends.

        A ray that ends on no piece of the mesh gets the first piece's value, and must be masked.
        """
        return piece_values[np.maximum(self.end_piece, 0)]

    def ends_on(self, pieces: Mask) -> Mask:
        """Return whether each ray ends on a piece in the mask `pieces`."""
        return self.hits_inner & self.at_end_piece(pieces)

    @property
    def hits_inner(self) -> Mask:
        """Whether each ray ends on the mesh itself, not on the outer membrane or on nothing."""
        return self.end_face >= 0

    @property
    def hits_outer(self) -> Mask:
        """Whether each ray ends on the outer membrane."""
        return self.end_face == OUTER_MEMBRANE

    @property
    def hits_own_piece(self) -> Mask:
        """Whether each ray ends on the same piece of the mesh on which the ray starts."""
        return self.start_piece == self.end_piece

    @property
    def joins_parallel_sheets(self) -> Mask:
        """Whether each ray runs along the normals of the sheets at both of its ends."""
        return self.along_normal & (self.end_face != NO_HIT) & (self.hit_cosine > _PARALLEL_COSINE)

    @property
    def crosses_intermembrane_space(self) -> Mask:
        """Whether each ray shows that its sheet runs close and parallel to the outer membrane."""
        is_short = self.hits_outer & (self.length < MAX_INTERMEMBRANE_GAP)
        return is_short & self.along_normal & (self.hit_cosine > _HEAD_ON_COSINE)

    @property
    def votes(self) -> Floats:
        """Each ray's vote, in nm², that the sheets at its two ends are oriented consistently.

        The vote is positive if the ray joins two fronts or two backs, and negative if it joins a
        front to a back. Its size is the probe's area, times a weight that falls with the length.
        """
        counts = self.hits_inner & (self.hit_cosine > _GRAZING_COSINE)
        weights = counts / (1 + (self.length / _HALF_WEIGHT_LENGTH) ** 2)
        to_outer = self.crosses_intermembrane_space
        if to_outer.any():
            # A sheet well behind the boundary membrane sees the outer membrane only through a gap,
            # so the weight drops steeply at twice the usual distance.
            usual_length = np.quantile(self.length[to_outer], 0.5)
            weights[to_outer] = 2 / (1 + (self.length[to_outer] / (2 * usual_length)) ** 6)
        return self.probe_area * weights * self.start_side * self.end_side

    @property
    def facing_votes(self) -> Floats:
        """The `votes` of the rays between sheets that face each other, and 0 for other rays.

        Other rays can mislead: through its open end, a crista's lumen sees the boundary membrane.
        """
        return self.votes * self.sheets_face

    def area_shares(self, ray_values: Floats | Mask) -> Floats:
        """Average a value of each ray over the area of the piece on which the ray starts.

        The averages over the front and the back are added. So for a mask, a piece gets 1 if all
        the rays from one of its sides are in the mask, and 2 if those from both sides are.
        """
        return np.bincount(self.start_piece, self.probe_area * ray_values) / self.piece_areas
