"""Evaluates the linear tube's finite element fields between their nodes, for output."""

import math

import numpy as np

from fem_crista.frames import Floats
from fem_crista.models.paper_tube.matrices import TubeMatrices
from fem_crista.problem.problem import Problem

# A profile has a multiple of 300 intervals, which includes every round fraction of the length.
_INTERVALS = 300
# Each 300 intervals cover at most this many typical lengths.
_LENGTHS_COVERED = 30
# The points in each cell among which an extreme is sought.
_SAMPLES_PER_CELL = 17


class TubeSampler:
    """Gives the profile and the extremes of a field on the linear tube, from its nodal values.

    Attributes:
        positions: The evenly spaced positions along the tube at which profiles are given, in nm.
    """

    def __init__(self, problem: Problem, matrices: TubeMatrices) -> None:
        """Choose the positions of the profiles, and tabulate the basis functions there."""
        vertices = problem.surface.points[::2, 1]  # the z of each cell's ends
        length = vertices[-1]
        multiple = math.ceil(length / (_LENGTHS_COVERED * problem.sizing.length))
        self.positions = np.linspace(0, length, _INTERVALS * multiple + 1)
        next_vertex = np.searchsorted(vertices, self.positions, "right")
        cells = np.minimum(next_vertex, len(vertices) - 1) - 1
        share_of_cell = (self.positions - vertices[cells]) / np.diff(vertices)[cells]
        self._nodes_at_positions = matrices.cell_nodes[cells]
        self._basis_at_positions = matrices.element.tabulate(0, share_of_cell[:, None])[0]

        self._cell_nodes = matrices.cell_nodes
        samples = np.linspace(0, 1, _SAMPLES_PER_CELL)
        self._basis_at_samples = matrices.element.tabulate(0, samples[:, None])[0].T.copy()

    def profile(self, nodal: np.ndarray) -> np.ndarray:
        """Interpolate nodal values of the shape (..., nodes) to the shape (..., positions)."""
        by_position = nodal[..., self._nodes_at_positions]
        return np.einsum("...pn,pn->...p", by_position, self._basis_at_positions)

    def extremes(self, nodal: Floats) -> tuple[float, float]:
        """Return the least and the greatest value of a field on the tube, between its nodes too."""
        samples = nodal[self._cell_nodes] @ self._basis_at_samples
        return -_interpolated_maximum(-samples), _interpolated_maximum(samples)


def _interpolated_maximum(samples: Floats) -> float:
    """Return a field's maximum from even samples of the shape (cells, samples), by a parabola.

    The parabola passes through the largest sample and its two nearest neighbours in the same cell.
    If its top does not lie among those three, the largest sample is returned.
    """
    cell, largest = divmod(int(samples.argmax()), samples.shape[1])
    middle = min(max(largest, 1), samples.shape[1] - 2)
    before, centre, after = samples[cell, middle - 1 : middle + 2].tolist()
    slope = (after - before) / 2
    concavity = 2 * centre - before - after
    if abs(slope) < concavity:
        return centre + slope**2 / (2 * concavity)
    return max(before, centre, after)
