"""Calculus on a displaced surface. The axisymmetric terms live here and nowhere else."""

import math

import ufl
from ufl.core.expr import Expr


class Calculus:
    """The mesh moved by `displacement`, as triangles in (x, y, z) or a meridian in (r, z).

    The normal comes from the Jacobian, since derivatives of `CellNormal` are unreliable on
    curved, embedded cells. `degree` fixes the quadrature: UFL's own estimate is far too high.
    """

    def __init__(self, mesh: ufl.Mesh, degree: int, displacement: Expr | None = None) -> None:
        self._mesh = mesh
        self._dx, self._ds = (measure(domain=mesh, degree=degree) for measure in (ufl.dx, ufl.ds))
        self.position = ufl.SpatialCoordinate(mesh)
        self.axisymmetric = self.position.ufl_shape == (2,)
        tangents = reference = ufl.Jacobian(mesh)
        if displacement is not None:
            self.position += displacement
            tangents = reference + ufl.grad(displacement) * reference
        metric = tangents.T * tangents
        self._reference, self._metric, self._inverse = reference, metric, ufl.inv(metric)
        self._cotangents = self._inverse * tangents.T
        self.squared_edge_length = ufl.tr(metric) / metric.ufl_shape[0]
        element = ufl.sqrt(ufl.det(metric))
        self.weight = element / ufl.sqrt(ufl.det(reference.T * reference))
        if self.axisymmetric:
            self.weight *= 2 * math.pi * self.position[0]
            self.normal = ufl.as_vector([tangents[1, 0], -tangents[0, 0]]) / element
        else:
            self.normal = ufl.cross(tangents[:, 0], tangents[:, 1]) / element

    @property
    def height(self) -> Expr:
        return self.position[len(self.position) - 1]

    def integral(self, density: Expr) -> ufl.Form:
        return density * self.weight * self._dx

    def end_integral(self, density: Expr, is_end: Expr) -> ufl.Form:
        """Along the ends of the mesh as it is, with no displacement. `is_end` is 1 on them.

        On a curve DOLFINx also takes a pole for an end, and a node that two ranks share.
        """
        if self.axisymmetric:
            density = ufl.conditional(is_end > 0.5, 2 * math.pi * self.position[0] * density, 0)
        return density * self._ds

    def vertex_sum(self, value: Expr) -> ufl.Form:
        return value * ufl.dP(domain=self._mesh)

    def _partials(self, field: Expr) -> Expr:
        """Along the cell's own coordinates, in which the kernels are far shorter than in space."""
        return ufl.dot(ufl.grad(field), self._reference)

    def grad(self, field: Expr) -> Expr:
        return ufl.dot(self._partials(field), self._cotangents)

    def _hoop(self, vector: Expr) -> Expr | float:
        return vector[0] / self.position[0] if self.axisymmetric else 0.0

    def _tangential_grad(self, vector: Expr) -> Expr:
        return self._cotangents * self._partials(vector)

    def div(self, vector: Expr) -> Expr:
        return ufl.tr(self._tangential_grad(vector)) + self._hoop(vector)

    def viscous_power(self, v: Expr, w: Expr, shear: Expr, bulk: Expr) -> Expr:
        """2 η_s D(v):D(w) + (η_b − η_s) div v div w, where D is the tangential strain rate.

        The stress comes first: what is done to a test function is done for each of its parts.
        """
        rate, pressure = self._tangential_grad(v), (bulk - shear) * self.div(v)
        twice_strain = rate.T + self._metric * rate * self._inverse
        stress = shear * twice_strain + pressure * ufl.Identity(rate.ufl_shape[0])
        in_space = self._cotangents.T * stress * self._reference.T
        hoop = (2 * shear * self._hoop(v) + pressure) * self._hoop(w)
        return ufl.inner(in_space, ufl.grad(w)) + hoop

    def _in_space(self, vector: Expr) -> Expr:
        """A meridian lies in the plane y = 0."""
        return ufl.as_vector([vector[0], 0, vector[1]]) if self.axisymmetric else vector

    def _grad_in_space(self, vector: Expr) -> Expr:
        grad = self.grad(vector)
        if not self.axisymmetric:
            return grad
        rows = (self._in_space(grad[i, :]) for i in range(2))
        return ufl.as_tensor([next(rows), ufl.as_vector([0, self._hoop(vector), 0]), next(rows)])

    def gauss_map_jacobian(self, field: Expr) -> Expr:
        """The area that a field's direction covers on the unit sphere, per area. For normals, K."""
        turning = ufl.cofac(self._grad_in_space(field)) * self._in_space(self.normal)
        return ufl.dot(self._in_space(field), turning) / ufl.dot(field, field) ** 1.5

    def gauss_map_boundary_term(self, first: Expr, second: Expr) -> Expr:
        """On the ends: its integral is that of `sweep` for the second field less the first's."""
        along = ufl.cross(*map(self._in_space, (self.normal, ufl.FacetNormal(self._mesh))))
        sized = [(field, ufl.sqrt(ufl.dot(field, field))) for field in (first, second)]
        a, b = (self._in_space(field) / size for field, size in sized)
        da, db = (self._grad_in_space(field) * along / size for field, size in sized)
        return ufl.dot(ufl.cross(a, b), da + db) / (1 + ufl.dot(a, b))
