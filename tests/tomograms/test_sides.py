"""Which side is the matrix: by compartments, by a named outer membrane, and by particles."""

import json
import re

import meshio
import numpy as np
import pytest
from made_mitochondria import KINDS, made, save_labels
from reference_cases import extended
from rough_meshes import box, halved, joined, mesh_case, sphere
from scipy.spatial.transform import Rotation
from voxel_shapes import save_mrc, star_text, xyz

from fem_crista import InputError, inspect_mesh, run
from fem_crista.case_reader import make_case
from fem_crista.cli import main
from fem_crista.importing.cleaning import face_directions
from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.pipeline import import_surface
from fem_crista.mesh.surface import sample

APART, TOUCHING = (9, 25), (0, 4)  # nm: the range of the narrowest matrix


def random_case(seed):
    random = np.random.default_rng(seed)
    width, slab = round(10 * 15 ** (seed % 8 / 7)), round(random.uniform(60, 120))
    return KINDS[seed % 3], width, slab, seed // 8 % 2 == 1, APART if seed < 24 else TOUCHING, seed


def imported_sides(kind, width, slab, wedge, gaps, seed, folder):
    """Return the import, and for each face whether it is right and whether it is a guess."""
    mitochondrion = made(kind, width, seed, gaps)
    path = save_labels(folder / "a.mrc", mitochondrion, slab, wedge, seed)
    found = clean(mesh_case(file=path, label=2, outer=1, pieces="all").geometry)
    right = mitochondrion.are_right(found.mesh.moved(found.mesh.points + found.centre))
    return found, right, (found.sides.guessed | found.sides.merged)[found.mesh.origins]


@pytest.mark.parametrize(
    ("kind", "width", "slab", "wedge", "gaps", "seed"),
    [
        ("tubular", 10, 60, True, APART, 100),
        ("lamellar", 60, 40, True, APART, 101),
        *(extended(*random_case(seed)) for seed in range(36)),
    ],
)
def test_the_sides_of_a_made_mitochondrion(kind, width, slab, wedge, gaps, seed, tmp_path):
    found, right, guessed = imported_sides(kind, width, slab, wedge, gaps, seed, tmp_path)
    shares = found.mesh.areas / found.mesh.areas.sum()
    assert shares @ right > 0.97
    # Single faces at a ragged rim stand across the membrane, and have no right side. Nor has
    # a merged sheet, which goes unnoticed where the wedge hides its seams.
    assert shares @ (~right & ~guessed) < (0.003 if gaps == APART else 0.01)
    assert shares @ guessed < 0.15


def test_a_crista_that_touches_another_is_cut_from_it(tmp_path):
    found, right, guessed = imported_sides("vesicular", 40, 50, False, TOUCHING, 44, tmp_path)
    assert np.average(right, weights=found.mesh.areas) > 0.98
    assert np.average(~right & ~guessed, weights=found.mesh.areas) < 0.003
    assert any("cut apart" in warning for warning in found.warnings)
    assert any("merged into one" in warning for warning in found.warnings)


def labels(path, size, inner, outer=lambda *_: 9):
    """Write voxels of 2 nm, from functions that give the distances to the two membranes."""
    z, y, x = 2 * np.indices(np.array(size[::-1]) // 2)
    voxels = np.where(abs(inner(x, y, z)) < 2.2, 2, abs(outer(x, y, z)) < 2.2)
    return save_mrc(path, voxels.astype(np.int8), 2)


def test_a_swollen_crista_has_its_lumen_between_its_sheets(tmp_path):
    def inner(x, y, z):
        sheets = np.where((x > 40) & (x < 140), abs(y - 60) - 30 + 0.001 * (x - 90) ** 2, 9)
        return np.minimum(abs(sheets), abs(x - 24 + 0.02 * y))

    path = labels(tmp_path / "a.mrc", (146, 120, 44), inner, lambda x, y, z: x - 12 + 0.02 * y)
    report = inspect_mesh(path, label=2, outer=1, pieces="all", size="12 nm")
    widths = [row["lumen_width_median_nm"] for row in report["measures"]]
    assert widths == pytest.approx([12, 59, 59], abs=1.5)
    assert [piece["sides"] for piece in report["pieces"]] == ["outer", "pocket", "pocket"]
    assert not report["warnings"]


def test_a_vesicle_deep_in_the_matrix_encloses_lumen(tmp_path):
    def inner(x, y, z):
        ball = np.sqrt((x - 145) ** 2 + (y - 31) ** 2 + (z - 31) ** 2) - 15
        return np.minimum(abs(ball), abs(x - 20 + 0.03 * y))

    path = labels(tmp_path / "a.mrc", (170, 64, 64), inner, lambda x, y, z: x - 8 + 0.03 * y)
    report = inspect_mesh(path, label=2, outer=1, inside="matrix", pieces=[2], size="8 nm")
    assert report["measures"][0]["curvature_mean_per_nm"] == pytest.approx(2 / 15, rel=0.02)
    assert not report["warnings"]


def slab(folder, size, depth, around=lambda *_: 9, **keys):
    """Import a thin slab, whose matrix is where `depth(x, y)` is positive.

    Return for each piece whether it is right and whether it is a guess, and then the warnings.
    """
    path = labels(
        folder / "a.mrc", (*size, 24), lambda x, y, _: depth(x, y), lambda x, y, _: around(x, y)
    )
    found = clean(mesh_case(file=path, label=2, pieces="all", **keys).geometry)
    right, guessed = [], []
    for piece in found.mesh.each_piece():
        at, step = piece.centres + found.centre, piece.area_vectors / piece.areas[:, None]
        right.append(np.mean(depth(*(at + step).T[:2]) > depth(*(at - step).T[:2])) > 0.5)
        guessed.append(found.sides.guessed[piece.origins].all())
    return right, guessed, " ".join(found.warnings)


def rod(x, y, start, stop, at, radius):
    """The distance from a rounded bar along x, which is a disc if it stops where it starts."""
    return np.hypot(x - np.clip(x, start, stop), y - at) - radius


def test_a_crista_larger_than_the_boundary_membrane_in_view_is_no_mitochondrion(tmp_path):
    def depth(x, y):
        cristae = np.minimum(rod(x, y, 50, 300, 35, 10), rod(x, y, 50, 300, 90, 10))
        return np.minimum(-rod(x, y, 280, 280, 62, 266), cristae)

    right, guessed, _ = slab(tmp_path, (150, 124), depth, inside="matrix")
    assert right == guessed == [True] * 3


def test_swollen_cristae_that_the_box_cuts_are_a_guess(tmp_path):
    """They look just like narrow cristae in a wide matrix."""

    def depth(x, y):
        return abs((y + 0.0005 * (x - 40) ** 2 + 40.5) % 71 - 35.5) - 28

    _, guessed, warnings = slab(tmp_path, (80, 130), depth, inside="lumen")
    assert guessed == [True] * 4 and "are a guess" in warnings


@pytest.mark.parametrize(("room", "guess"), [(60, True), (300, False)])
def test_a_narrow_gap_is_surely_a_lumen_only_if_the_space_beyond_is_too_wide_for_one(
    room, guess, tmp_path
):
    keys = with_outer(tmp_path)
    sheets = wall(False, 0, -40, room), wall(True, 0, 16, 140), wall(True, 15, 16, 139)
    keys["points"], keys["faces"] = joined(*sheets)
    assert any("a guess" in text for text in clean(mesh_case(**keys).geometry).warnings) == guess


def test_a_bag_outside_the_outer_membrane_is_no_crista(tmp_path):
    def depth(x, y):
        return np.maximum(10 - x, -rod(x, y, 110, 110, 45, 34))

    right, guessed, _ = slab(tmp_path, (152, 90), depth, lambda x, y: x - 22, outer=1)
    assert right == [True, True] and guessed == [True, False]


@pytest.mark.parametrize(
    ("start", "radius", "expected"),
    [(45, 9, [True] * 2), (45, 26, None), (0, 9, None)],
    ids=["a crista", "a swollen one", "one with a junction"],
)
def test_a_whole_mitochondrion_is_not_surely_a_crista_by_default(start, radius, expected, tmp_path):
    def depth(x, y):
        return np.minimum(-rod(x, y, 66, 66, 66, 60), rod(x, y, start + radius - 9, 74, 66, radius))

    right, guessed, warnings = slab(tmp_path, (132, 132), depth)
    assert all(guessed) and "are a guess" in warnings
    assert expected in (right, None)


@pytest.mark.parametrize("cut", [True, False])
def test_cristae_do_not_follow_a_swollen_one_that_touches_the_boundary(cut, tmp_path, monkeypatch):
    def depth(x, y, z):
        x, y = x + 0.05 * (z - 18), y + 0.03 * (z - 18)
        discs = (110, 10, 70), (110, 190, 85), (250, 90, 70)
        return np.min([x - 24, *(np.hypot(x - a, y - b) - r for a, b, r in discs)], axis=0)

    if not cut:
        monkeypatch.setattr(face_directions, "false_bridges", lambda lines: lines.mesh.areas < 0)
    path = labels(tmp_path / "a.mrc", (220, 200, 36), depth, lambda x, y, z: x - 11.9 + 0.05 * z)
    found = clean(mesh_case(file=path, label=2, outer=1, pieces="all").geometry)
    mesh, guessed = found.mesh, found.sides.guessed | found.sides.merged
    at, step = mesh.centres + found.centre, mesh.area_vectors / mesh.areas[:, None]
    wrong = depth(*(at + step).T) < depth(*(at - step).T)
    assert np.average(wrong & ~guessed[mesh.origins], weights=mesh.areas) < 0.03
    assert not cut or np.average(wrong, weights=mesh.areas) < 0.05


@pytest.fixture(scope="module")
def one_label(tmp_path_factory):
    """Two belts of spheres, of 30 nm and 42 nm."""

    def both(x, y, z):
        radii = np.sqrt((x - 49) ** 2 + (y - 49) ** 2 + (z - 27) ** 2)
        return np.where(abs(z - 27) < 20, abs(radii - 36) - 6, 9)

    return labels(tmp_path_factory.mktemp("one") / "a.mrc", (100, 100, 56), both)


def test_an_outer_membrane_in_the_same_label_is_recognised_as_a_guess(one_label):
    report = inspect_mesh(one_label, inside="matrix", pieces=[2], size="10 nm")
    assert report["measures"][0]["curvature_mean_per_nm"] == pytest.approx(-2 / 30, rel=0.03)
    assert report["pieces"][0]["guessed_sides_share"] == 1
    assert re.search(r"a guess.*outer_pieces = \[1\]", report["warnings"][0])


def test_the_outer_membrane_can_be_named_by_its_piece(one_label, capsys):
    assert main(["mesh", str(one_label), "--outer-pieces", "1", "--size", "10nm"]) == 0
    text = capsys.readouterr().out
    assert "sides: outer\n" in text and "Warnings" not in text and "To settle" not in text
    piece, _, curvature, _, gap = text.partition("8πκ\n")[2].split()[:5]
    assert list(map(float, (piece, curvature, gap))) == pytest.approx([2, -2 / 30, 12], rel=0.03)


def test_the_whole_of_a_named_outer_piece_counts_despite_a_crop(one_label):
    keys = {"outer_pieces": [3], "crop": box([0, 40, 0], [99, 58, 99]), "pieces": "all"}
    found = clean(mesh_case(file=one_label, **keys).geometry)
    radii = np.linalg.norm(found.mesh.points + found.centre - [49, 49, 27], axis=1)
    assert radii == pytest.approx(30, abs=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outer_pieces": [3]}, "outer_pieces names piece 3, but there are 2"),
        ({"outer_pieces": [1, 2]}, "outer_pieces leaves no inner membrane"),
        ({"outer_pieces": [1], "pieces": [1]}, "pieces names piece 1, which is part"),
        ({"outer_pieces": [1], "outer": 1, "label": 2}, "takes the place of geometry.outer"),
    ],
)
def test_a_wrong_outer_piece_is_refused(keys, message, one_label):
    with pytest.raises(InputError, match=message):
        clean(mesh_case(file=one_label, **keys).geometry)


def wall(along_x, at, start, stop):
    """A flat upright sheet, 50 nm high."""
    u, z = np.meshgrid(np.linspace(start, stop, 13), np.linspace(0, 50, 7), indexing="ij")
    here = np.arange(u.size).reshape(u.shape)
    quads = np.stack([here[:-1, :-1], here[1:, :-1], here[1:, 1:], here[:-1, 1:]], axis=-1)
    points = np.stack([u, 0 * u + at, z] if along_x else [0 * u + at, u, z], axis=-1)
    return points.reshape(-1, 3), halved(quads.reshape(-1, 4))


def with_outer(folder, *sheets):
    """The keys for these sheets beside a boundary membrane at x = 0, whose matrix is at x > 0."""
    points, faces = wall(False, -12, -40, 400)
    meshio.write_points_cells(folder / "outer.ply", points, [("triangle", faces.astype("i4"))])
    points, faces = joined(wall(False, 0, -40, 400), *sheets)
    return {"points": points, "faces": faces, "outer": folder / "outer.ply", "pieces": "all"}


@pytest.mark.parametrize(("width", "matrix"), [(15, 60), (60, 15), (150, 20)])
def test_the_outside_of_a_stack_of_cristae_is_the_matrix(width, matrix, tmp_path):
    places = np.cumsum([0, width, matrix, width])
    keys = with_outer(tmp_path, *(wall(True, y, 16, 140 - k) for k, y in enumerate(places)))
    found = clean(mesh_case(**keys).geometry)
    signs = [np.sign(piece.area_vectors[:, 1].sum()) for piece in found.mesh.each_piece()[1:]]
    assert signs == [-1, 1, -1, 1]
    # With two more sheets out of sight, the narrow gap would be a crista.
    assert any("are a guess" in warning for warning in found.warnings) == (width > matrix)


def test_a_flip_against_the_compartments_earns_a_warning(tmp_path):
    points, faces = sphere(15)
    keys = with_outer(tmp_path, (np.add(points, [40, 50, 25]), faces))
    assert "flip turns piece 2 against" in clean(mesh_case(**keys, flip=2).geometry).warnings[0]


def test_a_flip_of_a_guess_that_rests_on_other_membranes_earns_a_warning(tmp_path):
    keys = with_outer(tmp_path, wall(True, 0, 16, 140), wall(True, 60, 16, 139))
    (warning,) = clean(mesh_case(**keys, flip=[2, 3]).geometry).warnings
    assert "reverses the guess at the sides of pieces 2, 3" in warning


def test_a_flip_of_a_lone_sheet_earns_no_warning(tmp_path):
    assert not slab(tmp_path, (40, 40), lambda x, y: x - 20 + 0.002 * y**2, flip=1)[2]


def test_a_guess_shows_in_the_report_in_a_run_and_in_both_viewers(tmp_path, capsys):
    keys = with_outer(tmp_path, wall(True, 100, 200, 310))
    cells = [("triangle", keys.pop("faces").astype("i4"))]
    meshio.write_points_cells(tmp_path / "a.ply", keys.pop("points"), cells)
    report = inspect_mesh(
        tmp_path / "a.ply", tmp_path / "mesh", unit="nm", size="40 nm", show=print, **keys
    )
    assert [piece["guessed_sides_share"] for piece in report["pieces"]] == [0, 1]
    assert capsys.readouterr().out.count("(a guess)") == 1
    fields = meshio.read(tmp_path / "mesh" / "curved.vtu").point_data
    assert (fields["sides_guessed"] == (fields["piece"] == 2)).all()
    summary = run(mesh_case(size=40, file=tmp_path / "a.ply", **keys), tmp_path / "run")
    assert summary["mesh_import"]["guessed_sides_share"] == pytest.approx(110 / 550)
    assert "The sides of piece 2 are a guess" in summary["warnings"][0]
    for folder in "mesh", "run":
        page = (tmp_path / folder / "view.html").read_text(encoding="utf-8")
        data = json.loads(page.partition('application/json">')[2].partition("</script>")[0])
        assert "20% of this membrane are a guess" in data["caution"]


def particles(path, side, height, on_boundary):
    """Write twelve particles on the `side` of the sheet y = 100 nm, and as many on the boundary.

    The reference's x axis points away from the membrane.
    """
    random = np.random.default_rng(0)
    u, z = random.uniform(210, 300, 12), random.uniform(5, 45, 12)
    points, away = np.column_stack([u, 0 * u + 100 + side * height, z]), [[0, side, 0]] * 12
    if on_boundary:
        points = np.vstack([points, np.column_stack([0 * u + height, u, z])])
        away += [[1, 0, 0]] * 12
    turns = [
        Rotation.align_vectors([axis], [[1, 0, 0]])[0] * Rotation.from_euler("x", spin)
        for axis, spin in zip(away, random.uniform(0, 6, len(away)), strict=True)
    ]
    # RELION's angles turn the tomogram's frame into the reference's.
    angles = Rotation.concatenate(turns).inv().as_euler("ZYZ", degrees=True)
    named = dict(zip(["AngleRot", "AngleTilt", "AnglePsi"], angles.T, strict=True))
    path.write_text(star_text(xyz("Coordinate{}", points) | named))
    return {"file": path, "pixel_size": "1 nm", "width": "20 nm"}


def lone_sheet(folder, tables, **keys):
    """Return the import of a sheet that the membranes cannot settle, and the y of its normal."""
    geometry = {"kind": "mesh", "unit": "nm"} | with_outer(folder, wall(True, 100, 200, 310))
    common = {"model": {"mechanics": "rigid"}, "time": {"steady": True}, "mesh": {"size": "40 nm"}}
    found = import_surface(make_case({"geometry": geometry | keys} | common | tables))
    return found, sample(found.surface).normals[found.numbers == 2, :, 1].mean()


def with_sinks(entry):
    source = {"curvature_below": "9 / nm", "rate": "100 / s"}
    sinks = [entry | {"rate": "1e6 nm^2/s"}]
    return {"protons": {"diffusivity": "1e7 nm^2/s", "sources": [source], "sinks": sinks}}


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("height", [0, 12], ids=["by angles", "by places"])
def test_particles_stand_on_a_doubtful_sheet_as_on_the_others(side, height, tmp_path):
    entry = particles(tmp_path / "a.star", side, height, on_boundary=True)
    found, normal = lone_sheet(tmp_path, with_sinks(entry))
    assert normal == pytest.approx(side)
    assert not found.warnings and found.report["guessed_sides_share"] == 0


def test_particles_of_an_unknown_kind_on_the_doubtful_sheet_alone_settle_nothing(tmp_path):
    entry = particles(tmp_path / "a.star", 1, 12, on_boundary=False)
    assert "a guess" in lone_sheet(tmp_path, with_sinks(entry))[0].warnings[0]


@pytest.mark.parametrize("side", [1, -1])
def test_the_heads_of_synthases_are_in_the_matrix(side, tmp_path):
    heads = particles(tmp_path / "a.star", side, 12, on_boundary=False)
    enzyme = {"rate": "3000 / s", "stall": "200 mV", "protons_per_cycle": 4}
    tables = {
        "membrane": {"temperature": "310 K"},
        "protons": {
            "diffusivity": "5800 um^2/s",
            "ph": 7.2,
            "layer": "1 nm",
            "release_rate": "1e7 / s",
        },
        "energetics": {
            "matrix_ph": 7.8,
            "potential": "150 mV",
            "capacitance": "1 uF/cm^2",
            "pumps": [enzyme | {"curvature_below": "9 / nm"}],
            "synthases": [enzyme | heads],
        },
    }
    found, normal = lone_sheet(tmp_path, tables)
    assert normal == pytest.approx(side) and not found.warnings
    # `flip` swaps what `mesh` reports, whatever the particles say.
    unlisted = lone_sheet(tmp_path, with_sinks({"curvature_below": "9 / nm"}))[1]
    assert lone_sheet(tmp_path, tables, flip=2)[1] == pytest.approx(-unlisted)
