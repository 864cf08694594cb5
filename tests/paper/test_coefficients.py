"""The linear tube's equations, derived from the energy and the dissipation alone."""

from pathlib import Path

import pytest
import sympy as sp
from sympy.calculus.euler import euler_equations

from fem_crista import load_case, theory, with_values
from fem_crista.case.material import material

CASE = Path(__file__).parents[1] / "cases" / "tube_fast_drive.toml"

s, X, d_kappa, d_sigma, d_c0 = sp.symbols("s X d_kappa d_sigma d_c0", real=True)
R, kappa, bulk, shear = sp.symbols("R kappa eta_b eta_s", positive=True)
u, u_s, v_n, v_s, h = (sp.Function(name)(s) for name in ("u", "u_s", "v_n", "v_s", "h"))
sigma = kappa * (1 - X**2) / (2 * R**2)


def energy(order):
    """That order, in the amplitude of all fields, of the energy per ds dθ."""
    e = sp.Symbol("e")
    r, z = R + e * u, s + e * u_s
    speed = sp.sqrt(r.diff(s) ** 2 + z.diff(s) ** 2)
    along = (r.diff(s) * z.diff(s, 2) - z.diff(s) * r.diff(s, 2)) / speed**3
    curvature = along + z.diff(s) / (r * speed)
    # The protons belong to the place, not to the lipid that has slid there.
    local = e * (h + e * u_s * h.diff(s))
    excess = curvature - X / R - local * d_c0
    density = (kappa + local * d_kappa) / 2 * excess**2 + sigma + local * d_sigma
    return sp.expand((density * r * speed).diff(e, order).subs(e, 0) / sp.factorial(order))


def variation(density, field):
    marker = sp.Symbol("marker")  # keeps SymPy from dropping an equation that reads 0 = 0
    (equation,) = euler_equations(density + marker * field, field, s)
    return sp.expand(equation.lhs - marker)


@pytest.fixture(scope="module")
def derived():
    """a1..a3 and b1..b7, as the paper numbers them."""
    stretching, hoop = v_s.diff(s), v_n / R
    dissipation = R * (shear * (stretching - hoop) ** 2 + bulk * (stretching + hoop) ** 2) / 2
    # A slide changes no shape, so with h held in space the energy does not feel it.
    assert variation(energy(2), u_s) == 0
    # But the force on the lipid is found with h carried along, which takes that term out again.
    carried = energy(2) - u_s * h.diff(s) * energy(1).coeff(h)
    tangential = sp.expand(-(variation(carried, u_s) + variation(dissipation, v_s)) / R)
    normal = sp.expand((variation(carried, u) + variation(dissipation, v_n)) / R)
    terms = {
        "a": (tangential, [v_n.diff(s), v_s.diff(s, 2), h.diff(s)]),
        "b": (normal, [v_n, v_s.diff(s), u, u.diff(s, 2), u.diff(s, 4), h, h.diff(s, 2)]),
    }
    found = {}
    for letter, (balance, fields) in terms.items():
        factors = [balance.coeff(field) for field in fields]
        assert sp.expand(balance - sum(a * b for a, b in zip(factors, fields, strict=True))) == 0
        found |= {f"{letter}{number}": factor for number, factor in enumerate(factors, 1)}
    return found


PAPER = {
    "a1": (bulk - shear) / R,
    "a2": bulk + shear,
    "a3": -((1 - X) ** 2) / (2 * R**2) * d_kappa - d_sigma + 2 * R * sigma / (1 + X) * d_c0,
    "b1": (bulk + shear) / R**2,
    "b2": (bulk - shear) / R,
    "b3": 2 * sigma / (R**2 * (1 - X**2)),
    "b4": 4 * X * sigma / (1 - X**2),
    "b5": 2 * R**2 * sigma / (1 - X**2),
    "b6": -(1 - X**2) / (2 * R**3) * d_kappa + d_sigma / R + 2 * X * sigma / (1 - X**2) * d_c0,
    "b7": (2 * R**3 * d_c0 * sigma - (1 - X) ** 2 * (1 + X) * d_kappa) / (R * (1 - X**2)),
}


def test_tube_is_at_rest_under_an_axial_tension_with_one_minus_x_squared():
    assert variation(energy(1), u) == 0
    axial = energy(1).coeff(u_s.diff(s)) / R
    assert sp.simplify(axial - sigma - kappa * (1 - X) ** 2 / (2 * R**2)) == 0


@pytest.mark.parametrize("name", sorted(PAPER.keys() - {"a3"}))
def test_papers_coefficient_follows_from_the_energy(derived, name):
    assert sp.simplify(derived[name] - PAPER[name]) == 0


def test_papers_a3_has_the_wrong_sign(derived):
    assert sp.simplify(derived["a3"] + PAPER["a3"]) == 0
    # The Marangoni effect: the membrane is pulled towards higher tension.
    assert derived["a3"].coeff(d_sigma) == 1


def test_papers_stationary_bending_lacks_a_factor_of_r_squared(derived):
    (solution,) = sp.solve(derived["a3"], d_kappa)
    printed = 4 * R * sigma / ((1 - X) ** 2 * (1 + X)) * d_c0
    assert sp.simplify(solution - R**2 * printed + 2 * R**2 / (1 - X) ** 2 * d_sigma) == 0


def numbers(membrane):
    return {
        R: 10,
        X: membrane.reduced_curvature(10),
        kappa: membrane.bending_modulus,
        d_kappa: membrane.bending_change,
        d_sigma: membrane.tension_change,
        d_c0: membrane.curvature_change,
        bulk: membrane.bulk_viscosity,
        shear: membrane.shear_viscosity,
    }


def test_our_couplings_are_the_derived_ones(derived):
    membrane = material(load_case(CASE))
    w_h, m_h = membrane.flow_coupling(10), membrane.moment_coupling(10)
    for name, ours in ("a3", w_h), ("b6", w_h / 10 - m_h / 100), ("b7", -m_h):
        assert ours == pytest.approx(float(derived[name].subs(numbers(membrane))), rel=1e-12, abs=0)


def test_closed_forms_solve_the_derived_equations(derived):
    membrane = material(with_values(load_case(CASE), {"coupling.bending": "stationary"}))
    c = {name: float(value.subs(numbers(membrane))) for name, value in derived.items()}
    couplings, q = {"tension": -0.35, "curvature": 1.05}, 0.13
    assert abs(c["a3"]) < 1e-12 * membrane.tension
    assert theory.stationary_bending(0.5, **couplings) == pytest.approx(
        membrane.bending_change / membrane.bending_modulus
    )
    stiffness = c["b3"] - c["b4"] * q**2 + c["b5"] * q**4
    assert theory.green_function_fourier(q, 10, 0.5, **couplings) == pytest.approx(
        -(c["b6"] - c["b7"] * q**2) / stiffness
    )
    viscosities = membrane.bulk_viscosity, membrane.shear_viscosity
    assert theory.growth_rate(q, 10, 0.5, membrane.tension, *viscosities) == pytest.approx(
        -stiffness / (c["b1"] - c["b2"] * c["a1"] / c["a2"])
    )
