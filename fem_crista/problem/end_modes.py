"""The growing modes that the paper's end conditions can admit, from the exact solution.

A mode of the linear tube is a pair of decaying waves from each end plus a constant, which is in
proportion to the uniform viscous axial stress. Each end gives two conditions, and ∫ v_s' = 0 the
fifth. The growth rates λ are the zeros of their determinant. In units of R, κ0 and η_b.
"""

import functools
from dataclasses import dataclass

import numpy as np

from fem_crista.case.material import material
from fem_crista.case.model_kinds import is_paper_model
from fem_crista.case.schema import Case

# The search covers these |λ|. At the top the layer is 1e-5 R thick, far below any molecule.
_RATES = 1e-6, 1e20


@dataclass(frozen=True)
class EndMode:
    rate: complex  # per s
    thickness: float  # nm, over which it decays from the ends


@dataclass(frozen=True)
class _Tube:
    reduced_curvature: float
    shear: float
    length: float
    ends: tuple[str, str]

    def wavenumbers(self, rates: np.ndarray) -> np.ndarray:
        """The two roots with positive real part of k⁴ + 2X k² + 1 + λ η = 0, on a last axis."""
        x, viscosity = self.reduced_curvature, 4 * self.shear / (1 + self.shear)
        return np.sqrt(np.sqrt(1 + rates[..., None] * viscosity - x**2) * [1j, -1j] - x)

    def log_determinant(self, rates: np.ndarray) -> np.ndarray:
        k, shear, rates = self.wavenumbers(rates), self.shear, rates[..., None]
        uniform = -(1 - shear) / (1 + shear + 4 * shear * rates)
        stress, far, rows = np.array([0, 0, 0, 0, 1]), np.exp(-k * self.length), []
        for (first, second), end in zip(((1, far), (far, 1)), self.ends, strict=True):
            u = [
                np.concatenate([(-k) ** n * first, k**n * second, uniform * (n == 0)], axis=-1)
                for n in range(4)
            ]
            if end == "paper":
                rows += [stress - (1 - self.reduced_curvature) * u[0], u[1] + u[3]]
            else:
                rows += [u[n] for n in {"clamped": (0, 1), "hinged": (0, 2), "mirror": (1, 3)}[end]]
        mean = np.concatenate([(1 - far) / k, (1 - far) / k, uniform * self.length], axis=-1)
        rows.append(self.length * stress - (1 - shear) * rates * mean)
        matrix = np.stack(rows, axis=-2)
        sizes = np.abs(matrix).max(axis=-1, keepdims=True)
        sign, logarithm = np.linalg.slogdet(matrix / sizes)
        return logarithm + np.log(sizes).sum(axis=(-1, -2)) + 1j * np.angle(sign)

    def polished(self, rate: complex) -> complex:
        """The zero near `rate`, by the secant method."""
        last, rate = rate, rate * 1.01
        for _ in range(40):
            before, now = self.log_determinant(np.array([last, rate]))
            if not np.isfinite(now) or abs(rate - last) < 1e-9 * abs(rate) or before == now:
                break
            last, rate = rate, rate - (rate - last) / (1 - np.exp(before - now))
        return complex(rate.real, abs(rate.imag) * (abs(rate.imag) > 1e-5 * abs(rate)))


@functools.lru_cache(maxsize=64)
def _growing(tube: _Tube) -> list[complex]:
    """The determinant's phase winds once around a box that holds a zero."""
    # The real axis runs through the middle of the lowest boxes.
    angles = np.linspace(-np.pi / 34, np.pi / 2, 10)
    grid = np.outer(np.geomspace(*_RATES, 241), np.exp(1j * angles))
    phase = tube.log_determinant(grid).imag
    outwards, around = (np.diff(np.unwrap(phase, axis=axis), axis=axis) for axis in (0, 1))
    rates: list[complex] = []
    for i, j in np.argwhere(np.diff(around, axis=0) - np.diff(outwards, axis=1) > np.pi):
        rate = tube.polished(grid[i : i + 2, j : j + 2].mean())
        if rate.real > 0 and all(abs(rate / known - 1) > 1e-4 for known in rates):
            rates.append(rate)
    return sorted(rates, key=lambda rate: -rate.real)


def growing_end_modes(case: Case) -> list[EndMode]:
    """Those of a linear tube, fastest first. Only `paper` ends can have any."""
    ends = case.ends.junction, case.ends.tip
    if not is_paper_model(case) or "paper" not in ends:
        return []
    membrane, radius = material(case), float(case.geometry.radius or 0)
    shear = membrane.shear_viscosity / membrane.bulk_viscosity
    length = float(case.geometry.length or 0) / radius
    tube = _Tube(membrane.reduced_curvature(radius), shear, length, ends)
    unit = membrane.bending_modulus / (radius**2 * membrane.bulk_viscosity)
    return [
        EndMode(rate * unit, radius / float(np.abs(tube.wavenumbers(np.array(rate))).max()))
        for rate in _growing(tube)
    ]
