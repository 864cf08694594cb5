"""The finite-element functions that hold the unknowns, now and in the two steps before."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.coefficients import Constants
from fem_crista.discretisation.layout import Layout
from fem_crista.discretisation.spaces import Spaces
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.problem.problem import Problem
from fem_crista.terms.solution import Values
from fem_crista.terms.unknowns import Unknown


def _test_scale(unknown: Unknown, problem: Problem) -> float:
    """Return the factor on an unknown's test function that makes its equation a pure number."""
    length, time, energy = problem.scales
    if unknown.solver.test_scale:
        return unknown.solver.test_scale
    return unknown.scale / energy if unknown.role.is_varied else time / (unknown.scale * length**2)


class UnknownFunctions:
    """One vector function for each space, with a component for each unknown of that space.

    Attributes:
        now: The function that Newton's method solves for, by space.
        past: By space, the values one and two steps back. Those of "global" are constants.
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
    ) -> None:
        """Create the functions of the present and two past states, and the Dirichlet conditions."""
        self._layout, self._spaces = layout, spaces
        makers: dict[str, Callable[[int], fem.Function]] = {
            "nodes": spaces.nodal_function,
            "vertices": spaces.vertex_function,
            "global": spaces.global_function,
        }
        used = {space: count for space, count in layout.columns.items() if count}
        self.now = {space: makers[space](count) for space, count in used.items()}
        makers["global"] = lambda count: constant(np.zeros(count))
        self.past = {space: [makers[space](n) for _ in range(2)] for space, n in used.items()}

        unknowns = problem.unknowns
        self.scale = {name: constant(u.scale) for name, u in unknowns.items()}
        self.test_scale = {name: constant(_test_scale(u, problem)) for name, u in unknowns.items()}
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
            self.test_scale[name].value = _test_scale(unknown, problem)

    def local(self, values: Values) -> list[Floats]:
        """Return a state as this rank's array of each function in `now`, ghosts included."""
        return [
            values.spaces[space]
            if space == "global"
            else self._spaces.numbering(function).scatter(values.spaces[space])
            for space, function in self.now.items()
        ]

    def load(self, flat: Floats) -> None:
        """Put a state into the functions `now`."""
        arrays = self.local(self._layout.unpack(flat))
        for function, array in zip(self.now.values(), arrays, strict=True):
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

    def previous(self, space: str) -> Floats:
        """Return this rank's array of one space's unknowns, one step back."""
        holder = self.past[space][0]
        return holder.value if space == "global" else holder.x.array

    def collect(self) -> Values:
        """Return the whole state that the functions `now` hold. This is collective."""
        values = self._layout.unpack()
        for space, function in self.now.items():
            table = function.x.array if space == "global" else self._spaces.get(function)
            values.spaces[space][: len(table)] = table
        if "vertices" in self.now:
            self._spaces.fill_edge_middles(values.spaces["vertices"])
        return values

    def transferred(self, old: Values, transfer: Callable[[Floats], Floats]) -> Values:
        """Return a state of another mesh on this one, given the map of their nodal arrays."""
        values = self._layout.unpack()
        for space in self.now:
            table = old.spaces[space]
            values.spaces[space][:] = table if space == "global" else transfer(table)
        values.flat[self.fixed.flat != 0] = 0
        return values
