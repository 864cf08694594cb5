"""Resolved compartments against closed forms and independent solvers, and their convergence."""

import numpy as np
import pytest
import spectral_lumen
from compartments import chain
from compartments.shapes import (
    MOLAR,
    SPEED,
    SUPPLIED,
    D,
    carrier,
    mitochondrion,
    rigid,
    shell,
    shell_flux,
    solute,
)
from reference_cases import extended, orders, relative_error, run, table
from rough_meshes import joined, sphere
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import fem_crista

# By a spectral element in (r, z), which agrees with the Bessel series to 4e-8.
TUBES = {
    "adp_tube": {"uptake_per_s": 2263.24, "ADP_lumen_mean_uM": 8.39312},
    "buffered_lumen": {"atp_per_s": 2067.06, "potential_mV": 154.940},
    "respiring_tube": {"ATP_export_per_s": 1136.42, "ADP_matrix_mean_uM": 617.562},
}


def balance_errors(summary):
    return [value for key, value in summary.items() if key.endswith("_balance_error")]


@pytest.mark.parametrize(
    ("name", "domain"),
    [
        ("adp_tube", "axisymmetric"),
        ("buffered_lumen", "axisymmetric"),
        extended("respiring_tube", "axisymmetric"),
        *(extended(name, "surface") for name in TUBES),
    ],
)
def test_reference_tubes_at_the_default_mesh(name, domain):
    result, exact = run(name, {"model.domain": domain}), table(name)
    last, on_curve = result.frames[-1], domain == "axisymmetric"
    fields, z = (
        (last.columns, last.columns["z_nm"]) if on_curve else (last.fields, last.points[:, 2])
    )
    relative, of_ph = (1e-3, 1e-3) if on_curve else (1e-2, 5e-3)
    for key, value in TUBES[name].items():
        assert result.summary[key] == pytest.approx(value, rel=relative / 2)
    for key in exact.dtype.names[1:]:
        wanted = CubicSpline(exact["z_nm"], exact[key])(z)
        assert fields[key] == pytest.approx(wanted, abs=of_ph if key == "ph" else relative * 45)
    assert max(balance_errors(result.summary)) < 1e-9


def test_a_chain_in_time_on_tetrahedra():
    values = {"model.domain": "surface", "time.step": "0.05 ms"}
    result = fem_crista.simulate(fem_crista.with_values(fem_crista.make_case(chain.CHAIN), values))
    lumen = spectral_lumen.tube(chain.LENGTH, chain.RADIUS)
    for name, found, exact in chain.compared(result.history, lumen):
        assert relative_error(found, exact) < 1e-2, name
    assert max(balance_errors(result.summary)) < 1e-9


def test_a_shell_between_two_spheres_converges_at_second_order(tmp_path):
    case, errors = rigid(shell(tmp_path), solutes=[SUPPLIED], **carrier()), []
    for size in 10, 5:
        result = fem_crista.simulate(fem_crista.with_values(case, {"mesh.size": f"{size} nm"}))
        lumen = result.frames[-1].volumes["lumen"]
        radii, flux = np.linalg.norm(lumen.points, axis=1), shell_flux(40, 60)
        exact = 100 - flux / (4 * np.pi * D) * (1 / radii - 1 / 60) / (1e-6 * MOLAR)
        rms = np.sqrt(np.mean((lumen.fields["A_lumen_uM"] - exact) ** 2))
        errors.append([abs(result.summary["flux_per_s"] / flux - 1), rms / 100])
        assert result.summary["lumen_volume_nm3"] == pytest.approx(636696, rel=3e-3)
    assert orders(errors)[0] == pytest.approx([2, 2], abs=0.4)


@pytest.mark.parametrize(("outer", "permeability"), [(60, None), extended(44, 3e4)])
def test_a_shell_at_the_default_mesh(tmp_path, outer, permeability):
    keys = SUPPLIED | {"permeability": f"{permeability} nm/s" if permeability else "free"}
    summary = fem_crista.simulate(
        rigid(shell(tmp_path, 40, outer), solutes=[keys], **carrier())
    ).summary
    flux = shell_flux(40, outer, permeability or np.inf)
    assert [summary["flux_per_s"], -summary["A_export_per_s"]] == pytest.approx(
        [flux] * 2, rel=1e-2
    )


def ball(values, radius=30, rate=2e4):
    """Carriers bring a solute into a sphere, in which it decays: c goes as sinh(r/λ) / r."""
    tables = carrier("E + A[matrix] -> E + A[lumen]")
    tables["reactions"].append({"equation": "A[lumen] ->", "forward": f"{rate} / s"})
    solutes = [solute(lumen="0 uM", matrix="100 uM", held=["matrix"])]
    case = rigid({"kind": "vesicle", "radius": f"{radius} nm"}, values, solutes=solutes, **tables)
    lumen = fem_crista.simulate(case).frames[-1].volumes["lumen"]
    k, distances = np.sqrt(rate / D), np.linalg.norm(lumen.points, axis=1)
    slope = (k * radius * np.cosh(k * radius) - np.sinh(k * radius)) / radius**2
    exact = 100 * SPEED / D / slope * np.sinh(k * (distances + 1e-9)) / (distances + 1e-9)
    return np.sqrt(np.mean((lumen.fields["A_lumen_uM"] - exact) ** 2)) / exact.max()


def test_a_section_converges_at_third_order():
    errors = [ball({"mesh.size": f"{size} nm"}) for size in (2, 1, 0.5)]
    assert errors[-1] < 1e-4
    assert orders(errors).mean() > 2.7


@pytest.mark.parametrize("domain", ["axisymmetric", extended("surface")])
def test_the_default_mesh_resolves_a_reaction_layer(domain):
    assert ball({"model.domain": domain}) < (1e-3 if domain == "axisymmetric" else 1e-2)


def test_a_resolved_matrix_within_a_profile():
    angle = np.linspace(0, np.pi, 200)
    points = 30 * np.column_stack([-np.cos(angle), np.sin(angle)])
    geometry = {"kind": "mesh", "points": points, "unit": "nm", "inside": "matrix"}
    tables = carrier()
    tables["reactions"].append({"equation": "A[matrix] ->", "forward": "2e4 / s"})
    solutes = [solute(lumen="100 uM", matrix="0 uM", held=["lumen"])]
    result = fem_crista.simulate(rigid(geometry, solutes=solutes, **tables))
    k = np.sqrt(2e4 / D)
    at_wall = 100 * SPEED / D / (k / np.tanh(30 * k) - 1 / 30)
    assert result.frames[-1].columns["A_matrix_uM"] == pytest.approx(at_wall, rel=1e-3)
    assert result.summary["A_matrix_mean_uM"] == pytest.approx(100 * SPEED * 3 / 30 / 2e4, rel=1e-6)
    assert list(result.frames[-1].volumes) == ["matrix"]


@pytest.mark.parametrize("domain", ["axisymmetric", extended("surface")])
@pytest.mark.parametrize(
    "geometry",
    [
        {"kind": "capped_tube", "length": "60 nm", "radius": "12 nm"},
        {"kind": "pancake", "radius": "50 nm", "thickness": "16 nm"}
        | {"junction_radius": "8 nm", "junction_length": "25 nm"},
    ],
    ids=lambda geometry: geometry["kind"],
)
def test_fast_diffusion_gives_the_mixed_result(geometry, domain):
    keys = SUPPLIED | {"permeability": "1e6 nm/s", "diffusivity": "1e13 nm^2/s"}
    values = {"model.domain": domain, "compartments.open_ends": ["junction"]}
    case = rigid(geometry, values, solutes=[keys], **carrier())
    mixed = fem_crista.with_values(case, {"compartments.mixed": ["lumen"]})
    mouth = 1e6 * np.pi * (12 if geometry["kind"] == "capped_tube" else 8) ** 2
    for summary in (fem_crista.simulate(each).summary for each in (case, mixed)):
        exact = 100 * mouth / (mouth + SPEED * summary["area_nm2"])
        assert summary["A_lumen_mean_uM"] == pytest.approx(exact, rel=2e-4)


def test_the_modes_of_a_tube_are_those_of_bessel_functions():
    tube = {"kind": "tube", "length": "60 nm", "radius": "20 nm"}
    values = {"compartments.open_ends": ["junction"]}
    found = fem_crista.stability(
        rigid(tube, values, solutes=[SUPPLIED], **carrier()), count=3, axisymmetric_only=True
    )
    across = brentq(lambda k: D * k * j1(20 * k) - SPEED * j0(20 * k), 1e-6, jn_zeros(0, 1)[0] / 20)
    exact = -D * (across**2 + (np.array([0.5, 1.5, 2.5]) * np.pi / 60) ** 2)
    assert found.growth_rates_per_s == pytest.approx(exact, rel=1e-4)
    assert found.stable
    slowest = found.modes[0].columns
    assert slowest["mode_A_lumen"] == pytest.approx(np.sin(np.pi * slowest["z_nm"] / 120), abs=2e-3)


def test_a_sealed_sphere_has_no_mode_that_changes_its_amount():
    solutes = [solute(lumen="100 uM")]
    sealed = rigid({"kind": "vesicle", "radius": "30 nm"}, solutes=solutes)
    found = fem_crista.stability(sealed, count=2, axisymmetric_only=True)
    # The first zeros of the slopes of the spherical Bessel functions j₁ and j₂.
    exact = -D * (np.array([2.081576, 3.342094]) / 30) ** 2
    assert found.growth_rates_per_s == pytest.approx(exact, rel=1e-4)


def test_an_outer_piece_with_no_inner_membrane_bounds_no_lumen(tmp_path):
    points, faces = sphere(40, 1500)
    outer = joined(sphere(50, 2000), (points + np.array([150, 0, 0]), faces))
    geometry = mitochondrion(tmp_path, (points, faces), outer)
    solutes = [SUPPLIED | {"permeability": "2e4 nm/s"}]
    summary = fem_crista.simulate(rigid(geometry, solutes=solutes, **carrier())).summary
    assert summary["flux_per_s"] == pytest.approx(shell_flux(40, 50, 2e4), rel=1e-2)
    assert summary["lumen_volume_nm3"] == pytest.approx(4 / 3 * np.pi * (50**3 - 40**3), rel=1e-2)
    assert any("bound no lumen" in warning for warning in summary["warnings"])


@pytest.mark.extended
def test_a_lumen_that_is_far_wider_than_the_matrix(tmp_path):
    wide = rigid(shell(tmp_path, 40, 200), solutes=[SUPPLIED], **carrier())
    flux = fem_crista.simulate(wide).summary["flux_per_s"]
    assert flux == pytest.approx(shell_flux(40, 200), rel=1e-2)


@pytest.mark.parametrize("time", [{"steady": True}, {"duration": "1 ms", "step": "0.5 ms"}])
def test_a_mixed_lumen_with_a_free_mouth_has_the_cytosols_concentration(time):
    tube = {"kind": "tube", "length": "60 nm", "radius": "20 nm"}
    values = {"compartments": {"open_ends": ["junction"], "mixed": ["lumen"]}}
    mixed = rigid(tube, values, solutes=[SUPPLIED], time=time, **carrier())
    exact = SPEED * 1e-4 * MOLAR * 2 * np.pi * 20 * 60
    history = fem_crista.simulate(mixed).history
    assert history["flux_per_s"] == pytest.approx(exact, rel=1e-9)
    assert history["A_export_per_s"] == pytest.approx(-exact, rel=1e-9)


def test_a_mixed_lumen_and_a_finite_cytosol_share_the_uptake_from_the_start():
    tube = {"kind": "tube", "length": "60 nm", "radius": "20 nm"}
    volume = np.pi * 20**2 * 60
    keys = {"open_ends": ["junction"], "mixed": ["lumen"], "cytosol_volume": f"{3 * volume} nm^3"}
    tables = {"compartments": keys, "time": {"duration": "1 ms", "step": "0.5 ms"}} | carrier()
    mixed = rigid(tube, solutes=[SUPPLIED | {"held": ["matrix"]}], **tables)
    history = fem_crista.simulate(mixed).history
    assert history["A_export_per_s"] == pytest.approx(-0.75 * history["flux_per_s"], rel=1e-8)


@pytest.mark.parametrize("inside", ["lumen", extended("matrix")])
def test_vesicles_that_just_cross_are_parted_and_keep_their_rates(inside):
    points, faces = sphere(20, 600)
    points, faces = joined((points, faces), (points + np.array([39, 0, 0]), faces))
    geometry = {"kind": "mesh", "points": points, "faces": faces, "unit": "nm", "pieces": "all"}
    tables = carrier(f"E + A[{inside}] -> E", speed=100) | {"mesh": {"size": "4 nm"}}
    time = {"duration": "50 ms", "step": "2.5 ms", "scheme": "bdf2"}
    solutes = [solute(**{inside: "100 uM"})]
    result = fem_crista.simulate(
        rigid(geometry | {"inside": inside}, solutes=solutes, time=time, **tables)
    )
    exact = 100 * np.exp(-3 * 100 / 20 * 0.05)
    assert result.summary[f"A_{inside}_mean_uM"] == pytest.approx(exact, rel=1e-2)
    assert any("sheets of the membrane touch" in text for text in result.summary["warnings"])
