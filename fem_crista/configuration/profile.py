"""The meridian of a user's profile (z, r)."""

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.csv_tables import Column, read_table
from fem_crista.inputs.units import length_unit_in_nm
from fem_crista.mesh.meridian import Meridian, self_crossing

_DOUBLES_BACK = -0.2  # the cosine between chords, a little beyond the right angle of a corner
_ON_AXIS = 1e-6  # of the largest radius: what a file's few digits leave of a pole


def _profile_points(case: Case) -> Floats:
    """Return the points of a user's profile as rows of (r, z) in nm."""
    geometry = case.geometry
    if geometry.file is None:
        scale = length_unit_in_nm(geometry.unit or "nm")
        return np.asarray(geometry.points, dtype=float)[:, ::-1] * scale
    table = read_table(geometry.file, [Column("z", "nm"), Column("r", "nm")], geometry.unit)
    return np.column_stack([table["r"], table["z"]])


def _in_order(points: Floats, source: str) -> Floats:
    """Return a profile's rows (r, z) in order along the curve, without repeated points.

    Shuffled rows are sorted if z alone orders them. Otherwise InputError is raised, naming
    `source`.
    """

    def doubles_back(rows: Floats) -> bool:
        """Whether a polyline turns anywhere by clearly more than a right angle."""
        chords = np.diff(rows, axis=0)
        lengths = np.linalg.norm(chords, axis=1)
        turns = (chords[1:] * chords[:-1]).sum(axis=1) / (lengths[1:] * lengths[:-1])
        return bool((turns < _DOUBLES_BACK).any())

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
    """Return the meridian of a user's profile: a cubic spline in the chord length.

    The curve runs so that its normal points to the matrix. Raises InputError if it crosses itself,
    or reaches the axis between its ends.
    """
    from scipy.interpolate import CubicSpline

    source = str(case.geometry.file or f"{case.origin}: geometry.points")
    points = _in_order(_profile_points(case), source)
    if len(points) < 2 or not np.isfinite(points).all():
        raise InputError(f"{source}: a profile needs two or more distinct, finite points (z, r).")
    points[np.abs(points[:, 0]) < _ON_AXIS * np.abs(points[:, 0]).max(), 0] = 0
    # The enclosed volume is positive when the curve runs so that its normal points outwards.
    outwards = (points[1:, 0] ** 2 + points[:-1, 0] ** 2) @ np.diff(points[:, 1]) >= 0
    if outwards == (case.geometry.inside == "matrix"):
        points = points[::-1]
    if (crossing := self_crossing(points)) is not None:
        raise InputError(
            f"{source}: the profile crosses itself near r = {crossing[0]:.4g} nm, z = "
            f"{crossing[1]:.4g} nm. Correct the points there, or their order."
        )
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
        """Return the points (r, z) at the parameters `t`, which run from 0 to 1."""
        smooth = np.column_stack([r(t * chord[-1]), z(t * chord[-1])])
        smooth[t >= 1] = points[-1]
        return smooth

    # The junction is the only open end, or the lower of two.
    starts_at_junction = poles[1] or (not poles[0] and points[0, 1] <= points[-1, 1])
    return Meridian(at, ("",), ("junction", "tip") if starts_at_junction else ("tip", "junction"))
