"""How much wider each crista has become, once the membrane has moved."""

import numpy as np

from fem_crista.anatomy.crista_measures import crista_areas, quartiles_by_area
from fem_crista.anatomy.parts import Anatomy
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.ray_hits import SELF_HIT, RayCaster
from fem_crista.mesh.triangles import Triangles


def _widths(mesh: Triangles, vertices: Indices) -> Floats:
    """Return the distance across the lumen from some vertices, along their normals, or infinity."""
    least = SELF_HIT * float(np.median(mesh.edge_lengths))
    most = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
    return RayCaster(mesh).cast(mesh.points[vertices], -mesh.normals[vertices], least, most)[1]


def width_changes(anatomy: Anatomy, displacements: Floats) -> dict[int, float]:
    """Return the change of the median width in nm, by the number of each crista that has a width.

    `displacements` has a vector for each vertex of the anatomy's mesh. The widths are measured
    from the same vertices before and after, each weighted by its area at the start.
    """
    cristae = [crista for crista in anatomy.cristae if crista.widths is not None]
    if not cristae:
        return {}
    mesh, areas = anatomy.mesh, crista_areas(anatomy.mesh, anatomy.levels)
    vertices = np.concatenate([crista.facing_vertices for crista in cristae])
    before = _widths(mesh, vertices)
    after = _widths(mesh.moved(mesh.points + displacements), vertices)
    # A ray that leaves through a junction, before or after, measures no width.
    is_across = np.isfinite(before) & np.isfinite(after)
    changes = {}
    for crista in cristae:
        if (own := is_across & (anatomy.numbers[vertices] == crista.number)).any():
            old, new = (quartiles_by_area(w[own], areas[vertices[own]])[1] for w in (before, after))
            changes[crista.number] = float(new - old)
    return changes
