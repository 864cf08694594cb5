"""The initial state of a run, with its terms, its unknowns and their scales."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from fem_crista.case.schema import Case
from fem_crista.configuration.circuits import circuits
from fem_crista.configuration.distributions import Distributions
from fem_crista.configuration.numerics import USUAL_NUMERICS, Numerics
from fem_crista.configuration.wall import Facets
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.enclosure import encloses_volume
from fem_crista.mesh.measures import VolumeRule
from fem_crista.mesh.sizing_function import Sizing
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles
from fem_crista.terms import TERMS
from fem_crista.terms.built_in import BuiltIn, Unknown
from fem_crista.terms.ends import Ends
from fem_crista.terms.formulas import built_in_names, configured, names_in_energy
from fem_crista.terms.material import material
from fem_crista.terms.species.keys import mobile
from fem_crista.terms.term import Term


class Scales(NamedTuple):
    """The units in which the unknowns and the equations are of order one."""

    length: float  # nm
    time: float  # s
    energy: float  # pN nm

    @property
    def speed(self) -> float:
        return self.length / self.time

    @property
    def tension(self) -> float:
        return self.energy / self.length**2


def is_imported(case: Case) -> bool:
    """Whether its mesh comes from a file of triangles or voxels."""
    return case.geometry.kind == "mesh" and case.model.domain == "surface"


@dataclass(frozen=True)
class Problem:
    """`case` has its mesh-dependent defaults filled in."""

    case: Case
    surface: Surface
    sizing: Sizing
    director: Floats  # the unit vector along which each node moves
    ends: Ends
    held: Indices  # the poles that are pulled, or else the tip of a capped tube, which is fixed
    volume: VolumeRule
    distributions: Distributions
    wall: Facets | None
    warnings: list[str]
    report: dict[str, Any]
    uncut: Triangles | None = None  # a mesh file's whole surface, if only a part was kept
    # In place of the fields' own, so that a state keeps its meaning as the case's values change.
    field_scales: Mapping[str, float] | None = None
    numerics: Numerics = USUAL_NUMERICS
    # A resumed run keeps the columns of its history, even a volume that it does not enclose.
    history_has_volume: bool = False

    def __post_init__(self) -> None:
        for term in self.built_ins:
            term.check()

    @property
    def moves(self) -> bool:
        return self.case.model.mechanics != "rigid"

    @property
    def anchored(self) -> bool:
        """Whether the membrane is tied to its initial shape, and so keeps its initial mesh."""
        model, membrane = self.case.model, self.case.membrane
        initial = membrane is not None and membrane.spontaneous_curvature == "initial"
        return not self.moves or model.scaffold or initial

    @property
    def starts_at_rest(self) -> bool:
        """Whether a scaffold makes the initial shape the steady state with no protons."""
        return self.case.model.scaffold and not self.case.model.pressure

    @cached_property
    def circuits(self) -> Indices:
        """For each piece, which of the membrane potentials it has."""
        return circuits(self.surface, self.uncut)

    @cached_property
    def encloses_volume(self) -> bool:
        """Whether flat caps on its ends close the membrane round a definite volume."""
        return not is_imported(self.case) or encloses_volume(self.surface)

    @property
    def is_monotone(self) -> bool:
        """Whether the fields are known to have one steady state on a given shape."""
        return not (self.case.terms or mobile(self.case))

    def term[T: BuiltIn](self, kind: type[T]) -> T:
        return kind._from(None, problem=self)

    @cached_property
    def built_ins(self) -> list[BuiltIn]:
        return [self.term(t) for t in TERMS if issubclass(t, BuiltIn) and t.applies(self.case)]

    @cached_property
    def terms(self) -> list[Term]:
        return [*self.built_ins, *(configured(kind, self.case) for kind in self.case.terms)]

    @cached_property
    def fields(self) -> list[Unknown]:
        found = [field for term in self.terms for field in term.fields()]
        # The force of a field that keeps its amount comes from its chemical potential.
        fields = [
            f if isinstance(f, Unknown) else Unknown(**asdict(f), marangoni=f.reservoir)
            for f in found
        ]
        scales = self.field_scales or {}
        return [replace(f, scale=scales[f.name]) if f.name in scales else f for f in fields]

    @cached_property
    def users_fields(self) -> list[Unknown]:
        """The fields that the case's own terms add."""
        names = {f.name for term in self.terms[len(self.built_ins) :] for f in term.fields()}
        return [field for field in self.fields if field.name in names]

    @cached_property
    def names_in_energy(self) -> set[str]:
        """The fields, built in or not, that the energies of the case's own terms depend on."""
        if not (self.case.terms and self.moves):
            return set()
        known = [*built_in_names(self.case), *(field.name for field in self.users_fields)]
        return names_in_energy(self.terms[len(self.built_ins) :], known)

    @cached_property
    def fields_in_energy(self) -> list[Unknown]:
        """The users' fields that an energy depends on, and whose amount the forces keep fixed."""
        return [f for f in self.users_fields if f.name in self.names_in_energy and not f.reservoir]

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        own = [unknown for term in self.built_ins for unknown in term.unknowns()]
        return {unknown.name: unknown for unknown in own + self.fields}

    @cached_property
    def balanced(self) -> list[Unknown]:
        return [unknown for unknown in self.unknowns.values() if unknown.is_balanced]

    @cached_property
    def diffusion_time(self) -> float:
        """Of the fastest field over the typical length. Infinite if none diffuses."""
        times = [self.sizing.length**2 / f.diffusivity for f in self.fields if f.diffusivity]
        return min(times, default=math.inf)

    @cached_property
    def scales(self) -> Scales:
        """κ0 and η_b become 1. With no mechanics, the diffusivity does."""
        length = self.sizing.length
        if not self.moves:
            return Scales(
                length, self.diffusion_time if self.diffusion_time < math.inf else 1.0, 1.0
            )
        given = material(self.case)
        return Scales(
            length, given.bulk_viscosity * length**2 / given.bending_modulus, given.bending_modulus
        )
