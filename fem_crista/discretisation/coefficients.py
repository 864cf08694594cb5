"""The constants and the given functions that the forms read: all that is not an unknown."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from fem_crista.configuration.distributions import Attached
from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.spaces import Spaces
from fem_crista.fem.constants import create_constant
from fem_crista.frames import Floats
from fem_crista.mesh.measures import exact_samples, pieces, split_into_pieces
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem
from fem_crista.terms.form_state import Data


class Constants:
    """Makes the constants of the forms, and can record them in the order in which it makes them.

    Every number in a form is such a constant, so one compiled form serves all values of a case.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, recorded_with: "Constants | None" = None) -> None:
        """Make constants on a mesh. They may join the recordings of another mesh's."""
        self._mesh = mesh
        self._recordings: list[list[fem.Constant]] = (
            recorded_with._recordings if recorded_with else []
        )

    def __call__(self, value: Any) -> fem.Constant:
        """Return a new constant with the value of a number or an array."""
        constant = create_constant(self._mesh, value)
        for recorded in self._recordings:
            recorded.append(constant)
        return constant

    @contextmanager
    def recording(self) -> Iterator[list[fem.Constant]]:
        """Give a list to which each constant that is made within the `with` block is added."""
        self._recordings.append([])
        try:
            yield self._recordings[-1]
        finally:
            self._recordings.pop()


class StepConstants:
    """The constants that change from step to step.

    Attributes:
        bdf: The weights of the new state and the two before it in a time derivative, per the
            problem's time scale.
        per_time: One over that time scale.
        time: In s, at the end of the step.
        drive: f(t).
        drag: The artificial drag on normal motion, which acts only in pseudo-time.
        linearised: 1 while the matrices of a stability analysis are assembled.
        time_scaling: For each unknown with a balance, a factor on its time derivative. At 0 the
            field is at its steady state at once.
    """

    def __init__(self, problem: Problem, constant: Constants) -> None:
        """Create the constants, with the values that they have before the first step."""
        self.bdf = constant(np.zeros(3))
        self.per_time = constant(1 / problem.scales.time)
        self.time = constant(0.0)
        self.drive = constant(0.0)
        self.drag = constant(0.0)
        self.linearised = constant(0.0)
        self.time_scaling = {
            name: constant(1.0) for name, unknown in problem.unknowns.items() if unknown.balance
        }

    def copy_time_derivative(self, other: "StepConstants") -> None:
        """Take the weights of the time derivatives from the constants of another mesh."""
        self.bdf.value[:] = other.bdf.value
        self.per_time.value = other.per_time.value
        for name, constant in self.time_scaling.items():
            constant.value = other.time_scaling[name].value


class ReferenceFields:
    """The constants and functions that depend on the reference configuration, and follow it.

    Attributes:
        director: The unit vector along which each node moves.
        area: That of the whole reference configuration.
        attached: The densities that move with the mesh, as a nodal and a cellwise function with a
            component for each list of proteins. Empty if the case has no list.
        data: Each `Data` of the terms by its name, with the function that holds it over its scale.
    """

    def __init__(
        self, problem: Problem, reference: Reference, spaces: Spaces, constant: Constants
    ) -> None:
        """Create the director, the terms' data and the attached densities on a reference mesh."""
        self._reference = reference
        self._spaces = spaces
        self._constant = constant
        self._measured_constants: list[tuple[fem.Constant, Callable[[Surface], Any]]] = []
        self._measured_fields: list[tuple[fem.Function, Callable[[Reference], Floats]]] = []
        self._in_forms: list[fem.Function] = []  # those that `function_for_a_form` has made
        self._to_reuse: Iterator[fem.Function] = iter(())
        self._indicators: dict[tuple[int, ...], fem.Function] = {}
        self._piece_of_cell = pieces(reference.surface)[reference.surface.cells[:, 0]]
        self._list_count = lists = len(problem.distributions.totals)

        self.area = self.measured_constant(lambda surface: exact_samples(surface).areas.sum())
        self.director = spaces.nodal_function(spaces.dimension)
        self.data: dict[str, tuple[Data, fem.Function]] = {}
        self.set_data(problem)
        self.attached = [spaces.nodal_function(lists), spaces.cell_function(lists)] if lists else []

    def set_data(self, problem: Problem) -> None:
        """Give the function of each of a problem's `Data` its uniform value."""
        for term in problem.terms:
            for data in term.data():
                known = self.data.get(data.name)
                function = known[1] if known else self._spaces.nodal_function()
                function.x.array[:] = data.value / data.scale
                self.data[data.name] = data, function

    def measured_constant(self, measure: Callable[[Surface], Any]) -> fem.Constant:
        """Return a constant that is measured again on each reference configuration."""
        constant = self._constant(measure(self._reference.surface))
        self._measured_constants.append((constant, measure))
        return constant

    def measured_field(self, measure: Callable[[Reference], Floats]) -> fem.Function:
        """Return a nodal vector function that is measured again on each reference configuration."""
        function = self.function_for_a_form(self._spaces.dimension)
        self._spaces.put(function, measure(self._reference))
        self._measured_fields.append((function, measure))
        return function

    def function_for_a_form(self, *shape: int) -> fem.Function:
        """Return a new nodal function, or within `rewriting` the one that the forms have."""
        function = next(self._to_reuse, None)
        if function is None:
            function = self._spaces.nodal_function(*shape)
            self._in_forms.append(function)
        return function

    @contextmanager
    def rewriting(self) -> Iterator[None]:
        """Let the forms be written again, only to read their constants, with no lasting effect."""
        registered = self._measured_constants, self._measured_fields
        self._measured_constants, self._measured_fields = [], []
        # A new function would take another place in the forms' signature.
        self._to_reuse = iter(self._in_forms)
        try:
            yield
        finally:
            self._measured_constants, self._measured_fields = registered
            self._to_reuse = iter(())

    def piece_areas(self) -> fem.Constant:
        """Return a constant with the area of each connected piece of the reference."""
        return self.measured_constant(
            lambda surface: [
                exact_samples(piece).areas.sum() for piece in split_into_pieces(surface)
            ]
        )

    @property
    def piece_count(self) -> int:
        """The number of connected pieces of the mesh."""
        return int(self._piece_of_cell.max()) + 1

    def indicator(self, groups: tuple[int, ...]) -> fem.Function:
        """Return a vector that is 1 in the component of a point's group of pieces, and else 0."""
        if groups not in self._indicators:
            self._indicators[groups] = function = self._spaces.cell_function(max(groups) + 1)
            group_of_cell = np.array(groups)[self._piece_of_cell]
            self._spaces.put(function, np.eye(max(groups) + 1)[group_of_cell])
        return self._indicators[groups]

    @cached_property
    def is_end(self) -> fem.Function:
        """A function that is 1 at the nodes of the open ends, and 0 at all others."""
        surface = self._reference.surface
        function, marks = self._spaces.nodal_function(), np.zeros(len(surface.points))
        for nodes in surface.ends.values():
            marks[nodes] = 1
        self._spaces.put(function, marks)
        return function

    @cached_property
    def attached_at_nodes(self) -> fem.Function:
        """The attached densities at the nodes, as of the last state that was measured."""
        function = self._spaces.nodal_function(self._list_count)
        self._spaces.put(function, self._reference.attached.nodal(self._reference.surface))
        return function

    def set_attached(self, attached: Attached) -> None:
        """Put the densities that move with the mesh into their functions."""
        if self.attached:
            self._spaces.put(self.attached[0], attached.at_nodes)
            self._spaces.put(self.attached[1], attached.in_cells)

    def set_reference(self, reference: Reference) -> None:
        """Measure everything again, on a reference configuration with the same cells."""
        self._reference = reference
        self._spaces.put(self.director, reference.director)
        self.set_attached(reference.attached)
        for constant, measure in self._measured_constants:
            constant.value = measure(reference.surface)
        for function, field in self._measured_fields:
            self._spaces.put(function, field(reference))
