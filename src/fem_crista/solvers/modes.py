"""The leading eigenmodes of  damping y' + stiffness y = 0,  by SLEPc."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_crista.errors import SolverError
from fem_crista.frames import Frame, Profile
from fem_crista.solvers.factorising import use_mumps
from fem_crista.solvers.membrane import Membrane
from fem_crista.solvers.membrane_readings import frame_on
from fem_crista.solvers.tube import LinearTube

type Mode = tuple[complex, np.ndarray]  # the rate, and this rank's part of the vector

# Seen from a shift s > 0, a mode that grows more slowly than 2 s is nearer than every decaying
# one. So a ladder of shifts finds growing modes wherever they lie.
_SHIFTS = 0.01 * 25.0 ** np.arange(5)
# The displacement at which a mode is shown, over the shape's typical length.
_VISIBLE = 0.2


def _near(
    stiffness: PETSc.Mat, damping: PETSc.Mat, shift: float, count: int, restarts: int
) -> list[Mode]:
    solver = SLEPc.EPS().create(stiffness.comm)
    solver.setOperators(stiffness, damping)
    solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    solver.setTarget(-shift)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setDimensions(count, min(2 * count + 36, stiffness.size[0] // 4))
    # The fields of a fast mode differ in size by many orders.
    solver.setBalance(SLEPc.EPS.Balance.ONESIDE)
    solver.setTolerances(1e-11, restarts)
    transform = solver.getST()
    transform.setType("sinvert")
    transform.getKSP().setOperators(stiffness)
    use_mumps(transform.getKSP())
    solver.solve()
    real, imaginary = stiffness.createVecs()
    modes = [
        (-complex(solver.getEigenpair(i, real, imaginary)), real.array_r + 1j * imaginary.array_r)
        for i in range(solver.getConverged())
    ]
    solver.destroy()
    return modes


def _alike(rate: complex, other: complex) -> bool:
    return min(abs(rate - other), abs(rate.conjugate() - other)) < 1e-2 * abs(other)


def leading(
    stiffness: PETSc.Mat, damping: PETSc.Mat, count: int, shifts: Sequence[float]
) -> list[Mode]:
    """The `count` slowest modes and all growing ones near the shifts, fastest growing first."""
    modes = _near(stiffness, damping, shifts[0], count + 2, 500)
    if len(modes) < count:
        raise SolverError(
            f"The eigensolver found only {len(modes)} modes. Ask for fewer, or lower mesh.size."
        )
    seen = [modes, *(_near(stiffness, damping, shift, count, 3) for shift in shifts[1:])]
    suspects = [rate for found in seen for rate, _ in found if rate.real > 0]
    modes = [mode for mode in modes if mode[0].real <= 0]
    # Far from a shift, round-off can turn the constraints into a false mode. A true one is found
    # again from a shift beside it.
    while suspects:
        suspect = suspects[0]
        again = _near(stiffness, damping, 1.1 * abs(suspect), count + 2, 10)
        modes += [mode for mode in again if mode[0].real > 0 and _alike(mode[0], suspect)]
        suspects = [rate for rate in suspects if not _alike(rate, suspect)]
    return sorted(modes, key=lambda mode: -mode[0].real)


def _shown(displacement: np.ndarray, length: float) -> np.ndarray:
    """Real, and with its largest value visible and outwards."""
    peak = displacement[np.abs(displacement).argmax()]
    return (displacement / peak).real * _VISIBLE * length if peak else displacement.real


def of_tube(
    tube: LinearTube, count: int, expected: list[complex]
) -> tuple[np.ndarray, list[Frame]]:
    """Rates per s. `expected` are the exact rates of the growing modes, fastest first.

    The unknown is v_s and not u_s, so a drift along the tube is no mode.
    """
    matrices, scales = tube.matrices, tube.scales
    shifts = [*_SHIFTS, *(1.1 * abs(rate) * scales.time for rate in expected)]
    modes = leading(matrices.stiffness, matrices.damping, count, shifts)[:count]
    rates = np.array([rate for rate, _ in modes]) / scales.time
    if expected and not abs(rates[0].real / expected[0].real - 1) < 1e-2:
        raise SolverError(
            f"The ends have a growing mode with the rate {expected[0].real:.4g} / s, by the "
            "exact solution, but it is too thin for the mesh or for double precision to resolve."
        )
    frames: list[Frame] = []
    for number, (_, vector) in enumerate(modes, 1):
        s = tube.sampler.positions
        shape = _shown(tube.sampler.profile(matrices.expand(vector)[0]), scales.length)
        columns = {"z_nm": s, "r_nm": scales.length + shape, "mode_nm": shape, "h_per_nm2": 0 * s}
        frames.append(Profile(number, columns, None))
    return rates, frames


def of_membrane(membrane: Membrane, count: int) -> tuple[np.ndarray, list[Frame]]:
    """Rates per s, of the shape and the protons together."""
    membrane.solve_steady()
    cells, reading, scales, case = (
        membrane.cells,
        membrane.reading,
        membrane.scales,
        membrane.layout.case,
    )
    fields = cells.fields
    fields.drag.value = 0.0

    def jacobian(rate: float) -> PETSc.Mat:
        rates = np.array([rate, -rate, 0])
        cells.set_step([reading.state.flat] * 2, 1.0, rates, rates)
        fields.load(reading.state.flat)
        return cells.newton.jacobian.assemble().copy()

    # At a steady state the Jacobian of a time step is stiffness + rate × damping.
    stiffness, damping = jacobian(0.0), jacobian(1.0)
    damping.axpy(-1.0, stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    # A change of a conserved amount neither grows nor decays, and is no free motion.
    diffuses = bool(case.protons and case.protons.diffusivity)
    conserved = (case.model.area == "inextensible") + (diffuses and not membrane.layout.supply.sink)
    modes = leading(stiffness, damping, count + conserved, list(_SHIFTS))
    neutral = sorted(range(len(modes)), key=lambda i: abs(modes[i][0]))[:conserved]
    modes = [mode for i, mode in enumerate(modes) if i not in neutral][:count]

    frames, vector = [], stiffness.createVecRight()
    h = cells.instruments.point_data(reading)["h_per_nm2"]
    for number, (_, local) in enumerate(modes, 1):
        parts = []
        for part in (local.real, local.imag):
            vector.array[:] = part
            cells.newton.load(vector)
            parts.append(fields.get(fields.now)[:, fields.part.psi])
        shape = _shown(parts[0] + 1j * parts[1], scales.length)
        points = reading.surface.points + shape[:, None] * reading.footing.director
        data = {"h_per_nm2": h, "mode_nm": shape}
        frames.append(
            frame_on(replace(reading.surface, points=points), data, number, membrane.layout)
        )
    return np.array([rate for rate, _ in modes]) / scales.time, frames
