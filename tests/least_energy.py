"""Species on shapes of revolution at rest. It shares no code with the package.

A tube r(z) has the least energy over Legendre series, with the curvatures of a graph. A rigid
spheroid has Boltzmann's distribution. All is in nm, s and pN.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import constants
from scipy.linalg import null_space
from scipy.optimize import brentq, minimize
from scipy.special import expit

KT = constants.k * 310e21


class Species(NamedTuple):
    """With a `band` (position, width) it is fixed, and `fraction` is its peak."""

    fraction: float
    area: float = 20.0
    curvature: float = 0.0
    bending: float = 0.0
    gaussian: float = 0.0
    interaction: float = 0.0
    stiffness: float = 0.0
    band: tuple | None = None

    def keys(self, name, diffusivity="1 um^2/s"):
        """Its table in a case."""
        table = {"name": name, "fraction": self.fraction, "molecular_area": f"{self.area} nm^2"}
        table |= {"curvature": f"{self.curvature} / nm", "bending": self.bending}
        table |= {"gaussian_modulus": f"{self.gaussian} pN*nm"}
        if self.band:
            return table | {"position": f"{self.band[0]} nm", "width": f"{self.band[1]} nm"}
        table |= {"diffusivity": diffusivity, "interaction": self.interaction}
        return table | {"gradient_stiffness": f"{self.stiffness} pN*nm"}

    def free_energy(self, phi):
        """f(φ), and its slope."""
        mixing = (
            phi * np.log(phi) + (1 - phi) * np.log(1 - phi) + self.interaction * phi * (1 - phi)
        )
        slope = np.log(phi / (1 - phi)) + self.interaction * (1 - 2 * phi)
        return KT / self.area * mixing, KT / self.area * slope

    def mixing(self, phi):
        """g(φ)."""
        at_mean, slope = self.free_energy(self.fraction)
        return self.free_energy(phi)[0] - at_mean - slope * (phi - self.fraction)


def elastic(total, gauss, species, fractions, kappa, spontaneous=0.0, gaussian=0.0):
    """κ/2 (C − C0)² + κ_G K."""

    def added(name):
        return sum(getattr(s, name) * phi for s, phi in zip(species, fractions, strict=True))

    bending = kappa * (1 + added("bending")) / 2 * (total - spontaneous - added("curvature")) ** 2
    return bending + (gaussian + added("gaussian")) * gauss


class Tube(NamedTuple):
    species: tuple = ()
    ends: tuple = ("clamped", "clamped")
    gaussian: float = 0.0
    pressure: float = 0.0
    limits: tuple = (None, None)  # of r
    length: float = 40.0
    radius: float = 10.0
    kappa: float = 20.0
    x: float = 0.3


class Rest(NamedTuple):
    r: object  # a function of z
    fractions: list  # likewise
    energy: float


@functools.cache
def tube_at_rest(tube, terms=24):
    t, weights = legendre.leggauss(4 * terms)
    half, mobile = tube.length / 2, [s for s in tube.species if not s.band]

    def series(coefficients, at, order=0):
        return legendre.legval(at, legendre.legder(coefficients, order)) / half**order

    # Integrated series, whose highest derivatives are orthogonal, keep the problem well scaled.
    unit = np.diag(np.sqrt(np.arange(terms) + 0.5))
    shapes = np.column_stack([np.eye(terms + 2, 2), legendre.legint(unit, 2)])
    spreads = np.column_stack([np.eye(terms + 1, 1), legendre.legint(unit)]) / 10
    orders = {"clamped": (0, 1), "hinged": (0,), "mirror": (1,)}
    held = [
        series(shapes, at, n) for at, e in zip((-1, 1), tube.ends, strict=True) for n in orders[e]
    ]
    shapes = shapes @ null_space(held)
    bases = [[series(basis, t, n) for n in range(3)] for basis in (shapes, spreads)]
    cuts = shapes.shape[1] + spreads.shape[1] * np.arange(len(mobile))

    def state(y, at=t, bases=bases):
        """For rows of coefficients: the energy per length, the amounts, r and the fractions."""
        own, *rest = np.split(y, cuts, axis=-1)
        r, slope, bend = (own @ basis for basis in bases[0])
        r, stretch = r + tube.radius, np.sqrt(1 + slope**2)
        area, z, rest = 2 * np.pi * r * stretch, half * (at + 1), iter(rest)
        w, fractions, amounts = tube.kappa * (1 - tube.x**2) / (2 * tube.radius**2), [], []
        for s in tube.species:
            if s.band:
                bell = np.exp(-(((z - s.band[0]) / s.band[1]) ** 2) / 2)
                fractions.append(s.fraction * bell * 2 * np.pi * tube.radius / area)
                continue
            own = next(rest)
            fractions.append(phi := s.fraction + own @ bases[1][0])
            w = w + s.mixing(phi) + s.stiffness / 2 * (own @ bases[1][1] / stretch) ** 2
            amounts.append(phi * area / (2 * np.pi * tube.radius) - s.fraction)
        c1, c2 = -bend / stretch**3, 1 / (r * stretch)
        moduli = tube.kappa, tube.x / tube.radius, tube.gaussian
        w = w + elastic(c1 + c2, c1 * c2, tube.species, fractions, *moduli)
        return w * area - tube.pressure * np.pi * r**2, amounts, r, fractions

    def with_slope(function):
        return {
            "fun": function,
            "jac": lambda y: function(y + 1e-30j * np.eye(len(y))).imag.T / 1e-30,
        }

    def energy(y):
        return state(y)[0] @ weights * half

    rules = [
        with_slope(lambda y, i=i: state(y)[1][i] @ weights) | {"type": "eq"}
        for i in range(len(mobile))
    ]
    rules += [
        with_slope(lambda y, sign=sign, limit=limit: sign * (state(y)[2] - limit))
        | {"type": "ineq"}
        for sign, limit in zip((1, -1), tube.limits, strict=True)
        if limit
    ]
    found = minimize(
        **with_slope(lambda y: energy(y) / (10 * tube.kappa)),
        x0=np.zeros(shapes.shape[1] + spreads.shape[1] * len(mobile)),
        method="SLSQP",
        constraints=rules,
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    assert found.status in (0, 8), found.message  # 8: round-off stops the line search

    def at(z):
        where = np.clip(z / half - 1, -1, 1)
        there = [[series(basis, where, n) for n in range(3)] for basis in (shapes, spreads)]
        return state(found.x, where, there)

    fractions = [lambda z, i=i: at(z)[3][i] for i in range(len(tube.species))]
    return Rest(lambda z: at(z)[2], fractions, energy(found.x))


def spheroid_curvatures(z, polar, equatorial):
    """c1 + c2 and c1 c2 at the height z, and the area per height."""
    speed = np.sqrt(polar**2 + (equatorial**2 - polar**2) * (z / polar) ** 2)
    c1, c2 = polar * equatorial / speed**3, polar / (equatorial * speed)
    return c1 + c2, c1 * c2, 2 * np.pi * equatorial * speed / polar


def boltzmann(species, axes, kappa, spontaneous=0.0):
    """The fraction, as a function of z, and the energy. There is no gradient stiffness."""
    t, weights = legendre.leggauss(200)
    areas = axes[0] * weights * spheroid_curvatures(axes[0] * t, *axes)[2]

    def density(z, phi):
        return elastic(*spheroid_curvatures(z, *axes)[:2], [species], [phi], kappa, spontaneous)

    def fraction(z, potential):
        low, high = np.full_like(z, -700.0), np.full_like(z, 700.0)
        for _ in range(60):
            phi = expit(logit := (low + high) / 2)
            bending = density(z, phi + 1e-30j).imag / 1e-30 * species.area / KT
            above = logit + species.interaction * (1 - 2 * phi) + bending > potential
            low, high = np.where(above, low, logit), np.where(above, logit, high)
        return phi

    z = axes[0] * t
    potential = brentq(lambda mu: (fraction(z, mu) - species.fraction) @ areas, -300, 300)
    phi = fraction(z, potential)
    energy = (density(z, phi) + species.mixing(np.clip(phi, 1e-300, 1 - 1e-16))) @ areas
    return lambda z: fraction(z, potential), energy
