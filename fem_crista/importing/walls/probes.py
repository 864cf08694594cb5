"""Places spread evenly over a rough mesh, from which to look along its normals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Triangles, dot, unit

NEAREST = 1.5  # nm: whatever a ray meets sooner is the roughness of its own sheet
_SMOOTH = 0.9  # the mean cosine between neighbouring faces, below which they are a staircase


def steady_normals(mesh: Triangles) -> Floats:
    """Of the faces, without the steps of a staircase."""
    normals = unit(mesh.area_vectors)
    if len(mesh.twins) and dot(*normals[mesh.twins.T // 3]).mean() < _SMOOTH:
        at_vertices = mesh.normals
        for _ in range(4):
            at_vertices = at_vertices + mesh.neighbour_mean(at_vertices)
        normals = unit(at_vertices[mesh.faces].sum(axis=1))
    return normals


@dataclass(frozen=True)
class Probes:
    faces: Indices
    areas: Floats  # that each stands for

    @classmethod
    def on(cls, mesh: Triangles, count: int) -> Self:
        """About `count` of them, and some more so that no piece goes without."""
        totals = np.bincount(mesh.pieces, mesh.areas)
        counts = np.ceil(count * (totals / totals.sum() + 1 / len(totals)) / 2)
        order = np.argsort(mesh.pieces, kind="stable")
        stops = np.cumsum((mesh.areas * (counts / totals)[mesh.pieces])[order])
        faces = order[np.searchsorted(stops, np.arange(counts.sum()) + 0.5)]
        return cls(faces, (totals / counts)[mesh.pieces[faces]])
