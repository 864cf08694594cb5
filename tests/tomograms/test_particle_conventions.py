"""The lists of each program put particles at the same known places, or are refused with the cause.

The places are heads 12 nm above a part of a ball that is off the middle of its box. The files are
written by the formulas in each program's source.
"""

import numpy as np
import pytest
from rough_meshes import mesh_case, sphere
from voxel_shapes import pointing, save_mrc, star_text, xyz

from fem_crista import InputError, with_values
from fem_crista.configuration.particles.selection import particles_on
from fem_crista.importing.particle_lists import particle_list
from fem_crista.problem.setup import set_up

COUNTS, VOXEL, MIDDLE, RADIUS = np.array([64, 60, 56]), 1.5, np.array([55, 40, 48]), 20
UPS = sphere(1, 60)[0][:24] @ np.array([[2, 3, 6], [3, -6, 2], [6, 2, -3]]) / 7
HEADS = MIDDLE + (RADIUS + 12) * UPS
CUT = np.array([6, 3, 4])  # voxels
RESCALED = r'pixel_size = "1.5 nm".*with rescaling'
TOMOSTAR = {"MicrographName": "TS_01.tomostar"}


def pixels(size, optics=None, **columns):
    group = {"OpticsGroup": 1} if optics else {}
    columns = xyz("Coordinate{}", HEADS / size) | pointing(UPS) | columns | group
    return star_text(columns, optics and group | optics)


def of_m():
    """Two times, either side of the place."""
    columns = xyz("Coordinate{}1", 10 * HEADS + 7) | xyz("Coordinate{}2", 10 * HEADS - 7)
    columns |= {f"{name}1": angles for name, angles in pointing(UPS).items()}
    return star_text(columns | {"SourceName": "TS_01.tomostar"}).replace("_rln", "_wrp")


def of_stopgap():
    """With a row for each of two classes. Rz(ψ) Rx(θ) turns z into (sψ sθ, −cψ sθ, cθ)."""
    whole = np.round(places := HEADS / VOXEL + 1)
    columns = {"tomo_num": 3, "subtomo_num": np.arange(24), "score": 0.4, "phi": 70}
    columns |= xyz("orig_{}", whole) | xyz("{}_shift", places - whole)
    columns |= {"psi": np.degrees(np.arctan2(UPS[:, 0], -UPS[:, 1]))}
    columns |= {"the": np.degrees(np.arccos(UPS[:, 2]))}
    worse = star_text(columns | {"score": 0.1, "X_shift": 4}).replace("_rln", "_").lower()
    return worse + star_text(columns).split("\n_")[-1].partition("\n")[2]


FILES = {
    "Warp": pixels(0.25, {"MicrographPixelSize": 2.25, "ImagePixelSize": 2.5}, **TOMOSTAR),
    "Warp's 2D export": pixels(
        0.4, {"TomoTiltSeriesPixelSize": 1, "ImagePixelSize": 4}, TomoName="TS_01.tomostar"
    ),
    "Warp's fractions": pixels(COUNTS * VOXEL, **TOMOSTAR),
    "pytom": pixels(1.4, DetectorPixelSize=14.0),
    "RELION 3.1, rescaled": pixels(1.5, {"MicrographOriginalPixelSize": 15, "ImagePixelSize": 30}),
    "RELION 3.1, binned": pixels(0.6, {"MicrographOriginalPixelSize": 1.5, "ImagePixelSize": 6}),
    "M": of_m(),
    "STOPGAP": of_stopgap(),
}


@pytest.fixture(scope="module")
def balls(tmp_path_factory):
    """The whole tomogram's label, a box that was cut out of it, and their surface."""
    folder, places = tmp_path_factory.mktemp("b"), VOXEL * np.mgrid[*map(slice, COUNTS)].T
    voxels = (abs(np.linalg.norm(places - MIDDLE, axis=-1) - RADIUS) < 2.2).astype(np.int8)
    box = voxels[CUT[2] :, CUT[1] :, CUT[0] :].copy()
    files = {
        "whole": save_mrc(folder / "a.mrc", voxels, VOXEL),
        "box": save_mrc(folder / "b.mrc", box, VOXEL, CUT * VOXEL),
        "resampled": save_mrc(folder / "c.mrc", voxels[::2].copy(), (VOXEL, VOXEL, 2 * VOXEL)),
    }
    cases = {name: mesh_case(file=str(path)) for name, path in files.items()}
    return cases, set_up(cases["whole"]).surface


@pytest.fixture
def entry(balls, tmp_path):
    def entry(text, label="whole", **keys):
        (tmp_path / "a.star").write_text(text)
        sinks = [{"file": tmp_path / "a.star", "width": "9 nm", "rate": "1e6 nm^2/s"} | keys]
        protons = {"diffusivity": "1e7 nm^2/s", "baseline": "0 / nm^2", "sinks": sinks}
        case = with_values(balls[0][label], {"protons": protons})
        return case.protons.sinks[0], case.geometry, "case: k"

    return entry


@pytest.fixture
def read(balls, entry):
    def read(text, label="whole", **keys):
        warnings = []
        *found, _ = particles_on(balls[1], None, *entry(text, label, **keys), warnings)
        return *found, " ".join(warnings)

    return read


@pytest.mark.parametrize("program", FILES)
def test_each_program_gives_the_same_places_and_directions(program, read, entry):
    places, figures, warnings = read(FILES[program])
    assert places == pytest.approx(HEADS, abs=1e-6) and not warnings
    assert figures["reference_axis"] == "z" and figures["not_on_closest"] == 0
    assert particle_list(*entry(FILES[program])).rotations[..., 2] == pytest.approx(UPS)


@pytest.mark.parametrize("names", [("grid#1", "grid#2"), ("data_1/TS", "data_2/TS")])
def test_a_name_is_no_comment_and_no_block(names, read):
    text = star_text({"TomoName": np.repeat(names, 12)} | xyz("Coordinate{}", HEADS / VOXEL))
    text = text.replace("\n" + names[1], " # a comment\n" + names[1])
    with pytest.raises(InputError, match=rf"required.*'{names[0]}' \(12\), '{names[1]}' \(12\)"):
        read(text)
    assert read(text, tomogram=names[1])[0] == pytest.approx(HEADS[12:])


def test_a_row_that_lacks_a_value_is_refused(read):
    head, _, last = pixels(VOXEL, Score=1.0).rstrip().rpartition("\n")
    with pytest.raises(InputError, match="particle 24 has no number or name for 1 of its 7"):
        read(f"{head}\n{last.partition(' ')[2]}\n")


def test_the_list_of_a_whole_tomogram_needs_its_origin_on_a_box(read):
    far = np.random.default_rng(0).uniform(150, 900, (200, 3))
    text = star_text(xyz("Coordinate{}", np.vstack([HEADS, far]) / VOXEL))
    with pytest.raises(
        InputError, match=r'origin is required.*cut out.*\["0 nm", "0 nm", "0 nm"\]'
    ):
        read(text, "box")
    places, _, warnings = read(text, "box", tomogram_origin=["0 nm"] * 3)
    assert places == pytest.approx(HEADS) and "wrong" not in warnings
    own = star_text(xyz("Coordinate{}", HEADS / VOXEL - CUT))
    assert read(own, "box")[0] == pytest.approx(HEADS)


def test_a_list_that_fits_from_either_zero_counts_from_the_box_as_a_guess(read):
    """Two heads on the great circle across the cut are as high from either zero."""
    across = np.cross(CUT, np.eye(3)[:2])
    heads = MIDDLE + CUT * VOXEL / 2 + 30 * across / np.linalg.norm(across, axis=1, keepdims=True)
    places, _, warnings = read(star_text(xyz("Coordinate{}", heads / VOXEL - CUT)), "box")
    assert places == pytest.approx(heads)
    assert "tomogram_origin: " in warnings and "which is a guess" in warnings


@pytest.mark.parametrize("margin", [0, 8])
def test_a_centred_list_needs_the_tomograms_centre_on_a_box(margin, read):
    centre = (COUNTS + margin) * VOXEL / 2 + [margin, -margin, 0]
    text = star_text(xyz("CenteredCoordinate{}Angst", 10 * (HEADS - centre)))
    with pytest.raises(InputError, match=r"tomogram_centre is required.*cut out"):
        read(text, "box")
    assert read(text, "box", tomogram_centre=[f"{x} nm" for x in centre])[0] == pytest.approx(HEADS)


@pytest.mark.parametrize("size", [[1.5, 1.5, 1.5], [1.5, 1.5, 3]])
def test_unequal_voxels_may_or_may_not_be_the_lists_pixels(size, read):
    assert read(pixels(np.array(size)), "resampled")[0] == pytest.approx(HEADS)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (pixels(0.1), r'in Å \(pixel_size = "0.1 nm"\)'),
        (pixels(1.0), r'in nm \(pixel_size = "1 nm"\)'),
        (pixels(1.5, {"ImagePixelSize": 24}), RESCALED),
        (pixels(1.5, {"ImagePixelSize": 16}), RESCALED),
        (pixels(1.5, DetectorPixelSize=30, Magnification=1e4), RESCALED),
    ],
)
def test_a_list_in_another_unit_is_refused_with_that_unit(text, remedy, read):
    with pytest.raises(InputError, match=remedy):
        read(text)


@pytest.mark.parametrize("seed", range(6))
def test_no_remedy_is_named_for_a_mistake_that_is_none_of_the_usual(seed, read):
    random = np.random.default_rng(seed)
    scale = [1, 1, 1 / 7, 7, 0.37, 23][seed]
    wrong = (HEADS + random.normal(0, 20, 3) * (scale == 1)) * scale / VOXEL
    try:
        message = read(star_text(xyz("Coordinate{}", wrong)))[2]
    except InputError as error:
        message = str(error)
    assert "wrong" in message and "would lie 1" not in message and "With its" not in message
