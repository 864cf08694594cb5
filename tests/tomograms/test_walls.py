"""Sheets that lie close: their nodes, their sides, and double walls."""

import meshio
import numpy as np
import pytest
import voxel_shapes as shapes
from reference_cases import extended
from rough_meshes import halved, imported, joined, lathe, mesh_case, sphere, tube, voxel_surface

from fem_crista import InputError
from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.walls.sides import EVIDENCE
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.ray_hits import RayCaster
from fem_crista.mesh.surface import sample
from fem_crista.mesh.triangles import Triangles


@pytest.mark.parametrize("size", [None, extended(6)])
def test_a_fine_ball_close_inside_a_coarse_one_captures_no_node(size):
    points, faces = sphere(60, 1500)
    found = imported(
        joined(sphere(100, 300), (np.add(points, [36, 0, 0]), faces)), size, pieces="all"
    )
    nodes = found.surface.points[found.surface.cells]
    for number, centre, radius in (1, 0, 100), (2, [36, 0, 0], 60):
        radii = np.linalg.norm(nodes[found.numbers == number] - centre, axis=-1)
        assert radii == pytest.approx(radius, abs=0.02)
    coarse = Triangles.bare(*sphere(100, 300))
    sags = 100 - (coarse.centres * coarse.area_vectors).sum(axis=1) / coarse.areas
    assert found.report["moved_max_nm"] == pytest.approx(sags.max(), rel=0.2)


def test_two_sheets_of_one_piece_capture_no_node():
    """A sheet folds back 4 nm from itself. One leaf has edges of 20 nm, and the other of 1.5 nm."""
    turn = np.linspace(-np.pi / 2, np.pi / 2, 9)[1:-1]
    x = np.concatenate(
        [[-81, -61, -41, -21, -9, -3, -1, 0], 2 * np.cos(turn), -np.arange(0, 80, 1.5)]
    )
    z = np.concatenate([np.full(8, -2), 2 * np.sin(turn), np.full(54, 2)])
    points = np.stack(np.broadcast_arrays(x[:, None], np.arange(0, 41, 4), z[:, None]), axis=-1)
    here = np.arange(len(x) * 11).reshape(-1, 11)
    quads = np.stack([here[:-1, :-1], here[1:, :-1], here[1:, 1:], here[:-1, 1:]], axis=-1)
    mesh = points.reshape(-1, 3), quads.reshape(-1, 4)
    found = imported(mesh, 8, smoothing="0 nm", double_wall="keep")
    at = sample(found.surface)
    flat = at.points[..., 0] < -12
    assert np.abs(at.points[flat][:, 2]) == pytest.approx(2, abs=0.05)
    assert at.areas.sum() == pytest.approx(40 * (81 + 79.5 + 2 * np.pi), rel=3e-3)


def sheet(x, bend, height=60.0):
    """Part of a cylinder, which bulges towards +x for a positive `bend`, and faces +x."""
    y, z = np.meshgrid(np.linspace(-30, 30, 13), np.linspace(0, height, 13), indexing="ij")
    here = np.arange(169).reshape(13, 13)
    quads = np.stack([here[:-1, :-1], here[1:, :-1], here[1:, 1:], here[:-1, 1:]], axis=-1)
    return np.stack([x - bend * y**2 / 2, y, z], -1).reshape(-1, 3), halved(quads.reshape(-1, 4))


def facing(mesh=None, **geometry):
    """By each piece's number, the x of its normal and the evidence for it."""
    found = clean(mesh_case(mesh, **{"pieces": "all"} | geometry).geometry)
    return {
        int(found.numbers[first]): (
            np.sign(piece.area_vectors[:, 0].sum()),
            EVIDENCE[found.sides.evidence[first]],
        )
        for piece in found.mesh.each_piece()
        for first in piece.origins[:1]
    }


PAIR = joined(sheet(15, 0.01), sheet(-15, -0.01, 54))


def test_the_two_faces_of_a_crista_get_equal_curvatures():
    found = imported(PAIR, pieces="all", inside="lumen")
    curvatures = sample(found.surface).total_curvature
    for number in 1, 2:
        assert np.median(curvatures[found.numbers == number]) == pytest.approx(0.0097, rel=0.03)
    assert not found.warnings


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"inside": "matrix"}, {1: (-1, "facing"), 2: (1, "facing")}),
        ({"flip": [2]}, {1: (1, "facing"), 2: (1, "flip")}),
        ({"pieces": [2]}, {2: (-1, "facing")}),
        ({"pieces": [2], "flip": 2}, {2: (1, "flip")}),
    ],
)
def test_inside_pieces_and_flip_work_together(keys, expected):
    assert facing(PAIR, **keys) == expected


@pytest.mark.parametrize(
    ("keys", "message"), [({"flip": 3}, "there are 2"), ({"flip": 1, "pieces": [2]}, "leaves out")]
)
def test_a_flip_of_no_piece_is_refused(keys, message):
    with pytest.raises(InputError, match=f"geometry.flip .*{message}"):
        facing(PAIR, **keys)


@pytest.mark.parametrize(("outer", "first"), [(35, -1), (-65, 1), (500, None)])
def test_an_outer_membrane_settles_the_sides(outer, first, tmp_path):
    """It lies beside the first sheet of three, or beside the last."""
    points, faces = sheet(outer, 0)
    meshio.write_points_cells(tmp_path / "outer.ply", points, [("triangle", faces.astype("i4"))])
    stack = joined(sheet(15, 0), sheet(-15, 0, 58), sheet(-45, 0, 56))
    keys = {"outer": str(tmp_path / "outer.ply"), "pieces": "all"}
    if first is None:
        assert "settles no side" in clean(mesh_case(stack, **keys).geometry).choices[0]
        return
    signs, evidence = zip(*facing(stack, **keys).values(), strict=True)
    assert signs == (first, -first, first)
    assert evidence.index("outer") == (0 if outer > 0 else 2)


def test_cristae_of_a_segmentation_have_their_lumen_in_the_narrow_gap(tmp_path):
    """Beside a boundary membrane and its outer one, whatever `inside` says of the whole."""
    voxels = np.zeros((40, 60, 150), dtype=np.int8)
    for rank, x in enumerate([20, 60, 70, 120, 130]):
        voxels[2:-2, 2 : 58 - 4 * rank, x : x + 2] = 2
    voxels[:, :, 12:14] = 1
    path = str(shapes.save_mrc(tmp_path / "a.mrc", voxels, 2))
    for keys in {"outer": 1}, {"inside": "matrix"}, {"inside": "lumen"}:
        signs = [sign for sign, _ in facing(file=path, label=2, **keys).values()]
        assert signs == [1, -1, 1, -1, 1]


def test_a_crista_whose_rim_is_near_the_outer_membrane_keeps_its_lumen(tmp_path):
    ball, faces = sphere(62, 2000)
    meshio.write_points_cells(tmp_path / "outer.ply", ball, [("triangle", faces.astype("i4"))])
    found = clean(
        mesh_case(
            (ball * [0.6, 0.6, 0.15], faces), outer=tmp_path / "outer.ply", inside="lumen"
        ).geometry
    )
    assert capped_volumes(found.mesh)[0] > 0 and "settles no side" in found.warnings[0]


def walls(shape):
    voxels, origin = shapes.label(shape, 1.5, noise=0)
    points, quads = voxel_surface(np.pad(voxels.T > 0, 1))
    return 1.5 * points + origin, quads


@pytest.mark.parametrize("shape", [shapes.pipe(15), shapes.ball(20)], ids=["open", "closed"])
def test_a_double_wall_is_refused_with_the_area_of_its_mid_surface(shape):
    with pytest.raises(InputError, match=r"double wall.*mid-surface.*segmentation") as error:
        imported(walls(shape), pieces="all", shared_edges="split")
    area = str(error.value).partition("about ")[2].split()[0].replace(",", "")
    assert float(area) == pytest.approx(shape.area, rel=0.1)


def test_a_thin_tube_and_a_narrow_pancake_are_no_double_walls():
    turn = np.linspace(-np.pi / 2, np.pi / 2, 9)
    z = [*[-4] * 8, *(4 * np.sin(turn)), *[4] * 8]
    pancake = lathe(z, [*range(0, 32, 4), *(32 + 4 * np.cos(turn)), *range(28, -1, -4)], 40)
    for mesh in tube(radius=2.5, length=20), pancake:
        assert not any("wall" in warning for warning in imported(mesh, 8).warnings)


@pytest.mark.extended
def test_a_thin_lumen_that_an_offset_widens_is_no_double_wall(tmp_path):
    path = str(shapes.saved(tmp_path / "a.mrc", shapes.sac(6), 1, thickness=0, noise=0))
    with pytest.raises(InputError, match="double wall"):
        imported(file=path, labelled="volume")
    found = imported(file=path, labelled="volume", offset="1 nm")
    assert found.report["area_after_nm2"] == pytest.approx(shapes.sac(8).area, rel=0.03)


def test_open_sheets_that_close_earn_a_warning():
    found = imported(joined(sheet(2, 0), sheet(-2, 0, 54)), 10, pieces="all")
    assert "double wall" in found.warnings[0]


def test_rays_meet_what_a_search_of_all_faces_finds():
    random = np.random.default_rng(0)
    small, faces = sphere(9, 900)
    mesh = Triangles.bare(*joined(sphere(40, 40), (np.add(small, [22, 0, 0]), faces)))
    starts, headings = random.normal(0, 25, (500, 3)), random.normal(size=(500, 3))
    headings /= np.linalg.norm(headings, axis=1, keepdims=True)
    first, (along, _, back) = mesh.points[mesh.faces[:, 0]], mesh.sides.swapaxes(0, 1)
    systems = np.stack(np.broadcast_arrays(along, -back, -headings[:, None]), axis=-1)
    u, v, t = np.linalg.solve(systems, (starts[:, None] - first)[..., None])[..., 0].transpose(
        2, 0, 1
    )
    exact = np.where((u > 0) & (v > 0) & (u + v < 1) & (t > 1) & (t < 70), t, np.inf).min(axis=1)
    assert RayCaster(mesh).cast(starts, headings, 1, 70)[1] == pytest.approx(exact)
