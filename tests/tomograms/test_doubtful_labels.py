"""A label that is not solid, or that fills a thin lumen, gives a wrong area and must say so."""

import numpy as np
import pytest
import voxel_shapes as shapes
from rough_meshes import mesh_case
from voxel_shapes import label, save_mrc

from fem_crista.importing.segmentations.extraction import extract

BALL = shapes.ball(16)
SHELL, FILLED = label(BALL)[0], label(BALL, thickness=0)[0]
SLICES, RANDOM = np.indices(SHELL.shape), np.random.default_rng(0).random(SHELL.shape)


@pytest.fixture
def warned(tmp_path):
    def warned(voxels, **keys):
        path = save_mrc(tmp_path / "a.mrc", voxels.astype("i1"))
        return " ".join(extract(mesh_case(file=str(path), **keys).geometry).warnings)

    return warned


@pytest.mark.parametrize(
    ("voxels", "keys", "words"),
    [
        (SHELL * (SLICES[0] % 2), {}, "skips slices along z"),
        (SHELL * (SLICES[2] % 5 == 0), {}, "skips slices along x"),
        (SHELL * (SLICES[1] % 6 > 0), {}, "skips slices along y"),
        (FILLED * (SLICES[0] % 2), {"labelled": "volume"}, "skips slices along z"),
        (SHELL * (RANDOM > 0.3), {}, "voxels inside it are missing"),
        (label(BALL, 1.3, 6, 0)[0] - label(BALL, 1.3, 2.5, 0)[0], {}, "from a second wall"),
    ],
)
def test_a_label_that_is_not_solid_earns_a_warning(voxels, keys, words, warned):
    assert "not solid" in (text := warned(voxels, **keys)) and words in text


def test_rough_walls_and_sheets_that_lie_in_the_slices_earn_none(warned):
    assert not warned(label(BALL, flips=0.2)[0])
    assert not warned(SLICES[0] % 12 // 3 == 1)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (shapes.sac(4.5, 20), "faces no other"),
        (shapes.sac(6.5, 20), "nm thick on average"),
        (shapes.pipe(3.5), "narrow strips"),
    ],
)
def test_a_thin_filled_lumen_earns_a_warning(shape, words, warned):
    text = warned(voxels := label(shape, thickness=0, noise=0.2)[0])
    assert words in text and "labelled = 'volume'" in text
    assert "filled lumen" not in warned(voxels, labelled="membrane")


def test_a_filled_lumen_that_is_curved_like_a_cup_earns_a_warning(warned):
    places = 1.3 * np.mgrid[-25:26, -25:26, -25:26]
    cup = (abs(np.linalg.norm(places, axis=0) - 25) < 3.3) & (places[0] < 0)
    assert "nm thick on average" in warned(cup)


def test_a_lumen_is_known_by_the_label_of_its_membrane(warned):
    radii = np.linalg.norm(np.mgrid[-20:21, -20:21, -20:21], axis=0)
    voxels = 1 * (abs(radii - 13) < 5) + (abs(radii - 13) < 2)
    assert "inside the thin label 1" in warned(voxels, label=2)
    # A membrane between two filled compartments, and one in the mask of a whole cell.
    assert not warned(np.digitize(radii, [11, 15]) + 1, label=2)
    assert not warned(1 + (abs(radii - 11) < 2), label=2)
