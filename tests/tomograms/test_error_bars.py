"""On voxelised shapes, the error bar covers the true error and is under five times it."""

import json

import numpy as np
import pytest
import voxel_shapes as shapes
from keys.meridians import arc
from keys.solutions import steady_protons
from keys.tubes import bell
from reference_cases import VISCOSITIES
from rough_meshes import imported, lathe, mesh_case, sphere

from fem_crista import estimate_error, load_case, make_case, simulate, with_values
from fem_crista.case.writer import case_text
from fem_crista.cli import main

PROTONS = {
    "diffusivity": "1e7 nm^2/s",
    "sources": [{"position": "15 nm", "width": "9 nm", "rate": "6000 / s"}],
    "sinks": [{"position": "-15 nm", "width": "9 nm", "rate": "2e6 nm^2/s"}],
}


def rigid(path, shape, protons=PROTONS, **noise):
    geometry = {"kind": "mesh", "file": str(shapes.saved(path, shape, **noise)), "inside": "lumen"}
    return make_case(
        {
            "geometry": geometry,
            "model": {"mechanics": "rigid"},
            "protons": protons,
            "time": {"steady": True},
        }
    )


def ratios(figures, exact):
    return {key: figures[key]["error"] / abs(figures[key]["value"] - x) for key, x in exact.items()}


def on_a_sphere():
    z, r = arc((0, 0), (30, 30), (-90, 90))
    # A band's total is that share of its rate which lies within the heights of the shape.
    share = np.trapezoid(bell(z, 15, 9), z) / (9 * np.sqrt(2 * np.pi))
    h = steady_protons(z, r, (6000 * share, bell(z, 15, 9)), (2e6 * share, bell(z, -15, 9)))
    exact = {"h_max_per_nm2": h.max(), "h_min_per_nm2": h.min()}
    return exact | {"area_nm2": 3600 * np.pi, "volume_nm3": 36_000 * np.pi}


def test_the_command_gives_bars_that_hold_on_a_noisy_sphere(tmp_path, capsys):
    case = rigid(tmp_path / "a.mrc", shapes.ball(30), seed=2)
    (tmp_path / "a.toml").write_text(case_text(case, tmp_path))
    assert (
        main(["run", str(tmp_path / "a.toml"), "-o", str(tmp_path / "out"), "--error-estimate"])
        == 0
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    figures = summary["error_estimate"]["figures"]
    assert all(1 < ratio < 5 for ratio in ratios(figures, on_a_sphere()).values())
    area, offset = figures["area_nm2"], summary["mesh_import"]["position_error_nm"]
    assert area["offset"] == pytest.approx(8 * np.pi * 30 * offset, rel=0.02)
    assert area["error"] == pytest.approx(area["mesh"] + area["smoothing"] + area["offset"])
    assert f"smoothing {area['smoothing']:.1e}, offset" in capsys.readouterr().out
    assert load_case(tmp_path / "out" / "case.toml").geometry.file == case.geometry.file


@pytest.mark.extended
def test_most_bars_hold_over_many_noises(tmp_path):
    found = []
    for seed in range(12):
        case = rigid(tmp_path / f"{seed}.mrc", shapes.ball(30), seed=seed, size=(1.3, 2)[seed % 2])
        found += ratios(estimate_error(case)["figures"], on_a_sphere()).values()
    assert np.mean(np.greater(found, 1)) > 0.9 and 1.5 < np.median(found) < 5


def rippled(amplitude, waves):
    """A tube of radius 20 nm and length 60 nm, with a ripple along it."""
    z = np.linspace(0, 60, 61)
    return lathe(z, 20 + amplitude * np.sin(waves * np.pi * z / 30), 100)


@pytest.mark.extended
def test_the_smoothings_share_is_what_it_does_to_a_ripple():
    """Its area is in proportion to the amplitude squared, which falls by 1 / (1 + (q ℓ)⁶)."""
    points, quads = rippled(0.3, 6)
    geometry = {
        "kind": "mesh",
        "points": points,
        "faces": quads,
        "unit": "nm",
        "smoothing": "1.5 nm",
    }
    field = {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}}
    tables = {"model": {"mechanics": "rigid"}, "protons": field, "time": {"steady": True}}
    found = estimate_error(make_case(tables | {"geometry": geometry, "mesh": {"size": "2 nm"}}))
    assert found["varied"]["geometry.smoothing"] == ["1 nm", "2.25 nm"]
    q = np.pi / 5
    excess = 2400 * np.pi * (0.3 * q / (1 + (q * np.array([1, 2.25])) ** 6)) ** 2 / 4
    assert found["figures"]["area_nm2"]["smoothing"] == pytest.approx(np.ptp(excess) / 2, rel=0.15)


@pytest.mark.extended
def test_the_anchorings_share_is_that_of_a_sphere():
    """A uniform change δC0 moves it by 2 κ δC0 / R² over its stiffness, κ (1/ℓ⁴ + 4/R⁴)."""
    points, faces = sphere(30, 400)
    case = make_case(
        {
            "geometry": {
                "kind": "mesh",
                "points": points,
                "faces": faces,
                "unit": "nm",
                "inside": "lumen",
            },
            "model": {"mechanics": "nonlinear", "scaffold": True, "anchoring_length": "15 nm"},
            "membrane": {"bending_modulus": "1e-19 J", "tension": "0 N/m", **VISCOSITIES},
            "coupling": {"reference": "1e-4 / nm^2", "curvature": "1e-4 / nm"},
            "protons": {"prescribed": {"shape": "uniform", "amplitude": "1e-4 / nm^2"}},
            "time": {"steady": True},
            "mesh": {"size": "6 nm"},
        }
    )
    figure = estimate_error(case)["figures"]["max_displacement_nm"]
    given, longer = 2e-4 / 900 / (np.array([15, 16.5]) ** -4 + 4 / 30**4)
    assert (figure["value"], figure["anchoring"]) == pytest.approx(
        (given, longer - given), rel=0.03
    )


BY_CURVATURE = {
    "diffusivity": "1e7 nm^2/s",
    "sources": [{"curvature_below": "0.04 / nm", "rate": "6000 / s"}],
    "sinks": [{"curvature_above": "0.08 / nm", "rate": "2e6 nm^2/s"}],
}


@pytest.fixture
def pancake(tmp_path):
    return rigid(tmp_path / "a.mrc", shapes.pancake(45), BY_CURVATURE, size=1.6, noise=0.6)


def test_proteins_placed_by_curvature_hardly_feel_the_smoothing(pancake):
    def change(scale):
        keys = {f"protons.{name}.0.curvature_scale": scale for name in ("sources", "sinks")}
        low, high = (
            simulate(
                with_values(pancake, keys | {"geometry.smoothing": length, "mesh.size": "6 nm"})
            ).summary["h_max_per_nm2"]
            for length in ("1.3 nm", "3 nm")
        )
        return abs(low / high - 1)

    assert change(None) < min(0.02, change("0 nm") / 5)


@pytest.mark.extended
def test_the_bar_covers_what_the_default_scale_does_to_a_sharp_rim(pancake):
    z, r = shapes.pancake_meridian(45)
    tangent = np.unwrap(np.arctan2(np.gradient(z), np.gradient(r)))
    curvature = np.gradient(tangent) / np.hypot(np.gradient(z), np.gradient(r)) + np.sin(
        tangent
    ) / np.maximum(r, 1e-9)
    h = steady_protons(z, r, (6000, 1.0 * (curvature < 0.04)), (2e6, 1.0 * (curvature > 0.08)))
    found = estimate_error(pancake)
    assert found["varied"]["protons.sinks.0.curvature_scale"] == ["3 nm"]
    exact = {"h_max_per_nm2": h.max(), "h_min_per_nm2": h.min()}
    peak, trough = ratios(found["figures"], exact).values()
    assert 1 < peak < 5 and trough > 1


def test_a_default_scale_that_would_select_nothing_is_lowered(tmp_path):
    """The inside of the ring has 0.029 / nm, and its mean over 6 nm is about 0.05 / nm."""
    sinks = [{"curvature_below": "0.04 / nm", "rate": "2e6 nm^2/s"}]
    summary = simulate(
        rigid(tmp_path / "a.mrc", shapes.ring(), PROTONS | {"sinks": sinks}, noise=0)
    ).summary
    assert summary["mesh_import"]["curvature_scale_nm"] == 3
    assert any("curvature_scale is 3 nm" in warning for warning in summary["warnings"])


@pytest.mark.extended
def test_the_bar_covers_a_pancake_that_lies_in_the_voxels_planes(tmp_path):
    z, r = shapes.pancake_meridian(45)
    case = rigid(tmp_path / "a.mrc", shapes.pancake(45), size=1.8, noise=0)
    exact = {"volume_nm3": np.pi * np.trapezoid(r**2, z)}
    assert 1 < ratios(estimate_error(case)["figures"], exact)["volume_nm3"] < 5


def is_face_width(length, radius, count):
    """The points of `sphere` lie between a square lattice and a hexagonal one."""
    return 2 / 3 < length**2 / (4 * np.pi * radius**2 / count) < 2 / np.sqrt(3)


def test_the_position_error_is_that_of_white_noise():
    """The mean of N independent offsets has the standard error σ / √N."""
    points, faces = sphere(30, 4000)
    radii = 1 + np.random.default_rng(0).normal(0, 0.15, (len(points), 1)) / 30
    report = imported((points * radii, faces), 6).report
    assert is_face_width(report["resolution_nm"], 30, 4000)
    assert report["position_error_nm"] == pytest.approx(16 * 0.15 / np.sqrt(4000), rel=0.35)


def test_a_clean_mesh_gets_a_share_for_some_smoothing_and_none_for_noise():
    found = estimate_error(mesh_case(sphere(20, 1500), 8))
    (tried,) = found["varied"].pop("geometry.smoothing")
    assert is_face_width(2 * float(tried.split()[0]), 20, 1500)
    assert not found["varied"]
    assert found["figures"]["area_nm2"]["error"] < 1e-3 * 1600 * np.pi
