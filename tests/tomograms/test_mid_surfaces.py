"""Noisy labels of known shapes give those shapes."""

import numpy as np
import pytest
import voxel_shapes as shapes
from reference_cases import case, extended
from rough_meshes import imported, lathe
from voxel_shapes import label, radial, save_mrc, saved

from fem_crista import InputError
from fem_crista.mesh.measures import node_normals, pieces
from fem_crista.mesh.surface import sample
from fem_crista.problem.setup import set_up


def assert_is(shape, path, **geometry):
    found = imported(file=str(path), pieces="all", **geometry)
    surface, at = found.surface, sample(found.surface)
    assert at.areas.sum() == pytest.approx(shape.area, rel=0.01)
    assert np.average(shape.distance(at.points) ** 2, weights=at.areas) < 0.2**2
    vertices, count = len(np.unique(surface.cells[:, :3])), pieces(surface).max() + 1
    euler = vertices - (len(surface.points) - vertices) + len(surface.cells)
    assert (count, len(surface.ends)) == (shape.pieces, shape.loops)
    assert euler == 2 * count - 2 * shape.genus - shape.loops
    return found


@pytest.mark.parametrize(
    "name",
    ["ball", "ring", "pancake", "nested", "pipe", "sac", extended("barrel"), extended("discs")],
)
def test_a_noisy_shell_gives_its_mid_surface(name, tmp_path):
    shape = getattr(shapes, name)()
    assert not assert_is(shape, saved(tmp_path / "a.mrc", shape)).warnings


@pytest.mark.parametrize(
    ("name", "noise"),
    [
        ("ring", {"size": (1, 1.2, 2.2), "thickness": 5}),
        extended("nested", {"size": 1.5, "thickness": 5, "noise": 0.5}),
        extended("ring", {"size": 2, "thickness": 4, "flips": 0.03}),
        extended("pancake", {"size": 0.8, "thickness": 4, "flips": 0.2}),
    ],
)
def test_other_voxels_and_other_noise(name, noise, tmp_path):
    shape = getattr(shapes, name)()
    assert_is(shape, saved(tmp_path / "a.mrc", shape, **noise))


def test_a_rim_as_tight_as_the_label_is_thick_stays_closed(tmp_path):
    found = imported(
        file=str(saved(tmp_path / "a.mrc", shapes.sac(8), 1.4, thickness=5, noise=0.3))
    )
    assert not found.surface.ends
    assert found.report["area_after_nm2"] == pytest.approx(shapes.sac(8).area, rel=0.02)


@pytest.mark.extended
def test_a_narrow_filled_lumen_is_doubted_as_a_membrane(tmp_path):
    path = saved(tmp_path / "a.mrc", shapes.sac(8.5, 30), thickness=0, noise=0)
    assert "labelled = 'volume'" in imported(file=str(path)).warnings[0]


def test_specks_and_pinholes_leave_no_trace(tmp_path):
    shape, (voxels, origin) = shapes.ball(), label(shapes.ball())
    voxels ^= np.random.default_rng(1).random(voxels.shape) < 0.003
    voxels[23:26, 23:26, :10] = 0
    assert_is(shape, save_mrc(tmp_path / "a.mrc", voxels, origin=origin))


@pytest.mark.extended
def test_a_larger_hole_stays_an_end_unless_it_is_filled(tmp_path):
    shape = shapes.ball(45)
    voxels, origin = label(shape, 1.6, noise=0)
    voxels[:10][:, np.hypot(*(np.mgrid[:65, :65] - 32)) < 3.6] = 0
    path = save_mrc(tmp_path / "a.mrc", voxels, 1.6, origin)
    found = imported(file=str(path))
    assert len(found.surface.ends) == 1 and "geometry.holes" in found.warnings[0]
    assert_is(shape, path, holes="fill")


@pytest.mark.parametrize("name", ["ring", extended("ball")])
def test_a_filled_label_gives_its_boundary(name, tmp_path):
    shape = getattr(shapes, name)()
    path = saved(tmp_path / "a.mrc", shape, thickness=0, noise=0.3)
    found = assert_is(shape, path, labelled="volume")
    assert sample(found.surface).total_curvature.mean() > 0
    with pytest.raises(InputError, match=r"labelled = 'volume'"):
        imported(file=str(path))


@pytest.mark.parametrize("labelled", ["membrane", "volume"])
def test_a_tube_through_the_box_ends_exactly_in_its_faces(labelled, tmp_path):
    tube = shapes.Shape(
        lambda x: shapes.radial(x) - 12, (-19, -18, 0), (18, 19, 39), 936 * np.pi, 0, 2
    )
    path = saved(tmp_path / "a.mrc", tube, thickness=4.5 * (labelled == "membrane"), noise=0.2)
    surface = assert_is(tube, path, labelled=labelled).surface
    for name, height in ("1", 0), ("2", 39):
        assert surface.points[surface.ends[name], 2] == pytest.approx(height, abs=1e-4)


def mirrored(geometry, end):
    changes = {"ends": {"junction": end, "tip": end}, "model.scaffold": True}
    changes |= {"model.volume": None, "model.domain": "surface"}
    geometry = {"kind": "mesh", "inside": "lumen"} | geometry
    return set_up(case("vesicle_prolate", changes | {"geometry": geometry}))


def test_a_mirror_end_of_a_label_has_no_kink(tmp_path):
    """Where the surface leans, it and its image meet at an angle, which passes for curvature."""
    tube = shapes.Shape(lambda x: radial(x) - 10, (-19, -18, 0), (18, 19, 39), 0, 0, 2)
    path = saved(tmp_path / "a.mrc", tube)
    for end, bounds in ("mirror", (0, 0.01)), ("clamped", (0.02, 0.2)):
        surface = mirrored({"file": path}, end).surface
        lean = node_normals(surface)[np.concatenate(list(surface.ends.values())), 2]
        assert bounds[0] <= np.sqrt(np.mean(lean**2)) < bounds[1]


def test_a_mesh_that_leans_at_a_mirror_earns_a_warning():
    z = np.linspace(0, 40, 21)
    points, faces = lathe(z, 10 + 0.1 * z, 24)
    problem = mirrored({"points": points, "faces": faces, "unit": "nm"}, "mirror")
    assert any("leans by 5.7°" in warning for warning in problem.warnings)


def test_the_position_converges_with_the_voxels(tmp_path):
    """Each wall is known to a voxel, so the order is at least the first."""
    shape, errors = shapes.ball(16), []
    for size in 1.6, 0.4:
        at = sample(imported(file=str(saved(tmp_path / "a.mrc", shape, size, noise=0))).surface)
        errors.append(np.sqrt(np.average(shape.distance(at.points) ** 2, weights=at.areas)))
    assert errors[0] > 4 * errors[1]


@pytest.mark.extended
def test_three_sheets_that_meet_keep_their_area(tmp_path):
    def distance(x):
        x = x @ shapes.TILT
        stem = np.hypot(x[..., 0], np.minimum(x[..., 2], 0))
        return np.minimum(np.abs(x[..., 2]), stem)

    kept = lambda x: np.linalg.norm(x, axis=-1) < 40  # noqa: E731
    tee = shapes.Shape(distance, (-43,) * 3, (43,) * 3, 1.5 * np.pi * 1600, 0, 0, kept=kept)
    found = imported(file=str(saved(tmp_path / "a.mrc", tee)), pieces="all")
    at = sample(found.surface)
    assert "ends where the label goes on" in found.warnings[0]
    assert np.median(radial((found.marks @ shapes.TILT)[:, ::2])) < 6
    # One sheet stops up to a thickness short of the others' walls, along the 80 nm of the seam.
    assert 0 < tee.area - at.areas.sum() < 2 * 4.5 * 80
    assert np.average(distance(at.points) < 0.5, weights=at.areas) > 0.9
