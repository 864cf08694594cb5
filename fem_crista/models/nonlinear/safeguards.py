"""What ends a nonlinear step, or a whole run, because the state has left the model."""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import exact_samples, node_normals, poles
from fem_crista.mesh.surface import Samples, Surface, sample
from fem_crista.models.nonlinear.self_contact import SelfContact
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference import Reference, distortion
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.species.keys import bending_in_place

# A radius of curvature below this share of the case's shortest length counts as a pinch-off.
_PINCH = 1 / 40
# Or this share of the gap, if that is less: a neck that contact holds open has about a third.
_HELD_NECK = 0.2
_THINNEST_TETHER = 0.25  # nm: a tether has a radius of its own, however large the shape is
# The normal may turn this far from the director: further if the reference can never be renewed.
_MOST_TILT = {False: 0.75, True: np.pi / 3}
# The share of every tilt that is allowed with a fixed species, which slides along the membrane as
# it follows a tilted director: at the default mesh, and on the coarsest. Errors go with it.
_LEEWAY, _MOST_LEEWAY = 0.1, 0.25
# No edge may shrink below this share of its length on the reference.
_SQUEEZE = 0.3
# κ/κ0 at which the membrane counts as having lost its stiffness.
_SOFTEST = 1e-3


def place_name(point: Floats) -> str:
    names = "rz" if len(point) == 2 else "xyz"
    return ", ".join(f"{name} = {value:.4g} nm" for name, value in zip(names, point, strict=True))


def check_stiffness(moduli: Moduli, surface: Surface, least: float = 0.0) -> None:
    sound = np.isfinite(moduli).all(axis=0)
    if not sound.all():
        where = place_name(surface.points[sound.argmin()])
        raise StepFailed(f"the law, a term or a species gives no finite κ, σ and C0 at {where}")
    if (moduli.bending_modulus <= least).any():
        where = place_name(surface.points[moduli.bending_modulus.argmin()])
        raise StepFailed(
            f"the bending modulus κ falls to zero or below at {where}, "
            "which is outside the model. Weaken coupling.bending or a species' bending, or use a "
            "law that saturates"
        )


@dataclass(frozen=True)
class Condition:
    tilt: float  # the largest angle between the normal and the director
    distortion: float
    samples: Samples | None  # if the distortion has needed them
    squeeze: float  # the least of the edges' lengths over those in the reference


class Safeguards:
    def __init__(self, problem: Problem) -> None:
        self._sizing, self._anchored = problem.sizing, problem.anchored
        strict = bending_in_place(problem.case) and not problem.anchored
        # An error estimate varies the mesh and the updates apart.
        size = problem.sizing.size * problem.numerics.mesh_refinement
        leeway = min(_LEEWAY * size / problem.sizing.default, _MOST_LEEWAY)
        self.leeway = leeway if strict else 1.0
        at_start = 1 / sample(problem.surface).curvedness.max(initial=1e-300)
        shortest = min(problem.sizing.sharp_radius, problem.sizing.thinnest_layer)
        self._least_radius = min(_PINCH * shortest, at_start / 2)
        if problem.case.pull:
            self._least_radius = min(self._least_radius, _THINNEST_TETHER)
        if problem.case.contact:
            self._least_radius = min(self._least_radius, _HELD_NECK * problem.case.contact.gap)
        self._initial, self._softest = problem.surface, _SOFTEST * problem.scales.energy
        self._remedy = (
            "Lower mesh.size, or raise contact.gap"
            if problem.case.contact
            else "Add a [contact] table with a gap, to keep its parts apart"
        )
        self._self_contact = SelfContact(problem)

    def _cosines(self, reference: Reference, surface: Surface) -> Floats:
        # The director itself may be further from the cells' normals than a small leeway allows.
        untilted = node_normals(reference.surface) if self.leeway < 1 else reference.director
        return np.asarray((node_normals(surface) * untilted).sum(axis=1))

    def tilt_at_rest(self, reference: Reference) -> float:
        """Where the director is a boundary condition, it is not quite the normal."""
        return float(np.arccos(min(1.0, self._cosines(reference, reference.surface).min())))

    def condition(self, reference: Reference, surface: Surface) -> Condition:
        """Raises StepFailed if the step has gone too far for its reference."""
        cosines = self._cosines(reference, surface)
        if surface.is_meridian:
            radii = surface.points[:, 0].copy()
            radii[poles(reference.surface)] = np.inf
            if radii.min() <= 0:
                raise StepFailed(
                    f"the neck at z = {surface.points[radii.argmin(), 1]:.4g} nm pinches off"
                )
        most_tilt = _MOST_TILT[self._anchored] * self.leeway
        if not cosines.min() > np.cos(most_tilt):
            raise StepFailed(
                f"the surface at {place_name(surface.points[cosines.argmin()])} turns by over "
                f"{np.degrees(most_tilt):.0f}° from the shape that it is measured from"
            )
        kept = (surface.edge_lengths() / reference.edge_lengths).min(axis=1)
        if kept.min() < _SQUEEZE:
            where = place_name(surface.points[surface.cells[kept.argmin(), 0]])
            raise StepFailed(f"the mesh at {where} is squeezed by the displacement")
        at = None if self._anchored else exact_samples(surface)
        return Condition(
            tilt=float(np.arccos(min(1.0, cosines.min()))),
            distortion=distortion(surface, reference.origin, self._sizing, at) if at else 0.0,
            samples=at,
            squeeze=float(kept.min()),
        )

    def check_stiff(self, surface: Surface, moduli: Moduli) -> None:
        check_stiffness(moduli, surface, self._softest)

    def check_whole(self, at: Samples) -> None:
        """Raises StepFailed if the membrane is about to part."""
        curvedness = at.cell_means(at.curvedness)
        if curvedness.max() * self._least_radius > 1:
            where = place_name(at.points[curvedness.argmax()].mean(axis=0))
            raise StepFailed(
                f"the membrane pinches off at {where}, where its radius of curvature has fallen "
                f"to {1 / curvedness.max():.2g} nm. The model has no fission"
            )

    def check_clear(self, surface: Surface, after_step: bool = False) -> None:
        """Raises StepFailed if the surface has come to pass through itself. The test `after_step`
        is cheaper, for a surface that has changed little since the last test."""
        find = self._self_contact.find_after_step if after_step else self._self_contact.find
        if (where := find(surface)) is not None:
            raise StepFailed(f"the membrane meets itself at {place_name(where)}. {self._remedy}")
