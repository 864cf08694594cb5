"""The checks that end a nonlinear step, or a whole run, because the state has left the model."""

from dataclasses import dataclass

import numpy as np

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.stiffness_check import check_stiffness, place_name
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import exact_samples, node_normals, poles
from fem_crista.mesh.surface import Samples, Surface, sample
from fem_crista.models.nonlinear.self_contact import CrossingDetector
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import distortion
from fem_crista.solvers.time_stepper import StepFailed

# A radius of curvature below this share of the case's shortest length counts as a pinch-off.
_PINCH_RADIUS = 1 / 40
# The normal may turn from the director by so many radians: further on an anchored membrane, whose
# reference configuration is never updated.
_MOST_TILT = 0.75
_MOST_TILT_IF_ANCHORED = np.pi / 3
# A fixed species slides along the membrane as it follows a tilted director, which is an error. So
# with such a species only this share of each tilt is allowed: on the default mesh, and at the most.
_TILT_SHARE = 0.1
_LARGEST_TILT_SHARE = 0.25
# No edge may shrink below this share of its length on the reference.
_LEAST_EDGE_RATIO = 0.3
# κ/κ0 at which the membrane counts as having lost its stiffness.
_SOFTEST = 1e-3


@dataclass(frozen=True)
class MeshCondition:
    """The measures of a displaced mesh's quality, which decide when to update or remesh.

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


def _allowed_tilt_share(problem: Problem) -> float:
    """Return the share of the usual tilt between normal and director that a problem allows.

    The share is below 1 only if something that is attached to a free mesh bends the membrane.
    """
    if problem.anchored or not problem.hints.bends_where_attached:
        return 1.0
    # An error estimate varies the mesh and the updates apart, so its refinement is undone here.
    size = problem.sizing.size * problem.numerics.mesh_refinement
    return min(_TILT_SHARE * size / problem.sizing.default, _LARGEST_TILT_SHARE)


def _pinch_radius(problem: Problem) -> float:
    """Return the radius of curvature, in nm, below which the membrane counts as pinched off."""
    least_initial_radius = 1 / sample(problem.surface).curvedness.max(initial=1e-300)
    shortest = min(problem.sizing.sharp_radius, problem.sizing.thinnest_layer)
    return float(
        min(_PINCH_RADIUS * shortest, least_initial_radius / 2, problem.hints.least_radius)
    )


def _check_off_axis(reference: Reference, meridian: Surface) -> None:
    """Raise StepFailed if a node of a meridian has reached the axis, other than at a pole."""
    radii = meridian.points[:, 0].copy()
    radii[poles(reference.surface)] = np.inf
    if radii.min() <= 0:
        height = meridian.points[radii.argmin(), 1]
        raise StepFailed(f"the neck at z = {height:.4g} nm pinches off")


class Safeguards:
    """Tests states for a lost stiffness, a folded mesh, a pinch-off and sheets that cross.

    Attributes:
        tilt_share: The share of the usual tilt between normal and director that is allowed.
    """

    def __init__(self, problem: Problem) -> None:
        """Set the limits of tilt, radius and stiffness for a problem."""
        self._sizing = problem.sizing
        self._anchored = problem.anchored
        self.tilt_share = _allowed_tilt_share(problem)
        self._least_radius = _pinch_radius(problem)
        self._softest = _SOFTEST * problem.scales.energy
        self._remedy = (
            "Lower mesh.size, or raise contact.gap"
            if problem.case.contact
            else "Add a [contact] table with a gap, to keep its parts apart"
        )
        self._crossings = CrossingDetector(problem)

    def _tilt_cosines(self, reference: Reference, surface: Surface) -> Floats:
        """Return at each node the cosine of the angle by which the normal has turned."""
        # The director itself may be further from the cells' normals than a small share allows.
        untilted = node_normals(reference.surface) if self.tilt_share < 1 else reference.director
        return np.asarray((node_normals(surface) * untilted).sum(axis=1))

    def tilt_at_rest(self, reference: Reference) -> float:
        """Return the tilt with no displacement. It is not zero where an end sets the director."""
        return float(np.arccos(min(1.0, self._tilt_cosines(reference, reference.surface).min())))

    def condition(self, reference: Reference, surface: Surface) -> MeshCondition:
        """Return the tilt and the distortion of a displaced mesh.

        Raises StepFailed if the mesh has reached the axis, tilted too far or been squeezed.
        """
        cosines = self._tilt_cosines(reference, surface)
        if surface.is_meridian:
            _check_off_axis(reference, surface)
        most_tilt = (_MOST_TILT_IF_ANCHORED if self._anchored else _MOST_TILT) * self.tilt_share
        if not cosines.min() > np.cos(most_tilt):
            raise StepFailed(
                f"the surface at {place_name(surface.points[cosines.argmin()])} turns by over "
                f"{np.degrees(most_tilt):.0f}° from the shape that it is measured from"
            )
        edge_ratios = (surface.edge_lengths() / reference.edge_lengths).min(axis=1)
        if edge_ratios.min() < _LEAST_EDGE_RATIO:
            where = place_name(surface.points[surface.cells[edge_ratios.argmin(), 0]])
            raise StepFailed(f"the mesh at {where} is squeezed by the displacement")
        samples, distorted = None, 0.0
        if not self._anchored:
            samples = exact_samples(surface)
            distorted = distortion(surface, reference.origin, self._sizing, samples)
        return MeshCondition(
            tilt=float(np.arccos(min(1.0, cosines.min()))),
            distortion=distorted,
            samples=samples,
            squeeze=float(edge_ratios.min()),
        )

    def check_bending_modulus(self, surface: Surface, moduli: Moduli) -> None:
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
        find = self._crossings.find_after_step if after_step else self._crossings.find
        if (where := find(surface)) is not None:
            raise StepFailed(f"the membrane meets itself at {place_name(where)}. {self._remedy}")
