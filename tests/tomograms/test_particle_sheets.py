"""A synthase counts on the sheet that it stands on, and lists that cannot be true earn warnings."""

import numpy as np
import pytest
from rough_meshes import joined, mesh_case, sphere
from scipy.spatial.transform import Rotation
from voxel_shapes import pointing, star_text, xyz

from fem_crista import InputError, simulate, with_values
from fem_crista.configuration.particles.selection import particles_on, points_on
from fem_crista.problem.setup import set_up

# Two balls with 20 nm of matrix between. Ten heads stand 12 nm above the smaller one, piece 2, and
# so are 8 to 11 nm from the larger one.
SMALL, LARGE, ABOVE = 40, 60, np.array([0, 0, 120])
TURNS = np.arange(10) * np.pi / 5
UPS = np.column_stack([0.22 * np.cos(TURNS), 0.22 * np.sin(TURNS), np.full(10, 0.9516**0.5)])
HEADS = (SMALL + 12) * UPS
KINETICS = {"rate": "3000 / s", "protons_per_cycle": 3}


def with_synthases(case, file, **keys):
    energetics = {"matrix_ph": 7.8, "potential": "150 mV", "capacitance": "1 uF/cm^2"}
    energetics["pumps"] = [{"curvature_below": "9 / nm", "stall": "210 mV"} | KINETICS]
    energetics["synthases"] = [{"file": file, "width": "9 nm", "stall": "150 mV"} | KINETICS | keys]
    protons = {"diffusivity": "5800 um^2/s", "ph": 7.2, "layer": "1 nm", "release_rate": "1e7 / s"}
    tables = {"protons": protons, "energetics": energetics, "membrane.temperature": "310 K"}
    return with_values(case, tables | {"geometry.inside": "lumen"})


def balls(pieces):
    large = sphere(LARGE, 500)
    return mesh_case(joined(sphere(SMALL, 500), (large[0] + ABOVE, large[1])), 12, pieces=pieces)


@pytest.fixture(scope="module")
def parts():
    return {piece: (balls([piece]), set_up(balls([piece]))) for piece in (1, 2)}


@pytest.fixture
def read(parts, tmp_path):
    def read(piece, heads, angles, **keys):
        (tmp_path / "a.star").write_text(star_text(xyz("Coordinate{}", heads) | angles))
        (case, problem), warnings = parts[piece], []
        case = with_synthases(case, tmp_path / "a.star", pixel_size="1 nm", **keys)
        entry = case.energetics.synthases[0], case.geometry, "case: energetics.synthases.0"
        return *particles_on(problem.surface, problem.uncut, *entry, warnings)[:2], " ".join(
            warnings
        )

    return read


def angles_for(axis, ups):
    """RELION's angles of a reference whose `axis` points along `ups`."""
    upright = Rotation.from_euler("ZYZ", np.transpose([*pointing(ups).values()]), degrees=True)
    turned = upright.inv() * Rotation.align_vectors([[0, 0, 1]], [axis])[0]
    return dict(zip(pointing(ups), turned.inv().as_euler("ZYZ", degrees=True).T, strict=True))


@pytest.mark.parametrize(
    ("name", "axis"), [("z", [0, 0, 1]), ("-z", [0, 0, -1]), ("x", [1, 0, 0]), ("-y", [0, -1, 0])]
)
def test_angles_choose_the_sheet_whichever_axis_points_away(name, axis, read):
    centres, figures, _ = read(2, HEADS, angles_for(axis, UPS))
    assert centres == pytest.approx(SMALL * UPS, abs=0.5)
    assert (figures["reference_axis"], figures["not_on_closest"]) == (name, 10)
    assert figures["distance_median_nm"] == pytest.approx(12, abs=0.3)
    assert read(1, HEADS, angles_for(axis, UPS))[1]["kept"] == 0


def test_an_oblique_axis_is_found_from_a_list_with_noise_and_false_angles(read):
    random, axis = np.random.default_rng(0), np.array([0.6, 0, -0.8])
    ups = np.vstack([UPS, [up for up in sphere(1, 50)[0] if up[2] < 0.6]])
    seen = ups + random.normal(0, 0.12, ups.shape)
    seen[-4:] = random.normal(size=(4, 3))
    heads = (SMALL + 12) * ups + random.normal(0, 0.7, ups.shape)
    _, figures, warnings = read(2, heads, angles_for(axis, seen))
    assert figures["kept"] == len(ups) and not warnings
    found = [float(x) for x in figures["reference_axis"].strip("()").split(",")]
    assert found == pytest.approx(axis, abs=0.1)


def test_an_axis_that_the_list_cannot_settle_is_called_a_guess_until_it_is_stated(read):
    heads, angles = HEADS[:3] * [0.3, 0.3, 1], pointing(np.tile([0, 0, 1], (3, 1)))
    assert "which is a guess. If -z does" in read(2, heads, angles)[2]
    assert "guess" not in read(2, heads, angles, reference_axis="+z")[2]
    assert read(1, heads, angles, reference_axis="-z")[1]["kept"] == 3
    with pytest.raises(InputError, match="reference_axis: the file has no angles"):
        read(2, heads, {}, reference_axis="z")


# Near the top, where the heads are only 8 nm from the larger ball.
TOPMOST = UPS * [0.3, 0.3, 1] / np.linalg.norm(UPS[0] * [0.3, 0.3, 1])


def leaning(ups, degrees):
    aside = np.column_stack([-np.sin(TURNS), np.cos(TURNS), 0 * TURNS])
    return np.cos(np.radians(degrees)) * ups + np.sin(np.radians(degrees)) * aside


@pytest.mark.parametrize(
    "ups",
    [np.where(np.arange(10) % 4 == 0, -1, 1)[:, None] * TOPMOST, leaning(TOPMOST, 38)],
    ids=["some upside down", "leaning"],
)
def test_poor_angles_leave_no_synthase_on_the_neighbour(ups, read):
    assert read(1, (SMALL + 12) * TOPMOST, pointing(ups))[1]["kept"] == 0


def test_only_synthases_are_moved_against_their_angles_and_either_earns_a_warning(parts, tmp_path):
    """Three of the ten heads under the larger ball are upside down. Ten more stand far from it."""
    normals = np.vstack([TOPMOST, -UPS])
    ups = np.where(np.isin(np.arange(20), [0, 4, 8]), -1, 1)[:, None] * normals
    columns = xyz("Coordinate{}", (SMALL + 12) * normals) | pointing(ups)
    (tmp_path / "a.star").write_text(star_text(columns))
    case, problem = parts[2]
    case = with_synthases(case, tmp_path / "a.star", pixel_size="1 nm")
    for kind, kept in ("synthases", 20), ("pumps", 17):
        entry, warnings = (case.energetics.synthases[0], case.geometry, f"energetics.{kind}.0"), []
        assert particles_on(problem.surface, problem.uncut, *entry, warnings)[1]["kept"] == kept
        assert any("the angles of 3 of 20 particles fit the closest" in text for text in warnings)


def test_angles_too_steep_to_find_the_sheet_earn_the_warning_of_none(read):
    assert "half-way" in read(1, HEADS, pointing(leaning(UPS, 50)))[2]


def test_angles_that_were_never_refined_do_not_move_particles_that_fit_as_they_are(read):
    """Heads stand 12 nm below the larger ball, and so 8 nm above the smaller one."""
    heads = ABOVE - (LARGE + 12) * TOPMOST
    _, figures, warnings = read(1, heads, dict.fromkeys(pointing(UPS), 0.0))
    assert figures["kept"] == 10 and "between two sheets" in warnings


@pytest.mark.parametrize("piece", [1, 2])
def test_without_angles_both_neighbours_earn_a_warning(piece, read, parts):
    (case, problem), words = parts[piece], "10 of 10 particles lie about half-way"
    assert words in read(piece, HEADS, {})[2]
    assert words in points_on(problem.surface, problem.uncut, HEADS, None, case.geometry, "k")[1][0]


def test_a_crista_with_none_of_the_lists_synthases_makes_no_atp(tmp_path):
    (tmp_path / "a.star").write_text(star_text(xyz("Coordinate{}", HEADS) | pointing(UPS)))
    summary = simulate(with_synthases(balls([1]), tmp_path / "a.star", pixel_size="1 nm")).summary
    assert summary["atp_per_s"] == 0 and "ph_at_synthases" not in summary
    assert any("None is left" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("heads", "words"),
    [
        (sphere(SMALL - 12, 40)[0], "40 of 40 synthases have their heads on the lumen's side"),
        # 4π 40² / 2000
        (sphere(SMALL + 3, 2000)[0], "2000 synthases are packed at 10 nm² of membrane each"),
        (np.vstack([-HEADS, 1 - HEADS]), "20 of 20 synthases lie within 5.8 nm of another"),
    ],
)
def test_a_list_that_no_membrane_could_hold_earns_a_warning(heads, words, read, parts):
    assert words in read(2, heads, {})[2]
    (case, problem), key = parts[2], "case: energetics.synthases.0"
    assert words in " ".join(
        points_on(problem.surface, problem.uncut, heads, None, case.geometry, key)[1]
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_points_in_the_membrane_earn_no_warning(parts):
    case, problem = parts[2]
    assert not points_on(
        problem.surface, None, problem.surface.points[:9], None, case.geometry, "k"
    )[1]


def test_a_run_warns_of_a_packed_csv_list(tmp_path):
    np.savetxt(tmp_path / "a.csv", sphere(25, 300)[0], header="x_nm y_nm z_nm", comments="")
    case = with_synthases(mesh_case(sphere(20, 200), 8), tmp_path / "a.csv")
    assert any("300 synthases are packed at 17 nm²" in w for w in set_up(case).warnings)
