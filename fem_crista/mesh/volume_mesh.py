"""The mesh of a compartment as plain arrays, and how it meets the membrane and the cytosol."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np

from fem_crista.frames import Floats, Indices, State
from fem_crista.mesh.measures import fill_edge_middles
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import components


@dataclass(frozen=True)
class VolumeMesh:
    """Linear tetrahedra in (x, y, z), or curved quadratic triangles of a section in (r, z). In nm.

    Attributes:
        points: The nodes.
        cells: Rows of four nodes, or of six in VTK's order.
        beside: For each node of the membrane's mesh, the node of this mesh that lies there. Beside
            tetrahedra the middles of the membrane's edges have none, and so have −1.
        mouth: The facets through which the compartment meets the cytosol, each as its vertices and
            then any middle node.
        pushes: A row (x, y, z, distance) for each vertex of the membrane that had to give way, so
            that two sheets no longer touch.
    """

    points: Floats
    cells: Indices
    beside: Indices
    mouth: Indices
    pushes: Floats = field(default_factory=lambda: np.zeros((0, 4)))

    @property
    def is_section(self) -> bool:
        """Whether the mesh is a region of the (r, z) plane, which stands for its revolution."""
        return self.points.shape[1] == 2

    @property
    def basix_cells(self) -> Indices:
        """The cells with their nodes in Basix's order, in which edge k lies opposite vertex k."""
        return self.cells[:, [0, 1, 2, 4, 5, 3]] if self.is_section else self.cells

    @cached_property
    def regions(self) -> Indices:
        """For each node, the number of the connected region that it lies in."""
        first, others = np.broadcast_arrays(self.cells[:, :1], self.cells)
        return components(len(self.points), first.ravel(), others.ravel())

    def on_membrane(self, values: np.ndarray, membrane: Surface) -> np.ndarray:
        """Return a field's values at the membrane's nodes, from those at this mesh's nodes."""
        nodal = values[self.beside]
        if not self.is_section:
            fill_edge_middles(membrane, nodal)
        return nodal

    def largest_bend(self, values: Floats) -> float:
        """Return the most by which a field departs from a straight line along one edge.

        A linear field is straight along every edge, so on tetrahedra it is a quarter of the largest
        change in a cell: the departure of a parabola that starts flat and has that change.
        """
        if not self.is_section:
            return float(np.ptp(values[self.cells], axis=1).max() / 4)
        corners, middles = np.hsplit(values[self.cells], 2)
        return float(np.abs(middles - (corners + np.roll(corners, -1, axis=1)) / 2).max())

    def state(self) -> State:
        """Return the arrays that a checkpoint stores of this mesh."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def restored(cls, state: State) -> Self:
        """Return the mesh that a checkpoint has stored."""
        return cls(**state)
