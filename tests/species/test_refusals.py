"""Species and contact that cannot be meant, or cannot be made right."""

import pytest
from keys.checks.species import DIMERS, WARM_TUBE
from keys.checks.spots import NORTH, proteins
from keys.registry import File, make

import fem_crista

MOBILE = WARM_TUBE | {"species": [DIMERS.keys("dimers")]}
FIXED = {"name": "rim", "fraction": 0.5, "region": "tube"}
LISTED = {"name": "listed", "file": proteins("p", NORTH, NORTH), "width": "4 nm"}
SPHERE = {"geometry": {"kind": "vesicle", "radius": "21 nm"}, "model.domain": "surface"}
SPHERE |= {"membrane.reduced_curvature": None, "membrane.tension": "0 N/m"}
RIGID = {"model.mechanics": "rigid", "membrane": {"temperature": "310 K"}}
PROTONS = {"protons": {"diffusivity": "1 um^2/s", "ph": 7, "layer": "1 nm"}}
WALL = {"contact.gap": "2 nm"}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"model.mechanics": "linear"}, "species: not used with model.mechanics = 'linear'"),
        ({"membrane.temperature": None}, "membrane.temperature: is required with a mobile species"),
        ({"species.0.fraction": 1}, "species.0.fraction: must be below 1"),
        ({"species.0.fraction": 0}, "species.0.fraction: must be > 0"),
        ({"species.0.molecular_area": None}, "species.0.molecular_area: is required"),
        ({"species.0.interaction": 3, "species.0.gradient_stiffness": None}, "infinitely fine"),
        ({"species.1": FIXED | {"noise": 0.1}}, "species.1.noise: not used without a diffusivity"),
        (
            {"species.1": FIXED | {"region": None}},
            "species.1: needs exactly one of .* or a diffusivity",
        ),
        ({"species.1": FIXED | {"fraction": None}}, "species.1.fraction: is required"),
        ({"species.1": FIXED | {"name": "dimers"}}, "species.1.name: this name is taken"),
        ({"species.0.name": "proton"}, "species.0.name: this name is taken"),
        (SPHERE | {"species.1": LISTED}, "species.1.molecular_area: is required with a file"),
        (
            SPHERE | {"species.1": LISTED | {"fraction": 0.1}},
            "species.1.fraction: not used with a file",
        ),
        (
            SPHERE | {"species.1": LISTED | {"molecular_area": "60 nm^2"}},
            "proteins cover 1.[12]\\d times",
        ),
        (RIGID, "membrane.bending_modulus: is required by a species"),
        (
            {"model.mechanics": "rigid"},
            "membrane.bulk_viscosity, membrane.shear_viscosity: not used",
        ),
        (RIGID | WALL, "contact: not used with model.mechanics = 'rigid'"),
        (
            PROTONS | {"protons.sinks": [{"species": "x", "rate": "1 nm^2/s"}]},
            "sinks.0.species: .* Choose from dimers",
        ),
        (
            PROTONS
            | {"protons.buffers": [{"name": "b", "density": "1 mM", "pka": 7, "species": "x"}]},
            "buffers.0.species: there is no",
        ),
        (
            {"model.scaffold": True, "membrane.tension": "0 N/m", "ends.tip": "hinged"},
            "ends: a Gaussian modulus turns",
        ),
        (WALL | {"contact.wall_unit": "nm"}, "contact.wall_unit: not used without contact.wall"),
        (
            WALL | {"contact.wall": File("wall.obj", "v 0 0 0")},
            "a 3D wall needs model.domain = 'surface'",
        ),
        (
            WALL | {"contact.wall": File("wall.csv", "z,r\n1,20\n1,20\n")},
            "two or more distinct points",
        ),
        (
            WALL | {"contact.wall": File("wall.csv", "z,r\n1,11\n9,11\n")},
            "only 1 nm from itself or the wall",
        ),
        (
            WALL
            | {
                "contact.wall": File("wall.csv", "z_nm,r_nm\n1,20\n9,20\n"),
                "contact.wall_unit": "um",
            },
            "contact.wall_unit: the header of wall.csv states another unit",
        ),
        ({"contact.gap": "25 nm"}, "contact.gap: the initial shape is only 20 nm from itself"),
    ],
)
def test_it_is_refused(tmp_path, values, message):
    with pytest.raises(fem_crista.InputError, match=message):
        fem_crista.simulate(make(tmp_path, MOBILE, values))


def test_an_entry_can_be_removed(tmp_path):
    both = make(tmp_path, MOBILE, {"species.1": FIXED})
    left = fem_crista.with_values(both, {"species.0": None, "membrane.temperature": None})
    assert [species.name for species in left.species] == ["rim"]
