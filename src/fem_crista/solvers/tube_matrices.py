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

from fem_crista.case.material import material
from fem_crista.frames import Floats, Indices
from fem_crista.geometry.building import Layout
from fem_crista.physics import protons, tube
from fem_crista.physics.calculus import Calculus
from fem_crista.solvers.compiling import compiled
from fem_crista.solvers.factorising import factorised, solve
from fem_crista.solvers.proton_inputs import prescribed_field
from fem_crista.solvers.scales import Scales
from fem_crista.solvers.spaces import distributed_mesh

DEGREE = 4
_QUADRATURE = 15


def _matrix(form: ufl.Form) -> PETSc.Mat:
    matrix = assemble_matrix(compiled(form))
    matrix.assemble()
    return matrix


def _index_set(indices: Indices) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)


class TubeMatrices:
    """A tube has under a thousand unknowns, so each rank solves all of it."""

    def __init__(self, layout: Layout, scales: Scales) -> None:
        mesh = distributed_mesh(MPI.COMM_SELF, layout.surface)
        mesh.geometry.x[:] /= scales.length
        self.element = basix.ufl.element("Lagrange", "interval", DEGREE)
        self._space = fem.functionspace(mesh, self.element)
        self._surface = Calculus(mesh.ufl_domain(), _QUADRATURE)
        # The nodes of each cell, with the cells in order along the tube.
        self.cell_nodes: Indices = self._space.dofmap.list[
            np.argsort(mesh.topology.original_cell_index)
        ]
        self._assemble_protons(layout, scales)
        self._assemble_mechanics(layout, scales)

    def _constant(self, value: float | Floats) -> fem.Constant:
        return fem.Constant(self._space.mesh, np.asarray(value, dtype=float))

    def _assemble_protons(self, layout: Layout, scales: Scales) -> None:
        surface, case, supply = self._surface, layout.case, layout.supply
        h, test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self.mass = _matrix(surface.integral(h * test))
        self.sink, self.diffusion = self.mass.duplicate(), self.mass.duplicate()
        self.supply, self.prescribed = self.mass.createVecs()
        self.diffuses = bool(case.protons and case.protons.diffusivity)
        if case.protons and case.protons.prescribed:
            field = prescribed_field(self._space.mesh, surface.height, case, scales)
            load = assemble_vector(compiled(surface.integral(field * test)))
            solve(factorised(self.mass, pivoting=False), load, self.prescribed)
        elif case.protons and case.protons.diffusivity:
            diffusivity = self._constant(case.protons.diffusivity * scales.time / scales.length**2)
            self.diffusion = _matrix(
                surface.integral(protons.diffusion(surface, diffusivity, h, test))
            )
        self.baseline = supply.baseline / scales.density
        self.source_total = supply.source * scales.time / scales.count

        # Source and sink are linear in a band's density, so one form serves all bands.
        position, width, one = self._constant(0.0), self._constant(1.0), self.mass.createVecRight()
        one.set(1.0)
        weighted = compiled(
            surface.integral(protons.bell(surface.height, position, width) * h * test)
        )
        for band in supply.bands:
            position.value, width.value = band.position / scales.length, band.width / scales.length
            density = assemble_matrix(weighted)
            density.assemble()
            load = density * one
            source, sink = band.totals * scales.time / scales.length**2 / load.sum()
            self.sink.axpy(sink, density)
            self.supply.axpy(
                protons.exchange(source / scales.density, sink, self.baseline, 0), load
            )

    def _assemble_mechanics(self, layout: Layout, scales: Scales) -> None:
        membrane, radius, mesh = material(layout.case), scales.length, self._space.mesh
        per_h = scales.density / membrane.reference if membrane.reference else 0.0
        constants = tube.TubeConstants(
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
            (tube.elastic(u, m, test, constants) + tube.viscous(none, v_s, test, constants)) * dx
            + tube.paper_end(u, test, tube.outwards(mesh.ufl_domain()), constants) * ds
        )
        damping = _matrix(tube.viscous(u, none, test, constants) * dx)
        coupling = _matrix(tube.coupling(ufl.TrialFunction(self._space), test, constants) * dx)

        assert np.array_equal(space.dofmap.list, self._space.dofmap.list)
        equations, self.unknowns = self._selection(layout, self.mass.size[0])
        rows, columns = _index_set(equations), _index_set(self.unknowns)
        self._unconstrained = stiffness, damping
        self.stiffness = stiffness.createSubMatrix(rows, columns)
        self.damping = damping.createSubMatrix(rows, columns)
        self.coupling = coupling.createSubMatrix(rows)

    def _selection(self, layout: Layout, nodes: int) -> tuple[Indices, Indices]:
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
            equations[node, dropped[layout.boundary.conditions[name]]] = False
            unknowns[node, fixed[layout.boundary.conditions[name]]] = False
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
