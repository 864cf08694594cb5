"""The linear tube's fields along its length."""

import math

import numpy as np

from fem_crista.frames import Floats
from fem_crista.models.paper_tube.matrices import TubeMatrices
from fem_crista.problem.problem import Problem


class TubeSampler:
    def __init__(self, problem: Problem, matrices: TubeMatrices) -> None:
        vertices = problem.surface.points[::2, 1]
        # A multiple of 300 intervals includes every round fraction of the length.
        self.positions = np.linspace(
            0, vertices[-1], 300 * math.ceil(vertices[-1] / (30 * problem.sizing.length)) + 1
        )
        cells = (
            np.minimum(np.searchsorted(vertices, self.positions, "right"), len(vertices) - 1) - 1
        )
        local = (self.positions - vertices[cells]) / np.diff(vertices)[cells]
        self._nodes, self._cell_nodes = matrices.cell_nodes[cells], matrices.cell_nodes
        self._table = matrices.element.tabulate(0, local[:, None])[0]
        self._fine_table = matrices.element.tabulate(0, np.linspace(0, 1, 17)[:, None])[0].T.copy()

    def profile(self, nodal: np.ndarray) -> np.ndarray:
        """Nodal values, with the nodes along the last axis, at `positions`."""
        return np.einsum("...pn,pn->...p", nodal[..., self._nodes], self._table)

    def extremes(self, nodal: Floats) -> tuple[float, float]:
        """The least and the greatest value, found between the nodes too."""
        values = nodal[self._cell_nodes] @ self._fine_table
        return -_peak(-values), _peak(values)


def _peak(values: Floats) -> float:
    """The top of the parabola through the largest sample of a cell and its neighbours."""
    cell, sample = divmod(int(values.argmax()), values.shape[1])
    middle = min(max(sample, 1), values.shape[1] - 2)
    before, centre, after = values[cell, middle - 1 : middle + 2].tolist()
    slope, bend = (after - before) / 2, 2 * centre - before - after
    return centre + slope**2 / (2 * bend) if abs(slope) < bend else max(before, centre, after)
