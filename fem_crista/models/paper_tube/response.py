"""The periodic response of the paper's tube, as profiles of amplitudes in physical units."""

import math

import numpy as np

from fem_crista import theory
from fem_crista.case.material import material
from fem_crista.frames import Floats
from fem_crista.models.paper_tube import periodic
from fem_crista.models.paper_tube.matrices import TubeMatrices
from fem_crista.models.paper_tube.sampler import TubeSampler
from fem_crista.models.waves import Waves, spanning_frequencies
from fem_crista.physics.protons import Protons
from fem_crista.problem.problem import Problem
from fem_crista.summary import SMALL


def _time_scales(problem: Problem) -> dict[str, float]:
    """Return the tube's times of relaxation, diffusion and draining in s, of those that it has."""
    case, membrane = problem.case, material(problem.case)
    viscosities = membrane.bulk_viscosity, membrane.shear_viscosity
    times = {"relaxation": float(theory.relaxation_time(membrane.tension, *viscosities))}
    if case.protons and case.protons.diffusivity:
        times["diffusion"] = float(case.geometry.length or 0) ** 2 / case.protons.diffusivity
    if sink := Protons.on(problem).sink:
        area = problem.volume.area_and_volume(problem.surface)[0]
        times["draining"] = float(area / sink)
    return times


def tube_waves(
    problem: Problem, matrices: TubeMatrices, sampler: TubeSampler, frequencies: Floats | None
) -> Waves:
    """Return the tube's periodic response at angular frequencies per s, or at default ones."""
    times = _time_scales(problem)
    if frequencies is None:
        frequencies = spanning_frequencies(times, margin=2, per_decade=8)
    scales = problem.scales
    waves = []
    for frequency in frequencies * scales.time:
        protons = periodic.proton_wave(matrices, frequency)
        viscous = periodic.shape_wave(matrices, frequency, protons)
        static = periodic.shape_wave(matrices, 0.0, protons)
        waves.append([protons, viscous, static])
    h, u_n, inviscid = sampler.profile(np.array(waves)).swapaxes(0, 1) * scales.length
    h *= 2 * math.pi * matrices.density
    fields = {"h_per_nm": h, "u_n_nm": u_n, "u_n_inviscid_nm": inviscid}
    warnings = []
    reach = 2 * np.abs(u_n).max() / scales.length  # from peak to peak, over the radius
    if reach > SMALL:
        warnings.append(
            f"The shape swings by up to {reach:.0%} of the radius, beyond the linear range."
        )
    z = sampler.positions
    points = np.column_stack([np.full_like(z, scales.length), z])
    return Waves(frequencies, fields, {}, times, warnings, points, arclengths=z)
