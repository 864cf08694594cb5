"""The lists of the CryoET Data Portal, of copick and of a script give the same known places.

The places are heads 12 nm above a ball. The files are written as each program's source does it.
"""

import json

import numpy as np
import pytest
from rough_meshes import mesh_case, sphere
from scipy.spatial.transform import Rotation
from voxel_shapes import save_mrc

from fem_crista import InputError, with_values
from fem_crista.configuration.spots import PlacementContext, spots
from fem_crista.importing.particle_lists import particle_list
from fem_crista.problem.setup import set_up

VOXEL, ORIGIN, MIDDLE = 1.5, np.array([30, 0, -15]), np.array([52, 20.5, 4])
UPS = sphere(1, 60)[0][:24] @ np.array([[2, 3, 6], [3, -6, 2], [6, 2, -3]]) / 7
HEADS = MIDDLE + (14 + 12) * UPS
# The columns are where the reference's x, y and z point. Each particle has its own spin.
_SIDEWAYS = np.cross(UPS, np.random.default_rng(0).normal(size=UPS.shape))
_SIDEWAYS /= np.linalg.norm(_SIDEWAYS, axis=1, keepdims=True)
TURNS = np.stack([_SIDEWAYS, np.cross(UPS, _SIDEWAYS), UPS], axis=2)
SHIFTS = 30 * _SIDEWAYS  # Å


def location(row):
    return {"location": dict(zip("xyz", row.tolist(), strict=True))}


def portal(kind="orientedPoint", size=VOXEL, turns=TURNS):
    lines = []
    for row, turn in zip((HEADS - ORIGIN) / size, turns, strict=True):
        own = {"orientedPoint": {"xyz_rotation_matrix": turn.tolist()}}
        own["instancePoint"] = {"instance_id": 3}
        lines.append(json.dumps({"type": kind} | location(row) | own.get(kind, {})))
    return "a.ndjson", "\n".join(lines) + "\n"


def copick(turns=TURNS, **members):
    points = [
        location(row - shift) | {"transformation_": [*np.c_[turn, shift].tolist(), [0, 0, 0, 1]]}
        for row, turn, shift in zip(10 * (HEADS - ORIGIN), turns, SHIFTS, strict=True)
    ]
    picks = {"run_name": "TS_01", "voxel_spacing": 7.0, "unit": "angstrom", "points": points}
    return "a.json", json.dumps(picks | members)


def edited(file, old, new):
    return file[0], file[1].replace(old, new, 1)


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    places = ORIGIN + VOXEL * np.mgrid[:30, :28, :26].T
    voxels = (abs(np.linalg.norm(places - MIDDLE, axis=-1) - 14) < 2.2).astype(np.int8)
    path = save_mrc(tmp_path_factory.mktemp("b") / "a.mrc", voxels, VOXEL, ORIGIN)
    case = mesh_case(file=str(path), size=6)
    return case, set_up(case).surface


@pytest.fixture
def entry(ball, tmp_path):
    def entry(file, **keys):
        if file:
            keys["file"] = tmp_path / file[0]
            keys["file"].write_text(file[1])
        sinks = [{"width": "9 nm", "rate": "1e6 nm^2/s"} | keys]
        protons = {"diffusivity": "1e7 nm^2/s", "baseline": "0 / nm^2", "sinks": sinks}
        return with_values(ball[0], {"protons": protons}).protons.sinks[0]

    return entry


@pytest.fixture
def placed(ball, entry):
    def placed(file, **keys):
        context = PlacementContext(None, [])
        spots(entry(file, **keys), ball[1], "case: k", ball[0].geometry, context)
        return context.particles["k"], " ".join(context.warnings)

    return placed


ORIENTED = {
    "Portal": (portal(), {}),
    "copick": (copick(), {"tomogram": "TS_01"}),
    "arrays": (None, {"points": HEADS, "orientations": Rotation.from_matrix(TURNS)}),
}
UNORIENTED = {
    "point": (portal("point", 0.5), {"pixel_size": "0.5 nm"}),
    "instancePoint": (portal("instancePoint"), {}),
    "not trusted": (copick(trust_orientation=False, unit="Angstrom"), {}),
    "never oriented": (copick(0 * TURNS + np.eye(3)), {}),
    "shifted arrays": (None, {"points": HEADS - 2, "tomogram_origin": ["2 nm"] * 3}),
}


@pytest.mark.parametrize("name", ORIENTED | UNORIENTED)
def test_each_list_gives_the_same_places(name, ball, entry):
    file, keys = (ORIENTED | UNORIENTED)[name]
    found = particle_list(entry(file, **keys), ball[0].geometry, "case: k")
    assert found.points == pytest.approx(HEADS) and not found.warning
    assert found.rotations == (pytest.approx(TURNS) if name in ORIENTED else None)


@pytest.mark.parametrize("name", ORIENTED)
def test_each_list_is_measured_against_the_membrane(name, placed):
    figures, warnings = placed(ORIENTED[name][0], **ORIENTED[name][1])
    assert figures["reference_axis"] == "z" and figures["kept"] == 24 and not warnings
    assert figures["distance_median_nm"] == pytest.approx(12, abs=0.3)


def test_matrices_in_the_other_sense_are_inverted_with_a_warning(placed):
    figures, warnings = placed(portal(turns=TURNS.mT))
    assert figures["reference_axis"] == "z" and figures["rotations"] == "inverted"
    assert "Their inverses were taken" in warnings


def test_a_wrong_scale_or_order_of_axes_is_named(placed):
    with pytest.raises(InputError, match=r'k\.file: .*pixel_size = "0\.75 nm"'):
        placed(portal(size=0.75))
    with pytest.raises(InputError, match=r"k\.points: .*x and z swapped"):
        placed(None, points=HEADS[:, ::-1])


CENTRE = {"tomogram_centre": ["0 nm"] * 3}
REFUSED = [
    (portal(), {"tomogram": "TS_01"}, "tomogram: not used with an .ndjson"),
    (portal(), CENTRE, "tomogram_centre: not used"),
    (portal(), {"orientations": TURNS}, "orientations: not used without points"),
    (portal(turns=-TURNS), {}, "line 1: 'xyz_rotation_matrix' is no rotation"),
    (edited(portal(), '"x"', '"w"'), {}, "line 1: 'x' is missing"),
    (edited(portal(), '"y"', '"x"'), {}, "'x' is given twice"),
    (edited(portal(), "orientedPoint", "mesh"), {}, "'type' is 'mesh'"),
    (("a.ndjson", portal()[1] + portal("point")[1]), {}, "line 25: some points are oriented"),
    (("a.ndjson", portal()[1][:-9]), {}, "line 24: it is not valid JSON"),
    (("a.ndjson", "\n"), {}, "holds no points"),
    (copick(), {"pixel_size": "1 nm"}, "pixel_size: not used with copick"),
    (copick(), CENTRE, "tomogram_centre: not used"),
    (copick(), {"tomogram": "TS_02"}, "picks of the run 'TS_01'"),
    (copick(run_name=None), {"tomogram": "TS_01"}, "has no run_name"),
    (copick(unit="nm"), {}, "'unit' is 'nm'"),
    (copick(trust_orientation="false"), {}, "not true or false"),
    (copick(points=[]), {}, "no list of 'points'"),
    (copick(2 * TURNS), {}, "point 1: 'transformation_' is no rotation"),
    (copick(points=[location(np.full(3, np.nan))]), {}, "point 1: 'x' is nan"),
    (edited(copick(), "transformation_", "transformation"), {}, "must be spelt"),
    (None, {"points": HEADS, "pixel_size": "1 nm"}, "pixel_size: not used with points"),
    (None, {"points": HEADS, "reference_axis": "z"}, "have no orientations"),
    (None, {"points": HEADS, "orientations": TURNS[1:]}, "each of the 24 points"),
    (None, {"points": HEADS, "orientations": UPS}, r"not the shape \(24, 3\)"),
    (None, {"points": HEADS, "orientations": -TURNS}, "matrix 0.*is no rotation"),
    (None, {"points": np.zeros((100_001, 3))}, "100,000 in all"),
]


@pytest.mark.parametrize(("file", "keys", "cause"), REFUSED, ids=[row[2] for row in REFUSED])
def test_what_cannot_be_used_is_refused(file, keys, cause, ball, entry):
    with pytest.raises(InputError, match=cause):
        particle_list(entry(file, **keys), ball[0].geometry, "case: k")


def test_a_fault_of_the_segmentation_is_named_when_a_list_meets_it_first(ball, entry):
    geometry = with_values(ball[0], {"geometry.label": 5}).geometry
    with pytest.raises(InputError, match=r"a\.mrc: geometry\.label: there is no label 5"):
        particle_list(entry(portal()), geometry, "case: k")
