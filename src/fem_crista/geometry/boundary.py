"""Which condition holds on each boundary loop."""

from dataclasses import dataclass

import numpy as np

from fem_crista.case.schema import Case, End
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.geometry.surface import Surface


@dataclass(frozen=True)
class Boundary:
    conditions: dict[str, End]  # for each name in Surface.ends
    mirror_axes: dict[str, int]  # the coordinate that is constant on each mirror end

    def nodes(self, surface: Surface, *conditions: End) -> Indices:
        loops = [surface.ends[name] for name, end in self.conditions.items() if end in conditions]
        return np.concatenate([np.zeros(0, dtype=np.int64), *loops])


def _conditions(case: Case, surface: Surface) -> dict[str, End]:
    ends, names = case.ends, list(surface.ends)
    by_key = {name.casefold(): name for name in names}
    tip = by_key.get("tip")
    if tip is None and len(names) == 2:
        others = [name for name in names if name.casefold() != "junction"]
        tip = max(others, key=lambda name: surface.points[surface.ends[name], -1].mean())
    listing = f"The loops are {', '.join(names)}." if names else "The surface has no open ends."
    if tip is None and ends.tip != "clamped":
        raise InputError(f"{case.origin}: ends.tip: no loop is the tip; use ends.loops. {listing}")
    if ends.junction != "clamped" and not set(names) - {tip}:
        raise InputError(f"{case.origin}: ends.junction: there is no such end. Remove the key.")
    conditions: dict[str, End] = {
        name: ends.tip if name == tip else ends.junction for name in names
    }
    for key, condition in ends.loops.items():
        if key.casefold() not in by_key:
            raise InputError(f"{case.origin}: ends.loops.{key}: there is no such loop. {listing}")
        conditions[by_key[key.casefold()]] = condition
    return conditions


def _mirror_axis(case: Case, name: str, points: Floats, normals: Floats) -> int:
    extent = np.ptp(points, axis=0)
    axis = 1 if len(extent) == 2 else int(extent.argmin())
    if extent[axis] > 1e-5 * extent.max() or np.abs(normals[:, axis]).max() > 0.5:
        raise InputError(
            f"{case.origin}: ends: the loop {name} cannot be a mirror. It must lie in a plane "
            "of constant x, y or z that the membrane meets at 60° or more. Use clamped or hinged."
        )
    return axis


def boundary(case: Case, surface: Surface, normals: Floats) -> Boundary:
    conditions = _conditions(case, surface)
    axes = {
        name: _mirror_axis(case, name, surface.points[nodes], normals[nodes])
        for name, nodes in surface.ends.items()
        if conditions[name] == "mirror"
    }
    return Boundary(conditions, axes)
