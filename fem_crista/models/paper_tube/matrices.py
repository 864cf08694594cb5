"""The linear tube as matrices, in scaled variables:

mass h' + (diffusion + f sink) h = f supply,        or h = f prescribed
damping y' + stiffness y + coupling h = 0,          y = (u, m, v_s)
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.fem.calculus import Calculus
from fem_crista.fem.constants import create_constant
from fem_crista.fem.jit_cache import compile_form
from fem_crista.fem.spaces import create_distributed_mesh
from fem_crista.frames import Floats, Indices
from fem_crista.models.paper_tube import equations
from fem_crista.problem.problem import Problem, Scales
from fem_crista.solvers.direct_solver import create_lu_solver, solve
from fem_crista.terms.material import material
from fem_crista.terms.placement import bell
from fem_crista.terms.protons import Protons, exchange

DEGREE = 4
_QUADRATURE = 15


def _matrix(form: ufl.Form) -> PETSc.Mat:
    matrix = assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def _index_set(indices: Indices) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)


class TubeMatrices:
    """A tube has under a thousand unknowns, so each rank solves all of it."""

    def __init__(self, problem: Problem) -> None:
        scales, self.density = problem.scales, problem.term(Protons).typical  # the unit of h
        mesh = create_distributed_mesh(MPI.COMM_SELF, problem.surface)
        mesh.geometry.x[:] /= scales.length
        self.element = basix.ufl.element("Lagrange", "interval", DEGREE)
        self._space = fem.functionspace(mesh, self.element)
        self._surface = Calculus(mesh.ufl_domain(), _QUADRATURE)
        # The nodes of each cell, with the cells in order along the tube.
        self.cell_nodes: Indices = self._space.dofmap.list[
            np.argsort(mesh.topology.original_cell_index)
        ]
        self._assemble_protons(problem, scales)
        self._assemble_mechanics(problem, scales)

    def _constant(self, value: float | Floats) -> fem.Constant:
        return create_constant(self._space.mesh, value)

    def _assemble_protons(self, problem: Problem, scales: Scales) -> None:
        surface, case, protons = self._surface, problem.case, problem.term(Protons)
        h, test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self.mass = _matrix(surface.integral(h * test))
        self.sink, self.diffusion = self.mass.duplicate(), self.mass.duplicate()
        self.supply, self.prescribed = self.mass.createVecs()
        self.diffuses = bool(case.protons and case.protons.diffusivity)
        if case.protons and case.protons.prescribed:
            field = protons.prescribed(
                self._constant(scales.length) * surface.height, self._constant
            )
            field *= self._constant(1 / self.density)
            load = assemble_vector(compile_form(surface.integral(field * test)))
            solve(create_lu_solver(self.mass, pivoting=False), load, self.prescribed)
        elif case.protons and case.protons.diffusivity:
            diffusivity = self._constant(case.protons.diffusivity * scales.time / scales.length**2)
            self.diffusion = _matrix(
                surface.integral(diffusivity * ufl.dot(surface.grad(h), surface.grad(test)))
            )
        self.baseline = protons.baseline / self.density
        self.source_total = protons.source * scales.time / (self.density * scales.length**2)

        # Source and sink are linear in a band's density, so one form serves all bands.
        position, width, one = self._constant(0.0), self._constant(1.0), self.mass.createVecRight()
        one.set(1.0)
        weighted = compile_form(surface.integral(bell(surface.height, position, width) * h * test))
        for band in problem.distributions.bands:
            position.value, width.value = band.position / scales.length, band.width / scales.length
            density = assemble_matrix(weighted)
            density.assemble()
            load = density * one
            source, sink = (
                band.total * np.eye(2)[band.column] * scales.time / scales.length**2 / load.sum()
            )
            self.sink.axpy(sink, density)
            self.supply.axpy(exchange(source / self.density, sink, self.baseline, 0), load)

    def _assemble_mechanics(self, problem: Problem, scales: Scales) -> None:
        membrane, radius, mesh = material(problem.case), scales.length, self._space.mesh
        per_h = self.density / membrane.reference if membrane.reference else 0.0
        constants = equations.TubeConstants(
            self._constant(membrane.reduced_curvature(radius)),
            self._constant(membrane.shear_viscosity / membrane.bulk_viscosity),
            self._constant(per_h * membrane.flow_coupling(radius) / scales.tension),
            self._constant(per_h * membrane.moment_coupling(radius) * radius / scales.energy),
        )
        space = fem.functionspace(mesh, basix.ufl.blocked_element(self.element, shape=(3,)))
        (u, m, v_s), test = ufl.TrialFunction(space), ufl.TestFunction(space)
        dx, ds = ufl.dx(degree=2 * DEGREE), ufl.ds(degree=1)
        none = self._constant(0.0) * u
        stiffness = _matrix(
            (
                equations.elastic(u, m, test, constants)
                + equations.viscous(none, v_s, test, constants)
            )
            * dx
            + equations.paper_end(u, test, equations.outwards(mesh.ufl_domain()), constants) * ds
        )
        damping = _matrix(equations.viscous(u, none, test, constants) * dx)
        coupling = _matrix(equations.coupling(ufl.TrialFunction(self._space), test, constants) * dx)

        assert np.array_equal(space.dofmap.list, self._space.dofmap.list)
        tested, self.unknowns = self._selection(problem, self.mass.size[0])
        rows, columns = _index_set(tested), _index_set(self.unknowns)
        self._unconstrained = stiffness, damping
        self.stiffness = stiffness.createSubMatrix(rows, columns)
        self.damping = damping.createSubMatrix(rows, columns)
        self.coupling = coupling.createSubMatrix(rows)

    def _selection(self, problem: Problem, nodes: int) -> tuple[Indices, Indices]:
        """The equations and the unknowns that the end conditions leave.

        An essential condition drops an unknown and, as a rule, the equation tested there. A
        `paper` end fixes both v_s and its stress and leaves the moment free: it keeps the
        tangential equation, and drops the definition of the moment instead.
        """
        u, m, v_s = range(3)
        fixed = {"paper": [v_s], "mirror": [v_s], "clamped": [u, v_s], "hinged": [u, m, v_s]}
        dropped = fixed | {"paper": [m]}
        equations, unknowns = np.ones((2, nodes, 3), dtype=bool)
        for node, name in ((self.cell_nodes[0, 0], "junction"), (self.cell_nodes[-1, 1], "tip")):
            equations[node, dropped[problem.ends.conditions[name]]] = False
            unknowns[node, fixed[problem.ends.conditions[name]]] = False
        return np.flatnonzero(equations), np.flatnonzero(unknowns)

    def tangential_part(self) -> tuple[PETSc.Mat, PETSc.Mat, Indices]:
        """The tangential equation's matrices for v_s and v_n at the inner nodes, and those."""
        (stiffness, damping), free = self._unconstrained, self.unknowns[self.unknowns % 3 == 2]
        inner, u = _index_set(free), _index_set(3 * np.arange(self.mass.size[0]))
        return stiffness.createSubMatrix(inner, inner), damping.createSubMatrix(inner, u), free // 3

    def expand(self, y: np.ndarray) -> np.ndarray:
        """u, m and v_s at all nodes, as three rows."""
        full = np.zeros(3 * self.mass.size[0], dtype=y.dtype)
        full[self.unknowns] = y
        return full.reshape(-1, 3).T
