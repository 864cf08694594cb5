"""The energy κ_G K of Gaussian curvature.

K dA is the area that the normal sweeps on the unit sphere. The cells' own normals jump at their
edges, so the sweep is that of a continuous field ν = d + t, where t is the projection of the
normal's departure from the director d. At the ends, the sweep from d to ν is taken off again.
What is left depends on t only through ∇κ_G, as the Gauss–Bonnet theorem demands.

At a hinged end the normal has an angle of its own, on which the bending moment and κ_G both work.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Indices
from fem_crista.laws import ufl
from fem_crista.mesh.measures import conormals, poles
from fem_crista.terms.built_in import Accuracy, BuiltIn, Density, Unknown
from fem_crista.terms.species.term import Species

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.state import FormState
    from fem_crista.problem.reference import Reference

_TILT, _TORQUE, _HINGE = "normal tilt", "normal torque", "hinge angle"


def _varies(case: Case) -> bool:
    return any(species.gaussian_modulus for species in case.species)


class GaussianRigidity(BuiltIn):
    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(case.membrane and case.membrane.gaussian_modulus) or _varies(case)

    @property
    def _tilts(self) -> bool:
        return self.problem.moves and _varies(self.problem.case)

    @property
    def _hinges(self) -> bool:
        return self.problem.moves and "hinged" in self.problem.ends.conditions.values()

    def check(self) -> None:
        if self._hinges and self.problem.case.model.scaffold:
            raise InputError(
                f"{self.problem.case.origin}: ends: a Gaussian modulus turns a hinged end, which "
                "the scaffold cannot hold at rest. Clamp the ends."
            )

    def unknowns(self) -> Iterator[Unknown]:
        surface = self.problem.surface
        if self._tilts:
            # On triangles, quadratic ones would cost five times as much and be no more accurate.
            field: dict[str, Any] = {"space": "nodes" if surface.is_meridian else "vertices"}
            field |= {"size": surface.points.shape[1], "variational": True}
            yield Unknown.auxiliary(_TILT, 1.0, dual_to=_TORQUE, **field)
            yield Unknown.auxiliary(_TORQUE, self.problem.scales.tension, dual_to=_TILT, **field)
        if self._hinges:
            yield Unknown.auxiliary(
                _HINGE, 1.0, variational=True, from_reference=True, accuracy=Accuracy()
            )

    def fixed(self, reference: Reference) -> Iterator[tuple[str, Indices, int]]:
        surface = reference.surface
        if self._tilts and surface.is_meridian:
            yield from ((name, poles(surface), 0) for name in (_TILT, _TORQUE))
        if self._hinges:
            hinged = self.problem.ends.nodes(surface, "hinged")
            yield _HINGE, np.setdiff1d(np.arange(len(surface.points)), hinged), 0

    def energy(self, state: FormState) -> Density:
        case, reference, director = self.problem.case, state.reference, state.director
        uniform = state.constant(getattr(case.membrane, "gaussian_modulus", None) or 0.0)
        added = self.problem.term(Species).share(state, "gaussian_modulus") if _varies(case) else 0
        normal = director + state[_TILT] if self._tilts else director
        swept = uniform * reference.gauss_map_jacobian(
            director
        ) + added * reference.gauss_map_jacobian(normal)
        at_ends: list[Expr] = []
        if self._tilts and self.problem.surface.ends:
            at_ends.append(-added * reference.gauss_map_boundary_term(director, normal))
        if self._hinges:
            outwards = state.following_field(lambda now: conormals(now.surface, now.director))
            turned = ufl.cos(state[_HINGE]) * director + ufl.sin(state[_HINGE]) * outwards
            at_ends.append((uniform + added) * reference.gauss_map_boundary_term(director, turned))
            # This completes the integration by parts in `helfrich`.
            at_ends.append(state["zeta"] * ufl.sin(state[_HINGE]))
        return Density(reference=swept, boundary=sum(at_ends) if at_ends else None)

    def constraint(self, state: FormState) -> Density | None:
        if not self._tilts:
            return None
        change = state.surface.normal - state.director
        return Density(reference=ufl.dot(state[_TORQUE], change - state[_TILT]))
