"""The finite-element functions that hold the unknowns, now and in the two steps before."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.coefficients import Constants
from fem_crista.discretisation.domains import MappedFunction
from fem_crista.discretisation.layout import Layout
from fem_crista.discretisation.mouth_ties import MouthTies
from fem_crista.discretisation.spaces import Spaces
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.measures import fill_edge_middles
from fem_crista.problem.problem import Problem
from fem_crista.solvers.system import owned_size
from fem_crista.solvers.ties import HELD, Ties
from fem_crista.terms.solution import Values
from fem_crista.terms.unknowns import Unknown


def equation_scale(unknown: Unknown, problem: Problem) -> float:
    """Return the factor on an unknown's test function that makes its equation a pure number."""
    length, time, energy = problem.scales
    if unknown.solver.test_scale:
        return unknown.solver.test_scale
    if unknown.role.is_varied:
        return unknown.scale / energy
    return time / (unknown.scale * length**unknown.dimensions)


class UnknownFunctions:
    """The functions of all unknowns.

    The membrane has one vector function for each of its spaces, with a component for each unknown
    of that space. The functions of the other meshes, and any copies, are `mapped`.

    Attributes:
        now: The membrane's function that Newton's method solves for, by space.
        past: By space, the values one and two steps back. Those of "global" are constants.
        mapped: The further functions.
        solved_for: Those of `now`, and then those of `mapped`, in the order of the solver.
        scale: Each unknown's scale as a constant.
        test_scale: The factor on each unknown's test function, as a constant.
        fixed: A state that is 1 where a Dirichlet condition holds, and else 0.
        bcs: Those conditions, for DOLFINx.
    """

    def __init__(
        self,
        problem: Problem,
        reference: Reference,
        layout: Layout,
        spaces: Spaces,
        constant: Constants,
        mapped: list[MappedFunction],
    ) -> None:
        """Create the functions of the present and two past states, and the Dirichlet conditions."""
        self._layout, self._spaces = layout, spaces
        makers: dict[str, Callable[[int], fem.Function]] = {
            "nodes": spaces.nodal_function,
            "vertices": spaces.vertex_function,
            "global": spaces.global_function,
        }
        used = {space: layout.columns[space] for space in makers if layout.columns[space]}
        self.now = {space: makers[space](count) for space, count in used.items()}
        makers["global"] = lambda count: constant(np.zeros(count))
        self.past = {space: [makers[space](n) for _ in range(2)] for space, n in used.items()}
        self.mapped = mapped
        self.solved_for = [*self.now.values(), *(function.now for function in mapped)]

        unknowns = problem.unknowns
        self.scale = {name: constant(u.scale) for name, u in unknowns.items()}
        self.test_scale = {
            name: constant(equation_scale(u, problem)) for name, u in unknowns.items()
        }
        self.fixed = self._fixed_entries(problem, reference)
        self.bcs = [bc for space in used if space != "global" for bc in self._conditions(space)]

    def _fixed_entries(self, problem: Problem, reference: Reference) -> Values:
        """Return a state that is 1 wherever a term asks for a Dirichlet condition."""
        fixed = self._layout.unpack()
        for term in problem.terms:
            for name, nodes, components in term.fixed(reference):
                if problem.unknowns[name].space == "global":
                    raise InputError(
                        f"{problem.case.origin}: {term.label}: {name} is global, and so cannot be "
                        "fixed at nodes. Give it an equation."
                    )
                fixed[name].reshape(self._layout.node_count, -1)[nodes, components] = 1
        return fixed

    def _conditions(self, space_name: str) -> list[fem.DirichletBC]:
        """Return a zero Dirichlet condition for each component of a space that has any."""
        function, fixed = self.now[space_name], self.fixed.spaces[space_name]
        space, count = function.function_space, fixed.shape[1]
        dofs = np.flatnonzero(self._spaces.numbering(function).scatter(fixed)).astype(np.int32)
        components = np.flatnonzero(fixed.any(axis=0)).tolist()
        if count == 1:  # such a space has no subspace
            return [fem.dirichletbc(fem.Function(space), dofs) for _ in components]
        return [fem.dirichletbc(0.0, dofs[dofs % count == i], space.sub(i)) for i in components]

    def set_scales(self, problem: Problem) -> None:
        """Take the scales of a problem that has the same unknowns, and other parameter values."""
        for name, unknown in problem.unknowns.items():
            self.scale[name].value = unknown.scale
            self.test_scale[name].value = equation_scale(unknown, problem)

    def local(self, values: Values) -> list[Floats]:
        """Return a state as this rank's array of each function `solved_for`, ghosts included."""
        on_membrane = [
            values.spaces[space]
            if space == "global"
            else self._spaces.numbering(function).scatter(values.spaces[space])
            for space, function in self.now.items()
        ]
        return on_membrane + [values.flat[function.entries] for function in self.mapped]

    def position(self, name: str) -> tuple[int, int, Any]:
        """Return an unknown's function in `solved_for`, that one's components, and its own."""
        space, index = self._layout.indices[name]
        if space in self.now:
            return list(self.now).index(space), self._layout.columns[space], index
        for number, function in enumerate(self.mapped, len(self.now)):
            if name not in function.copies and name in function.names:
                return number, len(function.names), function.names.index(name)
        raise KeyError(name)

    def ties(self, at_mouth: MouthTies) -> Ties | None:
        """Return the ties of the copies and of a free mouth, or None if there are none."""
        if not self.mapped and np.array_equal(at_mouth.masters, self._layout.entries.flat):
            return None
        is_copy = [np.zeros(len(function.x.array), dtype=bool) for function in self.now.values()]
        is_copy += [function.is_copy for function in self.mapped]
        sizes = [owned_size(function) for function in self.solved_for]
        entries, copies = (
            np.concatenate([array[:size] for array, size in zip(arrays, sizes, strict=True)])
            for arrays in (self.local(self._layout.entries), is_copy)
        )
        # A Dirichlet row must stay as it is, so a copy adds nothing to it.
        masters = np.where(
            copies & (self.fixed.flat[entries] != 0), HELD, at_mouth.masters[entries]
        )
        is_free = ~copies & (masters == entries)
        return Ties(masters, is_free, at_mouth.held[entries], self._spaces.comm)

    def load(self, flat: Floats) -> None:
        """Put a state into the functions that are solved for."""
        arrays = self.local(self._layout.unpack(flat))
        for function, array in zip(self.solved_for, arrays, strict=True):
            function.x.array[:] = array

    def load_past(self, past: Sequence[Floats]) -> None:
        """Put the states of one and two steps back, which are the first two given, into `past`."""
        for age, flat in enumerate(past[:2]):
            tables = self._layout.unpack(flat).spaces
            for space, holders in self.past.items():
                if space == "global":
                    holders[age].value[:] = tables[space]
                else:
                    self._spaces.put(holders[age], tables[space])
            for function in self.mapped:
                function.past[age].x.array[:] = flat[function.entries]

    def previous(self) -> list[Floats]:
        """Return this rank's array of each function `solved_for`, one step back."""
        on_membrane = [
            holders[0].value if space == "global" else holders[0].x.array
            for space, holders in self.past.items()
        ]
        return on_membrane + [function.past[0].x.array for function in self.mapped]

    def collect(self) -> Values:
        """Return the whole state that the functions hold. This is collective."""
        values = self._layout.unpack()
        for space, function in self.now.items():
            table = function.x.array if space == "global" else self._spaces.get(function)
            values.spaces[space][: len(table)] = table
        if "vertices" in self.now:
            fill_edge_middles(self._spaces.surface, values.spaces["vertices"])
        for mapped in self.mapped:
            own = np.flatnonzero(~mapped.is_copy[: owned_size(mapped.now)])
            part = mapped.entries[own], mapped.now.x.array[own]
            for entries, numbers in self._spaces.comm.allgather(part):
                values.flat[entries] = numbers
        return values

    def transferred(self, old: Values, transfer: Callable[[Floats], Floats]) -> Values:
        """Return a state of another mesh on this one, given the map of their nodal arrays."""
        values = self._layout.unpack()
        for space, table in old.spaces.items():
            is_nodal = space in self.now and space != "global"
            if table.size:
                values.spaces[space][:] = transfer(table) if is_nodal else table
        values.flat[self.fixed.flat != 0] = 0
        return values
