"""The fields that follow from a shape alone: its moment, its own curvature, its scaffold."""

import functools

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.physics import membrane
from fem_crista.solvers.compiling import compiled
from fem_crista.solvers.factorising import solve
from fem_crista.solvers.membrane_forms import MembraneForms


class _Projection:
    """Solves a residual that is linear in `unknown`, with a negative mass matrix as its slope."""

    def __init__(self, residual: ufl.Form, unknown: fem.Function) -> None:
        self._unknown = unknown
        self._load, self._mass = compiled(residual), compiled(-ufl.derivative(residual, unknown))

    def solve(self, zero_at: np.ndarray | None = None) -> None:
        unknown = self._unknown
        fixed = np.zeros(0, np.int32) if zero_at is None else zero_at.astype(np.int32)
        unknown.x.array[:] = 0
        mass = petsc.assemble_matrix(
            self._mass, [fem.dirichletbc(0.0, fixed, unknown.function_space)]
        )
        mass.assemble()
        load = fem.assemble_vector(self._load)
        load.array[fixed] = 0
        load.scatter_reverse(la.InsertMode.add)
        solver = PETSc.KSP().create(mass.comm)
        solver.setOperators(mass)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-15, atol=1e-50)
        solve(solver, load.petsc_vec, unknown.x.petsc_vec)
        unknown.x.scatter_forward()
        solver.destroy()
        mass.destroy()


class RestState:
    """Each method works on the state that is loaded in the forms' fields."""

    def __init__(self, forms: MembraneForms) -> None:
        self._forms, self._fields = forms, forms.fields
        self._zeta = self._fields.nodal_function(())

    @functools.cached_property
    def _moment(self) -> _Projection:
        surface = self._forms.surface
        energy = surface.integral(self._forms.energy_density(surface, self._zeta))
        return _Projection(ufl.derivative(energy, self._zeta), self._zeta)

    def moment(self) -> Floats:
        """The ζ at which the energy is stationary."""
        fields = self._fields
        hinged = np.flatnonzero(fields.fixed[:, fields.part.zeta])
        self._moment.solve(fields.numbering(self._zeta).blocks(hinged))
        return fields.get(self._zeta)[:, 0]

    def adopt_own_curvature(self) -> None:
        """Sets C00 to the discrete curvature, at which the shape has no moment."""
        fields, base = self._fields, self._forms.base
        moduli = Moduli(1.0, 0.0, self._forms.rest_curvature)
        energy = base.integral(membrane.mixed_energy(base, fields.director, self._zeta, moduli))
        self._zeta.x.array[:] = 0
        offset = _Projection(ufl.derivative(energy, self._zeta), fields.curvature_offset)
        fields.own_curvature.value = 0.0
        offset.solve()
        fields.rest_curvature.x.array[:] = fields.curvature_offset.x.array
        fields.own_curvature.value = 1.0
        offset.solve()

    def cancel_residual(self) -> None:
        """Sets the scaffold's load to the force on the shape, which is then at rest."""
        fields = self._fields
        test = ufl.TestFunction(fields.scaffold_load.function_space)
        along_psi = [test if i == fields.part.psi else 0 for i in range(fields.part.count)]
        force = ufl.derivative(self._forms.energy, fields.now, ufl.as_vector(along_psi))
        _Projection(force, fields.scaffold_load).solve()
