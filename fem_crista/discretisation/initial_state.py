"""The initial state, and the unknowns that follow from the others with no time derivative."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy  # loads a subpackage at first use, which most runs never get to
import ufl
from dolfinx import fem

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.diagnostics import Diagnostics
from fem_crista.discretisation.state import UflState
from fem_crista.discretisation.stiffness_check import check_stiffness
from fem_crista.errors import SolverError
from fem_crista.fem.jit_cache import compile_expression
from fem_crista.frames import Floats
from fem_crista.mesh.measures import fill_edge_middles
from fem_crista.problem.start_state import taken_over
from fem_crista.solvers.projection import Projection
from fem_crista.terms.solution import Values

# The relative misfit of the integrals in an energy at which they are consistent.
_CONSISTENT = 1e-9


class ConsistentStates:
    """Finds the algebraic unknowns that belong to a given shape and given fields.

    The bending moment, the chemical potentials and the integrals in an energy have no time
    derivative, so a first state, or one on a new mesh, must satisfy their equations already. Every
    method is collective.
    """

    def __init__(self, state: UflState, diagnostics: Diagnostics) -> None:
        self._state = state
        self._functions = state.functions
        self._diagnostics = diagnostics

    @cached_property
    def _projections(self) -> dict[str, tuple[fem.Function, Projection]]:
        """For each unknown that is dual to another, a function and the solver that fills it."""
        spaces, projections = self._functions.spaces, {}
        for name, unknown in self._state.problem.unknowns.items():
            if unknown.role.dual_to:
                make = spaces.nodal_function if unknown.space == "nodes" else spaces.vertex_function
                function = make(unknown.size) if unknown.size > 1 else make()
                state = replace(self._state, placeholders={name: function})
                residual = state.stationarity(name, ufl.TestFunction(function.function_space))
                projections[name] = function, Projection(residual, function)
        return projections

    def _project_duals(self, reference: Reference, values: Values, drive: float) -> None:
        """Set each dual unknown in `values`, by making the Lagrangian stationary in its primal."""
        spaces = self._functions.spaces
        for name, (function, projection) in self._projections.items():
            self._functions.load(values.flat, drive)
            check_stiffness(self._diagnostics.moduli(), reference.surface)
            stored = values[name].reshape(len(values[name]), -1)
            fixed = self._functions.unknowns.fixed[name].reshape(stored.shape)
            projection.solve(spaces.numbering(function).blocks(np.flatnonzero(fixed.all(axis=1))))
            projected = spaces.get(function)
            stored[: len(projected)] = projected
            stored[fixed != 0] = 0
        # Linear unknowns that were set node by node must be linear again, as after a solve.
        fill_edge_middles(spaces.surface, values.spaces["vertices"])

    def make_consistent(self, reference: Reference, values: Values, drive: float) -> None:
        """Set, in place, the unknowns of a state that follow from the others.

        The integrals in an energy and the dual unknowns depend on each other, weakly. So the
        integrals are found by fixed-point iteration, and by Powell's hybrid method if that is slow.
        """
        problem = self._state.problem
        integrals = [u for u in problem.unknowns.values() if self._diagnostics.is_integral(u.name)]
        if not integrals:
            self._project_duals(reference, values, drive)
            return

        def integrate() -> Floats:
            """Return the stored numbers that the integrals have by their definition."""
            totals = self._diagnostics.by_piece(reference, values.flat, drive)
            return np.ravel([totals[f"{u.name} integrand"] / u.scale for u in integrals])

        def misfit(stored: Floats) -> Floats:
            """Return what the integrals' stored numbers lack, once the duals have followed them."""
            for unknown, row in zip(integrals, stored.reshape(len(integrals), -1), strict=True):
                values[unknown.name][:] = row
            self._project_duals(reference, values, drive)
            return integrate() - stored

        def is_small(error: Floats, stored: Floats) -> bool:
            """Whether the misfit of the integrals is negligible beside their stored numbers."""
            return bool((np.abs(error) <= _CONSISTENT * np.maximum(1, np.abs(stored))).all())

        # An energy may divide by an integral, so one that is still zero keeps its first guess.
        first = np.nan_to_num(integrate(), posinf=0, neginf=0)
        stored = np.where(first != 0, first, np.ravel([values[u.name] for u in integrals]))
        for _ in range(len(integrals) + 1):
            error = misfit(stored)
            if is_small(error, stored):
                return
            stored = stored + np.nan_to_num(error, posinf=0, neginf=0)
        stored = scipy.optimize.root(misfit, stored, tol=_CONSISTENT / 100).x
        if not is_small(misfit(stored), stored):
            labels = ", ".join(dict.fromkeys(unknown.name.split()[0] for unknown in integrals))
            raise SolverError(
                f"The integrals in the energy of {labels} have no finite, consistent values on "
                "this shape. Check that the energy and its slopes are finite there."
            )

    def uniform_state(self, reference: Reference) -> Values:
        """Return the state of uniform initial values, and find the terms' `Data` from it."""
        functions, values = self._functions, self._functions.layout.unpack()
        for name, unknown in self._state.problem.unknowns.items():
            values[name][...] = unknown.initial / unknown.scale
        values.flat[functions.unknowns.fixed.flat != 0] = 0
        for data, function in functions.given.data.values():
            if data.equation is not None:
                self.make_consistent(reference, values, 0.0)
                functions.load(values.flat, 0.0)
                test = ufl.TestFunction(function.function_space)
                Projection(data.equation(self._state, test), function).solve()
        return values

    def initial_state(self, reference: Reference, drive: float) -> Values:
        """Return the state with which a run begins: at rest, or as an earlier run ended."""
        functions, problem = self._functions, self._state.problem
        values = self.uniform_state(reference)
        # Only after the data are found, or a scaffold would hold on to these patterns.
        for term in problem.terms:
            for name, array in term.initial_arrays().items():
                values[name][:] = array
        for name, array in taken_over(problem).items():
            values[name][...] = array
        functions.load(values.flat, drive)
        for term in self._state.terms:
            for name, expression in term.initial_expressions(self._state).items():
                function = functions.spaces.nodal_function()
                function.interpolate(compile_expression(expression, function.function_space))
                values[name][:] = (
                    functions.spaces.get(function)[:, 0] / problem.unknowns[name].scale
                )
        values.flat[functions.unknowns.fixed.flat != 0] = 0
        self.make_consistent(reference, values, drive)
        return values
