"""Measured radii, and how far a simulated shape lies from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case
from fem_crista.case.tables import Column, read_table
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Frame, Profile, Snapshot
from fem_crista.simulation import Simulation

_ERROR_WORDS = ("err", "error", "errors", "sigma", "σ", "std", "stdev", "stddev", "stderr", "sd")
_ERROR_NAMES = tuple(
    form.format(word)
    for word in (*_ERROR_WORDS, "se", "sem", "unc", "uncertainty")
    for form in ("{}", "r_{}", "{}_r", "radius_{}")
)
_COLUMNS = (
    Column("z", "nm"),
    Column("r", "nm"),
    Column("t", "s", required=False),
    Column("r_err", "nm", False, (*_ERROR_NAMES, "dr", "delta_r", "Δr"), unit_like="r"),
)
_ROUNDING = 1e-5  # the share by which a saved end of a range may overshoot it


@dataclass(frozen=True)
class Measurements:
    """In nm and s. Without times they are of the last state."""

    origin: str
    z: Floats
    r: Floats
    t: Floats | None
    errors: Floats | None


@dataclass(frozen=True)
class Comparison:
    misfit: Floats  # measured minus simulated, in nm
    radial: bool  # along r at the measured z; or else along the normal
    outline: Floats  # z and r of the last state that was compared, a row each
    warnings: list[str]


def measurements(data: str | Path | Mapping[str, Any]) -> Measurements:
    """From a CSV file, or from arrays named z_nm, r_nm, and optionally t_s and r_err_nm."""
    origin = "the data" if isinstance(data, Mapping) else str(data)
    table = _from_arrays(data) if isinstance(data, Mapping) else read_table(data, _COLUMNS)
    if "r_err" in table and (table["r_err"] <= 0).any():
        raise InputError(f"{origin}: every error must be > 0, since a point's weight is 1/error².")
    # One order for any order of the rows.
    order = np.lexsort((table["r"], table["z"], table.get("t", table["z"])))
    table = {name: column[order] for name, column in table.items()}
    return Measurements(origin, table["z"], table["r"], table.get("t"), table.get("r_err"))


def _from_arrays(data: Mapping[str, Any]) -> dict[str, Floats]:
    names = {column.example: column.name for column in _COLUMNS}
    try:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in data.values()))
        if {"z_nm", "r_nm"} <= set(data) and np.isfinite(arrays).all():
            return {names[key]: array.ravel() for key, array in zip(data, arrays, strict=True)}
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(
        "The data must be finite arrays of one shape, named z_nm and r_nm, and optionally t_s "
        "and r_err_nm."
    )


def check_comparable(case: Case, data: Measurements) -> None:
    if case.model.mechanics == "rigid":
        raise InputError(
            f"{case.origin}: model.mechanics: a rigid shape cannot be fitted to radii."
        )
    if case.model.domain == "surface" and case.geometry.kind not in ("tube", "capped_tube"):
        raise InputError(
            f"{case.origin}: model.domain: only a tube's surface has one radius at each z. "
            "Fit this shape with 'axisymmetric', or give a mesh as a CSV profile."
        )
    if data.t is None:
        return
    if case.time.steady:
        if np.ptp(data.t) > 0:
            raise InputError(
                f"{data.origin} has several times, but {case.origin} is steady. Give the case "
                "a duration, or remove the column t_s."
            )
        return
    end = schedule(case).duration
    if data.t[0] < 0 or data.t[-1] > end * (1 + _ROUNDING):
        raise InputError(
            f"{data.origin}: t runs from {data.t[0]:g} s to {data.t[-1]:g} s, but the run covers "
            f"0 to {end:g} s. Lengthen the run, or remove the rows outside it."
        )


def check_range(data: Measurements, comparison: Comparison) -> None:
    low, high = comparison.outline[0].min(), comparison.outline[0].max()
    # Noise carries points past a pole, which also moves as the fit goes on.
    slack = (high - low) * (_ROUNDING if comparison.radial else 0.25)
    if data.z.min() < low - slack or data.z.max() > high + slack:
        raise InputError(
            f"{data.origin}: z runs from {data.z.min():g} nm to {data.z.max():g} nm, but the "
            f"shape covers {low:.6g} nm to {high:.6g} nm. Check the origin and the unit of z, or "
            "remove the rows outside."
        )


def compare(simulation: Simulation, data: Measurements) -> Comparison:
    """Run the simulation. Between its steps the misfit is interpolated linearly in time."""
    steps, times = simulation.steps(), data.t
    first = next(steps)
    before = simulation.frame()
    radial = _is_graph(before)
    offsets = _radial_misfit if radial else _normal_misfit
    if times is None or first.progress == 1:
        for _ in steps:
            pass
        before = simulation.frame()
        misfit = offsets(before, data.z, data.r)
    else:
        misfit, done = np.zeros_like(data.r), 0
        for step in steps:
            after = simulation.frame()
            reached = np.searchsorted(times, step.time_s if step.progress < 1 else np.inf, "right")
            if reached > done:
                rows, done = slice(done, reached), int(reached)
                share = (times[rows] - before.time_s) / (after.time_s - before.time_s)
                early, late = (offsets(f, data.z[rows], data.r[rows]) for f in (before, after))
                misfit[rows] = early + np.minimum(share, 1) * (late - early)
            before = after
            if done == len(times):
                break
    if isinstance(before, Profile):
        outline = [before.columns["z_nm"], before.columns["r_nm"]]
    else:
        outline = [before.points[:, 2], np.hypot(*before.points[:, :2].T)]
    return Comparison(misfit, radial, np.array(outline), simulation.summary()["warnings"])


def _is_graph(frame: Frame) -> bool:
    """Whether r is a smooth function of z. At a pole or on a flat face it is not."""
    if isinstance(frame, Snapshot):
        return True
    z, r = frame.columns["z_nm"], frame.columns["r_nm"]
    has_pole = min(abs(r[0]), abs(r[-1])) < 1e-9 * np.abs(r).max()
    return not has_pole and bool((np.diff(z) > 0).all() or (np.diff(z) < 0).all())


def _radial_misfit(frame: Frame, z: Floats, r: Floats) -> Floats:
    if isinstance(frame, Snapshot):
        return r - _mean_radius(frame, z)
    heights, radii = frame.columns["z_nm"], frame.columns["r_nm"]
    if not _is_graph(frame):
        return _normal_misfit(frame, z, r)  # a trial shape with an overhang
    order = np.argsort(heights)
    return r - CubicSpline(heights[order], radii[order])(np.clip(z, heights.min(), heights.max()))


def _normal_misfit(frame: Frame, z: Floats, r: Floats) -> Floats:
    assert isinstance(frame, Profile)
    points = np.column_stack([frame.columns["r_nm"], frame.columns["z_nm"]])
    curve = CubicSpline(np.arange(len(points)), points)
    fine, measured = np.linspace(0, len(points) - 1, 32 * len(points)), np.column_stack([r, z])
    nearest = fine[KDTree(curve(fine)).query(measured)[1]]
    tangent, gap = curve(nearest, 1), measured - curve(nearest)
    return (gap[:, 0] * tangent[:, 1] - gap[:, 1] * tangent[:, 0]) / np.hypot(*tangent.T)


def _mean_radius(frame: Snapshot, z: Floats) -> Floats:
    """The root mean square of r over the curved edges that cross each height."""
    edges = frame.points[frame.cells[:, [0, 3, 1, 1, 4, 2, 2, 5, 0]].reshape(-1, 3)]
    heights, squares = edges[..., 2], (edges[..., :2] ** 2).sum(axis=2)
    rises = np.diff(heights, axis=1)
    # An edge that runs round the tube says nothing about how r changes with z.
    steep = rises.prod(axis=1) > 1e-3 * np.median(np.abs(rises).max(axis=1)) ** 2
    heights, squares, rises = heights[steep], squares[steep], rises[steep]
    slopes = np.diff(squares, axis=1) / rises
    bends = (slopes[:, 1] - slopes[:, 0]) / rises.sum(axis=1)
    low, high, radii = heights.min(axis=1), heights.max(axis=1), []
    for level in np.clip(z, low.min(), high.max()):
        gap = np.maximum(np.maximum(low - level, level - high), 0)
        cut = gap == gap.min()
        first, second = (level - heights[cut, :2]).T
        radii.append(np.mean(squares[cut, 0] + first * (slopes[cut, 0] + second * bends[cut])))
    return np.sqrt(np.maximum(radii, 0))
