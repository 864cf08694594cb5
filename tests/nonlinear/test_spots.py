"""A narrow spot stays resolved while the membrane carries it away."""

import numpy as np
import pytest
from reference_cases import VISCOSITIES

import fem_crista


def vesicle(width, size=None):
    """Its poles move far, and the protons do not act on it."""
    pole = {"point": ["0 nm", "0 nm", "219.486 nm"], "width": f"{width} nm"}
    return fem_crista.make_case(
        {
            "geometry": {"kind": "vesicle", "radius": "100 nm", "reduced_volume": 0.7},
            "model": {"mechanics": "nonlinear", "area": "fixed", "volume": "fixed"},
            "membrane": {"bending_modulus": "10 pN*nm", **VISCOSITIES},
            "protons": {
                "diffusivity": "1e6 nm^2/s",
                "sources": [pole | {"rate": "1000 / s"}],
                "sinks": [{"curvature_above": "0 / nm", "rate": "1e4 nm^2/s"}],
            },
            "time": {"steady": True},
            "mesh": {"size": size} if size else {},
        }
    )


@pytest.mark.extended
def test_halving_a_spot_raises_its_peak_by_the_logarithm_after_a_remeshing():
    wide, narrow = (fem_crista.simulate(vesicle(width)).summary for width in (2, 1))
    assert wide["mesh_renewals"] and narrow["mesh_renewals"]
    rise = narrow["h_max_per_nm2"] - wide["h_max_per_nm2"]
    assert rise == pytest.approx(1000 * np.log(2) / (2 * np.pi * 1e6), rel=3e-2)
    for width, renewed in ((2, wide), (1, narrow)):
        fine = fem_crista.simulate(vesicle(width, "2 nm")).summary
        assert not fine["mesh_renewals"]
        assert renewed["h_max_per_nm2"] == pytest.approx(fine["h_max_per_nm2"], rel=1e-3)


@pytest.mark.extended
def test_each_of_two_spots_keeps_its_total_while_one_is_squeezed_sevenfold():
    spots = [
        {"point": ["0 nm", "0 nm", f"{z} nm"], "width": f"{width} nm", "rate": "1000 / s"}
        for z, width in ((184.039, 10), (-184.039, 30))
    ]
    values = {
        "geometry.reduced_volume": 0.8,
        "model.area": "free",
        "membrane.tension": "0.01 pN/nm",
        "protons": {"diffusivity": "1e4 nm^2/s", "baseline": "0 / nm^2", "sources": spots},
        "time": {"duration": "20 ms", "tolerance": 1e-3},
    }
    last = fem_crista.simulate(fem_crista.with_values(vesicle(1), values)).frames[-1].columns
    per_length = 2 * np.pi * last["r_nm"] * last["h_per_nm2"]
    halves = [
        np.trapezoid(per_length * (side * last["z_nm"] > 0), last["s_nm"]) for side in (1, -1)
    ]
    assert halves == pytest.approx([20, 20], rel=3e-3)
