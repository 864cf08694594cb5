"""The growing mode that the paper's end conditions can admit, from the exact solution."""

from dataclasses import dataclass

import numpy as np

from fem_crista.case.material import material
from fem_crista.case.schema import Case
from fem_crista.frames import Floats


@dataclass(frozen=True)
class EndMode:
    rate: float  # per s
    thickness: float  # nm, of the layer at the ends


def _wavenumber(rates: Floats, x: float, shear: float) -> np.ndarray:
    """The root with positive real part of k⁴ + 2X k² + 1 + λ η = 0."""
    return np.sqrt(-x + 1j * np.sqrt(1 + rates * 4 * shear / (1 + shear) - x**2))


def _determinant(rates: Floats, x: float, shear: float, length: float, ends: list[str]) -> Floats:
    """Vanishes at a growth rate λ. In units of R, κ0 and η_b.

    A mode is a decaying wave from each end plus a constant, which is in proportion to the
    uniform viscous axial stress. Each end gives two conditions, and ∫ v_s' = 0 the fifth.
    """
    k = _wavenumber(rates, x, shear)
    uniform = -(1 - shear) / (1 + shear + 4 * shear * rates)
    stress = np.array([0, 0, 0, 0, 1.0])

    def row(first: np.ndarray, second: np.ndarray, constant: Floats) -> Floats:
        return np.stack([first.real, first.imag, second.real, second.imag, constant], axis=1)

    rows = []
    for z, end in zip((0, length), ends, strict=True):
        u = [
            row((-k) ** n * np.exp(-k * z), k**n * np.exp(k * (z - length)), uniform * (n == 0))
            for n in range(4)
        ]
        rows += {
            "paper": [stress - (1 - x) * u[0], u[1] + u[3]],
            "clamped": [u[0], u[1]],
            "hinged": [u[0], u[2]],
            "mirror": [u[1], u[3]],
        }[end]
    wave = -np.expm1(-k * length) / k
    rows.append(length * stress - (1 - shear) * rates[:, None] * row(wave, wave, uniform * length))
    matrix = np.stack(rows, axis=1)
    return np.linalg.det(matrix / np.abs(matrix).max(axis=2, keepdims=True))


def growing_end_mode(case: Case) -> EndMode | None:
    """The fastest growing mode of a linear tube. Only `paper` ends can have one."""
    ends: list[str] = [case.ends.junction, case.ends.tip]
    if case.model.mechanics != "linear" or "paper" not in ends:
        return None
    membrane, radius = material(case), float(case.geometry.radius or 0)
    x = membrane.reduced_curvature(radius)
    shear = membrane.shear_viscosity / membrane.bulk_viscosity
    length = float(case.geometry.length or 0) / radius
    # Beyond 1e20 the layer is thinner than 1e-5 R, where no continuum model holds.
    rates = np.geomspace(1e-8, 1e20, 600)
    for _ in range(4):
        signs = np.sign(_determinant(rates, x, shear, length, ends))
        crossings = np.flatnonzero(signs[1:] != signs[:-1])
        if not len(crossings):
            return None
        rates = np.geomspace(rates[crossings[-1]], rates[crossings[-1] + 1], 50)
    unit = membrane.bending_modulus / (radius**2 * membrane.bulk_viscosity)
    return EndMode(float(rates[25] * unit), float(radius / _wavenumber(rates, x, shear)[25].real))
