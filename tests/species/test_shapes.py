"""Species and Gaussian rigidity on shapes that move, against least energies and exact rates."""

import numpy as np
import pytest
from keys.checks.species import DIMERS, WARM_TUBE
from keys.registry import make
from keys.tubes import GIRTH, SIGMA, L, R
from least_energy import Species, Tube, tube_at_rest
from reference_cases import case, extended, orders, relative_error, run, table
from rough_meshes import torus

import fem_crista

MIRRORS = {"ends.junction": "mirror", "ends.tip": "mirror"}


def along_z(result):
    last = result.frames[-1]
    if hasattr(last, "columns"):
        return last.columns
    return last.fields | {"z_nm": last.points[:, 2], "r_nm": np.hypot(*last.points[:, :2].T)}


def errors(result, exact, names):
    """Of the radius, relative, and of the fractions."""
    found = along_z(result)
    z = found["z_nm"]
    pairs = zip(names, exact.fractions, strict=True)
    fractions = [np.abs(found[f"{name}_fraction"] - phi(z)).max() for name, phi in pairs]
    return np.abs(found["r_nm"] / exact.r(z) - 1).max(), max(fractions, default=0)


@pytest.mark.parametrize(
    ("domain", "tolerance"), [("axisymmetric", 3e-3), extended("surface", 1e-2)]
)
def test_the_reference_tube(domain, tolerance):
    found, exact = along_z(run("species_tube", {"model.domain": domain})), table("species_tube")
    r, phi = (np.interp(found["z_nm"], exact["z_nm"], exact[n]) for n in exact.dtype.names[1:])
    assert np.abs(found["r_nm"] / r - 1).max() < 1e-3
    assert np.abs(found["dimers_fraction"] - phi).max() < tolerance


def test_the_rates_of_the_reference_tube_between_mirrors():
    found = fem_crista.stability(case("species_tube", MIRRORS), count=3, axisymmetric_only=True)
    assert found.growth_rates_per_s == pytest.approx([-69816.6, -142177.8, -161814.0], rel=1e-4)


@pytest.mark.parametrize(
    ("domain", "tip", "sizes", "least_order"),
    [
        ("axisymmetric", "hinged", (4, 2, 1), 2.7),
        ("axisymmetric", "mirror", (4, 2, 1), 2.7),
        extended("surface", "hinged", (8, 4, 2), 1.8),
        extended("surface", "mirror", (8, 4, 2), 1.8),
    ],
)
def test_the_order_of_the_gaussian_term(tmp_path, domain, tip, sizes, least_order):
    # This species acts through κ_G alone, and the pressure makes the curvature that it feels.
    saddles = Species(0.3, 60, gaussian=-30, stiffness=30)
    exact = tube_at_rest(Tube((saddles,), ("clamped", tip), gaussian=-8, pressure=0.005))
    assert np.ptp(exact.fractions[0](np.linspace(0, L))) > 0.02
    values = {"species": [saddles.keys("s")], "membrane.gaussian_modulus": "-8 pN*nm"}
    values |= {"ends.tip": tip, "model.domain": domain, "model.pressure": "0.005 pN/nm^2"}
    cases = [make(tmp_path, WARM_TUBE, values, {"mesh.size": f"{h} nm"}) for h in sizes]
    found = np.array([errors(fem_crista.simulate(each), exact, ["s"]) for each in cases])
    assert orders(found).mean(axis=0).min() > least_order


@pytest.mark.extended
def test_a_gaussian_modulus_with_no_gradient_stiffness(tmp_path):
    sharp = DIMERS._replace(stiffness=0, gaussian=-6, interaction=0)
    result = fem_crista.simulate(make(tmp_path, WARM_TUBE, {"species": [sharp.keys("dimers")]}))
    assert max(errors(result, tube_at_rest(Tube((sharp,))), ["dimers"])) < 1e-3


@pytest.mark.extended
def test_two_species_that_both_bend(tmp_path):
    species = DIMERS, Species(0.15, 5, curvature=-0.2, bending=-0.3, gaussian=10, stiffness=5)
    values = {"species": [each.keys(name) for each, name in zip(species, "ab", strict=True)]}
    result = fem_crista.simulate(make(tmp_path, WARM_TUBE, values))
    assert max(errors(result, tube_at_rest(Tube(species)), "ab")) < 1e-4


@pytest.mark.extended
def test_a_fixed_species_bends_the_tube_and_thins_out(tmp_path):
    # So slight that the mesh moves along r alone, as the reference has it.
    band = Species(0.01, curvature=0.15, bending=0.5, gaussian=-40, band=(15, 6))
    values = {"species": [band.keys("band")], "membrane.temperature": None}
    result = fem_crista.simulate(make(tmp_path, WARM_TUBE, values))
    found, exact = along_z(result), tube_at_rest(Tube((band,)))
    z = found["z_nm"]
    assert relative_error(found["r_nm"] - R, exact.r(z) - R) < 1e-3
    assert relative_error(found["band_fraction"], exact.fractions[0](z)) < 1e-3
    assert result.summary["energy_pN_nm"] == pytest.approx(exact.energy, rel=1e-7)
    assert np.abs(found["v_s_nm_per_s"]).max() < 1e-3
    z, inner = z[1:-1], found["curvature_per_nm"][1:-1]
    below, here, above = exact.r(z - 0.01), exact.r(z), exact.r(z + 0.01)
    slope, bend = (above - below) / 0.02, (above - 2 * here + below) / 1e-4
    curvature = (1 / exact.r(z) - bend / (1 + slope**2)) / np.hypot(1, slope)
    assert relative_error(inner - 1 / R, curvature - 1 / R) < 1e-2


@pytest.mark.extended
def test_a_fixed_species_that_is_squeezed_beyond_one_stops_the_run(tmp_path):
    band = Species(0.99, gaussian=1e-3, band=(20, 6)).keys("band")
    values = {"species": [band], "membrane.temperature": None, "model.pressure": "-0.01 pN/nm^2"}
    with pytest.raises(fem_crista.SolverError, match="band_fraction exceeds 1"):
        fem_crista.simulate(make(tmp_path, WARM_TUBE, values))


@pytest.mark.parametrize("domain", ["axisymmetric", extended("surface")])
@pytest.mark.extended
def test_a_constant_gaussian_modulus_only_adds_to_the_energy_of_a_closed_shape(domain):
    values = {"model.domain": domain, "mesh.size": "60 nm" if domain == "surface" else None}
    plain, stiff = (
        run("vesicle_prolate", values | {"membrane.gaussian_modulus": modulus})
        for modulus in (None, "-70 pN*nm")
    )
    for name in "r_nm", "z_nm":
        assert along_z(stiff)[name] == pytest.approx(along_z(plain)[name], abs=1e-8)
    added = stiff.summary["energy_pN_nm"] - plain.summary["energy_pN_nm"]
    assert added == pytest.approx(-70 * 4 * np.pi, rel=1e-6)


@pytest.mark.parametrize("genus", [0, 1])
def test_the_gauss_bonnet_energy(genus):
    points, faces = torus(30, 12)
    shapes = (
        {"kind": "vesicle", "radius": "20 nm"},
        {"kind": "mesh", "unit": "nm", "points": points, "faces": faces},
    )
    tables = {"geometry": shapes[genus], "model": {"mechanics": "rigid", "domain": "surface"}}
    tables |= {"membrane": {"gaussian_modulus": "-70 pN*nm", "temperature": "310 K"}}
    tables |= {"species": [Species(0.3).keys("idle")], "time": {"steady": True}}
    energy = fem_crista.simulate(fem_crista.make_case(tables)).summary["energy_pN_nm"]
    assert energy / (-70 * 4 * np.pi) == pytest.approx(1 - genus, abs=1e-5)


@pytest.mark.extended
def test_the_tension_and_the_forces_of_a_species_between_mirrors(tmp_path):
    """The tube stays uniform. Its pull is 2π r (w − μ φ), and inextensibility adds to both."""
    values = MIRRORS | {"species": [DIMERS.keys("dimers")], "model.area": "inextensible"}
    result = fem_crista.simulate(make(tmp_path, WARM_TUBE, values))
    kappa, excess = 20 * (1 + 0.5 * 0.3), 0.1 - 0.03 - 0.15 * 0.3
    tension = kappa * excess / R - kappa * excess**2 / 2
    assert along_z(result)["tension_pN_per_nm"] == pytest.approx(tension, rel=1e-6)
    assert result.summary["tip_force_z_pN"] == pytest.approx(GIRTH * kappa * excess / R, rel=1e-6)


@pytest.mark.extended
def test_titrating_a_species_gives_it_a_curvature(tmp_path):
    # Sources and sinks that lie alike make the density of protons their ratio.
    ph = -np.log10(600 / 2e9 / 0.602214076)
    rise = 1 / (1 + 10 ** (ph - 7.5)) - 1 / (1 + 10 ** (7.2 - 7.5))
    values = {"protons": {"diffusivity": "5800 um^2/s", "ph": 7.2, "layer": "1 nm"}}
    values |= {
        "protons.buffers": [{"name": "b", "density": "0.02 / nm^2", "pka": 7.5, "species": "cl"}]
    }
    values |= {"protons.sources": [{"region": "tube", "rate": "600 / s"}]}
    values |= {"protons.sinks": [{"region": "tube", "rate": "2e9 nm^2/s"}]}
    values |= {"coupling": {"buffer": "b", "curvature": "0.1 / nm"}}
    lipid = Species(0.25, stiffness=10)
    result = fem_crista.simulate(make(tmp_path, WARM_TUBE, values, {"species": [lipid.keys("cl")]}))
    exact = tube_at_rest(Tube((lipid._replace(curvature=0.1 * rise / 0.25),)))
    assert max(errors(result, exact, ["cl"])) < 1e-4


def test_a_swelling_mode_thins_the_species_in_proportion():
    short = case("species_tube", MIRRORS | {"geometry.length": "10 nm"})
    modes = fem_crista.stability(short, count=2, axisymmetric_only=True).modes
    even = min((mode.columns for mode in modes), key=lambda columns: np.ptp(columns["mode_nm"]))
    assert even["mode_nm"] == pytest.approx(0.2 * R, rel=1e-5)
    # The count keeps φ r as it was at the start.
    at_rest = even["r_nm"] - even["mode_nm"]
    thinning = -0.3 * R * even["mode_nm"] / at_rest**2
    assert even["mode_dimers_fraction"] == pytest.approx(thinning, rel=1e-5)


def test_the_least_tension_includes_the_energy_of_mixing(tmp_path):
    values = MIRRORS | {"species": [DIMERS.keys("dimers")], "model.pressure": "0.002 pN/nm^2"}
    result = fem_crista.simulate(make(tmp_path, WARM_TUBE, values))
    mixing = DIMERS.mixing(0.3 * R / result.history["r_max_nm"][-1])
    assert result.history["tension_min_pN_per_nm"][-1] - SIGMA == pytest.approx(mixing, rel=1e-5)
