"""Where each unknown lies in the flat array that holds a whole state."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_crista.terms.solution import Values
from fem_crista.terms.unknowns import Unknown

_SPACES = "nodes", "vertices", "global"


class Layout:
    """The order of a state's numbers, which does not depend on how MPI shares out the mesh.

    The array has a table for the quadratic unknowns and one for the linear unknowns, each with a
    row for every node, and then the global unknowns. Checkpoints store states in this order.

    Attributes:
        indices: For each unknown, its space and its column or slice of columns there.
        columns: The number of components in each space.
    """

    def __init__(self, unknowns: Iterable[Unknown], node_count: int) -> None:
        """Give each unknown the next free columns in the table of its space."""
        self.node_count = node_count
        self.indices: dict[str, tuple[str, Any]] = {}
        self.columns = dict.fromkeys(_SPACES, 0)
        for unknown in unknowns:
            first = self.columns[unknown.space]
            self.columns[unknown.space] = stop = first + unknown.size
            # Multipliers come in any number, and so are always vectors.
            is_scalar = unknown.size == 1 and (unknown.space != "global" or unknown.evolves)
            self.indices[unknown.name] = unknown.space, first if is_scalar else slice(first, stop)

    def unpack(self, flat: np.ndarray | None = None) -> Values:
        """Return views of each unknown in a flat array, or by default in a new array of zeros."""
        quadratic, linear, numbers = self.columns.values()
        stops = np.cumsum([self.node_count * quadratic, self.node_count * linear, numbers])
        flat = np.zeros(stops[-1]) if flat is None else flat
        spaces = {
            "nodes": flat[: stops[0]].reshape(self.node_count, quadratic),
            "vertices": flat[stops[0] : stops[1]].reshape(self.node_count, linear),
            "global": flat[stops[1] : stops[2]],
        }
        return Values(flat, spaces, self.indices)
