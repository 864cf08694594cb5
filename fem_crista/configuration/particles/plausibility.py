"""Warnings about lists that no membrane could hold: proteins too dense, or on the wrong side."""

import math

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import Membrane
from fem_crista.mesh.triangles import dot

# The least area of one protein, in nm². A synthase's head is 10 nm across, and the smallest pump,
# complex IV, covers over half as much. Any other list may be of small proteins.
_FOOTPRINTS = {"synthases": 80.0, "pumps": 40.0}
_SMALLEST_FOOTPRINT = 10.0
_OVERLAP = 0.65  # of a footprint's side: closer centres cannot be those of two proteins
_ABOVE = 3.0  # nm: a centre that is farther from the mid-surface is clearly on one side
MANY = 0.1  # the share of a list that false picks do not explain


def enzyme_kind(key: str) -> str | None:
    """Return "synthases" or "pumps" for the key of an entry of [energetics], or else None."""
    path = key.rpartition(": ")[2].split(".")
    return path[1] if path[0] == "energetics" else None


def crowding_warning(membrane: Membrane, points: Floats, feet: Floats, key: str) -> str | None:
    """Warn if a piece has more proteins than fit on it, or if many enzymes overlap."""
    from scipy.spatial import KDTree

    mesh, kind = membrane.mesh, enzyme_kind(key)
    footprint, areas = _FOOTPRINTS.get(kind or "", _SMALLEST_FOOTPRINT), mesh.areas
    pieces = mesh.pieces[KDTree(mesh.centres).query(feet)[1]]
    counts = np.bincount(pieces, minlength=mesh.pieces.max() + 1)
    each = np.bincount(mesh.pieces, areas) / np.maximum(counts, 1e-9)
    remedy = "Check the list's scale, and remove particles that were picked more than once."
    if each[worst := each.argmin()] < footprint and counts[worst] > 1:
        return (
            f"{key}.file: {counts[worst]} {kind or 'proteins'} are packed at {each[worst]:.2g} nm² "
            f"of membrane each, and one needs about {footprint:g} nm² or more. {remedy}"
        )
    least = _OVERLAP * math.sqrt(footprint)
    overlapping = KDTree(points).query(points, [2])[0][:, 0] < least
    if kind and overlapping.mean() > 2 * MANY:
        return (
            f"{key}.file: {overlapping.sum()} of {len(points)} {kind} lie within {least:.1f} nm of "
            f"another, so they are packed too closely to be separate proteins. {remedy}"
        )
    return None


def side_warning(membrane: Membrane, points: Floats, feet: Floats, key: str) -> str | None:
    """Warn if many heads of synthases are on the lumen's side. Normals point to the matrix."""
    if enzyme_kind(key) != "synthases":
        return None
    in_lumen = dot(points - feet, membrane.closest(feet)[1]) < -_ABOVE
    if in_lumen.mean() <= MANY:
        return None
    return (
        f"{key}.file: {in_lumen.sum()} of {len(points)} synthases have their heads on the lumen's "
        "side, and a synthase's head lies in the matrix. Either the sides are swapped (check "
        "geometry.inside and geometry.flip), or these are not synthases of this membrane."
    )
