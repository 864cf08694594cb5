"""The search for the leading modes of nonlinear cases, against dense solves and closed forms."""

import json
import re

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import sympy
from reference_cases import VISCOSITIES, extended

import fem_crista
from fem_crista.cli import main
from fem_crista.models.nonlinear import linearisation
from fem_crista.solvers import spectrum

KAPPA, RADIUS, ETA_B = 10.0, 10.0, 1e-6  # pN nm, nm, pN s / nm
UNIFORM = {"shape": "uniform", "amplitude": "0.01 / nm"}


def tube(x, length, curvature=0.0, shear=0.5, **model):
    return {
        "geometry": {"kind": "tube", "length": f"{length} nm", "radius": "10 nm"},
        "model": {"mechanics": "nonlinear", **model},
        "membrane": VISCOSITIES
        | {
            "reduced_curvature": x,
            "bending_modulus": f"{KAPPA} pN*nm",
            "shear_viscosity": f"{shear}e-9 N*s/m",
        },
        "coupling": {"reference": "0.01 / nm", "curvature": curvature},
        "protons": {"prescribed": UNIFORM},
        "ends": {"junction": "mirror", "tip": "mirror"},
        "time": {"steady": True},
    }


def random_tube(random, curvatures, ends=("clamped", "hinged", "mirror"), **model):
    length = random.uniform(30, 150)
    tables = tube(
        random.uniform(0.3, 0.9),
        length,
        random.uniform(*curvatures),
        random.uniform(0.2, 2),
        **model,
    )
    tables["ends"] = {end: str(random.choice(ends)) for end in ("junction", "tip")}
    return tables | {"mesh": {"size": f"{length / 24} nm"}}


def loaded_tube(random):
    return random_tube(random, (-0.2, 0.05), pressure=f"{random.uniform(-300, 100)} Pa")


def pearling_tube(random):
    return random_tube(random, (0, 0.9), ["mirror"], volume="fixed")


def inextensible_tube(random):
    return random_tube(random, (0, 0.6), ["mirror"], area="inextensible")


def pumped_tube(random):
    tables = random_tube(random, (-0.1, 0.1))
    length = float(tables["geometry"]["length"].split()[0])
    source, sink = ({"position": f"{z} nm", "width": "25 nm"} for z in random.uniform(0, length, 2))
    diffusivity = 10 ** random.uniform(4, 8)
    tables["protons"] = {
        "diffusivity": f"{diffusivity} nm^2/s",
        "advection": bool(random.integers(2)),
        "sources": [source | {"rate": f"{1e-4 * diffusivity} / s"}],
        "sinks": [sink | {"rate": f"{diffusivity * 10 ** random.uniform(-1, 1)} nm^2/s"}],
    }
    return tables


def tube_with_no_sink(random):
    """Stretching dilutes the protons, which changes the tension and so stretches it."""
    tables = random_tube(random, (-0.5, 0.5), ["clamped", "mirror"])
    tables["coupling"]["tension"] = random.uniform(-1, 1)
    tables["protons"] = {
        "diffusivity": f"{10 ** random.uniform(3, 8)} nm^2/s",
        "baseline": f"{random.uniform(0.01, 0.1)} / nm",
        "advection": True,
    }
    return tables


def vesicle(random, area):
    shape = str(random.choice(["prolate", "oblate"]))
    return {
        "geometry": {
            "kind": "vesicle",
            "radius": "100 nm",
            "reduced_volume": random.uniform(0.75, 0.95),
            "shape": shape,
        },
        "model": {"mechanics": "nonlinear", "area": area, "volume": "fixed"},
        "membrane": VISCOSITIES
        | {
            "bending_modulus": "100 pN*nm",
            "spontaneous_curvature": f"{random.uniform(0, 0.035 if shape == 'prolate' else 0)}/nm",
        },
        "time": {"steady": True},
        "mesh": {"size": "20 nm"},
    }


def vesicle_of_fixed_area(random):
    return vesicle(random, "fixed")


def inextensible_vesicle(random):
    return vesicle(random, "inextensible")


def scaffolded_tube(random):
    tables = random_tube(
        random, (-0.01, 0.01), scaffold=True, anchoring_length=f"{random.uniform(10, 30)} nm"
    )
    tables["membrane"] |= {"reduced_curvature": random.uniform(0, 2.5), "tension": "0.001 pN/nm"}
    return tables


FAMILIES = (
    loaded_tube,
    pearling_tube,
    inextensible_tube,
    pumped_tube,
    tube_with_no_sink,
    vesicle_of_fixed_area,
    inextensible_vesicle,
    scaffolded_tube,
)
SOMETIMES_UNSTABLE = (pearling_tube, inextensible_tube, tube_with_no_sink, scaffolded_tube)


def dense_rates(stiffness, damping, conserved):
    """By LAPACK's QZ, largest first. A conserved amount is a zero, and a constraint an infinity."""
    stiffness, damping = (
        m.convert("dense", type(m)()).getDenseArray() for m in (stiffness, damping)
    )
    rates = scipy.linalg.eigvals(stiffness, -damping)
    rates = rates[np.abs(rates) < 1e5]
    rates = rates[np.abs(rates).argsort()[conserved:]]
    return rates[np.argsort(-rates.real)]


def compare_with_dense(monkeypatch, tables, count, **options):
    """The result, and the largest relative error of its rates."""
    case, dense, search = fem_crista.make_case(tables), [], linearisation.leading_modes
    conserved = (case.model.area == "inextensible") + bool(
        case.protons and case.protons.diffusivity and not case.protons.sinks
    )

    def spy(pencil, *arguments):
        dense.append(dense_rates(pencil.stiffness, pencil.damping, conserved))
        return search(pencil, *arguments)

    monkeypatch.setattr(linearisation, "leading_modes", spy)
    result = fem_crista.stability(case, count=count, **options)
    length = float(case.geometry.radius)
    exact = dense[0][:count] * case.membrane.bending_modulus / (ETA_B * length**2)
    rates = result.growth_rates_per_s + 1j * result.angular_frequencies_per_s
    return result, np.abs(rates / (exact.real + 1j * np.abs(exact.imag)) - 1).max()


@pytest.mark.parametrize(
    "family",
    [f if f in (loaded_tube, tube_with_no_sink) else extended(f) for f in FAMILIES],
    ids=lambda family: family.__name__,
)
def test_leading_rates_are_those_of_a_dense_solve(family, monkeypatch):
    verdicts = set()
    for seed in range(6):
        random = np.random.default_rng([seed, FAMILIES.index(family)])
        with monkeypatch.context() as patch:
            tables, count = family(random), int(random.integers(1, 9))
            result, error = compare_with_dense(patch, tables, count, axisymmetric_only=True)
        assert error < 1e-5, seed
        verdicts.add(result.stable)
    assert verdicts - {None} == ({True, False} if family in SOMETIMES_UNSTABLE else {True})


def uniform_tube_rates(x, curvature, length, shear, inextensible, count):
    """Of the modes cos qz between mirrors. The constraint's multiplier holds the tube at rest."""
    u, q, phase, sigma, pressure = sympy.symbols("u q phase sigma P")
    r = RADIUS + u * sympy.cos(phase)
    slope, bend = q * r.diff(phase), q**2 * r.diff(phase, 2)
    stretch = sympy.sqrt(1 + slope**2)
    excess = 1 / (r * stretch) - bend / stretch**3 - (x + curvature) / RADIUS
    energy = (KAPPA / 2 * excess**2 + sigma) * r * stretch - pressure * r**2 / 2
    given = {pressure: 0} if inextensible else {sigma: KAPPA * (1 - x**2) / (2 * RADIUS**2)}
    energy = energy.subs(given)
    (rest,) = sympy.solve(energy.diff(u).subs({u: 0, q: 0, phase: 0}), dict=True)
    second = sympy.lambdify((q, phase), energy.subs(rest).diff(u, 2).subs(u, 0))
    waves = np.pi * np.arange(1, 200)[:, None] / length
    stiffness = 2 * second(waves, np.arange(8) * np.pi / 4).mean(axis=1)
    friction = 4 * shear * ETA_B / RADIUS**2 / (1 if inextensible else 1 + shear)
    return np.sort(-stiffness / (RADIUS * friction))[::-1][:count]


@pytest.mark.parametrize(
    ("x", "curvature", "length", "shear", "model"),
    [
        (0.8, 0.3, 36, 0.5, {"area": "inextensible"}),
        (0.2, -0.4, 70, 2.0, {"area": "inextensible"}),
        extended(0.8, 0.8, 900, 0.5, {"volume": "fixed"}),
        extended(0.5, 0.1, 100, 1.0, {"volume": "fixed"}),
    ],
)
def test_uniform_tubes_have_the_exact_rates(x, curvature, length, shear, model):
    case = fem_crista.make_case(tube(x, length, curvature, shear, **model))
    result = fem_crista.stability(case, count=3, axisymmetric_only=True)
    exact = uniform_tube_rates(x, curvature, length, shear, "area" in model, 3)
    assert result.growth_rates_per_s == pytest.approx(exact, rel=1e-4)
    assert result.stable == (exact[0] < 0)
    assert not result.angular_frequencies_per_s.any()


@pytest.mark.extended
def test_an_unstable_inextensible_vesicle_has_the_rates_of_a_dense_solve(monkeypatch):
    tables = inextensible_vesicle(np.random.default_rng(0))
    tables["geometry"] |= {"reduced_volume": 0.75, "shape": "prolate"}
    tables["membrane"]["spontaneous_curvature"] = "0.03 / nm"
    tables["mesh"]["size"] = "10 nm"
    result, error = compare_with_dense(monkeypatch, tables, 3, axisymmetric_only=True)
    assert error < 1e-5
    assert result.growth_rates_per_s[0] == pytest.approx(344, rel=1e-2)


@pytest.mark.extended
def test_repeated_rates_on_triangles_are_those_of_a_dense_solve(monkeypatch):
    tables = tube(0.8, 20, 0.3, area="inextensible", domain="surface") | {"mesh": {"size": "7 nm"}}
    result, error = compare_with_dense(monkeypatch, tables, 7)
    assert error < 1e-5
    assert np.isclose(result.growth_rates_per_s[1:], result.growth_rates_per_s[:-1]).any()


def test_fifty_modes_of_a_coarse_mesh_are_found_or_refused(monkeypatch):
    tables = tube(0.8, 100) | {"mesh": {"size": "2.5 nm"}}
    result, error = compare_with_dense(monkeypatch, tables, 50, axisymmetric_only=True)
    assert error < 1e-5
    assert any(re.match(r"Modes (\d\d, )+50: .* few cells", text) for text in result.warnings)
    coarser = fem_crista.make_case(tables | {"mesh": {"size": "10 nm"}})
    with pytest.raises(fem_crista.InputError, match="too coarse for 50 modes"):
        fem_crista.stability(coarser, count=50, axisymmetric_only=True)


@pytest.mark.parametrize("area", ["fixed", "inextensible"])
@pytest.mark.extended
def test_two_constraints_that_are_one_are_refused(area):
    cylinder = tube(0.8, 36, 0.3, area=area, volume="fixed")
    sphere = vesicle(np.random.default_rng(0), area)
    sphere["geometry"]["reduced_volume"], sphere["mesh"] = 1, {}
    for case in map(fem_crista.make_case, (cylinder, sphere)):
        with pytest.raises(fem_crista.InputError, match=r"model\.volume.*one constraint"):
            fem_crista.stability(case, axisymmetric_only=True)
        assert "undetermined" in fem_crista.simulate(case).summary["warnings"][-1]


@pytest.mark.extended
def test_a_state_at_its_threshold_gets_no_verdict(tmp_path, capsys):
    def leading(curvature):
        return uniform_tube_rates(0.8, curvature, 60, 0.5, False, 1)[0]

    threshold = scipy.optimize.brentq(leading, 0, 0.8)
    for shift, verdict in ((-1e-3, True), (1e-3, False), (0, None)):
        case = fem_crista.make_case(tube(0.8, 60, threshold + shift, volume="fixed"))
        result = fem_crista.stability(case, tmp_path, axisymmetric_only=True, force=True)
        assert result.stable is verdict
        assert json.loads((tmp_path / "stability.json").read_text())["stable"] is verdict
        warnings = fem_crista.simulate(case).summary["warnings"]
        assert any("is unstable" in text for text in warnings) == (verdict is False)
    command = ["stability", str(tmp_path / "case.toml"), "-o", str(tmp_path / "again")]
    assert main([*command, "--axisymmetric-only"]) == 0
    assert capsys.readouterr().out.startswith("No verdict.")


@pytest.mark.parametrize(("name", "value"), [("_LARGEST_RESIDUAL", 0), ("_TOLERANCE", 1e-300)])
def test_a_search_that_fails_gives_no_verdict(name, value, monkeypatch):
    monkeypatch.setattr(spectrum, name, value)
    monkeypatch.setattr(spectrum, "_RESTARTS", 1)
    case = fem_crista.make_case(tube(0.8, 900, 0.8, volume="fixed") | {"mesh": {"size": "8 nm"}})
    with pytest.raises(fem_crista.SolverError, match="No verdict"):
        fem_crista.stability(case, count=30, axisymmetric_only=True)


def flat_disc(tension):
    return {
        "geometry": {
            "kind": "mesh",
            "points": [[0, 0], [0, 25], [0, 50]],
            "unit": "nm",
            "inside": "lumen",
        },
        "model": {"mechanics": "nonlinear"},
        "membrane": VISCOSITIES | {"bending_modulus": "10 pN*nm", "tension": "0.01 pN/nm"},
        "coupling": {"reference": "1e-4 / nm^2", "tension": tension / 0.01 - 1},
        "protons": {"prescribed": {"shape": "uniform", "amplitude": "1e-4 / nm^2"}},
        "time": {"steady": True},
    }


@pytest.mark.parametrize("load", [0.99, 1.01])
def test_a_clamped_disc_buckles_at_its_euler_load(load):
    critical = -KAPPA * (scipy.special.jn_zeros(1, 1)[0] / 50) ** 2
    case = fem_crista.make_case(flat_disc(load * critical))
    result = fem_crista.stability(case, count=2, axisymmetric_only=True)
    assert result.stable == (load < 1)
    assert any("not its size" in text for text in result.warnings)


@pytest.mark.extended
def test_the_area_of_a_flat_disc_is_no_constraint():
    tables = flat_disc(0.01) | {"model": {"mechanics": "nonlinear", "area": "fixed"}}
    with pytest.raises(fem_crista.InputError, match=r"model\.area: on a flat"):
        fem_crista.stability(fem_crista.make_case(tables), axisymmetric_only=True)


@pytest.mark.parametrize(("curvature", "unstable"), [(0.6, True), (0.0, False)])
@pytest.mark.extended
def test_a_steady_run_on_triangles_warns_of_a_growing_mode(curvature, unstable):
    tables = tube(0.8, 36, curvature, area="inextensible", domain="surface")
    warnings = " ".join(fem_crista.simulate(fem_crista.make_case(tables)).summary["warnings"])
    (exact,) = uniform_tube_rates(0.8, curvature, 36, 0.5, True, 1)
    assert (exact > 0) == ("is unstable" in warnings) == unstable
    assert (f"{exact:.3g} / s" in warnings) == unstable


def test_a_steady_run_warns_of_a_saddle():
    """A scaffold holds a pancake that would rather be flat, but not firmly."""
    neck = {"junction_radius": "10 nm", "junction_length": "20 nm"}
    tables = flat_disc(0.01) | {
        "geometry": {"kind": "pancake", "radius": "60 nm", "thickness": "20 nm", **neck},
        "model": {"mechanics": "nonlinear", "scaffold": True},
        "coupling": {"reference": "1e-4 / nm^2", "curvature": "5e-5 / nm"},
    }
    for curvature, unstable in (("0 / nm", True), ("initial", False)):
        values = {"membrane.spontaneous_curvature": curvature}
        case = fem_crista.with_values(fem_crista.make_case(tables), values)
        warnings = fem_crista.simulate(case).summary["warnings"]
        assert any("is unstable" in text for text in warnings) == unstable


@pytest.mark.extended
def test_the_turns_of_a_nearly_round_vesicle_are_no_modes():
    tables = {
        "geometry": {"kind": "vesicle", "radius": "100 nm", "reduced_volume": 0.9995},
        "model": {"mechanics": "nonlinear", "area": "fixed", "volume": "fixed"},
        "membrane": {"bending_modulus": "10 pN*nm", **VISCOSITIES},
        "time": {"steady": True},
    }
    result = fem_crista.stability(fem_crista.make_case(tables), count=2)
    # The prolate has the least energy, so its slowest modes are the two that flatten it.
    assert result.stable
    assert result.growth_rates_per_s.max() < -100
