"""What a built-in shape states, and the lines and arcs from which to join its meridian."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from fem_crista.frames import Floats
from fem_crista.inputs.key_tables import Faults
from fem_crista.inputs.parameters import Configured
from fem_crista.mesh.meridian import Meridian
from fem_crista.mesh.sizing_function import Feature

type Piece = Callable[[Floats], Floats]
type Pair = tuple[float, float]


class Shape(Configured):
    """A shape of revolution. Its `Key`s join [geometry], where shapes may share a name."""

    kind: ClassVar[str]
    holds_tip: ClassVar[bool] = False  # whether its upper pole keeps its height

    def meridian(self) -> Meridian:
        """Rising, so that it encloses the lumen. The names of its pieces are regions."""
        raise NotImplementedError

    def typical_length(self) -> float:
        """A radius of curvature, which sets the mesh size. By default their root mean square."""
        return 0.0

    def ends(self) -> tuple[str, ...]:
        return "junction", "tip"

    def faults(self) -> Faults:
        """Of the keys together."""
        return iter(())

    def wall_height(self) -> float | None:
        """Up to which the radius has bumps and necks to report."""
        return None

    def area_and_volume(self) -> Pair | None:
        """If the mesh of a moving membrane must have exactly these."""
        return None

    def features(self, size: float) -> list[Feature]:
        """Where a moving membrane needs edges below the default `size`."""
        return []


def line(start: Pair, stop: Pair) -> Piece:
    return lambda t: np.outer(1 - t, start) + np.outer(t, stop)


def arc(centre: Pair, semi_axes: Pair, degrees: Pair) -> Piece:
    def at(t: Floats) -> Floats:
        angle = np.radians(degrees[0] + t * (degrees[1] - degrees[0]))
        direction = np.column_stack([np.cos(angle), np.sin(angle)])
        direction[np.abs(direction) < 1e-15] = 0  # a pole must lie on the axis exactly
        return centre + direction * semi_axes

    return at


def joined(*pieces: tuple[str, Piece]) -> Meridian:
    def at(t: Floats) -> Floats:
        index = np.clip(t.astype(int), 0, len(pieces) - 1)
        points = np.empty((len(t), 2))
        for i, (_, piece) in enumerate(pieces):
            points[index == i] = piece(t[index == i] - i)
        return points

    return Meridian(at, tuple(name for name, _ in pieces))
