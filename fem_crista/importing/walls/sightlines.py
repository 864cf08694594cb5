"""Rays from both sides of a membrane to whatever each side sees.

A ray that crosses no membrane stays in one compartment. So it joins two sides that both face the
matrix, or both the lumen. Only a ray through a gap in the label can join unlike sides.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.walls.probes import NEAREST, Probes, steady_normals
from fem_crista.mesh.ray_hits import Screen
from fem_crista.mesh.triangles import Mask, Triangles, dot, unit

NOTHING, OUTER_MEMBRANE = -1, -2  # in place of the face or the piece at which a ray ends
INTERMEMBRANE = 45.0  # nm: a boundary membrane is looked for this close to the outer one
_HALF_TRUST = 130.0  # nm: the longer a ray, the likelier it has crossed an unlabelled membrane
_AREA_PER_PROBE, _PROBES = 20.0, (600, 12_000)  # nm², and the limits of their number
# Cosines between a ray and the normal of the face that it meets.
_SQUARE, _PARALLEL, _GRAZING = 0.94, 0.85, 0.25
_FACING = 0.5  # the cosine between two sheets' normals


@dataclass(frozen=True)
class Sightlines:
    """One ray from the front of each probe, then one from the back of each.

    The front is the side to which the normal points, and it is meant to face the matrix.
    """

    mesh: Triangles
    start: Indices  # the face
    end: Indices  # the face, NOTHING or OUTER_MEMBRANE
    side: Floats  # at the start: 1 for the front, -1 for the back
    end_side: Floats  # the same at the end; the outer membrane has the lumen's side only
    area: Floats  # of the membrane that the probe stands for
    length: Floats
    cosine: Floats  # between the ray and the normal at its end
    facing: Mask  # whether the sheets at its two ends face each other, and do not stand across
    straight: Mask  # whether the ray leaves along the normal, as half of them do
    end_area: Floats  # of the piece, inner or outer, at which the ray ends

    @classmethod
    def cast(cls, mesh: Triangles, outer: Triangles | None, reach: float = np.inf) -> Self:
        """Send rays along the normals, and at up to 60° to them."""
        count = int(np.clip(mesh.areas.sum() / _AREA_PER_PROBE, *_PROBES))
        probes, normals = Probes.on(mesh, count), steady_normals(mesh)
        own, random = normals[probes.faces], np.random.default_rng(0)
        straight = np.arange(len(own)) % 2 == 0
        aside = random.normal(size=own.shape)
        aside = unit(aside - dot(aside, own)[:, None] * own)
        aside *= (np.tan(random.uniform(0.2, np.pi / 3, len(own))) * ~straight)[:, None]
        headings, start = unit(np.vstack([aside + own, aside - own])), np.tile(probes.faces, 2)
        scene = mesh
        if outer is not None:
            scene = Triangles.joined([Triangles.bare(m.points, m.faces) for m in (mesh, outer)])
            normals = np.vstack([normals, steady_normals(outer)])
        reach = min(reach, float(np.linalg.norm(np.ptp(scene.points, axis=0))))
        end, length = Screen(scene).cast(mesh.centres[start], headings, NEAREST, reach)
        cosine, on_outer = dot(normals[end], headings), end >= len(mesh.faces)
        return cls(
            mesh,
            start,
            np.select([np.isinf(length), on_outer], [NOTHING, OUTER_MEMBRANE], end),
            np.repeat([1.0, -1.0], len(own)),
            np.where(on_outer, -1.0, -np.sign(cosine)),
            np.tile(probes.areas, 2),
            length,
            np.abs(cosine),
            np.abs(dot(normals[end], normals[start])) > _FACING,
            np.tile(straight, 2),
            np.bincount(scene.pieces, scene.areas)[scene.pieces[end]],
        )

    def turned(self, signs: Floats) -> Self:
        """Return the same rays, were the pieces whose sign is -1 turned over."""
        at_end = np.where(self.target < 0, 1, signs[np.maximum(self.target, 0)])
        return replace(self, side=self.side * signs[self.source], end_side=self.end_side * at_end)

    @cached_property
    def areas(self) -> Floats:
        """The area of each piece."""
        return np.bincount(self.mesh.pieces, self.mesh.areas)

    @cached_property
    def source(self) -> Indices:
        """The piece at which each ray starts."""
        return self.mesh.pieces[self.start]

    @cached_property
    def target(self) -> Indices:
        """The piece at which each ray ends, NOTHING or OUTER_MEMBRANE."""
        return np.where(self.end < 0, self.end, self.mesh.pieces[np.maximum(self.end, 0)])

    @property
    def parallel(self) -> Mask:
        """Whether a ray runs along the normals of the sheets at both of its ends."""
        return self.straight & (self.end != NOTHING) & (self.cosine > _PARALLEL)

    @property
    def lining(self) -> Mask:
        """Whether a ray shows its sheet to run along the outer membrane."""
        close = (self.end == OUTER_MEMBRANE) & (self.length < INTERMEMBRANE)
        return close & self.straight & (self.cosine > _SQUARE)

    @cached_property
    def votes(self) -> Floats:
        """The area for which each ray vouches: positive if it joins like sides, else negative."""
        counted = (self.end >= 0) & (self.cosine > _GRAZING)
        trust = counted / (1 + (self.length / _HALF_TRUST) ** 2)
        if (lining := self.lining).any():
            # What lies well behind the boundary membrane sees the outer one through a gap.
            usual = np.quantile(self.length[lining], 0.5)
            trust[lining] = 2 / (1 + (self.length[lining] / (2 * usual)) ** 6)
        return self.area * trust * self.side * self.end_side

    @property
    def facing_votes(self) -> Floats:
        """The votes between sheets that face each other.

        The others can mislead: through its open end, a crista's lumen sees the boundary membrane.
        """
        return self.votes * self.facing

    def shares(self, values: Floats | Mask) -> Floats:
        """Return each piece's sum of `values` over its two sides, per area of the piece."""
        return np.bincount(self.source, self.area * values) / self.areas
