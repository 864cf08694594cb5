"""The response of any membrane but the paper's tube, at the nodes of its mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_crista.analysis.responses.periodic import periodic_states
from fem_crista.analysis.responses.result import Waves, spanning
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.laws import Law
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.surface import Surface
from fem_crista.models.factory import create_model
from fem_crista.models.linear_membrane.model import STEADY_RATE, LinearMembrane
from fem_crista.models.nonlinear.diagnostics import Solution, field_data
from fem_crista.models.nonlinear.kinetics import Kinetics
from fem_crista.models.nonlinear.model import MembraneModel
from fem_crista.problem.problem import Problem
from fem_crista.summary import Extremes, validity_warnings
from fem_crista.terms.acidity import Acidity, has_ph
from fem_crista.terms.built_in import SHAPE

type Progress = Callable[[int, int], object]

_OF_FIELDS, _OF_SHAPE = ("atp_per_s", "pumped_per_s", "potential_mV"), ("area_nm2", "volume_nm3")
_CAUSE = "what the mechanics follows"


def _time_scales(problem: Problem, model: MembraneModel) -> dict[str, float]:
    times = {"relaxation": problem.scales.time} if problem.moves else {}
    if fastest := max(field.diffusivity for field in problem.fields):
        times["diffusion"] = problem.surface.span**2 / fastest
    if rates := Kinetics(model.discretisation, model.solution).rates:
        times["draining"] = float(1 / min(rates))
    return times or {"drive": 1.0}


def _along_normal(problem: Problem, mean: Solution) -> Floats:
    """The normal displacement of each node, per stored unit of the shape."""
    cosines = (node_normals(mean.surface) * mean.reference.director).sum(axis=1)
    return np.asarray(problem.scales.length * cosines)


def _observed(model: MembraneModel, along_normal: Floats | None) -> dict[str, Any]:
    problem, solution = model.problem, model.solution
    found: dict[str, Any] = field_data(problem, solution)
    if problem.case.protons is None:
        del found["h_per_nm2"]
    if has_ph(problem.case):
        found |= problem.term(Acidity).point_data(solution)
    wanted: tuple[str, ...] = _OF_FIELDS
    if along_normal is not None:
        found["u_n_nm"], wanted = along_normal * solution.stored[SHAPE], wanted + _OF_SHAPE
    return found | {key: value for key, value in model.measures().items() if key in wanted}


def _linear_waves(model: LinearMembrane, frequencies: Floats, causes: np.ndarray) -> dict[str, Any]:
    tangent, problem = model.tangent, model.problem
    along_normal, own = _along_normal(problem, tangent.rest), [*map(tangent.own_part, causes)]

    def of_parts(change: np.ndarray, measure: Callable[[Floats], Any]) -> Any:
        return measure(change.real) + 1j * measure(change.imag)

    def u_n(change: Floats) -> Floats:
        return along_normal * tangent.whole(change)[SHAPE]

    def sizes(change: Floats) -> Floats:
        now, rest = tangent.outputs(change, None).solution.totals, tangent.rest.totals
        outwards = np.sign(rest["volume"] + problem.volume.caps)
        return np.array([now["area"] - rest["area"], outwards * (now["volume"] - rest["volume"])])

    rates, equations = frequencies * problem.scales.time, tangent.equations
    inviscid = [of_parts(h, lambda h: u_n(equations.static_response(h, STEADY_RATE))) for h in own]
    changes = [equations.harmonic_response(rate, h) for rate, h in zip(rates, own, strict=True)]
    found = {"u_n_nm": [of_parts(change, u_n) for change in changes], "u_n_inviscid_nm": inviscid}
    found |= zip(_OF_SHAPE, np.transpose([of_parts(c, sizes) for c in changes]), strict=True)
    if not problem.encloses_volume:
        del found["volume_nm3"]
    return {key: np.array(values) for key, values in found.items()}


def membrane_waves(
    problem: Problem, law: Law | None, frequencies: Floats | None, progress: Progress | None
) -> tuple[Surface, Waves]:
    """Also the surface about which it swings."""
    linear = None
    if problem.case.model.mechanics == "linear" and law is None:
        linear = LinearMembrane(problem, MPI.COMM_WORLD, drag=0.0)
    model = linear.fields if linear else create_model(problem, law, None)
    assert isinstance(model, MembraneModel)
    if not model.discretisation.is_driven:
        raise InputError(
            f"{problem.case.origin}: drive: no term uses it, so nothing responds. Add protons with "
            "a source or a sink, or energetics.synthases."
        )
    model.steady_drive = 0.5
    model.solve_steady()
    mean, times, warnings = (
        model.solution,
        _time_scales(problem, model),
        model.remarks()["warnings"],
    )
    if frequencies is None:
        frequencies = spanning(times, 1, 4 if problem.surface.is_meridian else 2)
    along_normal = _along_normal(problem, mean) if model.problem.moves else None

    extremes, strongest = Extremes(), (-1.0, mean)

    def observe() -> dict[str, Any]:
        nonlocal strongest
        extremes.add(model.measures())
        if linear is None:
            return _observed(model, along_normal)
        cause = linear.tangent.cause(model.solution.stored)
        if (size := np.abs(cause).max()) > strongest[0]:
            strongest = size, model.solution
        return _observed(model, along_normal) | {_CAUSE: cause}

    rows = []
    with periodic_states(model) as states:
        for frequency in frequencies:
            rows.append(states.waves(frequency, observe))
            if progress:
                progress(len(rows), len(frequencies))
    waves = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    if linear:
        waves |= _linear_waves(linear, frequencies, waves.pop(_CAUSE))
        # The range is judged where ĥ is largest, as if the shape had the time to follow it.
        model.adopt(strongest[1].flat, strongest[1].drive)
        linear.settle()
        extremes.add(linear.measures())
        warnings += linear.remarks()["warnings"]
    warnings = [*dict.fromkeys(warnings + model.rate_warnings())]
    warnings += validity_warnings(problem, extremes)
    if problem.case.geometry.kind == "tube" and "h_per_nm2" in waves:
        waves["h_per_nm"] = 2 * np.pi * problem.case.geometry.radius * waves["h_per_nm2"]
    fields, measures = ({k: w for k, w in waves.items() if w.ndim == n} for n in (2, 1))
    return mean.surface, Waves(frequencies, fields, measures, times, warnings)
