"""The meshes beside the membrane's: that of each resolved compartment, and the proteins' sites.

Each *domain* has its own DOLFINx mesh, shared out among the ranks by itself. A formula on one
domain may need an unknown that lives on another, as a carrier needs the concentration beside it.
The domain then holds a *copy* of that unknown, which `solvers.ties` makes one with the original.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_crista.case.tables.compartments import LUMEN
from fem_crista.configuration.sites import Sites
from fem_crista.discretisation.coefficients import Constants, StepConstants
from fem_crista.discretisation.layout import Layout
from fem_crista.discretisation.spaces import Spaces
from fem_crista.errors import InputError
from fem_crista.fem.calculus import VolumeCalculus
from fem_crista.fem.jit_cache import compile_form
from fem_crista.fem.spaces import DofNumbering, create_volume_mesh, tag_facets
from fem_crista.frames import Indices
from fem_crista.inputs.equations import MEMBRANE
from fem_crista.mesh.measures import pieces
from fem_crista.mesh.triangles import Mask
from fem_crista.problem.problem import Problem
from fem_crista.symbolic import Expr, Form
from fem_crista.terms.unknowns import MOUTH, SITES

_LARGEST_MISFIT = 0.05  # of a mesh's volume or mouth. More does not come from its flat facets


@dataclass(frozen=True)
class MappedFunction:
    """A function whose every entry stands for one entry of a flat state.

    Attributes:
        names: The unknown of each component.
        now: The values that Newton's method solves for.
        past: Those one and two steps back.
        entries: For each local entry, ghosts included, its index in a flat state.
        copies: Those of the unknowns that live elsewhere.
    """

    names: tuple[str, ...]
    now: fem.Function
    past: list[fem.Function]
    entries: Indices
    copies: tuple[str, ...]

    @cached_property
    def is_copy(self) -> Mask:
        """Whether each local entry belongs to one of the `copies`."""
        return np.resize([name in self.copies for name in self.names], len(self.entries))

    def component(self, name: str, of: Expr) -> Expr:
        """Return one unknown's component of a function, or of a test function, of this space."""
        return of[self.names.index(name)] if of.ufl_shape else of


def _mapped(
    space: fem.FunctionSpace, entries: Mapping[str, Indices], copies: Sequence[str] = ()
) -> MappedFunction:
    """Return functions with a component for each of `entries`, which has its local indices."""
    table = np.column_stack(list(entries.values()))
    now, *past = (fem.Function(space) for _ in range(3))
    return MappedFunction(tuple(entries), now, past, table.ravel(), tuple(copies))


def _entries_at_nodes(problem: Problem, layout: Layout, name: str, nodes: Indices) -> Indices:
    """Return the index in a flat state of an unknown's value at, or beside, some membrane nodes."""
    unknown, entries = problem.unknowns[name], layout.entries[name]
    if unknown.is_in_volume:
        return entries[problem.volume_meshes[unknown.space].beside[nodes]]
    if unknown.space != "global":
        return entries[nodes]
    piece = pieces(problem.surface)
    return np.atleast_1d(entries)[unknown.group_of_each(int(piece.max()) + 1)[piece[nodes]]]


def traces(problem: Problem, layout: Layout, spaces: Spaces) -> MappedFunction | None:
    """Return the membrane's copies of the fields in the volumes, if its formulas need any."""
    names = [name for name in problem.inputs_of(MEMBRANE) if problem.unknowns[name].is_in_volume]
    if not names:
        return None
    make = spaces.nodal_function if problem.surface.is_meridian else spaces.vertex_function
    template = make(len(names))
    nodes = spaces.numbering(template).rows
    entries = {name: _entries_at_nodes(problem, layout, name, nodes) for name in names}
    return _mapped(template.function_space.clone(), entries, copies=names)


class Domain:
    """A mesh other than the membrane's, with the functions and the constants of its forms.

    Attributes:
        places: Those of the terms' formulas that are integrated on this mesh.
        functions: They hold the unknowns that live here, and the copies of others.
        constant: Makes a constant on this mesh when it is called.
        step: This mesh's copy of the constants of the time step.
    """

    places: tuple[str, ...]
    functions: list[MappedFunction]

    def __init__(self, problem: Problem, mesh: dolfinx.mesh.Mesh, constants: Constants) -> None:
        """Take the domain's mesh. Its constants are recorded with the membrane's `constants`."""
        self.mesh = mesh
        self.constant = Constants(mesh, recorded_with=constants)
        self.step = StepConstants(problem, self.constant)

    def integral(self, place: str, density: Expr) -> Form:
        """Return the integral of a density over one of the domain's `places`."""
        raise NotImplementedError

    def totals_space(self, count: int) -> fem.FunctionSpace:
        """Return a space in which a form's rows, summed, give so many separate integrals."""
        raise NotImplementedError


class VolumeDomain(Domain):
    """A resolved compartment, with one scalar function for each field that lives in it.

    Separate functions keep the Jacobian sparse, since most solutes meet only at the membrane.

    Attributes:
        calculus: The gradients and the integrals in the volume.
    """

    def __init__(
        self, problem: Problem, layout: Layout, name: str, comm: MPI.Intracomm, constants: Constants
    ) -> None:
        """Distribute the mesh of the compartment `name`, and create its functions."""
        self._volume, self._name = problem.volume_meshes[name], name
        self._compartments, self._origin = problem.compartments, problem.case.origin
        centre = problem.volume.centre
        super().__init__(problem, create_volume_mesh(comm, self._volume, centre), constants)
        space = fem.functionspace(self.mesh, ("Lagrange", 2 if self._volume.is_section else 1))
        nodes = DofNumbering(space, self._volume.basix_cells).rows
        self.functions = [
            _mapped(space.clone(), {field.name: layout.entries[field.name][nodes]})
            for field in problem.compartment_fields
            if field.space == name
        ]
        has_mouth = name == LUMEN and len(self._volume.mouth) > 0
        self.places = (name, MOUTH) if has_mouth else (name,)
        outside = [n for n in problem.inputs_of(MOUTH) if problem.unknowns[n].space == "global"]
        if has_mouth and outside:
            entries = {each: np.atleast_1d(layout.entries[each]) for each in outside}
            self.functions.append(_mapped(self.totals_space(len(outside)), entries, outside))
        mouth = tag_facets(self.mesh, self._volume.mouth) if has_mouth else None
        self.calculus = VolumeCalculus(self.mesh, mouth)

    def _unscaled_integral(self, place: str, density: Expr) -> Form:
        """Return an integral over the mesh's own volume, or over the facets of its mouth."""
        calculus = self.calculus
        return calculus.mouth_integral(density) if place == MOUTH else calculus.integral(density)

    @cached_property
    def _weights(self) -> dict[str, Expr]:
        """For each place, its true size over that of the mesh.

        Flat facets miss that by about a ten-thousandth. With the weights, a resolved compartment
        holds exactly what a mixed one does, and an amount is its mean times the reported volume.
        """
        sizes = {MOUTH: self._compartments.mouth_area} | self._compartments.volumes
        weights = {}
        for place in self.places:
            form = compile_form(self._unscaled_integral(place, self.constant(1.0)))
            of_mesh = math.fsum(self.mesh.comm.allgather(fem.assemble_scalar(form)))
            if abs(of_mesh / sizes[place] - 1) > _LARGEST_MISFIT:
                raise InputError(
                    f"{self._origin}: compartments: the mesh has {of_mesh / sizes[place]:.0%} of "
                    f"the size of the {place}. A piece of membrane may be inside out, or lie "
                    "within another. Leave it out with geometry.pieces, or lower mesh.size."
                )
            weights[place] = self.constant(sizes[place] / of_mesh)
        return weights

    def integral(self, place: str, density: Expr) -> Form:
        """Return the integral of a density over the compartment's volume, or over its mouth."""
        return self._unscaled_integral(place, self._weights[place] * density)

    def totals_space(self, count: int) -> fem.FunctionSpace:
        """Return the space of vectors with so many components that are constant over the mesh."""
        return fem.functionspace(
            self.mesh, basix.ufl.real_element(self.mesh.basix_cell(), (count,))
        )


class SiteDomain(Domain):
    """The proteins' sites as a mesh of points, so that a state couples only to its own node.

    Attributes:
        densities: For each protein by its name, its density at the sites.
    """

    places = (SITES,)

    def __init__(
        self, problem: Problem, layout: Layout, comm: MPI.Intracomm, constants: Constants
    ) -> None:
        """Share out the sites among the ranks, and create the function of their states."""
        sites = problem.sites
        self._own = own = np.array_split(np.arange(len(sites.nodes)), comm.size)[comm.rank]
        mesh = dolfinx.mesh.create_point_mesh(comm, np.zeros((len(own), 1)))
        super().__init__(problem, mesh, constants)
        self._given = fem.Function(self.totals_space(1 + len(sites.densities)))
        self.set_densities(sites)
        self._area, *densities = self._given
        self.densities = dict(zip(sites.densities, densities, strict=True))

        states = [field.name for field in problem.compartment_fields if field.space == SITES]
        copies, nodes = problem.inputs_of(SITES), sites.nodes[own]
        entries = {name: layout.entries[name][own] for name in states}
        entries |= {name: _entries_at_nodes(problem, layout, name, nodes) for name in copies}
        space = self.totals_space(len(entries) or 1)
        self.functions = [_mapped(space, entries, copies)] if entries else []

    def set_densities(self, sites: Sites) -> None:
        """Put the sites' areas and the proteins' densities into the forms."""
        table = np.column_stack([sites.areas, *sites.densities.values()])
        self._given.x.array[:] = table[self._own].ravel()

    def integral(self, place: str, density: Expr) -> Form:
        """Return the sum over the sites of a density times each site's area."""
        return self._area * density * ufl.dx(domain=self.mesh.ufl_domain(), degree=0)

    def totals_space(self, count: int) -> fem.FunctionSpace:
        """Return the space of vectors with so many components at each site."""
        return fem.functionspace(self.mesh, basix.ufl.element("DG", "point", 0, shape=(count,)))


def create_domains(
    problem: Problem, layout: Layout, comm: MPI.Intracomm, constants: Constants
) -> list[Domain]:
    """Return a domain for each resolved compartment, and one for the sites if there are any."""
    domains: list[Domain] = [
        VolumeDomain(problem, layout, name, comm, constants) for name in problem.volume_meshes
    ]
    return domains + [
        SiteDomain(problem, layout, comm, constants) for _ in problem.case.proteins[:1]
    ]
