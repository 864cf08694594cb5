"""OME-Zarr stores put a ball at its known place, count as one input, or are refused with the cause.

The attributes are written as NGFF 0.4 and 0.5 specify them.
"""

import json
import shutil

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from rough_meshes import mesh_case
from voxel_shapes import save_mrc

from fem_crista import InputError, inspect_mesh
from fem_crista.cli.init import command as init
from fem_crista.importing.cleaning.file_triangles import read_outer_membrane
from fem_crista.importing.segmentations import zarr_volumes
from fem_crista.importing.segmentations.extraction import extract
from fem_crista.importing.segmentations.volume_files import open_volume
from fem_crista.results.checkpoint import digest, fingerprint
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files

MIDDLE = np.array([14.3, 13.6, 12.4])  # x, y, z in voxels
RADII = np.linalg.norm(np.mgrid[:30, :28, :26].T - MIDDLE, axis=-1)
BALL = (abs(RADII - 9) < 1.5).astype(np.uint8)


def steps(scale, translation=None):
    found = [{"type": "scale", "scale": scale}]
    return found + [{"type": "translation", "translation": translation}] * bool(translation)


def image(axes="zyx", unit="angstrom", scale=(15, 15, 15), translation=None, **more):
    units = {"unit": unit} if unit else {}
    return {
        "axes": [{"name": name} | (units if name in "xyz" else {}) for name in axes],
        "datasets": [{"path": "0", "coordinateTransformations": steps(scale, translation)}],
    } | more


def bare(path, voxels=BALL, version=2, chunks=16, **options):
    sizes = (chunks,) * voxels.ndim
    layout = {"shape": voxels.shape, "dtype": voxels.dtype, "chunks": sizes}
    zarr.create_array(path, zarr_format=version, **layout, **options)[...] = voxels
    return path


def store(path, metadata=None, voxels=BALL, version=2, **options):
    bare(path / "0", voxels, version, **options)
    metadata = metadata or image()
    if version == 2:
        (path / ".zgroup").write_text('{"zarr_format": 2}')
        (path / ".zattrs").write_text(json.dumps({"multiscales": [{"version": "0.4"} | metadata]}))
    else:
        attributes = {"ome": {"version": "0.5", "multiscales": [metadata]}}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (path / "zarr.json").write_text(json.dumps(group))
    return path


def read(path, **keys):
    return extract(mesh_case(file=path, **keys).geometry)


def assert_ball(mesh, centre, radius):
    assert np.linalg.norm(mesh.points - centre, axis=1) == pytest.approx(radius, abs=0.35)


def frame(path):
    with open_volume(path) as volume:
        return volume.header_voxel_size, volume.first_voxel_centre(volume.header_voxel_size)


def test_the_portal_s_layout_counts_from_the_centre_of_the_first_voxel(tmp_path):
    size, origin = frame(store(tmp_path / "a.zarr", image(scale=[13.48] * 3), chunks=32))
    assert size == pytest.approx(1.348) and not origin.any()


def test_named_axes_and_both_transformations_of_a_label_in_shards(tmp_path):
    both = image("tcxzy", "micrometer", [1, 1, 3, 5, 2], [0, 0, 20, 60, -8])
    both["coordinateTransformations"] = steps([1, 1, 5e-4, 3e-4, 7.5e-4], [0, 0, 0.1, 0.2, 0.3])
    both["datasets"].insert(0, {"path": "1", "coordinateTransformations": steps([1, 1, 6, 10, 4])})
    voxels = BALL.transpose(2, 0, 1)[None, None]
    whole = store(tmp_path / "a.ome.zarr", version=3)
    label = store(whole / "labels" / "inner", both, voxels, 3, chunks=8, shards=(8, 8, 16, 16, 16))
    zarr.create_group(whole / "labels", attributes={"ome": {"labels": ["inner"]}})
    origin = [100 + 0.5 * 20, 300 - 0.75 * 8, 200 + 0.3 * 60]
    assert_ball(read(label).mesh, origin + 1.5 * MIDDLE, 13.5)
    assert frame(label / "0")[1] == pytest.approx(origin)
    for path in whole, whole / "labels":
        with pytest.raises(InputError, match=r"[Nn]ame .*a\.ome\.zarr/labels/inner"):
            inspect_mesh(path)


def test_a_translation_without_a_unit_stays_in_voxels(tmp_path):
    path = store(tmp_path / "a.zarr", image(unit=None, scale=[2, 2, 2], translation=[2, 4, 6]))
    with pytest.raises(InputError, match=r"a\.zarr: it does not say.*geometry\.voxel_size"):
        inspect_mesh(path)
    with open_volume(path) as volume:
        assert volume.first_voxel_centre(np.full(3, 1.5)) == pytest.approx([4.5, 3, 1.5])


def test_a_bare_array_is_read_in_slabs(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_volumes, "_SLAB_BYTES", 5 * BALL[0].size)
    sizes, get = [], zarr.Array.__getitem__
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda *of: sizes.append((slab := get(*of)).size) or slab
    )
    with open_volume(bare(tmp_path / "a.zarr", BALL[None], attributes={"offset": 3})) as volume:
        assert np.array_equal(list(volume.sections), BALL) and volume.axes == (2, 1, 0)
        assert "'offset'" in volume.origin_doubt and max(sizes) == 5 * BALL[0].size
    with open_volume(bare(tmp_path / "b.zarr", BALL.T, 3, dimension_names=list("xyz"))) as volume:
        assert volume.axes == (0, 1, 2)


def warnings(path):
    with open_volume(path) as volume:
        list(volume.sections)
        return volume.reading_warnings


@pytest.mark.parametrize(
    ("version", "chunk"), [(2, "0/1.0.1"), pytest.param(3, "0/c/1/0/1", marks=pytest.mark.extended)]
)
def test_a_lost_chunk_earns_a_warning_and_an_empty_one_does_not(tmp_path, version, chunk):
    path = store(tmp_path / "a.zarr", voxels=np.pad(BALL, (0, 10)), version=version, chunks=12)
    assert not warnings(path)
    (path / chunk).unlink()
    assert f"a.zarr/{chunk}. Zarr reads those as empty" in warnings(path)[0]


REFUSED = {
    "axis 'c' has 2 entries": (image("czyx", scale=[1, 15, 15, 15]), np.stack([BALL, BALL])),
    "axes z, y and x": (image("cyx"), BALL),
    "its array has 3 axes": (image("czyx", scale=[1, 15, 15, 15]), BALL),
    "'unit' of its axis x is 'second'": (image(unit="second"), BALL),
    "must be 3 numbers": (image(scale=[15, 15]), BALL),
    "not positive": (image(scale=[-15, 15, 15]), BALL),
    "only 0.4 and 0.5": (image(version="0.6"), BALL),
    "a scale and then": (image(coordinateTransformations=[{"type": "affine"}]), BALL),
    "must be spelt": (image(coordinate_transformations=steps([2, 2, 2])), BALL),
    "implausible": (image(scale=[1, 1, 1]), BALL),
    "greyscale": (image(), RADII),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_store_that_cannot_be_placed_is_refused(tmp_path, cause):
    with pytest.raises(InputError, match=rf"a\.zarr: .*{cause}"):
        inspect_mesh(store(tmp_path / "a.zarr", *REFUSED[cause], chunks=32))


def test_a_damaged_store_is_refused(tmp_path):
    path = store(tmp_path / "a.zarr")
    for name, content, cause in [
        ("0/0.0.0", "cut", "not a valid Zarr"),
        ("0/.zarray", None, "finest level.*is missing"),
        (".zattrs", "{", r"\.zattrs: it is not valid JSON"),
        (".zattrs", None, "hidden files"),
    ]:
        (path / name).write_text(content) if content else (path / name).unlink()
        with pytest.raises(InputError, match=cause):
            inspect_mesh(path)


def test_a_store_is_known_by_its_content(tmp_path):
    path = store(tmp_path / "a.zarr")
    copy = shutil.copytree(path, tmp_path / "b.zarr")
    (copy / ".DS_Store").write_text("browsed")
    assert fingerprint(mesh_case(file=path)) == fingerprint(mesh_case(file=copy))
    geometry, before = mesh_case(file=copy).geometry, {digest(path), digest(path / "0")}
    assert extract(geometry) is extract(geometry)
    (copy / ".zattrs").write_text((copy / ".zattrs").read_text().replace("15", "16"))
    assert not before & {digest(copy), digest(copy / "0")}
    (copy / "0" / "0.0.0").unlink()
    assert extract(geometry).voxel_size == pytest.approx(1.6)
    assert "no file" in extract(geometry).reading_warnings[0]
    zarr.open_array(path / "0", mode="r+")[0, 0, 0] = 1
    assert digest(path) not in before
    (tmp_path / "abc").write_text("abc")
    assert digest(tmp_path / "abc").startswith("ba7816bf8f01cfea")  # the test vector of FIPS 180


def test_nothing_is_written_into_a_store(tmp_path):
    whole = store(tmp_path / "a.zarr")
    reads = input_files(mesh_case(file=store(whole / "labels" / "inner")))
    (tmp_path / "link").symlink_to(whole)
    before = sorted(whole.rglob("*"))
    for folder in whole, whole / "labels" / "inner" / "out", tmp_path / "link" / "out":
        with pytest.raises(InputError, match="Zarr store"), claim(folder, True, reads=reads):
            pass
    assert "Zarr store" in str(CliRunner().invoke(init, ["-o", str(whole)]).exception)
    assert sorted(whole.rglob("*")) == before


WIDE = (abs(RADII - 11) < 1.2).astype(np.int8)


@pytest.fixture
def outer(tmp_path):
    inner = store(tmp_path / "a.zarr")

    def outer(voxels, size=1.5, origin=(0, 0, 0), **keys):
        mask = save_mrc(tmp_path / "outer.mrc", voxels, size, origin)
        return read_outer_membrane(mesh_case(file=inner, outer=mask, **keys).geometry, 1)

    return outer


def test_the_outer_membrane_is_a_mask_of_its_own(outer):
    assert_ball(outer(WIDE[:, :, 1:].copy(), origin=(1.5, 0, 0)), 1.5 * MIDDLE, 16.5)
    with pytest.raises(InputError, match=r"geometry\.outer: .*Save the outer membrane's label"):
        outer(WIDE + BALL.astype(np.int8))


@pytest.mark.extended
def test_two_masks_must_share_a_frame(outer):
    assert_ball(outer(WIDE, 0.1, voxel_size="1.4 nm"), 1.4 * MIDDLE, 15.4)
    for cause, voxels, keys in [
        ("1.4 nm and not 1.5 nm", WIDE, {"size": 1.4}),
        ("the same size, but its first voxel", WIDE, {"origin": (9, 0, 0)}),
        ("do not overlap", WIDE[1:], {"origin": (90, 0, 0)}),
        ("may be binned", WIDE[::2, ::2, ::2].copy(), {"size": 3, "voxel_size": "1.4 nm"}),
    ]:
        with pytest.raises(InputError, match=rf"outer\.mrc: geometry\.outer: .*{cause}"):
            outer(voxels, **keys)
