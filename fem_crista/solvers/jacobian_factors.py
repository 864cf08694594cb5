"""The factors of a Jacobian: whole, or block by block where the blocks barely feed back."""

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

# PETSc's own LU solves three times as fast as MUMPS, but factorises ever more slowly. It is worth
# it from this many solves, per root of the number of nodes.
_SOLVES_TO_PAY = 0.45


class Factors(Protocol):
    def try_solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """False, with infinities in `solution`, if the system is singular."""

    def destroy(self) -> None: ...


class MonolithicLU:
    """It factorises at the first solve, and again only when `matrix` has changed."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._solver = create_lu_solver(matrix)

    def try_solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        return try_solve(self._solver, load, solution)

    def destroy(self) -> None:
        self._solver.destroy()


class Block(NamedTuple):
    """Some of this rank's rows. If it `is_nodal` they come in runs of `size`, one a node."""

    rows: Indices
    size: int = 1
    is_nodal: bool = False
    is_symmetric: bool = False


def user_chose_solver() -> bool:
    """Whether PETSc's options ask for another solver of the whole matrix."""
    options = PETSc.Options(OPTIONS_PREFIX)
    return any(map(options.hasName, ("pc_type", "pc_factor_mat_solver_type")))


def submatrix(matrix: PETSc.Mat, rows: Block, columns: Block) -> PETSc.Mat:
    sets = []
    for block in rows, columns:
        numbers = (matrix.owner_range[0] + block.rows).astype(PETSc.IntType)
        sets.append(PETSc.IS().createGeneral(numbers, matrix.comm))
        sets[-1].setBlockSize(block.size)
    return matrix.createSubMatrix(*sets)


def submatrix_without_zeros(whole: PETSc.Mat, rows: Block, columns: Block) -> PETSc.Mat:
    """A submatrix without its zeros: many pairs of unknowns do not meet at all."""
    matrix = submatrix(whole, rows, columns)
    starts, places, values = matrix.getValuesCSR()
    sizes, comm = matrix.sizes, whole.comm
    matrix.destroy()
    kept = np.flatnonzero(values)
    csr = np.searchsorted(kept, starts).astype(PETSc.IntType), places[kept], values[kept]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def pad_to_square(narrow: PETSc.Mat, columns: Indices) -> PETSc.Mat:
    """The square matrix that has those columns at these of this rank's places, and no others."""
    places = (narrow.owner_range[0] + columns).astype(PETSc.IntType)
    csr = np.arange(len(places) + 1, dtype=PETSc.IntType), places, np.ones(len(places))
    return narrow.matMult(PETSc.Mat().createAIJ(narrow.sizes[::-1], csr=csr, comm=narrow.comm))


def _lu(diagonal: PETSc.Mat, block: Block, solves: float) -> dict[str, str]:
    """PETSc's options for the factors of a block, which it converts to the format that suits."""
    settings = {"ksp_type": "preonly", "pc_type": "cholesky" if block.is_symmetric else "lu"}
    pays = solves > _SOLVES_TO_PAY * math.sqrt(len(block.rows) / block.size)
    # PETSc's own pivots only within a node, so it takes no multiplier that belongs to none.
    # Its Cholesky cannot reorder blocks.
    if block.is_symmetric or not (diagonal.comm.size == 1 and block.is_nodal and pays):
        settings |= {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": str(INITIAL_EXTRA_WORKSPACE),
        }
        return settings | mumps_options()
    diagonal.convert("baij" if block.size > 1 else "aij")
    ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return settings | {"pc_factor_mat_ordering_type": ordering, "pc_factor_shift_type": "none"}


class BlockGaussSeidel:
    """One sweep of PETSc's multiplicative field split: each block feels only those before it.

    `solves` is how many it is likely to serve. It keeps no hold on `matrix`, and factorises at the
    first solve, so that the two need not take memory together.
    """

    def __init__(self, matrix: PETSc.Mat, blocks: Mapping[str, Block], solves: float) -> None:
        own, comm = list(blocks.values()), matrix.comm.tompi4py()
        parts: list[list[PETSc.Mat | None]] = [[None] * len(own) for _ in own]
        settings = {"ksp_type": "preonly"}
        for i, (name, block) in enumerate(blocks.items()):
            parts[i][:i] = [submatrix_without_zeros(matrix, block, each) for each in own[:i]]
            parts[i][i] = diagonal = submatrix(matrix, block, block)
            prefix = f"fieldsplit_{name}_" if len(own) > 1 else ""
            settings |= {prefix + key: value for key, value in _lu(diagonal, block, solves).items()}
        self._parts = [part for row in parts for part in row if part is not None]
        self._nest = PETSc.Mat().createNest(parts, comm=comm)
        self._order = np.concatenate([block.rows for block in own])
        self._load = PETSc.Vec().createMPI(self._nest.sizes[0], comm=comm)
        self._solution = self._load.duplicate()
        self._solver = PETSc.KSP().create(comm)
        self._solver.setOptionsPrefix(OPTIONS_PREFIX)
        self._solver.setOperators(self._nest if len(own) > 1 else self._parts[0])
        if len(own) > 1:
            sets = self._nest.getNestISs()[0]
            self._solver.getPC().setType("fieldsplit")
            self._solver.getPC().setFieldSplitIS(*zip(blocks, sets, strict=True))
        self._settings: dict[str, str] | None = settings

    def _factorise(self, settings: dict[str, str]) -> None:
        with petsc_options(settings):
            self._solver.setFromOptions()
            self._solver.setUp()
            if self._solver.getPC().getType() == "fieldsplit":
                for inner in self._solver.getPC().getFieldSplitSubKSP():
                    inner.setUp()

    def try_solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        if self._settings is not None:
            self._factorise(self._settings)
            self._settings = None
        self._load.array[:] = load.array_r[self._order]
        self._solver.solve(self._load, self._solution)
        is_sound = self._solver.getConvergedReason() >= 0 and math.isfinite(self._solution.norm())
        solution.set(0.0 if is_sound else math.inf)
        if is_sound:
            solution.array[self._order] = self._solution.array_r
        return is_sound

    def destroy(self) -> None:
        for owned in (self._solver, self._nest, self._load, self._solution, *self._parts):
            owned.destroy()
