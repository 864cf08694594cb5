"""A file's labels reach a run unchanged, and what is left out is said."""

import meshio
import numpy as np
import pytest
from rough_meshes import box, imported, mesh_case, tube

import fem_crista as fc
from fem_crista.analysis.meshes import files, report
from fem_crista.analysis.meshes.survey import survey_mesh
from fem_crista.errors import InputError
from fem_crista.importing.cleaning.steps import clean
from fem_crista.mesh.surface import sample
from fem_crista.results.folder import claim

POINTS, FACES = tube(around=16, rings=31, length=90)
# A label holds up to half-way to the next ring, so the borders are at 28.5 and 58.5 nm.
THIRDS = np.minimum((POINTS[:, 2] + 1e-9) // 30, 2).astype(int)


def saved(folder, point_data, cell_data=None, points=POINTS, faces=FACES):
    cell_data = {name: [values] for name, values in (cell_data or {}).items()}
    meshio.Mesh(points, [("triangle", faces)], point_data, cell_data).write(folder / "a.vtu")
    return str(folder / "a.vtu")


def summary(file, source, sink, **geometry):
    tables = {
        "geometry": {"kind": "mesh", "file": file, "unit": "nm"} | geometry,
        "model": {"mechanics": "rigid"},
        "time": {"steady": True},
        "protons": {
            "diffusivity": "1e6 nm^2/s",
            "sources": [source | {"rate": "1000/s"}],
            "sinks": [sink | {"rate": "1e4 nm^2/s"}],
        },
    }
    return fc.simulate(fc.make_case(tables)).summary


def test_labels_at_points_give_the_closed_form(tmp_path):
    file = saved(tmp_path, {"label": np.array([1, 3, 2])[THIRDS]})
    found = summary(file, {"region": 1}, {"region": 2}, region_field="label")
    # A cosh over the sink, a line over the middle, and a parabola over the source.
    girth, diffusivity, sink = 20 * np.pi, 1e6, 31.5
    decay, slope = np.sqrt(1e4 / (girth * sink * diffusivity)), 1000 / (girth * diffusivity)
    rise = slope * (np.tanh(decay * sink / 2) / decay + 30 + 28.5 / 2)
    assert found["h_max_per_nm2"] - found["h_min_per_nm2"] == pytest.approx(rise, rel=2e-3)
    assert not found["warnings"]


@pytest.mark.parametrize(
    "options", [{}, {"smoothing": "3 nm", "crop": box((-20, -20, 10), (20, 20, 80))}]
)
def test_no_numbering_of_labels_or_points_changes_a_region(tmp_path, options):
    shuffled = np.random.default_rng(0).permutation(len(POINTS))
    shares = []
    for labels, order in ([1, 2, 3], np.sort(shuffled)), ([2**60, -5, 2**60 + 1], shuffled):
        data = {"label": np.array(labels)[THIRDS[order]]}
        file = saved(tmp_path, data, None, POINTS[order], np.argsort(order)[FACES])
        surface = imported(file=file, region_field="label", size=5, **options).surface
        assert set(surface.regions) == set(map(str, labels))
        shares.append(np.array([surface.regions[str(label)] for label in labels]))
    assert shares[0] == pytest.approx(shares[1])
    lengths = np.array([28.5, 30, 31.5]) - np.array([10, 0, 10]) * bool(options)
    areas = shares[0] @ sample(surface).areas.sum(axis=1)
    assert areas == pytest.approx(20 * np.pi * lengths, rel=5e-3)


def test_the_repaired_surface_holds_only_the_labels_of_the_file(tmp_path):
    file = saved(tmp_path, {"label": np.array([1, 9, 2])[THIRDS]}, faces=np.delete(FACES, 300, 0))
    case = mesh_case(file=file, size=8, holes="fill", crop=box((-20, -20, 0), (20, 20, 58.4)))
    with claim(tmp_path / "out", force=False) as out:
        files.write_report(survey_mesh(case, has_unit=True), out)
    assert set(meshio.read(tmp_path / "out/repaired.vtu").point_data["label"]) == {1, 9}


def test_the_report_names_every_field_that_is_left_out(tmp_path):
    vectors = {f"vector {width}": np.ones((len(POINTS), width)) for width in range(2, 30)}
    case = mesh_case(file=saved(tmp_path, vectors), size=8)
    found = survey_mesh(case, has_unit=True)
    for width in range(2, 30):
        line = f"Left out 'vector {width}': {width} components"
        assert line in report.report_text(found)
        assert any(note.startswith(line) for note in report.report_data(found)["notes"])


@pytest.mark.parametrize(
    ("source", "geometry", "key"),
    [
        ({"field": "flow"}, {}, "protons.sources.0.field"),
        ({"region": 1}, {"region_field": "Flow"}, "geometry.region_field"),
    ],
)
def test_a_run_that_needs_a_field_that_was_left_out_is_told_why(tmp_path, source, geometry, key):
    file = saved(tmp_path, {"flow": POINTS, "z": POINTS[:, 2]})
    with pytest.raises(InputError, match=rf"a\.vtu: {key}: 'flow' was left out: 3 comp.*'z'"):
        summary(file, source, {"field": "z"}, **geometry)


def test_a_doubt_about_a_field_is_a_warning_only_where_it_is_used(tmp_path):
    file = saved(tmp_path, {"both": THIRDS, "z": POINTS[:, 2]}, {"both": np.ones(len(FACES))})
    doubt = "Both the cells and the points have a field 'both'"
    (warning,) = summary(file, {"field": "both"}, {"field": "z"})["warnings"]
    assert doubt in warning
    assert doubt in imported(file=file, size=8, region_field="both").warnings[0]
    unused = imported(file=file, size=8)
    assert not unused.warnings
    assert any(doubt in note for note in unused.notes)


CORNERS = "0 0 0{0}\n1 0 0{0}\n0 1 0{0}\n"
PLY = "ply\nformat ascii 1.0\nelement vertex 3\n" + "".join(f"property float {x}\n" for x in "xyz")
EXTRAS = {
    "a.off": (f"COFF\n3 1 0\n{CORNERS.format(' 1 0 0 1')}3 0 1 2 7\n", ["a vertex", "a face"]),
    "a.obj": (
        "v 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\ng empty\ng full\nf 1/1 2/1 3/1\nl 1 2\n",
        ["'texture coordinates'", "'lines'", "'empty'"],
    ),
    "a.ply": (
        f"{PLY}element face 1\nproperty list uchar int vertex_indices\n"
        "property list uchar float texcoord\nelement edge 1\nproperty int crease\nend_header\n"
        f"{CORNERS.format('')}3 0 1 2 2 0.5 0.5\n1\n",
        ["'texcoord': a list", "'crease': the element 'edge'"],
    ),
}


@pytest.mark.parametrize("name", EXTRAS)
def test_the_extras_of_the_simple_formats_are_named(tmp_path, name):
    text, expected = EXTRAS[name]
    (tmp_path / name).write_text(text)
    notes = clean(mesh_case(file=str(tmp_path / name)).geometry).notes
    left_out = " ".join(note for note in notes if note.startswith("Left out"))
    assert [words for words in expected if words not in left_out] == []


HEIGHTS = POINTS[FACES, 2].mean(axis=1)


def test_a_face_that_is_repeated_under_two_labels_is_in_both_regions(tmp_path):
    low, high = FACES[HEIGHTS < 60], FACES[HEIGHTS > 30]
    labels = {"label": np.repeat([1, 3], [len(low), len(high)])}
    file = saved(tmp_path, {}, labels, faces=np.vstack([low, high]))
    surface = imported(file=file, region_field="label", size=5).surface
    for name in "1", "3":
        area = surface.regions[name] @ sample(surface).areas.sum(axis=1)
        assert area == pytest.approx(20 * np.pi * 60, rel=5e-3)
    found = summary(file, {"field": "label"}, {"field": "label"})
    assert "Repeated faces differ in 'label'" in found["warnings"][0]


def test_ghost_cells_are_no_membrane(tmp_path):
    """Each half of a parallel file has its own points, and a layer of the other's cells."""
    low, high = HEIGHTS < 48, HEIGHTS > 42
    faces = np.vstack([FACES[low], FACES[high] + len(POINTS)])
    ghosts = {"vtkGhostType": np.append(HEIGHTS[low] > 45, HEIGHTS[high] < 45).astype(np.uint8)}
    surface = imported(file=saved(tmp_path, {}, ghosts, np.vstack([POINTS] * 2), faces)).surface
    assert sample(surface).areas.sum() == pytest.approx(20 * np.pi * 90, rel=2e-3)


def test_a_case_names_a_region_by_its_whole_number(tmp_path):
    large, small = ({"label": np.array([1, 0, 2])[THIRDS] + offset} for offset in (2**53, 0))
    found = [
        summary(saved(tmp_path, data), {"region": n + 1}, {"region": n + 2}, region_field="label")
        for data, n in ((large, 2**53), (small, 0))
    ]
    assert found[0]["h_max_per_nm2"] == pytest.approx(found[1]["h_max_per_nm2"], rel=1e-9)


@pytest.mark.parametrize(("height", "stray"), [(55, False), (63, True), (88, True)])
def test_a_protein_on_a_part_that_was_cut_away_earns_a_warning(tmp_path, height, stray):
    spot = {"point": ["0 nm", "10 nm", f"{height} nm"], "width": "8 nm"}
    crop, sink = box((-20, -20, 0), (20, 20, 60)), {"position": "0 nm", "width": "15 nm"}
    warnings = summary(saved(tmp_path, {}), spot, sink, crop=crop)["warnings"]
    assert any("1 of 1 points lie off the part that was kept" in w for w in warnings) == stray


@pytest.mark.parametrize("storage", ["HDF", "Binary"])
@pytest.mark.parametrize("key", ["geometry.file", "protons.diffusivity"])
def test_a_sweep_does_not_resume_on_other_data(tmp_path, storage, key):
    def write(density):
        mesh = meshio.Mesh(POINTS, [("triangle", FACES)], {"density": density})
        mesh.write(tmp_path / "a.xdmf", data_format=storage)

    write(POINTS[:, 2])
    place = {"field": "density"}
    protons = {
        "diffusivity": "1e6 nm^2/s",
        "sources": [place | {"rate": "1/s"}],
        "prescribed": None,
    }
    protons["sinks"] = [place | {"rate": "1e4 nm^2/s"}]
    case = fc.with_values(mesh_case(file=str(tmp_path / "a.xdmf"), size=10), {"protons": protons})
    vary = {key: [tmp_path / "a.xdmf" if "file" in key else "1e6 nm^2/s"]}
    fc.sweep(case, vary, tmp_path / "out")
    write(90 - POINTS[:, 2])
    with pytest.raises(InputError, match="holds another sweep"):
        fc.sweep(case, vary, tmp_path / "out", resume=True)
