"""How far the proteins that are attached to the mesh have parted from the lipids.

Sources, sinks and fixed species move with the mesh, along the normals. So they thin out where the
membrane bulges, although the lipids of a bilayer flow in and keep their density. How much they
thin out depends on the path that the shape takes, and then so does every result.
"""

from dataclasses import replace

import numpy as np

from fem_crista.mesh.measuring import cell_integrals, exact_samples, pieces
from fem_crista.mesh.surface import Surface
from fem_crista.problem.reference import Reference

# Below this, a steady solve and a run in time agree to 1%: see docs/verification.md.
_NEGLIGIBLE = 0.012


def uneven_stretch(reference: Reference, surface: Surface) -> float:
    """Return how unevenly the mesh has stretched under the attached proteins since the start.

    That is the root mean square of ln(area / initial area), weighted by the proteins of one list,
    for the list where it is largest. The stretch of a whole piece is taken off first, since the
    lipids share that, and it does not depend on the path. `surface` is `reference` displaced.
    """
    attached = reference.attached
    if not (attached.at_nodes.any() or attached.in_cells.any()):
        return 0.0
    now, at_reference, initial = (
        exact_samples(each).areas.sum(axis=1)
        for each in (surface, reference.surface, replace(surface, points=reference.origin))
    )
    piece = pieces(surface)[surface.cells[:, 0]]
    even = (np.bincount(piece, now) / np.bincount(piece, initial))[piece]
    stretch = np.log(now / np.maximum(even * initial, 1e-100))
    proteins = cell_integrals(reference.surface, attached.at_nodes)
    proteins = np.maximum(proteins + attached.in_cells * at_reference[:, None], 0)
    proteins = proteins[:, proteins.any(axis=0)]
    return float(np.sqrt(stretch**2 @ proteins / proteins.sum(axis=0)).max())


def path_warnings(stretch: float) -> list[str]:
    """Return a warning if an `uneven_stretch` is large enough for the path to matter."""
    if stretch <= _NEGLIGIBLE:
        return []
    return [
        "A source, a sink or a fixed species has moved far with the mesh, which follows the "
        f"normals and not the lipids. That has changed its density by {np.expm1(stretch):.0%} "
        "(rms). So the result depends on the way that the shape took, by up to about as much, and "
        "no error estimate covers that. Proteins that go with the lipids are a mobile species."
    ]
