"""Every way to store one label gives one surface, and a doubtful file gives none."""

import gzip
import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image
from rough_meshes import mesh_case
from voxel_shapes import Shape, label, save_mrc

from fem_crista import InputError
from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.segmentations.labels import labelled_voxels
from fem_crista.importing.segmentations.volume_files import open_volume

SIZE, CENTRE = (1.2, 1.4, 1.7), np.array([19, 22, 31])
GIVEN = {"voxel_size": [f"{length} nm" for length in SIZE]}
EGG = Shape(
    lambda x: np.linalg.norm((x - CENTRE) / [1, 1.1, 1.4], axis=-1) - 12,
    -np.divide(SIZE, 2),
    (40, 45, 60),
    0,
    0,
    0,
)
VOXELS = label(EGG, SIZE)[0]


def points(path, **geometry):
    found = clean(mesh_case(file=str(path), **geometry).geometry)
    return found.centre + found.mesh.points


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return points(save_mrc(tmp_path_factory.mktemp("plain") / "a.mrc", VOXELS, SIZE))


def test_a_voxels_centre_is_at_its_indices_times_its_size(plain):
    assert (plain.min(axis=0) + plain.max(axis=0)) / 2 == pytest.approx(CENTRE, abs=0.3)
    assert np.ptp(plain, axis=0) == pytest.approx([24, 26.4, 33.6], abs=0.6)


def permuted(path):
    sampling = dict(zip(["mx", "my", "mz"], VOXELS.shape[::-1], strict=True))
    cell = tuple(10 * np.multiply(SIZE, VOXELS.shape[::-1]))
    order = {"maps": 1, "mapr": 3, "mapc": 2}
    save_mrc(path, VOXELS.transpose(2, 0, 1).copy(), cella=cell, **sampling, **order)


def page_by_page(path):
    with tifffile.TiffWriter(path) as file:
        for page in VOXELS:
            file.write(page, compression="zlib")


def with_lzw(path):
    first, *others = map(Image.fromarray, VOXELS.astype("u1"))
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")


def patched(offset, data):
    def write(path):
        raw = bytearray(save_mrc(path, VOXELS, SIZE).read_bytes())
        raw[offset : offset + len(data)] = data
        path.write_bytes(raw)

    return write


def extended_header(path):
    patched(92, np.int32(128).tobytes())(path)
    raw = path.read_bytes()
    path.write_bytes(raw[:1024] + b"\1" * 128 + raw[1024:])


def by_imod(path, voxels, flags, **header):
    raw = bytearray(save_mrc(path, voxels, SIZE, **header).read_bytes())
    raw[152:160] = np.int32([1146047817, flags]).tobytes()
    path.write_bytes(raw)
    return path


def shifted_bytes(value):
    return lambda path: by_imod(path, (value * VOXELS.astype("i2") - 128).astype("i1"), 5)


def four_bits(path):
    """Rows of an odd length end in half a byte of padding."""
    header = bytearray(save_mrc(path, VOXELS, SIZE).read_bytes()[:1024])
    header[12:16] = np.int32(101).tobytes()
    even = np.pad(9 * VOXELS.astype("u1"), [(0, 0), (0, 0), (0, VOXELS.shape[2] % 2)])
    path.write_bytes(header + (even[..., ::2] + 16 * even[..., 1::2]).tobytes())


def among_instances(gap):
    """Beside 12,000 cubes with a label each."""
    cubes = np.arange(2, 12_002, dtype="u2").reshape(2, 60, 100)
    cubes = np.kron(cubes, np.pad(np.ones((3, 3, 3), "u2"), (0, gap)))
    box = np.zeros((len(VOXELS), 300, 400), "u2")
    box[:, : VOXELS.shape[1], : VOXELS.shape[2]] = VOXELS
    box[: len(cubes), -cubes.shape[1] :, : cubes.shape[2]] = cubes
    return box


IMAGEJ = {"imagej": True, "resolution": (1e3 / 1.2, 1e3 / 1.4)}
IMAGEJ["metadata"] = {"spacing": 1.7e-3, "unit": "\\u00B5m", "axes": "ZYX"}
OME = {f"PhysicalSize{axis}": length for axis, length in zip("XYZ", SIZE, strict=True)}
OME |= {f"{key}Unit": "nm" for key in OME} | {"axes": "ZYX"}
WRITERS = {
    "a.mrc.gz": (lambda path: save_mrc(path, VOXELS, SIZE), {}),
    "floats.REC": (lambda path: save_mrc(path, VOXELS.astype("f4"), SIZE), {}),
    "big-endian.map": (lambda path: save_mrc(path, VOXELS.astype(">i2"), SIZE), {}),
    "permuted.mrc": (permuted, {}),
    "unsigned.mrc": (lambda path: save_mrc(path, -VOXELS, SIZE, dmin=0), {"label": 255}),
    "two.mrc": (
        lambda path: save_mrc(path, VOXELS * (1 + np.arange(len(VOXELS.T), dtype="i1") % 2), SIZE),
        {"label": [1, 2]},
    ),
    "imod.mrc": (shifted_bytes(1), {}),
    "imod-mask.mrc": (shifted_bytes(255), {"label": 255}),
    "imod-as-stored.mrc": (shifted_bytes(255), {"label": 127}),
    "imod-header-reused.mrc": (lambda path: by_imod(path, VOXELS, 5), {"label": 1}),
    "four-bits.mrc": (four_bits, {"label": 9}),
    "no-stamp.mrc": (patched(208, bytes(8)), GIVEN),
    "extended.mrc": (extended_header, {}),
    "wrong.mrc": (lambda path: save_mrc(path, VOXELS, 3.0), GIVEN),
    "a.tif": (lambda path: tifffile.imwrite(path, VOXELS > 0), GIVEN),
    "pages.tiff": (page_by_page, GIVEN),
    "lzw.tif": (with_lzw, GIVEN),
    "imagej.tif": (lambda path: tifffile.imwrite(path, VOXELS.astype("u1"), **IMAGEJ), {}),
    "a.ome.tif": (lambda path: tifffile.imwrite(path, VOXELS, metadata=OME), {}),
    "xyz.tif": (lambda path: tifffile.imwrite(path, VOXELS.T, metadata={"axes": "XYZ"}), GIVEN),
    "a.npy": (lambda path: np.save(path, VOXELS[None] > 0), GIVEN),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(VOXELS)), GIVEN),
    "a.npz": (lambda path: np.savez_compressed(path, labels=VOXELS), GIVEN),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_file_gives_the_same_surface(name, plain, tmp_path):
    write, keys = WRITERS[name]
    write(tmp_path / name)
    assert points(tmp_path / name, **keys) == pytest.approx(plain, abs=1e-5)


def test_a_transposed_array_gives_the_transposed_surface(plain, tmp_path):
    found = points(save_mrc(tmp_path / "a.mrc", VOXELS.T.copy(), SIZE[::-1]))[:, ::-1]
    assert np.sort(found, axis=0) == pytest.approx(np.sort(plain, axis=0), abs=1e-5)


@pytest.mark.parametrize(
    ("header", "shift"),
    [({"origin": (5, -7, 9)}, [5, -7, 9]), ({"nxstart": 10, "nzstart": -10}, [12, 0, -17])],
)
def test_the_origin_moves_the_surface(header, shift, plain, tmp_path):
    found = points(save_mrc(tmp_path / "a.mrc", VOXELS, SIZE, **header))
    assert found == pytest.approx(plain + shift, abs=1e-4)


@pytest.mark.parametrize(
    ("flags", "version", "sign", "is_doubted"),
    [(0, 0, -1, False), (4, 0, 1, False), (5, 20140, 1, False), (1, 20140, 1, True)],
)
def test_imods_old_sign_of_the_origin_is_heeded(flags, version, sign, is_doubted, tmp_path):
    path = by_imod(tmp_path / "a.mrc", VOXELS, flags, origin=(5, -7, 9), nversion=version)
    with open_volume(path) as volume:
        assert volume.origin == pytest.approx(sign * np.array([5, -7, 9]))
        assert bool(volume.origin_doubt) == is_doubted


def test_imagej_leaves_out_a_spacing_of_one(tmp_path):
    stated = {"imagej": True, "resolution": (1 / 1.25, 1 / 1.25), "metadata": {"unit": "nm"}}
    tifffile.imwrite(tmp_path / "a.tif", VOXELS.astype("u1"), **stated)
    found = clean(mesh_case(file=str(tmp_path / "a.tif")).geometry)
    assert found.segmentation.voxel_size == pytest.approx([1.25, 1.25, 1])
    assert "also its default" in found.warnings[0]


@pytest.mark.parametrize("gap", [0, 1])
def test_a_label_for_each_of_many_objects_is_no_greyscale(gap, tmp_path):
    with open_volume(save_mrc(tmp_path / "a.mrc", among_instances(gap))) as volume:
        assert labelled_voxels(volume, (1,), np.ones(3), "label").count == VOXELS.sum(dtype=int)


def test_a_header_that_is_not_standard_is_doubted(tmp_path):
    patched(208, bytes(8))(tmp_path / "a.mrc")
    assert "voxel_size" in clean(mesh_case(file=str(tmp_path / "a.mrc")).geometry).warnings[0]


def cut_short(write):
    def cut(path):
        write(path)
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])

    return cut


GREY = np.random.default_rng(0).normal(0, 20, VOXELS.shape) + 30 * VOXELS
FAULTS = {
    "angstrom.mrc": (lambda p: save_mrc(p, VOXELS, 0.1), {}, "0.1 nm are implausible.*voxel_size"),
    "long-z.mrc": (lambda p: save_mrc(p, VOXELS, SIZE, mz=1), {}, "implausible.*voxel_size"),
    "no-cell.mrc": (lambda p: save_mrc(p, VOXELS, SIZE, mx=0), {}, "implausible.*voxel_size"),
    "a.tif": (lambda p: tifffile.imwrite(p, VOXELS), {}, "does not say.*voxel_size"),
    "labels.mrc": (
        lambda p: save_mrc(p, np.concatenate([VOXELS, 3 * VOXELS]), 0.1),
        {},
        rf"labels 1 \({VOXELS.sum(dtype=int):,} voxels\), 3 .*geometry.label.*voxel_size",
    ),
    "absent.mrc": (lambda p: save_mrc(p, VOXELS), {"label": 2}, "no label 2. Choose among 1"),
    "grey.mrc": (lambda p: save_mrc(p, GREY.astype("f4"), 0.1), {}, "greyscale"),
    "bytes.mrc": (lambda p: save_mrc(p, GREY.astype("i1")), {"label": 1}, "greyscale"),
    "shorts.mrc": (lambda p: save_mrc(p, (300 * GREY).astype("i2")), {"label": 1}, "greyscale"),
    "colours.mrc": (patched(12, np.int32(16).tobytes()), {}, r"colours \(mode 16\)"),
    "empty.mrc": (lambda p: save_mrc(p, 0 * VOXELS), {}, "nothing is labelled"),
    "dot.npy": (lambda p: np.save(p, np.pad(np.ones((2, 2, 2)), 5)), GIVEN, "gives no surface"),
    "flat.npy": (lambda p: np.save(p, VOXELS[9]), GIVEN, "three dimensions"),
    "objects.npy": (lambda p: np.save(p, VOXELS.astype(object)), GIVEN, "whole numbers"),
    "colours.tif": (lambda p: tifffile.imwrite(p, np.ones((9, 9, 9, 3), "u1")), GIVEN, "colours"),
    "short.mrc": (cut_short(WRITERS["floats.REC"][0]), {}, "ends after"),
    "short.mrc.gz": (cut_short(WRITERS["a.mrc.gz"][0]), {}, "not a valid MRC"),
    "short.tif": (cut_short(page_by_page), GIVEN, "cut short|not a valid TIFF"),
    "text.map.gz": (lambda p: p.write_bytes(gzip.compress(b"text")), {}, "not a valid MRC"),
    "huge.mrc": (patched(0, np.int32([9000, 9000]).tobytes()), {}, "limits"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_doubtful_file_is_refused_with_its_name(name, tmp_path):
    write, keys, message = FAULTS[name]
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: .*({message})"):
        points(tmp_path / name, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit": "1.244 nm"}, "geometry.unit: a segmentation takes voxel_size"),
        ({"label": 0}, "background"),
        ({"outer": 1}, "geometry.outer: needs a geometry.label"),
        ({"voxel_size": ["1 nm", "1 nm"]}, "a length, or three"),
        ({"region_field": "a"}, "region_field: not used"),
    ],
)
def test_keys_that_make_no_sense_are_refused(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mesh_case(file=str(save_mrc(tmp_path / "a.mrc", VOXELS)), **keys)


def test_a_mesh_takes_no_label():
    with pytest.raises(InputError, match=r"unless geometry\.file is a segmentation"):
        mesh_case((np.eye(3), [[0, 1, 2]]), label=1)


def test_the_box_is_never_held_in_memory(tmp_path):
    np.save(tmp_path / "a.npy", box := np.pad(VOXELS.copy(), [(0, 900), (0, 130), (0, 130)]))
    tracemalloc.start()
    with open_volume(tmp_path / "a.npy") as volume:
        voxels = labelled_voxels(volume, None, np.ones(3), "label")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert voxels.count == VOXELS.sum(dtype=int) and peak < box.nbytes / 5
