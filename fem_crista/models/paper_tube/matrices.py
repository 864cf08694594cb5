"""The linear tube as finite element matrices, in scaled variables:

mass dh/dt + (diffusion + f sink) h = f supply,        or h = f prescribed
damping dy/dt + stiffness y + coupling h = 0,          y = (u, m, v_s)

f is the drive, h the excess of protons, u the normal displacement, m the excess bending moment and
v_s the tangential velocity.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.case.material import material
from fem_crista.fem.calculus import Calculus
from fem_crista.fem.constants import create_constant
from fem_crista.fem.jit_cache import compile_form
from fem_crista.fem.spaces import create_distributed_mesh
from fem_crista.frames import Floats, Indices
from fem_crista.models.paper_tube import equations
from fem_crista.physics.protons import Protons, exchange
from fem_crista.problem.problem import Problem
from fem_crista.solvers.direct_solver import create_lu_solver, solve
from fem_crista.symbolic import bell

_ELEMENT_DEGREE = 4
# The protons' forms hold Gaussians, which no quadrature integrates exactly.
_PROTON_QUADRATURE_DEGREE = 15

# The components of y at each node, and of the equations that are tested there.
_U, _M, _V_S = range(3)
# For each kind of end: the unknowns that are fixed at zero, and the equations that are dropped.
_FIXED_UNKNOWNS = {
    "paper": [_V_S],
    "mirror": [_V_S],
    "clamped": [_U, _V_S],
    "hinged": [_U, _M, _V_S],
}
_DROPPED_EQUATIONS = _FIXED_UNKNOWNS | {"paper": [_M]}


def _assemble(form: fem.Form) -> PETSc.Mat:
    """Assemble a compiled bilinear form into a new PETSc matrix that is ready for use."""
    matrix = assemble_matrix(form)
    matrix.assemble()
    return matrix


def _compile_and_assemble(form: ufl.Form) -> PETSc.Mat:
    """Compile a bilinear UFL form, and assemble it into a new PETSc matrix."""
    return _assemble(compile_form(form))


def _index_set(indices: Indices) -> PETSc.IS:
    """Return an array of indices as a serial PETSc index set."""
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)


class TubeMatrices:
    """The matrices of the paper's linear tube, on quartic elements, in scaled variables.

    A tube has under a thousand unknowns, so each rank assembles and solves all of it.

    Attributes:
        density: The unit of the proton field h, per nm².
        element: The scalar Lagrange element of every field.
        cell_nodes: The nodes of each cell (its two ends first), with the cells in order along
            the tube.
        mass, diffusion, sink, supply: Those of mass dh/dt + (diffusion + f sink) h = f supply.
        diffuses: Whether h obeys that equation. If not, h = f `prescribed`.
        prescribed: The nodal values of a prescribed h at full drive, or zeros.
        baseline: The resting density of protons, which h is the excess over.
        source_total: The protons that all sources release per time at full drive.
        damping, stiffness, coupling: Those of damping dy/dt + stiffness y + coupling h = 0.
        unknowns: The entries of y, as indices 3 × node + component into (u, m, v_s) at all nodes.
    """

    def __init__(self, problem: Problem) -> None:
        """Assemble the matrices of the protons and of the mechanics, on the problem's meridian."""
        self.density = Protons.on(problem).typical_excess
        mesh = create_distributed_mesh(MPI.COMM_SELF, problem.surface)
        mesh.geometry.x[:] /= problem.scales.length
        self.element = basix.ufl.element("Lagrange", "interval", _ELEMENT_DEGREE)
        self._space = fem.functionspace(mesh, self.element)
        self._surface = Calculus(mesh.ufl_domain(), _PROTON_QUADRATURE_DEGREE)
        cells_along_tube = np.argsort(mesh.topology.original_cell_index)
        self.cell_nodes: Indices = self._space.dofmap.list[cells_along_tube]
        self._assemble_protons(problem)
        self._assemble_sources_and_sinks(problem)
        self._assemble_mechanics(problem)

    def _constant(self, value: float | Floats) -> fem.Constant:
        """Return a UFL constant on the tube's mesh, which keeps the value out of compiled code."""
        return create_constant(self._space.mesh, value)

    def _assemble_protons(self, problem: Problem) -> None:
        """Assemble the protons' mass matrix, and their diffusion or their prescribed profile."""
        surface, scales, keys = self._surface, problem.scales, problem.case.protons
        h, test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self.mass = _compile_and_assemble(surface.integral(h * test))
        self.diffusion = self.mass.duplicate()
        self.prescribed = self.mass.createVecLeft()
        self.diffuses = bool(keys and keys.diffusivity)
        if keys and keys.prescribed:
            height_in_nm = self._constant(scales.length) * surface.height
            field = Protons.on(problem).prescribed(height_in_nm, self._constant)
            field *= self._constant(1 / self.density)
            # An L² projection onto the elements.
            load = assemble_vector(compile_form(surface.integral(field * test)))
            solve(create_lu_solver(self.mass, pivoting=False), load, self.prescribed)
        elif keys and keys.diffusivity:
            diffusivity = self._constant(keys.diffusivity * scales.time / scales.length**2)
            gradients = ufl.dot(surface.grad(h), surface.grad(test))
            self.diffusion = _compile_and_assemble(surface.integral(diffusivity * gradients))

    def _assemble_sources_and_sinks(self, problem: Problem) -> None:
        """Assemble the sink matrix and the supply vector, from the Gaussian bands of enzymes."""
        surface, scales, protons = self._surface, problem.scales, Protons.on(problem)
        self.baseline = protons.baseline / self.density
        self.source_total = protons.source * scales.time / (self.density * scales.length**2)
        self.sink = self.mass.duplicate()
        self.supply = self.mass.createVecRight()
        ones = self.mass.createVecRight()
        ones.set(1.0)

        # Source and sink are linear in a band's density, so one form serves all bands.
        h, test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        position, width = self._constant(0.0), self._constant(1.0)
        band_form = compile_form(surface.integral(bell(surface.height, position, width) * h * test))
        for band in problem.distributions.bands:
            position.value = band.position / scales.length
            width.value = band.width / scales.length
            band_matrix = _assemble(band_form)
            band_vector = band_matrix * ones
            # The band's total rate is spread over its area. Its column says: source or sink.
            rates = np.zeros(2)
            rates[band.column] = band.total * scales.time / scales.length**2 / band_vector.sum()
            source, sink = rates
            self.sink.axpy(sink, band_matrix)
            self.supply.axpy(exchange(source / self.density, sink, self.baseline, 0), band_vector)

    def _tube_constants(self, problem: Problem) -> equations.TubeConstants:
        """Return the dimensionless coefficients of the tube's force balance, as UFL constants."""
        membrane, scales = material(problem.case), problem.scales
        radius = scales.length
        # ĥ for h = 1. With no reference density, protons do not act on the membrane.
        per_h = self.density / membrane.reference if membrane.reference else 0.0
        return equations.TubeConstants(
            self._constant(membrane.reduced_curvature(radius)),
            self._constant(membrane.shear_viscosity / membrane.bulk_viscosity),
            self._constant(per_h * membrane.flow_coupling(radius) / scales.tension),
            self._constant(per_h * membrane.moment_coupling(radius) * radius / scales.energy),
        )

    def _assemble_mechanics(self, problem: Problem) -> None:
        """Assemble the stiffness, damping and coupling matrices, and apply the end conditions."""
        mesh = self._space.mesh
        constants = self._tube_constants(problem)
        space = fem.functionspace(mesh, basix.ufl.blocked_element(self.element, shape=(3,)))
        assert np.array_equal(space.dofmap.list, self._space.dofmap.list)
        u, m, v_s = ufl.TrialFunction(space)
        h, test = ufl.TrialFunction(self._space), ufl.TestFunction(space)
        dx, ds = ufl.dx(degree=2 * _ELEMENT_DEGREE), ufl.ds(degree=1)
        # A zero that is linear in the trial function, as each term of a bilinear form must be.
        zero = self._constant(0.0) * u

        # v_s is an unknown itself, so its viscous terms count as stiffness. Those of v_n = du/dt
        # are the damping.
        interior = equations.elastic_terms(u, m, test, constants)
        interior += equations.viscous_terms(zero, v_s, test, constants)
        at_ends = equations.stress_free_end_term(u, test, mesh.ufl_domain(), constants)
        self._full_stiffness = _compile_and_assemble(interior * dx + at_ends * ds)
        self._full_damping = _compile_and_assemble(
            equations.viscous_terms(u, zero, test, constants) * dx
        )
        full_coupling = _compile_and_assemble(equations.proton_terms(h, test, constants) * dx)

        kept_equations, self.unknowns = self._free_equations_and_unknowns(problem)
        rows, columns = _index_set(kept_equations), _index_set(self.unknowns)
        self.stiffness = self._full_stiffness.createSubMatrix(rows, columns)
        self.damping = self._full_damping.createSubMatrix(rows, columns)
        self.coupling = full_coupling.createSubMatrix(rows)

    def _free_equations_and_unknowns(self, problem: Problem) -> tuple[Indices, Indices]:
        """Return the indices of the equations, and of the unknowns, that the end conditions leave.

        An essential condition drops an unknown and, as a rule, the equation tested there. A
        `paper` end fixes both v_s and its stress and leaves the moment free: it keeps the
        tangential equation, and drops the definition of the moment instead.
        """
        is_kept_equation = np.ones((self.mass.size[0], 3), dtype=bool)
        is_free_unknown = is_kept_equation.copy()
        end_nodes = {"junction": self.cell_nodes[0, 0], "tip": self.cell_nodes[-1, 1]}
        for end, node in end_nodes.items():
            condition = problem.ends.conditions[end]
            is_kept_equation[node, _DROPPED_EQUATIONS[condition]] = False
            is_free_unknown[node, _FIXED_UNKNOWNS[condition]] = False
        return np.flatnonzero(is_kept_equation), np.flatnonzero(is_free_unknown)

    def tangential_part(self) -> tuple[PETSc.Mat, PETSc.Mat, Indices]:
        """Return the tangential force balance's viscous terms, A v_s + B v_n, as (A, B, nodes).

        The rows of both matrices, and the columns of A, are for the inner `nodes`, at which v_s is
        free. The columns of B are for all nodes.
        """
        free_v_s = self.unknowns[self.unknowns % 3 == _V_S]
        rows = _index_set(free_v_s)
        all_u = _index_set(3 * np.arange(self.mass.size[0]) + _U)
        of_v_s = self._full_stiffness.createSubMatrix(rows, rows)
        of_v_n = self._full_damping.createSubMatrix(rows, all_u)
        return of_v_s, of_v_n, free_v_s // 3

    def expand(self, y: np.ndarray) -> np.ndarray:
        """Return the rows u, m and v_s at all nodes from the free unknowns y. The rest are 0."""
        full = np.zeros(3 * self.mass.size[0], dtype=y.dtype)
        full[self.unknowns] = y
        return full.reshape(-1, 3).T
