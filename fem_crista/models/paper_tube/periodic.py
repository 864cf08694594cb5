"""The periodic state of the linear tube under the drive f = (1 − cos ωt) / 2, by harmonic balance.

The drive multiplies the sink, so it mixes the harmonics of h. PETSc is real here, so a field is
the list of its coefficients of 1, cos ωt, sin ωt, cos 2ωt, … and operators are Kronecker products.
"""

import numpy as np
from petsc4py import PETSc

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.models.paper_tube.matrices import TubeMatrices
from fem_crista.solvers.direct_solver import create_lu_solver, solve

# The harmonics are doubled in number until the last is below this share of the first.
_TRUNCATION_TOLERANCE = 1e-6
_FEWEST_HARMONICS = 8
_MOST_HARMONICS = 512
# d/dt, over ω, of a pair of coefficients of (cos ωt, sin ωt).
_TIME_DERIVATIVE = np.array([[0.0, 1.0], [-1.0, 0.0]])


def _kronecker_product(in_time: Floats, in_space: PETSc.Mat) -> PETSc.Mat:
    """Return the sparse Kronecker product of a small NumPy matrix and a serial PETSc matrix."""
    rows, columns = np.nonzero(in_time)
    row_starts = np.searchsorted(rows, np.arange(len(in_time) + 1))
    csr = row_starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), in_time[rows, columns]
    return PETSc.Mat().createAIJ(in_time.shape, csr=csr, comm=in_space.comm).kron(in_space)


def _solve_kronecker_sum(terms: list[tuple[Floats, PETSc.Mat]], load: Floats) -> Floats:
    """Solve Σ (T ⊗ S) x = load by LU, for pairs of a matrix T in time and a matrix S in space.

    `load` and the result x have a row for each Fourier coefficient, and a column for each unknown.
    """
    matrix = _kronecker_product(*terms[0])
    for in_time, in_space in terms[1:]:
        matrix.axpy(1.0, _kronecker_product(in_time, in_space))
    solution, load_vector = matrix.createVecs()
    load_vector.array[:] = load.ravel()
    solve(create_lu_solver(matrix), load_vector, solution)
    return solution.array_r.reshape(len(load), -1).copy()


def _proton_harmonics(matrices: TubeMatrices, frequency: float, harmonics: int) -> Floats:
    """Solve the protons' periodic diffusion equation, with its Fourier series cut at `harmonics`.

    `frequency` is ω in the tube's own time. The rows of the result are the nodal coefficients of
    1, cos ωt, sin ωt, cos 2ωt, … in h.
    """
    size = 2 * harmonics + 1
    derivative = np.zeros((size, size))
    derivative[1:, 1:] = np.kron(np.diag(np.arange(1.0, harmonics + 1)), _TIME_DERIVATIVE)
    # A product with cos ωt moves half of each harmonic up by one, and half down.
    times_cosine = np.zeros((size, size))
    times_cosine[1:, 1:] = (np.eye(size - 1, k=2) + np.eye(size - 1, k=-2)) / 2
    times_cosine[1, 0] = 1.0
    times_cosine[0, 1] = 0.5
    times_drive = (np.eye(size) - times_cosine) / 2
    terms = [
        (np.eye(size), matrices.diffusion),
        (frequency * derivative, matrices.mass),
        (times_drive, matrices.sink),
    ]
    return _solve_kronecker_sum(terms, np.outer(times_drive[:, 0], matrices.supply.array_r))


def proton_wave(matrices: TubeMatrices, frequency: float) -> np.ndarray:
    """Return the first harmonic of the tube's periodic proton field h, as complex nodal amplitudes.

    `frequency` is ω in the tube's own time. The phase is relative to the drive's first harmonic,
    −cos(ωt) / 2, so a field that follows the drive at once has a real, positive amplitude.
    """
    if not matrices.diffuses:
        return matrices.prescribed.array_r / 2 + 0j
    harmonics = _FEWEST_HARMONICS
    while harmonics <= _MOST_HARMONICS:
        h = _proton_harmonics(matrices, frequency, harmonics)
        if np.abs(h[-2:]).max() <= _TRUNCATION_TOLERANCE * np.abs(h[1:3]).max():
            return -h[1] + 1j * h[2]
        harmonics *= 2
    raise SolverError(
        f"The proton field needs more than {_MOST_HARMONICS} harmonics. Leave out the lowest "
        "frequencies."
    )


def shape_wave(matrices: TubeMatrices, frequency: float, h: np.ndarray) -> np.ndarray:
    """Return the complex nodal amplitudes of the tube's displacement u_n under protons h exp(iωt).

    `frequency` is ω in the tube's own time. At 0 the result is the static response, in which
    viscosity does not resist the change of shape.
    """
    nodal = matrices.mass.createVecRight()
    loads = []
    for coefficients in (h.real, -h.imag):  # of cos ωt and of sin ωt
        nodal.array[:] = coefficients
        loads.append(-(matrices.coupling * nodal).array_r)
    terms = [(np.eye(2), matrices.stiffness)]
    if frequency:
        terms.append((frequency * _TIME_DERIVATIVE, matrices.damping))
    cosine, sine = _solve_kronecker_sum(terms, np.array(loads))
    return matrices.expand(cosine - 1j * sine)[0]
