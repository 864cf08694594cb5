"""Local identifiability: which keys, or combinations of keys, a fit's Jacobian determines."""

import numpy as np
import scipy.linalg

from fem_crista.frames import Floats

# A gradient counts as determined if less than this fraction of it lies in the null space.
_NULL_FRACTION = 5e-3


class Sensitivity:
    """The truncated singular value decomposition (SVD) of the Jacobian of a fit.

    The columns are first scaled to length one. The directions whose singular values are too small
    form the null space: along them the data do not determine the variables.

    Args:
        jacobian: The derivatives of the weighted residuals (rows) by the variables (columns).
        cutoff: A singular value up to this counts as an error of the finite differences.

    Attributes:
        rank: The number of directions that the data determine.
        covariance: The covariance of the variables in those directions, if each weighted residual
            has a variance of one.
        has_no_effect: For each variable, whether its column is zero.
    """

    def __init__(self, jacobian: Floats, cutoff: float) -> None:
        """Scale the columns to unit length, decompose, and drop singular values up to `cutoff`."""
        norms = np.linalg.norm(jacobian, axis=0)
        self.has_no_effect = norms == 0
        self._norms = np.where(norms > 0, norms, norms.max() or 1)
        left, values, right = np.linalg.svd(jacobian / self._norms, full_matrices=False)
        self.rank = int((values > cutoff).sum())
        self._left, self._values = left[:, : self.rank], values[: self.rank]
        self._row_space, self._null_space = right[: self.rank], right[self.rank :]
        self._covariance_root = self._row_space / self._values[:, None] / self._norms
        self.covariance = self._covariance_root.T @ self._covariance_root

    def determines(self, gradient: Floats) -> bool:
        """Whether the data determine a function of the variables that has a given gradient."""
        scaled = gradient / self._norms
        in_null_space = np.linalg.norm(self._null_space @ scaled)
        return bool(in_null_space <= _NULL_FRACTION * np.linalg.norm(scaled))

    def std(self, gradient: Floats) -> float | None:
        """Return the standard deviation of a function of the variables, from its gradient.

        It holds for weighted residuals of variance one, and is None for an undetermined function.
        """
        if not self.determines(gradient):
            return None
        return float(np.linalg.norm(self._covariance_root @ gradient))

    def gauss_newton_step(self, residuals: Floats) -> tuple[Floats, float]:
        """Return the Gauss–Newton step from weighted residuals, and the fall in their squares."""
        removable = self._left.T @ residuals
        return -self._covariance_root.T @ removable, float(removable @ removable)

    def regularised_jacobian(self) -> Floats:
        """Return the Jacobian without its small singular values, and with one more row a variable.

        The added rows span the null space, or are zero. With residuals of zero in those rows, an
        optimiser takes no step along an undetermined direction.
        """
        count = len(self._norms)
        penalty_rows = np.zeros((count, count))
        penalty_rows[self.rank :] = self._null_space
        truncated = self._left * self._values @ self._row_space
        return np.vstack([truncated, penalty_rows]) * self._norms

    def determined_combinations(self, variables: list[int]) -> Floats:
        """Return the simplest linear combinations of some variables that the data determine.

        `variables` are indices. Each returned row is a gradient with respect to all variables.
        """
        _, values, right = np.linalg.svd(self._row_space[:, variables], full_matrices=False)
        # A direction within these variables has a singular value near 1 if it is determined, and
        # near 0 if not.
        basis = right[values > 0.5]
        # Row reduction gives each combination a variable that the other combinations lack.
        pivots = np.sort(scipy.linalg.qr(basis, pivoting=True)[2][: len(basis)])
        if len(basis) == 1:
            pivots = np.array([0])
        reduced = np.linalg.solve(basis[:, pivots], basis)
        rows = np.zeros((len(basis), len(self._norms)))
        rows[:, variables] = np.where(np.abs(reduced) < _NULL_FRACTION / 10, 0, reduced)
        return rows * self._norms
