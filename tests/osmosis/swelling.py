"""Tubes and spheres that water swells evenly, with their radii by independent methods."""

import tomllib

import numpy as np
from reference_cases import CASES
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fem_crista

MM = 0.602214076e-3  # molecules per nm³
KT = 1.380649e-2 * 310
VOLT = KT / 0.1602176634  # kT/e in mV
FILTRATION = 2e4 * 0.030  # the permeability times the volume of a water molecule
KAPPA, RADIUS, LENGTH = 82.0, 20.0, 40.0
TENSION = KAPPA / (2 * RADIUS**2)
VOLUME, AREA = np.pi * RADIUS**2 * LENGTH, 2 * np.pi * RADIUS * LENGTH
STEADY = {"time": {"steady": True}}
TUBE = tomllib.loads((CASES / "osmotic_tube.toml").read_text())


def tube(*changes, terms=()):
    case = fem_crista.make_case(TUBE)
    for values in changes:
        case = fem_crista.with_values(case, values, terms=terms)
    return case


def tube_pressure(radius, tension=TENSION):
    return (tension - KAPPA / (2 * radius**2)) / radius


def radius_at_rest(difference, tension=TENSION):
    """`difference` gives Σ c_lumen − Σ c_matrix for a volume of the lumen."""

    def excess(r):
        return KT * difference(np.pi * r**2 * LENGTH) - tube_pressure(r, tension)

    return brentq(excess, 10, 30, xtol=1e-13)


def sealed(lumen, matrix):
    """The `difference` of a sealed lumen in a held matrix, from their concentrations in mM."""
    return lambda volume: (lumen * VOLUME / volume - matrix) * MM


def radii_in_time(times, difference):
    def speed(t, r):
        return FILTRATION * (difference(np.pi * r**2 * LENGTH) - tube_pressure(r) / KT)

    return solve_ivp(speed, (0, times[-1]), [RADIUS], "Radau", times, rtol=1e-11, atol=1e-12).y[0]


# A carrier lets sugar out of a small matrix into the lumen. Salt stays on either side.
MATRIX, CARRIERS = 1.5e5, 200
ON, OFF, RELEASE, REBIND = 2e3 / (1e3 * MM), 40.0, 300.0, 5e3 / (1e3 * MM)
CARRIER = {
    "compartments.matrix_volume": f"{MATRIX} nm^3",
    "solutes": [
        {"name": "salt", "lumen": "200 mM", "matrix": "140 mM"},
        {"name": "sugar", "lumen": "0 mM", "matrix": "60 mM"},
    ],
    "proteins": [{"name": "carrier", "states": ["empty", "loaded"], "count": CARRIERS}],
    "reactions": [
        {
            "equation": "empty + sugar[matrix] <-> loaded",
            "forward": "2e3 / M / s",
            "backward": f"{OFF} / s",
        },
        {
            "equation": "loaded <-> empty + sugar[lumen]",
            "forward": f"{RELEASE} / s",
            "backward": "5e3 / M / s",
        },
    ],
}


def carried(times):
    """The radius, the sugar's molecules in the lumen and in the matrix, and the loaded carriers."""

    def rates(t, state):
        r, in_lumen, in_matrix, loaded = state
        lumen = np.pi * r**2 * LENGTH
        matrix, empty = MATRIX + VOLUME - lumen, CARRIERS - loaded
        binding = ON * empty * in_matrix / matrix - OFF * loaded
        release = RELEASE * loaded - REBIND * empty * in_lumen / lumen
        difference = (200 * MM * VOLUME + in_lumen) / lumen - (
            140 * MM * MATRIX + in_matrix
        ) / matrix
        speed = FILTRATION * (difference - tube_pressure(r) / KT)
        return speed, release, -binding, binding - release

    first = [RADIUS, 0, 60 * MM * MATRIX, 0]
    return solve_ivp(rates, (0, times[-1]), first, "Radau", times, rtol=1e-11, atol=1e-11).y


# Pumps that stall hold Δψ at 150 mV, since both sides have the same pH and nothing leaks.
CHARGED = {
    "compartments.open_ends": ["junction"],
    "protons": {"ph": 7.2, "lumen_diffusivity": "7000 um^2/s"},
    "energetics": {
        "matrix_ph": 7.2,
        "potential": "100 mV",
        "capacitance": "0.2 uF/cm^2",
        "pumps": [{"turnover": "100 / s", "count": 50, "stall": "150 mV", "protons_per_cycle": 2}],
    },
}
ELECTRICAL_TENSION = -0.2e-2 * 0.150**2 / 2 * 1e3  # F/m² × V², in pN/nm

SPHERE_RADIUS, SPHERE_TENSION = 50.0, 0.5
SPHERE = {
    "geometry": {"kind": "vesicle", "radius": f"{SPHERE_RADIUS} nm"},
    "ends": None,
    "membrane.tension": f"{SPHERE_TENSION} pN/nm",
} | STEADY


def sphere_at_rest(lumen=200, matrix=180):
    """The radius at which van 't Hoff's pressure is Laplace's, and the slowest rate there."""

    def inside(r):
        return lumen * MM * (SPHERE_RADIUS / r) ** 3

    r = brentq(
        lambda r: KT * (inside(r) - matrix * MM) - 2 * SPHERE_TENSION / r, 30, 80, xtol=1e-13
    )
    return r, FILTRATION * (3 * inside(r) / r - 2 * SPHERE_TENSION / (KT * r**2))
