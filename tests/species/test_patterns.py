"""A mobile species that starts where a source would lie."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import fem_crista
from fem_crista import InputError

LENGTH, WIDTH, DIFFUSIVITY = 200.0, 10.0, 1e6
LIPID = {"name": "lipid", "molecular_area": "1 nm^2", "diffusivity": f"{DIFFUSIVITY} nm^2/s"}
BAND = {"position": "100 nm", "width": f"{WIDTH} nm"}
TUBE = {"kind": "tube", "length": f"{LENGTH} nm", "radius": "10 nm"}
CAPPED = TUBE | {"kind": "capped_tube", "length": "40 nm"}
SPHERE = {"kind": "vesicle", "radius": "50 nm"}


def case_of(geometry, species, values=None):
    tables = {"geometry": geometry, "model": {"mechanics": "rigid"}, "species": [LIPID | species]}
    tables |= {"membrane": {"temperature": "310 K"}, "time": {"duration": "1 ns", "step": "1 ns"}}
    return fem_crista.with_values(fem_crista.make_case(tables), values or {})


def first_profile(*arguments):
    result = fem_crista.simulate(case_of(*arguments))
    return result.frames[0].columns, result.history


def test_a_dilute_band_is_a_gaussian_that_diffuses():
    time = {"time": {"duration": "150 us", "tolerance": 1e-4, "scheme": "bdf2"}}
    result = fem_crista.simulate(case_of(TUBE, BAND | {"fraction": 1e-5}, time))
    for frame in result.frames[0], result.frames[-1]:
        variance = WIDTH**2 + 2 * DIFFUSIVITY * frame.time_s
        bell = np.exp(-((frame.columns["z_nm"] - 100) ** 2) / (2 * variance))
        exact = 1e-5 * (0.01 + 0.99 * LENGTH * bell / np.sqrt(2 * np.pi * variance))
        assert np.abs(frame.columns["lipid_fraction"] - exact).max() < 3e-3 * exact.max()


def test_a_plentiful_band_is_a_packed_domain():
    columns, history = first_profile(TUBE, BAND | {"fraction": 0.3})
    z = np.linspace(0, LENGTH, 20001)

    def exact(z, log_k):
        return 0.003 + 0.99 / (1 + np.exp((z - 100) ** 2 / (2 * WIDTH**2) - log_k))

    log_k = brentq(lambda x: np.trapezoid(exact(z, x), z) / LENGTH - 0.3, 0, 20)
    assert columns["lipid_fraction"] == approx(exact(columns["z_nm"], log_k), abs=2e-3)
    assert history["lipid_area_nm2"] == approx(0.3 * history["area_nm2"], rel=1e-10)


@pytest.mark.parametrize("place", [{"region": "cap"}, {"curvature_above": "0.15 / nm"}])
def test_a_region_is_filled(place):
    columns, history = first_profile(CAPPED, place | {"fraction": 0.1})
    cap = 2 * np.pi * 10**2 / history["area_nm2"][0]
    assert columns["lipid_fraction"][-1] == approx(0.1 / cap, rel=0.04)
    assert columns["lipid_fraction"][0] == approx(0.001, rel=1e-3)


@pytest.mark.parametrize(
    "domain", ["axisymmetric", pytest.param("surface", marks=pytest.mark.extended)]
)
def test_a_spot_covers_a_cap_of_a_sphere(domain):
    spot = {"point": ["0 nm", "0 nm", "50 nm"], "width": "15 nm", "fraction": 0.25}
    frame = fem_crista.simulate(case_of(SPHERE, spot, {"model.domain": domain})).frames[0]
    is_profile = domain == "axisymmetric"
    z = frame.columns["z_nm"] if is_profile else frame.points[:, 2]
    fraction = (frame.columns if is_profile else frame.fields)["lipid_fraction"]
    # The squared chord from the pole is 2R (R − z), so the logit is linear in z. Its zero cuts off
    # the share of the area that the species covers.
    inner = (fraction - 0.0025) / 0.99
    is_edge = (inner > 0.1) & (inner < 0.9)
    slope, offset = np.polyfit(z[is_edge], np.log(inner / (1 - inner))[is_edge], 1)
    assert slope == approx(50 / 15**2, rel=2e-3)
    assert -offset / slope == approx(25, abs=0.1)


def test_a_place_that_is_too_small_is_refused():
    with pytest.raises(InputError, match=r"species\.0\.fraction: .* holds a mean fraction of only"):
        fem_crista.simulate(case_of(TUBE, BAND | {"width": "2 nm", "fraction": 0.5}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"width": "2 nm"}, "width: not used by a mobile species that no key places"),
        ({"position": "2 nm"}, "width: is required"),
        (BAND | {"region": "tube"}, "needs exactly one of"),
    ],
)
def test_half_a_place_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        case_of(TUBE, keys | {"fraction": 0.1})


@pytest.mark.extended
def test_a_domain_on_a_vesicle_buds_with_its_line_tension():
    """It stays one domain at the pole where it was placed, and its edge draws in."""
    coat = {"point": ["0 nm", "0 nm", "50 nm"], "width": "12 nm", "fraction": 0.25}
    coat |= {"interaction": 3, "gradient_stiffness": "20 pN*nm", "molecular_area": "10 nm^2"}
    membrane = {"bending_modulus": "10 pN*nm", "temperature": "310 K"}
    membrane |= {"bulk_viscosity": "1e-9 N*s/m", "shear_viscosity": "5e-10 N*s/m"}
    values = {"model": {"mechanics": "nonlinear", "area": "inextensible"}, "membrane": membrane}
    values["time"] = {"duration": "1 ms", "tolerance": 1e-3, "scheme": "bdf2"}
    result = fem_crista.simulate(case_of(SPHERE, coat, values))

    def edge_radius(frame):
        (edge,) = np.flatnonzero(np.diff(frame.columns["lipid_fraction"] > 0.5))
        assert frame.columns["lipid_fraction"][-1] > 0.5
        return frame.columns["r_nm"][edge]

    assert edge_radius(result.frames[-1]) < 0.9 * edge_radius(result.frames[0])
    assert np.diff(result.history["energy_pN_nm"]).max() < 1e-3 * np.ptp(
        result.history["energy_pN_nm"]
    )
    assert result.summary["lipid_balance_error"] < 1e-8
