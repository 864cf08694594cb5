"""A clamped disc that is pulled at its centre. It shares no code with the package.

The shape equations in the tangent angle ψ(s) are solved by collocation. With lengths in tether
radii √(κ/2σ) and the force f in 2π√(2κσ), they follow from the Lagrangian

    r m²/2 + r/2 − f sin ψ + γ (r' − cos ψ),   m = ψ' + sin ψ / r,

whose Hamiltonian vanishes since the length of the meridian is free.
"""

import functools

import numpy as np
from reference_cases import VISCOSITIES
from scipy import special
from scipy.integrate import solve_bvp
from scipy.optimize import minimize_scalar

KAPPA, SIGMA, RADIUS = 80.0, 0.4, 100.0
TETHER_RADIUS, TETHER_FORCE = np.sqrt(KAPPA / 2 / SIGMA), 2 * np.pi * np.sqrt(2 * KAPPA * SIGMA)
DISC = {
    "geometry": {"kind": "disc", "radius": f"{RADIUS} nm"},
    "model": {"mechanics": "nonlinear"},
    "membrane": {"bending_modulus": f"{KAPPA} pN*nm", "tension": f"{SIGMA} pN/nm", **VISCOSITIES},
    "time": {"steady": True},
}
_START, _STRIDE = 1e-4, 0.5  # the first s, and the step in height


def compliance(radius=RADIUS):
    """Height over force, where both are small: κ Δ²z − σ Δz = F δ."""
    x = radius * np.sqrt(SIGMA / KAPPA)
    clamping = (1 / x - special.k1(x)) * (1 - special.i0(x)) / special.i1(x)
    return (np.euler_gamma + np.log(x / 2) + special.k0(x) + clamping) / (2 * np.pi * SIGMA)


def _slopes(u, y, parameters):
    (psi, m, gamma, r, _), (f, length) = y, parameters
    sin, cos = np.sin(psi), np.cos(psi)
    along = [m - sin / r, (gamma * sin - f * cos) / r, m**2 / 2 - m * sin / r + 0.5, cos, sin]
    return np.array(along) * 3 * length * u**2


def _solved(height, rim, u, y, parameters):
    def ends(pole, edge, parameters):
        (psi, m, gamma, r, z), f = pole, parameters[0]
        hamiltonian = r * m**2 / 2 + (f - m) * np.sin(psi) - r / 2 + gamma * np.cos(psi)
        at_pole = [r - _START, psi - _START * (m / 2 + f / 4), z, hamiltonian]
        return np.array([*at_pole, edge[0], edge[3] - rim, edge[4] - height])

    found = solve_bvp(_slopes, ends, u, y, parameters, tol=1e-6, max_nodes=100_000)
    assert found.success, found.message
    return found


@functools.cache
def _at_stride(count, rim):
    u = np.linspace((_START / rim) ** (1 / 3), 1, 300)
    if count == 0:
        r = rim * u**3
        return u, np.array([0 * u, 0 * u, r / 2, r, 0 * u]), [0.0, rim]
    found = _solved(count * _STRIDE, rim, *_at_stride(count - 1, rim))
    return u, found.sol(u), found.p


def force(height, radius=RADIUS):
    """In pN, at a height in nm."""
    height, rim = height / TETHER_RADIUS, radius / TETHER_RADIUS
    for count in range(last := int(height / _STRIDE)):
        _at_stride(count, rim)
    return TETHER_FORCE * _solved(height, rim, *_at_stride(last, rim)).p[0]


@functools.cache
def overshoot(radius=RADIUS):
    """The height of the largest force, and that force."""
    bounds = 3 * TETHER_RADIUS, 14 * TETHER_RADIUS
    found = minimize_scalar(lambda h: -force(h, radius), bounds=bounds, options={"xatol": 1e-2})
    return found.x, -found.fun
