"""Noisy labels of known shapes give those shapes."""

import numpy as np
import pytest
import voxel_shapes as shapes
from reference_cases import extended
from rough_meshes import imported
from voxel_shapes import label, save_mrc, saved

from fem_crista import InputError
from fem_crista.mesh.measuring import pieces
from fem_crista.mesh.surface import sample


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
    "name", ["ball", "ring", "pancake", "nested", "pipe", extended("barrel"), extended("discs")]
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


def test_specks_and_pinholes_leave_no_trace(tmp_path):
    shape, (voxels, origin) = shapes.ball(), label(shapes.ball())
    voxels ^= np.random.default_rng(1).random(voxels.shape) < 0.003
    voxels[23:26, 23:26, :10] = 0
    assert_is(shape, save_mrc(tmp_path / "a.mrc", voxels, origin=origin))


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


def test_the_position_converges_with_the_voxels(tmp_path):
    """Each wall is known to a voxel, so the order is at least the first."""
    shape, errors = shapes.ball(16), []
    for size in 1.6, 0.4:
        at = sample(imported(file=str(saved(tmp_path / "a.mrc", shape, size, noise=0))).surface)
        errors.append(np.sqrt(np.average(shape.distance(at.points) ** 2, weights=at.areas)))
    assert errors[0] > 4 * errors[1]


def test_three_sheets_that_meet_keep_their_area(tmp_path):
    def distance(x):
        x = x @ shapes.TILT
        stem = np.hypot(x[..., 0], np.minimum(x[..., 2], 0))
        return np.minimum(np.abs(x[..., 2]), stem)

    kept = lambda x: np.linalg.norm(x, axis=-1) < 40  # noqa: E731
    tee = shapes.Shape(distance, (-43,) * 3, (43,) * 3, 1.5 * np.pi * 1600, 0, 0, kept=kept)
    at = sample(imported(file=str(saved(tmp_path / "a.mrc", tee)), pieces="all").surface)
    # The stem starts at the wall of the bar, or beyond.
    assert 0.92 < at.areas.sum() / tee.area < 1
    assert np.quantile(distance(at.points), 0.9) < 0.5
