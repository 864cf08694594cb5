"""The base class of the built-in shapes, and the lines and arcs that make up their meridians."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from fem_crista.frames import Floats
from fem_crista.inputs.key_tables import Faults
from fem_crista.inputs.parameters import Configured
from fem_crista.mesh.meridian import Meridian
from fem_crista.mesh.sizing_function import Feature

type Piece = Callable[[Floats], Floats]  # maps parameters from 0 to 1 to rows of (r, z)
type Pair = tuple[float, float]


class Shape(Configured):
    """A built-in shape of revolution, which `geometry.kind` selects by the name `kind`.

    The `Key` attributes of a subclass become keys of [geometry]. Shapes may share a key's name.
    """

    kind: ClassVar[str]
    holds_tip: ClassVar[bool] = False  # whether its upper pole keeps its height

    def meridian(self) -> Meridian:
        """Return the shape's generating curve in (r, z), whose pieces' names become regions.

        The curve runs upwards, with the lumen on its left, so that its normal points to the matrix.
        """
        raise NotImplementedError

    def typical_length(self) -> float:
        """Return a typical radius of curvature in nm, which sets the default mesh size.

        The default, 0, asks for the radius to be taken from the meridian's root-mean-square
        curvature.
        """
        return 0.0

    def ends(self) -> tuple[str, ...]:
        """Return the names of the shape's open ends. A closed shape has none."""
        return "junction", "tip"

    def faults(self) -> Faults:
        """Yield (key, complaint) for each way in which the shape's keys contradict each other."""
        return iter(())

    def wall_height(self) -> float | None:
        """Return the height z in nm up to which bumps and necks of the radius are reported.

        None means that the shape is no tube, and has no such measures.
        """
        return None

    def area_and_volume(self) -> Pair | None:
        """Return the area and volume that a moving membrane's mesh must have exactly, or None."""
        return None

    def features(self, size: float) -> list[Feature]:
        """Return the places where a moving membrane needs edges shorter than the default `size`."""
        return []


def line(start: Pair, stop: Pair) -> Piece:
    """Return the straight piece of a meridian between two (r, z) points."""
    return lambda t: np.outer(1 - t, start) + np.outer(t, stop)


def arc(centre: Pair, semi_axes: Pair, degrees: Pair) -> Piece:
    """Return an elliptic arc as a piece of a meridian.

    `centre` and `semi_axes` are in (r, z). `degrees` are the first and the last angle, measured
    from the r direction towards z.
    """

    def at(t: Floats) -> Floats:
        """Return the arc's (r, z) points at parameters from 0 to 1."""
        angle = np.radians(degrees[0] + t * (degrees[1] - degrees[0]))
        direction = np.column_stack([np.cos(angle), np.sin(angle)])
        direction[np.abs(direction) < 1e-15] = 0  # a pole must lie on the axis exactly
        return centre + direction * semi_axes

    return at


def join_curves(*pieces: tuple[str, Piece]) -> Meridian:
    """Join pieces, each a region's name and a curve, end to end into a meridian."""

    def at(t: Floats) -> Floats:
        """Return the (r, z) points at parameters `t`, where piece i spans i to i + 1."""
        index = np.clip(t.astype(int), 0, len(pieces) - 1)
        points = np.empty((len(t), 2))
        for i, (_, piece) in enumerate(pieces):
            points[index == i] = piece(t[index == i] - i)
        return points

    return Meridian(at, tuple(name for name, _ in pieces))
