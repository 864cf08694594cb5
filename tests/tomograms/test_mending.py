"""A bad spot costs no more than that spot."""

import json
import re

import meshio
import numpy as np
import pytest
from PIL import Image
from rough_meshes import halved, imported, joined, lathe, sphere, tube

from fem_crista import InputError, inspect_mesh
from fem_crista.importing.repair.face_removal import twisting_faces
from fem_crista.importing.smoothing.smooth_surface import SmoothSurface
from fem_crista.mesh.isotropic import RemeshingError
from fem_crista.mesh.surface import sample
from fem_crista.mesh.triangles import Triangles

BALL = sphere(30, 400)[0] + [100, 0, 0], sphere(30, 400)[1]
SPOT = np.array([10.0, 0, 60])


def areas(found):
    return np.bincount(found.numbers, sample(found.surface).areas.sum(axis=1))[1:]


def test_a_crumpled_patch_is_mended_and_the_rest_is_untouched():
    points, faces = sphere(20, 1500)
    bad = np.linalg.norm(points - [0, 0, 20], axis=1) < 4
    points[bad] += np.random.default_rng(2).normal(0, 3, (bad.sum(), 3))
    found = imported(joined((points, faces), BALL), pieces="all", smoothing="0 nm")
    assert areas(found) == pytest.approx([3600 * np.pi, 1600 * np.pi], rel=0.01)
    assert "Piece 2 has a fold" in found.warnings[0]
    assert np.linalg.norm(found.marks - [0, 0, 20], axis=1).max() < 12


@pytest.fixture
def failing(monkeypatch):
    """No cells can be laid on the tube at SPOT, so many times when it is tried alone."""

    def failing(times):
        triangulate, left = SmoothSurface.triangulate, iter(range(times))

        def attempt(target, sizes):
            is_tube = np.ptp(target.mesh.points[:, 1]) < 25
            if target.mesh.pieces.any() or (is_tube and next(left, None) is not None):
                raise RemeshingError(target.mesh.points.mean(axis=0) + SPOT * [1, 0, 0])
            return triangulate(target, sizes)

        monkeypatch.setattr(SmoothSurface, "triangulate", attempt)

    return failing


@pytest.mark.parametrize(
    ("times", "words", "ends"),
    [
        (2, "replaced by a patch", ["1", "2"]),
        (3, "cut out", ["1", "2", "cut_1"]),
        (9, "Piece 2, of 75.. nm², was left out", []),
    ],
)
def test_each_remedy_keeps_the_other_piece_and_the_names_of_the_ends(times, words, ends, failing):
    failing(times)
    found = imported(joined(tube(32, 61, length=120), BALL), 6, pieces="all")
    assert re.search(words, found.warnings[0])
    assert list(found.surface.ends) == ends
    assert found.marks[0] == pytest.approx(SPOT, abs=1)
    assert areas(found)[0] == pytest.approx(3600 * np.pi, rel=1e-3)
    if ends:
        assert areas(found)[1] == pytest.approx(2400 * np.pi, rel=0.04)
        assert found.surface.points[found.surface.ends["2"], 2] == pytest.approx(120)


def test_a_failure_still_writes_the_report_and_marks_the_place(failing, tmp_path):
    failing(9)
    points, faces = tube(32, 61, length=120)
    meshio.write_points_cells(tmp_path / "a.ply", points, [("triangle", faces.astype("i4"))])
    with pytest.raises(InputError, match=r"near \(10, 0, 60\) nm.*shows the place"):
        inspect_mesh(tmp_path / "a.ply", tmp_path / "out", unit="nm")
    report = json.loads((tmp_path / "out" / "mesh.json").read_text())
    assert report["curved"] is None and "(10, 0, 60)" in report["warnings"][-1]
    pixels = np.array(Image.open(tmp_path / "out" / "mesh.png").convert("RGB"))
    above_legend = pixels[: len(pixels) * 8 // 10]
    mark = np.nonzero((above_legend == [255, 0, 255]).all(axis=2))[1]
    drawn = np.nonzero(np.ptp(above_legend, axis=2) > 30)[1]
    # The spot is half-way along the tube, and a radius off its axis.
    assert mark.mean() == pytest.approx((drawn.min() + drawn.max()) / 2, abs=np.ptp(drawn) / 12)


def test_a_large_piece_that_fails_does_not_cost_a_small_one(failing):
    failing(9)
    points, faces = sphere(13, 200)
    found = imported(joined(tube(), (points + 40, faces)), 6, pieces="all")
    assert areas(found) == pytest.approx([0, 676 * np.pi], rel=1e-3)


def test_a_stray_vertex_is_flattened():
    points, faces = sphere()
    points[0] = [0, 0, 900]
    found = imported((points, faces))
    assert "Flattened 1 spike" in found.warnings[0]
    assert areas(found) == pytest.approx([1600 * np.pi], rel=3e-3)


def test_a_moebius_strip_is_cut_open():
    t, across = np.linspace(0, 2 * np.pi, 81)[:, None], np.linspace(-4, 4, 5)
    r = 20 + across * np.cos(t / 2)
    points = np.stack([r * np.cos(t), r * np.sin(t), across * np.sin(t / 2)], -1).reshape(-1, 3)
    quads = (5 * np.arange(80)[:, None] + np.arange(4)).reshape(-1, 1) + np.array([0, 5, 6, 1])
    found = imported(joined((points, halved(quads)), BALL), pieces="all")
    assert "only one side" in found.warnings[0]
    assert areas(found)[0] == pytest.approx(3600 * np.pi, rel=1e-3)
    assert 0.8 < areas(found)[1] / (320 * np.pi) < 1


def test_a_small_twist_is_cut_where_it_is():
    """A hole in a sphere, sewn shut crosswise, makes all of it one-sided."""
    angle = np.linspace(0.1, np.pi, 30)
    points, quads = lathe(-20 * np.cos(angle), 20 * np.sin(angle), 24)
    faces = halved(np.where(quads < 24, quads % 12, quads))
    mesh = Triangles.bare(points, faces).select(np.arange(len(faces)))
    cut = mesh.centres[twisting_faces(mesh)]
    assert len(cut) and np.linalg.norm(cut - [0, 0, -20], axis=1).max() < 8
