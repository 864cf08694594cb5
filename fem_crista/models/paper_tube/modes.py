"""The leading eigenmodes of the linear tube."""

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats, Frame, Profile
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
from fem_crista.solvers.spectrum import Mode, UncertainSpectrum, leading_modes

# The rates that the search spans, in the tube's own time.
_SLOWEST_RATE = 0.01
_FASTEST_RATE = 1e4
# The error of a rate that should be zero, in that time.
_NEUTRAL_RATE = 1e-7
# A growing mode that the mesh resolves has its exact rate to within this share.
_RATE_AGREEMENT = 1e-2
# A cell of degree 4 holds about half a wave, in which its middle bulges by this share of the peak.
_HALF_WAVE_BULGE = 0.9


def _checked_leading_modes(problem: Problem, pencil: Pencil, count: int) -> list[Mode]:
    """Return the tube's `count` leading modes, with rates in the tube's own time.

    The exact solution tells whether the ends have a growing mode. If they do, and the finite
    elements do not find its rate, SolverError is raised.
    """
    time = problem.scales.time
    exact_rates = [mode.rate for mode in growing_end_modes(problem.case)]  # per s
    if not exact_rates:
        return leading_modes(pencil, count, _SLOWEST_RATE, _FASTEST_RATE)
    fastest = max(_FASTEST_RATE, 100 * max(map(abs, exact_rates)) * time)
    try:
        modes = leading_modes(pencil, count, _SLOWEST_RATE, fastest)
    except UncertainSpectrum:
        modes = []
    exact = exact_rates[0].real
    if modes and abs(modes[0].rate.real / time / exact - 1) < _RATE_AGREEMENT:
        return modes
    raise SolverError(
        f"The ends have a growing mode with the rate {exact:.4g} / s, by the "
        "exact solution, but it is too thin for the mesh or for double precision to resolve."
    )


def _is_under_resolved(nodal: np.ndarray, cell_nodes: np.ndarray) -> bool:
    """Return whether some cell holds more than about half a wave of a mode's nodal values."""
    cells = nodal[cell_nodes]
    bulges = cells[:, 2:].mean(axis=1) - cells[:, :2].mean(axis=1)  # inner nodes less the ends
    return bool(np.abs(bulges).max() > _HALF_WAVE_BULGE * np.abs(nodal).max())


def _mode_profile(number: int, positions: Floats, displacement: np.ndarray, radius: float) -> Frame:
    """Return the profile that shows a mode's displacement, scaled to be visible, on the tube."""
    shown = scale_for_display(displacement, radius)
    columns = {
        "z_nm": positions,
        "r_nm": radius + shown,
        "mode_nm": shown,
        "h_per_nm2": 0 * positions,
    }
    return Profile(number, columns, None)


def tube_modes(problem: Problem, matrices: TubeMatrices, sampler: TubeSampler, count: int) -> Modes:
    """Return the growth rates and the shapes of the linear tube's `count` leading modes.

    The tangential unknown is the velocity v_s and not a displacement, so a drift along the tube is
    no mode.
    """
    pencil = Pencil(matrices.stiffness, matrices.damping)
    check_mode_count(problem.case.origin, pencil, count)
    modes = _checked_leading_modes(problem, pencil, count)
    frames = []
    is_under_resolved = []
    for number, mode in enumerate(modes, 1):
        u = matrices.expand(mode.state)[0]
        displacement = sampler.profile(u)
        frames.append(_mode_profile(number, sampler.positions, displacement, problem.scales.length))
        is_under_resolved.append(_is_under_resolved(u, matrices.cell_nodes))
    return Modes(
        rates=np.array([mode.rate for mode in modes]) / problem.scales.time,
        frames=frames,
        neutral=abs(modes[0].rate.real) < _NEUTRAL_RATE,
        warnings=warnings_for_modes(is_under_resolved, FEW_CELLS_WARNING),
    )
