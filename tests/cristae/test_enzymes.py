"""Enzymes by number, and the results that a run adds to the rows of cristae and particles."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from made_cristae import TwoTubes
from reference_cases import VISCOSITIES, case, extended

import fem_crista
from fem_crista import InputError
from fem_crista.case.writer import case_text
from fem_crista.mesh.measures import node_areas
from fem_crista.mesh.surface import Surface

TUBES = TwoTubes()
PUMPS = {"turnover": "2000 / s", "stall": "400 mV", "protons_per_cycle": 4}
SYNTHASES = {"turnover": "100 / s", "stall": "150 mV", "protons_per_cycle": 3}
# Three heads on the upper tube, one on the lower, one on the boundary membrane, and a false pick.
HEADS = np.array([[18, 0, 12], [0, 18, 20], [-18, 0, 28], [0, -16, -28], [0, -42, 0], [0, 0, 300]])


def mitochondrion(folder, synthases, pumps=None, values=None):
    """The pumps are so strong that each synthase is saturated, and runs at its turnover."""
    tables = {
        "geometry": TUBES.geometry(folder),
        "model": {"mechanics": "rigid"},
        "mesh": {"size": "9 nm"},
        "membrane": {"temperature": "310 K"},
        "protons": {"diffusivity": "5800 um^2/s", "ph": 7.2, "layer": "1 nm"},
        "energetics": {"matrix_ph": 7.8, "potential": "150 mV", "capacitance": "1 uF/cm^2"},
        "time": {"steady": True},
    }
    tables["protons"]["release_rate"] = "2e7 / s"
    tables["energetics"]["pumps"] = [PUMPS | (pumps or {"count": 10})]
    tables["energetics"]["synthases"] = [SYNTHASES | each for each in synthases]
    return fem_crista.with_values(fem_crista.make_case(tables), values or {})


def listed(heads):
    return {"points": heads, "width": "14 nm"}


def assert_rows_add_up(result):
    rows, boundary = result.tables["cristae"], result.summary["boundary_membrane"]
    for name in "synthases", "pumps", "atp_per_s", "pumped_per_s":
        assert rows[name].sum() + boundary[name] == pytest.approx(result.summary[name], rel=1e-6)
    area = rows["area_nm2"].sum() + boundary["area_nm2"]
    assert area == pytest.approx(result.summary["area_nm2"], rel=0.01)


def test_each_listed_synthase_counts_whole_on_its_crista(tmp_path):
    subject = mitochondrion(tmp_path, [listed(HEADS)], {"region": "crista 2", "count": 10})
    fem_crista.run(subject, tmp_path / "out")
    result = fem_crista.load_result(tmp_path / "out")
    cristae, particles = result.tables["cristae"], result.tables["particles"]
    assert cristae["synthases"].tolist() == [3, 1]
    assert cristae["atp_per_s"].tolist() == pytest.approx([300, 100], rel=1e-3)
    assert cristae["pumps"].tolist() == pytest.approx([0, 10], abs=0.5)
    assert result.summary["pumped_per_s"] == pytest.approx(3 * 500, rel=1e-3)
    assert_rows_add_up(result)

    assert particles["particle"].tolist() == [1, 2, 3, 4, 5]
    assert particles[["x_nm", "y_nm", "z_nm"]].to_numpy() == pytest.approx(HEADS[:5])
    assert particles["crista"].tolist() == [1, 1, 1, 2, 0]
    assert particles["height_nm"].tolist() == pytest.approx([8] * 5, abs=0.15)
    curvatures = [1 / 10] * 3 + [1 / 8, -2 / 50]
    assert particles["curvature_per_nm"].tolist() == pytest.approx(curvatures, rel=0.1)

    last = result.frames[-1]
    fields, areas = last.fields, node_areas(Surface(last.points, last.cells))
    on_upper = (np.hypot(*last.points[:, :2].T) < 10.5) & (abs(last.points[:, 2] - 15) < 20)
    assert set(fields["crista"][on_upper]) == {1} and set(fields["crista"]) == {0, 1, 2}
    totals = {"synthases_per_nm2": 5, "pumps_per_nm2": 10}
    totals |= {"atp_per_nm2_per_s": 500, "pumped_per_nm2_per_s": 1500}
    assert {name: areas @ fields[name] for name in totals} == pytest.approx(totals, rel=0.01)

    # The pumps make the lower tube acid, and the synthases the upper one alkaline.
    for row, own in zip(cristae.to_dict("records"), (1, 2), strict=True):
        is_own = fields["crista"] == own
        ph = fields["ph"][is_own]
        assert [row["ph_min"], row["ph_max"]] == pytest.approx([ph.min(), ph.max()])
        mean = np.average(ph, weights=areas[is_own])
        assert row["ph_mean"] - 7.2 == pytest.approx(mean - 7.2, rel=0.05)
    feet = HEADS[:5] * np.array([[10 / 18] * 2 + [1]] * 3 + [[0.5, 0.5, 1], [50 / 42] * 3])
    nearest = np.linalg.norm(last.points - feet[:, None], axis=2).argmin(axis=1)
    assert particles["ph"].to_numpy() - 7.2 == pytest.approx(fields["ph"][nearest] - 7.2, abs=0.02)
    assert np.ptp(particles["ph"]) > 0.25


@pytest.mark.extended
def test_twice_the_particles_make_twice_the_atp(tmp_path):
    lists = HEADS[:4], np.vstack([HEADS[:4], HEADS[:4] * [-1, -1, 1]])
    rates = [fem_crista.simulate(mitochondrion(tmp_path, [listed(h)])).summary for h in lists]
    assert [each["atp_per_s"] for each in rates] == pytest.approx([400, 800], rel=1e-3)


@pytest.mark.extended
def test_lists_of_two_kinds_and_a_list_with_a_total_rate(tmp_path):
    scaled = listed(HEADS[:3]) | {"count": 6, "turnover": "50 / s"}
    by_rate = listed(HEADS[3:5]) | {"turnover": None, "rate": "1200 / s"}
    result = fem_crista.simulate(mitochondrion(tmp_path, [scaled, by_rate]))
    assert result.tables["cristae"]["synthases"].tolist() == pytest.approx([6, 1])
    assert result.tables["cristae"]["atp_per_s"].tolist() == pytest.approx([300, 200], rel=1e-3)


def test_a_list_counts_whole_beside_enzymes_on_a_region(tmp_path):
    others = {"region": "crista 2", "count": 2, "turnover": "50 / s"}
    rows = fem_crista.simulate(mitochondrion(tmp_path, [listed(HEADS), others])).tables["cristae"]
    assert rows["synthases"].tolist() == pytest.approx([3, 3], abs=0.1)
    assert rows["atp_per_s"].tolist() == pytest.approx([300, 200], abs=5)


def test_the_parts_are_regions(tmp_path):
    from fem_crista.mesh.measures import exact_samples
    from fem_crista.problem.setup import set_up

    names = "cristae", "boundary_membrane", "junctions", "Crista_1"
    surface = set_up(mitochondrion(tmp_path, [{"region": n, "count": 1} for n in names])).surface
    areas = exact_samples(surface).areas.sum(axis=1)
    upper, lower = (each.area for each in TUBES.cristae)
    found = [areas @ surface.regions[name] for name in names]
    assert [found[0], found[3]] == pytest.approx([upper + lower, upper], rel=0.05)
    assert found[0] + found[1] == pytest.approx(areas.sum())
    assert found[2] == pytest.approx(10 * 2 * np.pi * (10 + 8), rel=0.08)
    with pytest.raises(InputError, match=r"synthases\.0\.region: there is no crista 7"):
        set_up(mitochondrion(tmp_path, [{"region": "crista 7", "count": 1}]))


MOVING = {f"membrane.{key}": value for key, value in VISCOSITIES.items()}
MOVING |= {"membrane.bending_modulus": "20 kT", "membrane.tension": "1e-5 N/m"}
MOVING |= {"model.scaffold": True, "coupling": {"reference": "1e-7/nm^2", "curvature": "1e-3/nm"}}


@pytest.mark.parametrize("mechanics", [extended("linear"), extended("nonlinear")])
def test_the_rows_of_a_moving_membrane(tmp_path, mechanics):
    values = MOVING | {"model.mechanics": mechanics}
    result = fem_crista.simulate(
        mitochondrion(
            tmp_path, [{"density": "1e-3/nm^2"}], {"region": "crista 2", "count": 10}, values
        )
    )
    assert_rows_add_up(result)
    cristae, boundary = result.tables["cristae"], result.summary["boundary_membrane"]
    assert cristae["synthases"].tolist() == pytest.approx(
        1e-3 * cristae["area_nm2"].to_numpy(), rel=0.03
    )
    largest = max(*cristae["max_displacement_nm"], boundary["max_displacement_nm"])
    assert largest == pytest.approx(result.summary["max_displacement_nm"]) and largest > 1e-4


@pytest.mark.extended
def test_two_ranks_write_the_same_rows(tmp_path):
    subject = mitochondrion(tmp_path, [listed(HEADS)])
    (tmp_path / "case.toml").write_text(case_text(subject, tmp_path))
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m"]
    subprocess.run(
        [*command, "fem_crista", "run", "case.toml"], cwd=tmp_path, check=True, timeout=300
    )
    result = fem_crista.load_result(tmp_path / "results")
    assert result.tables["cristae"]["atp_per_s"].tolist() == pytest.approx([300, 100], rel=1e-3)
    assert_rows_add_up(result)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"turnover": "1 / s"}, r"rate, .*turnover: a pump takes exactly one"),
        ({"rate": None}, r"rate, .*turnover: .* None is given"),
        ({"count": 3}, r"pumps\.0\.count: not used with a total rate"),
        ({"rate": None, "turnover": "1 / s"}, r"count, .*density: .* or a list\. None is given"),
        ({"rate": None, "turnover": "1/s", "count": 1, "density": "1/um^2"}, "Keep one"),
    ],
)
def test_the_number_of_enzymes_is_given_in_one_way(values, message):
    with pytest.raises(InputError, match=message):
        case("atp_tube", {f"energetics.pumps.0.{key}": value for key, value in values.items()})


def test_a_csv_list_keeps_only_the_points_on_the_kept_cristae(tmp_path):
    np.savetxt(
        path := tmp_path / "heads.csv",
        HEADS[:5],
        delimiter=",",
        header="x_nm,y_nm,z_nm",
        comments="",
    )
    heads = {"file": path, "width": "14 nm"}
    result = fem_crista.simulate(mitochondrion(tmp_path, [heads], None, {"geometry.cristae": [2]}))
    assert result.tables["cristae"]["atp_per_s"].tolist() == pytest.approx([100], rel=1e-3)
    assert result.tables["particles"]["particle"].tolist() == [4]
    assert any("4 of 5 points were left out" in text for text in result.summary["warnings"])
