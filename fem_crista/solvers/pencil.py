"""The linear problem  damping y' + stiffness y = 0,  and its inverse at a shift."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.frames import Floats, Indices
from fem_crista.solvers.direct_solver import create_lu_solver, solve


@dataclass(frozen=True)
class Pencil:
    """Modes y go as exp(rate t). Arrays are this rank's part, and every method is collective.

    Each of `conserved` weighs the equations so that their stiffness sums to nothing. What is left
    says that some amount never changes, and only modes that keep that amount are meant.
    """

    stiffness: PETSc.Mat
    damping: PETSc.Mat
    conserved: Sequence[Floats] = ()

    @functools.cached_property
    def comm(self) -> MPI.Intracomm:
        return self.stiffness.comm.tompi4py()

    @functools.cached_property
    def dynamic(self) -> Indices:
        """The unknowns that have a time derivative. The others follow from them at once."""
        weights = np.random.default_rng(self.comm.rank).uniform(1, 2, self.damping.local_size[0])
        return np.flatnonzero(matvec(self.damping, weights, transposed=True))

    @functools.cached_property
    def most_modes(self) -> int:
        """No more modes than this exist."""
        return self.comm.allreduce(len(self.dynamic)) - len(self.conserved)

    def dot(self, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        own = rows @ vector
        return own if self.comm.size == 1 or not np.size(own) else self.comm.allreduce(own)

    def norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(self.dot(vector.conj(), vector).real))


def matvec(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The product with a real or a complex array. PETSc itself is real here."""
    if np.iscomplexobj(values):
        return matvec(matrix, values.real, transposed) + 1j * matvec(
            matrix, values.imag, transposed
        )
    vector, product = matrix.createVecs()
    vector.array[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(vector, product)
    result = product.array_r.copy()
    vector.destroy()
    product.destroy()
    return result


class Resolvent:
    """(stiffness + shift damping)⁻¹, among the states that keep the conserved amounts.

    Each conserved amount borders the matrix with its own constraint and multiplier, which are
    eliminated exactly. So its zero rate is no eigenvalue here, whatever round-off makes of it.
    """

    def __init__(self, pencil: Pencil, shift: float) -> None:
        self.pencil, self.shift = pencil, shift
        self._matrix = pencil.stiffness.copy()
        self._matrix.axpy(shift, pencil.damping, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._solver = create_lu_solver(self._matrix)
        self._solution, self._load = self._matrix.createVecs()
        shape = len(pencil.conserved), self._load.local_size
        self._amounts = np.reshape(
            [matvec(pencil.damping, weights, transposed=True) for weights in pencil.conserved],
            shape,
        )
        responses = np.reshape([self._solved(weights) for weights in pencil.conserved], shape).T
        self._responses = responses @ np.linalg.inv(pencil.dot(self._amounts, responses))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for owned in (self._solver, self._matrix, self._solution, self._load):
            owned.destroy()

    def _solved(self, load: Floats) -> Floats:
        self._load.array[:] = load
        solve(self._solver, self._load, self._solution)
        return self._solution.array_r.copy()

    def solve(self, load: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(load):
            return self.solve(load.real) + 1j * self.solve(load.imag)
        state = self._solved(load)
        return state - self._responses @ self.pencil.dot(self._amounts, state)

    def change_conserved_amounts(self, amounts: Floats) -> Floats:
        """The slowest change of state that adds so much to each conserved amount."""
        return np.asarray(self._responses @ amounts)

    def shift_invert(self, dynamic: np.ndarray) -> np.ndarray:
        """The whole state after one implicit step. It divides a mode by shift − rate."""
        state = np.zeros(self._load.local_size, dynamic.dtype)
        state[self.pencil.dynamic] = dynamic
        return self.solve(matvec(self.pencil.damping, state))

    def residual(self, rate: complex, state: np.ndarray) -> float:
        """What is left of the equations, relative to their terms or to the dynamic unknowns.

        The first sees a bad factorisation. The second sees errors in the rows that are small.
        """
        pencil, dynamic = self.pencil, state[self.pencil.dynamic]
        left = matvec(pencil.stiffness, state) + rate * matvec(pencil.damping, state)
        terms = (pencil.stiffness.norm() + abs(rate) * pencil.damping.norm()) * pencil.norm(state)
        again = (self.shift - rate) * self.shift_invert(dynamic)[pencil.dynamic]
        return max(pencil.norm(left) / terms, pencil.norm(again - dynamic) / pencil.norm(dynamic))
