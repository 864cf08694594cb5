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
# The orders of the derivatives of the displacement that each condition sets to zero at its end.
_VANISHING_DERIVATIVES = {"clamped": (0, 1), "hinged": (0, 2), "mirror": (1, 3)}


@dataclass(frozen=True)
class EndMode:
    """A mode of the linear tube that is confined to its ends, and grows as exp(rate t)."""

    rate: complex  # per s
    thickness: float  # nm, over which it decays from the ends


@dataclass(frozen=True)
class _Tube:
    """The paper's linear tube in units of R, κ0 and η_b, whose modes go as exp(λ t).

    Attributes:
        reduced_curvature: X = C00 R.
        shear: The ratio η_s / η_b of the viscosities.
        length: The tube's length over its radius.
        ends: The conditions at the junction and at the tip.
    """

    reduced_curvature: float
    shear: float
    length: float
    ends: tuple[str, str]

    def wavenumbers(self, rates: np.ndarray) -> np.ndarray:
        """Return for each rate λ the two roots k with Re k > 0 of k⁴ + 2X k² + 1 + λ η = 0.

        The roots lie along a new last axis, and η = 4 η_s / (η_b + η_s).
        """
        x, viscosity = self.reduced_curvature, 4 * self.shear / (1 + self.shear)
        return np.sqrt(np.sqrt(1 + rates[..., None] * viscosity - x**2) * [1j, -1j] - x)

    def log_determinant(self, rates: np.ndarray) -> np.ndarray:
        """Return the complex logarithm of the end conditions' determinant, for each rate λ.

        The five columns are the amplitudes of the two waves from the junction, of the two waves
        from the tip, and of the uniform axial stress. The determinant itself would overflow.
        """
        k = self.wavenumbers(rates)
        shear = self.shear
        rates = rates[..., None]
        uniform = -(1 - shear) / (1 + shear + 4 * shear * rates)
        stress = np.array([0, 0, 0, 0, 1])
        far = np.exp(-k * self.length)  # what is left of a wave at the other end
        rows = []
        for (first, second), end in zip(((1, far), (far, 1)), self.ends, strict=True):
            # u[n] is the nth derivative of the displacement at this end, for each amplitude.
            u = [
                np.concatenate([(-k) ** n * first, k**n * second, uniform * (n == 0)], axis=-1)
                for n in range(4)
            ]
            if end == "paper":
                rows += [stress - (1 - self.reduced_curvature) * u[0], u[1] + u[3]]
            else:
                rows += [u[n] for n in _VANISHING_DERIVATIVES[end]]
        mean = np.concatenate([(1 - far) / k, (1 - far) / k, uniform * self.length], axis=-1)
        rows.append(self.length * stress - (1 - shear) * rates * mean)
        matrix = np.stack(rows, axis=-2)
        sizes = np.abs(matrix).max(axis=-1, keepdims=True)
        sign, logarithm = np.linalg.slogdet(matrix / sizes)
        return logarithm + np.log(sizes).sum(axis=(-1, -2)) + 1j * np.angle(sign)

    def nearest_zero(self, rate: complex) -> complex:
        """Return the determinant's zero near `rate`, or its conjugate, by the secant method."""
        last, rate = rate, rate * 1.01
        for _ in range(40):
            before, now = self.log_determinant(np.array([last, rate]))
            if not np.isfinite(now) or abs(rate - last) < 1e-9 * abs(rate) or before == now:
                break
            last, rate = rate, rate - (rate - last) / (1 - np.exp(before - now))
        return complex(rate.real, abs(rate.imag) * (abs(rate.imag) > 1e-5 * abs(rate)))


@functools.lru_cache(maxsize=64)  # the runs of a sweep or a fit mostly share one tube
def _growth_rates(tube: _Tube) -> tuple[complex, ...]:
    """Return the rates λ with Re λ > 0 of a tube's modes, fastest first.

    They are found by the argument principle: on a polar grid of λ, the determinant's phase winds
    once around each box that holds a zero.
    """
    # The real axis runs through the middle of the lowest boxes.
    angles = np.linspace(-np.pi / 34, np.pi / 2, 10)
    grid = np.outer(np.geomspace(*_RATES, 241), np.exp(1j * angles))
    phase = tube.log_determinant(grid).imag
    outwards, around = (np.diff(np.unwrap(phase, axis=axis), axis=axis) for axis in (0, 1))
    rates: list[complex] = []
    for i, j in np.argwhere(np.diff(around, axis=0) - np.diff(outwards, axis=1) > np.pi):
        rate = tube.nearest_zero(grid[i : i + 2, j : j + 2].mean())
        if rate.real > 0 and all(abs(rate / known - 1) > 1e-4 for known in rates):
            rates.append(rate)
    return tuple(sorted(rates, key=lambda rate: -rate.real))


def growing_end_modes(case: Case) -> list[EndMode]:
    """Return the growing modes of the paper's linear tube, fastest first.

    Only a tube with a `paper` end can have any. For every other case the list is empty.
    """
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
        for rate in _growth_rates(tube)
    ]
