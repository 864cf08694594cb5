"""Mobile species on shapes that stay: Boltzmann's distribution, the spinodal, and domains."""

import numpy as np
import pytest
from keys.meridians import spheroid
from least_energy import KT, Species, boltzmann
from reference_cases import extended, orders
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit

import fem_crista

KAPPA, AXES = 82.0, spheroid(30, 0.75, "oblate")
CURVED = Species(0.2, 10, curvature=0.15, bending=0.4, gaussian=-40, interaction=0.8)


def rigid(geometry, species, values=None):
    tables = {"geometry": geometry, "model": {"mechanics": "rigid"}, "time": {"steady": True}}
    tables |= {"membrane": {"temperature": "310 K"}, "species": [species]}
    return fem_crista.with_values(fem_crista.make_case(tables), values or {})


def on_spheroid(species, values):
    """The largest error of the fraction, the relative one of the energy, and the summary."""
    shape = {"kind": "vesicle", "radius": "30 nm", "reduced_volume": 0.75, "shape": "oblate"}
    membrane = {"bending_modulus": "82 pN*nm", "spontaneous_curvature": "0.01 / nm"}
    values = {
        "membrane": membrane | {"temperature": "310 K"},
        "species": [species.keys("cl")],
    } | values
    result = fem_crista.simulate(rigid(shape, Species(0.5).keys("cl"), values))
    last, (exact, energy) = result.frames[-1], boltzmann(species, AXES, KAPPA, 0.01)
    fields = getattr(last, "columns", None) or last.fields | {"z_nm": last.points[:, 2]}
    error = np.abs(fields["cl_fraction"] - exact(fields["z_nm"])).max()
    return error, abs(result.summary["energy_pN_nm"] / energy - 1), result.summary


@pytest.mark.parametrize(
    ("domain", "sizes", "tolerance"),
    [("axisymmetric", (2.4, 1.2, 0.6), 1e-3), extended("surface", (9, 4.5), 1e-2)],
)
def test_a_rigid_spheroid_has_boltzmanns_distribution(domain, sizes, tolerance):
    runs = [on_spheroid(CURVED, {"model.domain": domain, "mesh.size": f"{h} nm"}) for h in sizes]
    fractions, energies, summaries = zip(*runs, strict=True)
    assert summaries[0]["cl_fraction_max"] > 2 * summaries[0]["cl_fraction_min"]
    assert fractions[0] < tolerance and energies[0] < tolerance / 10
    # The sharp rim has most of the cells, and they do not halve with mesh.size.
    refinements = np.diff(np.log2([each["cells"] for each in summaries])) / (
        1 + (domain == "surface")
    )
    assert (orders(fractions) / refinements).min() > (1.7 if domain == "axisymmetric" else 1.3)


def test_a_large_protein_is_packed_in_places_and_absent_in_others():
    error, energy, summary = on_spheroid(CURVED._replace(area=300, curvature=0.05, bending=0), {})
    assert (
        0 < summary["cl_fraction_min"] < 1e-9
        and 1e-9 > 1 - summary["cl_fraction_max"] > 0
        and error < 1e-2
        and energy < 1e-4
    )
    assert summary["cl_balance_error"] < 1e-9


TUBE = {"kind": "tube", "length": "40 nm", "radius": "10 nm"}
LATER = {"time": {"duration": "1 s", "tolerance": 0.03}}
SPHERE = {"kind": "vesicle", "radius": "20 nm"}


@pytest.mark.parametrize(("geometry", "square"), [(TUBE, (np.pi / 40) ** 2), (SPHERE, 2 / 20**2)])
@pytest.mark.parametrize("side", [-1, 1])
def test_demixing_starts_at_the_spinodal(geometry, square, side):
    """`square` is that of the least wavenumber, at which g'' + b q² = 0."""
    spinodal = (1 / (0.3 * 0.7) + 25 * square * 2 / KT) / 2
    lipid = Species(0.3, 2, interaction=spinodal + side * 1e-3, stiffness=25)
    case = rigid(geometry, lipid.keys("lipid"))
    found = fem_crista.stability(case, count=1, axisymmetric_only=True)
    assert found.growth_rates_per_s[0] == pytest.approx(side * 2e3 * 0.21 * square, rel=1e-3)
    assert found.stable == (side < 0)
    assert np.abs(found.modes[0].columns["mode_lipid_fraction"]).max() == pytest.approx(1, rel=1e-3)
    warnings = fem_crista.simulate(case).summary["warnings"]
    assert any("unstable" in warning for warning in warnings) == (side > 0)


@pytest.mark.parametrize(
    ("interaction", "domain", "tolerance"),
    [(3, "axisymmetric", 1e-4), extended(6, "axisymmetric", 1e-3), extended(3, "surface", 1e-3)],
)
def test_the_default_mesh_gives_a_domain_its_binodal_and_its_line_tension(
    interaction, domain, tolerance
):
    lipid = Species(0.5, 2, interaction=interaction, stiffness=8 * (interaction - 2))
    thin = TUBE | {"radius": "3 nm"}
    result = fem_crista.simulate(
        rigid(thin, lipid.keys("lipid") | {"noise": 0.1}, {"model.domain": domain} | LATER)
    )
    poor = brentq(lambda phi: lipid.free_energy(phi)[1], 1e-9, 0.4)
    least, summary = lipid.mixing(poor), result.summary
    line, _ = quad(
        lambda phi: np.sqrt(2 * lipid.stiffness * (lipid.mixing(phi) - least)), poor, 1 - poor
    )
    edges = (summary["energy_pN_nm"] - least * summary["area_nm2"]) / line
    # Edges go round the tube, or on triangles along it, as a stripe.
    edges /= 6 * np.pi if domain == "axisymmetric" else 40
    assert round(edges) >= 1 and edges == pytest.approx(round(edges), rel=tolerance)
    assert summary["lipid_fraction_min"] == pytest.approx(poor, abs=10 * tolerance)
    assert not summary["warnings"]


def test_a_mesh_that_is_too_coarse_for_a_domain_earns_warnings():
    lipid = Species(0.5, 2, interaction=3, stiffness=8).keys("lipid") | {"noise": 0.1}
    warnings = fem_crista.simulate(rigid(TUBE, lipid, {"mesh.size": "4 nm"})).summary["warnings"]
    assert any("edge of a species' domain" in warning for warning in warnings)
    assert any("too coarse for lipid_fraction" in warning for warning in warnings)


def test_a_species_that_takes_all_stiffness_stops_the_run():
    with pytest.raises(fem_crista.SolverError, match="κ falls to zero or below"):
        on_spheroid(CURVED._replace(bending=-3, area=40), {})


@pytest.mark.extended
def test_species_that_add_up_to_over_one_earn_a_warning():
    both = {"species.1": Species(0.6).keys("second")}
    summary = fem_crista.simulate(rigid(TUBE, Species(0.6).keys("first"), both)).summary
    assert any("add up to 1.2" in warning for warning in summary["warnings"])


@pytest.mark.extended
def test_a_species_moves_down_the_energy_of_a_term():
    class Slope(fem_crista.Term):
        def energy(self, state):
            return KT / 20 * state.z / 10 * state["lipid_fraction"]

    case = fem_crista.with_values(rigid(TUBE, Species(0.5).keys("lipid")), {}, terms=[Slope])
    last = fem_crista.simulate(case).frames[-1].columns
    assert last["lipid_fraction"] == pytest.approx(expit((20 - last["z_nm"]) / 10), abs=1e-5)


@pytest.mark.extended
def test_a_mode_changes_the_ph_in_proportion_to_the_pumps_that_it_moves():
    # The pumps are saturated, and the leak takes back all that they bring, so that n = H at rest.
    pumps = {"species": "lipid", "rate": "1200 / s", "stall": "900 mV", "protons_per_cycle": 4}
    values = {"protons": {"diffusivity": "1e9 nm^2/s", "ph": 7, "layer": "1 nm"}}
    values |= {"energetics": {"matrix_ph": 7, "potential": "150 mV", "capacitance": "1 uF/cm^2"}}
    values |= {"protons.release_rate": "1e7 / s", "energetics.leak": "0.5 S/m^2"}
    values |= {"energetics.pumps": [pumps]}
    case = rigid(TUBE, Species(0.2).keys("lipid", "1000 nm^2/s"), values)
    mode = fem_crista.stability(case, count=1, axisymmetric_only=True).modes[0].columns
    leak = 0.5e-18 * KT * 1e-21 / 1.602176634e-19**2
    drain = 6.02214076e-8 * (1e7 + 1e9 * (np.pi / 40) ** 2) + leak
    ratio = -1200 / (800 * np.pi * 0.2) / drain / np.log(10)
    assert mode["mode_ph"] == pytest.approx(ratio * mode["mode_lipid_fraction"], abs=1e-4)
