"""Amplitude and phase against the frequency of the drive, for any model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.analysis.responses.files import FILES, write_response
from fem_crista.analysis.responses.result import Response, given_frequencies
from fem_crista.analysis.stability import at_rest
from fem_crista.case.schema import Case, with_law
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.laws import Law
from fem_crista.mesh.closest_points import nearest_values
from fem_crista.models.waves import Waves
from fem_crista.preview import setup_warnings
from fem_crista.problem.problem import Problem
from fem_crista.problem.setup import set_up
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.results.parallel import on_root, shared

# A point may lie this share of the shape's typical length off the membrane.
_MOST_OFF = 1.0


def _strongest(waves: Waves) -> int:
    """The point at which the slowest drive moves the membrane most, or else the first field."""
    moved = waves.fields.get("u_n_nm", np.zeros((1, 1)))[0]
    first = waves.fields.get("ph", next(iter(waves.fields.values())))[0]
    return int(np.abs(moved if moved.any() else first).argmax())


def _check_position(position: float | None, length: float) -> None:
    if position is not None and not 0 <= position <= length * (1 + 1e-4):
        raise InputError(f"position: {position:g} nm is off the shape. Give 0 to {length:g} nm.")


def _along(result: Response, s: Floats, position: float | None, waves: Waves) -> Response:
    _check_position(position, s[-1])
    position = float(s[_strongest(waves)]) if position is None else position
    spline = scipy.interpolate.CubicSpline
    there = {name: spline(s, wave, axis=1)(position) for name, wave in waves.fields.items()}
    return replace(result, s_nm=s, position_nm=position, at_position=there)


def _check_point(problem: Problem, point: Floats) -> None:
    surface = problem.surface
    gap = np.linalg.norm(nearest_values(surface, surface.points, point[None])[0] - point)
    if gap > _MOST_OFF * problem.sizing.length:
        raise InputError(f"point: it lies {gap:.3g} nm from the membrane. Give one on it, in nm.")


def _solve(
    case: Case,
    frequencies: Floats | None,
    position: float | None,
    point: Floats | None,
    progress: Callable[[int, int], object] | None,
) -> Response:
    """Return the response of a case, with its values at a position on a meridian or at a point."""
    problem = set_up(at_rest(case), share=shared())
    from fem_crista.models.factory import create_model

    if point is not None:
        _check_point(problem, point)
    waves = create_model(problem).response(frequencies, progress)
    result = Response(
        case=case,
        angular_frequencies_per_s=waves.frequencies,
        s_nm=None,
        h_per_nm=waves.fields.get("h_per_nm"),
        u_n_nm=waves.fields.get("u_n_nm"),
        u_n_inviscid_nm=waves.fields.get("u_n_inviscid_nm"),
        position_nm=None,
        time_scales_s=waves.time_scales,
        warnings=list(dict.fromkeys(setup_warnings(problem) + waves.warnings)),
        fields=waves.fields,
        measures=waves.measures,
        points_nm=waves.points,
    )
    if waves.arclengths is not None:
        return _along(result, waves.arclengths, position, waves)
    surface = waves.surface
    assert surface is not None
    at = (surface.points[_strongest(waves)] if point is None else point)[None]
    return replace(
        result,
        cells=surface.cells,
        point_nm=nearest_values(surface, surface.points, at)[0],
        at_position={k: nearest_values(surface, w.T, at)[0] for k, w in waves.fields.items()},
    )


def _checked_point(
    case: Case, position: float | None, point: Sequence[float] | None
) -> Floats | None:
    if case.model.domain == "surface" and position is not None:
        raise InputError("position: a surface has no arclength. Give a point (x, y, z) instead.")
    if point is None:
        return None
    if case.model.domain != "surface":
        raise InputError("point: an axisymmetric case takes a position along its meridian instead.")
    if np.shape(point) != (3,) or not np.isfinite(point).all():
        raise InputError("point: give three finite lengths, x, y and z.")
    return np.array(point, dtype=float)


def response(
    case: Case,
    folder: str | Path | None = None,
    *,
    angular_frequencies_per_s: Sequence[float] | None = None,
    position_nm: float | None = None,
    point_nm: Sequence[float] | None = None,
    law: Law | None = None,
    force: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> Response:
    """The periodic state under the cosine drive, in place of the case's own drive and times.

    Args:
        case: One with protons, or with a term that the drive acts on.
        folder: Where to write the results too.
        angular_frequencies_per_s: By default they span the case's time scales.
        position_nm: Along a meridian. By default where the slowest drive moves the membrane most.
        point_nm: The same on a surface, as x, y and z. The nearest place on it is taken.
        law: As in `simulate`.
        force: Whether to replace an earlier result in the folder.
        progress: Called with the numbers of frequencies done and in all, where they take time.

    Example:
        >>> response(tube, angular_frequencies_per_s=[1, 100], position_nm=50).position_nm
        50
    """
    from mpi4py import MPI

    case = with_law(case, law)
    if case.protons is None and not case.terms:
        raise InputError(f"{case.origin}: protons: with none, nothing responds. Add [protons].")
    given, point = angular_frequencies_per_s, _checked_point(case, position_nm, point_nm)
    request = None if given is None else given_frequencies(given), position_nm, point
    if folder is None:
        return _solve(case, *request, progress)
    with claim(folder, force=force, comm=MPI.COMM_WORLD, reads=input_files(case)) as out:
        on_root(MPI.COMM_WORLD, lambda: out.check(FILES))
        result = _solve(case, *request, progress)
        on_root(MPI.COMM_WORLD, lambda: write_response(out, result))
    return result
