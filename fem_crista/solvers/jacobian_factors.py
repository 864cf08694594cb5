"""Factors of a Jacobian: one monolithic LU, or block Gauss–Seidel where blocks barely feed back.

The module also has the functions that cut a distributed matrix into blocks.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from fem_crista.frames import Indices
from fem_crista.solvers.direct_solver import (
    INITIAL_EXTRA_WORKSPACE,
    OPTIONS_PREFIX,
    create_lu_solver,
    mumps_options,
    petsc_options,
    try_solve,
)

# PETSc's own LU solves three times as fast as MUMPS, but factorises ever more slowly as a block
# grows. It pays from this many solves, times the square root of the block's number of nodes.
_SOLVES_TO_PAY = 0.45


class Factors(Protocol):
    """A factorised matrix, which solves linear systems exactly or approximately."""

    def try_solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """Solve for the right-hand side `load`, into `solution`, and return True.

        If the system is singular, fill `solution` with infinities and return False.
        """

    def destroy(self) -> None:
        """Free the PETSc objects that hold the factors."""


class MonolithicLU:
    """The LU factors of a whole matrix, by MUMPS.

    The matrix is factorised at the first solve, and again only when its entries have changed.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._solver = create_lu_solver(matrix)

    def try_solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """Solve by LU into `solution`. Return False, with infinities there, if it is singular."""
        return try_solve(self._solver, load, solution)

    def destroy(self) -> None:
        """Free the LU factors, but not the matrix."""
        self._solver.destroy()


class Block(NamedTuple):
    """A subset of this rank's rows of a matrix, which also serves for the same columns.

    Attributes:
        rows: The indices, counted from this rank's first row.
        size: The number of consecutive rows that belong to one node, if `is_nodal`.
        is_nodal: Whether every row belongs to a node, as that of a global multiplier does not.
        is_symmetric: Whether the diagonal block of these rows is symmetric.
    """

    rows: Indices
    size: int = 1
    is_nodal: bool = False
    is_symmetric: bool = False


def user_chose_solver() -> bool:
    """Return whether the user's PETSc options name a solver for the whole matrix."""
    options = PETSc.Options(OPTIONS_PREFIX)
    return options.hasName("pc_type") or options.hasName("pc_factor_mat_solver_type")


def _index_set(matrix: PETSc.Mat, block: Block) -> PETSc.IS:
    """Return a block's rows as a PETSc index set, in the global numbering of `matrix`."""
    global_rows = (matrix.owner_range[0] + block.rows).astype(PETSc.IntType)
    index_set = PETSc.IS().createGeneral(global_rows, matrix.comm)
    index_set.setBlockSize(block.size)
    return index_set


def submatrix(matrix: PETSc.Mat, rows: Block, columns: Block) -> PETSc.Mat:
    """Return a copy of the given rows and columns of a square matrix, with its stored zeros."""
    return matrix.createSubMatrix(_index_set(matrix, rows), _index_set(matrix, columns))


def submatrix_without_zeros(matrix: PETSc.Mat, rows: Block, columns: Block) -> PETSc.Mat:
    """Return a copy of the given rows and columns of a square matrix, less its stored zeros.

    That saves much, since many pairs of unknowns do not meet in any equation.
    """
    part = submatrix(matrix, rows, columns)
    row_starts, column_indices, values = part.getValuesCSR()
    sizes = part.sizes
    part.destroy()
    nonzero = np.flatnonzero(values)
    new_row_starts = np.searchsorted(nonzero, row_starts).astype(PETSc.IntType)
    csr = new_row_starts, column_indices[nonzero], values[nonzero]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=matrix.comm)


def pad_to_square(narrow: PETSc.Mat, columns: Indices) -> PETSc.Mat:
    """Return a square matrix that has the columns of `narrow`, and zeros in all other columns.

    `columns` says where this rank's columns go, counted from this rank's first row.
    """
    global_columns = (narrow.owner_range[0] + columns).astype(PETSc.IntType)
    row_starts = np.arange(len(columns) + 1, dtype=PETSc.IntType)
    csr = row_starts, global_columns, np.ones(len(columns))
    placement = PETSc.Mat().createAIJ(narrow.sizes[::-1], csr=csr, comm=narrow.comm)
    return narrow.matMult(placement)


def _prepare_factorisation(diagonal: PETSc.Mat, block: Block, solves: float) -> dict[str, str]:
    """Choose MUMPS or PETSc's own LU for a diagonal block, and return the PETSc options for that.

    `solves` is how many solves the factors are likely to serve. For PETSc's own LU, `diagonal` is
    converted in place to the storage format that suits.
    """
    settings = {"ksp_type": "preonly", "pc_type": "cholesky" if block.is_symmetric else "lu"}
    # PETSc's own LU is serial. It pivots only within a node, so it takes no multiplier that belongs
    # to none. Its Cholesky cannot reorder blocks.
    petsc_lu_works = diagonal.comm.size == 1 and block.is_nodal and not block.is_symmetric
    petsc_lu_pays = solves > _SOLVES_TO_PAY * math.sqrt(len(block.rows) / block.size)
    if petsc_lu_works and petsc_lu_pays:
        diagonal.convert("baij" if block.size > 1 else "aij")
        has_metis = PETSc.Sys.hasExternalPackage("metis")
        settings["pc_factor_mat_ordering_type"] = "metisnd" if has_metis else "nd"
        settings["pc_factor_shift_type"] = "none"
        return settings
    settings["pc_factor_mat_solver_type"] = "mumps"
    settings["mat_mumps_icntl_14"] = str(INITIAL_EXTRA_WORKSPACE)
    return settings | mumps_options()


class BlockGaussSeidel:
    """An approximate inverse of a matrix: one sweep of block Gauss–Seidel.

    The blocks are solved in their order, each exactly, and the entries above the diagonal blocks
    are ignored. This is PETSc's multiplicative field split.
    """

    def __init__(self, matrix: PETSc.Mat, blocks: Mapping[str, Block], solves: float) -> None:
        """Copy the block lower triangle of `matrix`, and set up a solver for about `solves` solves.

        The names of the blocks appear in PETSc's options, as `fieldsplit_<name>_`. The blocks are
        factorised only at the first solve. So the caller can destroy `matrix` first, and the matrix
        and the factors need not take memory together.
        """
        comm = matrix.comm.tompi4py()
        in_order = list(blocks.values())
        is_split = len(in_order) > 1
        lower_triangle: list[list[PETSc.Mat | None]] = []
        self._submatrices: list[PETSc.Mat] = []
        settings = {"ksp_type": "preonly"}
        for i, (name, block) in enumerate(blocks.items()):
            row = [submatrix_without_zeros(matrix, block, earlier) for earlier in in_order[:i]]
            diagonal = submatrix(matrix, block, block)
            row.append(diagonal)
            self._submatrices += row
            lower_triangle.append(row + [None] * (len(in_order) - len(row)))
            prefix = f"fieldsplit_{name}_" if is_split else ""
            for key, value in _prepare_factorisation(diagonal, block, solves).items():
                settings[prefix + key] = value
        self._pending_settings: dict[str, str] | None = settings  # None once it is factorised

        self._nest = PETSc.Mat().createNest(lower_triangle, comm=comm)
        self._rows_by_block = np.concatenate([block.rows for block in in_order])
        self._load = PETSc.Vec().createMPI(self._nest.sizes[0], comm=comm)
        self._solution = self._load.duplicate()
        self._solver = PETSc.KSP().create(comm)
        self._solver.setOptionsPrefix(OPTIONS_PREFIX)
        self._solver.setOperators(self._nest if is_split else self._submatrices[0])
        if is_split:
            index_sets = self._nest.getNestISs()[0]
            self._solver.getPC().setType("fieldsplit")
            self._solver.getPC().setFieldSplitIS(*zip(blocks, index_sets, strict=True))

    def _factorise(self, settings: dict[str, str]) -> None:
        """Factorise every diagonal block, with `settings` as the default PETSc options."""
        with petsc_options(settings):
            self._solver.setFromOptions()
            self._solver.setUp()
            if self._solver.getPC().getType() == "fieldsplit":
                for block_solver in self._solver.getPC().getFieldSplitSubKSP():
                    block_solver.setUp()

    def try_solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """Apply one block Gauss–Seidel sweep to `load`, into `solution`, and return True.

        If a block is singular, fill `solution` with infinities and return False.
        """
        if self._pending_settings is not None:
            self._factorise(self._pending_settings)
            self._pending_settings = None
        self._load.array[:] = load.array_r[self._rows_by_block]
        self._solver.solve(self._load, self._solution)
        if self._solver.getConvergedReason() < 0 or not math.isfinite(self._solution.norm()):
            solution.set(math.inf)
            return False
        solution.set(0.0)
        solution.array[self._rows_by_block] = self._solution.array_r
        return True

    def destroy(self) -> None:
        """Free the factors, the copies of the blocks and the work vectors."""
        for resource in (self._solver, self._nest, self._load, self._solution, *self._submatrices):
            resource.destroy()
