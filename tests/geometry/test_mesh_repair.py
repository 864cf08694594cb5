"""Safe repairs are made and told; choices that change the physics are left to the user."""

import re

import numpy as np
import pytest
from rough_meshes import box, joined, lathe, mesh_case, sphere, tube, voxel_surface

from fem_crista.errors import InputError
from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.pipeline import import_surface
from fem_crista.mesh.enclosure import capped_volumes

POINTS, FACES = sphere()
VOLUME = np.linalg.det(POINTS[FACES]).sum() / 6


def cleaned(mesh, **keys):
    return clean(mesh_case(mesh, **keys).geometry)


def shifted(mesh, offset):
    return mesh[0] + offset, mesh[1]


def with_fin(points, faces):
    a, b = faces[0, :2]
    tip = 0.6 * (points[a] + points[b])
    return np.vstack([points, tip]), np.vstack([faces, [a, b, len(points)]])


def stitched():
    """One face is halved, and a face with no area closes the T-junction."""
    (a, b, c), m = FACES[0], len(POINTS)
    points = np.vstack([POINTS, (POINTS[a] + POINTS[b]) / 2])
    return points, np.vstack([FACES[1:], [[a, m, c], [m, b, c], [a, b, m]]])


SOUP = POINTS[FACES].reshape(-1, 3), np.arange(FACES.size).reshape(-1, 3)
DEFECTS = {
    "no face uses": (np.vstack([POINTS, [1e6, 0, 0]]), FACES),
    "duplicate vertex": joined((POINTS, FACES[:200]), (POINTS + 1e-5, FACES[200:])),
    "repeated face": (POINTS, np.vstack([FACES, FACES[:5, ::-1]])),
    "1 degenerate face": stitched(),
    "2 degenerate faces": (POINTS, np.vstack([FACES, [[0, 0, 1], [4, 4, 4]]])),
    "Turned 199 faces": (POINTS, np.where(np.arange(596)[:, None] % 3, FACES, FACES[:, ::-1])),
    "faced inwards": (SOUP[0], SOUP[1][:, ::-1]),
    "1 speck": joined((POINTS, FACES), shifted(sphere(1, 6), 50)),
    "1 bow-tie": (np.vstack([POINTS, POINTS[0] + np.eye(3)[:2]]), [*FACES, [0, 300, 301]]),
}


@pytest.mark.parametrize("told", DEFECTS)
def test_a_safe_repair_restores_the_surface_and_is_told(told):
    result = cleaned(DEFECTS[told])
    assert told in " ".join(result.notes)
    assert not result.choices
    assert (result.mesh.faces_per_edge == 2).all()
    assert result.mesh.shapes.min() > 0.1
    assert capped_volumes(result.mesh) == pytest.approx([VOLUME], rel=1e-5)


def test_all_open_choices_are_reported_at_once_with_their_places():
    mesh = joined(with_fin(POINTS, FACES[:-1]), shifted(sphere(10), [100, 0, 0]))
    with pytest.raises(InputError) as error:
        import_surface(mesh_case(mesh))
    lines = {line.split(":")[0].strip(): line for line in str(error.value).splitlines()[1:]}
    assert set(lines) == {"geometry.shared_edges", "geometry.pieces", "geometry.holes"}
    assert re.search(r"2: 20% of the area, about \((100|99\.9)", lines["geometry.pieces"])
    assert f"{POINTS[FACES[-1]].mean(axis=0)[0]:.2f}"[:-1] in lines["geometry.holes"]


@pytest.mark.parametrize("choice", ["split", "trim"])
def test_a_fin_comes_off(choice):
    mesh = cleaned(with_fin(POINTS, FACES), shared_edges=choice).mesh
    assert capped_volumes(mesh) == pytest.approx([VOLUME], rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_voxels_that_touch_along_edges_are_parted_without_loss(seed):
    solid = np.pad(np.random.default_rng(seed).random((5, 5, 5)) < 0.6, 1)
    points, quads = voxel_surface(solid)
    result = cleaned((points, quads), shared_edges="split", pieces="all")
    assert (result.mesh.faces_per_edge == 2).all()
    assert result.mesh.areas.sum() > 0.9 * len(quads)


@pytest.mark.parametrize(
    ("pieces", "radii"), [("largest", [20]), ([2], [15]), ("all", [20, 15, 10])]
)
def test_pieces_are_numbered_by_area(pieces, radii):
    mesh = joined(*(shifted(sphere(radius), 10 * radius) for radius in (10, 20, 15)))
    volumes = capped_volumes(cleaned(mesh, pieces=pieces).mesh)
    assert volumes == pytest.approx(VOLUME * (np.array(radii) / 20) ** 3, rel=1e-4)


def test_a_hole_is_filled_on_the_surface_or_kept_as_an_end():
    holed = POINTS, FACES[~(FACES == 150).any(axis=1)]
    filled = cleaned(holed, holes="fill")
    assert not filled.mesh.loops
    assert np.linalg.norm(filled.centre + filled.mesh.points, axis=1) == pytest.approx(20, abs=0.1)
    assert len(cleaned(holed, holes="ends").mesh.loops) == 1


@pytest.mark.parametrize("around", [6, 32])
def test_the_ends_of_a_tube_are_no_holes(around):
    result = cleaned(tube(around, length=600), holes="fill")
    assert len(result.mesh.loops) == 2


@pytest.mark.parametrize(("inside", "sign"), [("lumen", 1), ("matrix", -1)])
@pytest.mark.parametrize("order", [1, -1])
def test_the_normal_points_from_lumen_to_matrix(inside, sign, order):
    points, faces = shifted(tube(), [500, 0, -900])
    mesh = cleaned((points, faces[:, ::order]), inside=inside).mesh
    assert (sign * (mesh.centres * mesh.area_vectors)[:, :2].sum(axis=1) > 0).all()


def test_a_vesicle_inside_the_matrix_encloses_lumen():
    mesh = cleaned(joined(sphere(20), sphere(10)), pieces="all", inside="matrix").mesh
    assert np.sign(capped_volumes(mesh)).tolist() == [-1, 1]


def test_the_sheets_of_a_cut_keep_facing_each_other():
    points, faces = sphere(count=2000)
    caps = faces[np.abs(points[faces].mean(axis=1)[:, 2]) > 17]
    points[:, 2] += np.where(points[:, 2] > 0, 0, 2 * (-17 - points[:, 2]))  # dent the lower one
    result = cleaned((points, caps), pieces="all", inside="lumen")
    signs = np.sign(result.mesh.area_vectors[:, 2] * result.mesh.centres[:, 2])
    assert len(set(signs)) == 1
    assert "too open" in result.warnings[0]


def test_a_crop_keeps_the_side_of_the_whole_surface():
    z = np.linspace(0, 2 * np.pi, 25)
    points, quads = lathe(10 * np.sin(z), 14 + 10 * np.cos(z), 24)
    result = cleaned(
        (points, quads), inside="matrix", crop=box([-12, -12, -6], [12, 12, 6]), pieces="largest"
    )
    mesh = result.mesh
    assert ((mesh.centres * mesh.area_vectors)[:, :2].sum(axis=1) > 0).all()
    assert "encloses the lumen" in result.warnings[0]


def test_a_crop_that_misses_says_where_the_surface_is():
    with pytest.raises(InputError, match=r"geometry\.crop .* \(-10, -10, 0\) to \(10, 10, 60\)"):
        cleaned(tube(), crop=box([50, 50, 50], [60, 60, 60]))
