"""Whether a list's matrices turn the reference into the tomogram, or the reverse.

Particles of one kind stand alike on their membrane. So in the right sense, the membrane's normal
has about the same direction in every particle's reference. In the wrong sense it has not.
"""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.particle_heights import (
    MAX_PROTEIN_HEIGHT,
    MIN_PARTICLES,
    MembraneLocator,
)
from fem_crista.mesh.triangles import norm, unit

_MIN_HEIGHT = 2.0  # nm: for a lower particle, the way to the closest point is no good normal
# The alignment is 1 for vectors along one axis, at most 1/2 round an equator, and 1/3 at random.
_MIN_ALIGNMENT = 0.8
_MIN_LEAD = 0.2


def _alignment(directions: Floats) -> float:
    """Return the mean squared cosine between unit vectors and the axis that suits them best."""
    return float(np.linalg.eigvalsh(directions.T @ directions / len(directions))[-1])


def are_inverted(membrane: MembraneLocator, points: Floats, rotations: Floats) -> bool:
    """Return whether the inverses of `rotations` (n, 3, 3) clearly suit the membrane better.

    `points` are the particles' centres in nm.
    """
    offsets = membrane.offsets(points)
    stands = (norm(offsets) > _MIN_HEIGHT) & (norm(offsets) < MAX_PROTEIN_HEIGHT)
    if stands.sum() < MIN_PARTICLES:
        return False
    normals, rotations = unit(offsets[stands]), rotations[stands]
    as_given = _alignment(np.einsum("pji,pj->pi", rotations, normals))
    inverted = _alignment(np.einsum("pij,pj->pi", rotations, normals))
    return inverted > max(_MIN_ALIGNMENT, as_given + _MIN_LEAD)
