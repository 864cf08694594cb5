"""The paper's linear tube in time and at rest."""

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

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# Rows of a state: the nodal values of each field.
_H, _U, _V_S, _U_S, _V_N = range(5)


class LinearTube(Model):
    """The linear equations of Patil et al. on a straight tube. Each rank solves them alone."""

    def __init__(self, problem: Problem, comm: MPI.Intracomm | None = None) -> None:
        self.scales, self._membrane = problem.scales, material(problem.case)
        self._problem = problem
        self.matrices = matrices = TubeMatrices(problem)
        self.sampler = TubeSampler(problem, matrices)
        self._proton_matrix, self._matrix = matrices.mass.duplicate(), matrices.stiffness.copy()
        self._proton_solver = create_lu_solver(self._proton_matrix, pivoting=False)
        self._solver, self._factorised_rate = create_lu_solver(self._matrix), math.nan
        self._h, self._h_load = matrices.mass.createVecs()
        self._y, self._y_load = matrices.stiffness.createVecs()
        self._h.set(1.0)
        self._count_of, self._outflow_of = (
            (matrix * self._h).array.copy() for matrix in (matrices.mass, matrices.sink)
        )
        self._free_u = matrices.unknowns % 3 == 0
        self._free_u_nodes = matrices.unknowns[self._free_u] // 3

        self._new = np.zeros((_V_N + 1, matrices.mass.size[0]))
        self._new[_H] = waveform(problem.case).level(0.0) * matrices.prescribed.array
        self._past, self._balance = [self._new] * 3, MassBalance(0.0)
        self._largest = np.zeros(2)

    @property
    def own_time(self) -> float:
        return min(self.scales.time, self._problem.diffusion_time)

    def _protons(self, drive: float, rate: float, history: Floats) -> None:
        matrices = self.matrices
        if not matrices.diffuses or (rate == 0 and not self._outflow_of.any()):
            self._h.array[:] = drive * matrices.prescribed.array
            return
        matrices.diffusion.copy(self._proton_matrix, _SAME)
        self._proton_matrix.axpy(rate, matrices.mass, _SAME)
        self._proton_matrix.axpy(drive, matrices.sink, _SAME)
        self._h.array[:] = -history
        matrices.mass.mult(self._h, self._h_load)
        self._h_load.axpy(drive, matrices.supply)
        solve(self._proton_solver, self._h_load, self._h)

    def _mechanics(self, rate: float, history: Floats) -> np.ndarray:
        """u, m and v_s for the protons just found, where du/dt = rate u + history."""
        if rate != self._factorised_rate:
            self.matrices.stiffness.copy(self._matrix, _SAME)
            self._matrix.axpy(rate, self.matrices.damping, _SAME)
            self._factorised_rate = rate
        self._y.set(0.0)
        self._y.array[self._free_u] = history[self._free_u_nodes]
        self.matrices.damping.mult(self._y, self._y_load)
        self.matrices.coupling.multAdd(self._h, self._y_load, self._y_load)
        solve(self._solver, self._y_load, self._y)
        return self.matrices.expand(-self._y.array_r)

    def attempt(self, step: TimeStep) -> None:
        rate, *older = (rate * self.scales.time for rate in step.bdf)
        history = older[0] * self._past[0] + older[1] * self._past[1]
        self._protons(step.drive, rate, history[_H])
        h = self._h.array_r.copy()
        u, _, v_s = self._mechanics(rate, history[_U])
        u_s = (v_s - history[_U_S]) / rate if rate else self._slip(u)
        self._new = np.array([h, u, v_s, u_s, rate * u + history[_U]])
        if not np.abs(u).max() < 1e30:
            raise SolverError(
                f"At t = {step.time:.6g} s the displacement has grown without bound. "
                "`fem-crista stability` shows the growing mode; other ends have none."
            )

    def _slip(self, u: Floats) -> Floats:
        """The u_s that goes with a change of shape u, apart from any drift with the steady flow.

        It is the v_s that the viscous stress alone gives when v_n = u.
        """
        self._h.array[:] = -u
        viscous, stretching, inner_nodes = self.matrices.tangential_part()
        load, slip = stretching * self._h, viscous.createVecRight()
        solve(create_lu_solver(viscous, pivoting=False), load, slip)
        u_s = np.zeros_like(u)
        u_s[inner_nodes] = slip.array_r
        return u_s

    def solve_steady(self) -> None:
        step = TimeStep(0.0, 1.0, (0.0, 0.0, 0.0))
        self.attempt(step)
        self.accept(step)

    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        sizes = []
        # One of two steps may meet the rate of a growing mode, and so overrate the response.
        for share in (1.0, 0.7):
            rate = trial.bdf[0] * self.scales.time / share
            self._protons(trial.drive, rate, -rate * self._past[0][_H])
            u, *others = np.abs(self._mechanics(rate, 0 * self._past[0][_U])).max(axis=1)
            h, noise = np.abs(self._h.array_r).max(), ROUND_OFF / tolerance * max(others)
            sizes.append([INITIAL_SIZE_SHARE * h, max(INITIAL_SIZE_SHARE * u, noise)])
        self._largest = np.maximum(np.min(sizes, axis=0), np.finfo(float).tiny)

    def extrapolation_error(self, step: TimeStep) -> float:
        change = np.abs(self._new - step.extrapolate(self._past))[[_H, _U]].max(axis=1)
        # A prescribed field is exact at any step.
        return float((change / self._sizes())[0 if self.matrices.diffuses else 1 :].max())

    def _sizes(self) -> Floats:
        return np.maximum(self._largest, np.abs(self._new[: _U + 1]).max(axis=1))

    def accept(self, step: TimeStep) -> bool:
        self._largest, self._past = self._sizes(), [self._new, *self._past[:2]]
        h, per_second = self._new[_H], step.drive / self.scales.time
        if self.matrices.diffuses:
            outflow = self._outflow_of @ (self.matrices.baseline + h)
            inflow = self.matrices.source_total
            self._balance.record_step(
                step, self._count_of @ h, per_second * inflow, per_second * outflow
            )
        return False

    def measures(self) -> dict[str, float]:
        radius, density, membrane = self.scales.length, self.matrices.density, self._membrane
        state, per_nm = self._past[0], 2 * math.pi * radius * density
        (h_min, h_max), (u_min, u_max) = map(self.sampler.extremes, state[: _U + 1])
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
            "proton_count": float(self._count_of @ state[_H]) * density * radius**2,
        }
        if self.matrices.diffuses:
            measures["proton_balance_error"] = self._balance.error
        return measures

    def modes(self, count: int) -> Modes:
        return tube_modes(self._problem, self.matrices, self.sampler, count)

    def response(self, frequencies: Floats | None, progress: Progress | None) -> Waves:
        return tube_waves(self._problem, self.matrices, self.sampler, frequencies)

    def remarks(self) -> dict[str, int]:
        return {"cells": len(self.matrices.cell_nodes)}

    def frame(self, time: float) -> Profile:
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
        # By cell, so that it does not depend on how DOLFINx numbers the nodes.
        return {
            "past": np.array(self._past)[..., self.matrices.cell_nodes],
            "largest": self._largest,
            "ledger": self._balance.state(),
        }

    def restore(self, state: dict[str, np.ndarray], time: float) -> None:
        past = np.zeros((3, *self._new.shape))
        past[..., self.matrices.cell_nodes] = state["past"]
        self._past, self._largest = list(past), state["largest"]
        self._balance.restore(state["ledger"])
