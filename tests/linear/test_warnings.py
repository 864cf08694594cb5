"""A run says so when its numbers leave the model's range."""

import pytest
from reference_cases import case, run

import fem_crista
from fem_crista.preview import preview


def test_a_case_in_range_has_no_warning():
    assert run("tube_fast_drive").summary["warnings"] == []


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"coupling.reference": "0.002 / nm"}, "beyond the linear range"),
        ({"coupling.bending": -40}, "κ negative"),
        ({"coupling.tension": -40}, "σ negative"),
        ({"protons.sinks.0.rate": "1e6 nm/s"}, "h/H is not small"),
        ({"time.steps_per_period": 4}, "cannot follow the drive"),
        ({"mesh.size": "20 nm"}, "above the default"),
        ({"ends.tip": "paper", "membrane.reduced_curvature": 0}, "growing mode"),
    ],
)
def test_each_breach_earns_its_warning(values, words):
    assert any(words in warning for warning in run("tube_fast_drive", values).summary["warnings"])


def test_negative_density_earns_a_warning():
    # BDF2 overshoots when a strong sink empties the tube within a step or two.
    values = {
        "protons.sources": None,
        "protons.baseline": "0.04 / nm",
        "drive": None,
        "time": {"duration": "0.2 s", "step": "0.02 s", "scheme": "bdf2"},
    }
    assert any("H + h" in warning for warning in run("tube_fast_drive", values).summary["warnings"])


def test_a_negative_radius_gives_no_bump_to_neck():
    summary = run(
        "tube_table1", {"coupling.reference": "0.001 / nm", "coupling.curvature": -1.05}
    ).summary
    assert "bump_to_neck" not in summary
    assert any("falls to zero" in warning for warning in summary["warnings"])


def test_short_steps_on_a_growing_mode_end_with_an_error_not_with_nan():
    time = {"duration": "0.1 ms", "step": "5e-8 s"}
    with pytest.raises(fem_crista.SolverError, match="without bound"):
        run("tube_table1", {"membrane.reduced_curvature": 0, "time": time, "drive": None})


def test_preview_derives_the_missing_constants():
    values = dict(preview(case("tube_table1")).values)
    assert values["bending modulus κ0"] == "5.556e-23 J"
    assert values["δκ"].endswith("13.65 κ0")
    assert values["baseline H"].startswith("0.04444 / nm")
    assert values["decay length λ_d"] == "31.62 nm"


def test_a_ring_off_the_tube_is_refused():
    with pytest.raises(fem_crista.InputError, match=r"protons\.sources\.0\.position"):
        run("tube_table1", {"protons.sources.0.position": "100 um"})
