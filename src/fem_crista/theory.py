"""The closed-form theory of an infinite tube, after Patil et al. (2020).

Any consistent units will do. X = C00 R is the reduced curvature, in (-1, 1).
"""

import math


def oscillation_length(radius: float, reduced_curvature: float) -> float:
    """λ_o = R √(2 / (1 + X)). The static response has the wavelength 2π λ_o."""
    return radius * math.sqrt(2 / (1 + reduced_curvature)) if reduced_curvature > -1 else math.inf


def decay_length(radius: float, reduced_curvature: float) -> float:
    """λ_d = R √(2 / (1 - X)). The static response falls by a factor of e over it."""
    return oscillation_length(radius, -reduced_curvature)


def relaxation_time(tension: float, bulk_viscosity: float, shear_viscosity: float) -> float:
    """The paper's τ0 = 2 η_s η_b / (σ0 (η_s + η_b)); infinite with no tension."""
    if tension == 0:
        return math.inf
    return 2 * shear_viscosity * bulk_viscosity / (tension * (shear_viscosity + bulk_viscosity))
