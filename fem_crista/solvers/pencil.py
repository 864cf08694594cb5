"""The matrix pencil of  damping y' + stiffness y = 0,  and its inverse at a shift (resolvent)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.frames import Floats, Indices
from fem_crista.solvers.direct_solver import create_lu_solver, solve


def matvec(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return the product of a real square PETSc matrix, or its transpose, and a NumPy vector.

    The vector may be complex. The vector and the result are this rank's parts.
    """
    if np.iscomplexobj(values):
        real = matvec(matrix, values.real, transposed)
        return real + 1j * matvec(matrix, values.imag, transposed)
    vector, product = matrix.createVecs()
    vector.array[:] = values
    if transposed:
        matrix.multTranspose(vector, product)
    else:
        matrix.mult(vector, product)
    result = product.array_r.copy()
    vector.destroy()
    product.destroy()
    return result


def nonzero_columns(matrix: PETSc.Mat) -> Indices:
    """Return the local indices of this rank's columns of a square matrix that are not all zero."""
    # With random weights, the entries of a column do not cancel in their sum.
    weights = np.random.default_rng(matrix.comm.rank).uniform(1, 2, matrix.local_size[0])
    return np.flatnonzero(matvec(matrix, weights, transposed=True))


@dataclass(frozen=True)
class Pencil:
    """The generalised eigenproblem (stiffness + rate damping) y = 0, of modes y exp(rate t).

    Arrays are this rank's part, and every method is collective.

    Attributes:
        stiffness: The derivative of the equations by the unknowns.
        damping: The derivative of the equations by the unknowns' time derivatives.
        conserved: Left null vectors w of the stiffness. Each says that the amount wᵀ damping y
            never changes. Only modes that keep those amounts are meant.
    """

    stiffness: PETSc.Mat
    damping: PETSc.Mat
    conserved: Sequence[Floats] = ()

    @functools.cached_property
    def comm(self) -> MPI.Intracomm:
        return self.stiffness.comm.tompi4py()

    @functools.cached_property
    def dynamic(self) -> Indices:
        """The local indices of the unknowns with a time derivative. The others follow at once."""
        return nonzero_columns(self.damping)

    @functools.cached_property
    def most_modes(self) -> int:
        """A bound on the number of modes: the dynamic unknowns, less the conserved amounts."""
        return self.comm.allreduce(len(self.dynamic)) - len(self.conserved)

    def dot(self, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Return `rows @ vector`, summed over the MPI ranks. Nothing is conjugated."""
        local = rows @ vector
        if self.comm.size == 1 or not np.size(local):
            return local
        return self.comm.allreduce(local)

    def norm(self, vector: np.ndarray) -> float:
        """Return the Euclidean norm of a real or complex vector that is spread over the ranks."""
        return float(np.sqrt(self.dot(vector.conj(), vector).real))


class Resolvent:
    """The inverse (stiffness + shift damping)⁻¹, among the states that keep the conserved amounts.

    Each conserved amount borders the matrix with its own constraint and multiplier, which are
    eliminated exactly. So its zero rate is no eigenvalue here, whatever round-off makes of it.
    Use the resolvent in a `with` block, which frees the LU factors at its end.
    """

    def __init__(self, pencil: Pencil, shift: float) -> None:
        """Set up the LU solver at a real shift, and solve once for each conserved amount."""
        self.pencil = pencil
        self.shift = shift
        self._matrix = pencil.stiffness.copy()
        self._matrix.axpy(shift, pencil.damping, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._solver = create_lu_solver(self._matrix)
        self._solution, self._load = self._matrix.createVecs()

        shape = len(pencil.conserved), self._load.local_size
        amount_rows = [matvec(pencil.damping, row, transposed=True) for row in pencil.conserved]
        # Row i, times a state, is the state's conserved amount i.
        self._amount_rows = np.reshape(amount_rows, shape)
        responses = np.reshape([self._lu_solve(row) for row in pencil.conserved], shape).T
        # Column i is a change of state that adds 1 to the amount i, and nothing to the others.
        self._unit_changes = responses @ np.linalg.inv(pencil.dot(self._amount_rows, responses))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for resource in (self._solver, self._matrix, self._solution, self._load):
            resource.destroy()

    def _lu_solve(self, load: Floats) -> Floats:
        """Return (stiffness + shift damping)⁻¹ load for a real load, with no constraint."""
        self._load.array[:] = load
        solve(self._solver, self._load, self._solution)
        return self._solution.array_r.copy()

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Return (stiffness + shift damping)⁻¹ load, with every conserved amount projected out.

        The load may be complex.
        """
        if np.iscomplexobj(load):
            return self.solve(load.real) + 1j * self.solve(load.imag)
        state = self._lu_solve(load)
        return state - self._unit_changes @ self.pencil.dot(self._amount_rows, state)

    def change_conserved_amounts(self, amounts: Floats) -> Floats:
        """Return the slowest change of state that adds `amounts[i]` to each conserved amount i."""
        return np.asarray(self._unit_changes @ amounts)

    def shift_invert(self, dynamic: np.ndarray) -> np.ndarray:
        """Apply (stiffness + shift damping)⁻¹ damping, which divides a mode by shift − rate.

        The argument holds only the unknowns that have a time derivative. The result holds all.
        """
        state = np.zeros(self._load.local_size, dynamic.dtype)
        state[self.pencil.dynamic] = dynamic
        return self.solve(matvec(self.pencil.damping, state))

    def residual(self, rate: complex, state: np.ndarray) -> float:
        """Return how badly a growth rate and a mode satisfy the eigenproblem, as a relative error.

        The result is the larger of two errors. The backward error of the equations reveals a bad
        factorisation. The error after one more shift-and-invert step reveals faults in small rows.
        """
        pencil = self.pencil
        residual = matvec(pencil.stiffness, state) + rate * matvec(pencil.damping, state)
        matrix_norm = pencil.stiffness.norm() + abs(rate) * pencil.damping.norm()
        backward_error = pencil.norm(residual) / (matrix_norm * pencil.norm(state))

        dynamic = state[pencil.dynamic]
        image = (self.shift - rate) * self.shift_invert(dynamic)[pencil.dynamic]
        return max(backward_error, pencil.norm(image - dynamic) / pencil.norm(dynamic))
