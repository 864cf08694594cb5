"""Pools: each is one balanced field in one connected region, whose total obeys one balance.

A region is a part of a volume, a piece of the membrane, or a mixed compartment. The sum of a pool's
rows of the residual is its balance, since diffusion within it cancels.
"""

import numpy as np

from fem_crista.discretisation.functions import Functions
from fem_crista.discretisation.mouth_ties import MouthTies
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import pieces
from fem_crista.solvers.pencil import matvec
from fem_crista.solvers.system import System
from fem_crista.solvers.ties import HELD
from fem_crista.terms.unknowns import SITES, Unknown

POOL_AMOUNTS = "pool amount"  # the name of the amounts of all pools, among other totals
_NO_POOL = -1
# A pool balances once its shift is below this share of its mean, or of the least mean that counts.
_BALANCED, _LEAST_MEAN = 1e-10, 1e-3
_MOST_SHIFTS = 10


def _regions(field: Unknown, functions: Functions) -> Indices | int:
    """Return the number of the connected region that each of a field's values belongs to."""
    problem = functions.problem
    if field.is_in_volume:
        return problem.volume_meshes[field.space].regions
    if field.space == SITES:
        return pieces(problem.surface)[problem.sites.nodes]
    if field.space == "global":
        return np.arange(field.size) if field.size > 1 else 0
    return pieces(functions.spaces.surface)


class Pools:
    """The numbering of a problem's pools. A held value belongs to none.

    Attributes:
        count: The number of pools.
        of_entry: The pool of each entry of a flat state, or −1.
        of_row: The pool of each of this rank's rows of a solver vector, or −1.
        of_equation: As `of_entry`, but where the pool's balance stands in a residual. A species
            has that in the rows of its chemical potential.
    """

    def __init__(self, functions: Functions, ties: MouthTies, system: System) -> None:
        """Number the pools of all unknowns that have a balance. A free mouth is the cytosol's."""
        self._comm, layout = system.comm, functions.layout
        labels = layout.unpack(np.full(layout.size, _NO_POOL))
        for field in functions.problem.unknowns.values():
            if field.balance:
                labels[field.name][...] = labels.flat.max() + 1 + _regions(field, functions)
        labels.flat[functions.unknowns.fixed.flat != 0] = _NO_POOL
        labels.flat[:] = np.where(ties.masters == HELD, _NO_POOL, labels.flat[ties.masters])
        _, numbers = np.unique(np.append(labels.flat, _NO_POOL), return_inverse=True)
        self.of_entry = numbers[:-1] - 1
        self.count = int(numbers.max())
        of_entry, of_equation = layout.unpack(self.of_entry), layout.unpack(self.of_entry.copy())
        for name, unknown in functions.problem.unknowns.items():
            of_equation[unknown.equation_rows][...] = of_entry[name]
        self.of_equation = of_equation.flat.astype(np.int64)
        self.of_row, self._of_residual_row = (
            system.vector_of(functions.unknowns.local(each)) for each in (of_entry, of_equation)
        )

    def _added_up(self, rows: Floats, pool_of: Indices) -> Floats:
        """Return the sum over all ranks of the `rows` that `pool_of` gives to each pool."""
        local = np.bincount(pool_of + 1, rows, self.count + 1)[1:]
        return np.sum(self._comm.allgather(local), axis=0)

    def sums(self, residual: Floats) -> Floats:
        """Return each pool's balance: the sum of its rows of a residual, over all ranks."""
        return self._added_up(residual, self._of_residual_row)

    def means(self, rows: Floats) -> Floats:
        """Return the mean of each pool's rows of a solver vector, over all ranks."""
        return self._added_up(rows, self.of_row) / self._added_up(np.ones(len(rows)), self.of_row)

    def spread(self, values: Floats, pool_of: Indices) -> Floats:
        """Return each pool's value by a numbering such as `of_entry`, and 0 outside all pools."""
        return np.append(values, 0.0)[pool_of]


class PoolCorrection:
    """Removes what an inexact solve leaves of each pool's balance, by a uniform shift of each.

    The shifts are found by Broyden's method. It starts from the sums of the last Jacobian's entries
    over the pools, put right for the length of the present step.
    """

    def __init__(self, pools: Pools, system: System, capacities: Floats) -> None:
        """Take the `capacities`: the derivative of each pool's amount by its shift."""
        self._pools, self._system, self._capacities = pools, system, capacities
        self._slopes: Floats | None = None

    def forget_jacobian(self) -> None:
        """Note that the Jacobian is being renewed."""
        self._slopes = None

    def _balances(self, vector: Floats) -> Floats:
        """Load a solver vector, and return the sum of the residual over each pool."""
        self._system.set_unknowns(vector)
        return self._pools.sums(self._system.residual())

    def _summed_jacobian(self) -> Floats:
        """Return the derivative of each pool's balance by each pool's shift, from the Jacobian."""
        pools, matrix = self._pools, self._system.jacobian.matrix
        shifts = (1.0 * (pools.of_row == pool) for pool in range(pools.count))
        return np.column_stack([pools.sums(matvec(matrix, shift)) for shift in shifts])

    def apply(self, rate_change: float) -> bool:
        """Shift the pools of the loaded state until each balances, and return whether they do.

        With b the pools' balances and S their slopes, each pass shifts by s = −S⁻¹ b. What is then
        left of b corrects S, by Broyden's update.

        `rate_change` is the step's first BDF weight less that of the Jacobian.
        """
        if self._slopes is None:
            self._slopes = self._summed_jacobian()
        pools, vector = self._pools, self._system.present_vector()
        slopes = self._slopes + rate_change * np.diag(self._capacities)
        sizes = np.maximum(np.abs(pools.means(vector)), _LEAST_MEAN)
        shift = np.zeros(pools.count)
        for _ in range(_MOST_SHIFTS):
            balances = self._balances(vector)
            if shift.any():
                slopes += np.outer(balances, shift / sizes**2) / np.sum((shift / sizes) ** 2)
            shift = -np.linalg.solve(slopes, balances)
            vector = vector + pools.spread(shift, pools.of_row)
            if (np.abs(shift) <= _BALANCED * sizes).all():
                self._system.set_unknowns(vector)
                return True
        return False
