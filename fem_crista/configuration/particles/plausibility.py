"""Warnings about lists that no membrane could hold: proteins too dense, or on the wrong side."""

import math

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import MembraneLocator
from fem_crista.mesh.triangles import dot

# The least area of one protein, in nm². A synthase's head is 10 nm across, and the smallest pump,
# complex IV, covers over half as much. Any other list may be of small proteins.
_FOOTPRINTS = {"synthases": 80.0, "pumps": 40.0}
_SMALLEST_FOOTPRINT = 10.0
_MIN_SPACING = 0.65  # of a square footprint's side: closer centres cannot be those of two proteins
_CLEAR_HEIGHT = 3.0  # nm: a centre that is farther from the mid-surface is clearly on one side
TOLERATED_SHARE = 0.1  # of a list: so many odd particles can be put down to false picks


def enzyme_kind(key: str) -> str | None:
    """Return "synthases" or "pumps" for the dotted key of an entry of [energetics], else None."""
    path = key.rpartition(": ")[2].split(".")  # the key may follow the name of the case file
    return path[1] if path[0] == "energetics" else None


def crowding_warning(
    membrane: MembraneLocator, points: Floats, feet: Floats, key: str
) -> str | None:
    """Return a warning if a piece has more proteins than fit on it, or if many enzymes overlap.

    `points` are the proteins' centres and `feet` the points of the membrane under them, both
    (n, 3) in nm. `key` is the dotted key of their entry, which also tells their kind.
    """
    from scipy.spatial import KDTree

    mesh = membrane.mesh
    kind = enzyme_kind(key)
    footprint = _FOOTPRINTS.get(kind or "", _SMALLEST_FOOTPRINT)
    remedy = "Check the list's scale, and remove particles that were picked more than once."

    _, faces = KDTree(mesh.centres).query(feet)
    counts = np.bincount(mesh.pieces[faces], minlength=mesh.pieces.max() + 1)
    area_per_protein = np.bincount(mesh.pieces, mesh.areas) / np.maximum(counts, 1e-9)
    densest = area_per_protein.argmin()
    if area_per_protein[densest] < footprint and counts[densest] > 1:
        return (
            f"{key}.file: {counts[densest]} {kind or 'proteins'} are packed at "
            f"{area_per_protein[densest]:.2g} nm² of membrane each, and one needs about "
            f"{footprint:g} nm² or more. {remedy}"
        )

    min_spacing = _MIN_SPACING * math.sqrt(footprint)
    spacings, _ = KDTree(points).query(points, [2])  # the nearest is the point itself
    overlapping = spacings[:, 0] < min_spacing
    # Each false pick makes two particles overlap.
    if kind and overlapping.mean() > 2 * TOLERATED_SHARE:
        return (
            f"{key}.file: {overlapping.sum()} of {len(points)} {kind} lie within "
            f"{min_spacing:.1f} nm of another, so they are packed too closely to be separate "
            f"proteins. {remedy}"
        )
    return None


def wrong_side_warning(
    membrane: MembraneLocator, points: Floats, feet: Floats, key: str
) -> str | None:
    """Return a warning if the entry `key` lists synthases, and many have their heads in the lumen.

    `points` are the heads' centres and `feet` the points of the membrane under them, both (n, 3) in
    nm. The membrane's normals must point to the matrix.
    """
    if enzyme_kind(key) != "synthases":
        return None
    in_lumen = dot(points - feet, membrane.closest_normals(feet)) < -_CLEAR_HEIGHT
    if in_lumen.mean() <= TOLERATED_SHARE:
        return None
    return (
        f"{key}.file: {in_lumen.sum()} of {len(points)} synthases have their heads on the lumen's "
        "side, and a synthase's head lies in the matrix. Either the sides are swapped (check "
        "geometry.inside and geometry.flip), or these are not synthases of this membrane."
    )
