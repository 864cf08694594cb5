"""The checks that end a nonlinear step, or a whole run, because the state has left the model."""

from dataclasses import dataclass

import numpy as np

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.stiffness_check import check_stiffness, place_name
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import exact_samples, node_normals, poles
from fem_crista.mesh.surface import Samples, Surface, sample
from fem_crista.models.nonlinear.self_contact import SelfContact
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import distortion
from fem_crista.solvers.time_stepper import StepFailed

# A radius of curvature below this share of the case's shortest length counts as a pinch-off.
_PINCH = 1 / 40
# The normal may turn this far from the director: further if the reference can never be renewed.
_MOST_TILT = {False: 0.75, True: np.pi / 3}
# The share of every tilt that is allowed with a fixed species, which slides along the membrane as
# it follows a tilted director: at the default mesh, and on the coarsest. Errors go with it.
_LEEWAY, _MOST_LEEWAY = 0.1, 0.25
# No edge may shrink below this share of its length on the reference.
_SQUEEZE = 0.3
# κ/κ0 at which the membrane counts as having lost its stiffness.
_SOFTEST = 1e-3


@dataclass(frozen=True)
class MeshCondition:
    """How fit a displaced mesh still is.

    Attributes:
        tilt: The largest angle between the normal and the director, in radians.
        distortion: See `reference_update.distortion`. It is 0 for a mesh that is never renewed.
        samples: The surface at its quadrature points, if the distortion has needed them.
        squeeze: The least of the edges' lengths over those in the reference.
    """

    tilt: float
    distortion: float
    samples: Samples | None
    squeeze: float


class Safeguards:
    """Tests states for a lost stiffness, a folded mesh, a pinch-off and sheets that cross.

    Attributes:
        leeway: The share of the usual tilt between normal and director that this problem allows.
    """

    def __init__(self, problem: Problem) -> None:
        self._sizing, self._anchored = problem.sizing, problem.anchored
        strict = problem.hints.bends_where_attached and not problem.anchored
        # An error estimate varies the mesh and the updates apart.
        size = problem.sizing.size * problem.numerics.mesh_refinement
        leeway = min(_LEEWAY * size / problem.sizing.default, _MOST_LEEWAY)
        self.leeway = leeway if strict else 1.0
        at_start = 1 / sample(problem.surface).curvedness.max(initial=1e-300)
        shortest = min(problem.sizing.sharp_radius, problem.sizing.thinnest_layer)
        self._least_radius = min(_PINCH * shortest, at_start / 2, problem.hints.least_radius)
        self._softest = _SOFTEST * problem.scales.energy
        self._remedy = (
            "Lower mesh.size, or raise contact.gap"
            if problem.case.contact
            else "Add a [contact] table with a gap, to keep its parts apart"
        )
        self._self_contact = SelfContact(problem)

    def _cosines(self, reference: Reference, surface: Surface) -> Floats:
        """Return at each node the cosine of the angle by which the normal has turned."""
        # The director itself may be further from the cells' normals than a small leeway allows.
        untilted = node_normals(reference.surface) if self.leeway < 1 else reference.director
        return np.asarray((node_normals(surface) * untilted).sum(axis=1))

    def tilt_at_rest(self, reference: Reference) -> float:
        """Return the tilt with no displacement. It is not zero where an end sets the director."""
        return float(np.arccos(min(1.0, self._cosines(reference, reference.surface).min())))

    def condition(self, reference: Reference, surface: Surface) -> MeshCondition:
        """Return how fit a displaced mesh is, or raise StepFailed if it has gone too far."""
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
        return MeshCondition(
            tilt=float(np.arccos(min(1.0, cosines.min()))),
            distortion=distortion(surface, reference.origin, self._sizing, at) if at else 0.0,
            samples=at,
            squeeze=float(kept.min()),
        )

    def check_stiff(self, surface: Surface, moduli: Moduli) -> None:
        """Raise StepFailed if the membrane has all but lost its bending modulus anywhere."""
        check_stiffness(moduli, surface, self._softest)

    def check_no_pinch(self, at: Samples) -> None:
        """Raise StepFailed if a radius of curvature is so small that the membrane would part."""
        curvedness = at.cell_means(at.curvedness)
        if curvedness.max() * self._least_radius > 1:
            where = place_name(at.points[curvedness.argmax()].mean(axis=0))
            raise StepFailed(
                f"the membrane pinches off at {where}, where its radius of curvature has fallen "
                f"to {1 / curvedness.max():.2g} nm. The model has no fission"
            )

    def check_no_crossing(self, surface: Surface, after_step: bool = False) -> None:
        """Raise StepFailed if the surface has come to pass through itself.

        The test `after_step` is cheaper, for a surface that has changed little since the last one.
        """
        find = self._self_contact.find_after_step if after_step else self._self_contact.find
        if (where := find(surface)) is not None:
            raise StepFailed(f"the membrane meets itself at {place_name(where)}. {self._remedy}")
