"""MUMPS gets more workspace when its own estimate was too small, and heeds its options."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista import SolverError
from fem_crista.solvers import direct_solver
from fem_crista.solvers.jacobian_factors import Block, BlockGaussSeidel


@pytest.fixture
def system(monkeypatch):
    """With a zero diagonal, pivots are delayed and the fronts outgrow the analysis."""
    monkeypatch.setattr(direct_solver, "INITIAL_EXTRA_WORKSPACE", 0)
    random, size = np.random.default_rng(0), 40
    line = scipy.sparse.diags([1, 1, 1], [-1, 0, 1], (size, size), dtype=float)
    sparse = scipy.sparse.kron(line, line, "csr")
    sparse.data[:] = random.standard_normal(sparse.nnz) * 10 ** random.uniform(-6, 0, sparse.nnz)
    sparse.setdiag(1e-30)
    parts = sparse.indptr, sparse.indices, sparse.data
    matrix = PETSc.Mat().createAIJ(sparse.shape, csr=parts, comm=MPI.COMM_SELF)
    solution, load = matrix.createVecs()
    load.array[:] = sparse @ np.ones(size**2)
    return direct_solver.create_lu_solver(matrix), load, solution


def test_a_small_workspace_is_widened_until_the_solve_succeeds(system):
    direct_solver.solve(*system)
    assert system[0].getPC().getFactorMatrix().getMumpsIcntl(14) > 0
    assert np.median(np.abs(system[2].array - 1)) < 1e-9


def test_a_workspace_that_cannot_grow_is_reported_as_such(system, monkeypatch):
    monkeypatch.setattr(direct_solver, "_WIDENINGS", 0)
    with pytest.raises(SolverError, match="out of memory"):
        direct_solver.solve(*system)


def test_a_solver_recovers_from_a_singular_matrix():
    matrix = PETSc.Mat().createAIJ(
        (2, 2), csr=([0, 2, 4], [0, 1] * 2, [1.0] * 4), comm=MPI.COMM_SELF
    )
    solver, (solution, load) = direct_solver.create_lu_solver(matrix), matrix.createVecs()
    load.array[:] = 2, 3
    assert not direct_solver.try_solve(solver, load, solution)
    matrix[1, 1] = 2.0
    matrix.assemble()
    assert direct_solver.try_solve(solver, load, solution)
    assert solution.array == pytest.approx([1, 1])


@pytest.mark.parametrize("kind", ["whole", "split"])
def test_the_users_options_reach_mumps(kind):
    csr = [0, 2, 4], [0, 1] * 2, [2.0, 1, 1, 2]
    matrix = PETSc.Mat().createAIJ((2, 2), csr=csr, comm=MPI.COMM_SELF)
    solution, load = matrix.createVecs()
    with direct_solver.petsc_options({"mat_mumps_icntl_14": "777", "mat_mumps_cntl_1": "0.25"}):
        if kind == "whole":
            solver = direct_solver.create_lu_solver(matrix)
            direct_solver.solve(solver, load, solution)
        else:
            blocks = {
                name: Block(rows)
                for name, rows in zip("ab", np.split(np.arange(2), 2), strict=True)
            }
            (split := BlockGaussSeidel(matrix, blocks, 1)).try_solve(load, solution)
            solver = split._solver.getPC().getFieldSplitSubKSP()[1]
    factors = solver.getPC().getFactorMatrix()
    assert (factors.getMumpsIcntl(14), factors.getMumpsCntl(1)) == (777, 0.25)
