"""A case of a whole mitochondrion in the terms of SMART: one marked mesh, species and reactions.

Lengths are in µm and times in s. Concentrations are in µM, and densities on a surface in µM µm, so
that every equation of SMART's residual counts molecules alike. SMART lacks two things:

- A well-mixed compartment. A solute of the cytosol becomes a species on the outer membrane, with
  the density c V / A, which diffuses so fast that it stays even. That adds one unknown for each
  vertex there, where a meshed cytosol would add many, and the step stays implicit and conservative.
- A Dirichlet condition. A 'free' mouth gets a permeability so high that it resists no more than
  `FREE_LAYER` of the lumen does.

A held solute is no species: its concentration goes into the rate constants.
"""

import math
import operator
from collections import Counter
from pathlib import Path

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.case.tables.compartments import CYTOSOL, LUMEN, MATRIX
from fem_crista.chemistry.network import MOLAR
from fem_crista.frames import Floats, Indices
from fem_crista.inputs.equations import MEMBRANE, Reactant, Side
from fem_crista.problem.problem import Problem
from fem_crista.problem.setup import set_up
from fem_crista.problem.volume_meshes import add_volume_meshes

MICRON = 1e3  # nm
MICROMOLAR = 1e-6 * MOLAR  # molecules per nm³
MOLECULES = MICROMOLAR * MICRON**3  # in 1 µM µm³
OUTER = "outer"
MARKERS = {LUMEN: 1, MATRIX: 2, MEMBRANE: 3, OUTER: 4}
MIXING_DIFFUSIVITY = 1e4  # µm²/s, which evens out 1 µm in 0.1 ms
FREE_LAYER = 1e-4  # µm


def meshed_problem(case: Case) -> Problem:
    """Return a case's problem with its tetrahedra, or exit if this export cannot express it."""
    problem = set_up(case)
    compartments, steps = problem.compartments, problem.network.steps
    needs = {
        "a closed geometry.outer": compartments.outer is not None,
        "a resolved lumen and matrix": set(compartments.resolved) == {LUMEN, MATRIX},
        "a rigid membrane": case.model.mechanics == "rigid",
        "no [protons] and no [energetics]": case.protons is None and case.energetics is None,
        "[[proteins]]": bool(case.proteins),
        "no reaction of the cytosol's solutes": all(
            reactant.place != CYTOSOL for step in steps for reactant in step.equation.reactants
        ),
    }
    if unmet := [need for need, is_met in needs.items() if not is_met]:
        raise SystemExit(f"The comparison with SMART needs a case with {', and '.join(unmet)}.")
    add_volume_meshes(problem, operator.call)
    return problem


def species_name(reactant: Reactant) -> str:
    """Return a reactant's name in SMART, whose formulas allow no brackets."""
    return f"{reactant.name}_{reactant.place}"


def _areas(points: Floats, triangles: Indices) -> Floats:
    """Return the areas of flat triangles."""
    a, b, c = points[triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


def write_arrays(problem: Problem, folder: Path) -> None:
    """Write the two compartments as one marked mesh, and the proteins' densities at its vertices.

    Only the triangles that touch a protein are marked as the membrane, so that SMART has no states
    elsewhere. Each vertex gets as many molecules as it has in fem-crista.
    """
    lumen, matrix = problem.volume_meshes[LUMEN], problem.volume_meshes[MATRIX]
    # The lumen's vertices keep their numbers, and the matrix shares those on the inner membrane.
    is_vertex = matrix.beside >= 0
    merged = np.full(len(matrix.points), -1)
    merged[matrix.beside[is_vertex]] = lumen.beside[is_vertex]
    is_own = merged < 0
    merged[is_own] = len(lumen.points) + np.arange(is_own.sum())
    points = np.vstack([lumen.points, matrix.points[is_own]]) / MICRON

    sites, triangles = problem.sites, problem.surface.cells[:, :3]
    membrane = lumen.beside[triangles[np.isin(triangles, sites.nodes).any(axis=1)]]
    np.savez(
        folder / "mesh.npz",
        points=points,
        cells=np.vstack([lumen.cells, merged[matrix.cells]]),
        cell_markers=np.repeat(
            [MARKERS[LUMEN], MARKERS[MATRIX]], [len(lumen.cells), len(matrix.cells)]
        ),
        facets=np.vstack([membrane, lumen.mouth]),
        facet_markers=np.repeat(
            [MARKERS[MEMBRANE], MARKERS[OUTER]], [len(membrane), len(lumen.mouth)]
        ),
    )

    vertices = lumen.beside[sites.nodes]
    areas = np.bincount(membrane.ravel(), np.repeat(_areas(points, membrane) / 3, 3))[vertices]
    densities = {}
    for protein, states in problem.network.states.items():
        density = densities[species_name(states[0])] = np.zeros(len(points))
        density[vertices] = sites.densities[protein] * sites.areas / MOLECULES / areas
    np.savez(folder / "densities.npz", **densities)


def _unit(place: str) -> float:
    """Return SMART's unit of a concentration or a density, in molecules per nm³ or per nm²."""
    return MICROMOLAR * (MICRON if place == MEMBRANE else 1)


def _reaction(place: str, left: list[str], right: list[str], forward: float, back: float) -> dict:
    """Return a reaction by mass action. A species is listed once for each of its molecules."""
    return {
        "place": place,
        "left": left,
        "right": right,
        "used": list((Counter(left) - Counter(right)).elements()),
        "made": list((Counter(right) - Counter(left)).elements()),
        "forward": forward,
        "backward": back,
    }


def _network_reactions(problem: Problem) -> list[dict]:
    """Return the case's [[reactions]], with their rate constants in SMART's units."""
    network = problem.network

    def names(side: Side) -> list[str]:
        return [species_name(r) for r in Counter(side).elements() if r not in network.held]

    def scale(side: Side, place: str) -> float:
        factors = (
            network.initial[r] if r in network.held else _unit(r.place)
            for r in Counter(side).elements()
        )
        return math.prod(factors) / _unit(place)

    reactions = []
    for step in network.steps:
        left, right, place = step.equation.left, step.equation.right, step.place
        constants = step.forward * scale(left, place), step.backward * scale(right, place)
        reactions.append(_reaction(place, names(left), names(right), *constants))
    return reactions


def model_description(problem: Problem) -> dict:
    """Return the compartments, species and reactions from which smart_job.py builds its model."""
    network, lumen = problem.network, problem.volume_meshes[LUMEN]
    # The cytosol's volume per area of the outer membrane, in µm.
    depth = problem.compartments.volumes[CYTOSOL] / _areas(lumen.points, lumen.mouth).sum() / MICRON
    species = {
        species_name(state): {"place": MEMBRANE, "initial": 0.0, "diffusivity": 0.0}
        for state in network.all_states
    }
    reactions = _network_reactions(problem)
    for solute in problem.case.solutes:
        diffusivity = (solute.diffusivity or 0) / MICRON**2
        for each in network.free_solutes:
            if each.name == solute.name:
                is_mixed = each.place == CYTOSOL
                species[species_name(each)] = {
                    "place": OUTER if is_mixed else each.place,
                    "initial": network.initial[each] / MICROMOLAR * (depth if is_mixed else 1),
                    "diffusivity": MIXING_DIFFUSIVITY if is_mixed else diffusivity,
                }
        if not solute.permeability:
            continue
        is_free = solute.permeability == "free"
        permeability = diffusivity / FREE_LAYER if is_free else solute.permeability / MICRON
        sides, constants = [], []
        for place, thickness in (LUMEN, 1), (CYTOSOL, depth):
            each = Reactant(solute.name, place)
            is_held = each in network.held
            sides.append([] if is_held else [species_name(each)])
            factor = network.initial[each] / MICROMOLAR if is_held else 1 / thickness
            constants.append(permeability * factor)
        reactions.append(_reaction(OUTER, *sides, *constants))

    compartments = {
        name: {
            "marker": marker,
            "dimension": 3 if name in (LUMEN, MATRIX) else 2,
            "apart_from": [MATRIX] if name == OUTER else [],
        }
        for name, marker in MARKERS.items()
    }
    return {"compartments": compartments, "species": species, "reactions": reactions}
