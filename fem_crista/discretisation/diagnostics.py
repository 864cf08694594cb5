"""The measurement of a state: its integrals, its nodal moduli and the forces on its supports."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_crista.configuration.ends import column_name
from fem_crista.configuration.reference import Reference
from fem_crista.discretisation import forms
from fem_crista.discretisation.domain_forms import DomainState, DomainTotals
from fem_crista.discretisation.state import UflState
from fem_crista.fem.jit_cache import compile_expression, compile_form
from fem_crista.frames import Floats, Indices
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import pieces
from fem_crista.mesh.surface import Surface
from fem_crista.solvers.projection import Projection
from fem_crista.symbolic import Expr
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SHAPE


def support_sums(reference: Reference, total: Callable[[Indices], Floats]) -> dict[str, float]:
    """Return the history's columns of the forces on each end and on a held tip.

    `total` returns the force vector on a set of nodes.
    """
    supports = dict(reference.surface.ends)
    if len(reference.held):
        supports["tip"] = reference.held
    axes = {"z": 1} if reference.surface.is_meridian else {"x": 0, "y": 1, "z": 2}
    columns: dict[str, float] = {}
    for name, nodes in supports.items():
        force = total(nodes)
        columns |= {f"{column_name(name)}_force_{a}_pN": float(force[i]) for a, i in axes.items()}
    return columns


class _Formulas(NamedTuple):
    """The UFL of what is measured. A rigid shape has only the `densities`."""

    densities: dict[str, Expr]
    nodal: Expr | None = None  # the vector of κ, σ, C0 and any applied moment
    forces: ufl.Form | None = None


class Diagnostics:
    """Compiles the forms that measure a state, and evaluates them. Every method is collective."""

    def __init__(self, state: UflState, domain_states: list[DomainState]) -> None:
        """Compile the integrals, the forces on the ends and the nodal outputs of a state."""
        self._state, self._functions = state, state.functions
        self._spaces = spaces = state.functions.spaces
        is_held = state.problem.moves and state.problem.surface.ends
        self._shift = spaces.nodal_function(spaces.dimension) if is_held else None
        self._densities, nodal, forces = self.formulas(state)
        self._totals = self._integrals(spaces.global_function(len(self._densities)))
        self._domain_totals = [DomainTotals(each) for each in domain_states]
        self._forces = None if forces is None else compile_form(forces)
        if nodal is not None:
            self._nodal = spaces.nodal_function(len(nodal))
            self._nodal_expression = compile_expression(nodal, self._nodal.function_space)

    def formulas(self, state: UflState) -> _Formulas:
        """Write the UFL of the totals, of the moduli at the nodes, and of the supports' forces."""
        densities = forms.totals(state)
        if not state.problem.moves:
            return _Formulas(densities)
        at_nodes = replace(state, at_nodes=True)
        nodal = [*at_nodes.moduli._replace(tension=at_nodes.tension)]
        if not isinstance(at_nodes.applied_moment, int):
            nodal.append(at_nodes.applied_moment)
        forces = None if self._shift is None else forms.support_forces(state, self._shift)
        return _Formulas(densities, ufl.as_vector(nodal), forces)

    def is_integral(self, name: str) -> bool:
        """Whether an unknown is defined as an integral, whose total is then "<name> integrand"."""
        return f"{name} integrand" in self._densities

    def _integrals(self, into: fem.Function) -> fem.Form:
        """Return the form whose vector holds all totals, globally or by cell as `into` does."""
        test, names = ufl.TestFunction(into.function_space), list(self._densities)
        form = self._state.surface.integral(
            ufl.dot(ufl.as_vector([*self._densities.values()]), test)
        )
        for name, density in forms.totals_at_ends(self._state).items():
            tested = density * test[names.index(name)]
            form += self._state.reference.end_integral(tested, self._functions.given.is_end)
        return compile_form(form)

    def _nodal_moduli(self) -> tuple[Moduli, Floats | float]:
        """Return κ, σ and C0, and the applied moment, at the nodes of the loaded state."""
        if not self._state.problem.moves:
            return Moduli(*np.zeros((3, 0))), 0.0
        self._nodal.interpolate(self._nodal_expression)
        kappa, sigma, spontaneous, *applied = self._spaces.get(self._nodal).T
        return Moduli(kappa, sigma, spontaneous), applied[0] if applied else 0.0

    def moduli(self) -> Moduli:
        """Return κ, σ and C0 at the nodes of the loaded state, which may be a Newton iterate."""
        return self._nodal_moduli()[0]

    def _sums(self) -> dict[str, float]:
        """Return the totals of the loaded state."""
        local = fem.assemble_vector(self._totals).array.copy()
        sums = self._spaces.comm.allreduce(local, MPI.SUM)
        return dict(zip(self._densities, sums.tolist(), strict=True))

    def _sums_of_all_meshes(self) -> dict[str, float]:
        """Return the loaded state's totals, with what the volumes and the sites add to them."""
        totals = self._sums()
        for field in self._state.problem.compartment_fields:
            for table in "amount", "net", "gross":
                totals.setdefault(f"{field.name} {table}", 0.0)
        for of_domain in self._domain_totals:
            for name, total in of_domain.assemble().items():
                totals[name] = totals.get(name, 0.0) + total
        return totals

    @cached_property
    def _totals_by_cell(self) -> tuple[fem.Function, fem.Form]:
        """A function for each cell's totals, and the form that fills it."""
        sums = self._spaces.cell_function(len(self._densities))
        return sums, self._integrals(sums)

    def by_piece(self, reference: Reference, flat: Floats, drive: float) -> dict[str, Floats]:
        """Return each total over the membrane, as an array with an entry for each of its pieces."""
        self._functions.load(flat, drive)
        piece = pieces(reference.surface)[reference.surface.cells[:, 0]]
        if not piece.any():
            return {name: np.array([total]) for name, total in self._sums().items()}
        return {name: np.bincount(piece, row) for name, row in self._sums_by_cell().items()}

    def _sums_by_cell(self) -> dict[str, Floats]:
        """Return each total of the loaded state over each cell of the membrane."""
        sums, form = self._totals_by_cell
        sums.x.array[:] = fem.assemble_vector(form).array
        return dict(zip(self._densities, self._spaces.get(sums).T, strict=True))

    def by_cell(self, solution: Solution) -> dict[str, Floats]:
        """Return each total over the membrane, as an array with an entry for each of its cells."""
        self._functions.load(solution.flat, solution.drive)
        return self._sums_by_cell()

    def _support_forces(self, reference: Reference) -> dict[str, float]:
        """Return the forces that the supports exert in the loaded state, by their output names."""
        if self._forces is None or self._shift is None:
            return {}
        numbering = self._spaces.numbering(self._shift)
        work = fem.assemble_vector(self._forces).array.reshape(-1, self._spaces.dimension)
        local = support_sums(reference, lambda nodes: work[numbering.blocks(nodes)].sum(axis=0))
        sums = self._spaces.comm.allreduce(np.array([*local.values()]), MPI.SUM)
        return dict(zip(local, sums.tolist(), strict=True))

    def surface(self, reference: Reference, flat: Floats) -> Surface:
        """Return the displaced mesh of a state."""
        problem = self._state.problem
        if not problem.moves:
            return reference.surface
        shape = self._functions.layout.unpack(flat)[SHAPE]
        return reference.displaced(shape * problem.scales.length)

    def _fixed_fractions(self, reference: Reference, surface: Surface) -> dict[str, Floats]:
        """Return each fixed species' fraction at the nodes, as thinned by the mesh's stretching.

        It is also loaded for the nodal moduli, which cannot find the stretch by themselves.
        """
        distributions = self._state.problem.distributions
        if not distributions.fixed_fractions:
            return {}
        thinned = reference.attached.stretched(reference.surface, surface).nodal(surface)
        self._spaces.put(self._functions.given.attached_at_nodes, thinned)
        return {
            name: thinned[:, distributions.column(name)] for name in distributions.fixed_fractions
        }

    def solution(self, reference: Reference, flat: Floats, drive: float) -> Solution:
        """Return a state with all that is measured on it."""
        self._functions.load(flat, drive)
        stored, surface = self._functions.layout.unpack(flat), self.surface(reference, flat)
        unknowns = self._state.problem.unknowns
        attached = self._fixed_fractions(reference, surface)
        moduli, applied_moment = self._nodal_moduli()
        return Solution(
            reference=reference,
            stored=stored,
            drive=drive,
            values={name: unknown.value(stored[name]) for name, unknown in unknowns.items()},
            surface=surface,
            moduli=moduli,
            applied_moment=applied_moment,
            attached=attached,
            totals=self._sums_of_all_meshes(),
            forces=self._support_forces(reference),
        )

    @cached_property
    def _output_projection(self) -> tuple[fem.Function, Projection]:
        """A function for the terms' outputs, and the L² projection that fills it."""
        formulas = [self._densities[f"{name} output"] for name in self._state.problem.output_units]
        function = self._spaces.nodal_function(len(formulas))
        test = ufl.TestFunction(function.function_space)
        residual = self._state.surface.integral(ufl.dot(ufl.as_vector(formulas) - function, test))
        return function, Projection(residual, function)

    def outputs(self, solution: Solution) -> dict[str, Floats]:
        """Return each `Output` of the terms at the nodes, by its name, as an L² projection."""
        names = self._state.problem.output_units
        if not names:
            return {}
        function, projection = self._output_projection
        self._functions.load(solution.flat, solution.drive)
        projection.solve()
        return dict(zip(names, self._spaces.get(function).T, strict=True))
