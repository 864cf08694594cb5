"""Solving for the amplitude and phase of a case against the drive's frequency, in any model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.analysis.responses.files import FILES, write_response
from fem_crista.analysis.responses.result import Response, checked_frequencies
from fem_crista.analysis.steady_case import steady_case
from fem_crista.case.schema import Case, with_law
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.laws import Law
from fem_crista.mesh.closest_points import nearest_values
from fem_crista.models.waves import Waves
from fem_crista.parallel import on_root, root_broadcaster
from fem_crista.preview import setup_warnings
from fem_crista.problem.problem import Problem
from fem_crista.problem.setup import set_up
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.starts import read_start

# A requested point may lie this many times the shape's typical length off the membrane.
_MOST_DISTANCE = 1.0
# A requested position may pass the meridian's end by this fraction, as a rounded length would.
_END_TOLERANCE = 1e-4


def _index_of_largest_amplitude(waves: Waves) -> int:
    """Return the index of the point at which the slowest drive moves the membrane most.

    If the membrane does not move, the pH decides, or else the first field.
    """
    displacement = waves.fields.get("u_n_nm", np.zeros((1, 1)))[0]
    fallback = waves.fields.get("ph", next(iter(waves.fields.values())))[0]
    return int(np.abs(displacement if displacement.any() else fallback).argmax())


def _with_values_on_meridian(
    result: Response, waves: Waves, arclengths: Floats, position: float | None
) -> Response:
    """Return a response with its fields interpolated at an arclength along the meridian, in nm.

    With no position, the point of the largest amplitude is taken.
    """
    length = arclengths[-1]
    if position is None:
        position = float(arclengths[_index_of_largest_amplitude(waves)])
    elif not 0 <= position <= length * (1 + _END_TOLERANCE):
        raise InputError(f"position: {position:g} nm is off the shape. Give 0 to {length:g} nm.")
    at_position = {
        name: scipy.interpolate.CubicSpline(arclengths, wave, axis=1)(position)
        for name, wave in waves.fields.items()
    }
    return replace(result, s_nm=arclengths, position_nm=position, at_position=at_position)


def _with_values_on_surface(result: Response, waves: Waves, point: Floats | None) -> Response:
    """Return a response with its fields interpolated where the surface is closest to a point.

    With no point, that of the largest amplitude is taken.
    """
    surface = waves.surface
    assert surface is not None
    if point is None:
        point = surface.points[_index_of_largest_amplitude(waves)]
    at_position = {
        name: nearest_values(surface, wave.T, point[None])[0] for name, wave in waves.fields.items()
    }
    closest = nearest_values(surface, surface.points, point[None])[0]
    return replace(result, cells=surface.cells, point_nm=closest, at_position=at_position)


def _require_near_membrane(problem: Problem, point: Floats) -> None:
    """Raise InputError if a point (x, y, z) lies far from the membrane, as with a wrong unit."""
    surface = problem.surface
    closest = nearest_values(surface, surface.points, point[None])[0]
    gap = np.linalg.norm(closest - point)
    if gap > _MOST_DISTANCE * problem.sizing.length:
        raise InputError(f"point: it lies {gap:.3g} nm from the membrane. Give one on it, in nm.")


def _solve(
    case: Case,
    frequencies: Floats | None,
    position: float | None,
    point: Floats | None,
    progress: Callable[[int, int], object] | None,
) -> Response:
    """Return the response of a case, with its values at a position on a meridian or at a point."""
    steady = steady_case(case)
    problem = set_up(steady, share=root_broadcaster(), start=read_start(steady))
    from fem_crista.models.factory import create_model

    if point is not None:
        _require_near_membrane(problem, point)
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
        return _with_values_on_meridian(result, waves, waves.arclengths, position)
    return _with_values_on_surface(result, waves, point)


def _checked_point(
    case: Case, position: float | None, point: Sequence[float] | None
) -> Floats | None:
    """Check that a position or a point suits the case's domain. Return any point as an array."""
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
    """Find the amplitude and phase of each field under a cosine drive, at several frequencies.

    The cosine drive replaces the case's own drive and times.

    Args:
        case: A case with protons, or with a term that the drive acts on.
        folder: Where to write the results too.
        angular_frequencies_per_s: The drive's frequencies. By default they span the case's time
            scales.
        position_nm: The arclength along a meridian at which to report the response. By default it
            is where the slowest drive moves the membrane most.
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
    point = _checked_point(case, position_nm, point_nm)
    frequencies = None
    if angular_frequencies_per_s is not None:
        frequencies = checked_frequencies(angular_frequencies_per_s)
    if folder is None:
        return _solve(case, frequencies, position_nm, point, progress)
    with claim(folder, force=force, comm=MPI.COMM_WORLD, reads=input_files(case)) as out:
        on_root(MPI.COMM_WORLD, lambda: out.check(FILES))
        result = _solve(case, frequencies, position_nm, point, progress)
        on_root(MPI.COMM_WORLD, lambda: write_response(out, result))
    return result
