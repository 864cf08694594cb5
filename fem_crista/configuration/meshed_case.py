"""A case on its initial mesh, with everything that lies on that mesh."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.case.model_kinds import has_compartments, is_anchored
from fem_crista.case.schema import Case
from fem_crista.chemistry.network import Network, network
from fem_crista.configuration.circuits import circuits
from fem_crista.configuration.compartments import Compartments, find_compartments
from fem_crista.configuration.distributions import Distributions
from fem_crista.configuration.ends import Ends
from fem_crista.configuration.numerics import USUAL_NUMERICS, Numerics
from fem_crista.configuration.sites import Sites, find_sites
from fem_crista.configuration.start import Start
from fem_crista.configuration.wall import Facets
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.enclosure import encloses_volume
from fem_crista.mesh.measures import VolumeRule
from fem_crista.mesh.sizing_function import Sizing
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles
from fem_crista.mesh.volume_mesh import VolumeMesh

if TYPE_CHECKING:  # it loads parts of SciPy that a built-in shape never needs
    from fem_crista.anatomy.parts import Anatomy


def is_imported(case: Case) -> bool:
    """Whether a case's mesh comes from a file of triangles or voxels."""
    return case.geometry.kind == "mesh" and case.model.domain == "surface"


@dataclass(frozen=True)
class MeshedCase:
    """A case with its initial mesh, its ends, and the places of its proteins.

    Attributes:
        case: The case, with the defaults that depend on the mesh filled in.
        surface: The initial mesh.
        sizing: The edge lengths that any mesh of this case should have.
        director: At each node, the unit vector along which it moves.
        ends: The condition on each boundary loop.
        held: The poles that are pulled, or else the tip of a capped tube, which is fixed.
        volume: How the enclosed volume is measured.
        distributions: Where the proteins lie.
        wall: The fixed surface of [contact], with the outer membrane if that acts as a wall too.
        warnings: The warnings that have arisen in setting up. Terms add to them.
        report: What the import of a mesh file has found and done.
        uncut: A mesh file's whole surface, if only a part was kept.
        outer: The outer membrane as it was imported, if the case names one.
        anatomy: The cristae and the junctions, if it does.
        volume_meshes: The mesh of each resolved compartment. They are made only for a solver.
        numerics: Changes to the solver's own settings, for an error estimate.
        history_has_volume: Whether to write the volume even if none is enclosed, because a
            resumed run must keep the columns of its history.
        start: The last state of the run that [initial] names, if the case has that table.
    """

    case: Case
    surface: Surface
    sizing: Sizing
    director: Floats
    ends: Ends
    held: Indices
    volume: VolumeRule
    distributions: Distributions
    wall: Facets | None
    warnings: list[str]
    report: dict[str, Any]
    uncut: Triangles | None = None
    outer: Triangles | None = None
    anatomy: "Anatomy | None" = None
    volume_meshes: dict[str, VolumeMesh] = field(default_factory=dict)
    numerics: Numerics = USUAL_NUMERICS
    history_has_volume: bool = False
    start: Start | None = None

    @property
    def moves(self) -> bool:
        """Whether the shape is solved for, and is not rigid."""
        return self.case.model.mechanics != "rigid"

    @property
    def anchored(self) -> bool:
        """Whether the membrane is tied to its initial shape, and so keeps its initial mesh."""
        return is_anchored(self.case)

    @property
    def start_time(self) -> float:
        """The clock at the run's first state, in s."""
        return self.start.time if self.start else 0.0

    @property
    def start_shape(self) -> Surface:
        """The shape of the first state: the initial mesh, or what an earlier run made of that."""
        return (self.start.shape if self.start else None) or self.surface

    @property
    def starts_at_rest(self) -> bool:
        """Whether a scaffold makes the initial shape the steady state with no protons."""
        return self.case.model.scaffold and not self.case.model.pressure

    @cached_property
    def circuits(self) -> Indices:
        """For each piece of the mesh, the index of the membrane potential that it has."""
        return circuits(self.surface, self.uncut)

    @cached_property
    def encloses_volume(self) -> bool:
        """Whether flat caps on its ends close the membrane round a definite volume."""
        return not is_imported(self.case) or encloses_volume(self.surface)

    @cached_property
    def compartments(self) -> Compartments:
        """The sizes of the lumen, the matrix and the cytosol, and which of them are resolved."""
        if not has_compartments(self.case):
            return Compartments()
        return find_compartments(
            self.case, self.surface, self.volume, self.outer, self.anatomy, self.warnings
        )

    @cached_property
    def _initial_cristae(self) -> Indices:
        """The crista of each node of the initial mesh."""
        assert self.anatomy is not None
        return self.anatomy.at_nodes(self.surface)

    def cristae_at_nodes(self, initial: Surface) -> Indices:
        """Return the crista of each node of a mesh, given with its nodes where they started."""
        assert self.anatomy is not None
        is_first = np.array_equal(initial.points, self.surface.points)
        return self._initial_cristae if is_first else self.anatomy.at_nodes(initial)

    @cached_property
    def network(self) -> Network:
        """The solutes, the proteins' states, and the reactions among them."""
        return network(self.case)

    @cached_property
    def sites(self) -> Sites:
        """The nodes on which the proteins with states stand."""
        return find_sites(self.case, self.surface, self.distributions)
