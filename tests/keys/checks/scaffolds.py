"""Shapes that proteins hold, on a tube between mirrors in a uniform field.

Per initial area the energy is (r/R) w(r) − p ξ + k ξ²/2 − P r²/2R, with ξ = r − R and the given
pressure P. A scaffold has k = κ0 / ℓ⁴, and the p that leaves the tube at rest at h = 0
and P = 0.
"""

import numpy as np
from keys.registry import check, to, under
from keys.tubes import GIRTH, KAPPA, MIRRORS, NONLINEAR_TUBE, UNIFORM, L, R
from scipy.optimize import brentq

SIGMA = 0.05
HELD = NONLINEAR_TUBE | UNIFORM | MIRRORS | {"membrane.tension": "5e-5 N/m", "mesh.size": "10 nm"}
OWN_CURVATURE = {"membrane.reduced_curvature": None, "membrane.spontaneous_curvature": "initial"}


def cylinder(result, c00, anchoring_length=None, pressure=0.0):
    def moduli(h):
        return KAPPA * (1 + 0.3 * h), SIGMA * (1 - 0.4 * h), c00 + 0.15 / R * h

    def pull(r, h):
        kappa, sigma, c0 = moduli(h)
        return (sigma + kappa * (c0**2 - r**-2) / 2 - pressure * r) / R

    p, k = (pull(R, 0) + pressure, KAPPA / anchoring_length**4) if anchoring_length else (0, 0)
    r = brentq(lambda r: pull(r, 0.8) - p + k * (r - R), R / 2, 1.5 * R, xtol=1e-13)
    kappa, sigma, c0 = moduli(0.8)
    w, area, volume = kappa * (1 / r - c0) ** 2 / 2 + sigma, 2 * np.pi * r * L, np.pi * r**2 * L
    scaffold = GIRTH * L * (k * (r - R) / 2 - p) * (r - R)
    yield "displacement", result.profiles["u_n_nm"], r - R
    yield "curvature", result.profiles["curvature_per_nm"], 1 / r
    yield "area", result.summary["area_nm2"], area
    yield "volume", result.summary["volume_nm3"], volume
    yield "energy", result.summary["energy_pN_nm"], w * area + scaffold - pressure * volume
    yield "force at the tip", result.summary["tip_force_z_pN"], 2 * np.pi * r * w
    yield "force at the junction", result.summary["junction_force_z_pN"], -2 * np.pi * r * w


@check(
    HELD | {"model.scaffold": True, "model.anchoring_length": "7 nm", "model.pressure": "1 kPa"},
    pins=[
        *under("model", "anchoring_length", "pressure"),
        *under("membrane", "reduced_curvature", "tension", "bending_modulus"),
    ],
    tolerance=1e-7,
)
def anchored_tube(result):
    yield from cylinder(result, 0.3 / R, anchoring_length=7, pressure=1e-3)


@check(
    HELD | OWN_CURVATURE | {"model.scaffold": True},
    pins=["model.scaffold", to("membrane.spontaneous_curvature", "0.11 / nm")],
    tolerance=1e-7,
)
def tube_anchored_at_its_own_radius(result):
    yield from cylinder(result, 1 / R, anchoring_length=R)


@check(
    HELD | OWN_CURVATURE | {"model.scaffold": False},
    pins=[
        "model.scaffold",
        to("membrane.spontaneous_curvature", "0 / nm", {"membrane.tension": None}),
    ],
    tolerance=1e-7,
)
def tube_with_its_own_curvature(result):
    yield from cylinder(result, 1 / R)


@check(HELD | {"membrane.reduced_curvature": None, "model.scaffold": True}, pins=[], tolerance=1e-7)
def a_scaffold_implies_the_initial_curvature(result):
    yield from cylinder(result, 1 / R, anchoring_length=R)
