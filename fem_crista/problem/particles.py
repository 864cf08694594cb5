"""A STAR file's particles in the frame of the membrane, and how well they fit it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.particle_lists import TomogramFrame, particle_list
from fem_crista.mesh.facing import Screen
from fem_crista.mesh.locating import FlatLocator, quartered
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, norm, unit

if TYPE_CHECKING:
    from fem_crista.case.schema import Geometry
    from fem_crista.terms.placement import Place

# In nm. The centre of an ATP synthase's head lies about 12 nm from the middle of the membrane, and
# one kind of particle lies at one height, give or take the quartiles' range.
MAX_DISTANCE, _TALLEST, _SCATTER = 20.0, 15.0, 6.0
_FEWEST, _TRIED = 8, 300  # particles whose scatter means something, and that test another frame
_SAME_PLACE = 2.0  # nm: the smoothing moves a surface by less
_RIVAL, _UNSURE = 1.35, 0.1  # a ratio of distances, and a share of the particles
_SCALES = 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16


class _Membrane:
    def __init__(self, mesh: Triangles) -> None:
        self.mesh, self._locator = mesh, FlatLocator(mesh, 2)

    def offsets(self, points: Floats) -> Floats:
        """From the closest places."""
        faces, weights = self._locator.locate(points, np.zeros_like(points))
        return points - (weights[:, None] @ self.mesh.points[self.mesh.faces[faces]])[:, 0]

    def distances(self, points: Floats) -> Floats:
        return norm(self.offsets(points))

    def between_two(self, points: Floats) -> Mask:
        """Which lie nearly as close to a sheet on their other side."""
        offsets = self.offsets(points)
        beyond = Screen(self.mesh).cast(points, unit(offsets), _SAME_PLACE / 10, 2 * _TALLEST)[1]
        return (beyond < _RIVAL * norm(offsets)) & (norm(offsets) > _SAME_PLACE)

    def fit(self, points: Floats) -> tuple[float, float]:
        """The median distance, and the range between its quartiles."""
        low, median, high = np.quantile(self.distances(points), [0.25, 0.5, 0.75])
        return median, high - low


def _other_frames(points: Floats, zero: Floats, frame: TomogramFrame) -> dict[str, Floats]:
    """The usual mistakes, undone."""
    others = {f"its coordinates multiplied by {k:g}": zero + (points - zero) * k for k in _SCALES}
    others |= {f"its coordinates divided by {k:g}": zero + (points - zero) / k for k in _SCALES}
    for pair, order in {"x and y": [1, 0, 2], "x and z": [2, 1, 0], "y and z": [0, 2, 1]}.items():
        others[f"{pair} swapped"] = zero + (points - zero)[:, order]
    if frame.centre is not None:
        for axis, name in zip(np.eye(3), "xyz", strict=True):
            others[f"{name} mirrored"] = points - 2 * axis * (points - frame.centre)
        others["its origin at the tomogram's centre"] = points + frame.centre - frame.origin
        others["its origin at the tomogram's corner"] = points - frame.centre + frame.origin
    return others


def _doubt(membrane: _Membrane, points: Floats, zero: Floats, frame: TomogramFrame) -> str | None:
    """Why the scale or the frame may be wrong."""
    points = points[:: 1 + len(points) // _TRIED]
    (median, scatter), many = membrane.fit(points), len(points) >= _FEWEST
    odd = median > _TALLEST or (many and scatter > _SCATTER)
    doubt = "That suggests a wrong scale or frame."
    if many and (odd or scatter > _SCATTER / 3):
        fits = {
            how: membrane.fit(moved) for how, moved in _other_frames(points, zero, frame).items()
        }
        how = min(fits, key=lambda how: fits[how][1] + fits[how][0] / 10)
        if fits[how][0] < _TALLEST and fits[how][1] < min(scatter / 2.5, _SCATTER):
            return f"{doubt} With {how}, the list would lie {fits[how][0]:.2g} nm from it."
    return doubt if odd else None


def particles_on(
    surface: Surface,
    uncut: Triangles | None,
    item: Place,
    geometry: Geometry,
    key: str,
    warnings: list[str],
) -> tuple[Floats, dict[str, Any]]:
    """Those that belong to the surface, in nm, and the figures of the whole list.

    These are taken to the `uncut` surface, if `surface` is only a part of that.
    """
    found = particle_list(item, geometry, key)
    points, zero, how, frame = found.points, found.zero, found.how, found.frame
    kept, reach = _Membrane(quartered(surface)), float(item.max_distance or MAX_DISTANCE)
    whole, own = kept if uncut is None else _Membrane(uncut), kept.distances(points)
    distances = own if uncut is None else whole.distances(points)
    elsewhere = own > distances + _SAME_PLACE + abs(geometry.offset or 0)
    near, (median, most) = (own <= reach) & ~elsewhere, np.quantile(distances, [0.5, 0.9])
    lie = f"{key}.file: the particles lie a median of {median:.3g} nm from the membrane."
    if doubt := _doubt(whole, points, zero, frame):
        warnings.append(lie := f"{lie} {doubt} Check pixel_size, tomogram and the binning.")
    if not near.any():
        raise InputError(f"{lie} None is on the part that was kept, within max_distance.")
    if not near.all():
        warnings.append(
            f"{key}.file: {(~near).sum()} of {len(near)} particles were left out: "
            f"{(far := (distances > reach) | ~(near | elsewhere)).sum()} beyond max_distance, "
            f"{reach:g} nm, and {(~near & ~far).sum()} on parts that were not kept. Any rate is "
            f"the total of the other {near.sum()}."
        )
    if (unsure := whole.between_two(points[near])).mean() > _UNSURE:
        warnings.append(
            f"{key}.file: {unsure.sum()} of {len(unsure)} particles lie about half-way between two "
            "sheets. Each counts on the closer one, which may be wrong. Recentre them on their "
            "part in the membrane."
        )
    return points[near], how | {
        "listed": len(near),
        "kept": int(near.sum()),
        "distance_median_nm": float(median),
        "distance_90_percent_nm": float(most),
        "distance_max_nm": float(distances.max()),
    }
