"""Lumens that walls close: their volumes, their supply, and the orders of their errors."""

import meshio
import numpy as np
import pytest
from compartments.shapes import MOLAR, SPEED, SUPPLIED, D, carrier, mitochondrion, rigid, solute
from made_cristae import TwoTubes, small
from reference_cases import orders
from rough_meshes import joined, sphere, tube
from scipy.special import i0, i1

from fem_crista import InputError, simulate
from fem_crista.mesh.triangles import Triangles
from fem_crista.mesh.volume_mesh import VolumeMesh
from fem_crista.mesh.walled_space import MEMBRANE, OUTER, WALL, wall_in
from fem_crista.preview import preview

C0 = 1e-4 * MOLAR
INNER, OUTER_RADIUS, LENGTH = 20, 32, 40


def slab(folder, size, **tables):
    """A boundary membrane and an outer one, as coaxial tubes that a box has cut."""
    meshes = tube(48, 17, INNER, LENGTH), tube(96, 21, OUTER_RADIUS, LENGTH)
    tables = {"solutes": [SUPPLIED], **carrier(), **tables}
    return rigid(mitochondrion(folder, *meshes), {"mesh.size": f"{size} nm"}, **tables)


def slab_error(result, speed=SPEED):
    resistance = np.log(OUTER_RADIUS / INNER) / D + 1 / (speed * INNER)
    return abs(result.summary["flux_per_s"] * resistance / (2 * np.pi * LENGTH * C0) - 1)


def test_walls_close_the_space_between_two_cut_membranes(tmp_path):
    result = simulate(slab(tmp_path, 5))
    summary, ring = result.summary, np.pi * (OUTER_RADIUS**2 - INNER**2)
    assert slab_error(result) < 0.01
    assert summary["lumen_volume_nm3"] == pytest.approx(ring * LENGTH, rel=0.015)
    assert summary["A_export_per_s"] == pytest.approx(-summary["flux_per_s"], rel=1e-9)
    assert summary["solute_balance_error"] < 1e-9
    (warning,) = (text for text in summary["warnings"] if "straight walls" in text)
    assert float(warning.split()[5]) == pytest.approx(2 * ring, rel=0.02)
    assert len(result.tables["cristae"]) == 0


@pytest.mark.extended
def test_a_walled_lumen_converges_at_second_order(tmp_path):
    meshes = tube(90, 31, INNER, LENGTH), tube(600, 31, OUTER_RADIUS, LENGTH)
    geometry, speed = mitochondrion(tmp_path, *meshes), 2e6  # so fast that diffusion limits it
    tables = {"solutes": [SUPPLIED], **carrier(speed=speed)}
    errors = [
        slab_error(simulate(rigid(geometry, {"mesh.size": f"{size} nm"}, **tables)), speed)
        for size in (8, 4, 2)
    ]
    assert orders(errors).min() > 1.6


@pytest.mark.extended
def test_a_cut_matrix_is_resolved_too(tmp_path):
    drained = solute(matrix="100 uM", lumen="0 uM", held=["lumen"])
    values = {"solutes": [drained], **carrier("E + A[matrix] -> E + A[lumen]", speed=200)}
    values["time"] = {"duration": "0.05 s", "step": "0.001 s", "scheme": "bdf2"}
    result = simulate(slab(tmp_path, 6, **values))
    assert "matrix" in result.frames[-1].volumes
    expected = 100 * np.exp(-2 * 200 / INNER * 0.05)
    assert result.summary["A_matrix_mean_uM"] == pytest.approx(expected, rel=0.01)


def test_a_stated_volume_keeps_an_open_lumen_mixed(tmp_path):
    case = slab(
        tmp_path,
        8,
        compartments={"lumen_volume": "1e5 nm^3"},
        solutes=[solute(lumen="1 mM", matrix="0 mM", held=["matrix"])],
    )
    assert "mixed" in str(preview(case)) and "walls" not in str(preview(case))


def disc(radius, height, up):
    points, faces = sphere(radius, 900)
    faces = faces[(points[faces, 2] > 0.2 * radius).all(axis=1)]
    used, faces = np.unique(faces, return_inverse=True)
    polar, azimuth = np.arccos(points[used, 2] / radius), np.arctan2(*points[used, 1::-1].T)
    flat = Triangles.bare(points[used], faces.reshape(-1, 3))
    r = np.where(flat.on_boundary, radius, radius * polar / (1.04 * polar.max()))
    points = np.column_stack([r * np.cos(azimuth), r * np.sin(azimuth), height + 0 * r])
    is_up = Triangles.bare(points, flat.faces).area_vectors[:, 2] > 0
    return points, np.where((is_up == up)[:, None], flat.faces, flat.faces[:, ::-1])


def sheets(*discs):
    points, faces = joined(*discs)
    keys = {"unit": "nm", "inside": "lumen", "pieces": "all", "smoothing": "0 nm"}
    return {"kind": "mesh", "points": points, "faces": faces} | keys


def test_two_facing_sheets_are_supplied_only_through_a_named_rim():
    radius, gap, speed = 40, 8, 4e3
    geometry, tables = sheets(disc(radius, 0, False), disc(radius, gap, True)), carrier(speed=speed)
    tables |= {"solutes": [SUPPLIED], "mesh": {"size": "4 nm"}}
    with pytest.raises(InputError, match=r"no mouth.*compartments\.openings"):
        preview(rigid(geometry, **tables))
    far = {"openings": [{"point": ["0 nm"] * 3, "diameter": "10 nm"}]}
    with pytest.raises(InputError, match=r"openings\.0: it holds no wall.* 40(\.\d)? nm away"):
        preview(rigid(geometry, compartments=far, **tables))

    summary = simulate(rigid(geometry, compartments={"open_ends": [1]}, **tables)).summary
    x = radius * np.sqrt(2 * speed / (D * gap))
    exact = speed * C0 * 2 * np.pi * radius**2 * 2 * i1(x) / (x * i0(x))
    assert summary["flux_per_s"] == pytest.approx(exact, rel=0.02)
    assert summary["lumen_volume_nm3"] == pytest.approx(np.pi * radius**2 * gap, rel=0.02)


def test_a_lone_sheet_gets_no_supply_from_its_neighbours():
    lone = disc(20, 0, True)
    geometry = sheets(disc(25, 0, False), disc(25, 8, True), (lone[0] + [60, 0, 4], lone[1]))
    opening = {"point": ["0 nm", "0 nm", "4 nm"], "diameter": "60 nm"}
    tables = {"solutes": [SUPPLIED], "mesh": {"size": "6 nm"}, **carrier(speed=100)}
    result = simulate(rigid(geometry, compartments={"openings": [opening]}, **tables))
    last = result.frames[-1]
    values, is_lone = last.fields["A_lumen_uM"], last.points[:, 0] > 35
    assert abs(values[is_lone]).max() < 1e-6 and values[~is_lone].min() > 95
    assert any(
        text.startswith("24% of the membrane faces no") for text in result.summary["warnings"]
    )


@pytest.mark.extended
def test_a_crista_with_no_junction_is_sealed_until_its_opening_is_named(tmp_path):
    made = small()
    geometry = {"kind": "mesh", "file": made.save(tmp_path / "m.mrc", wedge=35), "pieces": "all"}
    geometry |= {"label": 2, "outer": 1}
    tables = {"solutes": [SUPPLIED], "mesh": {"size": "7 nm"}, **carrier(speed=100)}
    sealed = simulate(rigid(geometry, **tables))
    joined_one, row = sealed.tables["cristae"].to_dict("records")
    assert abs(row["A_lumen_uM"]) < 1e-6 < 95 < joined_one["A_lumen_uM"]
    assert (joined_one["supplied"], row["supplied"]) == (1, 0)
    assert any("leads to a mouth: 2." in text for text in sealed.summary["warnings"])

    top = [f"{x} nm" for x in made.place([0, -24, 0]) + np.array([0, 0, 8])]
    opening = {"openings": [{"point": top, "diameter": "14 nm"}]}
    opened = simulate(rigid(geometry, compartments=opening, **tables))
    row = opened.tables["cristae"].iloc[1]
    assert row["supplied"] == 1
    assert not any("no junction" in text for text in opened.summary["warnings"])
    assert row["opening_area_nm2"] == pytest.approx(row["wall_area_nm2"] / 2, rel=0.3)
    # Carriers that hardly deplete the lumen lower it by speed × u / D of itself.
    assert 1 - row["A_lumen_uM"] / 100 == pytest.approx(
        100 * row["diffusion_length_nm"] / D, rel=0.25
    )


def test_a_wall_stands_in_for_a_missing_patch_of_outer_membrane(tmp_path):
    geometry, (points, faces) = TwoTubes().geometry(tmp_path), sphere(62, 2000)
    # The hole is so wide that the inner membrane bulges through it.
    holed = meshio.Mesh(
        points, [("triangle", faces[(points[faces] @ [0.2, 0.2, 0.96] < 40).all(axis=1)])]
    )
    tables = {"solutes": [SUPPLIED], "mesh": {"size": "6 nm"}, **carrier(speed=10)}
    whole = simulate(rigid(geometry, **tables))
    holed.write(geometry["outer"])
    result = simulate(rigid(geometry, **tables))
    volumes = [each.summary["lumen_volume_nm3"] for each in (whole, result)]
    assert volumes[1] == pytest.approx(volumes[0], rel=0.02)
    before, after = (each.tables["cristae"].iloc[0] for each in (whole, result))
    assert after["diffusion_length_nm"] > 1.2 * before["diffusion_length_nm"]
    for row in before, after:
        drop = 10 * row["diffusion_length_nm"] / D
        assert 1 - row["A_lumen_uM"] / 100 == pytest.approx(drop, rel=0.06)


def test_rows_give_the_solutes_on_both_sides_of_cristae_and_particles(tmp_path):
    tables = {"solutes": [SUPPLIED | {"matrix": "30 uM"}], "mesh": {"size": "9 nm"}}
    tables |= carrier(speed=10)
    pores = {"name": "pore", "states": ["E"], "points": [[18, 0, 20]], "width": "14 nm"}
    found = simulate(rigid(TwoTubes().geometry(tmp_path), **tables | {"proteins": [pores]})).tables
    # One slow pore hardly lowers the lumen's concentration.
    for table in found["cristae"], found["particles"]:
        sides = table[["A_lumen_uM", "A_matrix_uM"]].to_numpy()
        assert sides == pytest.approx(np.tile([100, 30], (len(table), 1)), rel=1e-3)
    assert len(found["particles"]) == 1


def inward(points, faces):
    mesh = Triangles.bare(points, faces)
    return mesh.flipped((mesh.area_vectors * mesh.centres).sum(axis=1) > 0)


def test_the_diffusion_length_converges_at_second_order():
    from fem_crista.models.diffusion_length import diffusion_lengths

    errors = []
    for count in 100, 400, 1600:
        space = wall_in(inward(*sphere(20, count)), Triangles.bare(*sphere(26, 6000)))
        assert not (space.kinds == WALL).any()
        used, cells = np.unique(space.cells, return_inverse=True)
        mouth, inner = (
            np.searchsorted(used, space.sides[space.kinds == k]) for k in (OUTER, MEMBRANE)
        )
        mesh = VolumeMesh(space.points[used], cells.reshape(-1, 4), np.zeros(0, int), mouth)
        lengths = diffusion_lengths(mesh, inner, degree=2)
        errors.append(abs(lengths[lengths > 0].mean() / (20**2 * (1 / 20 - 1 / 26)) - 1))
    assert errors[-1] < 0.02 and orders(errors).min() > 1.5
