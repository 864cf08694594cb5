"""Where each unknown lies in the flat array that holds a whole state."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fem_crista.terms.solution import Values
from fem_crista.terms.unknowns import Unknown


class Layout:
    """The order of a state's numbers, which does not depend on how MPI shares out the mesh.

    The array has a table for the quadratic unknowns and one for the linear unknowns, each with a
    row for every node, and then the global unknowns. Any volumes and the proteins' sites follow,
    each with a table of its own. Checkpoints store states in this order.

    Attributes:
        indices: For each unknown, its space and its column or slice of columns there.
        columns: The number of components in each space.
        size: The length of a flat array.
    """

    def __init__(
        self, unknowns: Iterable[Unknown], node_count: int, further_rows: Mapping[str, int]
    ) -> None:
        """Give each unknown the next free columns in the table of its space.

        `further_rows` has the number of nodes of each space that is not on the membrane's mesh.
        """
        self.node_count = node_count
        rows: dict[str, tuple[int, ...]] = {"nodes": (node_count,), "vertices": (node_count,)}
        rows |= {"global": ()} | {space: (count,) for space, count in further_rows.items()}
        self.indices: dict[str, tuple[str, Any]] = {}
        self.columns = dict.fromkeys(rows, 0)
        for unknown in unknowns:
            first = self.columns[unknown.space]
            self.columns[unknown.space] = stop = first + unknown.size
            # Multipliers come in any number, and so are always vectors.
            is_scalar = unknown.size == 1 and (unknown.space != "global" or unknown.evolves)
            self.indices[unknown.name] = unknown.space, first if is_scalar else slice(first, stop)
        self._tables: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self.size = 0
        for space, count in self.columns.items():
            shape = *rows[space], count
            self._tables[space] = slice(self.size, self.size + math.prod(shape)), shape
            self.size += math.prod(shape)

    def unpack(self, flat: np.ndarray | None = None) -> Values:
        """Return views of each unknown in a flat array, or by default in a new array of zeros."""
        flat = np.zeros(self.size) if flat is None else flat
        spaces = {space: flat[part].reshape(shape) for space, (part, shape) in self._tables.items()}
        return Values(flat, spaces, self.indices)

    @cached_property
    def entries(self) -> Any:
        """A state in which each number is its own index in the flat array."""
        return self.unpack(np.arange(self.size))
