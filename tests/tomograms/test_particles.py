"""STAR files, as each RELION writes them, put particles at the same known places."""

import numpy as np
import pytest
from rough_meshes import joined, mesh_case, sphere
from voxel_shapes import save_mrc, star_text, xyz

from fem_crista import InputError, simulate, with_values
from fem_crista.configuration.particles.selection import particles_on
from fem_crista.preview import preview
from fem_crista.problem.setup import set_up

ORIGIN, COUNTS, VOXEL, MIDDLE = np.array([10, 20, 30]), np.array([90, 80, 70]), 1.5, [70, 65, 92]
# Synthases' heads, 10 nm above one half of a ball.
HEADS = sphere(36, 120)[0][:60] + MIDDLE
SHIFTS = np.random.default_rng(0).uniform(-3, 3, HEADS.shape)
PICKED = HEADS + SHIFTS - ORIGIN  # nm from the first voxel
CENTRED = 10 * (PICKED - COUNTS / 2 * VOXEL)
ANGSTROMS = xyz("Origin{}Angst", 10 * SHIFTS)
# RELION's matrix for (rot, tilt, psi) = (90°, 90°, 0) has the rows −z, −x and y.
TURNED = xyz("Origin{}Angst", 10 * SHIFTS[:, [1, 2, 0]] * [-1, 1, -1])
TURNED |= {"TomoSubtomogramRot": 90, "TomoSubtomogramTilt": 90, "TomoSubtomogramPsi": 0}
GROUPS = 1 + np.arange(len(HEADS)) % 2
FILES = {
    "voxels": star_text(xyz("Coordinate{}", (HEADS - ORIGIN) / VOXEL)),
    "3.0": star_text(
        xyz("Coordinate{}", PICKED / 0.7)
        | xyz("Origin{}", SHIFTS / 0.7)
        | {"DetectorPixelSize": 14, "Magnification": 20_000}
    ),
    "3.1": star_text(
        xyz("Coordinate{}", PICKED / (0.3 * GROUPS[:, None])) | ANGSTROMS | {"OpticsGroup": GROUPS},
        {"OpticsGroup": [2, 1], "ImagePixelSize": [6, 3]},
    ),
    "4": star_text(
        xyz("Coordinate{}", PICKED / 0.25) | TURNED | {"OpticsGroup": 1},
        {"OpticsGroup": 1, "TomoTiltSeriesPixelSize": 2.5, "ImagePixelSize": 10},
    ),
    "5": "data_general\n\n_rlnTomoSubTomosAre2DStacks 1\n"
    + star_text(
        xyz("CenteredCoordinate{}Angst", CENTRED) | TURNED | {"OpticsGroup": 1},
        {"OpticsGroup": 1, "TomoTiltSeriesPixelSize": 2.5},
    ).replace("\n", "\r\n"),
}


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    places = ORIGIN + VOXEL * np.mgrid[*map(slice, COUNTS)].T
    voxels = (abs(np.linalg.norm(places - MIDDLE, axis=-1) - 26) < 2.2).astype(np.int8)
    case = mesh_case(
        file=str(save_mrc(tmp_path_factory.mktemp("b") / "a.mrc", voxels, VOXEL, ORIGIN))
    )
    return case, set_up(case).surface


def with_list(case, folder, text, **keys):
    (folder / "a.star").write_text(text)
    sources = [{"file": str(folder / "a.star"), "width": "12 nm", "rate": "600 / s"} | keys]
    protons = {"diffusivity": "1e7 nm^2/s", "baseline": "0 / nm^2", "sources": sources}
    return with_values(case, {"protons": protons, "time": {"duration": "1 ms", "step": "1 ms"}})


@pytest.fixture
def read(ball, tmp_path):
    def read(text, geometry=None, **keys):
        case, warnings = with_list(geometry or ball[0], tmp_path, text, **keys), []
        *found, _ = particles_on(
            ball[1], None, case.protons.sources[0], case.geometry, "case: k", warnings
        )
        return *found, " ".join(warnings)

    return read


@pytest.mark.parametrize("version", FILES)
def test_each_version_gives_the_same_places(version, read):
    places, figures, warnings = read(FILES[version])
    assert places == pytest.approx(HEADS, abs=1e-6) and not warnings
    for key in "median", "90_percent", "max":
        assert figures[f"distance_{key}_nm"] == pytest.approx(10, abs=0.15)


def test_a_mesh_in_pixels_lends_them_to_the_list(read):
    text = star_text(xyz("Coordinate{}", HEADS / 1.244))
    places, figures, _ = read(text, mesh_case(sphere(), unit="12.44 Å"))
    assert places == pytest.approx(HEADS) and figures["pixel_size_nm"] == pytest.approx(1.244)
    with pytest.raises(InputError, match="pixel_size is required"):
        read(text, mesh_case(sphere()))
    with pytest.raises(InputError, match="tomogram_centre is required"):
        read(FILES["5"], mesh_case(sphere()))


@pytest.mark.parametrize("column", ["TomoName", "MicrographName"])
def test_one_tomogram_is_chosen(column, read):
    names = np.where(GROUPS == 1, "tilts/TS_01.mrc", "001")
    text = star_text(xyz("Coordinate{}", (HEADS - ORIGIN) / VOXEL) | {column: names})
    assert read(text, tomogram="TS_01")[0] == pytest.approx(HEADS[::2])
    assert read(text, tomogram="001")[0] == pytest.approx(HEADS[1::2])
    for keys in {}, {"tomogram": "TS_02"}:
        with pytest.raises(
            InputError, match=r"k.tomogram .* '001' \(30\), 'tilts/TS_01.mrc' \(30\)"
        ):
            read(text, **keys)


@pytest.mark.parametrize(
    ("pixels", "hint"),
    [
        ((HEADS - ORIGIN) / VOXEL / 2, "multiplied by 2"),
        ((HEADS - ORIGIN) / VOXEL * 4, "divided by 4"),
        ((HEADS - ORIGIN) / VOXEL * [1, -1, 1] + [0, 80, 0], "y mirrored"),
        ((HEADS - ORIGIN)[:, [1, 0, 2]] / VOXEL, "x and y swapped"),
    ],
)
def test_a_wrong_scale_or_frame_is_named(pixels, hint, read):
    warnings = read(star_text(xyz("Coordinate{}", pixels)), max_distance="1 um")[2]
    assert "wrong scale or frame" in warnings and hint in warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "one table of particles"),
        ("x,y,z\n1,2,3\n", "one table of particles"),
        (star_text({"CoordinateX": 1, "CoordinateY": 2}), "no rlnCoordinateZ"),
        (star_text(xyz("Coordinate{}", [[1, 2, 3], [1, "nan", 3]])), "particle 2 has no number"),
        (FILES["voxels"].rstrip().rpartition(" ")[0], "particle 60 has no number"),
        (2 * FILES["voxels"], "one name"),
        (star_text(xyz("Coordinate{}", [[900, 2, 3]])), "None is on the part.*max_distance"),
    ],
)
def test_a_bad_list_is_refused(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_run_reports_its_particles_and_leaves_out_the_far_ones(ball, tmp_path):
    strays = MIDDLE + np.outer(np.arange(50, 65), [0, 0, -1])
    text = star_text(xyz("Coordinate{}", (np.vstack([HEADS, strays]) - ORIGIN) / VOXEL))
    case = with_list(ball[0], tmp_path, text)
    result = simulate(case)
    figures = result.summary["particles"]["protons.sources.0"]
    distances = np.append(np.full(60, 10), np.arange(24, 39))
    assert (figures["listed"], figures["kept"]) == (75, 60)
    found = [figures[f"distance_{key}_nm"] for key in ("median", "90_percent", "max")]
    assert found == pytest.approx(np.quantile(distances, [0.5, 0.9, 1]).tolist(), abs=VOXEL / 4)
    assert any("15 of 75 particles" in warning for warning in result.summary["warnings"])
    assert result.frames[-1].fields["h_per_nm2"].mean() == pytest.approx(
        0.6 / (4 * np.pi * 26**2), rel=0.01
    )
    assert dict(preview(case).values)["particles of protons.sources.0"].startswith("60 of 75")


def stacked(folder, gap, pieces):
    """Heads 12 nm above the smaller of two balls, facing the larger one across that gap."""
    small, large = sphere(30, 500), sphere(40, 500)
    mesh = joined(small, (np.add(large[0], [0, 0, 70 + gap]), large[1]))
    heads = [[0, 0, 42], [3, 0, 41.9], [0, -3, 41.9], [0, 0, 70 + gap + 52]]
    text = star_text(xyz("Coordinate{}", heads))
    return set_up(with_list(mesh_case(mesh, 6, pieces=pieces), folder, text, pixel_size="1 nm"))


def test_a_particle_counts_on_its_own_sheet_alone(tmp_path):
    both = stacked(tmp_path, 30, "all")
    totals = both.distributions.by_piece("protons.sources", both.surface)
    assert sorted(totals) == pytest.approx([150, 450]) and not both.warnings
    larger = stacked(tmp_path, 30, [1])
    assert larger.distributions.particles["protons.sources.0"]["kept"] == 1
    assert "3 on parts that were not kept" in larger.warnings[0]


def test_particles_half_way_between_two_sheets_earn_a_warning(tmp_path):
    assert "3 of 4 particles lie about half-way" in stacked(tmp_path, 25, "all").warnings[0]


def test_a_unit_that_is_a_length_also_serves_tables(tmp_path):
    (tmp_path / "list.csv").write_text("x,y,z\n0,0,10\n")
    (tmp_path / "profile.csv").write_text("z,r\n0,5\n10,5\n20,5\n")
    case = with_list(
        mesh_case(sphere(10), 6, unit="2 nm"), tmp_path, "", file=tmp_path / "list.csv"
    )
    problem = set_up(case)
    peak = problem.surface.points[problem.distributions.attached.at_nodes[:, 0].argmax()]
    assert peak[2] == pytest.approx(20, abs=0.3)
    geometry = {"kind": "mesh", "file": tmp_path / "profile.csv", "unit": "2 nm"}
    tube = with_values(mesh_case(sphere()), {"geometry": geometry, "model.domain": "axisymmetric"})
    assert set_up(tube).surface.points.max(axis=0) == pytest.approx([10, 40])
