"""The finite-element functions and constants of a problem on one set of cells.

Each unknown is stored over its own scale. The mesh is in nm, from the problem's centre.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from mpi4py import MPI
from ufl.core.expr import Expr

from fem_crista.configuration.distributions import Attached
from fem_crista.fem.calculus import Calculus
from fem_crista.fem.constants import create_constant
from fem_crista.fem.spaces import DofNumbering, create_distributed_mesh
from fem_crista.frames import Floats
from fem_crista.mesh.measures import exact_samples, pieces, quadrature_degree
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference import Reference, TransferMap
from fem_crista.terms.built_in import Unknown

_SPACES = "nodes", "vertices", "global"


@dataclass(frozen=True)
class Values:
    """A state, whole on every rank, as views of one flat array. `values[name]` is one unknown."""

    flat: Floats
    spaces: dict[str, Floats]  # a column for each component; a row for each node, unless global
    indices: dict[str, tuple[str, Any]]

    def __getitem__(self, name: str) -> Floats:
        space, index = self.indices[name]
        return self.spaces[space][..., index]  # a view, even of one number


def _test_scale(unknown: Unknown, problem: Problem) -> float:
    length, time, energy = problem.scales
    usual = unknown.scale / energy if unknown.variational else time / (unknown.scale * length**2)
    return unknown.test_scale or usual


class Functions:
    def __init__(self, problem: Problem, reference: Reference, comm: MPI.Intracomm) -> None:
        self.problem, self.comm, surface = problem, comm, reference.surface
        self.mesh = create_distributed_mesh(comm, surface)
        self.dimension, self._degree = surface.points.shape[1], quadrature_degree(surface)
        self.cells, self._node_count = surface.basix_cells, len(surface.points)
        self._spaces: dict[tuple, fem.FunctionSpace] = {}
        self._numberings: dict[int, DofNumbering] = {}  # by the identity of the space
        self._constants: list[fem.Constant] = []
        self._reference = reference
        self._following: list[tuple[fem.Constant, Callable[[Surface], Any]]] = []
        self._of_the_forms: list[fem.Function] = []
        self._following_fields: list[tuple[fem.Function, Callable[[Reference], Floats]]] = []
        self._to_reuse: Iterator[fem.Function] = iter(())

        # The space of each unknown, and its component there, or its slice of components.
        self.indices: dict[str, tuple[str, Any]] = {}
        self._counts = dict.fromkeys(_SPACES, 0)
        for name, unknown in problem.unknowns.items():
            first = self._counts[unknown.space]
            self._counts[unknown.space] = stop = first + unknown.size
            # Multipliers come in any number, and so are always vectors.
            scalar = unknown.size == 1 and (unknown.space != "global" or unknown.evolves)
            self.indices[name] = unknown.space, first if scalar else slice(first, stop)
        makers: tuple[Callable[[int], fem.Function], ...] = (
            self.nodal_function,
            self._vertex_function,
            self.global_function,
        )
        counted = zip(self._counts.items(), makers, strict=True)
        self.now = {space: make(count) for (space, count), make in counted if count}
        self.past = [self.nodal_function(self._counts["nodes"]) for _ in range(2)]
        self.global_past = [self.constant(np.zeros(self._counts["global"])) for _ in range(2)]

        unknowns = problem.unknowns
        self.scale = {name: self.constant(u.scale) for name, u in unknowns.items()}
        self.test_scale = {n: self.constant(_test_scale(u, problem)) for n, u in unknowns.items()}
        # A factor on the time derivative of each conserved unknown. At 0 it is steady at once.
        self.time_scaling = {
            name: self.constant(1.0) for name, u in unknowns.items() if u.conserved
        }
        self.bdf, self.drive = self.constant(np.zeros(3)), self.constant(0.0)
        self.drag = self.constant(0.0)  # on normal motion; only on the way to a steady state
        self.linearised = self.constant(0.0)  # 1 in the matrices of a steady state
        self.time = self.constant(0.0)  # in s, at the end of the step
        self.per_time = self.constant(1 / problem.scales.time)
        self.reference_area = self.following(lambda surface: exact_samples(surface).areas.sum())
        self.director = self.nodal_function(self.dimension)
        self.data = {
            d.name: (d, self.nodal_function()) for t in problem.built_ins for d in t.data()
        }
        for data, function in self.data.values():
            function.x.array[:] = data.value / data.scale
        lists, piece = len(problem.distributions.totals), pieces(surface)[surface.cells[:, 0]]
        self.attached = [make(lists) for make in (self.nodal_function, self.cell_function) if lists]
        self._piece, self._indicators = piece, dict[tuple[int, ...], fem.Function]()
        self._fix(reference)

    def constant(self, value: Any) -> fem.Constant:
        self._constants.append(create_constant(self.mesh, value))
        return self._constants[-1]

    @contextmanager
    def recording(self) -> Iterator[list[fem.Constant]]:
        """In the end the list holds the constants that were made meanwhile."""
        self._constants = made = list[fem.Constant]()
        try:
            yield made
        finally:
            self._constants = []

    @contextmanager
    def rehearsing(self, problem: Problem) -> Iterator[list[fem.Constant]]:
        """The same, for forms that are written only to learn the constants of another problem."""
        own = self.problem, self._following, self._following_fields
        self.problem, self._following, self._following_fields = problem, [], []
        # A new function would take another place in the forms' signature.
        self._to_reuse = iter(self._of_the_forms)
        try:
            with self.recording() as made:
                yield made
        finally:
            self.problem, self._following, self._following_fields = own
            self._to_reuse = iter(())

    def set_problem(self, problem: Problem) -> None:
        """One with the same unknowns."""
        self.problem, self.per_time.value = problem, 1 / problem.scales.time
        for name, unknown in problem.unknowns.items():
            self.scale[name].value = unknown.scale
            self.test_scale[name].value = _test_scale(unknown, problem)
        for data in (data for term in problem.built_ins for data in term.data()):
            self.data[data.name] = data, (function := self.data[data.name][1])
            function.x.array[:] = data.value / data.scale

    def following(self, measure: Callable[[Surface], Any]) -> fem.Constant:
        """A constant that is measured again on each reference configuration."""
        self._following.append((self.constant(measure(self._reference.surface)), measure))
        return self._following[-1][0]

    def following_field(self, measure: Callable[[Reference], Floats]) -> fem.Function:
        """The same, of a vector at each node."""
        function = self.function_for_a_form(self.dimension)
        self.put(function, measure(self._reference))
        self._following_fields.append((function, measure))
        return function

    def function_for_a_form(self, *shape: int) -> fem.Function:
        """A new nodal one, but in a rehearsal that which the forms already have."""
        if (function := next(self._to_reuse, None)) is None:
            self._of_the_forms.append(function := self.nodal_function(*shape))
        return function

    @cached_property
    def is_end(self) -> fem.Function:
        function, marks = self.nodal_function(), np.zeros(self._node_count)
        for nodes in self._reference.surface.ends.values():
            marks[nodes] = 1
        self.put(function, marks)
        return function

    @cached_property
    def thinned(self) -> fem.Function:
        """The attached densities at the nodes, as of the last state that was measured."""
        function = self.nodal_function(len(self.problem.distributions.totals))
        self.put(function, self._reference.attached.nodal(self._reference.surface))
        return function

    def function_for(self, name: str) -> fem.Function:
        """One that holds this unknown alone, which is not global."""
        unknown = self.problem.unknowns[name]
        shape = [unknown.size] * (unknown.size > 1)
        return (self.nodal_function if unknown.space == "nodes" else self._vertex_function)(*shape)

    def calculus(self, displacement: Expr | None = None) -> Calculus:
        return Calculus(self.mesh.ufl_domain(), self._degree, displacement)

    def global_function(self, size: int) -> fem.Function:
        element = basix.ufl.real_element(self.mesh.basix_cell(), (size,))
        return fem.Function(fem.functionspace(self.mesh, element))

    def _function(self, element: tuple, rows_of_cells: np.ndarray) -> fem.Function:
        if element not in self._spaces:
            self._spaces[element] = space = fem.functionspace(self.mesh, element)
            self._numberings[id(space)] = DofNumbering(space, rows_of_cells)
        return fem.Function(self._spaces[element])

    def nodal_function(self, *shape: int) -> fem.Function:
        return self._function(("Lagrange", 2, shape), self.cells)

    def _vertex_function(self, size: int) -> fem.Function:
        return self._function(("Lagrange", 1, (size,)), self.cells[:, : self.dimension])

    def cell_function(self, size: int) -> fem.Function:
        return self._function(("DG", 0, (size,)), np.arange(len(self.cells))[:, None])

    def indicator(self, groups: tuple[int, ...]) -> fem.Function:
        """A vector that is 1 in the component of a point's group of pieces, and 0 in the others."""
        if groups not in self._indicators:
            self._indicators[groups] = function = self.cell_function(max(groups) + 1)
            self.put(function, np.eye(max(groups) + 1)[np.array(groups)[self._piece]])
        return self._indicators[groups]

    def in_piece(self) -> fem.Function | None:
        """For each of several pieces, 1 on it and 0 on the others."""
        return self.indicator(tuple(range(self._piece.max() + 1))) if self._piece.any() else None

    def numbering(self, function: fem.Function) -> DofNumbering:
        return self._numberings[id(function.function_space)]

    def put(self, function: fem.Function, whole: Floats) -> None:
        function.x.array[:] = self.numbering(function).scatter(whole)

    def get(self, function: fem.Function) -> Floats:
        return self.numbering(function).gather(function.x.array)

    def _fix(self, reference: Reference) -> None:
        self.fixed, now = self.unpack(), self.now["nodes"]
        for name, nodes, part in (
            row for t in self.problem.built_ins for row in t.fixed(reference)
        ):
            self.fixed[name].reshape(self._node_count, -1)[nodes, part] = 1
        fixed = self.fixed.spaces["nodes"]
        dofs = np.flatnonzero(self.numbering(now).scatter(fixed)).astype(np.int32)
        count, space = fixed.shape[1], now.function_space
        self.bcs = [
            fem.dirichletbc(0.0, dofs[dofs % count == i], space.sub(int(i)))
            if count > 1
            else fem.dirichletbc(fem.Function(space), dofs)
            for i in np.flatnonzero(fixed.any(axis=0))
        ]

    def set_attached(self, attached: Attached) -> None:
        for function, density in zip(
            self.attached, (attached.at_nodes, attached.in_cells), strict=False
        ):
            self.put(function, density)

    def set_reference(self, reference: Reference) -> None:
        """One that has this object's cells."""
        self._reference, geometry = reference, self.mesh.geometry
        points = reference.surface.points - self.problem.volume.centre
        geometry.x[:, : self.dimension] = points[geometry.input_global_indices]
        self.put(self.director, reference.director)
        self.set_attached(reference.attached)
        for constant, measure in self._following:
            constant.value = measure(reference.surface)
        for function, field in self._following_fields:
            self.put(function, field(reference))

    def unpack(self, flat: Floats | None = None) -> Values:
        """With no argument, a state of zeros."""
        nodal, linear, others = self._counts.values()
        stops = np.cumsum([self._node_count * nodal, self._node_count * linear, others])
        flat = np.zeros(stops[-1]) if flat is None else flat
        *tables, numbers, _ = np.split(flat, stops)
        parts = [
            table.reshape(self._node_count, len(table) // self._node_count) for table in tables
        ]
        return Values(flat, dict(zip(_SPACES, [*parts, numbers], strict=True)), self.indices)

    def carried(self, old: Values, carry: TransferMap) -> Values:
        """From another reference configuration."""
        values = self.unpack()
        for space in self.now:
            values.spaces[space][:] = (np.copy if space == "global" else carry)(old.spaces[space])
        values.flat[self.fixed.flat != 0] = 0
        return values

    def local(self, values: Values) -> list[Floats]:
        """This rank's array of each function in `now`."""
        return [
            values.spaces[space]
            if space == "global"
            else self.numbering(f).scatter(values.spaces[space])
            for space, f in self.now.items()
        ]

    def load(self, flat: Floats, drive: float | None = None) -> None:
        for function, array in zip(self.now.values(), self.local(self.unpack(flat)), strict=True):
            function.x.array[:] = array
        if drive is not None:
            self.drive.value = drive

    def collect(self) -> Values:
        values = self.unpack()
        for space, function in self.now.items():
            found = function.x.array if space == "global" else self.get(function)
            values.spaces[space][: len(found)] = found
        if "vertices" in self.now:
            linear, (vertices, middles) = (
                values.spaces["vertices"],
                np.hsplit(self.cells, [self.dimension]),
            )
            ends = [[0, 1]] if self.dimension == 2 else [[1, 2], [0, 2], [0, 1]]
            linear[middles] = linear[vertices[:, ends]].mean(axis=2)
        return values
