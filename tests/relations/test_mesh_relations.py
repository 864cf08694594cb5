"""An imported surface gives the same numbers however its file happens to describe it."""

import numpy as np
import pytest
from reference_cases import extended
from relations.random_cases import RADIUS, Value, agree, draw, figures, mapped, nm, solve
from rough_meshes import halved, lathe
from scipy.spatial.transform import Rotation

SEEDS = pytest.mark.parametrize("seed", [0, extended(1)])


def bent_horn(seed):
    """With no symmetry, a spot, and a region. Even seeds are rigid."""
    random, z = np.random.default_rng(seed), np.linspace(0, 36, 13)
    points, quads = lathe(z, RADIUS * (1 + 0.15 * np.cos(z / 12)), 20)
    points[:, 0] += 2 * np.sin(np.pi * points[:, 2] / 36) ** 2
    faces = halved(quads)
    regions = (points[faces].mean(axis=1) @ [0, 1, 1] > 25).astype(int)
    angle = random.uniform(0, 2 * np.pi)
    spot = np.array([11 * np.cos(angle), 11 * np.sin(angle), 10])
    case = {k: v for k, v in draw(seed, ["horn"]).items() if k.startswith(("membrane", "coupling"))}
    case |= {"model": {"mechanics": "nonlinear", "scaffold": True, "anchoring_length": nm(12)}}
    case |= {"membrane.spontaneous_curvature": "initial"}
    geometry = {"kind": "mesh", "unit": "nm", "inside": "lumen", "smoothing": nm(0)}
    return (case if seed % 2 else {"model.mechanics": "rigid"}) | {
        "geometry": geometry | {"points": points, "faces": faces, "face_regions": regions},
        "protons": {
            "diffusivity": Value(1e7, "nm^2/s"),
            "sources": [{"point": list(map(nm, spot)), "width": nm(10), "rate": Value(5e4, "/ s")}],
            "sinks": [{"region": 1, "rate": Value(2e7, "nm^2/s")}],
        },
        "time.steady": True,
    }


def mapped_in_space(case, matrix, shift):
    case = mapped(case, lambda value: value)
    geometry, source = case["geometry"], case["protons"]["sources"][0]
    geometry["points"] = geometry["points"] @ matrix.T + shift
    source["point"] = list(map(nm, matrix @ [x.number for x in source["point"]] + shift))
    return case


def scalars_and_forces(case):
    found = figures(solve(case))
    forces = [value for key, value in found.items() if "force" in key]
    scalars = {key: value for key, value in found.items() if "force" not in key}
    return scalars, np.reshape(forces, (-1, 3))


def check(case, other, matrix):
    """Other cells cover the other surface, so the two agree only to the error of the mesh."""
    (expected, forces), (found, other_forces) = scalars_and_forces(case), scalars_and_forces(other)
    agree(found, expected, 5e-3)
    turned = forces @ matrix.T
    misfit = min(
        np.abs(order - turned).max(initial=0) for order in (other_forces, other_forces[::-1])
    )
    assert misfit <= 1e-2 * np.abs(forces).max(initial=0)


@SEEDS
def test_renumbered_vertices_faces_and_regions(seed):
    case, random = bent_horn(seed), np.random.default_rng(seed)
    other = mapped(case, lambda value: value)
    geometry = other["geometry"]
    vertices, faces = (random.permutation(len(geometry[key])) for key in ("points", "faces"))
    geometry["points"] = geometry["points"][vertices]
    geometry["faces"] = np.argsort(vertices)[geometry["faces"]][faces][:, [1, 0, 2]]
    geometry["face_regions"] = 40 - 33 * geometry["face_regions"][faces]
    other["protons"]["sinks"][0]["region"] = 7
    check(case, other, np.eye(3))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.extended
def test_a_turned_and_shifted_mirror_image(seed):
    case, matrix = bent_horn(seed), -Rotation.random(random_state=seed).as_matrix()
    check(case, mapped_in_space(case, matrix, np.array([4e3, -90, 700])), matrix)


@SEEDS
def test_the_same_points_in_another_unit(seed):
    case = bent_horn(seed)
    other = case | {"geometry.points": case["geometry"]["points"] * 10, "geometry.unit": "Å"}
    check(case, other, np.eye(3))
