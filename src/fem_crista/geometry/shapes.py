"""The meridians of the built-in shapes, and of a user's profile."""

import math
from collections.abc import Callable

import numpy as np

from fem_crista.case.schema import Case, Geometry
from fem_crista.case.tables import Column, read_table
from fem_crista.case.units import length_unit_in_nm
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.geometry.meridian import Meridian

type Piece = Callable[[Floats], Floats]
type Pair = tuple[float, float]


def _line(start: Pair, stop: Pair) -> Piece:
    return lambda t: np.outer(1 - t, start) + np.outer(t, stop)


def _arc(centre: Pair, semi_axes: Pair, degrees: Pair) -> Piece:
    def at(t: Floats) -> Floats:
        angle = np.radians(degrees[0] + t * (degrees[1] - degrees[0]))
        direction = np.column_stack([np.cos(angle), np.sin(angle)])
        direction[np.abs(direction) < 1e-15] = 0  # a pole must lie on the axis exactly
        return centre + direction * semi_axes

    return at


def _joined(*pieces: tuple[str, Piece]) -> Meridian:
    def at(t: Floats) -> Floats:
        index = np.clip(t.astype(int), 0, len(pieces) - 1)
        points = np.empty((len(t), 2))
        for i, (_, piece) in enumerate(pieces):
            points[index == i] = piece(t[index == i] - i)
        return points

    return Meridian(at, tuple(name for name, _ in pieces))


def tube(length: float, radius: float, capped: bool) -> Meridian:
    wall = ("tube", _line((radius, 0), (radius, length)))
    cap = ("cap", _arc((0, length), (radius, radius), (0, 90)))
    return _joined(wall, cap) if capped else _joined(wall)


def pancake(radius: float, thickness: float, neck: Pair | None) -> Meridian:
    """Two flat faces and a round rim; `neck` is the junction's radius and length."""
    half = thickness / 2
    flat, low = radius - half, -half if neck is None else neck[1]
    inner, pieces = 0.0, []
    if neck is not None:
        fillet = min(half, 0.75 * low)
        inner = neck[0] + fillet
        pieces = [
            ("neck", _line((neck[0], 0), (neck[0], low - fillet))),
            ("neck", _arc((inner, low - fillet), (fillet, fillet), (180, 90))),
        ]
    return _joined(
        *pieces,
        ("faces", _line((inner, low), (flat, low))),
        ("rim", _arc((flat, low + half), (half, half), (-90, 90))),
        ("faces", _line((flat, low + thickness), (0, low + thickness))),
    )


def vesicle(radius: float, reduced_volume: float, oblate: bool) -> Meridian:
    """The spheroid with the area of the sphere of `radius`, and that share of its volume."""

    def area(aspect: float) -> float:
        """Over that of the unit sphere, for the semi-axes 1, 1 and `aspect`."""
        eccentricity = np.sqrt(complex(1 - aspect**-2))
        ratio = (np.arcsin(eccentricity) / eccentricity).real if aspect != 1 else 1.0
        return float(1 + aspect * ratio) / 2

    round_, slender = 1.0, 1e-4 if oblate else 1e4
    for _ in range(60 if reduced_volume < 1 else 0):
        aspect = math.sqrt(round_ * slender)
        if aspect / area(aspect) ** 1.5 > reduced_volume:
            round_ = aspect
        else:
            slender = aspect
    equator = radius / math.sqrt(area(round_))
    return _joined(("", _arc((0, 0), (equator, equator * round_), (-90, 90))))


def _profile_points(case: Case) -> Floats:
    geometry = case.geometry
    if geometry.file is None:
        scale = length_unit_in_nm(geometry.unit or "nm")
        return np.asarray(geometry.points, dtype=float)[:, ::-1] * scale
    table = read_table(geometry.file, [Column("z", "nm"), Column("r", "nm")], geometry.unit)
    return np.column_stack([table["r"], table["z"]])


def _in_order(points: Floats, source: str) -> Floats:
    """Rows in the order of the curve. Shuffled rows are sorted only where z alone orders them."""

    def doubles_back(rows: Floats) -> bool:
        chords = np.diff(rows, axis=0)
        lengths = np.linalg.norm(chords, axis=1)
        turns = (chords[1:] * chords[:-1]).sum(axis=1) / (lengths[1:] * lengths[:-1])
        return bool((turns < -0.2).any())

    points = points[np.concatenate([[True], np.diff(points, axis=0).any(axis=1)])]
    if not doubles_back(points):
        return points
    points = np.unique(points[:, ::-1], axis=0)[:, ::-1]
    if (np.diff(points[:, 1]) == 0).any() or doubles_back(points):
        raise InputError(
            f"{source}: the profile doubles back on itself. List its points in order along the "
            "curve, closely enough that it turns by less than a right angle at each."
        )
    return points


def profile(case: Case) -> Meridian:
    """A cubic spline through the user's points."""
    from scipy.interpolate import CubicSpline

    source = str(case.geometry.file or f"{case.origin}: geometry.points")
    points = _in_order(_profile_points(case), source)
    if len(points) < 2 or not np.isfinite(points).all():
        raise InputError(f"{source}: a profile needs two or more distinct, finite points (z, r).")
    points[np.abs(points[:, 0]) < 1e-6 * np.abs(points[:, 0]).max(), 0] = 0
    # The enclosed volume is positive when the curve runs so that its normal points outwards.
    outwards = (points[1:, 0] ** 2 + points[:-1, 0] ** 2) @ np.diff(points[:, 1]) >= 0
    if outwards == (case.geometry.inside == "matrix"):
        points = points[::-1]
    chord = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
    poles = points[[0, -1], 0] == 0
    # At a pole r is odd and z is even in the arclength.
    r = CubicSpline(chord, points[:, 0], bc_type=["natural" if p else "not-a-knot" for p in poles])
    z = CubicSpline(chord, points[:, 1], bc_type=["clamped" if p else "not-a-knot" for p in poles])
    if (points[:, 0] < 0).any() or (r(np.linspace(0, chord[-1], 2000)[1:-1]) <= 0).any():
        raise InputError(
            f"{source}: the profile reaches the axis between its ends. Give r > 0 at every "
            "point but the first and the last, and more points where it turns sharply."
        )

    def at(t: Floats) -> Floats:
        smooth = np.column_stack([r(t * chord[-1]), z(t * chord[-1])])
        smooth[t >= 1] = points[-1]
        return smooth

    # The junction is the only open end, or the lower of two.
    starts_at_junction = poles[1] or (not poles[0] and points[0, 1] <= points[-1, 1])
    return Meridian(at, ("",), ("junction", "tip") if starts_at_junction else ("tip", "junction"))


def built_in(geometry: Geometry) -> tuple[Meridian, float]:
    """The shape, and the length that is typical of its curvature."""
    radius = float(geometry.radius or 0)
    if geometry.kind == "vesicle":
        return vesicle(radius, geometry.reduced_volume or 1, geometry.shape == "oblate"), radius
    if geometry.kind == "pancake":
        thickness, neck = float(geometry.thickness or 0), None
        if geometry.junction_radius is not None:
            neck = (float(geometry.junction_radius), float(geometry.junction_length or 0))
        return pancake(radius, thickness, neck), thickness / 2
    return tube(float(geometry.length or 0), radius, geometry.kind == "capped_tube"), radius
