"""Only a surface that its caps really close has a volume."""

import meshio
import numpy as np
import pytest
from rough_meshes import halved, imported, joined, lathe, sphere, tube

from fem_crista import inspect_mesh
from fem_crista.mesh.enclosure import encloses_volume


def graph(height):
    """The surface z = height(x, y) over a square of 60 nm."""
    x, y = np.meshgrid(*2 * [np.linspace(-30, 30, 16)], indexing="ij")
    here = np.arange(x.size).reshape(x.shape)
    quads = np.stack([here[:-1, :-1], here[1:, :-1], here[1:, 1:], here[:-1, 1:]], axis=-1)
    return np.stack([x, y, height(x, y)], -1).reshape(-1, 3), halved(quads.reshape(-1, 4))


def hemisphere(radius):
    angles = np.linspace(0, np.pi / 2, 16)
    points, quads = lathe(radius * np.sin(angles), radius * np.cos(angles), 48)
    return points, halved(quads)


def gutter():
    """Half of a tube, cut along its axis."""
    points, faces = tube(32, 21)
    return points, faces[points[faces].mean(axis=1)[:, 1] > 0]


PLANE = graph(lambda x, y: 0.1 * x)
SHEETS = joined(graph(lambda x, y: 15 - x**2 / 200), graph(lambda x, y: x**2 / 200 - 15))
BOWL = np.add(hemisphere(20)[0], [0, 0, 10]), hemisphere(20)[1]
VOLUMES = {
    "two bowls that face each other": (joined(BOWL, (-BOWL[0], BOWL[1])), None),
    "plane": (PLANE, None),
    "two sheets": (SHEETS, None),
    "gutter": (gutter(), None),
    "tube": (tube(48, 21), np.pi * 10**2 * 60),
    "ring": (tube(96, 7, radius=40, length=15), np.pi * 40**2 * 15),
    "hemisphere": (hemisphere(20), 2 / 3 * np.pi * 20**3),
}


@pytest.mark.parametrize("name", VOLUMES)
def test_the_report_gives_the_right_volume_or_none(name, tmp_path):
    (points, faces), volume = VOLUMES[name]
    meshio.write_points_cells(tmp_path / "a.ply", points, [("triangle", faces.astype("i4"))])
    report = inspect_mesh(tmp_path / "a.ply", unit="nm", pieces="all", size="8 nm")
    found = [piece["volume_nm3"] for piece in report["pieces"]]
    for value in *found, report["curved"].get("volume_after_nm3"):
        assert value == (volume and pytest.approx(volume, rel=0.01))


def test_a_surface_encloses_a_volume_only_if_each_piece_does():
    points, faces = sphere(10)
    ball = np.add(points, [0, 0, 50]), faces
    assert encloses_volume(imported(joined(ball, hemisphere(20)), 8, pieces="all").surface)
    assert not encloses_volume(imported(joined(ball, PLANE), 8, pieces="all").surface)
