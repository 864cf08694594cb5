"""The rows of the Jacobian that belong to each block of the Gauss–Seidel preconditioner.

`problem.shortcuts` decides when blocks are used, and `solvers.jacobian_factors` solves with them.
"""

from collections.abc import Sequence

import numpy as np

from fem_crista.discretisation.functions import Functions
from fem_crista.problem.problem import Problem
from fem_crista.problem.shortcuts import allows_blocks
from fem_crista.solvers.jacobian_factors import Block, user_chose_solver
from fem_crista.terms.unknowns import Unknown

_ORDER = "fields", "flow", "shape"


def uses_blocks(problem: Problem, rate: float, drag: float) -> bool:
    """Whether a step is solved in blocks: if that is safe, and the user has chosen no solver."""
    return allows_blocks(problem, rate, drag) and not user_chose_solver()


def rows_of(unknowns: Sequence[Unknown], functions: Functions, owned_sizes: list[int]) -> Block:
    """Return this rank's rows of some unknowns. `owned_sizes` has its size of each function."""
    marks = functions.layout.unpack()
    for unknown in unknowns:
        marks[unknown.name][...] = 1
    parts = zip(functions.unknowns.local(marks), owned_sizes, strict=True)
    rows = np.flatnonzero(np.concatenate([part[:size] for part, size in parts]))
    is_nodal = all(unknown.space == "nodes" for unknown in unknowns)
    return Block(rows, sum(unknown.size for unknown in unknowns) if is_nodal else 1, is_nodal)


def blocks_in_order(functions: Functions, owned_sizes: list[int]) -> dict[str, Block]:
    """Return the blocks of the fields, the flow and the shape, in the order of their solves."""
    unknowns = functions.problem.unknowns.values()
    groups = {name: [u for u in unknowns if u.solver.block == name] for name in _ORDER}
    return {name: rows_of(group, functions, owned_sizes) for name, group in groups.items() if group}
