"""The units in which the solvers work, so that their variables are of order one."""

from dataclasses import dataclass

from fem_crista.case.material import material
from fem_crista.geometry.building import Layout


@dataclass(frozen=True)
class Scales:
    length: float  # nm
    time: float  # s
    energy: float  # pN nm
    density: float  # of protons, per nm²

    @property
    def speed(self) -> float:
        return self.length / self.time

    @property
    def tension(self) -> float:
        return self.energy / self.length**2

    @property
    def count(self) -> float:
        return self.density * self.length**2


def scales(layout: Layout) -> Scales:
    """κ0 and η_b become 1. With no mechanics, the diffusivity does."""
    case, length, density = layout.case, layout.sizing.length, layout.supply.typical_h
    if case.membrane is None:
        diffusivity = case.protons.diffusivity if case.protons else None
        return Scales(length, length**2 / diffusivity if diffusivity else 1.0, 1.0, density)
    membrane = material(case)
    time = membrane.bulk_viscosity * length**2 / membrane.bending_modulus
    return Scales(length, time, membrane.bending_modulus, density)
