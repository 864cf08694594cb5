"""The response of the paper's tube."""

import math

import numpy as np

from fem_crista import theory
from fem_crista.analysis.responses.result import Waves, spanning
from fem_crista.frames import Floats
from fem_crista.models.paper_tube import periodic
from fem_crista.models.paper_tube.model import LinearTube
from fem_crista.problem.problem import Problem
from fem_crista.summary import SMALL
from fem_crista.terms.material import material
from fem_crista.terms.protons import Protons


def _time_scales(problem: Problem) -> dict[str, float]:
    case, membrane = problem.case, material(problem.case)
    viscosities = membrane.bulk_viscosity, membrane.shear_viscosity
    times = {"relaxation": float(theory.relaxation_time(membrane.tension, *viscosities))}
    if case.protons and case.protons.diffusivity:
        times["diffusion"] = float(case.geometry.length or 0) ** 2 / case.protons.diffusivity
    if sink := problem.term(Protons).sink:
        area = problem.volume.area_and_volume(problem.surface)[0]
        times["draining"] = float(area / sink)
    return times


def tube_waves(problem: Problem, frequencies: Floats | None) -> tuple[Floats, Waves]:
    """Also the positions along the tube."""
    times, tube = _time_scales(problem), LinearTube(problem)
    frequencies = spanning(times, 2, 8) if frequencies is None else frequencies
    matrices, scales, waves = tube.matrices, tube.scales, []
    for frequency in frequencies * scales.time:
        h = periodic.proton_wave(matrices, frequency)
        waves.append([h, *(periodic.shape_wave(matrices, rate, h) for rate in (frequency, 0.0))])
    h, u_n, inviscid = tube.sampler.profile(np.array(waves)).swapaxes(0, 1) * scales.length
    h *= 2 * math.pi * matrices.density
    fields = {"h_per_nm": h, "u_n_nm": u_n, "u_n_inviscid_nm": inviscid}
    warnings = []
    if (reach := 2 * np.abs(u_n).max() / scales.length) > SMALL:
        warnings.append(
            f"The shape swings by up to {reach:.0%} of the radius, beyond the linear range."
        )
    return tube.sampler.positions, Waves(frequencies, fields, {}, times, warnings)
