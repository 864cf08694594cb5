"""The lumen of a tube by one spectral element in (z, r²), integrated in time by SciPy.

It shares no code with the package: its equations are written out by hand, in nm, s and molecules.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp

MICROMOLAR = 6.02214076e-7  # per nm³


def lobatto(count, length):
    """The Gauss–Lobatto nodes on [0, length], their weights, and the matrix of the derivative."""
    top = legendre.Legendre.basis(count - 1)
    x = np.concatenate([[-1], top.deriv().roots().real, [1]])
    slopes = np.column_stack([legendre.Legendre.basis(k).deriv()(x) for k in range(count)])
    derivative = slopes @ np.linalg.inv(legendre.legvander(x, count - 1))
    weights = 2 / (count * (count - 1) * top(x) ** 2)
    return (x + 1) * length / 2, weights * length / 2, derivative * 2 / length


@dataclass(frozen=True)
class Lumen:
    """Each node's share of the volume, the wall and the mouth at z = 0, and the Laplacian."""

    z: np.ndarray
    volumes: np.ndarray
    wall: np.ndarray
    mouth: np.ndarray
    stiffness: np.ndarray


def tube(length, radius, along=20, across=4):
    z, dz, by_z = lobatto(along, length)
    s, ds, by_s = lobatto(across, radius**2)
    stiffness = np.kron(by_z.T * dz @ by_z, np.diag(ds))
    stiffness += np.kron(np.diag(dz), by_s.T * (4 * s * ds) @ by_s)
    return Lumen(
        np.repeat(z, across),
        np.pi * np.kron(dz, ds),
        2 * np.pi * radius * np.kron(dz, np.arange(across) == across - 1),
        np.pi * np.kron(np.arange(along) == 0, ds),
        np.pi * stiffness,
    )


def mixed(length, radius, volume):
    sizes = 0, volume, 2 * np.pi * radius * length, np.pi * radius**2
    return Lumen(*np.array(sizes)[:, None], np.zeros((1, 1)))


def chain(lumen, times):
    """The history of tests/compartments/chain.py, by the names of the outputs.

    A passes the mouth at a finite speed, and B freely. In the lumen 2 A <-> B, in the cytosol
    B -> nothing, and a carrier takes A to the matrix.
    """
    count, is_mouth = len(lumen.z), lumen.mouth > 0
    cytosol, matrix, density = 3e4, 2e4, 2e-3
    # B at the mouth is the cytosol's, so that pool has the volume of both.
    pool = cytosol + lumen.volumes[is_mouth].sum()

    def flows(y):
        a, b, loaded = y[: 3 * count].reshape(3, count) * [[MICROMOLAR], [MICROMOLAR], [density]]
        a_cytosol, b_cytosol, a_matrix = y[3 * count :] * MICROMOLAR
        b = np.where(is_mouth, b_cytosol, b)
        pairing = (4e6 / 0.602214076 * a**2 - 300 * b) * lumen.volumes
        binding = 1e7 / 0.602214076 * a * (density - loaded) - 200 * loaded
        uptake = 900 * loaded - 2e6 / 0.602214076 * a_matrix * (density - loaded)
        export = 6e4 * (a - a_cytosol) * lumen.mouth
        da = -2e6 * lumen.stiffness @ a - 2 * pairing - binding * lumen.wall - export
        db = -1e6 * lumen.stiffness @ b + pairing
        db_cytosol = (db[is_mouth].sum() - 150 * b_cytosol * cytosol) / pool
        mixed_rates = [export.sum() / cytosol, db_cytosol, uptake @ lumen.wall / matrix]
        rates = [da / lumen.volumes / MICROMOLAR, db / lumen.volumes / MICROMOLAR * ~is_mouth]
        rates += [
            (binding - uptake) / density * (lumen.wall > 0),
            np.divide(mixed_rates, MICROMOLAR),
        ]
        volume = lumen.volumes.sum() * MICROMOLAR
        return np.concatenate(rates), {
            "A_lumen_mean_uM": a @ lumen.volumes / volume,
            "B_lumen_mean_uM": b @ lumen.volumes / volume,
            "A_cytosol_mean_uM": a_cytosol / MICROMOLAR,
            "B_cytosol_mean_uM": b_cytosol / MICROMOLAR,
            "A_matrix_mean_uM": a_matrix / MICROMOLAR,
            "A_export_per_s": export.sum(),
            "B_export_per_s": (db_cytosol + 150 * b_cytosol) * cytosol,
            "pairing_per_s": pairing.sum(),
            "uptake_per_s": uptake @ lumen.wall,
            "carrier_loaded_count": loaded @ lumen.wall,
            "carrier_empty_count": (density - loaded) @ lumen.wall,
        }

    # The jump of B at the mouth, from 10 µM inside to 40 µM outside, keeps its amount.
    b_pooled = (40 * cytosol + 10 * (pool - cytosol)) / pool
    start = np.concatenate([np.repeat([120.0, 10.0, 0.0], count), [200, b_pooled, 50]])
    solved = solve_ivp(
        lambda _, y: flows(y)[0], (0, times[-1]), start, "BDF", times, rtol=1e-8, atol=1e-9
    )
    rows = [flows(y)[1] for y in solved.y.T]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
