"""The leading modes of the linear tube."""

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Frame, Profile
from fem_crista.models.paper_tube.matrices import TubeMatrices
from fem_crista.models.paper_tube.sampler import TubeSampler
from fem_crista.problem.end_modes import growing_end_modes
from fem_crista.problem.problem import Problem
from fem_crista.solvers.modes import (
    FEW_CELLS_WARNING,
    Modes,
    check_mode_count,
    scale_for_display,
    warnings_for_modes,
)
from fem_crista.solvers.pencil import Pencil
from fem_crista.solvers.spectrum import UncertainSpectrum, leading_modes

# The rates that the search spans, in the tube's own time, and the error of one that should be zero.
_SLOWEST, _FASTEST, _NEUTRAL = 0.01, 1e4, 1e-7
# A growing mode that the mesh resolves has its exact rate to within this share.
_RESOLVED = 1e-2
# A cell of degree 4 holds about half a wave, in which its middle bulges by this share of the peak.
_HALF_WAVE = 0.9


def tube_modes(problem: Problem, matrices: TubeMatrices, sampler: TubeSampler, count: int) -> Modes:
    """The unknown is v_s and not u_s, so a drift along the tube is no mode."""
    scales, expected = problem.scales, [mode.rate for mode in growing_end_modes(problem.case)]
    pencil = Pencil(matrices.stiffness, matrices.damping)
    check_mode_count(problem.case.origin, pencil, count)
    fastest = max([_FASTEST, *(100 * abs(rate) * scales.time for rate in expected)])
    try:
        modes = leading_modes(pencil, count, _SLOWEST, fastest)
    except UncertainSpectrum:
        if not expected:
            raise
        modes = []
    rates = np.array([mode.rate for mode in modes]) / scales.time
    if expected and not (modes and abs(rates[0].real / expected[0].real - 1) < _RESOLVED):
        raise SolverError(
            f"The ends have a growing mode with the rate {expected[0].real:.4g} / s, by the "
            "exact solution, but it is too thin for the mesh or for double precision to resolve."
        )
    frames: list[Frame] = []
    coarse, s = [], sampler.positions
    for number, mode in enumerate(modes, 1):
        nodal = matrices.expand(mode.state)[0]
        shape = scale_for_display(sampler.profile(nodal), scales.length)
        columns = {"z_nm": s, "r_nm": scales.length + shape, "mode_nm": shape, "h_per_nm2": 0 * s}
        frames.append(Profile(number, columns, None))
        cells = nodal[matrices.cell_nodes]
        bulge = np.abs(cells[:, 2:].mean(axis=1) - cells[:, :2].mean(axis=1)).max()
        coarse.append(bulge > _HALF_WAVE * np.abs(nodal).max())
    return Modes(
        rates,
        frames,
        abs(modes[0].rate.real) < _NEUTRAL,
        warnings_for_modes(coarse, FEW_CELLS_WARNING),
    )
