"""The closed forms against quadrature, and the finite elements against the closed forms."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import erf

from fem_crista import InputError, load_case, simulate, theory, with_values

CASE = Path(__file__).parents[1] / "cases" / "tube_table1.toml"
COUPLINGS = {"tension": -0.35, "curvature": 1.05}
curvatures = pytest.mark.parametrize("x", [-0.9, 0, 0.9])


def green(s, x):
    return theory.green_function(s, 10, x, **COUPLINGS)


def test_equilibrium_radius_minimises_the_energy_per_length():
    best = minimize_scalar(lambda r: r * (40 / 2 * (1 / r - 0.03) ** 2 + 0.2), bounds=(1, 100))
    assert theory.equilibrium_radius(40, 0.2, 0.03) == pytest.approx(best.x, rel=1e-5)


@curvatures
@pytest.mark.parametrize("q", [0, 0.05, 0.3])
def test_green_function_transforms_into_its_fourier_form(x, q):
    transform = 2 * quad(green, 0, 2000, args=(x,), weight="cos", wvar=q, limit=200)[0]
    assert theory.green_function_fourier(q, 10, x, **COUPLINGS) == pytest.approx(transform)


@curvatures
def test_amplitudes_are_the_peak_of_the_green_function(x):
    s = np.linspace(0, 100, 100_001)
    by_tension, by_curvature = theory.peak_amplitudes(x)
    assert theory.peak_position(10, x) == pytest.approx(s[green(s, x).argmax()], abs=1e-3)
    assert -0.35 * by_tension + 1.05 * by_curvature == pytest.approx(green(s, x).max())


def test_amplitudes_tend_to_the_papers_ten_and_five_percent():
    assert theory.peak_amplitudes(1 - 1e-10) == pytest.approx((-1, 0.5), rel=1e-4)


@curvatures
def test_convolution_is_exact_for_ramps_and_jumps(x):
    s, h = np.array([-30, -4, 0, 0, 7, 50.0]), np.array([0.2, -1, -1, 1, 0.3, 0.5])

    def by_quadrature(at):
        def integrand(y):
            return np.interp(y, s, h) * green(at - y, x)

        return quad(integrand, -1500, 1500, points=s, limit=300)[0]

    found = theory.static_displacement(s, h, 10, x, **COUPLINGS)
    assert found == pytest.approx([by_quadrature(at) for at in s], abs=1e-7)


def test_tau0_is_the_time_of_the_slowest_ripple():
    rates = theory.growth_rate(np.linspace(0, 0.3, 30_001), 10, 0.8, 1e-4, 1e-6, 5e-7)
    assert -1 / rates.max() == pytest.approx(2 * 5e-7 * 1e-6 / (1e-4 * 1.5e-6))


def test_no_tube_and_unsorted_positions_are_refused():
    with pytest.raises(InputError, match="X = 1"):
        green(0, 1)
    with pytest.raises(InputError, match="must rise"):
        theory.static_displacement([1, 0], [0, 1], 10, 0)


@curvatures
@pytest.mark.parametrize("shape", ["gaussian", "step"])
def test_steady_shape_of_a_long_tube_is_the_convolution(x, shape):
    field = {"shape": shape, "position": "600 nm", "width": "5 nm", "amplitude": "0.0138 / nm"}
    changes = {
        "geometry.length": "1200 nm",
        "membrane.reduced_curvature": x,
        "protons": {"prescribed": field},
        "drive": None,
        "ends": {"junction": "mirror", "tip": "mirror"},
        "time": {"steady": True},
    }
    computed = simulate(with_values(load_case(CASE), changes)).profiles["u_n_nm"][0]
    s = np.linspace(-600, 600, 100 * (len(computed) - 1) + 1)
    h = np.exp(-(s**2) / 50) if shape == "gaussian" else erf(s / math.sqrt(50))
    exact = theory.static_displacement(s, h, 10, x, **COUPLINGS)[::100]
    error = np.abs(computed - exact).max() / np.abs(exact).max()
    assert error < 1e-4
