"""The check that the moduli of a state are finite, and that the bending modulus is positive."""

import numpy as np

from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.surface import Surface
from fem_crista.solvers.time_stepper import StepFailed


def place_name(point: Floats) -> str:
    """Return a point (r, z) or (x, y, z) as text for a message."""
    names = "rz" if len(point) == 2 else "xyz"
    return ", ".join(f"{name} = {value:.4g} nm" for name, value in zip(names, point, strict=True))


def check_stiffness(moduli: Moduli, surface: Surface, least: float = 0.0) -> None:
    """Raise StepFailed if a nodal modulus is not finite, or if κ is at most `least` anywhere."""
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
