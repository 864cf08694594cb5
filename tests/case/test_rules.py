"""Each row changes a valid case in one way, and names what the refusal must say."""

from pathlib import Path

import pytest

from fem_crista import InputError, load_case, with_values

CASES = Path(__file__).parents[1] / "cases"
TUBE, BULGE = "tube_table1", "bulge_axisymmetric"
VESICLE, SPHERE = "vesicle_prolate", "sphere_protons"

PANCAKE = {"kind": "pancake", "radius": "100 nm", "thickness": "20 nm"}
MESH = {
    "kind": "mesh",
    "unit": "nm",
    "points": [[0, 0, 0], [1, 0, 0], [0, 1, 0]],
    "faces": [[0, 1, 2]],
}
PROFILE = {"kind": "mesh", "file": CASES / "bulge.csv"}
SCAFFOLD = {"model.scaffold": True, "membrane.bending_modulus": "1e-19 J"}
FIELD = {"protons.prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}}
COUPLED = FIELD | {"coupling.reference": "1 / nm^2"}
SPOT = {"point": ["1 nm", "0 nm", "50 nm"], "width": "5 nm", "rate": "1 / s"}

REFUSED = [
    (TUBE, {"model.scaffold": True, "ends.tip": "paper"}, "axisymmetric tube with no scaffold"),
    (TUBE, {"model.domain": "surface", "ends.tip": "paper"}, "axisymmetric tube with no scaffold"),
    (TUBE, {"model.area": "fixed"}, "model.area: not used"),
    (TUBE, {"model.pressure": "1 Pa"}, "model.pressure: not used"),
    (TUBE, {"protons.advection": True}, "protons.advection: not used"),
    (TUBE, {"protons.sources.0": SPOT}, "only rings"),
    (TUBE, {"protons.sources.0.region": 1}, "exactly one of position"),
    (TUBE, {"protons.sources.0.width": None}, "width: is required"),
    (TUBE, {"model.mechanics": "nonlinear"}, "'paper' is for the linear model"),
    (TUBE, {"model.mechanics": "rigid"}, "membrane, coupling, ends.junction, ends.tip: not used"),
    (TUBE, {"membrane.tension": None}, "None is given"),
    (TUBE, {"membrane.tension": "0 N/m"}, "must be > 0 on a tube"),
    (TUBE, {"membrane.spontaneous_curvature": "0 / nm"}, "Keep one"),
    (TUBE, {"membrane.reduced_curvature": -1}, "between −1 and 1"),
    (
        TUBE,
        {"membrane.reduced_curvature": None, "membrane.spontaneous_curvature": "0.2/nm"},
        "is 2",
    ),
    (TUBE, {"membrane.shear_viscosity": "0 N s/m"}, "must be > 0"),
    (TUBE, {"membrane.temperature": "300 K"}, "temperature: not used"),
    (TUBE, {"geometry.thickness": "1 nm"}, "thickness: not used"),
    (TUBE, {"geometry.unit": "nm"}, "unit: not used"),
    (TUBE, {"ends.loops.1": "hinged"}, "ends.loops: not used"),
    (TUBE, {"protons": None}, "coupling, drive: not used"),
    (TUBE, {"protons.sinks": None}, "'balanced'"),
    (TUBE, FIELD, "protons.sources, protons.sinks: not used"),
    (TUBE, {"drive": None}, "needs a cosine"),
    (TUBE, {"drive.period": "1 s"}, "Keep one"),
    (TUBE, {"drive.stop": "1 s"}, "drive.stop: not used"),
    (TUBE, {"drive": {"frequency": "1 rad/s"}}, "not radians"),
    (TUBE, {"time.duration": "1 s"}, "time.periods, time.duration"),
    (TUBE, {"time.steps_per_period": 1e9}, "limit is 10,000,000"),
    (TUBE, {"time.periods": 1000, "output.every": 1}, "limit is 100,000"),
    (BULGE, {"time.scheme": "bdf2"}, "not used in a steady run"),
    (BULGE, {"output.every": 2}, "not used in a steady run"),
    (BULGE, {"model.anchoring_length": "9 nm"}, "without model.scaffold"),
    (BULGE, {"model.volume": "fixed", "model.pressure": "1 Pa"}, "pressure is a result"),
    (BULGE, {"model.scaffold": True}, "bending_modulus: is required"),
    (BULGE, {"geometry.kind": "capped_tube"}, "ends.tip: not used"),
    (BULGE, {"protons.prescribed.width": None}, "width: is required"),
    (BULGE, {"protons.prescribed.shape": "uniform"}, "not used by a uniform field"),
    (
        BULGE,
        SCAFFOLD | {"membrane.reduced_curvature": 1, "coupling.bending": "stationary"},
        "X = 1",
    ),
    (
        BULGE,
        SCAFFOLD | {"membrane.reduced_curvature": None, "coupling.bending": "stationary"},
        "X = 1",
    ),
    (VESICLE, {"model.area": "free"}, "tension: is required"),
    (VESICLE, {"ends.junction": "clamped"}, "closed shape"),
    (VESICLE, {"geometry.reduced_volume": 1.1}, "≤ 1"),
    (VESICLE, {"membrane.reduced_curvature": 0.5}, "tubes only"),
    (VESICLE, COUPLED | {"coupling.reference": "1 / nm"}, "only on a tube"),
    (VESICLE, COUPLED | {"coupling.curvature": 0.5}, "tubes only"),
    (VESICLE, COUPLED | {"coupling.bending": "stationary"}, "tubes only"),
    (VESICLE, COUPLED | {"coupling.tension": 0.5}, "share of membrane.tension"),
    (VESICLE, {"geometry": MESH, "model.volume": None, "model.pressure": "1 Pa"}, "inside: is req"),
    (SPHERE, {"protons": None}, "protons: is required"),
    (SPHERE, {"protons.sinks.0.rate": "1 nm/s"}, "only on a tube"),
    (SPHERE, {"protons.sinks": None, "protons.baseline": "1 / nm^2"}, "no steady state"),
    (SPHERE, {"model.domain": "axisymmetric", "protons.sources.0": SPOT}, "on the axis"),
    (SPHERE, {"protons.sources.0": {"field": "f", "rate": "1/s"}}, "needs a mesh file"),
    (SPHERE, {"geometry": PANCAKE | {"thickness": "100 nm"}}, "exceed its thickness"),
    (SPHERE, {"geometry": PANCAKE | {"junction_radius": "9 nm"}}, "junction_length: is required"),
    (
        SPHERE,
        {"geometry": PANCAKE | {"junction_radius": "80 nm", "junction_length": "50 nm"}},
        "minus",
    ),
    (
        SPHERE,
        {"geometry": PANCAKE | {"junction_radius": "10 nm", "junction_length": "4 nm"}},
        "half",
    ),
    (SPHERE, {"geometry": MESH | {"unit": None}}, "unit: is required"),
    (SPHERE, {"geometry": MESH | {"faces": [[1, 2, 3]]}}, "from 0 to 2"),
    (SPHERE, {"geometry": MESH, "model.domain": "axisymmetric"}, "3D mesh needs 'surface'"),
    (
        SPHERE,
        {"geometry": MESH, "protons.sinks.0": {"curvature_above": "0/nm", "rate": "1 nm^2/s"}},
        "inside",
    ),
    (SPHERE, {"geometry": PROFILE}, "needs 'axisymmetric'"),
    (SPHERE, {"geometry": PROFILE | {"unit": "um"}, "model.domain": None}, "states another unit"),
    (SPHERE, {"geometry": PROFILE | {"file": "absent.stl"}}, "there is no file"),
]

ACCEPTED = [
    (TUBE, {"model.area": "free", "model.scaffold": False, "protons.advection": False}),
    (
        TUBE,
        {
            "membrane.tension": None,
            "membrane.bending_modulus": "20 kT",
            "membrane.temperature": "37 °C",
        },
    ),
    (BULGE, SCAFFOLD | {"membrane.reduced_curvature": 3}),
    (BULGE, {"time.scheme": "backward_euler"}),
    (VESICLE, COUPLED | {"coupling.curvature": "0.01 / nm"}),
    (VESICLE, {"geometry": MESH}),
    (SPHERE, {"geometry": MESH | {"inside": "lumen"}}),
    (SPHERE, {"geometry": PROFILE | {"unit": "nm"}, "model.domain": None}),
]


@pytest.mark.parametrize(("name", "changes", "cause"), REFUSED)
def test_a_contradiction_or_an_unused_key_is_refused(name, changes, cause):
    with pytest.raises(InputError, match=cause):
        load_case(CASES / f"{name}.toml", changes)


@pytest.mark.parametrize(("name", "changes"), ACCEPTED)
def test_a_consistent_case_is_accepted_and_stays_so(name, changes):
    case = load_case(CASES / f"{name}.toml", changes)
    assert with_values(case, {}) == case


def test_an_inferred_default_follows_the_keys_that_imply_it():
    free = load_case(CASES / f"{VESICLE}.toml", {"membrane.spontaneous_curvature": None})
    held = with_values(free, {"model.scaffold": True})
    assert free.membrane.spontaneous_curvature == 0
    assert held.membrane.spontaneous_curvature == "initial"
