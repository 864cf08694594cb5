"""A solved state as arrays, from which the terms make their outputs."""

from dataclasses import dataclass
from typing import Any

from fem_crista.configuration.reference import Reference
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.surface import Surface


@dataclass(frozen=True)
class Values:
    """The stored numbers of all unknowns, whole on every rank, as views of one flat array.

    `values[name]` is the view of one unknown, and can be assigned to in place.

    Attributes:
        flat: All numbers.
        spaces: For each space, a table with a column for each component and a row for each node.
            That of the global unknowns is a single row.
        indices: For each unknown, its space and its column or slice of columns there.
    """

    flat: Floats
    spaces: dict[str, Floats]
    indices: dict[str, tuple[str, Any]]

    def __getitem__(self, name: str) -> Floats:
        space, index = self.indices[name]
        return self.spaces[space][..., index]  # a view, even of one number


@dataclass(frozen=True)
class Solution:
    """One state of the membrane, with what was measured on it, in nm, s, pN and mV.

    Attributes:
        reference: The configuration from which the displacement is measured.
        stored: The unknowns as the pure numbers that the solver stores.
        drive: f(t).
        values: Each unknown by name, in its own unit.
        surface: The displaced mesh.
        moduli: κ, σ and C0 at the nodes, with the terms' other tensions in σ. Empty if rigid.
        applied_moment: The moment that energies other than Helfrich's exert, at the nodes.
        attached: The fraction of each fixed species, at the nodes.
        totals: The integrals over the membrane, by name.
        forces: The forces that the supports exert on the membrane, by their output names.
    """

    reference: Reference
    stored: Values
    drive: float
    values: dict[str, Floats]
    surface: Surface
    moduli: Moduli
    applied_moment: Floats | float
    attached: dict[str, Floats]
    totals: dict[str, float]
    forces: dict[str, float]

    @property
    def flat(self) -> Floats:
        """The stored numbers as one array."""
        return self.stored.flat
