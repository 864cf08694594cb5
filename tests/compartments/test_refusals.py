"""Faults in solutes, proteins and reactions are refused, with the key, equation and remedy."""

import numpy as np
import pytest
from compartments.shapes import SUPPLIED, carrier, mitochondrion, rigid
from reference_cases import VISCOSITIES, case
from rough_meshes import joined, sphere

import fem_crista
from fem_crista import InputError
from fem_crista.preview import preview

BINDING = "'empty + ADP[lumen] <-> loaded'"
MOVING = {"model.mechanics": "nonlinear", "membrane": {"bending_modulus": "1e-19 J"} | VISCOSITIES}
MOVING["membrane"]["reduced_curvature"] = 0.5


def equation(text, **keys):
    return {"reactions.1": {"equation": text, "forward": "1 / s"} | keys}


OF_SOLUTES = [
    (equation("loadde -> empty"), ["reactions.1.equation", "'loadde -> empty'", "mean 'loaded'"]),
    (equation("loaded -> empty + APD[matrix]"), ["no solute 'APD'"]),
    (equation("loaded -> empty + ADP[martix]"), ["no compartment 'martix'"]),
    (equation("loaded -> empty + ADP"), ["ADP needs its compartment"]),
    (equation("loaded[lumen] -> empty"), ["loaded is a state"]),
    (equation("ADP[lumen] -> ADP[matrix]"), ["'ADP[lumen] -> ADP[matrix]'", "nothing carries"]),
    (equation("loaded -> empty + ADP[cytosol]"), ["does not touch the cytosol"]),
    (equation("ADP[lumen] -> loaded"), ["Name a state on both sides"]),
    (equation("loaded -> ADP[matrix]"), ["'loaded -> ADP[matrix]'", "protein vanishes"]),
    (equation("loaded -> 2 empty"), ["reactions.1.equation", "vanishes or multiplies"]),
    (equation("loaded => empty"), ["one arrow"]),
    (equation("loaded -> 1.5 empty"), ["whole number"]),
    (equation("loaded -> loaded"), ["two sides are the same"]),
    (equation("loaded -> empty + H[lumen]"), ["needs protons.ph"]),
    (equation("loaded <-> empty"), ["reactions.1.backward", "required with '<->'"]),
    (equation("loaded -> empty", backward="1 / s"), ["reactions.1.backward", "not used"]),
    (equation("loaded -> empty", charge=1), ["reactions.1.charge", "[energetics]"]),
    (equation("ADP[lumen] ->", charge=1), ["only a protein carries charge"]),
    (equation("2 loaded -> 2 empty"), ["'um^2/s'"]),
    (equation("-> ADP[lumen]"), ["'M/s'"]),
    *(
        ({"reactions.0.forward": value}, ["reactions.0.forward", BINDING, "'1/M/s'"])
        for value in ("4e6 / s", "4e6 / M", 4e6, "4e6 nm")
    ),
    ({"reactions.0.forward": "-1 / M / s"}, ["reactions.0.forward"]),
    ({"reactions.0.name": "uptake"}, ["reactions.1.name", "Rename"]),
    ({"reactions.0.name": "ADP_export"}, ["another output"]),
    ({"solutes.0.name": "=A1"}, ["solutes.0.name", "letters"]),
    ({"solutes.0.lumen": "-1 uM"}, ["solutes.0.lumen"]),
    ({"solutes.0.matrix": None}, ["solutes.0.matrix", "held there"]),
    ({"solutes.0.held": ["matrix"]}, ["compartments.cytosol_volume"]),
    ({"solutes.0.held": ["cytosol"]}, ["compartments.matrix_volume", "encloses no matrix"]),
    ({"solutes.0.held": ["lumen", "cytosol"]}, ["cannot be held there"]),
    ({"solutes.0.diffusivity": None}, ["solutes.0.diffusivity", "resolved"]),
    ({"compartments.open_ends": None}, ["solutes.0.permeability", "no mouth"]),
    ({"compartments.open_ends": ["neck"]}, ["compartments.open_ends", "no end 'neck'"]),
    ({"compartments.lumen_volume": "1e5 nm^3"}, ["lumen_volume", "compartments.mixed"]),
    ({"compartments.mixed": ["cytosol"]}, ["compartments.mixed"]),
    ({"geometry": {"kind": "disc", "radius": "50 nm"}}, ["lumen_volume", "encloses no lumen"]),
    ({"proteins.0.count": 5}, ["proteins.0.count, proteins.0.density"]),
    ({"proteins.0.states": ["empty", "loaded", "empty"]}, ["another state"]),
    ({"proteins.0.width": "5 nm"}, ["proteins.0.width", "not used"]),
    (
        MOVING | equation("2 loaded -> 2 empty", forward="1 um^2/s"),
        ["reactions.1.equation", "two proteins meet"],
    ),
    (MOVING, ["compartments.mixed", "while its shape moves"]),
]
OF_PROTONS = [
    ({"protons.release_rate": "1e7 / s"}, ["protons.release_rate", "not used"]),
    ({"protons.layer": "1 nm"}, ["protons.diffusivity", "protons.release_rate"]),
    ({"protons.buffers.0.on_rate": None}, ["protons.buffers.0.on_rate"]),
    ({"protons.buffers.0.density": "0.1 / nm^2"}, ["needs a concentration"]),
    ({"protons.buffers.0.on_rate": None, "protons.buffers.0.diffusivity": None}, ["dissolved"]),
    ({"energetics.synthases.0.stall": "150 mV"}, ["exactly one"]),
    ({"energetics.synthases.0.standard_energy": None}, ["standard_energy", "required"]),
    ({"energetics.synthases.0.standard_energy": "32 kJ"}, ["standard_energy"]),
    ({"energetics.synthases.0.reaction": "ADP[matrix] -> ATP[matrix]"}, ["both ways"]),
    ({"energetics.synthases.0.reaction": "ADP[matrix] <-> TP[matrix]"}, ["mean 'ATP'"]),
    ({"reactions.5.name": "atp"}, ["another output"]),
    ({"solutes.2.name": "phosphate"}, ["dissolved buffer is named"]),
]


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [("adp_tube", *each) for each in OF_SOLUTES]
    + [("respiring_tube", *each) for each in OF_PROTONS],
)
def test_a_fault_is_named(name, values, words):
    with pytest.raises(InputError) as error:
        preview(case(name, values))
    assert not [word for word in [f"{name}.toml", *words] if word not in str(error.value)], (
        error.value
    )


def test_a_volume_with_no_effect_earns_a_warning():
    warnings = preview(case("adp_tube", {"compartments.matrix_volume": "1 um^3"})).warnings
    assert any("matrix_volume has no effect" in warning for warning in warnings)


def test_a_branch_is_refused_in_a_resolved_lumen():
    with pytest.raises(InputError, match="cannot follow a resolved lumen"):
        fem_crista.branch(case("adp_tube"), {"solutes.0.cytosol": ("1 uM", "45 uM")})


def test_a_closed_outer_membrane_must_enclose_the_inner_one(tmp_path):
    points, faces = sphere(60, 600)
    geometry = mitochondrion(tmp_path, sphere(40, 600), (points + np.array([30, 0, 0]), faces))
    with pytest.raises(InputError, match=r"passes .* beyond it"):
        preview(rigid(geometry, solutes=[SUPPLIED], **carrier()))


def test_sheets_that_cross_are_refused_with_their_place():
    points, faces = sphere(20, 400)
    points, faces = joined((points, faces), (points + [30, 0, 0], faces))  # noqa: RUF005
    geometry = {"kind": "mesh", "points": points, "faces": faces, "unit": "nm", "inside": "lumen"}
    solutes = [{"name": "A", "diffusivity": "1 um^2/s", "lumen": "1 mM"}]
    with pytest.raises(InputError, match=r"could not be meshed near \(1\d"):
        fem_crista.simulate(rigid(geometry | {"pieces": "all"}, solutes=solutes))
