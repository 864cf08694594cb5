"""The energy κ_G K of Gaussian curvature.

K is the Jacobian of the Gauss map: the area that the normal covers on the unit sphere, per area of
the membrane. The cells' own normals jump at their edges, so the map is that of a continuous field
ν = d + t, where the tilt t is the projection of the normal's departure from the director d. A
boundary term takes off what the turn from d to ν covers at the ends. What is left depends on t
only through ∇κ_G, as the Gauss–Bonnet theorem demands.

At a hinged end the normal has an angle of its own, on which the bending moment and κ_G both work.
"""

from collections.abc import Iterator

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.configuration.reference import Reference
from fem_crista.errors import InputError
from fem_crista.mesh.measures import conormals, poles
from fem_crista.physics.species import Species
from fem_crista.symbolic import Expr, ufl
from fem_crista.terms.form_state import Density, FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees
from fem_crista.terms.model_term import FixedValues, ModelTerm
from fem_crista.terms.unknowns import MOMENT, EnergyRole, SolverSettings, Space, Unknown

_TILT, _TORQUE, _HINGE = "normal tilt", "normal torque", "hinge angle"


def _gaussian_modulus_varies(case: Case) -> bool:
    """Whether κ_G varies over the membrane, because some species adds to it."""
    return any(species.gaussian_modulus for species in case.species)


class GaussianRigidity(ModelTerm):
    """The energy κ_G K, which exerts a force only where κ_G varies, and at hinged ends."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(case.membrane and case.membrane.gaussian_modulus) or _gaussian_modulus_varies(
            case
        )

    @property
    def guarantees(self) -> Guarantees:
        return ALL_SHORTCUTS

    @property
    def _has_tilt(self) -> bool:
        """Whether the tilt of the normal, and its multiplier, are unknowns."""
        return self.problem.moves and _gaussian_modulus_varies(self.problem.case)

    @property
    def _has_hinge_angle(self) -> bool:
        """Whether the angle at hinged ends is an unknown."""
        return self.problem.moves and "hinged" in self.problem.ends.conditions.values()

    def check(self) -> None:
        """Raise InputError for hinged ends under a scaffold, which could not be at rest."""
        if self._has_hinge_angle and self.problem.case.model.scaffold:
            raise InputError(
                f"{self.problem.case.origin}: ends: a Gaussian modulus turns a hinged end, which "
                "the scaffold cannot hold at rest. Clamp the ends."
            )

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the normal's tilt and its multiplier, and the angle at hinged ends, as needed."""
        surface = self.problem.surface
        if self._has_tilt:
            # On triangles, quadratic ones would cost five times as much and be no more accurate.
            space: Space = "nodes" if surface.is_meridian else "vertices"
            pair = (_TILT, 1.0, _TORQUE), (_TORQUE, self.problem.scales.tension, _TILT)
            for name, scale, dual in pair:
                yield Unknown(
                    name,
                    scale,
                    space=space,
                    size=surface.points.shape[1],
                    role=EnergyRole(is_varied=True, dual_to=dual),
                    solver=SolverSettings(accuracy=None),
                )
        if self._has_hinge_angle:
            yield Unknown(_HINGE, 1.0, is_from_reference=True, role=EnergyRole(is_varied=True))

    def fixed(self, reference: Reference) -> Iterator[FixedValues]:
        """Yield zero radial tilt and torque on the axis, and a zero angle off the hinged ends."""
        surface = reference.surface
        if self._has_tilt and surface.is_meridian:
            yield from ((name, poles(surface), 0) for name in (_TILT, _TORQUE))
        if self._has_hinge_angle:
            hinged = self.problem.ends.nodes(surface, "hinged")
            yield _HINGE, np.setdiff1d(np.arange(len(surface.points)), hinged), 0

    def energy(self, state: FormState) -> Density:
        """Return κ_G times the Jacobian of the Gauss map, with the boundary terms of the ends."""
        case, reference, director = self.problem.case, state.reference, state.director
        uniform = state.constant(getattr(case.membrane, "gaussian_modulus", None) or 0.0)
        added: Expr = 0
        if _gaussian_modulus_varies(case):
            added = Species.on(self.problem).weighted_sum(state, "gaussian_modulus")
        normal = director + state[_TILT] if self._has_tilt else director
        # By the Gauss–Bonnet theorem a uniform κ_G exerts no force within the membrane.
        in_cells = uniform * reference.gauss_map_jacobian(director)
        in_cells += added * reference.gauss_map_jacobian(normal)
        at_ends: list[Expr] = []
        if self._has_tilt and self.problem.surface.ends:
            at_ends.append(-added * reference.gauss_map_boundary_term(director, normal))
        if self._has_hinge_angle:
            outwards = state.reference_field(lambda now: conormals(now.surface, now.director))
            turned = ufl.cos(state[_HINGE]) * director + ufl.sin(state[_HINGE]) * outwards
            at_ends.append((uniform + added) * reference.gauss_map_boundary_term(director, turned))
            # This completes the integration by parts in `helfrich`.
            at_ends.append(state[MOMENT] * ufl.sin(state[_HINGE]))
        return Density(reference=in_cells, boundary=sum(at_ends) if at_ends else None)

    def constraint(self, state: FormState) -> Density | None:
        """Return the constraint that makes the tilt t the L² projection of n − d."""
        if not self._has_tilt:
            return None
        change = state.surface.normal - state.director
        return Density(reference=ufl.dot(state[_TORQUE], change - state[_TILT]))
