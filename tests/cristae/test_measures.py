"""The rows of cristae and junctions, against the closed forms of made mitochondria."""

import csv
import functools

import made_cristae
import numpy as np
import pytest
from made_cristae import Mitochondrion, TwoTubes, of_every_kind, slot_lamella, small, vesicle
from reference_cases import extended
from scipy.spatial.transform import Rotation

from fem_crista import InputError, inspect_mesh, measure_cristae
from fem_crista.cli import main

LABELS = {"label": 2, "outer": 1, "pieces": "all"}


def measured(mitochondrion, voxel=2.0, **imaging):
    """The two tables, with their places in the mitochondrion's own frame."""
    labels, origin = mitochondrion.labels(voxel, **imaging)
    tables = measure_cristae(labels, voxel_size=f"{voxel} nm", **LABELS)
    for table in tables.values():
        places = ["x_nm", "y_nm", "z_nm"]
        table[places] = (table[places].to_numpy() + origin) @ mitochondrion.turn
    return tables["cristae"], tables["junctions"]


def assert_within(row, name, unit, truth, most):
    """The value is right to `most`, and its error bar holds the truth without being useless."""
    value = row[f"{name}_{unit}"]
    bar = row[f"{name.removesuffix('_median')}_error_{unit}"]
    assert abs(value - truth) < min(most, bar), (name, value, truth, bar)
    assert bar < 2.2 * most, (name, bar)


def assert_junctions_are(rows, junctions):
    assert len(rows) == len(junctions)
    for centre, perimeter, least, greatest in junctions:
        gaps = np.linalg.norm(rows[["x_nm", "y_nm", "z_nm"]].to_numpy() - centre, axis=1)
        row = rows.iloc[gaps.argmin()]
        assert gaps.min() < 10  # along an even neck
        assert (row["complete"], row["seen_share"]) == (1, 1)
        assert_within(row, "perimeter", "nm", perimeter, np.pi)
        assert_within(row, "diameter_min", "nm", least, 1)
        assert_within(row, "diameter_max", "nm", greatest, 1)


def assert_is_the_truth(cristae, junctions, truths):
    assert cristae["crista"].tolist() == list(range(1, len(truths) + 1))
    for (_, row), truth in zip(cristae.iterrows(), truths, strict=True):
        assert_within(row, "area", "nm2", truth.area, 0.1 * truth.area)
        assert_within(row, "volume", "nm3", truth.volume, 0.1 * truth.volume)
        assert_within(row, "width_median", "nm", truth.width, 1)
        assert row["junctions"] == len(truth.junctions)
        assert_junctions_are(junctions[junctions["crista"] == row["crista"]], truth.junctions)


@functools.cache
def every_kind():
    return measured(of_every_kind())


def test_tubes_lamellae_slots_and_a_crista_with_two_junctions():
    cristae, junctions = every_kind()
    assert_is_the_truth(cristae, junctions, of_every_kind().cristae)
    assert cristae["complete"].all()
    assert not cristae[["cut_rim_nm", "unseen_rim_nm", "wall_area_nm2"]].to_numpy().any()

    tube, _, _, blind, sealed = (row for _, row in cristae.iterrows())
    assert [tube["depth_nm"], blind["depth_nm"], sealed["depth_nm"]] == pytest.approx(
        [114 - 10, 114 - 28, 114 - 35], abs=0.6
    )
    assert tube["curvature_mean_per_nm"] == pytest.approx(1 / 10, rel=0.06)
    assert sealed["curvature_mean_per_nm"] == pytest.approx(2 / 17, rel=0.02)
    assert sealed[["x_nm", "y_nm", "z_nm"]].tolist() == pytest.approx([0, -52, 0], abs=0.3)
    assert (sealed["pieces"], sealed["width_share"]) == ("2", pytest.approx(1))
    assert np.isnan(sealed["diffusion_length_nm"]) and "No junction" in sealed["note"]
    # Each junction's nearest lies a quarter of the way round.
    assert junctions["next_junction_nm"].tolist() == pytest.approx([2**0.5 * 88] * 5, rel=0.03)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("gap", "fillet", "imaging"),
    [(14, 0.5, {"noise": 0}), (14, 6, {"voxel": 1.3, "noise": 0.4}), (45, 6, {"seed": 2})],
)
def test_sharp_junctions_fine_voxels_and_a_swollen_space(monkeypatch, gap, fillet, imaging):
    monkeypatch.setattr(made_cristae, "FILLET", fillet)
    assert_is_the_truth(*measured(of_every_kind(gap), **imaging), of_every_kind(gap).cristae)


@pytest.mark.parametrize("mitochondrion", [small(), extended(of_every_kind())], ids=["few", "all"])
def test_a_missing_wedge_leaves_the_widths_and_is_marked(mitochondrion):
    cristae, _ = measured(mitochondrion, wedge=35)
    truths = sorted(mitochondrion.cristae, key=lambda truth: (truth.width, len(truth.junctions)))
    cristae = cristae.assign(key=cristae["width_median_nm"].round(-0).clip(20.4)).sort_values(
        ["key", "junctions"]
    )
    assert cristae["junctions"].tolist() == [len(truth.junctions) for truth in truths]
    assert cristae["width_median_nm"].tolist() == pytest.approx([t.width for t in truths], abs=1)
    sealed = cristae[cristae["junctions"] == 0].iloc[0]
    r, hidden = sealed["width_median_nm"] / 2, np.radians(35)
    assert (sealed["complete"], sealed["cut_rim_nm"]) == (0, 0)
    assert sealed["unseen_rim_nm"] == pytest.approx(4 * np.pi * r * np.sin(hidden), rel=0.15)
    assert sealed["wall_area_nm2"] == pytest.approx(2 * np.pi * (r * np.sin(hidden)) ** 2, rel=0.3)
    assert "Straight walls" in sealed["note"]


@pytest.mark.extended
def test_a_swollen_crista_in_a_swollen_space():
    truths = [made_cristae.necked_lamella(85, 32, 0, 9, -25)]
    cristae, junctions = measured(Mitochondrion(85, 50, truths, small().turn), voxel=2.4)
    assert cristae["width_median_nm"].tolist() == pytest.approx([64], abs=1)
    assert cristae["volume_nm3"].tolist() == pytest.approx([truths[0].volume], rel=0.1)
    assert junctions["diameter_min_nm"].tolist() == pytest.approx([18], abs=1)


def test_a_slot_that_the_box_cuts_is_one_junction_of_the_right_width():
    turn = Rotation.from_euler("yz", [90, 25], degrees=True).as_matrix()
    with np.errstate(invalid="ignore"):  # the slot is too long for the closed forms
        lamella = slot_lamella(60, 9, 200, 0)
    cristae, junctions = measured(Mitochondrion(60, 12, [lamella], turn), slab=44)
    (crista,), (junction,) = cristae.to_dict("records"), junctions.to_dict("records")
    assert (crista["complete"], crista["unseen_rim_nm"], junction["complete"]) == (0, 0, 0)
    assert crista["note"].startswith("The box cuts it off.")
    assert [crista["width_median_nm"], junction["diameter_min_nm"]] == pytest.approx(
        [18] * 2, abs=1
    )
    assert junction["seen_share"] == pytest.approx(44 / (44 + 18), abs=0.05)
    # In the box's faces the fillet ends 47 nm from the lamella's round edge.
    assert crista["cut_rim_nm"] == pytest.approx(2 * (2 * 47 + 9 * np.pi), rel=0.1)


def test_a_lamella_right_across_has_one_slot_at_its_mouth():
    radius, r = 50, 8
    across = made_cristae.Crista(lambda x, y, z: abs(y) - r, 0, 0, 2 * r, [])
    cristae, junctions = measured(Mitochondrion(radius, 12, [across], small().turn), voxel=2.2)
    (crista,), (junction,) = cristae.to_dict("records"), junctions.to_dict("records")
    disc = np.pi * made_cristae.wall_begins(radius, r) ** 2
    assert_within(crista, "area", "nm2", 2 * disc, 0.1 * 2 * disc)
    assert_within(crista, "volume", "nm3", 2 * r * disc, 0.12 * 2 * r * disc)
    assert_within(junction, "diameter_min", "nm", 2 * r, 1)


@pytest.mark.extended
def test_a_funnel_has_its_junction_at_its_mouth():
    def cone(x, y, z):
        return 0.97 * (made_cristae.norm(y, z, np.minimum(x + 10, 0)) - 6 - (x + 10).clip(0) / 4)

    funnel = made_cristae.Crista(cone, 0, 0, 0, [])
    _, junctions = measured(Mitochondrion(55, 12, [funnel], small().turn))
    # The fillet ends at x = 43 nm.
    assert junctions["x_nm"].tolist() == pytest.approx([43], abs=4)
    assert junctions["diameter_min_nm"].tolist() == pytest.approx([12 + 53 / 2], abs=2)


@pytest.mark.extended
def test_a_mitochondrion_with_no_crista_has_empty_tables():
    cristae, junctions = measured(Mitochondrion(30, 12, [vesicle(-5, 0)], np.eye(3)))
    assert len(cristae) == len(junctions) == 0
    assert {"crista", "area_nm2"} <= set(cristae) and "perimeter_nm" in junctions


def test_the_command_writes_the_tables_of_a_clean_mesh(tmp_path, capsys):
    tubes = TwoTubes()
    geometry = tubes.geometry(tmp_path)
    words = [geometry["file"], "--outer", geometry["outer"], "--unit", "nm", "--size", "9nm"]
    assert main(["mesh", *words, "--cristae", "2", "-o", str(tmp_path / "out")]) == 0
    assert "Cristae" in capsys.readouterr().out
    (crista,), (junction,) = (
        list(csv.DictReader((tmp_path / "out" / f"{name}.csv").open()))
        for name in ("cristae", "junctions")
    )
    assert (crista["crista"], junction["junction"], junction["crista"]) == ("2", "2", "2")
    assert float(crista["area_nm2"]) == pytest.approx(tubes.cristae[1].area, rel=0.05)
    assert float(junction["diameter_min_nm"]) == pytest.approx(16, abs=0.3)
    assert float(junction["z_nm"]) < -30 and junction["next_junction_nm"] == ""


def test_the_spreads_and_the_diffusion_length_of_a_long_tube(tmp_path):
    tubes, r = TwoTubes(radius=130, upper=8), 8
    geometry = tubes.geometry(tmp_path, size=5)
    report = inspect_mesh(geometry.pop("file"), **geometry, cristae=1)
    (row,) = report["cristae"]
    length = row["area_nm2"] / (2 * np.pi * r)  # of a tube with this area and no cap
    mean, peak = 2 * length**2 / (3 * r), length**2 / r
    assert_within(row, "diffusion_length", "nm", mean, 0.03 * mean)
    assert row["diffusion_length_max_nm"] == pytest.approx(peak, rel=0.03)
    assert report["diffusion_length_mean_nm"] == pytest.approx(mean, rel=0.03)
    quartiles = [row[f"width_{which}_quartile_nm"] for which in ("lower", "upper")]
    assert quartiles == pytest.approx([2 * r] * 2, rel=0.02)
    # The cap is twice as curved as the wall, on a share r / length of the area.
    share = r / length
    assert row["curvature_sd_per_nm"] == pytest.approx((share * (1 - share)) ** 0.5 / r, rel=0.25)
    assert (report["crista_count"], report["junction_count"]) == (1, 1)
    assert report["crista_area_nm2"] == pytest.approx(tubes.cristae[0].area, rel=0.03)


def test_the_bars_of_a_clean_tube_are_the_shares_that_the_manual_lists(tmp_path, monkeypatch):
    def by_degree(lumen, membrane, degree):
        return np.full(len(lumen.cells), {1: 90.0, 2: 100.0}[degree])

    monkeypatch.setattr("fem_crista.models.diffusion_length.diffusion_lengths", by_degree)
    tubes, r = TwoTubes(), 10
    geometry, truth = tubes.geometry(tmp_path), tubes.cristae[0]
    report = inspect_mesh(geometry.pop("file"), **geometry, size="9 nm")
    row = report["cristae"][0] | report["junctions"][0]
    # A shift of the border by 4 nm, the mesh's shares, and the difference between the two degrees.
    bars = {
        "area_error_nm2": 4 * 2 * np.pi * r + 0.005 * truth.area,
        "volume_error_nm3": 4 * np.pi * r**2 + 0.01 * truth.volume,
        "width_error_nm": 0.005 * 2 * r,
        "perimeter_error_nm": 0.015 * 2 * np.pi * r,
        "diameter_min_error_nm": 0.015 * 2 * r,
        "diameter_max_error_nm": 0.015 * 2 * r,
        "diffusion_length_error_nm": 100 - 90,
    }
    assert {name: row[name] for name in bars} == pytest.approx(bars, rel=0.25)


def test_what_is_refused(tmp_path):
    geometry = TwoTubes().geometry(tmp_path)
    file = geometry.pop("file")
    with pytest.raises(InputError, match=r"geometry\.cristae: there is no crista 3. .* 1 to 2"):
        inspect_mesh(file, **geometry, cristae=[1, 3])
    del geometry["outer"]
    with pytest.raises(InputError, match=r"geometry\.cristae: .* Give geometry\.outer"):
        inspect_mesh(file, **geometry, cristae=1)
    with pytest.raises(InputError, match="Give outer"):
        measure_cristae(file, **geometry)
