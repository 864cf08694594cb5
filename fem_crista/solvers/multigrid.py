"""An iterative solver for the Jacobian of fields in large volumes, whose LU factors would be dear.

The proteins' states couple only to their own site, so they are eliminated exactly, which leaves the
Schur complement S = A − B D⁻¹ C. That is solved by flexible GMRES, preconditioned by PETSc's
algebraic multigrid (by aggregation) with incomplete LU as its smoother. Newton's method only
asks for a rough solve. If even that fails, the whole matrix is factorised after all.
"""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_crista.frames import Indices
from fem_crista.solvers.direct_solver import OPTIONS_PREFIX, petsc_options
from fem_crista.solvers.jacobian_factors import Block, submatrix

_SETTINGS = {
    "ksp_type": "fgmres",
    "ksp_rtol": "0.1",
    "ksp_atol": "0",
    "ksp_max_it": "30",
    "pc_type": "gamg",
    # Aggregates must follow the strong couplings, which lie within one field.
    "pc_gamg_threshold": "0.01",
    # Smoothed aggregates would save a tenth of the iterations, and double the cost of each.
    "pc_gamg_agg_nsmooths": "0",
    "pc_gamg_reuse_interpolation": "true",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
}
_STALE_ITERATIONS = 8  # a rough solve that takes more calls for new coarse levels


def _block_inverse(diagonal: PETSc.Mat, size: int) -> PETSc.Mat:
    """Return the inverse of a matrix that consists of dense blocks of `size` on its diagonal."""
    first, stop = diagonal.owner_range
    row_starts, columns, values = diagonal.getValuesCSR()
    blocks = np.zeros((stop - first, size))
    blocks[np.repeat(np.arange(stop - first), np.diff(row_starts)), (columns - first) % size] = (
        values
    )
    inverse = np.linalg.inv(blocks.reshape(-1, size, size))
    columns = np.repeat(np.arange(first, stop).reshape(-1, size), size, axis=0)
    starts = size * np.arange(stop - first + 1)
    csr = starts.astype(PETSc.IntType), columns.ravel().astype(PETSc.IntType), inverse.ravel()
    return PETSc.Mat().createAIJ(diagonal.sizes, csr=csr, comm=diagonal.comm)


class LocalRows(NamedTuple):
    """This rank's rows of the unknowns that couple, among themselves, only in groups of `size`."""

    rows: Indices
    size: int


class Multigrid:
    """A rough inverse of a matrix, by static condensation and algebraic multigrid."""

    def __init__(self, matrix: PETSc.Mat, local: LocalRows) -> None:
        """Eliminate the `local` rows of a matrix, and set up the solver for the others."""
        self._local, self._group_size = local
        self._others = np.setdiff1d(np.arange(matrix.local_size[0]), local.rows)
        self._schur = self._condense(matrix)
        self._solution, self._load = self._schur.createVecs()
        self._states, self._state_load = self._inverse.createVecs()
        self._most_iterations = 0
        self._solver = PETSc.KSP().create(matrix.comm)
        self._solver.setOptionsPrefix(OPTIONS_PREFIX + "volumes_")
        self._solver.setOperators(self._schur)
        with petsc_options({f"volumes_{key}": value for key, value in _SETTINGS.items()}):
            self._solver.setFromOptions()
            self._solver.setUp()
            self._solver.getPC().setUpOnBlocks()

    def _condense(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the Schur complement A − B D⁻¹ C of a matrix, and keep D⁻¹, B and D⁻¹ C."""
        states, others = Block(self._local), Block(self._others)
        diagonal, below = submatrix(matrix, states, states), submatrix(matrix, states, others)
        schur, self._right = submatrix(matrix, others, others), submatrix(matrix, others, states)
        self._inverse = _block_inverse(diagonal, self._group_size)
        self._response = self._inverse.matMult(below)
        feedback = self._right.matMult(self._response)
        schur.axpy(-1.0, feedback)
        for used in diagonal, below, feedback:
            used.destroy()
        return schur

    def try_update(self, matrix: PETSc.Mat) -> bool:
        """Take a matrix with other entries in the same places, and keep the coarse levels' spaces.

        Returns False, and does nothing, if those have ceased to serve.
        """
        if self._most_iterations > _STALE_ITERATIONS:
            return False
        for old in self._inverse, self._right, self._response:
            old.destroy()
        schur = self._condense(matrix)
        schur.copy(self._schur, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        schur.destroy()
        return True

    def try_solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """Solve roughly for `load`, into `solution`. Return False, with infinities, on failure."""
        self._state_load.array[:] = load.array_r[self._local]
        self._inverse.mult(self._state_load, self._states)
        self._right.mult(self._states, self._load)
        self._load.array[:] = load.array_r[self._others] - self._load.array_r
        self._solver.solve(self._load, self._solution)
        self._most_iterations = max(self._most_iterations, self._solver.its)
        if self._solver.getConvergedReason() < 0:
            solution.set(math.inf)
            return False
        self._response.mult(self._solution, self._state_load)
        solution.array[self._others] = self._solution.array_r
        solution.array[self._local] = self._states.array_r - self._state_load.array_r
        return True

    def destroy(self) -> None:
        """Free the multigrid's levels, the matrices and the work vectors."""
        matrices = self._schur, self._inverse, self._right, self._response
        vectors = self._solution, self._load, self._states, self._state_load
        for resource in self._solver, *matrices, *vectors:
            resource.destroy()
