"""What a term may read of the problem that it is part of."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_crista.configuration.meshed_case import MeshedCase
from fem_crista.mesh.surface import Surface
from fem_crista.terms.formulas.probe import Formulas
from fem_crista.terms.unknowns import SITES, Unknown


class Scales(NamedTuple):
    """The units in which the unknowns and the equations are of order one."""

    length: float  # nm
    time: float  # s
    energy: float  # pN nm

    @property
    def speed(self) -> float:
        """The unit of velocity, in nm/s."""
        return self.length / self.time

    @property
    def tension(self) -> float:
        """The unit of tension and of energy per area, in pN/nm."""
        return self.energy / self.length**2


@dataclass(frozen=True)
class TermContext(MeshedCase, ABC):
    """A case on its mesh, with what follows from all terms together. `Problem` implements it."""

    @property
    @abstractmethod
    def scales(self) -> Scales:
        """The solver's units. They depend on the fields, so `Term.fields` may not read them."""

    @property
    @abstractmethod
    def fields(self) -> list[Unknown]:
        """The densities of all terms."""

    @property
    @abstractmethod
    def unknowns(self) -> dict[str, Unknown]:
        """Every unknown by its name. A term may read them once it has declared its own."""

    @property
    @abstractmethod
    def formulas(self) -> dict[str, Formulas]:
        """The symbolic formulas of each pointwise term, by the name of its table."""

    @property
    @abstractmethod
    def energy_inputs(self) -> dict[str, set[str]]:
        """For each term without a `plain_energy`, the fields and coordinates that it depends on."""

    @property
    def names_in_energy(self) -> set[str]:
        """The fields and coordinates in the energy of any term that lacks `plain_energy`."""
        return set().union(*self.energy_inputs.values())

    @property
    def fields_in_energy(self) -> list[Unknown]:
        """The fields that need a chemical potential, since an energy depends on them."""
        names = self.names_in_energy
        return [f for f in self.fields if f.role.needs_chemical_potential and f.name in names]

    def at_nodes(self, name: str, values: np.ndarray, surface: Surface) -> np.ndarray:
        """Return the values of a scalar unknown at, or beside, each node of the membrane."""
        unknown = self.unknowns[name]
        if unknown.is_in_volume:
            return self.volume_meshes[unknown.space].on_membrane(values, surface)
        if unknown.space == SITES:
            return self.sites.on_membrane(values, surface)
        return np.full(len(surface.points), values) if unknown.space == "global" else values
