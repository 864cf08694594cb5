"""Growth rates, in units of κ0 / (R² η_b), against spectral and closed-form values."""

import json

import numpy as np
import pytest
from reference_cases import VISCOSITIES, case

import fem_crista
from fem_crista.cli import main
from fem_crista.preview import preview
from fem_crista.problem.end_modes import growing_end_modes


def tube(x, junction, tip=None, length=150, shear=0.5):
    values = {
        "membrane.reduced_curvature": x,
        "ends.junction": junction,
        "ends.tip": tip or junction,
    }
    values |= {"geometry.length": f"{length} nm", "membrane.shear_viscosity": f"{shear}e-9 N*s/m"}
    return case("tube_table1", values)


def unit(x):
    return 2e-4 / (1 - x**2) / 1e-6


@pytest.mark.parametrize(
    ("x", "ends", "rate"),
    [
        (0.8, "paper", -0.3342),
        (0.8, "clamped", -0.3629),
        (0.8, "hinged", -0.2772),
        (0.0, "paper", 48813.0),
        (-0.8, "paper", 11830.7),
    ],
)
def test_leading_rate_matches_the_spectral_one(x, ends, rate):
    result = fem_crista.stability(tube(x, ends))
    assert result.growth_rates_per_s[0] / unit(x) == pytest.approx(rate, rel=2e-4)
    assert (result.growth_rates_per_s > 0).sum() == (rate > 0)
    assert any("growing mode" in w for w in preview(tube(x, ends)).warnings) == (rate > 0)


def test_mirror_ends_have_the_rates_of_the_infinite_tube():
    q = np.pi * np.arange(1, 30) / 15
    exact = np.sort([-1 / 1.5, *(-(1 - 2 * 0.5 * q**2 + q**4) / (4 * 0.5 / 1.5))])[::-1]
    rates = fem_crista.stability(tube(0.5, "mirror")).growth_rates_per_s
    assert rates / unit(0.5) == pytest.approx(exact[:6], rel=1e-7)


@pytest.mark.parametrize(
    ("x", "tip", "length", "shear", "growing"),
    [
        (0.8, "paper", 150, 1, 0),  # equal viscosities make the constraints most singular
        (0.8, "paper", 150, 2, 1),  # X > 0.5 is no safeguard when η_s > η_b
        (0.07, "hinged", 15, 2.37, 2),  # an oscillating pair, with no real mode
        (0.0, "paper", 1000, 0.5, 1),
    ],
)
def test_eigensolver_and_exact_determinant_find_the_same_growing_modes(
    x, tip, length, shear, growing
):
    subject = tube(x, "paper", tip, length, shear)
    rates = fem_crista.stability(subject).growth_rates_per_s
    exact = [m.rate.real for m in growing_end_modes(subject) for _ in range(1 + bool(m.rate.imag))]
    assert len(exact) == growing
    assert rates[rates > 0] == pytest.approx(exact, rel=1e-4)


def test_nonlinear_tube_at_rest_has_the_linear_rate():
    values = {"protons": None, "coupling": None, "membrane.reduced_curvature": 0.8}
    result = fem_crista.stability(case("bulge_axisymmetric", values), axisymmetric_only=True)
    assert result.growth_rates_per_s[0] / unit(0.8) == pytest.approx(-0.3629, rel=2e-4)


@pytest.mark.extended
def test_sphere_has_the_exact_rate_for_all_five_modes_of_degree_two():
    # At fixed volume and free area, a sphere with C0 = 0 and tension σ has, for degree l,
    # the stiffness (l − 1)(l + 2)(σ + κ l (l + 1) / R²) / R². Its flow eliminated, the friction
    # is 4 η_b η_s (l − 1)(l + 2) / (R² (η_b l (l + 1) + η_s (l − 1)(l + 2))).
    sphere = fem_crista.make_case(
        {
            "geometry": {"kind": "vesicle", "radius": "10 nm"},
            "model": {"mechanics": "nonlinear", "volume": "fixed"},
            "membrane": {"bending_modulus": "1 pN*nm", "tension": "0.02 pN/nm", **VISCOSITIES},
            "time": {"steady": True},
        }
    )
    exact = -(0.02 + 6 / 100) * (1e-6 * 6 + 5e-7 * 4) / (4 * 1e-6 * 5e-7)
    rates = fem_crista.stability(sphere).growth_rates_per_s
    assert rates[:5] == pytest.approx(exact, rel=1e-3)
    assert rates[5] < 1.3 * exact


def test_command_writes_rates_and_modes(tmp_path):
    path = tmp_path / "case.toml"
    assert main(["init", "-o", str(path)]) == 0
    assert main(["stability", str(path), "-o", str(tmp_path / "out"), "--count", "3"]) == 0
    stored = json.loads((tmp_path / "out" / "stability.json").read_text())
    assert stored["growth_rates_per_s"][0] / unit(0.8) == pytest.approx(-0.3342, rel=2e-4)
    assert (tmp_path / "out" / "modes.xdmf").read_text().count("<Time ") == 3


@pytest.mark.extended
def test_a_nearly_round_disc_is_unstable_only_to_modes_that_break_its_symmetry():
    # Near the sphere the energy of an ellipsoid of given volume and area is set by a cubic term,
    # which is least for the prolate and greatest for the oblate one.
    values = {
        "model.domain": "axisymmetric",
        "geometry.shape": "oblate",
        "geometry.reduced_volume": 0.93,
    }
    disc = case("vesicle_prolate", values)
    assert fem_crista.stability(disc, axisymmetric_only=True).stable
    rates = fem_crista.stability(disc).growth_rates_per_s
    assert rates[0] == pytest.approx(rates[1], rel=1e-3)
    assert rates[1] > 0 > rates[2]
