"""The linear tube against spectral solutions."""

import itertools

import numpy as np
import pytest
from reference_cases import relative_error, run, table
from scipy.linalg import lu_factor, lu_solve
from scipy.special import erf

FIELDS = "h_per_nm", "u_n_nm", "u_s_nm"


@pytest.mark.parametrize("name", ["tube_table1", "tube_fast_drive"])
def test_fields_match_the_spectral_tables(name):
    result, exact = run(name), table(name)
    rows = [np.abs(result.times - t).argmin() for t in exact["t_s"]]
    points = np.abs(result.profiles["s_nm"][0] - exact["s_nm"][:, None]).argmin(axis=1)
    for field in FIELDS:
        assert relative_error(result.profiles[field][rows, points], exact[field]) < 1e-5


def test_table_one_gives_its_headline_figures_and_balances_protons():
    summary = run("tube_table1").summary
    assert summary["bump_to_neck"] == pytest.approx(1.6, abs=0.005)
    assert summary["h_max_per_nm"] == pytest.approx(2.66e-3, abs=5e-6)
    assert summary["proton_balance_error"] < 1e-9


def collocation(ends, s_out, steps, dt):
    """Backward Euler on the unmixed equations at Chebyshev points, in nm, s and pN."""
    length, radius, x, kappa, bulk, shear, diffusivity, omega = (
        90,
        14,
        -0.3,
        0.2,
        2e-6,
        3e-6,
        2e6,
        900,
    )
    sigma = kappa * (1 - x**2) / (2 * radius**2)
    d_sigma, d_curvature, d_kappa = (0.4 * sigma / 0.02, -0.7 / radius / 0.02, 1.5 * kappa / 0.02)
    w_h = (
        d_sigma + (1 - x) ** 2 * d_kappa / (2 * radius**2) - kappa * (1 - x) * d_curvature / radius
    )
    m_h = (1 - x) * d_kappa / radius - kappa * d_curvature

    n = 110
    nodes = -np.cos(np.pi * np.arange(n) / (n - 1))
    basis = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, n - 1))
    d1 = (
        np.polynomial.chebyshev.chebval(nodes, np.polynomial.chebyshev.chebder(basis)).T
        * 2
        / length
    )
    s, d2, one, zero = (nodes + 1) * length / 2, d1 @ d1, np.eye(n), np.zeros((n, n))

    def rings(*rows):
        density = sum(
            k * np.exp(-((s - at) ** 2) / (2 * w**2)) / (w * np.sqrt(2 * np.pi))
            for at, w, k in rows
        )
        return density, sum(
            k * (erf((length - at) / w / 2**0.5) + erf(at / w / 2**0.5)) / 2 for at, w, k in rows
        )

    (source, total_in), (sink, total_out) = (
        rings((3, 4, 500), (55, 7, 200)),
        rings((30, 3, 4e4), (95, 6, 1e4)),
    )
    # The unknowns are u, c = u'' and v_s. Each row of blocks ends in its factors of h and old u.
    plus, minus = bulk + shear, bulk - shear
    viscous, dragged = plus / radius**2 / dt * one, minus / radius / dt * one
    normal = [
        viscous + kappa / radius**4 * one,
        kappa * (2 * x / radius**2 * one + d2),
        minus / radius * d1,
        (w_h / radius - m_h / radius**2) * one - m_h * d2,
        -viscous,
    ]
    tangential = [dragged @ d1, zero, plus * d2, w_h * d1, -dragged @ d1]
    system = np.block([normal, [d2, -one, zero, zero, zero], tangential])
    moment = np.hstack([-kappa / radius**2 * one, -kappa * one, zero, m_h * one, zero])
    u_row, v_row = np.eye(n, 5 * n), np.eye(n, 5 * n, 2 * n)
    stress = np.hstack(
        [dragged - kappa * (1 - x) / radius**3 * one, zero, plus * d1, w_h * one, -dragged]
    )
    conditions = {
        "paper": (stress, d1 @ moment),
        "clamped": (u_row, d1 @ u_row),
        "hinged": (u_row, moment),
        "mirror": (d1 @ u_row, d1 @ moment),
    }
    for node, end in zip((0, n - 1), ends, strict=True):
        system[[node, n + node, 2 * n + node]] = [row[node] for row in (*conditions[end], v_row)]
    system /= np.abs(system[:, : 3 * n]).max(axis=1, keepdims=True)
    factors = lu_factor(system[:, : 3 * n])

    h, u, u_s = np.zeros((3, n))
    for step in range(1, steps + 1):
        f = (1 - np.cos(omega * step * dt)) / 2
        matrix, load = (
            one / dt - diffusivity * d2 + f * np.diag(sink),
            h / dt + f * (source - sink * total_in / total_out),
        )
        matrix[[0, -1]], load[[0, -1]] = d1[[0, -1]], 0
        h = np.linalg.solve(matrix, load)
        u, _, v_s = lu_solve(factors, -system[:, 3 * n :] @ np.concatenate([h, u])).reshape(3, n)
        u_s = u_s + dt * v_s
    return np.polynomial.chebyshev.chebval(2 * s_out / length - 1, basis @ np.array([h, u, u_s]).T)


@pytest.mark.parametrize(
    "ends", list(itertools.product(["paper", "clamped", "hinged", "mirror"], repeat=2))
)
def test_any_pair_of_ends_with_other_rings_and_units_matches_collocation(ends):
    def rings(unit, *rows):
        return [
            {"position": f"{at} nm", "width": f"{w} nm", "rate": f"{k} {unit}"} for at, w, k in rows
        ]

    values = {
        "geometry": {"kind": "tube", "length": "0.09 um", "radius": "1.4e-8 m"},
        "membrane": {
            "reduced_curvature": -0.3,
            "bending_modulus": "2e-22 J",
            "bulk_viscosity": "2e-9 N*s/m",
            "shear_viscosity": "3e-6 pN*s/nm",
        },
        "coupling": {"reference": "20 / um", "tension": 0.4, "curvature": -0.7, "bending": 1.5},
        "protons.diffusivity": "2 um^2/s",
        "protons.sources": rings("/ s", (3, 4, 500), (55, 7, 200)),
        "protons.sinks": rings("um/s", (30, 3, 40), (95, 6, 10)),
        "drive.angular_frequency": "0.9 / ms",
        "ends": {"junction": ends[0], "tip": ends[1]},
        "time": {"duration": "5 ms", "step": "0.25 ms"},
    }
    profiles = run("tube_fast_drive", values).profiles
    exact = collocation(ends, profiles["s_nm"][-1], steps=20, dt=2.5e-4)
    for field, values in zip(FIELDS, exact, strict=True):
        assert relative_error(profiles[field][-1], values) < 2e-5
