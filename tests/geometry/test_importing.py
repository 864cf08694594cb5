"""Rough meshes of known shapes come out on those shapes."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from rough_meshes import box, halved, imported, joined, lathe, mesh_case, sphere, tube, voxel_ball
from scipy.spatial.transform import Rotation

from fem_crista.errors import InputError
from fem_crista.importing.pipeline import import_surface
from fem_crista.mesh.quality import quality
from fem_crista.mesh.surface import sample
from fem_crista.mesh.triangles import unit


def radii(surface, axes=3):
    return np.linalg.norm(surface.points[:, :axes], axis=1)


def bumpy():
    points, faces = sphere(count=500)
    return points * (1 + 0.15 * np.sin(points[:, :1] / 6) * np.cos(points[:, 1:2] / 5)), faces


@pytest.mark.parametrize(("around", "rings"), [(8, 11), (10, 11), (16, 2), (48, 40)])
def test_a_faceted_tube_becomes_the_cylinder_with_its_ends_in_place(around, rings):
    result = imported(tube(around, rings, length=150))
    surface = result.surface
    assert radii(surface, 2) == pytest.approx(10, rel=1e-4)
    assert sample(surface).total_curvature == pytest.approx(0.1, rel=0.1)
    assert surface.points[surface.ends["1"], 2] == pytest.approx(0, abs=1e-9)
    assert surface.points[surface.ends["2"], 2] == pytest.approx(150, abs=1e-9)
    sagitta = 10 * (1 - np.cos(np.pi / around))
    assert result.report["moved_max_nm"] == pytest.approx(sagitta, rel=0.1)


def test_a_sphere_in_metres_with_flipped_faces_has_its_area(tmp_path, capfd):
    points, faces = sphere(count=80)
    faces[::3] = faces[::3, ::-1]
    meshio.Mesh(1e-9 * points, [("triangle", faces)]).write(tmp_path / "a.stl", binary=True)
    samples = sample(imported(file=str(tmp_path / "a.stl"), unit="m").surface)
    assert samples.areas.sum() == pytest.approx(4 * np.pi * 400, rel=1e-4)
    assert samples.total_curvature == pytest.approx(0.1, rel=0.05)
    assert capfd.readouterr() == ("", "")


def noisy_sphere():
    points, faces = sphere(10, 1500)
    return points + np.random.default_rng(1).normal(0, 0.15, points.shape), faces


@pytest.mark.parametrize("mesh", [voxel_ball(10), noisy_sphere()], ids=["voxels", "noise"])
def test_roughness_is_removed_without_shrinking(mesh):
    surface = imported(mesh).surface
    assert radii(surface).mean() == pytest.approx(10, rel=3e-3)
    assert radii(surface) == pytest.approx(10, rel=0.02)
    assert sample(surface).total_curvature.std() < 0.1 * 0.2


def test_smoothing_keeps_a_thin_tube():
    assert radii(imported(tube(radius=4), smoothing="3 nm").surface, 2) == pytest.approx(
        4, rel=0.01
    )


@pytest.mark.parametrize("wave_number", [0.25, 0.5, 1.0])
def test_smoothing_damps_a_ripple_as_documented(wave_number):
    z = np.linspace(0, 24 * np.pi, 151)
    ripple = lathe(z, 10 + 0.05 * np.sin(wave_number * z), 40)
    surface = imported(ripple, size=1.5, smoothing="2 nm").surface
    middle = np.abs(surface.points[:, 2] - 12 * np.pi) < 8 * np.pi
    wave = np.sin(wave_number * surface.points[middle, 2])
    kept = (radii(surface, 2)[middle] - 10) @ wave / (wave @ wave) / 0.05
    assert kept == pytest.approx(1 / (1 + (2 * wave_number) ** 6), abs=0.07)


def test_a_ragged_cut_becomes_a_smooth_loop_on_the_surface():
    points, faces = sphere(count=800)
    surface = imported((points, faces[points[faces].mean(axis=1)[:, 0] > -5])).surface
    assert radii(surface) == pytest.approx(20, rel=1e-5)
    loop = surface.points[surface.ends["1"]]
    girth = np.linalg.norm(loop - np.roll(loop, 1, axis=0), axis=1).sum()
    assert girth == pytest.approx(2 * np.pi * np.sqrt(400 - 25), rel=0.03)
    assert quality(surface) > 0.35


@pytest.mark.extended
def test_a_knife_edge_is_rounded():
    r = np.linspace(0, 40, 11)
    lens = lathe(0.25 * np.append(r - 40, 40 - r[-2::-1]), np.append(r, r[-2::-1]), 40)
    result = imported(lens, size=5, smoothing="3 nm")
    assert quality(result.surface) > 0.3
    assert sample(result.surface).curvedness.max() < 2 / 3
    assert not result.warnings


def test_a_crop_cuts_in_the_planes_of_its_box():
    surface = imported(sphere(), crop=box([0, 0, 0], [30, 30, 30])).surface
    assert sample(surface).areas.sum() == pytest.approx(np.pi * 200, rel=1e-4)
    assert np.abs(surface.points[surface.ends["1"]]).min(axis=1).max() < 1e-5


def test_the_cut_of_a_rough_surface_stays_planar():
    surface = imported(voxel_ball(8), crop=box([-20, -20, -2.2], [20, 20, 20])).surface
    heights = surface.points[surface.ends["1"], 2]
    assert np.ptp(heights) < 1e-9
    assert heights[0] == pytest.approx(-2.2, abs=1e-5)


def test_a_square_keeps_its_corners():
    square = np.array([[0, 0, 0], [9, 0, 0], [9, 9, 0], [0, 9, 0]], dtype=np.int16)
    surface = imported((square, np.array([[0, 1, 2, 3]], dtype=np.uint8))).surface
    assert sample(surface).areas.sum() == pytest.approx(81)


def test_unit_offset_numbering_and_the_reported_size_give_the_same_mesh():
    points, faces = bumpy()
    first = imported((points, faces))
    order = np.random.default_rng(0).permutation(len(points))
    offset = np.array([1234.5, -987.6, 20.1])
    other = (points[order] + offset) / 1000, np.argsort(order)[faces[::-1, ::-1]]
    second = imported(other, size=first.size, unit="um")
    assert np.array_equal(first.surface.cells, second.surface.cells)
    assert second.surface.points - offset == pytest.approx(first.surface.points, abs=1e-9)


def test_a_rotation_changes_only_the_discretisation():
    points, faces = bumpy()
    turned = Rotation.from_rotvec([0.3, -0.8, 0.5]).apply(points)
    one, other = (sample(imported((p, faces)).surface) for p in (points, turned))
    assert one.areas.sum() == pytest.approx(other.areas.sum(), rel=1e-4)
    assert one.curvature_radius() == pytest.approx(other.curvature_radius(), rel=5e-3)


def test_the_curvature_of_a_torus_converges_as_if_the_nodes_were_exact():
    def spine(points):
        return 25 * unit(points * [1, 1, 0])

    def error(surface):
        samples = sample(surface)
        r = np.linalg.norm(samples.points[..., :2], axis=2)
        wrong = samples.total_curvature - (0.1 + (r - 25) / (10 * r))
        return np.average(wrong**2, weights=samples.areas) ** 0.5

    angle = np.linspace(0, 2 * np.pi, 33)
    torus = lathe(10 * np.sin(angle), 25 + 10 * np.cos(angle), 70)
    coarse, fine = (imported(torus, size=size).surface for size in (6, 3))
    exact = spine(fine.points) + 10 * unit(fine.points - spine(fine.points))
    assert fine.points == pytest.approx(exact, abs=0.01)
    assert error(fine) < min(error(coarse) / 1.7, 1.1 * error(replace(fine, points=exact)))


def test_regions_and_fields_follow_the_surface(tmp_path):
    points, quads = lathe(np.linspace(0, 60, 13), 10.0, 16)
    faces = halved(quads)
    labels = np.where(points[faces].mean(axis=1)[:, 2] < 15, 4, 9)
    data = {"point_data": {"height": points[:, 2]}, "cell_data": {"Label": [labels]}}
    meshio.Mesh(points, [("triangle", faces)], **data).write(tmp_path / "a.vtu")
    from_file = imported(file=str(tmp_path / "a.vtu"), region_field="label").surface
    for surface in (imported((points, faces), face_regions=labels).surface, from_file):
        samples = sample(surface)
        areas, heights = samples.areas.sum(axis=1), samples.cell_means(samples.points[..., 2])
        assert surface.regions["4"] + surface.regions["9"] == pytest.approx(1)
        assert np.average(surface.regions["4"], weights=areas) == pytest.approx(0.25, abs=2e-3)
        assert heights[surface.regions["4"] > 0].max() < 17
    assert from_file.cell_fields["height"] == pytest.approx(heights, abs=0.05)
    with pytest.raises(InputError, match=r"region_field.*'Label'"):
        imported(file=str(tmp_path / "a.vtu"), region_field="tag")


def test_the_default_size_obeys_the_finest_feature():
    result = import_surface(mesh_case(sphere()), max_default_size=2.0)
    assert result.size == 2
    assert np.median(result.surface.edge_lengths()) == pytest.approx(2, rel=0.15)


def test_too_many_cells_are_refused_before_remeshing():
    with pytest.raises(InputError, match=r"mesh\.size.*limit"):
        imported(sphere(), size=0.001)


def test_a_surface_that_passes_through_itself_earns_a_warning():
    points, faces = sphere()
    result = imported(joined((points, faces), (points + 15, faces)), pieces="all")
    assert "passes through itself" in result.warnings[0]


def test_long_faces_under_a_round_cap_stay_straight():
    angle = np.linspace(0, np.pi / 2, 7)
    capped = lathe([0, *(140 + 10 * np.sin(angle))], [10, *(10 * np.cos(angle))], 32)
    surface = imported(capped).surface
    assert radii(surface, 2)[surface.points[:, 2] < 130] == pytest.approx(10, rel=2e-3)


def test_a_can_of_long_faces_keeps_its_volume():
    report = imported(lathe([0, 0, 60, 60], [0, 10, 10, 0], 16)).report
    assert report["volume_after_nm3"] == pytest.approx(np.pi * 6000, rel=0.01)
