"""An array of labels stands in for a segmentation file, and a run keeps it beside its case."""

import pickle
import tracemalloc

import numpy as np
import pytest
from rough_meshes import mesh_case

from fem_crista import InputError, inspect_mesh, load_case, run, with_values
from fem_crista.importing.segmentations.extraction import extract
from fem_crista.results.input_files import input_files

MIDDLE = np.array([14.3, 13.6, 12.4])  # x, y, z in voxels
BALL = abs(np.linalg.norm(np.mgrid[:30, :28, :26].T - MIDDLE, axis=-1) - 9) < 1.5


def test_the_axes_are_z_y_x_and_later_painting_changes_nothing():
    labels = np.asfortranarray(7 * BALL, np.uint16)
    case = mesh_case(voxels=labels, voxel_size="1.5 nm", label=7)
    labels[:] = 0
    radii = np.linalg.norm(extract(case.geometry).mesh.points - 1.5 * MIDDLE, axis=1)
    assert radii == pytest.approx(13.5, abs=0.35)
    assert pickle.loads(pickle.dumps(case)) == case != with_values(case, {"geometry.voxels": BALL})


@pytest.mark.extended
def test_inspect_mesh_takes_an_array():
    found = inspect_mesh(BALL, voxel_size="1.5 nm", size="6 nm")
    assert found["pieces"][0]["area_nm2"] == pytest.approx(4 * np.pi * 13.5**2, rel=0.02)


def test_a_large_array_is_not_copied_whole():
    labels = np.zeros((200, 200, 200), np.uint8)
    mesh_case(voxels=BALL, voxel_size="1 nm")
    tracemalloc.start()
    mesh_case(voxels=labels, voxel_size="1 nm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < labels.nbytes / 4


@pytest.mark.parametrize(
    ("voxels", "keys", "cause"),
    [
        (BALL, {"voxel_size": None}, "voxel_size: is required with voxels"),
        (BALL[0], {}, "holds 28 × 30 values"),
        (BALL.tolist(), {}, "not a list"),
        (BALL * 1j, {}, "complex"),
        (BALL / 3, {}, "geometry.voxels: this is a greyscale"),
        (BALL, {"label": 2}, "geometry.voxels: geometry.label: there is no label 2"),
    ],
)
def test_an_array_that_is_no_segmentation_is_refused(voxels, keys, cause):
    with pytest.raises(InputError, match=cause):
        inspect_mesh(voxels, **{"voxel_size": "1.5 nm"} | keys)


def test_a_run_stores_its_arrays_and_resumes_from_its_own_case(tmp_path):
    head = {"points": [1.5 * MIDDLE + [0, 0, 20]], "orientations": [np.eye(3)]}
    source = head | {"width": "9 nm", "rate": "600 / s"}
    protons = {"diffusivity": "1e7 nm^2/s", "baseline": "0 / nm^2", "sources": [source]}
    case = with_values(
        mesh_case(voxels=BALL, voxel_size="1.5 nm", size=6),
        {"protons": protons, "time": {"duration": "2 ms", "step": "1 ms"}},
    )

    def stop(step):
        if step.index == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(case, tmp_path / "a", progress=stop)
    folder = (tmp_path / "a").rename(tmp_path / "b")
    assert np.array_equal(np.load(folder / "case_voxels.npz")["voxels"], BALL)
    stored = load_case(folder / "case.toml")
    assert folder / "case_voxels.npz" in input_files(stored)
    with pytest.raises(InputError, match=r"changed since it began: geometry\.voxels"):
        run(with_values(case, {"geometry.voxels": BALL[::-1]}), folder, resume=True)
    steps = []
    summary = run(stored, folder, resume=True, progress=lambda step: steps.append(step.index))
    assert summary["status"] == "done" and 0 not in steps
    assert summary["particles"]["protons.sources.0"]["distance_max_nm"] == pytest.approx(6.5, 0.05)
    (folder / "case_voxels.npz").write_bytes(b"PK")
    with pytest.raises(InputError, match=r"geometry\.voxels: .*case_voxels\.npz is damaged"):
        load_case(folder / "case.toml")
