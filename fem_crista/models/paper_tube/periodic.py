"""The periodic state of the linear tube under the cosine drive, by harmonic balance.

The drive multiplies the sink, so it mixes the harmonics of h. PETSc is real here, so a field is
the list of its coefficients of 1, cos ωt, sin ωt, cos 2ωt, … and operators are Kronecker products.
"""

import numpy as np
from petsc4py import PETSc

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.models.paper_tube.matrices import TubeMatrices
from fem_crista.solvers.direct_solver import create_lu_solver, solve

_TAIL = 1e-6  # the last harmonic kept, relative to the first
_MOST_HARMONICS = 512
_QUARTER_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])  # d/dt of (cos, sin) coefficients, over ω


def _solved(terms: list[tuple[Floats, PETSc.Mat]], load: Floats) -> Floats:
    """Solves Σ (in time ⊗ in space) x = load. Rows of `load` and of x are the coefficients."""
    products = []
    for in_time, in_space in terms:
        rows, columns = np.nonzero(in_time)
        starts = np.searchsorted(rows, np.arange(len(in_time) + 1))
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), in_time[rows, columns]
        products.append(
            PETSc.Mat().createAIJ(in_time.shape, csr=csr, comm=in_space.comm).kron(in_space)
        )
    for product in products[1:]:
        products[0].axpy(1.0, product)
    solution, vector = products[0].createVecs()
    vector.array[:] = load.ravel()
    solve(create_lu_solver(products[0]), vector, solution)
    return solution.array_r.reshape(len(load), -1).copy()


def _proton_harmonics(matrices: TubeMatrices, frequency: float, harmonics: int) -> Floats:
    size = 2 * harmonics + 1
    derivative, cosine = np.zeros((2, size, size))
    derivative[1:, 1:] = np.kron(np.diag(np.arange(1.0, harmonics + 1)), _QUARTER_TURN)
    cosine[1:, 1:] = (np.eye(size - 1, k=2) + np.eye(size - 1, k=-2)) / 2
    cosine[1, 0], cosine[0, 1] = 1.0, 0.5
    drive = (np.eye(size) - cosine) / 2
    terms = [
        (np.eye(size), matrices.diffusion),
        (frequency * derivative, matrices.mass),
        (drive, matrices.sink),
    ]
    return _solved(terms, np.outer(drive[:, 0], matrices.supply.array_r))


def proton_wave(matrices: TubeMatrices, frequency: float) -> np.ndarray:
    """The first harmonic of h, as a complex amplitude whose phase is that against the drive."""
    if not matrices.diffuses:
        return matrices.prescribed.array_r / 2 + 0j
    harmonics = 8
    while harmonics <= _MOST_HARMONICS:
        h = _proton_harmonics(matrices, frequency, harmonics)
        if np.abs(h[-2:]).max() <= _TAIL * np.abs(h[1:3]).max():
            return -h[1] + 1j * h[2]
        harmonics *= 2
    raise SolverError(
        f"The proton field needs more than {_MOST_HARMONICS} harmonics. Leave out the lowest "
        "frequencies."
    )


def shape_wave(matrices: TubeMatrices, frequency: float, h: np.ndarray) -> np.ndarray:
    """The complex amplitude of u_n that one of h drives. At frequency 0 viscosity plays no part."""
    nodal, loads = matrices.mass.createVecRight(), []
    for part in (h.real, -h.imag):
        nodal.array[:] = part
        loads.append(-(matrices.coupling * nodal).array_r)
    terms = [(np.eye(2), matrices.stiffness), (frequency * _QUARTER_TURN, matrices.damping)]
    cosine, sine = _solved(terms[: 2 if frequency else 1], np.array(loads))
    return matrices.expand(cosine - 1j * sine)[0]
