"""The periodic response of the nonlinear model, by time stepping at each frequency."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from fem_crista.chemistry.outputs import concentration_name, measurable_names
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.meridian import evaluate
from fem_crista.models.nonlinear.compartment_kinetics import kinetics_near
from fem_crista.models.nonlinear.diagnosis import rate_warnings
from fem_crista.models.nonlinear.integrator import Integrator
from fem_crista.models.nonlinear.measures import term_data
from fem_crista.models.nonlinear.periodic_states import periodic_states
from fem_crista.models.output_frames import arclengths, profile_parameters
from fem_crista.models.waves import Progress, Waves, spanning_frequencies
from fem_crista.problem.problem import Problem
from fem_crista.summary import Extremes, validity_warnings
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SHAPE

# The outputs that a response has besides the fields themselves, if the case has them.
_NODAL_OUTPUTS = ("ph",)
_FIELD_MEASURES = "atp_per_s", "pumped_per_s", "potential_mV"
OF_SHAPE = "area_nm2", "volume_nm3"
# This share of its scale is added to each observed field. That changes no amplitude, but gives a
# field that stays at zero a size, beside which its round-off counts as no oscillation.
_OFFSET = 0.03


class _DrivenModel(Protocol):
    """What a response needs of a `MembraneModel`."""

    @property
    def integrator(self) -> Integrator: ...

    def solve_steady(self, drive: float) -> None: ...
    def measures(self) -> dict[str, float]: ...
    def remarks(self) -> dict[str, Any]: ...


def _time_scales(problem: Problem, integrator: Integrator) -> dict[str, float]:
    """Return the times in s of the shape's relaxation, of diffusion and of the slowest reaction."""
    times = {"relaxation": problem.scales.time} if problem.moves else {}
    fields = integrator.problem.fields + integrator.problem.compartment_fields
    if fastest := max((field.diffusivity for field in fields), default=0.0):
        times["diffusion"] = problem.surface.span**2 / fastest
    if rates := kinetics_near(integrator.discretisation, integrator.solution).rates:
        times["draining"] = float(1 / min(rates))
    return times or {"drive": 1.0}


def normal_displacement_factors(problem: Problem, mean: Solution) -> Floats:
    """Return each node's displacement along the normal in nm, per stored unit of the shape ξ."""
    cosines = (node_normals(mean.surface) * mean.reference.director).sum(axis=1)
    return np.asarray(problem.scales.length * cosines)


def _observed(model: _DrivenModel, normal_factors: Floats | None) -> dict[str, Any]:
    """Return the nodal fields and the measures of the present state whose response is wanted.

    `normal_factors` are from `normal_displacement_factors`, or None if the shape is rigid.
    """
    problem, solution = model.integrator.problem, model.integrator.solution
    observed: dict[str, Any] = {
        field.output(): solution.values[field.name] + _OFFSET * field.scale
        for field in problem.fields
    }
    nodal = [*_NODAL_OUTPUTS, *map(concentration_name, problem.network.free_solutes)]
    observed |= {k: v for k, v in term_data(problem, solution).items() if k in nodal}
    wanted = [*_FIELD_MEASURES, *measurable_names(problem.case), *problem.output_means.values()]
    if normal_factors is not None:
        observed["u_n_nm"] = (
            normal_factors * solution.stored[SHAPE] + _OFFSET * problem.scales.length
        )
        wanted += OF_SHAPE
    return observed | {key: value for key, value in model.measures().items() if key in wanted}


def periodic_response(
    model: _DrivenModel,
    problem: Problem,
    frequencies: Floats | None,
    progress: Progress | None,
    also_observe: Callable[[], Mapping[str, Floats]] = dict,
    extremes: Extremes | None = None,
) -> Waves:
    """Return a model's response at the nodes of its mesh, about its steady state at half drive.

    Args:
        model: The model to step through the periods. Its state is changed.
        problem: The whole problem, of which the model may solve only the fields.
        frequencies: Angular, per s. By default they span the time scales.
        progress: Called after each frequency.
        also_observe: Returns further nodal arrays of the model's present state.
        extremes: Collects the range of the measures, for a caller that judges their validity.
    """
    integrator = model.integrator
    if not integrator.discretisation.is_driven:
        raise InputError(
            f"{problem.case.origin}: drive: no term uses it, so nothing responds. Add protons with "
            "a source or a sink, or energetics.synthases."
        )
    model.solve_steady(drive=0.5)
    mean = integrator.solution
    times = _time_scales(problem, integrator)
    warnings = model.remarks()["warnings"] + rate_warnings(integrator.problem)
    if frequencies is None:
        # A frequency costs far more on triangles than on a meridian.
        per_decade = 4 if problem.surface.is_meridian else 2
        frequencies = spanning_frequencies(times, 1, per_decade)
    factors = normal_displacement_factors(problem, mean) if integrator.problem.moves else None
    ranges = extremes or Extremes()

    def observe() -> dict[str, Any]:
        """Note the range of the measures, and return all whose amplitude is wanted."""
        ranges.add(model.measures())
        return _observed(model, factors) | dict(also_observe())

    rows = []
    with periodic_states(integrator) as states:
        for frequency in frequencies:
            rows.append(states.amplitudes(frequency, observe))
            if progress:
                progress(len(rows), len(frequencies))
    if extremes is None:
        warnings += validity_warnings(problem, ranges)
    waves = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    fields = {name: wave for name, wave in waves.items() if wave.ndim == 2}
    measures = {name: wave for name, wave in waves.items() if wave.ndim == 1}
    surface = mean.surface
    return Waves(frequencies, fields, measures, times, warnings, surface.points, surface=surface)


def sampled_waves(problem: Problem, nodal: Waves) -> Waves:
    """Convert a response at the mesh's nodes for output. A meridian's is sampled along a profile.

    A tube also gets its protons per length.
    """
    fields, surface = dict(nodal.fields), nodal.surface
    assert surface is not None
    if problem.case.geometry.kind == "tube" and "h_per_nm2" in fields:
        fields["h_per_nm"] = 2 * np.pi * problem.case.geometry.radius * fields["h_per_nm2"]
    if not surface.is_meridian:
        return replace(nodal, fields=fields)
    t = profile_parameters(problem)
    points = evaluate(surface, surface.points, t)
    fields = {name: evaluate(surface, wave.T, t).T for name, wave in fields.items()}
    return replace(nodal, fields=fields, points=points, arclengths=arclengths(points), surface=None)
