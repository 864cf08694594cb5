"""The linear tube of Patil et al., in time and at rest. `matrices` gives its equations.

The protons do not depend on the shape, so a step solves for them first, and then for the mechanics.
All is in scaled variables: lengths in the tube's radius, and times in its relaxation time.
"""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.case.material import material
from fem_crista.case.schedule import waveform
from fem_crista.errors import SolverError
from fem_crista.frames import Floats, Profile
from fem_crista.models.interface import Model
from fem_crista.models.paper_tube.matrices import TubeMatrices
from fem_crista.models.paper_tube.modes import tube_modes
from fem_crista.models.paper_tube.response import tube_waves
from fem_crista.models.paper_tube.sampler import TubeSampler
from fem_crista.models.waves import Progress, Waves
from fem_crista.problem.problem import Problem
from fem_crista.solvers.direct_solver import create_lu_solver, solve
from fem_crista.solvers.mass_balance import MassBalance
from fem_crista.solvers.modes import Modes
from fem_crista.solvers.time_stepper import INITIAL_SIZE_SHARE, ROUND_OFF, TimeStep

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# The rows of a state, each with nodal values: the excess of protons, the normal displacement, the
# tangential velocity, the tangential displacement and the normal velocity.
_H, _U, _V_S, _U_S, _V_N = range(5)
_UNBOUNDED = 1e30  # a displacement that only a growing mode reaches, and still far from overflow
# Two lengths of the trial step, as shares of it. One may happen to match the rate of a growing
# mode, and so overrate the response, but not both.
_TRIAL_SHARES = 1.0, 0.7


class LinearTube(Model):
    """A `Model` of the linear equations of Patil et al. on a straight tube.

    The problem is small, so under MPI each rank solves all of it.

    Attributes:
        scales: The units of the scaled variables.
        matrices: The finite element matrices of the protons and of the mechanics.
        sampler: Evaluates nodal fields along the tube.
    """

    def __init__(self, problem: Problem, comm: MPI.Intracomm | None = None) -> None:
        """Assemble the matrices, and go to the first state. `comm` is not used."""
        self._problem = problem
        self._membrane = material(problem.case)
        self.scales = problem.scales
        self.matrices = matrices = TubeMatrices(problem)
        self.sampler = TubeSampler(problem, matrices)

        self._proton_matrix = matrices.mass.duplicate()
        self._proton_solver = create_lu_solver(self._proton_matrix, pivoting=False)
        self._h, self._h_load = matrices.mass.createVecs()
        # The dot products of these with nodal values of h are ∫ h dA, and its loss to the sinks.
        self._h.set(1.0)
        self._count_weights = (matrices.mass * self._h).array.copy()
        self._outflow_weights = (matrices.sink * self._h).array.copy()

        self._mechanics_matrix = matrices.stiffness.copy()
        self._mechanics_solver = create_lu_solver(self._mechanics_matrix)
        self._factorised_rate = math.nan
        self._y, self._y_load = matrices.stiffness.createVecs()
        # Which entries of y = (u, m, v_s) are displacements u, and the node of each such entry.
        self._is_u = matrices.unknowns % 3 == 0
        self._nodes_of_u = matrices.unknowns[self._is_u] // 3

        self._attempted = np.zeros((_V_N + 1, matrices.mass.size[0]))
        if problem.start:
            self._attempted[:, matrices.cell_nodes] = problem.start.state["tube"] / self._units
        if not (problem.start and matrices.diffuses):
            drive = waveform(problem.case).level(problem.start_time)
            self._attempted[_H] = drive * matrices.prescribed.array
        self._past = [self._attempted] * 3  # the accepted states, newest first
        self._largest = np.zeros(2)  # the sizes of h and u to which errors are relative
        self._balance = MassBalance(self._count_weights @ self._attempted[_H])

    @property
    def _units(self) -> Floats:
        """The unit of each row of a state in nm and s, with two more axes for cells and nodes."""
        length, speed = self.scales.length, self.scales.speed
        return np.array([self.matrices.density, length, speed, length, speed])[:, None, None]

    @property
    def own_time(self) -> float:
        """The shorter of the shape's relaxation time and the protons' diffusion time, in s."""
        return min(self.scales.time, self._problem.diffusion_time)

    def _solve_protons(self, drive: float, rate: float, history: Floats) -> None:
        """Solve one implicit step for the protons, and leave their nodal values in `self._h`.

        The time derivative is dh/dt = rate × h + history. A prescribed field follows the drive.
        """
        matrices = self.matrices
        if not matrices.diffuses or (rate == 0 and not self._outflow_weights.any()):
            self._h.array[:] = drive * matrices.prescribed.array
            return
        matrices.diffusion.copy(self._proton_matrix, _SAME_PATTERN)
        self._proton_matrix.axpy(rate, matrices.mass, _SAME_PATTERN)
        self._proton_matrix.axpy(drive, matrices.sink, _SAME_PATTERN)
        self._h.array[:] = -history
        matrices.mass.mult(self._h, self._h_load)
        self._h_load.axpy(drive, matrices.supply)
        solve(self._proton_solver, self._h_load, self._h)

    def _solve_mechanics(self, rate: float, history: Floats) -> np.ndarray:
        """Solve one implicit step for the mechanics, under the protons in `self._h`.

        The time derivative is du/dt = rate × u + history. Returns rows of nodal values: the normal
        displacement u, the excess moment m and the tangential velocity v_s.
        """
        if rate != self._factorised_rate:
            self.matrices.stiffness.copy(self._mechanics_matrix, _SAME_PATTERN)
            self._mechanics_matrix.axpy(rate, self.matrices.damping, _SAME_PATTERN)
            self._factorised_rate = rate
        self._y.set(0.0)
        self._y.array[self._is_u] = history[self._nodes_of_u]
        self.matrices.damping.mult(self._y, self._y_load)
        self.matrices.coupling.multAdd(self._h, self._y_load, self._y_load)
        solve(self._mechanics_solver, self._y_load, self._y)
        return self.matrices.expand(-self._y.array_r)

    def attempt(self, step: TimeStep) -> None:
        """Solve a time step for the protons, and then for the mechanics that they drive."""
        rate, *past_weights = (weight * self.scales.time for weight in step.bdf)
        history = past_weights[0] * self._past[0] + past_weights[1] * self._past[1]
        self._solve_protons(step.drive, rate, history[_H])
        h = self._h.array_r.copy()
        u, _, v_s = self._solve_mechanics(rate, history[_U])
        u_s = (v_s - history[_U_S]) / rate if rate else self._steady_tangential_displacement(u)
        v_n = rate * u + history[_U]
        self._attempted = np.array([h, u, v_s, u_s, v_n])
        if not np.abs(u).max() < _UNBOUNDED:
            raise SolverError(
                f"At t = {step.time:.6g} s the displacement has grown without bound. "
                "`fem-crista stability` shows the growing mode; other ends have none."
            )

    def _steady_tangential_displacement(self, u: Floats) -> Floats:
        """Return the tangential displacement u_s that goes with a steady normal displacement u.

        Any drift with the steady flow is left out. So u_s equals the v_s that the viscous stress
        alone gives when v_n = u. This overwrites `self._h`.
        """
        self._h.array[:] = -u
        viscous, stretching, inner_nodes = self.matrices.tangential_part()
        load, slip = stretching * self._h, viscous.createVecRight()
        solve(create_lu_solver(viscous, pivoting=False), load, slip)
        u_s = np.zeros_like(u)
        u_s[inner_nodes] = slip.array_r
        return u_s

    def solve_steady(self) -> None:
        """Make the steady state at full drive the present one: a step with no time derivatives."""
        step = TimeStep(0.0, 1.0, (0.0, 0.0, 0.0))
        self.attempt(step)
        self.accept(step)

    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        """Set the sizes of h and u that errors are at first relative to, from a trial step."""
        sizes = []
        for share in _TRIAL_SHARES:
            rate = trial.bdf[0] * self.scales.time / share
            self._solve_protons(trial.drive, rate, -rate * self._past[0][_H])
            h_size = np.abs(self._h.array_r).max()
            mechanics = self._solve_mechanics(rate, 0 * self._past[0][_U])
            u_size, m_size, v_s_size = np.abs(mechanics).max(axis=1)
            # Where u stays at zero, it holds the round-off of the other unknowns.
            noise = ROUND_OFF / tolerance * max(m_size, v_s_size)
            sizes.append([INITIAL_SIZE_SHARE * h_size, max(INITIAL_SIZE_SHARE * u_size, noise)])
        self._largest = np.maximum(np.min(sizes, axis=0), np.finfo(float).tiny)

    def extrapolation_error(self, step: TimeStep) -> float:
        """Return the largest relative distance of the attempted h or u from its predictor."""
        distances = np.abs(self._attempted - step.extrapolate(self._past))[[_H, _U]].max(axis=1)
        errors = distances / self._error_scales()
        # A prescribed field is exact at any step.
        return float(errors.max() if self.matrices.diffuses else errors[_U])

    def _error_scales(self) -> Floats:
        """Return the largest |h| and the largest |u| so far, with the attempted state's."""
        return np.maximum(self._largest, np.abs(self._attempted[[_H, _U]]).max(axis=1))

    def accept(self, step: TimeStep) -> bool:
        """Make the attempted state the present one, and enter it in the protons' mass balance.

        Returns False: the mesh never changes, so the older states are never lost.
        """
        self._largest = self._error_scales()
        self._past = [self._attempted, *self._past[:2]]
        if self.matrices.diffuses:
            h = self._attempted[_H]
            per_second = step.drive / self.scales.time
            inflow = per_second * self.matrices.source_total
            outflow = per_second * (self._outflow_weights @ (self.matrices.baseline + h))
            self._balance.record_step(step, self._count_weights @ h, inflow, outflow)
        return False

    def measures(self) -> dict[str, float]:
        """Return the present state's row of history.csv: the extremes, and the protons' total."""
        radius, density, membrane = self.scales.length, self.matrices.density, self._membrane
        state = self._past[0]
        per_nm = 2 * math.pi * radius * density  # protons per length of tube, where h = 1
        h_min, h_max = self.sampler.extremes(state[_H])
        u_min, u_max = self.sampler.extremes(state[_U])
        # The moduli are linear in ĥ, so their extremes lie at those of the protons.
        reduced = [h * density / (membrane.reference or math.inf) for h in (h_min, h_max)]
        measures = {
            "h_min_per_nm": h_min * per_nm,
            "h_max_per_nm": h_max * per_nm,
            "r_min_nm": radius * (1 + u_min),
            "r_max_nm": radius * (1 + u_max),
            "max_displacement_nm": radius * max(u_max, -u_min),
            "bending_modulus_min_pN_nm": membrane.bending_modulus
            + min(h * membrane.bending_change for h in reduced),
            "bending_modulus_max_pN_nm": membrane.bending_modulus
            + max(h * membrane.bending_change for h in reduced),
            "tension_min_pN_per_nm": membrane.tension
            + min(h * membrane.tension_change for h in reduced),
            "proton_count": float(self._count_weights @ state[_H]) * density * radius**2,
        }
        if self.matrices.diffuses:
            measures["proton_balance_error"] = self._balance.error
        return measures

    def modes(self, count: int) -> Modes:
        """Return the `count` fastest growing modes of the tube's shape."""
        return tube_modes(self._problem, self.matrices, self.sampler, count)

    def response(self, frequencies: Floats | None, progress: Progress | None) -> Waves:
        """Return the periodic response at angular frequencies per s, by harmonic balance."""
        return tube_waves(self._problem, self.matrices, self.sampler, frequencies)

    def remarks(self) -> dict[str, int]:
        """Return the tube's entry of summary.json, which is its number of cells."""
        return {"cells": len(self.matrices.cell_nodes)}

    def frame(self, time: float) -> Profile:
        """Return the present state's profile along the tube, in nm and s, labelled with `time`."""
        radius, s = self.scales.length, self.sampler.positions
        h, u, v_s, u_s, v_n = self.sampler.profile(self._past[0])
        columns = {
            "s_nm": s,
            "h_per_nm": h * 2 * math.pi * radius * self.matrices.density,
            "u_n_nm": u * radius,
            "u_s_nm": u_s * radius,
            "v_s_nm_per_s": v_s * self.scales.speed,
            "z_nm": s,
            "r_nm": radius * (1 + u),
            "h_per_nm2": h * self.matrices.density,
        }
        return Profile(time, columns, np.column_stack([v_n, v_s]) * self.scales.speed)

    def state(self) -> dict[str, np.ndarray]:
        """Return the arrays for a checkpoint: the last states, the error scales and the balance."""
        # By cell, so that it does not depend on how DOLFINx numbers the nodes.
        return {
            "past": np.array(self._past)[..., self.matrices.cell_nodes],
            "largest": self._largest,
            "ledger": self._balance.state(),
        }

    def last_state(self) -> dict[str, np.ndarray]:
        """Return the present state in nm and s, cell by cell, for another problem's `start`."""
        return {"tube": self._past[0][:, self.matrices.cell_nodes] * self._units}

    def restore(self, state: dict[str, np.ndarray], time: float) -> None:
        """Take the last states, the error scales and the mass balance from a checkpoint."""
        past = np.zeros((3, *self._attempted.shape))
        past[..., self.matrices.cell_nodes] = state["past"]
        self._past, self._largest = list(past), state["largest"]
        self._balance.restore(state["ledger"])
