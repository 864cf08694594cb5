"""Calculus on a displaced surface and in a volume, in UFL. The axisymmetric terms live only here.

The mesh is the reference configuration, and never moves. Integrals and derivatives on the displaced
surface are pulled back to it through the metric, as in an arbitrary Lagrangian–Eulerian (ALE)
method.
"""

import math
from typing import Any

import ufl
from ufl.core.expr import Expr


class Calculus:
    """Integrals and differential operators on the surface that a displacement makes of a mesh.

    The mesh has triangles in (x, y, z), or is a meridian in (r, z), which stands for its surface
    of revolution.

    Attributes:
        position: The displaced position.
        axisymmetric: Whether the mesh is a meridian.
        normal: The unit normal of the displaced surface.
        weight: The displaced surface's area per measure of the mesh. On a meridian it includes 2πr.
        squared_edge_length: The mean squared length of the cell's tangent vectors, which is about
            the square of the length of an edge.
    """

    def __init__(self, mesh: ufl.Mesh, degree: int, displacement: Expr | None = None) -> None:
        """Write the metric, the area element and the normal of `mesh`, moved by `displacement`.

        `degree` fixes the quadrature, since UFL's own estimate is far too high. The normal comes
        from the Jacobian, since derivatives of `CellNormal` are unreliable on curved, embedded
        cells.
        """
        self._mesh = mesh
        self._dx = ufl.dx(domain=mesh, degree=degree)
        self._ds = ufl.ds(domain=mesh, degree=degree)
        self.position = ufl.SpatialCoordinate(mesh)
        self.axisymmetric = self.position.ufl_shape == (2,)

        # The columns are the derivatives of the position by the cell's own coordinates.
        self._mesh_tangents = ufl.Jacobian(mesh)
        tangents = self._mesh_tangents
        if displacement is not None:
            self.position += displacement
            tangents = tangents + ufl.grad(displacement) * tangents
        self._metric = tangents.T * tangents
        self._inverse_metric = ufl.inv(self._metric)
        self._dual_basis = self._inverse_metric * tangents.T  # as rows
        self.squared_edge_length = ufl.tr(self._metric) / self._metric.ufl_shape[0]

        area_element = ufl.sqrt(ufl.det(self._metric))
        mesh_area_element = ufl.sqrt(ufl.det(self._mesh_tangents.T * self._mesh_tangents))
        self.weight = area_element / mesh_area_element
        if self.axisymmetric:
            self.weight *= 2 * math.pi * self.position[0]
            self.normal = ufl.as_vector([tangents[1, 0], -tangents[0, 0]]) / area_element
        else:
            self.normal = ufl.cross(tangents[:, 0], tangents[:, 1]) / area_element

    @property
    def height(self) -> Expr:
        """The z coordinate of the displaced surface."""
        return self.position[len(self.position) - 1]

    def integral(self, density: Expr) -> ufl.Form:
        """Return the integral ∫ density dA over the displaced surface."""
        return density * self.weight * self._dx

    def end_integral(self, density: Expr, is_end: Expr) -> ufl.Form:
        """Return the line integral of `density` along the open ends of an undisplaced surface.

        `is_end` is 1 at the true ends. A meridian needs it, since DOLFINx also takes for a boundary
        a pole, and a node that two ranks share.
        """
        if self.axisymmetric:
            density = ufl.conditional(is_end > 0.5, 2 * math.pi * self.position[0] * density, 0)
        return density * self._ds

    def vertex_sum(self, value: Expr) -> ufl.Form:
        """Return the form that sums `value` over the mesh's vertices, as a point load needs."""
        return value * ufl.dP(domain=self._mesh)

    def _partial_derivatives(self, field: Expr) -> Expr:
        """Return a field's derivatives by the cell's own coordinates, along a new last axis.

        In those coordinates the compiled kernels are far shorter than in the coordinates of space.
        """
        return ufl.dot(ufl.grad(field), self._mesh_tangents)

    def grad(self, field: Expr) -> Expr:
        """Return a field's surface gradient on the displaced surface, along a new last axis.

        On a meridian the result has the components (r, z) only, with no hoop term for a vector.
        """
        return ufl.dot(self._partial_derivatives(field), self._dual_basis)

    def _hoop_strain(self, vector: Expr) -> Expr | float:
        """Return the azimuthal strain v_r / r of a vector field on a meridian. On triangles, 0."""
        return vector[0] / self.position[0] if self.axisymmetric else 0.0

    def _tangential_grad(self, vector: Expr) -> Expr:
        """Return the tangential part of a vector field's gradient, as the mixed tensor aᵅ · ∂ᵦv.

        The indices run over the cell's own coordinates, and aᵅ is the dual basis.
        """
        return self._dual_basis * self._partial_derivatives(vector)

    def div(self, vector: Expr) -> Expr:
        """Return a vector field's surface divergence, with the hoop term on a meridian."""
        return ufl.tr(self._tangential_grad(vector)) + self._hoop_strain(vector)

    def viscous_power(self, v: Expr, w: Expr, shear: Expr, bulk: Expr) -> Expr:
        """Return the power per area of the Boussinesq–Scriven stress of a flow v against a flow w.

        That is 2 η_s ε(v):ε(w) + (η_b − η_s) div v div w, where ε is the tangential strain rate,
        η_s is `shear` and η_b is `bulk`. See Scriven (1960), Chem. Eng. Sci. 12, 98.
        """
        # The stress of v is formed first. The flow w is a test function, and whatever is done to
        # that is compiled once for each of its components.
        gradient = self._tangential_grad(v)
        isotropic_stress = (bulk - shear) * self.div(v)
        twice_strain_rate = gradient.T + self._metric * gradient * self._inverse_metric
        stress = shear * twice_strain_rate + isotropic_stress * ufl.Identity(gradient.ufl_shape[0])
        stress_on_mesh = self._dual_basis.T * stress * self._mesh_tangents.T
        hoop_stress = 2 * shear * self._hoop_strain(v) + isotropic_stress
        hoop_power = hoop_stress * self._hoop_strain(w)
        return ufl.inner(stress_on_mesh, ufl.grad(w)) + hoop_power

    def _vector_in_3d(self, vector: Expr) -> Expr:
        """Return a vector with three components: (v_r, 0, v_z) on a meridian, and else as it is."""
        return ufl.as_vector([vector[0], 0, vector[1]]) if self.axisymmetric else vector

    def _grad_in_3d(self, vector: Expr) -> Expr:
        """Return a vector field's surface gradient as a 3 × 3 tensor.

        A meridian is taken to lie in the plane y = 0, so the yy entry is the hoop term v_r / r.
        """
        gradient = self.grad(vector)
        if not self.axisymmetric:
            return gradient
        radial_row = self._vector_in_3d(gradient[0, :])
        hoop_row = ufl.as_vector([0, self._hoop_strain(vector), 0])
        axial_row = self._vector_in_3d(gradient[1, :])
        return ufl.as_tensor([radial_row, hoop_row, axial_row])

    def gauss_map_jacobian(self, field: Expr) -> Expr:
        """Return the signed area that a field's direction covers on the unit sphere, per area.

        For the field of normals this Jacobian of the Gauss map is the Gaussian curvature K. The
        field need not have unit length.
        """
        area_vector = ufl.cofac(self._grad_in_3d(field)) * self._vector_in_3d(self.normal)
        return ufl.dot(self._vector_in_3d(field), area_vector) / ufl.dot(field, field) ** 1.5

    def gauss_map_boundary_term(self, first: Expr, second: Expr) -> Expr:
        """Return the area on the unit sphere between two fields' directions, per length of an end.

        Its integral along the ends equals the surface integral of `gauss_map_jacobian(second)` less
        that of `gauss_map_jacobian(first)`, by Stokes's theorem. For the unit vectors a and b of
        the fields it is (a × b) · (a' + b') / (1 + a · b), with derivatives along the end.
        """
        conormal = ufl.FacetNormal(self._mesh)
        along_end = ufl.cross(self._vector_in_3d(self.normal), self._vector_in_3d(conormal))
        first_length = ufl.sqrt(ufl.dot(first, first))
        second_length = ufl.sqrt(ufl.dot(second, second))
        a = self._vector_in_3d(first) / first_length
        b = self._vector_in_3d(second) / second_length
        # The derivatives of the lengths add parts along a and b, to which a × b is orthogonal.
        a_slope = self._grad_in_3d(first) * along_end / first_length
        b_slope = self._grad_in_3d(second) * along_end / second_length
        return ufl.dot(ufl.cross(a, b), a_slope + b_slope) / (1 + ufl.dot(a, b))


class VolumeCalculus:
    """Integrals and gradients in a compartment: tetrahedra, or a section in (r, z) revolved."""

    def __init__(self, mesh: Any, mouth: Any = None) -> None:
        """Take a DOLFINx mesh, and tags that are 1 on the facets of its mouth if it has one."""
        position = ufl.SpatialCoordinate(mesh)
        is_section = position.ufl_shape == (2,)
        self._weight = 2 * math.pi * position[0] if is_section else 1
        # Linear elements lump their masses on the vertices, so that no front undershoots zero.
        rule = {"quadrature_degree": 1, "quadrature_rule": "vertex"}
        rule = {"quadrature_degree": 5} if is_section else rule
        self._dx = ufl.Measure("dx", mesh, metadata=rule)
        self._ds = ufl.Measure("ds", mesh, 1, rule, mouth)

    def integral(self, density: Expr) -> ufl.Form:
        """Return the integral ∫ density dV over the compartment."""
        return density * self._weight * self._dx

    def mouth_integral(self, density: Expr) -> ufl.Form:
        """Return the integral ∮ density dA over the mouth."""
        return density * self._weight * self._ds

    def grad(self, field: Expr) -> Expr:
        """Return a scalar field's gradient, which in a section has the components (r, z)."""
        return ufl.grad(field)
